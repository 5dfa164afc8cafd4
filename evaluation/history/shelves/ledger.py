"""The ledger as a file: checked cell by cell, held by one run at a time, and written whole or not at all."""

import contextlib
import csv
import io
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from evaluation.history.reading import dates, headings, numbers
from evaluation.history.reading.flags import listed
from evaluation.history.reading.loading import load_table, named_in_errors
from evaluation.history.reading.table import MAX_BYTES, MAX_CELLS, Cells, Table, column_of, mapped, recoded, texts_of
from evaluation.history.sales import Sales, name_key, tidy_name
from evaluation.history.shelves.pages import (
    COLUMNS,
    JOINER,
    LISTS,
    NEW_IN_VERSION_2,
    NO,
    NUMBERS,
    VERSION,
    YES,
    Counted,
    Page,
    Rewrite,
    as_text,
    is_a_copy,
)
from evaluation.output import tables
from perish_env import TooLargeError
from perish_env.common import files
from perish_env.common.compiled import Integers
from perish_env.common.files import PathLike, check_writable, write_atomically
from perish_env.common.formats import NewerFormatError
from perish_env.engine.grid import MAX_QUANTITY
from perish_env.engine.keywords import MAX_PERIODS

_PACKED = (b"PK", b"\xd0\xcf", b"\x1f\x8b", b"PAR1")

_DATE = COLUMNS.index("date")
_ITEM = COLUMNS.index("item")


class Hints(NamedTuple):
    """What settles a form that the file leaves open: the day of the order, and the flags for the sales."""

    today: np.datetime64
    date_order: str | None = None
    decimal: str | None = None


class LedgerRows(NamedTuple):
    """A row of texts for each line. They are those of COLUMNS, and then those of the columns that the user added."""

    cells: np.ndarray
    added_columns: list[str]
    lines: Integers
    source: str = ""
    is_unicode: bool = True

    @classmethod
    def empty(cls) -> Self:
        return cls(np.empty((0, len(COLUMNS)), object), [], np.zeros(0, np.int64))

    def pages(self) -> dict[tuple[str, str], Page]:
        """By the keys of the shop and the item. Each must have one row a day, with none missing."""
        if not len(self.cells):
            return {}
        shops, items = (recoded(self._column(name), key_of) for name in ("shop", "item"))
        days = mapped(self._column("date"), np.datetime64, "datetime64[D]")
        owners = shops.codes.astype(np.int64) * len(items.categories) + items.codes
        order = np.lexsort((days, owners))
        is_same_page = np.diff(owners[order]) == 0
        faults = np.flatnonzero(is_same_page & (np.diff(days[order]).astype(np.int64) != 1))
        if faults.size:
            before, row = order[faults[0] : faults[0] + 2]
            fault = f"a second row for {days[row]}" if days[row] == days[before] else f"no row for {days[before] + 1}"
            with _left_alone(self.source):
                raise ValueError(f"line {self.lines[row]}: {self.cells[row, _ITEM]!r} has {fault}")
        sold, left = (mapped(self._column(name), lambda text: float(text or "nan"), float) for name in ("sold", "left"))
        left[self._column("sold_out") == YES] = 0
        pages = np.split(order, np.flatnonzero(~is_same_page) + 1)
        return {(shops[rows[0]], items[rows[0]]): Page(self.cells[rows], sold[rows], left[rows]) for rows in pages}

    def _column(self, name: str) -> np.ndarray:
        return self.cells[:, COLUMNS.index(name)]


def check_size(size: int, cells: int) -> None:
    """Refuse to write a ledger that could not be read again."""
    if size > MAX_BYTES or cells > MAX_CELLS - len(COLUMNS) ** 2:
        raise TooLargeError("the ledger has reached the limit of a file's size: move its oldest rows to another file")


@contextlib.contextmanager
def _left_alone(source: str) -> Iterator[None]:
    try:
        with named_in_errors(source):
            yield
    except ValueError as error:
        raise type(error)(f"{error}. The ledger is left as it is: mend it, or name a new one") from None


