"""The compiled loops of a ``Model``. They call its functions by address, and so are compiled once for all models.

A function works on two arrays that the loops own. ``work`` holds what ``draw`` needs, then the state, the state before
the function, and the action. ``reals`` holds the chance of the draws so far, a figure for an error, and the tallies.

To simulate, ``draw`` inverts a uniform number, which is a hash of the period's key, the event and the draw's place.
To solve, an event is replayed through all of its draws like an odometer: the last draw that has another outcome moves
on, and the later ones start again.

An action is one number, with a digit for each decision. A digit that equals the number of choices stands for any that
is too large. A period's tallies are its action, its cost, the model's own, and whether the action was replaced.
"""

import ctypes
import math
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.extending import intrinsic, overload

from perish_env.common.compiled import Integers, Pointer, Reals, jit, jit_inline, jit_loop, jit_phase, unsigned

MOST_DRAWS = 1_000  # In one event, to solve.
MOST_OUTCOMES = 1_000_000  # Of one event in one state, to solve.
KEY, POSITION, DEPTH, FAULT, STAGE, CHOICES = range(6)
FOLLOWING = CHOICES + MOST_DRAWS
STATE = FOLLOWING + MOST_DRAWS
WEIGHT, FIGURE, TALLIES = range(3)
ACTION, COST, OWN = range(3)
NO_FAULT, RAISED, NOT_CHANCES, NOT_FINITE, OUT_OF_BOUNDS, NO_ACTION, TOO_MANY_OUTCOMES = range(7)
SIMULATING = -1
_POINTERS = ctypes.POINTER(ctypes.c_int64), ctypes.POINTER(ctypes.c_double)
FUNCTION = ctypes.CFUNCTYPE(ctypes.c_double, *_POINTERS)
SIGNATURE = types.float64(types.CPointer(types.int64), types.CPointer(types.float64))
_HEADER = 3
_GOLDEN_RATIO = 0x9E3779B97F4A7C15
_ALL_BITS = 2**64 - 1
_SUM_TOLERANCE = 1e-6
_ROUND_OFF = 1e-12
_BEHIND_ALL = 2**60  # Above any distance between actions.


class ModelLayout(NamedTuple):
    """A model, for these loops.

    Attributes:
        addresses: Of ``decide``, which is stage 0, and of each event.
        counts: The choices of each decision.
        words, shifts: Where each entry lies in a state's packed key.
        candidates: The actions among which an allowed one is sought.
    """

    addresses: Integers
    low: Integers
    high: Integers
    words: Integers
    shifts: Integers
    counts: Integers
    candidates: Integers

    def packed(self) -> Integers:
        """The same as one array, which is quicker to pass."""
        return np.concatenate([[self.addresses.size, self.low.size, self.counts.size], *self], dtype=np.int64)


@jit_inline
def _unpack(packed: Integers) -> ModelLayout:
    size = packed[1]
    low = _HEADER + packed[0]
    counts = low + 4 * size
    return ModelLayout(
        addresses=packed[_HEADER:low],
        low=packed[low : low + size],
        high=packed[low + size : low + 2 * size],
        words=packed[low + 2 * size : low + 3 * size],
        shifts=packed[low + 3 * size : counts],
        counts=packed[counts : counts + packed[2]],
        candidates=packed[counts + packed[2] :],
    )


@jit_inline
def _mixed(number: int) -> int:
    """The last step of the generator SplitMix64."""
    bits = unsigned(number) * unsigned(_GOLDEN_RATIO) & unsigned(_ALL_BITS)
    bits = (bits ^ (bits >> unsigned(30))) * unsigned(0xBF58476D1CE4E5B9) & unsigned(_ALL_BITS)
    bits = (bits ^ (bits >> unsigned(27))) * unsigned(0x94D049BB133111EB) & unsigned(_ALL_BITS)
    return np.int64((bits ^ (bits >> unsigned(31))) >> unsigned(11))  # type: ignore[return-value]


@jit_inline
def _possible_after(probabilities: Any, index: int) -> int:
    for later in range(index + 1, len(probabilities)):
        if probabilities[later] > 0:
            return later
    return -1


