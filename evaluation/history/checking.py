"""What ``perish check`` shows: how the files are read, before any order rests on that."""

from collections.abc import Iterable

import numpy as np

from evaluation.history.items.count import StockFlags
from evaluation.history.items.settings import DAYS_A_WEEK, Settings
from evaluation.history.ordering.sheet_rows import item_and_count, warnings_on_defaults
from evaluation.history.reader import Reading, ReadingOptions
from evaluation.history.reading.item_row import ItemRow
from evaluation.history.reading.questions import typed_flag
from evaluation.history.sales import Sales
from evaluation.history.shelves.pages import JOINER, as_text
from evaluation.output import tables
from evaluation.output.tables import counted

_OF_THE_ITEMS_FILE = ("lifetime", "lead_time", "stock", "under_way")


def item_totals(sales: Sales) -> list[tables.Row]:
    """For each item: what it sold in all, and in the last seven days, how many days are unknown, and any error."""
    rows = []
    for name in sales.items:
        row: tables.Row = dict.fromkeys(("item", "total", "last_week", "unknown_days", "error", "warning"))
        row["item"] = name
        row["error"] = sales.errors.get(name)
        if name in sales.quantities:
            daily = sales.quantities[name]
            row["total"] = round(float(np.nansum(daily)), 6)
            row["last_week"] = round(float(np.nansum(daily[-DAYS_A_WEEK:])), 6)
            row["unknown_days"] = int(np.isnan(daily).sum())
        rows.append(row)
    return rows


def with_items_file(
    totals: list[tables.Row], sales: Sales, rows: list[ItemRow], settings: Settings, flags: StockFlags
) -> list[tables.Row]:
    """Each item's row, with what the items file says of it. A row of that file that names no item is added."""
    by_name = {row["item"]: row | dict.fromkeys(_OF_THE_ITEMS_FILE) for row in totals}
    nothing = dict.fromkeys([*totals[0], *_OF_THE_ITEMS_FILE])
    for row in rows:
        cells = by_name.setdefault(row.name, nothing | {"item": row.name})
        try:
            cells |= _as_read(row, sales, settings, flags)
        except (ValueError, TypeError) as error:
            cells["error"] = str(error)
    return list(by_name.values())


def _as_read(row: ItemRow, sales: Sales, settings: Settings, flags: StockFlags) -> tables.Row:
    item, count = item_and_count(row, sales, settings, flags, sales.days)
    count.checked(item.lifetime)
    warnings = [*warnings_on_defaults(item.settings), *item.notes]
    if not count.has_stock and item.lifetime > 1:
        warnings.append("It has no stock, which only a ledger or a column of deliveries can make up for.")
    stock = _joined(count.by_age)
    if count.by_age is None and count.total is not None:
        stock = f"{as_text(count.total)} in all"
    return {
        "lifetime": item.lifetime,
        "lead_time": item.lead_time,
        "stock": stock,
        "under_way": _joined(count.under_way),
        "warning": " ".join(warnings) or None,
    }


def _joined(units: Iterable[float] | None) -> str | None:
    return JOINER.join(map(as_text, units or ())) or None


def fixing_flags(reading: Reading, given: ReadingOptions) -> str:
    """The flags that were given, and those that leave nothing to a guess in the next file of this kind."""
    flags = []
    for name, value in {**given, **reading.account.keywords}.items():
        if value is True:
            flags.append(f"--{name.replace('_', '-')}")
        else:
            flags += [typed_flag(name, str(each)) for each in (value if isinstance(value, list) else [value])]
    return " ".join(flags)


def dates_in_words(sales: Sales) -> str:
    """The first and the last day, with the month's name, so that a swapped day and month show."""
    if sales.start is None:
        return f"There are no dates: its rows are {counted(sales.days, 'day')} in a row."
    first, last = (f"{day:%A} {day.day} {day:%B %Y}" for day in (sales.start + np.array([0, sales.days - 1])).tolist())
    trading = int(sales.is_trading.sum())
    ending = "" if sales.ends_at is None else f" The last day seems to be cut off at {sales.ends_at}."
    return f"From {first} to {last}: {counted(sales.days, 'day')}, {trading:,} with sales.{ending}"
