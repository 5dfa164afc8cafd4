"""The rows of a table that hold sales, with their days, items and quantities."""

import collections
import zoneinfo
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evaluation.history.reading import dates, numbers, times, zones
from evaluation.history.reading.coded import Coded
from evaluation.history.reading.conditions import Condition, select_sales
from evaluation.history.reading.header import tidy_label
from evaluation.history.reading.other_rows import Body, find_other_rows
from evaluation.history.reading.questions import Questions, typed_flag
from evaluation.history.reading.roles.layout import DATE, DELIVERED, ITEM, LEFTOVER, Layout
from evaluation.history.reading.table import Table
from evaluation.history.sales import bare_name, days_between, name_key
from evaluation.output.tables import counted
from perish_env import TooLargeError
from perish_env.common.compiled import Integers, Reals
from perish_env.engine.grid import MAX_QUANTITY

MAX_DAYS = 40_000
_MOST_FLAGS = 5
USED = "used"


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
        start, days: The first date, and each row's days after it.
        is_open: For each day, whether the file has any row of the shop.
        cells: The quantities, by row and column. Where rows are counted, each is 1.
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
        self.notes = notes
        header = layout.header
        body = slice(header.first_row, None)
        self.lines = np.arange(header.first_row, len(table)) + 1
        self.days = np.zeros(len(self.lines), np.int64)
        self._skipped = [Fate("above the table", header.lines.start, 1)]
        self._skipped.append(Fate("the header", len(header.lines), header.lines.start + 1))
        is_chosen, is_in_shop = select_sales(table, header.first_row, header.names, where, layout.places.get(DATE))

        self.cells = Coded(np.zeros((len(self.lines), 1), np.int32), ["1"])
        if layout.quantities:
            self.cells = table.coded(body, layout.quantities)
        self.dates = table.moments(layout.places[DATE]).days.select(body) if DATE in layout.places else None
        self.items = table.coded(body, layout.places[ITEM]).recoded(tidy_label) if ITEM in layout.places else None
        self.shown_mark = forms.decimal or numbers.decimal_mark(self._numbers(), table.decimal, questions)
        self.mark = self.shown_mark or "."
        self._drop_other_rows()
        self.drop(~self._own(is_in_shop), "of other shops or dates", is_noted=False)

        self.date_order = forms.date_order
        self.day_ends = forms.day_ends or 0
        self._local_minutes: Reals | None = None  # Of every row of the table.
        self.start, self.days = self._days(forms.zone, forms.day_ends, questions)
        self.is_open = np.bincount(self.days) > 0
        self.drop(~self._own(is_chosen), "left out by --where", is_noted=False)
        self.drop(self._unnamed(), "with no item")
        self._former_names: dict[str, str] = {}
        self._follow_codes()

    @property
    def fates(self) -> list[Fate]:
        """Of every row of the table."""
        return [Fate(USED, len(self.lines), int(self.lines[0])), *(fate for fate in self._skipped if fate.rows)]

    def _numbers(self) -> list[str]:
        """The distinct texts of every column that holds quantities."""
        others = [self.layout.places[role] for role in (DELIVERED, LEFTOVER) if role in self.layout.places]
        return self.cells.texts + [text for column in others for text in self.cells_of(column).texts]

    def _own(self, column: np.ndarray) -> np.ndarray:
        """The entries of a whole column that belong to the rows that are left."""
        if len(column) == len(self.lines):
            return column
        return np.asarray(column[self.lines - self.layout.header.first_row - 1])

    def cells_of(self, column: int) -> Coded:
        """A column's cells in the rows that are left."""
        return self.table.coded(self.lines - 1, column)

    def minutes(self, rows: np.ndarray) -> Reals:
        """For some of the rows that are left, the time of day as minutes since midnight or NaN."""
        if self._local_minutes is not None:
            return np.asarray(self._local_minutes[self.lines[rows] - 1])
        return self._clocks().select(rows).map(times.minutes, float)

    def drop(self, rows: np.ndarray, what: str, is_noted: bool = True) -> np.ndarray:
        """Go on without these rows. Returns the others."""
        if rows.all():
            raise ValueError("no rows of quantities were found")
        kept = ~rows
        if not rows.any():
            return kept
        fate = Fate(what, int(rows.sum()), int(self.lines[rows][0]))
        self._skipped.append(fate)
        if is_noted:
            self.notes.append(f"Skipped {counted(fate.rows, 'row')} {what} (the first on line {fate.first_line}).")
        self.lines = self.lines[kept]
        self.days = self.days[kept]
        self.cells = self.cells.select(kept)
        self.dates = None if self.dates is None else self.dates.select(kept)
        self.items = None if self.items is None else self.items.select(kept)
        return kept

    def _unnamed(self) -> np.ndarray:
        """The rows whose item is a blank or an error."""
        if self.items is None:
            return np.zeros(len(self.lines), bool)
        is_rounded = self.items.map(numbers.is_rounded_code)
        if is_rounded.any():
            raise ValueError(
                f"line {self.lines[is_rounded][0]}: a spreadsheet has rounded the code "
                f"{self.items.first(is_rounded)!r}, which may now stand for several items: use the file as it was "
                "exported, or set --item-column"
            )
        is_blank = ~self.items.map(bool)
        if is_blank.mean() > 0.5:
            flag = typed_flag("where", f"{self.layout.names[self.layout.places[ITEM]]}!=")
            raise ValueError(
                f"most of its rows have no item (the first on line {self.lines[is_blank][0]}): name it on every row, "
                f"or leave those out with {flag}"
            )
        return is_blank | self.items.map(numbers.is_error)

    def values_of_texts(self) -> Reals:
        """The number of each of ``cells.texts``, or NaN."""
        nothing = 0.0 if self.layout.blanks_are_zero else np.nan
        return self.cells.each(
            lambda text: numbers.readings(text).get(self.mark, np.nan) if text.strip() else nothing, float
        )

    def _drop_other_rows(self) -> None:
        found = find_other_rows(self.table, self.layout, Body(self.cells, self.dates, self.items), self.mark)
        is_data = ~(found.is_empty | found.is_total | found.is_remark)
        between = found.is_empty[np.argmax(is_data) : len(is_data) - np.argmax(is_data[::-1])]
        if self.dates is None and between.any():
            self.notes.append(f"Skipped {counted(between.sum(), 'empty row')} between the quantities.")
        kept = self.drop(found.is_total, "of totals")
        is_empty = found.is_empty[kept]
        kept = self.drop(found.is_remark[kept], "with no sales, such as remarks or a repeated header")
        self.drop(is_empty[kept], "empty", is_noted=False)

    def _days(
        self, zone: zoneinfo.ZoneInfo | None, day_ends: int | None, questions: Questions
    ) -> tuple[np.datetime64 | None, Integers]:
        if self.dates is None:
            self.notes.append("There are no dates, so rows are taken as consecutive days, with no weekdays.")
            return None, np.arange(len(self.lines))
        texts = self.dates.texts
        order = self.date_order
        self._check_dates(self.dates)
        dates.check_not_half_converted(texts)
        order = self.date_order = order or dates.choose_order(texts, questions)
        days = self.dates.map(lambda text: dates.readings(text, True)[order], "datetime64[D]")
        clocks = self._clocks()
        if zone is None:
            self.notes += zones.warnings_on_midnight(clocks, day_ends is not None)
        elif np.isnan(clocks.each(times.offset, float)).all():
            raise ValueError("--timezone is for times that say how far they are from UTC, and none of these does")
        else:
            self._local_minutes = np.full(len(self.table), np.nan)
            days, self._local_minutes[self.lines - 1] = zones.in_zone(days, clocks, zone)
        if day_ends is not None:
            minutes = self.minutes(np.ones(len(self.lines), bool))
            if np.isnan(minutes).all():
                raise ValueError("--day-ends is for sales with times of day, and these have none")
            days[minutes < day_ends] -= 1
        since_1970 = days.view(np.int64)
        first, last = days[[since_1970.argmin(), since_1970.argmax()]]
        if days_between(first, last) >= MAX_DAYS:
            raise TooLargeError(f"its dates run from {first} to {last}, over {MAX_DAYS:,} days: look for a wrong year")
        return first, since_1970 - first.astype(np.int64)

    def _check_dates(self, cells: Coded) -> None:
        order = self.date_order

        def is_a_date(text: str) -> bool:
            found = dates.readings(text, True)
            return order in found if order else bool(found)

        is_wrong = ~cells.map(is_a_date)
        if not is_wrong.any():
            return
        text = cells.first(is_wrong)
        fault = f"{text!r} is not a date" if text.strip() else "it has no date"
        if dates.readings(text, True):
            fault += f" in the order {order}"
        count = int(is_wrong.sum())
        advice = "correct or remove that row" if count == 1 else f"correct the {count:,} such rows"
        raise ValueError(f"line {self.lines[is_wrong][0]}: {fault}: {advice}{self.way_to_leave_out(is_wrong)}")

    def way_to_leave_out(self, rows: np.ndarray) -> str:
        """The end of a message, with the flags that leave out some rows by their dates, if those are few."""
        column = self.layout.places[DATE]
        texts = self.cells_of(column).select(rows).texts
        if len(texts) > _MOST_FLAGS:
            return ""
        flags = [typed_flag("where", f"{self.layout.names[column]}!={text.strip()}") for text in texts]
        return f", or give {' '.join(flags)}"

    def _clocks(self) -> Coded:
        """The times beside the dates, or else in a column of their own."""
        clocks = self.table.moments(self.layout.places[DATE]).clocks.select(self.lines - 1)
        if len(clocks.texts) > 1:
            return clocks
        for column in self.layout.unused:
            if column.mostly(times.is_time):
                return self.cells_of(column.index)
        return clocks

    def _follow_codes(self) -> None:
        """Names that have one code, one after the other, are one item under the last of them."""
        if self.items is None or self.layout.code is None:
            return
        names = self.items
        codes = self.cells_of(self.layout.code).recoded(name_key)
        first = np.full(len(names.texts), MAX_DAYS)
        last = np.zeros(len(names.texts), np.int64)
        np.minimum.at(first, names.codes, self.days)
        np.maximum.at(last, names.codes, self.days)
        pairs = np.unique(codes.codes.astype(np.int64) * len(names.texts) + names.codes)
        codes_of_a_name = np.bincount(pairs % len(names.texts))
        by_code = collections.defaultdict(list)
        for code, name in zip(*np.divmod(pairs, len(names.texts)), strict=True):
            by_code[code].append(name)
        for code, group in by_code.items():
            group.sort(key=first.__getitem__)
            are_in_turn = (last[group[:-1]] < first[group[1:]]).all()
            if are_in_turn and (codes_of_a_name[group] == 1).all() and not numbers.is_blank(codes.texts[code]):
                self._former_names |= {names.texts[name]: names.texts[group[-1]] for name in group[:-1]}
        if self._former_names:
            self.items = names.recoded(lambda name: self._former_names.get(name, name))
            former, present = next(iter(self._former_names.items()))
            flag = typed_flag("ignore_column", self.layout.names[self.layout.code])
            self.notes.append(
                f"{counted(len(self._former_names), 'name')} gave way to another with the same code, and was taken as "
                f"that item (the first: {former!r}, now {present!r}): to keep them apart, give {flag}."
            )

    def item_names(self) -> tuple[list[str], Integers]:
        """The items, and the item of each quantity."""
        if self.items is None:
            headings = self.layout.names
            names = [headings[column] for column in self.layout.quantities] or ["sales"]
            for key, count in collections.Counter(map(name_key, names)).items():
                if count > 1:
                    raise ValueError(f"{count} columns are named {key!r}: rename them, or set --quantity-column")
            return names, np.broadcast_to(np.arange(len(names)), self.cells.codes.shape)
        merged = self.items.recoded(name_key)
        uses = np.bincount(self.items.codes)
        spellings = {name_key(text): text for _, text in sorted(zip(uses.tolist(), self.items.texts, strict=True))}
        if len(merged.texts) < len(self.items.texts):
            self.notes.append("Names that differ only in letter case were taken as one item.")
        alike: dict[str, str] = {}
        for key in merged.texts:
            if (other := alike.setdefault(bare_name(key), key)) != key:
                self.notes.append(
                    f"{spellings[key]!r} and {spellings[other]!r} look alike, and were kept as two items."
                )
                break
        return [spellings[key] for key in merged.texts], merged.codes[:, None]

    def aliases(self, names: list[str], items: np.ndarray) -> dict[str, str]:
        """The item of each code or other name that stands for just one."""
        found = collections.defaultdict(set)
        for column in self.layout.other_names:
            cells = self.cells_of(column)
            for pair in np.unique(cells.codes.astype(np.int64) * len(names) + items[:, 0]).tolist():
                found[tidy_label(cells.texts[pair // len(names)])].add(names[pair % len(names)])
        return {
            alias: owners.pop() for alias, owners in found.items() if alias and len(owners) == 1
        } | self._former_names

    def figures(self, column: int) -> Reals:
        """Each row's number in a column of deliveries or leftovers, with NaN for a blank."""
        cells = self.cells_of(column)
        figures = cells.map(lambda text: numbers.readings(text).get(self.mark, np.nan), float)
        is_wrong = ~cells.map(numbers.is_blank) & ~((figures >= 0) & (figures <= MAX_QUANTITY))
        if is_wrong.any():
            raise ValueError(
                f"line {self.lines[is_wrong][0]}: {cells.first(is_wrong)!r:.60} in the column "
                f"{self.layout.names[column]!r} is not a quantity: correct it, or leave it blank"
            )
        return figures

    def sold_out(self, column: int) -> np.ndarray:
        """Whether each row is marked as sold out."""
        marks = self.cells_of(column)
        unclear = marks.map(lambda text: numbers.truth(text) is None and not dates.readings(text))
        if unclear.any():
            text = marks.first(unclear)
            raise ValueError(
                f"line {self.lines[unclear][0]}: {text!r:.60} does not say whether it sold out: "
                "write true, false or a number"
            )
        if len(self.layout.quantities) > 1:
            self.notes.append("The marks of sold-out days were taken to hold for every item.")
        return marks.map(lambda text: numbers.truth(text) is not False)  # A date says when it sold out.
