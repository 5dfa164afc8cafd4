"""Choosing a rule's parameters by their evaluated cost."""

from collections.abc import Callable, Iterable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np

from perish_env import TooLargeError, budgets
from perish_env.common import progress
from perish_env.common.compiled import Reals, default_threads
from perish_env.errors import UnsupportedError
from perish_env.exact.stationary import long_run_tallies
from perish_env.grid import Grid
from perish_env.ordering import Ordering
from perish_env.simulation import simulate

Point = tuple[int, ...]
Result = TypeVar("Result")

# Not the evaluator's default seed, so that a simulated score is never on the demand that the fit saw.
_FITTING_SEED = 20_210_001
ROUGH, SIMULATED, EXACT = "rough", "simulated", "exact"
_TRIAL = {ROUGH: budgets.ROUGH_TRIAL, SIMULATED: budgets.SIMULATED_TRIAL, EXACT: budgets.EXACT_TRIAL}


class Family:
    """The rules that ``make`` gives for different parameters, and their long-run tallies.

    Tallies hold no costs, and are remembered. Simulated ones all come from the same demand.
    """

    def __init__(self, grid: Grid, make: Callable[[Any], Ordering]) -> None:
        self.grid, self.make = grid, make
        self._known: dict[tuple[Any, str], Reals | None] = {}
        self._periods: dict[str, int] = {}

    def tallies(self, parameters: Any, method: str) -> Reals:
        """The mean tallies by one method. EXACT raises TooLargeError where the chain is not affordable."""
        key = (parameters, method)
        if key not in self._known:
            self._known[key] = self._measure(self.make(parameters), method)
        tallies = self._known[key]
        if tallies is None:
            raise TooLargeError("the chain is too large to evaluate exactly")
        return tallies

    def prepare(self, several: Iterable[Any], method: str) -> None:
        """Simulate these parameters side by side, on threads, ahead of being asked for them."""
        wanted = [parameters for parameters in dict.fromkeys(several) if (parameters, method) not in self._known]
        if method != SIMULATED or default_threads() == 1 or not wanted:
            return
        orderings = [self.make(parameters) for parameters in wanted]
        self._periods_for(orderings[0], method)  # The first sets them for all, whichever thread starts first.

        def quietly(ordering: Ordering) -> Reals | None:
            with progress.shown(False):
                return self._measure(ordering, method)

        with ThreadPoolExecutor(default_threads()) as pool:
            for parameters, tallies in zip(wanted, pool.map(quietly, orderings), strict=True):
                self._known[parameters, method] = tallies

    def forget(self, parameters: Any) -> None:
        """Drop what is remembered of these parameters."""
        for method in _TRIAL:
            self._known.pop((parameters, method), None)

    def _periods_for(self, ordering: Ordering, method: str) -> int:
        return self._periods.setdefault(method, budgets.affordable_periods(ordering.period_effort, _TRIAL[method]))

    def _measure(self, ordering: Ordering, method: str) -> Reals | None:
        if method != EXACT:
            periods = self._periods_for(ordering, method)
            return np.asarray(simulate(self.grid, ordering, periods, _FITTING_SEED).mean(axis=0))
        most_states = budgets.affordable_states(ordering.effort, ordering.states, _TRIAL[EXACT])
        try:
            return long_run_tallies(self.grid, ordering, most_states)
        except (TooLargeError, UnsupportedError):
            return None

    def cost(self, method: str, prices: Reals | None = None) -> Callable[[Any], float]:
        """The average cost as a function of the parameters."""
        weights = self.grid.prices if prices is None else prices
        return lambda parameters: float(self.tallies(parameters, method) @ weights)

    def best(self, candidates: Iterable[Point], stride: int, prices: Reals | None = None) -> Point:
        """Descend from the best of ``candidates`` by short simulations, then finish by the best method."""
        rough = self.cost(ROUGH, prices)
        start = descend(rough, min(candidates, key=rough), stride)
        return by_best_method(lambda method: descend(self.cost(method, prices), start, 2))


def by_best_method(procedure: Callable[[str], Result]) -> Result:
    """Run ``procedure`` on exact costs, or all over again on simulated ones: the two cannot be compared."""
    try:
        return procedure(EXACT)
    except TooLargeError:
        return procedure(SIMULATED)


def is_lower(cost: float, best: float) -> bool:
    """Whether ``cost`` is lower by more than the evaluator's round-off."""
    return cost < best - 1e-9 * abs(best)


def descend(cost: Callable[[Point], float], start: Point, stride: int) -> Point:
    """A local minimum over whole numbers from 0 up, moving one coordinate or all, by ever shorter strides."""
    size = len(start)
    axes = [*np.eye(size, dtype=np.int64), *([np.ones(size, np.int64)] if size > 1 else [])]
    best = start
    with progress.task("searching") as update:
        while stride >= 1:
            before = best
            for direction in (sign * axis for axis in reversed(axes) for sign in (-1, 1)):
                length = stride
                while True:
                    trial = tuple(np.maximum(np.array(best) + length * direction, 0).tolist())
                    if not is_lower(cost(trial), cost(best)):
                        break
                    best, length = trial, 2 * length
                update(0, f"cost {cost(best):.6g}")
            if best == before:
                stride //= 2
    return best
