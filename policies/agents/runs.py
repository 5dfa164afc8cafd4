"""The three ways in which an agent is asked: state by state, period after period, and on recorded sales."""

import copy

import numpy as np

from perish_env.common.compiled import Integers
from perish_env.engine.ordering import Disturbance
from perish_env.engine.simulation import Start
from perish_env.recorded import ReplayEnv, SalesEnv
from policies.agents import layers
from policies.agents.actor import Actor, Observation
from policies.agents.copying import Copier, Memo
from policies.agents.layers import Env
from policies.agents.stack import SingleCopy, Stack

_ROWS_AT_ONCE = 4_096


def first_orders(stack: Stack, states: Integers, days: Integers) -> Integers:
    """The order of a new episode in each state."""
    starts = [Start(state, day) for state, day in zip(states, days.tolist(), strict=True)]
    if not stack.actor.takes_rows:
        return np.array(
            [stack.play(stack.action(stack.begin(start)), Disturbance()).order for start in starts], np.int64
        )
    orders = []
    for first in range(0, len(starts), _ROWS_AT_ONCE):
        some = starts[first : first + _ROWS_AT_ONCE]
        observations, masks = zip(*[(stack.begin(start), stack.masks()) for start in some], strict=True)
        for start, action in zip(some, stack.actions(observations, masks), strict=True):
            stack.begin(start)  # A wrapper may turn an action into an order by what it last saw.
            orders.append(stack.play(action, Disturbance()).order)
    return np.array(orders, np.int64)


class AgentRun:
    """An agent that is asked every period. Where an episode ends, the next begins with the shelf as it is."""

    def __init__(self, stack: Stack) -> None:
        self._stack = stack
        self._observation: Observation = None
        self._begin = stack.begin

    def restart(self) -> None:
        self._observation = None
        self._begin = self._stack.begin

    def order(self, state: Integers, day: int, disturbance: Disturbance) -> int:
        stack = self._stack
        start = Start(state, day)
        if self._observation is None:
            self._observation = self._begin(start)
            self._begin = stack.begin_the_next
        stack.place(start)
        turn = stack.play(stack.action(self._observation), disturbance)
        self._observation = None if turn.has_ended else turn.observation
        return turn.order


def orders_on(copier: Copier, stand_in: ReplayEnv) -> list[float]:
    """The orders for all the days of ``stand_in``, which takes the place of the first copy's own environment."""
    first_core = layers.cores_of(copier.layers[0])[0]

    def replace(layer: Env, kind: type, memo: Memo) -> Env | None:
        if isinstance(layer, SalesEnv):
            return stand_in if layer is first_core else copy.deepcopy(stand_in)
        return memo[id(layers.below(layer)[0])] if layers.is_left_out(layer) else None

    env, actor = copier.copy(replace)
    assert isinstance(actor, Actor)
    single = SingleCopy(env, actor.for_a_run(0))
    seed: int | None = 0
    while not stand_in.is_over:
        single.actor.forget()
        observation = single.reset(seed)
        seed = None
        has_ended = False
        while not has_ended:
            observation, has_ended = single.step(single.action(observation))
    return stand_in.orders
