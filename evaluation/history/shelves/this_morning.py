"""An item's stock this morning, from whichever sources there are, and its history with the days that sold out."""

import dataclasses
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evaluation.history.item import Count, Item
from evaluation.history.settings import DAYS_A_WEEK
from evaluation.history.shelves.carrying import (
    ReplayedPage,
    entries_of,
    last_deliveries,
    on_the_shelf,
    replay,
    trouble_in,
    with_its_count,
)
from evaluation.history.shelves.days import (
    Stock,
    Walk,
    at_the_full_price,
    by_day,
    differ,
    follow_the_file,
    spread_over_ages,
    with_leftovers,
)
from evaluation.history.shelves.pages import LISTS, NO, Entry, Page, Rewrite, as_text, to_text
from perish_env.common.compiled import Reals

_WEEKS_OF_USUAL_SALES = 4


class MissingStockError(ValueError):
    """No source gives the stock."""


class ThisMorning(NamedTuple):
    """The state for the order, the item with its marks, what was assumed, and with a ledger, the rows to write."""

    state: list[float]
    marked: Item
    warnings: list[str]
    rewrite: Rewrite | None = None


def _usual_sales(quantities: Reals, day: int) -> float:
    """The median of the last such weekdays on record."""
    alike = quantities[day % DAYS_A_WEEK : max(day, 0) : DAYS_A_WEEK][-_WEEKS_OF_USUAL_SALES:]
    known = np.sort(alike[~np.isnan(alike)])
    return float(known[known.size // 2]) if known.size else 0.0


def _is_open(item: Item, days: int, is_trading: np.ndarray) -> np.ndarray:
    """By day, whether the shop traded. It is taken to have done so after the export's last day."""
    is_open = np.ones(days, bool)
    is_open[: len(is_trading)] = is_trading[:days]
    return is_open | (by_day(item.quantities, days) > 0)


def _sold_by_day(item: Item, is_open: np.ndarray) -> Reals:
    """With the usual sales for an unknown day, or with none if the shop was closed."""
    quantities = item.quantities
    sold = by_day(quantities, len(is_open))
    for day in np.flatnonzero(np.isnan(sold)).tolist():
        sold[day] = _usual_sales(quantities, day) if is_open[day] else 0.0
    return sold


def marked_by_the_file(item: Item, is_trading: np.ndarray) -> Item:
    """With the days that its deliveries or leftovers show to have sold out."""
    sold = _sold_by_day(item, _is_open(item, item.sales.days, is_trading))
    return _marked(item, follow_the_file(item, sold).left)


def _marked(item: Item, left: Reals, had_some: Sequence[int] = ()) -> Item:
    marked = with_leftovers(item.sales, item.name, left, item.settings.fill_rate is not None, had_some)
    return dataclasses.replace(item, sales=at_the_full_price(marked, item.name))


def this_morning(
    item: Item, is_closed: np.ndarray, count: Count, is_trading: np.ndarray, page: Page | None
) -> ThisMorning:
    """``is_closed`` has the word of the events for each day before this one.

    ``page`` is None without a ledger, and empty for an item that is new to it.
    """
    day = len(is_closed)
    is_open = _is_open(item, day, is_trading) & ~is_closed
    sold = _sold_by_day(item, is_open)
    walk = follow_the_file(item, sold)
    notes: list[str] = []
    if page is None:
        stock, under_way = _as_counted(item, day, count, walk, notes)
        return ThisMorning([*stock, *under_way], _marked(item, walk.left), notes)
    rewrite = _carried(item, count, page, sold, walk, is_open, notes)
    left = np.concatenate([page.left[: rewrite.start], [entry.really_left for entry in rewrite.entries[:-1]]])
    from_both = walk.left.copy()
    known = min(len(left), len(from_both))
    from_both[len(from_both) - known :] = left[len(left) - known :]
    had_some = [day - len(left) + row for row in _rows_with_some_left(page, rewrite)]
    return ThisMorning(_state(rewrite.entries[-1], notes), _marked(item, from_both, had_some), notes, rewrite)


def _rows_with_some_left(page: Page, rewrite: Rewrite) -> list[int]:
    """Those of which the user has said so, in the row itself or by the next morning's count."""
    written = page.column("written")[: rewrite.start]
    earlier = {row: Entry.from_cells(page.cells[row]) for row, text in enumerate(written) if ":" in text}
    entries = earlier | dict(enumerate(rewrite.entries, rewrite.start))
    said = {
        row: entry.as_told().sold_out for row, entry in entries.items() if entry.edits.keys() & {"left", "sold_out"}
    }
    counted = {row - 1: NO for row, entry in entries.items() if entry.counted and any(entry.as_told().stock)}
    return [row for row, sold_out in (counted | said).items() if sold_out == NO]


def _state(today: Entry, notes: list[str]) -> list[float]:
    """The stock and the orders under way, with what the user has already written of today's goods."""
    told = today.as_told()
    if not told.lead_time:
        if "bought" in today.edits:
            notes.append("Without a lead time, what was bought today does not lower today's order: subtract it.")
        return list(told.stock)
    stock, fresh = on_the_shelf(told if "delivered" in today.edits else told._replace(delivered=told.under_way[0]))
    return [*stock, fresh, *told.under_way[1:]]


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
    item: Item, count: Count, page: Page, sold: Reals, walk: Walk, is_open: np.ndarray, notes: list[str]
) -> Rewrite:
    """The ledger's rows up to this morning, with a count where one applies."""
    assert item.sales.start is not None, "a ledger needs dates"
    day = len(sold)
    date = item.sales.start + day

    def afresh(today: Entry) -> Entry:
        stock, under_way = _as_counted(item, day, count, walk, notes)
        return today._replace(stock=stock, under_way=under_way, count_given=Count(stock, under_way=under_way))

    if len(page):
        replayed = replay(item, page, sold)
    else:
        opening = afresh(Entry(date, (), (), item.issuing))
        replayed = ReplayedPage(0, [opening], [opening], [opening.stock])
    entries = replayed.entries
    today = entries[-1]._replace(issuing=item.issuing)
    is_first_day = len(page) == 1 and page.first_date == date
    if (today.lifetime, today.lead_time) != (item.lifetime, item.lead_time):
        if not is_first_day:
            _check_recount(item, today, count if count.on == date else Count())
        if edited := [name for name in LISTS if name in today.edits]:
            raise ValueError(f"its lifetime or lead time has changed: clear what you wrote under {edited[0]} on {date}")
        today = afresh(today)
    elif is_first_day and count.has_stock:
        today = afresh(today)
    elif len(page) and count.on == date:
        arrived = [entry.as_told().delivered for entry in entries[:-1]]
        today = with_its_count(_with_count(today._replace(stock=replayed.expected[-1]), count, notes), arrived)
    elif len(page):
        notes += _on_an_unused_count(count, page, entries)
    if "stock" in today.edits and count.has_stock and count.on == date:
        notes.append(
            f"The stock is {today.edits['stock'].text}, as you wrote in the ledger: clear it to use the count."
        )
    if day > item.sales.days and len(page) and is_open[item.sales.days :].any():
        notes.append(f"Its stock allows for the usual sales after {item.sales.label(item.sales.days - 1)}.")
    entries[-1] = today
    notes += trouble_in(replayed, item, is_open)
    return Rewrite(replayed.start, entries)


def _on_an_unused_count(count: Count, page: Page, entries: list[Entry]) -> list[str]:
    """One that an earlier morning used may still be in the items file, and is no cause for a warning."""
    if not count.has_stock:
        return []
    if count.on is not None:
        was_missed = any(entry.date == count.on and not entry.counted for entry in entries)
        return (
            [f"The count of {count.on} was not used, since no order was made with it that day."] if was_missed else []
        )
    rows = np.flatnonzero(page.column("counted") != "").tolist()
    given = (entries_of(page, row, row + 1)[0].count_given for row in rows)
    if any(not differ(count.units, earlier.units) for earlier in given if earlier.has_stock):
        return []
    return [
        f"The count of {as_text(count.units)} was not used, since it has no date: give counted_on, or leave it out."
    ]


def _check_recount(item: Item, today: Entry, count: Count) -> None:
    """The ledger cannot tell what its stock is under another lifetime or lead time."""
    has_stock = count.has_stock or item.lifetime == 1
    has_orders = count.under_way is not None or not item.lead_time
    if not (has_stock and has_orders):
        raise ValueError(
            f"the ledger has lifetime {today.lifetime} and lead time {today.lead_time}, which are now {item.lifetime} "
            f"and {item.lead_time}: give its stock and its orders under way afresh, with counted_on {today.date}"
        )


def _with_count(today: Entry, count: Count, notes: list[str]) -> Entry:
    """A second count on one day replaces the first."""
    given = today.count_given
    if count.has_stock:
        given = given._replace(by_age=count.by_age, total=count.total if count.by_age is None else None)
    if count.under_way is not None and count.under_way != today.under_way:
        in_the_ledger = to_text(today.under_way)
        if count.by_age is None:  # A count of the shelf alone, beside cells that may be left over from the first day.
            notes.append(f"The orders under way are the ledger's, {in_the_ledger}: to change them, correct them there.")
        else:
            notes.append(f"The orders under way are those of the count, and not the ledger's {in_the_ledger}.")
            given = given._replace(under_way=count.under_way)
    return today._replace(count_given=given)
