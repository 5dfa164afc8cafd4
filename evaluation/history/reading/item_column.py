"""Which column names each row's item: the finest whose values recur."""

import itertools
import re
from collections.abc import Sequence

import numpy as np

from evaluation.history.reading import dates, headings, numbers
from evaluation.history.reading.columns import (
    MOST_PRICED_COLUMNS,
    Column,
    Findings,
    RowSample,
    determines,
    distinct,
    fixes,
    holds_a_quantity,
    is_priced_from,
    looks_like_a_code,
    products,
    repeats,
)
from evaluation.history.reading.flags import typed_flag
from evaluation.history.reading.header import BLANK, NUMBER, TEXT
from evaluation.history.reading.wide_columns import is_wide_beside, of_numbers
from evaluation.history.sales import name_key

_MOSTLY_FILLED = 0.9
_LOWEST_LIKELY_CODE = 10


def _is_headed_as_a_code(column: Column) -> bool:
    return bool(headings.CODE.search(column.words) or headings.NUMBERING.search(column.words))


def _is_code(column: Column) -> bool:
    return _is_headed_as_a_code(column) or (looks_like_a_code(column) and not headings.NAME.search(column.words))


def _is_text_of_names(column: Column) -> bool:
    """Not a time of day, a sum of money or a mark, nor something else by its heading."""
    if column.kind != TEXT or column.mostly(dates.is_time) or column.mostly(numbers.is_money):
        return False
    if column.mostly(lambda cell: len(cell) > 1 and numbers.is_yes_or_no(cell)):
        return False
    if headings.ITEM.search(column.words):
        return headings.quantity_rank(column.words) is None or not column.mostly(re.compile(r"\d").match)
    return not headings.NO_ITEM_NAME.search(column.words) and not holds_a_quantity(column)


def _is_item_code(column: Column) -> bool:
    """A column of numbers that is headed "SKU" or "item no", or "unique_id" as forecasting libraries have it."""
    rest = headings.FILLER.sub("", headings.NUMBERING.sub("", column.words)).strip()
    is_counted = headings.quantity_rank(column.words) is not None or "total" in column.words
    is_of_items = headings.ITEM.fullmatch(rest) or headings.CODE.fullmatch(rest) or column.words == "unique id"
    return column.kind == NUMBER and bool(is_of_items) and not is_counted


def _is_group(column: Column) -> bool:
    """By its heading a category, a size or a shop, and no item itself."""
    is_named = headings.NAME.search(column.words) and "category" not in column.words
    return bool(headings.SHOP.search(column.words) or (headings.GROUP.search(column.words) and not is_named))


def _is_headed_as_the_item(column: Column) -> bool:
    is_of_items = headings.ITEM.search(column.words) or headings.CODE.search(column.words) or _is_item_code(column)
    return bool(is_of_items) and not _is_group(column)


def _is_headed_as_a_name(column: Column) -> bool:
    return bool(headings.NAME.search(column.words)) and not _is_group(column)


def names_items(column: Column) -> bool:
    """Whether, in a table with no dates, its heading says that the rows are items."""
    return _is_text_of_names(column) and bool(headings.ITEM.search(column.words) or _is_headed_as_a_name(column))


def find_item(sample: RowSample, asked_for: Sequence[str], findings: Findings) -> Column | None:
    """The column that names each row's item, if there is one."""
    for column in sample.columns:
        if column.kind == BLANK and headings.ITEM.fullmatch(column.words):
            raise ValueError(f"the column {column.name!r} names no item: fill it in, or remove it")
    candidates = _candidates(sample)
    if not candidates and (only := _of_the_one_item(sample, asked_for)):
        return only
    headed = [column for column in candidates if _is_headed_as_the_item(column) or _is_headed_as_a_name(column)]
    if not headed and (not candidates or is_wide_beside(sample, candidates, asked_for, findings)):
        return None
    no_shops = [column for column in candidates if not headings.SHOP.search(column.words)]
    contenders = _finest(headed or no_shops or candidates, prefers_names=bool(headed))
    item = findings.the_one(_likeliest(sample, contenders), "item")
    assert item is not None
    finer = _finer_than(item, sample, no_shops, findings)
    _say_which(finer or item, no_shops, findings)
    return finer or item


