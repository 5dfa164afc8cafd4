"""One period, written once, and the compiled loops that run it. All quantities are in grid steps.

1. The order, cut to one that is allowed, joins the end of the state. The first ``lifetime`` entries are on the shelf.
   With ``arrival_life``, each unit of the last of those, which has just arrived, moves to the entry of its own life.
2. FIFO demand takes the oldest units and LIFO demand the newest. What is unmet is lost. The order of the two
   streams does not matter: either they empty the shelf or they take different units.
3. Costs fall on what was ordered, left, lost and expired.
4. The oldest entry expires, and the rest move up. Where nothing expires, the shelf has two entries, the stock on hand
   and the delivery, and the first joins the second instead.

A row of ``stock`` is a state with one spare slot for the order. These kernels are serial and draw no random
numbers, so environments can be forked, and a seed fixes demand whatever is ordered.

Every compiled loop over periods is in this file, since Numba's cache would miss a change to ``period`` in another.
"""

import math
from typing import NamedTuple

import numpy as np

from perish_env.common.compiled import Integers, Reals, RulePointer, jit, jit_inline, jit_loop, jit_phase, unsigned
from perish_env.engine.features import ARRIVAL_LIFE, CLASSIC, NO_EXPIRY, ORDER_RULES, REGIMES, Support

SUPPORT = Support(CLASSIC | ORDER_RULES | {ARRIVAL_LIFE, REGIMES, NO_EXPIRY}, "its rules are not part of a period")
EXPECTATION_SUPPORT = Support(CLASSIC | ORDER_RULES | {REGIMES, NO_EXPIRY}, "simulate instead")

# What is counted each period. The first five are priced.
ORDERED, PLACED, HELD, LOST, WASTED, SOLD, AGE_SOLD, ANY_WASTE, EMPTIED, CUT = range(10)
TALLIES = 10
# The columns of a row of demand. The last holds the day or regime that comes next.
FIFO = 0
LIFO = 1
TOMORROW = 2
COLUMNS = 3
# What an environment reports of a period, in real units and money.
REPORT = (
    "order",
    "order_cut",
    "demand",
    "sales",
    "lost_sales",
    "waste",
    "purchase_cost",
    "fixed_order_cost",
    "holding_cost",
    "shortage_cost",
    "waste_cost",
    "cost",
)
_DEMANDS_A_STATE = 4
_FEW_WAITING = 32
_GOLDEN_RATIO = 0x9E3779B97F4A7C15
_ALL_BITS = 2**64 - 1


class PeriodSettings(NamedTuple):
    """A problem's rules, and its prices for one grid step. A step is ``numerator / denominator`` real units."""

    ages: int
    expires: bool
    max_order: int
    max_position: int
    purchase: float
    fixed: float
    holding: float
    shortage: float
    waste: float
    numerator: float
    denominator: float
    case_pack: int
    smallest_order: int

    def packed(self) -> Reals:
        """The same as an array, for calls made every period: passing a record costs a third of ``env.step``."""
        return np.array(self, np.float64)

    def packed_by_day(self, order_days: np.ndarray) -> list[Reals]:
        """``packed`` for each day. On one that is no order day, the largest order is 0."""
        closed = self._replace(max_order=0).packed()
        usual = self.packed()
        return [usual if may_order else closed for may_order in order_days]

    def prices(self) -> Reals:
        """The price of each of the first five tallies."""
        return np.array([self.purchase, self.fixed, self.holding, self.shortage, self.waste])


@jit_inline
def _unpack(packed: Reals) -> PeriodSettings:
    return PeriodSettings(
        ages=int(packed[0]),
        expires=packed[1] != 0,
        max_order=int(packed[2]),
        max_position=int(packed[3]),
        purchase=packed[4],
        fixed=packed[5],
        holding=packed[6],
        shortage=packed[7],
        waste=packed[8],
        numerator=packed[9],
        denominator=packed[10],
        case_pack=int(packed[11]),
        smallest_order=int(packed[12]),
    )


