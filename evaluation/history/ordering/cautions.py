"""What a reader of an order should know of the item's history and of its coming days."""

from collections.abc import Callable

import numpy as np

from evaluation.history.demand_fit import FEWEST_DAYS
from evaluation.history.forecasting.closures import LONG_SILENCE
from evaluation.history.forecasting.forecast import Forecast
from evaluation.history.items.item import Item
from evaluation.output.tables import counted
from perish_env.common.compiled import Integers

_MOSTLY_SOLD_OUT = 12  # Days out of the last LONG_SILENCE.
_WEEKS_CITED = 10
_LIKELY = 0.5
_WORTH_A_WORD = 0.2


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
