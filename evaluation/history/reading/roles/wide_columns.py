"""The columns of a table in which each item has its own."""

from collections.abc import Iterable

import numpy as np

from evaluation.history.reading import headings
from evaluation.history.reading.header import BLANK, NUMBER
from evaluation.history.reading.roles.columns import Column, repeats
from evaluation.history.sales import name_key, tidy_name


def is_order_by_row(date: Column, counted: list[Column]) -> bool:
    """Whether a row is one order, with a column for each item and blanks for those that it does not have."""
    items = [column for column in counted if not headings.TOTAL.fullmatch(column.words)]
    if len(items) < 2 or any(headings.is_only_quantity(column.words) for column in items if column.words):
        return False
    gappy = [np.mean([not cell.strip() for cell in column.cells]) > 0.1 for column in items]
    return int(sum(gappy)) >= len(items) / 2 and repeats(date)


def item_columns(columns: list[Column], asked_for: Iterable[str]) -> list[Column]:
    """Where each item has a column: those of numbers, but for weather, flags, hours, money and waste."""
    keys = set(map(name_key, asked_for))
    counted = [column for column in columns if column.kind == NUMBER or (column.kind == BLANK and column.words)]
    items = [
        column
        for column in counted
        if not headings.is_no_item(column.words) and not _is_row_number(column, len(columns))
    ]
    ranks = {
        column: headings.quantity_rank(column.words) for column in items if headings.is_only_quantity(column.words)
    }
    if any(rank in (0, 1) for rank in ranks.values()):  # Beside "units sold", "sales" is money.
        items = [column for column in items if ranks.get(column) != len(headings.QUANTITIES) - 1]
    return [column for column in counted if column in items or name_key(column.name) in keys]


def _is_row_number(column: Column, others: int) -> bool:
    cells = [tidy_name(cell) for cell in column.cells[:20]]
    counts_up = all(map(str.isdecimal, cells)) and set(np.diff([int(cell) for cell in cells])) == {1}
    return column.index == 0 and not column.words and others > 1 and counts_up


def key_column(date: Column, counted: list[Column]) -> Column | None:
    """A column of numbers that tells apart the rows of each day, as a code would and sales would not."""
    days = len(set(date.cells))
    rows = len(date.cells)
    if len(counted) < 2 or rows < 1.5 * days:
        return None
    for column in counted:
        few = len(set(column.cells)) <= 2 * rows / days
        if few and len(set(zip(date.cells, column.cells, strict=True))) > 1.4 * days:
            return column
    return None
