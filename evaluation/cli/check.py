"""``perish check``."""

from pathlib import Path
from typing import Annotated

import typer

from evaluation.cli.history import SALES_HELP, ItemsFlag, cost_flags, reading_flags
from evaluation.cli.options import FormatFlag, OutputFormat, emit
from evaluation.history.checking import dates_in_words, fixing_flags, item_totals, with_items_file
from evaluation.history.items.count import StockFlags
from evaluation.history.items.settings import Settings
from evaluation.history.reader import ReadingOptions, read
from evaluation.history.reading.account import Account
from evaluation.history.reading.inputs import Inputs
from evaluation.output import tables
from perish_env.engine.keywords import KeywordValues


def _account_tables(account: Account) -> list[str]:
    columns = {
        "column": [f"{use.number}" for use in account.columns],
        "heading": [use.name for use in account.columns],
        "role": [f"{use.role}: {use.reason}" if use.reason else use.role for use in account.columns],
    }
    rows = {
        "rows": [fate.what for fate in account.rows],
        "number": [f"{fate.rows:,}" for fate in account.rows],
        "first line": [f"{fate.first_line:,}" for fate in account.rows],
    }
    return [tables.as_text(columns, left=3), tables.as_text(rows)]


def _items_table(rows: list[tables.Row]) -> str:
    def cell(value: object) -> str:
        if value is None:
            return "-"
        return f"{value:,.12g}" if isinstance(value, float | int) else str(value)

    keys = [key for key in rows[0] if key not in ("error", "warning") and any(row[key] is not None for row in rows)]
    return tables.as_narrow_text({key.replace("_", " "): [cell(row[key]) for row in rows] for key in keys})


def _paragraph(lines: list[str]) -> str:
    return "\n".join(map(tables.printable, lines))


@cost_flags
@reading_flags
def command(
    keywords: KeywordValues,
    reading: ReadingOptions,
    sales: Annotated[Path, typer.Argument(help=SALES_HELP)],
    item: Annotated[str | None, typer.Option(help="Show one item, even if its column looks like none.")] = None,
    items: ItemsFlag = None,
    output: FormatFlag = OutputFormat.TABLE,
) -> int:
    """Show how a sales file is read, and order nothing. The exit status is 1 if an item has an error."""
    asked_for = [] if item is None else [item]
    found = read(sales, keep=asked_for, **reading)
    notes = list(found.sales.notes)
    rows = item_totals(found.sales if item is None else found.sales.only(found.sales.find(item)))
    if items is not None:
        item_rows = Inputs(found.sales, reading, asked_for, notes.append).item_rows(items)
        flags = StockFlags(date_order=reading.get("date_order"))
        rows = with_items_file(rows, found.sales, item_rows, Settings.from_keywords(keywords), flags)

    summary = [str(found.sales.columns), dates_in_words(found.sales)]
    faults = [f"{row['item']}: {row[key]}" for row in rows for key in ("error", "warning") if row[key]]
    advice = [f"To read the next file in the same way, add: {fixing_flags(found, reading)}"]
    parts = [_paragraph(summary), *_account_tables(found.account), _items_table(rows)]
    parts += map(_paragraph, (faults, notes, advice))
    emit(output, rows, "\n\n".join(filter(None, parts)), [*summary, *notes, *advice, *faults])
    return 1 if any(row["error"] for row in rows) else 0
