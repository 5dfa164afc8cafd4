"""Order up to a level, whatever the age of the stock."""

import functools
import math
import weakref
from collections.abc import Sequence
from typing import Any, Self, TypeAlias

import numpy as np

from perish_env import Problem, TooLargeError
from perish_env.engine import budgets, caps
from perish_env.engine.features import ARRIVAL_LIFE, CLASSIC, NO_EXPIRY, ORDER_RULES, REGIMES, Support
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Ordering
from policies.base import Figures, Policy
from policies.engine.level_kernels import level_ordering, mean_until_next_delivery
from policies.engine.search import MOST_FREE_DAYS, Point, RuleFamily

_SCANNED_LEVELS = 24
# The externality policy starts from the same search, and a comparison has both.
_best_levels: weakref.WeakKeyDictionary[Grid, Point] = weakref.WeakKeyDictionary()


Levels: TypeAlias = float | Sequence[float] | np.ndarray  # In real units: one, or one for each day of the cycle.


def level_family(grid: Grid, share: float = 1.0) -> RuleFamily[Point]:
    """Base stock, with a level for each day as its parameters."""
    return RuleFamily(grid, functools.partial(level_ordering, grid), share)


def level_candidates(grid: Grid) -> tuple[list[Point], int]:
    """Levels from zero to the largest of any use, shaped by each day's demand, and the stride between them."""
    covered = mean_until_next_delivery(grid)
    days = [int(np.argmax(covered))] if grid.days > MOST_FREE_DAYS else None
    try:
        if grid.expires:
            highest = caps.largest_order(grid, grid.lead_time, days, budgets.DEMAND_SUMS)
        else:
            highest = caps.ample_position(grid)
    except TooLargeError:  # This only starts a search, which may go higher.
        highest = min(math.ceil((grid.size + 1) * grid.mean_demand.max()), grid.max_position)
    shape = covered - np.mean(covered[grid.order_days])
    stride = -(-highest // _SCANNED_LEVELS) or 1
    shaped = [
        tuple(np.maximum(np.rint(level + shape), 0).astype(np.int64).tolist())
        for level in range(1, highest + 1, stride)
    ]
    return [(0,) * grid.days, *shaped], stride


def best_levels(family: RuleFamily[Point], grid: Grid) -> Point:
    """The cheapest levels of a ``level_family`` at ``grid``'s costs."""
    if grid.underage <= 0:
        return (0,) * grid.days
    if family.share < 1:
        return family.best(*level_candidates(grid), grid.prices)
    if grid not in _best_levels:
        _best_levels[grid] = family.best(*level_candidates(grid), grid.prices)
    return _best_levels[grid]


def read_levels(grid: Grid, level: Levels, name: str = "level") -> Point:
    """One level, or one for each day, in grid steps."""
    steps = grid.to_steps(level, name)
    if steps.shape not in ((), (grid.days,)):
        raise ValueError(f"{name} must be one number, or one for each of the {grid.days} days or regimes")
    return tuple(np.broadcast_to(steps, grid.days).tolist())


def show_levels(grid: Grid, levels: Point) -> Any:
    """Levels in real units: a number, or a tuple where demand cycles. On a day without orders it is 0."""
    units = tuple(grid.to_units(np.where(grid.order_days, levels, 0)).tolist())
    return units if grid.days > 1 else units[0]


class LevelPolicy(Policy):
    """A rule with an order-up-to level, which may differ by day."""

    _support = Support(CLASSIC | ORDER_RULES | {ARRIVAL_LIFE, REGIMES, NO_EXPIRY})

    def __init__(self, problem: Problem, level: Levels) -> None:
        super().__init__(problem)
        self._levels = read_levels(self._grid, level)

    @classmethod
    def fit(cls, problem: Problem) -> Self:
        """The parameters of least cost that a scan and a local search find, for each day or regime.

        Costs are exact where the chain is small, and otherwise simulated.
        """
        return cls._fit(problem, share=1.0)

    @classmethod
    def _fit(cls, problem: Problem, share: float) -> Self:
        """``fit``, where each trial gets ``share`` of the usual work."""
        raise NotImplementedError

    @property
    def level(self) -> Any:
        """The level in real units; a tuple with one for each day or regime where demand has those."""
        return show_levels(self._grid, self._levels)

    def _figures(self) -> Figures:
        return {"level": self.level}


class BaseStock(LevelPolicy):
    """Order what brings stock and orders under way up to ``level``, rounded up to an allowed order.

    Examples:
        >>> from policies import BaseStock
        >>> from perish_env import instance
        >>> problem = instance("paper/poisson-m2-h0-r10-w5")
        >>> BaseStock(problem, level=15).order([4])
        11.0
    """

    _kind = "base-stock"

    @classmethod
    def _fit(cls, problem: Problem, share: float) -> Self:
        grid = cls._supported_grid(problem)
        return cls(problem, show_levels(grid, best_levels(level_family(grid, share), grid)))

    def _ordering(self) -> Ordering:
        return level_ordering(self._grid, self._levels)
