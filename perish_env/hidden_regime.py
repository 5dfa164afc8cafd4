"""A wrapper that takes the regime out of the observation, so that an agent must infer it from what it has seen."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from perish_env.env import PerishableEnv
from perish_env.errors import truth
from perish_env.spaces.interface import Options, Reset, Step, VectorStep
from perish_env.unwrapped import interface_of
from perish_env.vector import PerishableVectorEnv


def hide_regime(env: Any, *, show_sales: bool = False) -> Any:
    """Wrap a single or native vector ``Perishable-v0`` whose demand has ``Regimes``.

    The optimum still sees the regime, so it is then only a lower bound on an agent's cost.

    Args:
        env: The environment, from ``gym.make`` or ``gym.make_vec``.
        show_sales: Put the last period's sales where the regime was. They are 0 after a reset.

    Returns:
        The wrapped environment, single or vector as ``env`` is. Its observation is the state, or a single zero if that
        is empty.

    Raises:
        ValueError: If there is no regime to hide, or another wrapper has changed the observations.

    Examples:
        >>> import gymnasium as gym
        >>> from perish_env import hide_regime
        >>> env = hide_regime(gym.make("perish_env:Perishable-v0", problem="regimes/m3-l0"))
        >>> env.reset(seed=0, options={"stock": [2, 5], "day": 1})[0].tolist()
        [2.0, 5.0]
    """
    kind = HiddenRegimeVector if isinstance(env, VectorEnv) else HiddenRegime
    return kind(env, show_sales)


class _View:
    """What is shown of an observation, or of rows of them."""

    def __init__(self, env: Any, show_sales: bool) -> None:
        inner = getattr(env, "unwrapped", None)
        if not isinstance(inner, PerishableEnv | PerishableVectorEnv):
            raise TypeError(f"hide_regime takes a single or native vector Perishable-v0, not {env!r:.60}")
        interface = interface_of(inner)
        if interface.grid.days == 1:
            raise ValueError("this environment has no regime to hide: give it Regimes of demand")
        if env.observation_space != inner.observation_space:
            raise ValueError("hide_regime must come before any wrapper that changes observations")
        self._shows_sales = truth("show_sales", show_sales)
        self._entries = interface.grid.size + 1 if self._shows_sales else max(interface.grid.size, 1)
        high = interface.observation_space.high.copy()
        high[-1] = high[:-1].sum() + inner.largest_order  # No more can be sold than the shelf holds.
        self.space = gymnasium.spaces.Box(0 * high[: self._entries], high[: self._entries])

    def of(self, observations: np.ndarray, sales: ArrayLike) -> np.ndarray:
        shown = observations.copy()
        shown[..., -1] = sales if self._shows_sales else 0
        return np.ascontiguousarray(shown[..., : self._entries])


class HiddenRegime(
    gymnasium.Wrapper[np.ndarray, ArrayLike, np.ndarray, ArrayLike], gymnasium.utils.RecordConstructorArgs
):
    """One environment, without its regime."""

    def __init__(self, env: gymnasium.Env[np.ndarray, ArrayLike], show_sales: bool = False) -> None:
        self._view = _View(env, show_sales)
        gymnasium.utils.RecordConstructorArgs.__init__(self, show_sales=show_sales)
        super().__init__(env)
        self.observation_space = self._view.space

    def reset(self, *, seed: int | None = None, options: Options | None = None) -> Reset:
        observation, info = self.env.reset(seed=seed, options=options)
        return self._view.of(observation, 0), info

    def step(self, action: ArrayLike) -> Step:
        observation, reward, terminated, truncated, info = self.env.step(action)
        return self._view.of(observation, info["sales"]), float(reward), terminated, truncated, info


class HiddenRegimeVector(VectorWrapper):
    """A native vector environment, without its regimes."""

    def __init__(self, env: VectorEnv, show_sales: bool = False) -> None:
        self._view = _View(env, show_sales)
        super().__init__(env)
        self.single_observation_space = self._view.space
        self.observation_space = batch_space(self._view.space, env.num_envs)
        self._sales = np.zeros(env.num_envs)

    def reset(self, *, seed: Any = None, options: Options | None = None) -> Reset:
        restarted = (options or {}).get("reset_mask", True)
        observations, info = self.env.reset(seed=seed, options=options)
        self._sales = np.where(restarted, 0.0, self._sales)
        return self._view.of(observations, self._sales), info

    def step(self, actions: ArrayLike) -> VectorStep:
        observations, rewards, terminated, truncated, info = self.env.step(actions)
        self._sales = np.array(info.get("sales", 0 * self._sales))  # A step that only resets has no info.
        for row in np.flatnonzero(info.get("_final_obs", [])).tolist():
            info["final_obs"][row] = self._view.of(info["final_obs"][row], info["final_info"]["sales"][row])
        return self._view.of(observations, self._sales), rewards, terminated, truncated, info

    def action_masks(self) -> np.ndarray:
        """For each copy and action, whether the order is allowed now."""
        inner = self.unwrapped
        assert isinstance(inner, PerishableVectorEnv)
        return inner.action_masks()
