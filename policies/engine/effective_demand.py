"""Effective demand (Proposition 1), and the compiled rules that rest on it: equation 15, and balancing.

Let y_t be the state's t oldest entries together, and O_t the units that have left the queue, sold or expired,
after t periods. With lifetime m and lead time L, from O_0 = 0:

    O_t = max(min(O_{t−1} + D_t, y_{m+t−1}), y_t)   for t ≤ L, where demand beyond what has arrived is lost,
    O_t = max(O_{t−1} + D_t, y_t)                   for L < t < L + m,

and the last period only adds demand. For L = 0 that sum is the paper's D^m(x). The floor zeroes the CDF below
y_t and not at it, since on a grid y_t has an atom. Raising the position from q by one step costs

    (θ + c)·P(O_{L+m} ≤ q) − (h + r − c)·P(O_L + D > q) + h.

Among regimes, the recursion runs on the joint law of the outflow and the regime. Where nothing expires there are no
floors, the first term is zero, and only O_L is needed.

It takes one short convolution a period and regime, and no state space. All quantities are in grid steps.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from numba import carray

from perish_env.common.compiled import Integers, Kernel, Pointer, Reals, jit_inline, jit_loop, jit_phase, unsigned
from perish_env.engine.features import ADVICE_ON_LIVES, FIXED_COST, NO_EXPIRY, ONE_QUEUE, REGIMES, Support
from perish_env.engine.grid import Grid

SUPPORT = Support(
    ONE_QUEUE | {REGIMES, NO_EXPIRY},
    "its marginal analysis does not hold there, so use AgeExternality, FittedValues or Rollout",
    ADVICE_ON_LIVES,
)
# A fixed cost changes the best order, but not an order's fate.
OUTFLOW_SUPPORT = Support(SUPPORT.features | {FIXED_COST})
_NEGLIGIBLE = 1e-18
_BLOCK = 8
_DAYS, _WIDTH, _AGES, _EXPIRES, _ROWS, _SIZE, _HIGHEST_LEVEL, _HEADER = range(8)
_HOLDING, _UNDERAGE, _OVERAGE, _CONSTANT, _COSTS = range(5)
# The parts of the working array. Even and odd periods take turns, O_L is kept, and regimes are mixed out of the last.
_EVEN, _ODD, _WAITING, _UNMIXED, _PARTS = range(5)


class OutflowModel(NamedTuple):
    """Total demand's P(D = k), P(D ≤ k), P(D > k) and E(D − k)+, by day and k, and the costs of a grid step.

    ``constant`` is the external cost in equation 15, and β in balancing. ``mixing`` has the chances between the days
    that a period may be on: one in a cycle, and otherwise all regimes. ``next_day`` is the first of tomorrow's.
    """

    ages: int
    expires: bool
    next_day: Integers
    mixing: Reals
    lowest: Integers
    mass: Reals
    cdf: Reals
    above: Reals
    short: Reals
    holding: float
    underage: float
    overage: float
    constant: float

    @classmethod
    def of(cls, grid: Grid, constant: float) -> "OutflowModel":
        OUTFLOW_SUPPORT.check(grid.features, "effective demand")
        tables = (grid.demand.mass, grid.demand.cdf, grid.demand.above, grid.demand.short)
        costs = (grid.holding, grid.underage, grid.overage)
        chain = grid.chain
        if chain.is_cycle:
            days = (chain.successors[:, 0].copy(), np.ones((1, 1)))
        else:
            days = (np.zeros(grid.days, np.int64), chain.transitions)
        return cls(grid.ages, grid.expires, *days, grid.demand.lowest, *tables, *costs, constant)


class LevelBounds(NamedTuple):
    """A state's entries, the highest level of any state, and each day's order in the empty state."""

    size: int
    highest_level: int
    empty_orders: Integers


def pack(function: Callable[..., int], model: OutflowModel, rule: LevelBounds) -> Kernel:
    header = [*model.mass.shape, model.ages, model.expires, len(model.mixing), rule.size, rule.highest_level]
    by_day = [rule.empty_orders, model.next_day, model.lowest]
    costs = [model.holding, model.underage, model.overage, model.constant]
    tables = [model.mass, model.cdf, model.above, model.short]
    return Kernel.pack(function, [header, *by_day], [costs, *tables, model.mixing])


@jit_inline
def _unpack_rule(integers: Pointer) -> LevelBounds:
    return LevelBounds(integers[_SIZE], integers[_HIGHEST_LEVEL], carray(integers, _HEADER + integers[_DAYS])[_HEADER:])


@jit_inline
def _unpack_model(integers: Pointer, reals: Pointer) -> OutflowModel:
    days = integers[_DAYS]
    width = integers[_WIDTH]
    rows = integers[_ROWS]
    by_day = carray(integers, _HEADER + 3 * days)[_HEADER + days :]
    tables_end = _COSTS + 4 * days * width
    tables = carray(reals, tables_end)[_COSTS:].reshape(4, days, width)
    return OutflowModel(
        ages=integers[_AGES],
        expires=integers[_EXPIRES] != 0,
        next_day=by_day[:days],
        mixing=carray(reals, tables_end + rows * rows)[tables_end:].reshape(rows, rows),
        lowest=by_day[days:],
        mass=tables[0],
        cdf=tables[1],
        above=tables[2],
        short=tables[3],
        holding=reals[_HOLDING],
        underage=reals[_UNDERAGE],
        overage=reals[_OVERAGE],
        constant=reals[_CONSTANT],
    )


class _Outflow(NamedTuple):
    """Where the probabilities of an outflow lie in the working array: ``length`` of them, for values from ``low`` up.

    There is a row for each day whose demand may come next, from ``day`` on. Rows lie ``stride`` apart from ``start``.
    """

    start: int
    stride: int
    length: int
    rows: int
    low: int
    day: int


@jit_phase
def _convolve(chances: Reals, mass: Reals, lowest: int, added: Reals) -> None:
    """Add the law of a sum to ``added``, as far as that reaches. ``mass`` counts from ``lowest`` on."""
    count = min(chances.size, added.size)
    blocked = count - count % _BLOCK if count > 16 * _BLOCK else 0
    # A long convolution waits for memory, so a block of chances shares each pass over it.
    for first in range(0, blocked, _BLOCK):
        end = min(mass.size, added.size - first)
        for demand in range(unsigned(lowest + _BLOCK), unsigned(end)):
            total = 0.0
            for offset in range(_BLOCK):
                total += chances[unsigned(first + offset)] * mass[demand - unsigned(offset)]
            added[unsigned(first) + demand] += total
        for offset in range(_BLOCK):  # The two corners that the pass leaves out.
            start = first + offset
            head_end = lowest + _BLOCK - offset
            last = min(mass.size, added.size - start)
            for demand in range(lowest, min(head_end, last)):
                added[start + demand] += chances[start] * mass[demand]
            for demand in range(max(end - offset, head_end), last):
                added[start + demand] += chances[start] * mass[demand]
    for first in range(blocked, count):
        chance = chances[first]
        start = unsigned(first)
        for demand in range(unsigned(lowest), unsigned(min(mass.size, added.size - first))):
            added[start + demand] += chance * mass[demand]


@jit_phase
def _add_demand(room: Reals, outflow: _Outflow, model: OutflowModel, is_capped: bool, start: int, stride: int) -> None:
    """Write the law after one more period from ``start``. If that ``is_capped``, each row's end takes all beyond."""
    most = model.mass.shape[1] - 1
    for row in range(outflow.rows):
        day = outflow.day + row
        source = outflow.start + row * outflow.stride
        chances = room[source : source + outflow.length]
        added = room[start + row * stride : start + (row + 1) * stride]
        for index in range(unsigned(stride)):
            added[index] = 0
        _convolve(chances, model.mass[day], model.lowest[day], added)
        if is_capped:
            beyond = 0.0
            for index in range(min(chances.size, stride)):
                beyond += chances[unsigned(index)] * model.above[day, unsigned(min(stride - 1 - index, most))]
            added[stride - 1] += beyond


