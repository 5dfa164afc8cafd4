"""The optimal cash cost to go, V, and that of each order, Q.

With g the optimal average cost, Q(x, a) = E[cost − g + V(next state)] and V(x) is the least of them. V is zero for the
empty shelf on day 0. Under a discount γ, Q(x, a) = E[cost + γ·V(next state)], and V is the whole discounted cost.

The solver charges a purchase when the unit is sold or wasted, and leaves out c × demand. A period's cash cost is that
plus c × (demand + the growth of the position). So V is the solver's value, less c × the position, plus a constant for
each day.
"""

import functools
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.engine import caps, dynamics
from perish_env.engine.features import CLASSIC, NO_EXPIRY, ORDER_RULES, REGIMES, Support
from perish_env.engine.grid import Grid
from perish_env.exact.random_lives import RandomLives
from perish_env.exact.solve import (
    MAX_STATE_ACTIONS,
    MEMORY_LIMIT,
    Solution,
    check_size,
    solve,
    space_for,
    values_by_day,
)
from perish_env.exact.space import PooledSpace, Space

_TOLERANCE = 1e-10

SUPPORT = Support(CLASSIC | ORDER_RULES | {REGIMES, NO_EXPIRY}, "simulate instead")
_ENTRIES_AT_ONCE = 1_000_000


class Values:
    """A solve that keeps its values. It is made when first needed, and again over more states where that is needed.

    ``known`` is a solution that spares the first solve. ``most_state_actions`` then limits only the wider ones.
    """

    def __init__(
        self,
        grid: Grid,
        discount: float = 1.0,
        memory_limit: float = MEMORY_LIMIT,
        most_state_actions: int = MAX_STATE_ACTIONS,
        known: Solution | None = None,
    ) -> None:
        self.grid = grid
        self.discount = discount
        self.memory_limit = memory_limit
        self._most_state_actions = most_state_actions
        self._known = known
        self._space: Space | None = None

    @functools.cached_property
    def _smallest(self) -> Space:
        return space_for(self.grid, discount=self.discount)

    def check_size(self) -> None:
        """Refuse at once where even the smallest solve is too large."""
        self._check_size(self._smallest)

    def _check_size(self, space: Space) -> None:
        is_known = self._known is not None and space == self._known.space
        most = MAX_STATE_ACTIONS if is_known else self._most_state_actions
        check_size(self.grid, space, self.memory_limit, most, keep_values=True, discount=self.discount)

    def _solve(self, space: Space) -> Solution:
        known = self._known
        if known is not None and known.last_iterate is not None and space == known.space:
            return known
        return solve(self.grid, space, _TOLERANCE, discount=self.discount)

    def _space_for(self, states: Integers, orders: Integers) -> Space:
        grid = self.grid
        known = self._space or self._smallest
        if grid.life_law is not None:
            # After j more orders, the stock that is left is at most all but the j oldest entries.
            cap = self._smallest.largest_order
            left = np.cumsum(states[:, ::-1], axis=1)[:, ::-1]
            later = np.pad(left, ((0, 0), (0, 1))) + cap * np.arange(grid.lifetime) + np.maximum(orders, cap)[:, None]
            position = min(max(known.largest_position, int(later.max(initial=0))), grid.max_position)
            return Space(grid.size, position, position, max(known.largest_order, int(orders.max(initial=0))))
        entry = max(known.largest_entry, int(known.limited_entries(states).max(initial=0)), int(orders.max(initial=0)))
        position = max(known.largest_position, int((states.sum(axis=1) + orders).max(initial=0)))
        if not grid.expires:  # Stock above max_position can stay there, so those states are solved too.
            return PooledSpace.within(grid.size, entry, position)
        if position > known.largest_position or entry > known.largest_entry:
            position = max(position, caps.largest_position(grid))
        return Space.within(grid.size, entry, min(position, grid.max_position))

    def cover(self, states: Integers, orders: Integers) -> None:
        """Solve over these states, all that these orders lead to, and all that follows under optimal orders."""
        space = self._space_for(states, orders)
        if space == self._space:
            return
        self._check_size(space)
        with progress.task("finding the optimal values"):
            solution = self._solve(space)
            self._table = values_by_day(self.grid, solution, self.discount)
        self._solution = solution._replace(last_iterate=None)
        self._space = space
        # What each period's cost is measured from.
        self.average_cost = sum(solution.bounds) / 2 if self.discount == 1 else 0.0
        self._offsets = self._constants()

    def _constants(self) -> Reals:
        """Each day's. The table counts a lap's cost from values that are zero for the empty shelf at its end."""
        grid = self.grid
        chain = grid.chain
        first_days = chain.stages[0]
        left_out = self.discount * chain.transitions[:, first_days] @ self._table[first_days, 0]
        constants = chain.totals(left_out + grid.settings.purchase * grid.mean_demand, self.discount)
        return np.asarray(constants - self._table[0, 0] if self.discount == 1 else constants)

    def of_states(self, states: Integers, days: Integers) -> Reals:
        """V for each state."""
        self.cover(states, np.zeros(len(states), np.int64))
        return self._looked_up(states, days)

    def of_nearest(self, states: Integers, days: Integers) -> Reals:
        """V of each state, less any stock beyond the smallest solve's. It needs no other solve."""
        space = self._smallest
        if self._space is None:
            self.cover(np.zeros((1, space.size), np.int64), np.zeros(1, np.int64))
        return self._looked_up(space.nearest(states), days)

    def of_orders(self, states: Integers, orders: Integers, days: Integers) -> Reals:
        """Q for each state and its order, which must be allowed."""
        self.cover(states, orders)
        if self.grid.life_law is None or not orders.any():
            return self._one_period_on(states, orders, days)
        grid = self.grid
        results = np.empty(len(states))
        with ThreadPoolExecutor(1) as pool:
            operator = RandomLives(grid, self._solution.space, self.discount, 1, pool)
            for day in np.unique(days).tolist():
                rows = days == day
                tomorrow = grid.chain.transitions[day]
                constant = grid.settings.purchase * grid.mean_demand[day] + self.discount * tomorrow @ self._offsets
                results[rows] = operator.q_values(day, tomorrow @ self._table, states[rows], orders[rows]) + constant
        return np.asarray(results - self.average_cost - grid.settings.purchase * states.sum(axis=1))

    def _looked_up(self, states: Integers, days: Integers) -> Reals:
        ranks = self._solution.space.ranks(states)
        values = self._table[days, ranks] + self._offsets[days] - self.grid.settings.purchase * states.sum(axis=1)
        beyond = np.flatnonzero(ranks < 0)
        if beyond.size:  # Stock above max_position, where nothing may be ordered until it has fallen.
            unique, places = np.unique(np.column_stack([states[beyond], days[beyond]]), axis=0, return_inverse=True)
            nothing = np.zeros(len(unique), np.int64)
            values[beyond] = self._one_period_on(unique[:, :-1].copy(), nothing, unique[:, -1].copy())[places.ravel()]
        return np.asarray(values)

    def _one_period_on(self, states: Integers, orders: Integers, days: Integers) -> Reals:
        totals = self.grid.expect_delivered(states, orders, days) @ self.grid.prices - self.average_cost
        for part in outcomes(self.grid, states, orders, days):
            following = self._looked_up(part.states, part.days)
            totals[part.rows] += self.discount * following.reshape(part.rows.size, -1) @ part.chances
        return np.asarray(totals)

    def best_orders(self, states: Integers, days: Integers) -> Integers:
        """The optimal order in each state."""
        self.cover(states, np.zeros(len(states), np.int64))
        ranks = self._solution.space.ranks(states)
        return np.where(ranks < 0, 0, self._solution.table[days, ranks])


