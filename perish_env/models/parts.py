"""What several of the models use."""

import math

import numpy as np

from perish_env.common.compiled import Integers, Reals
from perish_env.model import binomial


def poisson(mean: float, most: int) -> Reals:
    """The probabilities of 0, 1, ..., ``most``. The last has all that lies beyond."""
    chances = np.array([math.exp(-mean) * mean**count / math.factorial(count) for count in range(most + 1)])
    chances[-1] = max(1 - chances[:-1].sum(), 0)
    return chances


def binomials(most: int, chance: float) -> Reals:
    """For each number of trials up to ``most``, a row with the probabilities of the successes."""
    return np.array([np.pad(binomial(trials, chance), (0, most - trials)) for trials in range(most + 1)])


def take(state: Integers, first: int, end: int, wanted: int) -> int:
    """Take units from the entries ``first`` to ``end`` − 1, in that order. Returns how many there were."""
    left = wanted
    for entry in range(first, end):
        taken = min(left, state[entry])
        state[entry] -= taken
        left -= taken
    return wanted - left
