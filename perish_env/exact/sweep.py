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

W(u) = E V(u after LIFO demand) obeys the same recursion with the shelf read backwards, no costs, and z = 0.
Hence one walk serves FIFO, LIFO and mixed issuing, with any lead time.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import types, uint64
from numba.core import cgutils
from numba.extending import intrinsic

from perish_env.common.compiled import Integers, Reals, jit_loop

MINIMISE, CHOOSE, AVERAGE = range(3)
ORDERS_AT_ONCE = 64  # Keeps the matrix in the processor's cache.
_BLOCK = 8


_intrinsic: Any = intrinsic  # Numba supplies the first argument, which a type checker cannot see.


@_intrinsic
def _inherit(typing: Any, matrices: Any, to: Any, source: Any, changes: Any, chance: Any, count: Any) -> Any:
    """matrices[to + i] = matrices[source + i] + chance·changes[i]. Returns the least for i below ``count``.

    Numba vectorises neither a minimum nor a loop this short, so this spells the loop out in whole blocks, which
    LLVM maps to the vectors that the processor has.
    """

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole, real = ir.IntType(64), ir.DoubleType()
        reals = ir.VectorType(real, _BLOCK)

        def spread(value: Any) -> Any:
            first = builder.insert_element(ir.VectorType(value.type, _BLOCK)(None), value, whole(0))
            return builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), _BLOCK)(None))

        def block(argument: int, start: Any) -> Any:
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

    return types.float64(matrices, types.int64, types.int64, changes, types.float64, types.int64), generate


