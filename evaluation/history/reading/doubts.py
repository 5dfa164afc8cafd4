"""Rows that would be added up wrongly: in the future, there twice, in another unit, or sold off cheaply."""

import numpy as np

from evaluation.history.reading import headings, numbers
from evaluation.history.reading.header import TEXT
from evaluation.history.reading.questions import listed, typed_flag
from evaluation.history.reading.roles.layout import ITEM
from evaluation.history.reading.roles.quantity_column import IS_MONEY
from evaluation.history.reading.rows import Rows
from evaluation.history.reading.table import factorized, mapped, recoded
from evaluation.history.sales import days_between, name_key, today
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
