"""What ``perish backtest`` and ``perish order`` share."""

from pathlib import Path
from typing import Annotated

import typer

from evaluation.cli.options import flag_group, problem_flags
from perish_env.common.threads import default_threads

_MOST_PROCESSES = 8  # Each takes its own memory.

reading_flags = flag_group(
    "reading",
    {
        "date_column": (str, "The heading or number of the column of dates."),
        "item_column": (str, "The heading or number of the column of items."),
        "quantity_column": (str, "The heading or number of the column of quantities."),
        "date_order": (str, "dmy, mdy or ymd."),
        "decimal": (str, "point or comma."),
        "missing_days": (str, "What a date with no row is: unknown or zero. [default: unknown]"),
        "encoding": (str, "A text file's encoding."),
        "sheet": (str, "A workbook's sheet, or one of a zip's files."),
        "count_rows": (bool, "Take each row as one unit sold."),
        "where": (list[str], "Keep some rows, as in shop=North or status!=void. It can be repeated."),
        "wide": (bool, "No column names the item: every column of numbers is one."),
        "ignore_column": (list[str], "The heading or number of a column to leave out. It can be repeated."),
        "timezone": (str, "The shop's, such as Europe/Paris, for times that are in UTC."),
        "sold_out_column": (str, "The column that marks the days that sold out: true, or above 0."),
        "delivered_column": (str, "The column of what arrived on each day."),
        "leftover_column": (str, "The column of what was unsold at the end of each day, with what was thrown away."),
    },
)
cost_flags = problem_flags(
    "demand",
    "lifo_demand",
    "arrival_life",
    price=(float, "What a unit sells for. It sets the shortage cost, and results are then also in money a week."),
    unit_cost=(float, "What a unit costs. It sets the purchase cost."),
    salvage=(float, "What an expired unit still brings. [default: 0 with a price]"),
    delivery_days=(str, "The days on which orders arrive, such as tue,fri. It sets the order days."),
    fill_rate=(float, "The share of demand to meet with the least waste, such as 0.98. It needs no price or cost."),
)
SALES_HELP = "Sales: delimited text, a workbook or Parquet, also in gzip or zip."
ItemsFlag = Annotated[
    Path | None, typer.Option("--items", help="A row for each item, with its stock and settings. See `perish items`.")
]
HolidaysFlag = Annotated[
    str | None, typer.Option("--holidays", help="Heed a country's or a region's public holidays: DE, or DE-BW.")
]
ForecastFlag = Annotated[
    Path | None, typer.Option("--forecast", help="Your own forecast: a file of date, item and expected quantity.")
]
EventsFlag = Annotated[
    Path | None, typer.Option("--events", help="A file of date, event and perhaps item: closed, open or a promotion.")
]


def processes() -> int:
    """How many cores share the items: all, or as many as ``NUMBA_NUM_THREADS`` says."""
    return min(default_threads(), _MOST_PROCESSES)
