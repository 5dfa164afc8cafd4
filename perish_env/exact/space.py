"""The states that the solver holds, and their places in an array.

A state has ``size`` entries, each at most ``largest_entry``, that sum to at most ``largest_position``: a box cut by
a simplex. States are in dictionary order with the newest entry most significant. With N(j, b) the number of ways
to fill j entries within a budget b, entry j of value x, met with b left, passes over N(j, b) + … + N(j, b − x + 1)
states.

Where nothing expires, the stock on hand and today's delivery are alike, so ``PooledSpace`` holds only their sum.
"""

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np
from numba import carray

from perish_env.common.compiled import Integers, Kernel, Pointer, Reals, jit_inline, jit_loop, unsigned

_SIZE, _LARGEST_ENTRY, _LARGEST_POSITION, _STATES, _HEADER = range(5)
_POOLED = 2


def count(size: int, largest_entry: int, largest_position: int, unlimited: int = 0) -> int:
    """N(size, largest_position), by inclusion and exclusion over the entries that are too large.

    There may be ``unlimited`` further entries, which only the position limits.
    """
    beyond = largest_entry + 1
    entries = size + unlimited
    return sum(
        (-1) ** over * math.comb(size, over) * math.comb(largest_position - over * beyond + entries, entries)
        for over in range(min(size, largest_position // beyond) + 1)
    )


@dataclass(frozen=True)
class Space:
    """States, and the orders that keep them within the same two limits. Counting them allocates nothing."""

    size: int
    largest_entry: int
    largest_position: int
    order_limit: int | None = None  # Where an entry can hold more than one order.

    @property
    def largest_order(self) -> int:
        return self.largest_entry if self.order_limit is None else self.order_limit

    @classmethod
    def within(cls, size: int, largest_entry: int, largest_position: int) -> Self:
        """The space of these limits, each lowered to what the other leaves possible."""
        largest_position = min(largest_position, (size + 1) * largest_entry)
        return cls(size, min(largest_entry, largest_position), largest_position)

    @cached_property
    def states(self) -> int:
        return count(self.size, self.largest_entry, self.largest_position)

    @cached_property
    def state_actions(self) -> int:
        return count(self.size + 1, self.largest_entry, self.largest_position)

    @cached_property
    def counts(self) -> Integers:
        """N(j, b), for j up to ``size``."""
        counts = np.ones((self.size + 1, self.largest_position + 1), np.int64)
        beyond = self.largest_entry + 1
        for entries in range(self.size):
            running = np.cumsum(counts[entries])
            counts[entries + 1] = running
            counts[entries + 1, beyond:] -= running[: max(running.size - beyond, 0)]
        return counts

    @cached_property
    def sums(self) -> Integers:
        """N(j, 0) + … + N(j, b)."""
        return self.counts.cumsum(axis=1)

    def new_table(self, days: int) -> tuple[Kernel, Integers]:
        """A rule that looks orders up, and its table of zeros, indexed by day and rank, to be filled in."""
        head = self._rule_without_table()
        integers = np.zeros(head.integers.size + days * self.states, np.int64)
        integers[: head.integers.size] = head.integers
        return head._replace(integers=integers), integers[head.integers.size :].reshape(days, self.states)

    def _rule_without_table(self) -> Kernel:
        return Kernel.pack(_look_up, [self.size, self.largest_entry, self.largest_position, self.states, self.sums])

    def limited_entries(self, states: Integers) -> Integers:
        """The columns of ``states`` to which ``largest_entry`` applies, as a view."""
        return states

    def nearest(self, states: Integers) -> Integers:
        """Each state, less any stock beyond the two limits."""
        kept = states.astype(np.int64)
        limited = self.limited_entries(kept)
        np.minimum(limited, self.largest_entry, out=limited)
        return np.diff(np.minimum(kept.cumsum(axis=1), self.largest_position), prepend=0)

    def all_states(self) -> Integers:
        """Every state, in order."""
        return _enumerate(self.size, self.largest_entry, self.largest_position, self.states)

    def positions(self) -> Reals:
        """The sum of each state, in order."""
        return _positions(self.size, self.largest_entry, self.largest_position, self.states)

    def ranks(self, states: Integers) -> Integers:
        """The place of each row of ``states``, or −1 if it is outside."""
        return _rank_each(np.ascontiguousarray(states), self.sums.ravel(), self.largest_entry, self.largest_position)

    def ranks_in(self, other: "Space") -> Integers:
        """For each state, its rank in a space that holds it."""
        return _ranks(self.largest_entry, self.largest_position, self.states, other.sums)


@dataclass(frozen=True)
class PooledSpace(Space):
    """The states of a problem in which nothing expires, less those that differ only in what came today.

    The first two entries of a state count as one, the shelf, which only the position limits. The states that share
    their other entries lie side by side in a *run*, from an empty shelf up.
    """

    @classmethod
    def within(cls, size: int, largest_entry: int, largest_position: int) -> Self:
        return cls(size, min(largest_entry, largest_position), largest_position)

    @cached_property
    def under_way(self) -> Space:
        """The orders that arrive after today. It has a state for each run."""
        return Space(max(self.size - _POOLED, 0), self.largest_entry, self.largest_position)

    @cached_property
    def states(self) -> int:
        return count(self.under_way.size, self.largest_entry, self.largest_position, unlimited=1)

    @cached_property
    def state_actions(self) -> int:
        return count(self.under_way.size + 1, self.largest_entry, self.largest_position, unlimited=1)

    @cached_property
    def starts(self) -> Integers:
        """The rank at which each run begins, and then the number of states."""
        lengths = self.largest_position + 1 - self.under_way.positions().astype(np.int64)
        return np.append(0, np.cumsum(lengths)).astype(np.int64)

    def _rule_without_table(self) -> Kernel:
        header = [self.size, self.largest_entry, self.largest_position, self.states]
        return Kernel.pack(_look_up_pooled, [header, self.under_way.sums, self.starts.size, self.starts])

    def limited_entries(self, states: Integers) -> Integers:
        return states[:, _POOLED:]

    def all_states(self) -> Integers:
        """One state for each rank, which has its whole shelf on hand."""
        states = np.zeros((self.states, self.size), np.int64)
        states[:, 0] = self._shelves()
        states[:, _POOLED:] = self.under_way.all_states().repeat(np.diff(self.starts), axis=0)
        return states

    def positions(self) -> Reals:
        return self.under_way.positions().repeat(np.diff(self.starts)) + self._shelves()

    def _shelves(self) -> Integers:
        return np.arange(self.states, dtype=np.int64) - self.starts[:-1].repeat(np.diff(self.starts))

    def ranks(self, states: Integers) -> Integers:
        runs = self.under_way.ranks(states[:, _POOLED:])
        ranks = self.starts[runs] + states[:, :_POOLED].sum(axis=1)
        return np.where((runs >= 0) & (ranks < self.starts[runs + 1]), ranks, -1)


def kind_of_space(expires: bool) -> type[Space]:
    """The kind that holds the states of a problem."""
    return Space if expires else PooledSpace


@jit_inline
def _rank(state: Integers, sums: Integers, largest_entry: int, largest_position: int) -> int:
    """The state's place, or −1 if it is outside the space. ``sums`` is flat, since reshaping would double the time."""
    rank = 0
    budget = largest_position
    for entry in range(state.size - 1, -1, -1):
        units = state[unsigned(entry)]
        row = entry * (largest_position + 1)
        if units > largest_entry or units > budget:
            return -1
        rank += sums[unsigned(row + budget)] - sums[unsigned(row + budget - units)]
        budget -= units
    return rank


@jit_loop
def _rank_each(states: Integers, sums: Integers, largest_entry: int, largest_position: int) -> Integers:
    ranks = np.empty(len(states), np.int64)
    for row in range(len(states)):
        ranks[row] = _rank(states[row], sums, largest_entry, largest_position)
    return ranks


def _look_up(state: Pointer, day: int, integers: Pointer, reals: Pointer) -> int:
    size = integers[_SIZE]
    largest_position = integers[_LARGEST_POSITION]
    table_start = _HEADER + (size + 1) * (largest_position + 1)
    sums = carray(integers, table_start)[_HEADER:]
    rank = _rank(carray(state, size), sums, integers[_LARGEST_ENTRY], largest_position)
    return -1 if rank < 0 else int(integers[table_start + day * integers[_STATES] + rank])


def _look_up_pooled(pointer: Pointer, day: int, integers: Pointer, reals: Pointer) -> int:
    state = carray(pointer, integers[_SIZE])
    under_way = state[_POOLED:]
    largest_position = integers[_LARGEST_POSITION]
    sums_end = _HEADER + (under_way.size + 1) * (largest_position + 1)
    run = _rank(under_way, carray(integers, sums_end)[_HEADER:], integers[_LARGEST_ENTRY], largest_position)
    if run < 0:
        return -1
    starts = sums_end + 1
    rank = integers[starts + run] + state[0]
    if state.size > 1:
        rank += state[1]
    if rank >= integers[starts + run + 1]:
        return -1
    return int(integers[starts + integers[sums_end] + day * integers[_STATES] + rank])


@jit_inline
def _advance(state: Integers, position: int, largest_entry: int, largest_position: int) -> int:
    """Make ``state`` the next one, and return its position."""
    entry = 0
    while state[entry] == largest_entry or position == largest_position:
        position -= state[entry]
        state[entry] = 0
        entry += 1
    state[entry] += 1
    return position + 1


@jit_loop
def _enumerate(size: int, largest_entry: int, largest_position: int, states: int) -> Integers:
    rows = np.zeros((states, size), np.int64)
    state = np.zeros(size, np.int64)
    position = 0
    for rank in range(1, states):
        position = _advance(state, position, largest_entry, largest_position)
        for entry in range(size):
            rows[rank, entry] = state[entry]
    return rows


@jit_loop
def _positions(size: int, largest_entry: int, largest_position: int, states: int) -> Reals:
    positions = np.zeros(states)
    state = np.zeros(size, np.int64)
    position = 0
    for rank in range(1, states):
        positions[rank] = position = _advance(state, position, largest_entry, largest_position)
    return positions


@jit_loop
def _ranks(largest_entry: int, largest_position: int, states: int, sums: Integers) -> Integers:
    size = len(sums) - 1
    position = 0
    flat_sums = sums.ravel()
    ranks = np.zeros(states, np.int64)
    state = np.zeros(size, np.int64)
    for rank in range(1, states):
        position = _advance(state, position, largest_entry, largest_position)
        ranks[rank] = _rank(state, flat_sums, largest_entry, sums.shape[1] - 1)
    return ranks
