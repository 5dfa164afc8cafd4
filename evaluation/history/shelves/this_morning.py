"""An item's stock this morning, from whichever sources there are, and its history with the days that sold out."""

from typing import NamedTuple

import numpy as np

from evaluation.history.items.count import Count
from evaluation.history.items.item import Item
from evaluation.history.items.settings import DAYS_A_WEEK
from evaluation.history.sales import Sales
from evaluation.history.shelves.carrying import Carrier, last_deliveries
from evaluation.history.shelves.days import Stock, Walk, by_day, follow_the_file, spread_over_ages, with_leftovers
from evaluation.history.shelves.pages import JOINER, Counted, Entry, Page, Rewrite, as_text
from perish_env.common.compiled import Reals

_WEEKS_OF_USUAL_SALES = 4


class MissingStockError(ValueError):
    """No source gives the stock."""


class ThisMorning(NamedTuple):
    """The state for the order, the marked history, what was assumed, and with a ledger, the rows to write."""

    state: list[float]
    sales: Sales
    warnings: list[str]
    rewrite: Rewrite | None = None


def _usual_sales(quantities: Reals, day: int) -> float:
    """The median of the last such weekdays on record."""
    alike = quantities[day % DAYS_A_WEEK : max(day, 0) : DAYS_A_WEEK][-_WEEKS_OF_USUAL_SALES:]
    known = np.sort(alike[~np.isnan(alike)])
    return float(known[known.size // 2]) if known.size else 0.0


def sold_by_day(item: Item, days: int, is_trading: np.ndarray) -> Reals:
    """With the usual sales for an unknown day, or with none if no item has any and the shop so seems closed."""
    quantities = item.quantities
    sold = by_day(quantities, days)
    for day in np.flatnonzero(np.isnan(sold)).tolist():
        was_closed = day < len(is_trading) and not is_trading[day]
        sold[day] = 0.0 if was_closed else _usual_sales(quantities, day)
    return sold


def marked_by_the_file(item: Item, is_trading: np.ndarray) -> Sales:
    """The item's history, with the days that its deliveries or leftovers show to have sold out."""
    sold = sold_by_day(item, item.sales.days, is_trading)
    return _marked(item, _walk(item, sold).left)


def _marked(item: Item, left: Reals) -> Sales:
    return with_leftovers(item.sales, item.name, left, has_a_target=item.settings.fill_rate is not None)


def _walk(item: Item, sold: Reals) -> Walk:
    return follow_the_file(item.sales, item.name, sold, item.lifetime, item.issuing)


def this_morning(item: Item, day: int, count: Count, is_trading: np.ndarray, page: Page | None) -> ThisMorning:
    """``page`` is None without a ledger, and empty for an item that is new to it."""
    sold = sold_by_day(item, max(day, 0), is_trading)
    walk = _walk(item, sold)
    notes: list[str] = []
    if page is None:
        stock, under_way = _as_counted(item, day, count, walk, notes)
        return ThisMorning([*stock, *under_way], _marked(item, walk.left), notes)
    rewrite = _carried(item, count, page, sold, walk, is_trading, notes)
    today = rewrite.entries[-1]
    left = np.concatenate([page.left[: rewrite.start], [entry.really_left for entry in rewrite.entries[:-1]]])
    from_both = walk.left.copy()
    known = min(len(left), len(from_both))
    from_both[len(from_both) - known :] = left[len(left) - known :]
    return ThisMorning([*today.stock, *today.under_way], _marked(item, from_both), notes, rewrite)


def _as_counted(item: Item, day: int, count: Count, walk: Walk, notes: list[str]) -> tuple[Stock, Stock]:
    """The stock and the orders under way, with no ledger to go by."""
    stock = count.by_age
    if stock is None and count.total is not None:
        stock = _spread(item, day, count.total, walk, notes)
    if stock is None and item.lifetime > 1 and walk.stock is None:
        raise MissingStockError("its stock is missing: fill it in, with 0 for none")
    if count.under_way is None and item.lead_time:
        notes.append("No orders under way were given, so none were counted.")
    if count.has_stock and count.on is not None and str(count.on) != item.sales.label(day):
        notes.append(f"Its stock was counted on {count.on}, and was taken as that of {item.sales.label(day)}.")
    return stock or walk.stock or (), count.under_way or (0.0,) * item.lead_time


def _spread(item: Item, day: int, total: float, walk: Walk, notes: list[str]) -> Stock:
    ages = item.lifetime - 1
    if walk.stock is not None:
        return spread_over_ages(total, walk.stock, last_deliveries(walk.delivered, item.lifetime), item.issuing)
    if ages > 1 and total:
        notes.append("Nothing gives the ages of its stock, so the last deliveries were taken as a day's sales each.")
    usual = [_usual_sales(item.quantities, day - ages + age) for age in range(ages)]
    return spread_over_ages(total, (0.0,) * ages, usual, item.issuing)


def _carried(
    item: Item, count: Count, page: Page, sold: Reals, walk: Walk, is_trading: np.ndarray, notes: list[str]
) -> Rewrite:
    """The ledger's rows up to this morning, with a count where one applies."""
    assert item.sales.start is not None, "a ledger needs dates"
    day = len(sold)
    date = item.sales.start + day
    if not len(page):
        return Rewrite(0, [Entry(date, *_as_counted(item, day, count, walk, notes), item.issuing, Counted.ALL)])
    carrier = Carrier(item, page, sold, is_trading)
    start, entries = carrier.carry()
    notes += carrier.warnings
    today = entries[-1]._replace(issuing=item.issuing)
    is_new = page.first_date == date
    has_changed = (today.lifetime, today.lead_time) != (item.lifetime, item.lead_time)
    if has_changed and not is_new:
        _check_recount(item, today, count if count.on == date else Count())
    if has_changed or (is_new and count.has_stock):
        stock, under_way = _as_counted(item, day, count, walk, notes)
        today = today._replace(stock=stock, under_way=under_way, counted=Counted.ALL)
    elif count.on == date:
        today = _with_count(today, count, [entry.delivered for entry in entries[:-1]], notes)
    elif count.has_stock and any(entry.date == count.on and not entry.counted for entry in entries):
        notes.append(f"The count of {count.on} was not used, since no order was made with it that day.")
    if day > item.sales.days:
        notes.append(f"Its stock allows for the usual sales after {item.sales.label(item.sales.days - 1)}.")
    return Rewrite(start, [*entries[:-1], today])


def _check_recount(item: Item, today: Entry, count: Count) -> None:
    """The ledger cannot tell what its stock is under another lifetime or lead time."""
    has_stock = count.has_stock or item.lifetime == 1
    has_orders = count.under_way is not None or not item.lead_time
    if not (has_stock and has_orders):
        raise ValueError(
            f"the ledger has lifetime {today.lifetime} and lead time {today.lead_time}, which are now {item.lifetime} "
            f"and {item.lead_time}: give its stock and its orders under way afresh, with counted_on {today.date}"
        )


def _with_count(today: Entry, count: Count, delivered: list[float], notes: list[str]) -> Entry:
    if count.by_age is not None:
        how = Counted.ALL if today.counted == Counted.ALL else Counted.AGES
        today = today._replace(stock=count.by_age, counted=how)
    elif count.total is not None:
        stock = spread_over_ages(count.total, today.stock, last_deliveries(delivered, today.lifetime), today.issuing)
        today = today._replace(stock=stock, counted=today.counted or Counted.TOTAL)
    if count.under_way is None or count.under_way == today.under_way:
        return today
    in_the_ledger = JOINER.join(map(as_text, today.under_way))
    if count.by_age is None:  # A count of the shelf alone, beside cells that may be left over from the first day.
        notes.append(f"The orders under way are the ledger's, {in_the_ledger}: to change them, correct placed there.")
        return today
    notes.append(f"The orders under way are those of the count, and not the ledger's {in_the_ledger}.")
    return today._replace(under_way=count.under_way, counted=Counted.ALL)
