"""The proportional-balancing policy of Chao, Gong, Shi and Zhang (2015).

Order the q at which β·(H(q) + O(q)) = P(q): H is the expected holding cost of these q units over their life, O
their expected waste cost, and P the expected shortage cost of the period in which they arrive. Costs are h, θ + c
and r − c. The published coefficient is β = (m·h + θ)/(2·(m − 1)·h + θ). On the grid, q is the point at which the
two sides are closest. The paper has no lead time and no cycle; here both enter through the effective demand.
"""

from typing import Self

from perish_env import Problem
from perish_env.engine.features import NO_EXPIRY, Support
from perish_env.engine.ordering import Ordering
from perish_env.errors import real_number, truth
from policies.base import Figures, Policy
from policies.engine.condition import balancing_rule
from policies.engine.effective_demand import SUPPORT
from policies.engine.search import Point, RuleFamily, SearchBudget, by_best_method, descend

_STEPS_A_DOUBLING = 16


class ProportionalBalancing(Policy):
    """Balance an order's holding and waste cost, times ``coefficient``, against the shortage that it leaves."""

    _kind = "balancing"
    # It balances an order's cost over its whole life, which must have an end.
    _support = Support(
        SUPPORT.features - {NO_EXPIRY},
        SUPPORT.advice,
        {**SUPPORT.advice_by_feature, NO_EXPIRY: "use CappedBaseStock or FittedValues"},
    )

    def __init__(self, problem: Problem, coefficient: float) -> None:
        super().__init__(problem)
        self._coefficient = real_number("coefficient", coefficient, 1e-6, 1e6)
        self._rule = balancing_rule(self._grid, self._coefficient)

    @classmethod
    def fit(cls, problem: Problem, *, tune: bool = True) -> Self:
        """The cheapest coefficient that a local search finds, or with ``tune=False`` the published one.

        Args:
            problem: The problem.
            tune: Whether to search for the coefficient.

        Returns:
            The policy.

        Raises:
            UnsupportedError: If the problem has a feature that this policy does not support.
        """
        grid = cls._supported_grid(problem)
        # At lifetime 1 the formula could divide by zero, and the paper starts at 2.
        lifetime = max(grid.lifetime, 2)
        holding = grid.holding
        waste = grid.overage
        published = (lifetime * holding + waste) / (2 * (lifetime - 1) * holding + waste) if holding else 1.0
        if not truth("tune", tune):
            return cls(problem, published)
        middle = 10 * _STEPS_A_DOUBLING

        def coefficient(point: tuple[int, ...]) -> float:
            return float(published * 2 ** ((min(point[0], 2 * middle) - middle) / _STEPS_A_DOUBLING))

        family = RuleFamily[Point](
            grid, lambda point: Ordering.compiled(grid, *balancing_rule(grid, coefficient(point)))
        )
        budget = SearchBudget()
        best = by_best_method(lambda method: descend(family.cost(method, None, budget), (middle,), _STEPS_A_DOUBLING))
        budget.warn_if_cut("the balancing coefficient")
        return cls(problem, coefficient(best))

    @property
    def coefficient(self) -> float:
        """β."""
        return self._coefficient

    def _figures(self) -> Figures:
        return {"coefficient": self.coefficient}

    def _ordering(self) -> Ordering:
        return Ordering.compiled(self._grid, *self._rule)
