"""Levels, weekday indices, means and regressions that are made afresh on each morning, from the days before it.

Levels and indices have several lengths of memory, and skip the days that sold nothing. They are on the square roots
of sales, whose errors are nearly symmetric and grow slowly with the level.
"""

import math
from typing import NamedTuple

import numpy as np

from perish_env.common.compiled import Integers, Reals, jit_loop, jit_phase

_BLOCK = 64

LEVEL_RATES = np.array([0.12, 1.0, 0.4, 0.03, 0.008, 0.0])  # The weight of the newest day. The first is the base.
INDEX_RATES = np.array([0.06, 0.25, 0.01])  # The same for a weekday's index.
LOGISTIC_SCALE = 1 / (2 * math.log(2))  # Of a logistic law whose mean absolute value is 1.
_FIRST_DAYS = 21  # These are estimated all together, afresh each day.
_FREAK_RATIO = 3.0  # Among them, a day this far from the median is left out.
FIRST_ERROR = 0.11  # The mean absolute error, relative to the level, before any is seen.
_FIRST_ERROR_WEIGHT = 2.0
_LEAST_ERROR = 0.005
_ERROR_RATE = 0.04
_OUTLIER = 3.5  # In mean absolute errors.
_LEAST_OUTLIER = 0.1  # Relative to the level.
_LEAST_WEEKLY_VARIANCE = 0.04**2
_LONG_GAP = 28
_MOST_FOR_ROUNDING = 0.5


def sums_before(values: Reals, memory: float) -> Reals:
    """Row t is the sum of the rows before t, each faded by ``memory`` a day. The last row sums them all."""
    sums = np.zeros((len(values) + 1, *values.shape[1:]))
    # Within a block the fading can be undone without overflow, which turns the recursion into a cumulative sum.
    fading = (memory ** np.arange(1, _BLOCK + 1)).reshape(-1, *[1] * (values.ndim - 1))
    for first in range(0, len(values), _BLOCK):
        block = values[first : first + _BLOCK]
        faded = fading[: len(block)]
        sums[first + 1 : first + 1 + len(block)] = faded * (sums[first] + np.cumsum(block / faded, axis=0))
    return sums


def means_before(values: Reals, memory: float, prior: Reals | float, prior_weight: float) -> Reals:
    """Row t is the fading mean of the values before t that are not NaN, drawn towards ``prior``."""
    known = ~np.isnan(values)
    total = sums_before(np.where(known, values, 0), memory)
    weight = sums_before(known.astype(float), memory)
    return np.asarray((total + prior_weight * prior) / (weight + prior_weight))


def coefficients_before(features: Reals, targets: Reals, memory: float, prior: Reals, spread: Reals) -> Reals:
    """Row t is the Bayesian regression on the rows before t, for errors of variance 1. NaN targets are left out.

    Each coefficient has a normal prior with mean ``prior`` and standard deviation ``spread``.
    """
    coefficients = np.empty((len(features) + 1, features.shape[1]))
    room = np.zeros((2 * prior.size + 1, prior.size))
    features = np.ascontiguousarray(features)
    _regress(features, np.ascontiguousarray(targets), memory, prior.copy(), spread**-2.0, room, coefficients)
    return coefficients


@jit_loop
def _regress(
    features: Reals, targets: Reals, memory: float, prior: Reals, precision: Reals, room: Reals, results: Reals
) -> None:
    """``room`` holds zeros to work in, since allocating here would take a fifth of the time to compile."""
    size = prior.size
    products = room[:size]
    factor = room[size : 2 * size]
    evidence = room[2 * size]
    for time in range(len(results)):
        solution = results[time]
        # Cholesky's factor of products + precision, with the forward substitution on the way.
        for row in range(size):
            for column in range(row + 1):
                rest = products[row, column] + (precision[row] if row == column else 0.0)
                for earlier in range(column):
                    rest -= factor[row, earlier] * factor[column, earlier]
                factor[row, column] = 1 / math.sqrt(rest) if row == column else rest * factor[column, column]
            rest = evidence[row] + prior[row] * precision[row]
            for earlier in range(row):
                rest -= factor[row, earlier] * solution[earlier]
            solution[row] = rest * factor[row, row]  # The diagonal holds reciprocals.
        for row in range(size - 1, -1, -1):
            solution[row] *= factor[row, row]
            for earlier in range(row):
                solution[earlier] -= factor[row, earlier] * solution[row]
        if time < len(targets):
            is_known = not math.isnan(targets[time])
            for row in range(size):
                value = features[time, row] if is_known else 0.0
                evidence[row] = memory * evidence[row] + (value * targets[time] if is_known else 0.0)
                for column in range(row + 1):
                    added = value * features[time, column] if is_known else 0.0
                    products[row, column] = memory * products[row, column] + added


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


def least_error(sold: float, expected: float, scale: float) -> float:
    """The least error, in scales, that a day which sold out can have had. ``expected`` is a root of demand.

    Demand is rounded to whole units, so selling all of 5 shows only that it was above 4.5. That allowance is kept
    under half a scale, or a shelf that sells out daily could look steady and never get more.
    """
    error = (math.sqrt(sold) - expected) / scale
    if not sold.is_integer():
        return error
    return max((math.sqrt(sold - 0.5) - expected) / scale, error - _MOST_FOR_ROUNDING)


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


class _State(NamedTuple):
    """Means with fading weights, so that the first days count fully and no starting value lingers.

    ``error`` holds the mean absolute error, and its weight.
    """

    levels: Reals
    level_weights: Reals
    indices: Reals
    raw_indices: Reals
    index_weights: Reals
    error: Reals


