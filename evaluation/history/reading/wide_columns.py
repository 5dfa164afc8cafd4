"""The columns of a table in which each item has its own."""

from collections.abc import Callable, Sequence

import numpy as np

from evaluation.history.reading import headings
from evaluation.history.reading.columns import (
    Column,
    Findings,
    RowSample,
    counts_the_rows,
    distinct,
    products,
    repeats,
    totals_of_all,
    weighted_sums,
)
from evaluation.history.reading.flags import Questions, listed
from evaluation.history.reading.header import BLANK, NUMBER
from evaluation.history.reading.table import mapped
from evaluation.history.sales import name_key
from perish_env.common.compiled import Integers

Rule = Callable[[list[Column]], dict[Column, str]]  # The reason of each column that it shows to be no item.
_FEWEST_CALENDAR_DAYS = 14
_LOWEST_WHOLE_PRICE = 10  # One item may sell just twice as much as another in made-up data, but hardly ten times.
_MOST_NEGATIVE_DAYS = 0.1


def of_numbers(columns: list[Column]) -> list[Column]:
    """With those that are headed and blank, as a new item's is."""
    return [column for column in columns if column.kind == NUMBER or (column.kind == BLANK and column.words)]


def is_order_by_row(days: Integers, counted: list[Column]) -> bool:
    """Whether a row is one order, with a column for each item and blanks for those that it does not have."""
    items = [column for column in counted if column.kind == NUMBER and not headings.TOTAL.fullmatch(column.words)]
    if len(items) < 2 or any(headings.is_only_quantity(column.words) for column in items if column.words):
        return False
    gappy = [np.mean(~mapped(column.cells, str.strip)) > 0.1 for column in items]
    return int(sum(gappy)) >= len(items) / 2 and repeats(days)


def is_wide_beside(sample: RowSample, texts: list[Column], asked_for: Sequence[str], findings: Findings) -> bool:
    """Whether the items are the columns of numbers, though ``texts`` vary within a day and could name them."""
    keys = set(map(name_key, asked_for))
    if any(name_key(column.name) in keys for column in of_numbers(sample.columns)):
        return not any(name_key(text) in keys for column in texts for text in column.cells)
    items = item_columns(sample.columns, sample, (), Findings(Questions(), []))
    are_shops = all(headings.SHOP.search(column.words) for column in texts)
    if is_order_by_row(sample.days, items):
        is_doubtful = not are_shops and any(column.is_filled.all() for column in items)
    elif are_shops and len(items) > 1 and all(headings.quantity_rank(column.words) is None for column in items):
        is_doubtful = len(items) == 2 and _track_each_other(*items)
    else:
        return False
    if is_doubtful:
        findings.questions.append(
            f"{listed(column.name for column in items)} may be items, or figures of each {texts[0].name!r}: "
            "set --wide, or --item-column and --quantity-column"
        )
    return True


def _track_each_other(first: Column, second: Column) -> bool:
    """As a plan and its outcome do."""
    both = np.nan_to_num([first.values, second.values])
    return bool(np.abs(both[0] - both[1]).mean() < 0.3 * both.std(axis=1).min())


def item_columns(
    columns: list[Column], sample: RowSample | None, asked_for: Sequence[str], findings: Findings
) -> list[Column]:
    """Those of numbers that nothing shows to be something else, and those that the user asked for."""
    keys = set(map(name_key, asked_for))
    counted = of_numbers(columns)
    by_heading = {column: "is no item by its heading" for column in counted if headings.is_no_item(column.words)}
    findings.reasons |= by_heading
    items = [column for column in counted if column not in by_heading]
    counters = _counters(items, sample)
    if len(counters) < len(items):
        findings.reasons |= counters
        items = [column for column in items if column not in counters]
    rules: list[Rule] = [
        _totals,
        lambda items: _prices_and_amounts(items, counted),
        _weighted_sums,
        _often_negative,
        _flags,
        _beside_a_quantity,
        lambda items: _among_measurements(items, counted),
    ]
    for rule in rules:
        reasons = rule(items)
        if len(reasons) == len(items):  # The last columns are taken as they are, and checked as sales.
            continue
        items = [column for column in items if column not in reasons]
        findings.reasons |= reasons
        for column, reason in reasons.items():
            if name_key(column.name) not in keys:
                findings.skipped.append(column)
                findings.notes.append(f"Skipped the column {column.name!r}, which {reason}.")
    return [column for column in counted if column in items or name_key(column.name) in keys]


def _totals(items: list[Column]) -> dict[Column, str]:
    totals = [column for column in items if headings.TOTAL.fullmatch(name_key(column.name))]
    if items and not totals:
        totals = [items[place] for place in totals_of_all(np.array([item.values for item in items]).T)]
    return dict.fromkeys(totals, "is a total")


def _counters(items: list[Column], sample: RowSample | None) -> dict[Column, str]:
    calendar = {} if sample is None else _calendar(sample.days)
    reasons = {}
    for column in items:
        if headings.quantity_rank(column.words) is not None or not column.is_whole:
            continue
        is_index = column.index == 0 and not column.words and (np.diff(column.values[:20]) == 1).all()
        if is_index or counts_the_rows(column):
            reasons[column] = "counts the rows"
        elif sample is not None and sample.numbers_receipts(column):
            reasons[column] = "changes with every receipt"
        elif parts := [name for name, part in calendar.items() if np.array_equal(column.values, part)]:
            reasons[column] = f"is the {parts[0].partition(',')[0]}"
    return reasons


