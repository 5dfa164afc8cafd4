"""Tuning a level rule, and searching for an order, by running the model through scenarios of demand.

Scenarios end, and stock does not. So their days are taken as a cycle, and one scenario follows another in one long run.
"""

import functools
import math
from typing import NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from perish_env.common import progress
from perish_env.common.compiled import Integers, Kernel, Reals
from perish_env.engine import dynamics
from perish_env.engine.grid import Grid, days_between_orders
from policies.engine.level_kernels import Means, damped_kernel, days_covered, level_kernel
from policies.engine.scenario_margins import PARTS, rows_of_demand
from policies.engine.search import Point, cheapest_order, descend

_SAFETY_STEP = 0.02  # A rule's first parameter counts such steps.
_NEWSVENDOR = 200  # That parameter at the newsvendor's quantile.
_SCANNED = range(100, 351, 25)
_LAST_QUANTILE = 2.5  # In normal deviates. Scenarios say little beyond it.
FIRST_PARAMETERS = range(-128, 896)  # From the lowest scenario to far above the highest.
_FIRST_STRIDE = 8
_PARTS_OF_A_DAY = 4
_SLOPE_STEP = 2  # Hundredths, by which the second parameter of the damped rule lowers its slope from 1.
_DAMPINGS = (0, 16, 32)
_STEEP = -16  # Under LIFO, a fresh order hides the stock behind it. A slope above 1 then wastes less at a fill rate.
_LIFETIMES_AHEAD = 3
_MOST_LENGTHS = 6
_BATCHES = 8
_CLEAR_LEAD = 1.5  # In standard errors.
# Periods of scenarios, for each trial of one order's search, and of tuning base stock.
SCENARIO_SEARCH_PERIODS = 8_192
_TUNING_PERIODS = 16_384
FEWEST_SCENARIOS = 32


class Scenarios(NamedTuple):
    """Scenarios in grid steps, of which they may hold fractions, and on which of their days one may order."""

    demand: Reals
    order_days: np.ndarray


class LaterOrders(NamedTuple):
    """The tuned rule that a search follows after its first order. Its parameters suit any scale of demand."""

    is_damped: bool
    parameters: Point


def levels_at(sorted_covers: Reals, safety: float) -> Reals:
    """The quantile Φ(``safety``) of each column. Past the last, each further unit adds a standard deviation."""
    rank = max(math.ceil(ndtr(min(safety, _LAST_QUANTILE)) * len(sorted_covers) - 1e-9) - 1, 0)
    if safety <= _LAST_QUANTILE:
        return np.asarray(sorted_covers[rank])
    return np.asarray(sorted_covers[rank] + (safety - _LAST_QUANTILE) * sorted_covers.std(axis=0))


def _until_next_delivery(grid: Grid, demands: Reals, order_days: np.ndarray) -> Reals:
    """The demand of ``days_covered``, for the days of a cycle along the last axis."""
    spans = days_covered(grid, order_days)
    covered = [np.where(ahead < spans, np.roll(demands, -ahead, axis=-1), 0) for ahead in range(spans.max())]
    return np.sum(covered, axis=0)


def _spans(grid: Grid) -> list[int]:
    """Some second parameters of (s, S), from none to the whole of a unit's life."""
    return sorted({round(span) for span in np.linspace(0, _PARTS_OF_A_DAY * (grid.lifetime - 1), 5).tolist()})


def shapes_of_rules(grid: Grid) -> list[LaterOrders]:
    """Some rules without their first parameter, which raises their orders. Base stock comes first."""
    spans = _spans(grid) if grid.fixed else [0]
    dampings = (_STEEP, *_DAMPINGS) if grid.size else ()
    return [*(LaterOrders(False, (span,)) for span in spans), *(LaterOrders(True, (damping,)) for damping in dampings)]


