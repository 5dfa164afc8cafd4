"""The commands that look at past sales: ``check``, ``backtest`` and ``review``."""

from pathlib import Path
from typing import Annotated

import typer

from evaluation.cli.options import (
    SALES_HELP,
    EventsFlag,
    ForecastFlag,
    FormatFlag,
    HolidaysFlag,
    ItemsFlag,
    OutputFormat,
    ReportFlag,
    check_outputs,
    cost_flags,
    emit,
    processes,
    reading_flags,
    say,
)
from evaluation.history import backtest
from evaluation.history.checking import Account, account_of, dates_in_words, fixing_flags, item_totals, with_items_file
from evaluation.history.inputs import Inputs
from evaluation.history.item import GivenStock
from evaluation.history.reader import ReadingOptions, read
from evaluation.history.reading.items_file import ItemRow
from evaluation.history.review import review
from evaluation.history.settings import Settings, in_words
from evaluation.naming import catalogue
from evaluation.output import tables
from evaluation.report.history import backtest_page, review_page
from perish_env.common.files import write_atomically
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
def check_command(
    keywords: KeywordValues,
    reading: ReadingOptions,
    sales: Annotated[Path, typer.Argument(help=SALES_HELP)],
    item: Annotated[str | None, typer.Option(help="Show one item, even if its column looks like none.")] = None,
    items: ItemsFlag = None,
    output: FormatFlag = OutputFormat.TABLE,
) -> int:
    """Show how a sales file is read, and order nothing. The exit status is 1 if an item has an error."""
    asked_for = [] if item is None else [item]
    history, rows_read = read(sales, keep=asked_for, **reading)
    account = account_of(rows_read)
    notes = list(history.notes)
    rows = item_totals(history if item is None else history.only(history.find(item)))
    if items is not None:
        item_rows = Inputs(history, reading, asked_for, notes.append).item_rows(items)
        flags = GivenStock(date_order=reading.get("date_order"))
        rows = with_items_file(rows, history, item_rows, Settings.from_keywords(keywords), flags)

    summary = [str(history.columns), dates_in_words(history)]
    faults = [f"{row['item']}: {row[key]}" for row in rows for key in ("error", "warning") if row[key]]
    advice = [f"To read the next file in the same way, add: {fixing_flags(account, reading)}"]
    parts = [_paragraph(summary), *_account_tables(account), _items_table(rows)]
    parts += map(_paragraph, (faults, notes, advice))
    emit(output, rows, "\n\n".join(filter(None, parts)), [*summary, *notes, *advice, *faults])
    return 1 if any(row["error"] for row in rows) else 0


def _by_item(rows: list[ItemRow], flags: Settings) -> tuple[dict[str, KeywordValues], dict[str, str], str]:
    """Each item's settings in full, the faults of those that have none, and a line on the defaults that were used."""
    by_item = {}
    errors = {row.name: row.error for row in rows if row.error}
    defaults: KeywordValues = {}
    for row in rows:
        if row.error:
            continue
        try:
            settings = Settings.from_keywords(row.settings).over(flags).with_defaults()
        except ValueError as error:
            errors[row.name] = str(error)
            continue
        by_item[row.name] = settings.given
        defaults |= settings.defaults
    others = f", and where it has none, {in_words(defaults, defaults)}" if defaults else ""
    return by_item, errors, f"With each item's own settings{others}."


@cost_flags
@reading_flags
def backtest_command(
    keywords: KeywordValues,
    reading: ReadingOptions,
    sales: Annotated[Path, typer.Argument(help=SALES_HELP)],
    item: Annotated[list[str] | None, typer.Option(help="An item to test. [default: all]")] = None,
    items: ItemsFlag = None,
    replay_share: Annotated[float, typer.Option(help="The share of days, at the end, to replay.")] = 0.3,
    policy: Annotated[list[str] | None, typer.Option(help="Add a policy by name, or module:function.")] = None,
    holidays: HolidaysFlag = None,
    forecast: ForecastFlag = None,
    events: EventsFlag = None,
    closed_loop: Annotated[
        bool, typer.Option("--closed-loop", help="Let each forecast see only what its own shelf sold.")
    ] = False,
    report: ReportFlag = None,
    output: FormatFlag = OutputFormat.TABLE,
) -> int:
    """Fit on the earlier days of a sales history, and replay the rest under each policy."""
    flags = Settings.from_keywords(keywords)
    general = Settings()
    if not items:
        general = flags.with_defaults()
        general.check()
    check_outputs([sales, forecast, events, items, *filter(catalogue.is_file, policy or [])], report=report)
    inputs = Inputs(sales, reading, item or [], say)
    history = inputs.sales
    by_item = None
    errors: dict[str, str] = {}
    assumptions = f"With {general}."
    if items:
        by_item, errors, assumptions = _by_item(inputs.item_rows(items), flags)
    knowledge = inputs.knowledge(holidays, forecast, events)
    result = backtest(
        history,
        items=(item or None) if by_item is None else list(by_item),
        item_keywords=by_item,
        replay_share=replay_share,
        policies=policy or [],
        holidays=holidays,
        forecast=knowledge.expected,
        events=knowledge.events,
        closed_loop=closed_loop,
        processes=processes(),
        **general.given,
    )
    result.errors.update(errors)
    failures = [f"{name} has no result: {reason}" for name, reason in result.errors.items()]
    if not result.items:
        raise ValueError(failures[0] + (f" (nor do the other {len(failures) - 1} items)" if len(failures) > 1 else ""))
    notes = [f"{name}: {note}" for name, tested in result.items.items() for note in tested.notes]
    emit(output, result.to_rows(), f"{result}\n{assumptions}", [*notes, *result.summary, assumptions])
    for failure in failures:
        say(failure)
    if report:
        write_atomically(report, backtest_page(result, [assumptions, *history.notes]))
    return 1 if failures else 0


def review_command(
    ledger: Annotated[Path, typer.Argument(help="A ledger that perish order has kept.")],
    weeks: Annotated[int, typer.Option(min=1, max=10_000, help="How many of its last weeks to review.")] = 4,
    items: Annotated[
        Path | None, typer.Option(help="An items file with prices and unit costs, for the profit.")
    ] = None,
    where: Annotated[list[str] | None, typer.Option(help="One shop, as in shop=North.")] = None,
    report: ReportFlag = None,
    output: FormatFlag = OutputFormat.TABLE,
) -> None:
    """Say how your own last weeks went: sales, waste, days sold out, counts and profit."""
    check_outputs([ledger, items], report=report)
    result = review(ledger, weeks, items, where or [], say)
    parts = [_paragraph(result.summary), tables.as_narrow_text(result.columns()), _paragraph(result.method)]
    emit(output, result.rows, "\n\n".join(parts), [*result.summary, *result.method])
    if report:
        write_atomically(report, review_page(result))
