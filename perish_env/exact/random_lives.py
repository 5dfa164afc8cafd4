"""The Bellman operator where units arrive with random lives, and at once. It never lists an order's outcomes.

Let G(y) be the expected cost from a shelf y after delivery, and (T G)(y) = Σ_k p_k·G(y + one unit of life k). An order
of q is T applied q times, with that order's chances p.

A shelf of n units is a state x with |x| ≤ n, and n − |x| fresh units. With states sorted by their totals, such a layer
is the first so many. One more fresh unit leaves x as it is, and any other leads to a later state, so T works in place,
from one layer to the next smaller one. The orders that end in layer n go down together, a lane for each.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from perish_env.common.compiled import Integers, Reals, jit_loop, unsigned
from perish_env.engine import dynamics
from perish_env.engine.grid import Grid
from perish_env.exact.operator import Operator
from perish_env.exact.space import Space


class _Links(NamedTuple):
    """States by their place in the order of totals.

    Attributes:
        ends: How many states have a total up to each number.
        with_one_more: By state and entry, the state with one more unit there.
        without_oldest, without_newest: The state after one unit of FIFO demand, and of LIFO demand.
        aged: The state without its oldest entry, as the next one would be with no demand and no fresh unit.
        oldest, totals: Each state's oldest entry, and the sum of all.
    """

    ends: Integers
    with_one_more: np.ndarray
    without_oldest: np.ndarray
    without_newest: np.ndarray
    aged: np.ndarray
    oldest: np.ndarray
    totals: np.ndarray


def _links(space: Space, states: Integers, places: Integers) -> _Links:
    def place_of(changed: Integers) -> np.ndarray:
        return places[space.ranks(changed)].astype(np.int32)  # One outside the space is never followed.

    def without(entries: Integers) -> np.ndarray:
        return place_of(states - np.eye(space.size, dtype=np.int64)[entries] * (totals > 0)[:, None])

    totals = states.sum(axis=1)
    is_stocked = states > 0
    return _Links(
        np.cumsum(np.bincount(totals)),
        np.column_stack([place_of(states + unit) for unit in np.eye(space.size, dtype=np.int64)]),
        without(is_stocked.argmax(axis=1)),
        without(space.size - 1 - is_stocked[:, ::-1].argmax(axis=1)),
        place_of(np.pad(states[:, 1:], ((0, 0), (0, 1)))),
        states[:, 0].astype(np.int32),
        totals.astype(np.int32),
    )


@jit_loop
def _after_demand(values: Reals, state: int, met: int, cdf: Reals, without_one: np.ndarray) -> float:
    """The mean value of what demand leaves of ``state``, if its first ``met`` units fall on other stock."""
    demand = min(met, cdf.size - 1)
    mean = cdf[demand] * values[state]
    while state and demand + 1 < cdf.size:
        state = without_one[unsigned(state)]
        demand += 1
        mean += (cdf[unsigned(demand)] - cdf[unsigned(demand - 1)]) * values[unsigned(state)]
    return float(mean + (1 - cdf[demand]) * values[0])


@jit_loop
def _after_lifo_demand(values: Reals, cdf: Reals, links: _Links) -> Reals:
    means = np.empty(values.size)
    for state in range(values.size):
        means[state] = _after_demand(values, state, 0, cdf, links.without_newest)
    return means


@jit_loop
def _layer(total: int, values: Reals, costs: Reals, cdf: Reals, chances: Reals, links: _Links, results: Reals) -> None:
    """Fill ``results`` with Q of each state and the order that brings it up to ``total``.

    ``costs`` is the period's, by the oldest entry. ``chances`` is by life and lane: one lane, or one for each order
    from 1.
    """
    more = links.with_one_more
    fresh = links.with_one_more.shape[1]
    for state in range(links.ends[total]):
        younger = links.aged[state]
        for _ in range(total - links.totals[state]):
            younger = more[unsigned(younger), fresh - 1]
        oldest = links.oldest[state]
        results[state] = costs[oldest] + _after_demand(values, younger, oldest, cdf, links.without_oldest)
    lanes = min(chances.shape[1], total)
    if not lanes:
        return
    table = np.empty((links.ends[total - 1], lanes))
    for units in range(1, total + 1):
        first = min(units, lanes) - 1
        for state in range(links.ends[total - units]):
            state_row = table[state]
            if units == 1:
                for lane in range(lanes):
                    state_row[lane] = chances[fresh, lane] * results[state]
                for life in range(fresh):
                    value = results[unsigned(more[state, life])]
                    for lane in range(lanes):
                        state_row[lane] += chances[life, lane] * value
            else:
                for lane in range(unsigned(first), unsigned(lanes)):
                    state_row[lane] *= chances[fresh, lane]
                for life in range(fresh):
                    other = unsigned(more[state, life])
                    for lane in range(unsigned(first), unsigned(lanes)):
                        state_row[lane] += chances[life, lane] * table[other, lane]
        for state in range(links.ends[total - units - 1] if units < total else 0, links.ends[total - units]):
            results[state] = table[state, first]


@jit_loop
def _least(q: Reals, starts: Integers, totals: np.ndarray, ordering: Reals, tie: float) -> tuple[Reals, Integers]:
    """Each state's least Q, and the smallest order that has it."""
    least = np.full(totals.size, 1e300)
    orders = np.zeros(totals.size, np.int64)
    for total in range(starts.size - 1):
        for state in range(starts[total + 1] - starts[total]):
            order = total - totals[state]
            if order < ordering.size and q[starts[total] + state] + ordering[order] < least[state] - tie:
                least[state] = q[starts[total] + state] + ordering[order]
                orders[state] = order
    return least, orders


