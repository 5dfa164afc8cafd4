"""A wrapper that shows only what a shop sees of demand: its sales, and whether it sold out."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import ArrayLike

from perish_env.family import OF_DEMAND
from perish_env.spaces.interface import Info, Interface
from perish_env.spaces.views import View, Viewed, ViewedVector, check_comes_first
from perish_env.unwrapped import by_copy, interface_of


def hide_demand(env: Any) -> Any:
    """Wrap a single or native vector ``Perishable-v0``, so that demand must be learned from censored sales.

    The observation gains two last entries: the last period's sales, and 1 if that left the shelf empty. Both are 0
    after a reset. It loses any regime, and those of a ``Family``'s parameters that describe demand. ``info`` loses
    ``demand``, ``lost_sales``, ``shortage_cost`` and ``cost``.

    The reward is the shortage cost times sales, less the other costs. That exceeds the usual reward by the shortage
    cost times demand, which no policy changes, so it ranks policies as before.

    Args:
        env: The environment, from ``gym.make`` or ``gym.make_vec``.

    Returns:
        The wrapped environment, single or vector as ``env`` is.

    Raises:
        ValueError: If it has ``expected_reward``, or another wrapper has changed the observations.

    Examples:
        >>> import gymnasium as gym
        >>> from perish_env import hide_demand
        >>> env = hide_demand(gym.make("perish_env:Perishable-v0", demand="constant(9)", max_order=10))
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(4)
        >>> observation.tolist(), reward
        ([0.0, 0.0, 4.0, 1.0], 40.0)
    """
    return HiddenDemandVector(env) if isinstance(env, VectorEnv) else HiddenDemand(env)


def _shortage_cost(interface: Interface) -> float:
    return interface.problem.shortage_cost


def _is_left_over(interface: Interface) -> np.ndarray:
    """For each entry of an observation, whether it holds stock that the last period left."""
    return np.arange(interface.blank.size) < interface.grid.ages - 1


class SalesView(View):
    """What ``hide_demand`` shows. ``entry_names`` are as an ``Interface`` has them."""

    hidden = ("demand", "lost_sales", "shortage_cost", "cost")

    def __init__(self, env: Any) -> None:
        super().__init__(env, "hide_demand")
        check_comes_first(env, "hide_demand")
        interface = interface_of(self.inner)
        if interface.expected_reward:
            raise ValueError("expected_reward uses the distribution of demand: leave it off under hide_demand")
        secret = OF_DEMAND if interface.grid.chain.is_cycle else (*OF_DEMAND, "day")
        self._kept = np.flatnonzero([name not in secret for name in interface.entry_names])
        self.entry_names = [*(interface.entry_names[entry] for entry in self._kept), "sales", "sold_out"]
        space = interface.observation_space
        most_sold = space.high[: interface.state_size].sum() + self.inner.largest_order
        self.observation_space = gymnasium.spaces.Box(self._of(space.low, 0, 0), self._of(space.high, most_sold, 1))

    def _of(self, observations: np.ndarray, sales: ArrayLike, sold_out: ArrayLike) -> np.ndarray:
        shown = np.empty((*observations.shape[:-1], len(self.entry_names)), np.float32)
        shown[..., :-2] = observations[..., self._kept]
        shown[..., -2] = sales
        shown[..., -1] = sold_out
        return shown

    def inner_actions(self, actions: ArrayLike) -> ArrayLike:
        # A vector's step may end by drawing other problems.
        self._price = by_copy(self.inner, _shortage_cost)
        self._is_left_over = by_copy(self.inner, _is_left_over)
        return actions

    def first(self, observations: np.ndarray, restarted: ArrayLike) -> np.ndarray:
        return self._of(observations, 0, 0)

    def later(self, observations: np.ndarray, period: Info) -> np.ndarray:
        # Whether a sale was lost would tell a demand that just emptied the shelf from a larger one.
        left = (observations * self._is_left_over).sum(axis=-1) + period["waste"]
        return self._of(observations, period["sales"], left == 0)

    def rewards(self, rewards: Any, period: Info) -> Any:
        costs = period["purchase_cost"] + period["fixed_order_cost"] + period["holding_cost"] + period["waste_cost"]
        return self._price * period["sales"] - costs


class HiddenDemand(Viewed):
    """One environment, without its demand."""

    def __init__(self, env: gymnasium.Env[np.ndarray, ArrayLike]) -> None:
        super().__init__(env, SalesView(env))


class HiddenDemandVector(ViewedVector):
    """A native vector environment, without its demand."""

    def __init__(self, env: VectorEnv) -> None:
        super().__init__(env, SalesView(env))
