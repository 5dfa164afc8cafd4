"""What ``perish backtest`` and ``perish order`` share."""

import dataclasses
from pathlib import Path
from typing import Annotated, Any

import typer

from evaluation.cli.options import flag_group, problem_flags, say
from evaluation.history import Sales, read_forecast, read_sales
from evaluation.history.reading.layout import is_expected
from evaluation.history.sales import name_key
from evaluation.history.split import check_keywords
from perish_env.common.compiled import default_threads
from perish_env.interface import DEFAULT_PROBLEM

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
        "sheet": (str, "A workbook's sheet."),
        "sold_out_column": (str, "The column that marks the days that sold out: true, or above 0."),
    },
)
cost_flags = problem_flags("demand", "lifo_demand")
SALES_HELP = "Daily sales: .csv, .tsv, .txt or .xlsx."
HolidaysFlag = Annotated[
    str | None, typer.Option("--holidays", help="Heed a country's or a region's public holidays: DE, or DE-BW.")
]
ForecastFlag = Annotated[
    Path | None, typer.Option("--forecast", help="Your own forecast: a file of date, item and expected quantity.")
]


def processes() -> int:
    """How many cores share the items: all, or as many as ``NUMBA_NUM_THREADS`` says."""
    return min(default_threads(), _MOST_PROCESSES)


def with_defaults(keywords: dict[str, Any]) -> tuple[dict[str, Any], str]:
    """The keywords in full, and a line that states them."""
    defaults = {key: value for key, value in DEFAULT_PROBLEM.items() if key != "demand" and key not in keywords}
    whole = {
        key: value for key in (*DEFAULT_PROBLEM, *keywords) if (value := (defaults | keywords).get(key)) is not None
    }
    check_keywords(whole)
    parts = [
        f"{key.replace('_', ' ')} {str(value).removesuffix('.0')}{' (the default)' * (key in defaults)}"
        for key, value in whole.items()
    ]
    return whole, f"With {', '.join(parts)}."


def read_aloud(path: Path, reading: dict[str, Any]) -> Sales:
    sales = read_sales(path, **reading)
    for note in sales.notes:
        say(note)
    return sales


def read_own_forecast(path: Path | None, sales: Sales, items: list[str], reading: dict[str, Any]) -> Sales | None:
    """The user's forecast for ``items``, or for all. What cannot be used is said, or refused if that is all of it."""
    if path is None:
        return None
    expected = read_forecast(path, date_order=reading.get("date_order"), decimal=reading.get("decimal"))
    for note in expected.notes:
        say(f"{path}: {note}")
    known = sales.items
    names, keys = expected.items, set(map(name_key, known))
    strangers = [name for name in names if name_key(name) not in keys]
    items = list(map(sales.find, items)) or known
    if strangers == names and len(names) == len(items) == 1 and is_expected(names[0]):  # The file names no item.
        quantities = dict(zip(items, expected.quantities.values(), strict=False))
        errors = dict(zip(items, expected.errors.values(), strict=False))
        expected, strangers = dataclasses.replace(expected, quantities=quantities, errors=errors), []
    listed = ", ".join(map(repr, strangers[:10])) + ", ..." * (len(strangers) > 10)
    if strangers == names:
        raise ValueError(f"{path}: none of its items is in the sales: it has {listed}")
    if strangers:
        say(f"{path}: the sales have no {listed}, so that part is not used.")
    return dataclasses.replace(expected, errors={name: f"{path}: {error}" for name, error in expected.errors.items()})
