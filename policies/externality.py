"""The marginal-analysis policy of Sasanuma, Delasay, Pitocco, Scheller-Wolf and Sexton.

Order up to the smallest q at which one more unit no longer pays (equation 15):

    (θ + c)·F_{D^m(x)}(q) − (h + r − c)·P(D > q) + h  +  (θ + c)·w_ex  ≥  0.

The first part is what the unit costs over its own life. The second is its effect on later orders, through the
stock that it leaves behind: a constant, taken from the best base-stock policy (equation 14).

Where nothing expires, the term for waste is zero, and w_ex is a multiple of h in place of θ + c.

Where the paper has no method, w_ex is chosen by evaluated cost, within a budget however slow the orders are.
"""

import html
import warnings
from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from perish_env import Cycle, Problem, Regimes
from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.engine import budgets, caps
from perish_env.engine.features import LIMITS
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Ordering
from perish_env.engine.simulation import scoring_periods
from perish_env.errors import real_number, truth
from perish_env.problem import grid_of
from perish_env.problem_process import ProblemProcess
from policies.base import Figures, Policy
from policies.engine.condition import MarginalCondition, order_effort, unit_of_w_ex
from policies.engine.effective_demand import SUPPORT
from policies.engine.search import SIMULATED_TRIAL, RuleFamily, SearchBudget, by_best_method, is_lower
from policies.preprocessing import Preprocessing

_ROWS_SHOWN = 4

LOWEST_W_EX = -0.999
_STEPS_A_DEVIATION = 6  # On a coarse grid.
_FEWEST_TRIALS = 3
_FIRST_ORDERS = 3 * budgets.SECOND  # The most for each day's order on an empty shelf, in a row that nobody asked for.


class ExplanationTable(ABC):
    """An explanation that prints as the rows around the chosen one."""

    @abstractmethod
    def _table(self) -> tuple[str, list[list[str]]]:
        """A title, and the rows under their headings. The last column marks the chosen one."""

    @staticmethod
    def _around(chosen: int, count: int) -> range:
        return range(max(chosen - _ROWS_SHOWN, 0), min(chosen + _ROWS_SHOWN, count))

    def __str__(self) -> str:
        title, rows = self._table()
        widths = [max(len(heading) + 2, 10) for heading in rows[0][:-1]]
        lines = ["".join(map(str.rjust, row, widths)) + f" {row[-1]}".rstrip() for row in rows]
        return "\n".join([title, *lines])

    def _repr_html_(self) -> str:
        title, rows = self._table()
        lines = ["".join(f"<td>{html.escape(cell)}</td>" for cell in row) for row in rows]
        return f"<p>{title}</p><table>{''.join(f'<tr>{line}</tr>' for line in lines)}</table>"


@dataclass(frozen=True, eq=False)
class Explanation(ExplanationTable):
    """Why an order is what it is. Arrays run over ``levels``, and costs are for one more real unit.

    Attributes:
        order: The order, within the problem's limits.
        order_up_to: The smallest level at which ``internal + external`` is not negative.
        levels: Order-up-to levels q, in real units.
        internal: The marginal internal cost (equation 12).
        external: The marginal external cost (equation 13), the same at every level.
        expiry_chance: The chance that one more unit would expire unsold.
        shortage_chance: The chance that demand goes unmet in the period in which the order arrives.
    """

    order: float
    order_up_to: float
    levels: Reals
    internal: Reals
    external: float
    expiry_chance: Reals
    shortage_chance: Reals

    def _table(self) -> tuple[str, list[list[str]]]:
        chosen = int(np.abs(self.levels - self.order_up_to).argmin())
        rows = [["level", "P(short)", "P(expire)", "internal", "external", "total", ""]]
        for row in self._around(chosen, self.levels.size):
            costs = self.internal[row], self.external, self.internal[row] + self.external
            figures = [f"{value:.4f}" for value in (self.shortage_chance[row], self.expiry_chance[row], *costs)]
            rows.append([f"{self.levels[row]:g}", *figures, "<" if row == chosen else ""])
        return f"Order {self.order:g}. One more unit stops paying at level {self.order_up_to:g}.", rows


