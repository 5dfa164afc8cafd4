"""The rows of a ledger of version 1, with their facts found and set apart.

That version kept no copy of what it wrote. Three cells could be edited: ``placed``, ``stock`` and ``sold_out``. An edit
of the stock that no run has seen yet shows as a morning that does not follow from the day before.
"""

import math
from collections.abc import Sequence

import numpy as np

from evaluation.history.shelves.days import Stock, close_day, differ
from evaluation.history.shelves.pages import COLUMNS, LISTS, NO, YES, Counted, Edit, Entry, from_text, to_text

_FIGURES = ("advised", "placed", "delivered", "sold", "left", "wasted")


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