def _of_the_one_item(sample: RowSample, asked_for: Sequence[str]) -> Column | None:
    """A column that never changes names the item if the user has asked for an item of that name."""
    wanted = set(map(name_key, asked_for)) - {name_key(column.name) for column in sample.columns}
    constants = [column for column in sample.columns if column.kind == TEXT and column.is_constant]
    return next((column for column in constants if name_key(column.first_cell) in wanted), None)


def _candidates(sample: RowSample) -> list[Column]:
    """Without those that have many gaps, never recur or belong to the receipt, as long as one is left."""
    counted = [column for column in sample.columns if column.kind == NUMBER]
    may_be_coded = len(counted) > 1 or repeats(sample.days)
    found = []
    for column in sample.columns:
        is_group_code = column.is_whole and headings.GROUP.search(column.words) and sample.is_a_grid(column.keys)
        if not (_is_text_of_names(column) or is_group_code or (may_be_coded and _is_item_code(column))):
            continue
        if headings.ITEM.search(column.words) or _is_headed_as_the_item(column):
            found.append(column)
        elif sample.varies_within_days(column):
            if sample.recurs(column) or _is_headed_as_a_name(column):
                found.append(column)
        elif column.words == "name" and (column.is_constant or distinct(sample.days) < 3):
            found.append(column)
    for is_fit in (
        sample.recurs,
        lambda column: column.is_filled.mean() >= _MOSTLY_FILLED,
        lambda column: not sample.describes_receipts(column),
    ):
        fit = [column for column in found if is_fit(column)]
        is_headed = [column for column in found if headings.ITEM.fullmatch(column.words) and column.kind == TEXT]
        found = [column for column in found if column in fit or column in is_headed] if fit else found
    return found


def _is_finer(column: Column, other: Column) -> bool:
    return determines(column.keys, other.keys) and distinct(column.keys) > 1.1 * distinct(other.keys)


def _finest(columns: list[Column], prefers_names: bool) -> list[Column]:
    """Those that no other determines. Of two that say the same, the name stands before the code."""
    if prefers_names:
        columns = [column for column in columns if column.kind == TEXT and not _is_headed_as_a_code(column)] or columns
    finest = [column for column in columns if not any(_is_finer(other, column) for other in columns)]
    finest.sort(key=lambda column: (_is_code(column), -distinct(column.keys), not _is_headed_as_a_name(column)))
    kept: list[Column] = []
    for column in finest:
        if not any(determines(other.keys, column.keys) for other in kept):
            kept.append(column)
    return kept


def _likeliest(sample: RowSample, contenders: list[Column]) -> list[Column]:
    """Of columns that do not depend on each other: the one that sets the prices, or else the plainest heading."""
    has_a_name = any(map(_is_headed_as_a_name, contenders))
    for is_likely in (
        lambda column: _sets_prices(sample, column),
        lambda column: headings.ITEM.search(column.words),
        lambda column: has_a_name and not headings.GROUP.search(column.words),
    ):
        if len(contenders) > 1:
            contenders = [column for column in contenders if is_likely(column)] or contenders
    return contenders


def _sets_prices(sample: RowSample, item: Column) -> bool:
    figures = [column for column in sample.columns if column is not item and _holds_figures(column)]
    figures = figures[:MOST_PRICED_COLUMNS]
    if item.is_constant:
        return False
    prices = [column for column in figures if headings.MONEY.search(column.words)]
    prices += [column for column in figures if sample.moments and not column.is_whole]
    prices += [factor for product in products(figures) for factor in product.factors]
    if any(fixes(item.keys, price.keys, 0.3) for price in prices):
        return True
    return any(
        is_priced_from(money, count, item.keys) and not is_priced_from(money, count, 0 * item.keys)
        for money, count in itertools.permutations(figures, 2)
    )


def _holds_figures(column: Column) -> bool:
    return column.kind == NUMBER or (column.kind == TEXT and column.mostly(numbers.is_money))


