"""A sales history, a quantity for each item and day."""

import dataclasses
import datetime
import functools
import re
import unicodedata
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeVar

import numpy as np

from perish_env.common.compiled import Integers, Reals
from perish_env.errors import first_few, unknown
from perish_env.recorded import Day

Value = TypeVar("Value")
_DAILY = ("quantities", "sold_out", "deliveries", "leftovers", "reduced")
_SHORTEST_BARCODE = 100_000
_FREAK_RATIO = 1_000
_WHOLES_A_FRACTION = 6


def tidy_name(text: str) -> str:
    """A name without stray spaces or invisible characters."""
    return " ".join(unicodedata.normalize("NFC", text).replace("\u200b", "").split())


@functools.lru_cache(maxsize=100_000)
def name_key(text: str) -> str:
    """What two spellings of one name have in common."""
    return unicodedata.normalize("NFKC", tidy_name(text)).casefold()


def bare_name(text: str) -> str:
    """What two names have in common that differ only in their punctuation."""
    return re.sub(r"[\W_]", "", name_key(text)) or name_key(text)


class Columns(NamedTuple):
    """The headings that were taken. With no ``item``, each quantity is an item. With no ``quantities``, rows count."""

    date: str | None
    item: str | None
    quantities: tuple[str, ...]

    def __str__(self) -> str:
        shown = first_few([repr(name) for name in self.quantities], 10)
        parts = [f"{name!r} as the {role}" for role, name in (("date", self.date), ("item", self.item)) if name]
        if not self.quantities:
            parts.append("each row as one unit sold")
        else:
            parts.append(f"{shown} as the {'quantity' if len(self.quantities) == 1 else 'quantities of an item each'}")
        if len(parts) == 1:
            return f"Took {parts[0]}."
        return f"Took {', '.join(parts[:-1])} and {parts[-1]}."


@dataclass(frozen=True, eq=False)
class Sales:
    """What ``read_sales`` found.

    Attributes:
        quantities: For each item, its sales on consecutive days; NaN where they are unknown.
        start: The date of the first day, or None if the file has no dates.
        notes: Everything that was skipped, merged or assumed.
        errors: The items that could not be read, and why.
        sold_out: For each item that has such marks, whether each day sold out.
        columns: Which columns were taken as the date, the item and the quantity.
        aliases: The item of each code or other name that the file gives it.
        deliveries, leftovers: For each item that has such figures, what arrived on each day, and what was unsold at
            its end, with what then expired. They are NaN where unknown.
        marks_are_guesses: Whether ``sold_out`` comes from the deliveries alone, so that a lifetime would give better.
        ends_at: The time of the last sale, if the last day seems to have been exported before its end.
        reduced: For each item, where the file has prices, how much of each day's sales went at a much reduced one.
    """

    quantities: dict[str, Reals]
    start: np.datetime64 | None = None
    notes: list[str] = field(default_factory=list)
    errors: dict[str, str] = field(default_factory=dict)
    sold_out: dict[str, np.ndarray] = field(default_factory=dict)
    columns: Columns | None = None
    aliases: dict[str, str] = field(default_factory=dict)
    deliveries: dict[str, Reals] = field(default_factory=dict)
    leftovers: dict[str, Reals] = field(default_factory=dict)
    marks_are_guesses: bool = False
    ends_at: str | None = None
    reduced: dict[str, Reals] = field(default_factory=dict)

    @property
    def items(self) -> list[str]:
        """The names, with those of the items that could not be read."""
        return list(self.quantities | self.errors)

    @property
    def days(self) -> int:
        """Days from the first to the last."""
        return max(map(len, self.quantities.values()), default=0)

    @property
    def weekdays(self) -> Integers | None:
        """Each day's weekday, from 0 for Monday."""
        return None if self.start is None else (weekday_of(self.start) + np.arange(self.days)) % 7

    @property
    def is_trading(self) -> np.ndarray:
        """For each day, whether any item sold."""
        is_trading = np.zeros(self.days, bool)
        for daily in self.quantities.values():
            is_trading[: len(daily)] |= np.asarray(daily) > 0
        return is_trading

    def label(self, day: int) -> str:
        """A day as its date, or its number.

        Args:
            day: Counted from 0 for the first of the history.

        Returns:
            Such as "2024-01-31", or "day 3" where there are no dates.
        """
        return f"day {day + 1}" if self.start is None else str(self.start + day)

    def checked(self, item: str) -> Reals:
        """An item's quantities, or the reason why it has none.

        Args:
            item: Its name, as ``find`` gives it.

        Returns:
            An array of shape (days,), with NaN for unknown days.

        Raises:
            ValueError: The item could not be read, or a quantity is negative.
        """
        if item in self.errors:
            raise ValueError(self.errors[item])
        quantities = np.asarray(self.quantities[item], float)
        if quantities.ndim != 1 or (quantities < 0).any() or np.isinf(quantities).any():
            raise ValueError("quantities must be one finite number a day, not negative, with NaN for unknown days")
        for name, entry in (("sold_out", "mark"), ("deliveries", "figure"), ("leftovers", "figure")):
            if np.shape(getattr(self, name).get(item, quantities)) != quantities.shape:
                raise ValueError(f"{name} must have one {entry} for each of the {quantities.size} days")
        return quantities

    def only(self, item: str) -> "Sales":
        """The history of one item.

        Args:
            item: Its name, as ``find`` gives it.

        Returns:
            The same days, with no other item and no notes.
        """

        def its_part(by_item: dict[str, Value]) -> dict[str, Value]:
            return {item: by_item[item]} if item in by_item else {}

        daily: dict[str, Any] = {name: its_part(getattr(self, name)) for name in _DAILY}
        return dataclasses.replace(self, notes=[], errors=its_part(self.errors), columns=None, aliases={}, **daily)

    def choose(self, item: str | None) -> str:
        """``find``, or with None the only item.

        Args:
            item: A name, a code or None.

        Returns:
            The name as the file has it.

        Raises:
            ValueError: No item has that name, or there are several to choose from.
        """
        if item is not None:
            return self.find(item)
        names = self.items
        if len(names) != 1:
            raise ValueError(f"choose an item with --item: {first_few(names, 20)}")
        return names[0]

    def find(self, item: str) -> str:
        """The item's name as the file has it, whatever the letter case, or by its code.

        Args:
            item: A name or a code.

        Returns:
            The key of ``quantities`` or of ``errors``.

        Raises:
            ValueError: No item has that name.
        """
        if item in self.quantities:
            return item
        for names in ({name: name for name in self.items}, self.aliases):
            for name, found in names.items():
                if name_key(name) == name_key(item):
                    return found
        # A spreadsheet drops the zeros that a code starts with.
        padded = [name for name in self.items if name.isdecimal() and name.lstrip("0") == item.strip().lstrip("0")]
        if len(padded) == 1 and item.strip():
            return padded[0]
        raise ValueError(unknown("item", item, self.items))


