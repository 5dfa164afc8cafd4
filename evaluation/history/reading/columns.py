"""A sample of a table's rows, column by column, and how those columns depend on each other.

That shows what they are in any language. A column's keys are a whole number for each row, the same where the cells are.
"""

import contextlib
import datetime
import functools
import re
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from evaluation.history.reading import dates, headings, numbers
from evaluation.history.reading.flags import Questions, listed
from evaluation.history.reading.header import DATE, NUMBER, TEXT
from evaluation.history.reading.table import Cells, Table, factorized, mapped, recoded
from evaluation.history.sales import name_key
from perish_env.common.compiled import Integers, Reals

_SAMPLED_ROWS = 5_000
_MOST_SAMPLED_ROWS = 30_000
_MOST_SAMPLED_CELLS = 2_000_000
_FEWEST_SAMPLED_DAYS = 8
_TEXTS_JUDGED = 200
_EPOCH = datetime.date(1970, 1, 1)

NEARLY_ALL = 0.95
_MANY_MORE = 1.2
_LEAST_EVIDENCE = 12  # Exceptions to expect by chance. To see none then has a chance of about 1 in 100,000.
_LEAST_RECURRING_SHARE = 0.3
_FULL_GRID = 0.7
_OFTEN = 1 / 3
_FEWEST_COUNTED = 8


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


def joint(*keys: Integers) -> Integers:
    """The keys of the rows of these columns, from 0 with none left out."""
    together = np.zeros(len(keys[0]), np.int64)
    for column in keys:
        shifted = column - column.min(initial=0)
        together = _ranks(together * (shifted.max(initial=0) + 1) + shifted)
    return together


def _ranks(keys: Integers) -> Integers:
    if keys.max(initial=0) > 10 * len(keys):
        return np.asarray(np.unique(keys, return_inverse=True)[1])
    return np.asarray(np.cumsum(np.bincount(keys) > 0)[keys] - 1)


def distinct(*keys: Integers) -> int:
    """How many different rows these columns have."""
    return int(joint(*keys).max(initial=-1)) + 1


def repeats(*keys: Integers) -> bool:
    """Whether many rows share these columns' values, as a till's rows share a day and an item."""
    return len(keys[0]) > _MANY_MORE * distinct(*keys)


def commonest(groups: Integers, keys: Integers) -> Integers:
    """For each row, a row of its group that has the group's commonest key."""
    groups = joint(groups)
    pairs = joint(groups, keys)
    by_frequency = np.lexsort((np.bincount(pairs)[pairs], groups))
    last_of_group = np.cumsum(np.bincount(groups)) - 1
    return np.asarray(by_frequency[last_of_group][groups])


def _exceptions(groups: Integers, keys: Integers) -> int:
    return int(np.count_nonzero(keys != keys[commonest(groups, keys)]))


def determines(groups: Integers, keys: Integers) -> bool:
    """Whether nearly every row has the usual key of its group. That can be so for want of rows."""
    return _exceptions(groups, keys) <= (1 - NEARLY_ALL) * (len(keys) - distinct(groups))


def fixes(groups: Integers, keys: Integers, tolerance: float = 0.1) -> bool:
    """Whether the keys vary, but hardly within a group, on so many rows that chance cannot explain it."""
    further_rows = len(keys) - distinct(groups)
    by_chance = further_rows * (1 - np.bincount(joint(keys)).max() / len(keys))
    return bool(by_chance >= _LEAST_EVIDENCE and _exceptions(groups, keys) <= tolerance * by_chance)


def is_often_negative(column: Column) -> bool:
    """More often than returns could explain."""
    negative = np.count_nonzero(column.values < 0)
    return bool(negative >= _FEWEST_COUNTED and negative > _OFTEN * np.count_nonzero(np.abs(column.values) > 0))


def counts_the_rows(column: Column) -> bool:
    """Whether it is whole numbers, each once, of which nearly all follow another."""
    values = np.sort(column.values[column.is_filled])
    if not column.is_whole or values.size < _FEWEST_COUNTED:
        return False
    steps = np.diff(values)
    is_in_order = np.mean(np.abs(np.diff(column.values[column.is_filled])) == 1) >= NEARLY_ALL
    return bool(is_in_order and steps.min() >= 1) or bool(values.size >= 20 and (steps == 1).all())


