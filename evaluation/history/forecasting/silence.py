"""What to make of an item that has stopped selling.

An order of nothing sells nothing, and so would confirm itself. A break is therefore believed only once it is long, or
once the shelf is known to have had stock that nobody bought. A small trial order then finds out whether it is over.
The same goes for one weekday on which the item has lately sold too seldom to be ordered.
"""

from typing import NamedTuple

import numpy as np

from perish_env.common.compiled import Integers, Reals

LONG_SILENCE = 14
_STOCKED_DAYS = 3  # Fewer may have been missed deliveries, which a ledger would not know of.
_DAYS_BETWEEN_TRIALS = 7  # After a long silence.
_LAST_TRIAL = 364
_WEEKS_BETWEEN_TRIALS = 4  # Of a weekday that seems closed.
_SALES_OF_A_WEEKDAY = 8


class Trial(NamedTuple):
    """The least to put on an empty shelf, and the chance that any sells. After a break that counts as 1."""

    units: float = 0.0
    chance: float = 1.0


def _days_since(happened: np.ndarray) -> Integers:
    """For each morning, the whole days since it last did, or since the start."""
    mornings = np.arange(happened.size + 1)
    return np.asarray(mornings - np.maximum.accumulate(np.where(np.append(True, happened), mornings, 0)))


class Silence:
    """By morning, from an item's sales and from what was left each night, which is NaN where unknown."""

    def __init__(self, quantities: Reals, leftovers: Reals) -> None:
        self._days = _days_since(quantities > 0)
        since_a_record = _days_since(~np.isnan(quantities))
        self._recorded_days = self._days - since_a_record
        is_unsold = (quantities == 0) & (leftovers > 0)
        unsold = np.append(0, np.cumsum(is_unsold))
        self._stocked_days = unsold - unsold[np.arange(unsold.size) - self._days]
        self._since_stock = _days_since(is_unsold)
        self._has_sold = quantities > 0
        self._had_stock = self._has_sold | (leftovers > 0)
        self._knows_the_shelf = np.append(False, ~np.isnan(leftovers))

    def days(self, morning: int) -> int:
        """From the last sale to the last day on record."""
        return int(self._recorded_days[morning])

    def may_be_a_break(self, morning: int) -> bool:
        """Whether the forecast is to believe what the empty days suggest."""
        has_never_sold = self._days[morning] == morning
        return bool(
            has_never_sold or self.days(morning) >= LONG_SILENCE or self._stocked_days[morning] >= _STOCKED_DAYS
        )

    def is_usually_stocked(self, morning: int) -> bool:
        """On most of the last days, with something that tells us what becomes of it."""
        recent = self._had_stock[max(morning - LONG_SILENCE, 0) : morning]
        return bool(self._knows_the_shelf[morning] and 2 * np.count_nonzero(recent) >= LONG_SILENCE)

    def has_left_a_weekday_untried(self, morning: int, day: int) -> bool:
        """Whether that day's weekday sold often in the last year, but has had no stock for some weeks."""
        alike = np.arange(day % 7, morning, 7)
        sold_often = np.count_nonzero(self._has_sold[alike[-_LAST_TRIAL // 7 :]]) >= _SALES_OF_A_WEEKDAY
        return bool(sold_often and not self._had_stock[alike[-_WEEKS_BETWEEN_TRIALS + 1 :]].any())

    def calls_for_a_trial(self, morning: int) -> bool:
        """Daily at first and then weekly, for as long as something tells us what becomes of it."""
        if not self._knows_the_shelf[morning] or self._days[morning] > min(_LAST_TRIAL, morning - 1):
            return False
        return bool(self._days[morning] < LONG_SILENCE or self._since_stock[morning] >= _DAYS_BETWEEN_TRIALS - 1)
