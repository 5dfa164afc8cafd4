"""The graph of a Markov chain, in compiled code.

Demand is revealed a unit at a time. A node (u, k) of a stream says that its demand is at least k, and that the
stock u is left if it is exactly k. From there demand stops, with the hazard P(D = k)/P(D ≥ k), or takes one more
unit. Every node so has two edges, and the many states that pass through a node share it: the graph is a few
times the size of the states, where the transition matrix would be the size of states × demands.

Random lives are revealed the same way, before demand: a unit at a time, and for each, one life at a time.
So is the next regime, after demand: one regime at a time.
"""

from typing import NamedTuple

import numpy as np

from perish_env.common.compiled import Integers, Reals, jit_loop, jit_phase, unsigned
from perish_env.engine.grid import Grid
from perish_env.engine.process import Start

# A node's key is the stock, then these three.
DAY = -3
STAGE = -2
DEMAND = -1
# With random lives two more come between: the order, and the size of the delivery if its lives depend on that.
STATE, LIVES, _FIFO, _LIFO, _TOMORROW = range(5)
_STAGES = 5


_GOLDEN_RATIO = 0x9E3779B97F4A7C15
_ALL_BITS = 2**64 - 1


class Graph(NamedTuple):
    """The nodes so far, with room for more: their keys, a hash table of those, and their edges."""

    keys: np.ndarray
    slots: np.ndarray
    targets: np.ndarray
    chances: Reals


class Stream(NamedTuple):
    """P(D = k), P(D ≤ k) and P(D > k), by day and k."""

    mass: Reals
    cdf: Reals
    above: Reals


class Tomorrow(NamedTuple):
    """By day and place: the days that can follow, the chance of each, and the chance of those after it."""

    days: Integers
    chances: Reals
    later: Reals


class TransitionLaw(NamedTuple):
    """What the edges depend on. ``shelf_entries`` counts those on the shelf after the oldest has left."""

    fifo: Stream
    lifo: Stream
    tomorrow: Tomorrow
    shelf_entries: int
    expires: bool
    has_lifo: bool
    size: int

    @classmethod
    def of(cls, grid: Grid) -> "TransitionLaw":
        """That of a problem."""
        fifo, lifo = (Stream(table.mass, table.cdf, table.above) for table in (grid.fifo, grid.lifo))
        chain = grid.chain
        tomorrow = Tomorrow(chain.successors, chain.chances, chain.later_chances)
        return cls(fifo, lifo, tomorrow, grid.ages - 1, grid.expires, grid.has_lifo, grid.size)


@jit_phase
def _find(key: np.ndarray, keys: np.ndarray, slots: np.ndarray, count: int) -> tuple[int, int]:
    """The node with this key, added if it is new, and the number of nodes."""
    code = unsigned(0)
    for column in range(key.size):
        code = (code + unsigned(key[column])) * unsigned(_GOLDEN_RATIO) & unsigned(_ALL_BITS)
    mask = slots.size - 1
    slot = np.int64(code >> unsigned(32)) & mask
    while slots[slot] >= 0:
        node = slots[slot]
        different = 0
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
def _fill_slots(keys: np.ndarray, slots: np.ndarray, count: int) -> None:
    for node in range(count):
        _find(keys[node], keys, slots, node)


def _index(keys: np.ndarray, count: int) -> np.ndarray:
    """A hash table, at most half full, of the first ``count`` keys."""
    slots = np.full(2 * len(keys), -1, np.int32)
    _fill_slots(keys, slots, count)
    return slots


