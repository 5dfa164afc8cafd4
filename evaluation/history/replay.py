"""One policy followed through real sales."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from evaluation.evaluate import Evaluation, Scorer
from perish_env import Problem, budgets, dynamics
from perish_env.common.compiled import Integers, Reals
from perish_env.grid import COST_KINDS, PARTS, UNLIMITED
from perish_env.problem import grid_of
from policies.rule import ordering_of


@dataclass(frozen=True, eq=False)
class Replay:
    """One policy's replayed days. Arrays hold a value a day, in real units.

    Attributes:
        policy: The fitted policy.
        predicted: Its long-run figures under the fitted demand, or the mean of what its scenarios said of each day.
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
    shelf, ordering = Shelf(problem), ordering_of(policy, problem)
    for quantity, day in zip(shelf.in_parts(demand).tolist(), days, strict=True):
        state = np.diff((np.cumsum(shelf.stock[:, :-1], axis=1) + PARTS // 2) // PARTS, prepend=0)
        shelf.meet(int(ordering.orders(state, np.array([day], np.int64))[0]) * PARTS, quantity)
    scorer = Scorer(problem, share=budgets.BACKTEST_SHARE)
    ordering = scorer.ordering(policy)  # A new one, since a user's rule may have memory.
    return shelf.as_replay(policy, scorer.exactly(ordering) or scorer.simulated(ordering), warm_up)


class Shelf:
    """Stock that starts empty and meets real sales. It counts in parts of a step."""

    def __init__(self, problem: Problem) -> None:
        self._grid, self._is_fifo = grid_of(problem), problem.issuing == "fifo"
        self._settings = self._grid.settings_in(PARTS).packed()
        self.stock = np.zeros((1, self._grid.size + 1), np.int64)
        self._tallies: list[tuple[int, ...]] = []

    @property
    def state(self) -> Reals:
        """In real units."""
        return np.asarray(self._grid.to_units(self.stock[0, :-1] / PARTS))

    def in_parts(self, units: Reals) -> Integers:
        """Real units as parts."""
        parts = np.rint(units / self._grid.step * PARTS)
        if parts.max(initial=0) > UNLIMITED:
            raise ValueError(
                f"a replayed day's sales of {units.max():g} are out of all proportion to the earlier days'"
            )
        return np.asarray(parts, np.int64)

    def meet(self, order: int, demand: int) -> None:
        """Run one day."""
        fifo, lifo = (demand, 0) if self._is_fifo else (0, demand)
        self._tallies.append(dynamics.packed_period(self.stock, 0, order, fifo, lifo, self._settings))

    def expect(self, order: int, demands: Integers) -> Reals:
        """The mean tallies of the coming day over equally likely demands, in steps."""
        streams = np.zeros((len(demands), 2), np.int64)
        streams[:, dynamics.FIFO if self._is_fifo else dynamics.LIFO] = demands
        shelves, orders = self.stock.repeat(len(demands), axis=0), np.full(len(demands), order, np.int64)
        return _as_charged(
            np.ones(len(demands)) @ dynamics.period_of_all(shelves, orders, streams, self._settings)
        ) / len(demands)

    def as_replay(self, policy: Any, predicted: Evaluation, warm_up: int) -> Replay:
        """The days so far, but for the first ``warm_up``."""
        tallies = np.array(self._tallies[warm_up:], float)
        costs = dict(zip(COST_KINDS, (_as_charged(tallies) * self._grid.prices).T, strict=False))
        units = self._grid.to_units(tallies.T / PARTS)
        orders, waste, lost = units[dynamics.ORDERED], units[dynamics.WASTED], units[dynamics.LOST]
        return Replay(policy, predicted, orders, units[dynamics.HELD] - waste, waste, lost, costs)


def _as_charged(tallies: Reals) -> Reals:
    """Tallies of parts as tallies of steps, in which a unit counts as ordered when it is sold or wasted."""
    charged = tallies / PARTS
    counts = [dynamics.PLACED, dynamics.ANY_WASTE, dynamics.EMPTIED, dynamics.CUT]
    charged[..., counts] = tallies[..., counts]
    charged[..., dynamics.ORDERED] = charged[..., dynamics.SOLD] + charged[..., dynamics.WASTED]
    return charged
