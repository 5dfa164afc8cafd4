"""Equation 15 and proportional balancing for one problem, on the kernels of ``effective_demand``."""

import math
from functools import cached_property
from typing import NamedTuple

import numpy as np

from perish_env.common.compiled import Integers, Kernel, Reals
from perish_env.engine import budgets
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Ordering
from policies.engine.effective_demand import (
    LevelBounds,
    OutflowModel,
    balanced_order,
    balancing_kernel,
    chances_at,
    marginal_kernel,
    pack,
    smallest_level,
)

_NO_HIGHEST_LEVEL = 2**62
_FIXED_LEVEL = 30  # The work of equation 15, where its level cannot depend on the stock.
_BALANCING_FACTOR = 3  # The work of balancing, against equation 15.


def balancing_rule(grid: Grid, coefficient: float) -> tuple[Kernel, float]:
    """Proportional balancing as a compiled rule, and its effort. No order exceeds that of the empty state."""
    model = OutflowModel.of(grid, coefficient)
    empty = np.zeros(grid.size, np.int64)
    orders = []
    for day in range(grid.days):
        most = 16
        while (order := balanced_order(empty, day, model, most)) == most:
            most *= 2
        orders.append(order + 1)
    kernel = pack(balancing_kernel, model, LevelBounds(grid.size, _NO_HIGHEST_LEVEL, np.array(orders, np.int64)))
    return kernel, _BALANCING_FACTOR * order_effort(grid, max(orders))


def _work_of_one_day(lifetime: int, lead_time: int, largest_order: int, lowest: int, spread: int) -> float:
    """An order by equation 15: a convolution a period, with demand on ``spread`` grid points from ``lowest``."""
    size = lifetime + lead_time - 1
    window = (largest_order + 1) * (1 + lead_time / 2)
    effort = 200 + 100 * size + max(size - 1, 0) * window * min(window, lowest + spread) / 12
    if effort <= budgets.SLOW_ORDER:
        return effort
    # Long convolutions need a closer count. They shrink to the spread of demand, and end once all stock must be gone.
    window = min(1.4 * window, 0.6 * spread * math.sqrt(lifetime))
    periods = min(size - 1, lead_time + window / lowest if lowest else size)
    return max(500 * size + periods * window * min(window / 2, spread) / 8, budgets.SLOW_ORDER)


def order_effort(grid: Grid, largest_order: int) -> float:
    """The work of one order by equation 15."""
    demand = grid.demand
    one_day = _work_of_one_day(grid.ages, grid.lead_time, largest_order, grid.width - demand.spread, demand.spread)
    return one_day * len(grid.chain.stages[0])


def unit_of_w_ex(grid: Grid) -> float:
    """The cost of a grid step that w_ex is a multiple of: that of waste, or where nothing expires, of holding."""
    return grid.overage if grid.expires else grid.holding


class Marginals(NamedTuple):
    """For each level: P(the next unit expires), P(demand passes the level), and equation 12 a grid step."""

    expires: Reals
    runs_out: Reals
    internal: Reals


class MarginalCondition:
    """Equation 15 for one problem and one w_ex."""

    def __init__(self, grid: Grid, w_ex: float) -> None:
        self.grid = grid
        self._model = OutflowModel.of(grid, unit_of_w_ex(grid) * w_ex)

    def ordering(self) -> Ordering:
        """The rule that orders up to ``level``."""
        grid = self.grid
        rule = self._rule
        if rule.highest_level <= rule.empty_orders.min():
            return Ordering.compiled(grid, self._kernel, _FIXED_LEVEL)
        return Ordering.compiled(grid, self._kernel, order_effort(grid, int(rule.empty_orders.max())))

    @cached_property
    def _rule(self) -> LevelBounds:
        grid = self.grid
        empty = np.zeros(self.grid.size, np.int64)
        empty_orders = np.array([self.level(empty, day) for day in range(grid.days)], np.int64)
        # Without a lead time, the level is highest where nothing can expire.
        is_enough = grid.holding + self._model.constant - (grid.holding + grid.underage) * grid.demand.above >= 0
        is_bounded = not grid.lead_time and is_enough[:, -1].all()
        return LevelBounds(
            grid.size, int(is_enough.argmax(axis=1).max()) if is_bounded else _NO_HIGHEST_LEVEL, empty_orders
        )

    @cached_property
    def _kernel(self) -> Kernel:
        return pack(marginal_kernel, self._model, self._rule)

    def level(self, state: Integers, day: int) -> int:
        """The smallest q that meets equation 15, which may be below the position."""
        grid = self.grid
        position = int(state.sum())
        extra = 16
        while grid.underage > 0:
            level = smallest_level(state, day, self._model, 0, position + extra)
            if level <= position + extra or extra > grid.ages * grid.width:
                return level
            extra *= 2
        return 0

    def marginals(self, state: Integers, day: int, levels: Integers) -> Marginals:
        """The parts of the marginal internal cost at each level."""
        grid = self.grid
        expires, runs_out = chances_at(state, day, self._model, levels)
        internal = grid.overage * expires - (grid.holding + grid.underage) * runs_out + grid.holding
        return Marginals(expires, runs_out, internal)
