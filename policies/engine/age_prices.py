"""The rule of ``AgeExternality``, compiled: an order's expected cost over scenarios, and the cheapest order.

From the order's arrival no later delivery is counted, so the shelf is one line of units, from the oldest to the newest.
FIFO demand and expiry raise its bottom, and LIFO demand lowers its top. With e_t units that expire by day t,

    bottom_t = max(bottom_{t−1}, e_{t−1}) + FIFO demand,      top_t = top_{t−1} − LIFO demand,

and an order q adds to every top. Day t leaves (top_t + q − bottom_t)⁺, and wastes (min(top_t + q, e_t) − bottom_t)⁺.
The lines are found once for a state, and serve every order. The demand of a covered day is integrated exactly for its
lost sales and holding, since those depend on its far tail.
"""

from typing import NamedTuple

import numpy as np
from numba import carray
from numpy.typing import ArrayLike

from perish_env import TooLargeError
from perish_env.common.compiled import Integers, Kernel, Pointer, Reals, jit_inline, jit_loop, jit_phase, unsigned
from perish_env.common.threads import side_by_side
from perish_env.engine.dynamics import FIFO, LIFO, TOMORROW
from perish_env.engine.grid import MAX_QUANTITY, Grid, days_between_orders
from perish_env.engine.ordering import Ordering
from policies.engine.level_kernels import mean_demand_over

# The terms of an order's cost. The first is in money, and each of the others has a price.
COVERED, OLDEST, FRESHEST, BURIAL, EXPIRY, SLOW_EXPIRY, WAIT, BUSY, TERMS = range(9)
# The scenarios are the points of a Korobov lattice. Saved policies depend on these two numbers.
SCENARIOS = 131
_GENERATOR = 21
_MOST_SCENARIO_DAYS = 20_000  # Days of the cycle, times lifetime + lead time.
_DAY = 2  # A scenario's row beside those of the two streams.
_HEADER = 8
_COSTS = 5
_NEVER = 1e18
_ROUND_OFF = 1e-12
_CHOOSE = -1
_NONE = 0
_ROWS_A_THREAD = 500
_TOP, _BOTTOM, _SLOW_TOP, _SLOW_BOTTOM, _EXPIRED, _STOCK, _LINES = range(7)


class _Rule(NamedTuple):
    """In grid steps. ``covered``, ``usual_orders`` and ``busyness`` are by day.

    Attributes:
        scenarios: By the day of the order, the period from then, the stream or the day, and the scenario.
        short: E(D − k)⁺, by day and k.
    """

    lifetime: int
    lead_time: int
    case_pack: int
    smallest_order: int
    max_order: int
    max_position: int
    holding: float
    underage: float
    overage: float
    fixed: float
    mean_demand: float
    weights: Reals
    covered: Integers
    usual_orders: Integers
    busyness: Reals
    scenarios: Reals
    short: Reals


class AgePricing:
    """What the rule needs of a problem, whatever its prices."""

    def __init__(self, grid: Grid) -> None:
        periods = grid.size + 1
        if grid.days * periods > _MOST_SCENARIO_DAYS:
            raise TooLargeError(f"the cycle's length times lifetime + lead_time is over {_MOST_SCENARIO_DAYS:,}")
        self.grid = grid
        between = days_between_orders(grid.order_days)
        covered = np.minimum(between, grid.lifetime)
        own_demand = mean_demand_over(grid, np.full(grid.days, grid.lead_time), covered)
        next_covered = covered[(np.arange(grid.days) + between) % grid.days]
        next_demand = mean_demand_over(grid, grid.lead_time + between, next_covered)
        mean = max(grid.average_demand, 1e-9)
        scenarios = _scenarios(grid)
        ever_sold = scenarios[:, grid.lead_time :, :_DAY].sum(axis=(1, 2)).max() + grid.width
        largest = min(grid.round_up(int(ever_sold)), grid.max_order, MAX_QUANTITY)
        sizes = [grid.days, grid.width, grid.lifetime, grid.lead_time]
        limits = [grid.case_pack, grid.smallest_order, largest, grid.max_position]
        self._integers: list[ArrayLike] = [*sizes, *limits, covered, np.rint(own_demand).astype(np.int64)]
        costs = [grid.holding, grid.underage, grid.overage, grid.fixed, mean]
        self._reals: list[ArrayLike] = [*costs, np.log((next_demand + mean) / (2 * mean)), scenarios, grid.demand.short]
        orders_tried = 4 + 2 * np.log2(1 + own_demand.max() / grid.case_pack)
        self.effort = 300 + grid.lifetime * (60 * grid.lead_time + 250 + 90 * orders_tried)

    def kernel(self, weights: Reals) -> Kernel:
        """The rule that weighs the TERMS so."""
        return Kernel.pack(_order, self._integers, [weights, *self._reals])

    def ordering(self, weights: Reals) -> Ordering:
        """The same, as the evaluator runs it."""
        return Ordering.compiled(self.grid, self.kernel(weights), self.effort)


