"""An item's rows of the ledger, and each as a record. docs/formats.md states the format.

A row's last cell but one, ``written``, holds a copy of what we last wrote in the others. A cell that differs from its
copy is therefore an edit. After the copy come the row's facts: the count that was given, and which cells were edited.
"""

import enum
import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple, Self

import numpy as np

from evaluation.history.item import Count
from evaluation.history.shelves.days import Stock
from perish_env.common.compiled import Reals

VERSION = 2
JOINER = "+"  # No spreadsheet takes 3+5 for a number, a date or two cells.
YES = "yes"
NO = "no"
_COPIED = (
    "advised",
    "placed",
    "stock",
    "under_way",
    "counted",
    "delivered",
    "use_by",
    "bought",
    "sold",
    "left",
    "wasted",
    "sold_out",
    "lifetime",
    "lead_time",
    "issuing",
)
# The version comes last, so that a row that was cut short shows.
COLUMNS = ("date", "item", *_COPIED, "shop", "written", "version")
NEW_IN_VERSION_2 = ("use_by", "bought", "written")
NUMBERS = ("advised", "placed", "delivered", "bought", "sold", "left", "wasted")
LISTS = ("stock", "under_way")
_SETTINGS = ("lifetime", "lead_time", "issuing")
_NOT_TO_EDIT = {
    "advised": "write what you ordered under placed",
    "sold": "correct the sales file",
    **dict.fromkeys(_SETTINGS, "change it in the items file or by its flag"),
}
_COPIES = slice(2, 2 + len(_COPIED))
_WRITTEN = COLUMNS.index("written")
_LATE = "late"
_COPY = re.compile(rf"([\d.,+a-z-]*/){{{len(_COPIED)}}}[\d.,+a-z_: -]*")


class Counted(enum.StrEnum):
    """What of a morning was given, and so stands whatever the days before say."""

    NOTHING = ""
    TOTAL = "total"
    AGES = "ages"
    ALL = "all"  # The orders under way too.

    def of(self, stock: Stock, under_way: Stock) -> Count:
        """That part of a morning's figures, as a count."""
        counts = {
            Counted.NOTHING: Count(),
            Counted.TOTAL: Count(total=sum(stock)),
            Counted.AGES: Count(stock),
            Counted.ALL: Count(stock, under_way=under_way),
        }
        return counts[self]


class Edit(NamedTuple):
    """What the user wrote in a cell, and what we had written there."""

    text: str
    was: str


class Entry(NamedTuple):
    """One day of one item: its morning, and once it is over, what became of it. A blank is NaN.

    The figures are those that we worked out. What the user told us is apart from them, and ``as_told`` joins the two.

    Attributes:
        count_given: What the items file or the flags gave for that morning.
        edits: By column.
        is_late: Whether the order was advised after its day, so that it may never have been placed.
    """

    date: np.datetime64
    stock: Stock
    under_way: Stock
    issuing: str
    advised: float = math.nan
    placed: float = math.nan
    delivered: float = math.nan
    use_by: str = ""
    bought: float = math.nan
    sold: float = math.nan
    left: float = math.nan
    wasted: float = math.nan
    sold_out: str = ""
    count_given: Count = Count()
    edits: Mapping[str, Edit] = {}
    is_late: bool = False

    @property
    def lifetime(self) -> int:
        return len(self.stock) + 1

    @property
    def lead_time(self) -> int:
        return len(self.under_way)

    @property
    def counted(self) -> Counted:
        count = self.count_given
        if count.by_age is None and "stock" not in self.edits:
            return Counted.NOTHING if count.total is None else Counted.TOTAL
        return Counted.AGES if count.under_way is None and "under_way" not in self.edits else Counted.ALL

    @property
    def really_left(self) -> float:
        """What was unsold at night, by the user's word where there is one."""
        told = self.as_told()
        return 0.0 if "sold_out" in self.edits and told.sold_out == YES else told.left

    def as_told(self) -> Self:
        """With the user's figures in place of ours."""
        return self._replace(**{name: from_text(name, edit.text) for name, edit in self.edits.items()})

    def without_undone_edits(self) -> Self:
        """An edit is taken back when its cell has what it had, and that is still what we work out."""
        edits = {
            name: edit for name, edit in self.edits.items() if not edit.text == edit.was == to_text(getattr(self, name))
        }
        return self._replace(edits=edits)

    @classmethod
    def from_cells(cls, cells: Sequence[str]) -> Self:
        """From a row that has been checked. It takes in the edits since we wrote it."""
        present = dict(zip(_COPIED, cells[_COPIES], strict=True))
        *copies, notes = (cells[_WRITTEN] or _as_if_written(present)).split("/")
        ours = dict(zip(_COPIED, copies, strict=True))
        facts = dict(fact.partition(":")[::2] for fact in notes.split())
        edits = {name: Edit(ours[name], facts[name]) for name in _COPIED if name in facts}
        changed = {name: text for name, text in present.items() if text != ours[name]}
        ours |= {name: edit.was for name, edit in edits.items()}
        count = Count(*(from_text(kind, facts[name]) if name in facts else None for name, kind in _COUNTS.items()))
        figures = {name: from_text(name, ours[name]) for name in cls._fields if name in ours}
        entry = cls(np.datetime64(cells[0]), **figures, count_given=count, edits=edits, is_late=_LATE in facts)
        for name, text in changed.items():
            if name in _NOT_TO_EDIT:
                raise ValueError(
                    f"the ledger's {name} on {entry.date} was changed to {text or 'a blank'}, which cannot be used: "
                    f"put back {ours[name] or 'the blank'}, and {_NOT_TO_EDIT[name]}"
                )
            if name != "counted":
                entry = entry._with_edit(name, Edit(text, ours[name]))
        return entry._with_counted(Counted(changed["counted"]), present) if "counted" in changed else entry

    def _with_edit(self, name: str, edit: Edit) -> Self:
        """A blank leaves the cell to us again. Under ``placed`` it is no order."""
        others = {other: kept for other, kept in self.edits.items() if other != name}
        return self._replace(edits=others | {name: edit} if edit.text or name == "placed" else others)

    def _with_counted(self, counted: Counted, present: Mapping[str, str]) -> Self:
        """The user has said how much of the row's stock is a count."""
        stock, under_way = (from_text(name, present[name]) or getattr(self, name) for name in LISTS)
        replaced = LISTS if counted == Counted.ALL else ["stock"]
        edits = {name: edit for name, edit in self.edits.items() if name not in replaced}
        return self._replace(count_given=counted.of(stock, under_way), edits=edits)

    def to_cells(self, item: str, shop: str) -> list[str]:
        """A text for each of COLUMNS."""
        texts = [self.edits[name].text if name in self.edits else to_text(getattr(self, name)) for name in _COPIED]
        given = zip(_COUNTS, self.count_given, strict=False)
        facts = [f"{name}:{to_text(part)}" for name, part in given if part is not None]
        facts += [f"{name}:{self.edits[name].was}" for name in _COPIED if name in self.edits]
        facts += [_LATE] if self.is_late else []
        return [str(self.date), item, *texts, shop, "/".join([*texts, " ".join(facts)]), str(VERSION)]


