"""Policies followed through real sales, side by side and a day at a time."""

import dataclasses
from abc import ABC, abstractmethod
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from evaluation.evaluate import Evaluation
from evaluation.history.decision import MorningForecast, Planner, days_needed
from evaluation.history.forecasting.forecast import Forecast, Knowledge, summarise
from evaluation.history.item import Item
from evaluation.history.sales import Sales
from evaluation.history.settings import DAYS_A_WEEK, Settings
from evaluation.history.shelves.days import TOLERANCE, by_day, with_leftovers
from evaluation.scoring.scorer import Scorer
from perish_env import Problem
from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.engine import dynamics
from perish_env.engine.grid import COST_KINDS, PARTS
from perish_env.engine.ordering import Disturbance
from perish_env.errors import UnsupportedError
from perish_env.estimation.sampling import Sample
from perish_env.problem_process import ProblemProcess
from perish_env.recorded import Mornings, Shelf, as_charged
from policies.rule import PolicyLike, ordering_of

_SPARE_DAYS = 7  # In the forecast's reach, for those that the replay skips.
_LIKELY = 0.5

# A backtest has many items, and its fitted demand is rough. So tuning and predicting get a share of the usual work.
BACKTEST_SHARE = 0.1

_RETUNING = 14  # Days between two tunings of a rule.


def reach_for(size: int) -> int:
    """How far the forecast must reach, for states of ``size`` entries."""
    return days_needed(size, whole_weeks=True) + _SPARE_DAYS


def coming_days(forecast: Forecast, morning: int, count: int, closed: tuple[int, ...]) -> tuple[Reals, Integers]:
    """The scenarios and the weekdays of the replay's next days. It skips blank days, but not ``closed`` weekdays."""
    days = morning + np.arange(forecast.horizon, dtype=np.int64)
    is_closed = np.isin(forecast.calendar.weekday[days], closed)
    is_skipped = (forecast.blank_chances(morning, days) > _LIKELY) & ~is_closed & (days > morning)
    kept = np.sort(np.argsort(is_skipped, kind="stable")[:count])
    # A closed weekday that opens later shows in the sales, and the forecast then follows them.
    is_shut = is_closed[kept] & (forecast.blank_chances(morning, days[kept]) > _LIKELY)
    scenarios = forecast.scenarios(morning, days[kept], blanks=False) * ~is_shut
    return scenarios, forecast.calendar.weekday[days[kept]]


def mornings_of(
    problem: Problem, forecast: Forecast, days: Integers, demand: Reals, closed: tuple[int, ...]
) -> Mornings:
    """What an environment shows on each of ``days``, from the sales before it."""
    outlooks = []
    for day in days.tolist():
        scenarios, _ = coming_days(forecast, day, problem.state_size + 1, closed)
        is_today = np.arange(DAYS_A_WEEK) == forecast.calendar.weekday[day]
        outlooks.append(np.append(summarise(scenarios), is_today))
    return Mornings(demand, np.array(outlooks))


class ClosedLoop:
    """A forecast rests on earlier days alone. So one serves on for as long as the days go as it was told they would.

    It is told that each coming day sells all its demand, and has stock left.
    """

    def __init__(self, item: Item, knowledge: Knowledge, first: Forecast) -> None:
        self._item = item
        self._knowledge = knowledge
        self._horizon = first.horizon
        self._sold = item.quantities.copy()
        self._left = np.full(len(self._sold), np.nan)
        self._told: Sales | None = None
        self._forecast = first

    def record(self, day: int, sold: float, left: float) -> None:
        """What the shelf sold that day, and had left at its end."""
        if abs(sold - self._sold[day]) > TOLERANCE:  # A day with no record stays so.
            self._sold[day] = sold
        self._left[day] = left

    def forecast(self, morning: int) -> Forecast:
        """For that morning."""
        name = self._item.name
        left = self._left.copy()
        left[morning:] = np.inf
        recorded = self._item.sales
        # What the real shelf had left says nothing of this one.
        counted = np.where(np.isnan(left), by_day(recorded.leftovers.get(name), len(left)), np.nan)
        sales = dataclasses.replace(recorded, quantities={name: self._sold.copy()}, leftovers={name: counted})
        history = with_leftovers(sales, name, left, has_a_target=self._item.settings.fill_rate is not None)
        if self._told is None or not _go_alike(self._told, history, name):
            self._told = history
            self._forecast = Forecast(history, name, self._horizon, self._knowledge)
        return self._forecast


def _go_alike(first: Sales, second: Sales, item: str) -> bool:
    """Whether a forecast could not tell two histories apart."""
    return (
        np.array_equal(first.quantities[item], second.quantities[item], equal_nan=True)
        and np.array_equal(first.sold_out[item], second.sold_out[item])
        and np.array_equal(first.leftovers[item] > 0, second.leftovers[item] > 0)
    )