@jit_phase
def _mix(room: Reals, mixing: Reals, source: int, start: int, stride: int) -> None:
    """From rows by today's regime at ``source``, write rows by tomorrow's from ``start``."""
    for tomorrow in range(len(mixing)):
        mixed = unsigned(start + tomorrow * stride)
        for index in range(unsigned(stride)):
            room[mixed + index] = 0
        for today in range(len(mixing)):
            chance = mixing[today, tomorrow]
            if chance > 0:
                for index in range(unsigned(stride)):
                    room[mixed + index] += chance * room[unsigned(source + today * stride) + index]


@jit_phase
def _raise_to_floor(room: Reals, start: int, rows: int, stride: int, floor: int) -> int:
    """Move all that is below place ``floor`` of each row into it, or into the first from there that counts.

    Returns that place.
    """
    below = 0.0
    for row in range(rows):
        first = start + row * stride
        total = 0.0
        for index in range(unsigned(first), unsigned(first + floor + 1)):
            total += room[index]
        room[unsigned(first + floor)] = total
        below += total
    while below < _NEGLIGIBLE and floor < stride - 1:
        floor += 1
        below = 0.0
        for row in range(rows):
            place = unsigned(start + row * stride + floor)
            room[place] += room[place - unsigned(1)]
            below += room[place]
    return floor


