"""Where one period can lead, demand by demand, from the one ``period`` kernel."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from perish_env.common.compiled import Integers, Reals
from perish_env.engine import dynamics
from perish_env.engine.features import CLASSIC, NO_EXPIRY, ORDER_RULES, REGIMES, Support
from perish_env.engine.grid import Grid

SUPPORT = Support(CLASSIC | ORDER_RULES | {REGIMES, NO_EXPIRY}, "simulate instead")
_ENTRIES_AT_ONCE = 1_000_000


class Outcomes(NamedTuple):
    """For some ``rows`` of one day: each outcome's chance, and the next states and days by row, then outcome."""

    rows: Integers
    chances: Reals
    states: Integers
    days: Integers


def possible_demands(grid: Grid, day: int) -> tuple[Integers, Reals]:
    """Every row of FIFO demand, LIFO demand and tomorrow's day that can come, and its chance."""
    chain = grid.chain
    chances = np.multiply.outer(np.outer(grid.fifo.days[day], grid.lifo.days[day]), chain.chances[day])
    demands = np.ascontiguousarray(np.argwhere(chances > 0), np.int64)
    demands[:, dynamics.TOMORROW] = chain.successors[day, demands[:, dynamics.TOMORROW]]
    return demands, chances[chances > 0]


def most_demands(grid: Grid) -> int:
    """The most such rows on any day."""
    pairs = zip(grid.fifo.days, grid.lifo.days, strict=True)
    most_pairs = max(np.count_nonzero(fifo) * np.count_nonzero(lifo) for fifo, lifo in pairs)
    return int(most_pairs * grid.chain.successors.shape[1])


def outcomes(grid: Grid, states: Integers, orders: Integers, days: Integers) -> Iterator[Outcomes]:
    """Those of each state and its order, in parts of bounded size."""
    if orders.any() or grid.lead_time:
        SUPPORT.check(grid.features, "a period's outcomes")
    for day in np.unique(days).tolist():
        demands, chances = possible_demands(grid, day)
        on_day = np.flatnonzero(days == day)
        size = max(_ENTRIES_AT_ONCE // (len(chances) * (grid.size + dynamics.TALLIES)), 1)
        for first in range(0, on_day.size, size):
            rows = on_day[first : first + size]
            stock = np.pad(states[rows].astype(np.int64), ((0, 0), (0, 1))).repeat(len(chances), axis=0)
            all_demands = np.tile(demands, (rows.size, 1))
            dynamics.period_of_all(stock, orders[rows].repeat(len(chances)), all_demands, grid.settings_by_day[day])
            yield Outcomes(rows, chances, stock[:, :-1], all_demands[:, dynamics.TOMORROW])
