"""The Markov chain of one ordering rule, over just the states that it reaches from an empty shelf.

Demand is revealed a unit at a time. A node (u, k) of a stream says that its demand is at least k, and that the
stock u is left if it is exactly k. From there demand stops, with the hazard P(D = k)/P(D ≥ k), or takes one more
unit. Every node so has two edges, and the many states that pass through a node share it: the graph is a few
times the size of the states, where the transition matrix would be the size of states × demands.
"""

from dataclasses import dataclass

import numpy as np

from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals, jit, jit_loop
from perish_env.errors import TooLargeError
from perish_env.grid import Grid
from perish_env.ordering import Ordering

# A node's key is the stock, then these three.
_DAY, _STAGE, _DEMAND = -3, -2, -1
_STATE, _FIFO, _LIFO = range(3)
_NANOSECONDS_A_CALL = 1e8


@dataclass(frozen=True)
class Chain:
    """Nodes in an order in which one pass carries probability through a whole cycle.

    Attributes:
        targets, chances: Each node's two edges. An edge that ends the cycle leads to the state's index plus
            the number of nodes.
        starts: How many nodes, at the front, are the states of day 0. The first is the empty shelf.
        state_nodes: The index of each state's node.
        states, days, orders, cut: Each state, its day, its order within the limits, and whether that was cut.
    """

    targets: np.ndarray
    chances: Reals
    starts: int
    state_nodes: Integers
    states: Integers
    days: Integers
    orders: Integers
    cut: np.ndarray


@jit
def _find(key: np.ndarray, keys: np.ndarray, slots: np.ndarray, count: int) -> tuple[int, int]:
    """The node with this key, added if it is new, and the number of nodes."""
    code = np.uint64(0)
    for column in range(key.size):
        code = (code + np.uint64(key[column])) * np.uint64(0x9E3779B97F4A7C15)
    mask = slots.size - 1
    slot = np.int64(code >> np.uint64(32)) & mask
    while slots[slot] >= 0:
        node, different = slots[slot], 0
        for column in range(key.size):
            different |= keys[node, column] ^ key[column]
        if different == 0:
            return node, count
        slot = (slot + 1) & mask
    slots[slot] = count
    for column in range(key.size):
        keys[count, column] = key[column]
    return count, count + 1


@jit_loop
def _index(keys: np.ndarray, count: int) -> np.ndarray:
    """A hash table, at most half full, of the first ``count`` keys."""
    slots = np.full(2 * len(keys), -1, np.int32)
    for node in range(count):
        _find(keys[node], keys, slots, node)
    return slots


@jit_loop
def _expand(
    nodes: Integers,
    orders: Integers,
    keys: np.ndarray,
    slots: np.ndarray,
    waiting: int,
    count: int,
    targets: np.ndarray,
    chances: Reals,
    mass: Reals,
    cdf: Reals,
    above: Reals,
    shelf_entries: int,
    has_lifo: bool,
) -> tuple[int, int, int]:
    """Give these state nodes their edges, and the demand nodes behind them theirs, until space runs short.

    Demand nodes from ``waiting`` on have no edges yet. Returns how many of the states are done, the new
    ``waiting``, and the number of nodes.
    """
    size, days, top = keys.shape[1] - 3, mass.shape[1], mass.shape[2] - 1
    key = np.empty(size + 3, np.int32)
    done = 0
    while count + 2 <= len(keys):
        while waiting < count and keys[waiting, _STAGE] == _STATE:
            waiting += 1
        if waiting < count:
            node, order, waiting = waiting, 0, waiting + 1
        elif done < len(nodes):
            node, order, done = nodes[done], orders[done], done + 1
        else:
            break
        for column in range(size + 3):
            key[column] = keys[node, column]
        day, stage, demand = key[_DAY], key[_STAGE], key[_DEMAND]
        stream = int(stage == _LIFO)
        if stage == _STATE:  # Demand up to the oldest stock, which expires anyway, leaves the same state.
            demand = min(key[0] if size else order, top)
            for entry in range(size):
                key[entry] = key[entry + 1] if entry + 1 < size else order
            stop, go = cdf[0, day, demand], above[0, day, demand]
        else:
            stop, go = mass[stream, day, demand], above[stream, day, demand]
        taken = -1
        for entry in range(shelf_entries):
            if key[entry] > 0 and (taken < 0 or stream == 1):
                taken = entry
        stop, go = (1.0, 0.0) if taken < 0 else (stop / (stop + go), go / (stop + go))

        chances[node, 0], chances[node, 1] = stop, go
        if stop > 0:
            to_lifo = has_lifo and stream == 0
            key[_DAY] = day if to_lifo else (day + 1) % days
            key[_STAGE], key[_DEMAND] = _LIFO if to_lifo else _STATE, 0
            targets[node, 0], count = _find(key, keys, slots, count)
        if go > 0:
            key[taken] -= 1
            key[_DAY], key[_STAGE], key[_DEMAND] = day, _FIFO + stream, demand + 1
            targets[node, 1], count = _find(key, keys, slots, count)
    return done, waiting, count


