"""Means and regressions that are made afresh on each morning, from the days before it."""

import math

import numpy as np

from perish_env.common.compiled import Reals, jit_loop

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
