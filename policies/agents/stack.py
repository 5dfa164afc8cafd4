"""A private copy of a user's wrapped environment, with its agent, for one run that the evaluator makes.

The agent is asked in one of three ways: state by state, period after period, or on recorded sales. Without an agent,
the copy serves to find the action that places a given order, in the environment's own space and scale.
"""

import copy
import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from perish_env.common.compiled import Integers
from perish_env.engine.ordering import Disturbance
from perish_env.engine.process import Start, process_of
from perish_env.errors import UnsupportedError
from perish_env.problem import AnyProblem
from perish_env.recorded import ReplayEnv, SalesEnv
from perish_env.spaces.copies import Copies
from perish_env.unwrapped import Core, Script, ScriptedCore, interface_of, scripted_class, states_and_days
from policies.agents import layers
from policies.agents.actor import Action, Actor, Observation
from policies.agents.copying import Copier, Memo
from policies.agents.layers import Env

_MOST_DRAWS = 1_000
_ROWS_AT_ONCE = 4_096
_HALVINGS = 40
_WIDEST = 1e6  # Where an action space has no bounds.


@dataclass(frozen=True)
class RunConditions:
    """How an environment is run.

    Attributes:
        problem: The problem of the run. The environment's own still decides what its actions mean.
        overrules_problem: Whether wrappers that set another problem are overruled. If not, an episode is drawn again
            until they set this one.
        is_one_episode: Whether time limits are lifted.
        carries_on: Whether a new episode keeps the shelf. If not, it starts as the environment would have it.
        row: The copy of a vector environment whose observations and orders count.
    """

    problem: AnyProblem
    overrules_problem: bool = False
    is_one_episode: bool = False
    carries_on: bool = True
    row: int = 0


class Transition(NamedTuple):
    """What a period gave: the order in grid steps, the next observation, and whether the episode has ended."""

    order: int
    observation: Observation
    has_ended: bool


class SingleCopy:
    """Any kind of environment, as one copy with one observation and one action. Of a vector, that is ``row``."""

    def __init__(self, env: Env, actor: Actor | None, row: int = 0) -> None:
        self._env = env
        self._row = row
        self._actor = actor
        self._is_single = isinstance(env, gymnasium.Env)
        is_vector = isinstance(env, VectorEnv)
        self.observation_space = env.single_observation_space if is_vector else env.observation_space
        self.action_space = env.single_action_space if is_vector else env.action_space
        self._layers = layers.layers_of_a_copy(env, row)
        self._waits_for_resets = (
            is_vector and env.metadata.get("autoreset_mode") == gymnasium.vector.AutoresetMode.DISABLED
        )

    @property
    def actor(self) -> Actor:
        assert self._actor is not None
        return self._actor

    def reset(self, seed: int | None = None) -> Observation:
        """Start the wrappers afresh."""
        if isinstance(self._env, gymnasium.Env | VectorEnv):
            return self._own(self._env.reset(seed=seed)[0])
        if seed is not None:
            self._env.seed(seed)
        return self._own(self._env.reset())

    def step(self, action: Action) -> tuple[Observation, bool]:
        """The next observation, and whether the episode has ended."""
        if self._is_single:
            observation, _, terminated, truncated, _ = self._env.step(action)
            return self._own(observation), bool(terminated or truncated)
        if isinstance(self.action_space, gymnasium.spaces.Dict | gymnasium.spaces.Tuple):
            actions = _rows(self.action_space, [action] * self._env.num_envs)
        else:
            actions = np.array([np.reshape(action, self.action_space.shape or ())] * self._env.num_envs)
        observations, _, *endings, _ = self._env.step(actions)
        has_ended = np.any(endings, axis=0)
        return self._own(observations), bool(has_ended.any() if self._waits_for_resets else has_ended[self._row])

    def _own(self, observations: Observation) -> Observation:
        if not self._is_single:
            rows = iterate(self._env.observation_space, observations)
            observations = next(itertools.islice(rows, self._row, None))
        return observations.copy() if isinstance(observations, np.ndarray) else copy.deepcopy(observations)

    def masks(self) -> np.ndarray | None:
        """Those of the outermost layer that has any, if the agent wants them."""
        if not self.actor.wants_masks:
            return None
        owner = next(layer for layer in self._layers if "action_masks" in (*vars(layer), *dir(type(layer))))
        masks = np.atleast_2d(owner.action_masks())
        return np.array(masks[min(self._row, len(masks) - 1)])

    def action(self, observation: Observation) -> Action:
        """The agent's action now."""
        if self.actor.takes_rows:
            return self.actions([observation], [self.masks()])[0]
        return self.actor(observation, self.masks())

    def actions(self, observations: Sequence[Observation], masks: Sequence[np.ndarray | None]) -> np.ndarray:
        """The actions of an agent that takes rows."""
        stacked_masks = np.stack([mask for mask in masks if mask is not None]) if self.actor.wants_masks else None
        actions = np.asarray(self.actor(_rows(self.observation_space, observations), stacked_masks))
        shape = (len(observations), *(self.action_space.shape or ()))
        if actions.size != np.prod(shape):
            raise ValueError(f"act returned shape {actions.shape} for {shape[0]} observations: return one action each")
        return actions.reshape(shape)


