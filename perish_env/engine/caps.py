"""Bounds on what is worth ordering, in grid steps. They size the action space and the solver's states.

**Orders.** Take an order of a units, drop one, and keep all later orders. The two systems then differ by one
unit until it expires or saves a sale. While demand since its arrival, D_1 + … + D_j, stays below a, that unit
is on the shelf under any issuing rule. So with S_j = P(D_1 + … + D_j < a), the a-th unit costs at least

    h·(S_1 + … + S_m) + (θ + c)·S_m − (r − c)·(1 − S_m),

and no order need reach the first a where that is not negative. Dropping a unit breaks no limit and adds no
fixed cost, so this holds with either. Case packs and ``min_order`` forbid dropping one unit, but every unit above that
cap can still be dropped, down to the first allowed order at or above it. Order days change nothing.

Under a discount γ the same holds with each term at its own date: c now, and γ^(L+j−1) on the unit's j-th day on the
shelf.

**Random lives.** A smaller order changes the lives of the rest, so compare with no order. At least a − D_1 − … − D_m
units expire, and each other one saves at most a sale. The order's least cost so found is convex in a, and where it is
back at zero is the cap. The cap for fresh units says nothing here: a unit with a short life is held for fewer days and
salvaged sooner, and so may pay where a fresh one cannot.

**Position.** With FIFO, no lead time, no fixed cost, the same demand every day and no limit on the order, a
unit above the newsvendor level for costs h and r − c is better bought a period later, and fresher.

**No expiry.** The first argument holds for any number of periods in place of m, if a unit that is still unsold then is
taken to save a sale at once. It caps the position too, since the last unit waits for all the stock before it, and so
for the demand of the lead time as well. With the same demand every day, and no fixed cost, limits or order rules,
the closer caps of the lost-sales literature are used: the newsvendor level of one period for an order, and of L + 1
periods for the position. Those are not derived here, and the tests hold them to solves under the caps above.

**A horizon.** A unit that has only j < m periods on the shelf before the end is never charged for its waste, and so
costs at least c + h·(S_1 + … + S_j) − r·(1 − S_j). The last orders are therefore capped by the most worthwhile j. The
newsvendor caps rest on later periods, and are not used.
"""

import functools
import itertools
import math
from collections.abc import Sequence

import numpy as np

from perish_env.common.compiled import Integers
from perish_env.demand import quantile
from perish_env.engine import budgets
from perish_env.engine.demand_sums import Sum, running_sums
from perish_env.engine.features import (
    ARRIVAL_LIFE,
    CLASSIC,
    LEAD_TIME,
    LIFO_ISSUING,
    LIMITS,
    MIXED_ISSUING,
    NO_EXPIRY,
    ORDER_RULES,
    REGIMES,
    Support,
)
from perish_env.engine.grid import MAX_QUANTITY, UNLIMITED, Grid, days_between_orders
from perish_env.errors import TooLargeError

ORDER_SUPPORT = Support(CLASSIC | ORDER_RULES | {ARRIVAL_LIFE, REGIMES, NO_EXPIRY}, "set max_order")
_MOST_FOR_LIVES = 2
_TIE = 1e-12  # Of the margin on a sale. A unit that gains less is not worth ordering.
POSITION_SUPPORT = Support(LIMITS)
_NEWSVENDOR_SUPPORT = Support({NO_EXPIRY, LEAD_TIME, LIFO_ISSUING, MIXED_ISSUING})
_LONGEST_WORTH_HOLDING = 5_000  # Periods. Where holding is cheaper still, only the problem's own limits cap its stock.
_LEAST_KEEPING_COST = 1e-3  # Of the cost of waste or of shortage, in a guess where holding is nearly free.


def newsvendor_level(grid: Grid) -> int | None:
    """The position above which ordering never pays, where the problem has one."""
    if grid.underage <= 0 and ORDER_SUPPORT.covers(grid.features):  # No unit is worth ordering.
        return 0
    if not POSITION_SUPPORT.covers(grid.features):
        return None
    level = quantile(grid.demand.days[0], grid.underage / (grid.underage + grid.holding))
    return level if level <= grid.max_order else None


def largest_order(
    grid: Grid, waiting: int = 0, days: Sequence[int] | None = None, budget: float = math.inf, discount: float = 1.0
) -> int:
    """The largest order worth placing on any of ``days``, if it must also cover ``waiting`` periods of demand."""
    if grid.life_law is None or waiting:
        largest = _largest_without_rules(grid, waiting, days, budget, discount)
    else:
        largest = _largest_with_random_lives(grid, budget, discount)
    return grid.round_up(largest) if waiting else min(grid.round_up(largest), grid.largest_allowed)