@jit_inline
def _room_for(model: OutflowModel, size: int, highest: int) -> Reals:
    """The working array for outflows up to ``highest``."""
    return np.empty(_PARTS * len(model.mixing) * (min(highest, size * model.mass.shape[1]) + 1))


@jit_phase
def _outflows(
    room: Reals, state: Integers, day: int, model: OutflowModel, highest: int, unsold: Reals
) -> tuple[_Outflow, _Outflow]:
    """O_L, and O_{L+m} before its last demand.

    The second is complete only up to ``highest``, which must be at least the position. ``unsold``, unless
    empty, gains the probabilities of the outflow, from the position on, in each period of the order's life but the
    last.
    """
    lead_time = state.size + 1 - model.ages
    width = model.mass.shape[1]
    rows = len(model.mixing)
    part = room.size // _PARTS
    own_row = day if rows > 1 else 0
    start = part * (_ODD if lead_time else _WAITING)
    for row in range(rows):
        room[start + row] = row == own_row
    outflow = waiting = _Outflow(start, 1, 1, rows, 0, day - own_row)
    expired = 0
    arrived = _total(state, model.ages)
    for time in range(state.size if model.expires else lead_time):
        low = outflow.low
        ceiling = arrived if time < lead_time else max(highest, low)
        stride = min(ceiling - low + 1, outflow.length + width - 1)
        start = part * (_WAITING if time + 1 == lead_time else time % 2)
        _add_demand(room, outflow, model, time < lead_time, part * _UNMIXED if rows > 1 else start, stride)
        if rows > 1:
            _mix(room, model.mixing, part * _UNMIXED, start, stride)
        if unsold.size and time >= lead_time:
            position = _total(state, state.size)
            for row in range(rows):
                for index in range(stride):
                    unsold[max(low + index - position, 0)] += room[start + row * stride + index]
        if model.expires:
            expired += state[time]
        floor = _raise_to_floor(room, start, rows, stride, min(max(expired - low, 0), stride - 1))
        tomorrow = model.next_day[outflow.day]
        outflow = _Outflow(start + floor, stride, stride - floor, rows, max(low + floor, expired), tomorrow)
        if time + 1 < lead_time:
            arrived += state[model.ages + time]
        if time + 1 == lead_time:
            waiting = outflow
    return waiting, outflow


@jit_phase
def _total(state: Integers, entries: int) -> int:
    """Of the oldest entries, as far as there are so many."""
    total = 0
    for entry in range(min(entries, state.size)):
        total += state[entry]
    return total