class ReplayedMorning(NamedTuple):
    """One day of a replay. ``demand`` is in parts of a step, and ``outlook`` is None where nobody needs one."""

    number: int
    cycle_day: int
    demand: int
    outlook: MorningForecast | None


class Follower(ABC):
    """A policy with a shelf of its own."""

    def __init__(self, problem: Problem, policy: object) -> None:
        self.shelf = Shelf(problem)
        self.policy = policy
        self.loop: ClosedLoop | None = None  # Where its forecast sees only what it sells.

    @abstractmethod
    def order(self, morning: ReplayedMorning) -> int:
        """That morning's order, in parts of a step."""

    @abstractmethod
    def predicted(self, warm_up: int) -> Evaluation:
        """What its own model says of the days after ``warm_up``."""

    def searches(self, step: float) -> bool:
        """Whether it needs scenarios of whole weeks every morning."""
        return False


class FixedFollower(Follower):
    """A policy of the problem. It sees the stock on its grid, with the running total rounded."""

    def __init__(self, problem: Problem, policy: PolicyLike) -> None:
        super().__init__(problem, policy)
        self._problem = problem
        self._ordering = ordering_of(policy, problem)
        if self._ordering.begin_many is not None:
            raise UnsupportedError(f"a backtest does not run {type(policy).__name__}: use run_episodes")
        self._run = None if self._ordering.begin is None else self._ordering.begin(0)

    def order(self, morning: ReplayedMorning) -> int:
        totals = (np.cumsum(self.shelf.stock[:, :-1], axis=1) + PARTS // 2) // PARTS
        states = np.diff(totals, prepend=0)
        if self._run is None:
            return PARTS * int(self._ordering.orders(states, np.array([morning.cycle_day], np.int64))[0])
        disturbance = Disturbance(*self.shelf.streams((morning.demand + PARTS // 2) // PARTS))
        return PARTS * self._run.order(states[0], morning.cycle_day, disturbance)

    def predicted(self, warm_up: int) -> Evaluation:
        sample = Scorer(self._problem, share=BACKTEST_SHARE).score(self._ordering)
        return Evaluation._from_sample(ProblemProcess(self.shelf.grid), sample)


class ForecastFollower(Follower):
    """Anything whose predicted cost is the mean of what each morning's scenarios said of that day."""

    def __init__(self, problem: Problem, policy: object) -> None:
        super().__init__(problem, policy)
        self._expected: list[Reals] = []

    @abstractmethod
    def _units(self, number: int, outlook: MorningForecast) -> float:
        """The order on the replay's morning of that number, in real units."""

    def order(self, morning: ReplayedMorning) -> int:
        assert morning.outlook is not None, "a replay with such a follower has a forecast"
        order = int(self.shelf.in_parts(np.array(self._units(morning.number, morning.outlook))))
        today = self.shelf.in_parts(morning.outlook.scenarios[:, 0])
        self._expected.append(self.shelf.expect(order, today, morning.cycle_day))
        return order

    def predicted(self, warm_up: int) -> Evaluation:
        counted = self._expected[warm_up:]
        sample = Sample.of_tallies(ProblemProcess(self.shelf.grid), np.mean(counted, axis=0), len(counted))
        return dataclasses.replace(Evaluation._from_sample(ProblemProcess(self.shelf.grid), sample), method="scenarios")


class RuleFollower(ForecastFollower):
    """One of the named rules on scenarios."""

    def __init__(self, problem: Problem, settings: Settings, name: str, loop: ClosedLoop | None = None) -> None:
        # The rule keeps to the limits itself, on a step that may be finer than the problem's.
        super().__init__(problem.replace(max_order=None, max_position=None), None)
        self.loop = loop
        self._planner = Planner(settings, name)

    def searches(self, step: float) -> bool:
        return self._planner.rule_on(step).searches

    def _units(self, number: int, outlook: MorningForecast) -> float:
        decision = self._planner.decide(self.shelf.state, outlook)
        self.policy = decision.rule
        return decision.order


class PlacedFollower(ForecastFollower):
    """An agent that has run through the same days in its own environment, and the orders that it placed there."""

    def __init__(self, problem: Problem, agent: object, orders: list[float]) -> None:
        super().__init__(problem, agent)
        self._orders = orders

    def _units(self, number: int, outlook: MorningForecast) -> float:
        return self._orders[number]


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
            band.append(summarise(outlook.scenarios[:, :1])[:, 0])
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
    scenarios, weekdays = coming_days(forecast, day, count, course.closed)
    return MorningForecast(scenarios, weekdays, step, forecast.trial(day, day + problem.lead_time), retunes)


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
