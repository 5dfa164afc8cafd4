"""One period, written once, and the compiled loops that run it. All quantities are in grid steps.

1. The order, cut to the limits, joins the end of the state. The first ``lifetime`` entries are on the shelf.
2. FIFO demand takes the oldest units and LIFO demand the newest. What is unmet is lost. The order of the two
   streams does not matter: either they empty the shelf or they take different units.
3. Costs fall on what was ordered, left, lost and expired.
4. The oldest entry expires, and the rest move up.

A row of ``stock`` is a state with one spare slot for the order. These kernels are serial and draw no random
numbers, so environments can be forked, and a seed fixes demand whatever is ordered.
"""

from typing import Any

import numpy as np
from numba import uint64

from perish_env.common.compiled import Integers, Reals, jit, jit_loop

# What is counted each period. The first five are priced.
ORDERED, PLACED, HELD, LOST, WASTED, SOLD, AGE_SOLD, ANY_WASTE, EMPTIED, CUT = range(10)
TALLIES = 10
# A settings array has those five prices, and then:
LIFETIME, MAX_ORDER, MAX_POSITION, STEP_NUMERATOR, STEP_DENOMINATOR = range(5, 10)
# What an environment reports of a period, in real units and money.
REPORT = (
    *("order", "order_cut", "demand", "sales", "lost_sales", "waste"),
    *("purchase_cost", "fixed_order_cost", "holding_cost", "shortage_cost", "waste_cost", "cost"),
)
GUIDE_CELLS = 1024


@jit
def period(stock: Integers, row: int, wanted: int, fifo: int, lifo: int, settings: Reals) -> tuple[int, ...]:
    """Advance ``stock[row]`` by one period, and return its tallies."""
    lifetime, last = int(settings[LIFETIME]), stock.shape[1] - 1
    room = int(settings[MAX_POSITION])
    for entry in range(last):
        room -= stock[row, entry]
    order = max(min(wanted, int(settings[MAX_ORDER]), room), 0)
    stock[row, last] = order

    demand, age_sold = fifo + lifo, 0
    if lifo > 0:
        for age in range(lifetime):
            taken = min(lifo, stock[row, lifetime - 1 - age])
            stock[row, lifetime - 1 - age] -= taken
            lifo -= taken
            age_sold += age * taken
    held = 0
    for entry in range(lifetime):
        taken = min(fifo, stock[row, entry])
        stock[row, entry] -= taken
        fifo -= taken
        age_sold += (lifetime - 1 - entry) * taken
        held += stock[row, entry]

    wasted, lost = stock[row, 0], fifo + lifo
    carried = 0
    for entry in range(last, -1, -1):
        stock[row, entry], carried = carried, stock[row, entry]
    return (
        *(order, int(order > 0), held, lost, wasted, demand - lost, age_sold),
        *(int(wasted > 0), int(held == 0), int(order < wanted)),
    )


@jit
def step(
    stock: Integers, row: int, wanted: int, fifo: int, lifo: int, settings: Reals, observations: Any, start: int
) -> tuple[float, ...]:
    """``period`` for an environment: write the new state in ``observations`` from ``start``, and return REPORT."""
    tally = period(stock, row, wanted, fifo, lifo, settings)
    numerator, denominator = settings[STEP_NUMERATOR], settings[STEP_DENOMINATOR]
    for entry in range(stock.shape[1] - 1):
        observations[start + entry] = stock[row, entry] * numerator / denominator
    purchase, fixed = tally[ORDERED] * settings[ORDERED], tally[PLACED] * settings[PLACED]
    holding, shortage = tally[HELD] * settings[HELD], tally[LOST] * settings[LOST]
    waste = tally[WASTED] * settings[WASTED]
    return (
        tally[ORDERED] * numerator / denominator,
        (wanted - tally[ORDERED]) * numerator / denominator,
        (fifo + lifo) * numerator / denominator,
        tally[SOLD] * numerator / denominator,
        tally[LOST] * numerator / denominator,
        tally[WASTED] * numerator / denominator,
        *(purchase, fixed, holding, shortage, waste, purchase + fixed + holding + shortage + waste),
    )


@jit
def step_all(stock: Integers, orders: Integers, demands: Integers, settings: Reals, observations: Any) -> Reals:
    """``step`` for every row. Returns a row for each of REPORT."""
    # Rows a power of two apart would compete for one set of the processor's cache, so pad them.
    reports, width, flat = np.empty((len(REPORT), len(stock) + 8)), observations.shape[1], observations.ravel()
    for row in range(len(stock)):
        report = step(stock, row, orders[row], demands[row, 0], demands[row, 1], settings, flat, row * width)
        for kind in range(len(report)):
            reports[kind, row] = report[kind]
    return reports[:, : len(stock)]


@jit
def invert(uniforms: Reals, cdf: Reals, guide: Integers, day: int, stride: int) -> Integers:
    """The smallest k with cdf[k] > u, for each stream. ``guide`` says where to start looking."""
    demands = np.zeros((len(uniforms), 2), np.int64)
    for stream in range(uniforms.shape[1]):
        today = day
        for row in range(len(uniforms)):
            # Unsigned indices spare Numba's test for negative ones, which is half the work here.
            uniform, at = uniforms[row, stream], uint64(today)
            demand = uint64(guide[stream, at, uint64(int(uniform * GUIDE_CELLS))])
            while cdf[stream, at, demand] <= uniform:
                demand += uint64(1)
            demands[row, stream] = demand
            today = today + stride if today + stride < cdf.shape[1] else 0
    return demands