def _calendar(days: Integers) -> dict[str, Integers]:
    """The numbers that a date gives."""
    if distinct(days) < _FEWEST_CALENDAR_DAYS:
        return {}
    dates = days.astype("datetime64[D]")
    months = dates.astype("datetime64[M]")
    years = dates.astype("datetime64[Y]")
    weekdays = (days + 3) % 7
    thursdays = dates + (3 - weekdays)
    parts = {
        "weekday": weekdays,
        "weekday, from 1": weekdays + 1,
        "weekday, from Sunday": (weekdays + 1) % 7,
        "weekday, from 1 for Sunday": (weekdays + 1) % 7 + 1,
        "weekend": (weekdays >= 5).astype(np.int64),
        "week": (thursdays - thursdays.astype("datetime64[Y]")).astype(np.int64) // 7 + 1,
        "day of the month": (dates - months).astype(np.int64) + 1,
        "day of the year": (dates - years).astype(np.int64) + 1,
        "month": months.astype(np.int64) % 12 + 1,
    }
    return {name: part for name, part in parts.items() if np.ptp(part)} | {"year": years.astype(np.int64) + 1970}


def _prices_and_amounts(items: list[Column], counted: list[Column]) -> dict[Column, str]:
    reasons = {}
    for result, factors in products([column for column in counted if column.kind == NUMBER]):
        price, count = sorted(
            factors, key=lambda factor: (not factor.is_constant, factor.is_whole, distinct(factor.keys))
        )
        reasons[result] = f"is {count.name!r} times {price.name!r}"
        reasons[price] = f"is the price of {count.name!r}"
    if reasons:  # The table is then of one article, whose other figures never change.
        reasons = {column: "never changes" for column in items if column.is_constant} | reasons
    return {column: reason for column, reason in reasons.items() if column in items}


def _weighted_sums(items: list[Column]) -> dict[Column, str]:
    reasons = {}
    for column, weights in weighted_sums([item for item in items if item.kind == NUMBER]).items():
        names = listed(term.name for term in weights)
        if len(weights) > 1:
            reasons[column] = f"is the sum of {names}" if set(weights.values()) == {1} else f"is the takings of {names}"
            continue
        ((term, price),) = weights.items()
        if term.is_whole and (price >= _LOWEST_WHOLE_PRICE or not column.is_whole):
            reasons[column] = f"is {names} times a price"
    return reasons


def _often_negative(items: list[Column]) -> dict[Column, str]:
    negative = {column: np.count_nonzero(column.values < 0) for column in items}
    return {
        column: "is often negative"
        for column, count in negative.items()
        if count >= max(3, _MOST_NEGATIVE_DAYS * len(column.values))
    }


def _flags(items: list[Column]) -> dict[Column, str]:
    headed = [column for column in items if column.kind == NUMBER and headings.FLAG.search(column.words)]
    return {column: "is a flag" for column in headed if np.isin(np.nan_to_num(column.values), (0, 1)).all()}


def _beside_a_quantity(items: list[Column]) -> dict[Column, str]:
    """Beside "units sold" no other column is an item, and beside "scones sold", "sales" is money."""
    ranks = {column: headings.quantity_rank(column.words) for column in items}
    unnamed = [column for column in items if ranks[column] is not None and headings.is_only_quantity(column.words)]
    plain = [column for column in unnamed if ranks[column] in (0, 1)]
    if not plain and len({column.words for column in items if len(column.words) == 1}) == 1:
        plain = [column for column in items if column.words == "y"]  # As forecasting libraries head it.
    if len(plain) == 1 and all(ranks[column] is None for column in items if column not in unnamed):
        return {column: f"stands beside {plain[0].name!r}" for column in items if column not in plain}
    if any(rank in (0, 1) for rank in ranks.values()):
        return {column: "looks like takings" for column in unnamed if ranks[column] == len(headings.QUANTITIES) - 1}
    return {}


def _among_measurements(items: list[Column], counted: list[Column]) -> dict[Column, str]:
    """Columns of fractions, where the items that come first are counted and a measurement comes after those."""
    measured = [column.index for column in counted if headings.is_measurement(column.words)]
    whole = [column.index for column in items if column.is_whole]
    if not measured or not whole or max(whole) > min(measured):
        return {}
    later = [column for column in items if column.index > min(measured) and column.kind == NUMBER]
    return dict.fromkeys(later, "is a fraction among measurements")


def may_be_a_code(sample: RowSample, items: list[Column]) -> Column | None:
    """A column of numbers that tells apart the rows of each day, as a code would and sales would not."""
    days = distinct(sample.days)
    rows = len(sample.days)
    if rows < 1.5 * days or is_order_by_row(sample.days, items):
        return None
    others = [column for column in sample.columns if column.kind == NUMBER and not headings.is_no_item(column.words)]
    counted = [column for column in others if column in items or sample.recurs(column)]
    for column in counted:
        if not column.is_whole or headings.quantity_rank(column.words) is not None:
            continue
        if not sample.is_a_grid(column.keys) and np.mean(column.values > 0) < 0.9:  # Every row has a code.
            continue
        values = np.unique(column.values[~np.isnan(column.values)])
        if values.size < 2:
            continue
        is_few = len(counted) > 1 and values.size <= 2 * rows / days
        is_narrow_or_sparse = np.ptp(values) < values[0] / 5 or values.size < np.ptp(values) / 5
        is_like_codes = values[0] >= 100 and values.size <= rows / 4 and is_narrow_or_sparse
        may_be_codes = is_few or is_like_codes or sample.is_a_grid(column.keys)
        if may_be_codes and distinct(sample.days, column.keys) > 1.4 * days:
            return column
    return None
