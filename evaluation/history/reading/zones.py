"""The shop's day, where times say how far they are from UTC."""

import zoneinfo

import numpy as np

from evaluation.history.reading import times
from evaluation.history.reading.table import Cells, mapped
from evaluation.history.reading.times import MINUTES_A_DAY
from perish_env.common.compiled import Integers, Reals

_ROWS_JUDGED = 2_000
_SHORTEST_NIGHT = 180  # Minutes.


def zone_named(name: str) -> zoneinfo.ZoneInfo:
    """From the IANA database."""
    try:
        return zoneinfo.ZoneInfo(name)
    except (zoneinfo.ZoneInfoNotFoundError, ValueError, OSError):
        raise ValueError(f"unknown time zone {name!r}: give one such as Europe/Paris or America/Chicago") from None


def in_zone(days: np.ndarray, clocks: Cells, zone: zoneinfo.ZoneInfo) -> tuple[np.ndarray, Reals]:
    """Each row's date, and its minutes since midnight, by the shop's clock. A time with no offset is that already."""
    import pandas

    minutes = mapped(clocks, times.minutes, float)
    offsets = mapped(clocks, times.offset, float)
    has_offset = ~np.isnan(offsets)
    if not has_offset.any():
        raise ValueError("--timezone is for times that say how far they are from UTC, and none of these does")
    universal = days[has_offset] + (minutes - offsets)[has_offset].astype(np.int64).astype("timedelta64[m]")
    stamps = pandas.DatetimeIndex(universal.astype("datetime64[s]"), tz="UTC")
    local = stamps.tz_convert(zone).tz_localize(None).to_numpy("datetime64[m]")
    days = days.copy()
    days[has_offset] = local.astype("datetime64[D]")
    minutes[has_offset] = (local - days[has_offset]).astype(np.int64)
    return days, minutes


def warnings_on_midnight(clocks: Cells, has_an_end: bool) -> list[str]:
    """A warning if the dates seem to be other days than the shop's. ``has_an_end`` says that the user gave its hour."""
    some = clocks[:: len(clocks) // _ROWS_JUDGED + 1]
    is_universal = mapped(some, times.offset, float) == 0
    minutes = mapped(some, times.minutes, float)
    minutes = np.unique(minutes[is_universal if is_universal.any() else ~np.isnan(minutes)]).astype(np.int64)
    if not minutes.size or has_an_end:
        return []
    advice = "set --timezone, as in --timezone America/Chicago"
    if is_universal.any() and _is_midnight_in_the_east(minutes):
        return [
            f"Its times are in UTC, and seem to be midnight at the shop, so each date may be a day early: {advice}."
        ]
    gaps = np.diff(minutes, append=minutes[0] + MINUTES_A_DAY)
    if gaps[-1] >= _SHORTEST_NIGHT or minutes.size < 3:
        return []
    if is_universal.any():
        return [f"Its times are in UTC, and sales run through midnight there, which splits the shop's day: {advice}."]
    closes = minutes[gaps.argmax()]
    if gaps.max() < _SHORTEST_NIGHT or closes == 0:  # It never closes, or 00:00 stands for no time.
        return []
    return [
        f"Its sales run past midnight: to count them with the evening before, give --day-ends {closes // 60 + 1:02}:00."
    ]


def _is_midnight_in_the_east(minutes: Integers) -> bool:
    """One time in the second half of the day, or two that summer time sets an hour apart."""
    return bool(set(minutes - minutes[0]) <= {0, 60} and minutes[0] > MINUTES_A_DAY / 2 and minutes[0] % 15 == 0)