@jit_inline
def allowed_order(wanted: int, position: int, settings: PeriodSettings) -> int:
    """The largest order up to ``wanted`` that may be placed, with ``position`` in stock and under way."""
    order = min(wanted, settings.max_order, settings.max_position - position)
    if settings.case_pack > 1:
        order -= order % settings.case_pack
    return order if order >= settings.smallest_order else 0


@jit_loop
def allowed_orders(states: Integers, wanted: Integers, packed: Reals) -> Integers:
    """``allowed_order`` for each row of states."""
    settings = _unpack(packed)
    orders = np.empty(len(states), np.int64)
    for row in range(len(states)):
        position = 0
        for entry in range(states.shape[1]):
            position += states[row, entry]
        orders[row] = allowed_order(wanted[row], position, settings)
    return orders


class Lives(NamedTuple):
    """A problem's law of lives, and a row of uniform numbers for each delivery."""

    law: Reals
    uniforms: Reals


@jit_loop
def life_chances(law: Reals, order: int) -> Reals:
    """The chance of each life, for a unit of an order of this size."""
    odds = np.empty(law.shape[1])
    total = 0.0
    for life in range(odds.size):
        odds[life] = law[0, life] + law[1, life] * order
    highest = odds.max()
    for life in range(odds.size):
        odds[life] = math.exp(odds[life] - highest)
        total += odds[life]
    for life in range(odds.size):
        odds[life] /= total
    return odds


@jit_loop
def _binomial(trials: int, chance: float, uniform: float) -> int:
    """A draw by inversion, outwards from the mode, where the chances cannot underflow."""
    if chance <= 0 or chance >= 1 or trials == 0:
        return trials if chance >= 1 else 0
    low = high = mode = min(int((trials + 1) * chance), trials)
    ways = math.lgamma(trials + 1) - math.lgamma(mode + 1) - math.lgamma(trials - mode + 1)
    below = above = math.exp(ways + mode * math.log(chance) + (trials - mode) * math.log1p(-chance))
    odds = chance / (1 - chance)
    uniform -= above
    while uniform >= 0 and above + below > 1e-18:
        above = above * odds * (trials - high) / (high + 1)
        high += 1
        uniform -= above
        if uniform < 0:
            return high
        below = below / odds * low / (trials - low + 1)
        low -= 1
        uniform -= below
        if uniform < 0:
            return low
    return mode


@jit_loop
def _give_lives(stock: Integers, row: int, lives: Lives, draw: int) -> None:
    fresh = lives.law.shape[1] - 1
    chances = life_chances(lives.law, stock[row, fresh])
    for life in range(fresh):
        hazard = chances[life] / max(chances[life:].sum(), 1e-300)
        units = _binomial(stock[row, fresh], hazard, lives.uniforms[draw, life])
        stock[row, life] += units
        stock[row, fresh] -= units


@jit_inline
def period(
    stock: Integers,
    row: int,
    wanted: int,
    fifo: int,
    lifo: int,
    settings: PeriodSettings,
    lives: Lives | None,
    draw: int,
) -> tuple[int, ...]:
    """Advance ``stock[row]`` by one period, and return its tallies. Row ``draw`` of ``lives`` serves its delivery.

    Numba compiles it apart for None, so problems without random lives pay nothing for them.
    """
    ages = settings.ages
    last = stock.shape[1] - 1
    position = 0
    for entry in range(last):
        position += stock[row, entry]
    order = allowed_order(wanted, position, settings)
    stock[row, last] = order
    if lives is not None:
        _give_lives(stock, row, lives, draw)

    demand = fifo + lifo
    age_sold = 0
    if lifo > 0:
        for age in range(ages):
            taken = min(lifo, stock[row, ages - 1 - age])
            stock[row, ages - 1 - age] -= taken
            lifo -= taken
            age_sold += age * taken
    held = 0
    for entry in range(ages):
        taken = min(fifo, stock[row, entry])
        stock[row, entry] -= taken
        fifo -= taken
        age_sold += (ages - 1 - entry) * taken
        held += stock[row, entry]

    if not settings.expires:
        stock[row, 1] += stock[row, 0]
        stock[row, 0] = 0
        age_sold = held  # The state keeps no ages, but every period of holding is one of some sold unit's age.
    wasted = stock[row, 0]
    lost = fifo + lifo
    carried = 0
    for entry in range(last, -1, -1):
        stock[row, entry], carried = carried, stock[row, entry]
    return (
        order,
        int(order > 0),
        held,
        lost,
        wasted,
        demand - lost,
        age_sold,
        int(wasted > 0),
        int(held == 0),
        int(order < wanted),
    )


