"""What Calamine does not tell of a workbook: its size before it is loaded, and which of its blanks are errors."""

import io
import posixpath
import re
import zipfile
from collections.abc import Iterator
from typing import IO, NamedTuple
from xml.etree import ElementTree
from xml.parsers import expat

from evaluation.history.reading import containers
from evaluation.history.reading.numbers import NO_STORED_VALUE
from perish_env.errors import require

Place = tuple[int, int]  # A row and a column, from 0.
_BYTES_AT_ONCE = 10_000_000
_ANY_ERROR = "#ERROR!"
_FILLED_CELL = re.compile(rb'[<:]c (?:[^>]* )?r="([A-Z]{1,3})(\d{1,10})"[^>]*(?<!/)>(?!</)')
_FORMULA_OR_ERROR = re.compile(rb"""<(?:\w+:)?f[ >/]|t=["']e["']""")


class Unseen(NamedTuple):
    """Of one sheet: the text of each cell that is an error, and the first and the last cell of each merged range."""

    errors: dict[Place, str]
    merged: list[tuple[Place, Place]] | None  # None where Calamine reads them.


def check_extent(archive: zipfile.ZipFile) -> None:
    """The library makes room for a sheet's whole rectangle, so one far cell could take all memory."""
    containers.check_unpacked(sum(entry.file_size for entry in archive.infolist()), containers.MAX_UNPACKED_BYTES)
    for name in archive.namelist():
        if name == "content.xml":
            _OpenDocument(None).read(archive.open(name))
        if name.endswith(".xml") and "sheets/" in name:
            height = 0
            width = 0
            for part in _overlapping_parts(archive.open(name)):
                found = _FILLED_CELL.findall(part)
                height = max([height, *(int(row) for row in {row for _, row in found})])
                width = max([width, *(_column(letters.decode()) + 1 for letters in {letters for letters, _ in found})])
                containers.check_cells(height * width)


def unseen(content: bytes, sheet: str, notes: list[str]) -> Unseen:
    """Of a workbook in any format. Calamine has the merged ranges of .xlsx and .xls."""
    if not content.startswith(b"PK"):
        return Unseen(_old_excel_errors(content, sheet), None)
    archive = zipfile.ZipFile(io.BytesIO(content))
    if "content.xml" in archive.namelist():
        return _OpenDocument(sheet).read(archive.open("content.xml"))
    if "xl/workbook.bin" in archive.namelist():
        notes.append("In an .xlsb workbook, errors and merged cells look blank: if it has any, save it as .xlsx.")
        return Unseen({}, [])
    path = _path_of_sheet(archive, sheet)
    if not any(map(_FORMULA_OR_ERROR.search, _overlapping_parts(archive.open(path)))):
        return Unseen({}, None)
    return Unseen(dict(_excel_errors(archive.open(path))), None)


def _overlapping_parts(file: IO[bytes]) -> Iterator[bytes]:
    tail = b""
    while part := file.read(_BYTES_AT_ONCE):
        yield tail + part
        tail = part[-500:]


def _column(letters: str) -> int:
    """From 0 for A."""
    return sum((ord(letter) - ord("A") + 1) * 26**place for place, letter in enumerate(letters[::-1])) - 1


def _path_of_sheet(archive: zipfile.ZipFile, sheet: str) -> str:
    paths = {path.lower(): path for path in archive.namelist()}
    book = ElementTree.parse(archive.open(paths["xl/workbook.xml"]))
    links = ElementTree.parse(archive.open(paths["xl/_rels/workbook.xml.rels"]))
    entries = {entry.get("name"): entry for entry in book.iterfind(".//{*}sheet")}
    link_ids = [value for key, value in entries[sheet].items() if key.endswith("}id")]
    targets = {link.get("Id"): link.get("Target", "") for link in links.getroot()}
    return paths[posixpath.normpath(posixpath.join("/xl", targets[link_ids[0]])).lstrip("/").lower()]


