"""One item's forecast on every morning of its history, as scenarios.

A scenario is the centre plus a spread: a running scale, times a path of past errors in units of that scale.
"""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np
from numpy.typing import ArrayLike

from evaluation.history.forecasting.calendar import calendar_of
from evaluation.history.forecasting.centre import centres, follow_precedents
from evaluation.history.forecasting.closures import Silence, Trial, learn_closures
from evaluation.history.forecasting.events import Events, learn_effects
from evaluation.history.forecasting.smoothing import (
    FIRST_ERROR,
    LOGISTIC_SCALE,
    Smoothed,
    coefficients_before,
    draw_above,
    least_error,
    means_before,
    smooth,
)
from evaluation.history.sales import Sales, days_before, days_between, is_counted, name_key, without_barcodes
from perish_env.common.compiled import Integers, Reals
from perish_env.errors import whole_number

Forecaster = Callable[[Sales, str, int], ArrayLike]
MAX_HORIZON = 1_200
INTERVAL = (0.1, 0.9)
FEWEST_OWN_ERRORS = 14  # With fewer, a user's forecast takes the spread of ours.
_CERTAIN = 0.9  # A day that is closed with more than this chance is taken as closed.
_DOUBTFUL = 0.05  # A chance of a break that may hold an order at 0.
_DOUBTFUL_OPENING = 0.2
_TRIAL_SHARE = 0.1  # Of the usual demand.
_STEPS_A_MEAN = 100
_MOST_STEPS = 1e6
_RARELY_SOLD = 0.5  # The share of its open days that are empty.
_DAYS_OF_A_HABIT = 56
_CLOSING_SEED = 1
_ROUNDING_SEED = 2

# Of the spread.
SCENARIOS = 1024
_POWER = 0.4  # Errors of the root grow with this power of it, and so errors of demand with the power 0.7.
_SLOW_MEMORY = 0.995  # A day.
_FAST_MEMORY = 0.92
_WEEKDAY_MEMORY = 0.99
_PRIOR = np.array([0.4, 0.6])  # Weights of the fast and the weekday scale.
_PRIOR_SPREAD = np.array([0.25, 0.3])
_LARGEST_ERROR = 6.0  # In scales. A freak day counts as this, in the scale and in the paths.
_CALM = 0.8  # Where demand is steady, its scale adapts by this much less.
_WINDOW = 730
_MADE_UP_DAYS = 15  # Past errors are blended with made-up ones, which weigh as much as this many days.
_UNBIASED_DAYS = 40  # The mean of past errors is shrunk, as if this many more had been zero.
_MADE_UP_CORRELATION = 0.15


@dataclass(frozen=True)
class Knowledge:
    """What is known beside the sales.

    Attributes:
        holidays: A country or region, such as ``"DE"`` or ``"DE-BW"``.
        expected: The user's own means, by item and date.
        events: The days that the user knows to be special.
        sales_are_demand: Whether the sales go on whatever is ordered, as in a replay. A break is then believed at once.
        is_trading: For each day of the sales, whether any item of the shop sold.
        forecaster: The user's own function, which replaces our scenarios.
    """

    holidays: str | None = None
    expected: Sales | None = None
    events: Events = field(default_factory=Events)
    sales_are_demand: bool = False
    is_trading: np.ndarray = field(default_factory=lambda: np.zeros(0, bool))
    forecaster: Forecaster | None = None

    def __post_init__(self) -> None:
        if self.forecaster is not None and not callable(self.forecaster):
            raise TypeError("forecaster must be a function of (sales, item, days), as forecast_demand is")
        if self.forecaster is not None and self.expected is not None:
            raise ValueError("forecast and forecaster both replace our forecast: give one of the two")


@functools.lru_cache(maxsize=4)
def _even_draws(columns: int, seed: int) -> Reals:
    """A row of uniform numbers for each scenario. Each column is evenly spread, and the same however many follow."""
    generator = np.random.default_rng(seed)
    return np.transpose([(generator.permutation(SCENARIOS) + 0.5) / SCENARIOS for _ in range(columns)])


@functools.lru_cache(maxsize=4)
def _made_up_errors(horizon: int) -> Reals:
    draws = _even_draws(horizon + 1, seed=0)
    logistic = LOGISTIC_SCALE * np.log(draws / (1 - draws))
    return np.sqrt(_MADE_UP_CORRELATION) * logistic[:, :1] + np.sqrt(1 - _MADE_UP_CORRELATION) * logistic[:, 1:]