@jit
def packed_period(
    stock: Integers, row: int, wanted: int, fifo: int, lifo: int, packed: Reals, lives: Lives | None = None
) -> tuple[int, ...]:
    """``period``, for a loop in Python."""
    return period(stock, row, wanted, fifo, lifo, _unpack(packed), lives, 0)


@jit_loop
def period_of_all(stock: Integers, orders: Integers, demands: Integers, packed: Reals) -> Integers:
    """``period`` for every row. Returns a row of tallies for each."""
    settings = _unpack(packed)
    tallies = np.empty((len(stock), TALLIES), np.int64)
    for row in range(len(stock)):
        tally = period(stock, row, orders[row], demands[row, FIFO], demands[row, LIFO], settings, None, row)
        for kind in range(TALLIES):
            tallies[row, kind] = tally[kind]
    return tallies


@jit_inline
def _report(
    stock: Integers,
    row: int,
    wanted: int,
    fifo: int,
    lifo: int,
    settings: PeriodSettings,
    seen: np.ndarray,
    start: int,
    lives: Lives | None,
) -> tuple[float, ...]:
    """Run a period, write the new state in ``seen`` from ``start``, and return REPORT."""
    tally = period(stock, row, wanted, fifo, lifo, settings, lives, row)
    numerator = settings.numerator
    denominator = settings.denominator
    for entry in range(stock.shape[1] - 1):
        seen[start + entry] = stock[row, entry] * numerator / denominator
    purchase = tally[ORDERED] * settings.purchase
    fixed = tally[PLACED] * settings.fixed
    holding = tally[HELD] * settings.holding
    shortage = tally[LOST] * settings.shortage
    waste = tally[WASTED] * settings.waste
    return (
        tally[ORDERED] * numerator / denominator,
        (wanted - tally[ORDERED]) * numerator / denominator,
        (fifo + lifo) * numerator / denominator,
        tally[SOLD] * numerator / denominator,
        tally[LOST] * numerator / denominator,
        tally[WASTED] * numerator / denominator,
        purchase,
        fixed,
        holding,
        shortage,
        waste,
        purchase + fixed + holding + shortage + waste,
    )


@jit
def step(
    stock: Integers, wanted: int, fifo: int, lifo: int, packed: Reals, observation: np.ndarray, lives: Lives | None
) -> tuple[float, ...]:
    """``period`` for an environment: write the new state in ``observation``, and return REPORT."""
    return _report(stock, 0, wanted, fifo, lifo, _unpack(packed), observation, 0, lives)


@jit
def step_all(
    stock: Integers, orders: Integers, demands: Integers, packed: Reals, observations: np.ndarray, lives: Lives | None
) -> Reals:
    """``step`` for every row. Returns a row for each of REPORT."""
    settings = _unpack(packed)
    width = observations.shape[1]
    seen = observations.ravel()
    # Rows a power of two apart would compete for one set of the processor's cache, so pad them.
    reports = np.empty((len(REPORT), len(stock) + 8))
    for row in range(len(stock)):
        report = _report(
            stock, row, orders[row], demands[row, FIFO], demands[row, LIFO], settings, seen, row * width, lives
        )
        for kind in range(len(report)):
            reports[kind, row] = report[kind]
    return reports[:, : len(stock)]


