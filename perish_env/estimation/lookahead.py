"""The expected value of the next state, over a few demands that stand for all."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np

from perish_env.common.compiled import Integers, Reals, jit_loop, unsigned
from perish_env.engine import dynamics
from perish_env.engine.day_chain import DayChain
from perish_env.engine.grid import Grid

ValueFunction: TypeAlias = Callable[[Integers, Integers], Reals]  # Of rows of states in grid steps, and their days.

_ENTRIES_AT_ONCE = 30_000_000
_GOLDEN_RATIO = 0x9E3779B97F4A7C15
_ALL_BITS = 2**64 - 1


@jit_loop
def distinct(rows: np.ndarray) -> tuple[Integers, Integers]:
    """The first of each distinct row, and for every row its place among those."""
    bits = 4
    while 1 << bits < 2 * len(rows):
        bits += 1
    slots = np.full(1 << bits, -1, np.int32)
    firsts = np.empty(len(rows), np.int64)
    places = np.empty(len(rows), np.int64)
    count = 0
    for row in range(len(rows)):
        code = unsigned(0)
        for column in range(rows.shape[1]):
            code = (code + unsigned(int(rows[row, column]))) * unsigned(_GOLDEN_RATIO) & unsigned(_ALL_BITS)
        slot = np.int64(code >> unsigned(64 - bits))
        while slots[slot] >= 0:
            different = 0
            for column in range(rows.shape[1]):
                different |= rows[firsts[slots[slot]], column] ^ rows[row, column]
            if different == 0:
                break
            slot = (slot + 1) & (slots.size - 1)
        if slots[slot] < 0:
            slots[slot] = count
            firsts[count] = row
            count += 1
        places[row] = slots[slot]
    return firsts[:count], places


def vertex_shifts(places: Integers, costs: Reals) -> Reals:
    """For rows of three points, how far the lowest point of their parabola is from the middle one; 0 if it has none."""
    left, _, right = places.T - places[:, 1]
    with np.errstate(invalid="ignore", divide="ignore"):
        up_left, _, up_right = costs.T - costs[:, 1]
        shifts = (up_left * right**2 - up_right * left**2) / (up_left * right - up_right * left) / 2
    return np.where(np.isfinite(shifts), shifts, 0)


def tomorrows_values(chain: DayChain, values: ValueFunction, states: Integers, days: Integers) -> Reals:
    """The mean value of each state over the days that can follow its row's."""
    if chain.is_cycle:
        return values(states, chain.successors[days, 0])
    expected = np.zeros(len(states))
    for successors, chances in zip(chain.successors.T, chain.chances.T, strict=True):
        rows = np.flatnonzero(chances[days])
        expected[rows] += chances[days[rows]] * values(states[rows], successors[days[rows]])
    return expected


class Lookahead:
    """Sums a value function over the states that a period can lead to.

    Attributes:
        most_branches: The most pairs of FIFO and LIFO demand on any day.
        most_outcomes: Those, times the most days that can follow.
    """

    def __init__(self, grid: Grid, bins: dynamics.Bins) -> None:
        self._grid = grid
        self._bins = bins
        fifo_counts = np.count_nonzero(bins.fifo_chances, axis=1)
        lifo_counts = np.count_nonzero(bins.lifo_chances, axis=1)
        self.most_branches = int((fifo_counts * lifo_counts).max())
        self.most_outcomes = self.most_branches * grid.chain.successors.shape[1]

    def expected(self, values: ValueFunction, states: Integers, orders: Integers, days: Integers) -> Reals:
        """E V(next state) for each state and its order, which must be allowed."""
        grid = self._grid
        expected = np.empty(len(states))
        size = max(_ENTRIES_AT_ONCE // (self.most_branches * (grid.size + 1)), 1)
        for first in range(0, len(states), size):
            rows = slice(first, first + size)
            following, chances, starts = dynamics.branches(
                states[rows], orders[rows], days[rows], self._bins, self.most_branches, grid.packed_settings
            )
            firsts, places = distinct(following)
            following = following[firsts]
            found = tomorrows_values(grid.chain, values, following[:, :-1], following[:, -1].astype(np.int64))
            expected[rows] = np.add.reduceat(found[places] * chances, starts)
        return expected
