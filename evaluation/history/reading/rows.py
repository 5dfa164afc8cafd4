"""The rows of a table that hold sales, with their days, items and quantities."""

import collections
import re

import numpy as np

from evaluation.history.reading import dates, headings, numbers
from evaluation.history.reading.cells import Cells
from evaluation.history.reading.coded import Coded, blocks
from evaluation.history.reading.headings import TOTAL
from evaluation.history.reading.roles.columns import Questions, listed
from evaluation.history.reading.roles.layout import Layout
from evaluation.history.sales import name_key, tidy_name
from evaluation.output.tables import counted
from perish_env import TooLargeError
from perish_env.common.compiled import Integers, Reals
from perish_env.engine.grid import MAX_QUANTITY

MAX_DAYS = 40_000
_COMMENT = re.compile(r"#(?![\w/]+[!?]$|n/a$|nv$)")  # But not a spreadsheet's error, such as #DIV/0!


def _says_voided(text: str) -> bool:
    return bool(headings.VOID.search(headings.words_of(text)))


class Rows:
    """The rows of data, without those that are empty, totals, remarks or repeated headers, or are not asked for.

    Attributes:
        start, days: The first date, and each row's days after it.
        is_open: For each day, whether the file has any row of the shop.
        cells: The quantities, by row and column. Where rows are counted, each is 1.
    """

    def __init__(
        self,
        cells: Cells,
        layout: Layout,
        notes: list[str],
        decimal: str | None,
        order: str | None,
        questions: Questions,
    ) -> None:
        self.layout = layout
        self.notes = notes
        self.body = body = cells.values[layout.first_row :]
        self.lines = np.arange(len(body)) + layout.first_row + 1
        self.cells = (
            Coded.of(body, layout.quantities) if layout.quantities else Coded(np.zeros((len(body), 1), np.int32), ["1"])
        )
        self.dates = (
            None
            if layout.date is None
            else Coded.of(body[:, layout.date]).recoded(lambda text: dates.TIME.sub("", text))
        )
        self.items = None if layout.item is None else Coded.of(body[:, layout.item]).recoded(tidy_name)
        self.mark = decimal or numbers.decimal_mark(self._numbers(), cells.decimal, questions)
        self._drop_other_rows()
        self._keep(self._own(layout.in_shop))
        self.start, days = self._days(order, questions)
        self.is_open = np.bincount(days) > 0
        chosen = self._own(layout.chosen)
        self.days = days[self._keep(chosen & ~self._unnamed(chosen))]
        self._note_what_is_added_up()

    def _numbers(self) -> list[str]:
        """The distinct texts of every column that holds quantities."""
        others = [column for column in (self.layout.delivered, self.layout.leftover) if column is not None]
        return self.cells.texts + (Coded.of(self.body, others).texts if others else [])

    def _own(self, column: np.ndarray) -> np.ndarray:
        """The entries of a whole column that belong to the rows that are left."""
        return np.asarray(column[self.lines - self.layout.first_row - 1])

    def cells_of(self, column: int) -> np.ndarray:
        """A column's cells in the rows that are left."""
        return self._own(self.body[:, column])

    def _keep(self, rows: np.ndarray) -> np.ndarray:
        if not rows.any():
            raise ValueError("no rows of quantities were found")
        self.lines = self.lines[rows]
        self.cells = self.cells.select(rows)
        self.dates, self.items = (None if coded is None else coded.select(rows) for coded in (self.dates, self.items))
        return rows

    def _note_skipped(self, rows: np.ndarray, what: str) -> None:
        if rows.any():
            self.notes.append(f"Skipped {counted(rows.sum(), 'row')} {what} (the first on line {self.lines[rows][0]}).")

    def _unnamed(self, among: np.ndarray) -> np.ndarray:
        unnamed = among & (False if self.items is None else self.items.map(lambda text: not text))
        self._note_skipped(unnamed, "with no item")
        return np.asarray(unnamed)

    def _note_what_is_added_up(self) -> None:
        """Rows of several shops, and voided rows."""
        for column in self.layout.unused:
            is_mark = headings.VOID.search(column.words) and not headings.MONEY.search(column.words)
            is_shop = headings.SHOP.search(column.words) and not headings.STATUS.search(column.words)
            if not (is_mark or is_shop or headings.STATUS.search(column.words)):
                continue
            cells = Coded.of(self.cells_of(column.index)).recoded(tidy_name)
            if is_shop and len(shops := list(filter(None, cells.texts))) > 1:
                self.notes.append(
                    f"Rows of {len(shops):,} shops were added up ({listed(shops)}): "
                    f"keep one with --where '{column.name}={shops[0]}'."
                )
            voided = cells.map(numbers.truth if is_mark else _says_voided)
            if voided.any():
                mark = cells.texts[cells.codes[voided][0]]
                self.notes.append(
                    f"The column {column.name!r} marks {counted(voided.sum(), 'row')} as voided or refunded, which "
                    f"were added up too: leave them out with --where '{column.name}!={mark}'."
                )

    def values_of_texts(self) -> Reals:
        """The number of each of ``cells.texts``, or NaN."""
        nothing = 0.0 if self.layout.blanks_are_zero else np.nan
        return self.cells.each(
            lambda text: numbers.readings(text).get(self.mark, np.nan) if text.strip() else nothing, float
        )

    def _drop_other_rows(self) -> None:
        layout = self.layout
        codes = self.cells.codes
        if layout.quantities:
            has_number = np.asarray(self.cells.map(lambda text: self.mark in numbers.readings(text)).any(axis=1))
        else:  # A remark fills one cell, and a sale at least its date and its item.
            has_number = np.zeros(len(codes), bool) if self.items is None else self.items.map(bool)
        is_total = np.zeros(len(codes), bool)
        if self.items is not None:
            is_total |= self.items.map(lambda text: bool(TOTAL.fullmatch(name_key(text))))
        if self.dates is not None:
            suspects = np.flatnonzero(~self.dates.map(lambda text: bool(dates.readings(text, True))))
        elif self.body.shape[1] > 1:
            suspects = np.arange(len(codes))
        else:
            suspects = np.flatnonzero(~has_number)
        empty = np.zeros(len(codes), bool)
        remark = np.zeros(len(codes), bool)
        headed = layout.quantities or [column for column in (layout.date, layout.item) if column is not None]
        header = [name_key(layout.names[column]) for column in headed]
        for row in suspects:
            filled = [name_key(cell) for cell in self.body[row] if cell.strip()]
            empty[row] = not filled
            is_total[row] |= any(map(TOTAL.fullmatch, filled))
            repeats_header = [name_key(cell) for cell in self.body[row, headed]] == header
            is_remark = not has_number[row] and (self.dates is not None or any(map(_COMMENT.match, filled)))
            remark[row] = bool(filled) and not is_total[row] and (repeats_header or is_remark)
        if self.dates is None and (numbered := np.flatnonzero(has_number)).size:
            # A label on a line of its own comes just above its total, and whatever else follows the data is a remark.
            is_total[1:] |= is_total[:-1] & ~has_number[:-1] & (np.arange(1, len(codes)) == numbered[-1])
            remark[numbered[-1] + 1 :] = ~empty[numbered[-1] + 1 :] & ~is_total[numbered[-1] + 1 :]
        keep = ~(empty | is_total | remark)
        last = np.flatnonzero(keep)[-1:]
        # A last row with no date, or in a file with none, that adds up the others is a total without a label.
        if last.size and keep.sum() > 5 and (self.dates is None or last[0] in suspects):
            is_total[last] = self._last_adds_up(codes[keep])
            keep &= ~is_total
        self._note_skipped(is_total, "of totals")
        self._note_skipped(remark, "with no sales, such as remarks or a repeated header")
        inner = empty[np.argmax(keep) : len(keep) - np.argmax(keep[::-1])]
        if self.dates is None and inner.any():
            self.notes.append(f"Skipped {counted(inner.sum(), 'empty row')} between the quantities.")
        self._keep(keep)

    def _last_adds_up(self, codes: np.ndarray) -> bool:
        values = np.nan_to_num(self.values_of_texts())
        others = codes[:-1]
        sums = np.sum([values[others[rows]].sum(axis=0) for rows in blocks(others)], axis=0)
        return bool(sums.any() and np.count_nonzero((values != 0)[others]) > 2 and np.allclose(values[codes[-1]], sums))

    def _days(self, order: str | None, questions: Questions) -> tuple[np.datetime64 | None, Integers]:
        if self.dates is None:
            self.notes.append("There are no dates, so rows are taken as consecutive days, with no weekdays.")
            return None, np.arange(len(self.lines))
        texts = self.dates.texts
        for code, text in enumerate(texts):
            found = dates.readings(text, True)
            if not found or (order and order not in found):
                line = self.lines[np.argmax(self.dates.codes == code)]
                fault = f"{text!r} is not a date"
                if found:
                    fault += f" in the order {order}"
                elif not text.strip():
                    fault = "it has no date"
                raise ValueError(f"line {line}: {fault}: correct or remove that row")
        order = order or dates.choose_order(texts, questions)
        days = self.dates.map(lambda text: dates.readings(text, True)[order], "datetime64[D]")
        if (days.max() - days.min()).astype(np.int64) >= MAX_DAYS:
            raise TooLargeError(
                f"its dates run from {days.min()} to {days.max()}, over {MAX_DAYS:,} days: look for a wrong year"
            )
        return days.min(), (days - days.min()).astype(np.int64)

    def item_names(self) -> tuple[list[str], Integers]:
        """The items, and the item of each quantity."""
        if self.items is None:
            names = [self.layout.names[column] for column in self.layout.quantities] or ["sales"]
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
            if (other := alike.setdefault(re.sub(r"[\W_]", "", key) or key, key)) != key:
                self.notes.append(
                    f"{spellings[key]!r} and {spellings[other]!r} look alike, and were kept as two items."
                )
                break
        return [spellings[key] for key in merged.texts], merged.codes[:, None]

    def aliases(self, names: list[str], items: np.ndarray) -> dict[str, str]:
        """The item of each code or other name that stands for just one."""
        found = collections.defaultdict(set)
        for column in self.layout.other_names:
            cells = Coded.of(self.cells_of(column))
            for pair in np.unique(cells.codes.astype(np.int64) * len(names) + items[:, 0]).tolist():
                found[tidy_name(cells.texts[pair // len(names)])].add(names[pair % len(names)])
        return {alias: owners.pop() for alias, owners in found.items() if alias and len(owners) == 1}

    def figures(self, column: int) -> Reals:
        """Each row's number in a column of deliveries or leftovers, with NaN for a blank."""
        cells = Coded.of(self.cells_of(column))
        figures = cells.map(lambda text: numbers.readings(text).get(self.mark, np.nan), float)
        is_wrong = ~cells.map(numbers.is_blank) & ~((figures >= 0) & (figures <= MAX_QUANTITY))
        if is_wrong.any():
            raise ValueError(
                f"line {self.lines[is_wrong][0]}: {cells.texts[cells.codes[is_wrong][0]]!r:.60} in the column "
                f"{self.layout.names[column]!r} is not a quantity: correct it, or leave it blank"
            )
        return figures

    def sold_out(self, column: int) -> np.ndarray:
        """Whether each row is marked as sold out."""
        marks = Coded.of(self.cells_of(column))
        unclear = marks.map(lambda text: numbers.truth(text) is None)
        if unclear.any():
            text = marks.texts[marks.codes[unclear][0]]
            raise ValueError(
                f"line {self.lines[unclear][0]}: {text!r:.60} does not say whether it sold out: "
                "write true, false or a number"
            )
        if len(self.layout.quantities) > 1:
            self.notes.append("The marks of sold-out days were taken to hold for every item.")
        return marks.map(numbers.truth)