@jit
def step_each(
    stock: Integers,
    orders: Integers,
    demands: Integers,
    kinds: Integers,
    days: Integers,
    running: np.ndarray,
    sizes: Integers,
    packed: Reals,
    observations: np.ndarray,
    laws: Reals | None,
    for_lives: Reals,
) -> Reals:
    """``step_all`` for the ``running`` rows, where each has its own kind of problem, and its own day.

    ``sizes``, ``packed`` and ``laws`` are by kind. A shorter state leaves the end of its row at zero.
    """
    width = observations.shape[1]
    seen = observations.ravel()
    reports = np.zeros((len(REPORT), len(stock) + 8))
    for row in range(len(stock)):
        if not running[row]:
            continue
        kind = kinds[row]
        settings = _unpack(packed[kind, days[row]])
        of_its_size = stock[:, : sizes[kind] + 1]
        fifo = demands[row, FIFO]
        lifo = demands[row, LIFO]
        if laws is None:
            report = _report(of_its_size, row, orders[row], fifo, lifo, settings, seen, row * width, None)
        else:
            lives = Lives(laws[kind], for_lives)
            report = _report(of_its_size, row, orders[row], fifo, lifo, settings, seen, row * width, lives)
        for figure in range(len(report)):
            reports[figure, row] = report[figure]
    return reports[:, : len(stock)]


@jit
def masks_of_each(stock: Integers, kinds: Integers, days: Integers, packed: Reals, actions: int) -> np.ndarray:
    """For each row and order, whether that may be placed as it is. ``packed`` is by kind and day."""
    masks = np.empty((len(stock), actions), np.bool_)
    for row in range(len(stock)):
        settings = _unpack(packed[kinds[row], days[row]])
        position = stock[row].sum()
        for order in range(actions):
            masks[row, order] = allowed_order(order, position, settings) == order
    return masks


@jit_phase
def _inverse(cdf: Reals, guide: Integers, day: int, uniform: float) -> int:
    """The smallest k that has cdf[k] > u."""
    today = unsigned(day)
    demand = unsigned(guide[today, unsigned(int(uniform * guide.shape[1]))])
    while cdf[today, demand] <= uniform:
        demand += unsigned(1)
    return demand


@jit
def invert(uniforms: Reals, cdf: Reals, guide: Integers, transitions: Reals | None, days: Integers) -> Integers:
    """Rows of demand at rows of uniform numbers: one for each stream, and then one for a regime.

    The tables are by stream and day. ``transitions`` are cumulative, and None in a cycle. ``days`` has each row's day,
    or only the first of one run.
    """
    demands = np.empty((len(uniforms), COLUMNS), np.int64)
    streams = len(cdf)
    today = 0
    for row in range(len(uniforms)):
        if row < days.size:
            today = days[row]
        demands[row, FIFO] = _inverse(cdf[FIFO], guide[FIFO], today, uniforms[row, FIFO])
        demands[row, LIFO] = _inverse(cdf[LIFO], guide[LIFO], today, uniforms[row, LIFO]) if streams > 1 else 0
        if transitions is None:
            tomorrow = today + 1 if today + 1 < cdf.shape[1] else 0
        else:
            tomorrow = 0
            while transitions[today, tomorrow] <= uniforms[row, streams]:
                tomorrow += 1
        demands[row, TOMORROW] = today = tomorrow
    return demands


@jit
def invert_each(
    uniforms: Reals, cdf: Reals, guide: Integers, transitions: Reals, streams: Integers, kinds: Integers, days: Integers
) -> Integers:
    """``invert``, where each row has its own kind of problem. The tables hold one kind's days after another's."""
    demands = np.zeros((len(uniforms), COLUMNS), np.int64)
    for row in range(len(uniforms)):
        own_streams = streams[kinds[row]]
        today = kinds[row] * transitions.shape[1] + days[row]
        for stream in range(own_streams):
            demands[row, stream] = _inverse(cdf[stream], guide[stream], today, uniforms[row, stream])
        for_tomorrow = uniforms[row, min(own_streams, uniforms.shape[1] - 1)]  # In a cycle, any number will do.
        while transitions[today, demands[row, TOMORROW]] <= for_tomorrow:
            demands[row, TOMORROW] += 1
    return demands


