"""Rows that may be added up wrongly, such as those that are there twice, voided, in another unit or cut off."""

import numpy as np

from evaluation.history.reading import dates, headings, numbers
from evaluation.history.reading.columns import Column
from evaluation.history.reading.dates import MINUTES_A_DAY
from evaluation.history.reading.flags import listed, typed_flag
from evaluation.history.reading.header import NUMBER, TEXT
from evaluation.history.reading.layout import ITEM
from evaluation.history.reading.quantity_column import IS_MONEY
from evaluation.history.reading.rows import Rows
from evaluation.history.reading.table import Cells, factorized, mapped, recoded, texts_of
from evaluation.history.sales import days_between, name_key, tidy_name, today
from evaluation.output.tables import counted
from perish_env.common.compiled import Integers, Reals

RULES_FOR_REPEATS = ("drop", "add")
_FEWEST_PAIRS = 10  # Of equal rows. Fewer may be chance.
_NEARLY_ALL = 0.9
_MIXER = 0x9E3779B97F4A7C15
_UNITS = {
    spelling: unit
    for unit, spellings in {
        "kg": "kg kgs kilo kilogram kilograms",
        "g": "g gr gram grams",
        "lb": "lb lbs",
        "oz": "oz",
        "l": "l ltr litre litres liter liters",
        "ml": "ml",
        "piece": "ea each pc pcs piece pieces st stk stück unit units",
        "case": "case cases box boxes carton crate",
        "dozen": "doz dozen",
    }.items()
    for spelling in spellings.split()
}
_REDUCED = 0.6  # Of the usual price, or less. A smaller size under the same name is seldom that cheap.

_ROWS_JUDGED = 2_000
_SHORTEST_NIGHT = 180  # Minutes.

_DAYS_COMPARED = 56
_FEWEST_DAYS = 3
_FEWEST_LATER_ROWS = 6  # With fewer on most such days, a quiet afternoon may explain it.
_LEAST_LATER_SHARE = 0.1


def check_the_future(rows: Rows) -> None:
    """Refuse dates past tomorrow that stand apart from the others. Made-up sales may run on into the future."""
    if rows.start is None:
        return
    is_ahead = rows.days > days_between(rows.start, today()) + 1
    if not is_ahead.any():
        return
    first = int(rows.days[is_ahead].min())
    fact = f"{counted(int(is_ahead.sum()), 'row')} in the future, from {rows.start + first}"
    line = rows.lines[rows.days == first][0]
    is_apart = first > 0 and not rows.is_open[first - 1]
    if is_apart and is_ahead.mean() < 1 - _NEARLY_ALL:
        raise ValueError(f"line {line}: it has {fact}: correct the date{rows.way_to_leave_out(is_ahead)}")
    rows.notes.append(f"It has {fact} (line {line}): for today's order, give --date today.")


def settle_repeated_days(rows: Rows, rule: str | None) -> None:
    """Two exports that overlap give a run of days on which each row is there twice."""
    if rule == "add" or rows.start is None:
        return
    keys = _keys_of_whole_rows(rows)
    unpaired = np.zeros(len(rows.is_open), np.uint64)
    np.bitwise_xor.at(unpaired, rows.days, keys)
    if unpaired[rows.is_open].all():  # The usual case, which needs no sorting.
        return
    order = np.argsort(keys, kind="stable")
    starts = np.flatnonzero(np.append(True, np.diff(keys[order]) != 0))
    copies = np.diff(starts, append=len(keys))
    days = rows.days[order[starts]]
    open_days = np.flatnonzero(rows.is_open)
    kinds, pairs, odd = (np.bincount(days, which, len(rows.is_open)) for which in (None, copies == 2, copies % 2))
    is_doubled = ((odd == 0) & (pairs >= _NEARLY_ALL * kinds) & (kinds > 0))[open_days]
    runs = np.cumsum(~is_doubled)
    pairs_in_the_run = np.bincount(runs, pairs[open_days] * is_doubled)[runs]
    doubled = open_days[is_doubled & (pairs_in_the_run >= _FEWEST_PAIRS)]
    if not doubled.size:
        return
    if rule is None:
        raise ValueError(
            f"every row is there twice on {counted(doubled.size, 'day')} from {rows.start + doubled[0]}, as when two "
            "exports overlap: set --repeated-rows drop, or --repeated-rows add if they are all sales"
        )
    is_a_copy = np.zeros(len(keys), bool)
    is_a_copy[order] = (np.arange(len(keys)) - np.repeat(starts, copies)) % 2 == 1
    rows.drop(is_a_copy & np.isin(rows.days, doubled), "that repeat others")


