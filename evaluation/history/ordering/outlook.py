"""One item's coming days: their scenarios, and what a reader should know about them."""

import dataclasses
from collections.abc import Callable

import numpy as np

from evaluation.history.decision import MorningForecast, days_needed
from evaluation.history.demand_fit import FEWEST_DAYS
from evaluation.history.forecasting.closures import LONG_SILENCE
from evaluation.history.forecasting.forecast import Forecast, Knowledge, summarise
from evaluation.history.item import Item
from evaluation.history.ordering.flat_line import flat_line
from evaluation.history.sales import Sales
from evaluation.history.settings import DAYS_A_WEEK
from evaluation.output import tables
from evaluation.output.tables import counted
from perish_env.common.compiled import Integers
from perish_env.engine.grid import days_between_orders
from perish_env.engine.keywords import WEEKDAYS, read_order_days

_MOSTLY_SOLD_OUT = 12  # Days out of the last LONG_SILENCE.
_WEEKS_CITED = 10
_LIKELY = 0.5
_WORTH_A_WORD = 0.2

REACH = 28  # Days from the last sales to the day of an order.
_GIVEN_REACH = 366  # The same, for a day that the user's forecast covers.
_DAYS_SHOWN = (7, 14)


def _days(count: int) -> str:
    return counted(count, "day")


def on_the_history(item: Item, forecast: Forecast, morning: int, blanks: int) -> list[str]:
    """``blanks`` is how many of its last days were taken as having no sales."""
    quantities = forecast.quantities[:morning]
    sold = np.flatnonzero(quantities > 0)
    known = np.flatnonzero(~np.isnan(quantities))
    if not sold.size:
        return [f"{item.name} has never sold."]
    notes = []
    if blanks:
        notes.append(f"Its last {_days(blanks)} are blank while other items sold: taken as no sales.")
    notes += _on_silence(item, forecast, morning)
    unknown = morning - 1 - int(known[-1])
    if unknown >= LONG_SILENCE:
        notes.append(f"Its last {_days(unknown)} have no record, so the forecast may be out of date.")
    marks = np.asarray(item.sales.sold_out.get(item.name, np.zeros(morning)), bool)[:morning]
    had_stock_left = item.sales.leftovers.get(item.name, np.zeros(morning))[:morning] > 0
    sold_out = np.count_nonzero((marks & ~had_stock_left & (quantities > 0))[-LONG_SILENCE:])
    if sold_out >= _MOSTLY_SOLD_OUT:
        notes.append(f"It sold out on {sold_out} of its last {LONG_SILENCE} days, so demand is largely a guess.")
    nearly = np.count_nonzero((marks & had_stock_left)[-LONG_SILENCE:])
    if nearly >= _MOSTLY_SOLD_OUT:
        notes.append(
            f"On {nearly} of its last {LONG_SILENCE} days so little should have been left that it was taken as sold "
            "out, which raises the order. If those units were really left, count them, or give --leftover-column."
        )
    on_sale = int(np.count_nonzero(known >= sold[0]))
    if on_sale < FEWEST_DAYS:
        notes.append(f"It has only {_days(on_sale)} since its first sale, so the forecast is rough.")
    return notes


def _on_silence(item: Item, forecast: Forecast, morning: int) -> list[str]:
    today = np.array([morning])
    silence = forecast.silence.days(morning)
    fact = f"{item.name} has not sold for {_days(silence)}."
    if forecast.break_chances(morning, today)[0] > _LIKELY:
        return [f"{fact} If it is back on sale, mark the day as open with --events, or give --forecast."]
    seems_a_break = forecast.closures.in_a_break(morning, today)[0] > _LIKELY
    if seems_a_break and not forecast.silence.may_be_a_break(morning):
        return [f"{fact} Is it still on sale? It is ordered as usual until {LONG_SILENCE} such days have passed."]
    return [fact] if silence >= LONG_SILENCE else []


def on_a_closed_arrival(forecast: Forecast, morning: int, arrival: int, name: Callable[[int], str]) -> list[str]:
    """Where the day on which the order arrives may be a closing day. ``name`` gives a day in words."""
    if forecast.events.is_closed[arrival]:
        return [f"{name(arrival)} is closed, by the events."]
    planned = forecast.planned_chances(morning, np.array([arrival]))[0]
    if planned < _WORTH_A_WORD or not np.isnan(forecast.given[arrival]):
        return []
    alike = forecast.quantities[arrival % 7 : morning : 7][-_WEEKS_CITED:]
    empty = np.count_nonzero(~(alike > 0))
    reason = "such days have had no sales before"
    if 2 * empty >= alike.size > 0:
        reason = f"{empty} of the last {alike.size} on that weekday have no sales on record"
    if forecast.shop_trades(morning, np.array([arrival]))[0]:
        return [f"It is not expected to sell much on {name(arrival)}, though the shop is open: {reason}."]
    return [f"{name(arrival)} {'is probably' if planned > _LIKELY else 'may be'} closed: {reason}."]