@jit_loop
def decide(rule: RulePointer, integers: Integers, reals: Reals, states: Integers, days: Integers) -> Integers:
    """A compiled rule's order in each state."""
    orders = np.empty(len(states), np.int64)
    for row in range(len(states)):
        orders[row] = rule(states[row].ctypes, days[row], integers.ctypes, reals.ctypes)
    return orders


@jit_loop
def decide_each(
    rule: RulePointer, integers: Integers, reals: Reals, which: Integers, states: Integers, days: Integers
) -> Integers:
    """``decide``, where each state has the rule whose arrays are in row ``which`` of the two tables."""
    orders = np.empty(len(states), np.int64)
    for row in range(len(states)):
        orders[row] = rule(states[row].ctypes, days[row], integers[which[row]].ctypes, reals[which[row]].ctypes)
    return orders


@jit_inline
def _running_cost(tally: tuple[int, ...], settings: PeriodSettings) -> float:
    """A period's cost, but for the purchase."""
    ordering = tally[PLACED] * settings.fixed
    return ordering + tally[HELD] * settings.holding + tally[LOST] * settings.shortage + tally[WASTED] * settings.waste


@jit_loop
def run(
    rule: RulePointer,
    integers: Integers,
    reals: Reals,
    stock: Integers,
    demands: Integers,
    day: int,
    packed: Reals,
    order_days: np.ndarray,
    totals: Integers,
    lives: Lives | None,
    costs: Reals | None,
    record: Integers | None,
) -> int:
    """Follow a compiled rule through ``demands``, adding to ``totals``. Returns the periods that it ran.

    ``costs`` gets each period's cash cost, and ``record`` its state and then its tallies.
    """
    settings = _unpack(packed)
    state = stock.ctypes
    rule_integers = integers.ctypes
    rule_reals = reals.ctypes
    size = stock.shape[1] - 1
    for time in range(len(demands)):
        order = rule(state, day, rule_integers, rule_reals)
        if order < 0:
            return time
        if record is not None:
            for entry in range(size):
                record[time, entry] = stock[0, entry]
        tally = period(
            stock, 0, order * order_days[day], demands[time, FIFO], demands[time, LIFO], settings, lives, time
        )
        if costs is not None:
            costs[time] = tally[ORDERED] * settings.purchase + _running_cost(tally, settings)
        for kind in range(CUT):
            totals[kind] += tally[kind]
            if record is not None:
                record[time, size + kind] = tally[kind]
        is_cut = tally[ORDERED] < order
        totals[CUT] += is_cut
        if record is not None:
            record[time, size + CUT] = is_cut
        day = demands[time, TOMORROW]
    return len(demands)


@jit_loop
def look_ahead(
    rule: RulePointer,
    integers: Integers,
    reals: Reals,
    state: Integers,
    orders: Integers,
    futures: Integers,
    packed: Reals,
    order_days: np.ndarray,
) -> Reals:
    """For each order, the cost but for purchases, over all futures, of placing it and then following the rule.

    ``futures`` has a row of demand by future and period. Once a path meets the previous order's path, the rest
    is the same and is not run again. Where the rule has no answer, nothing is ordered.
    """
    settings = _unpack(packed)
    horizon = futures.shape[1]
    size = state.size
    stock = np.empty((1, size + 1), np.int64)
    path = np.empty((horizon, size), np.int64)  # The last path's states, by period.
    costs = np.empty(horizon)
    totals = np.zeros(orders.size)
    pointer = stock.ctypes
    rule_integers = integers.ctypes
    rule_reals = reals.ctypes
    for future in range(len(futures)):
        for index in range(orders.size):
            for entry in range(size):
                stock[0, entry] = state[entry]
            order = orders[index]
            for time in range(horizon):
                fifo = futures[future, time, FIFO]
                lifo = futures[future, time, LIFO]
                tally = period(stock, 0, order, fifo, lifo, settings, None, time)
                costs[time] = _running_cost(tally, settings)
                different = int(index == 0)
                for entry in range(size):
                    different |= path[time, entry] ^ stock[0, entry]
                    path[time, entry] = stock[0, entry]
                if not different:
                    break
                today = futures[future, time, TOMORROW]
                order = max(rule(pointer, today, rule_integers, rule_reals), 0) if order_days[today] else 0
            for time in range(horizon):
                totals[index] += costs[time]
    return totals


