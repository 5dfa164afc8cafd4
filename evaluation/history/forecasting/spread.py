"""How far demand falls from a forecast's centre: a running scale, and the paths of past errors in units of it."""

import functools

import numpy as np

from evaluation.history.forecasting.smoothing import (
    FIRST_ERROR,
    LOGISTIC_SCALE,
    Smoothed,
    coefficients_before,
    draw_above,
    least_error,
    means_before,
)
from perish_env.common.compiled import Integers, Reals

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


@functools.lru_cache(maxsize=4)
def even_draws(columns: int, seed: int) -> Reals:
    """A row of uniform numbers for each scenario. Each column is evenly spread, and the same however many follow."""
    generator = np.random.default_rng(seed)
    return np.transpose([(generator.permutation(SCENARIOS) + 0.5) / SCENARIOS for _ in range(columns)])


@functools.lru_cache(maxsize=4)
def _made_up_errors(horizon: int) -> Reals:
    draws = even_draws(horizon + 1, seed=0)
    logistic = LOGISTIC_SCALE * np.log(draws / (1 - draws))
    return np.sqrt(_MADE_UP_CORRELATION) * logistic[:, :1] + np.sqrt(1 - _MADE_UP_CORRELATION) * logistic[:, 1:]


class Spread:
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