class Externality(Policy):
    """Equation 15 with a given ``w_ex``. ``fit`` finds it.

    Examples:
        >>> from policies import Externality
        >>> from perish_env import instance
        >>> problem = instance("paper/poisson-m2-h0-r10-w5")
        >>> Externality.fit(problem).orders([[0], [8]]).tolist()
        [15.0, 8.0]
    """

    _kind = "externality"
    _support = SUPPORT

    def __init__(self, problem: Problem, w_ex: float) -> None:
        super().__init__(problem)
        self._w_ex = real_number("w_ex", w_ex)
        grid = self._grid
        if self._w_ex <= -1 and grid.holding + grid.overage + unit_of_w_ex(grid) * self._w_ex <= 0:
            raise ValueError(f"w_ex must be above -1, not {w_ex}: every further unit would pay")
        self._condition = MarginalCondition(grid, self._w_ex)

    @classmethod
    def fit(cls, problem: Problem, *, tune: bool | None = None, preprocessing: Preprocessing | None = None) -> Self:
        """The paper's Table 1.

        Args:
            problem: The problem, with FIFO issuing and no fixed order cost.
            tune: Pick the constant by evaluated cost, starting from equation 14. By default it is tuned only
                where the paper has no method: with a lead time, a cycle, regimes or no expiry.
            preprocessing: One made for the same lifetime and demand, to reuse across costs.

        Returns:
            The policy with its constant ``w_ex``.

        Raises:
            UnsupportedError: If the problem has a feature that this policy does not support.
        """
        grid = cls._supported_grid(problem)
        w_ex = max((preprocessing or Preprocessing(problem)).w_ex(problem), LOWEST_W_EX)
        if tune is None:
            tune = not grid.features <= LIMITS
        return cls(problem, tuned(problem, w_ex) if truth("tune", tune) else w_ex)

    @property
    def w_ex(self) -> float:
        """The externality of one more unit, in units of waste, or where nothing expires, of holding."""
        return self._w_ex

    def order_up_to(self, state: ArrayLike, day: int = 0) -> float:
        """q_h*(x), which is below the stock where nothing is ordered.

        Args:
            state: Stock from oldest to newest, then orders under way, in real units: lifetime + lead_time − 1 entries.
            day: The place in the demand's cycle.

        Returns:
            The level, in real units.

        Raises:
            ValueError: If a state has another length, or lies off the grid.
        """
        return float(self._grid.to_units(self._condition.level(*self._read(state, day))))

    def explain(self, state: ArrayLike, day: int = 0) -> Explanation:
        """The marginal internal and external cost of each level around the chosen one.

        Args:
            state: Stock from oldest to newest, then orders under way, in real units: lifetime + lead_time − 1 entries.
            day: The place in the demand's cycle.

        Returns:
            The order, and for each level its chances and its marginal costs, in money a unit.

        Raises:
            ValueError: If a state has another length, or lies off the grid.
        """
        grid = self._grid
        steps, day = self._read(state, day)
        level = self._condition.level(steps, day)
        levels = np.arange(max(level - 100_000, 0), level + min(level // 2, 10_000) + _ROWS_SHOWN + 1, dtype=np.int64)
        expires, runs_out, internal = self._condition.marginals(steps, day, levels)
        return Explanation(
            order=self.order(state, day),
            order_up_to=float(grid.to_units(level)),
            levels=grid.to_units(levels),
            internal=internal / grid.step,
            external=unit_of_w_ex(grid) * self._w_ex / grid.step,
            expiry_chance=expires,
            shortage_chance=runs_out,
        )

    def _read(self, state: ArrayLike, day: int) -> tuple[Integers, int]:
        return self._grid.to_state(state), int(self._grid.to_days(day, 1)[0])

    def _figures(self) -> Figures:
        return {"w_ex": self.w_ex}

    def _ordering(self) -> Ordering:
        return self._condition.ordering()


class Myopic(Externality):
    """Equation 15 with w_ex = 0: each order ignores its effect on later ones."""

    _kind = "myopic"

    def __init__(self, problem: Problem) -> None:
        super().__init__(problem, 0.0)

    @classmethod
    def fit(cls, problem: Problem) -> Self:  # type: ignore[override]
        """The policy, which has nothing to fit.

        Args:
            problem: The problem, with FIFO issuing and no fixed order cost.

        Returns:
            The policy.

        Raises:
            UnsupportedError: If the problem has a feature that this policy does not support.
        """
        return cls(problem)

    def _figures(self) -> Figures:
        return {}


def roughly_tuned(problem: Problem, share: float) -> Externality:
    """``Externality.fit`` with ``tune``, where each trial gets ``share`` of the usual work, and so does its start."""
    Externality._supported_grid(problem)
    preprocessing = Preprocessing._rough(problem, share)
    start = Externality.fit(problem, tune=False, preprocessing=preprocessing).w_ex
    return Externality(problem, tuned(problem, start, share))


def is_slow_to_score(grid: Grid) -> bool:
    """Whether simulating equation 15 would take too long for a row that nobody asked for."""
    if not SUPPORT.covers(grid.features):
        return False
    if grid.days * order_effort(grid, caps.likely_order(grid)) > _FIRST_ORDERS:
        return True
    ordering = MarginalCondition(grid, 0.0).ordering()
    periods = scoring_periods(ProblemProcess(grid), ordering)
    return budgets.simulation(periods, ordering.effort, grid.size) > budgets.DEFAULT_ROW


def tuned(problem: Problem, start: float, share: float = 1.0) -> float:
    """The cheapest w_ex that it finds. Cost is a step function of it, so this scans ever finer ranges.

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
    trial_work = budgets.simulation(budgets.affordable_periods(effort, share * SIMULATED_TRIAL), effort, grid.size)
    budget = SearchBudget()
    if _FEWEST_TRIALS * trial_work > budget.left:
        untuned = 0.0 if grid.lead_time else start
        warnings.warn(f"orders are too slow on this problem to tune w_ex, so it is left at {untuned:g}", stacklevel=3)
        return untuned
    # The range must be wide enough to move the level by a step.
    level = max(condition.level(empty, 0), 1)
    below, at = condition.marginals(empty, 0, np.array([level - 1, level], np.int64)).internal
    jump = (at - below) / unit_of_w_ex(grid)
    family = RuleFamily[float](grid, lambda w_ex: MarginalCondition(grid, w_ex).ordering(), share)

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
