"""Simulated runs, period by period. They meet the same demand as ``simulation``'s."""

import itertools
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.engine import dynamics
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Ordering
from perish_env.engine.simulation import BATCHES, Simulator, Start, discounted_runs, periods_a_call

_ENTRIES_AT_ONCE = 500_000


class SamplePath(NamedTuple):
    """Periods in grid steps, a row for each.

    Attributes:
        states, days: Where each period began.
        demands: Its FIFO and LIFO demand, and the day after it.
        tallies: What ``dynamics.period`` counted in it.
        batches: The batch that it belongs to.
        weights: What it counts for: 1, or its discount.
    """

    states: Integers
    days: Integers
    demands: Integers
    tallies: Integers
    batches: Integers
    weights: Reals

    @property
    def orders(self) -> Integers:
        """The orders, after any cut."""
        return np.ascontiguousarray(self.tallies[:, dynamics.ORDERED])


def joined(pieces: Iterable[SamplePath]) -> SamplePath:
    """The pieces, end to end."""
    return SamplePath(*(np.concatenate(column) for column in zip(*pieces, strict=True)))


def long_run(grid: Grid, ordering: Ordering, edges: Integers, seed: int, burn_in: int) -> Iterator[SamplePath]:
    """One run from an empty shelf, in pieces. ``edges`` are those of its batches, counted from the burn-in's end."""
    return _gathered(grid, _long_run(grid, ordering, edges, seed, burn_in))


def from_the_start(
    grid: Grid, ordering: Ordering, discount: float, start: Start, periods: int, seed: int
) -> Iterator[SamplePath]:
    """Runs from ``start``, about ``periods`` long in all, in pieces."""
    return _gathered(grid, _from_the_start(grid, ordering, discount, start, periods, seed))


def _long_run(grid: Grid, ordering: Ordering, edges: Integers, seed: int, burn_in: int) -> Iterator[SamplePath]:
    generator = np.random.default_rng(seed)
    run = Simulator(grid, ordering, seed)
    chunk = periods_a_call(ordering)
    with progress.task("simulating", burn_in + int(edges[-1])) as update:
        for time in range(0, burn_in, chunk):
            run.advance(grid.draw(generator, min(chunk, burn_in - time), run.day))
            update(time)
        for batch, (first, end) in enumerate(itertools.pairwise(edges.tolist())):
            for time in range(first, end, chunk):
                yield _piece(run, generator, batch, np.ones(min(chunk, end - time)))
                update(burn_in + time)


def _from_the_start(
    grid: Grid, ordering: Ordering, discount: float, start: Start, periods: int, seed: int
) -> Iterator[SamplePath]:
    horizon, runs = discounted_runs(ordering, discount, periods)
    generator = np.random.default_rng(seed)
    run = Simulator(grid, ordering, seed)
    chunk = periods_a_call(ordering)
    for number in progress.each("simulating from the start", range(BATCHES * runs), BATCHES * runs):
        run.restart(start)
        for time in range(0, horizon, chunk):
            weights = discount ** np.arange(time, min(time + chunk, horizon))
            yield _piece(run, generator, number // runs, weights / runs)


def _piece(run: Simulator, generator: np.random.Generator, batch: int, weights: Reals) -> SamplePath:
    """The run's next periods, one for each weight."""
    grid = run.grid
    count = weights.size
    demands = grid.draw(generator, count, run.day)
    days = np.append(run.day, demands[:-1, dynamics.TOMORROW])
    record = np.zeros((count, grid.size + dynamics.TALLIES), np.int64)
    run.advance(demands, record=record)
    states, tallies = np.hsplit(record, [grid.size])
    return SamplePath(states, days, demands, tallies, np.full(count, batch, np.int64), weights)


def _gathered(grid: Grid, pieces: Iterator[SamplePath]) -> Iterator[SamplePath]:
    """Longer pieces, since a correction's every call has a cost of its own."""
    enough = _ENTRIES_AT_ONCE // (grid.size + dynamics.TALLIES)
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
