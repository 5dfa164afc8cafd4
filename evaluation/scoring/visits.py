"""The states that a policy visits and what its orders lose there, from its Markov chain or from a simulation."""

from collections.abc import Callable, Iterable
from typing import NamedTuple

import numpy as np

from perish_env.common.compiled import Integers, Reals
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Ordering
from perish_env.engine.simulation import BATCHES, SamplePath, Start
from perish_env.errors import UnsupportedError
from perish_env.estimation.lookahead import distinct
from perish_env.exact.stationary import discounted_visits, explore, occupancy

# From rows of states, days and orders: the best orders, and what the given ones lose.
LossFunction = Callable[[Integers, Integers, Integers], tuple[Integers, Reals]]

_STATES_ASKED_AGAIN = 200
_RARE = 20  # A row with fewer visits joins a group.
_GROUPS_BY_POSITION = 12
_MOST_DAYS_APART = 31


class Visits(NamedTuple):
    """A row for each state and order, in grid steps. In a group's row, those are means.

    Attributes:
        states, days, orders, best_orders: Where the policy was, what it ordered, and what is best there.
        shares: The share of periods, or their discounted number.
        losses: The share, times what the order loses.
        counts: The rows that each one stands for.
    """

    states: np.ndarray
    days: Integers
    orders: np.ndarray
    best_orders: np.ndarray
    shares: Reals
    losses: Reals
    counts: Integers

    def rows(self, chosen: np.ndarray) -> "Visits":
        """Those of a mask, or of a list of places."""
        return Visits(*(column[chosen] for column in self))


class Simulated(NamedTuple):
    """The visits of a simulation, the periods behind each row, and each batch's sum of losses."""

    visits: Visits
    periods: Integers
    batch_losses: Reals


def from_the_chain(grid: Grid, ordering: Ordering, judge: LossFunction, discount: float | None, start: Start) -> Visits:
    """The exact visits of a function of the state."""
    chain = explore(grid, ordering, start=start if discount else None)
    shares = discounted_visits(grid, chain, discount, start) if discount else occupancy(chain)
    states = chain.states.astype(np.int64)
    again = np.argsort(-shares)[:_STATES_ASKED_AGAIN]
    orders_again = grid.clip_orders(states[again], ordering.orders(states[again], chain.days[again]), chain.days[again])
    if (orders_again != chain.orders[again]).any():
        raise UnsupportedError(
            "the policy gave two orders for one state, so it has memory or is random: give values, and it is simulated"
        )
    is_visited = shares > 0
    states = states[is_visited]
    days = chain.days[is_visited]
    orders = chain.orders[is_visited]
    shares = shares[is_visited]
    best, losses = judge(states, days, orders)
    return Visits(states, days, orders, best, shares, shares * losses, np.ones(len(states), np.int64))


def from_a_run(pieces: Iterable[SamplePath], judge: LossFunction, scale: float) -> Simulated:
    """The visits along simulated paths. A period's share is its weight times ``scale``."""
    parts = []
    periods = []
    batch_losses = np.zeros(BATCHES)
    for path in pieces:
        orders = path.orders
        firsts, places = distinct(np.column_stack([path.states, path.days, orders]))
        best, losses = judge(path.states[firsts], path.days[firsts], orders[firsts])
        batch_losses += np.bincount(path.batches, path.weights * losses[places], BATCHES)
        shares = scale * _sums(places, path.weights)
        ones = np.ones(firsts.size, np.int64)
        parts.append(
            Visits(path.states[firsts], path.days[firsts], orders[firsts], best, shares, shares * losses, ones)
        )
        periods.append(np.bincount(places))
    visits = _joined(parts)
    firsts, places = distinct(np.column_stack([visits.states, visits.days, visits.orders]))
    merged = visits.rows(firsts)._replace(shares=_sums(places, visits.shares), losses=_sums(places, visits.losses))
    return Simulated(merged, np.bincount(places, np.concatenate(periods)).astype(np.int64), batch_losses)


def with_rare_states_grouped(run: Simulated) -> Visits:
    """Rare rows are grouped by day, by the size of the position, and by whether the order is too large or too small."""
    is_rare = run.periods < _RARE
    rare = run.visits.rows(is_rare)
    if not is_rare.any():
        return run.visits
    positions = rare.states.sum(axis=1)
    width = int(np.ptp(positions)) // _GROUPS_BY_POSITION + 1
    days_together = int(rare.days.max()) // _MOST_DAYS_APART + 1
    directions = np.sign(rare.orders - rare.best_orders) + 1
    firsts, places = distinct(np.column_stack([rare.days // days_together, positions // width, directions]))
    shares = _sums(places, rare.shares)

    def means(figures: np.ndarray) -> Reals:
        totals = np.zeros((firsts.size, figures.shape[1]))
        np.add.at(totals, places, figures * rare.shares[:, None])
        return np.asarray(totals / shares[:, None])

    orders, best_orders = means(np.column_stack([rare.orders, rare.best_orders])).T
    losses = _sums(places, rare.losses)
    groups = Visits(means(rare.states), rare.days[firsts], orders, best_orders, shares, losses, np.bincount(places))
    return _joined([run.visits.rows(~is_rare), groups])


def _sums(places: Integers, figures: Reals) -> Reals:
    return np.asarray(np.bincount(places, figures), float)


def _joined(parts: list[Visits]) -> Visits:
    return Visits(*(np.concatenate(column) for column in zip(*parts, strict=True)))