@jit_loop
def decide(rule: Any, integers: Integers, reals: Reals, states: Integers, days: Integers) -> Integers:
    """A compiled rule's order in each state."""
    orders = np.empty(len(states), np.int64)
    for row in range(len(states)):
        orders[row] = rule(states[row].ctypes, days[row], integers.ctypes, reals.ctypes)
    return orders


@jit_loop
def run(
    rule: Any,
    integers: Integers,
    reals: Reals,
    stock: Integers,
    demands: Integers,
    day: int,
    days: int,
    settings: Reals,
    totals: Integers,
) -> int:
    """Follow a compiled rule through ``demands``, adding to ``totals``. Returns the periods that it ran.

    The rule's orders are cut to the limits as a part of the rule, so no cut is counted.
    """
    state, own_integers, own_reals = stock.ctypes, integers.ctypes, reals.ctypes
    for time in range(len(demands)):
        order = rule(state, day, own_integers, own_reals)
        if order < 0:
            return time
        tally = period(stock, 0, order, demands[time, 0], demands[time, 1], settings)
        for kind in range(CUT):
            totals[kind] += tally[kind]
        day = day + 1 if day + 1 < days else 0
    return len(demands)


@jit_loop
def look_ahead(
    rule: Any,
    integers: Integers,
    reals: Reals,
    state: Integers,
    day: int,
    orders: Integers,
    demands: Integers,
    settings: Reals,
) -> Reals:
    """For each order, the cost over all futures of placing it and then following the rule.

    ``demands`` is indexed by first day, future, period and stream. Once a path meets the previous order's path,
    the rest is the same and is not run again. Where the rule has no answer, nothing is ordered.
    """
    days, futures, horizon, size = demands.shape[0], demands.shape[1], demands.shape[2], state.size
    stock, path = np.zeros((1, size + 1), np.int64), np.empty((horizon, size), np.int64)
    costs, totals = np.empty(horizon), np.zeros(orders.size)
    pointer, own_integers, own_reals = stock.ctypes, integers.ctypes, reals.ctypes
    for future in range(futures):
        for index in range(orders.size):
            for entry in range(size):
                stock[0, entry] = state[entry]
            order, today = orders[index], day
            for time in range(horizon):
                tally = period(stock, 0, order, demands[day, future, time, 0], demands[day, future, time, 1], settings)
                costs[time] = (
                    tally[PLACED] * settings[PLACED]
                    + tally[HELD] * settings[HELD]
                    + tally[LOST] * settings[LOST]
                    + tally[WASTED] * settings[WASTED]
                )
                different = int(index == 0)
                for entry in range(size):
                    different |= path[time, entry] ^ stock[0, entry]
                    path[time, entry] = stock[0, entry]
                if not different:
                    break
                today = today + 1 if today + 1 < days else 0
                order = max(rule(pointer, today, own_integers, own_reals), 0)
            totals[index] += costs.sum()
    return totals


@jit_loop
def expect(
    states: Integers,
    orders: Integers,
    days: Integers,
    settings: Reals,
    mass: Reals,
    cdf: Reals,
    left_over: Reals,
    short: Reals,
) -> Reals:
    """The expected tallies of one period, but for AGE_SOLD and CUT, given orders within the limits.

    With y units on the shelf, the j-th oldest (from 0) survives with probability F_fifo(j)·F_lifo(y − 1 − j).
    """
    lifetime, size, top = int(settings[LIFETIME]), states.shape[1], cdf.shape[2] - 1
    tallies = np.zeros((len(states), TALLIES))
    for row in range(len(states)):
        day, order = days[row], orders[row]
        oldest = states[row, 0] if size else order
        shelf = order if size < lifetime else 0
        for entry in range(min(lifetime, size)):
            shelf += states[row, entry]
        # Units that neither stream can reach are wasted for certain, and need no loop.
        near = min(oldest, top)
        far = max(near, min(oldest, shelf - top))
        wasted, any_waste = float(far - near), 0.0
        for unit in range(near):
            unreached = cdf[1, day, min(shelf - 1 - unit, top)]
            wasted += cdf[0, day, unit] * unreached
            any_waste += mass[0, day, unit] * unreached
        for unit in range(far, oldest):
            wasted += cdf[1, day, shelf - 1 - unit]
        if oldest > top:
            any_waste += mass[0, day, top] * cdf[1, day, min(shelf - 1 - top, top)]
        lost = short[day, min(shelf, top)]
        tallies[row, ORDERED], tallies[row, PLACED] = order, order > 0
        tallies[row, HELD] = left_over[day, min(shelf, top)] + max(shelf - top, 0)
        tallies[row, LOST], tallies[row, SOLD] = lost, short[day, 0] - lost
        tallies[row, WASTED], tallies[row, ANY_WASTE] = wasted, any_waste
        tallies[row, EMPTIED] = 1 - cdf[2, day, min(shelf - 1, top)] if shelf else 1.0
    return tallies
