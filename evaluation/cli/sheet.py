"""``perish order`` for many items at once, and ``perish items``."""

from pathlib import Path
from typing import Annotated

import typer

from evaluation.cli.history import SALES_HELP, cost_flags, reading_flags
from evaluation.cli.options import OutputFormat, check_outputs, emit, print_csv, say
from evaluation.history import Sales
from evaluation.history.ordering.sheet_rows import Sheet, sheet_columns
from evaluation.history.reader import ReadingOptions
from evaluation.history.reading.inputs import Inputs
from evaluation.history.reading.items_file import blank_items
from evaluation.output import tables
from evaluation.output.spreadsheets import check_spreadsheet_path, write_spreadsheet
from perish_env.engine.keywords import KeywordValues


def _warnings(rows: tables.Rows) -> list[str]:
    """Each row's, or one line if they all have the same."""
    warnings = {row["warning"] for row in rows}
    if len(rows) > 1 and len(warnings) == 1 and None not in warnings:
        return [f"Every item: {warnings.pop()}"]
    return [f"{row['item']}: {row['warning']}" for row in rows if row["warning"]]


def show_sheet(sheet: Sheet, sales: Sales, out: Path | None, output: OutputFormat) -> int:
    """Print or write the sheet. Returns 1 if an item has no order."""
    rows = sheet.rows
    failed = [row for row in rows if row["order"] is None]
    notes = [f"Orders for {rows[0]['date']}: {len(rows) - len(failed):,} of {len(rows):,} items."]
    if costs := [row["order_cost"] for row in rows if row["order_cost"] is not None]:
        notes.append(f"The {len(costs):,} with a price cost {sum(costs):,.2f} to order.")
    if forgone := [row["target_cost_per_week"] for row in rows if row.get("target_cost_per_week") is not None]:
        notes.append(f"The targets cost about {sum(forgone):,.2f} a week against the most profitable orders.")
    notes += [*sheet.notes, str(sales.columns)]
    if out is None or output != OutputFormat.TABLE:
        lines = [tables.as_narrow_text(sheet_columns(rows)), "", *map(tables.printable, [*_warnings(rows), *notes])]
        emit(output, rows, "\n".join(lines), [] if out else notes)
    if out is not None:
        write_spreadsheet(out, rows)
        notes.append(f"The order sheet is in {out}, with {sum(bool(row['warning']) for row in rows):,} warnings.")
        for note in notes:
            say(note)
    if out is not None or output != OutputFormat.TABLE:
        for row in failed:
            say(f"{row['item']}: {row['warning']}")
    return 1 if failed else 0


@cost_flags
@reading_flags
def items_command(
    keywords: KeywordValues,
    reading: ReadingOptions,
    sales: Annotated[Path, typer.Argument(help=SALES_HELP)],
    out: Annotated[Path | None, typer.Option(help="A new .csv or .xlsx file. [default: print CSV]")] = None,
) -> None:
    """Write a blank items file, with a row for each item that was sold. Flags fill their columns."""
    check_outputs([sales], out=out)
    check_spreadsheet_path(out)
    if out is not None and out.exists():
        raise ValueError(f"{out} exists, and may have been filled in: choose another name, or remove it")
    history = Inputs(sales, reading, [], say).sales
    rows = blank_items(history, keywords)
    say(history.columns)
    if out is None:
        print_csv(rows)
    else:
        write_spreadsheet(out, rows)
        say(f"Fill in {out}, and pass it to `perish order` as --items.")
