"""Rows added up by item and day."""

import collections
import dataclasses
import math
from collections.abc import Callable

import numpy as np

from evaluation.history.reading import dates, numbers
from evaluation.history.reading.columns import totals_of_all
from evaluation.history.reading.doubts import at_a_reduced_price, of_mixed_units
from evaluation.history.reading.header import tidy_label
from evaluation.history.reading.layout import DELIVERED, ITEM, LEFTOVER, SOLD_OUT
from evaluation.history.reading.rows import Rows
from evaluation.history.reading.table import MAX_CELLS, mapped
from evaluation.history.sales import Sales, name_key
from evaluation.output.tables import counted
from perish_env import TooLargeError
from perish_env.common.compiled import Reals
from perish_env.engine.grid import MAX_QUANTITY

MAX_SALES = 1e15
_NEARLY_A_WEEK = 6  # Days, since a weekly total may be dated a day late.
_MOST_GAPS = 0.9
_DAYS_CHECKED = 400  # For an item that adds up the others.
_MOST_NEGATIVE_TOTALS = 0.25
_FEWEST_NEGATIVE_TOTALS = 5


class _Days:
    """Arrays by item and day."""

    def __init__(self, rows: Rows) -> None:
        self.rows = rows
        self.names, self.items = rows.item_names()
        self.shape = len(self.names), len(rows.is_open)
        if self.shape[0] * self.shape[1] > MAX_CELLS:
            raise TooLargeError(
                f"{self.shape[0]:,} items over {self.shape[1]:,} days are over {MAX_CELLS:,} quantities: split the file"
            )
        # Of the first column's cells in a flat array. Each further column is the next item.
        self._places = self.items[0] * self.shape[1] + rows.days

    def sums(self, function: Callable[[str], object], dtype: type = bool) -> np.ndarray:
        """The sum over each item and day of a function of its quantities' cells. That of bools is whether any holds."""
        sums: np.ndarray = np.zeros(self.shape, dtype)
        for place, column in enumerate(self.rows.quantities):
            cells = self.rows[column]
            by_text: np.ndarray = np.fromiter(map(function, cells.categories), dtype)
            if by_text.any():
                np.add.at(sums[place:].ravel(), self._places, by_text.take(cells.codes))
        return sums

    def added_up(self, figures: Reals) -> Reals:
        """The sum over each item and day of a figure for each row. It is NaN where no row has one."""
        is_given = ~np.isnan(figures)
        places = (self.items[0][is_given], self.rows.days[is_given])
        sums = np.full(self.shape, np.nan)
        sums[places] = 0
        np.add.at(sums, places, figures[is_given])
        return np.round(sums, 9)

    def report(self, found: np.ndarray, rule: str, noun: str = "daily total") -> None:
        """Note how often a rule applied, and where first."""
        if found.any():
            item, day = np.unravel_index(np.argmax(found), found.shape)
            where = Sales({}, self.rows.start).label(int(day))
            if noun != "date":
                where = f"{self.names[item]!r}, {where}"
            self.rows.notes.append(f"{counted(int(np.count_nonzero(found)), noun)} {rule} (the first: {where}).")

    def errors(self) -> dict[str, str]:
        """For each item with a cell that is no quantity, the first one."""
        rows = self.rows

        def is_bad(text: str) -> bool:
            return not numbers.is_blank(text) and not abs(rows.number(text)) <= MAX_SALES

        errors = {}
        for column, items in zip(rows.quantities, self.items, strict=True):
            bad = np.flatnonzero(mapped(rows[column], is_bad))
            for row in bad[np.unique(items[bad], return_index=True)[1]]:
                cell = f"line {rows.frame.index[row] + 1}: {rows[column][row]!r:.60}"
                errors[self.names[items[row]]] = f"{cell} is not a quantity: correct it, or leave it blank"
        return errors

    def aliases(self) -> dict[str, str]:
        """The item of each code or other name that stands for just one."""
        found = collections.defaultdict(set)
        for column in self.rows.layout.other_names:
            pairs = self.rows.frame[[column]].assign(item=self.items[0]).drop_duplicates()
            for alias, item in pairs.itertuples(index=False):
                found[tidy_label(alias)].add(self.names[item])
        return {alias: owners.pop() for alias, owners in found.items() if alias and len(owners) == 1}