class _Spread:
    """The errors of ``centres``, by morning and days ahead. A centre of zero is no forecast.

    ``steady`` is the chance on each morning that demand never changes.

    Attributes:
        centres, scales: By morning and days ahead, in roots of demand.
    """

    def __init__(
        self, centres: Reals, sales: Reals, sold_out: np.ndarray, smoothed: Smoothed, weekdays: Integers, steady: Reals
    ) -> None:
        count = len(sales)
        horizon = centres.shape[1]
        mornings = np.arange(count + 1)
        days = mornings[:, None] + np.arange(horizon)
        sizes = centres**_POWER
        forecast = np.where(centres[:count, 0] > 0, centres[:count, 0], np.nan)
        roots = np.sqrt(np.where(sales > 0, sales, np.nan))
        roots[np.flatnonzero(sales > 0)[:7]] = np.nan  # The first week's errors are those of weekdays not yet seen.
        for day in np.flatnonzero(sold_out & ~np.isnan(roots - forecast)).tolist():
            scale = smoothed.error[day] * forecast[day]
            roots[day] = forecast[day] + scale * draw_above(least_error(float(sales[day]), forecast[day], scale), day)

        misses = (
            np.minimum(abs(roots - forecast), _LARGEST_ERROR * smoothed.error[:count] * forecast) / forecast**_POWER
        )
        slow = means_before(misses, _SLOW_MEMORY, smoothed.error * smoothed.levels[:, 0] ** (1 - _POWER), 3) + 1e-300
        relative = misses / slow[:count]
        fast = means_before(misses, _FAST_MEMORY, slow, 1) / slow - 1
        on_weekday = np.where(weekdays[:count, None] == np.arange(7), relative[:, None], np.nan)
        usual = means_before(relative, _WEEKDAY_MEMORY, 1, 7)[:, None]
        weekly = (means_before(on_weekday, _WEEKDAY_MEMORY, usual, 10) / usual - 1)[mornings[:, None], weekdays[days]]
        features = np.column_stack([fast, weekly[:, 0]])[:count]
        weights = coefficients_before(features, np.minimum(relative, _LARGEST_ERROR) - 1, 0.999, _PRIOR, _PRIOR_SPREAD)
        weights = np.clip(weights, 0, 1) * (1 - _CALM * steady[:, None])
        factors = (1 + weights[:, :1] * fast[:, None]) * (1 + weights[:, 1:] * weekly)
        self.centres = centres
        self.scales = slow[:, None] * factors * sizes
        errors = np.append(roots, np.full(horizon, np.nan))[days] - centres
        self._paths = np.clip(errors / np.where(centres > 0, self.scales, np.nan), -_LARGEST_ERROR, _LARGEST_ERROR)
        self._scored = np.flatnonzero(~np.isnan(self._paths[:, 0]))

    def scales_around(self, morning: int, ahead: Integers, centres: Reals) -> Reals:
        """The scales that other centres would have. Where we have no forecast, those of a first day."""
        our_roots = self.centres[morning, ahead]
        moved = self.scales[morning, ahead] * (centres / np.where(our_roots > 0, our_roots, 1)) ** _POWER
        return np.where(our_roots > 0, moved, FIRST_ERROR * centres)

    def days_scored(self, morning: int) -> int:
        """How many errors are known by this morning."""
        return int(np.searchsorted(self._scored, morning))

    def errors(self, morning: int, ahead: Integers) -> Reals:
        """A path of errors for each scenario, in scales, over the days that lie ``ahead``."""
        made_up = _made_up_errors(self._paths.shape[1])[:, ahead]
        origins = self._scored[: self.days_scored(morning)][-_WINDOW:]
        if not origins.size:
            return made_up
        paths = np.where(origins[:, None] + ahead < morning, self._paths[origins][:, ahead], np.nan)
        counts = np.count_nonzero(~np.isnan(paths), axis=0)
        totals = np.nansum(paths, axis=0)
        past = (paths - totals / np.maximum(counts, 1))[np.arange(SCENARIOS) * origins.size // SCENARIOS]
        share = _MADE_UP_DAYS / (_MADE_UP_DAYS + origins.size)
        centred = np.where(np.isnan(past), made_up, np.sqrt(1 - share) * past + np.sqrt(share) * made_up)
        return np.asarray(centred + totals / (counts + _UNBIASED_DAYS))


class Forecast:
    """Scenarios of an item's demand for up to ``horizon`` days from each morning, the one after the last day included.

    Attributes:
        quantities: The sales by day.
        given: The user's mean by day, or NaN.
        events: The item's events by day.
    """

    def __init__(self, sales: Sales, item: str, horizon: int, knowledge: Knowledge) -> None:
        self._knowledge = knowledge
        self._sales = sales
        self._item = item
        self.quantities = quantities = without_barcodes(sales.checked(item))
        self.horizon = whole_number("days", horizon, 1, MAX_HORIZON)
        count = len(quantities)
        self.calendar = calendar = calendar_of(sales.start, count + horizon, knowledge.holidays)
        self.given = _given(sales, item, knowledge.expected, count + horizon)
        self.events = events = knowledge.events.of(item, sales.start, count + horizon)
        sold_out = np.asarray(sales.sold_out.get(item, np.zeros(count)), bool)

        is_blank = np.isnan(quantities)
        is_empty = quantities == 0
        is_explained = events.is_closed[:count] & ~(quantities > 0)
        is_known = ~is_blank & ~is_explained & ~(is_empty & sold_out)  # An empty shelf says nothing of demand.
        self.closures = learn_closures(is_empty, is_known, calendar)
        self._blanks = learn_closures(is_blank, ~is_explained, calendar) if is_blank.any() else None
        leftovers = sales.leftovers.get(item, np.full(count, np.nan))
        self.silence = Silence(np.where(is_explained, np.nan, quantities), leftovers)

        self._effects = learn_effects(quantities, sold_out, calendar.weekday, events.marks)
        ordinary = quantities / np.exp((events.marks[:count] * self._effects[1:]).sum(axis=1))
        smoothed = smooth(ordinary, sold_out, calendar.weekday)
        roots, steady = centres(smoothed, calendar, horizon)
        follow_precedents(roots, smoothed, self.closures)
        spread_around = functools.partial(
            _Spread, sold_out=sold_out, smoothed=smoothed, weekdays=calendar.weekday, steady=steady
        )
        self._spread = spread_around(roots, ordinary)
        if (self.given > 0).any():
            roots = np.sqrt(np.nan_to_num(self.given))[np.arange(count + 1)[:, None] + np.arange(horizon)]
            self._given_spread = spread_around(roots, quantities)
            self._given_closures = learn_closures(is_empty, is_known & (self.given[:count] > 0), calendar)

        sold = np.append(0, np.nan_to_num(quantities))
        selling_days = (sold > 0).cumsum()
        fractions = (sold != np.rint(sold)).cumsum()
        self._is_whole = is_counted(selling_days - fractions, fractions)
        self._largest = np.maximum.accumulate(sold)
        self._mean = sold.cumsum() / np.maximum(selling_days, 1)

    def step(self, morning: int) -> float:
        """What orders are multiples of: 1 for an item sold by the piece, and otherwise a power of ten."""
        step = 1.0 if self._is_whole[morning] else min(self._mean[morning] / _STEPS_A_MEAN, 1.0)
        return float(f"1e{math.floor(math.log10(max(step, self._largest[morning] / _MOST_STEPS, 1e-9)))}")

    def event_factors(self, morning: int) -> dict[str, float]:
        """By each event's name, how many times the usual demand it is expected to bring."""
        return dict(zip(self.events.names, np.exp(self._effects[morning]).tolist(), strict=True))

    def break_chances(self, morning: int, days: Integers) -> Reals:
        """The chance that a break is under way, and lasts until each day. An ``open`` day ends it."""
        if not self._knowledge.sales_are_demand and not self.silence.may_be_a_break(morning):
            return np.zeros(len(days))
        has_opened = np.cumsum(self.events.is_open[morning : morning + self.horizon]) > 0
        return np.where(has_opened[days - morning], 0.0, self.closures.in_a_break(morning, days))

    def trial(self, morning: int, arrival: int) -> Trial:
        """For the day ``arrival``, if nothing would be ordered for it and only a sale can show that to be wrong."""
        days = np.array([arrival])
        if self._knowledge.sales_are_demand or not np.isnan(self.given[arrival]):
            return Trial()
        units = _TRIAL_SHARE * float(self._spread.centres[morning, arrival - morning]) ** 2
        is_open = 1 - float(self.planned_chances(morning, days)[0])
        if self.break_chances(morning, days)[0] >= _DOUBTFUL:
            return Trial(units) if self.silence.calls_for_a_trial(morning) and is_open > 0.5 else Trial()
        shop_is_closed = self.events.is_closed[arrival] or self.blank_chances(morning, days)[0] > 0.5
        if shop_is_closed or not self.silence.is_usually_stocked(morning):
            return Trial()
        if self.silence.has_left_a_weekday_untried(morning, arrival):
            return Trial(units)
        if is_open < _DOUBTFUL_OPENING:
            return Trial()
        return Trial(units, is_open * (1 - float(self.closures.by_chance(morning, days)[0])))

    def uses_given_errors(self, morning: int) -> bool:
        """Whether the user's forecast reaches back far enough to have a spread of its own."""
        return bool((self.given > 0).any()) and self._given_spread.days_scored(morning) >= FEWEST_OWN_ERRORS

    def blank_chances(self, morning: int, days: Integers) -> Reals:
        """The chance that each day has no record, as its weekday or its date has had none before."""
        if self._blanks is None:
            return np.zeros(len(days))
        return np.where(self.events.is_open[days], 0.0, self._blanks.planned(morning, days))

    def planned_chances(self, morning: int, days: Integers, blanks: bool = True) -> Reals:
        """The chance that each day is a closing day. With ``blanks``, a usual blank is one too."""
        chances = self.closures.planned(morning, days)
        if self.closures.chance[morning].mean() > _RARELY_SOLD:  # Its own empty days then say little of the shop's.
            chances = np.where(self.shop_trades(morning, days), 0.0, chances)
        if blanks:
            chances = 1 - (1 - chances) * (1 - self.blank_chances(morning, days))
        return np.select([self.events.is_closed[days], self.events.is_open[days]], [1.0, 0.0], chances)

    def shop_trades(self, morning: int, days: Integers) -> np.ndarray:
        """Whether the shop has sold something on most of the last such weekdays, and the day is no holiday."""
        is_trading = self._knowledge.is_trading
        lately = np.arange(max(morning - _DAYS_OF_A_HABIT, 0), min(morning, len(is_trading)))
        balance = np.bincount(lately % 7, np.where(is_trading[lately], 1, -1), 7)
        return np.asarray((balance[days % 7] > 0) & ~self.calendar.holiday[days])

    def closed_chances(self, morning: int, days: Integers, blanks: bool = True) -> Reals:
        """The chance that each day is a closing day, or in a break."""
        chances = 1 - (1 - self.planned_chances(morning, days, blanks)) * (1 - self.break_chances(morning, days))
        return np.where(chances > _CERTAIN, 1.0, chances)

    def scenarios(self, morning: int, days: Integers, blanks: bool = True) -> Reals:
        """A row for each scenario and a column for each of ``days``, from the sales before ``morning`` alone."""
        ahead = days - morning
        if self._knowledge.forecaster is not None:  # The calendar, the closed days and the step are still ours.
            count = int(ahead.max()) + 1
            answer = self._knowledge.forecaster(days_before(self._sales.only(self._item), morning), self._item, count)
            return _checked(answer, count, self._sales.label(morning))[:, ahead] * ~self.events.is_closed[days]
        spread = self._spread
        errors = spread.errors(morning, ahead)
        demand = np.maximum(spread.centres[morning, ahead] + spread.scales[morning, ahead] * errors, 0) ** 2
        demand *= np.exp(self.events.marks[days] @ self._effects[morning])
        if self._is_whole[morning]:
            demand = np.maximum(np.rint(demand), spread.centres[morning, ahead] > 0)
        # One draw serves a break on all days, since it ends once. Other causes are drawn afresh each day.
        draws = _even_draws(self.horizon + 1, _CLOSING_SEED)
        in_a_break = self.break_chances(morning, days)
        closed = self.closed_chances(morning, days, blanks)
        sells = (1 - closed) / np.maximum(1 - in_a_break, 1e-12) * (1 - self.closures.by_chance(morning, days))
        demand *= (draws[:, :1] >= in_a_break) & (draws[:, ahead + 1] < sells)
        is_given = ~np.isnan(self.given[days]) & ~self.events.is_closed[days]
        if is_given.any():
            demand[:, is_given] = self._around_given(morning, ahead[is_given], errors[:, is_given])
        return np.asarray(demand)

    def _around_given(self, morning: int, ahead: Integers, errors: Reals) -> Reals:
        """Scenarios with the user's means. Those overrule any closing day that was learned."""
        means = self.given[morning + ahead]
        if self.uses_given_errors(morning):
            scales = self._given_spread.scales[morning, ahead]
            errors = self._given_spread.errors(morning, ahead)
            empty = self._given_closures.by_chance(morning, morning + ahead)
        else:
            scales = self._spread.scales_around(morning, ahead, np.sqrt(means))
            empty = self.closures.by_chance(morning, morning + ahead)
        demand = np.maximum(np.sqrt(means) + scales * errors, 0) ** 2
        # A rarely sold item's empty days are no guide to a day with a far larger mean.
        empty_share = empty ** np.maximum(means / max(self._mean[morning], 1e-9), 1)
        demand *= _even_draws(self.horizon + 1, _CLOSING_SEED)[:, ahead + 1] >= empty_share
        drawn_means = demand.mean(axis=0)
        demand = np.where(drawn_means > 0, demand * means / np.where(drawn_means > 0, drawn_means, 1), means)
        if self._is_whole[morning]:  # Rounding at random keeps the mean.
            demand = np.floor(demand + _even_draws(self.horizon, _ROUNDING_SEED)[:, ahead])
        return np.asarray(demand)


def _checked(answer: ArrayLike, days: int, first_day: str) -> Reals:
    subject = f"the forecaster's scenarios from {first_day}"
    try:
        scenarios = np.asarray(answer, float)
    except (TypeError, ValueError):
        raise ValueError(f"{subject} must be numbers, in rows of equal length") from None
    if scenarios.ndim != 2 or not len(scenarios) or scenarios.shape[1] != days:
        raise ValueError(
            f"{subject} must have a row for each scenario and a column for each of the {days} days that were asked "
            f"for, not shape {scenarios.shape}"
        )
    if not np.isfinite(scenarios).all():
        raise ValueError(f"{subject} must be finite, with no NaN")
    if scenarios.min() < 0:
        raise ValueError(f"{subject} go down to {scenarios.min():g}, and demand cannot be negative: cut them off at 0")
    return scenarios


def _given(sales: Sales, item: str, expected: Sales | None, days: int) -> Reals:
    """The user's means for ``days`` days from the first of the sales."""
    given = np.full(days, np.nan)
    if expected is None:
        return given
    if sales.start is None or expected.start is None:
        raise ValueError("your own forecast needs dates, and so do the sales")
    for name in expected.items:
        if name_key(name) == name_key(item):
            means = expected.checked(name)
            places = np.arange(len(means)) + days_between(sales.start, expected.start)
            within = (places >= 0) & (places < days)
            given[places[within]] = means[within]
    return given


def summarise(scenarios: Reals) -> Reals:
    """Three rows: each column's mean, and the two ends of its 80% interval."""
    ends = np.sort(scenarios, axis=0)[[int(share * len(scenarios)) for share in INTERVAL]]
    return np.vstack([scenarios.mean(axis=0), ends])


def forecast_demand(
    sales: Sales, item: str, days: int = 14, *, holidays: str | None = None, forecast: Sales | None = None
) -> Reals:
    """1,024 equally likely scenarios of demand, a row each, for the ``days`` days after the last of ``sales``.

    Args:
        sales: The history, from ``read_sales``.
        item: The item's name.
        days: How far to look ahead.
        holidays: A country or region whose public holidays count, such as ``"DE"`` or ``"DE-BW"``.
        forecast: Your own means, from ``read_forecast``. They replace ours on the days that they cover.

    Returns:
        An array of shape (1024, days), in the units of the sales.

    Raises:
        ValueError: If the item is unknown, or could not be read.

    Examples:
        >>> import pandas as pd
        >>> from evaluation.history import forecast_demand, read_sales
        >>> sales = read_sales(pd.DataFrame({"date": pd.date_range("2024-01-01", periods=28), "loaf": 20}))
        >>> scenarios = forecast_demand(sales, "loaf", days=7)
        >>> scenarios.shape, round(scenarios.mean())
        ((1024, 7), 20)
    """
    made = Forecast(sales, sales.find(item), days, Knowledge(holidays, forecast, is_trading=sales.is_trading))
    morning = len(made.quantities)
    return made.scenarios(morning, morning + np.arange(days, dtype=np.int64))
