"""A policy's orders by state: in full as a look-up table, or as a map of a slice to store and to draw."""

import itertools
from typing import TypedDict

import numpy as np

from evaluation.output.tables import Row
from perish_env import Problem, TooLargeError
from perish_env.engine import caps
from perish_env.engine.grid import Grid
from perish_env.engine.keywords import WEEKDAYS
from perish_env.exact.chain import explore
from perish_env.exact.space import Space
from perish_env.problem import AnyProblem, grid_of
from policies import Policy
from policies.rule import PolicyLike, ordering_of

MAX_TABLE_ROWS = 1_048_575  # What a spreadsheet holds below its header.
_POINTS = 15  # On each axis of a map.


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


class OrderMap(TypedDict):
    """``orders`` runs through ``axis`` for each of the state's ``entries``, the last fastest. Studies store it."""

    entries: list[str]
    axis: list[float]
    orders: list[float]


def order_map(problem: AnyProblem, policy: PolicyLike) -> OrderMap | None:
    """Orders on the first order day against the state's two newest entries, with the others at zero.

    It is None for a model, and if a user's rule fails in one of these states, which it may never reach by itself.
    """
    if not isinstance(problem, Problem):
        return None
    grid = grid_of(problem)
    largest = min(caps.searched_order(grid), grid.round_up(int(2.5 * grid.mean_demand.max()) + 2))
    axis = np.arange(0, largest + 1, -(-(largest + 1) // _POINTS), dtype=np.int64)
    shown = min(grid.size, 2)
    states = np.zeros((axis.size**shown, grid.size), np.int64)
    states[:, grid.size - shown :] = list(itertools.product(axis, repeat=shown))
    days = np.full(len(states), np.argmax(grid.order_days), np.int64)
    try:
        orders = grid.clip_orders(states, ordering_of(policy, problem).orders(states, days), days)
    except Exception:
        return None
    entries = grid.entry_names[grid.size - shown :]
    return {"entries": entries, "axis": grid.to_units(axis).tolist(), "orders": grid.to_units(orders).tolist()}