def _excel_errors(file: IO[bytes]) -> Iterator[tuple[Place, str]]:
    """A row or a cell that does not give its place follows the one before."""
    row = -1
    for _, element in ElementTree.iterparse(file):
        namespace, _, tag = element.tag.rpartition("}")
        if tag != "row":
            continue
        prefix = f"{namespace}}}" if namespace else ""
        row = int(element.get("r", row + 2)) - 1
        letters = ""
        cells_since = 0
        for cell in element:
            cells_since += 1
            if "r" in cell.attrib:
                letters = cell.attrib["r"].rstrip("0123456789")
                cells_since = 0
            value = cell.findtext(f"{prefix}v")
            # A formula whose result is empty text says that it is text.
            is_text = cell.get("t") == "inlineStr" or (cell.get("t") == "str" and value is not None)
            if cell.get("t") == "e":
                yield (row, _column(letters) + cells_since), value or _ANY_ERROR
            elif not value and not is_text and cell.find(f"{prefix}f") is not None:
                yield (row, _column(letters) + cells_since), NO_STORED_VALUE
        element.clear()


def _old_excel_errors(content: bytes, sheet: str) -> dict[Place, str]:
    xlrd = require("xlrd", "data")
    try:
        book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO(), on_demand=True, ragged_rows=True)
        cells = book.sheet_by_name(sheet)
    except (xlrd.XLRDError, xlrd.compdoc.CompDocError, AssertionError) as error:
        raise OSError(error) from None
    return {
        (row, column): xlrd.error_text_from_code.get(cells.cell_value(row, column), _ANY_ERROR)
        for row in range(cells.nrows)
        for column, kind in enumerate(cells.row_types(row))
        if kind == xlrd.XL_CELL_ERROR
    }


class _OpenDocument:
    """A pass over an .ods file, in which a row or a cell can say that it repeats any number of times."""

    def __init__(self, sheet: str | None) -> None:
        self._sheet = sheet
        self._is_wanted = False
        self._rows = range(0)
        self._columns = range(0)
        self._width = 0
        self._error: list[str] | None = None  # The text so far, inside a cell that is an error.
        self._errors: dict[Place, str] = {}
        self._merged: list[tuple[Place, Place]] = []

    def read(self, file: IO[bytes]) -> Unseen:
        """Check the size of every sheet, and gather what the wanted one has."""
        parser = expat.ParserCreate()
        parser.StartElementHandler = self._start
        if self._sheet is not None:
            parser.CharacterDataHandler = self._text
            parser.EndElementHandler = self._end
        parser.ParseFile(file)
        return Unseen(self._errors, self._merged)

    def _start(self, tag: str, attributes: dict[str, str]) -> None:
        if tag == "table:table":
            self._is_wanted = self._sheet is not None and attributes.get("table:name") == self._sheet
            self._rows = range(0)
            self._width = 0
        elif tag == "table:table-row":
            self._rows = _following(self._rows, attributes.get("table:number-rows-repeated", "1"))
            self._columns = range(0)
        elif tag.endswith("table-cell"):
            self._columns = _following(self._columns, attributes.get("table:number-columns-repeated", "1"))
            if any(name.startswith(("office:", "table:formula")) for name in attributes):
                self._width = max(self._width, self._columns.stop)
                containers.check_cells(self._rows.stop * self._width)
                if self._is_wanted:
                    self._filled_cell(attributes)

    def _filled_cell(self, attributes: dict[str, str]) -> None:
        height = int(attributes.get("table:number-rows-spanned", 1))
        width = int(attributes.get("table:number-columns-spanned", 1))
        if height * width > 1:
            first = (self._rows.start, self._columns.start)
            self._merged.append((first, (first[0] + height - 1, first[1] + width - 1)))
        if attributes.get("calcext:value-type") == "error":
            self._error = []
        elif "table:formula" in attributes and "office:value-type" not in attributes:
            self._error = [NO_STORED_VALUE]

    def _text(self, text: str) -> None:
        if self._error is not None:
            self._error.append(text)

    def _end(self, tag: str) -> None:
        if tag == "text:p" and self._error == [NO_STORED_VALUE]:  # It shows a result, which is empty text.
            self._error = None
        if tag.endswith("table-cell") and self._error is not None:
            text = "".join(self._error).strip()
            name = text if text.startswith("#") else _ANY_ERROR
            self._errors.update({(row, column): name for row in self._rows for column in self._columns})
            self._error = None


def _following(previous: range, repeats: str) -> range:
    return range(previous.stop, previous.stop + int(repeats))
