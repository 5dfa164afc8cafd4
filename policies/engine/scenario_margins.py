"""Equation 15 over scenarios, compiled, and the constant w_ex that suits them. All quantities are in grid steps.

The constant is tuned by following the rule through the scenarios, whose days are taken as a cycle. Each order is
charged what its scenarios expect of it: shortage and holding on the day of its arrival, and its own waste. The
charges add up to the long-run cost, with far less noise than the costs that fall.
"""

import functools
import math
from typing import NamedTuple, Self

import numpy as np
from numba import carray

from perish_env.common.compiled import Integers, Kernel, Pointer, Reals, jit_inline, jit_loop, jit_phase, unsigned
from perish_env.engine import dynamics
from perish_env.engine.grid import Grid

PARTS = 1_000  # Of a step, since scenarios need not lie on the grid.
_SCANNED = (0.1, 0.03, 0.0, -0.03, -0.07, -0.13, -0.22, -0.35, -0.55)
_REFINEMENTS = 2
_LEAST_GAIN = 1e-4  # Of the cost. For less, the constant nearer to 0 is kept.
_MEMO_SLOTS = 2**13
_GOLDEN_RATIO = 0x9E3779B97F4A7C15
_ALL_BITS = 2**64 - 1
# The kernel's integers start with these, and go on with the memo's keys and orders.
_LIFETIME, _SIZE, _DAYS, _SCENARIOS, _MAX_ORDER, _MAX_POSITION, _WORKED_OUT, _MOST_WORKED_OUT, _KEYS = range(9)
# Its reals start with these, and go on with the memo's charges, room to work in, and the scenarios.
_RULES_PRICES = 0
_CHARGED_PRICES = 4
_CHARGED = 8
_CHARGES = 9
# A run ends early once its states times its scenarios reach the work, and is then made with fewer scenarios.
_SCENARIOS_FOR_W_EX = (1_024, 256)
_PERIODS_FOR_W_EX = 16_384
_WORK_FOR_W_EX = 384_000


class Prices(NamedTuple):
    """h, r − c and θ + c for one grid step, and the externality in units of waste."""

    holding: float
    underage: float
    overage: float
    w_ex: float = 0.0


def prices_of(grid: Grid, w_ex: float = 0.0) -> Prices:
    """The problem's own."""
    return Prices(grid.holding, grid.underage, grid.overage, w_ex)


@jit_loop
def fill_outflows(stock: Reals, lifetime: int, by_day: Reals, day: int, on_arrival: Reals, gone: Reals) -> None:
    """Write O_L + D and O_{L+m} for each scenario. ``by_day`` has a row for each day, of which ``day`` comes first."""
    lead_time = stock.size + 1 - lifetime
    arrived = 0.0
    for entry in range(lifetime - 1):
        arrived += stock[entry]
    expired = 0.0
    for scenario in range(gone.size):
        gone[scenario] = 0.0
    for time in range(stock.size + 1):
        demand = by_day[(day + time) % len(by_day)]
        ceiling = 1e300
        if time < lead_time:
            arrived += stock[lifetime - 1 + time]
            ceiling = arrived
        if time == lead_time:
            for scenario in range(gone.size):
                on_arrival[scenario] = gone[scenario] + demand[scenario]
        expired = expired + stock[time] if time < stock.size else 0.0
        for scenario in range(gone.size):
            gone[scenario] = max(min(gone[scenario] + demand[scenario], ceiling), expired)


@jit_phase
def _pays(level: float, on_arrival: Reals, gone: Reals, prices: Prices) -> bool:
    """Whether the cost falls over the step above ``level``."""
    expires = 0.0
    runs_out = 0.0
    for scenario in range(gone.size):
        expires += min(max(level + 1 - gone[scenario], 0.0), 1.0)
        runs_out += min(max(on_arrival[scenario] - level, 0.0), 1.0)
    shortage = prices.holding + prices.underage
    internal = (prices.overage * expires - shortage * runs_out) / gone.size + prices.holding
    return internal + prices.overage * prices.w_ex < -1e-11 * (shortage + prices.overage)


