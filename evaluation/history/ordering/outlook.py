"""One item's coming days: their scenarios, and what a reader should know about them."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from evaluation.history.decision import MorningForecast, days_needed
from evaluation.history.demand_fit import FEWEST_DAYS
from evaluation.history.forecasting.closures import LONG_SILENCE
from evaluation.history.forecasting.forecast import Forecast, Knowledge, summarise
from evaluation.history.item import Item
from evaluation.history.sales import Sales, without_barcodes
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

# Of a flat line.
_FLAT_DAYS = 14  # Here and below, those that sold anything.
_FEWEST_ALIKE = 12
_REMEMBERED_DAYS = 120  # For so long after its end, a flat line still keeps its days from lowering the forecast.
_FORMER_DAYS = 28
_FURTHEST_BACK = 365
_SUNK = 1.5  # The least ratio of what it once sold to that figure.
_LEAST_FALL = 2  # In units. A slow seller's days with a sale are nearly all 1 by chance.
_FALLING = 0.85  # The share of what it once sold below which the fall had begun.


def _days(count: int) -> str:
    return counted(count, "day")


class _FlatLine(NamedTuple):
    """Sales that have sunk to one figure day after day, as they do where the shelf sells out and nobody marks it.

    It has what a day sold on the line and before it, the days of the fall and the line, and whether that goes on.
    """

    level: float
    former: float
    days: Integers
    goes_on: bool

    @property
    def warning(self) -> str:
        verb = "have sunk" if self.goes_on else "had sunk"
        return (
            f"Its sales {verb} to a flat {self.level:.3g} a day, from about {self.former:.3g}. That is how it looks "
            "when the shelf sells out daily, so the days of that fall were taken as sold out. If demand did fall, "
            "order less: a --ledger will soon tell."
        )

    def as_sold_out(self, sales: Sales, item: str) -> Sales:
        """The history, with those days marked, and lowered to the line: not all of them need have sold out."""
        marks = np.array(sales.sold_out.get(item, np.zeros(sales.days)), bool)
        marks[self.days] = True
        quantities = sales.checked(item).copy()
        quantities[self.days] = np.minimum(quantities[self.days], self.level)
        return dataclasses.replace(sales, quantities={item: quantities}, sold_out={item: marks})


def _flat_line(sales: Sales, item: str, morning: int) -> _FlatLine | None:
    """The latest, among recent days of which nothing says whether they sold out."""
    recorded = sales.checked(item)[:morning]
    quantities = without_barcodes(recorded)
    is_unmarked = np.full(morning, item not in sales.sold_out)
    if item in sales.leftovers:
        is_unmarked = np.isnan(sales.leftovers[item][:morning])
    selling = np.flatnonzero((quantities > 0) & is_unmarked)[-_FURTHEST_BACK:]
    if selling.size < _FORMER_DAYS + _FLAT_DAYS:
        return None
    windows = sliding_window_view(selling[_FORMER_DAYS:], _FLAT_DAYS)
    windows = windows[windows[:, -1] >= morning - _REMEMBERED_DAYS]
    sold = quantities[windows]
    levels = np.sort(sold, axis=1)[:, _FLAT_DAYS // 2]
    at_one_level = np.count_nonzero(sold == levels[:, None], axis=1)
    as_a_week_before = np.count_nonzero(sold == quantities[windows - 7], axis=1)  # Each weekday may have its own.
    is_flat = np.maximum(at_one_level, as_a_week_before) >= _FEWEST_ALIKE
    sells_most_days = windows[:, -1] - windows[:, 0] < 2 * _FLAT_DAYS
    flat = np.flatnonzero(is_flat & sells_most_days)
    if not flat.size:
        return None
    last = int(flat[-1])
    before = selling[selling <= windows[last, -1]]
    means = sliding_window_view(quantities[before], _FORMER_DAYS).mean(axis=1)
    former = float(means.max())
    usual = float(np.median(sold[last]) if at_one_level[last] >= _FEWEST_ALIKE else sold[last].mean())
    if former < max(_SUNK * usual, usual + _LEAST_FALL):
        return None
    at_its_height = quantities[before[means.argmax() :][:_FORMER_DAYS]]
    if np.count_nonzero(at_its_height[7:] == at_its_height[:-7]) >= _FEWEST_ALIKE + 7:
        return None  # It never varied, and so is a standing order that was cut.
    fall_began = int(np.flatnonzero(means >= _FALLING * former)[-1]) + _FORMER_DAYS // 2
    return _FlatLine(usual, former, before[fall_began:], not (quantities[before[-1] + 1 :] > 0).any())


def _on_the_history(item: Item, forecast: Forecast, morning: int, blanks: int) -> list[str]:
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
        self._item = item
        morning = min(day, item.sales.days)
        self._morning = morning
        periods = item.lead_time + item.lifetime
        last_needed = max(periods, item.lead_time + DAYS_A_WEEK) - 1
        self._days = day + np.arange(days_needed(last_needed, whole_weeks=True), dtype=np.int64)
        history, blanks = _blanks_as_unsold(item.sales, item.name, morning, knowledge.is_trading[: item.sales.days])
        flat = _flat_line(history, item.name, morning)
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
        effects, unknown_effects = self._on_events(self._days[:periods])
        self.basis += effects
        if flat is not None and not flat.goes_on:
            self.basis.append(flat.warning)
        self.routine = self._on_a_closed_arrival(day + item.lead_time)
        if not may_order:
            self.routine.append(f"It is no order day: the next is {self._name(int(self._days[self.days_to_last]))}.")
        self.warnings = [
            *self._order_warnings(item, may_order),
            *_on_the_history(item, forecast, morning, blanks),
            *([flat.warning] if flat is not None and flat.goes_on else []),
            *self._on_a_closed_order_day(item),
            *unknown_effects,
        ]

    def to_rows(self) -> list[tables.Row]:
        """Each coming day's expected demand, and its 80% interval."""
        figures = summarise(self.forecast.scenarios[:, : self._shown]).T.tolist()
        return [
            {"date": self._item.sales.label(day), "expected": mean, "low": low, "high": high}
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
        weekday = "" if self._item.sales.start is None else f"{WEEKDAYS[self._forecast.calendar.weekday[day]]} "
        return weekday + self._item.sales.label(day)

    def _basis(self) -> list[str]:
        known = np.flatnonzero(~np.isnan(self._item.sales.quantities[self._item.name][: self._morning]))
        return [
            f"For {self._name(int(self._days[0]))}.",
            f"{self._item.name}: a forecast from {_days(known.size)}, up to {self._item.sales.label(int(known[-1]))}.",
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

    def _on_a_closed_arrival(self, arrival: int) -> list[str]:
        """Where the day on which the order arrives may be a closing day."""
        forecast = self._forecast
        name = self._name(arrival)
        if forecast.events.is_closed[arrival]:
            return [f"{name} is closed, by the events."]
        planned = forecast.planned_chances(self._morning, np.array([arrival]))[0]
        if planned < _WORTH_A_WORD or not np.isnan(forecast.given[arrival]):
            return []
        alike = forecast.quantities[arrival % 7 : self._morning : 7][-_WEEKS_CITED:]
        empty = np.count_nonzero(~(alike > 0))
        reason = "such days have had no sales before"
        if 2 * empty >= alike.size > 0:
            reason = f"{empty} of the last {alike.size} on that weekday have no sales on record"
        if forecast.shop_trades(self._morning, np.array([arrival]))[0]:
            return [f"It is not expected to sell much on {name}, though the shop is open: {reason}."]
        return [f"{name} {'is probably' if planned > _LIKELY else 'may be'} closed: {reason}."]

    def _on_a_closed_order_day(self, item: Item) -> list[str]:
        """Where tomorrow is an order day on which nobody may be there, and that order is for an open day."""
        if item.sales.start is None or not item.lead_time:
            return []
        forecast = self._forecast
        days = self._days
        is_closed = forecast.planned_chances(self._morning, days) > _LIKELY
        nobody_is_there = forecast.events.is_closed[days] | (is_closed & ~forecast.shop_trades(self._morning, days))
        for place, arrival in enumerate(days[1 + item.lead_time :].tolist(), 1):
            if not nobody_is_there[place]:
                break
            closed = int(days[place])
            if item.may_order_on(item.sales.start + closed) and not is_closed[place + item.lead_time]:
                return [
                    f"The delivery for {self._name(arrival)} must be ordered on {self._name(closed)}, which is closed: "
                    f"make that order too, with --date {item.sales.label(closed)}."
                ]
        return []

    def _on_events(self, days: Integers) -> tuple[list[str], list[str]]:
        """What each event on one of ``days`` is expected to do, and a warning for each that has no past."""
        forecast = self._forecast
        morning = self._morning
        notes = []
        warnings = []
        factors = forecast.event_factors(morning)
        for (event, factor), marks in zip(factors.items(), forecast.events.marks.T, strict=True):
            coming = days[marks[days]]
            if not coming.size:
                continue
            past = int(np.count_nonzero(marks[:morning] & (forecast.quantities[:morning] > 0)))
            subject = f"The event {event!r} on {self._name(int(coming[0]))}"
            if past:
                notes.append(f"{subject} is expected to bring {factor:.2f} times the demand, from {_days(past)} of it.")
            else:
                warnings.append(
                    f"{subject} has no past day with sales, so its effect is unknown: give --forecast for it."
                )
        return notes, warnings
