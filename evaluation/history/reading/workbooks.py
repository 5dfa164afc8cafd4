"""One sheet of a workbook as a table. Calamine reads the cells, and what it leaves out is added."""

import functools
import io
import re
import zipfile
import zlib
from collections.abc import Iterator
from typing import TYPE_CHECKING
from xml.parsers import expat

import numpy as np

from evaluation.history.reading import numbers
from evaluation.history.reading.table import MAX_UNPACKED_BYTES, Table, check_cells, check_unpacked, frame_of
from evaluation.history.sales import name_key
from perish_env.errors import require, unknown

if TYPE_CHECKING:
    from python_calamine import CalamineSheet, CalamineWorkbook

Range = tuple[tuple[int, int], tuple[int, int]]  # The row and the column of its first cell and of its last, from 0.
DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile)
_FEWEST_ROWS_OF_A_TABLE = 5
_FILLED_CELL = re.compile(rb'[<:]c (?:[^>]* )?r="([A-Z]{1,3})(\d{1,10})"[^>]*(?<!/)>(?!</)')
_FORMULA_WITHOUT_A_VALUE = re.compile(rb"(?:f>|<(?:\w+:)?f [^>]*/>)\s*<(?:(?:\w+:)?v(?: ?/>|></)|/(?:\w+:)?c>)")


def is_workbook(content: bytes) -> bool:
    """Whether it is .xls, or an archive with the parts of .xlsx, .xlsb or .ods."""
    if not content.startswith(b"PK\x03\x04"):
        return content.startswith(b"\xd0\xcf\x11\xe0")
    try:
        return bool({"[Content_Types].xml", "content.xml"} & set(zipfile.ZipFile(io.BytesIO(content)).namelist()))
    except zipfile.BadZipFile:
        raise ValueError("it is not a sound .xlsx workbook or zip file: save it again") from None


def from_workbook(content: bytes, sheet: str | None, notes: list[str]) -> Table:
    """The named sheet, or the only visible one with a table."""
    calamine = require("python_calamine", "data")
    try:
        parts = _parts(content)
        for part in parts.values():
            _check_extent(part)
        merged = _OpenDocument(parts["content.xml"]).merged if "content.xml" in parts else None
        book = calamine.CalamineWorkbook.from_filelike(io.BytesIO(content))
        name = _chosen_sheet(book, sheet, notes)
        has_formulas = any(map(_FORMULA_WITHOUT_A_VALUE.search, parts.values()))
        del parts  # They may be large.
        chosen = book.get_sheet_by_name(name, load_merged_cells=merged is None)
        cells = _cells(chosen, list(_formulas(content, name)) if has_formulas else [])
    except (calamine.CalamineError, expat.ExpatError, LookupError, *DAMAGE) as error:
        raise ValueError(f"it is not a sound workbook, or has a password ({error}): save it again") from None
    _spread(cells, chosen.merged_cell_ranges if merged is None else merged[name])
    return Table(frame_of(cells.T), settled={"sheet": name} if len(book.sheet_names) > 1 else {})


def _parts(content: bytes) -> dict[str, bytes]:
    """The sheets of an .xlsx or .ods file, by their names in its archive."""
    if not content.startswith(b"PK"):
        return {}
    archive = zipfile.ZipFile(io.BytesIO(content))
    check_unpacked(sum(entry.file_size for entry in archive.infolist()), MAX_UNPACKED_BYTES)
    return {name: archive.read(name) for name in archive.namelist() if re.search(r"^content\.xml|sheets/.*xml$", name)}


def _check_extent(sheet: bytes) -> None:
    """Calamine makes room for a sheet's whole rectangle, so one far cell could take gigabytes."""
    last_row = {cell[1]: cell[2] for cell in _FILLED_CELL.finditer(sheet)}  # By the letters of each column.
    if last_row:
        number_of = require("openpyxl.utils", "data").column_index_from_string
        check_cells(max(map(int, last_row.values())) * max(number_of(letters.decode()) for letters in last_row))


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
    rows = (map(numbers.cell_of, row) for _, row in zip(range(100), _rows(sheet), strict=False))
    return sum(any(numbers.is_number(cell) or cell[:4].isdecimal() for cell in row) for row in rows)


