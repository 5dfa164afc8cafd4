"""The chance that a day has no sales at all, and what to make of an item that has stopped selling.

A day is empty if any of several causes holds: chance alone, a closing weekday, a closing date or holiday, or a break
(a vacation, the end of a season or of the item). Each cause has a probability, and each day updates them all by Bayes'
rule, taking them as independent. An empty day so counts for whichever cause explains it best: a rarely sold item's
zeros are chance, and a steady seller's third in a row is a break.

A closing weekday or holiday has exceptions: the days on which it sold all the same in earlier years, and for an item
that sells on holidays whatever their weekday, those.
"""

from typing import NamedTuple

import numpy as np

from evaluation.history.forecasting.calendar import NO_DAY, YEAR, Calendar
from perish_env.common.compiled import Integers, Reals, jit_loop, jit_phase

_KEPT = 0.95  # The share of its closing days on which a shop is in fact closed.
_HOLIDAYS = 7  # They are one more weekday.
# For a weekday, and for holidays: the first belief, and the chances each time of starting and ceasing to close.
_WEEKDAY = (0.05, 0.002, 0.01)
_HOLIDAY = (0.3, 0.1, 0.1)
_ANY_DATE = 0.01  # That a shop closes on a date each year, before anything is seen.
_LIKELY_DATE = 0.3
# A short break, a long one, and the end: the chances each day of their starting, and of their going on.
_BREAK_STARTS = np.array([0.002, 0.0005, 0.0002])
_BREAK_LASTS = np.array([0.75, 0.98, 0.9999])
_CHANCE_MEMORY = 0.99
_LEAST_CHANCE = 0.008
_FIRST_EMPTY_DAYS = 0.2
_FIRST_DAYS = 3.0
_EXPECTED = 0.5
_DOUBT_LEFT = 0.3  # Of that about an exception, after each day that bears it out.

# Of a silence.
LONG_SILENCE = 14
_STOCKED_DAYS = 3  # Fewer may have been missed deliveries, which a ledger would not know of.
_DAYS_BETWEEN_TRIALS = 7  # After a long silence.
_LAST_TRIAL = 364
_WEEKS_BETWEEN_TRIALS = 4  # Of a weekday that seems closed.
_SALES_OF_A_WEEKDAY = 8


class Closures(NamedTuple):
    """What is believed on each morning, and of each day's date.

    Attributes:
        chance: By morning and weekday, that a day is empty with no other cause.
        weekly: By morning, that each weekday is a closing day, and then that holidays are.
        breaks: By morning, that each kind of break is under way.
        yearly: By day, that it is closed as it was in earlier years.
        opens: By day, that it is open in spite of its weekday or its holiday, as it was in earlier years.
        precedents: By day, the last of those days, or NO_DAY.
        holidays_open: By morning, that a holiday is open in spite of its weekday.
    """

    calendar: Calendar
    chance: Reals
    weekly: Reals
    breaks: Reals
    yearly: Reals
    opens: Reals
    precedents: Integers
    holidays_open: Reals

    def planned(self, morning: int, days: Integers) -> Reals:
        """The chance that each of these days is a closing day of the week or the year."""
        weekly = _KEPT * self.weekly[morning]
        is_holiday = self.calendar.holiday[days]
        weekday = weekly[self.calendar.weekday[days]] * (1 - self.holidays_open[morning] * is_holiday)
        usually = 1 - (1 - weekday) * (1 - weekly[_HOLIDAYS] * is_holiday)
        has_past_evidence = days - morning < YEAR // 2
        yearly = np.where(has_past_evidence, _KEPT * self.yearly[days], 0.0)
        opens = np.where(has_past_evidence, self.opens[days], 0.0)
        return 1 - (1 - usually * (1 - opens)) * (1 - yearly)

    def by_chance(self, morning: int, days: Integers) -> Reals:
        """The chance that each of these days is empty with no other cause."""
        return np.asarray(self.chance[morning, self.calendar.weekday[days]])

    def in_a_break(self, morning: int, days: Integers) -> Reals:
        """The chance that a break that is under way lasts until each of these days."""
        return np.asarray(_BREAK_LASTS ** (days - morning)[:, None] @ self.breaks[morning])


def learn_closures(is_empty: np.ndarray, is_known: np.ndarray, calendar: Calendar) -> Closures:
    """Follow a history. It starts with its first day that is not empty, and until then counts as ended."""
    count = len(is_empty)
    horizon = len(calendar.weekday)
    learned = Closures(
        calendar,
        chance=np.zeros((count + 1, 7)),
        weekly=np.zeros((count + 1, 8)),
        breaks=np.zeros((count + 1, 3)),
        yearly=np.zeros(horizon),
        opens=np.zeros(horizon),
        precedents=np.full(horizon, NO_DAY, np.int64),
        holidays_open=np.zeros(count + 1),
    )
    active = np.flatnonzero(is_known & ~is_empty)
    first = int(active[0]) if active.size else count
    learned.breaks[: first + 1, -1] = 1
    _follow(learned, _Beliefs.at_first(horizon), np.ascontiguousarray(is_empty), np.ascontiguousarray(is_known), first)
    _learn_exceptions(learned, is_empty, is_known)
    return learned


