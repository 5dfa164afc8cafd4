"""The items file: a row for each item, with its stock and its settings. docs/order-sheet.md describes it."""

import collections
import re
from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np

from evaluation.history.items.count import Count, StockFlags
from evaluation.history.reading import headings, numbers
from evaluation.history.reading.cells import Source, named_in_errors, read_cells
from evaluation.history.reading.conditions import Condition, is_of_shops, select
from evaluation.history.reading.header import LEADING_ROWS, filled
from evaluation.history.reading.roles.columns import Questions, ignoring, listed
from evaluation.history.sales import Sales, name_key, tidy_name
from evaluation.output import tables
from evaluation.output.tables import counted
from perish_env import TooLargeError
from perish_env.engine.keywords import KeywordValues
from perish_env.errors import real_number

MAX_ITEMS = 100_000
_HEADINGS = {
    "lifetime": "lifetime|life time|life|shelf ?life",
    "lead_time": "lead ?time|lead|delivery time",
    "price": "(selling |sale |sales |retail |unit )?price",
    "unit_cost": "unit ?cost|cost|cost price|(buying|purchase) price|cost per unit",
    "salvage": "salvage( value| price)?",
    "case_pack": "case ?pack|(case|pack)( size)?|units per (case|pack)",
    "min_order": "min(imum)? order( quantity| qty)?|minimum|moq",
    "order_days": "order(ing)? ?days?",
    "delivery_days": "(delivery|arrival) ?days?",
    "max_order": "max(imum)? order( quantity| qty)?",
    "max_position": "max(imum)? position",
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
_TEXTS = ("order_days", "delivery_days", "issuing", "counted_on")
_ISSUING_HEADING = "issuing (blank if customers pick the oldest unit or lifo if the freshest)"
_LISTS = ("stock", "under_way")
_UNITS = re.compile(r"[$€£¥]|\b(eur|usd|gbp|chf)\b|(?<=[\d ])(days?|units?)$", re.IGNORECASE)
Role = tuple[str, int | None]  # A setting or a list, and the entry where a column holds one.


@dataclass
class ItemRow:
    """One row. ``lists`` has its stock and its orders under way, each as one cell's text or as numbered entries."""

    name: str
    line: int
    settings: KeywordValues = field(default_factory=dict)
    lists: dict[str, str | dict[int, float]] = field(default_factory=dict)
    stock_total: float | None = None
    counted_on: str | None = None
    error: str = ""

    def count(self, lifetime: int, lead_time: int, flags: StockFlags, on: np.datetime64 | None) -> Count:
        """What it says of its stock. ``flags`` serve a row that gives none."""
        size = lifetime + lead_time - 1
        has_stock = "stock" in self.lists or self.stock_total is not None
        given = self.lists.get("stock") if has_stock else flags.stock
        total = self.stock_total if has_stock else flags.total
        under_way = self.lists.get("under_way")
        if lead_time and under_way is None:
            if isinstance(given, str) and len(whole := self._split(given, size)) == size:
                return Count(tuple(whole[: lifetime - 1]), total, tuple(whole[lifetime - 1 :]), on)
            if isinstance(given, dict) and max(given) >= lifetime - 1:
                raise ValueError(f"its stock has {max(given) + 1} days of life left: give what arrives as arrives_in_0")
        stock = self._entries(given, lifetime - 1, "stock", f"one for each day of life left, up to {lifetime - 1}")
        orders = self._entries(under_way, lead_time, "under_way", "one for each day of the lead time")
        return Count(None if given is None else tuple(stock), total, None if under_way is None else tuple(orders), on)

    def _split(self, text: str, size: int) -> list[float]:
        """Commas part the entries, unless that gives another count than ``size`` and they can be decimal marks."""
        with_commas, without = (re.findall(rf"[^\s;|/\[\]{comma}]+", text) for comma in (",", ""))
        if len(with_commas) != size == len(without):
            return [_number(part, ",", "stock", 0) for part in without]
        return [_number(part, ".", "stock", 0) for part in with_commas]

    def _entries(self, given: str | dict[int, float] | None, size: int, name: str, meaning: str) -> list[float]:
        entries = dict(enumerate(self._split(given, size))) if isinstance(given, str) else given or {}
        too_few = isinstance(given, str) and len(entries) < size and any(entries.values())
        if too_few or any(units for place, units in entries.items() if place >= size):
            shown = ", ".join(f"{entries.get(place, 0):g}" for place in range(max(entries) + 1))
            advice = (
                ". Give a count with no ages as stock_total" if name == "stock" and len(entries) == 1 < size else ""
            )
            raise ValueError(f"{name} takes {counted(size, 'number')}, {meaning}, not {shown}{advice}")
        return [entries.get(place, 0.0) for place in range(size)]


def _number(text: str, mark: str, name: str, low: float = -np.inf) -> float:
    value = numbers.readings(_UNITS.sub("", text)).get(mark)
    if value is None:
        raise ValueError(f"{name} must be a number, not {text!r:.60}")
    return real_number(name, value, low)


def _role(heading: str) -> Role | None:
    words = headings.words_of(re.sub(r"[(\[].*[)\]]|[$€£¥]", "", heading))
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


def _find_header(values: np.ndarray) -> int:
    rows = filled(values, range(len(values)), LEADING_ROWS)
    scores = [sum(_role(cell) is not None for cell in values[row]) + bool(_name_columns(values[row])) for row in rows]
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
    values: np.ndarray, header: int, names: int, others: list[int], where: Sequence[Condition], notes: list[str]
) -> list[int]:
    """The rows that meet the conditions. One for this shop replaces its item's row for all shops."""
    lines = np.array(filled(values, range(header + 1, len(values)), MAX_ITEMS + 1), np.int64)
    if lines.size > MAX_ITEMS:
        raise TooLargeError(f"it has over {MAX_ITEMS:,} items: split it")
    selection = select(values[header], values[lines], [names, *others], where)
    if ignored := [tidy_name(values[header, column]) for column in others if column not in selection.columns]:
        notes.append(f"{ignoring(ignored)} It knows {', '.join(_HEADINGS)}.")
    if lines.size and not selection.is_kept.any():
        raise ValueError("none of its rows meets the conditions of --where")
    special = set(map(name_key, values[lines[selection.is_kept & ~selection.is_general], names]))
    is_replaced = selection.is_general & np.array([name_key(name) in special for name in values[lines, names]], bool)
    return list(lines[selection.is_kept & ~is_replaced].tolist())


