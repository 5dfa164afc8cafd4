"""Which column names each row's item."""

import re

from evaluation.history.reading import headings, numbers
from evaluation.history.reading.header import BLANK, NUMBER, TEXT
from evaluation.history.reading.roles.columns import (
    Column,
    Questions,
    determines,
    distinct,
    holds_a_quantity,
    repeats,
    the_one,
)
from evaluation.history.reading.roles.wide_columns import is_order_by_row, item_columns

_TIME_OR_MONEY = re.compile(r"\d{1,2}:\d\d[\d:.]*\s*([ap]\.?m\.?)?|-?[$€£¥]\s*-?[\d.,]+|-?[\d., ]+\s*[$€£¥]", re.I)


def _is_code(column: Column) -> bool:
    return bool(headings.CODE.search(column.words) or headings.NUMBERING.search(column.words))


def _could_name_items(column: Column) -> bool:
    """Not a time of day, a sum of money or a mark, nor something else by its heading."""
    if column.kind != TEXT or column.mostly(_TIME_OR_MONEY.fullmatch):
        return False
    if column.mostly(lambda cell: len(cell) > 1 and numbers.is_yes_or_no(cell)):
        return False
    if headings.ITEM.search(column.words):
        return headings.quantity_rank(column.words) is None or not column.mostly(re.compile(r"\d").match)
    return not headings.NO_ITEM_NAME.search(column.words) and not holds_a_quantity(column)


def _is_item_code(column: Column) -> bool:
    """A column of numbers that is headed "SKU" or "item no", or "unique_id" as forecasting libraries have it."""
    rest = headings.NUMBERING.sub("", column.words).strip()
    is_of_items = headings.ITEM.fullmatch(rest) or headings.CODE.fullmatch(rest) or column.words == "unique id"
    return column.kind == NUMBER and bool(is_of_items)


def _is_group(column: Column) -> bool:
    """A category, a size or a shop, and no item itself."""
    is_named = headings.NAME.search(column.words) and "category" not in column.words
    return bool(headings.SHOP.search(column.words) or (headings.GROUP.search(column.words) and not is_named))


def _by_heading(texts: list[Column], codes: list[Column], date: Column | None) -> list[Column]:
    """The first kind that there is: an item's heading, one numeric code, a name, or a group of items."""
    of_items = [column for column in texts if headings.ITEM.search(column.words) or headings.CODE.search(column.words)]
    plain = [column for column in of_items if not _is_group(column)]
    named = [
        column
        for column in texts
        if headings.NAME.search(column.words) and not _is_group(column) and _varies(column, date)
    ]
    if named and len(plain) + len(codes) > 1 and all(map(_is_code, plain)):
        return named
    return plain or (codes if len(codes) == 1 else []) or named or of_items


def _by_variation(texts: list[Column], counted: list[Column], date: Column) -> list[Column]:
    """Text that varies within a day. Beside one quantity each shop is a series, and beside several none is."""
    items = item_columns(counted, [])
    varying = [column for column in texts if _varies(column, date)]
    if is_order_by_row(date, items):
        return []
    is_wide = len(items) > 1 and all(headings.quantity_rank(column.words) is None for column in counted)
    return [column for column in varying if not headings.SHOP.search(column.words)] or ([] if is_wide else varying)


def find_item(columns: list[Column], date: Column | None, questions: Questions) -> Column | None:
    """The column that names each row's item, if there is one."""
    for column in columns:
        if column.kind == BLANK and headings.ITEM.fullmatch(column.words):
            raise ValueError(f"the column {column.name!r} names no item: fill it in, or remove it")
    texts = [column for column in columns if _could_name_items(column)]
    counted = [column for column in columns if column.kind == NUMBER]
    may_be_coded = len(counted) > 1 or (date is not None and repeats(date))
    found = _by_heading(texts, [column for column in counted if may_be_coded and _is_item_code(column)], date)
    if not found and date is not None:
        found = _by_variation(texts, counted, date)
    return the_one(_finest(found or [column for column in texts if column.words == "name"]), "item", questions)


def _varies(column: Column, date: Column | None) -> bool:
    return date is None or distinct(date, column) > 1.1 * distinct(date) + 2


def _finest(columns: list[Column]) -> list[Column]:
    """A name before its code, and an item before the groups that it is in."""
    names = [column for column in columns if not _is_code(column)] or columns
    names.sort(key=lambda column: (-distinct(column), not headings.NAME.search(column.words)))
    return [column for column in names if column is names[0] or not determines(names[0], column)]


def other_names(columns: list[Column], item: Column) -> list[Column]:
    """The columns that name the same items in another way, as a code does."""
    headed = (headings.ITEM, headings.CODE, headings.NAME)
    named = [
        column
        for column in columns
        if _could_name_items(column) and any(words.search(column.words) for words in headed)
    ]
    return [
        column
        for column in (*named, *filter(_is_item_code, columns))
        if determines(column, item) and determines(item, column)
    ]
