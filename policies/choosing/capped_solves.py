"""Choosing caps on orders and the position, and solving under them."""

import math
import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from perish_env import Problem, TooLargeError
from perish_env.engine import budgets, caps
from perish_env.engine.grid import Grid
from perish_env.exact.bounds import proved_bound
from perish_env.exact.solve import check_size, solve, space_for, work_of_a_sweep
from perish_env.exact.space import Space
from perish_env.problem import grid_of
from policies.base_stock import best_levels, level_family
from policies.engine.search import ROUGH
from policies.optimal import Optimal

_TOLERANCE = 1e-8
_MOST_SWEEPS = 2_000
_STEPS_A_DEVIATION = 3
_PROMISING = 1.1  # Where base stock costs at most so many times the proved bound, the optimum may lie close to that.


class _Caps(NamedTuple):
    """In grid steps."""

    order: int
    position: int


class CappedSolves:
    """The solves of one problem under rising caps, as far as the budget reaches."""

    def __init__(self, problem: Problem, discount: float, memory_limit: float, most_work: float) -> None:
        self._problem = problem
        self._grid = grid = grid_of(problem)
        self._discount = discount
        self._memory_limit = memory_limit
        self._most_work = min(most_work, budgets.PROMISING_CAPPED_SOLVES)
        deviation = float(grid.demand.deviations.max())
        self._order_step = _step(grid, deviation)
        self._position_step = _step(grid, deviation * math.sqrt(grid.lead_time + 1))
        try:
            self._whole: Space | None = space_for(grid, discount=discount)
        except TooLargeError:
            self._whole = None

    def ever_wider(self, needs_room: bool) -> Iterator[Optimal]:
        """The optimum under the first caps, and then under ever higher ones.

        If it ``needs_room``, there is none where nothing can be proved and the position cannot pass base stock's.
        """
        grid = self._grid
        mean_under_way = math.floor(grid.average_demand * grid.lead_time)
        if self._work(_Caps(caps.ample_order(grid), mean_under_way)) > self._most_work:
            return  # This spares the search for base stock.
        family = level_family(grid, budgets.TUNING_BESIDE_CAPS)
        levels = best_levels(family, grid)
        bound = proved_bound(self._problem, budgets.BOUND_FOR_A_NOTE, budgets.DEMAND_SUMS)
        budget = self._most_work
        is_promising = family.cost(ROUGH)(levels) <= _PROMISING * bound
        if not is_promising:
            budget = min(budget, budgets.CAPPED_SOLVES)
        lowest = max(levels) + grid.smallest_order - 1
        limits = self._first_caps(lowest, budgets.FIRST_CAPPED_SHARE * budget)
        is_cramped = limits.position < min(lowest + self._position_step, caps.ample_position(grid))
        if needs_room and is_cramped and not is_promising:
            return
        while (work := self._work(limits)) <= budget:
            problem, space = self._with(limits)
            sweep = work / budgets.USUAL_SWEEPS
            most_sweeps = min(budget / sweep, _MOST_SWEEPS)  # The bounds hold after any number.
            solution = solve(grid_of(problem), space, _TOLERANCE, discount=self._discount, most_sweeps=most_sweeps)
            budget -= solution.sweeps * sweep
            yield Optimal(problem, solution, self._discount)
            limits = _Caps(limits.order + self._order_step, limits.position + self._position_step)

    def are_no_caps(self, capped: Optimal) -> bool:
        """Whether they leave out nothing that an optimal policy could use."""
        return capped._solution.space == self._whole

    def _first_caps(self, lowest: int, budget: float) -> _Caps:
        """Likely ones, or a lower position if those would pass the budget, but never one below ``lowest``."""
        order = caps.ample_order(self._grid)
        position = max(caps.ample_position(self._grid), lowest)
        while position > lowest and self._work(_Caps(order, position)) > budget:
            position = max(position - self._position_step, lowest)
        return _Caps(order, position)

    def _with(self, limits: _Caps) -> tuple[Problem, Space]:
        grid = self._grid
        order = grid.to_units(min(limits.order, grid.max_order))
        position = grid.to_units(min(limits.position, grid.max_position))
        with warnings.catch_warnings(action="ignore"):  # Whatever there was to say of its demand has been said.
            problem = self._problem.replace(max_order=order, max_position=position)
        return problem, space_for(grid_of(problem), discount=self._discount)

    def _work(self, limits: _Caps) -> float:
        """Of a usual solve under these caps."""
        try:
            problem, space = self._with(limits)
            check_size(grid_of(problem), space, self._memory_limit, keep_values=True, discount=self._discount)
        except TooLargeError:
            return math.inf
        return budgets.USUAL_SWEEPS * work_of_a_sweep(self._grid, space)


def _step(grid: Grid, deviation: float) -> int:
    """By how much a cap is raised, in whole cases."""
    return grid.case_pack * max(int(np.rint(deviation / _STEPS_A_DEVIATION / grid.case_pack)), 1)
