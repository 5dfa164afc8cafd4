"""A lower bound on the optimal cost, for problems too large to solve."""

import math

import numpy as np

from perish_env import Problem
from perish_env.engine.demand_sums import running_sums
from perish_env.engine.features import ARRIVAL_LIFE, CLASSIC, NO_EXPIRY, ORDER_RULES, REGIMES, Support
from perish_env.engine.grid import Grid
from perish_env.problem import grid_of

SUPPORT = Support(
    CLASSIC | ORDER_RULES | {ARRIVAL_LIFE, REGIMES, NO_EXPIRY}, "compare with the best policy that you have"
)


def lower_bound(problem: Problem) -> float:
    """A cash cost that no policy can average less than.

    It is the bound of Bu, Gong and Chao (2023), plus c × mean demand:

        min over S of  h·E(S − D)+ + (r − c)·E(D − S)+ + ((θ + c)/m)·E(S − D_1 − … − D_m)+.

    They state it without a lead time. It holds for every problem here: whatever the policy and the issuing, the S
    units on the shelf in a period are independent of the demand to come, and all are sold or wasted within m
    periods. So the waste of those m periods is at least (S − D_1 − … − D_m)+, and each period's waste is counted
    in m such windows. A cycle takes the mean of each day's minimum. A lead time, a fixed cost, LIFO, limits,
    order rules and shorter lives only raise the true optimum, so with them the bound is valid but loose.

    Args:
        problem: The problem.

    Returns:
        The bound, in money a period.

    Examples:
        >>> from evaluation import lower_bound
        >>> from perish_env import Problem
        >>> problem = Problem(lifetime=1, demand=[0.2, 0.3, 0.5], holding_cost=0, shortage_cost=10, waste_cost=5)
        >>> round(lower_bound(problem), 6)
        3.5
    """
    return bound_within(grid_of(problem), math.inf)


def bound_within(grid: Grid, budget: float) -> float:
    """``lower_bound``, or TooLargeError if its work would pass ``budget``."""
    least = []
    SUPPORT.check(grid.features, "lower_bound")
    # No demand reaches a unit above the largest, so a higher S only adds cost.
    size = min(grid.width, grid.max_position + 1)
    for day in range(grid.days):
        costs = grid.holding * grid.demand.left_over[day, :size] + grid.underage * grid.demand.short[day, :size]
        if grid.expires:
            *_, total = running_sums(grid, day, grid.lifetime, size, budget / grid.days)
            unsold = total.cdf(size)
            costs += grid.overage / grid.lifetime * (np.cumsum(unsold) - unsold)
        least.append(costs.min())
    return grid.chain.mean(np.array(least)) + grid.purchase_of_demand