@jit
def draw(work: Pointer, reals: Pointer, probabilities: Any) -> int:
    """``Chance.draw``."""
    position = work[POSITION]
    work[POSITION] = position + 1
    if position >= work[DEPTH]:
        total = 0.0
        least = 0.0
        for index in range(len(probabilities)):
            total += probabilities[index]
            least = min(least, probabilities[index])
        if least < -_ROUND_OFF or not abs(total - 1) <= _SUM_TOLERANCE:
            work[FAULT] = NOT_CHANCES
            reals[FIGURE] = least if least < -_ROUND_OFF else total
            raise ValueError("these are no probabilities")
        index = _possible_after(probabilities, -1)
        if work[DEPTH] == SIMULATING:
            left = total * _mixed(work[KEY] + position) / 2.0**53 - probabilities[index]
            while left >= 0 and _possible_after(probabilities, index) >= 0:
                index = _possible_after(probabilities, index)
                left -= probabilities[index]
            return index
        if position == MOST_DRAWS:
            work[FAULT] = TOO_MANY_OUTCOMES
            raise ValueError("there are too many draws")
        work[CHOICES + position] = index
        work[DEPTH] = position + 1
    index = work[CHOICES + position]
    if index >= len(probabilities):
        raise ValueError("an event must do the same for the same state and draws")
    work[FOLLOWING + position] = _possible_after(probabilities, index)
    reals[WEIGHT] *= probabilities[index]
    return index


def _call(address: int, work: Integers, reals: Reals) -> float:
    """The function at this address."""
    return float(FUNCTION(int(address))(work.ctypes.data_as(_POINTERS[0]), reals.ctypes.data_as(_POINTERS[1])))


