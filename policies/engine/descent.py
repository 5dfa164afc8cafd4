"""Local searches over whole numbers: a rule's levels, or one order."""

import math
from collections.abc import Callable

import numpy as np

from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.engine.grid import Grid

Point = tuple[int, ...]


ORDERS_AT_ONCE = 8


def is_lower(cost: float, best: float) -> bool:
    """Whether ``cost`` is lower by more than the evaluator's round-off."""
    return cost < best - 1e-9 * abs(best)


def descend(
    cost: Callable[[Point], float],
    start: Point,
    stride: int,
    groups: Integers | None = None,
    is_hopeless: Callable[[Point, Point], bool] | None = None,
) -> Point:
    """A local minimum over whole numbers from 0 up, moving one group of coordinates or all, by ever shorter strides."""
    groups = np.arange(len(start), dtype=np.int64) if groups is None else groups
    axes = [(groups == group).astype(np.int64) for group in np.unique(groups)]
    if len(axes) > 1:
        axes.append(np.ones(len(start), np.int64))
    best = start
    least = cost(start)
    with progress.task("searching") as update:
        while stride >= 1 and least < math.inf:
            before = best
            for direction in (sign * axis for axis in reversed(axes) for sign in (-1, 1)):
                length = stride
                while True:
                    trial = tuple(np.maximum(np.array(best) + length * direction, 0).tolist())
                    if (is_hopeless and is_hopeless(trial, best)) or not is_lower(cost(trial), least):
                        break
                    best = trial
                    least = cost(trial)
                    length = 2 * length
                update(0, f"cost {least:.6g}")
            if best == before:
                stride //= 2
    return best


def cheapest_order(costs_of: Callable[[Integers], Reals], grid: Grid, largest: int) -> int:
    """The best allowed order up to ``largest``, from a coarse range and then ever finer ones around the best."""

    def orders_at(places: Integers) -> Integers:
        return np.where(places > 0, grid.smallest_order + (places - 1) * grid.case_pack, 0)

    costs: dict[int, float] = {}
    last = max((largest - grid.smallest_order) // grid.case_pack + 1, 0)
    low = 0
    high = last
    while True:
        stride = max(-(-(high - low) // (ORDERS_AT_ONCE - 1)), 1)
        places = np.array(sorted({*range(low, high, stride), high} - set(costs)), np.int64)
        costs |= dict(zip(places.tolist(), costs_of(orders_at(places)).tolist(), strict=True))
        best = min(sorted(costs), key=costs.__getitem__)
        if stride == 1:
            return int(orders_at(np.array(best)))
        centre = best
        if grid.has_lumpy_orders:  # Ordering nothing is a dip of its own, so refine around the best real order.
            centre = min(sorted(set(costs) - {0}), key=costs.__getitem__)
        low = max(centre - stride + 1, 0)
        high = min(centre + stride - 1, last)
