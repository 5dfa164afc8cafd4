"""The items file: a row for each item, with its stock and its settings. docs/order-sheet.md describes it."""

import collections
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from evaluation.history.item import Count, GivenStock
from evaluation.history.reading import headings, numbers
from evaluation.history.reading.flags import Condition, Questions, ignoring, is_of_shops, listed, select
from evaluation.history.reading.header import tidy_label
from evaluation.history.reading.loading import Source, load_table, named_in_errors
from evaluation.history.reading.table import Table, mapped
from evaluation.history.sales import Sales, name_key, tidy_name
from evaluation.output import tables
from evaluation.output.tables import counted
from perish_env import TooLargeError
from perish_env.engine.keywords import KeywordValues
from perish_env.errors import real_number

_UNITS = re.compile(r"[$€£¥]|\b(eur|usd|gbp|chf)\b|(?<=[\d ])(days?|units?)$", re.IGNORECASE)

MAX_ITEMS = 100_000
_HEADINGS = {
    "lifetime": "lifetime|life time|life|shelf ?life",
    "lead_time": "lead ?time|lead|delivery time",
    "price": "(selling |sale |sales |retail |unit )?price",
    "unit_cost": "unit ?cost|cost|cost price|(buying|purchase) price|cost per unit",
    "salvage": "salvage( value| price)?",
    "fill_rate": "(target )?fill ?rate( target)?",
    "case_pack": "case ?pack|(case|pack)( size)?|units per (case|pack)",
    "min_order": "min(imum)? order( quantity| qty)?|minimum|moq",
    "order_days": "order(ing)? ?days?",
    "delivery_days": "(delivery|arrival) ?days?",
    "max_order": "max(imum)? order( quantity| qty)?",
    "max_position": "max(imum)? position",
    "arrival_life": "arrival ?life",
    "stock": "(in |current )?stock( by age)?|(stock )?on hand",
    "stock_total": "stock ?total|total stock|stock count",
    "counted_on": "counted ?on|(stock |count )date|date (of count|counted)",
    "under_way": "(orders? )?under ?way|on order|in transit|pipeline",
} | {
    name: name.replace("_", " ")
    for name in ("holding_cost", "shortage_cost", "waste_cost", "purchase_cost", "fixed_order_cost", "issuing", "step")
}
# A numbered heading is one entry of a list: its pattern, the list, and the number of the first entry.
_NUMBERED = (
    (r"(?:stock|stock life|(?:stock )?(?:life|days?) left) ?(\d{1,3})(?: days? left)?", "stock", 1),
    (r"arrives in ?(\d{1,3})", "under_way", 0),
    (rf"(?:{_HEADINGS['under_way'].replace('(', '(?:')}) ?(\d{{1,3}})", "under_way", 1),
)
_TEXTS = ("order_days", "delivery_days", "issuing", "counted_on", "arrival_life")
_ISSUING_HEADING = "issuing (blank if customers pick the oldest unit or lifo if the freshest)"
_LISTS = ("stock", "under_way")
Role = tuple[str, int | None]  # A setting or a list, and the entry where a column holds one.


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


def stock_in(text: str) -> list[float]:
    """The numbers of a stock that was typed for every item, such as "3,5"."""
    return _entries_of(text, ".", set(), "stock")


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

    def count(self, lifetime: int, lead_time: int, given: GivenStock, on: np.datetime64 | None) -> Count:
        """What it says of its stock. ``given`` serves a row that gives none."""
        ages = lifetime - 1
        under_way = self._given("under_way", {lead_time})
        may_hold_both = lead_time > 0 and under_way is None
        stock = self._given("stock", {ages, ages + lead_time} if may_hold_both else {ages})
        total = self.stock_total
        if stock is None and total is None:
            total = given.total
            stock = given.units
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


def _role(heading: str) -> Role | None:
    words = headings.words_of(re.sub(r"[(\[].*[)\]]|[$€£¥%]", "", heading))
    for pattern, name, first in _NUMBERED:
        if (match := re.fullmatch(pattern, words)) and int(match[1]) >= first:
            return name, int(match[1]) - first
    words = re.sub(r"(?<!order)(?<!ordering)(?<!delivery)(?<!arrival) (in )?(days|units|eur|usd|gbp)$", "", words)
    return next(((name, None) for name, pattern in _HEADINGS.items() if re.fullmatch(pattern, words)), None)


def _name_columns(cells: np.ndarray) -> list[int]:
    """The columns that may name the item, best first."""
    words = [headings.words_of(cell) if _role(cell) is None else "" for cell in cells]
    kinds = (headings.ITEM.fullmatch, headings.ITEM.search, headings.NAME.search, headings.CODE.search)
    return [
        column
        for matches in kinds
        for column, heading in enumerate(words)
        if matches(heading) and not headings.GROUP.search(heading)
    ]


def _find_header(table: Table) -> int:
    rows = table.leading
    scores = [
        sum(_role(cell) is not None for cell in table.head[row]) + bool(_name_columns(table.head[row])) for row in rows
    ]
    if not any(scores):
        raise ValueError("it needs a header, such as item,stock,lifetime: `perish items SALES` writes one")
    return rows[scores.index(max(scores))]


def _columns(header: np.ndarray) -> tuple[int, dict[int, Role], list[int]]:
    """The column of names, the role of each that has one, and the others."""
    roles = {column: role for column, cell in enumerate(header) if (role := _role(cell))}
    others = [column for column, cell in enumerate(header) if column not in roles and cell.strip()]
    for role, count in collections.Counter(roles.values()).items():
        if count > 1:
            alike = [header[column] for column in roles if roles[column] == role]
            raise ValueError(f"{listed(alike)} mean the same: keep one")
    if not others:
        raise ValueError("it needs a column headed item")
    candidates = [*_name_columns(header), *others]
    names = next((column for column in candidates if not is_of_shops(header[column])), candidates[0])
    return names, roles, [column for column in others if column != names]


