"""A short run of an agent, and the same actions again in another copy of its environment."""

import copy
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from perish_env.engine.ordering import Disturbance
from perish_env.engine.simulation import Start
from perish_env.problem import grid_of
from policies.agents.actor import Action, Observation
from policies.agents.stack import Stack

_FEWEST_PERIODS = 200
_MOST_PERIODS = 1_200  # Above the usual time limit.
_INTO_THE_NEXT_EPISODE = 10


class Period(NamedTuple):
    """One period of a trial. ``start`` is its state and day, and the order is in grid steps."""

    start: Start
    observation: Observation
    action: Action
    disturbance: Disturbance
    order: int
    has_ended: bool


def own_run(stack: Stack, most: int = _MOST_PERIODS, is_one_episode: bool = False) -> list[Period]:
    """The agent's run. With wrappers of any account, it lasts into a second episode, since they may change late."""
    grid = grid_of(stack.conditions.problem)
    generator = np.random.default_rng(0)
    periods: list[Period] = []
    enough = most if stack.wrappers else _FEWEST_PERIODS
    observation = stack.begin(Start())
    for _ in range(most):
        start = stack.position
        action = stack.action(copy.deepcopy(observation))
        fifo, lifo, tomorrow = grid.draw(generator, 1, start.day)[0].tolist()
        disturbance = Disturbance(fifo, lifo, tomorrow, grid.draw_lives(generator, 1))
        turn = stack.play(copy.deepcopy(action), disturbance)
        periods.append(Period(start, observation, action, disturbance, turn.order, turn.has_ended))
        if turn.has_ended:
            enough = min(enough, max(len(periods) + _INTO_THE_NEXT_EPISODE, _FEWEST_PERIODS))
        if len(periods) >= enough or (turn.has_ended and is_one_episode):
            break
        observation = stack.begin_the_next(stack.position) if turn.has_ended else turn.observation
    return periods


def replayed(stack: Stack, periods: Sequence[Period]) -> Iterator[Period]:
    """The same actions and disturbance in ``stack``, whose episodes start where those of ``periods`` did."""
    observation = stack.begin(periods[0].start)
    for period, following in zip(periods, [*periods[1:], periods[-1]], strict=True):
        start = stack.position
        stack.script.next_start = following.start  # For a vector, which resets itself.
        turn = stack.play(copy.deepcopy(period.action), period.disturbance)
        stack.script.next_start = None
        yield Period(start, observation, period.action, period.disturbance, turn.order, turn.has_ended)
        observation = turn.observation
        if turn.has_ended and period is not following:
            observation = stack.begin_the_next(following.start)


def first_difference(periods: Sequence[Period], others: Iterable[Period]) -> str | None:
    """Such as "order in period 3", or None if the two runs agree."""
    for time, (period, other) in enumerate(zip(periods, others, strict=True)):
        if not data_equivalence(period.observation, other.observation, exact=True):
            return f"observation in period {time}"
        if period.order != other.order:
            return f"order in period {time}"
    return None
