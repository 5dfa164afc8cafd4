"""``perish order``, for one item or a whole sheet, and ``perish items``."""

import dataclasses
import functools
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, NamedTuple

import numpy as np
import typer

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
from evaluation.fill_rate import meet_fill_rate
from evaluation.history import Sales
from evaluation.history.decision import FORECAST, RULES
from evaluation.history.inputs import Inputs
from evaluation.history.item import Count, GivenStock, Item
from evaluation.history.ordering.advice import Advice, advise_by_policy, service_by_policy
from evaluation.history.ordering.outlook import Outlook, OutOfReachError
from evaluation.history.reader import ReadingOptions
from evaluation.history.reading.items_file import blank_items, stock_in
from evaluation.history.sales import weekday_of
from evaluation.history.settings import DAYS_A_WEEK, Settings
from evaluation.history.sheet import Morning, Sheet, day_of_count, make_sheet, opened_morning, order_item, read_day
from evaluation.history.shelves.ledger import Ledger
from evaluation.history.shelves.this_morning import MissingStockError
from evaluation.naming import catalogue
from evaluation.output import tables
from evaluation.output.look_up import look_up_table
from evaluation.output.tables import check_spreadsheet_path, counted, write_spreadsheet
from perish_env import Problem
from perish_env.common.files import write_atomically
from perish_env.engine.keywords import WEEKDAYS, KeywordValues
from perish_env.errors import real_number, unknown
from perish_env.problem import grid_of
from perish_env.spaces.interface import resolve
from policies import Policy, load
from policies.heuristic import best_heuristic
from policies.learner import Learner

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


class _Question(NamedTuple):
    """The flags as they were typed. ``keeps_policy`` says that the policy is to be saved or tabulated."""

    stock: str | None
    date: str | None
    policy: str | None
    keeps_policy: bool

    @property
    def is_for_the_forecast(self) -> bool:
        """Whether a rule on scenarios is to answer it."""
        return not self.keeps_policy and (self.policy is None or self.policy in RULES)


class _Answer(NamedTuple):
    """The advice, unless only the policy was wanted, and the outlook or the fixed policy that it rests on."""

    advice: Advice | None
    notes: Sequence[str]
    outlook: Outlook | None = None
    policy: Policy | None = None


def _is_saved_policy(policy: str | None) -> bool:
    """Whether ``policy`` names a file, and not a built-in policy.

    Raises:
        ValueError: It names neither.
    """
    names = [*RULES, *catalogue.BUILT_IN]
    if policy is None or policy in names:
        return False
    if not catalogue.is_file(policy):
        raise ValueError(f"{unknown('policy', policy, names)}, or give an existing file")
    return True


def _read_stock(text: str | None, size: int) -> list[float]:
    """The ``size`` numbers of ``--stock``."""
    parts = text.replace(";", ",").split(",") if text and text.strip() else []
    if size == 0 and parts in ([], ["0"]):
        return []
    try:
        stock = [real_number("--stock", float(part), 0) for part in parts]
    except ValueError:
        stock = []
    if stock and len(stock) == size:
        return stock
    raise _stock_error(text, size)


def _stock_error(text: str | None, size: int) -> ValueError:
    """For a ``--stock`` that is missing or wrong."""
    subject = "--stock is missing: it" if text is None else "--stock"
    instead = f", not {text!r}" if text else ""
    return ValueError(
        f"{subject} takes {counted(size, 'number')} from 0 up, between commas: the units with 1 day of life left, "
        f"then 2 and so on, then any orders under way{instead}. A count with no ages is --stock-total"
    )


def _answer_for_item(
    question: _Question, morning: Morning, item: Item, given: GivenStock, ledger: Ledger | None, notes: list[str]
) -> _Answer:
    """The answer from an item's sales. ``notes`` say how those were read, and come last."""
    sales = item.sales
    policy_name = question.policy
    if question.date is not None and sales.start is None:
        notes = ["The sales have no dates, so --date has no effect.", *notes]
    if question.is_for_the_forecast:
        try:
            return _answer_by_forecast(question, morning, item, given, ledger, notes)
        except OutOfReachError as reason:
            if ledger is not None or given.total is not None:
                raise ValueError(str(reason)) from None
            notes = [f"{reason}, so this order is from one fixed distribution.", *notes]
            policy_name = None
    elif policy_name is None:
        notes = ["A table or a saved policy holds one fixed distribution, so the daily forecast is not used.", *notes]
    if sales.sold_out:
        notes = ["A fixed distribution takes the sales of sold-out days as their demand.", *notes]
    fitted = item.fitted(sales.days)
    tomorrow = None if sales.start is None else sales.start + sales.days
    notes = [f"{item.name}: {fitted.fit}.", *fitted.notes, *notes]
    return _answer_for_problem(question._replace(policy=policy_name), fitted.problem, item.settings, notes, tomorrow)


def _answer_by_forecast(
    question: _Question, morning: Morning, item: Item, given: GivenStock, ledger: Ledger | None, notes: list[str]
) -> _Answer:
    ages = item.lifetime - 1
    count = Count(total=given.total, on=day_of_count(None, given, item.sales, morning.day))
    if question.stock is not None:
        state = _read_stock(question.stock, ages + item.lead_time)
        count = count._replace(by_age=tuple(state[:ages]), under_way=tuple(state[ages:]))
    try:
        ordered = order_item(morning, item, count, None if ledger is None else ledger.page(item.name))
    except MissingStockError:
        raise _stock_error(None, ages + item.lead_time) from None
    if ledger is not None and ordered.rewrite is not None:
        ledger.rewrite(item.name, ordered.rewrite)
    outlook = ordered.outlook
    return _Answer(ordered.advice, [*outlook.basis, *ordered.warnings, *ordered.notes, *notes], outlook=outlook)


