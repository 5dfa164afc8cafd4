"""Levels and weekday indices with several lengths of memory, over the days that sold something.

Everything is on the square roots of sales, whose errors are nearly symmetric and grow slowly with the level.
"""

import math
from typing import NamedTuple

import numpy as np

from perish_env.common.compiled import Integers, Reals

LEVEL_RATES = np.array([0.12, 1.0, 0.4, 0.03, 0.008, 0.0])  # The weight of the newest day. The first is the base.
INDEX_RATES = np.array([0.06, 0.25, 0.01])  # The same for a weekday's index.
LOGISTIC_SCALE = 1 / (2 * math.log(2))  # Of a logistic law whose mean absolute value is 1.
_FIRST_DAYS = 21  # These are estimated all together, afresh each day.
_FREAK_RATIO = 3.0  # Among them, a day this far from the median is left out.
FIRST_ERROR, _FIRST_ERROR_WEIGHT = 0.11, 2.0  # The mean absolute error, relative to the level, before any is seen.
_LEAST_ERROR = 0.005
_ERROR_RATE = 0.04
_OUTLIER, _LEAST_OUTLIER = 3.5, 0.1  # In mean absolute errors, and relative to the level.
_LEAST_WEEKLY_VARIANCE = 0.04**2
_LONG_GAP = 28


class Smoothed(NamedTuple):
    """The state on each morning, and each day as it was taken.

    Attributes:
        levels: By morning and LEVEL_RATES. Zero until the first sale.
        indices: By morning, INDEX_RATES and weekday.
        error: By morning, the mean absolute error relative to the forecast.
        roots: By day, the root of demand: for a day that sold out, its mean given the sales. NaN if nothing sold.
        tamed: The same with outliers drawn in.
    """

    levels: Reals
    indices: Reals
    error: Reals
    roots: Reals
    tamed: Reals


def mean_above(bound: float) -> float:
    """The mean of an error of mean absolute value 1, given that it is at least ``bound``."""
    scaled = min(max(bound / LOGISTIC_SCALE, -30), 30)
    excess = LOGISTIC_SCALE * math.log1p(math.exp(-scaled)) * (1 + math.exp(scaled))
    return max(bound, -30 * LOGISTIC_SCALE) + excess


def draw_above(bound: float, day: int) -> float:
    """One such error. Over the days, the draws are evenly spread."""
    share = 0.01 + 0.98 * (day * (math.sqrt(5) - 1) / 2 % 1)
    tail = share / (1 + math.exp(min(bound / LOGISTIC_SCALE, 30)))
    return max(LOGISTIC_SCALE * math.log(1 / tail - 1), bound)


