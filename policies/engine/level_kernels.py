"""The level rules, compiled, and the days that a level must cover. All give an order that is allowed.

Base stock, its capped form and (s, S) go by the position alone. EWA, BSP-low-EW and the damped rule also allow for
the stock that mean demand would leave to expire."""

import ctypes
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from llvmlite import ir
from numba import carray, types
from numba.core import cgutils
from numba.core.base import BaseContext
from numba.core.typing import Signature
from numba.extending import intrinsic
from numpy.typing import ArrayLike

from perish_env.common.compiled import IS_COMPILED, Integers, Kernel, Pointer, Reals, jit_inline
from perish_env.engine.dynamics import PeriodSettings
from perish_env.engine.grid import UNLIMITED, Grid, days_between_orders
from perish_env.engine.ordering import Ordering
from policies.engine.search import Point

_SIZE, _CASE_PACK, _SMALLEST_ORDER, _HEADER = range(4)

_LONGEST_STATE = 2 * 365
_WHOLE = 100  # A slope is in hundredths.


def days_covered(grid: Grid, order_days: np.ndarray) -> Integers:
    """From each day of a cycle, the days until the delivery after its order's, or until that order expires."""
    between = days_between_orders(order_days)
    return grid.lead_time + (np.minimum(between, grid.lifetime) if grid.expires else between)


def mean_demand_over(grid: Grid, first: Integers, count: Integers) -> Reals:
    """For each day, the mean demand of ``count`` periods, of which the first is ``first`` periods later."""
    total = np.zeros(grid.days)
    for ahead in range(int((first + count).max())):
        is_counted = (first <= ahead) & (ahead < first + count)
        total += np.where(is_counted, grid.chain.ahead(grid.mean_demand, ahead), 0)
    return total


def mean_until_next_delivery(grid: Grid) -> Reals:
    """From each day or regime, the problem's own mean demand over ``days_covered``."""
    spans = days_covered(grid, grid.order_days)
    return mean_demand_over(grid, np.zeros_like(spans), spans)


def level_kernel(
    size: int, settings: PeriodSettings, levels: ArrayLike, points: ArrayLike | None = None, caps: Point | None = None
) -> Kernel:
    """For states of ``size`` entries: at or below the day's reorder point, order up to its level, within its cap.

    Without points and caps it is base stock. The limits of a period cut a cap to an order that is allowed.
    """
    by_day = np.broadcast_arrays(levels, levels if points is None else points, UNLIMITED if caps is None else caps)
    return Kernel.pack(_up_to_level, [size, settings.case_pack, settings.smallest_order, np.column_stack(by_day)])


def level_ordering(grid: Grid, levels: Point, points: Point | None = None, caps: Point | None = None) -> Ordering:
    """That rule, on a problem."""
    return Ordering.compiled(grid, level_kernel(grid.size, grid.settings, levels, points, caps), 20 + grid.size)