class Outcomes(NamedTuple):
    """For some ``rows`` of one day: each outcome's chance, and by row and outcome, the next state, day and tallies."""

    rows: Integers
    chances: Reals
    states: Integers
    days: Integers
    tallies: Integers


def possible_demands(grid: Grid, day: int) -> tuple[Integers, Reals]:
    """Every row of FIFO demand, LIFO demand and tomorrow's day that can come, and its chance."""
    chain = grid.chain
    chances = np.multiply.outer(np.outer(grid.fifo.days[day], grid.lifo.days[day]), chain.chances[day])
    demands = np.ascontiguousarray(np.argwhere(chances > 0), np.int64)
    demands[:, dynamics.TOMORROW] = chain.successors[day, demands[:, dynamics.TOMORROW]]
    return demands, chances[chances > 0]


def most_demands(grid: Grid) -> int:
    """The most such rows on any day."""
    pairs = zip(grid.fifo.days, grid.lifo.days, strict=True)
    most_pairs = max(np.count_nonzero(fifo) * np.count_nonzero(lifo) for fifo, lifo in pairs)
    return int(most_pairs * grid.chain.successors.shape[1])


def outcomes(grid: Grid, states: Integers, orders: Integers, days: Integers) -> Iterator[Outcomes]:
    """Those of each state and its order, in parts of bounded size."""
    if orders.any() or grid.lead_time:
        SUPPORT.check(grid.features, "a period's outcomes")
    for day in np.unique(days).tolist():
        demands, chances = possible_demands(grid, day)
        on_day = np.flatnonzero(days == day)
        size = max(_ENTRIES_AT_ONCE // (len(chances) * (grid.size + dynamics.TALLIES)), 1)
        for first in range(0, on_day.size, size):
            rows = on_day[first : first + size]
            stock = np.pad(states[rows].astype(np.int64), ((0, 0), (0, 1))).repeat(len(chances), axis=0)
            all_demands = np.tile(demands, (rows.size, 1))
            placed = orders[rows].repeat(len(chances))
            tallies = dynamics.period_of_all(stock, placed, all_demands, grid.settings_by_day[day])
            yield Outcomes(rows, chances, stock[:, :-1], all_demands[:, dynamics.TOMORROW], tallies)
