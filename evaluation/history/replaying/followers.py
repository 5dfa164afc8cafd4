"""What places the orders of a replay: a fixed policy, a rule on scenarios, or an agent that has placed them already."""

import dataclasses
import functools
from abc import ABC, abstractmethod
from typing import NamedTuple

import numpy as np

from evaluation.evaluate import Evaluation
from evaluation.history.forecasting.closures import Trial
from evaluation.history.items.scenario_rules import make_rule, order_or_trial
from evaluation.history.items.settings import Settings
from evaluation.history.replaying.closed_loop import ClosedLoop
from evaluation.history.replaying.mornings import Coming
from evaluation.scoring.scorer import Scorer
from perish_env import Problem
from perish_env.common.compiled import Reals
from perish_env.engine.grid import PARTS
from perish_env.engine.ordering import Disturbance
from perish_env.estimation.sampling import Sample
from perish_env.recorded import Shelf
from policies.rule import PolicyLike, ordering_of

# A backtest has many items, and its fitted demand is rough. So tuning and predicting get a share of the usual work.
BACKTEST_SHARE = 0.1


class MorningForecast(NamedTuple):
    """A morning's forecast, the step of its orders, whether the rules are tuned again, and ``Forecast.trial``."""

    coming: Coming
    step: float
    retunes: bool
    trial: Trial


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
        self._run = None if self._ordering.begin is None else self._ordering.begin(0)

    def order(self, morning: ReplayedMorning) -> int:
        totals = (np.cumsum(self.shelf.stock[:, :-1], axis=1) + PARTS // 2) // PARTS
        states = np.diff(totals, prepend=0)
        if self._run is None:
            return PARTS * int(self._ordering.orders(states, np.array([morning.cycle_day], np.int64))[0])
        luck = Disturbance(*self.shelf.streams((morning.demand + PARTS // 2) // PARTS))
        return PARTS * self._run.order(states[0], morning.cycle_day, luck)

    def predicted(self, warm_up: int) -> Evaluation:
        sample = Scorer(self._problem, share=BACKTEST_SHARE).score(self._ordering)
        return Evaluation._from_sample(self.shelf.grid, sample)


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
        today = self.shelf.in_parts(morning.outlook.coming.scenarios[:, 0])
        self._expected.append(self.shelf.expect(order, today, morning.cycle_day))
        return order

    def predicted(self, warm_up: int) -> Evaluation:
        counted = self._expected[warm_up:]
        sample = Sample.of_tallies(self.shelf.grid, np.mean(counted, axis=0), len(counted))
        return dataclasses.replace(Evaluation._from_sample(self.shelf.grid, sample), method="scenarios")


class RuleFollower(ForecastFollower):
    """One of the named rules on scenarios, made afresh when the step of its orders changes."""

    def __init__(self, problem: Problem, settings: Settings, name: str, loop: ClosedLoop | None = None) -> None:
        # The rule keeps to the limits itself, on a step that may be finer than the problem's.
        super().__init__(problem.replace(max_order=None, max_position=None), None)
        self.loop = loop
        self._rule_for = functools.cache(functools.partial(make_rule, settings, name))

    def searches(self, step: float) -> bool:
        return self._rule_for(step).searches

    def _units(self, number: int, outlook: MorningForecast) -> float:
        rule = self._rule_for(outlook.step)
        self.policy = rule
        if outlook.retunes:
            rule.tune(*outlook.coming)
        stock = self.shelf.state
        may_order = self.shelf.grid.order_days[outlook.coming.weekdays[0] % self.shelf.grid.days]
        return order_or_trial(rule, rule.order(stock, *outlook.coming), stock, outlook.trial if may_order else Trial())


class PlacedFollower(ForecastFollower):
    """An agent that has run through the same days in its own environment, and the orders that it placed there."""

    def __init__(self, problem: Problem, agent: object, orders: list[float]) -> None:
        super().__init__(problem, agent)
        self._orders = orders

    def _units(self, number: int, outlook: MorningForecast) -> float:
        return self._orders[number]
