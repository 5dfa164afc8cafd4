"""An item's page of the ledger, carried on to this morning: one replay of its facts and its sales.

Version 1 kept no copy of what it wrote. Three cells could be edited: ``placed``, ``stock`` and ``sold_out``. An edit
of the stock that no run has seen yet shows as a morning that does not follow from the day before.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evaluation.history.item import Item
from evaluation.history.sales import days_between
from evaluation.history.shelves.days import TOLERANCE, Stock, binned, by_day, close_day, differ, spread_over_ages
from evaluation.history.shelves.pages import COLUMNS, LISTS, NO, YES, Counted, Edit, Entry, Page, from_text, to_text
from perish_env.common.compiled import Reals

_DAYS_REPLAYED = 28  # In every run, since the export may have other deliveries or leftovers for them.

_FIGURES = ("advised", "placed", "delivered", "sold", "left", "wasted")


class DayOfTheExport(NamedTuple):
    """What the sales file says of one day. ``sold`` is only assumed unless it ``is_recorded``. A blank is NaN."""

    sold: float
    is_recorded: bool
    delivered: float = math.nan
    left: float = math.nan


class ReplayedPage(NamedTuple):
    """A page's rows from ``start`` on.

    Attributes:
        stored: As they were read.
        entries: As they are now, up to this morning's.
        expected: For each of those, the stock that followed from the day before, whatever was counted.
    """

    start: int
    stored: list[Entry]
    entries: list[Entry]
    expected: list[Stock]


def last_deliveries(delivered: Sequence[float] | Reals, lifetime: int) -> list[float]:
    """What arrived of each age of the stock, from oldest to newest."""
    padded = [0.0] * lifetime + np.nan_to_num(delivered[-lifetime:]).tolist()
    return padded[len(padded) - lifetime + 1 :]


def replay(item: Item, page: Page, sold: Reals) -> ReplayedPage:
    """From the first row that may have changed. ``sold`` is by day of the sales, up to today."""
    assert item.sales.start is not None, "a ledger needs dates"
    recorded = by_day(item.quantities, len(sold))
    deliveries = by_day(item.sales.deliveries.get(item.name), len(sold))
    leftovers = by_day(item.sales.leftovers.get(item.name), len(sold))
    first_day = days_between(item.sales.start, page.first_date)
    if first_day + len(page) - 1 > len(sold):
        last = page.first_date + len(page) - 1
        today = item.sales.label(len(sold))
        raise ValueError(f"the ledger has gone on to {last}, past {today}: order for that day or later")

    start = _first_to_replay(item, page, recorded, first_day)
    stored = entries_of(page, start)
    arrived = [float(text or 0) for text in page.column("delivered")[max(start - item.lifetime, 0) : start]]
    expected = [stored[0].stock]
    entries = [with_its_count(stored[0], arrived)]
    for place, day in enumerate(range(first_day + start, len(sold)), 1):
        entry = entries[-1]
        if day < 0:  # The export no longer reaches back to it.
            export = _as_last_exported(stored[place - 1] if place <= len(stored) else entry)
        else:
            export = DayOfTheExport(float(sold[day]), not np.isnan(recorded[day]), deliveries[day], leftovers[day])
        entries[-1], stock = _closed(entry, export)
        told = entries[-1].as_told()
        arrived.append(told.delivered)
        under_way = _orders(told)[1:]
        following = stored[place] if place < len(stored) else Entry(told.date + 1, stock, under_way, item.issuing)
        if (following.lifetime, following.lead_time) == (told.lifetime, told.lead_time):
            following = following._replace(stock=stock, under_way=under_way)
        expected.append(following.stock)
        entries.append(with_its_count(following, arrived))
    return ReplayedPage(start, stored, entries, expected)


def _first_to_replay(item: Item, page: Page, recorded: Reals, first_day: int) -> int:
    """A recent row, the one before an edit, or one whose sales have been corrected."""
    recent = len(page) - max(_DAYS_REPLAYED, item.lifetime) - item.lead_time
    start = max(min(recent, page.first_edited() - 1), 0)
    rows = np.arange(max(-first_day, 0), start)
    corrected = rows[np.abs(page.sold[rows] - recorded[rows + first_day]) > TOLERANCE]
    return int(corrected[0]) if corrected.size else start


def entries_of(page: Page, start: int, end: int | None = None) -> list[Entry]:
    """Those of some rows, of either version."""
    rows = page.cells[start:end].tolist()
    is_old = page.column("version")[start:end] == "1"
    last_old = int(np.flatnonzero(is_old).max(initial=-1))
    old = migrated(rows[: last_old + 1])
    return [old[place] if is_old[place] else Entry.from_cells(row) for place, row in enumerate(rows)]


def _as_last_exported(stored: Entry) -> DayOfTheExport:
    """The stored delivery is known to have come from the export where it is not what was due."""
    was_as_due = stored.delivered in (_orders(stored)[0], _orders(stored.as_told())[0])
    return DayOfTheExport(float(np.nan_to_num(stored.sold)), True, math.nan if was_as_due else stored.delivered)


def with_its_count(entry: Entry, arrived: Sequence[float]) -> Entry:
    """The morning as it was counted, if it was. ``arrived`` has the deliveries of the days before."""
    count = entry.count_given
    if count.by_age is not None:
        entry = entry._replace(stock=count.by_age)
    elif count.total is not None:
        deliveries = last_deliveries(arrived, entry.lifetime)
        entry = entry._replace(stock=spread_over_ages(count.total, entry.stock, deliveries, entry.issuing))
    if count.under_way is not None:
        entry = entry._replace(under_way=count.under_way)
    return entry.without_undone_edits()


def _orders(told: Entry) -> Stock:
    """Those under way and the day's own, by their arrival. A blank is none."""
    return (*told.under_way, 0.0 if math.isnan(told.placed) else told.placed)


