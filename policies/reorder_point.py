"""The (s, S) rule."""

import functools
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
    position = 0
    for entry in range(integers[0]):
        position += state[entry]
    return max(integers[2 + 2 * day] - position, 0) if position <= integers[1 + 2 * day] else 0


def _ordering(grid: Grid, pairs: Point) -> Ordering:
    return Ordering.compiled(grid, Kernel(_order, np.array([grid.size, *pairs])), 20 + grid.size)


class ReorderPoint(LevelPolicy):
    """(s, S): when stock and orders under way are at or below ``reorder_point``, order up to ``level``."""

    def __init__(self, problem: Problem, reorder_point: Any, level: Any) -> None:
        super().__init__(problem, level)
        self._points = read_levels(self._grid, reorder_point, "reorder_point")

    @classmethod
    def fit(cls, problem: Problem) -> Self:
        """The pair of least cost that a scan and a local search find; a pair a day where demand cycles."""
        grid = grid_of(problem)
        levels, stride = level_candidates(grid)
        gaps = {1, *(math.ceil(max(levels[-1]) * share / 8) for share in range(1, 9))}
        candidates = [
            tuple(value for level in own for value in (max(level - gap, 0), level))
            for gap in sorted(gaps)
            for own in levels
        ]
        pairs = Family(grid, functools.partial(_ordering, grid)).best(candidates, stride)
        return cls(problem, show_levels(grid, pairs[::2]), show_levels(grid, pairs[1::2]))

    @property
    def reorder_point(self) -> Any:
        """s, in real units."""
        return show_levels(self._grid, self._points)

    def _figures(self) -> dict[str, Any]:
        return {"reorder_point": self.reorder_point, "level": self.level}

    def _ordering(self) -> Ordering:
        return _ordering(self._grid, sum(zip(self._points, self._levels, strict=True), ()))
