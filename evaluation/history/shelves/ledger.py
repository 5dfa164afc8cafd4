"""The ledger as a file: held by one run at a time, and written whole or not at all."""

import contextlib
import csv
import io
import os
import re
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from evaluation.history.reading.questions import listed
from evaluation.history.sales import Sales, name_key
from evaluation.history.shelves.ledger_file import Hints, LedgerRows, check_size, read_ledger
from evaluation.history.shelves.pages import COLUMNS, Page, Rewrite
from evaluation.output import tables
from perish_env.common import files
from perish_env.common.files import PathLike, check_writable, write_atomically

_DATE, _ITEM, _SHOP = (COLUMNS.index(name) for name in ("date", "item", "shop"))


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
        self._pages = table.pages(key_of)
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
