"""The action that places a given order, in an environment's own space and scale."""

from collections.abc import Callable

import gymnasium
import numpy as np

from perish_env.common.compiled import Integers
from perish_env.engine.ordering import Disturbance
from perish_env.engine.process import Start, process_of
from perish_env.errors import UnsupportedError
from perish_env.unwrapped import interface_of, states_and_days
from policies.agents import layers
from policies.agents.actor import Action, Observation
from policies.agents.copying import Copier
from policies.agents.layers import Env
from policies.agents.stack import RunConditions, Stack

_HALVINGS = 40
_WIDEST = 1e6  # Where an action space has no bounds.


def states_of(observation: Observation, env: Env) -> tuple[Integers, Integers]:
    """The states and days that ``observation`` stands for. Where wrappers may have changed it, the present ones."""
    cores = layers.cores_of(env)
    interface = interface_of(cores[0])
    if not interface.family and all(map(layers.leaves_observations_alone, layers.layers_of(env))):
        rows: tuple[Integers, Integers] = interface.read_observations(np.atleast_2d(observation))
        return rows
    states, days = zip(*map(states_and_days, cores), strict=True)
    return np.concatenate(states), np.concatenate(days)


def actions_for(orders: Integers, states: Integers, days: Integers, env: Env) -> np.ndarray:
    """A row for each order. Wrappers that may change actions are tried out, on a copy."""
    cores = layers.cores_of(env)
    interfaces = [interface_of(core) for core in cores]
    if all(map(layers.leaves_actions_alone, layers.layers_of(env))):
        if len(cores) != len(orders):
            return np.asarray(interfaces[0].to_actions(orders))
        return np.concatenate([each.to_actions(order[None]) for each, order in zip(interfaces, orders, strict=True)])
    copier = Copier(env)
    conditions = RunConditions(interfaces[0].problem, overrules_problem=True)
    stack = Stack(copier, conditions)
    rows = zip(orders.tolist(), states, days.tolist(), strict=True)
    actions = np.array([_search(stack, Start(state, day), order) for order, state, day in rows])
    as_it_stands = Stack(copier, conditions)
    as_it_stands.place(Start(states[0], int(days[0])))
    if as_it_stands.play(actions[0], Disturbance()).order != orders[0]:
        raise UnsupportedError(f"the wrappers ({stack.wrappers}) turn an action into an order by chance, or by memory")
    return actions


def _search(stack: Stack, start: Start, order: int) -> Action:
    def order_of(action: Action) -> int:
        stack.begin(start)
        return stack.play(action, Disturbance()).order

    space = stack.action_space
    if isinstance(space, gymnasium.spaces.Discrete):
        candidates = (space.start + np.arange(space.n, dtype=np.int64)).tolist()
    elif isinstance(space, gymnasium.spaces.Box) and space.low.size == 1:
        candidates = [_by_halving(space, order_of, order)]
    else:
        raise UnsupportedError(f"an action can be found in a Discrete, or a Box of one number, and not in {space}")
    for action in candidates:
        if order_of(action) == order:
            return action
    (units,) = process_of(stack.conditions.problem).shown_orders(np.array([order]))
    raise ValueError(
        f"no action of this environment orders {units.tolist()} here, through its wrappers ({stack.wrappers})"
    )


def _by_halving(space: gymnasium.spaces.Box, order_of: Callable[[Action], int], order: int) -> np.ndarray:
    """It takes the order to rise with the action, or to fall."""

    def action(value: float) -> np.ndarray:
        return np.full(space.shape, value, space.dtype)

    low = max(space.low.item(), -_WIDEST)
    high = min(space.high.item(), _WIDEST)
    if order_of(action(low)) > order_of(action(high)):
        low, high = high, low
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        found = order_of(action(middle))
        if found == order:
            return action(middle)
        if found < order:
            low = middle
        else:
            high = middle
    return action(low if order_of(action(low)) == order else high)
