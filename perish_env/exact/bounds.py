"""Two proved lower bounds on the optimal cost. docs/bounds.md has the arguments.

The *shelf bound* looks at one period's shelf alone. The *bound without expiry* is the optimum of a problem in which
stock lasts, but may be thrown away at the cost of waste. That problem can copy any policy of ours, and has few states.
"""

import contextlib
import math
import warnings

import numpy as np

from perish_env.common import progress
from perish_env.engine import budgets, caps
from perish_env.engine.demand_sums import running_sums
from perish_env.engine.features import ARRIVAL_LIFE, CLASSIC, NO_EXPIRY, ORDER_DAYS, ORDER_RULES, REGIMES, Support
from perish_env.engine.grid import Grid
from perish_env.errors import TooLargeError
from perish_env.exact.solve import check_size, solve
from perish_env.exact.space import PooledSpace
from perish_env.problem import Problem, grid_of, varied

SUPPORT = Support(
    CLASSIC | ORDER_RULES | {ARRIVAL_LIFE, REGIMES, NO_EXPIRY}, "compare with the best policy that you have"
)
_TOLERANCE = 1e-9
_ACCURACY = 1e-6  # Of an exact cost, and of the optima that the suites store.
_NO_COST = 1e-9
_MOST_SWEEPS = 2_000
_PATIENCE = 2  # Times the budget, for a solve that needs more sweeps than most.
_LONGEST_TRIED = 8  # Of the shorter lead times. Each period multiplies the states, so no longer one is affordable.


def proved_bound(problem: Problem, budget: float, budget_for_sums: float = math.inf, discount: float = 1.0) -> float:
    """The larger of the two, in cash. ``budget`` is for the solve, which is left out if it is not affordable.

    Raises:
        TooLargeError: If the shelf bound would pass ``budget_for_sums``.
    """
    grid = grid_of(problem, "lower_bound")
    SUPPORT.check(grid.features, "lower_bound")
    # The shelf bound is of average cost. No salvage value is above the purchase, so no total is below zero.
    simple = shelf_bound(grid, budget_for_sums) if discount == 1 else 0.0
    return max(simple, bound_without_expiry(problem, budget, discount))


def warn_if_below(bound: float, cost: float, half_width: float, name: str = "the policy") -> None:
    """No policy beats a proved bound. So a cost that does, by more than its interval, is in doubt."""
    if cost + half_width >= bound - _ACCURACY * abs(bound) - _NO_COST:
        return
    chance = " Chance alone does that in up to 1 run of 40, and so does a run too short to forget its start."
    warnings.warn(
        f"{name} scored {cost:.6g} ± {half_width:.2g}, but no policy can cost less than {bound:.6g}."
        f"{chance if half_width else ''} Check that it cannot see demand ahead, and do not report this figure",
        stacklevel=3,
    )


def shelf_bound(grid: Grid, budget: float) -> float:
    """c·E D + min over S of  h·E(S − D)+ + (r − c)·E(D − S)+ + ((θ + c)/m)·E(S − D_1 − … − D_m)+, by day."""
    least = []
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


def bound_without_expiry(problem: Problem, budget: float, discount: float = 1.0) -> float:
    """For the problem's lead time, or else the longest shorter one that is affordable. If none is, it is 0."""
    grid = grid_of(problem)
    is_free_to_hold = grid.holding == 0 and grid.max_position > caps.likely_position(grid) and not grid.fixed
    if grid.underage <= 0 or not grid.size or is_free_to_hold:
        return 0.0  # The shelf bound is then the optimum, or this one is next to nothing.
    lead_times = [grid.lead_time]
    if ORDER_DAYS not in grid.features:  # A shorter lead time can copy a longer one, by placing each order later.
        lead_times += reversed(range(1, min(grid.lead_time, _LONGEST_TRIED)))
    for lead_time in lead_times:
        with contextlib.suppress(TooLargeError):
            shorter = problem if lead_time == problem.lead_time else varied(problem, lead_time=lead_time)
            return _solved(grid_of(shorter), budget, discount)
    return 0.0


def _solved(grid: Grid, budget: float, discount: float) -> float:
    """The solver's lower bound, which holds after any number of sweeps."""
    largest_order = caps.largest_order(grid, budget=budget / 4, discount=discount)
    largest_position = caps.largest_position(grid, budget / 4, discount)
    if grid.expires:  # The optimal policy that is to be copied holds at most so many orders.
        largest_position = min(largest_position, (grid.size + 1) * largest_order)
    space = PooledSpace.within(1 + grid.lead_time, largest_order, largest_position)
    sweep = grid.days * (30_000 + space.state_actions + space.states * grid.width // 8)  # The work of one.
    if budgets.USUAL_SWEEPS * sweep > budget:
        raise TooLargeError("the problem without expiry is too large to solve")
    check_size(grid, space, discount=discount)
    most_sweeps = min(_PATIENCE * budget / sweep, _MOST_SWEEPS)
    with progress.task("bounding the optimum"):
        return solve(grid, space, _TOLERANCE, discount=discount, most_sweeps=most_sweeps).bounds[0]
