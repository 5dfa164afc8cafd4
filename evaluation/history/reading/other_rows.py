"""The rows below a header that hold no sales: those that are empty, totals, remarks or the header again."""

from typing import NamedTuple

import numpy as np

from evaluation.history.reading import dates, numbers
from evaluation.history.reading.coded import Coded, blocks
from evaluation.history.reading.headings import TOTAL
from evaluation.history.reading.roles.layout import DATE, ITEM, Layout
from evaluation.history.reading.table import Table
from evaluation.history.sales import name_key

_FEWEST_ROWS_ADDED_UP = 5


class Body(NamedTuple):
    """The quantities, the days and the items of every row below the header."""

    cells: Coded
    dates: Coded | None
    items: Coded | None


class OtherRows(NamedTuple):
    """For each row of the body."""

    is_empty: np.ndarray
    is_total: np.ndarray
    is_remark: np.ndarray


def find_other_rows(table: Table, layout: Layout, body: Body, mark: str) -> OtherRows:
    """Only the rows that lack a date are looked at one by one."""
    count = len(body.cells.codes)
    if layout.quantities:
        has_number = body.cells.map(lambda text: mark in numbers.readings(text)).max(axis=1)
    else:  # A remark fills one cell, and a sale at least its date and its item.
        has_number = np.zeros(count, bool) if body.items is None else body.items.map(bool)
    if body.dates is not None:
        is_suspect = ~body.dates.map(lambda text: bool(dates.readings(text, True)))
    else:
        is_suspect = np.ones(count, bool) if table.width > 1 else ~has_number

    is_empty, is_total, is_remark = np.zeros((3, count), bool)
    if body.items is not None:
        is_total |= body.items.map(lambda text: bool(TOTAL.fullmatch(name_key(text))))
    headed = layout.quantities or [layout.places[role] for role in (DATE, ITEM) if role in layout.places]
    header = [name_key(layout.header.headings[column]) for column in headed]
    for row in np.flatnonzero(is_suspect).tolist():
        cells = table[layout.header.first_row + row]
        filled = [name_key(cell) for cell in cells if cell.strip()]
        is_empty[row] = not filled
        is_total[row] |= any(map(TOTAL.fullmatch, filled))
        repeats_header = [name_key(cell) for cell in cells[headed]] == header
        is_prose = not has_number[row] and (body.dates is not None or any(map(_is_comment, filled)))
        is_remark[row] = bool(filled) and not is_total[row] and (repeats_header or is_prose)
    if body.dates is None and has_number.any():
        # A label on a line of its own comes just above its total, and whatever else follows the data is a remark.
        last = np.flatnonzero(has_number)[-1]
        if last and is_total[last - 1] and not has_number[last - 1]:
            is_total[last] = True
        is_remark[last + 1 :] = ~is_empty[last + 1 :] & ~is_total[last + 1 :]

    # A last row with no date, or in a file with none, that adds up the others is a total without a label.
    kept = np.flatnonzero(~(is_empty | is_total | is_remark))
    if kept.size > _FEWEST_ROWS_ADDED_UP and (body.dates is None or is_suspect[kept[-1]]):
        is_total[kept[-1]] = _last_adds_up(body.cells.select(kept), mark)
    return OtherRows(is_empty, is_total, is_remark)


def _is_comment(text: str) -> bool:
    return text.startswith("#") and not numbers.is_error(text.upper())


def _last_adds_up(cells: Coded, mark: str) -> bool:
    values = cells.each(lambda text: numbers.readings(text).get(mark, 0), float)
    others = cells.codes[:-1]
    sums = np.sum([values[others[rows]].sum(axis=0) for rows in blocks(others)], axis=0)
    has_terms = sums.any() and np.count_nonzero((values != 0)[others]) > 2
    return bool(has_terms and np.allclose(values[cells.codes[-1]], sums))
