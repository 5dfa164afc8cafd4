"""The rows of a table that hold sales, with their days, items and quantities."""

import collections
import zoneinfo
from collections.abc import Sequence
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from evaluation.history.reading import dates, numbers
from evaluation.history.reading.flags import Condition, Questions, select_sales, typed_flag
from evaluation.history.reading.header import tidy_label
from evaluation.history.reading.headings import TOTAL
from evaluation.history.reading.layout import DATE, DELIVERED, ITEM, LEFTOVER, Layout
from evaluation.history.reading.table import Cells, Table, column_of, factorized, mapped, recoded, texts_of
from evaluation.history.sales import bare_name, days_between, name_key
from evaluation.output.tables import counted
from perish_env import TooLargeError
from perish_env.common.compiled import Integers, Reals

if TYPE_CHECKING:
    import pandas

MAX_DAYS = 40_000
_MOST_FLAGS = 5
_FEWEST_ROWS_ADDED_UP = 5


class Forms(NamedTuple):
    """What the user said of how numbers, dates and times are written."""

    decimal: str | None = None
    date_order: str | None = None
    zone: zoneinfo.ZoneInfo | None = None
    day_ends: int | None = None  # Minutes after midnight.


class Fate(NamedTuple):
    """What became of some rows, how many they are, and the line of the first."""

    what: str
    rows: int
    first_line: int