def _start(state: _State, roots: Reals, weekdays: Integers) -> None:
    """Estimate everything from the first few days."""
    if roots.size > 2:
        ratios = roots / np.sort(roots)[roots.size // 2]
        usual = (ratios < _FREAK_RATIO) & (ratios > 1 / _FREAK_RATIO)
        roots = roots[usual]
        weekdays = weekdays[usual]
    counts = np.bincount(weekdays, minlength=7)
    means = np.bincount(weekdays, roots, 7) / np.maximum(counts, 1)
    state.raw_indices[:] = np.where(counts, means / roots.mean(), 1)
    state.index_weights[:] = counts
    repeats = counts[weekdays]
    errors = np.abs(roots / means[weekdays] - 1) * np.sqrt(repeats / np.maximum(repeats - 1, 1))
    weight = _FIRST_ERROR_WEIGHT + np.count_nonzero(repeats > 1)
    state.error[:] = (FIRST_ERROR * _FIRST_ERROR_WEIGHT + errors.sum()) / weight, weight
    state.levels[:] = state.level_weights[:] = 0
    _add_first_days(state, roots, weekdays)


@jit_loop
def _add_first_days(state: _State, roots: Reals, weekdays: Integers) -> None:
    _shrink_indices(state)
    for day in range(roots.size):
        _add_to_levels(state, roots[day], weekdays[day])


@jit_loop
def _add(state: _State, root: float, weekday: int, error: float) -> None:
    """Take in a later day, and its relative error."""
    weight = state.error[1] = (1 - _ERROR_RATE) * state.error[1] + 1
    state.error[0] = max(state.error[0] + (error - state.error[0]) / weight, _LEAST_ERROR)
    _add_to_levels(state, root, weekday)
    for kind in range(INDEX_RATES.size):
        weight = state.index_weights[kind, weekday] = (1 - INDEX_RATES[kind]) * state.index_weights[kind, weekday] + 1
        state.raw_indices[kind, weekday] += (root / state.levels[0] - state.raw_indices[kind, weekday]) / weight
    _shrink_indices(state)


@jit_phase
def _add_to_levels(state: _State, root: float, weekday: int) -> None:
    index = state.indices[0, weekday]
    for kind in range(LEVEL_RATES.size):
        weight = state.level_weights[kind] = (1 - LEVEL_RATES[kind]) * state.level_weights[kind] + index**2
        state.levels[kind] += index * (root - state.levels[kind] * index) / weight


@jit_phase
def _shrink_indices(state: _State) -> None:
    """Keep of each weekday's difference the share that noise does not explain."""
    noise = math.pi / 2 * state.error[0] ** 2
    variance = 0.0
    for kind in range(INDEX_RATES.size):
        weights = state.index_weights[kind]
        raw = state.raw_indices[kind]
        total = mean = excess = 0.0
        for day in range(7):
            total += weights[day]
            mean += weights[day] * raw[day]
        mean /= total
        for day in range(7):
            if weights[day] > 0:
                excess += weights[day] * (raw[day] / mean - 1) ** 2 - noise
        if kind == 0:
            variance = max(excess / total, _LEAST_WEEKLY_VARIANCE)
        for day in range(7):
            signal = variance * weights[day]
            state.indices[kind, day] = 1 + (raw[day] / mean - 1) * signal / (signal + noise)


def smooth(sales: Reals, sold_out: np.ndarray, weekdays: Integers) -> Smoothed:
    """Follow a history. A day with no sales, or unknown ones, changes nothing."""
    levels = np.zeros(LEVEL_RATES.size)
    indices = np.ones((INDEX_RATES.size, 7))
    state = _State(
        levels, 0 * levels, indices, indices.copy(), 0 * indices, np.array([FIRST_ERROR, _FIRST_ERROR_WEIGHT])
    )
    roots = np.sqrt(np.where(sales > 0, sales, np.nan))
    tamed = roots.copy()
    selling = np.flatnonzero(sales > 0)
    states = [(levels.copy(), indices.copy(), FIRST_ERROR)]  # After each day that sold.
    streak = 0  # Outliers in a row: positive above the forecast, and negative below.
    previous = 0
    for seen, (day, weekday) in enumerate(zip(selling.tolist(), weekdays[selling].tolist(), strict=True)):
        expected = levels.item(0) * indices.item(0, weekday)
        scale = state.error.item(0) * expected
        error = roots.item(day) - expected
        drawn = error
        if sold_out[day] and seen:
            bound = least_error(float(sales[day]), expected, scale)
            drawn = scale * draw_above(bound, day)
            error = max(scale * mean_above(bound), error)
            roots[day] = expected + error
        if seen < _FIRST_DAYS:
            _start(state, roots[selling[: seen + 1]], weekdays[selling[: seen + 1]])
            tamed[day] = min(roots[day], _FREAK_RATIO * levels[0])
        else:
            if day - previous > _LONG_GAP:
                np.minimum(state.level_weights, 1, out=state.level_weights)
            # One outlier is a freak. Several on one side are a new level, so each is trusted more than the last.
            side = 1 if error > 0 else -1
            streak = streak if streak * side > 0 else 0
            limit = max(_OUTLIER * scale, _LEAST_OUTLIER * expected) * 2 ** min(abs(streak), 30)
            streak = streak + side if abs(error) > _OUTLIER * scale else 0
            tamed[day] = root = expected + min(max(error, -limit), limit)
            _add(state, root, weekday, min(abs(drawn), limit, expected) / expected)
        states.append((levels.copy(), indices.copy(), state.error.item(0)))
        previous = day
    by_morning = np.searchsorted(selling, np.arange(len(sales) + 1))
    all_levels, all_indices, errors = (np.array(series)[by_morning] for series in zip(*states, strict=True))
    return Smoothed(all_levels, all_indices, errors, roots, tamed)
