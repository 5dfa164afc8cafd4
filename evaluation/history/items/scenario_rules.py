"""The rules that order by the forecast, by the names that commands give them."""

import functools
import math
from collections.abc import Callable, Sequence

from evaluation.history.forecasting.closures import Trial
from evaluation.history.items.item import step_for_cases
from evaluation.history.items.settings import DAYS_A_WEEK, Settings
from perish_env.common.compiled import Reals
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


def make_rule(settings: Settings, name: str, step: float) -> ScenarioRule:
    """The named rule, which orders in multiples of ``step`` unless the settings have a step."""
    keywords = settings.keywords_on(step_for_cases(step, settings.case_pack))
    if settings.fill_rate is not None:
        return TargetRule(settings.fill_rate, is_base_stock=name == FORECAST_BASE_STOCK, **keywords)
    return RULES[name](**keywords)


def days_needed(size: int, whole_weeks: bool) -> int:
    """The days of scenarios for states of ``size`` entries. Tuning and searching take them as a cycle of weeks."""
    if not whole_weeks:
        return size + 1
    weeks = math.ceil((size + 1) / DAYS_A_WEEK)
    return DAYS_A_WEEK * max(weeks, _FEWEST_WEEKS)


def order_or_trial(rule: ScenarioRule, order: float, stock: Sequence[float] | Reals, trial: Trial) -> float:
    """The rule's order, or the trial if there would otherwise be nothing to sell."""
    if order or not trial.units or any(stock):
        return order
    return trial_order(rule, *trial)