def _keys_of_whole_rows(rows: Rows) -> np.ndarray:
    """A hash of all the cells of each."""
    table = rows.table
    keys = np.zeros(len(table.cells), np.uint64)
    for cells in [*map(table.column, range(table.width)), *table.clocks.values()]:
        keys += cells.codes.astype(np.uint64)
        keys *= np.uint64(_MIXER)
        keys ^= keys >> np.uint64(32)
    return np.asarray(keys[rows.frame.index])


def _unit_of(text: str) -> str:
    return _UNITS.get(name_key(text).rstrip("."), "")


def of_mixed_units(rows: Rows, names: list[str], items: list[Integers]) -> dict[str, str]:
    """An error for each item whose quantities are in several units, where a column says so."""
    errors = {}
    for column in rows.layout.beside:
        # The G and L of a column of sizes are no units.
        if column.kind != TEXT or headings.VARIANT.search(column.words) or not column.mostly(_unit_of):
            continue
        codes, units = factorized(recoded(rows[column.index], _unit_of))
        has_unit = np.zeros((len(names), len(units)), bool)
        for of_rows in items:
            has_unit[of_rows, codes] = True
        has_unit &= np.array(units) != ""
        for item in np.flatnonzero(has_unit.sum(axis=1) > 1).tolist():
            found = np.array(units)[has_unit[item]].tolist()
            errors[names[item]] = (
                f"its quantities are in several units ({listed(found)}) by the column {column.name!r}: convert them, "
                f"keep one with --where, or add them up all the same with {typed_flag('ignore_column', column.name)}"
            )
    return errors


def at_a_reduced_price(rows: Rows, item: Integers) -> Reals | None:
    """Each row's units if it was sold far below its item's usual price, on a day that also had that price."""
    layout = rows.layout
    priced = [column for column in layout.beside if headings.PRICE.search(column.words)]
    priced = [column for column in priced if not headings.TAKINGS.search(column.words)]
    if len(priced) != 1 or ITEM not in layout.places or IS_MONEY in layout.reasons.get(priced[0].index, ""):
        return None
    prices = mapped(rows[priced[0].index], lambda text: rows.number(numbers.without_currency(text)), float)
    usual = _usual_prices(item, prices)[item]
    item_days = item * len(rows.is_open) + rows.days
    units = mapped(rows[rows.quantities[0]], rows.quantity, float)
    is_reduced = (prices > 0) & (prices <= _REDUCED * usual) & (units > 0)
    is_reduced[is_reduced] = np.isin(item_days[is_reduced], item_days[prices == usual])
    if not is_reduced.any():
        return None
    rows.notes.append(
        f"{counted(int(is_reduced.sum()), 'row')} sold at {1 - _REDUCED:.0%} or more below the usual price (the first "
        f"on line {rows.lines[is_reduced][0]}). Those units leave the shelf, but are not forecast as demand: to count "
        f"them, give {typed_flag('ignore_column', priced[0].name)}."
    )
    return np.where(is_reduced, units, np.nan)


def _usual_prices(items: Integers, prices: Reals) -> Reals:
    """For each item, the highest price that at least half its rows have, or NaN."""
    distinct, places = np.unique(prices, return_inverse=True)
    pairs, counts = np.unique(items * len(distinct) + places, return_counts=True)
    owners, which = np.divmod(pairs, len(distinct))
    is_usual = 2 * counts >= np.bincount(items)[owners]
    usual = np.full(items.max() + 1, np.nan)
    np.fmax.at(usual, owners[is_usual], distinct[which[is_usual]])
    return usual


def on_what_is_added_up(rows: Rows) -> list[str]:
    """Rows past midnight or of several shops, and those that are voided or refunded."""
    notes = []
    if rows.start is not None and rows.forms.zone is None and rows.forms.day_ends is None:
        notes += _on_midnight(rows.clocks())
    for column in rows.layout.unused:
        is_mark = headings.VOID.search(column.words) and not headings.MONEY.search(column.words)
        is_status = headings.STATUS.search(column.words)
        is_shop = headings.SHOP.search(column.words) and not is_status
        if is_shop or column.index == rows.layout.parts:
            notes += _on_parts(column, recoded(rows[column.index], tidy_name), "shops" if is_shop else None)
        if is_mark or is_status:
            cells = recoded(rows[column.index], tidy_name)
            notes += _on_voided(column, cells, mapped(cells, numbers.truth if is_mark else _says_voided), rows)
        if not rows.layout.quantities and column.kind == NUMBER and headings.MONEY.search(column.words):
            notes += _on_negative_money(column, rows)
    return notes


def _says_voided(text: str) -> bool:
    return bool(headings.VOID.search(headings.words_of(text)))


def _on_parts(column: Column, cells: Cells, noun: str | None) -> list[str]:
    parts = list(filter(None, texts_of(cells)))
    if len(parts) < 2:
        return []
    what = noun or f"values of {column.name!r}"
    flag = typed_flag("where", f"{column.name}={parts[0]}")
    return [f"Rows of {len(parts):,} {what} were added up ({listed(parts)}): keep one with {flag}."]


