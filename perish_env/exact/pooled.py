"""The Bellman operator where the ages of stock play no part, at two multiply-adds for each state and order.

With x on the shelf and q arriving tomorrow, the next shelf is (x − D)+ + q. For fixed later orders, write
G(x, q) = E V((x − D)+ + q). Moving one unit from the shelf to tomorrow's delivery matters only if D > x, so

    G(x, q) = G(x + 1, q − 1) + P(D > x)·[V(q) − V(q − 1)],

from G(x, 0) = V(x) − Σ P(D > d)·[V(x − d) − V(x − d − 1)] over d < x. With a lead time of one period, q is the order
itself. With none, the order joins x.

It solves a problem in which nothing expires. On a problem whose stock does expire, it solves the relaxation in which
stock lasts, and may be thrown away each night at the cost of waste. That optimum is a lower bound.
"""

from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from perish_env.common.compiled import Integers, Reals, jit_loop, jit_phase, unsigned
from perish_env.engine.grid import Grid
from perish_env.exact.operator import Operator
from perish_env.exact.space import PooledSpace

_PARTS_A_THREAD = 8
_NO_COST_YET = 1e300


class _RunLinks(NamedTuple):
    """Some runs of next states, and how each is reached.

    Attributes:
        runs: The runs. Of those that are reached from the same states, the smallest order comes first.
        orders: The order that leads to each, where the lead time is two or more.
        sources: The run that it is reached from if nothing arrives tomorrow. For q units, it is q runs further on.
    """

    runs: Integers
    orders: Integers
    sources: Integers


class _Limits(NamedTuple):
    """``excess`` is how far the space reaches above ``max_position``, where nothing may be ordered."""

    lead_time: int
    largest_entry: int
    largest_order: int
    excess: int


class _Costs(NamedTuple):
    """One day's P(D > d), the cost of each shelf before and after the order, each order's own, and a tie's width."""

    above: Reals
    before_ordering: Reals
    after_ordering: Reals
    ordering: Reals
    tie: float


@jit_phase
def _fill_without_delivery(values: Reals, first: int, length: int, costs: _Costs, expected: Reals) -> None:
    """G(x, 0) for one run, with the cost of a shelf that the order has joined."""
    for shelf in range(unsigned(length)):
        expected[shelf] = values[unsigned(first) + shelf] + costs.after_ordering[shelf]
    for demand in range(min(length - 1, costs.above.size)):
        chance = costs.above[demand]
        for left in range(unsigned(length - 1 - demand)):
            step = values[unsigned(first + 1) + left] - values[unsigned(first) + left]
            expected[unsigned(demand + 1) + left] -= chance * step


@jit_loop
def _sweep(
    links: _RunLinks, starts: Integers, limits: _Limits, costs: _Costs, values: Reals, results: Reals, choices: Integers
) -> None:
    """Lower ``results`` to Q wherever an order that leads to one of these runs is better."""
    expected = np.empty(costs.after_ordering.size)  # G, by x + q.
    is_order_later = limits.lead_time > 1
    most_joining = limits.largest_entry if is_order_later else limits.largest_order
    for link in range(links.runs.size):
        if links.orders[link] > limits.largest_order:
            continue
        first = starts[links.runs[link]]
        length = starts[links.runs[link] + 1] - first
        _fill_without_delivery(values, first, length, costs, expected)
        for joining in range(min(length - 1, most_joining) + 1):
            offset = unsigned(joining)
            if joining and limits.lead_time:
                step = values[first + joining] - values[first + joining - 1]
                for shelf in range(unsigned(min(length - joining, costs.above.size))):
                    expected[offset + shelf] += costs.above[shelf] * step
            order = links.orders[link] if is_order_later else joining
            source = unsigned(starts[links.sources[link] + joining] if is_order_later else 0)
            shelves = max(length - joining - limits.excess, 0) if order else length - joining
            own_cost = costs.ordering[order]
            for shelf in range(unsigned(shelves)):
                cost = expected[offset + shelf] + costs.before_ordering[shelf] + own_cost
                if cost < results[source + shelf] - costs.tie:
                    results[source + shelf] = cost
                    choices[source + shelf] = order


@jit_loop
def _after_disposal(values: Reals, starts: Integers, price: float, results: Reals) -> None:
    """Each state's value, if any part of its shelf may first be thrown away."""
    for run in range(starts.size - 1):
        least = _NO_COST_YET
        for rank in range(starts[run], starts[run + 1]):
            least = min(values[rank], least + price)
            results[rank] = least


def _links(space: PooledSpace, parts: int) -> list[_RunLinks]:
    """In parts that write to different states."""
    under_way = space.under_way.all_states()
    if not under_way.size:
        return [_RunLinks(*np.zeros((3, 1), np.int64))]
    sources = space.under_way.ranks(np.pad(under_way[:, :-1], ((0, 0), (1, 0))))
    runs = np.argsort(sources, kind="stable").astype(np.int64)
    ranked = sources[runs]
    cuts = np.unique(np.searchsorted(ranked, ranked[np.arange(1, parts) * runs.size // parts]))
    return [_RunLinks(part, under_way[part, -1], sources[part]) for part in np.split(runs, cuts)]


class Pooled(Operator):
    """T over a ``PooledSpace``. It records its orders in every sweep."""

    def __init__(self, grid: Grid, space: PooledSpace, discount: float, threads: int, pool: ThreadPoolExecutor) -> None:
        super().__init__(grid, space, discount, threads, pool)
        self._starts = space.starts
        self._parts = _links(space, 1 if self._threads == 1 else _PARTS_A_THREAD * self._threads)
        largest_order = min(space.largest_entry, grid.largest_allowed)
        excess = max(space.largest_position - grid.max_position, 0)
        self._limits = _Limits(grid.lead_time, space.largest_entry, largest_order, excess)
        self._kept = np.empty(space.states if grid.expires else 0)

        left_over, short = grid.demand.left_and_short(space.largest_position)
        newsvendor = grid.holding * left_over + grid.underage * short
        self.scale = float(np.abs(newsvendor).max()) + grid.fixed
        free = np.zeros_like(newsvendor)
        before, after = (newsvendor, free) if grid.lead_time else (free, newsvendor)
        self._costs = [
            _Costs(grid.demand.above[day], before[day], after[day], self._ordering_costs, 1e-14 * self.scale)
            for day in range(grid.days)
        ]

    def _sweep_day(self, day: int, mode: int, values: Reals, results: Reals) -> None:
        grid = self.grid
        if grid.expires:
            _after_disposal(values, self._starts, grid.overage, self._kept)
            values = self._kept
        limits = self._limits if grid.order_days[day] else self._limits._replace(largest_order=0)
        results.fill(_NO_COST_YET)

        def sweep(links: _RunLinks) -> None:
            _sweep(links, self._starts, limits, self._costs[day], values, results, self.table[day])

        self._share(sweep, self._parts)