def on_a_closed_order_day(
    item: Item, forecast: Forecast, morning: int, days: Integers, name: Callable[[int], str]
) -> list[str]:
    """Where tomorrow is an order day on which nobody may be there, and that order is for an open day."""
    if item.sales.start is None or not item.lead_time:
        return []
    arrivals = days[1 + item.lead_time :]
    is_closed = forecast.planned_chances(morning, days) > _LIKELY
    nobody_is_there = forecast.events.is_closed[days] | (is_closed & ~forecast.shop_trades(morning, days))
    for place, arrival in enumerate(arrivals.tolist(), 1):
        if not nobody_is_there[place]:
            break
        if item.may_order_on(item.sales.start + days[place]) and not is_closed[place + item.lead_time]:
            closed = item.sales.label(int(days[place]))
            return [
                f"The delivery for {name(arrival)} must be ordered on {name(int(days[place]))}, which is closed: "
                f"make that order too, with --date {closed}."
            ]
    return []


def on_events(
    forecast: Forecast, morning: int, days: Integers, name: Callable[[int], str]
) -> tuple[list[str], list[str]]:
    """What each event on one of ``days`` is expected to do, and a warning for each that has no past."""
    notes = []
    warnings = []
    for (event, factor), marks in zip(forecast.event_factors(morning).items(), forecast.events.marks.T, strict=True):
        coming = days[marks[days]]
        if not coming.size:
            continue
        past = int(np.count_nonzero(marks[:morning] & (forecast.quantities[:morning] > 0)))
        subject = f"The event {event!r} on {name(int(coming[0]))}"
        if past:
            notes.append(f"{subject} is expected to bring {factor:.2f} times the demand, from {_days(past)} of it.")
        else:
            warnings.append(f"{subject} has no past day with sales, so its effect is unknown: give --forecast for it.")
    return notes, warnings


class OutOfReachError(Exception):
    """The forecast has nothing to say of that day."""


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


def check_reach(item: Item, day: int, knowledge: Knowledge) -> None:
    """Refuse, before any work, a day for which there can be no ``Outlook``."""
    reach = REACH if knowledge.expected is None else _GIVEN_REACH
    if day - item.sales.days >= reach:
        raise _too_far(item, day)
    if day < item.sales.days and np.count_nonzero(~np.isnan(item.quantities[: max(day, 0)])) < FEWEST_DAYS:
        raise OutOfReachError(f"A forecast for {item.sales.label(day)} would have too few earlier days")


class Outlook:
    """The forecast from ``day`` on, which counts from the first of the sales. It rests on the days before.

    Attributes:
        forecast: What the decision rests on.
        days_to_last: From the order's arrival until the next delivery.
        basis, routine, warnings: What it rests on, what only explains a small order, and what calls for a look.
    """

    def __init__(self, item: Item, day: int, knowledge: Knowledge) -> None:
        self._sales = item.sales
        self._item = item.name
        morning = min(day, item.sales.days)
        self._morning = morning
        periods = item.lead_time + item.lifetime
        last_needed = max(periods, item.lead_time + DAYS_A_WEEK) - 1
        self._days = day + np.arange(days_needed(last_needed, whole_weeks=True), dtype=np.int64)
        history, blanks = _blanks_as_unsold(item.sales, item.name, morning, knowledge.is_trading[: item.sales.days])
        flat = flat_line(history, item.name, morning)
        if flat is not None:
            history = flat.as_sold_out(history, item.name)
        forecast = Forecast(history, item.name, int(self._days[-1]) + 1 - morning, knowledge)
        self._forecast = forecast
        if day - morning >= REACH and np.isnan(forecast.given[day + item.lead_time]):
            raise _too_far(item, day)
        weekdays = forecast.calendar.weekday[self._days]
        trial = forecast.trial(morning, day + item.lead_time)
        self.forecast = MorningForecast(
            forecast.scenarios(morning, self._days), weekdays, forecast.step(morning), trial
        )
        self._shown = int(np.clip(periods, *_DAYS_SHOWN))

        order_days = np.roll(read_order_days(item.settings.ordering_days or "daily"), -weekdays[0])
        self.days_to_last = int(days_between_orders(order_days)[0])
        may_order = bool(order_days[0])
        self.basis = self._basis()
        if knowledge.expected is not None:
            self.basis.append(self._coverage(periods))
        effects, unknown_effects = on_events(forecast, morning, self._days[:periods], self._name)
        self.basis += effects
        if flat is not None and not flat.goes_on:
            self.basis.append(flat.warning)
        self.routine = on_a_closed_arrival(forecast, morning, day + item.lead_time, self._name)
        if not may_order:
            self.routine.append(f"It is no order day: the next is {self._name(int(self._days[self.days_to_last]))}.")
        self.warnings = [
            *self._order_warnings(item, may_order),
            *on_the_history(item, forecast, morning, blanks),
            *([flat.warning] if flat is not None and flat.goes_on else []),
            *on_a_closed_order_day(item, forecast, morning, self._days, self._name),
            *unknown_effects,
        ]

    def to_rows(self) -> list[tables.Row]:
        """Each coming day's expected demand, and its 80% interval."""
        figures = summarise(self.forecast.scenarios[:, : self._shown]).T.tolist()
        return [
            {"date": self._sales.label(day), "expected": mean, "low": low, "high": high}
            for day, (mean, low, high) in zip(self._days.tolist(), figures, strict=False)
        ]

    def columns(self) -> tables.Columns:
        """The same as a table."""
        rows = self.to_rows()
        decimals = max(-round(np.log10(self.forecast.step)), 0)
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
