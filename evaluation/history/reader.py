"""Reading sales as people keep them. docs/sales-files.md states the rules."""

import collections
import re
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from evaluation.history.reading import dates, numbers
from evaluation.history.reading.cells import MAX_CELLS, Cells, read_cells
from evaluation.history.reading.layout import TOTAL, Layout, Wanted, find_layout, is_transposed
from evaluation.history.sales import Sales, name_key, tidy_name
from perish_env import TooLargeError
from perish_env.common.compiled import Integers, Reals
from perish_env.common.files import PathLike
from perish_env.errors import require, unknown

MAX_DAYS = 40_000
MAX_SALES = 1e15
_COMMENT = re.compile(r"#(?![\w/]+[!?]$|n/a$|nv$)")  # But not a spreadsheet's error, such as #DIV/0!
_MISSING_DAYS = ("unknown", "zero")


class _Coded(NamedTuple):
    """Cells as indices into their distinct texts, so that each text is parsed once."""

    codes: Integers
    texts: list[str]

    @classmethod
    def of(cls, cells: np.ndarray) -> "_Coded":
        codes, texts = require("pandas", "data").factorize(cells.ravel())
        return cls(codes.reshape(cells.shape), list(texts))

    def map(self, function: Callable[[str], Any], dtype: Any = bool) -> np.ndarray:
        return np.array([function(text) for text in self.texts], dtype)[self.codes]

    def recoded(self, function: Callable[[str], str]) -> "_Coded":
        merged = _Coded.of(np.array([function(text) for text in self.texts], object))
        return _Coded(merged.codes[self.codes], merged.texts)

    def select(self, rows: np.ndarray) -> "_Coded":
        used = np.zeros(len(self.texts), bool)
        used[self.codes[rows]] = True
        return _Coded((np.cumsum(used) - 1)[self.codes[rows]], [self.texts[code] for code in np.flatnonzero(used)])


def read_sales(
    path: PathLike,
    *,
    date_column: str | None = None,
    item_column: str | None = None,
    quantity_column: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    missing_days: str = "unknown",
    encoding: str | None = None,
    sheet: str | None = None,
    sold_out_column: str | None = None,
) -> Sales:
    """Read delimited text or an .xlsx workbook: a column an item, rows of date, item and quantity, or one column.

    The keywords settle what the file leaves open, and each error names the one to use.

    Args:
        path: The file.
        date_column, item_column, quantity_column: A heading, or a column's number from 1.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``.
        decimal: ``"point"`` or ``"comma"``.
        missing_days: Whether a date with no row is ``"unknown"`` or had ``"zero"`` sales.
        encoding: A text file's encoding.
        sheet: A workbook's sheet.
        sold_out_column: The column that marks the days that sold out: true, or above 0.
    """
    wanted = Wanted(date_column, item_column, quantity_column, sold_out_column)
    return _read(path, wanted, date_order, decimal, missing_days, encoding, sheet)


def read_forecast(path: PathLike, *, date_order: str | None = None, decimal: str | None = None) -> Sales:
    """Read your own forecast: an expected quantity by date and item, in any layout that ``read_sales`` takes.

    A day with no row or a blank cell is NaN, which means that the forecast does not cover it.
    """
    expected = _read(path, Wanted(is_forecast=True), date_order, decimal)
    if expected.start is None:
        raise ValueError(f"{path}: a forecast needs a column of dates")
    return expected


