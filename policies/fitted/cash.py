"""The network's values in cash, as ``Optimal`` gives its own.

The network charges a purchase when the unit is sold or wasted, and is fitted only up to a constant for each day. So
the cash value is the network's, less c × the position, plus a constant k for each day. With r the mean of min Q − V on
a day, plus c × its mean demand, the Bellman equation gives k(day) − E k(next day) = r − g,
where g is the long-run mean of r.
"""

import numpy as np

from perish_env.common.compiled import Integers, Reals
from perish_env.common.threads import one_blas_thread
from policies.fitted.greedy import Greedy
from policies.fitted.network import Network
from policies.fitted.training import Trajectories

_FEWEST_SHELVES = 128
_PERIODS = 24


class CashValues:
    """Estimates of the cash cost to go, less that from an empty shelf on day 0.

    Attributes:
        average_cost: The estimate of g that they go with.
        effort: The work of a search for the best order, as ``budgets`` counts it.
    """

    def __init__(self, greedy: Greedy, network: Network) -> None:
        self._greedy = greedy
        self._network = network
        self._single = Network(*(part.astype(np.float32) for part in network))
        self.effort = greedy.effort
        grid = greedy.grid
        self._purchase = grid.settings.purchase
        residuals = self._mean_residuals()
        self.average_cost = grid.chain.mean(residuals) + grid.purchase_of_demand
        self._constants = grid.chain.totals(residuals + self._purchase * grid.mean_demand)
        self._constants_of_orders = self._constants - residuals
        empty = np.zeros((1, grid.size), np.int64)
        first_day = np.zeros(1, np.int64)
        self._constants -= self.of_network(empty, first_day)[0]
        self._constants_of_orders -= self.of_states(empty, first_day)[0]

    def _mean_residuals(self) -> Reals:
        """The mean of min Q − V on each day, along the greedy orders."""
        grid = self._greedy.grid
        shelves = Trajectories(grid, max(_FEWEST_SHELVES, grid.days), np.random.default_rng(0))
        totals = np.zeros(grid.days)
        counts = np.zeros(grid.days)
        burn_in = 2 * grid.size + 4
        with one_blas_thread():
            for time in range(burn_in + _PERIODS):
                states = shelves.states
                days = shelves.days
                orders, least = self._greedy.best(self._single, states, days, in_bulk=True)
                if time >= burn_in:
                    totals += np.bincount(days, least - self._single.values(states, days), grid.days)
                    counts += np.bincount(days, minlength=grid.days)
                shelves.advance(orders)
                shelves.visit_every_regime()
        return totals / counts

    def of_network(self, states: Integers, days: Integers) -> Reals:
        """V straight from the network, in single precision. It is the quickest."""
        values = self._single.values(states, days) + self._constants[days]
        return values - self._purchase * states.sum(axis=1) if self._purchase else values

    def of_states(self, states: Integers, days: Integers) -> Reals:
        """V as the least Q."""
        _, least = self._greedy.best(self._network, states, days)
        return self._in_cash(least, states, days)

    def of_orders(self, states: Integers, orders: Integers, days: Integers) -> Reals:
        """Q for each state and its order, which must be allowed."""
        return self._in_cash(self._greedy.costs(self._network, states, orders, days), states, days)

    def best_orders_and_losses(self, states: Integers, days: Integers, orders: Integers) -> tuple[Integers, Reals]:
        """The order of least Q in each state, and what the given one loses against it."""
        best, least = self._greedy.best(self._single, states, days, in_bulk=True)
        losses = self._greedy.costs(self._single, states, orders, days) - least
        is_worse = (orders != best) & (losses > 0)  # The search does not try every order, so one may beat it.
        return np.where(is_worse, best, orders), np.where(is_worse, losses, 0.0)

    def _in_cash(self, q_values: Reals, states: Integers, days: Integers) -> Reals:
        return np.asarray(q_values + self._constants_of_orders[days] - self._purchase * states.sum(axis=1))
