"""An ordering rule as the simulator and the Markov chain see it: in grid steps, with no policy class."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple, Protocol, Self

import numpy as np

from perish_env.common.compiled import Integers, Kernel
from perish_env.engine import budgets, dynamics
from perish_env.engine.grid import Grid

OrdersInPeriod = Callable[[int, Integers, Integers], Integers]  # From the period, rows of states and their days.


class Disturbance(NamedTuple):
    """What chance brings in one period. ``tomorrow`` counts only among regimes, since a cycle's next day is known.

    For a model, ``fifo`` is the key of all the period's draws.
    """

    fifo: int = 0
    lifo: int = 0
    tomorrow: int = 0
    lives: dynamics.Lives | None = None


class HistoryDependentRule(Protocol):
    """A rule for one run, in which it is asked in every period, since it may be random or have memory.

    Attributes:
        generators: The random ones that it is known to hold.
    """

    generators: list[object]

    def order(self, state: Integers, day: int, disturbance: Disturbance) -> int:
        """The order. It is told the period's disturbance only for its next observation."""


class ParallelRuns(Protocol):
    """A rule with memory, in many runs at once. It is never told demand."""

    def orders(self, states: Integers, days: Integers) -> Integers:
        """The order of each run."""

    def learn(self, sales: Integers, sold_out: np.ndarray) -> None:
        """End the period, with what each run sold, and whether that left its shelf empty."""


@dataclass(frozen=True)
class Ordering:
    """A way to get orders.

    Attributes:
        orders: The orders for rows of states and their days.
        kernel: The same rule compiled, where there is one.
        begin: Where the rule must be asked in every period, makes it ready for a run with a given seed.
            Without this the rule is a function of the state, and its answers may be remembered.
        effort: The work of an order, as ``budgets`` counts it.
        call_effort: The work of each call from Python, which a simulation without a kernel pays.
        states: How many states the rule is known to stay within, if it is a table.
        notes: What a reader of its score should know of how it is run.
        misses_the_regime: Whether the regime is hidden from it, so that the optimum is only a bound on its cost.
        counts_cuts: Whether an order of its kernel that passes the limits counts as cut. Our own rules intend that.
        begin_many: In place of ``begin``, makes it ready for a given number of runs.
        in_period: Its orders, where the period is all that it remembers.
    """

    orders: Callable[[Integers, Integers], Integers]
    kernel: Kernel | None = None
    begin: Callable[[int], HistoryDependentRule] | None = None
    effort: float = budgets.LOOK_UP
    call_effort: float = budgets.CALL_FROM_PYTHON
    states: int = 0
    notes: tuple[str, ...] = ()
    misses_the_regime: bool = False
    counts_cuts: bool = False
    begin_many: Callable[[int], ParallelRuns] | None = None
    in_period: OrdersInPeriod | None = None

    @property
    def is_function_of_state(self) -> bool:
        """Whether the rule is known to give one order for each state and day."""
        return self.begin is None and self.begin_many is None

    @property
    def period_effort(self) -> float:
        """The work of a simulated period."""
        return self.effort + (0 if self.kernel else self.call_effort)

    @classmethod
    def compiled(cls, grid: Grid, kernel: Kernel, effort: float) -> Self:
        """The ordering of a compiled rule, cut to the grid's limits."""

        def orders(states: Integers, days: Integers) -> Integers:
            return grid.clip_orders(states, dynamics.decide(*kernel.arguments(), states, days), days)

        return cls(orders, kernel, effort=effort)

    def on_day_zero(self) -> Self:
        """The same rule, told that every day is day 0."""
        begin = self.begin
        begin_many = self.begin_many
        in_period = self.in_period
        return replace(
            self,
            orders=lambda states, days: self.orders(states, np.zeros_like(days)),
            kernel=None,
            begin=begin and (lambda seed: _OnDayZero(begin(seed))),
            begin_many=begin_many and (lambda count: _OnDayZero(begin_many(count))),
            in_period=in_period and (lambda period, states, days: in_period(period, states, np.zeros_like(days))),
        )


class _OnDayZero:
    """Either kind of rule with memory."""

    def __init__(self, rule: Any) -> None:
        self._rule = rule
        self.generators = getattr(rule, "generators", [])

    def order(self, state: Integers, day: int, disturbance: Disturbance) -> int:
        return int(self._rule.order(state, 0, disturbance))

    def orders(self, states: Integers, days: Integers) -> Integers:
        return np.asarray(self._rule.orders(states, np.zeros_like(days)))

    def learn(self, sales: Integers, sold_out: np.ndarray) -> None:
        self._rule.learn(sales, sold_out)
