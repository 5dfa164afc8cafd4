"""Reading sales as people keep them. docs/sales-files.md states the rules."""

import dataclasses
import zoneinfo
from collections.abc import Sequence
from typing import TypedDict, Unpack, cast

import numpy as np

from evaluation.history.reading import dates, doubts, numbers
from evaluation.history.reading.flags import Questions, read_conditions
from evaluation.history.reading.header import column_kinds, find_header, turned_upright
from evaluation.history.reading.layout import DATE, DELIVERED, ITEM, LEFTOVER, QUANTITY, SOLD_OUT, Wanted, find_layout
from evaluation.history.reading.loading import Source, load_table, named_in_errors
from evaluation.history.reading.rows import Forms, Rows
from evaluation.history.reading.table import Table, check_cells, frame_of
from evaluation.history.reading.totals import add_up
from evaluation.history.sales import Columns, Sales
from perish_env.common.files import PathLike
from perish_env.errors import truth, unknown

_MISSING_DAYS = ("unknown", "zero")


class ReadingOptions(TypedDict, total=False):
    """The keywords of ``read_sales`` that commands have a flag for."""

    date_column: str | None
    item_column: str | None
    quantity_column: str | None
    date_order: str | None
    decimal: str | None
    missing_days: str
    encoding: str | None
    sheet: str | Sequence[str] | None
    sold_out_column: str | None
    delivered_column: str | None
    leftover_column: str | None
    count_rows: bool
    where: Sequence[str]
    wide: bool
    ignore_column: Sequence[str]
    timezone: str | None
    day_ends: str | None
    repeated_rows: str | None


def read_sales(
    path: "Source | None" = None,
    *,
    date_column: str | None = None,
    item_column: str | None = None,
    quantity_column: str | None = None,
    date_order: str | None = None,
    decimal: str | None = None,
    missing_days: str = "unknown",
    encoding: str | None = None,
    sheet: str | Sequence[str] | None = None,
    sold_out_column: str | None = None,
    delivered_column: str | None = None,
    leftover_column: str | None = None,
    count_rows: bool = False,
    where: Sequence[str] = (),
    keep: Sequence[str] = (),
    wide: bool = False,
    ignore_column: Sequence[str] = (),
    timezone: str | None = None,
    day_ends: str | None = None,
    repeated_rows: str | None = None,
    source: "Source | None" = None,
) -> Sales:
    """Read a till's export or a table of sales: delimited text, a workbook, Parquet, gzip or zip.

    The keywords settle what the file leaves open, and each error names the one to use.

    Args:
        path: The file, or a pandas ``DataFrame``. ``source`` is another name for it.
        date_column, item_column, quantity_column: A heading, or a column's number from 1.
        date_order: ``"dmy"``, ``"mdy"`` or ``"ymd"``.
        decimal: ``"point"`` or ``"comma"``.
        missing_days: Whether a date with no row is ``"unknown"`` or had ``"zero"`` sales.
        encoding: A text file's encoding.
        sheet: A workbook's sheet, or one of a zip's files. Several with the same headings are read as one.
        sold_out_column: The column that marks the days that sold out: true, or above 0.
        delivered_column: The column of what arrived on each day.
        leftover_column: The column of what was unsold at the end of each day, with what was then thrown away.
        count_rows: Take each row as one unit sold.
        where: Conditions on the rows, such as ``["shop=North", "status!=void"]``.
        keep: Columns to take as items, though they look like weather, money or the like.
        wide: No column names the item, and every column of numbers is one.
        ignore_column: Columns that are to have no role, or patterns such as ``"promo*"``.
        timezone: The shop's, such as ``"Europe/Paris"``, for times that are in UTC or have another offset.
        day_ends: The time at which a trading day ends, such as ``"04:00"``. Earlier sales count with the day before.
        repeated_rows: Whether to ``"drop"`` or ``"add"`` the copies, where some days have every row twice.

    Returns:
        Each item's quantity on consecutive days, with notes on all that was skipped or assumed.

    Raises:
        ValueError: If the file cannot be read, or leaves open something that a keyword must settle.

    Examples:
        >>> import pandas as pd
        >>> from evaluation.history import read_sales
        >>> sales = read_sales(pd.DataFrame({"date": pd.date_range("2024-01-01", periods=28), "loaf": 20}))
        >>> sales.items, sales.days
        (['loaf'], 28)
        >>> print(sales.columns)
        Took 'date' as the date and 'loaf' as the quantity.
    """
    if (path is None) == (source is None):
        raise TypeError("read_sales takes one file or DataFrame")
    given = locals()
    options = cast(ReadingOptions, {name: given[name] for name in ReadingOptions.__annotations__})
    return read(source if path is None else path, keep, **options)[0]


def _listed(texts: Sequence[str] | None) -> list[str]:
    return [texts] if isinstance(texts, str) else list(map(str, texts or ()))