def _rows(space: gymnasium.Space, elements: Sequence[Observation]) -> Observation:
    if isinstance(elements[0], dict | tuple):
        return concatenate(space, elements, create_empty_array(space, len(elements)))  # type: ignore[arg-type]
    return np.stack(elements)


def seed_apart_from(seed: int) -> int:
    """A seed for the wrappers and the agent. With the demand's own, their noise would foretell it."""
    return int(np.random.SeedSequence([seed, 1]).generate_state(1)[0] // 2)


class Stack(SingleCopy):
    """A copy whose innermost environments are told their state and their demand.

    Attributes:
        scripts: One for each innermost environment.
        script: That of the copy that counts.
        wrappers: The names of those that may change observations or actions.
        generators: The random ones that they and the agent can draw from.
    """

    def __init__(self, copier: Copier, conditions: RunConditions, seed: int = 0) -> None:
        self.conditions = conditions
        self.wrappers = ", ".join(layers.wrapper_names(copier.layers[0]))
        self._seed: int | None = seed_apart_from(seed)
        env, actor, self.generators = copier.copy(self._stand_in)
        super().__init__(env, actor.for_a_run(self._seed) if actor else None, conditions.row)
        self._cores = [core for core in layers.cores_of(env) if isinstance(core, ScriptedCore)]
        self._core: ScriptedCore = self._layers[-1]
        for core in self._cores:
            row = conditions.row if isinstance(core, Copies) else 0
            problem: AnyProblem = conditions.problem if core is self._core else core.problem
            core.follow(Script(problem, conditions.carries_on, row), problem)
            core.np_random = np.random.default_rng(self._seed + 1)  # A wrapper may draw before it passes the seed on.
            if conditions.is_one_episode and isinstance(core, Copies):
                core.max_episode_steps = None
        self.scripts = [core.script for core in self._cores]
        self.script = self._core.script
        self._next_episode: list[Observation] = []  # Its first observation, where a vector has begun it unasked.

    def _stand_in(self, layer: Env, kind: type, memo: Memo) -> Env | None:
        if isinstance(layer, Core):
            return scripted_class(kind)
        if self.conditions.is_one_episode and layers.is_library_class(layer, "TimeLimit"):
            return memo[id(layers.below(layer)[0])]
        return None

    def freeze(self) -> None:
        """Stop the statistics of normalisers."""
        for layer in self._layers:
            layers.freeze(layer)

    @property
    def position(self) -> Start:
        """The state and the day."""
        return self._core.position()

    def place(self, start: Start) -> None:
        """Put the shelf in a state, without a word to the wrappers."""
        for core in self._cores:
            core.place(start)

    def begin(self, start: Start) -> Observation:
        """The first observation of a new episode, in this state if the shelf carries on."""
        self._next_episode.clear()
        return self.begin_the_next(start)

    def begin_the_next(self, start: Start) -> Observation:
        """``begin``, after an episode that ended in this state. A vector may have begun it already."""
        if self._actor is not None:
            self._actor.forget()
        observation = self._next_episode.pop() if self._next_episode else self.draw_an_episode(start)
        for _ in range(_MOST_DRAWS):
            if self.conditions.overrules_problem or self._has_the_problem:
                return observation
            observation = self.draw_an_episode(start)
        raise UnsupportedError(
            f"the wrappers ({self.wrappers}) set the problem at a reset, and the agent may be shown what they set. In "
            f"{_MOST_DRAWS:,} resets it was never the problem to be scored, and the last was "
            f"{self.script.asked_problem}: score it on a problem that they set, or make them set this one"
        )

    def draw_an_episode(self, start: Start) -> Observation:
        """One reset, whatever problem the wrappers then set."""
        self.place(start)
        observation = self.reset(self._seed)
        self._seed = None
        return observation

    @property
    def _has_the_problem(self) -> bool:
        return self.script.asked_problem == self.conditions.problem

    def play(self, action: Action, disturbance: Disturbance) -> Transition:
        """One period. It refuses wrappers that take the run out of the evaluator's hands."""
        script = self.script
        shelf = self._core.shelf()
        resets = script.resets
        problem = script.asked_problem
        script.orders.clear()
        script.shelves.clear()
        script.asked_stock = False
        for core in self._cores:
            core.script.disturbance = disturbance
        observation, has_ended = self.step(action)
        for core in self._cores:
            core.script.disturbance = None
        was_reset = script.resets > resets
        if len(script.orders) != 1:
            raise UnsupportedError(f"the wrappers ({self.wrappers}) must take one period for each action")
        before, after = script.shelves
        if before != shelf or (not has_ended and (script.asked_stock if was_reset else after != self._core.shelf())):
            raise UnsupportedError(f"the wrappers ({self.wrappers}) change the stock, so it is not the problem's own")
        if script.asked_problem is not problem and not has_ended and not self._has_the_problem:
            raise UnsupportedError(
                f"the wrappers ({self.wrappers}) change the problem within an episode, to {script.asked_problem}: a "
                "score is for one problem, so leave that change out"
            )
        if has_ended and was_reset:
            self._next_episode = [observation]
        return Transition(script.orders[0], observation, has_ended)


def first_orders(stack: Stack, states: Integers, days: Integers) -> Integers:
    """The order of a new episode in each state."""
    starts = [Start(state, day) for state, day in zip(states, days.tolist(), strict=True)]
    if not stack.actor.takes_rows:
        turns = (stack.play(stack.action(stack.begin(start)), Disturbance()) for start in starts)
        return np.array([turn.order for turn in turns], np.int64)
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
        self.generators = stack.generators

    def order(self, state: Integers, day: int, disturbance: Disturbance) -> int:
        stack = self._stack
        start = Start(state, day)
        if self._observation is None:
            self._observation = stack.begin_the_next(start)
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
        return None

    env, actor, _ = copier.copy(replace)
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
    actions = np.array([_action_for(stack, Start(state, day), order) for order, state, day in rows])
    as_it_stands = Stack(copier, conditions)
    as_it_stands.place(Start(states[0], int(days[0])))
    if as_it_stands.play(actions[0], Disturbance()).order != orders[0]:
        raise UnsupportedError(f"the wrappers ({stack.wrappers}) turn an action into an order by chance, or by memory")
    return actions


def _action_for(stack: Stack, start: Start, order: int) -> Action:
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
