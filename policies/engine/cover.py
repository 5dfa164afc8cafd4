"""The days that an order must cover, and scenarios of those days as the simulator takes them."""

from typing import NamedTuple

import numpy as np

from perish_env.common.compiled import Integers, Reals
from perish_env.engine.dynamics import COLUMNS, TOMORROW
from perish_env.engine.grid import Grid, days_between_orders


class Scenarios(NamedTuple):
    """Scenarios in grid steps, of which they may hold fractions, and on which of their days one may order."""

    demand: Reals
    order_days: np.ndarray


def days_covered(grid: Grid, order_days: np.ndarray) -> Integers:
    """From each day of a cycle, the days until the delivery after its order's, or until that order expires."""
    between = days_between_orders(order_days)
    return grid.lead_time + (np.minimum(between, grid.lifetime) if grid.expires else between)


def until_next_delivery(grid: Grid, demands: Reals, order_days: np.ndarray) -> Reals:
    """The demand of ``days_covered``, for the days of a cycle along the last axis."""
    spans = days_covered(grid, order_days)
    return np.sum([np.roll(demands, -ahead, axis=-1) * (ahead < spans) for ahead in range(spans.max())], axis=0)


def mean_until_next_delivery(grid: Grid) -> Reals:
    """From each day or regime, the problem's own mean demand over ``days_covered``."""
    spans = days_covered(grid, grid.order_days)
    total = np.zeros(grid.days)
    for ahead in range(spans.max()):
        total += np.where(ahead < spans, grid.chain.ahead(grid.mean_demand, ahead), 0)
    return total


def rows_of_demand(scenarios: Reals, stream: int) -> Integers:
    """A row of whole demands, by scenario and day. The days are taken as a cycle."""
    days = scenarios.shape[1]
    rows = np.zeros((*scenarios.shape, COLUMNS), np.int64)
    rows[:, :, stream] = np.rint(scenarios)
    rows[:, :, TOMORROW] = (np.arange(days) + 1) % days
    return rows