def _scenarios(grid: Grid) -> Reals:
    periods = grid.size + 1
    strides = [pow(_GENERATOR, power, SCENARIOS) for power in range(periods * grid.draws)]
    lattice = (np.outer(np.arange(SCENARIOS), strides) % SCENARIOS + 0.5) / SCENARIOS
    uniforms = np.tile(lattice.reshape(SCENARIOS, periods, grid.draws), (grid.days, 1, 1))
    days = np.arange(grid.days, dtype=np.int64).repeat(SCENARIOS)
    scenarios = np.empty((periods, 3, days.size))
    for period in range(periods):
        demands = grid.invert(np.ascontiguousarray(uniforms[:, period]), days)
        scenarios[period] = demands[:, FIFO], demands[:, LIFO], days
        days = demands[:, TOMORROW].copy()
    return scenarios.reshape(periods, 3, grid.days, SCENARIOS).transpose(2, 0, 1, 3)


@jit_inline
def _unpack(integers: Integers, figures: Reals) -> _Rule:
    days = integers[0]
    width = integers[1]
    periods = integers[2] + integers[3]
    by_day = integers[_HEADER:]
    busyness = TERMS + _COSTS
    scenarios = busyness + days
    short = scenarios + days * periods * 3 * SCENARIOS
    return _Rule(
        lifetime=integers[2],
        lead_time=integers[3],
        case_pack=integers[4],
        smallest_order=integers[5],
        max_order=integers[6],
        max_position=integers[7],
        holding=figures[TERMS],
        underage=figures[TERMS + 1],
        overage=figures[TERMS + 2],
        fixed=figures[TERMS + 3],
        mean_demand=figures[TERMS + 4],
        weights=figures[:TERMS],
        covered=by_day[:days],
        usual_orders=by_day[days:],
        busyness=figures[busyness:scenarios],
        scenarios=figures[scenarios:short].reshape(days, periods, 3, SCENARIOS),
        short=figures[short:].reshape(days, width),
    )


@jit_phase
def _take(stock: Reals, first: int, direction: int, entries: int, demand: Reals, unmet: Reals) -> None:
    for scenario in range(SCENARIOS):
        unmet[scenario] = demand[scenario]
    for offset in range(entries):
        units = stock[first + direction * offset]
        for scenario in range(SCENARIOS):
            taken = min(unmet[scenario], units[scenario])
            units[scenario] -= taken
            unmet[scenario] -= taken


@jit_phase
def _advance(top: Reals, bottom: Reals, expired: Reals, demand: Reals, day: int, share: float) -> None:
    """Both ends of the line after that day, on which a ``share`` of its demand comes."""
    for scenario in range(SCENARIOS):
        top[day, scenario] = top[day - 1, scenario] - share * demand[LIFO, scenario]
    for scenario in range(SCENARIOS):
        floor = max(bottom[day - 1, scenario], expired[day - 1, scenario])
        bottom[day, scenario] = floor + share * demand[FIFO, scenario]


