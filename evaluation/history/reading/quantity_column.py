"""Which column holds the quantity, in a table with rows by item."""

import functools

import numpy as np

from evaluation.history.reading import headings
from evaluation.history.reading.columns import (
    MOST_PRICED_COLUMNS,
    Column,
    Findings,
    RowSample,
    counts_the_rows,
    fixes,
    holds_a_quantity,
    is_in_multiples_of_prices,
    is_often_negative,
    is_priced_from,
    joint,
    products,
    repeats,
)
from evaluation.history.reading.flags import listed
from evaluation.history.reading.header import NUMBER, TEXT

IS_MONEY = "times a price"  # The end of the reason why such a column has no role.
_PLAIN_RANKS = (0, 1)  # Of headings such as "sold" and "quantity".
_LARGEST_USUAL_PURCHASE = 24
_OR_ITEMS = ", or with --wide each an item"
_ANSWERS = "set --quantity-column, or --count-rows if each row is one unit"


class _Numbers:
    """What the structure of a table with rows by item shows of its columns of numbers."""

    def __init__(self, sample: RowSample, item: Column) -> None:
        self.sample = sample
        self.item = item
        self.columns = [
            column
            for column in sample.columns
            if column.kind == NUMBER or (column.kind == TEXT and holds_a_quantity(column))
        ]

    @functools.cached_property
    def is_till(self) -> bool:
        """Whether a row is a sale, and not a day's total."""
        sample = self.sample
        if sample.is_a_grid(self.item.keys) or parts_of_totals(sample, self.item):
            return False
        return repeats(sample.days, self.item.keys) or bool(sample.moments)

    @functools.cached_property
    def counts_of_money(self) -> dict[Column, Column]:
        """For each sum of money, the count that it is a price times."""
        figures = [column for column in self.sample.columns if not np.isnan(column.values).all()]
        figures = figures[:MOST_PRICED_COLUMNS]
        found = {}
        for money in figures:
            for count in figures:
                if is_priced_from(money, count, self.item.keys):
                    found[money] = count
        for result, factors in products(figures):
            others = [factor for factor in factors if not self.is_a_price(factor)]
            if len(others) == 1:
                found[result] = others[0]
        return {money: found.get(count, count) for money, count in found.items()}

    def is_a_price(self, column: Column) -> bool:
        """Whether it mostly follows from the item, and is not the 1 of a row for each unit."""
        if np.mean(column.values == 1) >= 0.5:
            return False
        if column.is_constant or fixes(self.item.keys, column.keys, 0.1 if column.is_whole else 0.5):
            return True
        return not column.is_whole and fixes(joint(self.sample.days, self.item.keys), column.keys)

    def sure_fault(self, column: Column) -> str | None:
        """What shows that it is no quantity, even under a heading such as "sold"."""
        if column in self.counts_of_money and not column.is_whole:
            return f"is {self.counts_of_money[column].name!r} {IS_MONEY}"
        if is_often_negative(column):
            return "is often negative"
        return None

    def fault(self, column: Column) -> str | None:
        """What shows that it is no quantity."""
        sample = self.sample
        if column in self.counts_of_money:
            return f"is {self.counts_of_money[column].name!r} {IS_MONEY}"
        if counts_the_rows(column) or sample.numbers_lines(column):
            return "counts the rows"
        if sample.numbers_receipts(column) and not sample.is_a_grid(self.item.keys):
            return "changes with every receipt"
        if fixes(sample.days, column.keys):
            return "is the same all day"
        if sample.describes_receipts(column):
            return "is the same for a whole receipt"
        if self.is_a_price(column):
            return "is fixed by the item"
        if column.is_constant and not self.is_till and len(self.columns) > 1:
            return "never changes"
        return self.sure_fault(column)


def parts_of_totals(sample: RowSample, item: Column) -> Column | None:
    """A column such as the shop, for each of whose values an item has one row a day."""
    if not repeats(sample.days, item.keys):
        return None
    for column in sample.columns:
        if headings.SHOP.search(column.words) and not repeats(sample.days, item.keys, column.keys):
            return column
    for column in sample.columns:
        is_label = column.kind == TEXT and not sample.moments
        if is_label and sample.is_a_grid(item.keys, column.keys) and sample.recurs(column):
            return column
    return None


