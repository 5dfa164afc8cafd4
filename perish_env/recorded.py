"""Stock that meets recorded sales, which need not lie on the grid, and the environment on them."""

from typing import NamedTuple

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from perish_env.common.compiled import Integers, Reals
from perish_env.engine import dynamics
from perish_env.engine.grid import COST_KINDS, MAX_QUANTITY, PARTS, UNLIMITED
from perish_env.env import PerishableEnv
from perish_env.errors import unknown
from perish_env.problem import Problem, grid_of
from perish_env.spaces.interface import Interface, Options, Reset, Step


class Shelf:
    """Stock that starts empty and meets real sales. It counts in parts of a step."""

    def __init__(self, problem: Problem) -> None:
        self.grid = grid_of(problem)
        self._is_fifo = problem.issuing == "fifo"
        self._settings = self.grid.settings_in(PARTS).packed_by_day(self.grid.order_days)
        self.stock = np.zeros((1, self.grid.size + 1), np.int64)
        self.tallies: list[tuple[int, ...]] = []

    @property
    def state(self) -> Reals:
        """In real units."""
        return np.asarray(self.grid.to_units(self.stock[0, :-1] / PARTS))

    def in_parts(self, units: Reals) -> Integers:
        """Real units as parts."""
        parts = np.rint(units / self.grid.step * PARTS)
        if parts.max(initial=0) > UNLIMITED:
            raise ValueError(
                f"a replayed day's sales of {units.max():g} are out of all proportion to the earlier days'"
            )
        return np.asarray(parts, np.int64)

    def streams(self, demand: int) -> tuple[int, int]:
        """A demand as FIFO and LIFO demand."""
        return (demand, 0) if self._is_fifo else (0, demand)

    def meet(self, order: int, demand: int, day: int) -> None:
        """Run one day, which has the place ``day`` in the problem's cycle."""
        self.tallies.append(dynamics.packed_period(self.stock, 0, order, *self.streams(demand), self._settings[day]))

    def report(self, wanted: int) -> list[float]:
        """The last day as an environment reports it, given the order that was asked for."""
        tally = np.array(self.tallies[-1], float)
        order, sold, lost, wasted = tally[[dynamics.ORDERED, dynamics.SOLD, dynamics.LOST, dynamics.WASTED]]
        units = self.grid.to_units(np.array([order, wanted - order, sold + lost, sold, lost, wasted]) / PARTS)
        costs = (as_charged(tally) * self.grid.prices)[: len(COST_KINDS)]
        return [*units.tolist(), *costs.tolist(), float(costs.sum())]

    def expect(self, order: int, demands: Integers, day: int) -> Reals:
        """The mean tallies of the coming day over equally likely demands, in steps."""
        streams = np.zeros((len(demands), 2), np.int64)
        streams[:, dynamics.FIFO if self._is_fifo else dynamics.LIFO] = demands
        shelves = self.stock.repeat(len(demands), axis=0)
        orders = np.full(len(demands), order, np.int64)
        return as_charged(
            np.ones(len(demands)) @ dynamics.period_of_all(shelves, orders, streams, self._settings[day])
        ) / len(demands)


def as_charged(tallies: Reals) -> Reals:
    """Tallies of parts as tallies of steps, in which a unit counts as ordered when it is sold or wasted."""
    charged = tallies / PARTS
    counts = [dynamics.PLACED, dynamics.ANY_WASTE, dynamics.EMPTIED, dynamics.CUT]
    charged[..., counts] = tallies[..., counts]
    charged[..., dynamics.ORDERED] = charged[..., dynamics.SOLD] + charged[..., dynamics.WASTED]
    return charged


class Mornings(NamedTuple):
    """For each day that can be replayed: its sales, and the part of its observation that follows the stock."""

    demand: Reals
    outlooks: Reals


class Day(NamedTuple):
    """A day of a history. Its number counts from 1970 where the history has dates, and otherwise from its start."""

    number: int
    label: str