@jit_phase
def _mean_of(room: Reals, table: Reals, outflow: _Outflow, level: int, before: float) -> float:
    """E table[day, level − outflow], where the table is ``before`` left of 0 and flat beyond its end."""
    total = 0.0
    last = table.shape[1] - 1
    gap = level - outflow.low
    for row in range(outflow.rows):
        day = unsigned(outflow.day + row)
        start = outflow.start + row * outflow.stride
        index = 0
        # The compiler would turn a `for` into vector gathers, which are slower on so few entries.
        while index < outflow.length and (before or index <= gap):
            value = table[day, unsigned(min(gap - index, last))] if index <= gap else before
            total += room[unsigned(start + index)] * value
            index += 1
    return total


@jit_loop
def chances_at(state: Integers, day: int, model: OutflowModel, levels: Integers) -> tuple[Reals, Reals]:
    """P(O_{L+m} ≤ q) and P(O_L + D > q) for each level q."""
    highest = max(levels.max(), _total(state, state.size))
    room = _room_for(model, state.size, highest)
    waiting, gone = _outflows(room, state, day, model, highest, np.empty(0))
    expires = np.empty(levels.size)
    runs_out = np.empty(levels.size)
    for index in range(levels.size):
        expires[index] = _mean_of(room, model.cdf, gone, levels[index], 0.0) if model.expires else 0.0
        runs_out[index] = _mean_of(room, model.above, waiting, levels[index], 1.0)
    return expires, runs_out


@jit_loop
def smallest_level(state: Integers, day: int, model: OutflowModel, low: int, high: int) -> int:
    """The smallest q in [low, high] that meets equation 15, or high + 1."""
    nothing = model.mass[0, :0]  # An empty array that costs no allocation.
    highest = max(high, _total(state, state.size))
    room = _room_for(model, state.size, highest)
    waiting, gone = _outflows(room, state, day, model, highest, nothing)
    holding = model.holding
    underage = model.underage
    overage = model.overage
    tie = 1e-13 * (holding + abs(underage) + overage)
    high += 1
    while low < high:
        level = (low + high) // 2
        expires = _mean_of(room, model.cdf, gone, level, 0.0)
        runs_out = _mean_of(room, model.above, waiting, level, 1.0)
        if overage * expires - (holding + underage) * runs_out + holding + model.constant >= -tie:
            high = level
        else:
            low = level + 1
    return low


@jit_loop
def balanced_order(state: Integers, day: int, model: OutflowModel, most: int) -> int:
    """The order, up to ``most``, at which proportional balancing's two sides are closest."""
    position = _total(state, state.size)
    unsold = np.zeros(most + 1)
    room = _room_for(model, state.size, position + most)
    waiting, gone = _outflows(room, state, day, model, position + most, unsold)
    excess = 0.0
    held = 0.0
    previous = 0.0
    for order in range(most + 1):
        shortage = model.underage * _mean_of(room, model.short, waiting, position + order, 0.0)
        balance = model.constant * excess - shortage
        if balance >= -1e-13 * abs(model.underage):
            return order - 1 if order and -previous < balance else order
        previous = balance
        held += unsold[order]
        expires = _mean_of(room, model.cdf, gone, position + order, 0.0)
        excess += model.holding * (held + expires) + model.overage * expires
    return most


def balancing_kernel(pointer: Pointer, day: int, integers: Pointer, reals: Pointer) -> int:
    rule = _unpack_rule(integers)
    return balanced_order(carray(pointer, rule.size), day, _unpack_model(integers, reals), rule.empty_orders[day])


def marginal_kernel(pointer: Pointer, day: int, integers: Pointer, reals: Pointer) -> int:
    rule = _unpack_rule(integers)
    state = carray(pointer, rule.size)
    position = _total(state, state.size)
    empty_order = int(rule.empty_orders[day])
    # Stock raises the level, but by no more than itself.
    low = max(position, empty_order)
    high = max(min(position + empty_order, rule.highest_level), low)
    if low == high:
        return low - position
    model = _unpack_model(integers, reals)
    # Without a lead time the level is nearly always near the low end, and a shorter range makes shorter convolutions.
    has_lead_time = rule.size >= model.ages
    likely = high if has_lead_time else min(low + empty_order // 6 + 1, high)
    level = smallest_level(state, day, model, low, likely)
    if level > likely and likely < high:
        level = smallest_level(state, day, model, likely + 1, high)
    return min(level, high) - position