def _read(
    path: PathLike,
    wanted: Wanted,
    date_order: str | None,
    decimal: str | None,
    missing_days: str = "unknown",
    encoding: str | None = None,
    sheet: str | None = None,
) -> Sales:
    for name, value, known in (
        ("date order", date_order or "dmy", dates.ORDERS),
        ("decimal mark", decimal or ".", numbers.MARKS),
        ("rule for missing days", missing_days, _MISSING_DAYS),
    ):
        if value not in known:
            raise ValueError(unknown(name, value, known))
    notes: list[str] = []
    try:
        cells = read_cells(path, notes, encoding, sheet, decimal)
        if not cells.values.size:
            raise ValueError("it is empty")
        if is_transposed(cells.values):
            cells = Cells(cells.values.T, cells.decimal)
            notes.append("The dates run across the top, so a line number below is a column's.")
        table = _Table(cells, find_layout(cells.values, notes, wanted), notes, decimal and numbers.MARKS[decimal])
        return table.sales(date_order, missing_days == "zero", wanted.is_forecast)
    except ValueError as error:
        kind = TooLargeError if isinstance(error, TooLargeError) else ValueError
        raise kind(str(error) if str(error).startswith(str(path)) else f"{path}: {error}") from None


def _counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


class _Table:
    """The rows of data, without those that are empty, totals, remarks or repeated headers."""

    def __init__(self, cells: Cells, layout: Layout, notes: list[str], decimal: str | None) -> None:
        self.layout, self.notes = layout, notes
        self.body = body = cells.values[layout.first_row :]
        self.lines = np.arange(len(body)) + layout.first_row + 1
        self.cells = _Coded.of(body[:, layout.quantities])
        self.dates = (
            None
            if layout.date is None
            else _Coded.of(body[:, layout.date]).recoded(lambda text: dates.TIME.sub("", text))
        )
        self.items = None if layout.item is None else _Coded.of(body[:, layout.item]).recoded(tidy_name)
        self.mark = decimal or numbers.decimal_mark(self.cells.texts, cells.decimal)
        self._drop_other_rows()

    def _values(self) -> Reals:
        return self.cells.map(lambda text: numbers.readings(text).get(self.mark, np.nan), float)

    def _drop_other_rows(self) -> None:
        values, layout = self._values(), self.layout
        has_number = np.asarray(~np.isnan(values).all(axis=1))
        is_total = np.zeros(len(values), bool)
        if self.items is not None:
            is_total |= self.items.map(lambda text: bool(TOTAL.fullmatch(name_key(text))))
        if self.dates is not None:
            suspects = np.flatnonzero(~self.dates.map(lambda text: bool(dates.readings(text, True))))
        elif self.body.shape[1] > 1:
            suspects = np.arange(len(values))
        else:
            suspects = np.flatnonzero(~has_number)
        empty, remark = np.zeros(len(values), bool), np.zeros(len(values), bool)
        header = [name_key(layout.names[column]) for column in layout.quantities]
        for row in suspects:
            filled = [name_key(cell) for cell in self.body[row] if cell.strip()]
            empty[row] = not filled
            is_total[row] |= any(map(TOTAL.fullmatch, filled))
            repeats_header = [name_key(cell) for cell in self.body[row, layout.quantities]] == header
            is_remark = not has_number[row] and (self.dates is not None or any(map(_COMMENT.match, filled)))
            remark[row] = bool(filled) and not is_total[row] and (repeats_header or is_remark)
        if self.dates is None and (numbered := np.flatnonzero(has_number)).size:
            # A label on a line of its own comes just above its total, and whatever else follows the data is a remark.
            is_total[1:] |= is_total[:-1] & ~has_number[:-1] & (np.arange(1, len(values)) == numbered[-1])
            remark[numbered[-1] + 1 :] = ~empty[numbered[-1] + 1 :] & ~is_total[numbered[-1] + 1 :]
        keep = ~(empty | is_total | remark)
        last = np.flatnonzero(keep)[-1:]
        # A last row with no date, or in a file with none, that adds up the others is a total without a label.
        if last.size and keep.sum() > 5 and (self.dates is None or last[0] in suspects):
            others = np.nansum(values[keep][:-1], axis=0)
            if (
                others.any()
                and np.count_nonzero(values[keep][:-1]) > 2
                and np.allclose(np.nan_to_num(values[last[0]]), others)
            ):
                is_total[last], keep[last] = True, False
        for rows, what in ((is_total, "of totals"), (remark, "with no sales, such as remarks or a repeated header")):
            if rows.any():
                self.notes.append(
                    f"Skipped {_counted(rows.sum(), 'row')} {what} (the first on line {self.lines[rows][0]})."
                )
        inner = empty[np.argmax(keep) : len(keep) - np.argmax(keep[::-1])]
        if self.dates is None and inner.any():
            self.notes.append(f"Skipped {_counted(inner.sum(), 'empty row')} between the quantities.")
        if not keep.any():
            raise ValueError("no rows of quantities were found")
        self.lines, self.cells = self.lines[keep], self.cells.select(keep)
        self.dates, self.items = (None if coded is None else coded.select(keep) for coded in (self.dates, self.items))

    def _days(self, order: str | None) -> tuple[np.datetime64 | None, Integers]:
        """The first date, and each row's days after it."""
        if self.dates is None:
            self.notes.append("There are no dates, so rows are taken as consecutive days, with no weekdays.")
            return None, np.arange(len(self.lines))
        texts = self.dates.texts
        for code, text in enumerate(texts):
            found = dates.readings(text, True)
            if not found or (order and order not in found):
                line = self.lines[np.argmax(self.dates.codes == code)]
                fault = (
                    f"{text!r} is not a date{f' in the order {order}' if found else ''}"
                    if text.strip()
                    else "it has no date"
                )
                raise ValueError(f"line {line}: {fault}: correct or remove that row")
        order = order or dates.choose_order(texts)
        days = self.dates.map(lambda text: dates.readings(text, True)[order], "datetime64[D]")
        if (days.max() - days.min()).astype(np.int64) >= MAX_DAYS:
            raise TooLargeError(
                f"its dates run from {days.min()} to {days.max()}, over {MAX_DAYS:,} days: look for a wrong year"
            )
        return days.min(), (days - days.min()).astype(np.int64)

    def _item_names(self) -> tuple[list[str], Integers]:
        """The items, and the item of each quantity."""
        if self.items is None:
            names = [self.layout.names[column] for column in self.layout.quantities]
            for key, count in collections.Counter(map(name_key, names)).items():
                if count > 1:
                    raise ValueError(f"{count} columns are named {key!r}: rename them, or set --quantity-column")
            return names, np.broadcast_to(np.arange(len(names)), self.cells.codes.shape)
        if "" in self.items.texts:
            unnamed = self.items.codes == self.items.texts.index("")
            raise ValueError(f"line {self.lines[unnamed][0]}: it has no item: fill it in, or remove that row")
        merged, uses = self.items.recoded(name_key), np.bincount(self.items.codes)
        spellings = {name_key(text): text for _, text in sorted(zip(uses.tolist(), self.items.texts, strict=True))}
        if len(merged.texts) < len(self.items.texts):
            self.notes.append("Names that differ only in letter case were taken as one item.")
        alike: dict[str, str] = {}
        for key in merged.texts:
            if (other := alike.setdefault(re.sub(r"[\W_]", "", key) or key, key)) != key:
                self.notes.append(
                    f"{spellings[key]!r} and {spellings[other]!r} look alike, and were kept as two items."
                )
                break
        return [spellings[key] for key in merged.texts], merged.codes[:, None]

    def _sold_out(self) -> np.ndarray:
        """Whether each quantity is marked as sold out."""
        marks = _Coded.of(self.body[self.lines - self.layout.first_row - 1, self.layout.sold_out])
        unclear = marks.map(lambda text: numbers.truth(text) is None)
        if unclear.any():
            text = marks.texts[marks.codes[unclear][0]]
            raise ValueError(
                f"line {self.lines[unclear][0]}: {text!r:.60} does not say whether it sold out: "
                "write true, false or a number"
            )
        if len(self.layout.quantities) > 1:
            self.notes.append("The marks of sold-out days were taken to hold for every item.")
        return np.broadcast_to(marks.map(numbers.truth)[:, None], self.cells.codes.shape)

    def sales(self, date_order: str | None, missing_is_zero: bool, is_forecast: bool) -> Sales:
        """Add the rows up by item and day."""
        (start, days), (names, items), values = self._days(date_order), self._item_names(), self._values()
        shape, notes = (len(names), int(days.max()) + 1), self.notes
        if shape[0] * shape[1] > MAX_CELLS:
            raise TooLargeError(
                f"{shape[0]:,} items over {shape[1]:,} days are over {MAX_CELLS:,} quantities: split the file"
            )
        blank, errors = self.cells.map(numbers.is_blank), dict[str, str]()
        bad = ~blank & ~(np.abs(values) <= MAX_SALES)
        for item, first in zip(*np.unique(items[bad], return_index=True), strict=True):
            row, column = np.argwhere(bad)[first] if len(errors) < 100 else (None, None)
            cell = (
                "a cell"
                if row is None
                else f"line {self.lines[row]}: {self.cells.texts[self.cells.codes[row, column]]!r:.60}"
            )
            errors[names[item]] = f"{cell} is not a quantity: correct it, or leave it blank"

        places = (items * shape[1] + days[:, None]).ravel()
        sums = np.bincount(places, values.ravel(), shape[0] * shape[1]).reshape(shape)
        totals = np.round(sums, 9).astype(float)  # So that the order of the rows cannot show in the last digit.
        rows = np.bincount(places, minlength=totals.size).reshape(shape)
        present = np.asarray(rows.any(axis=0))
        is_weekly = np.count_nonzero(present) > 3 and np.diff(np.flatnonzero(present)).min() >= 7
        if is_weekly and not missing_is_zero and not is_forecast:
            raise ValueError(
                "its dates are a week or more apart, and daily sales are needed: if they are, set --missing-days zero"
            )

        def report(found: np.ndarray, noun: str, rule: str) -> None:
            if found.any():
                item, day = np.unravel_index(np.argmax(found), found.shape)
                where = [*([repr(names[item])] if len(found) == len(names) else []), Sales({}, start).label(int(day))]
                notes.append(f"{_counted(found.sum(), noun)} {rule} (the first: {', '.join(where)}).")

        def having(cells: np.ndarray) -> np.ndarray:
            return np.bincount(places, cells.ravel(), totals.size).reshape(shape) > 0

        report(rows > 1, "daily total", "came from several rows, which were added up")
        if not is_forecast:
            report((rows == 0) & present, "daily total", "had no row on a date that other items have: taken as zero")
            report(having(blank), "daily total", "had a blank cell: left out as unknown")
        report(having(values < 0) & (totals >= 0), "daily total", "had returns, which were subtracted")
        report(totals < 0, "daily total", "came out negative: left out as unknown")
        totals[totals < 0] = np.nan
        if is_forecast:
            totals[rows == 0] = np.nan
        else:
            rule = "taken as zero" if missing_is_zero else "left out as unknown, unless --missing-days is zero"
            report(~present[None], "date", f"had no row: {rule}")
            totals[:, ~present] = 0 if missing_is_zero else np.nan

        kept = {name: own for name, own in zip(names, totals, strict=True) if name not in errors}
        if self.items is None and len(names) > 1:
            for name in _total_columns(names, values):
                notes.append(f"Skipped the column {name!r}, which is a total.")
                kept.pop(name, None)
                errors.pop(name, None)
        marks = {} if self.layout.sold_out is None else dict(zip(names, having(self._sold_out()), strict=True))
        sold_out = {name: marks[name] for name in kept if name in marks}
        return Sales({name: kept[name] for name in sorted(kept, key=name_key)}, start, notes, errors, sold_out)


def _total_columns(names: list[str], values: Reals) -> list[str]:
    """The columns that are called a total, or else one that is the sum of two or more others on every row."""
    named = [name for name in names if TOTAL.fullmatch(name_key(name))]
    known = np.nan_to_num(values)
    if named or len(known) < 5 or np.count_nonzero(known.any(axis=0)) < 3:
        return named
    adds_up = np.isclose(2 * known, known.sum(axis=1, keepdims=True)).all(axis=0)
    return [name for name, found in zip(names, adds_up, strict=True) if found and np.ptp(known, axis=0).any()]