class SalesEnv(PerishableEnv):
    """``Perishable-v0`` on real sales. See ``evaluation.history.sales_environments``.

    ## Observation Space
    The state. Then, for each of the next lead_time + lifetime days, the expected demand; the same for the low and for
    the high end of its 80% interval; and the weekday as one-hot from Monday. Quantities are in real units.

    ## Rewards
    Minus the day's cost as a backtest counts it: a purchase is charged when the unit is sold or wasted.

    ## Starting State
    An empty shelf, with orders under way for the expected demand until a new one can arrive. With a ``window``, the
    first day is drawn at random.

    ## Episode End
    It is truncated after ``window`` days, or on its last. The last day has no morning after it, so the final
    observation then repeats its forecast.

    Attributes:
        item: The item's name.
        first_replayed: The first day that training has not seen, in words.
        split: That day.
        orders: What this episode's actions have asked for.
        is_test: Whether its days are those that a backtest replays.
        window: The days of an episode.
    """

    def __init__(
        self,
        interface: Interface,
        mornings: Mornings,
        item: str,
        split: Day,
        window: int | None = None,
        is_test: bool = False,
    ) -> None:
        super().__init__(interface.problem, continuous=interface.continuous)
        self._use(interface)
        self.item = item
        self.split = split
        self.first_replayed = split.label
        self._mornings = mornings
        self.is_test = is_test
        self.window = min(window or len(mornings.demand), len(mornings.demand))
        high = np.full(self._grid.size + mornings.outlooks.shape[1], MAX_QUANTITY * self._grid.step, np.float32)
        high[: self._grid.size] = self.largest_order
        high[-7:] = 1
        self.observation_space = gymnasium.spaces.Box(np.zeros_like(high), high)
        self.action_space = interface.action_space
        self._shelf = Shelf(self.problem)
        self._end = 0
        self.orders: list[float] = []

    def _observation(self) -> np.ndarray:
        self._stock = (self._shelf.stock + PARTS - 1) // PARTS  # For masks and pictures.
        outlook = self._mornings.outlooks[min(self._time, len(self._mornings.demand) - 1)]
        self._day = int(np.argmax(outlook[-7:])) % self._grid.days
        return np.append(self._shelf.state, outlook).astype(np.float32)

    def reset(self, *, seed: int | None = None, options: Options | None = None) -> Reset:
        for key in options or {}:
            if key != "problem":
                raise ValueError(unknown("reset option", key, ["problem"]))
        if options:
            self.problem = options["problem"]
        gymnasium.Env.reset(self, seed=seed)
        self._begin()
        return self._observation(), dict.fromkeys(dynamics.REPORT, 0.0)

    def _begin(self) -> None:
        grid = self._grid
        self._shelf = Shelf(self.problem)
        self.orders = []
        self._time = int(self.np_random.integers(len(self._mornings.demand) - self.window + 1))
        self._end = self._time + self.window
        expected = np.rint(self._mornings.outlooks[self._time, : grid.lead_time] / grid.step)
        self._shelf.stock[0, grid.lifetime - 1 : -1] = np.minimum(expected, self._interface.largest_order) * PARTS

    def step(self, action: ArrayLike) -> Step:
        if self._time >= self._end:
            raise gymnasium.error.ResetNeeded("the days have ended: call reset")
        order = int(self._interface.to_orders(action, 1)[0])
        shelf = self._shelf
        self.orders.append(self._grid.to_units(order))
        shelf.meet(order * PARTS, int(shelf.in_parts(self._mornings.demand[self._time])), self._day)
        info = dict(zip(dynamics.REPORT, shelf.report(order * PARTS), strict=True))
        self._time += 1
        return self._observation(), -info["cost"], False, self._time == self._end, info


class ReplayEnv(SalesEnv):
    """All its days once, from an empty shelf. Each episode goes on where the last one ended."""

    @property
    def is_over(self) -> bool:
        """Whether every day has been met."""
        return self._time == len(self._mornings.demand)

    def _begin(self) -> None:
        self._end = min(self._time + self.window, len(self._mornings.demand))
