"""A delimited file or a workbook as a rectangle of text cells. Row i is line i + 1."""

import collections
import csv
import datetime
import io
import re
import warnings
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evaluation import text as texts
from evaluation.history.reading import numbers
from evaluation.history.sales import name_key
from perish_env import TooLargeError
from perish_env.common.files import PathLike
from perish_env.errors import require, unknown

MAX_BYTES = 200_000_000
MAX_CELLS = 50_000_000
MAX_UNPACKED_BYTES = 1_000_000_000
_SAMPLED_LINES = 200
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[ ,;]*\n', re.IGNORECASE)


class Cells(NamedTuple):
    """The cells, and the decimal mark if the file's form implies one."""

    values: np.ndarray
    decimal: str | None = None


def read_cells(path: PathLike, notes: list[str], encoding: str | None, sheet: str | None, decimal: str | None) -> Cells:
    """Read by what the file holds, whatever its name."""
    content = texts.read_bytes(path, MAX_BYTES)
    if content.startswith(b"PK\x03\x04"):
        return Cells(_workbook(content, sheet, notes))
    if content.startswith(b"\xd0\xcf\x11\xe0"):
        raise ValueError("it is an old .xls or a password-protected workbook: save it as .xlsx or .csv")
    if sheet is not None:
        raise ValueError(f"--sheet is for workbooks, and {Path(path).name} is text")
    encoding = encoding or texts.evident_encoding(content)
    if encoding is None:
        encoding = _code_page(content)
        notes.append(f"The file is not UTF-8, and was read as {encoding}. If names look wrong, set --encoding.")
    return _delimited(texts.decode(content, encoding), decimal)