def on_the_shelf(told: Entry) -> tuple[Stock, float]:
    """The stock once the day's goods have come, and apart from it those of them that have a full life."""
    stock = list(told.stock)
    fresh = 0.0 if math.isnan(told.bought) else told.bought
    life = days_between(told.date, np.datetime64(told.use_by)) + 1 if told.use_by else told.lifetime
    if not 1 <= life <= told.lifetime:
        raise ValueError(
            f"the ledger's use_by on {told.date} is {told.use_by}, but with a lifetime of {told.lifetime} that day's "
            f"delivery is last sold from {told.date} to {told.date + told.lifetime - 1}"
        )
    if life == told.lifetime:
        return tuple(stock), fresh + told.delivered
    stock[life - 1] += told.delivered
    return tuple(stock), fresh


def _closed(entry: Entry, export: DayOfTheExport) -> tuple[Entry, Stock]:
    """The entry with what became of its day, and the next morning's stock."""
    due = _orders(entry.as_told())[0]
    entry = entry._replace(delivered=due if math.isnan(export.delivered) else float(export.delivered))
    stock, fresh = on_the_shelf(entry.as_told())
    sold = export.sold if export.is_recorded else min(export.sold, sum(stock) + fresh)
    night = close_day(stock, entry.issuing, fresh, sold, export.left)
    entry = entry._replace(sold=sold, left=night.left, sold_out="")
    left = entry.as_told().left
    if not math.isnan(left):
        entry = entry._replace(sold_out=NO if left else YES)
    if "left" in entry.edits and left and not entry.really_left:
        raise ValueError(f"the ledger says that it sold out on {entry.date}, and under left that it did not")
    if entry.edits.keys() & {"left", "sold_out"} and not math.isnan(entry.really_left):
        night = close_day(stock, entry.issuing, fresh, sold, entry.really_left)
    entry = entry._replace(wasted=night.wasted)
    return entry.without_undone_edits(), binned(night.stock, entry.as_told().wasted - night.wasted)


def migrated(rows: Sequence[Sequence[str]]) -> list[Entry]:
    """Consecutive rows of one item. The first is taken as it stands."""
    entries: list[Entry] = []
    for cells in rows:
        named = dict(zip(COLUMNS, cells, strict=False))
        entry = _as_it_stands(named)
        if entries and not entry.counted and (worked_out := _if_not_edited(entries[-1], entry)) is not None:
            edit = Edit(named["stock"], to_text(worked_out))
            entry = entry._replace(stock=worked_out, edits={**entry.edits, "stock": edit})
        entries.append(entry)
    return entries


def _as_it_stands(named: dict[str, str]) -> Entry:
    figures = {name: from_text(name, named[name]) for name in _FIGURES}
    stock, under_way = (from_text(name, named[name]) for name in LISTS)
    edits = {}
    if named["placed"] != named["advised"]:
        edits["placed"] = Edit(named["placed"], named["advised"])
    if named["sold_out"] == YES and figures["left"] != 0:
        edits["sold_out"] = Edit(YES, NO if named["left"] else "")
    count = Counted(named["counted"]).of(stock, under_way)
    entry = Entry(np.datetime64(named["date"]), stock, under_way, named["issuing"], **figures)
    return entry._replace(placed=entry.advised, sold_out=named["sold_out"], count_given=count, edits=edits)


def _if_not_edited(before: Entry, entry: Entry) -> Stock | None:
    """The stock that version 1 wrote for ``entry``, if the row now has another."""
    if before.lifetime != entry.lifetime or math.isnan(before.delivered + before.sold):
        return None
    if "sold_out" in before.edits and not any(entry.stock):
        return None
    night = close_day(before.stock, before.issuing, before.delivered, before.sold, before.left)
    plain = close_day(before.stock, before.issuing, before.delivered, before.sold)
    left = 0.0 if math.isnan(before.left) else before.left
    if before.counted and differ((plain.left, plain.wasted), (before.left, before.wasted)):
        # That count may have been corrected since. Only the totals of its day then hold.
        return night.stock if differ(sum(entry.stock), left - before.wasted) else None
    return night.stock if differ(night.stock, entry.stock) else None
