"""Control variates: a period's cost, with its noise taken out by a value function V.

Let Q(s, a) be the period's expected cost plus E V(next state). In place of the cost, count Q(s, a) − V(s). Along any
policy's path, with or without memory, the two sums differ only by terms of mean zero, and by V at the path's two
ends. So they have the same long-run mean for any V, and with a good V the second hardly varies.

**Any values.** The expectation is over a few *nodes* of demand. Let V̂ be the broken line through V at those. Then
E V̂ is exactly a weighted sum of V at the nodes, however few they are and however rough V is. Adding
V(next state) − V̂(the demand that came) keeps the mean of the difference at zero. Under a discount γ, both have the
weight γ, and the whole sum starts from V at the start.

**Optimal values.** Each order then has a *loss* against the optimal one, Q(x, a) − Q(x, a*), which is never negative.
A policy's cost is the optimum plus the mean of its losses, or under a discount, plus their discounted sum.
"""

import itertools
import math
from typing import NamedTuple, Protocol, Self

import numpy as np

from perish_env.common.compiled import Integers, Reals
from perish_env.engine import budgets, dynamics
from perish_env.engine.demand_table import DemandTable
from perish_env.engine.dynamics import FIFO, LIFO
from perish_env.engine.grid import Grid
from perish_env.engine.process import Start
from perish_env.estimation.lookahead import Lookahead, ValueFunction, distinct, tomorrows_values
from perish_env.exact.solve import Solution
from perish_env.exact.values import Values, most_demands
from perish_env.problem_process import ProblemProcess

_MOST_NODES = 32
_MOST_PAIRS = 240
_SPREADING = 1 / 3  # Nodes are as dense as this power of the probability, so the tails get some too.


class DemandNodes(NamedTuple):
    """One stream's nodes. Every table is indexed by day first.

    Attributes:
        demands, weights: The nodes in rising order and their weights, with zeros after the last.
        below, above: For each demand, the nodes on either side. A node has itself on both.
        share_above: For each demand, the weight of the node above it.
    """

    demands: Integers
    weights: Reals
    below: Integers
    above: Integers
    share_above: Reals

    @classmethod
    def of(cls, table: DemandTable, most: int) -> Self:
        """At most ``most`` nodes a day. Where no more demands than that can come, each is a node."""
        days = len(table.days)
        demands = np.zeros((days, most), np.int64)
        weights = np.zeros((days, most))
        below = np.zeros((days, table.width), np.int64)
        above = np.zeros((days, table.width), np.int64)
        share_above = np.zeros((days, table.width))
        for day, mass in enumerate(table.days):
            possible = np.flatnonzero(mass)
            nodes = _choose(possible, mass[possible], most)
            lower = np.searchsorted(nodes, possible, "right") - 1
            upper = np.searchsorted(nodes, possible, "left")
            share = (possible - nodes[lower]) / np.maximum(nodes[upper] - nodes[lower], 1)
            demands[day, : nodes.size] = nodes
            np.add.at(weights[day], lower, mass[possible] * (1 - share))
            np.add.at(weights[day], upper, mass[possible] * share)
            below[day, possible] = nodes[lower]
            above[day, possible] = nodes[upper]
            share_above[day, possible] = share
        return cls(demands, weights, below, above, share_above)

    def sides(self, demands: Integers, days: Integers) -> list[tuple[Integers, Reals]]:
        """The node below each demand with its weight, and then the node above with its own."""
        share = self.share_above[days, demands]
        return [(self.below[days, demands], 1 - share), (self.above[days, demands], share)]


