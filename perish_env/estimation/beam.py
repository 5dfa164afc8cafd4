"""The orders with the least sum of Q − V along a known path of demand, by a beam search over states.

Each period, every state that is kept tries orders outwards from a guess, for as long as they get cheaper or could
still be among those kept. So it finds the least sum from above.
"""

import math
from typing import NamedTuple

import numpy as np

from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.engine import caps
from perish_env.engine.simulation import SamplePath
from perish_env.estimation.correction import ValueCorrection, next_states
from perish_env.estimation.lookahead import distinct, vertex_shifts

_PAIRS_A_STATE = 2  # Several pairs of state and order lead to one state, so more pairs are kept than states.
_STRIDES_A_DEVIATION = 2  # Times the cube root of the width.


class BeamResult(NamedTuple):
    """What one search found.

    Attributes:
        increments: For each period, what it added to the least sum.
        is_exhaustive: Whether every order worth placing was tried in every state that could be reached.
        pairs: How many pairs of state and order were tried.
    """

    increments: Reals
    is_exhaustive: bool
    pairs: int


class _Frontier(NamedTuple):
    """States, cheapest first, each with the least sum that reaches it, above that of the first."""

    states: Integers
    sums: Reals


class _Period(NamedTuple):
    day: int
    demand: Integers
    guess: int  # A good position to order up to.


class Beam:
    """A search that keeps ``width`` states, or all of them if that is infinite."""

    def __init__(self, correction: ValueCorrection, width: float) -> None:
        self._correction = correction
        self._grid = grid = correction.grid
        self._width = width
        self._largest_position = caps.largest_position(grid)
        # Under wide demand, neighbouring orders would fill the beam with states that hardly differ.
        deviation = float(np.median(grid.demand.deviations))
        cases = max(int(deviation / (_STRIDES_A_DEVIATION * width ** (1 / 3)) / grid.case_pack), 1)
        self._is_coarse = cases > 1
        largest = caps.largest_order(grid)
        every_few = np.arange(grid.smallest_order, largest, cases * grid.case_pack, dtype=np.int64)
        self._orders = np.unique([0, *every_few, largest]).astype(np.int64)
        self._pairs = 0
        self._has_dropped = self._is_coarse

    def search(self, path: SamplePath) -> BeamResult:
        """From the path's first state, through its demand. Its own orders serve as guesses."""
        frontier = _Frontier(np.array(path.states[:1]), np.zeros(1))
        increments = np.empty(len(path.days))
        positions = path.states.sum(axis=1) + path.orders
        title = "searching every state" if math.isinf(self._width) else f"searching with a beam of {self._width:,}"
        for time in progress.each(title, range(increments.size), increments.size):
            period = _Period(int(path.days[time]), path.demands[time], int(positions[time]))
            frontier, increments[time] = self._advance(frontier, period)
        return BeamResult(increments, not self._has_dropped, self._pairs)

    def _advance(self, frontier: _Frontier, period: _Period) -> tuple[_Frontier, float]:
        """The next period's frontier, and what its first state adds to the least sum."""
        sums = self._try_orders(frontier, period)
        rows, columns = np.nonzero(np.isfinite(sums))
        orders = self._orders[columns]
        tried = sums[rows, columns]
        if self._is_coarse:
            more_rows, more_orders = self._between_the_best(sums)
            rows = np.append(rows, more_rows)
            orders = np.append(orders, more_orders)
            tried = np.append(tried, self._sums(frontier, more_rows, more_orders, period))
        ranked = np.argsort(tried, kind="stable")
        demands = np.tile(period.demand, (ranked.size, 1))
        following = next_states(self._grid, frontier.states[rows[ranked]], orders[ranked], demands)
        firsts, _ = distinct(following)
        if firsts.size > self._width:
            self._has_dropped = True
            firsts = firsts[: int(self._width)]
        kept = tried[ranked[firsts]]
        return _Frontier(following[firsts], kept - kept[0]), float(kept[0])

    def _try_orders(self, frontier: _Frontier, period: _Period) -> Reals:
        """The sum for each state and each order. It is infinite where the order was not tried."""
        counts = self._allowed_counts(frontier.states, period.day)
        columns = np.arange(self._orders.size)
        is_allowed = columns < counts[:, None]
        sums = np.full(is_allowed.shape, np.inf)
        guesses = np.searchsorted(self._orders, period.guess - frontier.states.sum(axis=1))
        distances = columns - np.minimum(guesses, counts - 1)[:, None]
        wanted = is_allowed & (np.abs(distances) <= (1 if math.isfinite(self._width) else np.inf))
        if self._grid.has_lumpy_orders:
            wanted[:, :2] = is_allowed[:, :2]  # Ordering nothing is a dip of its own, apart from the real orders.
        reach = 1
        while wanted.any():
            rows, tried = np.nonzero(wanted)
            sums[rows, tried] = self._sums(frontier, rows, self._orders[tried], period)
            untried = is_allowed & np.isinf(sums)
            wanted = untried & _within(self._promising(sums) & _within(untried, 1), reach)
            reach *= 2
        self._has_dropped |= bool((is_allowed & np.isinf(sums)).any())
        return sums

    def _allowed_counts(self, states: Integers, day: int) -> Integers:
        """How many of the orders, from the smallest, are allowed and worth placing in each state."""
        room = np.maximum(self._largest_position - states.sum(axis=1), 0)
        largest = self._grid.clip_orders(states, room, day)
        return np.asarray(np.searchsorted(self._orders, largest, "right"), np.int64)

    def _promising(self, sums: Reals) -> np.ndarray:
        """The pairs that would be kept, and each state's best real order, whose neighbours may be better still."""
        tried = sums[np.isfinite(sums)]
        kept = _PAIRS_A_STATE * self._width
        promising = np.isfinite(sums)
        if tried.size > kept:
            promising = sums <= np.partition(tried, int(kept))[int(kept)]
        if sums.shape[1] > 1:
            promising[np.arange(len(sums)), 1 + sums[:, 1:].argmin(axis=1)] = True
        return promising

    def _between_the_best(self, sums: Reals) -> tuple[Integers, Integers]:
        """Rows, and for each the order at the lowest point of a parabola through its best and that one's neighbours."""
        best = sums.argmin(axis=1)
        rows = np.flatnonzero((best > 0) & (best < sums.shape[1] - 1))
        columns = best[rows, None] + np.array([-1, 0, 1])
        orders = self._orders[columns]
        shifts = vertex_shifts(orders, sums[rows[:, None], columns])
        cases = np.rint(shifts / self._grid.case_pack).astype(np.int64)
        refined = orders[:, 1] + cases * self._grid.case_pack
        is_new = (cases != 0) & (refined >= self._grid.smallest_order)
        return rows[is_new], refined[is_new]

    def _sums(self, frontier: _Frontier, rows: Integers, orders: Integers, period: _Period) -> Reals:
        self._pairs += rows.size
        days = np.full(rows.size, period.day, np.int64)
        demands = np.tile(period.demand, (rows.size, 1))
        return frontier.sums[rows] + self._correction.terms(frontier.states[rows], days, orders, demands)


def _within(marked: np.ndarray, reach: int) -> np.ndarray:
    """The cells that are at most ``reach`` columns from a marked one."""
    running = np.pad(marked, ((0, 0), (reach + 1, reach))).cumsum(axis=1)
    return np.asarray(running[:, 2 * reach + 1 :] > running[:, : -2 * reach - 1])
