"""A wrapper that takes the regime out of the observation, so that an agent must infer it from what it has seen."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import ArrayLike

from perish_env.errors import truth
from perish_env.spaces.interface import Info
from perish_env.spaces.views import View, Viewed, ViewedVector, check_comes_first
from perish_env.unwrapped import interface_of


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


class _WithoutTheRegime(View):
    def __init__(self, env: Any, show_sales: bool) -> None:
        super().__init__(env, "hide_regime")
        interface = interface_of(self.inner)
        if interface.grid.days == 1:
            raise ValueError("this environment has no regime to hide: give it Regimes of demand")
        check_comes_first(env, "hide_regime")
        self._shows_sales = truth("show_sales", show_sales)
        self._place = interface.state_size
        space = interface.observation_space
        most_sold = space.high[: self._place].sum() + self.inner.largest_order
        high = self._of(space.high, most_sold)
        self.observation_space = gymnasium.spaces.Box(self._of(space.low, 0), high if high.any() else high + most_sold)

    def _of(self, observations: np.ndarray, sales: ArrayLike) -> np.ndarray:
        if not self._shows_sales and observations.shape[-1] > 1:
            return np.delete(observations, self._place, axis=-1)
        shown = observations.copy()
        shown[..., self._place] = sales if self._shows_sales else 0
        return shown

    def first(self, observations: np.ndarray, restarted: ArrayLike) -> np.ndarray:
        return self._of(observations, 0)

    def later(self, observations: np.ndarray, period: Info) -> np.ndarray:
        return self._of(observations, period["sales"])


class HiddenRegime(Viewed):
    """One environment, without its regime."""

    def __init__(self, env: gymnasium.Env[np.ndarray, ArrayLike], show_sales: bool = False) -> None:
        super().__init__(env, _WithoutTheRegime(env, show_sales), show_sales=show_sales)


class HiddenRegimeVector(ViewedVector):
    """A native vector environment, without its regimes."""

    def __init__(self, env: VectorEnv, show_sales: bool = False) -> None:
        super().__init__(env, _WithoutTheRegime(env, show_sales))
