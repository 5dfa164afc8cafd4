"""A rule's average cost on fresh demand, with the value network to take out most of the noise.

Along a run, V(next state) − V(state) adds up to nothing. So the mean of expected cost + E V(next state) − V(state) is
the average cost, for any V and any rule. The better V is, the less that varies from state to state.
"""

import numpy as np

from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Ordering
from policies.fitted.greedy import Greedy
from policies.fitted.network import Network
from policies.fitted.training import Trajectories

_SHELVES = 256
_PERIODS = 14
_FINENESS = 6  # Times the bins that the search for orders has, so that its errors do not favour it.


def costs_by_shelf(grid: Grid, network: Network, ordering: Ordering, seed: int) -> Reals:
    """Independent estimates of the average cost. A seed gives every rule the same demand."""
    fine = Greedy(grid, _FINENESS)
    generator = np.random.default_rng([seed, 1])
    shelves = Trajectories(grid, _SHELVES, generator)
    chain = grid.chain
    if not chain.is_cycle:
        shelves.days = generator.choice(grid.days, _SHELVES, p=chain.shares).astype(np.int64)
    burn_in = 4 * grid.size + 8
    # V's constant for each day cancels over whole cycles. A long cycle is covered by the shelves' different days.
    periods = chain.lap * -(-_PERIODS // chain.lap) if chain.lap <= 2 * _PERIODS else _PERIODS
    terms = np.zeros((periods, _SHELVES))
    visited = np.zeros((periods, _SHELVES), np.int64)
    for time in progress.each("checking", range(-burn_in, periods), burn_in + periods):
        states = shelves.states
        days = shelves.days
        orders = ordering.orders(states, days)
        if time >= 0:
            terms[time] = fine.costs(network, states, orders, days) - network.values(states, days)
            visited[time] = days
        shelves.advance(orders)
    if not chain.is_cycle:
        terms = _at_long_run_shares(terms, visited, chain.shares)
    return np.asarray(terms.mean(axis=0) + grid.purchase_of_demand)


def _at_long_run_shares(terms: Reals, regimes: Integers, shares: Reals) -> Reals:
    """The terms, less the luck of how often each regime came. V's constants cancel only at those shares."""
    counts = np.bincount(regimes.ravel(), minlength=shares.size)
    means = np.bincount(regimes.ravel(), terms.ravel(), shares.size) / np.maximum(counts, 1)
    return np.asarray(terms - means[regimes] + np.average(means, weights=np.where(counts > 0, shares, 0)))
