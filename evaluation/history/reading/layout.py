"""Where a table's header is, and which columns hold dates, items and quantities."""

import collections
import itertools
import re
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evaluation.history.reading import dates, numbers
from evaluation.history.sales import name_key, tidy_name
from perish_env.errors import unknown

BLANK, DATE, NUMBER, TEXT = "blank", "date", "number", "text"
_SAMPLED_ROWS = 300
_LEADING_ROWS = 50


def _words(words: str) -> re.Pattern[str]:
    return re.compile(rf"(?<![^\W_])({'|'.join(words.split())})s?(?![^\W_])")


_DATE_NAME = _words("date day datum fecha data jour tag timestamp datetime time ds")
_ITEM_NAME = _words("item product sku article artikel produkt produit producto ingredient material upc ean plu")
_QUANTITY_NAMES = (
    _words("quantity qty unit menge anzahl quantité cantidad aantal piece"),
    _words("sale sold demand amount count"),
)
_NOT_AN_ITEM = re.compile(
    r"(#|id|no\.?|nr\.?|row|index|unnamed: ?\d+|year|month|week|day|weekday|day of week|dow|"
    r"(unit[ _])?(price|cost)|revenue|turnover)"
)
_EXPECTED = re.compile(
    r"((expected|forecast(ed)?|predicted|prediction|prognose|yhat|mean)[ _]?)+(quantity|qty|units|sales|demand)?"
)
_UNLIKE_A_NAME = re.compile(r"[\d#]|^\W*(inf|infinity)?\W*$", re.IGNORECASE)
TOTAL = re.compile(
    r"(grand[ _]|sub[ -]?|daily |weekly |monthly )?(totals?|totale|totaal|sum|summe|gesamt\w*|average|mean)"
    r"\b\W*(\d[\d/ -]*|\(.*\))?"
    r"|.*\bsubtotal\W*|.*\d total\W*|all items"
)


def is_expected(heading: str) -> bool:
    """Whether a heading names a quantity, and no item."""
    return any(words.fullmatch(name_key(heading)) for words in (_EXPECTED, *_QUANTITY_NAMES))


def kind_of(text: str) -> str:
    """What a cell looks like."""
    if numbers.is_blank(text):
        return BLANK
    if not numbers.is_number(text) or len(numbers.clean(text)) == 8:
        return DATE if dates.readings(text) else NUMBER if numbers.is_number(text) else TEXT
    return NUMBER


@dataclass(frozen=True)
class Layout:
    """The columns by role, as indices. Without an item column, each quantity column is an item."""

    names: list[str]
    first_row: int
    date: int | None
    item: int | None
    quantities: list[int]
    sold_out: int | None = None


class Wanted(NamedTuple):
    """The columns that the user named, by heading or number, and whether the quantities are a forecast."""

    date: str | None = None
    item: str | None = None
    quantity: str | None = None
    sold_out: str | None = None
    is_forecast: bool = False


def _filled(values: np.ndarray, rows: range | np.ndarray, most: int) -> list[int]:
    """The first ``most`` of these rows that hold anything."""
    found = []
    for row in rows:
        if any(map(str.strip, values[row])):
            found.append(int(row))
            if len(found) == most:
                break
    return found


def is_transposed(values: np.ndarray) -> bool:
    """Whether the dates run across the top, with a row for each item."""
    rows = _filled(values, range(len(values)), 10)
    dated = [sum(kind_of(cell) == DATE for cell in values[row]) for row in rows]
    return max(dated, default=0) >= max(values.shape[1] / 2, 5) and sum(count > 0 for count in dated) <= 3