@jit_phase
def _mark(row: Integers, marks: np.ndarray) -> bool:
    """Set the bit of this row's hash, and say whether it was clear. The size of ``marks`` is a power of two."""
    code = unsigned(0)
    for column in range(row.size):
        code = (code + unsigned(row[column])) * unsigned(_GOLDEN_RATIO) & unsigned(_ALL_BITS)
    byte = code >> unsigned(32) & unsigned(marks.size - 1)
    bit = 1 << np.int64(code >> unsigned(61))
    was_clear = marks[byte] & bit == 0
    marks[byte] |= bit
    return bool(was_clear)


@jit_loop
def count_states(
    rule: RulePointer,
    integers: Integers,
    reals: Reals,
    stack: Integers,
    demands: Integers,
    packed: Reals,
    order_days: np.ndarray,
    marks: np.ndarray,
    room: Integers,
    enough: int,
) -> int:
    """The search of ``chain.probed_states``, from the first row of ``stack``. Returns the bits that it set.

    A row is a state and its day, and ``room`` has two to work in. ``demands`` has rows by day, which are taken in turn.
    A state is counted but not followed if the stack is full, or if the rule has no answer there.
    """
    settings = _unpack(packed)
    size = stack.shape[1] - 1
    following = room[0]
    state = room[1]
    found = 0
    draw = 0
    height = 1
    while height and found < enough:
        height -= 1
        for column in range(size + 1):
            state[column] = stack[height, column]
        day = state[size]
        order = rule(state.ctypes, day, integers.ctypes, reals.ctypes)
        if order < 0:
            continue
        # While few states wait, more demands keep the search from ending by bad luck.
        for _ in range(_DEMANDS_A_STATE if height > _FEW_WAITING else _FEW_WAITING):
            draw = draw + 1 if draw + 1 < demands.shape[1] else 0
            for entry in range(size):
                following[entry] = state[entry]
            fifo = demands[day, draw, FIFO]
            lifo = demands[day, draw, LIFO]
            period(room, 0, order * order_days[day], fifo, lifo, settings, None, draw)
            following[size] = demands[day, draw, TOMORROW]
            if not _mark(following, marks):
                continue
            found += 1
            if height < len(stack):
                for column in range(size + 1):
                    stack[height, column] = following[column]
                height += 1
    return found


class Bins(NamedTuple):
    """By day, each stream's possible demands in rising order, and their chances, with zeros after the last."""

    fifo: Integers
    fifo_chances: Reals
    lifo: Integers
    lifo_chances: Reals


@jit_loop
def branches(
    states: Integers, orders: Integers, days: Integers, bins: Bins, most: int, packed: Reals
) -> tuple[np.ndarray, Reals, Integers]:
    """Where each state and its allowed order can lead, in at most ``most`` ways each.

    Returns the next states with today's day, their chances, and where each state's branches start. Demands that must
    lead to one state are run once: FIFO demand within the stock that expires tonight, and all that leave nothing.
    """
    settings = _unpack(packed)
    size = states.shape[1]
    fifo_width = bins.fifo.shape[1]
    lifo_width = bins.lifo.shape[1]
    following = np.empty((len(states) * most, size + 1), np.int32)
    chances = np.empty(len(states) * most)
    stock = np.zeros((1, size + 1), np.int64)
    starts = np.empty(len(states), np.int64)
    count = 0
    for row in range(len(states)):
        day = days[row]
        starts[row] = count
        fifo_left = 1.0
        fifo_chance = 0.0
        for fifo in range(fifo_width):
            fifo_chance += bins.fifo_chances[day, fifo]
            is_last = fifo + 1 == fifo_width or bins.fifo_chances[day, fifo + 1] == 0
            if not is_last and size and settings.expires and bins.fifo[day, fifo + 1] <= states[row, 0]:
                continue
            lifo_left = 1.0
            for lifo in range(lifo_width):
                for entry in range(size):
                    stock[0, entry] = states[row, entry]
                tally = period(stock, 0, orders[row], bins.fifo[day, fifo], bins.lifo[day, lifo], settings, None, row)
                leaves_nothing = tally[HELD] == tally[WASTED]
                if leaves_nothing and lifo == 0:
                    fifo_chance = fifo_left
                    is_last = True
                for entry in range(size):
                    following[count, entry] = stock[0, entry]
                following[count, size] = day
                ends = leaves_nothing or lifo + 1 == lifo_width or bins.lifo_chances[day, lifo + 1] == 0
                chances[count] = fifo_chance * (lifo_left if ends else bins.lifo_chances[day, lifo])
                lifo_left -= bins.lifo_chances[day, lifo]
                count += 1
                if ends:
                    break
            if is_last:
                break
            fifo_left -= fifo_chance
            fifo_chance = 0.0
    return following[:count], chances[:count], starts


