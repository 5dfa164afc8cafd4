"""The optimum under caps on orders and the position, for a problem whose full solve is too large or too slow."""

import math
from collections.abc import Iterator
from typing import NamedTuple, Self

import numpy as np

from perish_env import Problem, TooLargeError
from perish_env.common import progress
from perish_env.common.formats import Content
from perish_env.engine import budgets, caps
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Ordering
from perish_env.errors import checked_discount, real_number
from perish_env.exact.bounds import proved_bound
from perish_env.exact.solve import MEMORY_LIMIT, SUPPORT, check_size, solve, space_for, work_of_a_sweep
from perish_env.exact.space import Space
from perish_env.exact.values import Values
from perish_env.problem import grid_of, varied
from policies.base import Figures, check_fits
from policies.base_stock import best_levels, level_family
from policies.engine.search import ROUGH
from policies.optimal import Optimal
from policies.solved import Solved

_CLOSE = 5e-4  # Of the cost. Within this of the optimum, no other policy or solve is worth waiting for.
_NIL = 1e-7  # Of the cost. It is what the tolerances of the two solves leave open.
_WORTH_A_RAISE = 2e-5  # Of the cost.

_TOLERANCE = 1e-8
_MOST_SWEEPS = 2_000
_STEPS_A_DEVIATION = 3
_PROMISING = 1.1  # Where base stock costs at most so many times the proved bound, the optimum may lie close to that.
# All the capped solves together. Those that may be proved close get more, since they spare a fit of FittedValues.
_CAPPED_SOLVES = 15 * budgets.SECOND
_PROMISING_CAPPED_SOLVES = 50 * budgets.SECOND
_FIRST_CAPPED_SHARE = 0.6  # Of that, for the first solve.
TUNING_BESIDE_CAPS = 0.1  # Of the usual work for tuning a rule, where a capped optimum is proved close.


class CappedOptimal(Solved):
    """The best policy among those that keep within ``max_order`` and ``max_position``, which ``fit`` chooses.

    Examples:
        >>> from policies import CappedOptimal
        >>> from perish_env import Problem
        >>> problem = Problem(lifetime=6, demand="poisson(2)", holding_cost=1, shortage_cost=10, waste_cost=5)
        >>> low, high = CappedOptimal.fit(problem.replace(lead_time=1)).bounds
        >>> high / low < 1.005
        True
    """

    _kind = "optimal-capped"
    _support = SUPPORT

    def __init__(self, problem: Problem, capped: Optimal, lower_bound: float) -> None:
        super().__init__(problem)
        if not isinstance(capped, Optimal):
            raise TypeError(f"capped must be the Optimal of the problem with its caps, not {capped!r:.60}")
        check_fits(capped.problem, problem, "the capped optimum")
        self._capped = capped
        self._lower_bound = real_number("lower_bound", lower_bound)
        self.discount = capped.discount

    @classmethod
    def fit(cls, problem: Problem, *, memory_limit: float = MEMORY_LIMIT, discount: float | None = None) -> Self:
        """Solve under caps that start from the best base stock, and raise them while that pays and stays quick.

        Args:
            problem: The problem.
            memory_limit: The most GB to use.
            discount: As for ``Optimal``.

        Returns:
            The policy, with ``bounds`` on the optimum of the problem without the caps.

        Raises:
            TooLargeError: If even the lowest caps of any use leave too many states.
        """
        return cls._fit(problem, math.inf, memory_limit, discount)

    @classmethod
    def _fit(
        cls, problem: Problem, most_work: float, memory_limit: float, discount: float | None, needs_room: bool = False
    ) -> Self:
        """``fit``, within a further limit on the work of its solves, and perhaps only under caps that leave room."""
        cls._supported_grid(problem)
        weight = checked_discount(discount) or 1.0
        solves = CappedSolves(problem, weight, real_number("memory_limit", memory_limit, 0), most_work)
        best = None
        lower_bound = 0.0
        with progress.task("solving under caps"):
            for capped in solves.ever_wider(needs_room):
                if best is None:
                    lower_bound = proved_bound(problem, budgets.PROVED_BOUND, budgets.DEMAND_SUMS, weight)
                low, high = capped.bounds
                if solves.are_no_caps(capped):
                    lower_bound = max(lower_bound, low)
                gain = math.inf if best is None else best.bounds[1] - high
                if gain > 0:
                    best = capped
                if min(gain, high - lower_bound) <= _WORTH_A_RAISE * abs(high):
                    break
        if best is None:
            raise TooLargeError("even under caps the problem has too many states: use a larger step, or FittedValues")
        return cls(problem, best, lower_bound)

    @property
    def max_order(self) -> float | None:
        """The cap on an order, in real units."""
        return self._capped.problem.max_order

    @property
    def max_position(self) -> float | None:
        """The cap on stock, orders under way and the new order together, in real units."""
        return self._capped.problem.max_position

    @property
    def bounds(self) -> tuple[float, float]:
        """The optimal cost, and this policy's, are proved to lie between these. A discounted one is from no stock."""
        return self._lower_bound, self._capped.bounds[1]

    @property
    def distance(self) -> float:
        """The most by which its cost can be above the optimum, as a share of that. It is 0 if the bounds meet."""
        low, high = self.bounds
        if high - low <= max(_NIL * abs(high), self._grid.round_off):
            return 0.0
        return high / low - 1 if low > 0 else math.inf

    @property
    def is_close(self) -> bool:
        """Whether it is proved to be within 0.05% of the optimum."""
        return self.distance <= _CLOSE

    def _values_for_scoring(self) -> Values:
        return self._capped._values_for_scoring()

    def _figures(self) -> Figures:
        return {"max_order": self.max_order, "max_position": self.max_position, "bounds": self.bounds}

    def _stored(self) -> Content:
        return {"capped": self._capped, "lower_bound": self._lower_bound}

    def _ordering(self) -> Ordering:
        # A table makes the evaluator insist on the chain, which is slower here than a mean corrected by the values.
        table = self._capped._ordering()
        return Ordering(table.orders, table.kernel)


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
        self._most_work = min(most_work, _PROMISING_CAPPED_SOLVES)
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
        family = level_family(grid, TUNING_BESIDE_CAPS)
        levels = best_levels(family, grid)
        bound = proved_bound(self._problem, budgets.BOUND_FOR_A_NOTE, budgets.DEMAND_SUMS)
        budget = self._most_work
        is_promising = family.cost(ROUGH)(levels) <= _PROMISING * bound
        if not is_promising:
            budget = min(budget, _CAPPED_SOLVES)
        lowest = max(levels) + grid.smallest_order - 1
        limits = self._first_caps(lowest, _FIRST_CAPPED_SHARE * budget)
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
        problem = varied(self._problem, max_order=order, max_position=position)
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
