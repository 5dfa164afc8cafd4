"""A policy's orders over a slice of the states, small enough to store and to draw."""

import itertools
from typing import TypedDict

import numpy as np

from perish_env import Problem
from perish_env.engine import caps
from perish_env.problem import AnyProblem, grid_of
from policies.rule import PolicyLike, ordering_of

_POINTS = 15


class OrderMap(TypedDict):
    """``orders`` runs through ``axis`` for each of the state's ``entries``, the last fastest. Studies store it."""

    entries: list[str]
    axis: list[float]
    orders: list[float]


def order_map(problem: AnyProblem, policy: PolicyLike) -> OrderMap | None:
    """Orders on the first order day against the state's two newest entries, with the others at zero.

    It is None for a model, and if a user's rule fails in one of these states, which it may never reach by itself.
    """
    if not isinstance(problem, Problem):
        return None
    grid = grid_of(problem)
    largest = min(caps.searched_order(grid), grid.round_up(int(2.5 * grid.mean_demand.max()) + 2))
    axis = np.arange(0, largest + 1, -(-(largest + 1) // _POINTS), dtype=np.int64)
    shown = min(grid.size, 2)
    states = np.zeros((axis.size**shown, grid.size), np.int64)
    states[:, grid.size - shown :] = list(itertools.product(axis, repeat=shown))
    days = np.full(len(states), np.argmax(grid.order_days), np.int64)
    try:
        orders = grid.clip_orders(states, ordering_of(policy, problem).orders(states, days), days)
    except Exception:
        return None
    entries = grid.entry_names[grid.size - shown :]
    return {"entries": entries, "axis": grid.to_units(axis).tolist(), "orders": grid.to_units(orders).tolist()}
