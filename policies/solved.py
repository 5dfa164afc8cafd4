"""What the optima of a problem and of a model have in common, whatever their criterion."""

import functools

import numpy as np
from numpy.typing import ArrayLike

from perish_env.common.compiled import Integers
from perish_env.engine.ordering import Ordering, OrdersInPeriod
from perish_env.errors import whole_number
from perish_env.estimation.correction import Losses
from perish_env.problem import AnyProblem
from policies.base import Policy, built_in

_LOOK_UP_FROM_PYTHON = 15_000  # Work, as `budgets` counts it.


class Solved(Policy):
    """The result of a solve.

    Attributes:
        discount, horizon: Its criterion. Both are None for average cost.
        notes: What a reader of its cost should know.
    """

    discount: float | None = None
    horizon: int | None = None
    notes: tuple[str, ...] = ()
    _is_optimal = False  # Whether it is known to be the optimum of its own problem and criterion.

    @property
    def bounds(self) -> tuple[float, float]:
        """The optimal cost from the start lies between these. Over a horizon, it is per period."""
        raise NotImplementedError

    def _is_for(self, problem: AnyProblem, discount: float | None, horizon: int | None) -> bool:
        return (self.problem, self.discount, self.horizon) == (problem, discount, horizon)

    def _losses(self) -> Losses | None:
        """What each order loses against its own, where it has the values for that."""
        return None


class SolvedByPeriod(Solved):
    """An optimum whose order may depend on the period, which is counted from 0."""

    @built_in
    def order(self, state: ArrayLike, day: int | None = None, *, period: int = 0) -> float:
        """The order, in real units. For a model it is the action.

        Args:
            state: Stock from oldest to newest, then orders under way, in real units; or a model's state.
            day: The regime. In a cycle, the day follows from the period.
            period: How many periods of a horizon have passed.

        Returns:
            A number, or a list with one for each of a model's several decisions.

        Raises:
            ValueError: If the period is past the horizon, or falls on another day of the cycle.
        """
        order: float = self.orders([np.asarray(state)], day, period=period)[0].tolist()
        return order

    @built_in
    def orders(self, states: ArrayLike, days: ArrayLike | None = None, *, period: int = 0) -> np.ndarray:
        """``order`` for each row of ``states``.

        Args:
            states: A row for each state.
            days: The regime, for all rows or for each.
            period: How many periods of a horizon have passed.

        Returns:
            An array with a row for each state.
        """
        process = self._own_process
        period = self._checked_period(period)
        rows = process.read_states(states, period % process.lap if days is None else days)
        return process.shown_orders(self._in_period(period, *rows))

    def _checked_period(self, period: int) -> int:
        if self.horizon is None:
            return 0
        if whole_number("period", period) >= self.horizon:
            raise ValueError(
                f"this optimum is for {self.horizon} periods, so period must be at most {self.horizon - 1}: score it "
                f"with horizon={self.horizon}"
            )
        return int(period)

    def _in_period(self, period: int, states: Integers, days: Integers) -> Integers:
        raise NotImplementedError

    def _ordering(self) -> Ordering:
        def in_period(period: int, states: Integers, days: Integers) -> Integers:
            return self._in_period(self._checked_period(period), states, days)

        return Ordering(
            functools.partial(in_period, 0),
            begin_many=lambda count: _Counting(in_period),
            call_effort=_LOOK_UP_FROM_PYTHON,
            in_period=in_period,
        )


class _Counting:
    """Runs of a rule that depends on the period."""

    def __init__(self, in_period: OrdersInPeriod) -> None:
        self._in_period = in_period
        self._period = 0

    def orders(self, states: Integers, days: Integers) -> Integers:
        return self._in_period(self._period, states, days)

    def learn(self, sales: Integers, sold_out: np.ndarray) -> None:
        self._period += 1
