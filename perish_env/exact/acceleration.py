"""Two ways to shorten value iteration. Neither can make an answer wrong: the solver's bounds hold for any values.

**Leaps**, for an iteration that creeps. Where demand nearly always clears the shelf, as under a tight
``max_position``, the states fall into groups that hardly ever lead to each other and that cost almost the same. Their
values then drift apart at a tiny and steady rate, for millions of sweeps, until leaving the dearer group pays. A leap
makes those sweeps' change at once.

**Reduced rank extrapolation**, for one that oscillates, as it does under LIFO. Once the best orders have settled, a
sweep is linear. Every few sweeps, the values are then replaced by that affine combination of the latest ones whose
change is least.
"""

import math

import numpy as np

from perish_env.common.compiled import Reals
from perish_env.common.threads import one_blas_thread

_PATIENCE = 200  # Sweeps, several times what an ordinary problem needs.
_STRETCH = 50
_STRETCHES_A_LEAP = 3  # One to settle after the last leap, and two whose changes give the rate of decay.

_SWEEPS = 6
_SAMPLED = 8_000  # States, which are enough to find so few weights.
_FEWEST_VALUES = 100_000  # A smaller solve is quick as it is.
_MOST_VALUES = 8_000_000  # The changes then take under 200 MB.


class Drift:
    """Watches the values, and now and then moves them on by up to ``reach``, which halves after a leap that harms."""

    def __init__(self, reach: float) -> None:
        self._reach = reach
        self._gap_before_leap = math.inf
        self._earlier = np.zeros(0)
        self._previous_speed = 0.0

    def follow(self, values: Reals, sweeps: int, gap: float) -> None:
        """Take note of ``values`` after a sweep that left the bounds ``gap`` apart, and leap if it is time."""
        stretches, rest = divmod(sweeps - _PATIENCE, _STRETCH)
        if stretches < 0 or rest:
            return
        if stretches:
            change = np.subtract(values, self._earlier, out=self._earlier)
            speed = max(change.max(), -change.min())
            if stretches % _STRETCHES_A_LEAP == 0 and speed > 0:
                change *= self._distance(speed, gap) / speed
                values += change
            self._previous_speed = speed
        self._earlier = values.copy()

    def _distance(self, speed: float, gap: float) -> float:
        """How far the fastest value has yet to go, if its speed keeps falling at the same rate."""
        if gap > 1.01 * self._gap_before_leap:
            self._reach /= 2
        self._gap_before_leap = gap
        if speed >= self._previous_speed:
            return self._reach
        return min(speed * speed / (self._previous_speed - speed), self._reach)


class Extrapolation:
    """Keeps the latest steps, all of one ``damping``. It stops for good once a round of them widens the bounds."""

    def __init__(self, values: Reals, damping: float, is_wanted: bool) -> None:
        self._is_on = is_wanted and _FEWEST_VALUES <= values.size <= _MOST_VALUES
        self._changes = np.empty((_SWEEPS if self._is_on else 0, *values.shape), np.float32)
        self._damping = damping
        self._count = 0
        self._gap = math.inf

    def room_for_the_step(self) -> np.ndarray | None:
        """Where the next step should write its change, before damping."""
        return self._changes[self._count] if self._is_on else None

    def follow(self, values: Reals, gap: float) -> None:
        """Take note of the step to ``values``, which left the bounds ``gap`` apart, and move them on if it is time."""
        self._count = (self._count + 1) % _SWEEPS
        if self._is_on and self._count == 0:
            self._is_on = gap < self._gap
            self._gap = gap
            if self._is_on:
                self._extrapolate(values)

    def _extrapolate(self, values: Reals) -> None:
        changes = self._changes.reshape(_SWEEPS, -1)
        sample = changes[:, :: values.size // _SAMPLED | 1].astype(float)
        with one_blas_thread():
            others = np.linalg.lstsq((sample[:-1] - sample[-1]).T, -sample[-1], rcond=1e-6)[0]
            weights = np.append(others, 1 - others.sum())
            # The combination of the values after each step, less the last, in terms of the steps.
            shares = (weights - weights.cumsum()) * self._damping
            values += (shares.astype(np.float32) @ changes).reshape(values.shape)