class Rows:
    """The rows of data, without those that are empty, totals, remarks or repeated headers, or are not asked for.

    Attributes:
        frame: Those rows of the table, with more columns by name: the texts of the ``date``, the ``clock`` and the
            ``item``, the ``day`` after the first, and under a time zone the ``minutes`` since midnight.
        quantities: Its columns of quantities. Where rows are counted, that is one of ones.
        start: The first date.
        is_open: For each day, whether the file has any row of the shop.
        shown_mark, mark: The decimal mark that the user or the file gives, if any, and the one that is used.
    """

    def __init__(
        self,
        table: Table,
        layout: Layout,
        where: Sequence[Condition],
        forms: Forms,
        notes: list[str],
        questions: Questions,
    ) -> None:
        self.table = table
        self.layout = layout
        self.forms = forms
        self.notes = notes
        header = layout.header
        places = layout.places
        self.skipped = [Fate("above the table", header.lines.start, 1)]
        self.skipped.append(Fate("the header", len(header.lines), header.lines.start + 1))

        more = {"one": column_of(["1"], np.zeros(len(table.cells), np.int8))}
        if layout.days_and_clocks is not None:
            more[DATE], more["clock"] = layout.days_and_clocks
        if ITEM in places:
            names = table.column(places[ITEM])
            more[ITEM] = column_of(map(tidy_label, names.categories), names.codes)
        self.frame = table.cells.assign(**more).iloc[header.first_row :]
        self.quantities: list[int | str] = [*layout.quantities] or ["one"]
        is_chosen, is_in_shop = select_sales(table, header.first_row, header.names, where, places.get(DATE))
        self.frame = self.frame.assign(is_chosen=is_chosen, is_in_shop=is_in_shop)

        figures = [*self.quantities, *(places[role] for role in (DELIVERED, LEFTOVER) if role in places)]
        texts = dict.fromkeys(text for column in figures for text in texts_of(self[column]))
        self.shown_mark = forms.decimal or numbers.decimal_mark(texts, table.decimal, questions)
        self.mark = self.shown_mark or "."
        self._drop_other_rows()
        self.drop(~self.frame["is_in_shop"].to_numpy(), "of other shops or dates", is_noted=False)

        self.date_order = forms.date_order
        self.start, days = self._days(questions)
        self.frame = self.frame.assign(day=days)
        self.is_open = np.bincount(days) > 0
        self.drop(~self.frame["is_chosen"].to_numpy(), "left out by --where", is_noted=False)
        self.former_names: dict[str, str] = {}
        if ITEM in places:
            self._drop_unnamed()
            self._follow_codes()

    def __getitem__(self, column: int | str) -> "pandas.Categorical":
        """A column's cells in the rows that are left."""
        return self.frame[column].array

    @property
    def lines(self) -> Integers:
        return np.asarray(self.frame.index + 1)

    @property
    def days(self) -> Integers:
        return np.asarray(self.frame["day"])

    def first(self, rows: np.ndarray, column: int | str) -> tuple[int, str]:
        """The line and the cell of the first row of a mask."""
        row = int(np.argmax(rows))
        return int(self.frame.index[row]) + 1, self[column][row]

    def number(self, text: str) -> float:
        """A cell's value, or NaN."""
        return numbers.readings(text).get(self.mark, np.nan)

    def quantity(self, text: str) -> float:
        """The same in a column of quantities, where a blank may be none."""
        return 0.0 if self.layout.blanks_are_zero and not text.strip() else self.number(text)

    def minutes(self, rows: np.ndarray | slice = slice(None)) -> Reals:
        """For some rows, the time of day as minutes since midnight, or NaN."""
        if "minutes" in self.frame:
            return np.asarray(self.frame["minutes"].to_numpy()[rows])
        return mapped(self.clocks()[rows], dates.minutes, float)

    def drop(self, rows: np.ndarray, what: str, is_noted: bool = True) -> None:
        """Go on without these rows."""
        if rows.all():
            raise ValueError("no rows of quantities were found")
        if not rows.any():
            return
        fate = Fate(what, int(rows.sum()), int(self.lines[rows][0]))
        self.skipped.append(fate)
        if is_noted:
            self.notes.append(f"Skipped {counted(fate.rows, 'row')} {what} (the first on line {fate.first_line}).")
        self.frame = self.frame[~rows]

    def _drop_unnamed(self) -> None:
        """The rows whose item is a blank or an error."""
        if not any(
            not name or numbers.is_error(name) or numbers.is_rounded_code(name) for name in texts_of(self[ITEM])
        ):
            return
        is_rounded = mapped(self[ITEM], numbers.is_rounded_code)
        if is_rounded.any():
            line, code = self.first(is_rounded, ITEM)
            raise ValueError(
                f"line {line}: a spreadsheet has rounded the code {code!r}, which may now stand for several items: use "
                "the file as it was exported, or set --item-column"
            )
        is_blank = ~mapped(self[ITEM], bool)
        if is_blank.mean() > 0.5:
            flag = typed_flag("where", f"{self.layout.names[self.layout.places[ITEM]]}!=")
            raise ValueError(
                f"most of its rows have no item (the first on line {self.lines[is_blank][0]}): name it on every row, "
                f"or leave those out with {flag}"
            )
        self.drop(is_blank | mapped(self[ITEM], numbers.is_error), "with no item")

    def _has_number(self) -> np.ndarray:
        """For each row. Where rows are counted, a remark fills one cell, and a sale at least its date and its item."""
        found = np.zeros(len(self.frame), bool)
        for column in self.layout.quantities:
            found |= ~np.isnan(mapped(self[column], self.number, float))
        return found if self.layout.quantities or ITEM not in self.frame else mapped(self[ITEM], bool)

    def _drop_other_rows(self) -> None:
        """Those that are empty, totals, remarks or the header again. Only undated rows are looked at one by one."""
        layout = self.layout
        has_dates = DATE in self.frame
        has_number = self._has_number()
        if has_dates:
            is_suspect = ~mapped(self[DATE], lambda text: bool(dates.readings(text, True)))
        else:
            is_suspect = ~has_number | (self.table.width > 1)
        is_empty, is_total, is_remark = np.zeros((3, len(has_number)), bool)
        if ITEM in self.frame:
            is_total |= mapped(self[ITEM], lambda text: bool(TOTAL.fullmatch(name_key(text))))
        headed = layout.quantities or [layout.places[role] for role in (DATE, ITEM) if role in layout.places]
        header = [name_key(layout.header.headings[column]) for column in headed]
        suspects = np.flatnonzero(is_suspect)
        for row, cells in zip(suspects.tolist(), self.table.lines(suspects + layout.header.first_row), strict=True):
            filled = [name_key(cell) for cell in cells if cell.strip()]
            is_empty[row] = not filled
            is_total[row] |= any(map(TOTAL.fullmatch, filled))
            repeats_header = [name_key(cell) for cell in cells[headed]] == header
            is_prose = not has_number[row] and (has_dates or any(map(_is_comment, filled)))
            is_remark[row] = bool(filled) and not is_total[row] and (repeats_header or is_prose)
        if not has_dates and has_number.any():
            # A label on a line of its own comes just above its total, and whatever else follows the data is a remark.
            last = np.flatnonzero(has_number)[-1]
            if last and is_total[last - 1] and not has_number[last - 1]:
                is_total[last] = True
            is_remark[last + 1 :] = ~is_empty[last + 1 :] & ~is_total[last + 1 :]

        # A last row with no date, or in a file with none, that adds up the others is a total without a label.
        kept = np.flatnonzero(~(is_empty | is_total | is_remark))
        if kept.size > _FEWEST_ROWS_ADDED_UP and (not has_dates or is_suspect[kept[-1]]) and self._last_adds_up(kept):
            is_total[kept[-1]] = True
            kept = kept[:-1]
        if not has_dates and kept.size and (between := int(is_empty[kept[0] : kept[-1]].sum())):
            self.notes.append(f"Skipped {counted(between, 'empty row')} between the quantities.")
        self.drop(is_total, "of totals")
        self.drop(is_remark[~is_total], "with no sales, such as remarks or a repeated header")
        self.drop(is_empty[~is_total & ~is_remark], "empty", is_noted=False)

    def _last_adds_up(self, rows: Integers) -> bool:
        values = np.nan_to_num([mapped(self[column][rows], self.number, float) for column in self.quantities])
        sums = values[:, :-1].sum(axis=1)
        return bool(sums.any() and np.count_nonzero(values[:, :-1]) > 2 and np.allclose(values[:, -1], sums))

    def _days(self, questions: Questions) -> tuple[np.datetime64 | None, Integers]:
        if DATE not in self.frame:
            self.notes.append("There are no dates, so rows are taken as consecutive days, with no weekdays.")
            return None, np.arange(len(self.frame))
        codes, texts = factorized(self[DATE])
        self._check_dates(codes, texts)
        dates.check_not_half_converted(texts)
        self.date_order = self.date_order or dates.choose_order(texts, questions)
        days = np.array([dates.readings(text, True)[self.date_order] for text in texts], "datetime64[D]")[codes]
        if self.forms.zone is not None:
            days, minutes = _in_zone(days, self.clocks(), self.forms.zone)
            self.frame = self.frame.assign(minutes=minutes)
        if self.forms.day_ends is not None:
            minutes = self.minutes()
            if np.isnan(minutes).all():
                raise ValueError("--day-ends is for sales with times of day, and these have none")
            days[minutes < self.forms.day_ends] -= 1
        since_1970 = days.view(np.int64)
        first, last = days[[since_1970.argmin(), since_1970.argmax()]]
        if days_between(first, last) >= MAX_DAYS:
            raise TooLargeError(f"its dates run from {first} to {last}, over {MAX_DAYS:,} days: look for a wrong year")
        return first, since_1970 - first.astype(np.int64)

    def _check_dates(self, codes: Integers, texts: list[str]) -> None:
        order = self.date_order
        found = [dates.readings(text, True) for text in texts]
        is_wrong = np.array([order not in by_order if order else not by_order for by_order in found])[codes]
        if not is_wrong.any():
            return
        line, text = self.first(is_wrong, DATE)
        fault = f"{text!r} is not a date" if text.strip() else "it has no date"
        if dates.readings(text, True):
            fault += f" in the order {order}"
        count = int(is_wrong.sum())
        advice = "correct or remove that row" if count == 1 else f"correct the {count:,} such rows"
        raise ValueError(f"line {line}: {fault}: {advice}{self.way_to_leave_out(is_wrong)}")

    def way_to_leave_out(self, rows: np.ndarray) -> str:
        """The end of a message, with the flags that leave out some rows by their dates, if those are few."""
        column = self.layout.places[DATE]
        texts = texts_of(self[column][rows])
        if len(texts) > _MOST_FLAGS:
            return ""
        flags = [typed_flag("where", f"{self.layout.names[column]}!={text.strip()}") for text in texts]
        return f", or give {' '.join(flags)}"

    def clocks(self) -> "pandas.Categorical":
        """The times beside the dates, or else in a column of their own."""
        if np.ptp(self["clock"].codes):
            return self["clock"]
        return self[next((column.index for column in self.layout.unused if column.mostly(dates.is_time)), "clock")]

    def _follow_codes(self) -> None:
        """Names that have one code, one after the other, are one item under the last of them."""
        if self.layout.code is None:
            return
        coded = self.frame[[ITEM, "day"]].assign(code=recoded(self[self.layout.code], name_key))
        spans = coded.groupby([ITEM, "code"], observed=True)["day"].agg(["min", "max"]).reset_index()
        spans["has_one_code"] = ~spans[ITEM].duplicated(keep=False)
        shared = spans[spans["code"].duplicated(keep=False)].sort_values("min")
        for code, names in shared.groupby("code", observed=True):
            are_in_turn = (names["max"].to_numpy()[:-1] < names["min"].to_numpy()[1:]).all()
            if are_in_turn and names["has_one_code"].all() and not numbers.is_blank(code):
                *former, present = names[ITEM]
                self.former_names |= dict.fromkeys(former, present)
        if self.former_names:
            self.frame = self.frame.assign(item=recoded(self[ITEM], lambda name: self.former_names.get(name, name)))
            former_name, present = next(iter(self.former_names.items()))
            flag = typed_flag("ignore_column", self.layout.names[self.layout.code])
            self.notes.append(
                f"{counted(len(self.former_names), 'name')} gave way to another with the same code, and was taken as "
                f"that item (the first: {former_name!r}, now {present!r}): to keep them apart, give {flag}."
            )

    def item_names(self) -> tuple[list[str], list[Integers]]:
        """The items, and for each column of quantities, the item of each row."""
        if ITEM not in self.frame:
            headings = self.layout.names
            names = [headings[column] for column in self.layout.quantities] or ["sales"]
            for key, count in collections.Counter(map(name_key, names)).items():
                if count > 1:
                    raise ValueError(f"{count} columns are named {key!r}: rename them, or set --quantity-column")
            return names, [np.broadcast_to(item, len(self.frame)) for item in range(len(names))]
        codes, texts = factorized(self[ITEM])
        items, keys = factorized(column_of(map(name_key, texts)))
        spellings = {name_key(text): text for _, text in sorted(zip(np.bincount(codes).tolist(), texts, strict=True))}
        if len(keys) < len(texts):
            self.notes.append("Names that differ only in letter case were taken as one item.")
        alike: dict[str, str] = {}
        for key in keys:
            if (other := alike.setdefault(bare_name(key), key)) != key:
                self.notes.append(
                    f"{spellings[key]!r} and {spellings[other]!r} look alike, and were kept as two items."
                )
                break
        return [spellings[key] for key in keys], [items[codes]]


def _is_comment(text: str) -> bool:
    return text.startswith("#") and not numbers.is_error(text.upper())


def _in_zone(days: np.ndarray, clocks: "Cells", zone: zoneinfo.ZoneInfo) -> tuple[np.ndarray, Reals]:
    """Each row's date, and its minutes since midnight, by the shop's clock. A time with no offset is that already."""
    import pandas

    minutes = mapped(clocks, dates.minutes, float)
    offsets = mapped(clocks, dates.offset, float)
    has_offset = ~np.isnan(offsets)
    if not has_offset.any():
        raise ValueError("--timezone is for times that say how far they are from UTC, and none of these does")
    universal = days[has_offset] + (minutes - offsets)[has_offset].astype(np.int64).astype("timedelta64[m]")
    stamps = pandas.DatetimeIndex(universal.astype("datetime64[s]"), tz="UTC")
    local = stamps.tz_convert(zone).tz_localize(None).to_numpy("datetime64[m]")
    days = days.copy()
    days[has_offset] = local.astype("datetime64[D]")
    minutes[has_offset] = (local - days[has_offset]).astype(np.int64)
    return days, minutes
