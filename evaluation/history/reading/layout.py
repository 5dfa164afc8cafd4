"""A table's layout: which column is which, by the user's word, then by structure, and then by the words of headings."""

import contextlib
import dataclasses
import datetime
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from evaluation.history.reading import dates, headings
from evaluation.history.reading.columns import Column, Findings, RowSample
from evaluation.history.reading.flags import Questions, column_named, columns_named, ignoring, listed
from evaluation.history.reading.header import BLANK, DATE, NUMBER, TEXT, Header, column_kinds, find_header
from evaluation.history.reading.item_column import code_of, find_item, names_items, other_names
from evaluation.history.reading.quantity_column import find_quantity, last_resorts, parts_of_totals
from evaluation.history.reading.table import Cells, Table, factorized
from evaluation.history.reading.wide_columns import is_order_by_row, item_columns, may_be_a_code, of_numbers
from perish_env.common.compiled import Integers, Reals

if TYPE_CHECKING:
    import pandas

ITEM = "item"
QUANTITY = "quantity"
SOLD_OUT = "sold-out"
DELIVERED = "delivered"
LEFTOVER = "leftover"

_SAMPLED_ROWS = 5_000
_MOST_SAMPLED_ROWS = 30_000
_MOST_SAMPLED_CELLS = 2_000_000
_FEWEST_SAMPLED_DAYS = 8
_EPOCH = datetime.date(1970, 1, 1)
_PLAUSIBLE_SERIALS = (40_000, 50_000)  # 2009 to 2036.
_FEWEST_SERIALS = 7


class Wanted(NamedTuple):
    """What the user said of the columns. ``named`` has a heading or a number for some of the roles."""

    named: dict[str, str]
    count_rows: bool = False
    wide: bool = False
    ignored: Sequence[str] = ()
    keep: Sequence[str] = ()
    date_order: str | None = None
    is_forecast: bool = False


@dataclass
class Layout:
    """The columns by role. Without an item column, each quantity column is an item. With none of those, rows count.

    Attributes:
        places: The column of each role that there is, but for the quantities.
        days_and_clocks: The column of dates, in those two parts.
        other_names: Columns that name the same items, such as their codes.
        blanks_are_zero: Whether a row is one order.
        unused: The columns with no role.
        beside: Those of them that the user has not ruled out, which may still qualify a row.
        code: One of those with the items' codes.
        reasons: Why, for some of those, as words that follow "which".
        parts: A column such as the shop, over whose values each day's rows are added up.
    """

    header: Header
    places: dict[str, int]
    quantities: list[int]
    days_and_clocks: "tuple[pandas.Categorical, pandas.Categorical] | None"
    other_names: list[int] = field(default_factory=list)
    blanks_are_zero: bool = False
    unused: list[Column] = field(default_factory=list)
    beside: list[Column] = field(default_factory=list)
    code: int | None = None
    reasons: dict[int, str] = field(default_factory=dict)
    parts: int | None = None

    @property
    def names(self) -> list[str]:
        """Each column's heading, or a name for one that has none."""
        names = self.header.names
        if len(self.quantities) == 1 and not self.header.headings[self.quantities[0]]:
            names[self.quantities[0]] = "sales"
        return names


