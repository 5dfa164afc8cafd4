"""A policy as a look-up table."""

import numpy as np

from evaluation.output.tables import Row
from perish_env import TooLargeError
from perish_env.engine.grid import Grid
from perish_env.engine.keywords import WEEKDAYS
from perish_env.exact.chain import explore
from perish_env.exact.space import Space
from perish_env.problem import grid_of
from policies import Policy
from policies.rule import ordering_of

MAX_TABLE_ROWS = 1_048_575  # What a spreadsheet holds below its header.


def look_up_table(policy: Policy) -> list[Row]:
    """The order for every day and every state up to the largest order and position that the policy reaches.

    ``key`` joins the day (where demand cycles) and the stock with bars, for a spreadsheet's exact look-up.
    """
    grid = grid_of(policy.problem)
    too_large = TooLargeError(
        f"the table would have over {MAX_TABLE_ROWS:,} rows: use a larger step, or save the policy"
    )
    try:
        chain = explore(grid, ordering_of(policy, policy.problem), MAX_TABLE_ROWS)
    except TooLargeError:
        raise too_large from None
    largest_position = int((chain.states.sum(axis=1) + chain.orders).max())
    space = Space(grid.size, int(max(chain.orders.max(), chain.states.max(initial=0))), largest_position)
    if space.states * grid.days > MAX_TABLE_ROWS:
        raise too_large
    rows = []
    states = grid.to_units(space.all_states())
    states = states[np.lexsort(states.T[::-1])] if grid.size else states
    for day in range(grid.days):
        named = _day_column(grid, day)
        for state, order in zip(states.tolist(), policy.orders(states, day).tolist(), strict=True):
            cells = [int(value) if value.is_integer() else value for value in (*state, order)]
            key = "|".join(map(str, [*named.values(), *cells[:-1]]))
            rows.append({"key": key, **named, **dict(zip([*grid.entry_names, "order"], cells, strict=True))})
    return rows


def _day_column(grid: Grid, day: int) -> dict[str, str]:
    """Empty where all days are alike."""
    if grid.days == 1:
        return {}
    if not grid.chain.is_cycle:
        return {"regime": str(day)}
    return {"day": WEEKDAYS[day] if grid.chain.lap == 7 else str(day)}
