"""An item's page of the ledger, carried on to this morning by one replay of its facts and sales, and what is amiss.

Version 1 kept no copy of what it wrote. Three cells could be edited: ``placed``, ``stock`` and ``sold_out``. An edit
of the stock that no run has seen yet shows as a morning that does not follow from the day before.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from evaluation.history.item import Item
from evaluation.history.sales import days_between
from evaluation.history.shelves.days import TOLERANCE, Stock, binned, by_day, close_day, differ, spread_over_ages
from evaluation.history.shelves.pages import (
    COLUMNS,
    LISTS,
    NO,
    YES,
    Counted,
    Edit,
    Entry,
    Page,
    as_text,
    from_text,
    to_text,
)
from evaluation.output.tables import counted
from perish_env.common.compiled import Reals

_DAYS_REPLAYED = 28  # In every run, since the export may have other deliveries or leftovers for them.

_FIGURES = ("advised", "placed", "delivered", "sold", "left", "wasted")

# Of the warnings.
_DAYS_OF_A_WARNING = 7
_DAYS_OF_HISTORY = 28
_FEWEST_ABSURD = 10  # Units. Below that, no figure is a surprise.
_FEWEST_STEADY_DAYS = 10
_LEAST_STEADY_SALES = 5  # A day. With a Poisson demand of that mean, one day in 150 has no sale.
_COUNTS_COMPARED = 3
_SHORT_BY = 0.1  # Of what the ledger had.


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
    old = _migrated(rows[: last_old + 1])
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


def _migrated(rows: Sequence[Sequence[str]]) -> list[Entry]:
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


def trouble_in(replayed: ReplayedPage, item: Item, is_open: np.ndarray) -> list[str]:
    """What calls for a look. An uneventful morning has none of these warnings.

    ``is_open`` says of each day of the sales, up to today, whether the shop is known or taken to have traded.
    """
    checks = _Checks(replayed, item, is_open)
    kinds = (
        checks.corrected_export,
        checks.missed_mornings,
        checks.late_orders,
        checks.impossible_days,
        checks.absurd_figures,
        checks.no_sale_with_stock,
        checks.short_counts,
    )
    return [warning for kind in kinds if (warning := next(kind(), None))]


class _Checks:
    """Each yields its warnings, of which the first is given."""

    def __init__(self, replayed: ReplayedPage, item: Item, is_open: np.ndarray) -> None:
        self._replayed = replayed
        self._item = item
        self._is_open = is_open
        self._recorded = by_day(item.quantities, len(is_open))
        self._days = [entry.as_told() for entry in replayed.entries]
        self._first_new = len(replayed.stored) - 1  # This run is the first to see that day end.
        self._lately = self._days[max(min(self._first_new, len(self._days) - 1 - _DAYS_OF_A_WARNING), 0) : -1]

    def _day_of(self, entry: Entry) -> int:
        assert self._item.sales.start is not None, "a ledger needs dates"
        return days_between(self._item.sales.start, entry.date)

    def _sales_before(self, day: int) -> np.ndarray:
        """On the last days on which the shop traded."""
        days = slice(max(day - _DAYS_OF_HISTORY, 0), max(day, 0))
        return np.asarray(self._recorded[days][self._is_open[days] & ~np.isnan(self._recorded[days])])

    def corrected_export(self) -> Iterator[str]:
        for stored, new in zip(self._replayed.stored, self._days[:-1], strict=False):
            old = stored.as_told()
            if differ((old.delivered, old.sold), (new.delivered, new.sold)):
                yield (
                    f"The ledger was worked out again from {new.date}, which now has a delivery of "
                    f"{as_text(new.delivered)} and sales of {as_text(new.sold)}."
                )

    def missed_mornings(self) -> Iterator[str]:
        item = self._item
        if item.name in item.sales.deliveries and not item.lead_time:
            return
        was_open = [entry for entry in self._days[self._first_new + 1 : -1] if self._was_open(entry)]
        if missed := [entry.date for entry in was_open if item.may_order_on(entry.date)]:
            yield (
                f"The ledger missed {counted(len(missed), 'morning')} from {missed[0]}, and took it that nothing was "
                "ordered. If something was, write it under placed, and run this again."
            )

    def _was_open(self, entry: Entry) -> bool:
        day = self._day_of(entry)
        return day < 0 or bool(self._is_open[day])

    def late_orders(self) -> Iterator[str]:
        for entry in self._days[self._first_new : -1]:
            if entry.is_late and entry.placed and "placed" not in entry.edits:
                yield (
                    f"The ledger counts {as_text(entry.placed)} as ordered on {entry.date}, though that was advised "
                    "only after the day. If you did not order it, clear placed there, and run this again."
                )

    def impossible_days(self) -> Iterator[str]:
        for entry in reversed(self._lately):
            if math.isnan(entry.really_left):
                units = sum(entry.stock) + entry.delivered + float(np.nan_to_num(entry.bought))
                yield (
                    f"On {entry.date} it sold {as_text(entry.sold)}, but the ledger had only {as_text(units)} "
                    "on the shelf. The ledger is wrong, and went on from an empty shelf: correct placed, or count the "
                    "stock."
                )
            elif "wasted" in entry.edits and entry.wasted > entry.really_left:
                yield (
                    f"On {entry.date} you wrote {as_text(entry.wasted)} under wasted, but only "
                    f"{as_text(entry.really_left)} were left. The ledger went on from an empty shelf."
                )

    def absurd_figures(self) -> Iterator[str]:
        """Those that the user gave, for as long as they bear on the order."""
        sales = self._sales_before(len(self._recorded))
        if not sales.size:
            return
        item = self._item
        plausible = 2 * max(item.lifetime * sales.mean(), sales.max(), _FEWEST_ABSURD, item.settings.case_pack or 0)
        for entry in reversed(self._days[-item.lifetime - item.lead_time :]):
            given = {name for name in entry.edits if name not in ("use_by", "sold_out")}
            given |= {"stock"} if entry.count_given.has_stock else set()
            given |= {"under_way"} if entry.count_given.under_way else set()
            for name in sorted(given):
                figure = getattr(entry, name)
                units = max(figure) if name == "under_way" else np.sum(figure)
                if units > plausible and not units <= 2 * entry.advised:
                    yield (
                        f"The ledger has {as_text(units)} under {name} on {entry.date}, though it sells about "
                        f"{sales.mean():.3g} a day and keeps {counted(item.lifetime, 'day')}. Is that a slip?"
                    )

    def no_sale_with_stock(self) -> Iterator[str]:
        for entry in self._days[-2:-1]:
            day = self._day_of(entry)
            before = self._sales_before(day)
            is_steady = before.size >= _FEWEST_STEADY_DAYS and before.all() and before.mean() >= _LEAST_STEADY_SALES
            was_looked_at = "left" in entry.edits or self._days[-1].counted
            sold_nothing = self._recorded[day] == 0 and self._is_open[day]
            if is_steady and sold_nothing and entry.really_left > 0 and not was_looked_at:
                yield (
                    f"It sells every day, but sold nothing on {entry.date}, with {as_text(entry.left)} in the "
                    "ledger. If a delivery did not come, correct delivered there. Otherwise count the stock."
                )

    def short_counts(self) -> Iterator[str]:
        mornings = zip(self._days[1:], self._replayed.expected[1:], strict=True)
        counts = [(sum(entry.stock), sum(expected)) for entry, expected in mornings if entry.counted]
        last = counts[-_COUNTS_COMPARED:]
        all_short = all(found < (1 - _SHORT_BY) * expected for found, expected in last)
        if self._days[-1].counted and len(last) == _COUNTS_COMPARED and all_short:
            missing = sum(expected - found for found, expected in last)
            yield (
                f"The last {_COUNTS_COMPARED} counts were all below the ledger, by {missing:.6g} in all. If units are "
                "thrown away or go missing, write them under wasted, or count more often."
            )