def _up_to_level(state: Pointer, day: int, integers: Pointer, reals: Pointer) -> int:
    position = 0
    for entry in range(integers[_SIZE]):
        position += state[entry]
    level = integers[_HEADER + 3 * day]
    point = integers[_HEADER + 3 * day + 1]
    cap = integers[_HEADER + 3 * day + 2]
    order = max(level - position, 0) if position <= point else 0
    if integers[_SMALLEST_ORDER] > 1 and order:
        pack = integers[_CASE_PACK]
        order = max((order + pack - 1) // pack * pack, integers[_SMALLEST_ORDER])
    return int(min(order, cap))


class _Rule(NamedTuple):
    """The arrays are by day. ``constant`` is the threshold of BSP-low-EW, or the slope of the damped rule."""

    lifetime: int
    lead_time: int
    constant: int
    case_pack: int
    smallest_order: int
    low_levels: Integers
    levels: Integers
    next_day: Integers
    waste_periods: Integers
    fifo_means: Reals
    lifo_means: Reals


class Means(NamedTuple):
    """By day: each stream's mean demand, over how many periods an order's waste is estimated, and the next day."""

    fifo: Reals
    lifo: Reals
    waste_periods: Integers
    next_day: Integers

    @classmethod
    def of(cls, grid: Grid, order_days: np.ndarray, fifo: Reals, lifo: Reals) -> "Means":
        """Those of a cycle. Waste counts until the day before the next delivery after the order's own."""
        periods = np.minimum(grid.lead_time + days_between_orders(order_days) - 1, grid.size if grid.expires else 0)
        return cls(fifo, lifo, periods, (np.arange(len(fifo), dtype=np.int64) + 1) % len(fifo))

    @classmethod
    def of_demand(cls, grid: Grid) -> "Means":
        """The problem's own. Among regimes, further days follow them: the expectations of each later period."""
        means = cls.of(grid, grid.order_days, grid.fifo.means, grid.lifo.means)
        if grid.chain.is_cycle:
            return means
        periods = range(max(grid.lead_time, 1))
        fifo = np.concatenate([grid.chain.ahead(means.fifo, period) for period in periods])
        lifo = np.concatenate([grid.chain.ahead(means.lifo, period) for period in periods])
        next_day = (np.arange(fifo.size, dtype=np.int64) + grid.days) % fifo.size
        return cls(fifo, lifo, np.resize(means.waste_periods, fifo.size), next_day)


def _pack(
    function: Callable[..., int], grid: Grid, settings: PeriodSettings, means: Means, constant: int, by_day: list[Point]
) -> Kernel:
    assert grid.size <= _LONGEST_STATE, "the limits of size keep a state within the room for it"
    days = len(means.fifo)
    header = [days, grid.ages, grid.lead_time, constant, settings.case_pack, settings.smallest_order]
    levels = [np.resize(each, days) for each in by_day]
    return Kernel.pack(function, [*header, *levels, means.next_day, means.waste_periods], [means.fifo, means.lifo])


def low_level_kernel(grid: Grid, means: Means, low_levels: Point, levels: Point, threshold: int) -> Kernel:
    """BSP-low-EW, and with a threshold of 0, EWA."""
    return _pack(_low_level_order, grid, grid.settings, means, threshold, [low_levels, levels])


def damped_kernel(grid: Grid, settings: PeriodSettings, means: Means, levels: Point, slope: int) -> Kernel:
    """Order the level, less ``slope`` hundredths of the position that is not expected to expire."""
    return _pack(_damped_order, grid, settings, means, slope, [levels, levels])


@jit_inline
def _unpack(integers: Pointer, reals: Pointer) -> _Rule:
    days = integers[0]
    lifetime = integers[1]
    lead_time = integers[2]
    constant = integers[3]
    case_pack = integers[4]
    smallest_order = integers[5]
    by_day = carray(integers, 6 + 4 * days)[6:]
    means = carray(reals, 2 * days)
    return _Rule(
        lifetime,
        lead_time,
        constant,
        case_pack,
        smallest_order,
        low_levels=by_day[:days],
        levels=by_day[days : 2 * days],
        next_day=by_day[2 * days : 3 * days],
        waste_periods=by_day[3 * days :],
        fifo_means=means[:days],
        lifo_means=means[days:],
    )


def _room_on_the_heap() -> Pointer:
    return ctypes.cast((ctypes.c_double * _LONGEST_STATE)(), ctypes.POINTER(ctypes.c_double))


_intrinsic: Any = intrinsic  # Numba supplies the first argument, which a type checker cannot see.


@_intrinsic
def _room_on_the_stack(typing: BaseContext) -> tuple[Signature, Callable[..., ir.Value]]:
    """Allocating an array would take as long as the rest of the order."""

    def generate(context: BaseContext, builder: ir.IRBuilder, signature: Signature, values: object) -> ir.Value:
        return cgutils.alloca_once(builder, ir.DoubleType(), size=_LONGEST_STATE)

    return types.CPointer(types.float64)(), generate


room_for_a_state = _room_on_the_stack if IS_COMPILED else _room_on_the_heap


@jit_inline
def _take(stock: Reals, first: int, direction: int, entries: int, demand: float) -> None:
    for offset in range(entries):
        taken = min(demand, stock[first + direction * offset])
        stock[first + direction * offset] -= taken
        demand -= taken


@jit_inline
def _estimated_waste(state: Pointer, day: int, rule: _Rule) -> float:
    stock = carray(room_for_a_state(), rule.lifetime + rule.lead_time - 1)
    waste = 0.0
    for entry in range(stock.size):
        stock[entry] = state[entry]
    for oldest in range(rule.waste_periods[day]):
        on_shelf = min(rule.lifetime, stock.size - oldest)
        _take(stock, oldest, 1, on_shelf, rule.fifo_means[day])
        _take(stock, oldest + on_shelf - 1, -1, on_shelf, rule.lifo_means[day])
        waste += stock[oldest]
        day = rule.next_day[day]
    return waste


def _low_level_order(state: Pointer, day: int, integers: Pointer, reals: Pointer) -> int:
    rule = _unpack(integers, reals)
    position = 0
    for entry in range(rule.lifetime + rule.lead_time - 1):
        position += state[entry]
    waste = _estimated_waste(state, day, rule) if rule.waste_periods[day] else 0.0
    low_level = rule.low_levels[day]
    level = rule.levels[day]
    target = low_level + (level - low_level) * position / rule.constant if position < rule.constant else level
    order = max(math.floor(target - position + waste + 0.5 + 1e-9), 0)
    if order == 0 or rule.smallest_order == 1:
        return order
    return (order - 1 + rule.smallest_order) // rule.case_pack * rule.case_pack


def _damped_order(state: Pointer, day: int, integers: Pointer, reals: Pointer) -> int:
    rule = _unpack(integers, reals)
    usable = -_estimated_waste(state, day, rule) if rule.waste_periods[day] else 0.0
    for entry in range(rule.lifetime + rule.lead_time - 1):
        usable += state[entry]
    order = rule.levels[day] - usable * rule.constant / _WHOLE
    if 2 * order < rule.smallest_order:
        return 0
    return max(int(order / rule.case_pack + 0.5) * rule.case_pack, rule.smallest_order)
