"""One sheet of a workbook as a table."""

import io
import itertools
import zipfile
from collections.abc import Iterator
from typing import TYPE_CHECKING
from xml.etree import ElementTree
from xml.parsers import expat

import numpy as np

from evaluation.history.reading import containers, numbers
from evaluation.history.reading.coded import numbered
from evaluation.history.reading.sources import workbook_parts
from evaluation.history.reading.sources.typed import cell_of
from evaluation.history.reading.sources.workbook_parts import Place, Unseen
from evaluation.history.reading.table import Table, as_pool
from evaluation.history.sales import name_key
from perish_env.errors import require, unknown

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

_BLANK = 0  # Its code.
_FEWEST_ROWS_OF_A_TABLE = 5


def from_workbook(content: bytes, sheet: str | None, notes: list[str]) -> Table:
    """The named sheet, or the only visible one with a table."""
    calamine = require("python_calamine", "data")
    damage = (calamine.CalamineError, expat.ExpatError, ElementTree.ParseError, LookupError, *containers.DAMAGE)
    try:
        if content.startswith(b"PK"):
            workbook_parts.check_extent(zipfile.ZipFile(io.BytesIO(content)))
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        name = _chosen_sheet(book, sheet, notes)
        unseen = workbook_parts.unseen(content, name, notes)
        table = _table(book.get_sheet_by_name(name, load_merged_cells=unseen.merged is None), unseen)
    except damage as error:
        raise ValueError(f"it is not a sound workbook, or has a password ({error}): save it again") from None
    if len(book.sheet_names) > 1:
        table.settled["sheet"] = name
    return table


def _chosen_sheet(book: "CalamineWorkbook", asked_for: str | None, notes: list[str]) -> str:
    calamine = require("python_calamine", "data")
    sheets = [sheet for sheet in book.sheets_metadata if sheet.typ == calamine.SheetTypeEnum.WorkSheet]
    names = [sheet.name for sheet in sheets]
    if asked_for is not None or not names:
        wanted = [name for name in names if name_key(name) == name_key(asked_for or "")]
        if not wanted:
            raise ValueError(unknown("sheet", asked_for, names))
        return wanted[0]
    visible = [sheet.name for sheet in sheets if sheet.visible == calamine.SheetVisibleEnum.Visible] or names
    if hidden := [name for name in names if name not in visible]:
        notes.append(f"Passed over what is hidden ({', '.join(map(repr, hidden))}), which --sheet can name.")
    if len(visible) == 1:
        return visible[0]
    sizes = {name: _rows_with_numbers(book.get_sheet_by_name(name, load_merged_cells=False)) for name in visible}
    # Where every sheet is short, as those of an items file can be, two rows make a table.
    fewest = _FEWEST_ROWS_OF_A_TABLE if max(sizes.values()) >= _FEWEST_ROWS_OF_A_TABLE else 2
    tables = [name for name, size in sizes.items() if size >= fewest] or [max(visible, key=sizes.__getitem__)]
    if len(tables) > 1:
        raise ValueError(f"several sheets hold tables ({', '.join(map(repr, tables))}): choose one with --sheet")
    notes.append(f"Read the sheet {tables[0]!r}, the only one with a table.")
    return tables[0]


def _rows_with_numbers(sheet: "CalamineSheet") -> int:
    rows = (map(cell_of, row) for row in itertools.islice(_rows(sheet), 100))
    return sum(any(numbers.is_number(cell) or cell[:4].isdecimal() for cell in row) for row in rows)


def _rows(sheet: "CalamineSheet") -> Iterator[list]:
    """From the sheet's first line, but from its first column that holds anything."""
    lines_read = 0
    try:
        for row in sheet.iter_rows() if sheet.height else ():
            lines_read += 1
            yield row
    except OverflowError:
        raise ValueError(
            f"line {lines_read + 1} has a number that is too large for its format of a time: format it as a number"
        ) from None


def _table(sheet: "CalamineSheet", unseen: Unseen) -> Table:
    corners = [sheet.end or (0, 0), *unseen.errors]
    height, width = (np.max(corners, axis=0) + 1).tolist()
    containers.check_cells(height * width)
    # With its type in the key, the text "1" stays apart from the number, and the number from TRUE.
    values = itertools.chain([""], itertools.chain.from_iterable(_rows(sheet)))
    stored, distinct = numbered((type(value), value) for value in values)
    pool = [cell_of(value) for _, value in distinct]

    codes = np.full((height, width), _BLANK, np.int32)
    if sheet.start is not None:
        filled = stored[1:].reshape(-1, sheet.width)
        codes[: len(filled), sheet.start[1] : sheet.start[1] + sheet.width] = filled
    error_codes, errors = numbered(unseen.errors.values())
    for place, code in zip(unseen.errors, error_codes.tolist(), strict=True):
        codes[place] = len(pool) + code
    _spread(codes, sheet.merged_cell_ranges if unseen.merged is None else unseen.merged)
    return Table(codes, as_pool(pool + errors))


def _spread(codes: np.ndarray, merged: list[tuple[Place, Place]]) -> None:
    """Give every cell of a merged range its value. One that is alone on its line is a title, and stays one cell."""
    area = 0
    margin = np.argmax(codes.any(axis=0))
    for (top, left), (bottom, right) in merged:
        cells = codes[top : bottom + 1, left : right + 1]
        area += cells.size
        containers.check_cells(area)
        is_title = left == margin and right > left and not codes[top : bottom + 1, right + 1 :].any()
        if cells.size and not is_title:
            cells[:] = cells[0, 0]
