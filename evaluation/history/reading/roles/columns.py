"""A sample of a table's rows, column by column, and what the rules have found in it."""

import contextlib
import datetime
import functools
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from evaluation.history.reading import dates, headings, numbers
from evaluation.history.reading.header import NUMBER
from evaluation.history.reading.questions import Questions, listed
from evaluation.history.reading.table import Cells, Table, factorized, mapped, recoded
from evaluation.history.sales import name_key
from perish_env.common.compiled import Integers, Reals

_SAMPLED_ROWS = 5_000
_MOST_SAMPLED_ROWS = 30_000
_MOST_SAMPLED_CELLS = 2_000_000
_FEWEST_SAMPLED_DAYS = 8
_TEXTS_JUDGED = 200
_EPOCH = datetime.date(1970, 1, 1)


@dataclass(eq=False)
class Column:
    """One column: its place, its name for messages, its heading's words, its usual kind, and a sample of its cells."""

    index: int
    name: str
    words: str
    kind: str
    cells: np.ndarray = field(repr=False)

    @functools.cached_property
    def keys(self) -> Integers:
        """A number for each cell, which is the same for two spellings of one value."""
        if self.kind == NUMBER:
            return np.unique(np.nan_to_num(self.values, nan=np.inf), return_inverse=True)[1].astype(np.int64)
        return recoded(self.cells, name_key).codes.astype(np.int64)

    @functools.cached_property
    def values(self) -> Reals:
        """The cells as numbers or NaN, by the decimal mark that the column itself suggests."""
        codes, texts = factorized(self.cells)
        found = [numbers.readings(numbers.without_currency(text)) for text in texts]
        mark = max(".,", key=lambda mark: sum(mark in by_mark for by_mark in found))
        return np.asarray(np.array([by_mark.get(mark, np.nan) for by_mark in found])[codes])

    @functools.cached_property
    def is_filled(self) -> np.ndarray:
        """For each cell."""
        return ~mapped(self.cells, numbers.is_blank)

    @property
    def is_whole(self) -> bool:
        """Whether it is of numbers, none of which has a fraction."""
        return self.kind == NUMBER and not (self.values % 1 > 0).any()

    @property
    def is_constant(self) -> bool:
        return np.unique(self.keys[self.is_filled]).size <= 1

    def mostly(self, holds: Callable[[str], object]) -> bool:
        """Whether over half of some filled cells do."""
        filled = self.cells[self.is_filled]
        spread = filled[:: max(len(filled) // _TEXTS_JUDGED, 1)]
        return sum(bool(holds(cell.strip())) for cell in spread) > len(spread) / 2

    @property
    def first_cell(self) -> str:
        """The first that is filled, if any is."""
        return str(self.cells[np.argmax(self.is_filled)])


@dataclass
class Findings:
    """What to ask and what to say.

    Attributes:
        reasons: Why a column has no role, as words that follow "which".
        skipped: The columns that a note has explained.
    """

    questions: Questions
    notes: list[str]
    reasons: dict[Column, str] = field(default_factory=dict)
    skipped: list[Column] = field(default_factory=list)

    def the_one(self, columns: list[Column], role: str, otherwise: str = "") -> Column | None:
        """The first of the candidates for a role. Several become a question."""
        if len(columns) > 1:
            names = listed(column.name for column in columns)
            self.questions.append(f"any of {names} may be the {role}{otherwise}: set --{role}-column")
        return columns[0] if columns else None


def holds_a_quantity(column: Column) -> bool:
    """Whether its heading names a quantity, and its cells start with a number."""
    return headings.quantity_rank(column.words) is not None and column.mostly(re.compile(r"-?\d").match)


def first_rows(table: Table, first_row: int) -> Integers:
    """The sample of a table whose days are not known."""
    most = min(_SAMPLED_ROWS, _MOST_SAMPLED_CELLS // table.width + 20)
    return table.filled[np.searchsorted(table.filled, first_row) :][:most]


def day_numbers(days: Cells, order: str | None) -> Reals:
    """Each row's days since 1970, or NaN. An order of day and month that is still open is guessed."""
    codes, texts = factorized(days)
    if order is None:
        with contextlib.suppress(ValueError):
            order = dates.choose_order([text for text in texts if dates.readings(text, True)], [])

    def number(text: str) -> float:
        by_order = dates.readings(text, True)
        if not by_order:
            return np.nan
        return (by_order.get(order or "", min(by_order.values())) - _EPOCH).days

    return np.array(list(map(number, texts)))[codes]


def rows_of_some_days(days: Reals, width: int) -> Integers:
    """Whole days from all over the history, so that the order of the rows cannot hide an item."""
    dated = np.flatnonzero(~np.isnan(days))
    if not dated.size:
        return dated
    offsets = (days[dated] - days[dated].min()).astype(np.int64)
    distinct = np.flatnonzero(np.bincount(offsets))
    wanted = max(len(distinct) * _SAMPLED_ROWS // len(dated), _FEWEST_SAMPLED_DAYS)
    is_chosen = np.zeros(distinct[-1] + 1, bool)
    is_chosen[distinct[np.linspace(0, len(distinct) - 1, min(wanted, len(distinct))).astype(np.int64)]] = True
    return np.asarray(dated[is_chosen[offsets]][: min(_MOST_SAMPLED_ROWS, _MOST_SAMPLED_CELLS // width + 20)])
