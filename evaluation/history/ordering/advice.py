"""One order, with its reason in figures and in plain words."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from evaluation.evaluate import evaluate
from evaluation.history.decision import MorningForecast, Planner
from evaluation.history.forecasting.forecast import summarise
from evaluation.history.item import Item
from evaluation.history.ordering.outlook import Outlook
from evaluation.history.settings import DAYS_A_WEEK, Settings
from evaluation.output.tables import counted, percent
from perish_env import Problem
from perish_env.common.compiled import Integers
from perish_env.engine.dynamics import ANY_WASTE, LOST, TOMORROW, period_of_all
from perish_env.engine.grid import days_between_orders
from perish_env.problem import grid_of
from policies import Externality, Policy, Rollout
from policies.engine.condition import MarginalCondition, unit_of_w_ex
from policies.engine.effective_demand import OUTFLOW_SUPPORT
from policies.rule import ordering_of
from policies.scenario_targets import TargetRule
from policies.scenarios import Chances

SERVICE_KEYS = ("fill_rate_target", "expected_fill_rate", "target_cost_per_week", "most_profitable_order")

_ALWAYS_IN_A_ROW = ("order", "shortage_chance", "expiry_chance", "externality")
_IN_A_ROW_IF_KNOWN = ("expected_demand", "demand_low", "demand_high", "cases", "order_cost", "margin_per_week")
_LEAST_CHANCE_SHOWN = 0.001
_FUTURES = 2_000
_NO_EFFECT = 1e-9


@dataclass
class Service:
    """All but the target are estimates, for following the rule day after day. The last three need a price.

    Attributes:
        expected_fill_rate: None where the shelf is left empty because next to no demand is expected.
        most: The highest fill rate that can be reached, where that is below the target.
        target_cost_per_week: The profit that the target gives up.
    """

    fill_rate_target: float
    expected_fill_rate: float | None
    most: float | None = None
    target_cost_per_week: float | None = None
    most_profitable_fill_rate: float | None = None
    most_profitable_order: float | None = None

    def to_row(self) -> dict[str, float | None]:
        """The figures by name."""
        return {key: getattr(self, key) for key in SERVICE_KEYS}

    def in_words(self) -> list[str]:
        """The figures as a few lines."""
        target = percent(self.fill_rate_target)
        if self.expected_fill_rate is None:
            return [f"Next to no demand is expected for this order, so it says nothing of the target of {target}."]
        expected = percent(self.expected_fill_rate)
        lines = [f"Such orders are expected to meet {expected} of demand, for a target of {target}."]
        if self.target_cost_per_week is None or self.most_profitable_fill_rate is None:
            return lines
        today = "" if self.most_profitable_order is None else f" Today's would be {self.most_profitable_order:.12g}."
        lines.append(
            f"The target costs about {self.target_cost_per_week:,.2f} a week against the most profitable orders, which "
            f"would meet {percent(self.most_profitable_fill_rate)}.{today}"
        )
        return lines

    @property
    def warnings(self) -> list[str]:
        """One, if the target is out of reach."""
        if self.most is None:
            return []
        target = percent(self.fill_rate_target)
        return [
            f"A fill rate of {target} cannot be met: its limits and order days allow at most {percent(self.most)}. "
            f"The order is for {target} of that."
        ]


def _service_by_forecast(
    rule: TargetRule, settings: Settings, forecast: MorningForecast, stock: Sequence[float]
) -> Service:
    """For a rule that was tuned on that forecast's scenarios."""
    aim = rule.aim
    if not settings.prices_a_lost_sale:
        return Service(rule.fill_rate, aim.fill_rate, aim.most)
    forgone = rule.forgone(forecast.scenarios, forecast.weekdays)
    order = rule.most_profitable.order(stock, forecast.scenarios, forecast.weekdays)
    return Service(rule.fill_rate, aim.fill_rate, aim.most, DAYS_A_WEEK * forgone.profit, forgone.fill_rate, order)


def service_by_policy(problem: Problem, policy: Policy, target: float, most_profitable: Policy | None) -> Service:
    """For a fixed policy on its own distribution."""
    figures = evaluate(problem, policy, values=False)
    if most_profitable is None:
        return Service(target, figures.fill_rate)
    best = evaluate(problem, most_profitable, values=False)
    # The fit is not always the best of its kind, so the policy for the target may itself be the most profitable.
    best = min(best, figures, key=lambda result: result.average_cost)
    forgone = DAYS_A_WEEK * (figures.average_cost - best.average_cost)
    return Service(target, figures.fill_rate, None, forgone, best.fill_rate)


