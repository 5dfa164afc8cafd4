"""The flags and the output that commands share."""

import codecs
import enum
import functools
import inspect
import os
import sys
from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Annotated

import typer

from evaluation.output import tables
from evaluation.report.figures import check_figure_path
from perish_env.common.files import check_writable
from perish_env.common.threads import default_threads
from perish_env.errors import MissingExtraError, checked_fill_rate, require
from perish_env.spaces.interface import DEFAULT_PROBLEM

Command = Callable[..., int | None]  # It may return an exit status.
Decorator = Callable[[Command], Command]
_PROBLEM_FLAGS: dict[str, tuple[type, str]] = {
    "lifetime": (int, "Periods for which a unit can be sold, or none if nothing expires."),
    "demand": (
        str,
        "Such as 'poisson(10)' or '[0.2, 0.8]'. Separate the days of a cycle with ';'. For regimes, add their "
        "transitions: 'poisson(2); poisson(9) | 0.9 0.1; 0.2 0.8'.",
    ),
    "holding_cost": (float, "Per unit left at the end of a period."),
    "shortage_cost": (float, "Per unit of demand lost."),
    "waste_cost": (float, "Per unit expired."),
    "purchase_cost": (float, "Per unit ordered."),
    "fixed_order_cost": (float, "Per order placed."),
    "step": (float, "The grid on which quantities lie."),
    "lead_time": (int, "Periods from an order to its arrival."),
    "issuing": (str, "fifo or lifo."),
    "lifo_demand": (str, "A second stream of demand, which takes the newest stock."),
    "max_order": (float, "The most that one order may be."),
    "max_position": (float, "The most that stock and orders may add up to."),
    "case_pack": (float, "What every order is a multiple of."),
    "min_order": (float, "The least that an order may be."),
    "order_days": (str, "The days on which one may order, such as mon,wed,fri."),
    "arrival_life": (str, "The chances that a unit arrives with 1, 2, ... periods of life, such as 0.2,0.3,0.5."),
}

_MOST_PROCESSES = 8  # Each takes its own memory.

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


class OutputFormat(enum.StrEnum):
    TABLE = "table"
    JSON = "json"
    CSV = "csv"
    LATEX = "latex"


FormatFlag = Annotated[OutputFormat, typer.Option("--format", help="How to print the result.")]
ReportFlag = Annotated[Path | None, typer.Option("--report", help="Also write one self-contained HTML page.")]
PrecisionFlag = Annotated[
    float | None, typer.Option("--precision", help="Simulate until ± is this share of the cost, such as 0.001.")
]
InstanceFlag = Annotated[
    str | None, typer.Option("--instance", "--problem", help="Start from a named problem; `perish suites` lists them.")
]


def _read_lifetime(text: str) -> int | str:
    """The word stays a word, since None stands for a flag that was left out."""
    if text.strip().lower() == "none":
        return "none"
    try:
        return int(text)
    except ValueError:
        raise typer.BadParameter(f"{text!r} is neither a whole number nor none") from None


def read_fill_rate(text: str) -> float:
    """A share such as 0.98, or a percentage with its sign."""
    try:
        number = float(text.strip().removesuffix("%"))
        return checked_fill_rate("it", round(number / 100, 14) if "%" in text else number)
    except ValueError:
        raise typer.BadParameter(f"give a share of demand, as 0.98 or as 98%, and not {text!r:.60}") from None


def flag_group(group: str, flags: dict[str, tuple[type, str]]) -> Decorator:
    """Give a command these flags. Those that were set arrive together, as its parameter ``group``."""

    def flag(name: str) -> inspect.Parameter:
        kind, text = flags[name]
        option = typer.Option(f"--{name.replace('_', '-')}", help=text)
        if name == "lifetime":
            option = typer.Option("--lifetime", help=text, parser=_read_lifetime, metavar="INTEGER|none")
        if name == "fill_rate":
            option = typer.Option("--fill-rate", help=text, parser=read_fill_rate, metavar="SHARE")
        annotation = Annotated[kind | None, option]  # type: ignore[valid-type]
        return inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)

    def decorate(command: Command) -> Command:
        @functools.wraps(command)
        def run(**values: object) -> int | None:
            given = {name: value for name in flags if (value := values.pop(name)) not in (None, [])}
            return command(**{group: given}, **values)

        declared = [
            parameter.replace(kind=inspect.Parameter.KEYWORD_ONLY)
            for parameter in inspect.signature(command).parameters.values()
            if parameter.name != group
        ]
        parameters = [*map(flag, flags), *declared]
        run.__signature__ = inspect.Signature(parameters)  # type: ignore[attr-defined]
        run.__annotations__ = {parameter.name: parameter.annotation for parameter in parameters}
        return run

    return decorate


