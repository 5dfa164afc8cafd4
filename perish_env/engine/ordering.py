"""An ordering rule as the simulator and the Markov chain see it: in grid steps, with no policy class."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol, Self

from perish_env.common.compiled import Integers, Kernel
from perish_env.engine import budgets, dynamics
from perish_env.engine.grid import Grid

OrdersInPeriod = Callable[[int, Integers, Integers], Integers]  # From the period, rows of states and their days.


class Disturbance(NamedTuple):
    """What chance brings in one period. ``tomorrow`` counts only among regimes, since a cycle's next day is known."""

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
    in_period: OrdersInPeriod | None = None

    @property
    def is_function_of_state(self) -> bool:
        """Whether the rule is known to give one order for each state and day."""
        return self.begin is None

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
