"""The policy of least cost over the first so many periods."""

from typing import Self

import numpy as np

from perish_env import Problem
from perish_env.common.compiled import Integers
from perish_env.common.formats import Content
from perish_env.demand import MAX_GRID_POINTS
from perish_env.errors import real_number, whole_number
from perish_env.exact.horizon import SUPPORT, OrderTable, solve_within
from perish_env.exact.solve import MEMORY_LIMIT
from perish_env.exact.space import kind_of_space
from perish_env.problem import grid_of
from policies.base import Figures
from policies.solved import SolvedByPeriod

_ROUND_OFF = 1e-12


class HorizonOptimal(SolvedByPeriod):
    """What ``Optimal.fit`` gives with a ``horizon``. Its order depends on the period, which is counted from 0."""

    _kind = "horizon-optimal"
    _support = SUPPORT
    converged = True
    horizon: int

    def __init__(self, problem: Problem, tables: list[OrderTable], cost: float) -> None:
        super().__init__(problem)
        self._tables = self._wider = tables
        self._cost = cost
        self.horizon = sum(len(table.orders) for table in tables)

    @property
    def bounds(self) -> tuple[float, float]:
        """The optimal cost a period, from an empty shelf on day 0, lies between these."""
        margin = _ROUND_OFF * abs(self._cost) + self._grid.round_off
        return self._cost - margin, self._cost + margin

    @property
    def _is_optimal(self) -> bool:
        return True

    @classmethod
    def _fit(cls, problem: Problem, horizon: int, memory_limit: float, threads: int | None) -> Self:
        SUPPORT.check(grid_of(problem).features, "the optimum over a horizon")
        tables, total = solve_within(grid_of(problem), horizon, memory_limit, threads)
        return cls(problem, tables, total / horizon)

    def _in_period(self, period: int, states: Integers, days: Integers) -> Integers:
        grid = self._grid
        regimes = days
        if grid.chain.is_cycle:
            regimes = days - period % grid.days
            if regimes.any():
                raise ValueError(f"period {period} falls on day {period % grid.days} of the cycle: give the period")
        orders = _look_up(self._tables, period, states, regimes)
        if (is_outside := orders < 0).any():
            orders[is_outside] = self._beyond_the_table(period, states[is_outside], regimes[is_outside])
        return orders

    def _beyond_the_table(self, period: int, states: Integers, regimes: Integers) -> Integers:
        """It solves again over more states. At a position above them all, nothing may be ordered, or is worth it."""
        space = self._wider[0].space
        largest = int(space.limited_entries(states).max(initial=0))
        if largest > space.largest_entry and (_look_up(self._wider, period, states, regimes) < 0).any():
            self._wider, _ = solve_within(self._grid, self.horizon, MEMORY_LIMIT, largest_entry=largest)
        return np.maximum(_look_up(self._wider, period, states, regimes), 0)

    def _figures(self) -> Figures:
        return {"horizon": self.horizon, "bounds": self.bounds}

    def _stored(self) -> Content:
        tables = [
            {"largest_entry": space.largest_entry, "largest_position": space.largest_position, "orders": orders}
            for space, orders in self._tables
        ]
        return {"cost": self._cost, "tables": tables}

    @classmethod
    def _restore(cls, problem: Problem, stored: Content) -> Self:
        grid = grid_of(problem)
        tables = []
        for table in stored["tables"]:
            orders = table["orders"]
            entry = whole_number("largest_entry", table["largest_entry"], 0, max(orders.size, 2 * MAX_GRID_POINTS))
            most_position = entry * (grid.size + 1) if grid.expires else orders.size
            position = whole_number("largest_position", table["largest_position"], entry, most_position)
            space = kind_of_space(grid.expires)(grid.size, entry, position)
            is_of_its_shape = orders.shape[1:] == (len(grid.chain.stages[0]), space.states)
            if not is_of_its_shape or orders.dtype.kind != "u" or orders.max() > entry:
                raise ValueError("its table of orders does not match its problem")
            tables.append(OrderTable(space, orders))
        if not tables:
            raise ValueError("it has no table of orders")
        return cls(problem, tables, real_number("cost", stored["cost"]))


def _look_up(tables: list[OrderTable], period: int, states: Integers, regimes: Integers) -> Integers:
    """The orders, and −1 for a state outside the period's table."""
    for space, orders in tables:
        if period < len(orders):
            ranks = space.ranks(states)
            return np.where(ranks < 0, -1, orders[period, regimes, ranks].astype(np.int64))
        period -= len(orders)
    raise IndexError(period)
