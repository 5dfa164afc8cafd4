"""A rectangle of cells, which is what every kind of file is read into."""

import operator
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from evaluation.history.reading import times
from evaluation.history.reading.coded import Coded

_USUAL_DATE = len("2024-01-31")


class Moments(NamedTuple):
    """The cells of a column, parted into the day and the time of day. A cell with no time has an empty one."""

    days: Coded
    clocks: Coded


@dataclass(frozen=True, eq=False)
class Table:
    """Row i is line i + 1. It is indexed like an array of texts.

    A cell that its source held as a number is a ``numbers.Number``. A date is in ISO form, and an error has its
    name, such as #REF!. So nothing that the source knew is guessed again.

    Attributes:
        codes, pool: The cells are ``pool[codes]``.
        decimal: The decimal mark, if the file's form implies one.
        label_rows: How many rows at the top are a data frame's labels.
        clocks: The times of day of a frame's columns of timestamps, whose cells are then the days alone.
        lengths: For delimited text, the number of cells on each line.
        settled: The keywords of ``read_sales`` that would repeat a choice made in reading it, such as its sheet.
    """

    codes: np.ndarray
    pool: np.ndarray
    decimal: str | None = None
    label_rows: int = 0
    clocks: dict[int, Coded] = field(default_factory=dict)
    lengths: np.ndarray | None = None
    settled: dict[str, str] = field(default_factory=dict)
    _moments: dict[int, Moments] = field(default_factory=dict, init=False)

    @property
    def width(self) -> int:
        return int(self.codes.shape[1])

    def __len__(self) -> int:
        return len(self.codes)

    def __getitem__(self, place: Any) -> Any:
        return self.pool[self.codes[place]]

    def coded(self, rows: slice | np.ndarray, columns: int | list[int]) -> Coded:
        """The cells of these rows, in one column or in several."""
        if isinstance(columns, int):
            return Coded.from_pool(self.codes[rows, columns], self.pool)
        return Coded.from_pool(self.codes[:, columns][rows], self.pool)

    def moments(self, column: int) -> Moments:
        """Of every row."""
        if column not in self._moments:
            cells = self.coded(slice(None), column)
            if column in self.clocks:
                self._moments[column] = Moments(cells, self.clocks[column])
            else:
                self._moments[column] = parted(cells)
        return self._moments[column]


def parted(cells: Coded) -> Moments:
    """The days and the times of cells that hold them as text.

    A till may have a million timestamps, but few days and few times. So each text is cut where a time usually starts,
    and only those whose rest is not a time are searched.
    """
    days = Coded.of(map(operator.itemgetter(slice(_USUAL_DATE)), cells.texts))
    clocks = Coded.of(map(operator.itemgetter(slice(_USUAL_DATE, None)), cells.texts))
    is_usual = days.map(lambda day: day[-1:].isdigit()) & clocks.map(times.follows_a_date)
    for place in np.flatnonzero(~is_usual).tolist():
        text = cells.texts[place]
        start = times.start_of_time(text)
        for part, piece in ((days, text[:start]), (clocks, text[start:])):
            part.codes[place] = len(part.texts)
            part.texts.append(piece)
    return Moments(*(part.recoded(str).select(cells.codes) for part in (days, clocks)))


def as_pool(texts: list[str]) -> np.ndarray:
    """An array of these very objects."""
    return np.fromiter(texts, object, len(texts))
