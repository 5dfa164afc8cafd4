"""Reduced rank extrapolation, for a value iteration that oscillates, as it does under LIFO.

Once the best orders have settled, a sweep is linear. Every few sweeps, the values are then replaced by that affine
combination of the latest ones whose change is least. It cannot make an answer wrong, since the solver's bounds hold for
any values.
"""

import math

import numpy as np

from perish_env.common.compiled import Reals
from perish_env.common.threads import one_blas_thread

_SWEEPS = 6
_SAMPLED = 8_000  # States, which are enough to find so few weights.
_FEWEST_VALUES = 100_000  # A smaller solve is quick as it is.
_MOST_VALUES = 8_000_000  # The changes then take under 200 MB.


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