def counts_for(fifo: DemandTable, lifo: DemandTable) -> tuple[int, int]:
    """The most nodes for each stream. The work grows with their product, of which the wider stream gets more."""
    if not (fifo.means.any() and lifo.means.any()):
        return _MOST_NODES, _MOST_NODES
    fifo_count = round(math.sqrt(_MOST_PAIRS * _breadth(fifo) / _breadth(lifo)))
    fifo_count = min(max(fifo_count, _MOST_PAIRS // _MOST_NODES), _MOST_NODES)
    return fifo_count, _MOST_PAIRS // fifo_count


def _breadth(table: DemandTable) -> float:
    return float(np.mean([((mass / mass.max()) ** _SPREADING).sum() for mass in table.days]))


def _choose(possible: Integers, chances: Reals, most: int) -> Integers:
    """The least and the greatest demand, and others between them."""
    if possible.size <= most:
        return possible
    inner = most - 2
    # No demand can be more than one node, so what the likeliest have over goes to the others.
    density = chances**_SPREADING
    ranked = np.sort(density)[::-1]
    scales = (inner - np.arange(inner)) / np.cumsum(ranked[::-1])[::-1][:inner]
    reach = np.cumsum(np.minimum(density * scales.max(), 1))
    places = np.searchsorted(reach, np.arange(inner) + 0.5)
    return np.unique(possible[[0, *places, -1]])


class Correction(Protocol):
    """What stands in for each period's cost.

    Attributes:
        effort: The work of a period, as ``budgets`` counts it.
        is_exact: Whether the base is the optimum, and each term is what an order loses.
        tolerance: How far the solver's own error can move the mean.
    """

    effort: float
    tolerance: float
    is_exact: bool

    def terms(self, states: Integers, days: Integers, orders: Integers, demands: Integers) -> Reals:
        """The term of each period, given its allowed order and its row of demand."""

    def base(self, start: Start) -> float:
        """What the mean of the terms is added to, or under a discount, their sum from ``start``."""


class Losses(Correction, Protocol):
    """The correction by an optimum's own values."""

    def best_orders_and_losses(self, states: Integers, days: Integers, orders: Integers) -> tuple[Integers, Reals]:
        """The optimal order in each state, and what the given one, which must be allowed, loses."""


class ValueCorrection:
    """The terms of any value function, in cash. ``value_effort`` is the work of one value."""

    is_exact = False
    tolerance = 0.0

    def __init__(self, grid: Grid, values: ValueFunction, value_effort: float, discount: float = 1.0) -> None:
        dynamics.EXPECTATION_SUPPORT.check(grid.features, "a correction by estimated values")
        self.grid = grid
        self.values = values
        self._discount = discount
        fifo_count, lifo_count = counts_for(grid.fifo, grid.lifo)
        self._fifo = DemandNodes.of(grid.fifo, fifo_count)
        self._lifo = DemandNodes.of(grid.lifo, lifo_count)
        bins = dynamics.Bins(self._fifo.demands, self._fifo.weights, self._lifo.demands, self._lifo.weights)
        self._lookahead = Lookahead(grid, bins)
        self.effort = budgets.correction(
            self._lookahead.most_branches, value_effort * grid.chain.successors.shape[1], grid.size
        )

    def base(self, start: Start) -> float:
        return 0.0 if self._discount == 1 else float(self.values(*ProblemProcess(self.grid).rows_of(start))[0])

    def q_values(self, states: Integers, days: Integers, orders: Integers) -> Reals:
        """Q for each state and its allowed order, over the nodes."""
        costs = self.grid.expect(states, orders, days) @ self.grid.prices
        return np.asarray(costs + self._discount * self._lookahead.expected(self.values, states, orders, days))

    def terms(self, states: Integers, days: Integers, orders: Integers, demands: Integers) -> Reals:
        terms = self.q_values(states, days, orders) - self.values(states, days)
        fifo_shares = self._fifo.share_above[days, demands[:, FIFO]]
        lifo_shares = self._lifo.share_above[days, demands[:, LIFO]]
        rows = np.flatnonzero(fifo_shares + lifo_shares)
        if rows.size:
            terms[rows] += self._discount * self._off_the_line(states[rows], days[rows], orders[rows], demands[rows])
        return terms

    def _off_the_line(self, states: Integers, days: Integers, orders: Integers, demands: Integers) -> Reals:
        """V(next state) − V̂(demand)."""
        errors = self._value_after(states, days, orders, demands)
        fifo_sides = self._fifo.sides(demands[:, FIFO], days)
        lifo_sides = self._lifo.sides(demands[:, LIFO], days)
        for (fifo, fifo_weights), (lifo, lifo_weights) in itertools.product(fifo_sides, lifo_sides):
            weights = fifo_weights * lifo_weights
            if weights.any():
                errors -= weights * self._value_after(states, days, orders, np.column_stack([fifo, lifo]))
        return errors

    def _value_after(self, states: Integers, days: Integers, orders: Integers, demands: Integers) -> Reals:
        return tomorrows_values(self.grid.chain, self.values, next_states(self.grid, states, orders, demands), days)


def next_states(grid: Grid, states: Integers, orders: Integers, demands: Integers) -> Integers:
    """Where each state, its allowed order and its row of demand lead."""
    stock = np.zeros((len(states), grid.size + 1), np.int64)
    stock[:, :-1] = states
    dynamics.period_of_all(stock, orders, demands, grid.packed_settings)
    return np.ascontiguousarray(stock[:, :-1])


class LossesOfValues:
    """The ``Losses`` by a problem's optimal values. Orders that lead to far more stock raise TooLargeError."""

    is_exact = True
    tolerance = 0.0

    def __init__(self, values: Values) -> None:
        self._values = values
        # Most orders are optimal, or have been met before.
        self.effort = 300 + most_demands(values.grid) * (budgets.TABLE_VALUE + 3 * values.grid.size) / 4

    def base(self, start: Start) -> float:
        values = self._values
        value = float(values.of_states(*ProblemProcess(values.grid).rows_of(start))[0])
        return values.average_cost if values.discount == 1 else value

    def terms(self, states: Integers, days: Integers, orders: Integers, demands: Integers) -> Reals:
        _, losses = self.best_orders_and_losses(states, days, orders)
        return losses

    def best_orders_and_losses(self, states: Integers, days: Integers, orders: Integers) -> tuple[Integers, Reals]:
        values = self._values
        values.cover(states, orders)
        best = values.best_orders(states, days)
        losses = np.zeros(len(states))
        wrong = np.flatnonzero(orders != best)
        q_given, q_best = (values.of_orders(states[wrong], chosen[wrong], days[wrong]) for chosen in (orders, best))
        losses[wrong] = np.maximum(q_given - q_best, 0)  # Between orders that tie, round-off has either sign.
        return best, losses


class OptimalLosses(LossesOfValues):
    """Those of a converged solution. The values are found only once an order differs from the solution's."""

    def __init__(self, solution: Solution, values: Values) -> None:
        super().__init__(values)
        self._solution = solution
        low, high = solution.bounds
        self._optimum = (low + high) / 2
        self.tolerance = (high - low) / 2

    def base(self, start: Start) -> float:
        is_empty = (start.state is None or not start.state.any()) and not start.day
        return self._optimum if self._values.discount == 1 or is_empty else super().base(start)

    def best_orders_and_losses(self, states: Integers, days: Integers, orders: Integers) -> tuple[Integers, Reals]:
        ranks = self._solution.space.ranks(states)
        rows = np.flatnonzero((ranks < 0) | (self._solution.table[days, ranks] != orders))
        best = orders.copy()
        losses = np.zeros(len(states))
        if rows.size:
            firsts, places = distinct(np.column_stack([states[rows], days[rows], orders[rows]]))
            asked = rows[firsts]
            found, lost = super().best_orders_and_losses(states[asked], days[asked], orders[asked])
            best[rows] = found[places]
            losses[rows] = lost[places]
        return best, losses