@jit_loop
def _sort(
    keys: np.ndarray, targets: np.ndarray, chances: Reals, days: int, width: int
) -> tuple[Integers, np.ndarray, Reals, int]:
    """Renumber the nodes by day, stage and demand, which every edge but those that end the cycle increases."""
    count = len(keys)
    group = np.empty(count, np.int64)
    sizes = np.zeros(days * 3 * width + 1, np.int64)
    for node in range(count):
        group[node] = (keys[node, _DAY] * 3 + keys[node, _STAGE]) * width + keys[node, _DEMAND]
        sizes[group[node] + 1] += 1
    starts, free, place = sizes[1], np.cumsum(sizes), group
    for node in range(count):
        free[group[node]] += 1
        place[node] = free[group[node]] - 1
    sorted_targets, sorted_chances = np.empty_like(targets), np.empty_like(chances)
    for node in range(count):
        for edge in range(2):
            target = place[targets[node, edge]] if chances[node, edge] > 0 else 0
            sorted_targets[place[node], edge] = target + count if target < starts else target
            sorted_chances[place[node], edge] = chances[node, edge]
    return place, sorted_targets, sorted_chances, starts


def build(grid: Grid, ordering: Ordering, most_states: int, most_nodes: int) -> Chain:
    """Explore outwards from the empty shelf, asking the rule once for each state that it reaches."""
    keys = np.zeros((4096, grid.size + 3), np.int32)
    targets, chances = np.empty((len(keys), 2), np.uint32), np.empty((len(keys), 2))
    slots, count, seen, waiting = _index(keys, 1), 1, 0, 0
    waves: list[tuple[Integers, Integers, Integers, Integers, np.ndarray]] = []
    reached, batch = 0, int(max(_NANOSECONDS_A_CALL / ordering.effort, 1))
    too_large = TooLargeError(
        f"the policy's Markov chain passes {most_states:,} states or {most_nodes:,} nodes: "
        'use method="simulate", or a larger step'
    )
    with progress.task("finding the states that the policy reaches") as update:
        while (nodes := seen + np.flatnonzero(keys[seen:count, _STAGE] == _STATE)).size:
            if reached + nodes.size > most_states:
                raise too_large
            nodes = nodes[:batch]
            seen, reached = int(nodes[-1]) + 1, reached + nodes.size
            states, days = keys[nodes, :_DAY].astype(np.int64), keys[nodes, _DAY].astype(np.int64)
            wanted = ordering.many(states, days)
            orders = grid.fit_orders(states, wanted)
            waves.append((nodes, states, days, orders, orders < wanted))
            while True:
                demand = (grid.mass, grid.cdf, grid.above, grid.lifetime - 1, grid.has_lifo)
                done, waiting, count = _expand(nodes, orders, keys, slots, waiting, count, targets, chances, *demand)
                if count + 2 <= len(keys):
                    break
                if count + 2 > most_nodes or np.count_nonzero(keys[:count, _STAGE] == _STATE) > most_states:
                    raise too_large
                nodes, orders = nodes[done:], orders[done:]
                keys, targets, chances = (_grown(array) for array in (keys, targets, chances))
                slots = _index(keys, count)
            update(0, f"{reached:,}")
    place, targets, chances, starts = _sort(keys[:count], targets[:count], chances[:count], grid.days, grid.width)
    nodes, states, days, orders, cut = map(np.concatenate, zip(*waves, strict=True))
    return Chain(targets, chances, starts, place[nodes], states, days, orders, cut)


def _grown(array: np.ndarray) -> np.ndarray:
    larger = np.empty((4 * len(array), array.shape[1]), array.dtype)
    larger[: len(array)] = array
    return larger