def _on_voided(column: Column, cells: Cells, is_marked: np.ndarray, rows: Rows) -> list[str]:
    """A negative row takes back its sale, so to leave it out would count a sale that was undone."""
    if not is_marked.any():
        return []
    units = np.nansum([mapped(rows[each][is_marked], rows.quantity, float) for each in rows.quantities], axis=0)
    marks = cells[is_marked]
    notes = []
    if (units < 0).any():
        notes.append(
            f"The column {column.name!r} marks {counted(int((units < 0).sum()), 'row')} as voided or refunded, which "
            "are negative, and so were subtracted."
        )
    if (units > 0).any():
        never_negative = [mark for mark in texts_of(marks[units > 0]) if mark not in marks[units < 0]]
        flags = [typed_flag("where", f"{column.name}!={mark}") for mark in never_negative[:5]]
        advice = f"leave them out with {' '.join(flags)}" if flags else "check that each has a negative row to undo it"
        notes.append(
            f"The column {column.name!r} marks {counted(int((units > 0).sum()), 'row')} as voided or refunded, which "
            f"were added up too: {advice}."
        )
    return notes


def _on_negative_money(column: Column, rows: Rows) -> list[str]:
    if "discount" in column.words:
        return []
    is_negative = mapped(rows[column.index], rows.number, float) < 0
    if not is_negative.any():
        return []
    return [
        f"{counted(int(is_negative.sum()), 'row')} with a negative {column.name!r} counted as a sale each, and may be "
        f"refunds (the first on line {rows.lines[is_negative][0]})."
    ]


def _on_midnight(clocks: Cells) -> list[str]:
    """A warning if the dates seem to be other days than the shop's."""
    some = clocks[:: len(clocks) // _ROWS_JUDGED + 1]
    is_universal = mapped(some, dates.offset, float) == 0
    minutes = mapped(some, dates.minutes, float)
    minutes = np.unique(minutes[is_universal if is_universal.any() else ~np.isnan(minutes)]).astype(np.int64)
    if not minutes.size:
        return []
    advice = "set --timezone, as in --timezone America/Chicago"
    if is_universal.any() and _is_midnight_in_the_east(minutes):
        return [
            f"Its times are in UTC, and seem to be midnight at the shop, so each date may be a day early: {advice}."
        ]
    gaps = np.diff(minutes, append=minutes[0] + MINUTES_A_DAY)
    if gaps[-1] >= _SHORTEST_NIGHT or minutes.size < 3:
        return []
    if is_universal.any():
        return [f"Its times are in UTC, and sales run through midnight there, which splits the shop's day: {advice}."]
    closes = minutes[gaps.argmax()]
    if gaps.max() < _SHORTEST_NIGHT or closes == 0:  # It never closes, or 00:00 stands for no time.
        return []
    return [
        f"Its sales run past midnight: to count them with the evening before, give --day-ends {closes // 60 + 1:02}:00."
    ]


def _is_midnight_in_the_east(minutes: Integers) -> bool:
    """One time in the second half of the day, or two that summer time sets an hour apart."""
    return bool(set(minutes - minutes[0]) <= {0, 60} and minutes[0] > MINUTES_A_DAY / 2 and minutes[0] % 15 == 0)


def cut_off_at(rows: Rows) -> str | None:
    """The time of the last sale, if the same weekday has nearly always had many more after it."""
    day_ends = rows.forms.day_ends or 0
    last_day = len(rows.is_open) - 1
    is_recent = rows.days >= last_day - _DAYS_COMPARED
    recent = np.unique(rows.days[is_recent])
    earlier = recent[recent < last_day]
    alike = earlier[(last_day - earlier) % 7 == 0]
    compared = alike if alike.size >= _FEWEST_DAYS else earlier
    is_recent[is_recent] = np.isin(rows.days[is_recent], [*compared, last_day])
    days = rows.days[is_recent]
    if rows.start is None or last_day not in days or compared.size < _FEWEST_DAYS:
        return None
    minutes = (rows.minutes(is_recent) - day_ends) % MINUTES_A_DAY
    if np.isnan(minutes).any() or not np.ptp(minutes):
        return None
    latest = int(minutes[days == last_day].max())
    later = np.array([np.count_nonzero(minutes[days == day] > latest) for day in compared])
    totals = np.array([np.count_nonzero(days == day) for day in compared])
    if np.quantile(later, 0.25) < _FEWEST_LATER_ROWS or np.median(later / totals) < _LEAST_LATER_SHARE:
        return None
    hour, minute = divmod((latest + day_ends) % MINUTES_A_DAY, 60)
    return f"{hour:02}:{minute:02}"
