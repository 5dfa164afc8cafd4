"""An ordering rule as the simulator and the Markov chain see it: in grid steps, with no policy class."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Self

from perish_env import dynamics
from perish_env.common.compiled import Integers, Kernel
from perish_env.grid import Grid


@dataclass(frozen=True)
class Ordering:
    """A way to get orders.

    Attributes:
        many: The orders for rows of states and their days.
        kernel: The same rule compiled, where there is one.
        one: The order for one state and day, where the rule must be asked in every period. Without it the
            rule is a function of the state, and its answers may be remembered.
        effort: About how many nanoseconds an order takes. It sets default budgets, and is a fixed estimate
            so that results never depend on the machine's speed.
        call_effort: Nanoseconds more for each call from Python, which a simulation without a kernel pays.
        states: How many states the rule is known to stay within, if it is a table.
    """

    many: Callable[[Integers, Integers], Integers]
    kernel: Kernel | None = None
    one: Callable[[Integers, int], int] | None = None
    effort: float = 20
    call_effort: float = 5_000
    states: int = 0

    @property
    def period_effort(self) -> float:
        """About how many nanoseconds a simulated period takes."""
        return self.effort + (0 if self.kernel else self.call_effort)

    @classmethod
    def compiled(cls, grid: Grid, kernel: Kernel, effort: float = 20) -> Self:
        """The ordering of a compiled rule, cut to the grid's limits."""

        def many(states: Integers, days: Integers) -> Integers:
            return grid.fit_orders(states, dynamics.decide(*kernel.arguments(), states, days))

        return cls(many, kernel, effort=effort)
