"""The optimum under caps on orders and the position, for a problem whose full solve is too large or too slow."""

import math
from typing import Self

from perish_env import Problem, TooLargeError
from perish_env.common import progress
from perish_env.common.formats import Content
from perish_env.engine import budgets
from perish_env.engine.ordering import Ordering
from perish_env.errors import checked_discount, real_number
from perish_env.exact.bounds import proved_bound
from perish_env.exact.solve import MEMORY_LIMIT, SUPPORT
from perish_env.exact.values import Values
from policies.base import Figures, Policy, check_fits
from policies.choosing.capped_solves import CappedSolves
from policies.optimal import Optimal

_CLOSE = 5e-4  # Of the cost. Within this of the optimum, no other policy or solve is worth waiting for.
_NIL = 1e-7  # Of the cost. It is what the tolerances of the two solves leave open.
_WORTH_A_RAISE = 2e-5  # Of the cost.


class CappedOptimal(Policy):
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
        if high - low <= _NIL * abs(high):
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
