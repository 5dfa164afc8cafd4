"""A user's wrapped environment, borrowed for a run that the evaluator makes.

Each layer gets a private copy of its attributes, which is swapped in for the length of a call. The layers themselves
are not copied, so a function of the user's that refers to one sees this run, and afterwards all is as it was.
"""

import copy
from collections.abc import Callable
from typing import Any, NamedTuple, Self

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv
from gymnasium.vector.utils import concatenate, create_empty_array, iterate

from perish_env import PerishableEnv, Problem, dynamics
from perish_env.common.compiled import Integers
from perish_env.errors import UnsupportedError
from perish_env.ordering import Luck
from perish_env.shelves import Script
from perish_env.vector import PerishableVectorEnv

# These only record, check or end episodes. They are passed over, so that a run is one episode and writes no file.
_PASSED_OVER = (
    *("OrderEnforcing", "PassiveEnvChecker", "RecordEpisodeStatistics", "Monitor", "VecMonitor"),
    *("RecordVideo", "VecVideoRecorder", "RenderCollection", "HumanRendering", "DataCollector"),
)
_LIBRARIES = ("gymnasium", "stable_baselines3", "minari")
_VECTORS = ("SyncVectorEnv", "DummyVecEnv", "SB3VecEnv")
_TRIAL_PERIODS = 200
Core = PerishableEnv | PerishableVectorEnv


class Period(NamedTuple):
    """One period of a trial. The state and the order are in grid steps."""

    state: Integers
    day: int
    observation: Any
    action: Any
    order: int


def _below(layer: Any) -> list[Any]:
    own = getattr(layer, "__dict__", {})
    return list(own.get("envs") or [own[name] for name in ("venv", "env") if name in own][:1])


def layers_of(env: Any) -> list[Any]:
    """``env`` and all that it wraps, from the outside in."""
    layers = [env]
    for layer in layers:
        below = _below(layer)
        if not below and not isinstance(layer, Core):
            raise TypeError(
                f"an agent's environment must wrap Perishable-v0 in this process, not {layer!r:.60}: for copies in "
                "other processes, make one more here with the same wrappers"
            )
        layers += below
    return layers


def _is_library_class(layer: Any, *names: str) -> bool:
    return type(layer).__name__ in names and type(layer).__module__.partition(".")[0] in _LIBRARIES


def _private_attributes(layer: Any, memo: dict[int, Any]) -> dict[str, Any]:
    attributes = {}
    for name, value in vars(layer).items():
        try:
            attributes[name] = copy.deepcopy(value, memo)
        except (TypeError, RuntimeError):  # An open file or a lock stays shared.
            attributes[name] = value
    return attributes


def _passing_on(layer: Any) -> dict[str, Any]:
    """Attributes under which a wrapper does nothing."""
    (inner,) = _below(layer)

    def forward(name: str) -> Callable[..., Any]:
        return lambda *arguments, **keywords: getattr(inner, name)(*arguments, **keywords)

    return vars(layer) | {name: forward(name) for name in ("reset", "step", "step_wait") if hasattr(inner, name)}


