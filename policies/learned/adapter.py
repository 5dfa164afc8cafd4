"""The native vector environment behind Stable-Baselines3's own interface."""

from collections.abc import Iterator, Sequence
from typing import Any, TypeVar

import numpy as np
from gymnasium.utils.env_checker import data_equivalence
from stable_baselines3.common.vec_env import VecEnv
from stable_baselines3.common.vec_env.base_vec_env import VecEnvIndices

from perish_env.spaces.copies import Copies
from perish_env.spaces.interface import Info, Options
from policies.agents.actor import Observation
from policies.agents.layers import Env

Value = TypeVar("Value")


def _row(observations: Observation, row: int) -> Observation:
    """A copy of one row, since a wrapper may use its array again."""
    if isinstance(observations, dict):
        return {key: _row(column, row) for key, column in observations.items()}
    return np.array(observations[row])


def _merged(options: list[Options]) -> Options:
    """The options of all copies, as one dictionary with a row for each."""
    if all(each is options[0] or data_equivalence(each, options[0], exact=True) for each in options):
        return options[0]
    if any(each.keys() != options[0].keys() for each in options):
        raise ValueError("set_options must give every copy the same options, though their values may differ")
    return {key: [each[key] for each in options] for key in options[0]}


class SB3VecEnv(VecEnv):
    """Adapts ``gym.make_vec("perish_env:Perishable-v0", ...)``, in any autoreset mode, for SB3.

    The copies are one object, so an attribute or a method is that of all of them. Only ``problem`` and
    ``action_masks`` are each copy's own.

    Args:
        env: The native vector environment, wrapped or not.
        infos: Whether each copy's ``info`` holds demand, waste and costs. Leaving them out is faster. What
            wrappers add is always there.
    """

    def __init__(self, env: Env, infos: bool = True) -> None:
        if not isinstance(getattr(env, "unwrapped", None), Copies):
            raise TypeError(f"SB3VecEnv takes gym.make_vec's native Perishable-v0, not {env!r:.60}")
        self.env = env
        self._infos = infos
        self._actions = np.zeros(0)
        super().__init__(env.num_envs, env.single_observation_space, env.single_action_space)

    def reset(self) -> np.ndarray:
        observations: np.ndarray = self.env.reset(seed=self._seeds[0], options=_merged(self._options))[0]
        self._reset_seeds()
        self._reset_options()
        return observations

    def step_async(self, actions: np.ndarray) -> None:
        self._actions = actions

    def step_wait(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, list[Info]]:
        observations, rewards, terminated, truncated, info = self.env.step(self._actions)
        infos = self._by_copy(info)
        done = terminated | truncated
        if done.any():
            was_reset = info.get("_final_obs", np.zeros(self.num_envs, bool))
            for row in np.flatnonzero(done).tolist():
                ended_info = infos[row]
                ended_info |= ended_info.pop("final_info", {})
                ended_info["terminal_observation"] = (
                    ended_info.pop("final_obs") if was_reset[row] else _row(observations, row)
                )
                ended_info["TimeLimit.truncated"] = bool(truncated[row] and not terminated[row])
            if (waiting := done & ~was_reset).any():
                observations = self.env.reset(options=None if waiting.all() else {"reset_mask": waiting})[0]
        return observations, rewards.astype(np.float32), done, infos

    def _by_copy(self, info: Info) -> list[Info]:
        """Gymnasium's columns, with a mask ``_key`` beside each, as a dictionary for each copy."""
        infos: list[Info] = [{} for _ in range(self.num_envs)]
        for key, column in info.items():
            if (key.startswith("_") and key[1:] in info) or (key in self.env.unwrapped.report and not self._infos):
                continue
            if isinstance(column, dict):
                column = self._by_copy(column)
            elif np.ndim(column) == 0:
                column = [column] * self.num_envs
            elif isinstance(column, np.ndarray) and column.ndim == 1:
                column = column.tolist()
            mask = info.get(f"_{key}")
            for row in range(self.num_envs) if mask is None else np.flatnonzero(mask).tolist():
                infos[row][key] = column[row]
        return infos

    def close(self) -> None:
        self.env.close()

    def get_images(self) -> list[np.ndarray | None]:
        return list(self.env.render()) if self.env.render_mode else [None] * self.num_envs

    def _layers(self) -> Iterator[Env]:
        layer = self.env
        while layer is not None:
            yield layer
            layer = getattr(layer, "env", None)

    def _owner(self, name: str) -> Env:
        return next((layer for layer in self._layers() if hasattr(layer, name)), self.env)

    def _each(self, value: Value, indices: VecEnvIndices) -> list[Value]:
        return [value for _ in self._get_indices(indices)]

    def _picked(self, values: Sequence[Value], indices: VecEnvIndices) -> list[Value]:
        return [values[row] for row in self._get_indices(indices)]

    def _check_all(self, indices: VecEnvIndices) -> None:
        if len(set(self._get_indices(indices))) != self.num_envs:
            raise ValueError("the copies are one object, and cannot be changed one by one: leave out indices")

    def get_attr(self, attr_name: str, indices: VecEnvIndices = None) -> list[Any]:
        if attr_name == "problem":
            return self._picked(self.env.unwrapped.problems, indices)
        return self._each(getattr(self._owner(attr_name), attr_name), indices)

    def set_attr(self, attr_name: str, value: Any, indices: VecEnvIndices = None) -> None:
        if attr_name == "problem":
            inner = self.env.unwrapped
            chosen = set(self._get_indices(indices))
            inner.problem = [value if row in chosen else current for row, current in enumerate(inner.problems)]
            return
        self._check_all(indices)
        setattr(self._owner(attr_name), attr_name, value)

    def env_method(
        self, method_name: str, *method_args: Any, indices: VecEnvIndices = None, **method_kwargs: Any
    ) -> list[Any]:
        if method_name == "action_masks":
            return self._picked(self._owner(method_name).action_masks(), indices)
        self._check_all(indices)
        return self._each(getattr(self._owner(method_name), method_name)(*method_args, **method_kwargs), indices)

    def env_is_wrapped(self, wrapper_class: type, indices: VecEnvIndices = None) -> list[bool]:
        return self._each(any(isinstance(layer, wrapper_class) for layer in self._layers()), indices)