@jit_phase
def _reveal_a_life(graph: Graph, model: TransitionLaw, hazards: Reals, node: int, key: np.ndarray, count: int) -> int:
    """The last column counts the questions that may still be asked: for each unit, one for each life but the last."""
    fresh = model.shelf_entries
    left = key[DEMAND]
    life = -left % fresh
    hazard = hazards[key[model.size + 1], life]
    graph.chances[node, 0] = hazard
    graph.chances[node, 1] = 1 - hazard
    for edge in (1, 0):
        key[DEMAND] = left - 1 if edge else left + life - fresh
        if edge == 0:  # The unit has this life.
            key[life] += 1
            key[fresh] -= 1
        if key[DEMAND] == 0:
            key[model.size + 1] = 0
        if graph.chances[node, edge] > 0:
            graph.targets[node, edge], count = _find(key, graph.keys, graph.slots, count)
    return count


@jit_phase
def _towards_tomorrow(key: np.ndarray, tomorrow: Tomorrow, day: int, place: int) -> None:
    """Make ``key`` the question whether tomorrow is the day in this place, or if no other is left, that day's state."""
    is_certain = tomorrow.later[day, place] == 0
    key[DAY] = tomorrow.days[day, place] if is_certain else day
    key[STAGE] = STATE if is_certain else _TOMORROW
    key[DEMAND] = 0 if is_certain else place


@jit_phase
def _reveal_tomorrow(graph: Graph, tomorrow: Tomorrow, node: int, key: np.ndarray, count: int) -> int:
    day = key[DAY]
    place = key[DEMAND]
    remaining = tomorrow.chances[day, place] + tomorrow.later[day, place]
    graph.chances[node, 0] = tomorrow.chances[day, place] / remaining
    graph.chances[node, 1] = tomorrow.later[day, place] / remaining
    key[DAY] = tomorrow.days[day, place]
    key[STAGE] = STATE
    key[DEMAND] = 0
    for edge in range(2):
        graph.targets[node, edge], count = _find(key, graph.keys, graph.slots, count)
        _towards_tomorrow(key, tomorrow, day, place + 1)
    return count


@jit_loop
def expand(
    graph: Graph,
    model: TransitionLaw,
    hazards: Reals | None,
    regimes: Tomorrow | None,
    nodes: Integers,
    orders: Integers,
    waiting: int,
    count: int,
) -> tuple[int, int, int]:
    """Give these state nodes their edges, and the demand nodes behind them theirs, until space runs short.

    Demand nodes from ``waiting`` on have no edges yet. Returns how many of the states are done, the new
    ``waiting``, and the number of nodes.

    ``hazards`` are by the size of a delivery and by life: the chance that a unit with no less life has just that. One
    row serves all sizes. They and ``regimes`` are None where a problem has none, so that Numba leaves that code out.
    """
    keys, slots, targets, chances = graph
    size = model.size
    most = model.fifo.mass.shape[1] - 1
    fresh = model.shelf_entries
    key = np.empty(keys.shape[1], np.int32)
    done = 0
    while count + 2 <= len(keys):
        while waiting < count and keys[waiting, STAGE] == STATE:
            waiting += 1
        if waiting < count:
            node = waiting
            order = 0
            waiting += 1
        elif done < len(nodes):
            node = nodes[done]
            order = orders[done]
            done += 1
        else:
            break
        for column in range(key.size):
            key[column] = keys[node, column]
        day = key[DAY]
        stage = key[STAGE]
        demand = key[DEMAND]
        is_lifo = stage == _LIFO
        if regimes is not None and stage == _TOMORROW:
            count = _reveal_tomorrow(graph, regimes, node, key, count)
            continue
        if hazards is not None and stage == STATE:
            key[size] = order
            key[size + 1] = key[fresh] if len(hazards) > 1 else 0
            key[STAGE] = LIVES
            key[DEMAND] = key[fresh] * fresh
            chances[node, 0] = 1.0
            chances[node, 1] = 0.0
            targets[node, 0], count = _find(key, keys, slots, count)
            continue
        if hazards is not None and stage == LIVES and demand:
            count = _reveal_a_life(graph, model, hazards, node, key, count)
            continue
        if stage == LIVES:
            order = key[size]
            key[size] = 0
            key[size + 1] = 0
        if stage <= LIVES:
            oldest = key[0] if size else order
            for entry in range(size):
                key[entry] = key[entry + 1] if entry + 1 < size else order
            if model.expires:  # Demand up to the oldest stock, which expires anyway, leaves the same state.
                demand = min(oldest, most)
            else:
                key[0] += oldest
            stop = model.fifo.cdf[day, demand]
            go = model.fifo.above[day, demand]
        elif is_lifo:
            stop = model.lifo.mass[day, demand]
            go = model.lifo.above[day, demand]
        else:
            stop = model.fifo.mass[day, demand]
            go = model.fifo.above[day, demand]
        taken = -1
        for entry in range(model.shelf_entries):
            if key[entry] > 0 and (taken < 0 or is_lifo):
                taken = entry
        stop, go = (1.0, 0.0) if taken < 0 else (stop / (stop + go), go / (stop + go))

        chances[node, 0] = stop
        chances[node, 1] = go
        if stop > 0:
            if model.has_lifo and not is_lifo:
                key[DAY] = day
                key[STAGE] = _LIFO
                key[DEMAND] = 0
            else:
                _towards_tomorrow(key, model.tomorrow, day, 0)
            targets[node, 0], count = _find(key, keys, slots, count)
        if go > 0:
            key[taken] -= 1
            key[DAY] = day
            key[STAGE] = _LIFO if is_lifo else _FIFO
            key[DEMAND] = demand + 1
            targets[node, 1], count = _find(key, keys, slots, count)
    return done, waiting, count


