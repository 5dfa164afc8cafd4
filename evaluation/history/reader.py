"""Reading sales as people keep them. docs/sales-files.md states the rules."""

import dataclasses
from collections.abc import Sequence
from typing import TypedDict

from evaluation.history.reading import dates, numbers
from evaluation.history.reading.cells import Source, named_in_errors, read_cells
from evaluation.history.reading.header import turned_upright
from evaluation.history.reading.last_day import cut_off_at
from evaluation.history.reading.roles.columns import Questions
from evaluation.history.reading.roles.layout import Wanted, find_layout
from evaluation.history.reading.rows import Rows
from evaluation.history.reading.totals import add_up
from evaluation.history.sales import Columns, Sales
from perish_env.common.files import PathLike
from perish_env.errors import truth, unknown

_MISSING_DAYS = ("unknown", "zero")


class ReadingOptions(TypedDict, total=False):
    """The keywords of ``read_sales`` that commands have a flag for."""

    date_column: str
    item_column: str
    quantity_column: str
    date_order: str
    decimal: str
    missing_days: str
    encoding: str
    sheet: str
    sold_out_column: str
    delivered_column: str
    leftover_column: str
    count_rows: bool
    where: Sequence[str]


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
    sheet: str | None = None,
    sold_out_column: str | None = None,
    delivered_column: str | None = None,
    leftover_column: str | None = None,
    count_rows: bool = False,
    where: Sequence[str] = (),
    keep: Sequence[str] = (),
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
        sheet: A workbook's sheet, or one of a zip's files.
        sold_out_column: The column that marks the days that sold out: true, or above 0.
        delivered_column: The column of what arrived on each day.
        leftover_column: The column of what was unsold at the end of each day, with what was then thrown away.
        count_rows: Take each row as one unit sold.
        where: Conditions on the rows, such as ``["shop=North", "status!=void"]``.
        keep: Columns to take as items, though they look like weather, money or the like.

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
    count_rows = truth("count_rows", count_rows)
    named = (date_column, item_column, quantity_column, sold_out_column, delivered_column, leftover_column)
    wanted = Wanted(*named, count_rows, _listed(where), _listed(keep))
    return _read(source if path is None else path, wanted, date_order, decimal, missing_days, encoding, sheet)


def _listed(texts: Sequence[str] | None) -> list[str]:
    return [texts] if isinstance(texts, str) else list(texts or ())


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
    expected = _read(path, Wanted(is_forecast=True), date_order, decimal)
    if expected.start is None:
        raise ValueError(f"{path}: a forecast needs a column of dates")
    return expected


def _read(
    path: Source,
    wanted: Wanted,
    date_order: str | None,
    decimal: str | None,
    missing_days: str = "unknown",
    encoding: str | None = None,
    sheet: str | None = None,
) -> Sales:
    for name, value, known in (
        ("date order", date_order or "dmy", dates.ORDERS),
        ("decimal mark", decimal or ".", numbers.MARKS),
        ("rule for missing days", missing_days, _MISSING_DAYS),
    ):
        if value not in known:
            raise ValueError(unknown(name, value, known))
    notes = list[str]()
    questions = Questions()
    with named_in_errors(path):
        with questions.gathered():
            cells = read_cells(path, notes, encoding, sheet, decimal)
            if not cells.values.size:
                raise ValueError("it is empty")
            cells = cells._replace(values=turned_upright(cells.values, notes))
            layout = find_layout(cells.values, notes, wanted, questions)
            rows = Rows(cells, layout, notes, decimal and numbers.MARKS[decimal], date_order, questions)
        sales = add_up(rows, missing_days == "zero", wanted.is_forecast)
    date = None if layout.date is None else layout.names[layout.date]
    item = None if layout.item is None else layout.names[layout.item]
    quantities = [layout.names[column] for column in layout.quantities]
    if item is None:
        quantities = [name for name in quantities if name in sales.quantities or name in sales.errors]
    return dataclasses.replace(sales, columns=Columns(date, item, tuple(quantities)), ends_at=cut_off_at(rows))