def read_forecast(path: PathLike, *, date_order: str | None = None, decimal: str | None = None) -> Sales:
    """Read your own forecast: an expected quantity by date and item, in any layout that ``read_sales`` takes.

    A day with no row or a blank cell is NaN, which means that the forecast does not cover it.

    Args:
        path: The file.
        date_order, decimal: As for ``read_sales``.

    Returns:
        Each item's expected quantity on consecutive days.

    Raises:
        ValueError: If the file cannot be read, or has no dates.
    """
    expected = read(path, date_order=date_order, decimal=decimal, is_forecast=True)[0]
    if expected.start is None:
        raise ValueError(f"{path}: a forecast needs a column of dates")
    return expected


def read(
    source: Source, keep: Sequence[str] = (), is_forecast: bool = False, **options: Unpack[ReadingOptions]
) -> tuple[Sales, Rows]:
    """``read_sales``, with the rows that it added up."""
    missing_days = options.get("missing_days", "unknown")
    if missing_days not in _MISSING_DAYS:
        raise ValueError(unknown("rule for missing days", missing_days, _MISSING_DAYS))
    repeated_rows = options.get("repeated_rows")
    if repeated_rows not in (None, *doubts.RULES_FOR_REPEATS):
        raise ValueError(unknown("rule for repeated rows", repeated_rows, doubts.RULES_FOR_REPEATS))
    forms = forms_of(options)
    wanted = _wanted(options, keep, is_forecast)
    notes = list[str]()
    questions = Questions()
    with named_in_errors(source):
        with questions.gathered():
            sheets = [*dict.fromkeys(_listed(options.get("sheet")))] or [""]
            tables = [
                load_table(source, notes, options.get("encoding"), name or None, forms.decimal) for name in sheets
            ]
            if not all(table.filled.size for table in tables):
                raise ValueError("it is empty")
            table = _end_to_end([turned_upright(table, notes) for table in tables], notes)
            layout = find_layout(table, notes, wanted, questions)
            rows = Rows(table, layout, read_conditions(options.get("where")), forms, notes, questions)
        if not is_forecast:
            doubts.check_the_future(rows)
            doubts.settle_repeated_days(rows, repeated_rows)
        notes += doubts.on_what_is_added_up(rows)
        sales = add_up(rows, missing_days == "zero", is_forecast)
    names = layout.names
    date, item = (names[layout.places[role]] if role in layout.places else None for role in (DATE, ITEM))
    columns = Columns(date, item, tuple(names[column] for column in layout.quantities))
    return dataclasses.replace(sales, columns=columns, ends_at=doubts.cut_off_at(rows)), rows


def _end_to_end(tables: list[Table], notes: list[str]) -> Table:
    """The first with the rows of the others below it."""
    first = tables[0]
    if len(tables) == 1:
        return first
    check_cells(sum(table.cells.size for table in tables))
    headers = [find_header(table, column_kinds(table), []) for table in tables]
    if any(table.clocks for table in tables):
        raise ValueError("Parquet files with timestamps cannot be read as one: join them first")
    if any(header.words != headers[0].words for header in headers):
        raise ValueError("the sheets have different headings: give them the same, in the same order")
    below = [table.lines(slice(header.first_row, None)) for table, header in zip(tables, headers, strict=True)]
    notes.append(f"The {len(tables)} sheets were read as one, whose lines are counted from the first sheet on.")
    return Table(frame_of(np.concatenate([first.lines(), *below[1:]]).T), first.decimal)


def _minutes_of(day_ends: str | None) -> int | None:
    if day_ends is None:
        return None
    minutes = dates.minutes(str(day_ends))
    if not 0 <= minutes <= dates.MINUTES_A_DAY / 2:
        raise ValueError(f"--day-ends takes a time from 00:00 to 12:00, such as 04:00, not {day_ends!r}")
    return int(minutes)


def forms_of(options: ReadingOptions) -> Forms:
    """The options on numbers, dates and times, checked."""
    order = options.get("date_order") or None
    if order is not None and order not in dates.ORDERS:
        raise ValueError(unknown("date order", order, dates.ORDERS))
    decimal = options.get("decimal")
    if decimal and decimal not in numbers.MARKS:
        raise ValueError(unknown("decimal mark", decimal, numbers.MARKS))
    timezone = options.get("timezone")
    zone = zone_named(timezone) if timezone else None
    return Forms(numbers.MARKS[decimal] if decimal else None, order, zone, _minutes_of(options.get("day_ends")))


def _wanted(options: ReadingOptions, keep: Sequence[str], is_forecast: bool) -> Wanted:
    named = {
        DATE: options.get("date_column"),
        ITEM: options.get("item_column"),
        QUANTITY: options.get("quantity_column"),
        SOLD_OUT: options.get("sold_out_column"),
        DELIVERED: options.get("delivered_column"),
        LEFTOVER: options.get("leftover_column"),
    }
    return Wanted(
        {role: str(name) for role, name in named.items() if name is not None},
        count_rows=truth("count_rows", options.get("count_rows", False)),
        wide=truth("wide", options.get("wide", False)),
        ignored=_listed(options.get("ignore_column")),
        keep=_listed(keep),
        date_order=options.get("date_order"),
        is_forecast=is_forecast,
    )


def zone_named(name: str) -> zoneinfo.ZoneInfo:
    """From the IANA database."""
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"unknown time zone {name!r}: give one such as Europe/Paris or America/Chicago") from None
