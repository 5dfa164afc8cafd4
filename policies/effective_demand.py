"""Effective demand (Proposition 1), and the compiled rules that rest on it: equation 15, and balancing.

Let y_t be the state's t oldest entries together, and O_t the units that have left the queue, sold or expired,
after t periods. With lifetime m and lead time L, from O_0 = 0:

    O_t = max(min(O_{t−1} + D_t, y_{m+t−1}), y_t)   for t ≤ L, where demand beyond what has arrived is lost,
    O_t = max(O_{t−1} + D_t, y_t)                   for L < t < L + m,

and the last period only adds demand. For L = 0 that sum is the paper's D^m(x). The floor zeroes the CDF below
y_t and not at it, since on a grid y_t has an atom. Raising the position from q by one step costs

    (θ + c)·P(O_{L+m} ≤ q) − (h + r − c)·P(O_L + D > q) + h.

It takes one short convolution a period and no state space. All quantities are in grid steps.
"""

from typing import Any, NamedTuple

import numpy as np
from numba import carray, uint64

from perish_env.common.compiled import Integers, Kernel, Reals, jit, jit_loop
from perish_env.grid import Grid

_NEGLIGIBLE = 1e-18
_LIFETIME, _LEAD_TIME, _DAYS, _WIDTH, _HIGHEST_LEVEL, _EMPTY_ORDERS = range(6)
_HOLDING, _UNDERAGE, _OVERAGE, _CONSTANT, _TABLES = range(5)


@jit_loop
def _outflows(
    state: Integers, day: int, lifetime: int, mass: Reals, above: Reals, highest: int, unsold: Reals
) -> tuple[Reals, int, Reals, int]:
    """O_L, and O_{L+m} before its last demand: each as its probabilities and the outflow of the first.

    The second is complete only up to ``highest``, which must be at least the position. ``unsold``, unless
    empty, gains the probabilities of the outflow, from the position on, in each period of the order's life but the
    last.
    """
    lead_time, width = state.size + 1 - lifetime, mass.shape[1]
    chances, low = np.ones(1), 0
    waiting, waiting_low = chances, low
    expired, arrived = 0, state[:lifetime].sum()
    for time in range(state.size):
        today = (day + time) % len(mass)
        ceiling = arrived if time < lead_time else max(highest, low)
        added = np.zeros(min(ceiling - low + 1, chances.size + width - 1))
        for first in range(min(chances.size, added.size)):
            chance, start = chances[first], uint64(first)
            for demand in range(uint64(min(width, added.size - first))):
                added[start + demand] += chance * mass[today, demand]
            if time < lead_time:
                added[-1] += chance * above[today, min(added.size - 1 - first, width - 1)]
        if unsold.size and time >= lead_time:
            position = state.sum()
            for index in range(added.size):
                unsold[max(low + index - position, 0)] += added[index]
        expired += state[time]
        floor = min(max(expired - low, 0), added.size - 1)
        below = added[: floor + 1].sum()
        while below < _NEGLIGIBLE and floor < added.size - 1:
            floor += 1
            below += added[floor]
        added[floor] = below
        chances, low = added[floor:], max(low + floor, expired)
        if time + 1 < lead_time:
            arrived += state[lifetime + time]
        if time + 1 == lead_time:
            waiting, waiting_low = chances, low
    return waiting, waiting_low, chances, low


@jit
def _mean_of(table: Reals, day: int, chances: Reals, gap: int, before: float) -> float:
    """Σ chances[k]·table[day, gap − k], where the table is ``before`` left of 0 and level beyond its end."""
    total, top = 0.0, table.shape[1] - 1
    for index in range(chances.size):
        total += chances[index] * (table[day, min(gap - index, top)] if index <= gap else before)
    return total


