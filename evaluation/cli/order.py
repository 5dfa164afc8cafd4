"""``perish order``, for one item or a whole sheet, and ``perish items``."""

import dataclasses
from pathlib import Path
from typing import Annotated

import typer

from evaluation.cli.one_order import (
    Answer,
    Question,
    answer_by_policy,
    answer_for_item,
    answer_for_problem,
    is_saved_policy,
)
from evaluation.cli.options import (
    SALES_HELP,
    EventsFlag,
    ForecastFlag,
    FormatFlag,
    HolidaysFlag,
    InstanceFlag,
    ItemsFlag,
    OutputFormat,
    check_outputs,
    cost_flags,
    emit,
    print_csv,
    processes,
    reading_flags,
    say,
)
from evaluation.history import Sales
from evaluation.history.decision import FORECAST, RULES
from evaluation.history.inputs import Inputs
from evaluation.history.item import GivenStock, Item
from evaluation.history.reader import ReadingOptions
from evaluation.history.reading.items_file import blank_items, stock_in
from evaluation.history.settings import Settings
from evaluation.history.sheet import Sheet, make_sheet, opened_morning
from evaluation.output import tables
from evaluation.output.look_up import look_up_table
from evaluation.output.tables import check_spreadsheet_path, write_spreadsheet
from perish_env.common.files import write_atomically
from perish_env.engine.keywords import KeywordValues
from perish_env.errors import real_number
from perish_env.spaces.interface import resolve
from policies import load

_SHEET = {
    "item": ("item", "s"),
    "order": ("order", ".12g"),
    "cases": ("cases", "d"),
    "cost": ("order_cost", ".2f"),
    "demand": ("expected_demand", ".1f"),
    "runs out": ("shortage_chance", ".0%"),
    "expires": ("expiry_chance", ".0%"),
    "margin/week": ("margin_per_week", ".2f"),
    "target": ("fill_rate_target", ".1%"),
    "meets": ("expected_fill_rate", ".1%"),
    "target cost/week": ("target_cost_per_week", ".2f"),
    "warning": ("warning", "s"),
}
_LEDGER_HELP = "A CSV file, made and kept here, that carries the stock from day to day and marks what sold out."


def _warnings(rows: tables.Rows) -> list[str]:
    """Each row's, or one line if they all have the same."""
    warnings = {row["warning"] for row in rows}
    if len(rows) > 1 and len(warnings) == 1 and None not in warnings:
        return [f"Every item: {warnings.pop()}"]
    return [f"{row['item']}: {row['warning']}" for row in rows if row["warning"]]


def _rounded(row: tables.Row) -> tables.Row:
    """The estimates to three decimals. An order keeps all of its own."""
    estimates = [key for key, value in row.items() if isinstance(value, float) and not key.endswith("order")]
    return row | {key: round(row[key], 3) for key in estimates if key != "fill_rate_target"}


def _sheet_columns(rows: tables.Rows) -> tables.Columns:
    """Warnings are marked, to be listed below the table."""
    marked = [{**row, "warning": row["warning"] and "below"} for row in rows]
    return tables.columns_of(marked, _SHEET)


def _show_sheet(sheet: Sheet, sales: Sales, out: Path | None, output: OutputFormat) -> int:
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
        lines = [tables.as_narrow_text(_sheet_columns(rows)), "", *map(tables.printable, [*_warnings(rows), *notes])]
        emit(output, rows, "\n".join(lines), [] if out else notes)
    if out is not None:
        write_spreadsheet(out, list(map(_rounded, rows)))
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


def _keep_policy(answer: Answer, table: Path | None, save: Path | None) -> None:
    if answer.policy is None:
        return
    if table:
        write_atomically(table, tables.as_csv(look_up_table(answer.policy)))
        say(f"The look-up table is in {table}")
    if save:
        answer.policy.save(save)
        say(f"The policy is in {save}")


def _show(answer: Answer, item: str | None, output: OutputFormat) -> None:
    if answer.advice is None:
        for note in answer.notes:
            say(note)
        return
    row: dict[str, object] = {"item": item, **answer.advice.to_row()}
    lines = [*answer.advice.in_words(), ""]
    if answer.outlook is not None:
        lines += [*tables.as_text(answer.outlook.columns()).splitlines(), ""]
        if output == OutputFormat.JSON:
            row["forecast"] = answer.outlook.to_rows()
    emit(output, [row], "\n".join(map(tables.printable, [*lines, *answer.notes])), answer.notes)