def read_ledger(path: PathLike, hints: Hints, notes: list[str]) -> LedgerRows:
    """Its rows, in the file's order."""
    with _left_alone(str(path)):
        with Path(path).open("rb") as file:
            if file.read(4).startswith(_PACKED):
                raise ValueError("it is not plain text: save it as CSV")
        table = load_table(path, notes)
        header, places = _find_columns(table, notes)
        rows = table.filled[table.filled > header]
        columns = [table.column(place)[rows] for place in range(table.width)]
        headings = table.head[header]
        added = [place for place in range(table.width) if place not in places.values()]
        added = [place for place in added if headings[place].strip() or mapped(columns[place], str.strip).any()]
        headings_added = [_own_heading(headings[place]) for place in added]
        lines = rows + 1
        if not lines.size:
            return LedgerRows(np.empty((0, len(COLUMNS) + len(added)), object), headings_added, lines)
        named = dict.fromkeys(NEW_IN_VERSION_2, column_of([""], np.zeros_like(lines)))
        named |= {name: columns[place] for name, place in places.items()}
        ours = _Checker(named, lines, table.decimal, hints).columns()
        theirs = [mapped(columns[place], _remark, object) for place in added]
        return LedgerRows(
            np.column_stack([*ours, *theirs]), headings_added, lines, str(path), "encoding" not in table.settled
        )


def _own_heading(heading: str) -> str:
    """A column that the user added under version 1 may have a name that is now ours."""
    return tables.inert(f"{heading} (own)" if _spelt(heading) in NEW_IN_VERSION_2 else heading)


def _spelt(heading: str) -> str:
    return headings.words_of(heading).replace(" ", "_")


def _find_columns(table: Table, notes: list[str]) -> tuple[int, dict[str, int]]:
    """The header's row, and the place of each of COLUMNS that the file's version has."""
    rows = table.leading
    spelt = {row: list(map(_spelt, table.head[row])) for row in rows}
    header = max(rows, key=lambda row: len(set(COLUMNS) & set(spelt[row])))
    names = spelt[header]
    version = _newest_version(table.column(names.index("version"))[header + 1 :]) if "version" in names else 1
    is_new = version == VERSION or (version == 0 and set(COLUMNS) <= set(names))
    ours = [name for name in COLUMNS if is_new or name not in NEW_IN_VERSION_2]
    if missing := [name for name in ours if name not in names]:
        raise ValueError(f"it is no ledger, or has lost the columns {listed(missing)}")
    if repeated := [name for name in ours if names.count(name) > 1]:
        raise ValueError(f"it has several columns named {listed(repeated)}")
    if header > rows[0]:
        notes.append(f"What stood above its header is not kept: {' '.join(table.head[rows[0]]).strip()!r:.60}.")
    return header, {name: names.index(name) for name in ours}


def _newest_version(cells: Cells) -> int:
    """0 for a file without rows."""
    whole = [re.fullmatch(r"(\d{1,9})([.,]0*)?", text.strip()) for text in texts_of(cells)]
    version = max((int(found[1]) for found in whole if found), default=0)
    if version > VERSION:
        raise NewerFormatError(f"it has format version {version}, newer than {VERSION}: upgrade perish")
    return version