_COUNTS = {"count": "stock", "total": "left", "orders": "under_way"}  # Each part of a count, and a column of its form.


def _as_if_written(present: Mapping[str, str]) -> str:
    """For a row that the user has added: its figures are all edits."""
    zeros = {"stock": int(present["lifetime"]) - 1, "under_way": int(present["lead_time"])}
    ours = {name: present[name] for name in _SETTINGS} | {name: JOINER.join("0" * size) for name, size in zeros.items()}
    return "".join(f"{ours.get(name, '')}/" for name in _COPIED)


def from_text(name: str, text: str) -> Any:
    """The value of a checked cell in the column ``name``."""
    if name in LISTS:
        return tuple(map(float, filter(None, text.split(JOINER))))
    return float(text or "nan") if name in NUMBERS else text


def to_text(value: object) -> str:
    """The cell of a value."""
    if isinstance(value, tuple):
        return JOINER.join(map(as_text, value))
    return as_text(value) if isinstance(value, float) else str(value)


def as_text(units: float) -> str:
    """To the six decimals that a shelf counts in."""
    return "" if math.isnan(units) else f"{units + 0.0:.6f}".rstrip("0").rstrip(".")


def is_a_copy(text: str) -> bool:
    """Whether it has the form of ``written``."""
    return _COPY.fullmatch(text.strip().lower()) is not None


@dataclass(frozen=True, eq=False)
class Page:
    """An item's rows, on consecutive days. ``cells`` has COLUMNS, and then any that the user has added."""

    cells: np.ndarray
    sold: Reals
    left: Reals

    def __len__(self) -> int:
        return len(self.cells)

    @property
    def first_date(self) -> np.datetime64:
        return np.datetime64(self.cells[0, 0])

    def column(self, name: str) -> np.ndarray:
        return self.cells[:, COLUMNS.index(name)]

    def first_edited(self) -> int:
        """The first row that differs from what we wrote, or the number of rows. Version 1 kept no copy."""
        for place, row in enumerate(self.cells[:, : len(COLUMNS)].tolist()):
            if row[-1] != "1" and not row[_WRITTEN].startswith("/".join(row[_COPIES]) + "/"):
                return place
        return len(self)


class Rewrite(NamedTuple):
    """A page's rows from ``start`` on, of which the last is today's."""

    start: int
    entries: list[Entry]

    def with_advice(self, order: float, is_late: bool, warnings: list[str]) -> "Rewrite":
        """The order counts as placed, unless the user has written another."""
        before = self.entries[-1]
        if "placed" not in before.edits and as_text(before.advised) not in ("", as_text(order)):
            earlier = as_text(before.advised)
            warnings.append(
                f"This replaces the order of {earlier} that an earlier run advised for the same day. If you have sent "
                f"that one, write {earlier} under placed in the ledger."
            )
        is_late = is_late if math.isnan(before.advised) else before.is_late
        today = before._replace(advised=float(order), placed=float(order), is_late=is_late)
        return Rewrite(self.start, [*self.entries[:-1], today.without_undone_edits()])
