"""Delimited text as a table."""

import collections
import csv
import io
import itertools
import re
from collections.abc import Iterator

import numpy as np

from evaluation.history.reading import containers, numbers
from evaluation.history.reading.table import Table, as_pool

_END = "\x03the end"  # Added as a last line, which a quotation mark that is never closed would swallow.
_UNCLOSED = "its rows do not line up: look for a quotation mark that is never closed"
_SAMPLED_LINES = 200
_ROWS_AT_ONCE = 200
_REMEMBERED_TEXTS = 1_000_000
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[ ,;]*\n', re.IGNORECASE)


def from_text(text: str, decimal: str | None) -> Table:
    """Whatever parts its cells."""
    declared = _SEPARATOR_LINE.match(text)
    text = "\n" + text[declared.end() :] if declared else text
    lines = [line.strip(" ") for line in _head(text) if line.strip(' \t;,|"') and not line.startswith("#")]
    if not lines:
        raise ValueError("it is empty")
    lines = lines[:_SAMPLED_LINES]
    separator = declared[1] if declared else _separator(lines, decimal)
    if separator == " ":
        aligned = all("  " in line for line in lines[len(lines) // 2 :])
        separator = "\t"
        text = re.sub(r" {2,}" if aligned else r" +", "\t", re.sub(r"(?m)^ +| +$", "", text))
    separator = separator or "\x1f"
    width = max(map(len, _split(_head(text), separator)))
    # Commas between cells leave the point as the decimal mark, unless quotation marks protect a comma.
    implied = "." if separator == "," and not re.search(r'"\s*-?[\d.]+,\d+\s*"', text) else None
    line_ends = text.count("\n")
    containers.check_cells(width * line_ends)
    content = io.BytesIO(text.encode(errors="replace"))  # StringIO takes 4 bytes a letter.
    file = io.TextIOWrapper(content, "utf-8", newline="\n")
    rows = csv.reader(itertools.chain(file, [_END]), delimiter=separator, skipinitialspace=separator != "\t")
    try:
        return _table(rows, line_ends + 2, width, implied)
    except csv.Error:
        raise ValueError(_UNCLOSED) from None


def _head(text: str) -> list[str]:
    return text[:5_000_000].split("\n")[: 10 * _SAMPLED_LINES]


def _table(rows: Iterator[list[str]], most_rows: int, width: int, decimal: str | None) -> Table:
    codes = np.empty((most_rows, width), np.int32)
    lengths = np.full(most_rows, width, np.int32)
    places: dict[str, int] = collections.defaultdict(itertools.count().__next__)
    pool: list[str] = []
    count = 0
    while block := list(itertools.islice(rows, _ROWS_AT_ONCE)):
        if set(map(len, block)) != {width}:
            lengths[count : count + len(block)] = [min(len(row), width) for row in block]
            block = [_padded(row, width, line) for line, row in enumerate(block, count + 1)]
        cells = itertools.chain.from_iterable(block)
        codes[count : count + len(block)] = np.fromiter(map(places.__getitem__, cells), np.int32).reshape(-1, width)
        count += len(block)
        if len(places) > _REMEMBERED_TEXTS:  # To bound its memory. A text that comes again is then pooled twice.
            pool += places
            places.clear()
    pool += places
    if pool[codes[count - 1, 0]] != _END:
        raise ValueError(_UNCLOSED)
    return Table(codes[: count - 1], as_pool(pool), decimal, lengths=lengths[: count - 1])


def _padded(row: list[str], width: int, line: int) -> list[str]:
    if any(row[width:]):
        raise ValueError(f"its rows do not line up: line {line} has {len(row)} cells, and others {width}")
    return row[:width] + [""] * (width - len(row))


def _split(lines: list[str], separator: str) -> list[list[str]]:
    try:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t"))
    except csv.Error as error:
        raise ValueError(f"it is not a table ({error}): look for a quotation mark that is never closed") from None


def _is_inside_cells(separator: str, lines: list[str]) -> bool:
    """Whether it only parts the entries of a cell, as in 3;5, below a header that commas part."""
    first = next(place for place, line in enumerate(lines) if separator in line)
    if first == 0 or not re.search(r"\d", lines[first]):
        return False
    widths = [len(row) for row in _split(lines, ",")]
    usual = _usual(widths[first:] or widths)
    return usual > 1 and usual in widths[:first]


def _usual(counts: list[int]) -> int:
    return collections.Counter(reversed(counts)).most_common(1)[0][0]


def _separator(lines: list[str], decimal: str | None) -> str | None:
    """The character between cells, " " for runs of spaces, or None for a single column."""

    def is_usual(counts: list[int]) -> bool:
        return _usual(counts) > 1

    for separator in "\t;|":
        if is_usual([len(row) for row in _split(lines, separator)]) and not _is_inside_cells(separator, lines):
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