def _this_shops_lines(
    table: Table, header: int, names: int, others: list[int], where: Sequence[Condition], notes: list[str]
) -> list[int]:
    """The rows that meet the conditions. One for this shop replaces its item's row for all shops."""
    lines = table.filled[table.filled > header]
    if lines.size > MAX_ITEMS:
        raise TooLargeError(f"it has over {MAX_ITEMS:,} items: split it")
    selection = select(table, header, lines, [names, *others], where)
    if ignored := [tidy_name(table.head[header, column]) for column in others if column not in selection.columns]:
        notes.append(f"{ignoring(ignored)} It knows {', '.join(_HEADINGS)}.")
    if lines.size and not selection.is_kept.any():
        raise ValueError("none of its rows meets the conditions of --where")
    keys = mapped(table.column(names)[lines], name_key, object)
    special = set(keys[selection.is_kept & ~selection.is_general])
    is_replaced = selection.is_general & mapped(keys, special.__contains__)
    return list(lines[selection.is_kept & ~is_replaced].tolist())


def _check_headed(beyond: np.ndarray) -> None:
    """A separator inside a cell, as in 3;5, moves the cells after it one column on."""
    if any(map(numbers.is_number, beyond)):
        raise ValueError("it has more cells than the header: put quotation marks round a cell such as 3;5")


def _fill(row: ItemRow, header: np.ndarray, cells: np.ndarray, roles: dict[int, Role]) -> None:
    mark = row.mark or "."
    for column, (name, entry) in roles.items():
        text = numbers.clean(cells[column])
        if numbers.is_error(text):
            raise ValueError(f"its {name} is the error {text!r:.60}")
        is_unknown_entry = entry is not None and numbers.is_blank(text) and bool(text.strip("-–—"))
        if numbers.is_blank(text) and not is_unknown_entry:
            continue
        if name == "counted_on":
            row.counted_on = text
        elif name == "stock_total":
            row.stock_total = number_in(text, mark, name, 0)
        elif name == "fill_rate":
            row.settings[name] = share_in(text, mark, name, may_be_percent="%" in header[column])
        elif name in _TEXTS:
            row.settings[name] = text.lower()
        elif name not in _LISTS:
            value = number_in(text, mark, name)
            row.settings[name] = int(value) if value.is_integer() else value
        else:
            entries = row.lists.setdefault(name, text if entry is None else {})
            if isinstance(entries, dict) == (entry is None):
                raise ValueError(f"give its {name} in one cell or in numbered columns, not both")
            if isinstance(entries, dict) and entry is not None:
                entries[entry] = math.nan if is_unknown_entry else number_in(text, mark, name, 0)


def read_items(
    source: Source, sales: Sales, notes: list[str], decimal: str | None = None, where: Sequence[Condition] = ()
) -> list[ItemRow]:
    """The rows of an items file, under the names that ``sales`` has. A row that cannot be used has an ``error``."""
    with named_in_errors(source), (questions := Questions()).gathered():
        table = load_table(source, notes, decimal=decimal)
        header = _find_header(table)
        names, roles, others = _columns(table.head[header])
        lines = _this_shops_lines(table, header, names, others, where, notes)
        cells = table.lines()
        single = [column for column, (name, entry) in roles.items() if entry is not None or name not in _TEXTS + _LISTS]
        texts = (without_units(cell) for cell in cells[lines][:, single].ravel())
        mark = decimal or numbers.decimal_mark(texts, table.decimal, questions)
        written = {name_key(tables.inert(name)): name for name in sales.items}  # As `perish items` spells them.
        rows = []
        for line in lines:
            name = written.get(name_key(cells[line, names]), tidy_label(cells[line, names]))
            is_total = headings.TOTAL.fullmatch(name_key(name)) and name_key(name) not in written
            if is_total or name_key(name) == name_key(table.head[header, names]) or name.startswith("# "):
                notes.append(f"Skipped line {line + 1}, which is a total, a remark or a repeated header.")
                continue
            rows.append(row := ItemRow(name, line + 1, mark=mark))
            try:
                if not name:
                    raise ValueError("it has no item")
                row.name = sales.find(name)
                _check_headed(cells[line, table.length_of(header) :])
                _fill(row, table.head[header], cells[line], roles)
            except ValueError as error:
                row.error = f"line {row.line}: {str(error).partition('choose from')[0].rstrip(': ')}"
        if not rows:
            raise ValueError("it has no items")
    counts = collections.Counter(row.name for row in rows)
    for row in rows:
        if counts[row.name] > 1 and not row.error:
            row.error = f"line {row.line}: it has {counts[row.name]} rows: keep one, or choose a shop with --where"
    if missing := [name for name in sales.items if name not in counts]:
        notes.append(f"It has no row for {listed(missing)}, which the sales have.")
    return rows


def blank_items(sales: Sales, settings: KeywordValues) -> list[tables.Row]:
    """A row to fill in for each item, with the ``settings`` that are known already."""
    lists = [f"stock_life_{days}" for days in range(1, max(settings.get("lifetime", 5), 2))]
    lists += [f"arrives_in_{days}" for days in range(max(settings.get("lead_time", 2), 1))]
    usual = ("lifetime", "lead_time", "price", "unit_cost", "salvage", "case_pack", "min_order", "order_days")
    issuing = "issuing" if "issuing" in settings else _ISSUING_HEADING
    later = ("stock_total", "counted_on", "delivery_days", issuing, "fill_rate")
    return [{"item": name, **dict.fromkeys([*lists, *usual, *later]), **settings} for name in sales.items]
