"""Simulation: a run's totals in batches, for an interval that allows for autocorrelation, or its path period by period.

Both meet the same demand for the same seed.
"""

import itertools
import math
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.engine import budgets
from perish_env.engine.ordering import Ordering
from perish_env.engine.process import FROM_EMPTY, Process, Recorded, Run, Start
from perish_env.errors import TooLargeError

BATCHES = 40
_NANOSECONDS_A_CALL = 2e7  # Python regains control this often, so Ctrl-C works.
_LONGEST_CALL = 16_384  # Keeps a call's demands in the processor's cache.
_LAST_WEIGHT = 1e-6  # A discounted run ends where a period's weight has fallen to this.

_ENTRIES_AT_ONCE = 500_000
_EPISODES_AT_ONCE = 500
_ENTRIES_OF_EPISODES = 10_000_000
_DISCOUNTED_RUNS = 120 * budgets.SECOND  # The most for the fewest runs that give an interval.


def periods_a_call(ordering: Ordering) -> int:
    """How many periods to advance at a time."""
    return int(min(max(_NANOSECONDS_A_CALL / ordering.period_effort, 1), _LONGEST_CALL))


def batch_edges(process: Process, periods: int) -> Integers:
    """Where each of BATCHES batches begins, and where the last ends."""
    # Whole cycles in a batch keep the weekday pattern out of the spread between batches.
    unit = process.lap if periods >= 10 * BATCHES * process.lap else 1
    edges = np.arange(BATCHES + 1, dtype=np.int64) * (periods // unit) // BATCHES * unit
    edges[-1] = periods
    return edges


def batch_means(totals: Reals, edges: Integers) -> Reals:
    """From a row of totals for each batch, its means a period, scaled so that their mean is the run's."""
    # Batches differ in length by up to a cycle: spread about the overall mean is what each one adds.
    periods = int(edges[-1])
    mean = totals.sum(axis=0) / periods
    return np.asarray(mean + (totals - np.outer(np.diff(edges), mean)) * (len(totals) / periods))


def _stretches(ordering: Ordering, burn_in: int, edges: Integers) -> Iterator[tuple[int, slice]]:
    """The periods of a long run, a call's worth at a time, each with its batch. That of the burn-in is −1."""
    chunk = periods_a_call(ordering)
    ends = (burn_in + edges).tolist()
    with progress.task("simulating", ends[-1]) as update:
        for batch, (start, end) in enumerate(itertools.pairwise([0, *ends]), -1):
            for time in range(start, end, chunk):
                yield batch, slice(time, min(time + chunk, end))
                update(time)


def simulate(
    process: Process,
    ordering: Ordering,
    periods: int,
    seed: int,
    burn_in: int | None = None,
    demands: Integers | None = None,
) -> Reals:
    """Mean tallies a period for each of BATCHES consecutive batches.

    Demand depends on the seed, ``burn_in`` and the problem alone, so all orderings meet the same. ``demands`` has its
    rows, where they have been drawn already.
    """
    if burn_in is None:
        burn_in = budgets.burn_in(periods, process.size)
    edges = batch_edges(process, periods)
    return batch_means(_batch_totals(process, ordering, seed, burn_in, edges, demands), edges)


def _batch_totals(
    process: Process, ordering: Ordering, seed: int, burn_in: int, edges: Integers, demands: Integers | None
) -> Reals:
    """A row of summed tallies for each batch."""
    totals = np.zeros((len(edges), process.prices.size))  # The last row is the burn-in's.
    run = process.run(ordering, seed)
    for batch, periods in _stretches(ordering, burn_in, edges):
        totals[batch] += run.advance(run.draw(periods.stop - periods.start) if demands is None else demands[periods])
    return totals[:-1]


class DemandPath:
    """The demand that ``simulate`` would meet, drawn once for the many trials of a search."""

    def __init__(self, process: Process, periods: int, seed: int) -> None:
        self.periods = periods
        self._process = process
        self._seed = seed
        self._burn_in = budgets.burn_in(periods, process.size)
        self._demands = process.run(Ordering(lambda states, days: days), seed).draw(self._burn_in + periods)

    def work(self, ordering: Ordering) -> float:
        """Of one trial, as ``budgets`` counts it."""
        return budgets.simulation(self.periods, ordering.period_effort, self._process.size)

    def mean_tallies(self, ordering: Ordering) -> Reals:
        """Those of a period."""
        edges = np.array([0, self.periods], np.int64)
        (totals,) = _batch_totals(self._process, ordering, self._seed, self._burn_in, edges, self._demands)
        return np.asarray(totals / self.periods)

    def batch_tallies(self, ordering: Ordering) -> Reals:
        """Just what ``simulate`` returns."""
        return simulate(self._process, ordering, self.periods, self._seed, self._burn_in, self._demands)


def _discounted_stretches(run: Run, discount: float, start: Start, periods: int) -> Iterator[tuple[int, Reals]]:
    """Restart ``run`` again and again, for about ``periods`` in all. Yields each stretch's batch and weights."""
    horizon = math.ceil(math.log(_LAST_WEIGHT) / math.log(discount))
    if BATCHES * horizon > max(periods, _DISCOUNTED_RUNS / run.ordering.period_effort):
        raise TooLargeError(
            f"a discount of {discount} needs {BATCHES * horizon:,} simulated periods: ask for that many periods, or "
            "use a smaller discount"
        )
    runs = max(periods // (BATCHES * horizon), 1)
    chunk = periods_a_call(run.ordering)
    weights = discount ** np.arange(min(chunk, horizon)) / runs
    for number in progress.each("simulating from the start", range(BATCHES * runs), BATCHES * runs):
        run.restart(start)
        for time in range(0, horizon, chunk):
            yield number // runs, discount**time * weights[: horizon - time]


def simulate_discounted(
    process: Process, ordering: Ordering, discount: float, start: Start, periods: int, seed: int
) -> Reals:
    """The mean discounted cost of each of BATCHES batches of runs from ``start``, about ``periods`` long in all."""
    run = process.run(ordering, seed)
    totals = np.zeros(BATCHES)
    for batch, weights in _discounted_stretches(run, discount, start, periods):
        costs = np.empty(weights.size)
        run.advance(run.draw(weights.size), costs)
        totals[batch] += costs @ weights
    return totals


def scoring_periods(process: Process, ordering: Ordering, share: float = 1.0) -> int:
    """How many periods a score takes by default, or with a ``share`` of the usual work."""
    if ordering.kernel and budgets.needs_a_short_run(ordering.effort, process.size):
        return budgets.SHORT_RUN
    return budgets.affordable_periods(ordering.period_effort, share * budgets.SIMULATED_SCORE)


def half_width(batch_means: Reals) -> float:
    """Half the 95% Student interval for the mean of nearly independent batch means."""
    count = len(batch_means)
    return float(stdtrit(count - 1, 0.975) * batch_means.std(ddof=1) / np.sqrt(count))


class SamplePath(NamedTuple):
    """Periods in grid steps, a row for each.

    Attributes:
        states, days: Where each period began.
        demands: Its FIFO and LIFO demand, and the day after it.
        tallies: What was counted in it.
        batches: The batch that it belongs to.
        weights: What it counts for: 1, or its discount.
    """

    states: Integers
    days: Integers
    demands: Integers
    tallies: np.ndarray
    batches: Integers
    weights: Reals

    @property
    def orders(self) -> Integers:
        """The orders, after any cut."""
        return np.ascontiguousarray(self.tallies[:, 0], np.int64)


def joined(pieces: Iterable[SamplePath]) -> SamplePath:
    """The pieces, end to end."""
    return SamplePath(*(np.concatenate(column) for column in zip(*pieces, strict=True)))


def long_run(process: Process, ordering: Ordering, edges: Integers, seed: int, burn_in: int) -> Iterator[SamplePath]:
    """One run from an empty shelf, in pieces. ``edges`` are those of its batches, counted from the burn-in's end."""
    run = process.run(ordering, seed)
    pieces = (
        next_periods(run, batch, np.ones(periods.stop - periods.start))
        for batch, periods in _stretches(ordering, burn_in, edges)
    )
    return _gathered(process, (piece for piece in pieces if piece.batches[0] >= 0))


def from_the_start(
    process: Process, ordering: Ordering, discount: float, start: Start, periods: int, seed: int
) -> Iterator[SamplePath]:
    """Runs from ``start``, about ``periods`` long in all, in pieces."""
    run = process.run(ordering, seed)
    stretches = _discounted_stretches(run, discount, start, periods)
    return _gathered(process, (next_periods(run, batch, weights) for batch, weights in stretches))


def next_periods(run: Run, batch: int, weights: Reals) -> SamplePath:
    """The run's next periods, one for each weight."""
    count = weights.size
    demands = run.draw(count)
    states, days, tallies = run.recorded(demands)
    return SamplePath(states, days, demands, tallies, np.full(count, batch, np.int64), weights)


def _gathered(process: Process, pieces: Iterator[SamplePath]) -> Iterator[SamplePath]:
    """Longer pieces, since a correction's every call has a cost of its own."""
    enough = _ENTRIES_AT_ONCE // (process.size + process.prices.size)
    waiting: list[SamplePath] = []
    periods = 0
    for piece in pieces:
        waiting.append(piece)
        periods += len(piece.days)
        if periods >= enough:
            yield joined(waiting)
            waiting = []
            periods = 0
    if waiting:
        yield joined(waiting)


def episodes(
    process: Process, ordering: Ordering, periods: int, count: int, seed: int
) -> Iterator[tuple[slice, slice, Recorded]]:
    """Runs from the start, in pieces with their episodes and periods. Side by side they meet the same demand."""
    run = process.run(ordering, seed)
    at_once = min(_EPISODES_AT_ONCE, _ENTRIES_OF_EPISODES // (periods * (process.size + process.prices.size)))
    chunk = periods_a_call(ordering)
    first = 0
    with progress.task("simulating episodes", count) as update:
        while first < count:
            together = run.side_by_side(min(at_once, count - first), periods) if at_once > 1 else None
            some = slice(first, first + (1 if together is None else len(together.days)))
            if together is not None:
                yield some, slice(0, periods), together
            else:
                run.restart(FROM_EMPTY)
                for time in range(0, periods, chunk):
                    states, days, tallies = run.recorded(run.draw(min(chunk, periods - time)))
                    piece = Recorded(states[None], days[None], tallies[None], run.stock[:, :-1], np.array([run.day]))
                    yield some, slice(time, time + chunk), piece
            first = some.stop
            update(first)


def simulate_episodes(process: Process, ordering: Ordering, horizon: int, a_batch: int, seed: int) -> Reals:
    """Mean tallies a period for each of BATCHES batches of so many episodes."""
    totals = np.zeros((BATCHES * a_batch, process.prices.size))
    for some, _, piece in episodes(process, ordering, horizon, len(totals), seed):
        totals[some] += piece.tallies.sum(axis=1)
    return np.asarray(totals.reshape(BATCHES, a_batch, -1).mean(axis=1) / horizon)
