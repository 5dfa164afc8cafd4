"""Today's orders for every item, in Python."""

import datetime
from collections.abc import Sequence
from typing import Any, cast

import numpy as np

from evaluation.history.forecasting.forecasters import Forecaster
from evaluation.history.inputs import Inputs, log_note
from evaluation.history.items.count import StockFlags
from evaluation.history.items.scenario_rules import FORECAST, RULES
from evaluation.history.items.settings import NAMES, Settings
from evaluation.history.ordering.answers import Question
from evaluation.history.ordering.whole_run import Extras, order_all
from evaluation.history.reader import ReadingOptions
from evaluation.history.reading.loading import Source
from evaluation.history.sales import Sales
from evaluation.output import tables
from perish_env.common.files import PathLike
from perish_env.common.threads import MOST_PROCESSES
from perish_env.errors import real_number, truth, unknown, whole_number

_READING = tuple(ReadingOptions.__annotations__)


def order_sheet(
    sales: "Source | Sales",
    items: "Source | None" = None,
    *,
    item: str | None = None,
    date: str | datetime.date | np.datetime64 | None = None,
    stock: str | Sequence[float] | None = None,
    stock_total: float | None = None,
    counted_on: str | datetime.date | np.datetime64 | None = None,
    ledger: PathLike | None = None,
    dry_run: bool = False,
    events: "Source | None" = None,
    policy: str = FORECAST,
    holidays: str | None = None,
    forecast: PathLike | Sales | None = None,
    forecaster: Forecaster | None = None,
    processes: int = 1,
    **options: Any,
) -> list[tables.Row]:
    """What to order of each item: the rows of ``perish order SALES --items ITEMS --format json``.

    What was skipped or assumed in reading the files goes to the logger ``evaluation.history``, as warnings.

    Args:
        sales: A sales file, a ``DataFrame``, or what ``read_sales`` made of one.
        items: An items file or a ``DataFrame``, with each item's stock and settings. Without it, every item is ordered.
        item: The one item to order.
        date: The day of the order, ``"today"`` or a weekday. By default it is the day after the sales.
        stock: For the items whose rows give none: units from oldest to newest, then orders under way.
        stock_total: The same as one count, with no ages.
        counted_on: The day of that count. With a ledger, a count is used only for a new item, or on its own day.
        ledger: A CSV file that is created and kept. It carries the stock from day to day, and marks what sold out.
        dry_run: Read the ledger, and record nothing in it.
        events: A file or a ``DataFrame`` of dates that are ``closed``, ``open``, or have an event such as a promotion.
        policy: ``"forecast"`` or ``"forecast-base-stock"``.
        holidays: A country or region whose public holidays the forecast heeds, such as ``"DE"`` or ``"DE-BW"``.
        forecast: Your own means, as a file or from ``read_forecast``.
        forecaster: Your own function of ``(sales, item, days)``, which returns scenarios as ``forecast_demand`` does.
            It is given the item's days before the order, and replaces our forecast.
        processes: How many cores share the items, as in ``backtest``.
        **options: The keywords of ``read_sales``, and settings as for ``backtest``, which fill what a row leaves out.

    Returns:
        A dictionary for each item, with quantities in the units of the sales. An item that fails has the ``order``
        None, and the reason as its ``warning``.

    Raises:
        ValueError: A file cannot be read, or no item has an order.
        BlockingIOError: Another run is using the ledger.
        TypeError: An option is unknown.

    Examples:
        >>> import pandas as pd
        >>> from evaluation.history import order_sheet
        >>> sales = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=28), "loaf": 20})
        >>> items = pd.DataFrame({"item": ["loaf"], "lifetime": 2, "stock": 5, "price": 4, "unit_cost": 1})
        >>> row = order_sheet(sales, items, forecaster=lambda sales, item, days: [[20] * days])[0]
        >>> row["date"], row["order"]
        ('2024-01-29', 15.0)
    """
    for name in options:
        if name not in (*NAMES, *_READING):
            raise TypeError(unknown("option", name, [*NAMES, *_READING]))
    if policy not in RULES:
        raise ValueError(unknown("policy", policy, RULES))
    reading = cast(ReadingOptions, {name: value for name, value in options.items() if name in _READING})
    settings = Settings.from_keywords({name: value for name, value in options.items() if name in NAMES})
    if isinstance(sales, Sales) and reading.keys() - {"decimal", "date_order", "where"}:
        raise TypeError("the sales were read already: give the keywords of read_sales to that")
    processes = whole_number("processes", processes, 1, MOST_PROCESSES)

    inputs = Inputs(sales, reading, [] if item is None else [item], log_note)
    total = None if stock_total is None else real_number("stock_total", stock_total, 0)
    flags = StockFlags(_stock_as_text(stock), total, _date_as_text(counted_on), reading.get("date_order"))
    question = Question(flags, _date_as_text(date), policy, keeps_policy=False)
    extras = Extras(holidays, forecast, events, ledger, forecaster, truth("dry_run", dry_run))
    sheet = order_all(inputs, items, question, settings, extras, log_note, processes)
    for note in sheet.notes:
        log_note(note)
    return sheet.rows


def _date_as_text(date: str | datetime.date | np.datetime64 | None) -> str | None:
    if isinstance(date, np.datetime64):
        return str(date.astype("datetime64[D]"))
    if isinstance(date, datetime.date):
        return f"{date:%Y-%m-%d}"
    return None if date is None else str(date)


def _stock_as_text(stock: str | Sequence[float] | None) -> str | None:
    if stock is None or isinstance(stock, str):
        return stock
    return " ".join(np.format_float_positional(float(units), trim="-") for units in np.atleast_1d(stock))
