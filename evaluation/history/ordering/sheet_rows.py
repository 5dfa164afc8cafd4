"""Every item's order for one day, by the forecast."""

import functools
from typing import NamedTuple

from evaluation.history.items.count import Count, StockFlags
from evaluation.history.items.item import Item
from evaluation.history.items.settings import Settings, in_words
from evaluation.history.ordering import service
from evaluation.history.ordering.asked import day_of_count
from evaluation.history.ordering.one_order import Ordered, SharedInputs, order_item
from evaluation.history.ordering.outlook import OutOfReachError
from evaluation.history.reading.items_file import ItemRow
from evaluation.history.sales import Sales
from evaluation.history.shelves.ledger import Ledger
from evaluation.history.shelves.pages import Page, Rewrite
from evaluation.output import tables
from perish_env.common.threads import share

KEYS = (
    "item",
    "order",
    "cases",
    "order_cost",
    "expected_demand",
    "demand_low",
    "demand_high",
    "shortage_chance",
    "expiry_chance",
    "margin_per_week",
    "date",
    "warning",
)
_NOTHING_BY_DEFAULT = {"holding_cost": 0, "salvage": 0}


class Request(NamedTuple):
    """What all items share. ``settings`` and ``flags`` fill what a row leaves out, and every row has ``warnings``."""

    ordering: SharedInputs
    settings: Settings
    flags: StockFlags
    warnings: list[str]


class Sheet(NamedTuple):
    """A dictionary for each item, and the notes that hold for several."""

    rows: list[tables.Row]
    notes: list[str]


class _Job(NamedTuple):
    row: ItemRow
    sales: Sales
    page: Page | None


class _Outcome(NamedTuple):
    cells: tables.Row
    notes: list[str]
    rewrite: Rewrite | None


def item_and_count(row: ItemRow, sales: Sales, settings: Settings, flags: StockFlags, day: int) -> tuple[Item, Count]:
    """What a row says, for an order on that day. ``settings`` and ``flags`` fill what it leaves out."""
    if row.error:
        raise ValueError(row.error)
    item = Item(row.name, sales, Settings.from_keywords(row.settings).over(settings).with_defaults())
    counted_on = day_of_count(row.counted_on, flags, sales, day)
    return item, row.count(item.lifetime, item.lead_time, flags, counted_on)


def warnings_on_defaults(settings: Settings) -> list[str]:
    """One, if some settings were given nowhere."""
    guessed = {name: value for name, value in settings.defaults.items() if _NOTHING_BY_DEFAULT.get(name) != value}
    return [f"Took {in_words(guessed, guessed)}."] if guessed else []


def _ordered(request: Request, job: _Job) -> Ordered:
    item, count = item_and_count(job.row, job.sales, request.settings, request.flags, request.ordering.day)
    ordered = order_item(request.ordering, item, count, job.page)
    return ordered._replace(warnings=[*ordered.warnings, *warnings_on_defaults(item.settings)])


def _outcome(request: Request, keys: tuple[str, ...], job: _Job) -> _Outcome:
    cells: tables.Row = dict.fromkeys(keys) | {"item": job.row.name, "date": job.sales.label(request.ordering.day)}
    try:
        ordered = _ordered(request, job)
    except (ValueError, TypeError, OutOfReachError) as error:
        return _Outcome(cells | {"warning": f"No order: {error}"}, [], None)
    cells |= {key: figure for key, figure in ordered.advice.to_row().items() if key in keys}
    cells["warning"] = " ".join([*request.warnings, *ordered.warnings]) or None
    return _Outcome(cells, ordered.notes, ordered.rewrite)


def make_sheet(sales: Sales, rows: list[ItemRow], request: Request, ledger: Ledger | None, processes: int) -> Sheet:
    """A row that fails has no order, and the reason as its warning. The others go in the ledger.

    Raises:
        ValueError: Every row fails.
    """
    if request.ordering.forecasting.forecaster is not None:
        processes = 1
    jobs = [_Job(row, sales.only(row.name), None if ledger is None else ledger.page(row.name)) for row in rows]
    has_a_target = request.settings.fill_rate is not None or any("fill_rate" in row.settings for row in rows)
    keys = (*KEYS, *service.KEYS) if has_a_target else KEYS
    outcomes = share("ordering", functools.partial(_outcome, request, keys), jobs, processes)
    sheet = [outcome.cells for outcome in outcomes]
    if all(row["order"] is None for row in sheet):
        others = " (no other item has an order either)" if len(sheet) > 1 else ""
        raise ValueError(f"{sheet[0]['item']}: {sheet[0]['warning']}{others}")
    for row, outcome in zip(rows, outcomes, strict=True):
        if ledger is not None and outcome.rewrite is not None:
            ledger.rewrite(row.name, outcome.rewrite)
    return Sheet(sheet, list(dict.fromkeys(note for outcome in outcomes for note in outcome.notes)))


def sheet_columns(rows: tables.Rows) -> tables.Columns:
    """The sheet as a table, without the columns that no row has. Warnings are marked, to be listed below it."""

    def cells(key: str, form: str) -> list[str]:
        return ["-" if row.get(key) is None else format(row[key], form) for row in rows]

    columns = {
        "item": [row["item"] for row in rows],
        "order": cells("order", ".12g"),
        "cases": cells("cases", "d"),
        "cost": cells("order_cost", ".2f"),
        "demand": cells("expected_demand", ".1f"),
        "runs out": cells("shortage_chance", ".0%"),
        "expires": cells("expiry_chance", ".0%"),
        "margin/week": cells("margin_per_week", ".2f"),
        "target": cells("fill_rate_target", ".1%"),
        "meets": cells("expected_fill_rate", ".1%"),
        "target cost/week": cells("target_cost_per_week", ".2f"),
        "warning": ["below" if row["warning"] else "-" for row in rows],
    }
    return {name: texts for name, texts in columns.items() if name in ("item", "order") or set(texts) != {"-"}}
