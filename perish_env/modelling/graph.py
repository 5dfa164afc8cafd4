"""All that a model can reach, as a sparse matrix for each event.

A period leads from its state through one *layer* of states before each event. Many paths meet in each, so the events'
matrices together are far smaller than their product, the one matrix of a period.
"""

import array
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import TYPE_CHECKING, TypeAlias

import numpy as np

from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.common.threads import default_threads, side_by_side
from perish_env.errors import TooLargeError
from perish_env.exact.chain import Nodes
from perish_env.exact.solve import MEMORY_LIMIT, usable_memory
from perish_env.modelling import kernels
from perish_env.modelling.program import MOST_CANDIDATES, Program

if TYPE_CHECKING:
    from scipy.sparse import csr_array

Matrix: TypeAlias = "csr_array"
_FIRST_ROOM = 256
_FIRST_ROWS = 1_000
_FILLED = 0.6  # The share of a call's outcomes that its rows should usually need.
_MOST_THREADS = 4
_ENTRIES_AT_ONCE = 1_000_000
_MOST_TRANSITIONS = 2**31 - 1
# Bytes, with those of the work that follows.
_FIXED_BYTES = 300_000_000  # The interpreter, the compiler and the buffers.
_TRANSITION_BYTES = 12
_CHAIN_TRANSITION_BYTES = 64
_PAIR_BYTES = 64
# Work, as `budgets` counts it.
_OUTCOME = 60
_OUTCOME_IN_PYTHON = 20_000
_CALL = 50_000


class States:
    """States in the order in which they were found, which gives their numbers."""

    def __init__(self, program: Program) -> None:
        self._program = program
        self._count = 0
        self._keys = np.empty((_FIRST_ROOM, program.words), np.int64)
        self._slots = np.full(2 * _FIRST_ROOM, -1, np.int32)

    def __len__(self) -> int:
        return self._count

    @property
    def bytes(self) -> int:
        """Of its hash table."""
        return self._keys.nbytes + self._slots.nbytes

    def numbers(self, states: Integers, adds: bool = False) -> Integers:
        """Those of rows of states within the bounds. A new one has −1, unless the call ``adds`` it."""
        keys = np.empty((len(states), self._program.words), np.int64)
        kernels.pack_all(self._program.packed, np.ascontiguousarray(states), keys)
        return self.numbers_of_keys(keys, adds).astype(np.int64)

    def numbers_of_keys(self, keys: Integers, adds: bool) -> np.ndarray:
        """The same for their packed keys, in 32 bits."""
        numbers = np.empty(len(keys), np.int32)
        first = 0
        while True:
            done, self._count = kernels.number_all(
                self._keys, self._slots, self._count, keys[first:], adds, numbers[first:]
            )
            first += done
            if first == len(keys):
                return numbers
            known = self._keys
            self._keys = np.empty((2 * len(known), known.shape[1]), np.int64)
            self._slots = np.full(4 * len(known), -1, np.int32)
            self._count = 0
            self.numbers_of_keys(known, adds=True)

    def rows(self, first: int = 0, most: int | None = None) -> Integers:
        """The states from this number on."""
        end = len(self) if most is None else min(first + most, len(self))
        return self._program.unpacked(self._keys[first:end])


@dataclass(frozen=True)
class ModelGraph:
    """A *pair* is a state and an action that is allowed in it. Those of a state lie together, in rising order.

    Attributes:
        states: Those in which a period can begin.
        firsts: Each state's first pair, and then the number of pairs.
        actions, targets: Each pair's action, and the state in the first layer that it leads to.
        tallies: Each pair's expected cost over the whole period, and then its expected tallies.
        events: The chances from each layer to the next, and from the last to ``states``.
        work: What finding it took, as ``budgets`` counts it.
    """

    states: States
    firsts: Integers
    actions: Integers
    targets: Integers
    tallies: Reals
    events: list[Matrix]
    work: float

    def expected(self, values: Reals) -> Reals:
        """For each pair, the expected value of the next period's state."""
        for event in reversed(self.events):
            values = event @ values
        return np.asarray(values[self.targets])

    def carried(self, pairs: Integers, shares: Reals) -> Reals:
        """The shares of the next period's states, where these pairs have these shares."""
        size = self.events[0].shape[0] if self.events else len(self.states)
        flow = np.bincount(self.targets[pairs], shares, size)
        for event in self.events:
            flow = flow @ event
        return np.asarray(flow, float)

    def expectation_under(self, pairs: Integers) -> Callable[[Reals], Reals]:
        """``expected`` for just these pairs. It skips all that only the others can reach."""
        needed = self.targets[pairs]
        parts = []
        for event in self.events:
            rows = np.flatnonzero(np.bincount(needed))
            part = event[rows]
            parts.append((rows, part, event.shape[0]))
            needed = part.indices

        def expected(values: Reals) -> Reals:
            for rows, event, size in reversed(parts):
                means = event @ values
                values = np.zeros(size)
                values[rows] = means
            return values[self.targets[pairs]]

        return expected

    def pairs_of(self, numbers: Integers, actions: Integers) -> Integers:
        """Those of states and their allowed actions, by bisection."""
        low = self.firsts[numbers]
        high = self.firsts[numbers + 1] - 1
        while (low < high).any():
            middle = (low + high) // 2
            is_later = self.actions[middle] < actions
            low = np.where(is_later, middle + 1, low)
            high = np.where(is_later, high, middle)
        return np.asarray(low)

    def as_nodes(self) -> Nodes:
        """A rule's graph as ``stationary`` takes it: a node for each state, and then for each transition.

        A transition's node gives its share to its target, and passes the whole flow on to the next of its row.
        """
        count = len(self.states)
        offsets = np.cumsum([count, *(event.nnz for event in self.events)])
        entries = [offset + event.indptr[:-1] for offset, event in zip(offsets, self.events, strict=False)]
        entries.append(offsets[-1] + np.arange(count))
        targets = np.zeros((offsets[-1], 2), np.uint32)
        chances = np.zeros((offsets[-1], 2))
        targets[:count, 0] = entries[0][self.targets]
        chances[:count, 0] = 1
        for layer, event in enumerate(self.events):
            nodes = slice(offsets[layer], offsets[layer + 1])
            targets[nodes, 0] = entries[layer + 1][event.indices]
            targets[nodes, 1] = np.arange(nodes.start, nodes.stop) + 1
            chances[nodes, 0] = event.data
            chances[nodes, 1] = 1
            chances[nodes.start + event.indptr[1:] - 1, 1] = 0
        return Nodes(targets, chances, count, np.arange(count, dtype=np.int64))