class _State:
    """Means with fading weights, so that the first days count fully and no starting value lingers."""

    def __init__(self) -> None:
        self.levels, self.level_weights = np.zeros(LEVEL_RATES.size), np.zeros(LEVEL_RATES.size)
        self.raw_indices, self.index_weights = np.ones((INDEX_RATES.size, 7)), np.zeros((INDEX_RATES.size, 7))
        self.indices = np.ones((INDEX_RATES.size, 7))
        self.error, self.error_weight = FIRST_ERROR, _FIRST_ERROR_WEIGHT

    def start(self, roots: Reals, weekdays: Integers) -> None:
        """Estimate everything from the first few days."""
        if roots.size > 2:
            ratios = roots / np.sort(roots)[roots.size // 2]
            usual = (ratios < _FREAK_RATIO) & (ratios > 1 / _FREAK_RATIO)
            roots, weekdays = roots[usual], weekdays[usual]
        counts = np.bincount(weekdays, minlength=7)
        means = np.bincount(weekdays, roots, 7) / np.maximum(counts, 1)
        self.raw_indices[:], self.index_weights[:] = np.where(counts, means / roots.mean(), 1), counts
        repeats = counts[weekdays]
        errors = np.abs(roots / means[weekdays] - 1) * np.sqrt(repeats / np.maximum(repeats - 1, 1))
        self.error_weight = _FIRST_ERROR_WEIGHT + np.count_nonzero(repeats > 1)
        self.error = (FIRST_ERROR * _FIRST_ERROR_WEIGHT + errors.sum()) / self.error_weight
        self._shrink_indices()
        self.levels[:] = self.level_weights[:] = 0
        for root, weekday in zip(roots, weekdays, strict=True):
            self._add_to_levels(root, weekday)

    def add(self, root: float, weekday: int, error: float) -> None:
        """Take in a later day, and its relative error."""
        self.error_weight = (1 - _ERROR_RATE) * self.error_weight + 1
        self.error = max(self.error + (error - self.error) / self.error_weight, _LEAST_ERROR)
        self._add_to_levels(root, weekday)
        weights = self.index_weights[:, weekday] = (1 - INDEX_RATES) * self.index_weights[:, weekday] + 1
        self.raw_indices[:, weekday] += (root / self.levels[0] - self.raw_indices[:, weekday]) / weights
        self._shrink_indices()

    def _add_to_levels(self, root: float, weekday: int) -> None:
        index = self.indices[0, weekday]
        self.level_weights = (1 - LEVEL_RATES) * self.level_weights + index**2
        self.levels += index * (root - self.levels * index) / self.level_weights

    def _shrink_indices(self) -> None:
        """Keep of each weekday's difference the share that noise does not explain."""
        weights, noise = self.index_weights, math.pi / 2 * self.error**2
        total = weights.sum(axis=1, keepdims=True)
        differences = self.raw_indices / ((weights * self.raw_indices).sum(axis=1, keepdims=True) / total) - 1
        excess = (weights[0] @ differences[0] ** 2 - np.count_nonzero(weights[0]) * noise) / total[0, 0]
        signal = max(excess, _LEAST_WEEKLY_VARIANCE) * weights
        self.indices = 1 + differences * signal / (signal + noise)


def smooth(sales: Reals, sold_out: np.ndarray, weekdays: Integers) -> Smoothed:
    """Follow a history. A day with no sales, or unknown ones, changes nothing."""
    count, state = len(sales), _State()
    roots = np.sqrt(np.where(sales > 0, sales, np.nan))
    result = Smoothed(
        np.zeros((count + 1, LEVEL_RATES.size)),
        np.ones((count + 1, INDEX_RATES.size, 7)),
        np.full(count + 1, FIRST_ERROR),
        roots,
        roots.copy(),
    )
    selling = np.flatnonzero(sales > 0)
    streak = 0  # Outliers in a row: positive above the forecast, and negative below.
    for seen, day in enumerate(selling.tolist()):
        expected = state.levels[0] * state.indices[0, weekdays[day]]
        scale, error = state.error * expected, roots[day] - expected
        drawn = error
        if sold_out[day] and seen:
            error, drawn = scale * mean_above(error / scale), scale * draw_above(error / scale, day)
            roots[day] = result.tamed[day] = expected + error
        if seen < _FIRST_DAYS:
            state.start(roots[selling[: seen + 1]], weekdays[selling[: seen + 1]])
            result.tamed[day] = min(roots[day], _FREAK_RATIO * state.levels[0])
        else:
            if day - selling[seen - 1] > _LONG_GAP:
                state.level_weights = np.minimum(state.level_weights, 1)
            # One outlier is a freak. Several on one side are a new level, so each is trusted more than the last.
            side = 1 if error > 0 else -1
            streak = streak if streak * side > 0 else 0
            limit = max(_OUTLIER * scale, _LEAST_OUTLIER * expected) * 2 ** min(abs(streak), 30)
            streak = streak + side if abs(error) > _OUTLIER * scale else 0
            result.tamed[day] = expected + min(max(error, -limit), limit)
            state.add(result.tamed[day], weekdays[day], min(abs(drawn), limit, expected) / expected)
        mornings = slice(day + 1, selling[seen + 1] + 1 if seen + 1 < selling.size else None)
        result.levels[mornings], result.indices[mornings], result.error[mornings] = (
            state.levels,
            state.indices,
            state.error,
        )
    return result
