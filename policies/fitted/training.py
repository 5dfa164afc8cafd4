"""Approximate value iteration.

Shelves keep moving under the greedy order, with a little noise. In each round, the target at each of their states is a
damped step from V towards min over orders of (expected cost + E V(next state)), and the network takes some steps
towards those targets.

The result is checked on fresh demand, with the network to take out most of the noise. Along a run,
V(next state) − V(state) adds up to nothing. So the mean of expected cost + E V(next state) − V(state) is the average
cost, for any V and any rule. The better V is, the less that varies from state to state.
"""

from collections.abc import Iterator

import numpy as np

from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.engine import dynamics
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Ordering
from policies.fitted.greedy import Greedy
from policies.fitted.network import Network, NetworkTrainer, centred

SHELVES = 1_024
_STEPS_A_ROUND = 30
_BATCH = 256
_FIRST_RATE = 3e-3
_LAST_RATE = 1e-4
_DAMPING = 0.8
_GUIDED_SHARE = 0.1  # Of the rounds, in which the shelves still follow the quick rule.
_AVERAGED_SHARE = 0.1  # Of the rounds, at the end, whose weights are averaged.
_NUDGED = 0.25  # The share of orders that are nudged.
_NUDGE = 0.5  # In deviations of demand.
_RANDOM = 0.003  # The share of orders that are drawn at random.
# With lumpy orders, the best policy may order far more and then skip a delivery. No nudge leads to those states.
_RANDOM_WITH_LUMPY_ORDERS = 0.1
_SHELVES_A_MOVED_ONE = 64
_MOST_NAMED_DAYS = 31
_DAYS_AHEAD = 14

_CHECKED_SHELVES = 256
_CHECKED_PERIODS = 14
_FINENESS = 6  # Times the bins that the search for orders has, so that its errors do not favour it.