@jit_phase
def _fill_lines(state: Integers, day: int, rule: _Rule, dropped: int, lines: Reals) -> None:
    """By the day from the order's arrival, which is day 1. The ``dropped`` oldest ages of what is left do not count."""
    lifetime = rule.lifetime
    lead_time = rule.lead_time
    demand = rule.scenarios[day]
    stock = lines[_STOCK]
    expired = lines[_EXPIRED]
    for entry in range(lifetime + lead_time - 1):
        for scenario in range(SCENARIOS):
            stock[entry, scenario] = state[entry]
    for oldest in range(lead_time):
        _take(stock, oldest, 1, lifetime, demand[oldest, FIFO], expired[0])
        _take(stock, oldest + lifetime - 1, -1, lifetime, demand[oldest, LIFO], expired[0])

    for scenario in range(SCENARIOS):
        expired[0, scenario] = 0
        expired[lifetime, scenario] = _NEVER
    for life in range(1, lifetime):
        for scenario in range(SCENARIOS):
            expired[life, scenario] = expired[life - 1, scenario] + stock[lead_time + life - 1, scenario]
    for scenario in range(SCENARIOS):
        lines[_TOP, 0, scenario] = expired[lifetime - 1, scenario]
        lines[_BOTTOM, 0, scenario] = 0

    last = rule.covered[day]
    for later in range(1, lifetime + 1):
        _advance(lines[_TOP], lines[_BOTTOM], expired, demand[lead_time + later - 1], later, 1.0)
        if later > last:
            _advance(lines[_SLOW_TOP], lines[_SLOW_BOTTOM], expired, demand[lead_time + later - 1], later, 0.5)
        for scenario in range(SCENARIOS if later == last else 0):
            if dropped:
                gone = expired[min(last + dropped, lifetime), scenario]
                lines[_BOTTOM, last, scenario] = max(lines[_BOTTOM, last, scenario], gone)
            lines[_SLOW_TOP, last, scenario] = lines[_TOP, last, scenario]
            lines[_SLOW_BOTTOM, last, scenario] = lines[_BOTTOM, last, scenario]


@jit_phase
def _wasted(top: Reals, bottom: Reals, expired: Reals, order: int) -> float:
    total = 0.0
    for scenario in range(SCENARIOS):
        total += max(min(top[scenario] + order, expired[scenario]) - bottom[scenario], 0.0)
    return total


@jit_loop
def _cost(order: int, day: int, rule: _Rule, lines: Reals, terms: Reals) -> float:
    """Fill in the order's TERMS, and weigh them. COVERED leaves out what no order can change."""
    top = lines[_TOP]
    bottom = lines[_BOTTOM]
    expired = lines[_EXPIRED]
    last = rule.covered[day]
    widest = rule.short.shape[1] - 1
    for term in range(TERMS):
        terms[term] = 0
    for later in range(1, last + 1):
        days = rule.scenarios[day, rule.lead_time + later - 1, _DAY]
        stocked = 0.0
        lost = 0.0
        for scenario in range(SCENARIOS):
            floor = max(bottom[later - 1, scenario], expired[later - 1, scenario])
            shelf = max(top[later - 1, scenario] + order - floor, 0.0)
            stocked += shelf
            lost += rule.short[unsigned(int(days[scenario])), unsigned(min(int(shelf), widest))]
        wasted = _wasted(top[later], bottom[later], expired[later], order)
        terms[COVERED] += rule.holding * (stocked + lost) + rule.underage * lost + rule.overage * wasted
    for later in range(last + 1, rule.lifetime + 1):
        units = 0.0
        buried = 0.0
        waiting = 0.0
        for scenario in range(SCENARIOS):
            newest = top[last, scenario] + order
            floor = max(bottom[last, scenario], expired[later - 1, scenario])
            of_this_age = max(min(newest, expired[later, scenario]) - floor, 0.0)
            units += of_this_age
            buried += of_this_age * max(newest - expired[later, scenario], 0.0)
            waiting += max(top[later, scenario] + order - bottom[later, scenario], 0.0)
        freshness = (later - last - 1) / max(rule.lifetime - 2, 1)
        terms[OLDEST] += (1 - freshness) * units
        terms[FRESHEST] += freshness * units
        terms[BURIAL] += buried / rule.mean_demand
        terms[EXPIRY] += _wasted(top[later], bottom[later], expired[later], order)
        terms[SLOW_EXPIRY] += _wasted(lines[_SLOW_TOP, later], lines[_SLOW_BOTTOM, later], expired[later], order)
        terms[WAIT] += waiting
        terms[BUSY] += rule.busyness[day] * units
    if order > 0:
        terms[COVERED] += SCENARIOS * rule.fixed
    cost = 0.0
    for term in range(TERMS):
        terms[term] /= SCENARIOS
        cost += rule.weights[term] * terms[term]
    return cost


