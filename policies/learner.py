"""What the policies that learn demand from their own sales have in common."""

import functools
from typing import TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from perish_env import Problem, TooLargeError
from perish_env.engine.features import CLASSIC, MIXED_ISSUING, NO_EXPIRY, ORDER_RULES, REGIMES, Support
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Ordering, ParallelRuns
from perish_env.errors import UnsupportedError, real_number
from perish_env.problem import grid_of, varied
from policies.base import Figures, Policy

Means: TypeAlias = tuple[float, float]
SUPPORT = Support(CLASSIC | ORDER_RULES | {REGIMES, NO_EXPIRY}, "use a policy that knows demand")
_USUAL_STEPS = (1, 50)
_MOST_STEPS = 500
_PERIOD_FROM_PYTHON = 60_000  # Work, as `budgets` counts it.


def checked_means(problem: Problem, means: Means | None) -> Means:
    """The range of the mean demand, in real units."""
    if means is None:
        means = _USUAL_STEPS[0] * problem.step, _USUAL_STEPS[1] * problem.step
    if np.shape(means) != (2,):
        raise TypeError(f"means must be the lowest and the highest mean demand, as in (2, 20), not {means!r:.60}")
    low, high = (real_number("means", mean, 0) for mean in means)
    if high < low or not high:
        raise ValueError(f"means must run from a lower mean demand to a higher one above 0, not {means}")
    if high > _MOST_STEPS * problem.step:
        raise TooLargeError(f"a mean demand of {high:g} is over {_MOST_STEPS} grid steps: use a larger step")
    return low, high


class Learner(Policy):
    """A policy that never reads its problem's demand. It takes demand to be steady, with a mean within ``means``.

    It never changes itself, so ``order`` is its order before any sale. Each run of the evaluator has a memory of its
    own, and ``start`` gives one for a loop of yours.
    """

    _support = SUPPORT
    _effort = 0.0

    def __init__(self, problem: Problem, means: Means | None) -> None:
        super().__init__(problem)
        self.means = checked_means(problem, means)

    @classmethod
    def _supported_grid(cls, problem: Problem) -> Grid:
        grid_of(problem, cls.__name__)
        if problem.lifo_demand is not None:
            raise UnsupportedError(
                f"{cls.__name__} does not support {MIXED_ISSUING}, since total sales do not tell the streams apart"
            )
        return super()._supported_grid(problem)

    @functools.cached_property
    def _made_for(self) -> Problem:
        return varied(self.problem, demand=[0.5, 0.5])  # Not even a cycle of demand is known to it.

    def start(self) -> "LearnerRun":
        """A run that has seen no sales yet."""
        return LearnerRun(self._grid, self._begin(1))

    def _begin(self, count: int) -> ParallelRuns:
        raise NotImplementedError

    def _ordering(self) -> Ordering:
        return Ordering(
            lambda states, days: self._begin(len(states)).orders(states, days),
            begin_many=self._begin,
            effort=self._effort,
            call_effort=_PERIOD_FROM_PYTHON,
        )

    def _figures(self) -> Figures:
        return {"means": self.means}


class LearnerRun:
    """A learner with its memory. In each period, ask it for the ``order``, and then let it ``observe`` the sales."""

    def __init__(self, grid: Grid, runs: ParallelRuns) -> None:
        self._grid = grid
        self._runs = runs

    def order(self, state: ArrayLike, day: int = 0) -> float:
        """The order, by all the sales so far.

        Args:
            state: Stock from oldest to newest, then orders under way, in real units.
            day: The place in the cycle of ``order_days``.

        Returns:
            The order, in real units.
        """
        grid = self._grid
        return float(grid.to_units(self._runs.orders(grid.to_state(state)[None], grid.to_days(day, 1))[0]))

    def observe(self, sales: float, sold_out: bool) -> None:
        """End a period.

        Args:
            sales: What was sold, in real units.
            sold_out: Whether that left the shelf empty, so that demand may have been larger.
        """
        if sold_out not in (False, True):
            raise ValueError(f"sold_out must be True or False, or 1 or 0, not {sold_out!r:.60}")
        self._runs.learn(self._grid.to_steps([real_number("sales", sales)], "sales"), np.array([sold_out], bool))