@cost_flags
@reading_flags
def order_command(
    keywords: KeywordValues,
    reading: ReadingOptions,
    sales: Annotated[Path | None, typer.Argument(help=SALES_HELP)] = None,
    item: Annotated[str | None, typer.Option(help="The item, if the file has several.")] = None,
    items: ItemsFlag = None,
    out: Annotated[Path | None, typer.Option(help="Write an order sheet, as .csv or .xlsx.")] = None,
    instance: InstanceFlag = None,
    stock: Annotated[str | None, typer.Option(help="Units from oldest to newest, then orders under way: 3,5.")] = None,
    stock_total: Annotated[float | None, typer.Option(help="The stock as one count, with no ages.")] = None,
    counted_on: Annotated[str | None, typer.Option(help="The day of the count, or today, for a ledger.")] = None,
    ledger: Annotated[Path | None, typer.Option(help=_LEDGER_HELP)] = None,
    dry_run: Annotated[bool, typer.Option("--dry-run", help="Read the ledger, and record nothing in it.")] = False,
    date: Annotated[str | None, typer.Option(help="A date, today or a weekday. [default: after the sales]")] = None,
    policy: Annotated[
        str | None, typer.Option(help="A saved policy, in place of SALES; or a built-in name. [default: forecast]")
    ] = None,
    holidays: HolidaysFlag = None,
    forecast: ForecastFlag = None,
    events: EventsFlag = None,
    table: Annotated[Path | None, typer.Option(help="Write a fixed policy as a look-up table, in CSV.")] = None,
    save: Annotated[Path | None, typer.Option(help="Save a fixed policy.")] = None,
    output: FormatFlag = OutputFormat.TABLE,
) -> int:
    """Say what to order, and why: for one item, or with --items for each."""
    saved = policy if is_saved_policy(policy) else None
    check_outputs([sales, saved, forecast, events, items], ledger=ledger, table=table, save=save, out=out)
    check_spreadsheet_path(out)
    if sum(source is not None for source in (sales, instance, saved)) != 1:
        raise ValueError("give a sales file, or a saved policy with --policy FILE, or --instance NAME: one of them")
    if (sales is None and (item or reading)) or (saved and keywords):
        raise ValueError("--item and the flags for reading need a sales file, and a saved policy has its own costs")
    total = None if stock_total is None else real_number("--stock-total", stock_total, 0)
    given = GivenStock(None, total, counted_on, reading.get("date_order"))
    question = Question(stock, date, policy, keeps_policy=bool(table or save))
    needs_the_forecast = any((holidays, forecast, events, ledger, dry_run, items, out, counted_on, total is not None))
    if (needs_the_forecast or policy in RULES) and not (sales is not None and question.is_for_the_forecast):
        raise ValueError(
            "--items, --out, --ledger, --dry-run, --stock-total, --counted-on, --holidays, --events, --forecast and "
            "--policy forecast need a sales file, and do not go with --save, --table or another --policy: those fit "
            "one fixed distribution"
        )
    settings = Settings.from_keywords(keywords)
    if saved is not None:
        loaded = load(saved)
        answer = answer_by_policy(question, loaded, [f"From {saved}: {loaded!r} for {loaded.problem}."])
    elif sales is None:
        problem = resolve(instance, dataclasses.replace(settings, fill_rate=None).keywords(), use="perish order")
        answer = answer_for_problem(question, problem, settings, [f"For {problem}."])
    else:
        inputs = Inputs(sales, reading, [] if item is None else [item], say)
        knowledge = inputs.knowledge(holidays, forecast, events)
        run = opened_morning(inputs, date, knowledge, policy or FORECAST, ledger, dry_run)
        if items or out:
            rows = inputs.item_rows(items)
            given = given._replace(units=None if stock is None else stock_in(stock))
            with run as (morning, kept):
                sheet = make_sheet(morning, rows, settings, given, kept, processes())
            return _show_sheet(sheet, inputs.sales, out, output)
        settings = settings.with_defaults()
        item = inputs.sales.choose(item)
        with run as (morning, kept):
            notes = [*morning.warnings, str(inputs.sales.columns), f"With {settings}."]
            answer = answer_for_item(question, morning, Item(item, morning.sales, settings), given, kept, notes)
    _keep_policy(answer, table, save)
    _show(answer, item, output)
    return 0
