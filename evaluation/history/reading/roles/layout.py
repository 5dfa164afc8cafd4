"""A table's layout: the role of each column, from what the user named and the rules of ``columns``."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evaluation.history.reading import headings, numbers
from evaluation.history.reading.coded import Coded
from evaluation.history.reading.conditions import comparable, is_of_shops, read_conditions
from evaluation.history.reading.header import BLANK, LEADING_ROWS, NUMBER, column_kinds, filled, find_header
from evaluation.history.reading.roles.columns import Column, Questions, ignoring, listed
from evaluation.history.reading.roles.date_column import find_date
from evaluation.history.reading.roles.item_column import find_item, other_names
from evaluation.history.reading.roles.quantity_column import find_quantity, last_resorts
from evaluation.history.reading.roles.wide_columns import is_order_by_row, item_columns, key_column
from evaluation.history.sales import name_key, tidy_name
from perish_env.errors import unknown

_SAMPLED_ROWS = 5_000
_SAMPLED_CELLS = 2_000_000
_ROLES = ("date", "item", "quantity", "sold-out", "delivered", "leftover")


class Wanted(NamedTuple):
    """The columns that the user named, by heading or number, and the other choices of ``read_sales``."""

    date: str | None = None
    item: str | None = None
    quantity: str | None = None
    sold_out: str | None = None
    delivered: str | None = None
    leftover: str | None = None
    count_rows: bool = False
    where: Sequence[str] = ()
    keep: Sequence[str] = ()
    is_forecast: bool = False


@dataclass(frozen=True)
class Layout:
    """The columns by role. Without an item column, each quantity column is an item. With none of those, rows count.

    Attributes:
        chosen: For each row from ``first_row``, whether it meets the user's conditions.
        in_shop: Whether it meets those on shops. Only such a row shows that the shop was open that day.
        other_names: Columns that name the same items, such as their codes.
        blanks_are_zero: Whether a row is one order.
        unused: The columns with no role.
    """

    names: list[str]
    first_row: int
    date: int | None
    item: int | None
    quantities: list[int]
    sold_out: int | None
    delivered: int | None
    leftover: int | None
    chosen: np.ndarray
    in_shop: np.ndarray
    other_names: list[int]
    blanks_are_zero: bool
    unused: list[Column]


def _pick(flag: str, wanted: str, names: list[str]) -> int:
    matches = [column for column, name in enumerate(names) if name_key(name) == name_key(wanted)]
    if len(matches) == 1:
        return matches[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    if matches:
        raise ValueError(f"{flag}: several columns are named {wanted!r}: give the column's number, from 1")
    raise ValueError(f"{flag}: {unknown('column', wanted, filter(None, names))}")


def _meeting(body: np.ndarray, names: list[str], where: Sequence[str]) -> tuple[np.ndarray, np.ndarray]:
    """The rows that meet all conditions, and those that meet the ones on shops. Several = on a column are choices."""
    conditions: dict[tuple[int, bool], list[str]] = {}
    for condition in read_conditions(where):
        column = _pick("--where", condition.column, names)
        conditions.setdefault((column, condition.is_equal), []).append(condition.value)
    chosen = np.ones(len(body), bool)
    in_shop = np.ones(len(body), bool)
    for (column, is_equal), values in conditions.items():
        cells = Coded.of(body[:, column])
        meets = np.zeros(len(body), bool)
        for value in values:
            same = np.array([text == comparable(value) for text in map(comparable, cells.texts)])
            if not same.any() and (is_equal or not numbers.is_yes_or_no(value)):
                raise ValueError(
                    f"--where: the column {names[column]!r} has no {value!r}: it has {listed(cells.texts)}"
                )
            meets |= same[cells.codes]
        chosen &= meets == is_equal
        if is_of_shops(names[column]):
            in_shop &= meets == is_equal
    if where and not chosen.any():
        raise ValueError("--where: no row meets all the conditions")
    return chosen, in_shop


def _named_columns(wanted: Wanted, columns: list[Column]) -> list[Column | None]:
    """The column that the user gave for each of _ROLES."""
    names = [column.name for column in columns]
    given = (wanted.date, wanted.item, wanted.quantity, wanted.sold_out, wanted.delivered, wanted.leftover)
    flags = {f"--{role}-column": name for role, name in zip(_ROLES, given, strict=True)}
    places = {flag: _pick(flag, name, names) for flag, name in flags.items() if name is not None}
    if len(set(places.values())) < len(places):
        raise ValueError(f"{' and '.join(places)} must be different columns")
    if wanted.count_rows and wanted.quantity is not None:
        raise ValueError("--count-rows takes each row as one unit: leave out --quantity-column")
    return [columns[places[flag]] if flag in places else None for flag in flags]


def _quantities(
    free: list[Column], date: Column | None, item: Column | None, wanted: Wanted, questions: Questions
) -> list[Column]:
    """The columns of quantities, where the user named none."""
    if wanted.count_rows:
        return []
    expected = [column for column in free if column.kind == NUMBER and headings.EXPECTED.fullmatch(column.words)]
    if wanted.is_forecast and expected:
        if len(expected) > 1:
            raise ValueError(
                f"any of {listed(column.name for column in expected)} may be the forecast: keep one of them"
            )
        return expected
    if item is not None and date is not None:
        found = find_quantity(free, date, item, questions)
        return [] if found is None else [found]
    items = item_columns(free, wanted.keep) or last_resorts(free)
    if date is not None and not is_order_by_row(date, items) and (key := key_column(date, items)):
        questions.append(
            f"dates repeat, and {key.name!r} may be an item's code: set --item-column or --quantity-column"
        )
    if not items:
        counted = listed(column.name for column in free if column.kind == NUMBER)
        fault = (
            f"none of {counted} looks like a count of what was sold" if counted else "no column of quantities was found"
        )
        questions.append(f"{fault}: set --quantity-column, or --count-rows if each row is one unit")
    return items


def find_layout(values: np.ndarray, notes: list[str], wanted: Wanted, questions: Questions) -> Layout:
    """Find the columns where that is plain, and otherwise ask for the flag that settles it."""
    kinds = column_kinds(values)
    header, first_row = find_header(values, kinds)
    given = [""] * len(kinds) if header is None else [tidy_name(cell) for cell in values[header]]
    names = [name or f"column {column + 1}" for column, name in enumerate(given)]
    if skipped := filled(values, range(first_row if header is None else header), LEADING_ROWS):
        last = " ".join(values[skipped[-1]]).strip()
        notes.append(f"Skipped what is above the table, down to line {skipped[-1] + 1}: {last!r:.60}.")
    chosen, in_shop = _meeting(values[first_row:], names, wanted.where)
    # Roles come from all rows, so that a condition on the item cannot hide its column.
    sample = values[
        filled(values, range(first_row, len(values)), min(_SAMPLED_ROWS, _SAMPLED_CELLS // len(kinds) + 20))
    ]
    columns = [
        Column(index, names[index], headings.words_of(given[index]), kind, sample[:, index])
        for index, kind in enumerate(kinds)
    ]
    date, item, quantity, sold_out, delivered, leftover = _named_columns(wanted, columns)

    def free() -> list[Column]:
        return [column for column in columns if column not in (date, item, quantity, sold_out, delivered, leftover)]

    date = date or find_date(free(), questions)
    if date is not None:
        date.as_days()
    item = item or find_item(free(), date, questions)
    if date is None and (item is not None or wanted.count_rows):
        raise ValueError(
            "no column holds dates, so it looks like a summary of a period, with no daily rows: export sales by day "
            "or by receipt, or set --date-column"
        )
    quantities = [quantity] if quantity else _quantities(free(), date, item, wanted, questions)
    if wanted.is_forecast and not quantities:
        raise ValueError("a forecast needs a column of expected quantities")
    if len(quantities) > 1 and (delivered or leftover):
        raise ValueError("one column cannot hold the deliveries or leftovers of several items: set --quantity-column")
    unused = sorted(set(free()) - set(quantities), key=lambda column: column.index)
    if ignored := [column.name for column in unused if column.kind != BLANK]:
        notes.append(ignoring(ignored))
    if len(quantities) == 1 and not given[quantities[0].index]:
        names[quantities[0].index] = "sales"
    return Layout(
        names,
        first_row,
        None if date is None else date.index,
        None if item is None else item.index,
        [column.index for column in quantities],
        None if sold_out is None else sold_out.index,
        None if delivered is None else delivered.index,
        None if leftover is None else leftover.index,
        chosen,
        in_shop,
        other_names=[column.index for column in other_names(unused, item)] if item else [],
        blanks_are_zero=item is None and date is not None and is_order_by_row(date, quantities),
        unused=unused,
    )