def _largest_without_rules(grid: Grid, waiting: int, days: Sequence[int] | None, budget: float, discount: float) -> int:
    ORDER_SUPPORT.check(grid.features, "the cap on orders")
    limit = largest_position(grid, budget, discount)
    if not waiting:
        limit = min(limit, grid.max_order)
    return _most_worthwhile(grid, waiting, days, limit, budget, discount)


def _most_worthwhile(
    grid: Grid, waiting: int, days: Sequence[int] | None, limit: int, budget: float, discount: float
) -> int:
    """The most units, up to ``limit``, of which the last may pay on one of ``days``, or on any."""
    if not grid.expires:
        if not grid.largest_allowed or grid.underage <= 0 or (discount == 1 and grid.average_demand == 0):
            return 0
        if _NEWSVENDOR_SUPPORT.covers(grid.features):
            return _newsvendor_over(grid, waiting + 1)
        if grid.holding * _LONGEST_WORTH_HOLDING < grid.underage:
            return limit
    days = range(grid.days) if days is None else days
    size = min(int((waiting + 2) * grid.mean_demand.max()) + 32, limit)
    largest = 0
    for day in days:
        while (worthwhile := _worthwhile_units(grid, day, waiting, size, budget / len(days), discount)) == size < limit:
            size = min(2 * size, limit)
        largest = max(largest, worthwhile)
    return largest


def _worthwhile_units(grid: Grid, day: int, waiting: int, size: int, budget: float, discount: float) -> int:
    prices = grid.settings
    if grid.expires:
        life = grid.lifetime
        price_if_unsold = prices.waste
    else:
        life = math.ceil(2 * grid.underage / grid.holding) + 1
        price_if_unsold = -prices.shortage
    held = np.zeros(size)
    for time, total in enumerate(running_sums(grid, day, waiting + life, size, budget)):
        if time >= waiting:
            held[total.low : total.low + total.mass.size] += discount ** (time - waiting) * total.mass
    unsold = total.cdf(size)
    held = np.cumsum(held)
    on_arrival = discount**grid.lead_time
    at_expiry = discount ** (life - 1)
    # The chance of a sale on each day, with its weight, summed by parts.
    sells = 1 - (1 - discount) * (held - at_expiry * unsold) - at_expiry * unsold
    later = grid.holding * held + price_if_unsold * at_expiry * unsold - prices.shortage * sells
    return int(np.count_nonzero(prices.purchase + on_arrival * later < -_TIE * grid.underage))


def _largest_with_random_lives(grid: Grid, budget: float, discount: float) -> int:
    ORDER_SUPPORT.check(grid.features, "the cap on orders")
    if grid.underage <= 0:
        return 0
    prices = grid.settings
    size = grid.lifetime * grid.width
    largest = 0
    waste = min(prices.waste, prices.waste * discount ** (grid.lifetime - 1))
    for day in range(grid.days):
        first, *_, whole = running_sums(grid, day, grid.lifetime, size, budget / grid.days)
        later = grid.holding * first.cdf(size) + waste * whole.cdf(size) - prices.shortage * (1 - whole.cdf(size))
        slopes = prices.purchase + discount**grid.lead_time * later
        least_costs = np.cumsum(slopes) + _TIE * grid.underage
        if least_costs[-1] >= 0:
            largest = max(largest, int(np.count_nonzero(least_costs < 0)))
        else:  # Beyond all demand the slope stays as it is. It is zero where stock costs nothing.
            largest = max(largest, int(min(size - least_costs[-1] / max(slopes[-1], 1e-100), MAX_QUANTITY)))
    return largest


def largest_position(grid: Grid, budget: float = math.inf, discount: float = 1.0) -> int:
    """The largest position that an optimal policy reaches from an empty shelf."""
    if not grid.expires:
        return _largest_lasting_position(grid, budget, discount)
    level = newsvendor_level(grid)
    return grid.max_position if level is None else min(level, grid.max_position)


@functools.lru_cache(maxsize=8)
def _largest_lasting_position(grid: Grid, budget: float, discount: float) -> int:
    ORDER_SUPPORT.check(grid.features, "the cap on the position")
    worthwhile = _most_worthwhile(grid, grid.lead_time, None, grid.max_position, budget, discount)
    if worthwhile == UNLIMITED:
        raise TooLargeError(
            "with lifetime=None and next to no holding_cost, nothing limits the stock worth holding: set max_position"
        )
    # An order that passes the cap can lose a case, or be left out, only if all those units lie above it.
    return min(worthwhile + grid.smallest_order - 1, grid.max_position) if worthwhile else 0


def within_a_horizon(grid: Grid, horizon: int) -> tuple[int, int, int]:
    """The largest worthwhile order that can still expire, the largest of all, and the largest position."""
    by_periods = _worthwhile_by_periods_left(grid, horizon, 0, min(grid.max_order, grid.max_position))
    early, late = (min(grid.round_up(int(units)), grid.largest_allowed) for units in (by_periods[-1], by_periods.max()))
    if grid.expires:
        return early, late, grid.max_position
    position = int(_worthwhile_by_periods_left(grid, horizon, grid.lead_time, grid.max_position).max())
    return late, late, min(position + grid.smallest_order - 1, grid.max_position)


