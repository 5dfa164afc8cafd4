"""``perish backtest`` and ``perish order``."""

import datetime
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import typer

from evaluation import catalogue, tables
from evaluation.cli.options import (
    Format,
    FormatFlag,
    InstanceFlag,
    ReportFlag,
    check_outputs,
    emit,
    flag_group,
    problem_flags,
    say,
)
from evaluation.history import Sales, backtest, read_sales
from evaluation.history.advice import advise, in_words, look_up_table
from evaluation.history.backtesting import check_keywords, fit_problem
from evaluation.history.sales import WEEKDAYS, weekday_of
from evaluation.report.history import backtest_page
from perish_env import Problem
from perish_env.common.files import write_atomically
from perish_env.errors import real_number
from perish_env.interface import DEFAULT_PROBLEM, resolve
from policies import Policy, load
from policies.heuristic import best_heuristic

_reading_flags = flag_group(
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
    },
)
_cost_flags = problem_flags("demand", "lifo_demand")


def _with_defaults(keywords: dict[str, Any]) -> tuple[dict[str, Any], str]:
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


def _read(path: Path, reading: dict[str, Any]) -> Sales:
    sales = read_sales(path, **reading)
    for note in sales.notes:
        say(note)
    return sales


@_cost_flags
@_reading_flags
def backtest_command(
    keywords: dict[str, Any],
    reading: dict[str, Any],
    sales: Annotated[Path, typer.Argument(help="Daily sales: .csv, .tsv, .txt or .xlsx.")],
    item: Annotated[list[str] | None, typer.Option(help="An item to test. [default: all]")] = None,
    replay_share: Annotated[float, typer.Option(help="The share of days, at the end, to replay.")] = 0.3,
    policy: Annotated[list[str] | None, typer.Option(help="Add a policy by name, or module:function.")] = None,
    report: ReportFlag = None,
    output: FormatFlag = Format.TABLE,
) -> int:
    """Fit on the earlier days of a sales history, and replay the rest under each policy."""
    keywords, assumptions = _with_defaults(keywords)
    check_outputs([sales, *filter(catalogue.is_file, policy or [])], report=report)
    history = _read(sales, reading)
    result = backtest(history, items=item or None, replay_share=replay_share, policies=policy or [], **keywords)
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


def _only_item(sales: Sales) -> str:
    names = [*sales.quantities, *sales.errors]
    if len(names) != 1:
        raise ValueError(f"choose an item with --item: {', '.join(names[:20])}{', ...' * (len(names) > 20)}")
    return names[0]


def _read_stock(text: str | None, problem: Problem, notes: list[str]) -> list[float]:
    parts = [part for part in (text or "").replace(";", ",").split(",") if text and text.strip()]
    if problem.state_size == 0 and parts in ([], ["0"]):
        return []
    try:
        stock = [real_number("--stock", float(part), 0) for part in parts]
    except ValueError:
        stock = []
    if len(stock) != problem.state_size or not stock:
        raise ValueError(
            f"--stock takes {problem.state_size} numbers from 0 up, between commas: the units with 1 day of life "
            f"left, then 2 and so on, then any orders under way{f', not {text!r}' if text else ''}"
        )
    # Rounding the running total keeps the whole stock within half a step.
    rounded = np.round(np.diff(np.floor(np.cumsum(stock) / problem.step + 0.5), prepend=0) * problem.step, 9)
    if not np.allclose(rounded, stock, rtol=1e-9):
        notes.append(
            f"The stock was taken as {','.join(f'{units:.12g}' for units in rounded)}, in steps of {problem.step:g}."
        )
    return list(rounded.tolist())


def _read_day(text: str | None, days: int, tomorrow: np.datetime64 | None) -> tuple[int, str]:
    """The position in the cycle, and the day in words."""
    if text is None and tomorrow is None:
        if days > 1:
            raise ValueError("this policy's orders depend on the day: give --date")
        return 0, ""
    wanted = str(tomorrow) if text is None else text.strip().lower()
    named = [day for day, name in enumerate(WEEKDAYS) if len(wanted) > 1 and name.lower().startswith(wanted)]
    if wanted.isdecimal() and int(wanted) < days:
        return int(wanted), f"day {wanted} of the cycle"
    if days not in (1, 7):
        raise ValueError(f"--date must be a position in the policy's cycle, from 0 to {days - 1}")
    if named:
        return named[0] % days, f"a {WEEKDAYS[named[0]]}"
    try:
        date = np.datetime64(datetime.date.fromisoformat(wanted))
    except ValueError:
        raise ValueError(f"--date must be a date such as 2024-01-31, or a weekday, not {text!r}") from None
    return weekday_of(date) % days, f"{WEEKDAYS[weekday_of(date)]} {date}"


@_cost_flags
@_reading_flags
def order_command(
    keywords: dict[str, Any],
    reading: dict[str, Any],
    sales: Annotated[Path | None, typer.Argument(help="Daily sales: .csv, .tsv, .txt or .xlsx.")] = None,
    item: Annotated[str | None, typer.Option(help="The item, if the file has several.")] = None,
    instance: InstanceFlag = None,
    stock: Annotated[str | None, typer.Option(help="Units from oldest to newest, then orders under way: 3,5.")] = None,
    date: Annotated[str | None, typer.Option(help="A date or a weekday. [default: the day after the sales]")] = None,
    policy: Annotated[str | None, typer.Option(help="A saved policy, in place of SALES; or a built-in name.")] = None,
    table: Annotated[Path | None, typer.Option(help="Write the policy as a look-up table, in CSV.")] = None,
    save: Annotated[Path | None, typer.Option(help="Save the policy.")] = None,
    output: FormatFlag = Format.TABLE,
) -> None:
    """Say what to order, and why."""
    saved = None if policy is None or policy in catalogue.BUILT_IN else policy
    check_outputs([sales, saved], table=table, save=save)
    if sum(source is not None for source in (sales, instance, saved)) != 1:
        raise ValueError("give a sales file, or a saved policy with --policy FILE, or --instance NAME: one of them")
    if (sales is None and (item or reading)) or (saved and keywords):
        raise ValueError("--item and the flags for reading need a sales file, and a saved policy has its own costs")
    tomorrow = None
    if saved is not None:
        chosen: Policy = load(saved)
        notes = [f"From {saved}: {chosen!r} for {chosen.problem}."]
    else:
        if sales is None:
            problem = resolve(instance, keywords)
            notes = [f"For {problem}."]
        else:
            keywords, assumptions = _with_defaults(keywords)
            history = _read(sales, reading)
            item = _only_item(history) if item is None else history.find(item)
            fit, problem = fit_problem(history, item, history.days, keywords)
            notes = [f"{item}: {fit}.", assumptions]
            tomorrow = None if history.start is None else history.start + history.days
        chosen = catalogue.BUILT_IN[policy](problem, catalogue.Settings()) if policy else best_heuristic(problem)

    advice = None
    if stock is not None or not (table or save):
        state, (day, when) = (
            _read_stock(stock, chosen.problem, notes),
            _read_day(date, chosen.problem.cycle_length, tomorrow),
        )
        advice = advise(chosen, state, day)
        notes = [*([f"For {when}."] if when else []), *notes]
    if table:
        write_atomically(table, tables.as_csv(look_up_table(chosen)))
        say(f"The look-up table is in {table}")
    if save:
        chosen.save(save)
        say(f"The policy is in {save}")
    if advice:
        lines = [*in_words(chosen, advice), "", *notes]
        emit(output, [{"item": item, **advice}], "\n".join(map(tables.printable, lines)), notes)
    else:
        for note in notes:
            say(note)