def _learn_exceptions(learned: Closures, is_empty: np.ndarray, is_known: np.ndarray) -> None:
    """Fill in ``opens``, ``precedents`` and ``holidays_open``, from the days that were expected to be closed."""
    calendar = learned.calendar
    count = len(is_empty)
    on_a_closed_weekday = is_known & (learned.weekly[np.arange(count), calendar.weekday[:count]] > _EXPECTED)
    on_a_closed_holiday = is_known & calendar.holiday[:count] & (learned.weekly[:count, _HOLIDAYS] > _EXPECTED)
    for day in np.flatnonzero(on_a_closed_weekday & calendar.holiday[:count]).tolist():
        belief = learned.holidays_open[day]
        learned.holidays_open[day + 1 :] = _DOUBT_LEFT * belief if is_empty[day] else 1 - _DOUBT_LEFT * (1 - belief)

    is_telling = np.zeros(len(learned.opens), bool)
    is_telling[:count] = on_a_closed_weekday | on_a_closed_holiday
    has_sold = np.zeros_like(is_telling)
    has_sold[:count] = is_telling[:count] & ~is_empty
    if not has_sold.any():
        return
    for year_before in (calendar.same_date, np.where(calendar.is_occasion, calendar.same_occasion, NO_DAY)):
        _follow_the_years(learned, year_before, is_telling, has_sold)
    # A day that its date or its occasion explains says nothing of its place in the month.
    is_telling &= ~calendar.is_occasion & ~calendar.often_closed & (learned.opens < _EXPECTED)
    for year_before in calendar.same_places:
        _follow_the_years(learned, year_before, is_telling, has_sold)