def add_up(rows: Rows, missing_is_zero: bool, is_forecast: bool) -> Sales:
    """The sales, with a note for each rule that applied."""
    days = _Days(rows)
    is_open = rows.is_open
    gaps = np.diff(np.flatnonzero(is_open))
    is_weekly = gaps.size >= 3 and np.mean(gaps >= _NEARLY_A_WEEK) >= _MOST_GAPS
    if is_weekly and not missing_is_zero and not is_forecast:
        raise ValueError(
            "its dates are a week or more apart, and daily sales are needed: if they are, set --missing-days zero"
        )
    errors = of_mixed_units(rows, days.names, days.items) | days.errors()
    totals = days.sums(rows.quantity, float)
    counts = days.sums(lambda _: 1, np.int32)
    np.round(totals, 9, out=totals)  # So that the order of the rows cannot show in the last digit.
    _check_signs(totals)
    if rows.layout.blanks_are_zero:
        rows.notes.append("Each row was taken as one order, in which a blank is none of that item.")
    if rows.layout.quantities:
        days.report(counts > 1, "came from several rows, which were added up")
    if not is_forecast:
        days.report((counts == 0) & is_open, "had no row on a date that other items have: taken as zero")
        is_blank = days.sums(
            lambda text: numbers.is_blank(text) and not numbers.is_error(text) and math.isnan(rows.quantity(text))
        )
        days.report(is_blank, "had a blank cell: left out as unknown")
        is_unavailable = days.sums(lambda text: numbers.is_blank(text) and numbers.is_error(text))
        days.report(is_unavailable, "had the error #N/A, for not available: left out as unknown")
    days.report(days.sums(lambda text: rows.number(text) < 0) & (totals >= 0), "had returns, which were subtracted")
    days.report(totals < 0, "came out negative: left out as unknown")
    totals[totals < 0] = np.nan
    if is_forecast:
        totals[counts == 0] = np.nan
    else:
        rule = "taken as zero" if missing_is_zero else "left out as unknown, unless --missing-days is zero"
        days.report(~is_open[None], f"had no row: {rule}", "date")
        totals[:, ~is_open] = 0 if missing_is_zero else np.nan

    kept = {name: daily for name, daily in zip(days.names, totals, strict=True) if name not in errors}
    if ITEM in rows.frame and len(kept) == len(totals):
        for place in totals_of_all(totals[:, :_DAYS_CHECKED].T):
            rows.notes.append(f"Skipped {days.names[place]!r}, which is the total of the other items on every day.")
            del kept[days.names[place]]
    quantities = {name: kept[name] for name in sorted(kept, key=name_key)}
    sales = Sales(quantities, rows.start, rows.notes, errors, aliases=days.aliases() | rows.former_names)
    return sales if is_forecast else _with_the_shelf(sales, days)


def _check_signs(totals: Reals) -> None:
    negative = int(np.count_nonzero(totals < 0))
    share = negative / max(negative + int(np.count_nonzero(totals > 0)), 1)
    if negative >= _FEWEST_NEGATIVE_TOTALS and share > _MOST_NEGATIVE_TOTALS:
        raise ValueError(
            f"{share:.0%} of its daily quantities are negative, which returns cannot explain: give units sold, and not "
            "standardised figures or changes in stock, or set --quantity-column"
        )


def _with_the_shelf(sales: Sales, days: _Days) -> Sales:
    """With the deliveries, the leftovers and the days that sold out, as far as columns were named for those."""
    rows = days.rows
    places = rows.layout.places

    def by_item(figures: np.ndarray) -> dict[str, np.ndarray]:
        return {name: daily for name, daily in zip(days.names, figures, strict=True) if name in sales.quantities}

    if (reduced := at_a_reduced_price(rows, days.items[0])) is not None:
        sales = dataclasses.replace(sales, reduced=by_item(np.nan_to_num(days.added_up(reduced))))
    marks = np.zeros(days.shape, bool)
    if SOLD_OUT in places:
        marked = _sold_out(rows, places[SOLD_OUT])
        for items in days.items:
            marks[items[marked], rows.days[marked]] = True
    if DELIVERED in places:
        deliveries = np.nan_to_num(days.added_up(_figures(rows, places[DELIVERED])))
        sales = dataclasses.replace(sales, deliveries=by_item(deliveries))
    if LEFTOVER in places:
        leftovers = days.added_up(_figures(rows, places[LEFTOVER]))
        marks |= leftovers == 0
        sales = dataclasses.replace(sales, leftovers=by_item(leftovers))
    if SOLD_OUT in places or LEFTOVER in places:
        return dataclasses.replace(sales, sold_out=by_item(marks))
    guesses = {name: _emptied(sales.quantities[name], delivered) for name, delivered in sales.deliveries.items()}
    return dataclasses.replace(sales, sold_out=guesses, marks_are_guesses=bool(guesses))


def _figures(rows: Rows, column: int) -> Reals:
    """Each row's number in a column of deliveries or leftovers, with NaN for a blank."""
    figures = mapped(rows[column], rows.number, float)
    is_wrong = ~mapped(rows[column], numbers.is_blank) & ~((figures >= 0) & (figures <= MAX_QUANTITY))
    if is_wrong.any():
        line, text = rows.first(is_wrong, column)
        raise ValueError(
            f"line {line}: {text!r:.60} in the column {rows.layout.names[column]!r} is not a quantity: correct it, or "
            "leave it blank"
        )
    return figures


def _sold_out(rows: Rows, column: int) -> np.ndarray:
    """Whether each row is marked as sold out."""
    is_unclear = mapped(rows[column], lambda text: numbers.truth(text) is None and not dates.readings(text))
    if is_unclear.any():
        line, text = rows.first(is_unclear, column)
        raise ValueError(f"line {line}: {text!r:.60} does not say whether it sold out: write true, false or a number")
    if len(rows.quantities) > 1:
        rows.notes.append("The marks of sold-out days were taken to hold for every item.")
    return mapped(rows[column], lambda text: numbers.truth(text) is not False)  # A date says when it sold out.


def _emptied(sold: Reals, delivered: Reals) -> np.ndarray:
    """The days that sold out, without a lifetime: 1 is taken if no day sold more than it got, and otherwise no end."""
    surplus = np.round(delivered - np.nan_to_num(sold), 6)
    if (surplus >= 0).all():
        return np.asarray(surplus == 0)
    balance = np.round(np.cumsum(surplus), 6)
    return np.asarray(balance <= np.minimum.accumulate(np.minimum(balance, 0)))
