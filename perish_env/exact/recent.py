"""The last few chains that took long to solve, so that another rule with the same chain need not be solved again.

Under a tight limit on orders, many parameters of a rule, and many rules, place the same order in every state.
"""

import collections
from typing import NamedTuple

import numpy as np

from perish_env.common.compiled import Integers, Kernel, Reals
from perish_env.engine import dynamics
from perish_env.engine.grid import Grid

_KEPT = 4
_MOST_ENTRIES = 2_000_000  # Of a chain's states. A larger one is not kept.
_FIRST_COMPARED = 64


class SolvedChain(NamedTuple):
    """A chain's states, with their allowed orders and long-run shares, and the work of finding those shares."""

    grid: Grid
    states: np.ndarray
    days: Integers
    orders: Integers
    shares: Reals
    tallies: Reals
    nodes: int
    work: float


_recent: collections.deque[SolvedChain] = collections.deque(maxlen=_KEPT)


def keep(solved: SolvedChain) -> None:
    """Remember it in place of the oldest."""
    if solved.states.size <= _MOST_ENTRIES:
        _recent.appendleft(solved)


def with_the_chain_of(grid: Grid, kernel: Kernel) -> SolvedChain | None:
    """A remembered chain in all of whose states this rule places the same order, which makes it the rule's own."""
    for solved in tuple(_recent):
        if solved.grid is grid and _orders_alike(solved, kernel):
            return solved
    return None


def _orders_alike(solved: SolvedChain, kernel: Kernel) -> bool:
    """It compares ever longer stretches, since most rules differ early."""
    first = 0
    while first < len(solved.states):
        part = slice(first, 4 * first + _FIRST_COMPARED)
        states = solved.states[part].astype(np.int64)
        wanted = dynamics.decide(*kernel.arguments(), states, solved.days[part])
        orders = solved.grid.clip_orders(states, wanted, solved.days[part])
        if (wanted < 0).any() or not np.array_equal(orders, solved.orders[part]):
            return False
        first = part.stop
    return True