def _finer_than(item: Column, sample: RowSample, candidates: list[Column], findings: Findings) -> Column | None:
    """A column that parts the items further, whatever its heading. A name that is headed as one keeps its place."""
    is_headed = _is_headed_as_the_item(item) or _is_headed_as_a_name(item)
    finer = [column for column in candidates if _is_finer(column, item) and not headings.VARIANT.search(column.words)]
    if is_headed and item.kind == TEXT:
        finer = [column for column in finer if not _is_code(column)]
    if finer:
        return _finest(finer, prefers_names=False)[0]
    if is_headed:
        return None
    for code in _unnamed_numbers(sample, item):
        parts_a_day = distinct(sample.days, code.keys) > distinct(sample.days, item.keys)
        is_finer = parts_a_day and _is_finer(code, item)
        if is_finer and sample.is_a_grid(code.keys) and len(of_numbers(sample.columns)) > 1:
            return code
        if is_finer or _is_a_rival(sample, code, item):
            findings.the_one([item, code], "item")
            break
    return None


def _is_a_rival(sample: RowSample, code: Column, item: Column) -> bool:
    """Whether the numbers may be the items' codes, and the text something else, such as the cashier."""
    if determines(item.keys, code.keys) or not sample.varies_within_days(code) or _sets_prices(sample, item):
        return False
    is_few = distinct(code.keys) <= len(code.keys) / 10
    is_like_codes = is_few and np.nanmin(code.values) >= _LOWEST_LIKELY_CODE and repeats(sample.days, item.keys)
    return bool(is_like_codes) or _sets_prices(sample, code)


def _unnamed_numbers(sample: RowSample, item: Column) -> list[Column]:
    """Columns of whole numbers that recur, and are not plainly counts or sums of money."""
    counted = [column for column in sample.columns if column.kind == NUMBER][:MOST_PRICED_COLUMNS]
    of_money = {column for product in products(counted) for column in (product.result, *product.factors)}
    of_money |= {
        money for money, count in itertools.permutations(counted, 2) if is_priced_from(money, count, item.keys)
    }
    found = []
    for column in counted:
        is_headed = headings.quantity_rank(column.words) is not None or headings.NO_ITEM_NAME.search(column.words)
        if column.is_whole and not is_headed and column not in of_money and sample.recurs(column):
            found.append(column)
    return found


def _say_which(item: Column, candidates: list[Column], findings: Findings) -> None:
    for column in candidates:
        if _is_finer(item, column):
            findings.reasons[column] = f"groups the items of {item.name!r}"
        elif _is_finer(column, item):
            findings.reasons[column] = f"parts the items of {item.name!r} further"
            flag = typed_flag("item_column", column.name)
            findings.notes.append(
                f"The column {column.name!r} is finer than {item.name!r}: to order by it, set {flag}."
            )
    if coarser := [column for column in candidates if _is_finer(item, column) and not column.is_constant]:
        nearest = max(coarser, key=lambda column: distinct(column.keys))
        flag = typed_flag("item_column", nearest.name)
        findings.notes.append(f"Took {item.name!r} as the item, since it is finer than {nearest.name!r} ({flag}).")


def other_names(columns: list[Column], item: Column) -> list[Column]:
    """The columns that name the same items in another way, as a code does."""
    named = []
    for column in columns:
        is_headed = _is_headed_as_the_item(column) or _is_headed_as_a_name(column)
        is_name = _is_text_of_names(column) and (is_headed or looks_like_a_code(column))
        if (is_name or _is_item_code(column)) and column.is_filled.any():
            keys = column.keys[column.is_filled]
            items = item.keys[column.is_filled]
            if determines(keys, items) and determines(items, keys):
                named.append(column)
    return named


def code_of(columns: list[Column], item: Column) -> int | None:
    """The column of the items' codes, of which each name has one."""
    for column in columns:
        is_code = _is_headed_as_a_code(column) and _is_headed_as_the_item(column) and not _is_headed_as_a_code(item)
        if is_code and column.is_filled.all() and determines(item.keys, column.keys):
            return column.index
    return None
