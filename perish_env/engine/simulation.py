"""Simulation: a run's totals in batches, for an interval that allows for autocorrelation, or its path period by period.

Both meet the same demand for the same seed.
"""

import functools
import itertools
import math
from collections.abc import Callable, Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.engine import budgets, dynamics
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Disturbance, Ordering
from perish_env.errors import TooLargeError

BATCHES = 40
_NANOSECONDS_A_CALL = 2e7  # Python regains control this often, so Ctrl-C works.
_LONGEST_CALL = 16_384  # Keeps a call's demands in the processor's cache.
_LAST_WEIGHT = 1e-6  # A discounted run ends where a period's weight has fallen to this.
_REMEMBERED_ENTRIES = 5_000_000

_ENTRIES_AT_ONCE = 500_000
_DISCOUNTED_RUNS = 120 * budgets.SECOND  # The most for the fewest runs that give an interval.


class Start(NamedTuple):
    """Where a run begins. Without a state, the shelf is empty."""

    state: Integers | None = None
    day: int = 0

    def as_rows(self, grid: Grid) -> tuple[Integers, Integers]:
        """As one row of states, and its day."""
        state = np.zeros(grid.size, np.int64) if self.state is None else self.state
        return state[None], np.array([self.day], np.int64)


class Simulator:
    """A shelf that follows one ordering. ``seed`` fixes the lives of what arrives, and the ordering's own chances."""

    def __init__(self, grid: Grid, ordering: Ordering, seed: int = 0) -> None:
        dynamics.SUPPORT.check(grid.features, "the simulator")
        self.grid = grid
        self.ordering = ordering
        self.day = 0
        self.stock = np.zeros((1, grid.size + 1), np.int64)
        self._answers: dict[tuple[bytes, int], int] = {}
        self._seed = seed
        self._rule = None if ordering.begin is None else ordering.begin(seed)

    @functools.cached_property
    def _for_lives(self) -> np.random.Generator:
        return np.random.default_rng(self._seed).spawn(1)[0]

    def restart(self, start: Start) -> None:
        """Begin another run."""
        self.stock[0, :-1] = 0 if start.state is None else start.state
        self.day = start.day
        if self._rule is not None:
            self._rule.restart()

    def advance(self, demands: Integers, costs: Reals | None = None, record: Integers | None = None) -> Integers:
        """Meet rows of demand, and return the summed tallies.

        ``costs`` gets each period's cost. ``record``, which must hold zeros, gets its state and then its tallies.
        """
        grid = self.grid
        lives = None if grid.life_law is None else grid.draw_lives(self._for_lives, len(demands))
        kernel = self.ordering.kernel
        if kernel is None:
            return self._ask_each(demands, lives, costs, record)
        totals = np.zeros(dynamics.TALLIES, np.int64)
        time = 0
        while time < len(demands):
            rest = slice(time, None)
            rules = self.day, grid.packed_settings, grid.order_days
            parts = _parts(rest, lives, costs, record)
            done = dynamics.run(*kernel.arguments(), self.stock, demands[rest], *rules, totals, *parts)
            time += done
            if done:
                self.day = int(demands[time - 1, dynamics.TOMORROW])
            if time < len(demands):  # The compiled rule had no answer.
                one = slice(time, time + 1)
                totals += self._ask_each(demands[one], *_parts(one, lives, costs, record))
                time += 1
        return totals

    def _ask_each(
        self, demands: Integers, lives: dynamics.Lives | None, costs: Reals | None, record: Integers | None
    ) -> Integers:
        """``advance``, with every order from Python."""
        size = self.grid.size
        rows = []
        for time, (fifo, lifo, tomorrow) in enumerate(demands.tolist()):
            if record is not None:
                record[time, :size] = self.stock[0, :-1]
            delivery = None if lives is None else lives._replace(uniforms=lives.uniforms[time : time + 1])
            rows.append(self._ask(Disturbance(fifo, lifo, tomorrow, delivery)))
        tallies = np.array(rows, np.int64)
        if costs is not None:
            costs[:] = tallies @ self.grid.prices
        if record is not None:
            record[:, size:] = tallies
        return np.asarray(tallies.sum(axis=0))

    def _ask(self, disturbance: Disturbance) -> tuple[int, ...]:
        """One period, with the order from Python."""
        state = self.stock[0, :-1]
        day = self.day
        if self._rule is not None:
            order = self._rule.order(state, day, disturbance)
        else:
            key = (state.tobytes(), day)
            order = self._answers.get(key, -1)
            if order < 0:
                order = int(self.ordering.orders(state[None].copy(), np.array([day], np.int64))[0])
                if len(self._answers) * (state.size + 20) < _REMEMBERED_ENTRIES:
                    self._answers[key] = order
        self.day = disturbance.tomorrow
        return dynamics.packed_period(
            self.stock, 0, order, disturbance.fifo, disturbance.lifo, self.grid.settings_by_day[day], disturbance.lives
        )


def _parts(
    periods: slice, lives: dynamics.Lives | None, costs: Reals | None, record: Integers | None
) -> tuple[dynamics.Lives | None, Reals | None, Integers | None]:
    """These periods' part of each that there is."""
    return (
        None if lives is None else lives._replace(uniforms=lives.uniforms[periods]),
        None if costs is None else costs[periods],
        None if record is None else record[periods],
    )


