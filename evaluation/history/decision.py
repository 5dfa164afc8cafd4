"""One morning's decision by the forecast, which today's order and every morning of a backtest share."""

import functools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from evaluation.history.forecasting.closures import Trial
from evaluation.history.item import step_for_cases
from evaluation.history.settings import DAYS_A_WEEK, Settings
from perish_env.common.compiled import Integers, Reals
from policies.scenario_targets import TargetRule
from policies.scenarios import ScenarioBaseStock, ScenarioPolicy, ScenarioRule, trial_order

FORECAST = "forecast"
FORECAST_BASE_STOCK = "forecast-base-stock"
MOST_PROFITABLE = "most-profitable"  # In a backtest with a target, the forecast's orders without one.
RULES: dict[str, Callable[..., ScenarioRule]] = {
    FORECAST: functools.partial(ScenarioPolicy, w_ex="auto"),
    FORECAST_BASE_STOCK: ScenarioBaseStock,
}
_FEWEST_WEEKS = 2


class MorningForecast(NamedTuple):
    """What a morning's decision rests on.

    Attributes:
        scenarios, weekdays: Of the coming days, from that of the order.
        step: What orders are multiples of, unless the settings have a step.
        trial: The least to order for an empty shelf, where only a sale can show that there is demand.
        retunes: Whether the rule's constants are tuned afresh.
    """

    scenarios: Reals
    weekdays: Integers
    step: float
    trial: Trial
    retunes: bool = True


class Decision(NamedTuple):
    """An order in real units, whether it is a trial, and the rule that made it."""

    order: float
    is_a_trial: bool
    rule: ScenarioRule


class Planner:
    """One of RULES under an item's settings. It is made afresh when the step of its orders changes."""

    def __init__(self, settings: Settings, name: str) -> None:
        self._settings = settings
        self._name = name
        self.rule_on = functools.cache(self._make_rule)

    def _make_rule(self, step: float) -> ScenarioRule:
        settings = self._settings
        keywords = settings.keywords_on(step_for_cases(step, settings.case_pack))
        if settings.fill_rate is not None:
            return TargetRule(settings.fill_rate, is_base_stock=self._name == FORECAST_BASE_STOCK, **keywords)
        return RULES[self._name](**keywords)

    def decide(self, stock: Sequence[float] | Reals, forecast: MorningForecast) -> Decision:
        """The rule's order, or the trial if there would otherwise be nothing to sell."""
        rule = self.rule_on(forecast.step)
        if forecast.retunes:
            rule.tune(forecast.scenarios, forecast.weekdays)
        order = rule.order(stock, forecast.scenarios, forecast.weekdays)
        order_days = self._settings.ordering_days
        may_order = order_days is None or order_days[forecast.weekdays[0]]
        if order or any(stock) or not (may_order and forecast.trial.units):
            return Decision(order, False, rule)
        order = trial_order(rule, *forecast.trial)
        return Decision(order, order > 0, rule)


def days_needed(size: int, whole_weeks: bool) -> int:
    """The days of scenarios for states of ``size`` entries. Tuning and searching take them as a cycle of weeks."""
    if not whole_weeks:
        return size + 1
    weeks = math.ceil((size + 1) / DAYS_A_WEEK)
    return DAYS_A_WEEK * max(weeks, _FEWEST_WEEKS)