@jit_loop
def marginal_order(position: float, on_arrival: Reals, gone: Reals, prices: Prices) -> int:
    """The smallest order after which a further step does not pay."""
    low = 0
    high = 0
    while _pays(position + high, on_arrival, gone, prices):
        low = high + 1
        high = 4 * high + 3
    while low < high:
        middle = (low + high) // 2
        if _pays(position + middle, on_arrival, gone, prices):
            low = middle + 1
        else:
            high = middle
    return low


@jit_phase
def _charge(level: float, on_arrival: Reals, gone: Reals, prices: Prices) -> float:
    """The expected cost of the day of arrival, but for waste, and that of the order's own waste."""
    total = 0.0
    for scenario in range(gone.size):
        left = level - on_arrival[scenario]
        total += prices.holding * max(left, 0.0) + prices.underage * max(-left, 0.0)
        total += prices.overage * max(level - gone[scenario], 0.0)
    return total / gone.size


@jit_inline
def _key(state: Pointer, size: int, day: int) -> int:
    """A hash, above 0, of a state and its day."""
    code = unsigned(day + 1) * unsigned(_GOLDEN_RATIO) & unsigned(_ALL_BITS)
    for entry in range(size):
        code = ((code ^ code >> unsigned(29)) + unsigned(state[entry])) * unsigned(_GOLDEN_RATIO) & unsigned(_ALL_BITS)
    return int(np.int64(code >> unsigned(2))) + 1


@jit_inline
def _prices_at(reals: Pointer, first: int) -> Prices:
    return Prices(reals[first], reals[first + 1], reals[first + 2], reals[first + 3])


def _order_and_charge(state: Pointer, day: int, integers: Pointer, reals: Pointer) -> int:
    """The rule, in parts of a step, which adds each order's charge to its reals. It gives up when its work is spent.

    A slow seller needs a long run but has few states, so a memo keeps the last answer for each hash.
    """
    size = integers[_SIZE]
    key = _key(state, size, day)
    slot = (key >> 32) % _MEMO_SLOTS
    if integers[_KEYS + slot] != key:
        if integers[_WORKED_OUT] == integers[_MOST_WORKED_OUT]:
            return -1
        integers[_WORKED_OUT] += 1
        days = integers[_DAYS]
        count = integers[_SCENARIOS]
        first = _CHARGES + _MEMO_SLOTS
        room = carray(reals, first + size + (2 + days) * count)[first:]
        stock = room[:size]
        rows = room[size:].reshape(2 + days, count)
        position = 0.0
        for entry in range(size):
            stock[entry] = state[entry] / PARTS
            position += stock[entry]
        fill_outflows(stock, integers[_LIFETIME], rows[2:], day, rows[0], rows[1])
        order = marginal_order(position, rows[0], rows[1], _prices_at(reals, _RULES_PRICES))
        order = max(min(order, integers[_MAX_ORDER], integers[_MAX_POSITION] - math.ceil(position - 1e-9)), 0)
        integers[_KEYS + slot] = key
        integers[_KEYS + _MEMO_SLOTS + slot] = order
        reals[_CHARGES + slot] = _charge(position + order, rows[0], rows[1], _prices_at(reals, _CHARGED_PRICES))
    reals[_CHARGED] += reals[_CHARGES + slot]
    return int(integers[_KEYS + _MEMO_SLOTS + slot]) * PARTS


def rows_of_demand(scenarios: Reals, stream: int) -> Integers:
    """A row of whole demands, by scenario and day. The days are taken as a cycle."""
    days = scenarios.shape[1]
    rows = np.zeros((*scenarios.shape, dynamics.COLUMNS), np.int64)
    rows[:, :, stream] = np.rint(scenarios)
    rows[:, :, dynamics.TOMORROW] = (np.arange(days) + 1) % days
    return rows


