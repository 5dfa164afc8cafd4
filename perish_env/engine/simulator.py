"""A run of a ``Problem``: within a compiled loop where the rule is compiled, and otherwise period by period."""

import functools
import warnings

import numpy as np

from perish_env.common.compiled import Integers, Reals
from perish_env.engine import dynamics
from perish_env.engine.grid import Grid
from perish_env.engine.independence import ForesightTest, on_other_streams, on_the_same_streams
from perish_env.engine.ordering import Disturbance, Ordering
from perish_env.engine.process import Recorded, Run


class Simulator(Run):
    """A shelf that follows one ordering."""

    def __init__(self, grid: Grid, ordering: Ordering, seed: int = 0) -> None:
        dynamics.SUPPORT.check(grid.features, "the simulator")
        super().__init__(np.zeros(grid.size, np.int64), ordering, seed)
        self.grid = grid
        self._on_our_streams: list[np.random.PCG64] = []
        self._foresight = ForesightTest(grid)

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
            with on_other_streams(self._on_our_streams):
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
            self._on_our_streams = on_the_same_streams(self._rule.generators, [self._for_demand, self._for_lives])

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
