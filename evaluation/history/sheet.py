"""One morning's orders by the forecast: the day, each item's order, and the sheet of them all."""

import contextlib
import datetime
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from evaluation.history.decision import FORECAST, RULES
from evaluation.history.forecasting.forecast import Forecaster, Knowledge
from evaluation.history.inputs import Inputs, log_note
from evaluation.history.item import Count, GivenStock, Item
from evaluation.history.ordering.advice import SERVICE_KEYS, Advice, advise_by_forecast
from evaluation.history.ordering.outlook import REACH, Outlook, OutOfReachError, check_reach
from evaluation.history.reader import ReadingOptions
from evaluation.history.reading import dates
from evaluation.history.reading.items_file import ItemRow, stock_in
from evaluation.history.reading.loading import Source
from evaluation.history.sales import Sales, days_before, days_between, today, weekday_of
from evaluation.history.settings import DAYS_A_WEEK, NAMES, Settings, in_words
from evaluation.history.shelves.days import by_day
from evaluation.history.shelves.ledger import Ledger
from evaluation.history.shelves.pages import Page, Rewrite
from evaluation.history.shelves.this_morning import this_morning
from evaluation.output import tables
from evaluation.output.tables import counted
from perish_env.common.files import PathLike
from perish_env.common.threads import MOST_PROCESSES, share
from perish_env.engine.keywords import weekday_named
from perish_env.errors import real_number, truth, unknown, whole_number

Date = str | datetime.date | np.datetime64
_KEYS = (
    "item",
    "order",
    "cases",
    "order_cost",
    "expected_demand",
    "demand_low",
    "demand_high",
    "shortage_chance",
    "expiry_chance",
    "margin_per_week",
    "date",
    "warning",
)
_NOTHING_BY_DEFAULT = {"holding_cost": 0, "salvage": 0}
_READING = tuple(ReadingOptions.__annotations__)
_OLDEST_COUNT = 366
_NEAR_DAYS = {"today": 0, "tomorrow": 1}
_WEEKS_COMPARED = 8
_FEWEST_WEEKS = 3
_LOW_SHARE = 0.4  # Of the least that the weekday has sold lately.
_FEWEST_UNITS = 20  # Below that, so low a day is no surprise.
_OLDEST_FIRST = "Customers are taken to pick the oldest unit. If they pick the freshest, set issuing to lifo."
_LEDGER_COUNTS = "The stock is the ledger's. A count replaces it only where counted_on is the day of the order."
_NO_SOLD_OUT_DAYS = (
    "Nothing says which days sold out, so sales are taken as demand. If you follow these orders, each day that sells "
    "out lowers the next, until little is left: add --ledger FILE."
)


class Morning(NamedTuple):
    """What the items of one run share.

    Attributes:
        sales, day: The sales to go by, and the day of the order in them.
        rule: One of RULES.
        warnings, notes: On the export. The first go with each order, and the others are said once.
    """

    sales: Sales
    day: int
    knowledge: Knowledge
    rule: str
    warnings: list[str]
    notes: list[str]


class Ordered(NamedTuple):
    """The advice, what it rests on and what is unusual, and with a ledger, the rows to write there.

    ``notes`` hold for many items alike, and so a sheet gives each once.
    """

    advice: Advice
    outlook: Outlook
    warnings: list[str]
    notes: list[str]
    rewrite: Rewrite | None


class Sheet(NamedTuple):
    """A dictionary for each item, and the notes that hold for several."""

    rows: list[tables.Row]
    notes: list[str]


def read_day(given: Date) -> int | np.datetime64:
    """A weekday, from 0 for Monday, or a date."""
    if isinstance(given, datetime.date):
        return np.datetime64(datetime.date(given.year, given.month, given.day))
    if isinstance(given, np.datetime64):
        return given.astype("datetime64[D]")
    wanted = str(given).strip().lower()
    if wanted in _NEAR_DAYS:
        return today() + _NEAR_DAYS[wanted]
    weekday = int(wanted) if wanted in list("0123456") else weekday_named(wanted)
    if weekday is not None:
        return weekday
    try:
        return np.datetime64(datetime.date.fromisoformat(wanted))
    except ValueError:
        raise ValueError(
            f"--date must be a date such as 2024-01-31, today, tomorrow or a weekday, not {given!r}"
        ) from None


