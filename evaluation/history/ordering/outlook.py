"""One item's coming days: their scenarios, and what a reader should know about them."""

import dataclasses

import numpy as np

from evaluation.history.demand_fit import FEWEST_DAYS
from evaluation.history.forecasting.closures import LONG_SILENCE, Trial
from evaluation.history.forecasting.forecast import summarise
from evaluation.history.forecasting.forecasters import Forecasting
from evaluation.history.items.item import Item
from evaluation.history.items.scenario_rules import days_needed
from evaluation.history.items.settings import DAYS_A_WEEK
from evaluation.history.ordering import cautions
from evaluation.history.ordering.flat_line import flat_line
from evaluation.history.sales import Sales
from evaluation.output import tables
from perish_env.engine.grid import days_between_orders
from perish_env.engine.keywords import WEEKDAYS, read_order_days

REACH = 28  # Days from the last sales to the day of an order.
_GIVEN_REACH = 366  # The same, for a day that the user's forecast covers.
_DAYS_SHOWN = (7, 14)


class OutOfReachError(Exception):
    """The forecast has nothing to say of that day."""


def _days(count: int) -> str:
    return tables.counted(count, "day")


def _blanks_as_unsold(sales: Sales, item: str, morning: int, is_trading: np.ndarray) -> tuple[Sales, int]:
    """Where an item has long been blank on days that others sold, take it as withdrawn. Also returns those days."""
    quantities = sales.checked(item).copy()
    known = np.flatnonzero(~np.isnan(quantities[:morning]))
    if not known.size:
        raise ValueError(f"{item} has no day with known sales")
    since = slice(int(known[-1]) + 1, morning)
    if since.stop - since.start < LONG_SILENCE:
        return sales, 0
    others_sold = is_trading[since]
    if others_sold.sum() < LONG_SILENCE:
        return sales, 0
    quantities[since][others_sold] = 0
    return dataclasses.replace(sales, quantities={item: quantities}), int(others_sold.sum())


def _too_far(item: Item, day: int) -> OutOfReachError:
    return OutOfReachError(f"The forecast reaches {REACH} days past the last sales, and not {item.sales.label(day)}")


def check_reach(item: Item, day: int, forecasting: Forecasting) -> None:
    """Refuse, before any work, a day for which there can be no ``Outlook``."""
    reach = REACH if forecasting.knowledge.expected is None else _GIVEN_REACH
    if day - item.sales.days >= reach:
        raise _too_far(item, day)
    if day < item.sales.days and np.count_nonzero(~np.isnan(item.quantities[: max(day, 0)])) < FEWEST_DAYS:
        raise OutOfReachError(f"A forecast for {item.sales.label(day)} would have too few earlier days")