@jit_loop
def _chances(state: Integers, day: int, lifetime: int, tables: Reals, levels: Integers) -> tuple[Reals, Reals]:
    """P(O_{L+m} ≤ q) and P(O_L + D > q) for each level q."""
    days, highest = tables.shape[1], max(levels.max(), state.sum())
    waiting, waiting_low, gone, gone_low = _outflows(state, day, lifetime, tables[0], tables[2], highest, np.empty(0))
    arrival, expiry = (day + state.size + 1 - lifetime) % days, (day + state.size) % days
    expires, runs_out = np.empty(levels.size), np.empty(levels.size)
    for index in range(levels.size):
        expires[index] = _mean_of(tables[1], expiry, gone, levels[index] - gone_low, 0.0)
        runs_out[index] = _mean_of(tables[2], arrival, waiting, levels[index] - waiting_low, 1.0)
    return expires, runs_out


@jit_loop
def _smallest_level(state: Integers, day: int, lifetime: int, tables: Reals, costs: Reals, low: int, high: int) -> int:
    """The smallest q in [low, high] that meets equation 15, or high + 1."""
    days = tables.shape[1]
    waiting, waiting_low, gone, gone_low = _outflows(
        state, day, lifetime, tables[0], tables[2], max(high, state.sum()), tables[0, 0, :0]
    )
    arrival, expiry = (day + state.size + 1 - lifetime) % days, (day + state.size) % days
    holding, underage, overage = costs[_HOLDING], costs[_UNDERAGE], costs[_OVERAGE]
    tie = 1e-13 * (holding + abs(underage) + overage)
    high += 1
    while low < high:
        level = (low + high) // 2
        expires = _mean_of(tables[1], expiry, gone, level - gone_low, 0.0)
        runs_out = _mean_of(tables[2], arrival, waiting, level - waiting_low, 1.0)
        if overage * expires - (holding + underage) * runs_out + holding + costs[_CONSTANT] >= -tie:
            high = level
        else:
            low = level + 1
    return low


@jit_loop
def _balanced_order(state: Integers, day: int, lifetime: int, tables: Reals, costs: Reals, most: int) -> int:
    """The order, up to ``most``, at which proportional balancing's two sides are closest."""
    days, position, unsold = tables.shape[1], state.sum(), np.zeros(most + 1)
    waiting, waiting_low, gone, gone_low = _outflows(
        state, day, lifetime, tables[0], tables[2], position + most, unsold
    )
    arrival, expiry = (day + state.size + 1 - lifetime) % days, (day + state.size) % days
    excess, held, previous = 0.0, 0.0, 0.0
    for order in range(most + 1):
        shortage = costs[_UNDERAGE] * _mean_of(tables[3], arrival, waiting, position + order - waiting_low, 0.0)
        balance = costs[_CONSTANT] * excess - shortage
        if balance >= -1e-13 * abs(costs[_UNDERAGE]):
            return order - 1 if order and -previous < balance else order
        previous, held = balance, held + unsold[order]
        expires = _mean_of(tables[1], expiry, gone, position + order - gone_low, 0.0)
        excess += costs[_HOLDING] * (held + expires) + costs[_OVERAGE] * expires
    return most


@jit
def _unpack(integers: Any, reals: Any) -> tuple[Reals, Reals]:
    tables = carray(reals, _TABLES + 4 * integers[_DAYS] * integers[_WIDTH])[_TABLES:]
    return tables.reshape(4, integers[_DAYS], integers[_WIDTH]), carray(reals, _TABLES)


def _balance(pointer: Any, day: int, integers: Any, reals: Any) -> int:
    tables, costs = _unpack(integers, reals)
    state = carray(pointer, integers[_LIFETIME] + integers[_LEAD_TIME] - 1)
    return _balanced_order(state, day, integers[_LIFETIME], tables, costs, integers[_EMPTY_ORDERS + day])


