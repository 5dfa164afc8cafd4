"""Choosing the externality policy's constant by evaluated cost, within a budget however slow its orders are."""

import warnings

import numpy as np

from perish_env import Cycle, Problem, Regimes
from perish_env.common import progress
from perish_env.engine import budgets, caps
from perish_env.engine.grid import Grid
from perish_env.engine.simulation import scoring_periods
from perish_env.problem import grid_of
from policies.engine.condition import MarginalCondition, order_effort, unit_of_w_ex
from policies.engine.descent import is_lower
from policies.engine.effective_demand import SUPPORT
from policies.engine.search import RuleFamily, SearchBudget, by_best_method

LOWEST_W_EX = -0.999
_STEPS_A_DEVIATION = 6  # On a coarse grid.
_FEWEST_TRIALS = 3


def is_slow_to_score(grid: Grid) -> bool:
    """Whether simulating equation 15 would take too long for a row that nobody asked for."""
    if not SUPPORT.covers(grid.features):
        return False
    if grid.days * order_effort(grid, caps.likely_order(grid)) > budgets.FIRST_ORDERS:
        return True
    ordering = MarginalCondition(grid, 0.0).ordering()
    return budgets.simulation(scoring_periods(grid, ordering), ordering.effort, grid.size) > budgets.DEFAULT_ROW


def tuned(problem: Problem, start: float, share: float = 1.0) -> float:
    """The w_ex of least cost. Cost is a step function of it, so this scans ever finer ranges.

    Each trial gets ``share`` of the usual work.
    """
    grid = grid_of(problem)
    if unit_of_w_ex(grid) == 0 or grid.underage <= 0:
        return start
    if MarginalCondition(grid, start).ordering().effort >= budgets.SLOW_ORDER:
        grid = grid_of(_coarsened(problem))  # The constant has no unit, and so carries over.
    condition = MarginalCondition(grid, start)
    empty = np.zeros(grid.size, np.int64)
    effort = condition.ordering().effort
    trial_work = budgets.simulation(
        budgets.affordable_periods(effort, share * budgets.SIMULATED_TRIAL), effort, grid.size
    )
    if _FEWEST_TRIALS * trial_work > budgets.SEARCH:
        untuned = 0.0 if grid.lead_time else start
        warnings.warn(f"orders are too slow on this problem to tune w_ex, so it is left at {untuned:g}", stacklevel=3)
        return untuned
    # The range must be wide enough to move the level by a step.
    level = max(condition.level(empty, 0), 1)
    below, at = condition.marginals(empty, 0, np.array([level - 1, level], np.int64)).internal
    jump = (at - below) / unit_of_w_ex(grid)
    family = RuleFamily[float](grid, lambda w_ex: MarginalCondition(grid, w_ex).ordering(), share)
    budget = SearchBudget()

    def scan(method: str) -> float:
        cost = family.cost(method, None, budget)
        # With a long lead time base stock can be far from optimal, and then its constant is no guide.
        best = 0.0 if grid.lead_time and is_lower(cost(0.0), cost(start)) else start
        spacing = max(abs(start), jump) / 3
        with progress.task("tuning the externality", 4) as update:
            for done in range(4):
                centre = None
                while centre != best and not budget.has_refused:
                    centre = best
                    trials = [round(max(centre + offset * spacing, LOWEST_W_EX), 12) for offset in (-1, 1, -2, 2)]
                    family.prepare([centre, *trials], method, budget)
                    for trial in trials:
                        if is_lower(cost(trial), cost(best)):
                            best = trial
                        update(done, f"w_ex {best:.4f}")
                spacing /= 3
        return float(best)

    best = by_best_method(scan)
    budget.warn_if_cut("w_ex")
    return best


def _coarsened(problem: Problem) -> Problem:
    """The problem on the coarsest grid that still shows the shape of demand. Each day keeps its mean."""
    grid = grid_of(problem)
    variances = ((np.arange(grid.width) - grid.mean_demand[:, None]) ** 2 * grid.demand.mass).sum(axis=1)
    factor = int(np.sqrt(np.median(variances)) / _STEPS_A_DEVIATION)
    if factor < 2:
        return problem
    days = []
    for mass in grid.demand.days:
        cell, beyond = np.divmod(np.arange(mass.size), factor)
        up = mass * beyond / factor
        days.append(np.bincount(np.append(cell, cell + 1), np.append(mass - up, up)))
    step = factor * grid.step
    limits = {"max_order": problem.max_order, "max_position": problem.max_position}
    rounded = {name: round(limit / step) * step for name, limit in limits.items() if limit is not None}
    demand = Cycle(days) if grid.chain.is_cycle else Regimes(days, grid.chain.transitions)
    return problem.replace(demand=demand, step=step, **rounded)
