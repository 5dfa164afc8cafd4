"""The Markov chain of one ordering rule, over just the states that it reaches from its start.

A *probe* is a quick proof that a chain is too large, which spares building it. It follows the rule depth first, with a
few random demands in each state, and marks a bit for the hash of each state that it meets. All those states are in the
chain, and a shared bit only hides one. So the marks never outnumber the chain's states, and the probe can save time but
change no result.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.engine import budgets, dynamics
from perish_env.engine.features import ARRIVAL_LIFE, CLASSIC, NO_EXPIRY, ORDER_RULES, REGIMES, Support
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Ordering
from perish_env.engine.process import FROM_EMPTY, Start
from perish_env.errors import TooLargeError
from perish_env.exact.graph import DAY, DEMAND, LIVES, STAGE, STATE, TransitionLaw, expand, grown, in_order, new_graph

SUPPORT = Support(CLASSIC | ORDER_RULES | {ARRIVAL_LIFE, REGIMES, NO_EXPIRY}, 'use method="simulate"')
_NANOSECONDS_A_CALL = 1e8
_ENTRIES_A_CALL = 4_000_000

_DRAWS_A_DAY = 1_021  # A prime, so that states do not keep meeting the same few demands together.
_STACK_ENTRIES = 250_000
_STATES_BEFORE_A_PROBE = 10_000
_PROBED_STATES = 2_000_000  # The most that a probe looks for. It cannot be interrupted.
_PROBED_ORDER = 1_000  # The most that an order of a probed rule may take.
_KEY_BYTES = 2_000_000_000


class PostDecisionStates(NamedTuple):
    """Nodes, each with a state, the entry that follows it, and a day."""

    nodes: Integers
    states: np.ndarray
    orders: Integers
    days: Integers


@dataclass(frozen=True)
class Nodes:
    """Nodes in an order in which one pass carries probability through a whole lap of the days.

    Attributes:
        targets, chances: Each node's two edges. An edge that ends the lap leads to the state's index plus
            the number of nodes.
        starts: How many nodes, at the front, are the states of the first stage. The first is the start.
        state_nodes: The index of each state's node.
    """

    targets: np.ndarray
    chances: Reals
    starts: int
    state_nodes: Integers


@dataclass(frozen=True)
class Chain(Nodes):
    """Those of a problem.

    Attributes:
        states, days, orders, cut: Each state (in 32 bits), its day, its allowed order, and whether that was cut.
        delivered: The shelves that meet demand. They are the states and their orders, unless lives are random.
    """

    states: np.ndarray
    days: Integers
    orders: Integers
    cut: np.ndarray
    delivered: PostDecisionStates


def explore(grid: Grid, ordering: Ordering, most_states: int = budgets.MAX_STATES, start: Start = FROM_EMPTY) -> Chain:
    """Outwards from the start, asking the rule once for each state that it reaches.

    It raises TooLargeError as soon as the chain passes ``most_states``, or the nodes that fit them.
    """
    most_nodes = node_limit(grid, most_states)
    SUPPORT.check(grid.features, "exact evaluation")
    model = TransitionLaw.of(grid)
    regimes = None if grid.chain.is_cycle else model.tomorrow
    hazards = None
    graph = new_graph(4096, grid, start)
    count = 1
    seen = waiting = reached = 0
    waves: list[tuple[Integers, Integers, np.ndarray]] = []
    batch = max(min(int(_NANOSECONDS_A_CALL / ordering.effort), _ENTRIES_A_CALL // (grid.size + 1)), 1)
    needs_a_probe = is_worth_a_probe(grid, ordering, most_states)
    with progress.task("finding the states that the policy reaches") as update:
        while (nodes := seen + np.flatnonzero(graph.keys[seen:count, STAGE] == STATE)).size:
            if reached + nodes.size > most_states:
                raise _too_large(most_states, most_nodes)
            if needs_a_probe and reached + nodes.size > _STATES_BEFORE_A_PROBE:
                needs_a_probe = False
                if probed_states(grid, ordering, start, most_states + 1) > most_states:
                    raise _too_large(most_states, most_nodes)
            nodes = nodes[:batch]
            seen = int(nodes[-1]) + 1
            reached += nodes.size
            states = graph.keys[nodes, : grid.size].astype(np.int64)
            days = graph.keys[nodes, DAY].astype(np.int64)
            wanted = ordering.orders(states, days)
            orders = grid.clip_orders(states, wanted, days)
            if grid.life_law is not None:
                arriving = int((states[:, grid.lifetime - 1] if grid.lead_time else orders).max())
                if arriving * grid.lifetime > most_nodes:
                    raise _too_large(most_states, most_nodes)
                hazards = _widened(hazards, grid, arriving if grid.life_law[1].any() else 0)
            waves.append((nodes, orders, orders < wanted))
            while True:
                done, waiting, count = expand(graph, model, hazards, regimes, nodes, orders, waiting, count)
                if count + 2 <= len(graph.keys):
                    break
                if count + 2 > most_nodes or np.count_nonzero(graph.keys[:count, STAGE] == STATE) > most_states:
                    raise _too_large(most_states, most_nodes)
                nodes = nodes[done:]
                orders = orders[done:]
                graph = grown(graph, count)
            update(0, f"{reached:,}")
    keys = graph.keys[:count]
    lap = grid.chain.lap
    place, targets, chances, starts = in_order(keys, graph.targets[:count], graph.chances[:count], lap, start.day)
    nodes, orders, cut = map(np.concatenate, zip(*waves, strict=True))
    days = keys[nodes, DAY].astype(np.int64)
    delivered = PostDecisionStates(place[nodes], keys[nodes, : grid.size], orders, days)
    if grid.life_law is None:
        return Chain(targets, chances, starts, delivered.nodes, delivered.states, days, orders, cut, delivered)
    ends = np.flatnonzero((keys[:, STAGE] == LIVES) & (keys[:, DEMAND] == 0))
    slots, end_days = (keys[ends, column].astype(np.int64) for column in (grid.size, DAY))
    shelves = PostDecisionStates(place[ends], keys[ends, : grid.size], slots, end_days)
    return Chain(targets, chances, starts, delivered.nodes, delivered.states, days, orders, cut, shelves)


def node_limit(grid: Grid, most_states: int) -> int:
    """The most nodes for a chain of so many states."""
    return min(max(16 * most_states, 1_000_000), _KEY_BYTES // (4 * (grid.size + 3)) // 4)


def _widened(hazards: Reals | None, grid: Grid, largest: int) -> Reals:
    """The hazards of lives, with rows for deliveries up to ``largest``."""
    if hazards is not None and largest < len(hazards):
        return hazards
    chances = grid.life_chances(np.arange(largest + 1))
    return np.asarray(chances / np.maximum(np.cumsum(chances[:, ::-1], axis=1)[:, ::-1], 1e-300))


def _too_large(most_states: int, most_nodes: int) -> TooLargeError:
    # Held in a local of `explore`, the error would keep that frame and its graph alive, in a reference cycle.
    return TooLargeError(
        f"the policy's Markov chain passes {most_states:,} states or {most_nodes:,} nodes: "
        'use method="simulate", or a larger step'
    )


def is_worth_a_probe(grid: Grid, ordering: Ordering, most_states: int) -> bool:
    """Whether the probe can run this rule, and in a small part of the time that its chain would take."""
    if ordering.kernel is None or ordering.states or grid.life_law is not None:
        return False
    return ordering.effort <= _PROBED_ORDER and most_states <= _PROBED_STATES


def probed_states(grid: Grid, ordering: Ordering, start: Start, enough: int) -> int:
    """A lower bound on the states that a compiled rule reaches. The search ends once it has found ``enough``."""
    assert ordering.kernel is not None
    days = np.arange(grid.days, dtype=np.int64).repeat(_DRAWS_A_DAY)
    demands = grid.draw_for(np.random.default_rng(0), days).reshape(grid.days, _DRAWS_A_DAY, dynamics.COLUMNS)
    stack = np.empty((_STACK_ENTRIES // (grid.size + 1), grid.size + 1), np.int64)
    stack[0, :-1] = 0 if start.state is None else start.state
    stack[0, -1] = start.day
    marks = np.zeros(2 ** enough.bit_length(), np.uint8)
    room = np.empty((2, grid.size + 1), np.int64)
    rules = grid.packed_settings, grid.order_days
    return dynamics.count_states(*ordering.kernel.arguments(), stack, demands, *rules, marks, room, enough)
