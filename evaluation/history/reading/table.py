"""The table that every kind of file is read into, and how its cells are mapped.

A column of a million cells has few distinct texts, so a function is applied to each of those once.
"""

import functools
import operator
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import DTypeLike

from evaluation.history.reading import dates
from perish_env import TooLargeError
from perish_env.common.compiled import Integers

if TYPE_CHECKING:  # It is slow to import, and most commands read no table.
    import pandas

Cells: TypeAlias = "pandas.Categorical | np.ndarray"
MAX_BYTES = 200_000_000
MAX_CELLS = 50_000_000
MAX_UNPACKED_BYTES = 1_000_000_000  # Of a workbook or a Parquet file.
LEADING_ROWS = 50  # The header is among the first so many that hold anything.
_USUAL_DATE = len("2024-01-31")


def check_cells(count: int) -> None:
    """Refuse a table of so many cells."""
    if count > MAX_CELLS:
        raise TooLargeError(f"it has over {MAX_CELLS:,} cells: split it, or remove what is not needed")


def check_unpacked(size: int, limit: int) -> None:
    """Refuse a file that unpacks to so many bytes."""
    if size > limit:
        raise TooLargeError(f"it unpacks to over the limit of {limit / 1e6:,g} MB: split it")


def factorized(cells: Cells) -> tuple[Integers, list[str]]:
    """Each cell's place among the distinct texts, and those texts in the order in which they first come."""
    import pandas

    codes, texts = pandas.factorize(cells)
    return codes, np.asarray(texts).tolist()


def texts_of(cells: Cells) -> list[str]:
    """The distinct ones."""
    import pandas

    return list(np.asarray(pandas.unique(cells)).tolist())


def mapped(cells: Cells, function: Callable[[str], object], dtype: DTypeLike = bool) -> np.ndarray:
    """``function`` of each cell. It may also be given other texts of the column that the cells were taken from."""
    if isinstance(cells, np.ndarray) or len(cells.categories) > len(cells) / 10:
        codes, texts = factorized(cells)
    else:
        codes = cells.codes
        texts = cells.categories.tolist()
    return np.fromiter(map(function, texts), dtype, len(texts)).take(codes)


def column_of(texts: Iterable[str], places: Integers | slice = slice(None)) -> "pandas.Categorical":
    """The cells ``texts[places]``."""
    import pandas

    codes, distinct = pandas.factorize(texts if isinstance(texts, np.ndarray) else np.fromiter(texts, object))
    return pandas.Categorical.from_codes(codes.astype(np.int32)[places], pandas.Index(distinct, object), validate=False)


def recoded(cells: Cells, function: Callable[[str], str]) -> "pandas.Categorical":
    """With each text changed."""
    codes, texts = factorized(cells)
    return column_of(map(function, texts), codes)


def frame_of(columns: Iterable[Cells]) -> "pandas.DataFrame":
    """With its rows and columns numbered from 0."""
    import pandas

    categorical = (column_of(cells) if isinstance(cells, np.ndarray) else cells for cells in columns)
    return pandas.DataFrame(dict(enumerate(categorical)), copy=False)


@dataclass(frozen=True, eq=False)
class Table:
    """A data frame of texts, whose row i is line i + 1, and what its source says of them.

    A number or a date that the source held as such has a form that cannot be misread, and an error has its name, such
    as #REF!. So nothing that the source knew is guessed again.

    Attributes:
        decimal: The decimal mark, if the file's form implies one.
        label_rows: How many rows at the top are a data frame's labels.
        clocks: The times of day of a frame's columns of timestamps, whose cells are then the days alone.
        lengths: For delimited text, the number of cells on each of its first lines.
        settled: The keywords of ``read_sales`` that would repeat a choice made in reading it, such as its sheet.
    """

    cells: "pandas.DataFrame"
    decimal: str | None = None
    label_rows: int = 0
    clocks: dict[int, "pandas.Categorical"] = field(default_factory=dict)
    lengths: list[int] = field(default_factory=list)
    settled: dict[str, str] = field(default_factory=dict)

    @property
    def width(self) -> int:
        return len(self.cells.columns)

    def column(self, place: int) -> "pandas.Categorical":
        return self.cells[place].array

    def lines(self, rows: np.ndarray | slice = slice(None)) -> np.ndarray:
        """Some rows, as an array of texts."""
        return np.column_stack([np.asarray(self.column(place)[rows]) for place in range(self.width)])

    @functools.cached_property
    def filled(self) -> Integers:
        """The rows that hold anything."""
        empty = np.arange(len(self.cells))
        for place in reversed(range(self.width)):  # The first may have a million timestamps.
            empty = empty[~mapped(self.column(place)[empty], str.strip)]
        return np.delete(np.arange(len(self.cells)), empty)

    @property
    def leading(self) -> list[int]:
        """The rows that may be the header."""
        return list(self.filled[:LEADING_ROWS].tolist())

    @functools.cached_property
    def head(self) -> np.ndarray:
        """The lines down to the last of those."""
        return self.lines(slice(max(self.leading, default=0) + 1))

    def length_of(self, row: int) -> int:
        """How many cells one of the first lines had before it was padded."""
        return self.lengths[row] if row < len(self.lengths) else self.width

    def days_and_clocks(self, place: int) -> tuple["pandas.Categorical", "pandas.Categorical"]:
        """A column's cells, parted into the day and the time of day, which may be empty.

        A till may have a million timestamps, but few days and few times. So each text is cut where a time usually
        starts, and only those whose rest is not a time are searched.
        """
        if place in self.clocks:
            return self.column(place), self.clocks[place]
        cells = self.column(place)
        texts = cells.categories.tolist()
        days = column_of(map(operator.itemgetter(slice(_USUAL_DATE)), texts))
        clocks = column_of(map(operator.itemgetter(slice(_USUAL_DATE, None)), texts))
        is_usual = mapped(days, lambda day: day[-1:].isdigit()) & mapped(clocks, dates.follows_a_date)
        unusual = np.flatnonzero(~is_usual)
        cuts = [(texts[code], dates.start_of_time(texts[code])) for code in unusual.tolist()]

        def mended(part: "pandas.Categorical", pieces: list[str]) -> "pandas.Categorical":
            codes = part.codes.astype(np.int64)
            codes[unusual] = len(part.categories) + np.arange(unusual.size)
            return column_of([*part.categories, *pieces], codes[cells.codes])

        return mended(days, [text[:cut] for text, cut in cuts]), mended(clocks, [text[cut:] for text, cut in cuts])