class _Checker:
    """Each distinct text of a column is read once. A fault is told with the first line that has it."""

    def __init__(self, named: dict[str, Cells], lines: Integers, implied_mark: str | None, hints: Hints) -> None:
        self._named = named
        self._lines = lines
        self._hints = hints
        questions: list[str] = []
        texts = (text for name in (*NUMBERS, *LISTS) for text in texts_of(named[name]) if JOINER not in text)
        self._mark = numbers.decimal_mark(texts, implied_mark, questions) or "."
        if questions:
            if hints.decimal is None:
                raise ValueError(questions[0])
            self._mark = hints.decimal

    def columns(self) -> list[np.ndarray]:
        """The texts of each of COLUMNS."""
        done = {"version": self._each("version", lambda text: self._whole(text, 1, VERSION))}
        order = self._order_of_dates()
        done["date"] = self._each("date", lambda text: _date(text, order))
        done["use_by"] = self._each("use_by", lambda text: _date(text, order) if text.strip() else "")
        done["written"] = self._each("written", _copy)
        done["item"] = self._each("item", _name)
        done["shop"] = self._each("shop", lambda text: tables.inert(tidy_name(text)))
        done["lifetime"] = self._each("lifetime", lambda text: self._whole(text, 1, MAX_PERIODS))
        done["lead_time"] = self._each("lead_time", lambda text: self._whole(text, 0, MAX_PERIODS))
        done["issuing"] = self._each("issuing", lambda text: _one_of(text, ["fifo", "lifo"]))
        done["counted"] = self._each("counted", lambda text: _one_of(text, list(map(str, Counted))))
        done["sold_out"] = self._each("sold_out", _yes_or_no)
        done |= {name: self._each(name, self._quantity) for name in NUMBERS}
        done |= {name: self._each(name, self._list) for name in LISTS}
        may_be_blank = done["version"] != "1"  # That takes an edit back, which version 1 cannot do.
        self._check_lengths("stock", done["stock"], mapped(done["lifetime"], int, np.int64) - 1, may_be_blank)
        self._check_lengths("under_way", done["under_way"], mapped(done["lead_time"], int, np.int64), may_be_blank)
        return [np.asarray(done[name]) for name in COLUMNS]

    def _each(self, name: str, read: Callable[[str], str]) -> Cells:
        cells = self._named[name]

        def checked(text: str) -> str:
            try:
                return read(text)
            except ValueError as error:
                line = self._lines[np.argmax(cells == text)]
                raise ValueError(f"line {line}: {name} {error}, not {text!r:.40}") from None

        return recoded(cells, checked)

    def _quantity(self, text: str, mark: str | None = None) -> str:
        if not numbers.clean(text):
            return ""
        value = numbers.readings(text).get(mark or self._mark, -1)
        if not 0 <= value <= MAX_QUANTITY:
            raise ValueError(f"must be a number from 0 to {MAX_QUANTITY:,}")
        return as_text(value)

    def _whole(self, text: str, low: int, high: int) -> str:
        values = [value for value in numbers.readings(text).values() if value.is_integer() and low <= value <= high]
        if not values:
            raise ValueError(f"must be a whole number from {low} to {high}")
        return as_text(min(values))

    def _list(self, text: str) -> str:
        parts = re.findall(r"[^\s+;|]+", numbers.clean(text))
        if len(parts) == 1:
            return self._quantity(parts[0])
        return JOINER.join(self._quantity(part, "," if "," in part else ".") for part in parts)

    def _check_lengths(self, name: str, lists: Cells, sizes: Integers, may_be_blank: np.ndarray) -> None:
        lengths = mapped(lists, lambda text: len(text.split(JOINER)) if text else 0, np.int64)
        is_wrong = (lengths != sizes) & ((lengths > 0) | ~may_be_blank)
        if is_wrong.any():
            row = int(np.argmax(is_wrong))
            raise ValueError(
                f"line {self._lines[row]}: {name} must have {tables.counted(sizes[row], 'number')}, as in 3+5 for "
                f"two, not {lists[row]!r:.40}"
            )

    def _order_of_dates(self) -> str:
        """A ledger's days follow each other up to today, which nearly always shows the order of day and month."""
        self._each("date", _date)
        texts = texts_of(self._named["date"])
        found = [dates.readings(text, True) for text in texts]
        orders = [order for order in dates.ORDERS if all(order in by_order for by_order in found)]
        if not orders:
            dates.choose_order(texts, [])  # It names two dates that disagree.

        def strangeness(order: str) -> tuple[bool, int, bool]:
            days = np.array([by_order[order] for by_order in found], "datetime64[D]")
            span = int(abs(self._hints.today - days).max().astype(np.int64))
            return bool(days.max() > self._hints.today), span, order != self._hints.date_order

        return min(orders, key=strangeness)


def _date(text: str, order: str | None = None) -> str:
    found = dates.readings(text, True)
    if not found:
        raise ValueError("must be a date")
    return found.get(order or "", min(found.values())).isoformat()


def _copy(text: str) -> str:
    if text.strip() and not is_a_copy(text):
        raise ValueError("is our copy of the row, and must stay as it was")
    return text.strip().lower().replace(",", ".")


def _name(text: str) -> str:
    if not tidy_name(text):
        raise ValueError("must be a name")
    if numbers.is_rounded_code(text):
        raise ValueError("must be a code in full, which a spreadsheet keeps only in a column of text")
    return tables.inert(tidy_name(text))


def _remark(text: str) -> str:
    """A cell of the user's own, in which a negative number is no formula."""
    return text if re.fullmatch(r"-[\d.,]+", text) else tables.inert(text)


def _one_of(text: str, known: list[str]) -> str:
    if name_key(text) not in known:
        raise ValueError(f"must be one of {listed(known)}")
    return name_key(text)


def _yes_or_no(text: str) -> str:
    if not numbers.clean(text):
        return ""
    if numbers.truth(text) is None:
        raise ValueError("must be yes or no")
    return YES if numbers.truth(text) else NO


def key_of(name: str) -> str:
    """What a name has in common with its form in the file, even after a spreadsheet has dropped its leading zeros."""
    key = name_key(tables.printable(name)).lstrip("'")
    return re.sub(r"^0+(?=\d+$)", "", key)


