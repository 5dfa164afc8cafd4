"""Simulation: a run's totals in batches, for an interval that allows for autocorrelation, or its path period by period.

Both meet the same demand for the same seed.
"""

import functools
import itertools
import math
import warnings
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.engine import budgets, dynamics
from perish_env.engine.grid import Grid
from perish_env.engine.independence import ForesightTest, on_other_streams, on_the_same_streams
from perish_env.engine.ordering import Disturbance, HistoryDependentRule, Ordering, ParallelRuns
from perish_env.errors import TooLargeError

BATCHES = 40
_NANOSECONDS_A_CALL = 2e7  # Python regains control this often, so Ctrl-C works.
_LONGEST_CALL = 16_384  # Keeps a call's demands in the processor's cache.
_LAST_WEIGHT = 1e-6  # A discounted run ends where a period's weight has fallen to this.
_REMEMBERED_ENTRIES = 5_000_000
_SEEDS_APART = 2**129  # Past any seed that a user may give.

_ENTRIES_AT_ONCE = 500_000
_EPISODES_AT_ONCE = 500
_ENTRIES_OF_EPISODES = 10_000_000
_DISCOUNTED_RUNS = 120 * budgets.SECOND  # The most for the fewest runs that give an interval.


class Start(NamedTuple):
    """Where a run begins. Without a state, the shelf is empty."""

    state: Integers | None = None
    day: int = 0

    def as_rows(self, grid: Grid) -> tuple[Integers, Integers]:
        """As one row of states, and its day."""
        state = np.zeros(grid.size, np.int64) if self.state is None else self.state
        return state[None], np.array([self.day], np.int64)


FROM_EMPTY = Start()


class Simulator:
    """A shelf that follows one ordering. ``seed`` fixes its demand and lives, and the ordering's own chances."""

    def __init__(self, grid: Grid, ordering: Ordering, seed: int = 0) -> None:
        dynamics.SUPPORT.check(grid.features, "the simulator")
        self.grid = grid
        self.ordering = ordering
        self.day = 0
        self.stock = np.zeros((1, grid.size + 1), np.int64)
        self._answers: dict[tuple[bytes, int], int] = {}
        self._seed = seed
        self._rule: HistoryDependentRule | None = None  # Of the present run, from its first period on.
        self._alone: ParallelRuns | None = None  # Or that, with one run.
        self._rule_seed = seed
        self._on_our_streams: list[np.random.PCG64] = []
        self._foresight = ForesightTest(grid)

    @functools.cached_property
    def _for_demand(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    @functools.cached_property
    def _for_lives(self) -> np.random.Generator:
        return self._for_demand.spawn(1)[0]

    def draw(self, count: int) -> Integers:
        """Rows of demand for the next periods."""
        return self.grid.draw(self._for_demand, count, self.day)

    def restart(self, start: Start) -> None:
        """Begin another run."""
        self.stock[0, :-1] = 0 if start.state is None else start.state
        self.day = start.day
        self._rule = None
        self._alone = None
        self._rule_seed += _SEEDS_APART

    def advance(self, demands: Integers, costs: Reals | None = None, record: Integers | None = None) -> Integers:
        """Meet rows of demand, and return the summed tallies.

        ``costs`` gets each period's cost. ``record``, which must hold zeros, gets its state and then its tallies.
        """
        grid = self.grid
        lives = None if grid.life_law is None else grid.draw_lives(self._for_lives, len(demands))
        kernel = self.ordering.kernel
        if kernel is None:
            with on_other_streams(self._ready_the_rule()):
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
        if not self.ordering.counts_cuts:
            totals[dynamics.CUT] = 0
            if record is not None:
                record[:, grid.size + dynamics.CUT] = 0
        return totals

    def _ready_the_rule(self) -> list[np.random.PCG64]:
        """Returns the generators in which it would see the demand or the lives."""
        if self._rule is None and self.ordering.begin is not None:
            self._rule = self.ordering.begin(self._rule_seed)
            self._on_our_streams = on_the_same_streams(self._rule.generators, [self._for_demand, self._for_lives])
        if self._alone is None and self.ordering.begin_many is not None:
            self._alone = self.ordering.begin_many(1)
        return self._on_our_streams

    def _check_for_foresight(self, orders: Integers, demands: Integers) -> None:
        if not self._foresight.finds_it(orders, demands):
            return
        warnings.warn(
            "the policy's orders foretold demand, so its random numbers must be those of the evaluator's seed. It "
            "meets other demand from here on, but a short run's cost is off: give it, or the evaluator, another seed",
            stacklevel=2,
        )
        self._for_demand, self._for_lives = self._for_demand.spawn(1)[0].spawn(2)
        self._foresight = ForesightTest(self.grid)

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
        if self._rule is not None:
            self._check_for_foresight(tallies[:, dynamics.ORDERED], demands)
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
        elif self._alone is not None:
            order = int(self._alone.orders(state[None].copy(), np.array([day], np.int64))[0])
        else:
            key = (state.tobytes(), day)
            order = self._answers.get(key, -1)
            if order < 0:
                order = int(self.ordering.orders(state[None].copy(), np.array([day], np.int64))[0])
                if len(self._answers) * (state.size + 20) < _REMEMBERED_ENTRIES:
                    self._answers[key] = order
        self.day = disturbance.tomorrow
        tally = dynamics.packed_period(
            self.stock, 0, order, disturbance.fifo, disturbance.lifo, self.grid.settings_by_day[day], disturbance.lives
        )
        if self._alone is not None:
            self._alone.learn(np.array([tally[dynamics.SOLD]], np.int64), np.array([tally[dynamics.EMPTIED]], bool))
        return tally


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
    grid: Grid, ordering: Ordering, periods: int, seed: int, burn_in: int | None = None, demands: Integers | None = None
) -> Reals:
    """Mean tallies a period for each of BATCHES consecutive batches.

    Demand depends on the seed, ``burn_in`` and the problem alone, so all orderings meet the same. ``demands`` has its
    rows, where they have been drawn already.
    """
    if burn_in is None:
        burn_in = budgets.burn_in(periods, grid.size)
    edges = batch_edges(grid, periods)
    return batch_means(_batch_totals(Simulator(grid, ordering, seed), burn_in, edges, demands), edges)


