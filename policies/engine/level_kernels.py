"""Base stock, its capped form and (s, S), compiled. All round up to an order that is allowed."""

from numba import carray

from perish_env.common.compiled import Integers, Kernel, Pointer, jit_inline
from perish_env.engine.dynamics import PeriodSettings
from policies.engine.descent import Point

_SIZE, _DAYS, _CASE_PACK, _SMALLEST_ORDER, _HEADER = range(5)


def level_kernel(size: int, settings: PeriodSettings, levels: Point) -> Kernel:
    """Base stock for states of ``size`` entries, with a level for each day."""
    return Kernel.pack(_up_to_level, [size, len(levels), settings.case_pack, settings.smallest_order, levels])


def reorder_kernel(size: int, settings: PeriodSettings, points: Point | Integers, levels: Point | Integers) -> Kernel:
    """(s, S), with a pair for each day."""
    return Kernel.pack(_from_point, [size, len(levels), settings.case_pack, settings.smallest_order, points, levels])


def capped_kernel(size: int, settings: PeriodSettings, levels: Point, caps: Point) -> Kernel:
    """Capped base stock, with a pair for each day. The limits of a period cut a cap to an order that is allowed."""
    return Kernel.pack(_up_to_cap, [size, len(levels), settings.case_pack, settings.smallest_order, levels, caps])


@jit_inline
def _position(state: Pointer, integers: Pointer) -> int:
    position = 0
    for entry in range(integers[_SIZE]):
        position += state[entry]
    return position


@jit_inline
def _rounded_up(order: int, integers: Pointer) -> int:
    if integers[_SMALLEST_ORDER] == 1:
        return max(order, 0)
    pack: int = integers[_CASE_PACK]
    return max((order + pack - 1) // pack * pack, int(integers[_SMALLEST_ORDER])) if order > 0 else 0


def _up_to_level(state: Pointer, day: int, integers: Pointer, reals: Pointer) -> int:
    return _rounded_up(integers[_HEADER + day] - _position(state, integers), integers)


def _up_to_cap(state: Pointer, day: int, integers: Pointer, reals: Pointer) -> int:
    cap: int = integers[_HEADER + integers[_DAYS] + day]
    return min(_rounded_up(integers[_HEADER + day] - _position(state, integers), integers), cap)


def _from_point(state: Pointer, day: int, integers: Pointer, reals: Pointer) -> int:
    days = integers[_DAYS]
    position = _position(state, integers)
    by_day = carray(integers, _HEADER + 2 * days)[_HEADER:]
    points = by_day[:days]
    levels = by_day[days:]
    return _rounded_up(levels[day] - position, integers) if position <= points[day] else 0
