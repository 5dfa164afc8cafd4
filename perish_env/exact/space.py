"""The states that the solver holds, and their places in an array.

A state has ``size`` entries, each at most ``top``, that sum to at most ``cap``: a box cut by a simplex. States
are in dictionary order with the newest entry most significant. With N(j, b) the number of ways to fill j
entries within a budget b, entry j of value x, met with b left, passes over N(j, b) + … + N(j, b − x + 1) states.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from perish_env.common.compiled import Integers, Kernel, jit_loop

_HEADER = 4


def count(size: int, top: int, cap: int) -> int:
    """N(size, cap), by inclusion and exclusion over the entries that pass ``top``. It allocates nothing."""
    return sum(
        (-1) ** over * math.comb(size, over) * math.comb(cap - over * (top + 1) + size, size)
        for over in range(min(size, cap // (top + 1)) + 1)
    )


@dataclass(frozen=True)
class Space:
    """States, and the orders that keep the position within ``cap``."""

    size: int
    top: int
    cap: int

    @cached_property
    def states(self) -> int:
        return count(self.size, self.top, self.cap)

    @cached_property
    def state_actions(self) -> int:
        return count(self.size + 1, self.top, self.cap)

    @cached_property
    def counts(self) -> Integers:
        """N(j, b), for j up to ``size``."""
        counts = np.ones((self.size + 1, self.cap + 1), np.int64)
        for entries in range(self.size):
            running = np.cumsum(counts[entries])
            counts[entries + 1] = running
            counts[entries + 1, self.top + 1 :] -= running[: max(self.cap - self.top, 0)]
        return counts

    def new_table(self, days: int) -> tuple[Kernel, Integers]:
        """A rule that looks orders up, and its table of zeros, indexed by day and rank, to be filled in."""
        head = np.concatenate([[self.size, self.top, self.cap, self.states], self.counts.cumsum(axis=1).ravel()])
        integers = np.zeros(head.size + days * self.states, np.int64)
        integers[: head.size] = head
        return Kernel(_look_up, integers), integers[head.size :].reshape(days, self.states)

    def all_states(self) -> Integers:
        """Every state, in order."""
        return _enumerate(self.size, self.top, self.cap, self.states)


def _look_up(state: Any, day: int, integers: Any, reals: Any) -> int:
    size, top, cap, states = integers[0], integers[1], integers[2], integers[3]
    rank, budget = 0, cap
    for entry in range(size - 1, -1, -1):
        units, sums = state[entry], _HEADER + entry * (cap + 1)
        if units > top or units > budget:
            return -1
        rank += integers[sums + budget] - integers[sums + budget - units]
        budget -= units
    return integers[_HEADER + (size + 1) * (cap + 1) + day * states + rank]


@jit_loop
def _enumerate(size: int, top: int, cap: int, states: int) -> Integers:
    rows = np.zeros((states, size), np.int64)
    total = 0
    for rank in range(1, states):
        for entry in range(size):
            rows[rank, entry] = rows[rank - 1, entry]
        entry = 0
        while rows[rank, entry] == top or total == cap:
            total -= rows[rank, entry]
            rows[rank, entry] = 0
            entry += 1
        rows[rank, entry] += 1
        total += 1
    return rows
