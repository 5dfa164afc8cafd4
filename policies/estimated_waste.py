"""Base stock corrected for estimated waste: EWA, and BSP-low-EW, of which EWA is a special case.

EW is the stock that would expire before the order arrives if every demand equalled its mean, issued as the
problem issues it. It is zero without a lead time, or without expiry. Among regimes, each mean is that given today's
regime.
With position x, and α = 1 − (S2 − S1)/b:

    EWA (Broekmeulen and van Donselaar, 2009):   q = S − x + EW
    BSP-low-EW (Haijema and Minner, 2019):       q = S1 − α·x + EW if x < b, and S2 − x + EW otherwise

Both go to the nearest grid point, and are never below zero. With R periods until the next order day, EW covers
L + R − 1 periods. With a case pack Q and a smallest order M, a positive q becomes Q·⌊(q − 1 + M)/Q⌋.
docs/policies.md says where the definitions are from.
"""

from typing import Any, Self

import numpy as np

from perish_env import Problem
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Ordering
from policies.base import Figures
from policies.base_stock import LevelPolicy, Levels, level_candidates, read_levels, show_levels
from policies.engine.level_kernels import Means, low_level_kernel
from policies.engine.search import Point, RuleFamily


def _ordering(grid: Grid, low_levels: Point, levels: Point, threshold: int) -> Ordering:
    means = Means.of_demand(grid)
    kernel = low_level_kernel(grid, means, low_levels, levels, threshold)
    effort = 25 + grid.size + (40 + 8 * grid.ages) * int(means.waste_periods.max())
    return Ordering.compiled(grid, kernel, effort)


class EWA(LevelPolicy):
    """Order up to ``level``, not counting the stock that is expected to expire before the order arrives."""

    _kind = "ewa"

    @classmethod
    def _fit(cls, problem: Problem, share: float) -> Self:
        grid = cls._supported_grid(problem)
        family = RuleFamily[Point](grid, lambda levels: _ordering(grid, levels, levels, 0), share)
        return cls(problem, show_levels(grid, family.best(*level_candidates(grid))))

    def _ordering(self) -> Ordering:
        return _ordering(self._grid, self._levels, self._levels, 0)


class BSPLowEW(LevelPolicy):
    """EWA with ``level`` (S2), which falls in a straight line from position ``threshold`` (b) to ``low_level`` (S1)."""

    _kind = "bsp-low-ew"

    def __init__(self, problem: Problem, low_level: Levels, level: Levels, threshold: float) -> None:
        super().__init__(problem, level)
        self._low_levels = read_levels(self._grid, low_level, "low_level")
        self._threshold = int(self._grid.to_steps([threshold], "threshold").item())

    @classmethod
    def _fit(cls, problem: Problem, share: float) -> Self:
        """S1, S2 and b by a scan and a local search. Where demand cycles, all days shift alike from EWA's levels."""
        grid = cls._supported_grid(problem)
        start = EWA._fit(problem, share)._levels
        highest = max(start)
        shape = np.array(start) - max(start)

        def spread(level: int) -> Point:
            return tuple(np.maximum(shape + level, 0).tolist())

        def scan(shares: tuple[float, ...]) -> list[int]:
            return sorted({round(highest * share) for share in shares})

        candidates = [
            (low, level, threshold)
            for low in scan((0.25, 0.33, 0.4, 0.5, 0.6, 0.7, 0.85))
            for level in scan((0.9, 1, 1.1, 1.25, 1.5, 2))
            for threshold in scan((0.3, 0.5, 0.7, 0.85, 1, 1.25, 1.7))
        ]
        family = RuleFamily[Point](
            grid, lambda point: _ordering(grid, spread(point[0]), spread(point[1]), point[2]), share
        )
        low, level, threshold = family.best([(highest, highest, highest // 2), *candidates], max(highest // 8, 1))
        return cls(problem, show_levels(grid, spread(low)), show_levels(grid, spread(level)), grid.to_units(threshold))

    @property
    def low_level(self) -> Any:
        """S1, the order when there is nothing in stock or under way."""
        return show_levels(self._grid, self._low_levels)

    @property
    def threshold(self) -> float:
        """b, in real units."""
        return float(self._grid.to_units(self._threshold))

    def _figures(self) -> Figures:
        return {"low_level": self.low_level, "level": self.level, "threshold": self.threshold}

    def _ordering(self) -> Ordering:
        return _ordering(self._grid, self._low_levels, self._levels, self._threshold)
