"""A period's cost, with its luck taken out by a value function V.

Let Q(s, a) be the period's expected cost plus E V(next state). In place of the cost, count Q(s, a) − V(s). Along any
policy's path, with or without memory, the two sums differ only by terms of mean zero, and by V at the path's two
ends. So they have the same long-run mean for any V, and with a good V the second hardly varies.

The expectation is over a few nodes of demand, so it is exactly that of V̂, the broken line through V at those nodes.
Adding V(next state) − V̂(the demand that came) keeps the mean of the difference at zero. Under a discount γ, both
have the weight γ, and the whole sum starts from V at the start.
"""

import itertools
from typing import Protocol

import numpy as np

from perish_env.common.compiled import Integers, Reals
from perish_env.engine import budgets, dynamics
from perish_env.engine.dynamics import FIFO, LIFO
from perish_env.engine.grid import Grid
from perish_env.engine.simulation import Start
from perish_env.estimation.lookahead import Lookahead, ValueFunction, tomorrows_values
from perish_env.estimation.nodes import Nodes, counts_for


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
        self._fifo = Nodes.of(grid.fifo, fifo_count)
        self._lifo = Nodes.of(grid.lifo, lifo_count)
        bins = dynamics.Bins(self._fifo.demands, self._fifo.weights, self._lifo.demands, self._lifo.weights)
        self._lookahead = Lookahead(grid, bins)
        self.effort = budgets.correction(
            self._lookahead.most_branches, value_effort * grid.chain.successors.shape[1], grid.size
        )

    def base(self, start: Start) -> float:
        return 0.0 if self._discount == 1 else float(self.values(*start.as_rows(self.grid))[0])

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
