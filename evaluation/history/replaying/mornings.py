"""What is known on each morning of a replay."""

from typing import NamedTuple

import numpy as np

from evaluation.history.forecasting.forecast import Forecast, summarise
from evaluation.history.items.scenario_rules import days_needed
from evaluation.history.items.settings import DAYS_A_WEEK
from perish_env import Problem
from perish_env.common.compiled import Integers, Reals
from perish_env.recorded import Mornings

_SPARE_DAYS = 7  # In the forecast's reach, for those that the replay skips.
_LIKELY = 0.5


class Coming(NamedTuple):
    """Scenarios of the next days of a replay, with a column for each, and their weekdays."""

    scenarios: Reals
    weekdays: Integers


def reach_for(size: int) -> int:
    """How far the forecast must reach, for states of ``size`` entries."""
    return days_needed(size, whole_weeks=True) + _SPARE_DAYS


def coming(forecast: Forecast, morning: int, count: int, closed: tuple[int, ...]) -> Coming:
    """The replay's next ``count`` days. It skips blank days, but not ``closed`` weekdays."""
    days = morning + np.arange(forecast.horizon, dtype=np.int64)
    is_closed = np.isin(forecast.calendar.weekday[days], closed)
    is_skipped = (forecast.blank_chances(morning, days) > _LIKELY) & ~is_closed & (days > morning)
    kept = np.sort(np.argsort(is_skipped, kind="stable")[:count])
    # A closed weekday that opens later shows in the sales, and the forecast then follows them.
    is_shut = is_closed[kept] & (forecast.blank_chances(morning, days[kept]) > _LIKELY)
    scenarios = forecast.scenarios(morning, days[kept], blanks=False) * ~is_shut
    return Coming(scenarios, forecast.calendar.weekday[days[kept]])


def mornings_of(
    problem: Problem, forecast: Forecast, days: Integers, demand: Reals, closed: tuple[int, ...]
) -> Mornings:
    """What an environment shows on each of ``days``, from the sales before it."""
    outlooks = []
    for day in days.tolist():
        scenarios = coming(forecast, day, problem.state_size + 1, closed).scenarios
        is_today = np.arange(DAYS_A_WEEK) == forecast.calendar.weekday[day]
        outlooks.append(np.append(summarise(scenarios), is_today))
    return Mornings(demand, np.array(outlooks))