class Ledger:
    """The pages of all shops and items, of which a run reads and rewrites those of its own shop."""

    def __init__(self, table: LedgerRows, shop: str) -> None:
        self._added_columns = table.added_columns
        self.was_unicode = table.is_unicode
        self._shop = tables.inert(shop)
        self._pages = table.pages()
        self._cells = {key: page.cells for key, page in self._pages.items()}
        self._no_page = Page(table.cells[:0], np.zeros(0), np.zeros(0))

    @property
    def items(self) -> list[str]:
        """Those of this shop, as the file spells them."""
        return [page.cells[-1, _ITEM] for (shop, _), page in self._pages.items() if shop == key_of(self._shop)]

    def page(self, item: str) -> Page:
        """The item's rows, of which a new one has none."""
        return self._pages.get((key_of(self._shop), key_of(item)), self._no_page)

    def follow_names(self, sales: Sales) -> None:
        """An item with no page takes over the one under its former name or its code."""
        shop = key_of(self._shop)
        present = set(map(key_of, sales.items))
        for alias, item in sales.aliases.items():
            old = (shop, key_of(alias))
            new = (shop, key_of(item))
            if old in self._pages and new not in self._pages and old[1] not in present:
                self._pages[new] = self._pages.pop(old)
                self._cells[new] = self._cells.pop(old)
                self._cells[new][:, _ITEM] = tables.inert(item)

    def rewrite(self, item: str, rewrite: Rewrite) -> None:
        """Replace the item's last rows. What the user wrote in columns of their own stays."""
        old = self.page(item).cells
        cells = np.full((rewrite.start + len(rewrite.entries), old.shape[1]), "", object)
        cells[: len(old)] = old
        name = tables.inert(item)
        cells[rewrite.start :, : len(COLUMNS)] = [entry.to_cells(name, self._shop) for entry in rewrite.entries]
        cells[:, _ITEM] = name
        self._cells[key_of(self._shop), key_of(item)] = cells

    def to_bytes(self) -> bytes:
        """By date, so that today's rows come last. With other letters than ASCII, it is marked as UTF-8 for Excel."""
        cells = np.concatenate([self._no_page.cells, *(self._cells[key] for key in sorted(self._cells))])
        by_date = np.argsort(cells[:, _DATE].astype("datetime64[D]"), kind="stable")
        output = io.StringIO()
        writer = csv.writer(output, lineterminator="\n")
        writer.writerow([*COLUMNS, *self._added_columns])
        writer.writerows(cells[by_date].tolist())
        text = output.getvalue()
        content = text.encode("utf-8" if text.isascii() else "utf-8-sig")
        check_size(len(content), cells.size)
        return content


def _locked(path: Path) -> contextlib.AbstractContextManager[None]:
    return files.locked(
        path.with_name(f".{path.name}.lock"),
        if_taken=f"another run is using the ledger {path}: wait for it, and run this again",
        if_impossible=f"{path} cannot be locked, so make only one order at a time with it",
    )


def _check_names(ledger: Ledger, items: list[str], notes: list[str]) -> None:
    """Each item of the sales must have a page of its own. One that was renamed leaves its page behind."""
    known: dict[str, str] = {}
    for name in items:
        if known.setdefault(key_of(name), name) != name:
            raise ValueError(f"a ledger cannot tell {name!r} from {known[key_of(name)]!r}: rename one of them")
    if strangers := [name for name in ledger.items if key_of(name) not in known]:
        if not ledger.was_unicode and not all(map(str.isascii, strangers)):
            raise ValueError(
                f"the ledger's code page is in doubt, since it gives {listed(strangers)}: save it as UTF-8"
            )
        notes.append(f"The sales have no {listed(strangers)}, whose rows stay as they are.")


def _stamp(path: Path) -> tuple[int, int] | None:
    return (path.stat().st_mtime_ns, path.stat().st_size) if path.exists() else None


@contextlib.contextmanager
def kept_ledger(
    given: PathLike, shop: str, hints: Hints, sales: Sales, say: Callable[[str], None], dry_run: bool = False
) -> Iterator[Ledger]:
    """The ledger, or a new one, which is written when the block ends without an error, unless in a dry run."""
    if Path(given).suffix.lower() != ".csv":
        raise ValueError(f"the ledger must end in .csv, not {Path(given).name!r}")
    path = Path(os.path.realpath(given if dry_run else check_writable(given)))
    with contextlib.nullcontext() if dry_run else _locked(path):
        stamp = _stamp(path)
        notes: list[str] = []
        ledger = Ledger(LedgerRows.empty() if stamp is None else read_ledger(given, hints, notes), shop)
        ledger.follow_names(sales)
        _check_names(ledger, sales.items, notes)
        for note in notes:
            say(f"{given}: {note}")
        yield ledger
        if dry_run:
            say(f"This is a dry run, so nothing is recorded in {given}.")
            return
        content = ledger.to_bytes()
        if _stamp(path) != stamp:
            raise BlockingIOError(f"the ledger {given} was saved while this ran, and is left as it is: run this again")
        files.remove_scratch_files(path)
        try:
            write_atomically(path, content)
        except PermissionError:
            raise PermissionError(f"the ledger {given} cannot be written: close it, and run this again") from None