@dataclass
class Advice:
    """An order in real units, and what is known about it.

    Attributes:
        rule: What decided it, as a reader knows it.
        lead_time, days_to_last: Days from the order to its arrival, and from then until the next delivery.
        shortage_chance: That demand goes unmet from its arrival until the next delivery.
        expiry_chance: That its last unit expires.
        externality: A unit's effect on the cost of later orders.
        expected_demand, demand_low, demand_high: The forecast until the next delivery, and its 80% interval.
        cases: How many cases it is.
        order_cost, margin_per_week: What it costs, and the margin on the coming week's demand.
        is_a_trial: Whether it is placed only to learn if there is demand.
        service: How it stands to a target, if there is one.
    """

    rule: str
    lead_time: int
    days_to_last: int
    order: float
    shortage_chance: float | None = None
    expiry_chance: float | None = None
    externality: float | None = None
    expected_demand: float | None = None
    demand_low: float | None = None
    demand_high: float | None = None
    cases: int | None = None
    order_cost: float | None = None
    margin_per_week: float | None = None
    is_a_trial: bool = False
    service: Service | None = None

    def add_chances(self, chances: Chances, externality: float | None) -> None:
        """An order of nothing has no last unit."""
        self.shortage_chance = chances.shortage
        self.expiry_chance = chances.expiry if self.order else None
        self.externality = externality

    def to_row(self) -> dict[str, float | None]:
        """The figures by name."""
        known = [name for name in _IN_A_ROW_IF_KNOWN if getattr(self, name) is not None]
        row = {name: getattr(self, name) for name in (*_ALWAYS_IN_A_ROW, *known)}
        return row if self.service is None else row | self.service.to_row()

    def in_words(self) -> list[str]:
        """The figures as a few lines."""
        cases = f", in {counted(self.cases, 'case')}" if self.cases else ""
        lines = [f"Order {self.order:.12g}{cases}."]
        if self.shortage_chance is not None:
            lines.append(f"The chance of running out {self._when()} is {_percent(self.shortage_chance)}.")
        if self.expiry_chance is not None:
            lines.append(f"The chance that the last unit ordered expires is {_percent(self.expiry_chance)}.")
        if self.order_cost is not None:
            lines.append(
                f"It costs {self.order_cost:,.2f}. The coming week's demand is worth {self.margin_per_week:,.2f} "
                "in margin, before waste and lost sales."
            )
        if self.service is not None:
            return [*lines, *self.service.in_words()]
        return [*lines, self._externality_in_words()]

    def _when(self) -> str:
        if self.days_to_last > 1:
            return f"in the {self.days_to_last} days from its arrival until the next delivery"
        if self.lead_time:
            return f"on the day it arrives, {counted(self.lead_time, 'day')} later,"
        return "that day"

    def _externality_in_words(self) -> str:
        if self.externality is None:
            return f"The externality, a unit's effect on later orders, is no separate figure in {self.rule}."
        if abs(self.externality) < _NO_EFFECT:
            return "The externality is zero: one more unit is taken to have no effect on the cost of later orders."
        effect = "lowers" if self.externality < 0 else "raises"
        return (
            f"The externality is {self.externality:.3g}: one more unit {effect} the cost of later orders by that much."
        )


def _percent(chance: float) -> str:
    return "under 0.1%" if 0 < chance < _LEAST_CHANCE_SHOWN else f"{chance:.1%}"


def advise_by_forecast(item: Item, outlook: Outlook, rule_name: str, stock: Sequence[float]) -> Advice:
    """The named rule's order, with its chances, the demand that it is to meet and what it comes to for the shop."""
    settings = item.settings
    forecast = outlook.forecast
    order, is_a_trial, rule = Planner(settings, rule_name).decide(stock, forecast)
    chances = rule.chances(stock, forecast.scenarios, order, forecast.weekdays)
    covered = forecast.scenarios[:, item.lead_time : item.lead_time + outlook.days_to_last]
    mean, low, high = summarise(covered.sum(axis=1, keepdims=True))[:, 0].tolist()
    advice = Advice(rule_name, item.lead_time, outlook.days_to_last, order, is_a_trial=is_a_trial)
    advice.add_chances(chances, rule.externality)
    advice.expected_demand = mean
    advice.demand_low = low
    advice.demand_high = high
    if settings.case_pack:
        advice.cases = round(order / settings.case_pack)
    if isinstance(rule, TargetRule):
        advice.service = _service_by_forecast(rule, settings, forecast, stock)
        if not order and not high and not any(stock):
            advice.service.expected_fill_rate = None
    if settings.price is not None:
        unit_cost = settings.keywords()["purchase_cost"]
        fixed_cost = (settings.fixed_order_cost or 0) if order else 0
        week = float(forecast.scenarios[:, :DAYS_A_WEEK].sum(axis=1).mean())
        advice.order_cost = order * unit_cost + fixed_cost
        advice.margin_per_week = week * (settings.price - unit_cost)
    return advice


def advise_by_policy(policy: Policy, day: int, stock: Sequence[float]) -> Advice:
    """A fixed policy's order on a day of its problem's cycle. The problem's demand is its forecast."""
    grid = grid_of(policy.problem)
    days_to_last = int(days_between_orders(grid.order_days)[day])
    advice = Advice(type(policy).__name__, grid.lead_time, days_to_last, policy.order(stock, day))
    if grid.life_law is not None:  # An order has no last unit to expire.
        return advice
    state = grid.to_state(stock, "stock")
    steps = int(grid.to_steps(advice.order, "the order"))
    if OUTFLOW_SUPPORT.covers(grid.features):
        level = int(state.sum()) + steps
        marginals = MarginalCondition(grid, 0).marginals(state, day, np.array([level - 1, level], np.int64))
        chances = Chances(shortage=float(marginals.runs_out[1]), expiry=float(marginals.expires[0]))
    else:
        chances = simulated_chances(policy, day, state, steps)
    externality = unit_of_w_ex(grid) / grid.step * policy.w_ex if isinstance(policy, Externality) else None
    advice.add_chances(chances, externality)
    return advice


def simulated_chances(policy: Policy, day: int, state: Integers, order: int) -> Chances:
    """Where an order's fate may depend on later ones, as under LIFO, follow the policy (or a rollout's base)."""
    grid = grid_of(policy.problem)
    generator = np.random.default_rng(0)
    ordering = ordering_of(policy.base if isinstance(policy, Rollout) else policy, policy.problem)
    next_delivery = grid.lead_time + int(days_between_orders(grid.order_days)[day])
    stock = np.tile(np.append(state, 0), (_FUTURES, 1))
    orders = np.full(_FUTURES, order, np.int64)
    runs_out = np.zeros(_FUTURES, bool)
    days = np.full(_FUTURES, day, np.int64)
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
