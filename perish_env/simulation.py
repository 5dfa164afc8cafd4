"""Simulation of one long run from an empty shelf, in batches for an interval that allows for autocorrelation."""

import itertools

import numpy as np
from scipy.special import stdtrit

from perish_env import budgets, dynamics
from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.grid import Grid
from perish_env.ordering import Ordering

BATCHES = 40
_NANOSECONDS_A_CALL = 2e7  # Python regains control this often, so Ctrl-C works.
_LONGEST_CALL = 16_384  # Keeps a call's demands in the processor's cache.
_REMEMBERED_ENTRIES = 5_000_000


class Run:
    """A shelf that starts empty and follows one ordering."""

    def __init__(self, grid: Grid, ordering: Ordering, day: int = 0) -> None:
        dynamics.SUPPORT.check(grid.features, "the simulator")
        self.grid, self.ordering, self.day = grid, ordering, day
        self.stock = np.zeros((1, grid.size + 1), np.int64)
        self._answers: dict[tuple[bytes, int], int] = {}

    def advance(self, demands: Integers) -> Integers:
        """Meet rows of FIFO and LIFO demand, and return the summed tallies."""
        grid, kernel = self.grid, self.ordering.kernel
        totals = np.zeros(dynamics.TALLIES, np.int64)
        if kernel is None:
            return totals + np.sum([self._ask(fifo, lifo) for fifo, lifo in demands.tolist()], axis=0)
        while len(demands):
            done = dynamics.run(
                *kernel.arguments(), self.stock, demands, self.day, grid.packed_settings, grid.order_days, totals
            )
            self.day = grid.day_after(self.day, done)
            if done < len(demands):
                totals += self._ask(*demands[done].tolist())
            demands = demands[done + 1 :]
        return totals

    def _ask(self, fifo: int, lifo: int) -> tuple[int, ...]:
        """One period, with the order from Python."""
        state, day = self.stock[0, :-1], self.day
        if self.ordering.every_period is not None:
            order = self.ordering.every_period(state, day, (fifo, lifo))
        else:
            key = (state.tobytes(), day)
            order = self._answers.get(key, -1)
            if order < 0:
                order = int(self.ordering.orders(state[None].copy(), np.array([day], np.int64))[0])
                if len(self._answers) * (state.size + 20) < _REMEMBERED_ENTRIES:
                    self._answers[key] = order
        self.day = self.grid.day_after(day)
        return dynamics.packed_period(self.stock, 0, order, fifo, lifo, self.grid.settings_by_day[day])


def simulate(grid: Grid, ordering: Ordering, periods: int, seed: int, burn_in: int | None = None) -> Reals:
    """Mean tallies a period for each of BATCHES consecutive batches, scaled so that their mean is the run's.

    Demand depends on the seed, ``burn_in`` and the problem alone, so all orderings meet the same.
    """
    if burn_in is None:
        burn_in = budgets.burn_in(periods, grid.size)
    # Whole cycles in a batch keep the weekday pattern out of the spread between batches.
    unit = grid.days if periods >= 10 * BATCHES * grid.days else 1
    edges = np.arange(BATCHES + 1, dtype=np.int64) * (periods // unit) // BATCHES * unit
    edges[-1] = periods
    chunk = int(min(max(_NANOSECONDS_A_CALL / ordering.period_effort, 1), _LONGEST_CALL))
    generator, run = np.random.default_rng(seed), Run(grid, ordering)
    totals = np.zeros((BATCHES + 1, dynamics.TALLIES))
    with progress.task("simulating", burn_in + periods) as update:
        for batch, (start, end) in enumerate(itertools.pairwise([0, *(burn_in + edges).tolist()])):
            for time in range(start, end, chunk):
                totals[batch] += run.advance(grid.draw(generator, min(chunk, end - time), run.day))
                update(time)
    # Batches differ in length by up to a cycle: spread about the overall mean is what each one adds.
    mean = totals[1:].sum(axis=0) / periods
    return mean + (totals[1:] - np.outer(np.diff(edges), mean)) * (BATCHES / periods)


def scoring_periods(grid: Grid, ordering: Ordering, share: float = 1.0) -> int:
    """How many periods a score takes by default, or with a ``share`` of the usual work."""
    if ordering.kernel and budgets.needs_a_short_run(ordering.effort, grid.size):
        return budgets.SHORT_RUN
    return budgets.affordable_periods(ordering.period_effort, share * budgets.SIMULATED_SCORE)


def half_width(batch_means: Reals) -> float:
    """Half the 95% Student interval for the mean of nearly independent batch means."""
    count = len(batch_means)
    return float(stdtrit(count - 1, 0.975) * batch_means.std(ddof=1) / np.sqrt(count))