def _column_kinds(values: np.ndarray) -> list[str]:
    """Each column's usual kind, from rows spread over the file."""
    rows = _filled(values, np.unique(np.linspace(0, len(values) - 1, 2 * _SAMPLED_ROWS).astype(np.int64)), len(values))
    rows = rows if len(rows) > 20 else _filled(values, range(len(values)), _SAMPLED_ROWS)
    kinds = []
    for column in values[rows].T:
        counts = collections.Counter(kind_of(cell) for cell in column)
        if counts[DATE] + counts[NUMBER] == 0:  # Text as scarce as a header and a title is all that a blank column has.
            kinds.append(TEXT if counts[TEXT] > min(3, len(rows) // 3) else BLANK)
        else:
            kinds.append(max((DATE, NUMBER, TEXT), key=lambda kind: counts[kind] - 3 * (kind == TEXT)))
    return kinds


def _find_header(values: np.ndarray, kinds: list[str]) -> tuple[int | None, int]:
    """The header's row, if there is one, and the first row of data."""
    rows = _filled(values, range(len(values)), _LEADING_ROWS)
    dated = [column for column, kind in enumerate(kinds) if kind == DATE]
    counted = [column for column, kind in enumerate(kinds) if kind == NUMBER]

    def has_date(row: int) -> bool:
        return any(kind_of(values[row, column]) == DATE for column in dated)

    def is_data(row: int) -> bool:
        cells = collections.Counter(kind_of(values[row, column]) for column in counted)
        return has_date(row) and cells[NUMBER] > 0 if dated else cells[NUMBER] > cells[TEXT]

    def is_heading(row: int) -> bool:
        return len(kinds) > 1 and all(kind_of(values[row, column]) == TEXT for column in (*dated, *counted))

    def width(row: int) -> int:
        return sum(not numbers.is_blank(cell) for cell in values[row])

    data = [row for row in rows if is_data(row)]
    if not data:
        raise ValueError("no rows of quantities were found: it needs a column of numbers")
    # A title may hold a date and a number too, but then the header comes straight after it.
    following = dict(itertools.pairwise(rows))
    first = next((row for row in data[:-1] if not is_heading(following[row]) or rows.index(row) > 2), data[-1])
    above = [row for row in rows if row < first and (not has_date(row) or row in data)]
    # In a single column, a title or a spoilt first quantity is as wide as the header, but less like a name.
    header = max(
        reversed(above), key=lambda row: (width(row), not _UNLIKE_A_NAME.search(values[row, -1])), default=None
    )
    used = len(dated) + len(counted)
    if header is None or 2 * width(header) < used or (used == 2 and not any(values[header][counted])):
        return None, min([row for row in rows if row <= first and (row == first or has_date(row))])
    return header, header + 1


def _pick(flag: str, wanted: str, names: list[str]) -> int:
    matches = [column for column, name in enumerate(names) if name_key(name) == name_key(wanted)]
    if len(matches) == 1:
        return matches[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    if matches:
        raise ValueError(f"{flag}: several columns are named {wanted!r}: give the column's number, from 1")
    raise ValueError(f"{flag}: {unknown('column', wanted, filter(None, names))}")


def find_layout(values: np.ndarray, notes: list[str], named: Wanted) -> Layout:
    """Find the columns where that is plain, and otherwise name the flag that settles it."""
    kinds = _column_kinds(values)
    header, first_row = _find_header(values, kinds)
    given = [""] * len(kinds) if header is None else [tidy_name(cell) for cell in values[header]]
    names = [name or f"column {column + 1}" for column, name in enumerate(given)]
    keys = [name_key(re.sub(r"(?<=[a-z])(?=[A-Z])", " ", name)) for name in given]
    if skipped := _filled(values, range(first_row if header is None else header), _LEADING_ROWS):
        last = " ".join(values[skipped[-1]]).strip()
        notes.append(f"Skipped what is above the table, down to line {skipped[-1] + 1}: {last!r:.60}.")
    flags = zip(("--date-column", "--item-column", "--quantity-column", "--sold-out-column"), named[:4], strict=True)
    chosen = {flag: _pick(flag, wanted, names) for flag, wanted in flags if wanted is not None}
    if len(set(chosen.values())) < len(chosen):
        raise ValueError(f"{' and '.join(chosen)} must be different columns")
    date, item, quantity, sold_out = (
        chosen.get(f"--{role}-column") for role in ("date", "item", "quantity", "sold-out")
    )
    body = values[_filled(values, range(first_row, len(values)), 5_000)]

    def free(*wanted: str) -> list[int]:
        taken = (date, item, quantity, sold_out)
        return [column for column, kind in enumerate(kinds) if kind in wanted and column not in taken]

    def only(columns: list[int], role: str) -> int | None:
        if len(columns) > 1:
            listed = ", ".join(repr(names[column]) for column in columns[:10])
            remedy = "keep one of them" if named.is_forecast else f"set --{role}-column"
            raise ValueError(f"any of {listed} may be the {role}: {remedy}")
        return columns[0] if columns else None

    def is_serial(column: int) -> bool:
        return sum(bool(dates.readings(cell, True)) for cell in body[:50, column]) > len(body[:50]) / 2

    if date is None:
        headed = [column for column in free(DATE, NUMBER) if _DATE_NAME.search(keys[column]) and is_serial(column)]
        date = only(headed or free(DATE), "date")
    if date is None:
        for column in free(TEXT, NUMBER):
            if keys[column] in ("date", "datum", "fecha", "timestamp"):
                raise ValueError(
                    f"{body[0, column]!r} in column {names[column]!r} is not a date: write them as 2024-01-31"
                )
    if item is None:
        item = only(_item_columns(body, keys, date, free(TEXT), free(NUMBER)), "item")
    if item is not None and date is None:
        raise ValueError(f"rows by item ({names[item]!r}) need dates, and no column holds them: set --date-column")

    counted = [
        column
        for column in free(NUMBER, BLANK)
        if (kinds[column] == NUMBER or (given[column] and item is None)) and not _is_row_number(body, given, column)
    ]
    sold = [column for column in counted if not _NOT_AN_ITEM.fullmatch(keys[column])] or counted
    if named.is_forecast:
        quantity = only([column for column in sold if _EXPECTED.fullmatch(keys[column])], "quantity")
    if quantity is None and item is not None:
        hinted = (
            [column for column in sold if words.search(keys[column]) and "price" not in keys[column]]
            for words in _QUANTITY_NAMES
        )
        quantity = only(next(filter(None, hinted), sold), "quantity")
    if quantity is None and date is not None and (key := _key_column(body, date, sold)) is not None:
        raise ValueError(
            f"dates repeat, and {names[key]!r} may be an item's code: set --item-column or --quantity-column"
        )
    quantities = sold if quantity is None else [quantity]
    if not quantities:
        raise ValueError("no column of quantities was found: set --quantity-column")
    ignored = [names[column] for column in free(DATE, NUMBER, TEXT) if column not in quantities]
    if ignored:
        notes.append(f"Ignored the column{'s' * (len(ignored) > 1)} {', '.join(map(repr, ignored[:10]))}.")
    if len(quantities) == 1 and not given[quantities[0]]:
        names[quantities[0]] = "sales"
    return Layout(names, first_row, date, item, quantities, sold_out)


def _is_row_number(body: np.ndarray, given: list[str], column: int) -> bool:
    cells = [cell.strip() for cell in body[:20, column]]
    counts_up = all(map(str.isdecimal, cells)) and set(np.diff([int(cell) for cell in cells])) == {1}
    return column == 0 and not given[0] and len(given) > 1 and counts_up


def _item_columns(
    body: np.ndarray, keys: list[str], date: int | None, texts: list[int], counted: list[int]
) -> list[int]:
    """The columns that may name the item: by their heading, or as text that varies within a day."""
    named = [column for column in texts if _ITEM_NAME.search(keys[column])]
    codes = [
        column
        for column in counted
        if re.fullmatch(rf"{_ITEM_NAME.pattern}[ _]?(id|code|no\.?|nr\.?|number)?", keys[column])
    ]
    if named or (len(codes) == 1 and len(counted) > 1):
        return named or codes
    if date is None:
        return []
    days = [dates.TIME.sub("", cell.strip()) for cell in body[:, date]]
    varying = [
        column for column in texts if len(set(zip(days, body[:, column], strict=True))) > 1.1 * len(set(days)) + 2
    ]
    return varying or [column for column in texts if keys[column] == "name"]


def _key_column(body: np.ndarray, date: int, counted: list[int]) -> int | None:
    """A column of numbers that tells apart the rows of each day, as a code would and sales would not."""
    days = len(set(body[:, date]))
    if len(counted) < 2 or len(body) < 1.5 * days:
        return None
    for column in counted:
        few = len(set(body[:, column])) <= 2 * len(body) / days
        if few and len(set(zip(body[:, date], body[:, column], strict=True))) > 1.4 * days:
            return column
    return None
