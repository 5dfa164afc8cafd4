"""``perish backtest``."""

from pathlib import Path
from typing import Annotated

import typer

from evaluation.cli.history import (
    SALES_HELP,
    EventsFlag,
    ForecastFlag,
    HolidaysFlag,
    ItemsFlag,
    cost_flags,
    processes,
    reading_flags,
)
from evaluation.cli.options import FormatFlag, OutputFormat, ReportFlag, check_outputs, emit, say
from evaluation.history import backtest
from evaluation.history.items.settings import Settings, in_words
from evaluation.history.reader import ReadingOptions
from evaluation.history.reading.inputs import Inputs
from evaluation.history.reading.item_row import ItemRow
from evaluation.naming import catalogue
from evaluation.report.history import backtest_page
from perish_env.common.files import write_atomically
from perish_env.engine.keywords import KeywordValues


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