@contextlib.contextmanager
def opened_morning(
    inputs: Inputs, date: Date | None, knowledge: Knowledge, rule: str, ledger: PathLike | None, dry_run: bool
) -> Iterator[tuple[Morning, Ledger | None]]:
    """The morning of a run, and its ledger, which is written when the block ends."""
    morning = _morning_of(inputs.sales, None if date is None else read_day(date), knowledge, rule)
    with inputs.ledger(ledger, morning.day, dry_run) as kept:
        yield morning, kept
    for note in morning.notes:
        inputs.say(note)


def _morning_of(sales: Sales, date: int | np.datetime64 | None, knowledge: Knowledge, rule: str) -> Morning:
    """Without a date it is the day after the sales, or their last day if that was cut off. A weekday is its next."""
    if sales.start is None:
        return Morning(sales, sales.days, knowledge, rule, [], [])
    start = sales.start
    warnings = []
    if date is None and sales.ends_at is not None:
        warnings.append(
            f"The sales of {sales.label(sales.days - 1)} end at {sales.ends_at}, so that day was left out as "
            f"unfinished, and this order is for it. If it is complete, give --date {sales.label(sales.days)}."
        )
        sales = days_before(sales, sales.days - 1)
    day = sales.days
    if isinstance(date, int):
        day += (date - weekday_of(start + day)) % DAYS_A_WEEK
    elif date is not None:
        day = days_between(start, date)
    if day >= sales.days and not warnings:
        warnings += _on_the_last_day(sales)

    notes = []
    days_missing = days_between(start, today()) - sales.days
    stale = f"The sales end on {sales.label(sales.days - 1)}, {counted(days_missing + 1, 'day')} ago"
    past = f"{stale}, so this order is for {sales.label(day)}, which is past. Export them again"
    if date is None and days_missing >= REACH:  # Nobody takes that for today's order.
        notes.append(f"{past} for today's.")
    elif date is None and days_missing > 0:
        warnings.append(f"{past}, or give --date today.")
    elif days_missing > 0 and day > sales.days:
        notes.append(f"{stale}, so the days since are not known.")
    return Morning(sales, day, knowledge, rule, warnings, notes)


def _on_the_last_day(sales: Sales) -> list[str]:
    last = sales.label(sales.days - 1)
    advice = f"If the export was taken before its end, take it again, or give --date {last}."
    if sales.ends_at is not None:
        return [f"The sales of {last} end at {sales.ends_at}. {advice}"]
    days = np.arange(sales.days - 1, -1, -DAYS_A_WEEK)[: _WEEKS_COMPARED + 1]
    total, *before = sum(
        (np.nan_to_num(by_day(daily, sales.days)[days]) for daily in sales.quantities.values()), np.zeros(days.size)
    )
    selling = [units for units in before if units > 0]
    if len(selling) >= _FEWEST_WEEKS and min(selling) >= _FEWEST_UNITS and 0 < total < _LOW_SHARE * min(selling):
        return [f"{last} sold only {total / np.mean(selling):.0%} of what that weekday usually does. {advice}"]
    if last == str(today()):
        return [f"The last day of the sales is today, which may not be over. {advice}"]
    return []


def day_of_count(cell: str | None, given: GivenStock, sales: Sales, day: int) -> np.datetime64 | None:
    """From a row's cell, or else as it was given for all."""
    text = cell or given.counted_on
    if text is None or sales.start is None:
        return None
    if isinstance(text, np.datetime64):
        return text
    date = sales.start + day
    if cell is None and text.strip().lower() == "today":
        return date
    by_order = {order: np.datetime64(found) for order, found in dates.readings(text, True).items()}
    if given.date_order in by_order:
        return by_order[given.date_order]
    possible = {found for found in by_order.values() if date - _OLDEST_COUNT <= found <= date} or set(by_order.values())
    if len(possible) > 1 and date in possible:
        raise ValueError(
            f"counted_on {text!r} may be {min(possible)} or {date}: write it as the second, or set --date-order"
        )
    if not possible:
        raise ValueError(f"counted_on must be a date such as 2024-01-31, not {text!r:.60}")
    return max(possible)


