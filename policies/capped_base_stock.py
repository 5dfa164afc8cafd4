"""Capped base stock (Xin, 2021): order up to a level, and at most so much at once.

With lost sales and a long lead time, base stock replaces a large day's sales with one large order, which arrives long
after that day. The cap spreads it out.
"""

import functools
from typing import Any, Self

import numpy as np

from perish_env import Problem
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Ordering
from policies.base import Figures
from policies.base_stock import LevelPolicy, Levels, best_levels, level_family, read_levels, show_levels
from policies.engine.level_kernels import level_ordering, mean_until_next_delivery
from policies.engine.search import MOST_FREE_DAYS, Point, RuleFamily, SearchBudget, by_best_method, descend

_MARGINS = (-0.5, 0, 0.25, 0.5, 1, 1.5, 2, 3)  # Of the cap over mean demand, in standard deviations.
_RAISES = (0, 0.5, 1, 2)  # Of the level over that of base stock, likewise.


class CappedBaseStock(LevelPolicy):
    """Order what brings stock and orders under way up to ``level``, but no more than ``cap``.

    Examples:
        >>> from policies import CappedBaseStock
        >>> from perish_env import instance
        >>> policy = CappedBaseStock(instance("lost-sales/poisson-r9-l1"), level=14, cap=7)
        >>> policy.orders([[0, 2], [4, 6]]).tolist()
        [7.0, 4.0]
    """

    _kind = "capped-base-stock"

    def __init__(self, problem: Problem, level: Levels, cap: Levels) -> None:
        super().__init__(problem, level)
        self._caps = read_levels(self._grid, cap, "cap")

    @classmethod
    def _fit(cls, problem: Problem, share: float) -> Self:
        grid = cls._supported_grid(problem)
        pairs = _best_pairs(grid, share)
        return cls(problem, show_levels(grid, pairs[::2]), show_levels(grid, pairs[1::2]))

    @property
    def cap(self) -> Any:
        """The largest order, in real units; a tuple with one for each day or regime where demand has those."""
        return show_levels(self._grid, self._caps)

    def _figures(self) -> Figures:
        return {"level": self.level, "cap": self.cap}

    def _ordering(self) -> Ordering:
        return level_ordering(self._grid, self._levels, caps=self._caps)


def _best_pairs(grid: Grid, share: float) -> Point:
    """Each day's level and cap, in turn."""
    family = RuleFamily[Point](grid, lambda pairs: level_ordering(grid, pairs[::2], caps=pairs[1::2]), share)
    levels = np.array(best_levels(level_family(grid, share), grid))
    uncapped = _paired(levels, np.full(grid.days, grid.round_up(int(levels.max()))))
    deviation = float(grid.demand.deviations.mean())
    while_waiting = sum(grid.chain.ahead(grid.mean_demand, ahead) for ahead in range(grid.lead_time))
    usual_orders = mean_until_next_delivery(grid) - while_waiting
    candidates = [
        _paired(levels + rise * deviation, _allowed(grid, usual_orders + margin * deviation))
        for margin in _MARGINS
        for rise in _RAISES
    ]
    start = family.best([uncapped, *candidates], max(round(deviation / 2), 1))
    return by_best_method(functools.partial(_along_the_valley, family, start, uncapped))


def _paired(levels: np.ndarray, caps: np.ndarray) -> Point:
    return tuple(np.maximum(np.rint(np.column_stack([levels, caps])), 0).astype(np.int64).ravel().tolist())


def _allowed(grid: Grid, orders: np.ndarray) -> np.ndarray:
    return np.array([grid.round_up(max(round(order), 1)) for order in orders.tolist()])


def _along_the_valley(family: RuleFamily[Point], start: Point, uncapped: Point, method: str) -> Point:
    """A lower cap needs a higher level, so move all caps together, and find the levels again each time."""
    grid = family.grid
    cost = family.cost(method, None, SearchBudget())
    if grid.days > MOST_FREE_DAYS:
        return min(start, uncapped, key=cost)
    levels = np.array(start[::2])
    caps = np.array(start[1::2])
    highest = int(levels.max())
    most_cases = int(caps.max()) // grid.case_pack

    @functools.cache
    def with_cases(cases: Point) -> Point:
        """The best pairs whose highest cap has so many cases."""
        moved = caps + (cases[0] - most_cases) * grid.case_pack
        (level,) = descend(
            lambda level: cost(_paired(levels + level[0] - highest, moved)), (highest,), 1, highest=family.highest_level
        )
        return _paired(levels + level - highest, moved)

    best = with_cases(descend(lambda cases: cost(with_cases(cases)), (most_cases,), 1))
    return min(best, uncapped, key=cost)
