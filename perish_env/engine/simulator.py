"""A run of a ``Problem``: within a compiled loop where the rule is compiled, and otherwise period by period.

A rule's random numbers are kept apart from the demand. That comes from ``default_rng(seed)``, as in the environment,
which is also the first generator that a user thinks of, and a coin from it would be today's demand.
"""

import contextlib
import functools
import warnings
from collections.abc import Iterable, Iterator

import numpy as np

from perish_env.common.compiled import Integers, Reals
from perish_env.engine import dynamics
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Disturbance, Ordering
from perish_env.engine.process import Recorded, Run

_OTHER_STREAM = 0x9E3779B97F4A7C15F39CC0605CEDC834  # Any even number of 128 mixed bits: an increment must stay odd.
_BEYOND_CHANCE = 5  # In a long run this is seven standard deviations.


class Simulator(Run):
    """A shelf that follows one ordering."""

    def __init__(self, grid: Grid, ordering: Ordering, seed: int = 0) -> None:
        dynamics.SUPPORT.check(grid.features, "the simulator")
        super().__init__(np.zeros(grid.size, np.int64), ordering, seed)
        self.grid = grid
        self._on_our_streams: list[np.random.PCG64] = []
        self._foresight = _ForesightTest(grid)

    @functools.cached_property
    def _for_lives(self) -> np.random.Generator:
        return self._for_demand.spawn(1)[0]

    def draw(self, count: int) -> Integers:
        return self.grid.draw(self._for_demand, count, self.day)

    def recorded(self, demands: Integers) -> tuple[Integers, Integers, np.ndarray]:
        days = np.append(self.day, demands[:-1, dynamics.TOMORROW])
        record = np.zeros((len(demands), self.grid.size + dynamics.TALLIES), np.int64)
        self.advance(demands, record=record)
        states, tallies = np.hsplit(record, [self.grid.size])
        return states, days, tallies

    def side_by_side(self, episodes: int, periods: int) -> Recorded | None:
        grid = self.grid
        if self.ordering.begin_many is None or grid.life_law is not None:
            return None
        rule = self.ordering.begin_many(episodes)
        demands = np.array([self.draw(periods) for _ in range(episodes)])
        stock = np.zeros((episodes, grid.size + 1), np.int64)
        states = np.empty((episodes, periods, grid.size), np.int64)
        days = np.pad(demands[:, :, dynamics.TOMORROW], ((0, 0), (1, 0)))
        tallies = np.empty((episodes, periods, dynamics.TALLIES), np.int64)
        for time in range(periods):
            states[:, time] = stock[:, :-1]
            orders = rule.orders(states[:, time].copy(), days[:, time].copy())
            settings = grid.settings_by_day[days[0, time]]  # All share the day of a cycle, and regimes share rules.
            tally = tallies[:, time] = dynamics.period_of_all(stock, orders, demands[:, time].copy(), settings)
            rule.learn(tally[:, dynamics.SOLD], tally[:, dynamics.EMPTIED] > 0)
        return Recorded(states, days[:, :-1], tallies, stock[:, :-1], days[:, -1])

    def advance(self, demands: Integers, costs: Reals | None = None, record: Integers | None = None) -> Integers:
        """``record``, which must hold zeros, gets each period's state and then its tallies."""
        grid = self.grid
        lives = None if grid.life_law is None else grid.draw_lives(self._for_lives, len(demands))
        kernel = self.ordering.kernel
        if kernel is None:
            self._ready_the_rule()
            with _on_other_streams(self._on_our_streams):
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

    def _ready_the_rule(self) -> None:
        """It also finds the generators in which a new rule would see the demand or the lives."""
        is_new = self._rule is None
        super()._ready_the_rule()
        if is_new and self._rule is not None:
            self._on_our_streams = _on_the_same_streams(self._rule.generators, [self._for_demand, self._for_lives])

    def _check_for_foresight(self, orders: Integers, demands: Integers) -> None:
        if not self._foresight.finds_it(orders, demands):
            return
        warnings.warn(
            "the policy's orders foretold demand, so its random numbers must be those of the evaluator's seed. It "
            "meets other demand from here on, but a short run's cost is off: give it, or the evaluator, another seed",
            stacklevel=2,
        )
        self._for_demand, self._for_lives = self._for_demand.spawn(1)[0].spawn(2)
        self._foresight = _ForesightTest(self.grid)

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
        day = self.day
        order = self._wanted(disturbance)
        self.day = disturbance.tomorrow
        tally = dynamics.packed_period(
            self.stock, 0, order, disturbance.fifo, disturbance.lifo, self.grid.settings_by_day[day], disturbance.lives
        )
        self._end_the_period(tally[dynamics.SOLD], tally[dynamics.EMPTIED] > 0)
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


def _on_the_same_streams(theirs: Iterable[object], ours: Iterable[np.random.Generator]) -> list[np.random.PCG64]:
    """Those of ``theirs`` that have a seed of ``ours``, however much either has drawn. Its increment tells."""
    increments = {generator.bit_generator.state["state"]["inc"] for generator in ours}
    sources = {
        generator.bit_generator if isinstance(generator, np.random.Generator) else generator for generator in theirs
    }
    alike = [source for source in sources if isinstance(source, np.random.PCG64)]
    return [source for source in alike if source.state["state"]["inc"] in increments]


@contextlib.contextmanager
def _on_other_streams(sources: list[np.random.PCG64]) -> Iterator[None]:
    """Within this, they give other numbers. One that is not drawn from is left as it was."""
    _switch_streams(sources)
    try:
        yield
    finally:
        _switch_streams(sources)


def _switch_streams(sources: list[np.random.PCG64]) -> None:
    for source in sources:
        state = source.state
        state["state"]["inc"] ^= _OTHER_STREAM
        source.state = state


class _ForesightTest:
    """Finds a rule whose orders move with the same period's demand, as when it drew its coins in advance.

    The change of order times the demand's excess over its mean has mean zero, given the past. The sum M of those terms
    is a martingale. With V the sum of their squares and of their conditional variances, M/√V is compared with 5.
    """

    def __init__(self, grid: Grid) -> None:
        self._demand = grid.demand
        self._sum = 0.0
        self._variation = 0.0

    def finds_it(self, orders: Integers, demands: Integers) -> bool:
        """Add a stretch of periods, and say whether all so far are beyond chance."""
        days = demands[:-1, dynamics.TOMORROW]
        excess = demands[1:, dynamics.FIFO] + demands[1:, dynamics.LIFO] - self._demand.means[days]
        changes = np.diff(orders).astype(float)
        self._sum += changes @ excess
        self._variation += changes**2 @ (excess**2 + self._demand.deviations[days] ** 2)
        return bool(self._sum**2 > _BEYOND_CHANCE**2 * self._variation)