def _batch_totals(run: Simulator, burn_in: int, edges: Integers, demands: Integers | None) -> Reals:
    """A row of summed tallies for each batch."""
    totals = np.zeros((len(edges), dynamics.TALLIES))  # The last row is the burn-in's.
    for batch, periods in _stretches(run.ordering, burn_in, edges):
        totals[batch] += run.advance(run.draw(periods.stop - periods.start) if demands is None else demands[periods])
    return totals[:-1]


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
        run = Simulator(self._grid, ordering, self._seed)
        (totals,) = _batch_totals(run, self._burn_in, np.array([0, self.periods], np.int64), self._demands)
        return np.asarray(totals / self.periods)

    def batch_tallies(self, ordering: Ordering) -> Reals:
        """Just what ``simulate`` returns."""
        return simulate(self._grid, ordering, self.periods, self._seed, self._burn_in, self._demands)


def _discounted_stretches(run: Simulator, discount: float, start: Start, periods: int) -> Iterator[tuple[int, Reals]]:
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
    grid: Grid, ordering: Ordering, discount: float, start: Start, periods: int, seed: int
) -> Reals:
    """The mean discounted cost of each of BATCHES batches of runs from ``start``, about ``periods`` long in all."""
    run = Simulator(grid, ordering, seed)
    totals = np.zeros(BATCHES)
    for batch, weights in _discounted_stretches(run, discount, start, periods):
        costs = np.empty(weights.size)
        run.advance(run.draw(weights.size), costs)
        totals[batch] += costs @ weights
    return totals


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
    run = Simulator(grid, ordering, seed)
    pieces = (
        next_periods(run, batch, np.ones(periods.stop - periods.start))
        for batch, periods in _stretches(ordering, burn_in, edges)
    )
    return _gathered(grid, (piece for piece in pieces if piece.batches[0] >= 0))


