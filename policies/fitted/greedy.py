"""The order that is best for a value network V: the least of the period's expected cost plus E V(next state).

The period's cost is exact. The expectation of V is over each demand where the spread is a few steps, and otherwise
over bins of demand, so that its work does not grow with the scale.
"""

import math
from typing import NamedTuple

import numpy as np

from perish_env.common.compiled import Integers, Reals
from perish_env.engine import caps, dynamics
from perish_env.engine.demand_table import DemandTable
from perish_env.engine.grid import UNLIMITED, Grid
from perish_env.estimation.lookahead import Lookahead, distinct, vertex_shifts
from policies.engine.search import orders_at
from policies.fitted.network import Network

_TAIL = 1e-5  # Beyond this chance, at either end, demand joins the last bin.
_WIDE = 7.0  # Demand is binned from a standard deviation of so many steps.
_BINS_A_DEVIATION = 2.0
_MOST_BINS = 64
_COARSE_ORDERS = 24  # For one state, a wide pass is quicker than several.
_COARSE_ORDERS_WITH_TWO_STREAMS = 8
_COARSE_ORDERS_IN_BULK = 6  # For many states at once, several narrow passes are quickest.
_NEIGHBOURS = np.array([-1, 0, 1])
_RESOLUTION = 0.5  # Of the halving, in standard deviations, where demand is binned.


