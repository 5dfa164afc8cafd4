"""Policies followed through real sales, side by side and a day at a time."""

from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from evaluation.evaluate import Evaluation
from evaluation.history.forecasting.forecast import Forecast, summarise
from evaluation.history.items.scenario_rules import days_needed
from evaluation.history.replaying.closed_loop import ClosedLoop
from evaluation.history.replaying.followers import Follower, MorningForecast, ReplayedMorning
from evaluation.history.replaying.mornings import coming
from perish_env import Problem
from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.engine import dynamics
from perish_env.engine.grid import COST_KINDS, PARTS
from perish_env.recorded import Shelf, as_charged

_RETUNING = 14  # Days between two tunings of a rule.


@dataclass(frozen=True, eq=False)
class Replay:
    """One policy's replayed days. Arrays hold a value a day, in real units.

    Attributes:
        policy: The fitted policy.
        predicted: Its long-run figures under the fitted demand, or the mean of what its scenarios said of each day.
        orders, stock, waste, lost_sales: What was ordered, left at the end of the day, expired and not sold.
        costs: The cost by kind. A purchase is charged when the unit is sold or wasted, so that the stock at
            either end of the replay counts for nothing.
    """

    policy: Any
    predicted: Evaluation
    orders: Reals
    stock: Reals
    waste: Reals
    lost_sales: Reals
    costs: dict[str, Reals]

    @property
    def cost(self) -> Reals:
        """The whole cost of each day."""
        return np.sum(list(self.costs.values()), axis=0)


class Course(NamedTuple):
    """The days of a replay.

    Attributes:
        days: Their indices in the history.
        cycle_days: Their places in the problem's cycle.
        demand: Their sales, in real units.
        warm_up: How many of the first fill the shelf, and are not counted.
        closed: The weekdays on which the shop is shut.
    """

    days: Integers
    cycle_days: Integers
    demand: Reals
    warm_up: int = 0
    closed: tuple[int, ...] = ()


class Replayed(NamedTuple):
    """Each follower's replay, and three rows with each counted day's expected demand and its 80% interval."""

    replays: dict[str, Replay]
    band: Reals


def replay(
    problem: Problem, followers: Mapping[str, Follower], course: Course, forecast: Forecast | None = None
) -> Replayed:
    """Let each follower order on each morning of the course, and meet that day's demand. Stock is tracked exactly."""
    demands = Shelf(problem).in_parts(course.demand).tolist()
    band = []
    for number, demand in progress.each("replaying", enumerate(demands), len(demands)):
        outlook = None
        if forecast is not None:
            outlook = _outlook(problem, followers.values(), course, forecast, number)
            band.append(summarise(outlook.coming.scenarios[:, :1])[:, 0])
        morning = ReplayedMorning(number, int(course.cycle_days[number]), demand, outlook)
        for follower in followers.values():
            if follower.loop is None:
                follower.shelf.meet(follower.order(morning), demand, morning.cycle_day)
            else:
                _follow_in_the_loop(problem, follower, follower.loop, course, morning)
    replays = {name: _replay_of(follower, course.warm_up) for name, follower in followers.items()}
    return Replayed(replays, np.transpose(band[course.warm_up :]))


def _follow_in_the_loop(
    problem: Problem, follower: Follower, loop: ClosedLoop, course: Course, morning: ReplayedMorning
) -> None:
    day = int(course.days[morning.number])
    outlook = _outlook(problem, [follower], course, loop.forecast(day), morning.number)
    shelf = follower.shelf
    shelf.meet(follower.order(morning._replace(outlook=outlook)), morning.demand, morning.cycle_day)
    sold, left = (shelf.grid.to_units(shelf.tallies[-1][kind] / PARTS) for kind in (dynamics.SOLD, dynamics.HELD))
    loop.record(day, round(sold, 6), left)


def _outlook(
    problem: Problem, followers: Iterable[Follower], course: Course, forecast: Forecast, number: int
) -> MorningForecast:
    day = int(course.days[number])
    step = forecast.step(day)
    retunes = number % _RETUNING == 0 or step != forecast.step(course.days[number - 1])
    whole_weeks = retunes or any(follower.searches(step) for follower in followers)
    count = days_needed(problem.state_size, whole_weeks)
    return MorningForecast(
        coming(forecast, day, count, course.closed), step, retunes, forecast.trial(day, day + problem.lead_time)
    )


def _replay_of(follower: Follower, warm_up: int) -> Replay:
    grid = follower.shelf.grid
    tallies = np.array(follower.shelf.tallies[warm_up:], float)
    units = grid.to_units(tallies.T / PARTS)
    return Replay(
        policy=follower.policy,
        predicted=follower.predicted(warm_up),
        orders=units[dynamics.ORDERED],
        stock=units[dynamics.HELD] - units[dynamics.WASTED],
        waste=units[dynamics.WASTED],
        lost_sales=units[dynamics.LOST],
        costs=dict(zip(COST_KINDS, (as_charged(tallies) * grid.prices).T, strict=False)),
    )