class DemandLaws(NamedTuple):
    """What ``expect`` needs of demand, by day and k. The last three are of both streams together."""

    fifo_mass: Reals
    fifo_cdf: Reals
    lifo_cdf: Reals
    cdf: Reals
    left_over: Reals
    short: Reals


@jit_phase
def _expected_waste(oldest: int, shelf: int, day: int, demand: DemandLaws) -> tuple[float, float]:
    """The units that expire, and the chance that any does.

    With y units on the shelf, the j-th oldest (from 0) survives with probability F_fifo(j)·F_lifo(y − 1 − j).
    """
    most = demand.cdf.shape[1] - 1
    near = min(oldest, most)
    if demand.lifo_cdf[day, 0] == 1:  # No LIFO demand, so the tables hold the sums below.
        return demand.left_over[day, near] + (oldest - near), demand.cdf[day, min(oldest - 1, most)] if oldest else 0.0
    # Units that neither stream can reach are wasted for certain, and need no loop.
    far = max(near, min(oldest, shelf - most))
    wasted = float(far - near)
    any_waste = 0.0
    for unit in range(near):
        unreached = demand.lifo_cdf[day, min(shelf - 1 - unit, most)]
        wasted += demand.fifo_cdf[day, unit] * unreached
        any_waste += demand.fifo_mass[day, unit] * unreached
    for unit in range(far, oldest):
        wasted += demand.lifo_cdf[day, shelf - 1 - unit]
    if oldest > most:
        any_waste += demand.fifo_mass[day, most] * demand.lifo_cdf[day, min(shelf - 1 - most, most)]
    return wasted, any_waste


@jit_loop
def expect(states: Integers, orders: Integers, days: Integers, ages: int, expires: bool, demand: DemandLaws) -> Reals:
    """The expected tallies of one period, but for AGE_SOLD and CUT, given orders within the limits."""
    size = states.shape[1]
    most = demand.cdf.shape[1] - 1
    tallies = np.zeros((len(states), TALLIES))
    for row in range(len(states)):
        day = days[row]
        order = orders[row]
        oldest = states[row, 0] if size else order
        shelf = order if size < ages else 0
        for entry in range(min(ages, size)):
            shelf += states[row, entry]
        wasted, any_waste = _expected_waste(oldest if expires else 0, shelf, day, demand)
        lost = demand.short[day, min(shelf, most)]
        tallies[row, ORDERED] = order
        tallies[row, PLACED] = order > 0
        tallies[row, HELD] = demand.left_over[day, min(shelf, most)] + max(shelf - most, 0)
        tallies[row, LOST] = lost
        tallies[row, SOLD] = demand.short[day, 0] - lost
        tallies[row, WASTED] = wasted
        tallies[row, ANY_WASTE] = any_waste
        tallies[row, EMPTIED] = 1 - demand.cdf[day, min(shelf - 1, most)] if shelf else 1.0
    return tallies
