"""Ordering from scenarios of demand for a fill rate, in place of a shortage cost."""

from typing import Any

from numpy.typing import ArrayLike

from perish_env.common.compiled import Reals
from perish_env.engine import budgets
from perish_env.engine.keywords import MAX_COST, KeywordValues
from policies.engine.scenario_aims import Calibration, ForgoneProfit, forgone, level_aim, marginal_aim
from policies.engine.scenario_margins import Prices, marginal_order
from policies.engine.scenario_search import LaterOrders, ScenarioRun
from policies.engine.scenario_tuning import Scenarios, Tuning
from policies.scenarios import ScenarioPolicy, ScenarioRule

_LEAST_HOLDING = 0.01  # Of the cost of waste. Where no order would waste anything, it chooses the least stock.


def _with_costs_to_search_from(keywords: KeywordValues, fill_rate: float) -> KeywordValues:
    """A holding cost above zero, and a shortage cost of about the size that the target implies."""
    purchase = keywords.get("purchase_cost", 0)
    overage = purchase + keywords["waste_cost"]
    holding = max(keywords["holding_cost"], _LEAST_HOLDING * overage) or 1.0
    margin = (holding + overage / keywords["lifetime"] ** 2) / (3 * max(1 - fill_rate, 1e-4))
    return keywords | {"holding_cost": holding, "shortage_cost": min(purchase + margin, MAX_COST)}


class TargetRule(ScenarioRule):
    """The rule of least other cost that meets ``fill_rate`` when it is followed through the scenarios.

    It is equation 15 where that applies, and otherwise a level rule. The shortage cost among ``keywords`` serves only
    to say what the target costs.
    """

    def __init__(self, fill_rate: float, *, is_base_stock: bool = False, **keywords: Any) -> None:
        self.most_profitable = ScenarioPolicy(w_ex="auto", **keywords)
        super().__init__(**_with_costs_to_search_from(keywords, fill_rate))
        self.fill_rate = fill_rate
        self.searches = is_base_stock or self.most_profitable.searches
        self._is_base_stock = is_base_stock
        self._aim = Tuning(self._aim_for)

    def __repr__(self) -> str:
        return f"TargetRule(fill_rate={self.fill_rate!r})"

    @property
    def aim(self) -> Calibration:
        """That of the latest scenarios."""
        assert self._aim.latest is not None, "the rule has been tuned"
        return self._aim.latest

    def forgone(self, scenarios: ArrayLike, day: ArrayLike = 0) -> ForgoneProfit:
        """What the target costs against the most profitable rule, by the scenarios."""
        future = self._future(scenarios, day)
        return forgone(self._grid, self._aim.of(future), self.most_profitable._grid, future)

    def _aim_for(self, future: Scenarios) -> Calibration:
        if self.searches:
            return level_aim(self._grid, future, self.fill_rate, self._is_base_stock)
        return marginal_aim(self._grid, future, self.fill_rate)

    def _tune(self, future: Scenarios) -> None:
        self._aim.fix(future)

    def _best_later_orders(self, future: Scenarios) -> LaterOrders:
        rule = self._aim.of(future).rule
        assert isinstance(rule, LaterOrders), "the chances under equation 15 do not depend on later orders"
        return rule

    def _wanted(self, stock: Reals, future: Scenarios) -> int:
        rule = self._aim.of(future).rule
        if isinstance(rule, Prices):
            return marginal_order(float(stock.sum()), *self._outflows(stock, future.demand), rule)
        return ScenarioRun(self._grid, *future, budgets.FEWEST_SCENARIOS).order(stock, rule)
