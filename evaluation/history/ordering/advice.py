"""One order, with its reason in figures and in plain words."""

import dataclasses
from collections.abc import Sequence
from dataclasses import dataclass

from evaluation.history.forecasting.forecast import summarise
from evaluation.history.items.item import Item
from evaluation.history.items.scenario_rules import make_rule
from evaluation.history.items.settings import DAYS_A_WEEK
from evaluation.history.ordering.decisions import Decision, ForecastDecision
from evaluation.history.ordering.outlook import Outlook
from evaluation.history.ordering.service import Service, service_by_forecast
from evaluation.output.tables import counted
from policies.scenario_targets import TargetRule

_ALWAYS_IN_A_ROW = ("order", "shortage_chance", "expiry_chance", "externality")
_IN_A_ROW_IF_KNOWN = ("expected_demand", "demand_low", "demand_high", "cases", "order_cost", "margin_per_week")
_LEAST_CHANCE_SHOWN = 0.001
_NO_EFFECT = 1e-9


@dataclass(frozen=True)
class Advice:
    """An order in real units, and what is known about it.

    Attributes:
        decision: What decided it.
        shortage_chance: That demand goes unmet from its arrival until the next delivery.
        expiry_chance: That its last unit expires.
        externality: A unit's effect on the cost of later orders.
        expected_demand, demand_low, demand_high: The forecast until the next delivery, and its 80% interval.
        cases: How many cases it is.
        order_cost, margin_per_week: What it costs, and the margin on the coming week's demand.
        is_a_trial: Whether it is placed only to learn if there is demand.
        service: How it stands to a target, if there is one.
    """

    decision: Decision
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
        if self.decision.days_to_last > 1:
            return f"in the {self.decision.days_to_last} days from its arrival until the next delivery"
        if self.decision.lead_time:
            return f"on the day it arrives, {counted(self.decision.lead_time, 'day')} later,"
        return "that day"

    def _externality_in_words(self) -> str:
        if self.externality is None:
            return f"The externality, a unit's effect on later orders, is no separate figure in {self.decision.name}."
        if abs(self.externality) < _NO_EFFECT:
            return "The externality is zero: one more unit is taken to have no effect on the cost of later orders."
        effect = "lowers" if self.externality < 0 else "raises"
        return (
            f"The externality is {self.externality:.3g}: one more unit {effect} the cost of later orders by that much."
        )


def _percent(chance: float) -> str:
    return "under 0.1%" if 0 < chance < _LEAST_CHANCE_SHOWN else f"{chance:.1%}"


def advise(decision: Decision, stock: Sequence[float]) -> Advice:
    """The order for that stock, with its chances."""
    order = decision.order(stock)
    chances = decision.chances(stock, order)
    if chances is None:
        return Advice(decision, order)
    expiry = chances.expiry if order else None
    return Advice(decision, order, chances.shortage, expiry, decision.externality)


def advise_by_forecast(item: Item, outlook: Outlook, rule_name: str, stock: Sequence[float]) -> Advice:
    """``advise`` by the named rule, with the demand that the order is to meet and what it comes to for the shop."""
    settings = item.settings
    rule = make_rule(settings, rule_name, outlook.step)
    decision = ForecastDecision(rule_name, rule, outlook)
    advice = dataclasses.replace(advise(decision, stock), is_a_trial=decision.was_a_trial)
    covered = outlook.scenarios[:, item.lead_time : item.lead_time + outlook.days_to_last]
    mean, low, high = summarise(covered.sum(axis=1, keepdims=True))[:, 0].tolist()
    advice = dataclasses.replace(advice, expected_demand=mean, demand_low=low, demand_high=high)
    if settings.case_pack:
        advice = dataclasses.replace(advice, cases=round(advice.order / settings.case_pack))
    if isinstance(rule, TargetRule):
        service = service_by_forecast(rule, settings, outlook, stock)
        if not advice.order and not high and not any(stock):
            service = dataclasses.replace(service, expected_fill_rate=None)
        advice = dataclasses.replace(advice, service=service)
    if settings.price is None:
        return advice
    unit_cost = settings.keywords()["purchase_cost"]
    fixed_cost = (settings.fixed_order_cost or 0) if advice.order else 0
    week = float(outlook.scenarios[:, :DAYS_A_WEEK].sum(axis=1).mean())
    return dataclasses.replace(
        advice, order_cost=advice.order * unit_cost + fixed_cost, margin_per_week=week * (settings.price - unit_cost)
    )
