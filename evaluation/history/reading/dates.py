"""Dates and times of day as people write them. One order of day, month and year holds for a whole file."""

import datetime
import functools
import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from evaluation.history.reading.numbers import clean
from perish_env.errors import require

ORDERS = ("dmy", "mdy", "ymd")
_WORD = r"[^\W\d_]{1,14}(?:-feira)?"  # Such as a weekday.
_NUMERIC = re.compile(
    rf"(?:{_WORD}[ .,:-]+)?(\d{{1,4}}) ?[-/. _年년] ?(\d{{1,2}}) ?[-/. _月월] ?(\d{{1,4}})[.日일]?"
    rf"(?:[ ,(-]+{_WORD}[.)]*)?"
)
_COMPACT = re.compile(r"((?:19|20)\d\d)(\d\d)(\d\d)")
_SERIAL = re.compile(r"([2-7]\d{4})(?:[.,]\d+(?:e0)?)?")
_SPREADSHEET_EPOCH = datetime.date(1899, 12, 30)
# German, French, Spanish, Italian, Dutch and Portuguese, beside dateutil's English.
_MONTHS = (
    "januar janvier janv enero ene gennaio gen januari janeiro",
    "februar février févr febrero febbraio februari fevereiro fev",
    "märz mär mrz mars marzo maart mrt março",
    "avril avr abril abr aprile",
    "mai mayo maggio mag mei maio",
    "juni juin junio giugno giu junho",
    "juli juillet juil julio luglio lug julho",
    "août agosto ago augustus",
    "septembre septiembre settembre set setembro",
    "oktober okt octobre octubre ottobre ott outubro out",
    "novembre noviembre novembro",
    "dezember dez décembre déc diciembre dic dicembre dezembro",
)

MINUTES_A_DAY = 1_440
_HALF = r"[ap]\.?\s?m\b\.?"
_TIME = re.compile(
    r"(?:[T_]|,?\s+(?:(?:at|um|à|-)\s+)?)"
    r"(?P<before>上午|下午|午前|午後|오전|오후)?\s?"
    rf"(?P<hour>\d\d?)(?:[:h](?P<minute>\d\d)[\d:.,]*|(?=\s?{_HALF})|(?<=\s\d\d)\.(?P<dotted>\d\d)(?:\.\d\d)?)"
    rf"\s*(?P<half>{_HALF})?\s*(?P<zone>(?-i:[A-Z]{{1,4}})|uhr|hs?\b\.?)?"
    r"\s*(?P<offset>[+-]\d\d?(?::?\d\d)?)?(?:\s*(?P<name>\(.{1,40}\)|UTC))?\s*$",
    re.IGNORECASE,
)
_AFTERNOON = ("p", "下午", "午後", "오후")
_UTC = ("Z", "UTC", "GMT")
_SHORTEST_DATE = len("1/1/24")


@functools.cache
def _parser() -> Any:
    module = require("dateutil.parser", "data")
    months = [(*english, *others.split()) for english, others in zip(module.parserinfo.MONTHS, _MONTHS, strict=True)]
    return module.parser(
        type("Names", (module.parserinfo,), {"MONTHS": months, "JUMP": [*module.parserinfo.JUMP, "de"]})()
    )


def _date(year: str, month: str, day: str) -> datetime.date | None:
    if len(year) not in (2, 4) or len(day) > 2 or len(month) > 2:
        return None
    try:
        whole_year = int(year)
        if len(year) == 2:
            whole_year += 1900 if whole_year >= 69 else 2000
        return datetime.date(whole_year, int(month), int(day))
    except ValueError:
        return None


def _in_words(text: str) -> datetime.date | None:
    """A date with its month's name. Two defaults show up whatever the text leaves out."""
    # Without a month's name, dateutil would choose an order of day and month for each date on its own.
    if len(text) > 60 or not any(_parser().info.month(word) for word in re.findall(r"[^\W\d_]{3,}", text)):
        return None
    try:
        first, second = (
            _parser().parse(
                text, datetime.datetime(year, month, day), ignoretz=True, dayfirst=not re.match(r"\d{4}", text)
            )
            for year, month, day in ((2000, 1, 1), (2004, 3, 2))
        )
    except (ValueError, OverflowError):
        return None
    return first.date() if first == second else None


@functools.lru_cache(maxsize=200_000)
def readings(text: str, serials: bool = False) -> dict[str, datetime.date]:
    """The cell's date under each order that it makes sense in. A time of day is dropped, with its zone.

    ``serials`` also takes a spreadsheet's count of days, which only a column's name can tell from a quantity.
    """
    body = clean(text)[:100].replace("–", "-")
    body = body[: start_of_time(body)]
    if match := _NUMERIC.fullmatch(body):
        a, b, c = match.groups()
        if len(a) < 4:
            found = {"dmy": _date(c, b, a), "mdy": _date(c, a, b), "ymd": _date(a, b, c) if len(c) == 2 else None}
            return {order: date for order, date in found.items() if date}
        date = _date(a, b, c)
    elif match := _COMPACT.fullmatch(body):
        date = _date(*match.groups())
    elif serials and (match := _SERIAL.fullmatch(body)):
        date = _SPREADSHEET_EPOCH + datetime.timedelta(int(match[1]))
    elif re.search(r"\d", body) and re.search(r"[^\W\d_]{3}", body):
        date = _in_words(body)
    else:
        date = None
    return dict.fromkeys(ORDERS, date) if date else {}


