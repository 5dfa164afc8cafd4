"""One policy followed through real sales."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from evaluation.evaluate import Evaluation, evaluate
from perish_env import Problem, dynamics
from perish_env.common.compiled import Integers, Reals
from perish_env.grid import COST_KINDS, UNLIMITED
from perish_env.problem import grid_of
from policies.rule import ordering_of

_PARTS = 10**6  # Real sales lie off the grid, so the replay counts in millionths of a step.


@dataclass(frozen=True, eq=False)
class Replay:
    """One policy's replayed days. Arrays hold a value a day, in real units.

    Attributes:
        policy: The fitted policy.
        predicted: Its long-run figures under the fitted demand.
        orders, stock, waste, lost_sales: What was ordered, left at the end of the day, expired and not sold.
        costs: The cost by kind. A purchase is charged when the unit is sold or wasted, so that the stock at
            either end of the replay counts for nothing.
    """

    policy: Any
    predicted: Evaluation
    orders: Reals
    stock: Reals
    waste: Reals
    lost_sales: Reals
    costs: dict[str, Reals]

    @property
    def cost(self) -> Reals:
        """The whole cost of each day."""
        return np.sum(list(self.costs.values()), axis=0)


def replay(problem: Problem, policy: Any, demand: Reals, days: Integers, warm_up: int = 0) -> Replay:
    """Follow ``policy`` through real ``demand``, on ``days`` of the cycle, and count all but the first ``warm_up``.

    Stock is tracked exactly. The policy sees it on its grid, with the running total rounded.
    """
    grid, ordering = grid_of(problem), ordering_of(policy, problem)
    settings = grid.settings._replace(
        max_order=min(grid.max_order * _PARTS, UNLIMITED), max_position=min(grid.max_position * _PARTS, UNLIMITED)
    ).packed()
    if demand.max(initial=0) / grid.step * _PARTS > UNLIMITED:
        raise ValueError(f"a replayed day's sales of {demand.max():g} are out of all proportion to the earlier days'")
    stock, counted = np.zeros((1, grid.size + 1), np.int64), []
    for quantity, day in zip(np.rint(demand / grid.step * _PARTS).astype(np.int64).tolist(), days, strict=True):
        state = np.diff((np.cumsum(stock[:, :-1], axis=1) + _PARTS // 2) // _PARTS, prepend=0)
        order = int(ordering.orders(state, np.array([day], np.int64))[0]) * _PARTS
        fifo, lifo = (quantity, 0) if problem.issuing == "fifo" else (0, quantity)
        counted.append(dynamics.packed_period(stock, 0, order, fifo, lifo, settings))
    tallies = np.array(counted[warm_up:], float).T
    steps = tallies / _PARTS
    priced = [
        steps[dynamics.SOLD] + steps[dynamics.WASTED],
        tallies[dynamics.PLACED],
        steps[dynamics.HELD],
        steps[dynamics.LOST],
        steps[dynamics.WASTED],
    ]
    costs = {kind: amounts * price for kind, amounts, price in zip(COST_KINDS, priced, grid.prices, strict=False)}
    units = grid.to_units(steps)
    kept = units[dynamics.HELD] - units[dynamics.WASTED]
    return Replay(
        policy,
        evaluate(problem, policy),
        units[dynamics.ORDERED],
        kept,
        units[dynamics.WASTED],
        units[dynamics.LOST],
        costs,
    )