def order_item(morning: Morning, item: Item, count: Count, page: Page | None) -> Ordered:
    """``page`` is the item's in the ledger, if there is one."""
    knowledge = morning.knowledge
    check_reach(item, morning.day, knowledge)
    is_closed = knowledge.events.of(item.name, item.sales.start, max(morning.day, 0)).is_closed
    shelf = this_morning(item, is_closed, count.checked(item.lifetime), knowledge.is_trading, page)
    outlook = Outlook(shelf.marked, morning.day, knowledge)
    advice = advise_by_forecast(shelf.marked, outlook, morning.rule, shelf.state)
    warnings = [*outlook.warnings, *item.notes, *shelf.warnings]
    rewrite = shelf.rewrite
    if rewrite is not None:
        # Nobody takes an order for a day long past for today's, so that is a trial of the ledger on old sales.
        is_late = 0 < days_between(rewrite.entries[-1].date, today()) < REACH
        rewrite = rewrite.with_advice(advice.order, is_late, warnings)
    if advice.service is not None:
        warnings += advice.service.warnings
    if advice.is_a_trial:
        warnings.append("The order is a trial: it may not sell, but only a sale can show that there is demand.")
    notes = list(outlook.routine)
    if item.lifetime > 1 and item.settings.issuing is None:
        notes.append(_OLDEST_FIRST)
    if page is None and item.name not in shelf.marked.sales.sold_out:
        notes.append(_NO_SOLD_OUT_DAYS)
    if rewrite is not None and count.has_stock and count.on is None and not rewrite.entries[-1].counted:
        notes.append(_LEDGER_COUNTS)
    return Ordered(advice, outlook, warnings, notes, rewrite)


def item_and_count(row: ItemRow, sales: Sales, settings: Settings, given: GivenStock, day: int) -> tuple[Item, Count]:
    """What a row says, for an order on that day. ``settings`` and ``given`` fill what it leaves out."""
    if row.error:
        raise ValueError(row.error)
    item = Item(row.name, sales, Settings.from_keywords(row.settings).over(settings).with_defaults())
    counted_on = day_of_count(row.counted_on, given, sales, day)
    return item, row.count(item.lifetime, item.lead_time, given, counted_on)


def warnings_on_defaults(settings: Settings) -> list[str]:
    """One, if some settings were given nowhere."""
    guessed = {name: value for name, value in settings.defaults.items() if _NOTHING_BY_DEFAULT.get(name) != value}
    return [f"Took {in_words(guessed, guessed)}."] if guessed else []


def _row(
    settings: Settings, given: GivenStock, job: tuple[Morning, ItemRow, Page | None]
) -> tuple[tables.Row, list[str], Rewrite | None]:
    """An item's cells, its notes, and its rows for the ledger."""
    morning, row, page = job
    try:
        item, count = item_and_count(row, morning.sales, settings, given, morning.day)
        ordered = order_item(morning, item, count, page)
    except (ValueError, TypeError, OutOfReachError) as error:
        return {"warning": f"No order: {error}"}, [], None
    warning = " ".join([*morning.warnings, *ordered.warnings, *warnings_on_defaults(item.settings)])
    return ordered.advice.to_row() | {"warning": warning or None}, ordered.notes, ordered.rewrite


def make_sheet(
    morning: Morning, rows: list[ItemRow], settings: Settings, given: GivenStock, ledger: Ledger | None, processes: int
) -> Sheet:
    """A row that fails has no order, and the reason as its warning. The others go in the ledger.

    Raises:
        ValueError: Every row fails.
    """
    if morning.knowledge.forecaster is not None:
        processes = 1
    jobs = [
        (morning._replace(sales=morning.sales.only(row.name)), row, None if ledger is None else ledger.page(row.name))
        for row in rows
    ]
    outcomes = share("ordering", functools.partial(_row, settings, given), jobs, processes)
    has_a_target = settings.fill_rate is not None or any("fill_rate" in row.settings for row in rows)
    keys = (*_KEYS, *SERVICE_KEYS) if has_a_target else _KEYS
    sheet = []
    notes = []
    for row, (cells, its_notes, rewrite) in zip(rows, outcomes, strict=True):
        cells |= {"item": row.name, "date": morning.sales.label(morning.day)}
        sheet.append({key: cells.get(key) for key in keys})
        notes += its_notes
        if ledger is not None and rewrite is not None:
            ledger.rewrite(row.name, rewrite)
    if all(row["order"] is None for row in sheet):
        others = " (no other item has an order either)" if len(sheet) > 1 else ""
        raise ValueError(f"{sheet[0]['item']}: {sheet[0]['warning']}{others}")
    return Sheet(sheet, list(dict.fromkeys(notes)))


