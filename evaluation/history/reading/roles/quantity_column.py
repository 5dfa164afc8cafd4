"""Which column holds the quantity, in a table with rows by item."""

import collections

import numpy as np

from evaluation.history.reading import dates, headings
from evaluation.history.reading.header import NUMBER, TEXT
from evaluation.history.reading.roles.columns import (
    NEARLY_ALL,
    Column,
    Questions,
    determines,
    distinct,
    holds_a_quantity,
    listed,
    repeats,
    the_one,
)

_FEWEST_FURTHER_ROWS = 20  # After the first of each day or receipt. Over fewer, a quantity can be steady by chance.


def _is_identifier(column: Column, date: Column) -> bool:
    """Whole numbers that lie close together and belong to one day each, as those of receipts do."""
    values = np.unique(column.values[~np.isnan(column.values)])
    is_dense = values.size > 10 and (values % 1 == 0).all() and np.median(np.diff(values)) <= 3
    return bool(is_dense and determines(column, date))


def _describes_the_sale(column: Column, columns: list[Column], date: Column) -> bool:
    """It varies, but not within a day or a receipt, as the number of a month or of a till does."""
    if max(collections.Counter(column.texts).values()) > 0.8 * len(column.texts):
        return False
    receipts = [list(other.cells) for other in (date, *columns) if other is not column and _marks_receipts(other)]
    for marks in (date.texts, *receipts):
        groups = len(set(zip(date.texts, marks, strict=True)))
        changes = len(set(zip(date.texts, marks, column.texts, strict=True))) - groups
        further_rows = len(marks) - groups
        if further_rows >= _FEWEST_FURTHER_ROWS and changes <= (1 - NEARLY_ALL) * further_rows:
            return True
    return False


def _marks_receipts(column: Column) -> bool:
    """It has a time of day, or a receipt's number."""
    return column.mostly(lambda cell: dates.TIME.search(f" {cell}")) or bool(headings.RECEIPT.search(column.words))


def _is_a_price(column: Column, item: Column) -> bool:
    """It follows from the item, and is not the 1 of a row for each unit."""
    pairs = collections.Counter(zip(item.texts, column.texts, strict=True))
    commonest = dict(sorted(((name, count) for (name, _), count in pairs.items()), key=lambda pair: pair[1]))
    is_steady = sum(commonest.values()) > 0.7 * len(item.texts) and np.mean(column.values == 1) < 0.5
    return bool(is_steady and (column.values % 1 > 0).any()) or (
        determines(item, column) and is_steady and not column.words
    )


def _is_priced_from(money: Column, count: Column, item: Column) -> bool:
    """Whether ``money`` is mostly ``count`` times a price for each item."""
    with np.errstate(divide="ignore", invalid="ignore"):
        prices = np.round(money.values / count.values, 1)
    known = np.isfinite(prices)
    pairs = set(zip(np.array(item.texts)[known], prices[known], strict=True))
    is_coarser = np.mean(count.values % 1 > 0) < np.mean(money.values % 1 > 0)
    return is_coarser and len(set(count.texts)) > 2 and len(pairs) <= 2 * distinct(item) < known.sum() / 2


def find_quantity(columns: list[Column], date: Column, item: Column, questions: Questions) -> Column | None:
    """In rows by item: the plainest count of what sold. None means that each row is one unit."""
    counted = [
        column for column in columns if column.kind == NUMBER or (column.kind == TEXT and holds_a_quantity(column))
    ]
    ranks = {column: headings.quantity_rank(column.words) for column in counted}
    refused = (headings.NOT_SOLD, headings.IDENTIFIER, headings.TAKINGS)
    unnamed = [
        column
        for column in counted
        if ranks[column] is None and not any(words.search(column.words) for words in refused)
    ]
    unnamed = [column for column in unnamed if not (repeats(date) and _is_identifier(column, date))]
    is_till = repeats(date, item) and not repeats_by_shop(columns, date, item)
    for rank in sorted({rank for rank in ranks.values() if rank is not None}):
        found = [column for column in counted if ranks[column] == rank]
        found = [column for column in found if column.kind == NUMBER] or found
        if rank == len(headings.QUANTITIES) - 1:  # "Sales" and "amount" may be money.
            found = [
                column for column in found if not any(_is_priced_from(column, other, item) for other in unnamed + found)
            ]
            found = [column for column in found if not (is_till and _is_a_price(column, item))]
        if found:
            return the_one(
                [column for column in found if column is found[0] or column.texts != found[0].texts],
                "quantity",
                questions,
            )
    if is_till:
        unnamed = [
            column
            for column in unnamed
            if not _is_a_price(column, item) and not _describes_the_sale(column, columns, date)
        ]
    unnamed = [column for column in unnamed if not any(_is_priced_from(column, other, item) for other in unnamed)]
    if not unnamed and not is_till:
        unnamed = last_resorts(counted)
    if not unnamed and counted and not is_till:
        questions.append(
            f"none of {listed(column.name for column in counted)} looks like a count of what was sold: "
            "set --quantity-column, or --count-rows if each row is one unit"
        )
    return the_one(unnamed, "quantity", questions)


def last_resorts(columns: list[Column]) -> list[Column]:
    """Those headed "value", or whole numbers headed "orders" or the like, that do not just number the rows."""
    headed = [column for column in columns if column.kind == NUMBER and headings.LAST_RESORT.fullmatch(column.words)]
    counts = [column for column in headed if "value" in column.words or not (column.values % 1 > 0).any()]
    return [column for column in counts if len(column.cells) < 20 or not (np.diff(column.values) == 1).all()]


def repeats_by_shop(columns: list[Column], date: Column, item: Column) -> bool:
    """Whether a day has several rows of an item only because there are several shops."""
    return any(not repeats(date, item, column) for column in columns if headings.SHOP.search(column.words))
