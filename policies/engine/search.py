"""Choosing a rule's parameters by their evaluated cost, and the local searches over whole numbers that do it."""

import functools
import math
import warnings
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from perish_env import TooLargeError
from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.common.threads import default_threads, side_by_side
from perish_env.engine import budgets
from perish_env.engine.grid import MAX_QUANTITY, Grid
from perish_env.engine.ordering import Ordering
from perish_env.engine.process import Process
from perish_env.engine.simulation import DemandPath, half_width
from perish_env.errors import UnsupportedError
from perish_env.problem_process import ProblemProcess

Point = tuple[int, ...]
Parameters = TypeVar("Parameters", bound=Hashable)
Result = TypeVar("Result")

ORDERS_AT_ONCE = 8
# Not the evaluator's default seed, so that a simulated score is never on the demand that the fit saw.
FITTING_SEED = 20_210_001
ROUGH = "rough"
SCREENING = "screening"
SIMULATED = "simulated"
EXACT = "exact"
MOST_FREE_DAYS = 31  # A longer cycle has too many days to try each on its own from the start.
_GROUPS_OF_DAYS = 12
_UNSEEN_EVENTS = 10  # Of the dearest kind, which a short simulation may have missed.
# Trying one value of a rule's parameters, and all the trials of one fit.
_ROUGH_TRIAL = 0.002 * budgets.SECOND
_SCREENING_TRIAL = 0.01 * budgets.SECOND
SIMULATED_TRIAL = 0.2 * budgets.SECOND
EXACT_TRIAL = 0.5 * budgets.SECOND
SEARCH = 15 * budgets.SECOND
_TRIAL = {ROUGH: _ROUGH_TRIAL, SCREENING: _SCREENING_TRIAL, SIMULATED: SIMULATED_TRIAL, EXACT: EXACT_TRIAL}


def is_lower(cost: float, best: float) -> bool:
    """Whether ``cost`` is lower by more than the evaluator's round-off."""
    return cost < best - 1e-9 * abs(best)


def descend(
    cost: Callable[[Point], float],
    start: Point,
    stride: int,
    axes: Sequence[Integers] | None = None,
    is_hopeless: Callable[[Point, Point], bool] | None = None,
    highest: int = MAX_QUANTITY,
) -> Point:
    """A local minimum over whole numbers from 0 to ``highest``, along ``axes``: by default each coordinate, and all."""
    axes = axes or _axes_of(np.arange(len(start), dtype=np.int64))
    best = start
    least = cost(start)
    with progress.task("searching") as update:
        while stride >= 1 and least < math.inf:
            before = best
            for direction in (sign * axis for axis in reversed(axes) for sign in (-1, 1)):
                length = stride
                while True:
                    trial = tuple(np.clip(np.array(best) + length * direction, 0, max(highest, *start)).tolist())
                    if (is_hopeless and is_hopeless(trial, best)) or not is_lower(cost(trial), least):
                        break
                    best = trial
                    least = cost(trial)
                    length = 2 * length
                update(0, f"cost {least:.6g}")
            if best == before:
                stride //= 2
    return best


def _axes_of(groups: Integers) -> list[Integers]:
    """One for each group of coordinates, and one for all."""
    axes = [(groups == group).astype(np.int64) for group in np.unique(groups)]
    return axes if len(axes) == 1 else [*axes, np.ones(len(groups), np.int64)]


def orders_at(grid: Grid, places: Integers) -> Integers:
    """The orders at these places in the list of allowed ones, where place 0 is no order."""
    return np.where(places > 0, grid.smallest_order + (places - 1) * grid.case_pack, 0)


