"""Times of day as people write them, with their offsets from UTC."""

import math
import re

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


def _whole(clock: str) -> re.Match[str] | None:
    return _TIME.fullmatch(clock) or _TIME.fullmatch(f" {clock}")


def is_time(text: str) -> bool:
    """Whether a cell is a time of day and nothing else. 12.30 alone is a number."""
    match = _whole(text)
    return match is not None and not match["dotted"]


def minutes(clock: str) -> float:
    """Since midnight, or NaN."""
    match = _whole(clock)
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
    match = _whole(clock)
    if match is None:
        return math.nan
    if not match["offset"]:
        return 0 if match["zone"] in _UTC else math.nan
    digits = match["offset"][1:].replace(":", "")
    size = 60 * int(digits) if len(digits) <= 2 else 60 * int(digits[:-2]) + int(digits[-2:])
    return -size if match["offset"].startswith("-") else size