def _rows(sheet: "CalamineSheet") -> Iterator[list]:
    """From the sheet's first line, but from its first column that holds anything. An error is given by its name."""
    error_type = require("python_calamine", "data").CellError
    lines_read = 0
    try:
        for row in sheet.iter_rows(preserve_errors=True, empty_as_none=True) if sheet.height else ():
            lines_read += 1
            yield [value.value if isinstance(value, error_type) else value for value in row]
    except OverflowError:
        raise ValueError(
            f"line {lines_read + 1} has a number that is too large for its format of a time: format it as a number"
        ) from None


def _formulas(content: bytes, sheet: str) -> Iterator[tuple[int, int]]:
    """The row and the column of each formula of an .xlsx sheet that has no stored value, not even an empty text."""
    openpyxl = require("openpyxl", "data")
    sheets = [openpyxl.load_workbook(io.BytesIO(content), True, data_only=values)[sheet] for values in (False, True)]
    for each in sheets:
        each.reset_dimensions()
    for formulas, values in zip(*(each.iter_rows() for each in sheets), strict=True):
        for formula, value in zip(formulas, values, strict=True):
            if formula.data_type == "f" and value.value is None and value.data_type == "n":
                yield formula.row - 1, formula.column - 1


def _cells(sheet: "CalamineSheet", formulas: list[tuple[int, int]]) -> np.ndarray:
    height, width = (np.max([sheet.end or (0, 0), *formulas], axis=0) + 1).tolist()
    check_cells(height * width)
    cells = np.full((height, width), "", object)
    margin = sheet.start[1] if sheet.start else 0
    cell_of = functools.lru_cache(maxsize=None, typed=True)(numbers.cell_of)
    for line, row in enumerate(_rows(sheet)):
        cells[line, margin : margin + len(row)] = list(map(cell_of, row))
    for place in formulas:
        cells[place] = numbers.NO_STORED_VALUE
    return cells


def _spread(cells: np.ndarray, merged: list[Range]) -> None:
    """Give every cell of a merged range its value. One that is alone on its line is a title, and stays one cell."""
    area = 0
    is_filled = cells != ""
    margin = np.argmax(is_filled.any(axis=0))
    for (top, left), (bottom, right) in merged:
        part = cells[top : bottom + 1, left : right + 1]
        area += part.size
        check_cells(area)
        is_title = left == margin and right > left and not is_filled[top : bottom + 1, right + 1 :].any()
        if part.size and not is_title:
            part[:] = part[0, 0]


class _OpenDocument:
    """The merged ranges of an .ods file, by sheet. A row or a cell of it may repeat any number of times."""

    def __init__(self, content: bytes) -> None:
        self.merged: dict[str, list[Range]] = {}
        self._ranges: list[Range] = []
        self._rows = range(0)
        self._columns = range(0)
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._start
        parser.Parse(content, True)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        def count(name: str) -> int:
            return int(attributes.get(f"table:number-{name}", 1))

        if tag == "table:table":
            self._ranges = self.merged.setdefault(attributes["table:name"], [])
            self._rows = range(0)
        elif tag == "table:table-row":
            self._rows = range(self._rows.stop, self._rows.stop + count("rows-repeated"))
            self._columns = range(0)
        elif tag.endswith("table-cell"):
            self._columns = range(self._columns.stop, self._columns.stop + count("columns-repeated"))
            if "office:value-type" in attributes:
                check_cells(self._rows.stop * self._columns.stop)
            first = (self._rows.start, self._columns.start)
            last = (first[0] + count("rows-spanned") - 1, first[1] + count("columns-spanned") - 1)
            if last != first:
                self._ranges.append((first, last))