def from_the_start(
    grid: Grid, ordering: Ordering, discount: float, start: Start, periods: int, seed: int
) -> Iterator[SamplePath]:
    """Runs from ``start``, about ``periods`` long in all, in pieces."""
    run = Simulator(grid, ordering, seed)
    stretches = _discounted_stretches(run, discount, start, periods)
    return _gathered(grid, (next_periods(run, batch, weights) for batch, weights in stretches))


def next_periods(run: Simulator, batch: int, weights: Reals) -> SamplePath:
    """The run's next periods, one for each weight."""
    grid = run.grid
    count = weights.size
    demands = run.draw(count)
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


class EpisodePiece(NamedTuple):
    """Some periods of some episodes: by episode and period, in grid steps. The last two say where it ended."""

    episodes: slice
    periods: slice
    states: Integers
    days: Integers
    tallies: Integers
    last_states: Integers
    last_days: Integers


def episodes(grid: Grid, ordering: Ordering, periods: int, count: int, seed: int) -> Iterator[EpisodePiece]:
    """Runs from an empty shelf. They meet the same demand whether they go one by one or side by side."""
    run = Simulator(grid, ordering, seed)
    at_once = min(_EPISODES_AT_ONCE, _ENTRIES_OF_EPISODES // (periods * (grid.size + dynamics.TALLIES)))
    with progress.task("simulating episodes", count) as update:
        if ordering.begin_many is not None and grid.life_law is None and at_once > 1:
            for first in range(0, count, at_once):
                some = slice(first, min(first + at_once, count))
                demands = np.array([run.draw(periods) for _ in range(some.start, some.stop)])
                yield _side_by_side(grid, ordering.begin_many(len(demands)), some, demands)
                update(some.stop)
            return
        chunk = periods_a_call(ordering)
        for episode in range(count):
            run.restart(FROM_EMPTY)
            for time in range(0, periods, chunk):
                part = slice(time, min(time + chunk, periods))
                path = next_periods(run, 0, np.ones(part.stop - part.start))
                arrays = path.states[None], path.days[None], path.tallies[None], run.stock[:, :-1], np.array([run.day])
                yield EpisodePiece(slice(episode, episode + 1), part, *arrays)
            update(episode + 1)


def _side_by_side(grid: Grid, rule: ParallelRuns, some: slice, demands: Integers) -> EpisodePiece:
    count, periods, _ = demands.shape
    stock = np.zeros((count, grid.size + 1), np.int64)
    states = np.empty((count, periods, grid.size), np.int64)
    days = np.pad(demands[:, :, dynamics.TOMORROW], ((0, 0), (1, 0)))
    tallies = np.empty((count, periods, dynamics.TALLIES), np.int64)
    for time in range(periods):
        states[:, time] = stock[:, :-1]
        orders = rule.orders(states[:, time].copy(), days[:, time].copy())
        settings = grid.settings_by_day[days[0, time]]  # The runs share the day of a cycle, and regimes share rules.
        tally = tallies[:, time] = dynamics.period_of_all(stock, orders, demands[:, time].copy(), settings)
        rule.learn(tally[:, dynamics.SOLD], tally[:, dynamics.EMPTIED] > 0)
    return EpisodePiece(some, slice(0, periods), states, days[:, :-1], tallies, stock[:, :-1], days[:, -1])


def simulate_episodes(grid: Grid, ordering: Ordering, horizon: int, a_batch: int, seed: int) -> Reals:
    """Mean tallies a period for each of BATCHES batches of so many episodes."""
    totals = np.zeros((BATCHES * a_batch, dynamics.TALLIES))
    for piece in episodes(grid, ordering, horizon, len(totals), seed):
        totals[piece.episodes] += piece.tallies.sum(axis=1)
    return np.asarray(totals.reshape(BATCHES, a_batch, -1).mean(axis=1) / horizon)
