"""The Bellman sweep, at one multiply-add for each state and order.

After ordering, write the stock as (z, u): z units that expire tonight, and the younger entries u, which are a
state themselves and end with the order. Let u⁻ be u less its oldest unit on the shelf, and s the units of u on
the shelf. FIFO demand D leaves (z, u) and (z + 1, u⁻) in the same state unless D ≤ z, so

    Q(z, u) = Q(z + 1, u⁻) + F_fifo(z)·[W(u) − W(u⁻) − (θ + c)·F_lifo(s − 1)].

W is the value of what FIFO demand leaves. The last term is the unit that the two differ in: it expires in one
of them if neither stream reaches it. Where s = 0, Q(z, u) is W(u) plus the newsvendor cost of z.

Call u without its order a row: the states (z, row) lie side by side. A depth-first walk over rows keeps Q as a
small matrix, by shelf total and order, that each row inherits from its parent and updates in place. It reads W
in one sequential stream for each order, and writes V(z, row) = min Q once and in sequence.

Under LIFO or mixed issuing, a pass of its own first finds W(u) = E V(u after LIFO demand). Let u⁻ now be u less its
newest unit on the shelf, and T(k, u) = Σ_d P(D = k + d)·V(u less its d newest units). Then W(u) = T(0, u), and

    T(k, u) = P(D = k)·V(u) + T(k + 1, u⁻),    T(k, u) = P(D ≥ k)·V(u) where the shelf is empty.

That pass walks over the shelves for each set of orders under way, and keeps T as a small matrix, by k plus the shelf
total and by the oldest entry. States that differ only in that entry lie side by side, so it reads and writes in runs.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic

from perish_env.common.compiled import IS_COMPILED, Integers, Reals, jit_loop, jit_phase, unsigned

MINIMISE, CHOOSE = range(2)
ORDERS_AT_ONCE = 64  # Keeps the matrix in the processor's cache.
FORBIDDEN = 1e200  # The cost of an order that is not allowed.
_BLOCK = 8


class Pass(NamedTuple):
    """What a walk reads and writes, by the rank of a state.

    MINIMISE writes min Q to ``results``. CHOOSE also writes the smallest of the best orders to ``choices``.
    """

    mode: int
    values: Reals
    results: Reals
    choices: Integers


class DayCosts(NamedTuple):
    """One day's F(z), newsvendor cost of z and (θ + c)·F_lifo(s), each order's own cost, and a tie's width."""

    cdf: Reals
    newsvendor: Reals
    expiry: Reals
    ordering: Reals
    tie: float


class Shape(NamedTuple):
    """The space's N(j, b) and its limit on an entry, and the entries of u that are on the shelf.

    ``largest_order`` limits the orders that are tried, and also a row's entries from slot ``first_limited`` on.
    """

    counts: Integers
    largest_entry: int
    shelf_entries: int
    largest_order: int
    first_limited: int


class Share(NamedTuple):
    """One thread's part: whether it has the rows with each newest entry, and each total on the shelf."""

    rows: np.ndarray
    shelves: np.ndarray


class _Slots(NamedTuple):
    """What rows hand down. Slot j is the latest row's whose oldest non-zero entry is j; the last is the row of zeros'.

    A lane is one order of the batch under way.

    Attributes:
        costs: Q, flat, by slot, shelf total and lane.
        values, ranks: W and the rank of u, by slot and lane.
        places: The rank of the state (0, row), by slot.
        changes: The recursion's bracket for the row at hand, by lane.
        entries: The row at hand.
    """

    costs: Reals
    values: Reals
    ranks: Integers
    places: Integers
    changes: Reals
    entries: Integers


class _Row(NamedTuple):
    """A row's slot and its parent's, what the position leaves for z and the lane, and its units on the shelf."""

    slot: int
    parent: int
    budget: int
    shelf: int