def _follow_the_years(learned: Closures, year_before: Integers, is_telling: np.ndarray, has_sold: np.ndarray) -> None:
    """Along one way in which days recur. Each exception raises the belief in the next, and a closed day ends it."""
    beliefs = np.zeros(len(year_before) + 1)  # After each day. NO_DAY finds the last entry.
    precedents = np.full(len(beliefs), NO_DAY, np.int64)
    for first in range(0, len(year_before), YEAR // 2):  # No day follows one of its own half year.
        days = np.arange(first, min(first + YEAR // 2, len(year_before)))
        beliefs[days] = beliefs[year_before[days]]
        precedents[days] = precedents[year_before[days]]
        stronger = days[beliefs[days] > learned.opens[days]]
        learned.opens[stronger] = beliefs[stronger]
        learned.precedents[stronger] = precedents[stronger]
        telling = days[is_telling[days]]
        beliefs[telling] = np.where(has_sold[telling], 1 - _DOUBT_LEFT * (1 - beliefs[telling]), 0)
        precedents[telling] = telling


class _Beliefs(NamedTuple):
    """What is believed as the days go by.

    Attributes:
        causes: That today is closed by its weekday, as a holiday, by its date and by its occasion.
        of_date, of_occasion: After each day, that these are closed each year. NO_DAY finds the last, which is 0.
    """

    weekly: Reals
    breaks: Reals
    causes: Reals
    empty_days: Reals
    open_days: Reals
    of_date: Reals
    of_occasion: Reals

    @classmethod
    def at_first(cls, horizon: int) -> "_Beliefs":
        return cls(
            weekly=np.append(np.full(7, _WEEKDAY[0]), _HOLIDAY[0]),
            breaks=np.zeros(3),
            causes=np.zeros(4),
            empty_days=np.full(7, _FIRST_EMPTY_DAYS / 7),
            open_days=np.full(7, _FIRST_DAYS / 7),
            of_date=np.zeros(horizon + 1),
            of_occasion=np.zeros(horizon + 1),
        )


@jit_loop
def _follow(learned: Closures, believed: _Beliefs, is_empty: np.ndarray, is_known: np.ndarray, first: int) -> None:
    """Fill in ``learned``, from the day ``first`` on."""
    calendar = learned.calendar
    horizon = len(learned.yearly)
    weekly, breaks, beliefs, empty_days, open_days, of_date, of_occasion = believed
    for day in range(first, horizon):
        date = of_date[day] = of_date[calendar.same_date[day]]
        occasion = of_occasion[day] = of_occasion[calendar.same_occasion[day]] * calendar.is_occasion[day]
        learned.yearly[day] = 1 - (1 - date) * (1 - occasion)
        if day >= len(is_empty):
            continue
        if is_known[day]:
            weekday = calendar.weekday[day]
            is_holiday = calendar.holiday[day]
            beliefs[0] = weekly[weekday]
            beliefs[1] = weekly[_HOLIDAYS] * is_holiday
            beliefs[2] = max(date, _ANY_DATE) if date or not calendar.often_closed[day] else _LIKELY_DATE
            beliefs[3] = max(occasion, _ANY_DATE) if occasion else _LIKELY_DATE * calendar.is_occasion[day]
            chance = max(_pooled_chance(empty_days, open_days, weekly), _LEAST_CHANCE)
            open_share = _outside_a_break(breaks)
            for belief in beliefs:
                open_share *= 1 - _KEPT * belief
            sells = open_share * (1 - chance)
            weekly[weekday] = _drifted(_updated(beliefs[0], sells, is_empty[day]), _WEEKDAY)
            if is_holiday:
                weekly[_HOLIDAYS] = _drifted(_updated(beliefs[1], sells, is_empty[day]), _HOLIDAY)
            of_date[day] = _updated(beliefs[2], sells, is_empty[day])
            of_occasion[day] = _updated(beliefs[3], sells, is_empty[day])
            was_open = open_share * chance / (1 - sells) if is_empty[day] else 1.0
            for kind in range(breaks.size):
                breaks[kind] *= is_empty[day] / (1 - sells)
            memory = _CHANCE_MEMORY**was_open
            for day_of_week in range(7):
                counts = was_open if day_of_week == weekday else 0.0
                empty_days[day_of_week] = memory * empty_days[day_of_week] + counts * is_empty[day]
                open_days[day_of_week] = memory * open_days[day_of_week] + counts
        _fill_chances(learned.chance[day + 1], empty_days, open_days, weekly)
        for kind in range(weekly.size):
            learned.weekly[day + 1, kind] = weekly[kind]
        for kind in range(breaks.size):
            breaks[kind] = learned.breaks[day + 1, kind] = breaks[kind] * _BREAK_LASTS[kind]
        may_start = _outside_a_break(breaks) * is_known[day]
        for kind in range(breaks.size):
            breaks[kind] += may_start * _BREAK_STARTS[kind]


@jit_phase
def _outside_a_break(breaks: Reals) -> float:
    return float(1 - (breaks[0] + breaks[1] + breaks[2]))


@jit_phase
def _pooled_chance(empty_days: Reals, open_days: Reals, weekly: Reals) -> float:
    """The share of open days that were empty. A weekday that has since proved to be closed no longer counts."""
    empty = total = 0.0
    for weekday in range(7):
        empty += (1 - weekly[weekday]) * empty_days[weekday]
        total += (1 - weekly[weekday]) * open_days[weekday]
    return empty / total


@jit_phase
def _fill_chances(chances: Reals, empty_days: Reals, open_days: Reals, weekly: Reals) -> None:
    """Each weekday keeps, of its difference from the pooled chance, the share that noise does not explain."""
    pooled = _pooled_chance(empty_days, open_days, weekly)
    noise = pooled * (1 - pooled) + 1e-12
    excess = 0.0
    total = 0.0
    for weekday in range(7):
        is_open = 1 - weekly[weekday]
        days = open_days[weekday]
        chances[weekday] = empty_days[weekday] / days if days > 0 else pooled
        excess += is_open * (days * (chances[weekday] - pooled) ** 2 - noise)
        total += is_open * days
    for weekday in range(7):
        signal = max(excess / total, 0.0) * open_days[weekday]
        chances[weekday] = pooled + (chances[weekday] - pooled) * signal / (signal + noise)


@jit_phase
def _updated(belief: float, sells: float, is_empty: bool) -> float:
    """The belief in one cause after a day, which had the chance ``sells`` of selling."""
    ratio = (1 - _KEPT) / (1 - _KEPT * belief)  # How this cause changes that chance, if it holds.
    return belief * ((1 - sells * ratio) / (1 - sells) if is_empty else ratio)


@jit_phase
def _drifted(belief: float, habit: tuple[float, float, float]) -> float:
    _, starts, ceases = habit
    return belief * (1 - ceases) + (1 - belief) * starts


class Trial(NamedTuple):
    """The least to put on an empty shelf, and the chance that any sells. After a break that counts as 1."""

    units: float = 0.0
    chance: float = 1.0


def _days_since(happened: np.ndarray) -> Integers:
    """For each morning, the whole days since it last did, or since the start."""
    mornings = np.arange(happened.size + 1)
    return np.asarray(mornings - np.maximum.accumulate(np.where(np.append(True, happened), mornings, 0)))


class Silence:
    """By morning, from an item's sales and from what was left each night, which is NaN where unknown.

    An order of nothing sells nothing, and so would confirm itself. A break is therefore believed only once it is long,
    or once the shelf is known to have had stock that nobody bought. A small trial order then finds out whether it is
    over. The same goes for one weekday on which the item has lately sold too seldom to be ordered.
    """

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