def _order(pointer: Any, day: int, integers: Any, reals: Any) -> int:
    lifetime, lead_time = integers[_LIFETIME], integers[_LEAD_TIME]
    state = carray(pointer, lifetime + lead_time - 1)
    position, empty_order = state.sum(), integers[_EMPTY_ORDERS + day]
    # Stock raises the level, but by no more than itself.
    low = max(position, empty_order)
    high = max(min(position + empty_order, integers[_HIGHEST_LEVEL]), low)
    if low == high:
        return low - position
    tables, costs = _unpack(integers, reals)
    # The level is nearly always near the low end, and a shorter range makes shorter convolutions.
    likely = high if lead_time else min(low + empty_order // 6 + 1, high)
    level = _smallest_level(state, day, lifetime, tables, costs, low, likely)
    if level > likely and likely < high:
        level = _smallest_level(state, day, lifetime, tables, costs, likely + 1, high)
    return min(level, high) - position


def _tables(grid: Grid) -> Reals:
    """For total demand, by day and k: P(D = k), P(D ≤ k), P(D > k) and E(D − k)+."""
    return np.array([grid.mass[2], grid.cdf[2], grid.above[2], grid.short])


def _kernel(function: Any, grid: Grid, costs: Reals, highest: int, empty_orders: list[int]) -> tuple[Kernel, float]:
    """The rule with its arrays, and its effort."""
    integers = np.array([grid.lifetime, grid.lead_time, grid.days, grid.width, highest, *empty_orders])
    window = (max(empty_orders) + 1) * (1 + grid.lead_time / 2)
    effort = 200 + 100 * grid.size + max(grid.size - 1, 0) * window * min(window, grid.width) / 12
    return Kernel(function, integers, np.concatenate([costs, _tables(grid).ravel()])), effort


def balancing_rule(grid: Grid, coefficient: float) -> tuple[Kernel, float]:
    """Proportional balancing as a compiled rule, and its effort. No order exceeds that of the empty state."""
    costs, empty = np.array([grid.holding, grid.underage, grid.overage, coefficient]), np.zeros(grid.size, np.int64)
    tables, orders = _tables(grid), []
    for day in range(grid.days):
        most = 16
        while (order := _balanced_order(empty, day, grid.lifetime, tables, costs, most)) == most:
            most *= 2
        orders.append(order + 1)
    kernel, effort = _kernel(_balance, grid, costs, 0, orders)
    return kernel, 3 * effort


class Marginals(NamedTuple):
    """For each level: P(the next unit expires), P(demand passes the level), and equation 12 a grid step."""

    expires: Reals
    runs_out: Reals
    internal: Reals


class Condition:
    """Equation 15 for one problem and one w_ex."""

    def __init__(self, grid: Grid, w_ex: float) -> None:
        self.grid = grid
        self._tables = _tables(grid)
        self._costs = np.array([grid.holding, grid.underage, grid.overage, grid.overage * w_ex])
        empty = np.zeros(grid.size, np.int64)
        empty_orders = [self.level(empty, day) for day in range(grid.days)]
        # Without a lead time, the level is highest where nothing can expire.
        never_expiring = grid.holding + self._costs[_CONSTANT] - (grid.holding + grid.underage) * grid.above[2] >= 0
        bounded = not grid.lead_time and never_expiring[:, -1].all()
        highest = int(never_expiring.argmax(axis=1).max()) if bounded else 2**62
        self.kernel, effort = _kernel(_order, grid, self._costs, highest, empty_orders)
        self.effort = 30.0 if highest <= min(empty_orders) else effort

    def level(self, state: Integers, day: int) -> int:
        """The smallest q that meets equation 15, which may be below the position."""
        grid, position, extra = self.grid, int(state.sum()), 16
        while grid.underage > 0:
            level = _smallest_level(state, day, grid.lifetime, self._tables, self._costs, 0, position + extra)
            if level <= position + extra or extra > grid.lifetime * grid.width:
                return level
            extra *= 2
        return 0

    def marginals(self, state: Integers, day: int, levels: Integers) -> Marginals:
        """The parts of the marginal internal cost at each level."""
        grid = self.grid
        expires, runs_out = _chances(state, day, grid.lifetime, self._tables, levels)
        internal = grid.overage * expires - (grid.holding + grid.underage) * runs_out + grid.holding
        return Marginals(expires, runs_out, internal)
