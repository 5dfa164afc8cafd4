"""Means and regressions that are made afresh on each morning, from the days before it."""

import numpy as np

from perish_env.common.compiled import Reals

_BLOCK = 64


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
    total, weight = sums_before(np.where(known, values, 0), memory), sums_before(known.astype(float), memory)
    return np.asarray((total + prior_weight * prior) / (weight + prior_weight))


def coefficients_before(features: Reals, targets: Reals, memory: float, prior: Reals, spread: Reals) -> Reals:
    """Row t is the Bayesian regression on the rows before t, for errors of variance 1. NaN targets are left out.

    Each coefficient has a normal prior with mean ``prior`` and standard deviation ``spread``.
    """
    known = ~np.isnan(targets)
    rows = np.where(known[:, None], features, 0)
    precision = sums_before(rows[:, :, None] * rows[:, None, :], memory) + np.diag(spread**-2.0)
    evidence = sums_before(rows * np.where(known, targets, 0)[:, None], memory) + prior / spread**2
    return np.asarray(np.linalg.solve(precision, evidence[:, :, None])[:, :, 0])