@jit_loop
def walk(
    mode: int,
    values: Reals,
    results: Reals,
    choices: Integers,
    mirror: Integers,
    cdf: Reals,
    newsvendor: Reals,
    expiry: Reals,
    fixed: float,
    tie: float,
    counts: Integers,
    top: int,
    largest_order: int,
    shelf_entries: int,
    my_rows: np.ndarray,
    my_shelves: np.ndarray,
) -> None:
    """One thread's share of a pass: the rows whose newest entry is in ``my_rows``, at totals in ``my_shelves``.

    MINIMISE writes min Q to ``results``. CHOOSE also writes to ``choices`` the smallest order within ``tie`` of
    the best. AVERAGE is the LIFO pass, which reads and writes through ``mirror``. Indices are unsigned where
    that spares Numba's test for negative ones.
    """
    root, cap = counts.shape[0] - 2, counts.shape[1] - 1
    order_on_shelf, lanes = shelf_entries > root, min((largest_order // _BLOCK + 1) * _BLOCK, ORDERS_AT_ONCE)
    # Slot j belongs to the latest row whose oldest non-zero entry is j, and slot `root` to the row of zeros.
    slot = newsvendor.size * lanes
    matrices, changes, column = np.zeros((root + 1) * slot), np.zeros(lanes), np.empty(newsvendor.size)
    value_at, rank_at = np.empty((root + 1, lanes)), np.zeros((root + 1, lanes), np.int64)
    place_at, row = np.zeros(root + 1, np.int64), np.zeros(root + 1, np.int64)
    next_rank, previous = 0, 0.0
    for first in range(0, largest_order + 1, lanes):
        if not my_shelves.any():
            return
        batch = min(lanes, largest_order + 1 - first)
        for order in range(first, first + batch):
            value, lane = values[mirror[next_rank] if mode == AVERAGE else next_rank], order - first
            if order and order_on_shelf:
                change = value - previous - expiry[order - 1]
                for z in range(column.size - order):
                    column[z] = column[z + 1] + cdf[z] * change
            else:
                for z in range(column.size):
                    column[z] = newsvendor[z] + value
            for z in range(column.size):
                matrices[root * slot + z * lanes + lane] = column[z] + (fixed if order else 0.0)
            value_at[root, lane], rank_at[root, lane], changes[lane], previous = value, next_rank, 0.0, value
            next_rank += counts[root, cap - order]

        # `budget` is what the cap leaves for z and the lane; `shelf` is the row's units on the shelf.
        entry, parent, budget, shelf, place = root, root, cap - first, 0, 0
        while True:
            on_shelf, owned = entry < shelf_entries, my_rows[row[root - 1] if root else 0]
            last = min(top, budget) if owned and mode != AVERAGE else -1
            # Only the shelf totals that this row or its descendants will read.
            reach = min(entry + 1, shelf_entries, root) * top - (row[entry] if on_shelf else 0)
            for z in range(min(budget, reach + (top if mode != AVERAGE else 0)) + 1):
                if not my_shelves[uint64(shelf + z)]:
                    continue
                to, source = entry * slot + (shelf + z) * lanes, parent * slot + (shelf + z) * lanes
                # An order under way changes W, whatever the demand.
                chance = cdf[uint64(z)] if on_shelf else 1.0
                best = _inherit(matrices, to, source, changes, chance, min(batch, budget - z + 1))
                if z <= last and (first == 0 or best < results[uint64(place + z)] - tie):
                    results[uint64(place + z)] = best
                    if mode == CHOOSE:
                        lane = 0
                        while matrices[to + lane] > best + tie:
                            lane += 1
                        choices[place + z] = first + lane
            if mode == AVERAGE and owned and my_shelves[shelf]:
                for lane in range(min(batch, budget + 1)):
                    rank = uint64(rank_at[uint64(entry), uint64(lane)])
                    results[uint64(mirror[rank])] = matrices[uint64(entry * slot + shelf * lanes + lane)]

            # The next row, passing over the descendants of another thread's.
            entry = 0 if owned else root - 1
            while entry < root and (row[entry] == top or budget == 0):
                budget += row[entry]
                shelf -= row[entry] if entry < shelf_entries else 0
                row[entry] = 0
                entry += 1
            if entry == root:
                break
            parent = entry
            while parent < root and row[parent] == 0:
                parent += 1
            place = place_at[entry] = place_at[parent] + counts[entry + 1, budget + first]
            row[entry] += 1
            budget -= 1
            shelf += entry < shelf_entries
            here, there = uint64(entry), uint64(parent)
            for lane in range(min(batch, budget + 1)):
                index = uint64(lane)
                rank = uint64(rank_at[there, index] + counts[here, uint64(budget + 1 - lane)])
                value = values[uint64(mirror[rank]) if mode == AVERAGE else rank]
                lost = expiry[uint64(shelf - 1 + (first + lane) * order_on_shelf)] if entry < shelf_entries else 0.0
                changes[index] = value - value_at[there, index] - lost
                value_at[here, index], rank_at[here, index] = value, rank


@jit_loop
def mirror_ranks(counts: Integers, top: int, shelf_entries: int) -> Integers:
    """For each state, the rank of the state with its shelf in reverse."""
    size, cap = counts.shape[0] - 1, counts.shape[1] - 1
    sums = np.empty_like(counts)
    for entry in range(size + 1):
        sums[entry] = np.cumsum(counts[entry])
    mirror, u, total = np.zeros(counts[size, cap], np.int64), np.zeros(size, np.int64), 0
    for rank in range(1, mirror.size):
        entry = 0
        while u[entry] == top or total == cap:
            total -= u[entry]
            u[entry] = 0
            entry += 1
        u[entry] += 1
        total += 1
        budget = cap
        for entry in range(size - 1, -1, -1):
            units = u[shelf_entries - 1 - entry if entry < shelf_entries else entry]
            mirror[rank] += sums[entry, budget] - sums[entry, budget - units]
            budget -= units
    return mirror


@jit_loop
def relax(values: Reals, swept: Reals, damping: float, shift: float) -> tuple[float, float]:
    """Move ``values`` towards ``swept`` − ``shift``. Returns the least and greatest of swept − values."""
    low, high = 1e300, -1e300
    for rank in range(values.size):
        change = swept[rank] - values[rank]
        low, high = min(low, change), max(high, change)
        values[rank] += damping * (change - shift)
    return low, high
