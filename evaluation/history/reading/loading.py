"""Any file, or a data frame, as a table."""

import collections
import contextlib
import csv
import gzip
import io
import json
import os
import re
import zipfile
from collections.abc import Hashable, Iterator
from typing import IO, TYPE_CHECKING, Any, TypeAlias, TypeGuard

import numpy as np

from evaluation.history.reading import numbers
from evaluation.history.reading.numbers import cell_of
from evaluation.history.reading.table import (
    MAX_BYTES,
    MAX_UNPACKED_BYTES,
    Table,
    check_cells,
    check_unpacked,
    column_of,
    frame_of,
)
from evaluation.history.reading.workbooks import DAMAGE, from_workbook, is_workbook
from evaluation.output import text as texts
from evaluation.output.tables import counted
from perish_env import TooLargeError
from perish_env.common.compiled import Integers
from perish_env.common.files import PathLike
from perish_env.errors import require

if TYPE_CHECKING:
    import pandas

Source: TypeAlias = "PathLike | pandas.DataFrame"
_NO_TABLE = re.compile(r"(^|/)(\.(?!\.?/)|__MACOSX|$|readme)", re.IGNORECASE)  # Of the names in a zip file.
_SAMPLED_LINES = 200
_SEPARATOR_LINE = re.compile(r'"?sep=(.)"?[ ,;]*\n', re.IGNORECASE)
_NESTED = "(several values)"
_SECONDS_A_DAY = 86_400
_MOST_DIGITS = 76
_EARLIEST_COMPACT_DATE = 19_000_101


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


def load_table(
    source: Source, notes: list[str], encoding: str | None = None, sheet: str | None = None, decimal: str | None = None
) -> Table:
    """Read a data frame, or a file by what it holds, whatever its name."""
    if not is_path(source):
        return _from_frame(source)
    content = texts.read_bytes(source, MAX_BYTES)
    is_packed = content.startswith((b"\x1f\x8b", b"PK\x03\x04")) and not is_workbook(content)
    if is_packed:
        content = _unpacked(content, sheet)
    if is_workbook(content):
        return from_workbook(content, None if is_packed and "." in (sheet or "") else sheet, notes)
    if sheet is not None and not is_packed:
        raise ValueError("--sheet is for workbooks and zip files, and this is neither")
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return _from_parquet(content)
    text, taken = texts.decode(content, encoding)
    del content  # It may be large.
    settled = {}
    if encoding is None and taken not in texts.UNICODE:
        notes.append(f"The file is not UTF-8, and was read as {taken}. If names look wrong, set --encoding.")
        settled["encoding"] = taken
    if count := text.count("\0"):  # A till that loses power may leave some.
        line = text.count("\n", 0, text.index("\0")) + 1
        notes.append(f"Dropped {counted(count, 'NUL character')} (the first on line {line}).")
    return _from_text(text.replace("\0", ""), decimal, settled)


def _unpacked(content: bytes, member: str | None) -> bytes:
    """What a gzip file holds, or a zip file's one file, or its ``member``."""
    try:
        if not content.startswith(b"PK"):
            file: IO[bytes] | gzip.GzipFile = gzip.open(io.BytesIO(content))  # noqa: SIM115 - it is in memory
        else:
            archive = zipfile.ZipFile(io.BytesIO(content))
            names = [name for name in archive.namelist() if not _NO_TABLE.search(name)]
            chosen = [name for name in names if len(names) == 1 or member in (name, name.rpartition("/")[2])]
            if len(chosen) != 1:
                raise ValueError(f"it holds {len(names)} files ({', '.join(names[:10])}): choose one with --sheet")
            file = archive.open(chosen[0])
        content = file.read(MAX_BYTES + 1)
    except DAMAGE as error:
        raise ValueError(f"it cannot be unpacked ({error}): unpack it yourself") from None
    check_unpacked(len(content), MAX_BYTES)
    return content


