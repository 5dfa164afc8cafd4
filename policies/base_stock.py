"""Order up to a level, whatever the age of the stock."""

import functools
from typing import Any, Self

import numpy as np

from perish_env import Problem, caps
from perish_env.common.compiled import Kernel
from perish_env.grid import Grid
from perish_env.ordering import Ordering
from perish_env.problem import grid_of
from policies.base import Policy
from policies.search import Family, Point

_SCANNED_LEVELS = 24


def _order_up_to(state: Any, day: int, integers: Any, reals: Any) -> int:
    order = integers[1 + day]
    for entry in range(integers[0]):
        order -= state[entry]
    return max(order, 0)


def _ordering(grid: Grid, levels: Point) -> Ordering:
    return Ordering.compiled(grid, Kernel(_order_up_to, np.array([grid.size, *levels])), 20 + grid.size)


def level_family(grid: Grid) -> Family:
    """Base stock, with a level for each day as its parameters."""
    return Family(grid, functools.partial(_ordering, grid))


def level_candidates(grid: Grid) -> tuple[list[Point], int]:
    """Levels from zero to the largest of any use, shaped by each day's demand, and the stride between them."""
    top = caps.largest_order(grid, grid.lead_time)
    covered = sum(np.roll(grid.mean_demand, -ahead) for ahead in range(grid.lead_time + 1))
    shape = np.asarray(covered) - np.mean(covered)
    stride = -(-top // _SCANNED_LEVELS) or 1
    shaped = [tuple(np.maximum(np.rint(level + shape), 0).astype(int).tolist()) for level in range(1, top + 1, stride)]
    return [(0,) * grid.days, *shaped], stride


def best_levels(family: Family, grid: Grid) -> Point:
    """The cheapest levels of ``family`` at ``grid``'s costs."""
    if grid.underage <= 0:
        return (0,) * grid.days
    return family.best(*level_candidates(grid), grid.prices)


def read_levels(grid: Grid, level: Any, name: str = "level") -> Point:
    """One level, or one for each day, in grid steps."""
    steps = grid.to_steps(level, name)
    if steps.shape not in ((), (grid.days,)):
        raise ValueError(f"{name} must be one number, or one for each of the cycle's {grid.days} days")
    return tuple(np.broadcast_to(steps, grid.days).tolist())


def show_levels(grid: Grid, levels: Point) -> Any:
    """Levels in real units: a number, or a tuple where demand cycles."""
    units = tuple(grid.to_units(level) for level in levels)
    return units if grid.days > 1 else units[0]


class LevelPolicy(Policy):
    """A rule with an order-up-to level, which may differ by day."""

    def __init__(self, problem: Problem, level: Any) -> None:
        super().__init__(problem)
        self._levels = read_levels(self._grid, level)

    @property
    def level(self) -> Any:
        """The level in real units; a tuple with one for each day where demand cycles."""
        return show_levels(self._grid, self._levels)

    def _figures(self) -> dict[str, Any]:
        return {"level": self.level}


class BaseStock(LevelPolicy):
    """Order what brings stock and orders under way up to ``level``."""

    @classmethod
    def fit(cls, problem: Problem) -> Self:
        """The level of least cost: by exact costs where the chain is small, and otherwise by simulation."""
        grid = grid_of(problem)
        return cls(problem, show_levels(grid, best_levels(level_family(grid), grid)))

    def _ordering(self) -> Ordering:
        return _ordering(self._grid, self._levels)
