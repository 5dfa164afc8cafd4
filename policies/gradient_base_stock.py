"""Base stock whose level follows a stochastic gradient of the cost.

The gradient comes from a second shelf, which orders up to one grid step less and meets the same sales. It has no more
stock than the real one, as a rule, so those sales are all that it needs to know of demand. With g the real shelf's cost
in period t less the second's, the level is multiplied by

    exp(−rate × g / (√((r − c)·(h + (θ + c)/m)) × t^0.75)).

The root is a typical size of g. That form had the least regret of the twelve that were tried on random FIFO problems.
"""

import math
from typing import Self

import numpy as np

from perish_env import Problem
from perish_env.common.compiled import Integers
from perish_env.engine import dynamics
from perish_env.engine.grid import MAX_QUANTITY
from perish_env.errors import real_number
from policies.base import Figures
from policies.learner import Learner, Means

RATE = 0.4  # The best on the training family of the track `unknown-demand`.
_DECAY = 0.75
_LARGEST_CHANGE = math.log(2)  # A fixed cost, or nearly free stock, gives gradients far from the typical size.


class GradientBaseStock(Learner):
    """Starts from the mean demand of ``AdaptiveExternality``'s prior for each period until a delivery."""

    _kind = "gradient-base-stock"

    def __init__(self, problem: Problem, means: Means | None = None, rate: float = RATE) -> None:
        super().__init__(problem, means)
        self.rate = real_number("rate", rate, 0, 1e6)

    @classmethod
    def fit(cls, problem: Problem, means: Means | None = None, rate: float = RATE) -> Self:
        """The learner, which has nothing to fit before it sees sales.

        Args:
            problem: The problem, whose demand is never read.
            means: As for ``AdaptiveExternality``.
            rate: The size of its steps.

        Returns:
            The learner.

        Raises:
            UnsupportedError: If the problem has ``lifo_demand`` or ``arrival_life``.
        """
        return cls(problem, means, rate)

    def _begin(self, count: int) -> "_Levels":
        return _Levels(self, count)

    def _figures(self) -> Figures:
        return {"means": self.means, "rate": self.rate}


class _Levels:
    def __init__(self, learner: GradientBaseStock, count: int) -> None:
        self._grid = grid = learner._grid
        low, high = (mean / grid.step for mean in learner.means)
        mean = (high - low) / math.log((high + 1) / (low + 1)) - 1 if high > low else low
        self._levels = np.full(count, max((grid.lead_time + 1) * mean, 1))
        typical = math.sqrt(abs(grid.underage) * (grid.holding + grid.overage / grid.ages))
        self._stride = learner.rate / (typical or grid.settings.shortage or 1)
        self._stream = dynamics.FIFO if learner.problem.issuing == "fifo" else dynamics.LIFO
        self._shelves = np.zeros((2, count, grid.size + 1), np.int64)  # The real one, and the second.
        self._orders = np.zeros((2, count), np.int64)
        self._periods = 0

    def orders(self, states: Integers, days: Integers) -> Integers:
        grid = self._grid
        self._shelves[0, :, :-1] = states
        for less, shelves in enumerate(self._shelves):
            short = np.maximum(np.rint(self._levels).astype(np.int64) - less - shelves.sum(axis=1), 0)
            in_cases = -(-short // grid.case_pack) * grid.case_pack
            wanted = np.where(short > 0, np.maximum(in_cases, grid.smallest_order), 0)
            self._orders[less] = grid.clip_orders(shelves, wanted, days)
        return self._orders[0].copy()

    def learn(self, sales: Integers, sold_out: np.ndarray) -> None:
        grid = self._grid
        demands = np.zeros((sales.size, dynamics.COLUMNS), np.int64)
        demands[:, self._stream] = sales
        real, second = (
            dynamics.period_of_all(shelves, orders, demands, grid.packed_settings)
            for shelves, orders in zip(self._shelves, self._orders, strict=True)
        )
        self._periods += 1
        gradient = (real - second) @ grid.prices
        change = np.clip(-self._stride * gradient / self._periods**_DECAY, -_LARGEST_CHANGE, _LARGEST_CHANGE)
        self._levels = np.clip(self._levels * np.exp(change), 1, MAX_QUANTITY)