class Loan:
    """``env`` as one copy with one observation and one action. Use it within ``with loan:``.

    Args:
        env: A single or vector environment, of Gymnasium or of Stable-Baselines3, in any wrappers.
        problem: The problem of the run. The environment's own still decides what its actions mean.
        stand_in: An environment whose attributes replace the innermost one's, in place of the script.

    Attributes:
        script: Sets the state and the demand.
        wrappers: The names of those that may change observations or actions.
        has_moving_statistics: Whether a normalising wrapper still updates.
    """

    def __init__(self, env: Any, problem: Problem, stand_in: PerishableEnv | None = None) -> None:
        self._env, self._layers, self.script = env, layers_of(env), Script(problem)
        self._cores = [layer for layer in self._layers if isinstance(layer, Core)]
        self._is_single = isinstance(env, gymnasium.Env)
        self.observation_space = env.single_observation_space if isinstance(env, VectorEnv) else env.observation_space
        self.action_space = env.single_action_space if isinstance(env, VectorEnv) else env.action_space
        # An agent that sees the time needs episodes of the length that it knows.
        sees_time = any(_is_library_class(layer, "TimeAwareObservation") for layer in self._layers)
        passed_over = _PASSED_OVER if sees_time and stand_in is None else (*_PASSED_OVER, "TimeLimit")
        memo = {id(layer): layer for layer in self._layers}
        self._others, names = [], []
        for layer in self._layers:
            if isinstance(layer, Core) and stand_in is not None:
                self._others.append(_private_attributes(stand_in, dict(memo)))
            elif isinstance(layer, Core):
                self._others.append(vars(layer) | self.script.attributes_for(layer))
            elif _is_library_class(layer, *passed_over):
                self._others.append(_passing_on(layer))
            else:
                self._others.append(_private_attributes(layer, memo))
                names.append(type(layer).__name__)
        self.wrappers = [name for name in dict.fromkeys(names) if name not in _VECTORS]
        self.has_moving_statistics = any(_still_updates(layer) for layer in self._layers)

    def _swap(self) -> None:
        for index, layer in enumerate(self._layers):
            layer.__dict__, self._others[index] = self._others[index], layer.__dict__

    def __enter__(self) -> Self:
        self._swap()
        return self

    def __exit__(self, *_: object) -> None:
        self._swap()

    def _first(self, observations: Any) -> Any:
        if isinstance(self._env, VectorEnv):
            observations = next(iterate(self._env.observation_space, observations))
        elif not self._is_single:
            observations = next(iterate(self.observation_space, observations))
        return observations.copy() if isinstance(observations, np.ndarray) else copy.deepcopy(observations)

    def reset(self, seed: int | None = None) -> Any:
        """Start the wrappers afresh, and return the observation."""
        if isinstance(self._env, gymnasium.Env | VectorEnv):
            return self._first(self._env.reset(seed=seed)[0])
        return self._first(self._env.reset())

    def step(self, action: Any) -> tuple[Any, bool]:
        """The next observation, and whether a wrapper has ended the episode."""
        if not self._is_single:
            count = self._env.num_envs
            action = np.array([np.reshape(action, self.action_space.shape or ())] * count)
        observations, _, *endings, _ = self._env.step(action)
        return self._first(observations), bool(any(endings) if self._is_single else np.any(endings))

    def action_masks(self) -> np.ndarray:
        """Those of the outermost layer that has any."""
        owner = next(layer for layer in self._layers if "action_masks" in (*vars(layer), *dir(type(layer))))
        return np.asarray(np.atleast_2d(owner.action_masks())[0])

    def stack(self, observations: list[Any]) -> Any:
        """Observations as rows."""
        if isinstance(observations[0], dict | tuple):
            rows: Any = create_empty_array(self.observation_space, len(observations))
            return concatenate(self.observation_space, observations, rows)
        return np.stack(observations)

    def start_at(self, state: Integers, day: int, seed: int | None = None) -> Any:
        """The observation of an episode that starts in this state."""
        self.script.state, self.script.day = state, day
        return self.reset(seed)

    def play(self, state: Integers, day: int, action: Any, luck: Luck) -> tuple[int, Any, bool]:
        """One period from this state. Returns the order that ``action`` asks for, and what ``step`` does."""
        script = self.script
        script.state, script.day, script.luck, script.orders = state, day, luck, []
        for core in self._cores:
            script.place(core)
        observation, ended = self.step(action)
        if len(script.orders) != len(self._cores):
            raise UnsupportedError(f"the wrappers {', '.join(self.wrappers)} must take one period for each action")
        return script.orders[0], observation, ended

    def trial(self, act: Callable[[Any], Any]) -> list[Period]:
        """A short run from an empty shelf."""
        grid, periods = self.script.grid, []
        stock, day, ended = np.zeros((1, grid.size + 1), np.int64), 0, True
        with self:
            for fifo, lifo in grid.draw(np.random.default_rng(0), _TRIAL_PERIODS).tolist():
                state = stock[0, :-1].copy()
                if ended:
                    observation = self.start_at(state, day)
                action = act(copy.deepcopy(observation))
                order, following, ended = self.play(state, day, action, Luck(fifo, lifo))
                periods.append(Period(state, day, observation, action, order))
                dynamics.packed_period(stock, 0, order, fifo, lifo, grid.settings_by_day[day])
                observation, day = following, grid.day_after(day)
        return periods


def _still_updates(layer: Any) -> bool:
    own = vars(layer)
    return "obs_rms" in own and bool(own.get("training", own.get("_update_running_mean")) and own.get("norm_obs", True))