def find_quantity(sample: RowSample, item: Column, findings: Findings) -> Column | None:
    """The plainest count of what sold. None means that each row is one unit."""
    numbers = _Numbers(sample, item)
    ranks = {column: headings.quantity_rank(column.words) for column in numbers.columns}
    faults = {
        column: numbers.fault(column)
        for column in numbers.columns
        if len(ranks) > 1 or ranks[column] not in _PLAIN_RANKS
    }
    findings.reasons |= {column: fault for column, fault in faults.items() if fault}
    for rank in sorted({rank for rank in ranks.values() if rank is not None}):
        headed = [column for column in numbers.columns if ranks[column] == rank]
        headed = [column for column in headed if column.kind == NUMBER] or headed
        found = [column for column in headed if not faults.get(column)]
        if not found and rank in _PLAIN_RANKS:
            found = [column for column in headed if not numbers.sure_fault(column)]
        if found and rank < len(headings.QUANTITIES) - 1:
            return findings.the_one(_different(found), "quantity")
        if found:  # "Sales" and "amount" may be money.
            return _checked(findings.the_one(_different(found), "quantity"), numbers, findings)

    refused = (headings.NOT_SOLD, headings.IDENTIFIER, headings.TAKINGS)
    possible = [
        column
        for column in numbers.columns
        if ranks[column] is not None or not any(words.search(column.words) for words in refused)
    ]
    found = _different([column for column in possible if not faults.get(column)])
    confirmed = [column for column in found if column in numbers.counts_of_money.values()]
    if len(confirmed) == 1 and (numbers.is_till or not any(other.is_whole for other in set(found) - set(confirmed))):
        return confirmed[0]
    if len(found) > 1:
        return findings.the_one(found, "quantity", _OR_ITEMS)
    if found:
        return _checked(found[0], numbers, findings)
    return _without_a_plain_count(possible, numbers, findings)


def _different(columns: list[Column]) -> list[Column]:
    """The first, and those that are no copy of it."""
    return columns[:1] + [other for other in columns[1:] if not np.array_equal(other.values, columns[0].values, True)]


def _checked(column: Column | None, numbers: _Numbers, findings: Findings) -> Column | None:
    """The only candidate, with a question if neither its heading nor its figures are those of a count."""
    if column is None or column in numbers.counts_of_money.values():
        return column
    if is_in_multiples_of_prices(column, numbers.item.keys):
        findings.questions.append(f"{column.name!r} looks like money, and not a count of what was sold: {_ANSWERS}")
    elif numbers.is_till and headings.quantity_rank(column.words) is None and not _is_mostly_few(column):
        findings.questions.append(f"{column.name!r} may be what was sold, or another number: {_ANSWERS}")
    return column


def _is_mostly_few(column: Column) -> bool:
    """As a till's quantities are: 1 is clearly the commonest, where the numbers of tables or tills are even."""
    others = column.values[column.values > 1]
    ones = np.count_nonzero(column.values == 1)
    runner_up = np.unique(others, return_counts=True)[1].max(initial=0)
    return bool(column.is_whole and ones - runner_up > 2.5 * np.sqrt(ones + runner_up))


def _without_a_plain_count(possible: list[Column], numbers: _Numbers, findings: Findings) -> Column | None:
    """Where no column varies as a quantity does: a steady one, a count of orders, or the rows themselves."""
    possible = [column for column in possible if column not in numbers.counts_of_money]
    headed = [column for column in possible if headings.quantity_rank(column.words) is not None]
    steady = [column for column in possible if numbers.is_a_price(column)]
    if numbers.is_till:
        small = [column for column in steady if column.is_whole and np.nanmax(column.values) <= _LARGEST_USUAL_PURCHASE]
        if doubtful := small + [column for column in headed if column not in steady]:
            findings.questions.append(f"{doubtful[0].name!r} {findings.reasons[doubtful[0]]}: {_ANSWERS}")
        elif unread := _unreadable(numbers):
            findings.questions.append(unread)
        return None
    found = headed or last_resorts(numbers.columns)
    if not found and numbers.sample.is_a_grid(numbers.item.keys):
        found = [column for column in possible if column.is_whole and not counts_the_rows(column)]
    found = found or [column for column in possible if is_often_negative(column)]
    if not found and numbers.columns:
        names = listed(column.name for column in numbers.columns)
        findings.questions.append(f"none of {names} looks like a count of what was sold: {_ANSWERS}")
    elif not found and (unread := _unreadable(numbers)):
        findings.questions.append(unread)
    return findings.the_one(found, "quantity", _OR_ITEMS)


def _unreadable(numbers: _Numbers) -> str:
    """The question on a column that is headed as the quantity and holds no numbers, if there is one."""
    for column in numbers.sample.columns:
        is_headed = headings.quantity_rank(column.words) in _PLAIN_RANKS and headings.is_only_quantity(column.words)
        if is_headed and column not in numbers.columns and column.words != "unit":
            cell = column.first_cell
            return (
                f"the column {column.name!r} holds {cell!r:.40}, and no numbers: format it as numbers, or set "
                "--count-rows if each row is one unit"
            )
    return ""


def last_resorts(columns: list[Column]) -> list[Column]:
    """Those headed "value", or whole numbers headed "orders" or the like, that do not just number the rows."""
    headed = [column for column in columns if column.kind == NUMBER and headings.LAST_RESORT.fullmatch(column.words)]
    counts = [column for column in headed if "value" in column.words or column.is_whole]
    return [column for column in counts if not counts_the_rows(column)]