def _binned(table: DemandTable, fineness: int) -> tuple[Integers, Reals]:
    """By day, each bin's mean demand and its chance. Odd widths keep those means near whole steps."""
    tail = _TAIL / fineness**4
    most = _MOST_BINS * fineness
    demands = np.zeros((len(table.days), most), np.int64)
    chances = np.zeros((len(table.days), most))
    for day, (mass, deviation) in enumerate(zip(table.days, table.deviations, strict=True)):
        low, high = np.searchsorted(np.cumsum(mass), [tail, 1 - tail])
        width = 1
        if deviation >= _WIDE * fineness:
            width += 2 * int(deviation / (_BINS_A_DEVIATION * fineness) / 2)
        units = np.arange(mass.size)
        bins = np.minimum((np.clip(units, low, high) - low) // width, most - 1)
        totals = np.bincount(bins, mass)
        sums = np.bincount(bins, mass * units)
        used = np.flatnonzero(totals)
        demands[day, : used.size] = np.rint(sums[used] / totals[used])
        chances[day, : used.size] = totals[used]
    return demands, chances


class _Bracket(NamedTuple):
    """For each state, the best place so far between its nearest tried neighbours, and their costs."""

    places: Integers
    costs: Reals

    def with_more(self, places: Integers, costs: Reals) -> "_Bracket":
        """After trying these too. An infinite cost was not tried."""
        places = np.hstack([self.places, places])
        costs = np.hstack([self.costs, costs])
        order = np.argsort(np.where(np.isinf(costs), UNLIMITED, places), axis=1, kind="stable")
        return _around_the_least(np.take_along_axis(places, order, 1), np.take_along_axis(costs, order, 1))

    def vertex(self) -> Integers:
        """The lowest point of the parabola through the three, or the best where there is none."""
        return np.asarray(self.places[:, 1] + np.rint(vertex_shifts(self.places, self.costs)), np.int64)


def _around_the_least(places: Integers, costs: Reals) -> _Bracket:
    """From rows of places in rising order."""
    rows = np.arange(len(costs))[:, None]
    columns = costs.argmin(axis=1)[:, None] + _NEIGHBOURS
    within = np.minimum(np.maximum(columns, 0), costs.shape[1] - 1)
    return _Bracket(places[rows, within], np.where(within == columns, costs[rows, within], np.inf))


class Greedy:
    """One problem's search for orders. Purchases are charged when a unit is sold or wasted, as in the solver."""

    def __init__(self, grid: Grid, fineness: int = 1) -> None:
        self.grid = grid
        self.largest_order = caps.searched_order(grid)
        self.largest_position = caps.searched_position(grid)
        has_two_streams = grid.has_lifo and grid.fifo.means.any()
        self._coarse_orders = _COARSE_ORDERS_WITH_TWO_STREAMS if has_two_streams else _COARSE_ORDERS
        # With lumpy orders, Q has a dip for each number of days that an order may last, and a narrow pass misses some.
        self.coarse_orders_in_bulk = self._coarse_orders if grid.has_lumpy_orders else _COARSE_ORDERS_IN_BULK
        fifo, lifo = (_binned(table, fineness) for table in (grid.fifo, grid.lifo))
        self.lookahead = Lookahead(grid, dynamics.Bins(*fifo, *lifo))
        tried = 2 * math.log2(self.largest_order // grid.case_pack + 2)
        # About a third of the outcomes are distinct.
        self.effort = tried * (1_000 + 100 * self.lookahead.most_outcomes)
        deviation = float(np.median(grid.demand.deviations))
        self._resolution = max(int(_RESOLUTION * deviation / grid.case_pack), 1) if deviation >= _WIDE else 1
        prices = grid.settings._replace(purchase=0.0, shortage=grid.underage, waste=grid.overage).prices()
        self.prices = np.pad(prices, (0, dynamics.TALLIES - prices.size))

    def allowed(self, states: Integers, orders: Integers, days: Integers) -> Integers:
        """Each order, cut to one that the problem allows and the search would try."""
        room = np.clip(self.largest_position - states.sum(axis=1), 0, self.largest_order)
        return self.grid.clip_orders(states, np.clip(orders, 0, room), days)

    def costs(self, network: Network, states: Integers, orders: Integers, days: Integers) -> Reals:
        """Q for each state and its order, which must be allowed."""
        costs = self.grid.expect(states, orders, days) @ self.prices
        return np.asarray(costs + self.lookahead.expected(network.values, states, orders, days))

    def best(
        self, network: Network, states: Integers, days: Integers, *, in_bulk: bool = False
    ) -> tuple[Integers, Reals]:
        """Each state's best order and its Q. A search ``in_bulk`` may start from fewer orders, to save time."""
        coarse = self.coarse_orders_in_bulk if in_bulk else self._coarse_orders
        if len(states) == 1:
            return self._search(network, states, days, coarse)
        firsts, places = distinct(np.column_stack([states, days]).astype(np.int32))
        orders, costs = self._search(network, states[firsts], days[firsts], coarse)
        return orders[places], costs[places]

    def _search(self, network: Network, states: Integers, days: Integers, coarse: int) -> tuple[Integers, Reals]:
        """Over places in the list of allowed orders, where place 0 is no order: coarsely, and then by halves.

        Under wide demand Q is smooth, so the halving stops early, and the lowest point of a parabola is tried last.
        """
        grid = self.grid

        def costs_at(places: Integers, is_new: np.ndarray) -> Reals:
            rows = np.nonzero(is_new)[0]
            costs = np.full(places.shape, np.inf)
            costs[is_new] = self.costs(network, states[rows], orders_at(grid, places[is_new]), days[rows])
            return costs

        largest = self.allowed(states, np.full(len(states), self.largest_order, np.int64), days)
        last = np.maximum((largest - grid.smallest_order) // grid.case_pack + 1, 0)[:, None]
        # Where ordering nothing is a dip of its own, the search is over real orders. The smallest is often the best.
        lowest = int(grid.has_lumpy_orders)
        stride = np.maximum(-(-(last - lowest) // coarse), 1)
        places = lowest + stride * np.arange(coarse + 1)
        if grid.has_lumpy_orders:
            places = np.hstack([np.zeros_like(last), places])
        costs = costs_at(np.minimum(places, last), places < last + stride)
        nothing = costs[:, 0].copy()
        costs[:, :lowest] = np.inf
        best = _around_the_least(np.minimum(places, last), costs)
        while (is_open := stride > self._resolution).any():
            stride = (stride + 1) // 2
            places = best.places[:, 1:2] + stride * np.array([-1, 1])
            best = best.with_more(places, costs_at(places, is_open & (places >= lowest) & (places <= last)))
        if self._resolution > 1:
            places = best.vertex()[:, None]
            best = best.with_more(places, costs_at(places, places != best.places[:, 1:2]))
        least = best.costs[:, 1]
        return np.where(nothing <= least, 0, orders_at(grid, best.places[:, 1])), np.minimum(nothing, least)