@jit_phase
def _cheapest(state: Integers, day: int, rule: _Rule, lines: Reals, terms: Reals) -> tuple[int, int]:
    """The order, and the best one that is not nothing. That is a local minimum, from the mean demand to be covered."""
    position = 0
    for entry in range(rule.lifetime + rule.lead_time - 1):
        position += state[entry]
    pack = rule.case_pack
    fewest = rule.smallest_order // pack
    most = min(rule.max_order, rule.max_position - position) // pack
    if most < fewest:
        return 0, 0
    best = min(max(rule.usual_orders[day] // pack, fewest), most)
    least = _cost(best * pack, day, rule, lines, terms)
    stride = max(best // 2, 1)
    may_turn = True
    while stride:
        trial = min(max(best + stride, fewest), most)
        cost = least if trial == best else _cost(trial * pack, day, rule, lines, terms)
        if cost < least - _ROUND_OFF * abs(least):
            best = trial
            least = cost
            may_turn = False
        elif may_turn:
            stride = -stride
            may_turn = False
        else:
            stride = int(stride / 2)
            may_turn = True
    is_worth_it = least < _cost(0, day, rule, lines, terms) - _ROUND_OFF * abs(least)
    return best * pack * is_worth_it, best * pack


@jit_loop
def _weigh(
    state: Integers, day: int, order: int, dropped: int, integers: Integers, reals: Reals, terms: Reals
) -> tuple[int, int]:
    """``_cheapest``, or with an order given, that order. Its terms are filled in."""
    rule = _unpack(integers, reals)
    lines = np.empty((_LINES, rule.lifetime + rule.lead_time + 1, SCENARIOS))
    _fill_lines(state, day, rule, dropped, lines)
    best = order
    if order == _CHOOSE:
        order, best = _cheapest(state, day, rule, lines, terms)
    _cost(order, day, rule, lines, terms)
    return order, best


def _order(state: Pointer, day: int, integers: Pointer, reals: Pointer) -> int:
    days = integers[0]
    periods = integers[2] + integers[3]
    figures = carray(reals, TERMS + _COSTS + days * (1 + periods * 3 * SCENARIOS + integers[1]))
    whole = carray(integers, _HEADER + 2 * days)
    return _weigh(carray(state, periods - 1), day, int(_CHOOSE), int(_NONE), whole, figures, np.empty(TERMS))[0]


class Weighed(NamedTuple):
    """For rows of states: each order, its TERMS, and the best order that is not nothing."""

    orders: Integers
    terms: Reals
    best_placed: Integers


def weigh(
    kernel: Kernel, states: Integers, days: Integers, orders: Integers | None = None, dropped: int = 0
) -> Weighed:
    """These orders, or else the rule's own."""
    count = len(states)
    asked = np.full(count, _CHOOSE) if orders is None else orders.copy()
    result = Weighed(asked, np.empty((count, TERMS)), np.empty(count, np.int64))
    states = np.ascontiguousarray(states)

    def fill(first: int) -> None:
        rows = slice(first, first + _ROWS_A_THREAD)
        answers = asked[rows], result.terms[rows], result.best_placed[rows]
        _weigh_all(states[rows], days[rows], dropped, kernel.integers, kernel.reals, *answers)

    side_by_side(fill, range(0, count, _ROWS_A_THREAD))
    return result


@jit_loop
def _weigh_all(
    states: Integers,
    days: Integers,
    dropped: int,
    integers: Integers,
    reals: Reals,
    orders: Integers,
    terms: Reals,
    best_placed: Integers,
) -> None:
    for row in range(len(states)):
        orders[row], best_placed[row] = _weigh(
            states[row], days[row], orders[row], dropped, integers, reals, terms[row]
        )