@jit_loop
def in_order(
    keys: np.ndarray, targets: np.ndarray, chances: Reals, lap: int, first_day: int
) -> tuple[Integers, np.ndarray, Reals, int]:
    """Renumber the nodes by period, stage and demand, which every edge but those that end the lap increases.

    Returns each node's new number, the edges and their chances in that order, and the number of starts.
    """
    count = len(keys)
    width = 0
    for node in range(count):
        width = max(width, keys[node, DEMAND] + 1)
    place = np.empty(count, np.int64)  # At first each node's group, and then its number.
    free = np.zeros(lap * _STAGES * width + 1, np.int64)  # Each group's next free number.
    for node in range(count):
        period = (keys[node, DAY] - first_day) % lap
        stage = keys[node, STAGE]
        counter = keys[node, DEMAND]
        place[node] = (period * _STAGES + stage) * width + (width - 1 - counter if stage == LIVES else counter)
        free[place[node] + 1] += 1
    starts = free[1]
    for group in range(1, free.size):
        free[group] += free[group - 1]
    for node in range(count):
        group = place[node]
        place[node] = free[group]
        free[group] += 1
    sorted_targets = np.empty((count, 2), np.uint32)
    sorted_chances = np.empty((count, 2))
    for node in range(count):
        for edge in range(2):
            target = place[targets[node, edge]] if chances[node, edge] > 0 else 0
            sorted_targets[place[node], edge] = target + count if target < starts else target
            sorted_chances[place[node], edge] = chances[node, edge]
    return place, sorted_targets, sorted_chances, starts


def new_graph(room: int, grid: Grid, start: Start) -> Graph:
    """A graph whose one node is the start."""
    keys = np.zeros((room, grid.size + (3 if grid.life_law is None else 5)), np.int32)
    keys[0, : grid.size] = 0 if start.state is None else start.state
    keys[0, DAY] = start.day
    return Graph(keys, _index(keys, 1), np.empty((room, 2), np.uint32), np.empty((room, 2)))


def grown(graph: Graph, count: int) -> Graph:
    """The same graph, with four times the room."""

    def larger(array: np.ndarray) -> np.ndarray:
        roomy = np.empty((4 * len(array), array.shape[1]), array.dtype)
        roomy[: len(array)] = array
        return roomy

    keys = larger(graph.keys)
    return Graph(keys, _index(keys, count), larger(graph.targets), larger(graph.chances))