def _worthwhile_by_periods_left(grid: Grid, horizon: int, waiting: int, limit: int) -> Integers:
    """For j = 1, 2, ..., the most units of which the last may pay. The last j stands for all that are larger."""
    prices = grid.settings
    life = grid.lifetime if grid.expires else horizon
    if not grid.expires and grid.holding * horizon > 2 * grid.underage > 0:
        life = math.ceil(2 * grid.underage / grid.holding)
    periods = min(life, horizon)
    size = min((waiting + periods) * grid.width, limit)
    largest = np.zeros(periods, np.int64)
    for day in range(grid.days):
        held = np.zeros(size)
        sums = running_sums(grid, day, waiting + periods, size, budgets.DEMAND_SUMS / grid.days)
        unreachable = itertools.repeat(Sum(0, np.zeros(0)))
        from_arrival = itertools.islice(itertools.chain(sums, unreachable), waiting, waiting + periods)
        for index, total in enumerate(from_arrival):
            unsold = total.cdf(size)
            held += unsold
            least = prices.purchase + grid.holding * held - prices.shortage * (1 - unsold)
            if index + 1 == life:
                least += (prices.waste if grid.expires else -prices.shortage) * unsold
            largest[index] = max(largest[index], np.count_nonzero(least < -_TIE * abs(grid.underage)))
    return largest


def largest_action(grid: Grid) -> int:
    """The top of the action space: ``max_order``, or else all that a sensible policy asks for.

    That includes the order with which base stock fills an empty pipeline.
    """
    if grid.max_order != UNLIMITED:
        return max(grid.max_order, 1)
    usual = max(quantile(mass, 0.99) for mass in grid.demand.days)
    if not grid.expires:
        return grid.round_up(max(ample_position(grid), usual, 1))
    fresh = _largest_without_rules(grid, grid.lead_time, None, math.inf, 1.0)
    # With random lives a larger order can be a fresher one, but the cap for that is loose, or there is none.
    with_lives = 0 if grid.life_law is None else min(largest_order(grid), _MOST_FOR_LIVES * fresh)
    return grid.round_up(max(fresh, with_lives, usual, 1))


def likely_order(grid: Grid) -> int:
    """A guess at the largest optimal order: a unit that is unlikely to sell on arrival can be ordered a day later."""
    return _newsvendor_over(grid, 1) + 1


def likely_position(grid: Grid) -> int:
    """A guess at the largest position of an optimal policy: the newsvendor level of lead time + 1 periods."""
    return _newsvendor_over(grid, grid.lead_time + 1)


def ample_order(grid: Grid) -> int:
    """A generous guess at the largest optimal order, which allows for order rules and a fixed cost."""
    return min(grid.round_up(_ample(grid, 0)), grid.largest_allowed)


def ample_position(grid: Grid) -> int:
    """The same for the position."""
    return min(_ample(grid, grid.lead_time) + grid.smallest_order - 1, grid.max_position)


def _ample(grid: Grid, waiting: int) -> int:
    """The newsvendor level until the next delivery, and twice the economic order quantity."""
    between_orders = int(days_between_orders(grid.order_days).max())
    cost_of_keeping = max(grid.holding, _LEAST_KEEPING_COST * grid.underage)
    lot = math.sqrt(2 * grid.fixed * grid.mean_demand.max() / cost_of_keeping) if cost_of_keeping > 0 else 0
    return _newsvendor_over(grid, waiting + between_orders) + math.ceil(2 * lot)


def searched_order(grid: Grid, budget: float = math.inf) -> int:
    """The largest order that a heuristic tries. Without expiry the proved cap can be far above any good order."""
    return largest_order(grid, budget=budget) if grid.expires else ample_order(grid)


def searched_position(grid: Grid) -> int:
    """The same for the position. Under a tight ``max_order``, stock may have to be built up long in advance."""
    if grid.expires or grid.max_order < _ample(grid, 0):
        return grid.max_position
    return ample_position(grid)


def _newsvendor_over(grid: Grid, periods: int) -> int:
    """The highest of the days' levels. Where holding is nearly free, waste still limits the stock."""
    cost_of_keeping = max(grid.holding, _LEAST_KEEPING_COST * grid.overage)
    share = grid.underage / (grid.underage + cost_of_keeping) if grid.underage > 0 else 0
    levels = []
    for day in range(grid.days):
        *_, total = running_sums(grid, day, periods, periods * grid.width)
        levels.append(total.low + quantile(total.mass, share))
    return max(levels)