class _Edges:
    """Rows of edges, in arrays that grow in place."""

    def __init__(self, kind_of_target: str) -> None:
        self.ends = array.array("q", [0])
        self.targets = array.array(kind_of_target)
        self.figures = array.array("d")  # An event's chances, or the costs of decisions.
        self.tallies = array.array("d")

    @property
    def rows(self) -> int:
        return len(self.ends) - 1

    def add(self, ends: Integers, targets: np.ndarray, figures: Reals) -> None:
        _extend(self.ends, ends + len(self.targets))
        _extend(self.targets, targets)
        _extend(self.figures, figures)


def _extend(stored: "array.array[int] | array.array[float]", values: np.ndarray) -> None:
    flat = np.ascontiguousarray(values, stored.typecode).ravel()
    stored.frombytes(flat.view(np.uint8).data)


@dataclass(frozen=True)
class Limits:
    """Past any of these, a search raises TooLargeError. ``memory`` is in GB, and ``work`` as ``budgets`` counts it."""

    memory: float = MEMORY_LIMIT
    work: float = math.inf
    states: float = math.inf


def explore(
    program: Program, starts: Integers, limits: Limits, rule: Callable[[Integers], Integers] | None = None
) -> ModelGraph:
    """Outwards from rows of states, under every allowed action, or under the rule's alone."""
    if rule is None and not program.lists_every_action:
        raise TooLargeError(
            f"the model has {math.prod(program.counts.tolist()):,} actions, and the solver takes {MOST_CANDIDATES:,}: "
            "it can still be simulated"
        )
    search = _Search(program, limits, rule)
    search.layers[0].numbers(starts, adds=True)
    with progress.task("finding the model's states") as update:
        while search.decisions.rows < len(search.layers[0]):
            search.decide()
            for stage in range(1, len(search.layers)):
                while search.events[stage - 1].rows < len(search.layers[stage]):
                    search.expand(stage)
                    update(0, search.size)
    return search.graph()


