"""``perish backtest``."""

from pathlib import Path
from typing import Annotated, Any

import typer

from evaluation import catalogue
from evaluation.cli.history import (
    SALES_HELP,
    ForecastFlag,
    HolidaysFlag,
    cost_flags,
    processes,
    read_aloud,
    read_own_forecast,
    reading_flags,
    with_defaults,
)
from evaluation.cli.options import Format, FormatFlag, ReportFlag, check_outputs, emit, say
from evaluation.history import backtest
from evaluation.report.history import backtest_page
from perish_env.common.files import write_atomically


@cost_flags
@reading_flags
def backtest_command(
    keywords: dict[str, Any],
    reading: dict[str, Any],
    sales: Annotated[Path, typer.Argument(help=SALES_HELP)],
    item: Annotated[list[str] | None, typer.Option(help="An item to test. [default: all]")] = None,
    replay_share: Annotated[float, typer.Option(help="The share of days, at the end, to replay.")] = 0.3,
    policy: Annotated[list[str] | None, typer.Option(help="Add a policy by name, or module:function.")] = None,
    holidays: HolidaysFlag = None,
    forecast: ForecastFlag = None,
    report: ReportFlag = None,
    output: FormatFlag = Format.TABLE,
) -> int:
    """Fit on the earlier days of a sales history, and replay the rest under each policy."""
    keywords, assumptions = with_defaults(keywords)
    check_outputs([sales, forecast, *filter(catalogue.is_file, policy or [])], report=report)
    history = read_aloud(sales, reading)
    expected = read_own_forecast(forecast, history, item or [], reading)
    result = backtest(
        history,
        items=item or None,
        replay_share=replay_share,
        policies=policy or [],
        holidays=holidays,
        forecast=expected,
        processes=processes(),
        **keywords,
    )
    failures = [f"{name} has no result: {reason}" for name, reason in result.errors.items()]
    if not result.items:
        raise ValueError(failures[0] + (f" (nor do the other {len(failures) - 1} items)" if len(failures) > 1 else ""))
    notes = [f"{name}: {note}" for name, own in result.items.items() for note in own.notes]
    emit(output, result.to_rows(), f"{result}\n{assumptions}", [*notes, *result.summary, assumptions])
    for failure in failures:
        say(failure)
    if report:
        write_atomically(report, backtest_page(result, [assumptions, *history.notes]))
    return 1 if failures else 0