def order_sheet(
    sales: "Source | Sales",
    items: "Source | None" = None,
    *,
    item: str | None = None,
    date: str | datetime.date | np.datetime64 | None = None,
    stock: str | Sequence[float] | None = None,
    stock_total: float | None = None,
    counted_on: str | datetime.date | np.datetime64 | None = None,
    ledger: PathLike | None = None,
    dry_run: bool = False,
    events: "Source | None" = None,
    policy: str = FORECAST,
    holidays: str | None = None,
    forecast: PathLike | Sales | None = None,
    forecaster: Forecaster | None = None,
    processes: int = 1,
    **options: Any,
) -> list[tables.Row]:
    """What to order of each item: the rows of ``perish order SALES --items ITEMS --format json``.

    What was skipped or assumed in reading the files goes to the logger ``evaluation.history``, as warnings.

    Args:
        sales: A sales file, a ``DataFrame``, or what ``read_sales`` made of one.
        items: An items file or a ``DataFrame``, with each item's stock and settings. Without it, every item is ordered.
        item: The one item to order.
        date: The day of the order, ``"today"`` or a weekday. By default it is the day after the sales.
        stock: For the items whose rows give none: units from oldest to newest, then orders under way.
        stock_total: The same as one count, with no ages.
        counted_on: The day of that count. With a ledger, a count is used only for a new item, or on its own day.
        ledger: A CSV file that is created and kept. It carries the stock from day to day, and marks what sold out.
        dry_run: Read the ledger, and record nothing in it.
        events: A file or a ``DataFrame`` of dates that are ``closed``, ``open``, or have an event such as a promotion.
        policy: ``"forecast"`` or ``"forecast-base-stock"``.
        holidays: A country or region whose public holidays the forecast heeds, such as ``"DE"`` or ``"DE-BW"``.
        forecast: Your own means, as a file or from ``read_forecast``.
        forecaster: Your own function of ``(sales, item, days)``, which returns scenarios as ``forecast_demand`` does.
            It is given the item's days before the order, and replaces our forecast.
        processes: How many cores share the items, as in ``backtest``.
        **options: The keywords of ``read_sales``, and settings as for ``backtest``, which fill what a row leaves out.

    Returns:
        A dictionary for each item, with quantities in the units of the sales. An item that fails has the ``order``
        None, and the reason as its ``warning``.

    Raises:
        ValueError: A file cannot be read, or no item has an order.
        BlockingIOError: Another run is using the ledger.
        TypeError: An option is unknown.

    Examples:
        >>> import pandas as pd
        >>> from evaluation.history import order_sheet
        >>> sales = pd.DataFrame({"date": pd.date_range("2024-01-01", periods=28), "loaf": 20})
        >>> items = pd.DataFrame({"item": ["loaf"], "lifetime": 2, "stock": 5, "price": 4, "unit_cost": 1})
        >>> row = order_sheet(sales, items, forecaster=lambda sales, item, days: [[20] * days])[0]
        >>> row["date"], row["order"]
        ('2024-01-29', 15.0)
    """
    for name in options:
        if name not in (*NAMES, *_READING):
            raise TypeError(unknown("option", name, [*NAMES, *_READING]))
    if policy not in RULES:
        raise ValueError(unknown("policy", policy, RULES))
    reading = cast(ReadingOptions, {name: value for name, value in options.items() if name in _READING})
    settings = Settings.from_keywords({name: value for name, value in options.items() if name in NAMES})
    if isinstance(sales, Sales) and reading.keys() - {"decimal", "date_order", "where"}:
        raise TypeError("the sales were read already: give the keywords of read_sales to that")
    processes = whole_number("processes", processes, 1, MOST_PROCESSES)

    inputs = Inputs(sales, reading, [] if item is None else [item], log_note)
    given = _given_stock(stock, stock_total, counted_on, reading.get("date_order"))
    rows = inputs.item_rows(items)
    knowledge = inputs.knowledge(holidays, forecast, events, forecaster)
    with opened_morning(inputs, date, knowledge, policy, ledger, truth("dry_run", dry_run)) as (morning, kept):
        sheet = make_sheet(morning, rows, settings, given, kept, processes)
    for note in sheet.notes:
        log_note(note)
    return sheet.rows


def _given_stock(
    stock: str | Sequence[float] | None, total: float | None, counted_on: object, date_order: str | None
) -> GivenStock:
    units = None
    if isinstance(stock, str):
        units = stock_in(stock)
    elif stock is not None:
        units = [real_number("stock", float(entry), 0) for entry in np.atleast_1d(stock)]
    if total is not None:
        total = real_number("stock_total", total, 0)
    if isinstance(counted_on, datetime.date | np.datetime64):
        return GivenStock(units, total, cast(np.datetime64, read_day(counted_on)), date_order)
    return GivenStock(units, total, None if counted_on is None else str(counted_on), date_order)