def today() -> np.datetime64:
    """By this computer's clock and time zone."""
    return np.datetime64(datetime.date.today())


def days_between(first: np.datetime64, second: np.datetime64) -> int:
    """Negative if ``second`` is the earlier."""
    return int((second - first) / np.timedelta64(1, "D"))


def weekday_of(date: np.datetime64) -> int:
    """From 0 for Monday. NumPy counts days from a Thursday."""
    return (int(date.astype("datetime64[D]").astype(np.int64)) + 3) % 7


def find_all(sales: Sales, items: str | Iterable[str]) -> list[str]:
    """``Sales.find`` for one name or several, with each item once."""
    names = [items] if isinstance(items, str) else items
    return list(dict.fromkeys(map(sales.find, names)))


def days_before(sales: Sales, day: int) -> Sales:
    """A copy of the history up to that day, which shares no memory with the later days."""
    earlier: dict[str, Any] = {
        name: {item: np.array(daily[:day]) for item, daily in getattr(sales, name).items()} for name in _DAILY
    }
    return dataclasses.replace(sales, ends_at=sales.ends_at if day >= sales.days else None, **earlier)


def barcodes(quantities: Reals) -> np.ndarray:
    """Whether each day's figure is no quantity at all, but a code that was scanned in place of one."""
    is_long = quantities >= _SHORTEST_BARCODE
    if not is_long.any():
        return is_long
    return is_long & (quantities > _FREAK_RATIO * np.quantile(quantities[quantities > 0], 0.9, method="lower"))


def without_barcodes(quantities: Reals) -> Reals:
    """The quantities with each scanned code made an unknown day (NaN)."""
    return np.where(barcodes(quantities), np.nan, quantities)


def is_counted(wholes: Reals | int, fractions: Reals | int) -> np.ndarray:
    """Whether an item is sold by the piece, from how many days sold a whole number and how many did not."""
    return np.asarray(wholes >= _WHOLES_A_FRACTION * fractions)


def day_of(sales: Sales, day: int) -> Day:
    """A day in a form that compares with those of another history."""
    first = 0 if sales.start is None else int(sales.start.astype("datetime64[D]").astype(np.int64))
    return Day(first + day, sales.label(day))
