"""The centre of the forecast: a level times a weekday index, and corrections whose sizes each item learns.

Every correction is relative to that base. For each number of days ahead, a regression on the days so far weighs them.
It starts from weights that suit most shops. Where sales have no pattern, it learns to cancel the base's own noise.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from evaluation.history.forecasting.calendar import YEAR, Calendar
from evaluation.history.forecasting.closures import Closures
from evaluation.history.forecasting.smoothing import Smoothed, coefficients_before, means_before, sums_before
from perish_env.common.compiled import Integers, Reals


class _Prior(NamedTuple):
    """A correction's weight before any evidence: its mean for the next day, its mean far ahead, and its spread.

    A correction that ``marks_special_days`` holds even where demand is otherwise steady.
    """

    near: float
    far: float
    spread: float
    marks_special_days: bool = False


PRIORS = {
    "the last day's level": _Prior(0.1, 0.0, 0.1),
    "the level of a few days": _Prior(0.15, 0.0, 0.25),
    "the level of a month": _Prior(0.25, 0.35, 0.4),
    "the level of four months": _Prior(0.05, 0.1, 0.3),
    "the level of all days": _Prior(0.0, 0.0, 0.3),
    "the weekday's last few weeks": _Prior(0.15, 0.15, 0.25),
    "the weekday's last years": _Prior(0.1, 0.1, 0.4),
    "no weekday pattern": _Prior(0.0, 0.0, 0.3),
    "the date in earlier years": _Prior(0.05, 0.05, 0.07),
    "the date, where it stood out": _Prior(0.3, 0.3, 0.25, marks_special_days=True),
    "the occasion or week in earlier years": _Prior(0.05, 0.05, 0.07),
    "the week, where it stood out": _Prior(0.1, 0.1, 0.2),
    "the occasion, where it stood out": _Prior(0.6, 0.6, 0.25, marks_special_days=True),
    "the date, where it stood out far": _Prior(0.3, 0.3, 0.15, marks_special_days=True),
    "last year's turn within a week": _Prior(0.05, 0.1, 0.15),
    "last year's turn within three weeks": _Prior(0.05, 0.1, 0.15),
    "a holiday": _Prior(0.0, 0.0, 0.15, marks_special_days=True),
    "the day before a holiday": _Prior(0.0, 0.0, 0.1, marks_special_days=True),
    "the day after a holiday": _Prior(0.0, 0.0, 0.05, marks_special_days=True),
}
_LEVELS = slice(0, 5)  # Among the PRIORS.
_SPECIAL_DAYS = [index for index, prior in enumerate(PRIORS.values()) if prior.marks_special_days]
_MEMORY = 0.999
_LEARNED_DAYS_AHEAD = 14  # Further days take the last one's weights.
_PRIOR_FADING = 0.7  # A day, from the weight for the next day to that far ahead.
_STANDS_OUT = 1.5  # Mean absolute errors.
_STANDS_OUT_FAR = 4.0
_LARGEST_ERROR = 4.0  # The same. A day further from the base weighs less in the regression.
_WIDEST_CORRECTION = (0.3, 2.5)
_EVIDENCE_MEMORY = 0.998
_LOG_ODDS_OF_STEADY = -1.0
_PRECEDENTS = 3
_CLOSED = 0.5


def centres(smoothed: Smoothed, calendar: Calendar, horizon: int) -> tuple[Reals, Reals]:
    """The forecast root of demand, if any is sold, by morning and days ahead. Also the chance that demand is steady."""
    count = len(smoothed.roots)
    corrections = _Corrections(smoothed, calendar)
    result = np.zeros((count + 1, horizon))
    special = np.ones_like(result)
    near, far, spread, _ = np.array(list(PRIORS.values())).T
    for ahead in range(horizon):
        base, features = corrections.at(ahead)
        if ahead < _LEARNED_DAYS_AHEAD:
            prior = far + (near - far) * _PRIOR_FADING**ahead
            weights = np.tile(prior, (count + 1, 1))
            if (scored := count - ahead) > 0:
                errors = _ratio(smoothed.roots[ahead:], base[:scored]) - 1
                usual = smoothed.error[:scored]
                noise = 1.4 * np.sqrt(usual * np.maximum(usual, abs(errors) / _LARGEST_ERROR))
                errors = np.clip(errors, -1, 1)
                weights[ahead:] = coefficients_before(
                    features[:scored] / noise[:, None], errors / noise, _MEMORY, prior, spread
                )
        parts = features * weights
        levels = features[:, _LEVELS]
        # Weights that were learned while the level jumped would carry the jump on, past any level that was seen.
        move = np.clip(parts[:, _LEVELS].sum(axis=1), levels.min(axis=1, initial=0), levels.max(axis=1, initial=0))
        result[:, ahead] = base * np.clip(1 + move + parts[:, _LEVELS.stop :].sum(axis=1), *_WIDEST_CORRECTION)
        special[:, ahead] = np.clip(1 + parts[:, _SPECIAL_DAYS].sum(axis=1), *_WIDEST_CORRECTION)
    return _steadied(result, special, smoothed, calendar)


def follow_precedents(roots: Reals, smoothed: Smoothed, closures: Closures) -> None:
    """Give a day that opens by exception what its precedents sold against the level, where that stands out."""
    levels = smoothed.levels[:, 0]
    weekday = closures.calendar.weekday
    for day in np.flatnonzero(closures.opens).tolist():
        earlier = [int(closures.precedents[day])]
        while closures.opens[earlier[-1]] and len(earlier) < _PRECEDENTS:
            earlier.append(int(closures.precedents[earlier[-1]]))
        ratios = _ratio(smoothed.roots[earlier], levels[earlier])
        if np.isnan(ratios).all():
            continue
        ahead = np.arange(max(day + 1 - len(roots), 0), min(roots.shape[1], YEAR // 2))
        mornings = day - ahead
        as_before = levels[mornings] * np.nanmean(ratios)
        margins = _STANDS_OUT_FAR * smoothed.error[mornings] * as_before / np.sqrt(len(earlier))
        stands_out = abs(as_before - roots[mornings, ahead]) > margins
        applies = stands_out & (closures.weekly[mornings, weekday[day]] > _CLOSED)
        roots[mornings[applies], ahead[applies]] = as_before[applies]


def _steadied(moving: Reals, special: Reals, smoothed: Smoothed, calendar: Calendar) -> tuple[Reals, Reals]:
    """Blend centres with a mean that never moves, by the chance that demand is steady. Returns that chance too.

    The steady mean is one for all days, or one for each weekday, times the factor of ``special`` days. The chances
    come from the likelihood of each forecast's errors so far.
    """
    count = len(smoothed.roots)
    horizon = moving.shape[1]
    mornings = np.arange(count + 1)
    weekdays = calendar.weekday[mornings[:, None] + np.arange(horizon)]
    plain = means_before(smoothed.tamed, 1.0, 0.0, 1e-9)[:, None]
    on_weekday = np.where(calendar.weekday[:count, None] == np.arange(7), smoothed.tamed[:, None], np.nan)
    weekly = means_before(on_weekday, 1.0, plain, 0.1)[mornings[:, None], weekdays]
    forecasts = np.array([moving, plain * special, weekly * special])
    noise = 1.25 * smoothed.error[:count] * moving[:count, 0]
    errors = np.nan_to_num(_ratio(smoothed.tamed - forecasts[:, :count, 0], noise))
    evidence = sums_before(-(errors.T**2) / 2, _EVIDENCE_MEMORY)
    evidence[:, 1:] += _LOG_ODDS_OF_STEADY
    chances = softmax(evidence, axis=1)
    return np.einsum("mf,fmh->mh", chances, forecasts), 1 - chances[:, 0]


def _ratio(values: Reals, bases: Reals) -> Reals:
    """NaN where there is no base yet."""
    return values / np.where(bases > 0, bases, np.nan)


class _Corrections:
    """The features of PRIORS, for each morning."""

    def __init__(self, smoothed: Smoothed, calendar: Calendar) -> None:
        self.smoothed = smoothed
        self.calendar = calendar
        count = len(smoothed.roots)
        index = smoothed.indices[np.arange(count), 0, calendar.weekday[:count]]
        errors = np.clip(_ratio(smoothed.roots, smoothed.levels[:count, 0] * index) - 1, -1, 1)
        # A movable feast says nothing of its date, nor of its week.
        is_ordinary = ~calendar.is_occasion[:count] | calendar.holiday[:count] | calendar.often_closed[:count]
        date = _in_earlier_years(np.where(is_ordinary, errors, np.nan), calendar.same_date)
        occasion = _in_earlier_years(errors, calendar.same_occasion)
        follows_occasion = calendar.is_occasion[calendar.same_occasion] & ~calendar.is_occasion
        self.earlier_years = date, np.where(follows_occasion, 0, occasion)
        self.turns = [_centred_means(smoothed.tamed / index, reach) for reach in (3, 10)]

    def at(self, ahead: int) -> tuple[Reals, Reals]:
        """The base, and the corrections to it, for the day that lies ``ahead`` of each morning."""
        smoothed = self.smoothed
        calendar = self.calendar
        mornings = np.arange(len(smoothed.levels))
        days = mornings + ahead
        level = smoothed.levels[:, :1]
        indices = smoothed.indices[mornings, :, calendar.weekday[days]]
        date, occasion = (effects[days] for effects in self.earlier_years)
        date_excess = _beyond(date, _STANDS_OUT * smoothed.error)
        excess = _beyond(occasion, _STANDS_OUT * smoothed.error)
        is_occasion = calendar.is_occasion[days]
        far_excess = _beyond(date, _STANDS_OUT_FAR * smoothed.error)
        yearly = np.zeros((len(days), 8))
        if ahead < YEAR // 2:  # Further on, the year before would not be past.
            yearly[:, :6] = np.transpose(
                [date, date_excess, occasion, excess * ~is_occasion, excess * is_occasion, far_excess]
            )
            then = mornings[:-YEAR]
            for column, means in enumerate(self.turns, 6):
                yearly[YEAR:, column] = _ratio(means[then + ahead], smoothed.levels[then, 0]) - 1
        holiday = np.pad(calendar.holiday, 1)
        features = [
            _ratio(smoothed.levels[:, 1:], level) - 1,
            indices[:, 1:] / indices[:, :1] - 1,
            1 / indices[:, 0] - 1,
            yearly,
            *(holiday[days + 1 + later] for later in (0, 1, -1)),
        ]
        return level[:, 0] * indices[:, 0], np.clip(np.nan_to_num(np.column_stack(features)), -1, 2)


def _beyond(effects: Reals, margins: Reals) -> Reals:
    """The part of each effect that lies past its margin, on either side."""
    return np.asarray(np.sign(effects) * np.maximum(abs(effects) - margins, 0))


def _in_earlier_years(errors: Reals, previous: Integers) -> Reals:
    """For each day, the mean error of the days that matched it in earlier years, or 0."""
    known = np.full(len(previous) + 1, np.nan)  # NO_DAY finds the last entry.
    known[: len(errors)] = errors
    total = np.zeros(len(previous))
    count = np.zeros(len(previous))
    days = previous
    while (days >= 0).any():
        total = total + np.nan_to_num(known[days])
        count = count + ~np.isnan(known[days])
        days = np.where(days >= 0, previous[days], days)
    return total / np.maximum(count, 1)


def _centred_means(values: Reals, reach: int) -> Reals:
    """The mean of the known values within ``reach`` days of each day."""
    window = np.ones(2 * reach + 1)
    known = ~np.isnan(values)
    total, count = (np.convolve(series, window)[reach:-reach] for series in (np.nan_to_num(values), known))
    return _ratio(total, count)
