"""The (s, S) rule."""

import math
from typing import Any, Self

from perish_env import Problem
from perish_env.engine.ordering import Ordering
from policies.base import Figures
from policies.base_stock import LevelPolicy, Levels, level_candidates, read_levels, show_levels
from policies.engine.level_kernels import level_ordering
from policies.engine.search import Point, RuleFamily


class ReorderPoint(LevelPolicy):
    """(s, S): when stock and orders under way are at or below ``reorder_point``, order up to ``level``."""

    _kind = "s-s"

    def __init__(self, problem: Problem, reorder_point: Levels, level: Levels) -> None:
        super().__init__(problem, level)
        self._points = read_levels(self._grid, reorder_point, "reorder_point")

    @classmethod
    def _fit(cls, problem: Problem, share: float) -> Self:
        grid = cls._supported_grid(problem)
        levels, stride = level_candidates(grid)
        gaps = {1, *(math.ceil(max(levels[-1]) * eighths / 8) for eighths in range(1, 9))}
        candidates = [
            tuple(value for level in tried_level for value in (max(level - gap, 0), level))
            for gap in sorted(gaps)
            for tried_level in levels
        ]
        family = RuleFamily[Point](grid, lambda pairs: level_ordering(grid, pairs[1::2], pairs[::2]), share)
        pairs = family.best(candidates, stride)
        return cls(problem, show_levels(grid, pairs[::2]), show_levels(grid, pairs[1::2]))

    @property
    def reorder_point(self) -> Any:
        """s, in real units."""
        return show_levels(self._grid, self._points)

    def _figures(self) -> Figures:
        return {"reorder_point": self.reorder_point, "level": self.level}

    def _ordering(self) -> Ordering:
        return level_ordering(self._grid, self._levels, self._points)
