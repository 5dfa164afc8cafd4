"""The Markov chain of one ordering rule, over just the states that it reaches from its start."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.engine import budgets
from perish_env.engine.features import ARRIVAL_LIFE, CLASSIC, NO_EXPIRY, ORDER_RULES, REGIMES, Support
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Ordering
from perish_env.engine.simulation import Start
from perish_env.errors import TooLargeError
from perish_env.exact import probe
from perish_env.exact.graph import DAY, DEMAND, LIVES, STAGE, STATE, TransitionLaw, expand, grown, in_order, new_graph

SUPPORT = Support(CLASSIC | ORDER_RULES | {ARRIVAL_LIFE, REGIMES, NO_EXPIRY}, 'use method="simulate"')
_NANOSECONDS_A_CALL = 1e8
_ENTRIES_A_CALL = 4_000_000


class PostDecisionStates(NamedTuple):
    """Nodes, each with a state, the entry that follows it, and a day."""

    nodes: Integers
    states: np.ndarray
    orders: Integers
    days: Integers


@dataclass(frozen=True)
class Chain:
    """Nodes in an order in which one pass carries probability through a whole lap of the days.

    Attributes:
        targets, chances: Each node's two edges. An edge that ends the lap leads to the state's index plus
            the number of nodes.
        starts: How many nodes, at the front, are the states of the first stage. The first is the start.
        state_nodes: The index of each state's node.
        states, days, orders, cut: Each state (in 32 bits), its day, its allowed order, and whether that was cut.
        delivered: The shelves that meet demand. They are the states and their orders, unless lives are random.
    """

    targets: np.ndarray
    chances: Reals
    starts: int
    state_nodes: Integers
    states: np.ndarray
    days: Integers
    orders: Integers
    cut: np.ndarray
    delivered: PostDecisionStates


def build(grid: Grid, ordering: Ordering, most_states: int, most_nodes: int, start: Start) -> Chain:
    """Explore outwards from the start, asking the rule once for each state that it reaches."""
    SUPPORT.check(grid.features, "exact evaluation")
    model = TransitionLaw.of(grid)
    regimes = None if grid.chain.is_cycle else model.tomorrow
    hazards = None
    graph = new_graph(4096, grid, start)
    count = 1
    seen = waiting = reached = 0
    waves: list[tuple[Integers, Integers, np.ndarray]] = []
    batch = max(min(int(_NANOSECONDS_A_CALL / ordering.effort), _ENTRIES_A_CALL // (grid.size + 1)), 1)
    needs_a_probe = probe.is_worthwhile(grid, ordering, most_states)
    with progress.task("finding the states that the policy reaches") as update:
        while (nodes := seen + np.flatnonzero(graph.keys[seen:count, STAGE] == STATE)).size:
            if reached + nodes.size > most_states:
                raise _too_large(most_states, most_nodes)
            if needs_a_probe and reached + nodes.size > budgets.STATES_BEFORE_A_PROBE:
                needs_a_probe = False
                if probe.states_found(grid, ordering, start, most_states + 1) > most_states:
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


def _widened(hazards: Reals | None, grid: Grid, largest: int) -> Reals:
    """The hazards of lives, with rows for deliveries up to ``largest``."""
    if hazards is not None and largest < len(hazards):
        return hazards
    chances = grid.life_chances(np.arange(largest + 1))
    return np.asarray(chances / np.maximum(np.cumsum(chances[:, ::-1], axis=1)[:, ::-1], 1e-300))


def _too_large(most_states: int, most_nodes: int) -> TooLargeError:
    # Held in a local of `build`, the error would keep that frame and its graph alive, in a reference cycle.
    return TooLargeError(
        f"the policy's Markov chain passes {most_states:,} states or {most_nodes:,} nodes: "
        'use method="simulate", or a larger step'
    )