def _from_text(text: str, decimal: str | None, settled: dict[str, str]) -> Table:
    """Whatever parts its cells. Pandas' own guess would split a heading such as "bread" at its r."""
    import pandas

    declared = _SEPARATOR_LINE.match(text)
    text = "\n" + text[declared.end() :] if declared else text
    lines = [line.strip(" ") for line in _head(text) if line.strip(' \t;,|"') and not line.startswith("#")]
    if not lines:
        raise ValueError("it is empty")
    lines = lines[:_SAMPLED_LINES]
    separator = declared[1] if declared else _separator(lines, decimal) or "\x1f"
    if separator == " ":
        aligned = all("  " in line for line in lines[len(lines) // 2 :])
        separator = "\t"
        text = re.sub(r" {2,}" if aligned else r" +", "\t", re.sub(r"(?m)^ +| +$", "", text))
    # Commas between cells leave the point as the decimal mark, unless quotation marks protect a comma.
    implied = "." if separator == "," and not re.search(r'"\s*-?[\d.]+,\d+\s*"', text) else None
    lengths = _lengths(_head(text), separator)
    check_cells(max(lengths) * text.count("\n"))
    content = io.BytesIO(text.encode(errors="replace"))
    options = {"dtype": object, "na_filter": False, "skip_blank_lines": False, "skipinitialspace": separator != "\t"}
    try:
        frame = pandas.read_csv(content, sep=separator, names=range(max(lengths) + 1), **options)
    except pandas.errors.ParserError as error:
        long_line = re.search(r"in (line \d+)", str(error))
        advice = f"{long_line[1]} has too many cells" if long_line else "look for a quotation mark that is never closed"
        raise ValueError(f"its rows do not line up: {advice}") from None
    *columns, spare = (cells.to_numpy() for _, cells in frame.items())  # A later line may end in a separator.
    if (too_long := np.flatnonzero(spare)).size:
        raise ValueError(f"its rows do not line up: line {too_long[0] + 1} has too many cells")
    return Table(frame_of(columns), implied, lengths=lengths, settled=settled)


def _head(text: str) -> list[str]:
    return text[:5_000_000].split("\n")[: 10 * _SAMPLED_LINES]


def _lengths(lines: list[str], separator: str) -> list[int]:
    try:
        return list(map(len, csv.reader(lines, delimiter=separator, skipinitialspace=separator != "\t")))
    except csv.Error as error:
        raise ValueError(f"it is not a table ({error}): look for a quotation mark that is never closed") from None


def _is_inside_cells(separator: str, lines: list[str]) -> bool:
    """Whether it only parts the entries of a cell, as in 3;5, below a header that commas part."""
    first = next(place for place, line in enumerate(lines) if separator in line)
    if first == 0 or not re.search(r"\d", lines[first]):
        return False
    widths = _lengths(lines, ",")
    usual = _usual(widths[first:] or widths)
    return usual > 1 and usual in widths[:first]


def _usual(counts: list[int]) -> int:
    return collections.Counter(reversed(counts)).most_common(1)[0][0]


def _separator(lines: list[str], decimal: str | None) -> str | None:
    """The character between cells, " " for runs of spaces, or None for a single column."""
    for separator in "\t;|":
        if _usual(_lengths(lines, separator)) > 1 and not _is_inside_cells(separator, lines):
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
    spaced = _usual([len(line.split()) for line in lines]) > 1
    # In "2024-01-31 1,5" the comma is a decimal mark: there is none next to the date, or to any other text.
    cells = [cell for line in body for cell in line.split()]
    named_columns = any(len(line.split()) > 1 and "," not in line for line in lines)
    decimal_commas = (
        spaced and named_columns and all(numbers.is_number(cell) and cell[-1] != "," for cell in cells if "," in cell)
    )
    if _usual(_lengths(lines, ",")) > 1 and not decimal_commas:
        return ","
    return " " if spaced and not all(map(numbers.is_number, body)) else None


def _from_parquet(content: bytes) -> Table:
    """With the index that pandas stored in it."""
    arrow = require("pyarrow", "data")
    parquet = require("pyarrow.parquet", "data")
    try:
        about = parquet.read_metadata(io.BytesIO(content))
        check_cells(about.num_rows * about.num_columns)
        groups = [about.row_group(group) for group in range(about.num_row_groups)]
        check_unpacked(sum(group.total_byte_size for group in groups), MAX_UNPACKED_BYTES)
        # Text stays a dictionary, or a long name in every row could unpack to any size.
        chunks = [group.column(place) for group in groups for place in range(about.num_columns)]
        delta_coded = {chunk.path_in_schema for chunk in chunks if any("DELTA" in name for name in chunk.encodings)}
        paths = {chunk.path_in_schema for chunk in chunks} - delta_coded
        stored = parquet.ParquetFile(io.BytesIO(content), read_dictionary=list(paths)).read(use_threads=False)
        for place, field in enumerate(stored.schema):
            if arrow.types.is_nested(field.type):
                stored = stored.set_column(place, field.name, arrow.repeat(_NESTED, len(stored)).dictionary_encode())
            elif arrow.types.is_decimal(field.type):
                wide = stored[place].cast(arrow.decimal256(_MOST_DIGITS, field.type.scale))
                stored = stored.set_column(place, field.name, wide.dictionary_encode())
        if (labels := stored.schema.pandas_metadata) is not None:  # Its types no longer fit the dictionaries.
            labels["columns"] = [column | {"numpy_type": "object"} for column in labels["columns"]]
            stored = stored.replace_schema_metadata({"pandas": json.dumps(labels)})
        # As floats, which gaps would make of them, long codes would lose their last digits.
        frame = stored.to_pandas(use_threads=False, integer_object_nulls=True, date_as_object=False)
    except (OSError, arrow.ArrowException) as error:
        raise ValueError(f"it is not a sound Parquet file ({error}): save it again") from None
    return _from_frame(frame)


def _from_frame(frame: "pandas.DataFrame | pandas.Series") -> Table:
    """A row for each level of the labels, and a column for each level of the index that says anything."""
    import pandas

    if isinstance(frame, pandas.Series):
        frame = frame.to_frame("" if frame.name is None else frame.name)
    if not isinstance(frame, pandas.DataFrame):
        raise TypeError(f"sales must be a file's path or a pandas DataFrame, not {frame!r:.60}")
    labelled = [*((level.name, level) for level in _index_levels(frame)), *frame.items()]
    check_cells(len(frame) * len(labelled))
    if not labelled:
        raise ValueError("it is empty")
    levels = frame.columns.nlevels

    def below(labels: list[str], codes: Integers, cells: list[str]) -> "pandas.Categorical":
        """A missing value has the code -1."""
        return column_of([*labels, "", *cells], np.append(np.arange(levels), codes + levels + 1))

    columns = []
    clocks = {}
    for place, (label, values) in enumerate(labelled):
        if values.dtype.kind == "M":
            stamps = pandas.DatetimeIndex(values)
            values = stamps.tz_localize(None).normalize()
            clocks[place] = below([""] * levels, *_times_of_day(stamps, values))
        columns.append(below(_labels(label, levels), *_distinct_cells(values)))
    return Table(frame_of(columns), label_rows=levels, clocks=clocks)


def _index_levels(frame: "pandas.DataFrame") -> list["pandas.Index"]:
    """Without those that are columns too, and without an index that only numbers the rows."""
    index = frame.index
    if index.nlevels == 1 and index.name is None and index.dtype.kind in "iu":
        return [index] if len(index) and index.min() >= _EARLIEST_COMPACT_DATE else []
    levels = [index.get_level_values(level) for level in range(index.nlevels)]
    return [level for level in levels if level.name not in list(frame.columns)]


def _labels(label: Hashable, levels: int) -> list[str]:
    parts = [cell_of(part) for part in (label if isinstance(label, tuple) else (label,))]
    return parts if len(parts) == levels else [""] * (levels - 1) + [" ".join(parts)]


def _distinct_cells(values: "pandas.Series | pandas.Index") -> tuple[Integers, list[str]]:
    import pandas

    def single(value: Any) -> Any:
        return value if pandas.api.types.is_scalar(value) else _NESTED

    try:
        codes, distinct = pandas.factorize(values)
    except (TypeError, NotImplementedError):  # Lists and the like cannot be compared.
        codes, distinct = pandas.factorize(values.astype(object).map(single))
    if values.dtype.kind == "f":
        distinct = np.asarray(distinct)  # A float32 then keeps its own digits: 0.1, and not 0.10000000149.
    return codes, list(map(cell_of, distinct))


def _times_of_day(stamps: "pandas.DatetimeIndex", days: "pandas.DatetimeIndex") -> tuple[Integers, list[str]]:
    """With their offsets. A million timestamps have far fewer, and text is made of the distinct ones alone."""
    import pandas

    local = stamps.tz_localize(None)
    since_midnight = local - days
    if stamps.tz is None and not since_midnight.max():
        return np.full(len(stamps), -1), []
    keys = since_midnight.to_numpy("timedelta64[s]").astype(np.int64)
    if stamps.tz is not None:
        keys += (local - stamps.tz_convert(None)).to_numpy("timedelta64[m]").astype(np.int64) * _SECONDS_A_DAY
    codes, distinct = pandas.factorize(np.where(stamps.isna(), 0, keys))
    codes[stamps.isna()] = -1
    offsets, seconds = np.divmod(distinct, _SECONDS_A_DAY)
    zones = {offset: "" if stamps.tz is None else _zone(offset) for offset in set(offsets.tolist())}
    on_the_first_day = np.datetime_as_string(seconds.astype("datetime64[s]")).tolist()
    return codes, [
        f" {text[-8:]}{zones[offset]}" for text, offset in zip(on_the_first_day, offsets.tolist(), strict=True)
    ]


def _zone(offset: int) -> str:
    hours, minutes = divmod(abs(offset), 60)
    return f"{'-' if offset < 0 else '+'}{hours:02}:{minutes:02}"