def depends_on_the_order(text: str) -> bool:
    """Whether a date is written in a form that does not say which of its numbers is the day."""
    by_order = readings(text, True)
    return bool(by_order) and (len(by_order) < len(ORDERS) or len(set(by_order.values())) > 1)


def choose_order(texts: Sequence[str], questions: list[str]) -> str:
    """The one order in which all of these are dates."""
    found = [readings(text, True) for text in texts]
    possible = {
        order: [by_order[order] for by_order in found]
        for order in ORDERS
        if all(order in by_order for by_order in found)
    }
    if not possible:
        odd = [
            next(text for text, by_order in zip(texts, found, strict=True) if order not in by_order)
            for order in ORDERS[:2]
        ]
        raise ValueError(f"its dates mix orders: {odd[0]!r} is not day first, and {odd[1]!r} is not month first")
    # With two-digit years, taking the day for the year scatters a history over decades.
    spans = {order: (max(dates) - min(dates)).days for order, dates in possible.items()}
    possible = {order: dates for order, dates in possible.items() if spans[order] <= 3 * min(spans.values()) + 366}
    (first, dates), *others = possible.items()
    for order, other in others:
        for text, one, two in zip(texts, dates, other, strict=True):
            if one != two:
                questions.append(
                    f"{text!r} may be {one:%d %B %Y} or {two:%d %B %Y}: "
                    f"set --date-order {first} or --date-order {order}"
                )
                return first
    return first


def check_not_half_converted(texts: Sequence[str]) -> None:
    """Refuse what a spreadsheet makes of dates in another order than its own.

    It turns those up to the 12th of a month into dates, with day and month swapped, and leaves the others as text.
    """
    as_text = [text for text in texts if depends_on_the_order(text)]
    converted = [readings(text, True)["ymd"] for text in texts if re.match(r"\d{4}-\d\d-\d\d", text)]
    if not as_text or len({date.month for date in converted}) < 3 or max(date.day for date in converted) > 12:
        return
    if not any({"dmy", "mdy"} <= readings(text, True).keys() for text in as_text):
        raise ValueError(
            f"its dates after the 12th of a month are text, such as {as_text[0]!r}, and the others are not: a "
            "spreadsheet seems to have swapped their days and months. Use the file as it was exported"
        )


def read_all(texts: Sequence[str], order: str | None, questions: list[str]) -> list[np.datetime64]:
    """The days of texts that are all dates, in ``order`` if they leave theirs open."""
    distinct = list(dict.fromkeys(texts))
    if not distinct:
        return []
    if order is None or not all(order in readings(text, True) for text in distinct):
        order = choose_order(distinct, questions)
    days = {text: np.datetime64(readings(text, True)[order]) for text in distinct}
    return [days[text] for text in texts]


def start_of_time(text: str) -> int:
    """Where the time of day that follows a date starts, or the text's length if it has none."""
    match = _TIME.search(text, _SHORTEST_DATE)
    if match is None:
        return len(text)
    if match["dotted"] and sum(map(str.isdigit, text[: match.start()])) < 4:  # "Monday 01.02.24" is a date.
        return len(text)
    return match.start()


def follows_a_date(text: str) -> bool:
    """Whether the text is a time with what parts it from its date, such as "T08:30"."""
    return _TIME.fullmatch(text) is not None


def _as_a_time(clock: str) -> re.Match[str] | None:
    return _TIME.fullmatch(clock) or _TIME.fullmatch(f" {clock}")


def is_time(text: str) -> bool:
    """Whether a cell is a time of day and nothing else. 12.30 alone is a number."""
    match = _as_a_time(text)
    return match is not None and not match["dotted"]


def minutes(clock: str) -> float:
    """Since midnight, or NaN."""
    match = _as_a_time(clock)
    if match is None:
        return math.nan
    hour = int(match["hour"])
    half = match["before"] or (match["half"] or "")[:1].lower()
    if half:
        hour %= 12
    if half in _AFTERNOON:
        hour += 12
    return 60 * hour + int(match["minute"] or match["dotted"] or 0)


def offset(clock: str) -> float:
    """How many minutes the time is ahead of UTC, or NaN if it does not say."""
    match = _as_a_time(clock)
    if match is None:
        return math.nan
    if not match["offset"]:
        return 0 if match["zone"] in _UTC else math.nan
    digits = match["offset"][1:].replace(":", "")
    size = 60 * int(digits) if len(digits) <= 2 else 60 * int(digits[:-2]) + int(digits[-2:])
    return -size if match["offset"].startswith("-") else size