def periods_a_call(ordering: Ordering) -> int:
    """How many periods to advance at a time."""
    return int(min(max(_NANOSECONDS_A_CALL / ordering.period_effort, 1), _LONGEST_CALL))


def batch_edges(grid: Grid, periods: int) -> Integers:
    """Where each of BATCHES batches begins, and where the last ends."""
    # Whole cycles in a batch keep the weekday pattern out of the spread between batches.
    unit = grid.chain.lap if periods >= 10 * BATCHES * grid.chain.lap else 1
    edges = np.arange(BATCHES + 1, dtype=np.int64) * (periods // unit) // BATCHES * unit
    edges[-1] = periods
    return edges


def batch_means(totals: Reals, edges: Integers) -> Reals:
    """From a row of totals for each batch, its means a period, scaled so that their mean is the run's."""
    # Batches differ in length by up to a cycle: spread about the overall mean is what each one adds.
    periods = int(edges[-1])
    mean = totals.sum(axis=0) / periods
    return np.asarray(mean + (totals - np.outer(np.diff(edges), mean)) * (len(totals) / periods))


def simulate(grid: Grid, ordering: Ordering, periods: int, seed: int, burn_in: int | None = None) -> Reals:
    """Mean tallies a period for each of BATCHES consecutive batches.

    Demand depends on the seed, ``burn_in`` and the problem alone, so all orderings meet the same.
    """
    if burn_in is None:
        burn_in = budgets.burn_in(periods, grid.size)
    edges = batch_edges(grid, periods)
    generator = np.random.default_rng(seed)
    run = Simulator(grid, ordering, seed)
    totals = _batch_totals(run, burn_in, edges, lambda start, end: grid.draw(generator, end - start, run.day))
    return batch_means(totals, edges)


def _batch_totals(run: Simulator, burn_in: int, edges: Integers, demands: Callable[[int, int], Integers]) -> Reals:
    """A row of summed tallies for each batch. ``demands`` gives the rows from one period up to another, in turn."""
    chunk = periods_a_call(run.ordering)
    ends = (burn_in + edges).tolist()
    totals = np.zeros((len(ends), dynamics.TALLIES))
    with progress.task("simulating", ends[-1]) as update:
        for batch, (start, end) in enumerate(itertools.pairwise([0, *ends])):
            for time in range(start, end, chunk):
                totals[batch] += run.advance(demands(time, min(time + chunk, end)))
                update(time)
    return totals[1:]


class DemandPath:
    """The demand that ``simulate`` would meet, drawn once for the many trials of a search."""

    def __init__(self, grid: Grid, periods: int, seed: int) -> None:
        self.periods = periods
        self._grid = grid
        self._seed = seed
        self._burn_in = budgets.burn_in(periods, grid.size)
        self._demands = grid.draw(np.random.default_rng(seed), self._burn_in + periods)

    def work(self, ordering: Ordering) -> float:
        """Of one trial, as ``budgets`` counts it."""
        return budgets.simulation(self.periods, ordering.period_effort, self._grid.size)

    def mean_tallies(self, ordering: Ordering) -> Reals:
        """Those of a period."""
        return np.asarray(self._totals(ordering, np.array([0, self.periods], np.int64))[0] / self.periods)

    def batch_tallies(self, ordering: Ordering) -> Reals:
        """Just what ``simulate`` returns."""
        edges = batch_edges(self._grid, self.periods)
        return batch_means(self._totals(ordering, edges), edges)

    def _totals(self, ordering: Ordering, edges: Integers) -> Reals:
        run = Simulator(self._grid, ordering, self._seed)
        return _batch_totals(run, self._burn_in, edges, lambda start, end: self._demands[start:end])


def discounted_runs(ordering: Ordering, discount: float, periods: int) -> tuple[int, int]:
    """The length of a run from the start, and the runs in a batch, for about ``periods`` in all."""
    horizon = math.ceil(math.log(_LAST_WEIGHT) / math.log(discount))
    if BATCHES * horizon > max(periods, _DISCOUNTED_RUNS / ordering.period_effort):
        raise TooLargeError(
            f"a discount of {discount} needs {BATCHES * horizon:,} simulated periods: ask for that many periods, or "
            "use a smaller discount"
        )
    return horizon, max(periods // (BATCHES * horizon), 1)


def simulate_discounted(
    grid: Grid, ordering: Ordering, discount: float, start: Start, periods: int, seed: int
) -> Reals:
    """The mean discounted cost of each of BATCHES batches of runs from ``start``, about ``periods`` long in all."""
    horizon, runs = discounted_runs(ordering, discount, periods)
    generator = np.random.default_rng(seed)
    run = Simulator(grid, ordering, seed)
    chunk = periods_a_call(ordering)
    weights = discount ** np.arange(min(chunk, horizon))
    totals = np.zeros(BATCHES)
    for number in progress.each("simulating from the start", range(BATCHES * runs), BATCHES * runs):
        run.restart(start)
        for time in range(0, horizon, chunk):
            costs = np.empty(min(chunk, horizon - time))
            run.advance(grid.draw(generator, costs.size, run.day), costs)
            totals[number // runs] += discount**time * (costs @ weights[: costs.size])
    return totals / runs


def scoring_periods(grid: Grid, ordering: Ordering, share: float = 1.0) -> int:
    """How many periods a score takes by default, or with a ``share`` of the usual work."""
    if ordering.kernel and budgets.needs_a_short_run(ordering.effort, grid.size):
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
