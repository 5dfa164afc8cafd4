"""Wrappers that take an episode to start on an empty shelf on day 0, such as one that counts the stock itself.

On a shelf that carries on they would be wrong from the second episode on. They are found by starting two copies
apart, and letting the same actions and demand bring the shelves together: the observations then stay apart.
"""

import dataclasses
from collections.abc import Iterator, Sequence

import numpy as np

from perish_env.common.compiled import Reals
from perish_env.engine.simulation import Start
from perish_env.errors import UnsupportedError
from perish_env.problem import grid_of
from policies.agents import layers
from policies.agents.actor import Observation
from policies.agents.copying import Copier
from policies.agents.stack import RunConditions, Stack
from policies.agents.trial import Period

_PERIODS_APART = 40  # After the shelves have met. A stack of frames or a moving average has forgotten by then.
_LASTING = 0.9  # The share of the difference that must be left at the end.
_ROUND_OFF = 1e-4


def needs_one_episode(copier: Copier, conditions: RunConditions, episode: Sequence[Period]) -> bool:
    """Whether the time limit should be lifted. ``episode`` is a whole one.

    Raises:
        UnsupportedError: If the wrappers need an empty shelf at a reset, and the episodes too.
    """
    if not layers.wrapper_names(copier.layers[0]) or any(map(layers.still_updates, copier.layers)):
        return False
    grid = grid_of(conditions.problem)
    periods = episode[: min(2 * grid.size + _PERIODS_APART, len(episode) - 2)]
    if len(periods) < grid.size + 3:
        return False
    fullest = max((period.start.as_rows(grid)[0][0] for period in episode), key=np.sum)
    by_stock = _Pair(copier, conditions, periods, Start(fullest))
    by_day = _Pair(copier, conditions, periods, Start(None, 1 % grid.days))
    if not by_stock.stays_apart() and not by_day.stays_apart():
        return False
    if not _shows_the_time(copier, conditions, episode):
        return True
    if by_stock.stays_apart() and by_stock.orders_differ():
        raise UnsupportedError(
            f"the wrappers ({by_stock.wrappers}) show the time in the episode, and never forget the stock that it "
            "began with. Episodes are scored on a shelf that carries on: let them read the stock from reset"
        )
    return False


class _Pair:
    """Two copies under the same actions and demand: one from an empty shelf on day 0, and one from ``start``."""

    def __init__(self, copier: Copier, conditions: RunConditions, periods: Sequence[Period], start: Start) -> None:
        self._copier = copier
        self._conditions = conditions
        self._periods = periods
        self._start = start
        self.wrappers = ", ".join(layers.wrapper_names(copier.layers[0]))

    def _together(self) -> Iterator[tuple[list[Stack], list[Observation]]]:
        """The copies and their observations, in each period in which the shelves are alike."""
        stacks = [Stack(self._copier, self._conditions), Stack(self._copier, self._conditions)]
        stacks[0].begin(Start())
        stacks[1].begin(self._start)
        if self._start.day:
            stacks[0].play(self._periods[0].action, self._periods[0].disturbance._replace(fifo=0, lifo=0, tomorrow=1))
        for period in self._periods:
            turns = [stack.play(period.action, period.disturbance) for stack in stacks]
            if any(turn.has_ended for turn in turns):
                return
            if np.array_equal(stacks[0].position.state, stacks[1].position.state):  # type: ignore[arg-type]
                yield stacks, [turn.observation for turn in turns]

    def stays_apart(self) -> bool:
        """Whether the difference between the observations lasts."""
        distances = [_distance(*observations) for _, observations in self._together()]
        later = distances[len(distances) // 4 :]
        return len(later) > 1 and later[-1] > max(_LASTING * later[0], _ROUND_OFF)

    def orders_differ(self) -> bool:
        """Whether the agent acts on it."""
        for stacks, observations in self._together():
            first, second = (stack.action(seen) for stack, seen in zip(stacks, observations, strict=True))
            if _distance(first, second) > _ROUND_OFF:
                return True
        return False


def _shows_the_time(copier: Copier, conditions: RunConditions, episode: Sequence[Period]) -> bool:
    """Whether one state can look two ways, late in an episode in which every period is the same."""
    stack = Stack(copier, dataclasses.replace(conditions, is_one_episode=True))
    stack.begin(Start())
    settled = min(2 * grid_of(conditions.problem).size + _PERIODS_APART, len(episode) // 2)
    seen: dict[tuple[bytes, int], Observation] = {}
    for time in range(len(episode) + 1):
        turn = stack.play(episode[0].action, episode[0].disturbance)
        state, day = stack.position
        if turn.has_ended:
            return True
        if time >= settled:
            earlier = seen.setdefault((np.asarray(state).tobytes(), day), turn.observation)
            if _distance(earlier, turn.observation) > _ROUND_OFF:
                return True
    return False


def _distance(first: Observation, second: Observation) -> float:
    return float(np.abs(_flat(first) - _flat(second)).max(initial=0))


def _flat(observation: Observation) -> Reals:
    if isinstance(observation, dict):
        observation = tuple(observation.values())
    if isinstance(observation, tuple):
        return np.concatenate([_flat(part) for part in observation])
    values = np.ravel(observation)
    return values.astype(float) if values.dtype.kind in "biuf" else np.zeros(0)