def looks_like_a_code(column: Column) -> bool:
    """Whether its cells are numbers, or words with digits in them."""
    return column.kind == NUMBER or column.mostly(re.compile(r"\S*\d\S*").fullmatch)


@dataclass(frozen=True)
class RowSample:
    """Some whole days of a table.

    Attributes:
        columns: Those that have no role yet.
        days: Each row's days since 1970.
        clocks: The keys of the times of day that stand beside the dates.
    """

    columns: list[Column]
    days: Integers
    clocks: Integers

    def varies_within_days(self, column: Column) -> bool:
        return distinct(self.days, column.keys) > 1.1 * distinct(self.days) + 2

    def recurs(self, column: Column) -> bool:
        """Whether many of its values come back on another day, as names do and the numbers of receipts do not."""
        return self._recurring_share(column) >= _LEAST_RECURRING_SHARE

    def _recurring_share(self, column: Column) -> float:
        keys = column.keys[column.is_filled]
        if not keys.size:
            return 0.0
        first_of_day = np.unique(joint(keys, self.days[column.is_filled]), return_index=True)[1]
        return float(np.mean(np.bincount(keys[first_of_day])[keys] > 1))

    def is_a_grid(self, *keys: Integers) -> bool:
        """Whether each combination of these keys has one row on most days."""
        is_full = len(self.days) >= _FULL_GRID * distinct(self.days) * distinct(*keys)
        return is_full and len(self.days) * NEARLY_ALL <= distinct(self.days, *keys)

    def numbers_receipts(self, column: Column) -> bool:
        """Whether it is whole numbers that belong to one day each and lie close together, or count up each day."""
        if not column.is_whole or not repeats(self.days):
            return False
        values = np.unique(column.values[column.is_filled])
        if values.size > 10 and self._recurring_share(column) < 1 - NEARLY_ALL:
            in_time = column.values[np.lexsort((column.values, self.days))]
            return bool(np.median(np.diff(values)) <= 3 or not (np.diff(in_time) < 0).any())
        steps = np.diff(column.values)[np.diff(self.days) == 0]
        return bool(values.size > 4 and np.isin(steps, (0, 1)).all() and steps.sum() > max(steps.size / 5, 20))

    @functools.cached_property
    def moments(self) -> list[Integers]:
        """For each column with times of day, the keys of the day and the time."""
        clocks = [self.clocks]
        for column in self.columns:
            if column.kind == DATE or (column.kind == TEXT and column.mostly(dates.is_time)):
                clocks.append(column.keys)
        found = [joint(self.days, keys) for keys in clocks]
        return [keys for keys in found if distinct(keys) > distinct(self.days)]

    @functools.cached_property
    def receipt_columns(self) -> list[Column]:
        """Those that change with every receipt."""

        def marks_receipts(column: Column) -> bool:
            if headings.RECEIPT.search(column.words) or self.numbers_receipts(column):
                return True
            is_label = column.kind == TEXT and column.is_filled.mean() > NEARLY_ALL
            return is_label and not column.mostly(numbers.is_money) and self._recurring_share(column) < 1 - NEARLY_ALL

        return [column for column in self.columns if marks_receipts(column) and self.varies_within_days(column)]

    def _receipts(self, column: Column) -> list[Integers]:
        numbered = [joint(self.days, other.keys) for other in self.receipt_columns if other is not column]
        return [*self.moments, *numbered]

    def describes_receipts(self, column: Column) -> bool:
        """Whether it stays the same within each receipt, as the till or the cashier does."""
        return any(fixes(receipts, column.keys) for receipts in self._receipts(column))

    def numbers_lines(self, column: Column) -> bool:
        """Whether it counts the lines of each receipt."""
        for receipts in self._receipts(column) if column.is_whole else ():
            lines = np.bincount(receipts)[receipts]
            counts_up = distinct(receipts, column.keys) == len(lines) and (column.values <= lines).all()
            if counts_up and np.count_nonzero(lines > 1) >= 2 * _LEAST_EVIDENCE:
                return True
        return False