def _answer_for_problem(
    question: _Question, problem: Problem, settings: Settings, notes: list[str], tomorrow: np.datetime64 | None = None
) -> _Answer:
    """``_answer_by_policy`` with the policy that was asked for, fitted to the settings' target if they have one."""
    fit = functools.partial(_fit_named, question.policy)
    if settings.fill_rate is None:
        return _answer_by_policy(question, fit(problem), notes, tomorrow)
    policy = meet_fill_rate(problem, fit, settings.fill_rate)
    assert isinstance(policy, Policy), "it is what fit returned"
    service = service_by_policy(
        problem, policy, settings.fill_rate, fit(problem) if settings.prices_a_lost_sale else None
    )
    answer = _answer_by_policy(question, policy, notes, tomorrow)
    if answer.advice is None:
        return answer._replace(notes=[*service.in_words(), *answer.notes])
    answer.advice.service = service
    return answer


def _answer_by_policy(
    question: _Question, policy: Policy, notes: list[str], tomorrow: np.datetime64 | None = None
) -> _Answer:
    """The answer of a fixed policy, for ``tomorrow`` unless a date was asked for."""
    if isinstance(policy, Learner):
        raise ValueError(f"{type(policy).__name__} learns as it runs, and has no fixed order: use --policy forecast")
    if question.keeps_policy and question.stock is None:
        return _Answer(None, notes, policy=policy)
    problem = policy.problem
    stock = _read_stock(question.stock, problem.state_size)
    rounded = _on_the_grid(stock, problem.step)
    if not np.allclose(rounded, stock, rtol=1e-9):
        taken = ",".join(f"{units:.12g}" for units in rounded)
        notes = [*notes, f"The stock was taken as {taken}, in steps of {problem.step:g}."]
    if grid_of(problem).chain.is_cycle:
        day, day_in_words = _day_of_cycle(question.date, problem.cycle_length, tomorrow)
    else:
        day = _regime(question.date, problem.cycle_length)
        day_in_words = f"regime {day}"
    if day_in_words:
        notes = [f"For {day_in_words}.", *notes]
    return _Answer(advise_by_policy(policy, day, rounded), notes, policy=policy)


def _regime(text: str | None, regimes: int) -> int:
    """Today's. No date can tell it."""
    if text is None or not text.strip().isdecimal() or int(text) >= regimes:
        raise ValueError(f"this policy's orders depend on today's regime: give it as --date, from 0 to {regimes - 1}")
    return int(text)


def _on_the_grid(stock: list[float], step: float) -> list[float]:
    """Rounding the running total keeps the whole stock within half a step."""
    totals = np.floor(np.cumsum(stock) / step + 0.5)
    return list(np.round(np.diff(totals, prepend=0) * step, 9).tolist())


def _fit_named(name: str | None, problem: Problem) -> Policy:
    """The built-in policy of that name, or with None the best quick one."""
    if name is None:
        return best_heuristic(problem)
    return catalogue.BUILT_IN[name](problem, catalogue.FitOptions())


def _day_of_cycle(text: str | None, days: int, tomorrow: np.datetime64 | None) -> tuple[int, str]:
    """The position in a cycle of so many days, and the day in words."""
    if text is None and tomorrow is None:
        if days > 1:
            raise ValueError("this policy's orders depend on the day: give --date")
        return 0, ""
    wanted = str(tomorrow) if text is None else text.strip().lower()
    if wanted.isdecimal() and int(wanted) < days:
        return int(wanted), f"day {wanted} of the cycle"
    if days not in (1, DAYS_A_WEEK):
        raise ValueError(f"--date must be a position in the policy's cycle, from 0 to {days - 1}")
    date = read_day(text or wanted)
    if isinstance(date, int):
        return date % days, f"a {WEEKDAYS[date]}"
    return weekday_of(date) % days, f"{WEEKDAYS[weekday_of(date)]} {date}"


def _keep_policy(answer: _Answer, table: Path | None, save: Path | None) -> None:
    if answer.policy is None:
        return
    if table:
        write_atomically(table, tables.as_csv(look_up_table(answer.policy)))
        say(f"The look-up table is in {table}")
    if save:
        answer.policy.save(save)
        say(f"The policy is in {save}")


def _show(answer: _Answer, item: str | None, output: OutputFormat) -> None:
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
    saved = policy if _is_saved_policy(policy) else None
    check_outputs([sales, saved, forecast, events, items], ledger=ledger, table=table, save=save, out=out)
    check_spreadsheet_path(out)
    if sum(source is not None for source in (sales, instance, saved)) != 1:
        raise ValueError("give a sales file, or a saved policy with --policy FILE, or --instance NAME: one of them")
    if (sales is None and (item or reading)) or (saved and keywords):
        raise ValueError("--item and the flags for reading need a sales file, and a saved policy has its own costs")
    total = None if stock_total is None else real_number("--stock-total", stock_total, 0)
    given = GivenStock(None, total, counted_on, reading.get("date_order"))
    question = _Question(stock, date, policy, keeps_policy=bool(table or save))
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
        answer = _answer_by_policy(question, loaded, [f"From {saved}: {loaded!r} for {loaded.problem}."])
    elif sales is None:
        problem = resolve(instance, dataclasses.replace(settings, fill_rate=None).keywords(), use="perish order")
        answer = _answer_for_problem(question, problem, settings, [f"For {problem}."])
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
            answer = _answer_for_item(question, morning, Item(item, morning.sales, settings), given, kept, notes)
    _keep_policy(answer, table, save)
    _show(answer, item, output)
    return 0
