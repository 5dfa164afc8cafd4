"""Wrappers that show the environment in another way. A ``View`` says how, once, for a single or a vector one."""

from abc import ABC, abstractmethod
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from perish_env.engine.dynamics import REPORT
from perish_env.problem import grid_of
from perish_env.spaces.interface import Info, Options, Reset, Step, VectorStep, batched_actions
from perish_env.unwrapped import Core, interface_of


class View(ABC):
    """Each method takes one observation, action or reward, or else an array with a row for each copy.

    Attributes:
        inner: The library's own environment.
        observation_space, action_space: Those of one copy.
        hidden: The keys that ``info`` loses.
    """

    observation_space: gymnasium.spaces.Box
    hidden: tuple[str, ...] = ()

    def __init__(self, env: Any, name: str) -> None:
        inner = getattr(env, "unwrapped", None)
        if not isinstance(inner, Core):
            raise TypeError(f"{name} takes a single or native vector Perishable-v0, not {env!r:.60}")
        grid_of(interface_of(inner).problem, name)
        self.inner = inner
        self.action_space = env.single_action_space if isinstance(env, VectorEnv) else env.action_space

    @abstractmethod
    def first(self, observations: np.ndarray, restarted: ArrayLike) -> np.ndarray:
        """What is shown after a reset. Only the rows that were ``restarted`` are used."""

    @abstractmethod
    def later(self, observations: np.ndarray, period: Info) -> np.ndarray:
        """What is shown after a period with this ``info``."""

    def inner_actions(self, actions: ArrayLike) -> ArrayLike:
        """The actions for the environment underneath. It is called before each step."""
        return actions

    def rewards(self, rewards: Any, period: Info) -> Any:
        """Those of a period with this ``info``."""
        return rewards

    def masks(self) -> np.ndarray:
        """Whether each action's order is allowed now."""
        return self.inner.action_masks()


def check_comes_first(env: Any, name: str) -> None:
    """Refuse an environment whose observations have been changed."""
    space = env.single_observation_space if isinstance(env, VectorEnv) else env.observation_space
    if space != interface_of(env.unwrapped).observation_space:
        raise ValueError(f"{name} must come before any wrapper that changes observations")


class Viewed(gymnasium.Wrapper[np.ndarray, ArrayLike, np.ndarray, ArrayLike], gymnasium.utils.RecordConstructorArgs):
    """One environment. ``arguments`` are those of the subclass, with which ``spec`` makes it again."""

    def __init__(self, env: gymnasium.Env[np.ndarray, ArrayLike], view: View, **arguments: Any) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(self, **arguments)
        super().__init__(env)
        self.view = view
        self.observation_space = view.observation_space
        self.action_space = view.action_space

    def reset(self, *, seed: int | None = None, options: Options | None = None) -> Reset:
        observation, info = self.env.reset(seed=seed, options=options)
        return self.view.first(observation, True), _without(self.view.hidden, info)

    def step(self, action: ArrayLike) -> Step:
        view = self.view
        observation, reward, terminated, truncated, info = self.env.step(view.inner_actions(action))
        shown_reward = float(view.rewards(reward, info))
        return view.later(observation, info), shown_reward, terminated, truncated, _without(view.hidden, info)

    def action_masks(self) -> np.ndarray:
        """Whether each action's order is allowed now."""
        return self.view.masks()


class ViewedVector(VectorWrapper):
    """A native vector environment, in any autoreset mode."""

    def __init__(self, env: VectorEnv, view: View) -> None:
        super().__init__(env)
        self.view = view
        self.single_observation_space = view.observation_space
        self.single_action_space = view.action_space
        self.observation_space = batch_space(view.observation_space, env.num_envs)
        self.action_space = batched_actions(view.action_space, env.num_envs)
        self._hidden = (*view.hidden, *(f"_{key}" for key in view.hidden))
        self._shown = np.zeros((env.num_envs, *view.observation_space.shape), np.float32)

    def reset(self, *, seed: Any = None, options: Options | None = None) -> Reset:
        restarted = np.asarray((options or {}).get("reset_mask", np.ones(self.num_envs, bool)))
        observations, info = self.env.reset(seed=seed, options=options)
        return self._with_restarts(observations, restarted), _without(self._hidden, info)

    def step(self, actions: ArrayLike) -> VectorStep:
        view = self.view
        observations, rewards, terminated, truncated, info = self.env.step(view.inner_actions(actions))
        if "sales" not in info:  # Every copy spent the step on its reset.
            return self._with_restarts(observations, np.ones(self.num_envs, bool)), rewards, terminated, truncated, info
        has_stepped = info["_sales"]
        restarted = info.get("_final_obs", ~has_stepped)
        period = info
        last = observations
        if "final_obs" in info:
            period = {key: info[key] + info["final_info"][key] for key in REPORT if key in info}
            last = observations.copy()
            last[restarted] = np.stack(info["final_obs"][restarted])
        rewards = np.where(has_stepped, view.rewards(rewards, period), 0.0)
        self._shown = view.later(last, period)
        if "final_obs" in info:
            info["final_obs"][restarted] = np.fromiter(self._shown[restarted], object)
            info["final_info"] = _without(self._hidden, info["final_info"])
        return (
            self._with_restarts(observations, restarted),
            rewards,
            terminated,
            truncated,
            _without(self._hidden, info),
        )

    def _with_restarts(self, observations: np.ndarray, restarted: np.ndarray) -> np.ndarray:
        if restarted.any():
            self._shown[restarted] = self.view.first(observations, restarted)[restarted]
        return self._shown.copy()

    def action_masks(self) -> np.ndarray:
        """For each copy and action, whether the order is allowed now."""
        return self.view.masks()


def _without(keys: tuple[str, ...], info: Info) -> Info:
    return {key: value for key, value in info.items() if key not in keys}