def cheapest_order(costs_of: Callable[[Integers], Reals], grid: Grid, largest: int) -> int:
    """The best allowed order up to ``largest``, from a coarse range and then ever finer ones around the best."""
    costs: dict[int, float] = {}
    last = max((largest - grid.smallest_order) // grid.case_pack + 1, 0)
    low = 0
    high = last
    while True:
        stride = max(-(-(high - low) // (ORDERS_AT_ONCE - 1)), 1)
        places = np.array(sorted({*range(low, high, stride), high} - set(costs)), np.int64)
        costs |= dict(zip(places.tolist(), costs_of(orders_at(grid, places)).tolist(), strict=True))
        best = min(sorted(costs), key=costs.__getitem__)
        if stride == 1:
            return int(orders_at(grid, np.array(best)))
        centre = best
        if grid.has_lumpy_orders:  # Ordering nothing is a dip of its own, so refine around the best real order.
            centre = min(sorted(set(costs) - {0}), key=costs.__getitem__)
        low = max(centre - stride + 1, 0)
        high = min(centre + stride - 1, last)


class _Trial(NamedTuple):
    """The mean tallies, or None where the chain is not affordable, and the work that finding that out took."""

    tallies: Reals | None
    work: float


class SearchBudget:
    """The work that one search may spend. A trial counts once, even if an earlier search has paid for it."""

    def __init__(self, searches: float = 1) -> None:
        self.work: dict[tuple[Hashable, str], float] = {}
        self.left = searches * SEARCH
        self.has_refused = False

    def warn_if_cut(self, what: str) -> None:
        """Say so if the search had more to try."""
        if self.has_refused:
            message = f"the search for {what} reached its limit of work, so it gives the best that it had found"
            warnings.warn(message, stacklevel=3)


class Trials(Generic[Parameters]):
    """The rules that ``make`` gives for different parameters, and their long-run tallies.

    Tallies hold no costs, and are remembered. Simulated ones all come from the same demand. Each trial gets
    ``share`` of the usual work.
    """

    def __init__(self, process: Process, make: Callable[[Parameters], Ordering], share: float = 1.0) -> None:
        self.process = process
        self.make = make
        self.share = share
        self._budgets = {method: share * work for method, work in _TRIAL.items()}
        self._known: dict[tuple[Parameters, str], _Trial] = {}
        self._paths: dict[str, DemandPath] = {}

    def _trial(self, parameters: Parameters, method: str) -> _Trial:
        key = (parameters, method)
        if key not in self._known:
            self._known[key] = self._measure(self.make(parameters), method)
        return self._known[key]

    def tallies(self, parameters: Parameters, method: str) -> Reals:
        """The mean tallies by one method. EXACT raises TooLargeError where the chain is not affordable."""
        tallies = self._trial(parameters, method).tallies
        if tallies is None:
            raise TooLargeError("the chain is too large to evaluate exactly")
        return tallies

    def prepare(self, several: Iterable[Parameters], method: str, budget: SearchBudget) -> None:
        """Simulate these parameters side by side, ahead of being asked for them, if ``budget`` covers them all."""
        wanted = [parameters for parameters in dict.fromkeys(several) if (parameters, method) not in self._known]
        if method == EXACT or default_threads() == 1 or not wanted:
            return
        orderings = [self.make(parameters) for parameters in wanted]
        path = self._path_for(orderings[0], method)  # The first sets its length, whichever thread starts first.
        if sum(path.work(ordering) for ordering in orderings) > budget.left:
            return
        trials = side_by_side(lambda ordering: self._measure(ordering, method), orderings)
        for parameters, trial in zip(wanted, trials, strict=True):
            self._known[parameters, method] = trial

    def _path_for(self, ordering: Ordering, method: str) -> DemandPath:
        if method not in self._paths:
            periods = budgets.affordable_periods(ordering.period_effort, self._budgets[method])
            self._paths[method] = DemandPath(self.process, periods, FITTING_SEED)
        return self._paths[method]

    def _measure(self, ordering: Ordering, method: str) -> _Trial:
        if method != EXACT:
            path = self._path_for(ordering, method)
            return _Trial(path.mean_tallies(ordering), path.work(ordering))
        if not ordering.is_function_of_state:
            return _Trial(None, 0)
        try:
            return _Trial(*self.process.long_run(ordering, self._budgets[EXACT]))
        except (TooLargeError, UnsupportedError):
            return _Trial(None, self._budgets[EXACT])

    def cost(
        self, method: str, prices: Reals | None = None, budget: SearchBudget | None = None
    ) -> Callable[[Parameters], float]:
        """The average cost as a function of the parameters. Once ``budget`` is spent, new ones cost infinity."""
        weights = self.process.prices if prices is None else prices

        def cost(parameters: Parameters) -> float:
            key = (parameters, method)
            if budget is None or key in budget.work:
                return float(self.tallies(parameters, method) @ weights)
            if budget.left <= 0:
                budget.has_refused = True
                return math.inf
            budget.work[key] = self._trial(parameters, method).work
            budget.left -= budget.work[key]
            return float(self.tallies(parameters, method) @ weights)

        return cost


class RuleFamily(Trials[Parameters]):
    """Those of a problem, with the search for a level rule's parameters."""

    def __init__(self, grid: Grid, make: Callable[[Parameters], Ordering], share: float = 1.0) -> None:
        super().__init__(ProblemProcess(grid), make, share)
        self.grid = grid
        # Where stock costs nothing, round-off or the ends of a run can make a higher level look better without end.
        ever_sold = (grid.size + 1) * grid.width + grid.smallest_order
        self.highest_level = min(2 * ever_sold, MAX_QUANTITY) if grid.expires else MAX_QUANTITY
        self._screened: dict[Parameters, Reals] = {}

    def _is_hopeless(self: "RuleFamily[Point]", method: str, prices: Reals | None, trial: Point, best: Point) -> bool:
        """Whether a short simulation leaves no doubt that ``trial`` costs more, where ``method`` would take long."""
        if (trial, method) in self._known or self._known[best, method].work < 2 * self._budgets[SCREENING]:
            return False
        for parameters in (best, trial):
            if parameters not in self._screened:
                ordering = self.make(parameters)
                self._screened[parameters] = self._path_for(ordering, SCREENING).batch_tallies(ordering)
        weights = self.process.prices if prices is None else prices
        extra = (self._screened[trial] - self._screened[best]) @ weights
        doubt = 2 * half_width(extra) + _UNSEEN_EVENTS * weights.max() / self._paths[SCREENING].periods
        return bool(extra.mean() > doubt)

    def best(self: "RuleFamily[Point]", candidates: Sequence[Point], stride: int, prices: Reals | None = None) -> Point:
        """Descend from the best of ``candidates`` by short simulations, then finish by the best method.

        In a long cycle, days of like demand first move together, and then one by one for as long as the work lasts.
        """
        budget = SearchBudget()
        rough = self.cost(ROUGH, prices, budget)
        self.prepare(candidates, ROUGH, budget)
        start = min(candidates, key=rough)
        groups = _groups(self.grid, len(start))
        axes = None if groups is None else _axes_of(groups)
        start = descend(rough, start, stride, axes, highest=self.highest_level)

        def finish(method: str) -> Point:
            cost = self.cost(method, prices, budget)
            # With a level for each day there are many neighbours to try, and most are plainly worse.
            is_hopeless = None
            if groups is None and len(start) > 1:
                is_hopeless = functools.partial(self._is_hopeless, method, prices)
            best = descend(cost, start, 2, axes, is_hopeless, self.highest_level)
            budget.warn_if_cut("the rule's levels")
            # One day's level among so many moves the cost by less than a simulation can tell.
            if groups is None or method != EXACT:
                return best
            return descend(cost, best, 1, highest=self.highest_level)

        return by_best_method(finish)


def _groups(grid: Grid, size: int) -> Integers | None:
    """Which parameters move together, where each day of a long cycle has its own."""
    if grid.days <= MOST_FREE_DAYS or size % grid.days:
        return None
    # Days are ranked by the mean demand when their order arrives, and then by that of the next day.
    means = np.column_stack([grid.chain.ahead(grid.mean_demand, grid.lead_time + later) for later in (0, 1)])
    kinds, rank = np.unique(means.round(6), axis=0, return_inverse=True)
    by_day = rank.ravel() * min(_GROUPS_OF_DAYS, len(kinds)) // len(kinds)
    each = size // grid.days
    return np.add.outer(by_day * each, np.arange(each)).ravel().astype(np.int64)


def by_best_method(procedure: Callable[[str], Result]) -> Result:
    """Run ``procedure`` on exact costs, or all over again on simulated ones: the two cannot be compared."""
    try:
        return procedure(EXACT)
    except TooLargeError:
        return procedure(SIMULATED)
