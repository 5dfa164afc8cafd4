"""What ``perish check`` shows: how the files are read, before any order rests on that."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from evaluation.history.item import GivenStock
from evaluation.history.reader import ReadingOptions
from evaluation.history.reading import dates
from evaluation.history.reading.columns import Column
from evaluation.history.reading.flags import typed_flag
from evaluation.history.reading.header import BLANK, NUMBER
from evaluation.history.reading.items_file import ItemRow
from evaluation.history.reading.layout import DATE, ITEM, QUANTITY, Layout
from evaluation.history.reading.rows import Fate, Rows
from evaluation.history.reading.table import texts_of
from evaluation.history.reading.wide_columns import of_numbers
from evaluation.history.sales import Sales, name_key
from evaluation.history.settings import DAYS_A_WEEK, Settings
from evaluation.history.sheet import item_and_count, warnings_on_defaults
from evaluation.history.shelves.pages import JOINER, as_text
from evaluation.output import tables
from evaluation.output.tables import counted

Keywords = dict[str, str | bool | list[str]]
IGNORED = "ignored"
_MARK_NAMES = {".": "point", ",": "comma"}

_OF_THE_ITEMS_FILE = ("lifetime", "lead_time", "stock", "under_way")


class ColumnUse(NamedTuple):
    """A column's number from 1, its name, its role, and why it has none."""

    number: int
    name: str
    role: str
    reason: str = ""


class Account(NamedTuple):
    """The reading of a file. ``keywords`` are those of ``read_sales`` that leave none of it to a guess."""

    columns: list[ColumnUse]
    rows: list[Fate]
    keywords: Keywords


def account_of(rows: Rows) -> Account:
    """The numbers of its rows add up to the file's."""
    used = Fate("used", len(rows.frame), int(rows.lines[0]))
    return Account(_columns(rows.layout), [used, *(fate for fate in rows.skipped if fate.rows)], _keywords(rows))


def _columns(layout: Layout) -> list[ColumnUse]:
    roles = {place: role for role, place in layout.places.items()}
    roles |= dict.fromkeys(layout.quantities, QUANTITY if ITEM in layout.places else "an item's sales")
    roles |= dict.fromkeys(layout.other_names, "another name of the item")
    reasons = {column.index: _reason(column, layout) for column in layout.unused if column.index not in roles}
    return [
        ColumnUse(place + 1, name, roles.get(place, IGNORED), reasons.get(place, ""))
        for place, name in enumerate(layout.names)
    ]


def _reason(column: Column, layout: Layout) -> str:
    if column.index in layout.reasons:
        return f"it {layout.reasons[column.index]}"
    if column.index == layout.parts:
        return "the rows of its values are added up"
    if column.kind == BLANK:
        return "it is empty"
    if column.is_constant:
        return "it never changes"
    return "it is not the plainest count of what sold" if column.kind == NUMBER else "it does not name the items"


def _keywords(rows: Rows) -> Keywords:
    layout = rows.layout
    names = layout.header.names
    keys = list(map(name_key, names))

    def reference(place: int) -> str:
        return names[place] if keys.count(keys[place]) == 1 else str(place + 1)

    keywords: Keywords = {
        f"{role}_column": reference(layout.places[role]) for role in (DATE, ITEM) if role in layout.places
    }
    if ITEM not in layout.places:
        keywords["wide"] = True
    if not layout.quantities:
        keywords["count_rows"] = True
    elif ITEM in layout.places:
        keywords["quantity_column"] = reference(layout.quantities[0])
    elif ignored := of_numbers(layout.unused):
        keywords["ignore_column"] = [reference(column.index) for column in ignored]
    if DATE in layout.places and rows.date_order and any(map(dates.depends_on_the_order, texts_of(rows[DATE]))):
        keywords["date_order"] = rows.date_order
    if rows.shown_mark is not None and rows.shown_mark != rows.table.decimal:
        keywords["decimal"] = _MARK_NAMES[rows.shown_mark]
    return keywords | rows.table.settled


def item_totals(sales: Sales) -> list[tables.Row]:
    """For each item: what it sold in all, and in the last seven days, how many days are unknown, and any error."""
    rows = []
    for name in sales.items:
        row: tables.Row = dict.fromkeys(("item", "total", "last_week", "unknown_days", "error", "warning"))
        row["item"] = name
        row["error"] = sales.errors.get(name)
        if name in sales.quantities:
            daily = sales.quantities[name]
            row["total"] = round(float(np.nansum(daily)), 6)
            row["last_week"] = round(float(np.nansum(daily[-DAYS_A_WEEK:])), 6)
            row["unknown_days"] = int(np.isnan(daily).sum())
        rows.append(row)
    return rows


def with_items_file(
    totals: list[tables.Row], sales: Sales, rows: list[ItemRow], settings: Settings, given: GivenStock
) -> list[tables.Row]:
    """Each item's row, with what the items file says of it. A row of that file that names no item is added."""
    by_name = {row["item"]: row | dict.fromkeys(_OF_THE_ITEMS_FILE) for row in totals}
    nothing = dict.fromkeys([*totals[0], *_OF_THE_ITEMS_FILE])
    for row in rows:
        cells = by_name.setdefault(row.name, nothing | {"item": row.name})
        try:
            cells |= _as_read(row, sales, settings, given)
        except (ValueError, TypeError) as error:
            cells["error"] = str(error)
    return list(by_name.values())


def _as_read(row: ItemRow, sales: Sales, settings: Settings, given: GivenStock) -> tables.Row:
    item, count = item_and_count(row, sales, settings, given, sales.days)
    count.checked(item.lifetime)
    warnings = [*warnings_on_defaults(item.settings), *item.notes]
    if not count.has_stock and item.lifetime > 1:
        warnings.append("It has no stock, which only a ledger or a column of deliveries can make up for.")
    stock = _joined(count.by_age)
    if count.by_age is None and count.total is not None:
        stock = f"{as_text(count.total)} in all"
    return {
        "lifetime": item.lifetime,
        "lead_time": item.lead_time,
        "stock": stock,
        "under_way": _joined(count.under_way),
        "warning": " ".join(warnings) or None,
    }


def _joined(units: Iterable[float] | None) -> str | None:
    return JOINER.join(map(as_text, units or ())) or None


def fixing_flags(account: Account, given: ReadingOptions) -> str:
    """The flags that were given, and those that leave nothing to a guess in the next file of this kind."""
    flags = []
    for name, value in {**given, **account.keywords}.items():
        if value is True:
            flags.append(f"--{name.replace('_', '-')}")
        else:
            flags += [typed_flag(name, str(each)) for each in (value if isinstance(value, list) else [value])]
    return " ".join(flags)


def dates_in_words(sales: Sales) -> str:
    """The first and the last day, with the month's name, so that a swapped day and month show."""
    if sales.start is None:
        return f"There are no dates: its rows are {counted(sales.days, 'day')} in a row."
    first, last = (f"{day:%A} {day.day} {day:%B %Y}" for day in (sales.start + np.array([0, sales.days - 1])).tolist())
    trading = int(sales.is_trading.sum())
    ending = "" if sales.ends_at is None else f" The last day seems to be cut off at {sales.ends_at}."
    return f"From {first} to {last}: {counted(sales.days, 'day')}, {trading:,} with sales.{ending}"
