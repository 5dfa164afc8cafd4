"""One day's decision, by a rule on scenarios or by a policy on its fixed distribution. Both answer alike."""

from collections.abc import Sequence
from typing import Protocol

import numpy as np

from evaluation.history.items.scenario_rules import order_or_trial
from evaluation.history.ordering.outlook import Outlook
from perish_env.common.compiled import Integers
from perish_env.engine.dynamics import ANY_WASTE, LOST, TOMORROW, period_of_all
from perish_env.engine.grid import days_between_orders
from perish_env.problem import grid_of
from policies import Externality, Policy, Rollout
from policies.engine.condition import MarginalCondition, unit_of_w_ex
from policies.engine.effective_demand import OUTFLOW_SUPPORT
from policies.rule import ordering_of
from policies.scenarios import Chances, ScenarioRule

_FUTURES = 2_000


class Decision(Protocol):
    """A rule on one day. Stock and orders are in real units.

    Attributes:
        name: The rule, as a reader knows it.
        lead_time: Days from the order to its arrival.
        days_to_last: Days from that arrival until the next delivery.
        externality: A unit's effect on the cost of later orders, where the rule has such a figure.
    """

    name: str
    lead_time: int
    days_to_last: int
    externality: float | None

    def order(self, stock: Sequence[float]) -> float:
        """What to order."""

    def chances(self, stock: Sequence[float], order: float) -> Chances | None:
        """That demand goes unmet in the ``days_to_last``, and that the last unit expires, where those are defined."""


class ForecastDecision:
    """A rule on the scenarios of an outlook."""

    def __init__(self, name: str, rule: ScenarioRule, outlook: Outlook) -> None:
        self.name = name
        self.lead_time = outlook.lead_time
        self.days_to_last = outlook.days_to_last
        rule.tune(outlook.scenarios, outlook.weekday)
        self.externality = rule.externality
        self.was_a_trial = False  # The last order.
        self._rule = rule
        self._outlook = outlook

    def order(self, stock: Sequence[float]) -> float:
        best = self._rule.order(stock, self._outlook.scenarios, self._outlook.weekday)
        order = order_or_trial(self._rule, best, stock, self._outlook.trial)
        self.was_a_trial = order > best
        return order

    def chances(self, stock: Sequence[float], order: float) -> Chances | None:
        return self._rule.chances(stock, self._outlook.scenarios, order, self._outlook.weekday)


class FixedDecision:
    """A policy on a day of its problem's cycle. The problem's demand is its forecast."""

    def __init__(self, policy: Policy, day: int) -> None:
        grid = grid_of(policy.problem)
        self.name = type(policy).__name__
        self.lead_time = grid.lead_time
        self.days_to_last = int(days_between_orders(grid.order_days)[day])
        self.externality = unit_of_w_ex(grid) / grid.step * policy.w_ex if isinstance(policy, Externality) else None
        self._policy = policy
        self._grid = grid
        self._day = day

    def order(self, stock: Sequence[float]) -> float:
        return self._policy.order(stock, self._day)

    def chances(self, stock: Sequence[float], order: float) -> Chances | None:
        grid = self._grid
        if grid.life_law is not None:  # An order has no last unit to expire.
            return None
        state = grid.to_state(stock, "stock")
        steps = int(grid.to_steps(order, "the order"))
        if not OUTFLOW_SUPPORT.covers(grid.features):
            return self.simulated_chances(state, steps)
        level = int(state.sum()) + steps
        marginals = MarginalCondition(grid, 0).marginals(state, self._day, np.array([level - 1, level], np.int64))
        return Chances(shortage=float(marginals.runs_out[1]), expiry=float(marginals.expires[0]))

    def simulated_chances(self, state: Integers, order: int) -> Chances:
        """Where an order's fate may depend on later ones, as under LIFO, follow the policy (or a rollout's base)."""
        grid = self._grid
        generator = np.random.default_rng(0)
        later_policy = self._policy.base if isinstance(self._policy, Rollout) else self._policy
        ordering = ordering_of(later_policy, self._policy.problem)
        stock = np.tile(np.append(state, 0), (_FUTURES, 1))
        orders = np.full(_FUTURES, order, np.int64)
        runs_out = np.zeros(_FUTURES, bool)
        next_delivery = grid.lead_time + self.days_to_last
        days = np.full(_FUTURES, self._day, np.int64)
        for time in range(max(grid.size + 1, next_delivery)):
            if time:
                orders = ordering.orders(np.ascontiguousarray(stock[:, :-1]), days)
            demands = grid.draw_for(generator, days)
            tallies = period_of_all(stock, orders, demands, grid.settings_by_day[days[0]])
            days = demands[:, TOMORROW].copy()
            if grid.lead_time <= time < next_delivery:
                runs_out |= tallies[:, LOST] > 0
            if time == grid.size:
                expires = tallies[:, ANY_WASTE]
        return Chances(shortage=float(runs_out.mean()), expiry=float(expires.mean()))