def _inherit_plainly(costs: Reals, to: int, source: int, changes: Reals, chance: float, count: int) -> float:
    """costs[to + i] = costs[source + i] + chance·changes[i], for i below ``count``. Returns the least of them."""
    costs[to : to + count] = costs[source : source + count] + chance * changes[:count]
    return float(costs[to : to + count].min())


_intrinsic: Any = intrinsic  # Numba supplies the first argument, which a type checker cannot see.


@_intrinsic
def _inherit_in_blocks(
    typing: BaseContext,
    costs: types.Array,
    to: types.Integer,
    source: types.Integer,
    changes: types.Array,
    chance: types.Float,
    count: types.Integer,
) -> tuple[Signature, Callable[..., ir.Value]]:
    """``_inherit_plainly``, which may also write to the rest of its last block.

    Numba vectorises neither a minimum nor a loop this short, so this spells the loop out in whole blocks, which
    LLVM maps to the vectors that the processor has.
    """

    def generate(
        context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: Sequence[ir.Value]
    ) -> ir.Value:
        whole = ir.IntType(64)
        real = ir.DoubleType()
        reals = ir.VectorType(real, _BLOCK)

        def spread(value: ir.Value) -> ir.Value:
            first = builder.insert_element(ir.VectorType(value.type, _BLOCK)(None), value, whole(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _BLOCK)(None))

        def block(argument: int, start: ir.Value) -> ir.Value:
            data = context.make_array(signature.args[argument])(context, builder, values[argument]).data
            return builder.bitcast(builder.gep(data, [start]), reals.as_pointer())

        least = cgutils.alloca_once_value(builder, spread(real(1e300)))
        with cgutils.for_range_slice(builder, whole(0), values[5], whole(_BLOCK)) as (lane, _):
            step = builder.fmul(builder.load(block(3, lane), align=8), spread(values[4]), flags=["contract"])
            cost = builder.load(block(0, builder.add(values[2], lane)), align=8)
            cost = builder.fadd(cost, step, flags=["contract"])
            builder.store(cost, block(0, builder.add(values[1], lane)), align=8)
            lanes = ir.VectorType(whole, _BLOCK)(list(range(_BLOCK)))
            counted = builder.icmp_signed("<", lanes, spread(builder.sub(values[5], lane)))
            lower = builder.and_(counted, builder.fcmp_ordered("<", cost, builder.load(least)))
            builder.store(builder.select(lower, cost, builder.load(least)), least)
        name = f"llvm.vector.reduce.fmin.v{_BLOCK}f64"
        reduce = cgutils.get_or_insert_function(builder.module, ir.FunctionType(real, [reals]), name)
        return builder.call(reduce, [builder.load(least)], fastmath=["nnan", "nsz"])

    return types.float64(costs, types.int64, types.int64, changes, types.float64, types.int64), generate


_inherit = _inherit_in_blocks if IS_COMPILED else _inherit_plainly


