"""What became of every column and row of a sales file, and the flags that would read it in the same way again."""

from typing import NamedTuple

from evaluation.history.reading import dates
from evaluation.history.reading.header import BLANK, NUMBER
from evaluation.history.reading.roles.columns import Column
from evaluation.history.reading.roles.layout import DATE, ITEM, QUANTITY, Layout
from evaluation.history.reading.roles.wide_columns import of_numbers
from evaluation.history.reading.rows import Fate, Rows
from evaluation.history.reading.table import texts_of
from evaluation.history.sales import name_key

Keywords = dict[str, str | bool | list[str]]
IGNORED = "ignored"
_MARK_NAMES = {".": "point", ",": "comma"}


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