class Outlook:
    """The forecast from ``day`` on, which counts from the first of the sales. It rests on the days before.

    Attributes:
        step: What orders are multiples of, unless the user says otherwise.
        scenarios: From the day of the order.
        weekday: That of the order, from 0 for Monday.
        days_to_last: From the order's arrival until the next delivery.
        trial: The least to order for an empty shelf, where only a sale can show that there is demand.
        basis, routine, warnings: What it rests on, what only explains a small order, and what calls for a look.
    """

    def __init__(self, item: Item, day: int, forecasting: Forecasting, is_trading: np.ndarray) -> None:
        self._sales = item.sales
        self._item = item.name
        self.lead_time = item.lead_time
        morning = min(day, item.sales.days)
        self._morning = morning
        periods = item.lead_time + item.lifetime
        last_needed = max(periods, item.lead_time + DAYS_A_WEEK) - 1
        self._days = day + np.arange(days_needed(last_needed, whole_weeks=True), dtype=np.int64)
        history, blanks = _blanks_as_unsold(item.sales, item.name, morning, is_trading)
        flat = flat_line(history, item.name, morning)
        if flat is not None:
            history = flat.as_sold_out(history, item.name)
        forecast = forecasting.of(history, item.name, int(self._days[-1]) + 1 - morning)
        self._forecast = forecast
        if day - morning >= REACH and np.isnan(forecast.given[day + item.lead_time]):
            raise _too_far(item, day)
        self.step = forecast.step(morning)
        self.scenarios = forecast.scenarios(morning, self._days)
        self._shown = int(np.clip(periods, *_DAYS_SHOWN))

        self.weekday = int(forecast.calendar.weekday[day])
        order_days = np.roll(read_order_days(item.settings.ordering_days or "daily"), -self.weekday)
        self.days_to_last = int(days_between_orders(order_days)[0])
        may_order = bool(order_days[0])
        self.trial = forecast.trial(morning, day + item.lead_time) if may_order else Trial()
        self.basis = self._basis()
        if forecasting.knowledge.expected is not None:
            self.basis.append(self._coverage(periods))
        effects, unknown_effects = cautions.on_events(forecast, morning, self._days[:periods], self._name)
        self.basis += effects
        if flat is not None and not flat.goes_on:
            self.basis.append(flat.warning)
        self.routine = cautions.on_a_closed_arrival(forecast, morning, day + item.lead_time, self._name)
        if not may_order:
            self.routine.append(f"It is no order day: the next is {self._name(int(self._days[self.days_to_last]))}.")
        self.warnings = [
            *self._order_warnings(item, may_order),
            *cautions.on_the_history(item, forecast, morning, blanks),
            *([flat.warning] if flat is not None and flat.goes_on else []),
            *cautions.on_a_closed_order_day(item, forecast, morning, self._days, self._name),
            *unknown_effects,
        ]

    def to_rows(self) -> list[tables.Row]:
        """Each coming day's expected demand, and its 80% interval."""
        figures = summarise(self.scenarios[:, : self._shown]).T.tolist()
        return [
            {"date": self._sales.label(day), "expected": mean, "low": low, "high": high}
            for day, (mean, low, high) in zip(self._days.tolist(), figures, strict=False)
        ]

    def columns(self) -> tables.Columns:
        """The same as a table."""
        rows = self.to_rows()
        decimals = max(-round(np.log10(self.step)), 0)
        return {
            "day": [self._name(day) for day in self._days[: len(rows)].tolist()],
            "expected": [tables.number(row["expected"], max(decimals, 1)) for row in rows],
            "80% range": [f"{row['low']:.{decimals}f} to {row['high']:.{decimals}f}" for row in rows],
        }

    def _name(self, day: int) -> str:
        weekday = "" if self._sales.start is None else f"{WEEKDAYS[self._forecast.calendar.weekday[day]]} "
        return weekday + self._sales.label(day)

    def _basis(self) -> list[str]:
        known = np.flatnonzero(~np.isnan(self._sales.quantities[self._item][: self._morning]))
        return [
            f"For {self._name(int(self._days[0]))}.",
            f"{self._item}: a forecast from {_days(known.size)}, up to {self._sales.label(int(known[-1]))}.",
        ]

    def _order_warnings(self, item: Item, may_order: bool) -> list[str]:
        notes = []
        if may_order and self.days_to_last > item.lifetime:
            notes.append(f"The order expires before the next delivery, {self.days_to_last} days after it.")
        keywords = item.settings.keywords()
        if item.settings.fill_rate is None and keywords["shortage_cost"] <= keywords.get("purchase_cost", 0):
            notes.append("A unit costs as much as its sale brings, so no order pays.")
        return notes

    def _coverage(self, periods: int) -> str:
        covered = np.count_nonzero(~np.isnan(self._forecast.given[self._days[:periods]]))
        if not covered:
            return f"Your forecast covers none of the {_days(periods)} that this order depends on."
        source = "its own" if self._forecast.uses_given_errors(self._morning) else "our"
        return (
            f"Your forecast covers {covered} of the {_days(periods)} that this order depends on, "
            f"with the spread of {source} past errors."
        )