@intrinsic
def _call_compiled(typing_context: Any, address: Any, work: Any, reals: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        arrays = zip(signature.args[1:], arguments[1:], strict=True)
        pointers = [context.make_array(kind)(context, builder, array).data for kind, array in arrays]
        kind = ir.FunctionType(ir.DoubleType(), [pointer.type for pointer in pointers])
        return builder.call(builder.inttoptr(arguments[0], kind.as_pointer()), pointers)

    return types.float64(address, work, reals), generate


@overload(_call, strict=False, inline="always")
def _compile_call(address: Any, work: Any, reals: Any) -> Any:
    return lambda address, work, reals: _call_compiled(address, work, reals)  # type: ignore[call-arg]


@jit_phase
def _apply(layout: ModelLayout, work: Integers, reals: Reals, stage: int) -> float:
    """Run a function from the state before it. Returns its cost, which means nothing after a fault."""
    size = layout.low.size
    for entry in range(size):
        work[unsigned(STATE + entry)] = work[unsigned(STATE + size + entry)]
    for tally in range(TALLIES, reals.size):
        reals[unsigned(tally)] = 0
    work[STAGE] = stage
    work[POSITION] = 0
    reals[WEIGHT] = 1
    cost = _call(layout.addresses[stage], work, reals)
    if work[FAULT] or (stage == 0 and cost == math.inf):
        return cost
    total = cost
    for tally in range(TALLIES, reals.size):
        total += reals[unsigned(tally)]
    if not abs(total) < math.inf:
        work[FAULT] = NOT_FINITE
        reals[FIGURE] = cost
    for entry in range(size):
        if not layout.low[entry] <= work[unsigned(STATE + entry)] <= layout.high[entry]:
            work[FAULT] = OUT_OF_BOUNDS
    return cost


@jit_phase
def _set_before(layout: ModelLayout, work: Integers, state: Integers) -> None:
    for entry in range(layout.low.size):
        work[unsigned(STATE + layout.low.size + entry)] = state[entry]


@jit_loop
def _decide(layout: ModelLayout, work: Integers, reals: Reals, action: int) -> float:
    """The cost of an action in the state before, which is infinite if it is not allowed."""
    first = STATE + 2 * layout.low.size
    for decision in range(layout.counts.size - 1, -1, -1):
        action, choice = divmod(action, layout.counts[decision] + 1)
        work[first + decision] = choice
        if choice == layout.counts[decision]:
            return math.inf
    return _apply(layout, work, reals, 0)


@jit_phase
def _distance(counts: Integers, action: int, wanted: int) -> int:
    """The sum of the decisions' differences. Any that is above the wanted one puts the action behind all others."""
    distance = 0
    is_above = False
    for decision in range(counts.size - 1, -1, -1):
        action, choice = divmod(action, counts[decision] + 1)
        wanted, asked = divmod(wanted, counts[decision] + 1)
        distance += abs(choice - asked)
        is_above |= choice > asked
    return distance + _BEHIND_ALL if is_above else distance


@jit_phase
def _within_the_choices(counts: Integers, wanted: int) -> int:
    """The action, with the last choice of each decision that is too large."""
    action = wanted
    place = 1
    for decision in range(counts.size - 1, -1, -1):
        wanted, digit = divmod(wanted, counts[decision] + 1)
        if digit == counts[decision]:
            action -= place
        place *= counts[decision] + 1
    return action


@jit_loop
def _take(layout: ModelLayout, work: Integers, reals: Reals, wanted: int) -> tuple[int, float]:
    """Decide on the wanted action, or on the allowed one that is nearest. Returns that, and its cost."""
    action = _within_the_choices(layout.counts, wanted)
    cost = _decide(layout, work, reals, action)
    if cost != math.inf or work[FAULT]:
        return action, cost
    least = -1
    for candidate in layout.candidates:
        distance = _distance(layout.counts, candidate, wanted)
        if (least < 0 or distance < least) and _decide(layout, work, reals, candidate) != math.inf:
            least = distance
            action = candidate
        if work[FAULT]:
            return action, cost
    if least < 0:
        work[FAULT] = NO_ACTION
        return action, cost
    return action, _decide(layout, work, reals, action)


@jit
def period(
    packed: Integers, work: Integers, reals: Reals, states: Integers, row: int, wanted: int, key: int, tallies: Reals
) -> int:
    """Advance ``states[row]``, and fill in ``tallies``. Returns any fault, and the state is then as it was."""
    layout = _unpack(packed)
    work[FAULT] = NO_FAULT
    work[DEPTH] = SIMULATING
    _set_before(layout, work, states[row])
    action, cost = _take(layout, work, reals, wanted)
    for tally in range(tallies.size):
        tallies[tally] = 0
    for stage in range(1, layout.addresses.size):
        if work[FAULT]:
            break
        _set_before(layout, work, work[STATE:])
        work[KEY] = _mixed(_mixed(key) + stage)
        cost += _apply(layout, work, reals, stage)
        for tally in range(reals.size - TALLIES):
            tallies[OWN + tally] += reals[TALLIES + tally]
    if not work[FAULT]:
        for entry in range(layout.low.size):
            states[row, entry] = work[STATE + entry]
    tallies[ACTION] = action
    tallies[COST] = cost
    tallies[-1] = int(action != wanted)
    return work[FAULT]


@jit
def period_of_all(
    packed: Integers,
    work: Integers,
    reals: Reals,
    states: Integers,
    wanted: Integers,
    keys: Integers,
    running: np.ndarray,
    tallies: Reals,
) -> None:
    """``period`` for the ``running`` rows, up to the first fault."""
    for row in range(len(states)):
        if running[row] and period(packed, work, reals, states, row, wanted[row], keys[row], tallies[row]):
            return


@jit_loop
def decide_all(
    packed: Integers, work: Integers, reals: Reals, states: Integers, actions: Integers, replaces: bool, costs: Reals
) -> None:
    """Make each state the one after its action, and fill in the costs. It ``replaces`` actions that are not allowed."""
    layout = _unpack(packed)
    work[FAULT] = NO_FAULT
    for row in range(len(states)):
        _set_before(layout, work, states[row])
        if replaces:
            actions[row], costs[row] = _take(layout, work, reals, actions[row])
        else:
            costs[row] = _decide(layout, work, reals, actions[row])
        if work[FAULT]:
            return
        for entry in range(layout.low.size):
            states[row, entry] = work[STATE + entry]


@jit_phase
def _pack(layout: ModelLayout, state: Integers, keys: Integers, row: int) -> None:
    """Write the key of a state within the bounds. Its entries fill one word after another."""
    word = 0
    bits = 0
    for entry in range(layout.low.size):
        if layout.words[entry] != word:
            keys[row, unsigned(word)] = bits
            word += 1
            bits = 0
        bits |= (state[entry] - layout.low[entry]) << layout.shifts[entry]
    keys[row, unsigned(word)] = bits


@jit_loop
def pack_all(packed: Integers, states: Integers, keys: Integers) -> None:
    """``_pack`` for rows of states."""
    layout = _unpack(packed)
    for row in range(len(states)):
        _pack(layout, states[row], keys, row)


@jit_phase
def _are_equal(keys: Integers, row: int, others: Integers, other: int) -> bool:
    different = 0
    word = 0
    while word < keys.shape[1] and not different:
        different = keys[unsigned(row), word] ^ others[unsigned(other), word]
        word += 1
    return not different


@jit_loop
def number_all(
    known: Integers, slots: np.ndarray, count: int, keys: Integers, adds: bool, numbers: np.ndarray
) -> tuple[int, int]:
    """Each key's row among the first ``count`` of ``known``, by the hash table ``slots``.

    A new key has −1, unless the call ``adds`` it. It stops if ``known`` is full. Returns the keys done, and the count.
    """
    last = slots.size - 1
    for row in range(len(keys)):
        code = 0
        for word in range(keys.shape[1]):
            code = _mixed(code + keys[row, word])
        slot = code & last
        while slots[slot] >= 0 and not _are_equal(known, slots[slot], keys, row):
            slot = (slot + 1) & last
        if slots[slot] < 0 and adds:
            if count == len(known):
                return row, count
            for word in range(keys.shape[1]):
                known[count, word] = keys[row, word]
            slots[slot] = count
            count += 1
        numbers[row] = slots[slot]
    return len(keys), count


@jit_loop
def merge(ends: Integers, targets: np.ndarray, chances: Reals, places: np.ndarray) -> None:
    """Within each row, make one edge of all that have one target. ``places`` has room for a number for each target."""
    kept = 0
    edge = 0
    for row in range(ends.size):
        first = kept
        while edge < ends[row]:
            target = targets[edge]
            earlier = places[target]
            if first <= earlier < kept and targets[earlier] == target:
                chances[earlier] += chances[edge]
            else:
                places[target] = kept
                targets[kept] = target
                chances[kept] = chances[edge]
                kept += 1
            edge += 1
        ends[row] = kept


@jit_phase
def _next_outcome(work: Integers) -> bool:
    """Turn the odometer, unless it has shown all."""
    position = min(work[POSITION], work[DEPTH]) - 1
    while position >= 0 and work[FOLLOWING + position] < 0:
        position -= 1
    if position < 0:
        return False
    work[CHOICES + position] = work[FOLLOWING + position]
    work[DEPTH] = position + 1
    return True


@jit_loop
def replay(
    packed: Integers,
    work: Integers,
    reals: Reals,
    stage: int,
    states: Integers,
    ends: Integers,
    keys: Integers,
    chances: Reals,
    tallies: Reals,
) -> tuple[int, int]:
    """List an event's outcomes in rows of states, and add up their expected cost and tallies, which must start at zero.

    It stops at a fault, or once it has tried MOST_OUTCOMES. ``keys`` must have room for twice that. Returns the rows
    that are done, and the outcomes that it tried. ``ends`` gets the place after each row's last outcome.
    """
    layout = _unpack(packed)
    after = work[STATE:]
    work[FAULT] = NO_FAULT
    edge = 0
    tried = 0
    for row in range(len(states)):
        _set_before(layout, work, states[row])
        work[DEPTH] = 0
        first = edge
        most = tried + MOST_OUTCOMES
        total = 0.0
        has_more = True
        while has_more:
            cost = _apply(layout, work, reals, stage)
            if tried == most:
                work[FAULT] = TOO_MANY_OUTCOMES
            if work[FAULT]:
                return row, tried
            tried += 1
            weight = reals[WEIGHT]
            total += weight
            reals[FIGURE] = cost  # It lies just before the tallies.
            for tally in range(tallies.shape[1]):
                tallies[row, tally] += weight * reals[unsigned(FIGURE + tally)]
            _pack(layout, after, keys, edge)
            if edge > first and _are_equal(keys, edge, keys, edge - 1):
                chances[edge - 1] += weight
            else:
                chances[edge] = weight
                edge += 1
            has_more = _next_outcome(work)
        for outcome in range(first, edge):
            chances[unsigned(outcome)] /= total
        for tally in range(tallies.shape[1]):
            tallies[row, tally] /= total
        ends[row] = edge
        if tried >= MOST_OUTCOMES:
            return row + 1, tried
    return len(states), tried