def walk(work: Pass, costs: DayCosts, shape: Shape, share: Share) -> None:
    """One thread's share of a pass, a batch of orders at a time."""
    rows = len(shape.counts) - 1
    lanes = min((shape.largest_order // _BLOCK + 1) * _BLOCK, ORDERS_AT_ONCE)
    slots = _Slots(
        costs=np.zeros(rows * costs.newsvendor.size * lanes),
        values=np.zeros((rows, lanes)),
        ranks=np.zeros((rows, lanes), np.int64),
        places=np.zeros(rows, np.int64),
        changes=np.zeros(lanes),
        entries=np.zeros(rows, np.int64),
    )
    _walk(work, costs, shape, share, slots, np.empty(costs.newsvendor.size))


@jit_loop
def _walk(work: Pass, costs: DayCosts, shape: Shape, share: Share, slots: _Slots, column: Reals) -> None:
    root = shape.counts.shape[0] - 2
    largest_position = shape.counts.shape[1] - 1
    lanes = slots.changes.size
    rank = 0
    for first in range(0, shape.largest_order + 1, lanes):
        if not _has_any(share.shelves):
            return
        batch = min(lanes, shape.largest_order + 1 - first)
        rank = _start_batch(work, costs, shape, slots, column, first, batch, rank)
        row = _Row(root, root, largest_position - first, 0)
        while True:
            is_mine = share.rows[slots.entries[root - 1] if root else 0]
            _update_row(work, costs, shape, share, slots, row, first, batch, is_mine)
            row = _next_row(shape, slots, row, first, is_mine)
            if row.slot == root:
                break
            _read_changes(work, costs, shape, slots, row, first, batch)


@jit_phase
def _has_any(flags: np.ndarray) -> bool:
    count = 0
    for index in range(flags.size):
        count += flags[index]
    return count > 0


@jit_phase
def _start_batch(
    work: Pass, costs: DayCosts, shape: Shape, slots: _Slots, column: Reals, first: int, batch: int, rank: int
) -> int:
    """Fill the slot of the row of zeros. ``column`` (Q by z) and the rank of u carry on from order to order."""
    root = shape.counts.shape[0] - 2
    largest_position = shape.counts.shape[1] - 1
    lanes = slots.changes.size
    previous = slots.values[root, lanes - 1]
    for lane in range(batch):
        order = first + lane
        value = work.values[rank]
        if order and shape.shelf_entries > root:
            change = value - previous - costs.expiry[order - 1]
            for z in range(column.size - order):
                column[z] = column[z + 1] + costs.cdf[z] * change
        else:
            for z in range(column.size):
                column[z] = costs.newsvendor[z] + value
        for z in range(column.size):
            slots.costs[(root * column.size + z) * lanes + lane] = column[z] + costs.ordering[order]
        slots.values[root, lane] = value
        slots.ranks[root, lane] = rank
        slots.changes[lane] = 0.0
        previous = value
        rank += shape.counts[root, largest_position - order]
    return rank


@jit_phase
def _update_row(
    work: Pass,
    costs: DayCosts,
    shape: Shape,
    share: Share,
    slots: _Slots,
    row: _Row,
    first: int,
    batch: int,
    is_mine: bool,
) -> None:
    """Take Q from the parent's, and write the least for each state (z, row)."""
    root = shape.counts.shape[0] - 2
    lanes = slots.changes.size
    totals = costs.newsvendor.size
    on_shelf = row.slot < shape.shelf_entries
    place = slots.places[row.slot]
    oldest = shape.largest_entry
    last_written = min(oldest, row.budget) if is_mine else -1
    # Only the shelf totals that this row or its descendants will read.
    reach = min(row.slot + 1, shape.shelf_entries, root) * shape.largest_entry
    if on_shelf:
        reach -= slots.entries[row.slot]
    for z in range(min(row.budget, reach + oldest) + 1):
        if not share.shelves[unsigned(row.shelf + z)]:
            continue
        to = (row.slot * totals + row.shelf + z) * lanes
        source = (row.parent * totals + row.shelf + z) * lanes
        chance = costs.cdf[unsigned(z)] if on_shelf else 1.0  # An order under way changes W, whatever the demand.
        best = _inherit(slots.costs, to, source, slots.changes, chance, min(batch, row.budget - z + 1))
        if z <= last_written and (first == 0 or best < work.results[unsigned(place + z)] - costs.tie):
            work.results[unsigned(place + z)] = best
            if work.mode == CHOOSE:
                lane = 0
                while slots.costs[to + lane] > best + costs.tie:
                    lane += 1
                work.choices[place + z] = first + lane


@jit_phase
def _next_row(shape: Shape, slots: _Slots, row: _Row, first: int, is_mine: bool) -> _Row:
    """Move on, passing over the descendants of another thread's row. After the last, the slot is the root's."""
    root = shape.counts.shape[0] - 2
    budget = row.budget
    shelf = row.shelf
    slot = 0 if is_mine else max(root - 1, 0)
    while slot < root:
        limit = shape.largest_entry if slot < shape.first_limited else shape.largest_order
        if slots.entries[slot] < limit and budget > 0:
            break
        budget += slots.entries[slot]
        if slot < shape.shelf_entries:
            shelf -= slots.entries[slot]
        slots.entries[slot] = 0
        slot += 1
    parent = slot
    while parent < root and slots.entries[parent] == 0:
        parent += 1
    if slot < root:
        slots.places[slot] = slots.places[parent] + shape.counts[slot + 1, budget + first]
        slots.entries[slot] += 1
    return _Row(slot, parent, budget - 1, shelf + int(slot < shape.shelf_entries))


@jit_phase
def _read_changes(work: Pass, costs: DayCosts, shape: Shape, slots: _Slots, row: _Row, first: int, batch: int) -> None:
    """W(u) − W(u⁻) − (θ + c)·F_lifo(s − 1), for this row under each order."""
    slot = unsigned(row.slot)
    parent = unsigned(row.parent)
    order_on_shelf = int(shape.shelf_entries > shape.counts.shape[0] - 2)
    for index in range(min(batch, row.budget + 1)):
        lane = unsigned(index)
        rank = unsigned(slots.ranks[parent, lane] + shape.counts[slot, unsigned(row.budget + 1 - index)])
        value = work.values[rank]
        expiry = 0.0
        if row.slot < shape.shelf_entries:
            expiry = costs.expiry[unsigned(row.shelf - 1 + (first + index) * order_on_shelf)]
        slots.changes[lane] = value - slots.values[parent, lane] - expiry
        slots.values[slot, lane] = value
        slots.ranks[slot, lane] = rank


class Lifo(NamedTuple):
    """What the LIFO pass needs.

    Attributes:
        mass, at_least: P(D = k) and P(D ≥ k), for every total of the shelf.
        sums: The space's N(j, 0) + … + N(j, b), for each entry j that is on the shelf.
        is_going: One flag, which another thread clears to end the pass.
    """

    mass: Reals
    at_least: Reals
    sums: Integers
    largest_entry: int
    is_going: np.ndarray


class _Shelves(NamedTuple):
    """What shelves hand down. Slot j is the latest shelf's whose newest units are in entry j.

    A lane is one value of the oldest entry, in the batch under way.

    Attributes:
        sums: T, flat, by slot, k plus the units in the other entries, and lane.
        column: T by k, for a shelf that has only its oldest entry.
        entries: The shelf at hand, but for its oldest entry.
    """

    sums: Reals
    column: Reals
    entries: Integers


def room_for_averages(states: int) -> Reals:
    """An array for the ``results`` of ``average``, which reads whole blocks and so passes the last state."""
    return np.zeros(states + _BLOCK)


def average(lifo: Lifo, values: Reals, results: Reals, edges: Integers, budgets: Integers) -> None:
    """Write W for some sets of orders under way. Each lies between two ranks, and leaves a budget for the shelf."""
    entries = len(lifo.sums)
    lanes = min((lifo.largest_entry // _BLOCK + 1) * _BLOCK, ORDERS_AT_ONCE)
    totals = lifo.mass.size
    room = _Shelves(np.zeros(entries * totals * lanes), np.zeros(totals), np.zeros(entries, np.int64))
    _average(lifo, values, results, edges, budgets, room, lanes)


@jit_loop
def _average(
    lifo: Lifo, values: Reals, results: Reals, edges: Integers, budgets: Integers, room: _Shelves, lanes: int
) -> None:
    for block in range(budgets.size):
        # The walk jumps about, and would wait on memory for each run. This copy brings them all into the cache.
        for rank in range(unsigned(edges[block]), unsigned(edges[block + 1])):
            results[rank] = values[rank]
        oldest = min(lifo.largest_entry, budgets[block])
        for first in range(0, oldest + 1, lanes):
            batch = min(lanes, oldest + 1 - first)
            _average_oldest(lifo, results, room, lanes, edges[block], budgets[block], first, batch)
            _average_others(lifo, results, room, lanes, edges[block], budgets[block], first, batch)


@jit_phase
def _average_oldest(
    lifo: Lifo, results: Reals, room: _Shelves, lanes: int, start: int, budget: int, first: int, batch: int
) -> None:
    """The shelves that have only their oldest entry. They fill slot 0, and ``column`` carries on between batches."""
    column = room.column
    reach = (room.entries.size - 1) * lifo.largest_entry
    for lane in range(batch):
        oldest = first + lane
        value = results[start + oldest]
        count = min(budget, reach + lifo.largest_entry) - oldest + 1
        if oldest:
            for k in range(unsigned(count)):
                column[k] = lifo.mass[k] * value + column[k + unsigned(1)]
        else:
            for k in range(unsigned(count)):
                column[k] = lifo.at_least[k] * value
        for k in range(min(count, reach + 1)):
            room.sums[unsigned(k * lanes + lane)] = column[unsigned(k)]
        results[start + oldest] = column[0]


@jit_phase
def _average_others(
    lifo: Lifo, results: Reals, room: _Shelves, lanes: int, start: int, budget: int, first: int, batch: int
) -> None:
    """Every other shelf, each after the one that lacks its newest unit."""
    entries = room.entries
    newest = entries.size - 1
    totals = room.column.size
    held = 0
    while lifo.is_going[0]:
        slot = newest
        while slot and (entries[slot] == lifo.largest_entry or first + held == budget):
            held -= entries[slot]
            entries[slot] = 0
            slot -= 1
        if slot == 0:
            return
        parent = slot
        while parent and entries[parent] == 0:
            parent -= 1
        entries[slot] += 1
        held += 1

        spare = budget - first - held
        count = min(batch, spare + 1)
        place = start + first + _rank_of_run(lifo.sums, entries, slot, budget)
        run = results[unsigned(place) :]
        to = (slot * totals + held) * lanes
        source = (parent * totals + held) * lanes
        # Only the k that this shelf or its descendants will read.
        reach = (newest - slot + 1) * lifo.largest_entry - entries[slot]
        for k in range(min(spare, reach) + 1):
            chance = lifo.mass[unsigned(k)]
            _inherit(room.sums, to + k * lanes, source + k * lanes, run, chance, min(batch, spare - k + 1))
        _copy(room.sums, to, results, place, count)


@jit_phase
def _copy(source: Reals, first: int, target: Reals, to: int, count: int) -> None:
    # The compiler would vectorise a `for`, whose set-up takes longer than so short a run.
    while count:
        count -= 1
        target[unsigned(to + count)] = source[unsigned(first + count)]


@jit_phase
def _rank_of_run(sums: Integers, entries: Integers, newest: int, budget: int) -> int:
    """The rank of a shelf with no oldest stock, among those with its orders under way."""
    rank = 0
    for entry in range(newest, 0, -1):
        left = budget - entries[unsigned(entry)]
        rank += sums[unsigned(entry), unsigned(budget)] - sums[unsigned(entry), unsigned(left)]
        budget = left
    return rank


@jit_loop
def relax(values: Reals, swept: Reals, damping: float, shift: float, steps: np.ndarray | None) -> tuple[float, float]:
    """Move ``values`` towards ``swept`` − ``shift``. Returns the least and greatest of swept − values.

    ``steps`` gets the distance that each had to go.
    """
    low = 1e300
    high = -1e300
    for rank in range(values.size):
        change = swept[rank] - values[rank]
        low = min(low, change)
        high = max(high, change)
        values[rank] += damping * (change - shift)
        if steps is not None:
            steps[rank] = change - shift
    return low, high
