"""One row of an items file, and the stock that its cells give."""

import math
import re
from dataclasses import dataclass, field

import numpy as np

from evaluation.history.items.count import Count, StockFlags
from evaluation.history.reading import numbers
from evaluation.output.tables import counted
from perish_env.engine.keywords import KeywordValues
from perish_env.errors import real_number

_UNITS = re.compile(r"[$€£¥]|\b(eur|usd|gbp|chf)\b|(?<=[\d ])(days?|units?)$", re.IGNORECASE)


def without_units(text: str) -> str:
    """A cell without a currency, or a word such as "days"."""
    return _UNITS.sub("", text)


def number_in(text: str, mark: str, name: str, low: float = -np.inf) -> float:
    """The value of the setting ``name``."""
    value = numbers.readings(without_units(text)).get(mark)
    if value is None:
        raise ValueError(f"{name} must be a number, not {text!r:.60}")
    return real_number(name, value, low)


def share_in(text: str, mark: str, name: str, may_be_percent: bool) -> float:
    """A share, written as 0.98 or as 98%. Under a heading with a percent sign, 98 will do too."""
    digits = text.removesuffix("%").strip()
    value = number_in(digits, _mark_of(digits, mark), name)
    if "%" in text or (may_be_percent and value > 1):
        return round(value / 100, 14)
    return value


def _entries_of(text: str, mark: str | None, sizes: set[int], name: str) -> list[float]:
    """The numbers of one cell, of which any of ``sizes`` would make sense.

    A comma parts them, unless something else does, or the cell is one number in a file with decimal commas.
    """
    if numbers.is_number(text) and not re.search(r"[, ]", text):
        return [number_in(text, _mark_of(text, mark), name, 0)]
    parts = re.findall(r"[^\s;|/+\[\]]+", re.sub(r",(?!\d)", " ", without_units(text)))
    if len(parts) == 1 and "," in text:
        as_a_list = parts[0].split(",")
        may_be_decimal = mark != "." and "," in numbers.readings(parts[0])
        if not may_be_decimal or (mark is None and 1 not in sizes):
            return [number_in(part, ".", name, 0) for part in as_a_list]
        if mark is None and len(as_a_list) in sizes:
            raise ValueError(
                f"{name} {text!r} may be one number or two: set --decimal comma, or write {'; '.join(as_a_list)!r}"
            )
    return [number_in(part, _mark_of(part, mark), name, 0) for part in parts]


def _mark_of(text: str, mark: str | None) -> str:
    """The file's, unless the text makes sense only with the other."""
    possible = numbers.readings(text)
    if mark in possible:
        return str(mark)
    return "," if "," in text else "."


@dataclass
class ItemRow:
    """One row.

    Attributes:
        lists: Its stock and its orders under way, each as one cell's text or as numbered entries. NaN stands for n/a.
        mark: The file's decimal mark, if anything shows it.
    """

    name: str
    line: int
    settings: KeywordValues = field(default_factory=dict)
    lists: dict[str, str | dict[int, float]] = field(default_factory=dict)
    stock_total: float | None = None
    counted_on: str | None = None
    mark: str | None = None
    error: str = ""

    def count(self, lifetime: int, lead_time: int, flags: StockFlags, on: np.datetime64 | None) -> Count:
        """What it says of its stock. ``flags`` serve a row that gives none."""
        ages = lifetime - 1
        under_way = self._given("under_way", {lead_time})
        may_hold_both = lead_time > 0 and under_way is None
        stock = self._given("stock", {ages, ages + lead_time} if may_hold_both else {ages})
        total = self.stock_total
        if stock is None and total is None:
            total = flags.total
            stock = None if flags.stock is None else _entries_of(flags.stock, ".", set(), "stock")
        if may_hold_both and isinstance(stock, list) and len(stock) == ages + lead_time:
            return Count(tuple(stock[:ages]), total, tuple(stock[ages:]), on)
        if may_hold_both and isinstance(stock, dict):
            longest = max(place + 1 for place, units in stock.items() if not math.isnan(units))
            if longest > ages:
                raise ValueError(f"its stock has {longest} days of life left: give what arrives as arrives_in_0")
        by_age = _sized(stock, ages, "stock", f"one for each day of life left, up to {ages}")
        return Count(by_age, total, _sized(under_way, lead_time, "under_way", "one for each day of the lead time"), on)

    def _given(self, name: str, sizes: set[int]) -> list[float] | dict[int, float] | None:
        given = self.lists.get(name)
        if isinstance(given, str):
            return _entries_of(given, self.mark, sizes, name)
        return None if given is None or all(map(math.isnan, given.values())) else given


def _sized(
    given: list[float] | dict[int, float] | None, size: int, name: str, meaning: str
) -> tuple[float, ...] | None:
    """Exactly ``size`` entries. Numbered ones that are left blank are 0."""
    if given is None:
        return None
    entries = dict(enumerate(given)) if isinstance(given, list) else given
    too_few = isinstance(given, list) and len(given) < size and any(given)
    if too_few or any(units > 0 for place, units in entries.items() if place >= size):
        shown = ", ".join(f"{entries.get(place, 0):g}" for place in range(max(entries) + 1))
        advice = ". Give a count with no ages as stock_total" if name == "stock" and len(entries) == 1 < size else ""
        raise ValueError(f"{name} takes {counted(size, 'number')}, {meaning}, not {shown}{advice}")
    sized = tuple(entries.get(place, 0.0) for place in range(size))
    if any(map(math.isnan, sized)):
        raise ValueError(f"part of its {name} is marked as not known, as by n/a: fill it in, with 0 for none")
    return sized