def lanes_of(grid: Grid, space: Space) -> int:
    """One, or where lives depend on the order, one for each."""
    return max(space.largest_order, 1) if grid.life_law is not None and grid.life_law[1].any() else 1


class RandomLives(Operator):
    """T over a space that is a whole simplex: any entry may hold the largest position."""

    def __init__(self, grid: Grid, space: Space, discount: float, threads: int, pool: ThreadPoolExecutor) -> None:
        super().__init__(grid, space, discount, threads, pool)
        states = space.all_states()
        top = space.largest_position
        self._ranks = np.argsort(states.sum(axis=1), kind="stable")
        self._places = np.argsort(self._ranks)
        self._links = _links(space, states[self._ranks], self._places)
        self._starts = np.append(0, np.cumsum(self._links.ends))
        self._q = np.empty(self._starts[-1])
        self._chances = np.ascontiguousarray(grid.life_chances(np.arange(1, lanes_of(grid, space) + 1)).T)
        totals, oldest = np.divmod(np.arange((top + 1) ** 2), top + 1)
        shelves = np.zeros((totals.size, grid.size), np.int64)
        shelves[:, 0] = np.minimum(oldest, totals)
        prices = np.zeros(dynamics.TALLIES)
        prices[[dynamics.HELD, dynamics.LOST, dynamics.WASTED]] = grid.holding, grid.underage, grid.overage
        fresh = totals - shelves[:, 0]
        tallies = (grid.expect_delivered(shelves, fresh, np.full_like(totals, day)) for day in range(grid.days))
        self._costs = [(tally @ prices).reshape(top + 1, top + 1) for tally in tallies]
        self.scale = float(np.abs(self._costs).max()) + grid.fixed

    def _fill_q(self, day: int, values: Reals) -> None:
        grid = self.grid
        links = self._links
        values = values[self._ranks]
        if grid.has_lifo:
            values = _after_lifo_demand(values, grid.lifo.cdf[day], links)
        chances = self._chances if grid.order_days[day] else self._chances[:, :0].copy()

        def fill(total: int) -> None:
            _layer(
                total,
                values,
                self._costs[day][total],
                grid.fifo.cdf[day],
                chances,
                links,
                self._q[self._starts[total] :],
            )

        self._share(fill, list(range(self.space.largest_position, -1, -1)))

    def _sweep_day(self, day: int, mode: int, values: Reals, results: Reals) -> None:
        self._fill_q(day, values)
        ordering = self._ordering_costs[: None if self.grid.order_days[day] else 1]
        least, orders = _least(self._q, self._starts, self._links.totals, ordering, 1e-14 * self.scale)
        results[self._ranks] = least
        self.table[day, self._ranks] = orders

    def q_values(self, day: int, values: Reals, states: Integers, orders: Integers) -> Reals:
        """Q of each state and its allowed order, with ``values`` for the next day."""
        self._fill_q(day, self.seen_from_the_day_before(values))
        places = self._starts[states.sum(axis=1) + orders] + self._places[self.space.ranks(states)]
        return np.asarray(self._q[places] + self._ordering_costs[orders])