class MarginalRuns:
    """Runs of the rule on one path of demand, drawn from the ``count`` scenarios that it orders by."""

    def __init__(self, grid: Grid, scenarios: Reals, count: int) -> None:
        self._grid = grid
        generator = np.random.default_rng(0)
        chosen = scenarios[generator.permutation(len(scenarios))[:count]]
        self._by_day = np.ascontiguousarray(chosen.T)
        laps = -(-_PERIODS_FOR_W_EX // chosen.size)
        rows = generator.permuted(np.tile(np.arange(len(chosen)), (laps, 1)), axis=1).ravel()
        self._demands = rows_of_demand(chosen[rows] * PARTS, dynamics.FIFO).reshape(-1, dynamics.COLUMNS)
        self._settings = grid.settings_in(PARTS).packed()
        # The first run goes as far as its work allows, and sets the length of all.
        _, periods = self._run(prices_of(grid), prices_of(grid), _WORK_FOR_W_EX // count)
        self._is_cut_short = periods < len(self._demands)
        self._demands = self._demands[:periods]

    @classmethod
    def affordable(cls, grid: Grid, scenarios: Reals) -> Self:
        """With as many of the scenarios as a long run can afford."""
        for count in _SCENARIOS_FOR_W_EX:
            runs = cls(grid, scenarios, count)
            if not runs._is_cut_short:
                break
        return runs

    def _run(self, prices: Prices, charged: Prices, most_worked_out: int) -> tuple[float, int]:
        """The sum of the charges, and the periods that were run."""
        grid = self._grid
        days, count = self._by_day.shape
        sizes = [grid.lifetime, grid.size, days, count, grid.max_order, grid.max_position, 0, most_worked_out]
        room = np.zeros(_MEMO_SLOTS + grid.size + 2 * count)
        memo = np.zeros(2 * _MEMO_SLOTS, np.int64)
        kernel = Kernel.pack(_order_and_charge, [sizes, memo], [[*prices, *charged, 0.0], room, self._by_day])
        stock = np.zeros((1, grid.size + 1), np.int64)
        totals = np.zeros(dynamics.TALLIES, np.int64)
        every_day = np.ones(days, bool)
        periods = dynamics.run(
            *kernel.arguments(), stock, self._demands, 0, self._settings, every_day, totals, None, None, None
        )
        return float(kernel.reals[_CHARGED]), periods

    def cost(self, prices: Prices, charged: Prices) -> float:
        """A period of the rule that orders by ``prices``, at the ``charged`` ones."""
        periods = len(self._demands)
        return self._run(prices, charged, periods)[0] / periods

    def fill_rate(self, prices: Prices) -> float:
        """The share of demand that the rule meets."""
        arrivals = (np.arange(len(self._demands)) + self._grid.lead_time) % len(self._by_day)
        demand = float(self._by_day.mean(axis=1)[arrivals].mean())
        return 1 - self.cost(prices, Prices(0.0, 1.0, 0.0)) / demand if demand else 1.0


def tuned_w_ex(grid: Grid, scenarios: Reals, prices: Prices, made: MarginalRuns | None = None) -> float:
    """The cheapest constant of a scan, and then of ever closer ones around the best. Cost is a step function of it.

    ``made`` are the affordable runs of this grid and these scenarios, if the caller has them already.
    """
    if grid.lifetime == 1 or prices.overage <= 0 or prices.underage <= 0:
        return 0.0
    runs = made or MarginalRuns.affordable(grid, scenarios)
    cost = functools.cache(lambda w_ex: runs.cost(prices._replace(w_ex=w_ex), prices))
    # Where waste is dear, few units are at risk, and their effect on each other is as much smaller.
    scale = min(3 * (prices.underage + prices.holding) / prices.overage, 1.0)
    tried = [scale * w_ex for w_ex in _SCANNED if grid.lead_time or w_ex <= 0]

    def best() -> float:
        least = min(map(cost, tried))
        return min((w_ex for w_ex in tried if cost(w_ex) <= least * (1 + _LEAST_GAIN)), key=abs)

    for _ in range(_REFINEMENTS):
        centre = best()
        place = tried.index(centre)
        neighbours = tried[max(place - 1, 0) : place + 2]
        tried = sorted({*tried, *((centre + other) / 2 for other in neighbours)})
    return best()