def _code_page(content: bytes) -> str:
    """Windows' Western code page if the text is plausible in it, and otherwise the likeliest one."""
    words = b" ".join(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", content[:5_000_000])))
    detect = require("charset_normalizer", "data").from_bytes
    # Other alphabets are long runs of high bytes, where Western accents are scattered among plain letters.
    if not re.search(rb"[\x80-\xff]{4}", words):
        return "mac_roman" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"  # cp1252 lacks these five.
    best = detect(words[:100_000]).best()
    if best is None or best.encoding.startswith("utf"):
        raise ValueError("its encoding cannot be told: set --encoding, or save it as UTF-8")
    return str(best.encoding)


def _check_cells(count: int) -> None:
    if count > MAX_CELLS:
        raise TooLargeError(f"it has over {MAX_CELLS:,} cells: split it, or remove what is not needed")


def _split(lines: list[str], separator: str) -> list[list[str]]:
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t"))
    except csv.Error as error:
        raise ValueError(f"it is not a table ({error}): look for a quotation mark that is never closed") from None


def _separator(lines: list[str], decimal: str | None) -> str | None:
    """The character between cells, " " for runs of spaces, or None for a single column."""

    def is_usual(counts: list[int]) -> bool:
        return collections.Counter(reversed(counts)).most_common(1)[0][0] > 1

    for separator in "\t;|":
        if is_usual([len(row) for row in _split(lines, separator)]):
            return separator
    body = lines[len(lines) // 2 :]
    if all(numbers.is_number(line) for line in body) and not any(re.search(r"\d +\d", line) for line in body):
        heading = next(
            (line for line in reversed(lines) if not numbers.is_number(line) and not numbers.is_blank(line)), ""
        )
        if not any("," in line for line in body):
            return "," if "," in heading and len(lines) < 3 else None
        if "," not in heading:
            if heading or decimal or not all("," in line for line in lines):
                return None
            raise ValueError(
                f"{body[0]!r} may be two columns or a decimal comma: add a header row, or set --decimal comma"
            )
    spaced = is_usual([len(line.split()) for line in lines])
    # In "2024-01-31 1,5" the comma is a decimal mark: there is none next to the date, or to any other text.
    cells = [cell for line in body for cell in line.split()]
    named_columns = any(len(line.split()) > 1 and "," not in line for line in lines)
    decimal_commas = (
        spaced and named_columns and all(numbers.is_number(cell) and cell[-1] != "," for cell in cells if "," in cell)
    )
    if is_usual([len(row) for row in _split(lines, ",")]) and not decimal_commas:
        return ","
    return " " if spaced and not all(map(numbers.is_number, body)) else None


def _delimited(text: str, decimal: str | None) -> Cells:
    pandas = require("pandas", "data")
    declared = _SEPARATOR_LINE.match(text)
    text = "\n" + text[declared.end() :] if declared else text
    head = text[:5_000_000].split("\n")[: 10 * _SAMPLED_LINES]
    lines = [line.strip(" ") for line in head if line.strip(' \t;,|"') and not line.startswith("#")][:_SAMPLED_LINES]
    if not lines:
        raise ValueError("it is empty")
    separator = declared[1] if declared else _separator(lines, decimal)
    if separator == " ":
        aligned = all("  " in line for line in lines[len(lines) // 2 :])
        separator, text = "\t", re.sub(r" {2,}" if aligned else r" +", "\t", re.sub(r"(?m)^ +| +$", "", text))
        head = text[:5_000_000].split("\n")[: 10 * _SAMPLED_LINES]
    separator = separator or "\x1f"
    width = max(map(len, _split(head, separator)))
    _check_cells(width * text.count("\n"))
    try:
        frame = pandas.read_csv(
            io.StringIO(text),
            sep=separator,
            header=None,
            names=range(width),
            dtype=object,
            na_filter=False,
            skip_blank_lines=False,
            skipinitialspace=separator != "\t",
            low_memory=False,
        )
    except pandas.errors.ParserError as error:
        raise ValueError(f"its rows do not line up ({str(error).split('C error: ')[-1].strip()})") from None
    # Commas between cells leave the point as the decimal mark, unless quotation marks protect a comma.
    implied = "." if separator == "," and not re.search(r'"\s*-?[\d.]+,\d+\s*"', text) else None
    return Cells(frame.to_numpy(), implied)


def _cell_text(value: Any) -> str:
    if isinstance(value, datetime.date):
        return value.isoformat()[:10]
    if isinstance(value, float):
        return str(int(value)) if value.is_integer() else f"{value:.17e}"  # A form that no decimal mark can confuse.
    return "" if value is None else str(value)


def _workbook(content: bytes, sheet: str | None, notes: list[str]) -> np.ndarray:
    openpyxl = require("openpyxl", "data")
    try:
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > MAX_UNPACKED_BYTES:
                raise TooLargeError(f"it unpacks to over {MAX_UNPACKED_BYTES / 1e9:g} GB: save it as .csv")
        with warnings.catch_warnings(action="ignore"):  # They are about styles, which are not read.
            book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
            sheets = {
                own.title: _sheet_rows(own)
                for own in book.worksheets
                if sheet is None or name_key(own.title) == name_key(sheet)
            }
    except TooLargeError:
        raise
    except Exception as error:  # A damaged archive can fail in zipfile, the XML parser or openpyxl.
        raise ValueError(f"it is not a sound .xlsx workbook ({type(error).__name__}): save it again") from error
    if not sheets:
        raise ValueError(unknown("sheet", sheet, book.sheetnames))
    with_numbers = {name: sum(any(map(numbers.is_number, row)) for row in rows[:100]) for name, rows in sheets.items()}
    tables = [name for name, count in with_numbers.items() if count >= 5] or [max(sheets, key=with_numbers.__getitem__)]
    if len(tables) > 1:
        raise ValueError(f"several sheets hold tables ({', '.join(map(repr, tables))}): choose one with --sheet")
    if len(sheets) > 1:
        notes.append(f"Read the sheet {tables[0]!r}, the only one with a table.")
    rows = sheets[tables[0]]
    values = np.full((len(rows), max(map(len, rows), default=0)), "", object)
    for index, row in enumerate(rows):
        values[index, : len(row)] = row
    return values


def _sheet_rows(sheet: Any) -> list[list[str]]:
    sheet.reset_dimensions()  # Some programs declare a wrong size, which would cut the table short.
    rows: list[list[str]] = []
    width = 1
    for row in sheet.iter_rows(values_only=True):
        cells = [_cell_text(value) for value in row]
        while cells and not cells[-1]:
            cells.pop()
        rows.append(cells)
        width = max(width, len(cells))
        _check_cells(width * len(rows))
    return rows