class _Search:
    def __init__(self, program: Program, limits: Limits, rule: Callable[[Integers], Integers] | None) -> None:
        self._program = program
        self._limits = limits
        self._memory = usable_memory(limits.memory)
        self._rule = rule
        self.layers = [States(program) for _ in program.functions]
        self.decisions = _Edges("q")
        self.events = [_Edges("i") for _ in program.functions[1:]]
        self._actions = array.array("q")
        self._work = 0.0
        self._outcome = _OUTCOME if program.is_compiled else _OUTCOME_IN_PYTHON
        self._rows_at_once = max(_ENTRIES_AT_ONCE // (program.start.size + program.sizes.tallies), 1)
        self._threads = min(default_threads(), _MOST_THREADS) if program.is_compiled else 1
        room = 2 * kernels.MOST_OUTCOMES + 1
        self._buffers = [(np.empty((room, program.words), np.int64), np.empty(room)) for _ in range(self._threads)]
        self._places = np.zeros(0, np.int32)
        self._rows_a_call = [_FIRST_ROWS] * len(self.layers)

    def _after(self, stage: int) -> States:
        return self.layers[(stage + 1) % len(self.layers)]

    def decide(self) -> None:
        """Give some of the waiting states their pairs."""
        program = self._program
        choices = program.candidates.size if self._rule is None else 1
        most_states = max(self._rows_at_once // choices, 1)
        states = self.layers[0].rows(self.decisions.rows, most_states)
        wanted = np.tile(program.candidates, len(states)) if self._rule is None else self._rule(states)
        after, actions, costs = program.decide(states.repeat(choices, axis=0), wanted, replaces=self._rule is not None)
        is_allowed = costs < math.inf
        counts = is_allowed.reshape(-1, choices).sum(axis=1)
        stuck = states[counts == 0]
        program.decide(stuck, np.zeros(len(stuck), np.int64), replaces=True)  # It raises the error for any of them.
        targets = self._after(0).numbers(after[is_allowed], adds=True)
        self.decisions.add(counts.cumsum(), targets, costs[is_allowed])
        _extend(self._actions, actions[is_allowed])
        self._count(wanted.size)

    def expand(self, stage: int) -> None:
        """Give some of the states that wait for an event their edges. Each thread replays it in a stretch of them."""
        program = self._program
        edges = self.events[stage - 1]
        rows = self._rows_a_call[stage]
        waiting = self.layers[stage]
        following = self._after(stage)
        firsts = range(edges.rows, len(waiting), rows)[: self._threads]

        def replayed(thread: int) -> tuple[bool, int, Integers, Reals]:
            states = waiting.rows(firsts[thread], rows)
            work, reals = program.sizes.arrays()
            ends = np.empty(len(states), np.int64)
            tallies = np.zeros((len(states), 1 + program.sizes.tallies))
            keys, chances = self._buffers[thread]
            done, tried = kernels.replay(program.packed, work, reals, stage, states, ends, keys, chances, tallies)
            program.check(work, reals)
            return done == len(states), tried, ends[:done], tallies[:done]

        results = side_by_side(replayed, range(len(firsts)), self._threads)
        for (keys, chances), (is_whole, tried, ends, tallies) in zip(self._buffers, results, strict=False):
            targets = following.numbers_of_keys(keys[: ends[-1]], adds=True)
            if self._places.size < len(following):
                self._places = np.zeros(2 * len(following), np.int32)
            kernels.merge(ends, targets, chances, self._places)
            edges.add(ends, targets[: ends[-1]], chances[: ends[-1]])
            _extend(edges.tallies, tallies)
            self._count(tried)
            usual = _FILLED * kernels.MOST_OUTCOMES * ends.size / tried
            self._rows_a_call[stage] = min(math.ceil(usual), self._rows_at_once)
            if not is_whole:  # Rows must stay in order, so the next stretch is done again.
                return

    @property
    def _transitions(self) -> int:
        return sum(len(edges.targets) for edges in self.events)

    @property
    def size(self) -> str:
        """What has been found so far."""
        return f"{len(self.layers[0]):,} states, {len(self._actions):,} pairs and {self._transitions:,} transitions"

    def _count(self, outcomes: int) -> None:
        program = self._program
        self._work += _CALL + outcomes * self._outcome
        tables = [layer.bytes for layer in self.layers]
        by_row = 16 + 16 * (1 + program.sizes.tallies)
        needed = _FIXED_BYTES + sum(tables) + 3 * max(tables) + by_row * sum(map(len, self.layers))
        needed += _PAIR_BYTES * len(self._actions)
        needed += self._transitions * (_TRANSITION_BYTES if self._rule is None else _CHAIN_TRANSITION_BYTES)
        is_over_budget = self._work > self._limits.work or len(self.layers[0]) > self._limits.states
        if needed <= self._memory and self._transitions < _MOST_TRANSITIONS and not is_over_budget:
            return
        limit = "its budget of work" if is_over_budget else f"{self._memory / 1e9:.3g} GB"
        advice = 'use method="simulate"' if self._rule else "narrow its bounds, split its events, or raise memory_limit"
        what = "the policy's Markov chain" if self._rule else "the model"
        raise TooLargeError(f"{what} is too large for {limit}, with {self.size} so far: {advice}")

    def graph(self) -> ModelGraph:
        """It takes the search's arrays for its own."""
        from scipy.sparse import csr_array

        events = []
        for stage, edges in enumerate(self.events, 1):
            ends = np.asarray(edges.ends).astype(np.int32)
            parts = np.asarray(edges.figures), np.asarray(edges.targets), ends
            events.append(csr_array(parts, shape=(edges.rows, len(self._after(stage)))))
        tallies = np.zeros((len(self.layers[0]), 1 + self._program.sizes.tallies))
        del self.layers[1:]
        for event, edges in zip(reversed(events), reversed(self.events), strict=True):
            tallies = event @ tallies + np.asarray(edges.tallies).reshape(edges.rows, -1)
        targets = np.asarray(self.decisions.targets, np.int64)
        tallies = tallies[targets]
        tallies[:, 0] += self.decisions.figures
        firsts = np.asarray(self.decisions.ends, np.int64)
        actions = np.asarray(self._actions, np.int64)
        return ModelGraph(self.layers[0], firsts, actions, targets, tallies, events, self._work)
