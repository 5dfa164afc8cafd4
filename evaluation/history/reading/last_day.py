"""Whether an export was taken before the end of its last day, which its times of day can show."""

import numpy as np

from evaluation.history.reading.rows import Rows
from evaluation.history.reading.times import MINUTES_A_DAY

_DAYS_COMPARED = 56
_FEWEST_DAYS = 3
_FEWEST_LATER_ROWS = 6  # With fewer on most such days, a quiet afternoon may explain it.
_LEAST_LATER_SHARE = 0.1


def cut_off_at(rows: Rows) -> str | None:
    """The time of the last sale, if the same weekday has nearly always had many more after it."""
    last_day = len(rows.is_open) - 1
    is_recent = rows.days >= last_day - _DAYS_COMPARED
    days = rows.days[is_recent]
    if rows.start is None or last_day not in days:
        return None
    minutes = (rows.minutes(is_recent) - rows.day_ends) % MINUTES_A_DAY
    if np.isnan(minutes).any() or not np.ptp(minutes):
        return None
    latest = int(minutes[days == last_day].max())
    earlier = np.unique(days[days < last_day])
    alike = earlier[(last_day - earlier) % 7 == 0]
    compared = alike if alike.size >= _FEWEST_DAYS else earlier
    if compared.size < _FEWEST_DAYS:
        return None
    later = np.array([np.count_nonzero(minutes[days == day] > latest) for day in compared])
    totals = np.array([np.count_nonzero(days == day) for day in compared])
    if np.quantile(later, 0.25) < _FEWEST_LATER_ROWS or np.median(later / totals) < _LEAST_LATER_SHARE:
        return None
    hour, minute = divmod((latest + rows.day_ends) % MINUTES_A_DAY, 60)
    return f"{hour:02}:{minute:02}"