class ScenarioRun:
    """Scenarios as demand for the compiled loops. ``periods`` bounds how many of them are run."""

    def __init__(self, grid: Grid, future: Scenarios, periods: int = _TUNING_PERIODS) -> None:
        scenarios, order_days = future
        self.grid = grid
        self.days = scenarios.shape[1]
        self._order_days = order_days
        covers = _until_next_delivery(grid, scenarios, order_days)
        self._covers = np.sort(covers, axis=0)
        self._means = scenarios.mean(axis=0)
        count = min(max(periods // self.days, FEWEST_SCENARIOS), len(scenarios))
        # Evenly over the ranks of what the first order must cover, and then back in their own, unsorted, order.
        ranked = np.argsort(covers[:, 0], kind="stable")[(2 * np.arange(count) + 1) * len(scenarios) // (2 * count)]
        chosen = scenarios[np.sort(ranked)]
        # With few scenarios, the empty shelf at the start would count for too much.
        chosen = np.tile(chosen, (-(-FEWEST_SCENARIOS // count), 1))
        self._demands = rows_of_demand(chosen * PARTS, dynamics.LIFO if grid.has_lifo else dynamics.FIFO)
        # Charging a purchase when the unit is sold or wasted keeps stock at the end from counting as a loss.
        self._settings = grid.settings_in(PARTS)._replace(
            purchase=0.0, shortage=grid.underage / PARTS, waste=grid.overage / PARTS
        )

    def _safety(self, parameter: int) -> float:
        grid = self.grid
        share = grid.underage / (grid.underage + grid.holding + grid.overage) if grid.underage > 0 else 0.0
        return float(np.clip(ndtri(share), -4, 4) + (parameter - _NEWSVENDOR) * _SAFETY_STEP)

    def _damped_rule(self, parameters: Point) -> Kernel:
        """A level less a share of the stock that is not expected to expire."""
        grid = self.grid
        slope = max(100 - _SLOPE_STEP * parameters[1], 0)
        covers = levels_at(self._covers, self._safety(parameters[0]))
        # What the slope leaves out of the stock for the lead time comes off the level, which so stays a quantile.
        while_waiting = sum(np.roll(self._means, -day) for day in range(grid.lead_time))
        levels = np.rint(covers - (1 - slope / 100) * while_waiting).astype(np.int64) * PARTS
        none = np.zeros(self.days)
        streams = (none, self._means * PARTS) if grid.has_lifo else (self._means * PARTS, none)
        means = Means.of(grid, self._order_days, *streams)
        settings = self._settings._replace(case_pack=grid.case_pack * PARTS, smallest_order=grid.smallest_order * PARTS)
        return damped_kernel(grid, settings, means, tuple(levels.tolist()), slope)

    def _level_rule(self, parameters: Point) -> Kernel:
        """(s, S): s is a quantile of demand until the arrival, and S adds the mean demand of some further days."""
        needed = np.rint(levels_at(self._covers, self._safety(parameters[0])))
        levels = needed.copy()
        further = min(sum(parameters[1:]) / _PARTS_OF_A_DAY, self.grid.lifetime)
        for day in range(math.ceil(further)):
            levels += min(further - day, 1) * np.roll(self._means, -self.grid.lead_time - 1 - day)
        points = needed.astype(np.int64) * PARTS - 1
        return level_kernel(self.grid.size, self._settings, np.rint(levels).astype(np.int64) * PARTS, points)

    def _totals(self, rule: Kernel, stock: Integers, scenarios: Integers) -> Integers:
        """The tallies of following ``rule`` through these scenarios, from ``stock``, which it moves on."""
        totals = np.zeros(dynamics.TALLIES, np.int64)
        demands = scenarios.reshape(-1, dynamics.COLUMNS)
        settings = self._settings.packed()
        dynamics.run(*rule.arguments(), stock, demands, 0, settings, self._order_days, totals, None, None, None)
        return totals

    def cost_of(self, tallies: Integers | Reals) -> float:
        """At this problem's prices, less the purchase of all demand."""
        prices = self._settings.prices()
        return float(tallies[: len(prices)] @ prices)

    def _cost(self, rule: Kernel) -> float:
        return self.cost_of(self._totals(rule, np.zeros((1, self.grid.size + 1), np.int64), self._demands))

    def tallies(self, later: LaterOrders) -> Reals:
        """A period's mean tallies, in parts of a step, once a first scenario has filled the shelf."""
        rule = self._rule(later)
        stock = np.zeros((1, self.grid.size + 1), np.int64)
        self._totals(rule, stock, self._demands[-1:])
        return self._totals(rule, stock, self._demands) / (len(self._demands) * self.days)

    def order(self, state: Reals, later: LaterOrders) -> int:
        """The rule's order on the first day, in steps."""
        parts = np.rint(state * PARTS).astype(np.int64)
        orders = dynamics.decide(*self._rule(later).arguments(), parts[None], np.zeros(1, np.int64))
        return round(int(orders[0]) / PARTS)

    def _rule(self, later: LaterOrders) -> Kernel:
        return self._damped_rule(later.parameters) if later.is_damped else self._level_rule(later.parameters)

    def _best(self, is_damped: bool, candidates: list[Point]) -> LaterOrders:
        cost = functools.cache(lambda parameters: self._cost(self._rule(LaterOrders(is_damped, parameters))))
        with progress.shown(False):
            return LaterOrders(is_damped, descend(cost, min(candidates, key=cost), _FIRST_STRIDE))

    def best_safety(self) -> float:
        """That of the cheapest base stock, for ``levels_at``."""
        return self._safety(self._best(False, [(_NEWSVENDOR,), *((first,) for first in _SCANNED)]).parameters[0])

    def best_later_orders(self) -> LaterOrders:
        """The cheaper of the damped rule, and of base stock or under a fixed cost (s, S)."""
        grid = self.grid
        levels: list[Point] = [(first,) for first in _SCANNED[::2]]
        damped = self._best(True, [(*level, damping) for level in levels for damping in _DAMPINGS])
        if grid.fixed:
            levels = [(*level, span) for level in levels for span in _spans(grid)]
        return min(self._best(False, levels), damped, key=lambda later: self._cost(self._rule(later)))

    def chances(self, state: Reals, order: float, later: LaterOrders) -> tuple[float, float]:
        """That demand goes unmet from the order's arrival until the next delivery, and that any of it expires."""
        grid = self.grid
        rule = self._rule(later)
        count = len(self._demands)
        settings = self._settings.packed_by_day(self._order_days)
        stock = np.tile(np.rint(np.append(state, 0) * PARTS).astype(np.int64), (count, 1))
        orders = np.full(count, round(order * PARTS), np.int64)
        runs_out = np.zeros(count, bool)
        next_delivery = grid.lead_time + int(days_between_orders(self._order_days)[0])
        for time in range(max(grid.size + 1, next_delivery)):
            day = time % self.days
            if time:
                orders = dynamics.decide(*rule.arguments(), stock, np.full(count, day, np.int64))
            tallies = dynamics.period_of_all(stock, orders, np.ascontiguousarray(self._demands[:, day]), settings[day])
            if grid.lead_time <= time < next_delivery:
                runs_out |= tallies[:, dynamics.LOST] > 0
            if time == grid.size:
                expires = float(tallies[:, dynamics.ANY_WASTE].mean())
        return float(runs_out.mean()), expires

    def _batches(self) -> list[list[Integers]]:
        """The futures of a search, in batches that each have several lengths.

        A slow seller's paths may keep a rhythm of orders and never meet. One length would then favour one phase of it.
        """
        cycle = self.grid.size + 1
        horizon = _LIFETIMES_AHEAD * cycle
        laps = [np.roll(self._demands, -lap, axis=0) for lap in range(-(-horizon // self.days))]
        futures = np.concatenate(laps, axis=1)
        lengths = np.unique(horizon - np.arange(_MOST_LENGTHS) * cycle // _MOST_LENGTHS).tolist()
        return [
            [np.ascontiguousarray(batch[place :: len(lengths), :length]) for place, length in enumerate(lengths)]
            for batch in (futures[first::_BATCHES] for first in range(_BATCHES))
        ]

    def best_order(self, state: Reals, later: LaterOrders) -> int:
        """The cheapest first order, in steps, where ``later`` places the others. If its lead is noise, ``later``'s."""
        grid = self.grid
        rule = self._rule(later).arguments()
        batches = self._batches()
        parts = np.rint(state * PARTS).astype(np.int64)
        packed = self._settings.packed()

        def allowed(wanted: int) -> int:
            return int(dynamics.allowed_orders(parts[None], np.array([wanted], np.int64), packed)[0]) // PARTS

        known: dict[int, Reals] = {}

        def by_batch(orders: Integers) -> Reals:
            new = np.setdiff1d(orders, list(known))

            def total(futures: Integers) -> Reals:
                return dynamics.look_ahead(*rule, parts, new * PARTS, futures, packed, self._order_days)

            if new.size:
                costs = np.array([sum(map(total, batch)) for batch in batches])
                known.update(zip(new.tolist(), costs.T, strict=True))
            return np.reshape([known[order] for order in orders.tolist()], (-1, _BATCHES)).T

        days_on_sale = np.arange(grid.lead_time, grid.size + 1)
        sellable = int(self._demands[:, days_on_sale, : dynamics.TOMORROW].sum(axis=(1, 2)).max())
        largest = allowed(grid.round_up(-(-sellable // PARTS)) * PARTS)
        best = cheapest_order(lambda orders: by_batch(orders).sum(axis=0), grid, largest)
        usual = min(allowed(self.order(state, later) * PARTS), largest)
        if usual == best:
            return best
        leads = by_batch(np.array([usual, best], np.int64)) @ [1, -1]
        is_clear = leads.mean() >= _CLEAR_LEAD * leads.std(ddof=1) / math.sqrt(_BATCHES)
        return best if is_clear else usual
