"""A sample of a table's rows, column by column, and how those columns depend on each other.

That shows what they are in any language. A column's keys are a whole number for each row, the same where the cells are.
"""

import functools
import itertools
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from evaluation.history.reading import dates, headings, numbers
from evaluation.history.reading.flags import Questions, listed
from evaluation.history.reading.header import DATE, NUMBER, TEXT
from evaluation.history.reading.table import factorized, mapped, recoded
from evaluation.history.sales import name_key
from perish_env.common.compiled import Integers, Reals

_TEXTS_JUDGED = 200
NEARLY_ALL = 0.95
_MANY_MORE = 1.2
_LEAST_EVIDENCE = 12  # Exceptions to expect by chance. To see none then has a chance of about 1 in 100,000.
_LEAST_RECURRING_SHARE = 0.3
_FULL_GRID = 0.7
_OFTEN = 1 / 3
_FEWEST_COUNTED = 8

# Of columns that are worked out from others: sums, and amounts of money.
_CENT = 0.0101  # A little more, for rounding.
_FEWEST_TELLING_ROWS = 5
_ROWS_CHECKED = 1_000
MOST_PRICED_COLUMNS = 20
_MOST_FACTORS = 60
_MOST_TERMS = 500
_SPARE_ROWS = 4  # Beyond one for each term, with which any column can be fitted.
_LOWEST_PRICE = 0.05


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


class Product(NamedTuple):
    """One column that is two others multiplied."""

    result: Column
    factors: tuple[Column, Column]


def products(columns: list[Column]) -> list[Product]:
    """Those that hold on four in five of the rows where neither factor is 1. The rest may have discounts."""
    if not 3 <= len(columns) <= _MOST_FACTORS:
        return []
    values = np.abs([column.values[:: len(column.values) // _ROWS_CHECKED + 1] for column in columns])
    is_telling = (values > 0) & (values != 1)
    found = []
    for first, second in itertools.combinations(range(len(columns)), 2):
        rows = is_telling[first] & is_telling[second]
        if np.count_nonzero(rows) < _FEWEST_TELLING_ROWS:
            continue
        product = values[first, rows] * values[second, rows]
        shares = np.mean(np.abs(values[:, rows] - product) <= _CENT + 0.002 * product, axis=1)
        for result in np.flatnonzero(shares >= 0.8).tolist():
            if result not in (first, second) and not columns[result].is_constant:
                found.append(Product(columns[result], (columns[first], columns[second])))
    return found


def is_priced_from(money: Column, count: Column, items: Integers) -> bool:
    """Whether ``money`` is mostly the whole number ``count`` times a price for each item."""
    if money is count or not count.is_whole:
        return False
    is_known = ~np.isnan(money.values + count.values)
    amounts = np.abs(money.values[is_known])
    units = np.abs(count.values[is_known])
    items = joint(items[is_known])
    is_sale = units > 0
    if not is_sale.any():
        return False
    ratios = amounts[is_sale] / units[is_sale]
    prices = np.zeros(items.max() + 1)
    prices[items[is_sale]] = ratios[commonest(items[is_sale], np.unique(ratios.round(2), return_inverse=True)[1])]
    # A count is no sum of money for being a half or a tenth of another.
    if np.median(prices) <= (1 if money.is_whole else _LOWEST_PRICE):
        return False
    unit_keys = np.unique(units, return_inverse=True)[1]
    is_telling = unit_keys != unit_keys[commonest(items, unit_keys)]
    matches = np.abs(amounts - units * prices[items]) <= _CENT * np.maximum(units, 1)
    return bool(np.count_nonzero(is_telling) >= _FEWEST_TELLING_ROWS and matches[is_telling].mean() >= 0.6)


def is_in_multiples_of_prices(column: Column, items: Integers) -> bool:
    """Whether most items' figures are all multiples of an odd amount such as 1.20, as takings are."""
    verdicts = []
    for item in np.unique(items)[:50]:
        values = column.values[(items == item) & (np.abs(column.values) < 1e12)]
        cents = np.unique(np.round(np.abs(values) * 100).astype(np.int64))
        if cents.size >= _FEWEST_TELLING_ROWS:
            unit = int(np.gcd.reduce(cents))
            verdicts.append(100 % unit != 0 and unit % 100 != 0)
    return sum(verdicts) >= len(verdicts) / 2 > 0


def totals_of_all(values: Reals) -> list[int]:
    """The columns of an array that are the sum of all the others, of which at least two have sales."""
    known = np.nan_to_num(values)
    if len(known) < _FEWEST_TELLING_ROWS or np.count_nonzero(known.any(axis=0)) < 3 or not np.ptp(known, axis=0).any():
        return []
    adds_up = np.isclose(2 * known, known.sum(axis=1, keepdims=True)).all(axis=0)
    return list(np.flatnonzero(adds_up).tolist())


def weighted_sums(columns: list[Column]) -> dict[Column, dict[Column, float]]:
    """The columns that are a sum of multiples of others on every row, with the multiple of each of those.

    With G the matrix of inner products of the columns at unit length, column j is at a distance of 1/√(G⁻¹)ⱼⱼ from
    the span of the others. Only those at almost no distance are fitted, by non-negative least squares.
    """
    varying = [column for column in columns if not column.is_constant]
    if not 2 <= len(varying) <= _MOST_TERMS:
        return {}
    values = np.unique(np.nan_to_num([column.values[:_ROWS_CHECKED] for column in varying]).T, axis=0)
    scaled = values / np.maximum(np.linalg.norm(values, axis=0), 1e-300)
    inverse = np.linalg.inv(scaled.T @ scaled + 1e-12 * np.eye(len(varying)))
    found: dict[Column, dict[Column, float]] = {}
    others = list(range(len(varying)))
    suspects = np.flatnonzero(np.diag(inverse) > 1e5)
    for suspect in sorted(suspects.tolist(), key=lambda place: values[:, place].sum()):
        rest = [place for place in others if place != suspect]
        weights = _exact_weights(values[:, rest], values[:, suspect])
        if weights is not None:
            found[varying[suspect]] = {varying[rest[term]]: weight for term, weight in weights.items()}
            if len(weights) > 1:  # Of two that are multiples of each other, either may be the money.
                others = rest
    return found


def _exact_weights(terms: Reals, total: Reals) -> dict[int, float] | None:
    from scipy.optimize import nnls  # It is slow to import, and few files get here.

    if not terms.size:
        return None
    try:
        weights = nnls(terms, total)[0]
    except (RuntimeError, np.linalg.LinAlgError):
        return None
    used = np.flatnonzero(weights * np.abs(terms).max(axis=0) > _CENT)
    if not used.size:
        return None
    is_exact = np.abs(terms[:, used] @ weights[used] - total).max() <= _CENT
    is_plain_sum = np.allclose(weights[used], 1)
    fewest_rows = used.size + 1 if is_plain_sum else 2 * used.size + _SPARE_ROWS
    if not is_exact or len(np.unique(terms[:, used], axis=0)) < fewest_rows:
        return None
    return {term: round(float(weights[term]), 2) for term in used.tolist()}