def _fill(row: ItemRow, cells: np.ndarray, roles: dict[int, Role], mark: str) -> None:
    for column, (name, entry) in roles.items():
        text = numbers.clean(cells[column])
        if numbers.is_blank(text):
            continue
        if name == "counted_on":
            row.counted_on = text
        elif name == "stock_total":
            row.stock_total = _number(text, mark, name, 0)
        elif name in _TEXTS:
            row.settings[name] = text.lower()
        elif name not in _LISTS:
            value = _number(text, mark, name)
            row.settings[name] = int(value) if value.is_integer() else value
        else:
            entries = row.lists.setdefault(name, text if entry is None else {})
            if isinstance(entries, dict) == (entry is None):
                raise ValueError(f"give its {name} in one cell or in numbered columns, not both")
            if isinstance(entries, dict) and entry is not None:
                entries[entry] = _number(text, mark, name, 0)


def read_items(
    source: Source, sales: Sales, notes: list[str], decimal: str | None = None, where: Sequence[Condition] = ()
) -> list[ItemRow]:
    """The rows of an items file, under the names that ``sales`` has. A row that cannot be used has an ``error``."""
    with named_in_errors(source), (questions := Questions()).gathered():
        cells = read_cells(source, notes, None, None, decimal)
        values = cells.values
        header = _find_header(values)
        names, roles, others = _columns(values[header])
        lines = _this_shops_lines(values, header, names, others, where, notes)
        single = [column for column, (name, entry) in roles.items() if entry is not None or name not in _TEXTS + _LISTS]
        texts = (_UNITS.sub("", cell) for cell in values[lines][:, single].ravel())
        mark = numbers.MARKS[decimal] if decimal else numbers.decimal_mark(texts, cells.decimal, questions)
        written = {name_key(tables.inert(name)): name for name in sales.items}  # As `perish items` spells them.
        rows = []
        for line in lines:
            name = written.get(name_key(values[line, names]), tidy_name(values[line, names]))
            is_total = headings.TOTAL.fullmatch(name_key(name)) and name_key(name) not in written
            if is_total or name_key(name) == name_key(values[header, names]) or name.startswith("# "):
                notes.append(f"Skipped line {line + 1}, which is a total, a remark or a repeated header.")
                continue
            rows.append(row := ItemRow(name, line + 1))
            try:
                if not name:
                    raise ValueError("it has no item")
                row.name = sales.find(name)
                _fill(row, values[line], roles, mark)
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
    later = ["stock_total", "counted_on", "delivery_days"] + ([] if "issuing" in settings else [_ISSUING_HEADING])
    return [{"item": name, **dict.fromkeys([*lists, *usual, *later]), **settings} for name in sales.items]