def _first_rows(table: Table, first_row: int) -> Integers:
    """The sample of a table whose days are not known."""
    most = min(_SAMPLED_ROWS, _MOST_SAMPLED_CELLS // table.width + 20)
    return table.filled[np.searchsorted(table.filled, first_row) :][:most]


def _day_numbers(days: Cells, order: str | None) -> Reals:
    """Each row's days since 1970, or NaN. An order of day and month that is still open is guessed."""
    codes, texts = factorized(days)
    if order is None:
        with contextlib.suppress(ValueError):
            order = dates.choose_order([text for text in texts if dates.readings(text, True)], [])

    def number(text: str) -> float:
        by_order = dates.readings(text, True)
        if not by_order:
            return np.nan
        return (by_order.get(order or "", min(by_order.values())) - _EPOCH).days

    return np.array(list(map(number, texts)))[codes]


def _rows_of_some_days(days: Reals, width: int) -> Integers:
    """Whole days from all over the history, so that the order of the rows cannot hide an item."""
    dated = np.flatnonzero(~np.isnan(days))
    if not dated.size:
        return dated
    offsets = (days[dated] - days[dated].min()).astype(np.int64)
    distinct = np.flatnonzero(np.bincount(offsets))
    wanted = max(len(distinct) * _SAMPLED_ROWS // len(dated), _FEWEST_SAMPLED_DAYS)
    is_chosen = np.zeros(distinct[-1] + 1, bool)
    is_chosen[distinct[np.linspace(0, len(distinct) - 1, min(wanted, len(distinct))).astype(np.int64)]] = True
    return np.asarray(dated[is_chosen[offsets]][: min(_MOST_SAMPLED_ROWS, _MOST_SAMPLED_CELLS // width + 20)])


def _named_places(wanted: Wanted, names: list[str]) -> dict[str, int]:
    places = {role: column_named(f"--{role}-column", name, names) for role, name in wanted.named.items()}
    if len(set(places.values())) < len(places):
        raise ValueError(f"{' and '.join(f'--{role}-column' for role in places)} must be different columns")
    if wanted.count_rows and QUANTITY in places:
        raise ValueError("--count-rows takes each row as one unit: leave out --quantity-column")
    if wanted.wide and ITEM in places:
        raise ValueError("--wide says that no column names the item: leave out --item-column")
    return places


def find_layout(table: Table, notes: list[str], wanted: Wanted, questions: Questions) -> Layout:
    """Find the columns where that is plain, and otherwise ask for the flag that settles it.

    Roles come from rows of every shop and item, so that a condition on the item cannot hide its column.
    """
    kinds = column_kinds(table)
    header = find_header(table, kinds, notes)
    names = header.names
    places = _named_places(wanted, names)
    ignored = {column for name in wanted.ignored for column in columns_named("--ignore-column", name, names)}
    if clashes := ignored & set(places.values()):
        raise ValueError(f"--ignore-column: {names[min(clashes)]!r} has been given a role")
    findings = Findings(questions, notes)

    def sampled(rows: Integers) -> list[Column]:
        return [
            Column(index, names[index], header.words[index], kind, np.asarray(table.column(index)[rows]))
            for index, kind in enumerate(kinds)
        ]

    def free(columns: list[Column]) -> list[Column]:
        return [column for column in columns if column.index not in ignored and column.index not in places.values()]

    columns = sampled(_first_rows(table, header.first_row))
    if DATE not in places and (date := find_date(free(columns), findings)):
        places[DATE] = date.index
    sample = None
    days_and_clocks = None
    if DATE in places:
        days_and_clocks = table.days_and_clocks(places[DATE])
        days = _day_numbers(days_and_clocks[0][header.first_row :], wanted.date_order)
        rows = _rows_of_some_days(days, table.width)
        if not rows.size:
            raise ValueError(f"the column {names[places[DATE]]!r} has no dates: write them as 2024-01-31")
        columns = sampled(rows + header.first_row)
        clocks = days_and_clocks[1].codes[rows + header.first_row].astype(np.int64)
        sample = RowSample(free(columns), days[rows].astype(np.int64), clocks)
        if ITEM not in places and not wanted.wide and (item := find_item(sample, wanted.keep, findings)):
            places[ITEM] = item.index
            sample = dataclasses.replace(sample, columns=free(columns))
    elif ITEM in places or wanted.count_rows or (not wanted.wide and any(map(names_items, free(columns)))):
        raise ValueError(
            "no column holds dates, so it looks like a summary of a period, with no daily rows: export sales by day "
            "or by receipt, or set --date-column"
        )

    item = columns[places[ITEM]] if ITEM in places else None
    if QUANTITY in places:
        quantities = [columns[places.pop(QUANTITY)]]
    else:
        quantities = _quantities(free(columns), sample, item, wanted, findings)
    if wanted.is_forecast and not quantities:
        raise ValueError("a forecast needs a column of expected quantities")
    if len(quantities) > 1 and places.keys() & {DELIVERED, LEFTOVER}:
        raise ValueError("one column cannot hold the deliveries or leftovers of several items: set --quantity-column")

    layout = Layout(header, places, [column.index for column in quantities], days_and_clocks)
    used = {*places.values(), *layout.quantities}
    layout.unused = [column for column in columns if column.index not in used]
    layout.beside = free(layout.unused)
    receipts = [] if sample is None else sample.receipt_columns
    layout.reasons = {column.index: "changes with every receipt" for column in receipts}
    layout.reasons |= {column.index: reason for column, reason in findings.reasons.items()}
    layout.reasons |= dict.fromkeys(ignored, "was named by --ignore-column")
    if sample is not None and item is not None:
        layout.other_names = [column.index for column in other_names(layout.unused, item)]
        layout.code = code_of(layout.beside, item)
        if layout.code is not None and layout.code not in layout.other_names:
            layout.other_names.append(layout.code)
        parts = parts_of_totals(sample, item)
        layout.parts = None if parts is None else parts.index
    elif sample is not None:
        layout.blanks_are_zero = is_order_by_row(sample.days, quantities)
    unsaid = [column for column in layout.beside if column.kind != BLANK and column not in findings.skipped]
    if unsaid:
        notes.append(ignoring([column.name for column in unsaid]))
    return layout


def _quantities(
    free: list[Column], sample: RowSample | None, item: Column | None, wanted: Wanted, findings: Findings
) -> list[Column]:
    """The columns of quantities, where the user named none."""
    if wanted.count_rows:
        return []
    expected = [column for column in free if column.kind == NUMBER and headings.EXPECTED.fullmatch(column.words)]
    if wanted.is_forecast and expected:
        if len(expected) > 1:
            names = listed(column.name for column in expected)
            raise ValueError(f"any of {names} may be the forecast: keep one of them")
        return expected
    if item is not None and sample is not None:
        found = find_quantity(sample, item, findings)
        return [] if found is None else [found]
    items = of_numbers(free) if wanted.wide else item_columns(free, sample, wanted.keep, findings) or last_resorts(free)
    if sample is not None and not wanted.wide and (code := may_be_a_code(sample, items)):
        findings.questions.append(
            f"dates repeat, and {code.name!r} may be an item's code: set --item-column or --quantity-column, or --wide "
            "if each column is an item"
        )
    if not items:
        counted = listed(column.name for column in free if column.kind == NUMBER)
        fault = (
            f"none of {counted} looks like a count of what was sold" if counted else "no column of quantities was found"
        )
        findings.questions.append(f"{fault}: set --quantity-column, or --count-rows if each row is one unit")
    return items


def find_date(columns: list[Column], findings: Findings) -> Column | None:
    """By its cells, and then by its heading. Of several, the fullest, and of those with the same days, the first."""
    headed = [column for column in columns if column.kind in (DATE, NUMBER) and headings.DATE.search(column.words)]
    headed = [column for column in headed if column.mostly(lambda cell: dates.readings(cell, True))]
    found = headed + [column for column in columns if column.kind == DATE and column not in headed]
    if not found:
        return _without_dates(columns, findings)
    days = {column: _days(column) for column in found}
    fullness = {column: np.mean([bool(day) for day in days[column]]) for column in found}
    varying = [column for column in found if len({day for day in days[column] if day}) > 1] or found
    full = [column for column in varying if fullness[column] >= 0.98 * max(map(fullness.__getitem__, varying))]
    best = [column for column in full if column in headed] or full
    best.sort(key=lambda column: -fullness[column])
    for column in found:
        findings.reasons[column] = "is another date" if column in full else "is a date with gaps, or always the same"
    others = [column for column in best[1:] if not _agree(days[best[0]], days[column])]
    return findings.the_one([best[0], *others], "date")


def _days(column: Column) -> list[frozenset]:
    """For each row, the days that its cell may mean."""
    return [frozenset(dates.readings(text, True).values()) for text in column.cells]


def _agree(first: list[frozenset], second: list[frozenset]) -> bool:
    return all(one & other for one, other in zip(first, second, strict=True) if one and other)


def _without_dates(columns: list[Column], findings: Findings) -> Column | None:
    """A column of a spreadsheet's counts of days, if there is one."""
    for column in columns:
        if column.kind in (TEXT, NUMBER) and column.words in ("date", "datum", "fecha", "timestamp"):
            cell = column.first_cell
            raise ValueError(f"{cell!r} in column {column.name!r} is not a date: write them as 2024-01-31")
    found = findings.the_one(list(filter(_counts_days, columns)), "date")
    if found is not None:
        findings.notes.append(f"Took the numbers in {found.name!r} as a spreadsheet's count of days.")
    return found


def _counts_days(column: Column) -> bool:
    if column.kind != NUMBER or headings.IDENTIFIER.search(column.words):
        return False
    days = np.unique(np.floor(column.values[~np.isnan(column.values)]))
    low, high = _PLAUSIBLE_SERIALS
    return bool(days.size >= _FEWEST_SERIALS and low <= days[0] and days[-1] <= high and np.median(np.diff(days)) == 1)
