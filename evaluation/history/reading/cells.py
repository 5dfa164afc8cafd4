"""Any file of sales as a rectangle of text cells. Row i is line i + 1."""

import collections
import contextlib
import csv
import io
import itertools
import os
import re
from collections.abc import Iterator
from typing import TYPE_CHECKING, NamedTuple, TypeAlias, TypeGuard

import numpy as np

from evaluation.history.reading import containers, numbers
from evaluation.history.reading.containers import MAX_BYTES
from evaluation.history.reading.sources.encodings import text_of
from evaluation.output import text as texts
from perish_env import TooLargeError
from perish_env.common.files import PathLike

if TYPE_CHECKING:
    import pandas

Source: TypeAlias = "PathLike | pandas.DataFrame"
_END = "\x03the end"  # Added as a last line, which a quotation mark that is never closed would swallow.
_SAMPLED_LINES = 200
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[ ,;]*\n', re.IGNORECASE)


class Cells(NamedTuple):
    """The cells, and the decimal mark if the file's form implies one."""

    values: np.ndarray
    decimal: str | None = None


def is_path(source: object) -> TypeGuard[PathLike]:
    """Whether ``source`` names a file."""
    return isinstance(source, str | os.PathLike)


@contextlib.contextmanager
def named_in_errors(source: object) -> Iterator[None]:
    """Start the block's errors with the file's name."""
    name = str(source) if is_path(source) else "the DataFrame"
    try:
        yield
    except ValueError as error:
        kind = TooLargeError if isinstance(error, TooLargeError) else ValueError
        raise kind(str(error) if str(error).startswith(name) else f"{name}: {error}") from None


def read_cells(source: Source, notes: list[str], encoding: str | None, sheet: str | None, decimal: str | None) -> Cells:
    """Read a data frame, or a file by what it holds, whatever its name."""
    if not is_path(source):
        return Cells(containers.frame(source))
    content = texts.read_bytes(source, MAX_BYTES)
    is_packed = content.startswith((b"\x1f\x8b", b"PK\x03\x04")) and not containers.is_workbook(content)
    if is_packed:
        content = containers.unpacked(content, sheet)
    if containers.is_workbook(content):
        return Cells(containers.workbook(content, None if is_packed and "." in (sheet or "") else sheet, notes))
    if sheet is not None and not is_packed:
        raise ValueError("--sheet is for workbooks and zip files, and this is neither")
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return Cells(containers.parquet(content))
    text = text_of(content, encoding, notes)
    del content  # It may be large.
    return _delimited(text, decimal)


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
    declared = _SEPARATOR_LINE.match(text)
    text = "\n" + text[declared.end() :] if declared else text
    head = text[:5_000_000].split("\n")[: 10 * _SAMPLED_LINES]
    lines = [line.strip(" ") for line in head if line.strip(' \t;,|"') and not line.startswith("#")][:_SAMPLED_LINES]
    if not lines:
        raise ValueError("it is empty")
    separator = declared[1] if declared else _separator(lines, decimal)
    if separator == " ":
        aligned = all("  " in line for line in lines[len(lines) // 2 :])
        separator = "\t"
        text = re.sub(r" {2,}" if aligned else r" +", "\t", re.sub(r"(?m)^ +| +$", "", text))
        head = text[:5_000_000].split("\n")[: 10 * _SAMPLED_LINES]
    separator = separator or "\x1f"
    width = max(map(len, _split(head, separator)))
    # Commas between cells leave the point as the decimal mark, unless quotation marks protect a comma.
    implied = "." if separator == "," and not re.search(r'"\s*-?[\d.]+,\d+\s*"', text) else None
    containers.check_cells(width * text.count("\n"))
    content = io.BytesIO(text.encode(errors="replace"))  # StringIO takes 4 bytes a letter.
    file = io.TextIOWrapper(content, "utf-8", newline="\n")
    rows = csv.reader(itertools.chain(file, [_END]), delimiter=separator, skipinitialspace=separator != "\t")
    try:
        values = containers.rectangle(rows, text.count("\n") + 2, width)
    except csv.Error:
        values = np.full((1, 1), "")
    if values[-1, 0] != _END:
        raise ValueError("its rows do not line up: look for a quotation mark that is never closed")
    return Cells(values[:-1], implied)