def problem_flags(*without: str, **more: tuple[type, str]) -> Decorator:
    """A flag for each of ``Problem``'s keywords, and ``more``, which arrive as ``keywords``."""
    flags = {
        name: (kind, text + (f" [default: {DEFAULT_PROBLEM[name]}]" if name in DEFAULT_PROBLEM else ""))
        for name, (kind, text) in _PROBLEM_FLAGS.items()
        if name not in without
    }
    return flag_group("keywords", flags | more)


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
        "sheet": (list[str], "A workbook's sheet, or one of a zip's files. It can be repeated."),
        "count_rows": (bool, "Take each row as one unit sold."),
        "where": (list[str], "Keep some rows, as in shop=North or status!=void. It can be repeated."),
        "wide": (bool, "No column names the item: every column of numbers is one."),
        "ignore_column": (list[str], "A heading, number or pattern such as promo* to leave out. It can be repeated."),
        "timezone": (str, "The shop's, such as Europe/Paris, for times that are in UTC."),
        "day_ends": (str, "When a trading day ends, such as 04:00. Earlier sales count with the day before."),
        "repeated_rows": (str, "Where some days have every row twice: drop the copies, or add them."),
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
    fill_rate=(float, "The share of demand to meet with little waste, such as 0.98. It needs no price or cost."),
)


def say(message: object) -> None:
    """One line on stderr."""
    print(tables.printable(message), file=sys.stderr)


def check_outputs(inputs: Iterable[Path | str | None], **outputs: Path | None) -> None:
    """Refuse, before any work, an output that cannot be written, or that is an input or another output."""
    taken = [Path(path) for path in inputs if path]
    for flag, path in outputs.items():
        if path is None:
            continue
        check_writable(path)
        for other in taken:
            if os.path.realpath(path) == os.path.realpath(other) or (
                path.exists() and other.exists() and path.samefile(other)
            ):
                raise ValueError(f"--{flag} would overwrite {other}: choose another name")
        taken.append(path)
    if outputs.get("report"):
        require("matplotlib.figure", "plot")


def picture_path(asked: Path | None, default: Path) -> Path | None:
    """Where to draw, checked before long work. Without the plot extra, a picture nobody asked for is skipped."""
    try:
        check_figure_path(asked or default)
    except MissingExtraError as error:
        if asked:
            raise
        say(f"{default} will not be drawn: {error}")
        return None
    return asked or default


def print_csv(rows: tables.Rows) -> None:
    """In a file or a pipe it is UTF-8, since the code page that Windows gives those lacks most letters."""
    encoding = codecs.lookup(getattr(sys.stdout, "encoding", None) or "utf-8").name
    if encoding == "utf-8" or sys.stdout.isatty() or not hasattr(sys.stdout, "buffer"):
        sys.stdout.write(tables.as_csv(rows))
        return
    sys.stdout.flush()
    sys.stdout.buffer.write(tables.csv_bytes(rows))


def emit(
    output: OutputFormat, rows: tables.Rows, text: str, notes: Iterable[str] = (), table: tables.Columns | None = None
) -> None:
    """Print a result. ``text`` holds the notes already, and otherwise they go to stderr. ``table`` is for LaTeX."""
    if output == OutputFormat.TABLE:
        print(text)
        return
    if output == OutputFormat.JSON:
        sys.stdout.write(tables.as_json(rows))
    elif output == OutputFormat.LATEX:
        print(tables.as_latex(table or _as_columns(rows)))
    else:
        print_csv(rows)
    for note in notes:
        say(note)


def _as_columns(rows: tables.Rows) -> tables.Columns:
    def cell(value: object) -> str:
        if value is None:
            return "-"
        return f"{value:.6g}" if isinstance(value, float) else str(value)

    return {key: [cell(row.get(key)) for row in rows] for key in dict.fromkeys(key for row in rows for key in row)}


def processes() -> int:
    """How many cores share the items: all, or as many as ``NUMBA_NUM_THREADS`` says."""
    return min(default_threads(), _MOST_PROCESSES)
