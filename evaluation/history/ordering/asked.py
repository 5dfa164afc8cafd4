"""The stock, the day and the policy of an order, read from what the user typed."""

import datetime

import numpy as np

from evaluation.history.items.count import Count, StockFlags
from evaluation.history.items.scenario_rules import RULES
from evaluation.history.items.settings import DAYS_A_WEEK
from evaluation.history.reading import dates
from evaluation.history.sales import Sales, days_between, today, weekday_of
from evaluation.naming import catalogue
from evaluation.output.tables import counted
from perish_env.engine.keywords import WEEKDAYS, weekday_named
from perish_env.errors import real_number, unknown

_OLDEST_COUNT = 366
_NEAR_DAYS = {"today": 0, "tomorrow": 1}


def is_saved_policy(policy: str | None) -> bool:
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


def read_stock(text: str | None, size: int) -> list[float]:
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
    raise stock_error(text, size)


def stock_error(text: str | None, size: int) -> ValueError:
    """For a ``--stock`` that is missing or wrong."""
    subject = "--stock is missing: it" if text is None else "--stock"
    instead = f", not {text!r}" if text else ""
    return ValueError(
        f"{subject} takes {counted(size, 'number')} from 0 up, between commas: the units with 1 day of life left, "
        f"then 2 and so on, then any orders under way{instead}. A count with no ages is --stock-total"
    )


def read_count(flags: StockFlags, lifetime: int, lead_time: int, on: np.datetime64 | None) -> Count:
    """What the flags say of one item's stock."""
    if flags.stock is None:
        return Count(total=flags.total, on=on)
    state = read_stock(flags.stock, lifetime + lead_time - 1)
    return Count(tuple(state[: lifetime - 1]), flags.total, tuple(state[lifetime - 1 :]), on)


def day_of_count(cell: str | None, flags: StockFlags, sales: Sales, day: int) -> np.datetime64 | None:
    """From a row's cell, or else from the flag, which may say "today" for the day of the order."""
    text = cell or flags.counted_on
    if text is None or sales.start is None:
        return None
    date = sales.start + day
    if cell is None and text.strip().lower() == "today":
        return date
    by_order = {order: np.datetime64(found) for order, found in dates.readings(text, True).items()}
    if flags.date_order in by_order:
        return by_order[flags.date_order]
    possible = {found for found in by_order.values() if date - _OLDEST_COUNT <= found <= date} or set(by_order.values())
    if len(possible) > 1 and date in possible:
        raise ValueError(
            f"counted_on {text!r} may be {min(possible)} or {date}: write it as the second, or set --date-order"
        )
    if not possible:
        raise ValueError(f"counted_on must be a date such as 2024-01-31, not {text!r:.60}")
    return max(possible)


def _read_date(text: str) -> int | np.datetime64:
    """A weekday, from 0 for Monday, or a date."""
    wanted = text.strip().lower()
    if wanted in _NEAR_DAYS:
        return today() + _NEAR_DAYS[wanted]
    weekday = int(wanted) if wanted in list("0123456") else weekday_named(wanted)
    if weekday is not None:
        return weekday
    try:
        return np.datetime64(datetime.date.fromisoformat(wanted))
    except ValueError:
        raise ValueError(
            f"--date must be a date such as 2024-01-31, today, tomorrow or a weekday, not {text!r}"
        ) from None


def day_of_history(text: str | None, sales: Sales) -> int:
    """The day of the order, counted from the first of the sales. A weekday is its next occurrence."""
    date = None if text is None else _read_date(text)
    if date is None or sales.start is None:
        return sales.days
    if isinstance(date, int):
        return sales.days + (date - weekday_of(sales.start + sales.days)) % DAYS_A_WEEK
    return days_between(sales.start, date)


def day_of_cycle(text: str | None, days: int, tomorrow: np.datetime64 | None) -> tuple[int, str]:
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
    date = _read_date(text or wanted)
    if isinstance(date, int):
        return date % days, f"a {WEEKDAYS[date]}"
    return weekday_of(date) % days, f"{WEEKDAYS[weekday_of(date)]} {date}"