class Trajectories:
    """Many shelves that start empty, on days spread over the cycle, and meet demand of their own."""

    def __init__(self, grid: Grid, count: int, generator: np.random.Generator) -> None:
        self._grid = grid
        self._generator = generator
        self._stock = np.zeros((count, grid.size + 1), np.int64)
        self.days = np.arange(count, dtype=np.int64) % grid.days

    @property
    def states(self) -> Integers:
        return self._stock[:, :-1].copy()

    def advance(self, orders: Integers) -> None:
        """One period."""
        grid = self._grid
        orders = grid.clip_orders(self.states, orders, self.days)
        demands = grid.draw_for(self._generator, self.days)
        self.days = demands[:, dynamics.TOMORROW].copy()
        dynamics.period_of_all(self._stock, orders, demands, grid.packed_settings)

    def visit_every_regime(self) -> None:
        """Move a few shelves to each regime, since a rare or passing one needs its values too."""
        grid = self._grid
        if not grid.chain.is_cycle:
            count = max(len(self.days) // _SHELVES_A_MOVED_ONE, grid.days)
            moved = self._generator.choice(len(self.days), count, replace=False)
            self.days[moved] = np.arange(count) % grid.days


def _day_features(grid: Grid, deviation: float) -> Reals:
    """Which day or regime it is, or in a long cycle, the coming days' demand and order days."""
    if grid.days == 1:
        return np.zeros((1, 0))
    if grid.chain.lap <= _MOST_NAMED_DAYS:
        return np.eye(grid.days) * 2
    ahead = np.arange(grid.days)[:, None] + np.arange(min(grid.size + 3, _DAYS_AHEAD))
    figures = [grid.mean_demand / deviation, grid.demand.deviations / deviation, grid.order_days * 1.0]
    scaled = [(figure - figure.mean()) / max(figure.std(), 1) for figure in figures]
    return np.hstack([figure.take(ahead, mode="wrap") for figure in scaled])


def _trainer(grid: Grid, sample: Integers, deviation: float, generator: np.random.Generator) -> NetworkTrainer:
    """Its features are the entries and their running totals, scaled to their spread in ``sample``."""
    to_features = np.hstack([np.eye(grid.size), np.triu(np.ones((grid.size, grid.size)))])
    to_features /= np.maximum((sample @ to_features).std(axis=0), deviation / 2)
    offsets = np.tile(-(sample @ to_features).mean(axis=0), (grid.days, 1))
    day_features = np.hstack([offsets, _day_features(grid, deviation), np.zeros((grid.days, 1))])
    return NetworkTrainer(to_features, day_features, generator)


def train(greedy: Greedy, guide: Ordering, rounds: int, seed: int) -> Iterator[Network]:
    """The network after each round. ``guide`` is a quick rule, which shows where to start."""
    grid = greedy.grid
    generator = np.random.default_rng(seed)
    deviation = max(float(np.sqrt(np.mean(grid.demand.deviations**2))), 0.05 * grid.average_demand, 1.0)
    shelves = Trajectories(grid, SHELVES, generator)
    random_share = _RANDOM_WITH_LUMPY_ORDERS if grid.has_lumpy_orders else _RANDOM

    def explore(orders: Integers) -> None:
        chance = generator.random(SHELVES)
        nudge = generator.normal(0, max(_NUDGE * deviation, grid.case_pack), SHELVES)
        wanted = np.where(chance < _NUDGED, orders + nudge, orders)
        nudged = np.rint(wanted / grid.case_pack).astype(np.int64) * grid.case_pack
        anything = generator.integers(greedy.largest_order + 1, size=SHELVES)
        tried = np.where(chance > 1 - random_share, anything, nudged)
        shelves.advance(greedy.allowed(shelves.states, tried, shelves.days))
        shelves.visit_every_regime()

    for _ in range(2 * grid.size + 4):
        explore(guide.orders(shelves.states, shelves.days))
    trainer = _trainer(grid, shelves.states, deviation, generator)
    network = trainer.network()
    mean = trainer.weights.copy()
    averaged = 0
    for done in range(rounds):
        states = shelves.states
        days = shelves.days
        progress = done / rounds
        orders, backed_up = greedy.best(network, states, days, in_bulk=True)
        values = network.values(states, days)
        targets = centred(values + _DAMPING * (backed_up - values), days)
        if progress < 1 - _AVERAGED_SHARE:
            trainer.rescale(max(float(targets.std()), 1e-6 * float(np.abs(greedy.prices).max()), 1e-30))
        rate = _LAST_RATE + (_FIRST_RATE - _LAST_RATE) * (1 - progress) ** 2
        trainer.train(states, days, targets, _STEPS_A_ROUND, _BATCH, rate)
        network = trainer.network()
        explore(guide.orders(states, days) if progress < _GUIDED_SHARE else orders)
        averaged = averaged + 1 if progress > 1 - _AVERAGED_SHARE else 1
        mean += (trainer.weights - mean) / averaged
        yield trainer.network(mean.copy())


def costs_by_shelf(grid: Grid, network: Network, ordering: Ordering, seed: int) -> Reals:
    """Independent estimates of the average cost. A seed gives every rule the same demand."""
    fine = Greedy(grid, _FINENESS)
    generator = np.random.default_rng([seed, 1])
    shelves = Trajectories(grid, _CHECKED_SHELVES, generator)
    chain = grid.chain
    if not chain.is_cycle:
        shelves.days = generator.choice(grid.days, _CHECKED_SHELVES, p=chain.shares).astype(np.int64)
    burn_in = 4 * grid.size + 8
    # V's constant for each day cancels over whole cycles. A long cycle is covered by the shelves' different days.
    periods = chain.lap * -(-_CHECKED_PERIODS // chain.lap) if chain.lap <= 2 * _CHECKED_PERIODS else _CHECKED_PERIODS
    terms = np.zeros((periods, _CHECKED_SHELVES))
    visited = np.zeros((periods, _CHECKED_SHELVES), np.int64)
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
