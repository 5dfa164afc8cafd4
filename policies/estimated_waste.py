"""Base stock corrected for estimated waste: EWA, and BSP-low-EW, of which EWA is a special case.

EW is the stock that would expire before the order arrives if every demand equalled its mean, issued as the
problem issues it. It is zero without a lead time. With position x, and α = 1 − (S2 − S1)/b:

    EWA (Broekmeulen and van Donselaar, 2009):   q = S − x + EW
    BSP-low-EW (Haijema and Minner, 2019):       q = S1 − α·x + EW if x < b, and S2 − x + EW otherwise

Both go to the nearest grid point, and are never below zero. docs/policies.md says where the definitions are from.
"""

import math
from typing import Any, Self

import numpy as np

from perish_env import Problem
from perish_env.common.compiled import Kernel
from perish_env.grid import Grid
from perish_env.ordering import Ordering
from perish_env.problem import grid_of
from policies.base_stock import LevelPolicy, level_candidates, read_levels, show_levels
from policies.search import Family, Point


def _order(state: Any, day: int, integers: Any, reals: Any) -> int:
    lifetime, lead_time, days, threshold = integers[0], integers[1], integers[2], integers[3]
    low_level, level = integers[4 + day], integers[4 + days + day]
    position, waste = 0, 0.0
    for entry in range(lifetime + lead_time - 1):
        position += state[entry]
    if lead_time:
        stock = np.empty(lifetime + lead_time - 1)
        for entry in range(stock.size):
            stock[entry] = state[entry]
        for time in range(lead_time):
            for stream in range(2):
                demand = reals[stream * days + (day + time) % days]
                for offset in range(lifetime):
                    entry = time + (lifetime - 1 - offset if stream else offset)
                    taken = min(demand, stock[entry])
                    stock[entry] -= taken
                    demand -= taken
            waste += stock[time]
    target = low_level + (level - low_level) * position / threshold if position < threshold else level
    return max(math.floor(target - position + waste + 0.5 + 1e-9), 0)


def _ordering(grid: Grid, low_levels: Point, levels: Point, threshold: int) -> Ordering:
    integers = np.array([grid.lifetime, grid.lead_time, grid.days, threshold, *low_levels, *levels])
    effort = 25 + grid.size + (40 + 8 * grid.lifetime) * grid.lead_time
    return Ordering.compiled(grid, Kernel(_order, integers, grid.stream_means.ravel()), effort)


class EWA(LevelPolicy):
    """Order up to ``level``, not counting the stock that is expected to expire before the order arrives."""

    @classmethod
    def fit(cls, problem: Problem) -> Self:
        """The level of least cost; one a day where demand cycles."""
        grid = grid_of(problem)
        family = Family(grid, lambda levels: _ordering(grid, levels, levels, 0))
        return cls(problem, show_levels(grid, family.best(*level_candidates(grid))))

    def _ordering(self) -> Ordering:
        return _ordering(self._grid, self._levels, self._levels, 0)


class BSPLowEW(LevelPolicy):
    """EWA with ``level`` (S2), which falls in a straight line from position ``threshold`` (b) to ``low_level`` (S1)."""

    def __init__(self, problem: Problem, low_level: Any, level: Any, threshold: float) -> None:
        super().__init__(problem, level)
        self._low_levels = read_levels(self._grid, low_level, "low_level")
        self._threshold = int(self._grid.to_steps([threshold], "threshold").item())

    @classmethod
    def fit(cls, problem: Problem) -> Self:
        """S1, S2 and b by a scan and a local search. Where demand cycles, all days shift alike from EWA's levels."""
        grid = grid_of(problem)
        start = EWA.fit(problem)._levels
        top, shape = max(start), np.array(start) - max(start)

        def spread(level: int) -> Point:
            return tuple(np.maximum(shape + level, 0).tolist())

        def scan(shares: tuple[float, ...]) -> list[int]:
            return sorted({round(top * share) for share in shares})

        candidates = [
            (low, level, threshold)
            for low in scan((0.25, 0.33, 0.4, 0.5, 0.6, 0.7, 0.85))
            for level in scan((0.9, 1, 1.1, 1.25, 1.5, 2))
            for threshold in scan((0.3, 0.5, 0.7, 0.85, 1, 1.25, 1.7))
        ]
        family = Family(grid, lambda point: _ordering(grid, spread(point[0]), spread(point[1]), point[2]))
        low, level, threshold = family.best([(top, top, top // 2), *candidates], max(top // 8, 1))
        return cls(problem, show_levels(grid, spread(low)), show_levels(grid, spread(level)), grid.to_units(threshold))

    @property
    def low_level(self) -> Any:
        """S1, the order when there is nothing in stock or under way."""
        return show_levels(self._grid, self._low_levels)

    @property
    def threshold(self) -> float:
        """b, in real units."""
        return float(self._grid.to_units(self._threshold))

    def _figures(self) -> dict[str, Any]:
        return {"low_level": self.low_level, "level": self.level, "threshold": self.threshold}

    def _ordering(self) -> Ordering:
        return _ordering(self._grid, self._low_levels, self._levels, self._threshold)
