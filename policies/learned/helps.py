"""Wrappers that make learning easier. ``info`` keeps the true cost, and so does every score."""

from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv, VectorWrapper
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from perish_env import PerishableEnv
from perish_env.errors import UnsupportedError, truth
from perish_env.problem import grid_of
from perish_env.spaces import interface
from perish_env.spaces.interface import Options, Reset, Step, VectorStep
from perish_env.unwrapped import Core, allowed, awaiting_reset, copies_by_problem, interface_of, states_and_days
from perish_env.vector import PerishableVectorEnv
from policies.agents.layers import Env
from policies.base import Policy
from policies.heuristic import externality_policy
from policies.learned.coding import Coding, check_own_actions
from policies.learned.family_helps import HelpedFamily, HelpedFamilyVector, sales_view_of


def with_helps(env: Env, *, scale: bool = False, residual: bool | Policy = False, memory: bool = False) -> Env:
    """Wrap a single or native vector ``Perishable-v0``, which may have a ``Family``, or be under ``hide_demand``.

    Args:
        env: The environment, from ``gym.make`` or ``gym.make_vec``.
        scale: Centre and scale observations, rewards and continuous actions, and give the day as one-hot.
        residual: Make the action a correction to the externality policy's order, or to a given policy's.
        memory: Under ``hide_demand``, add four figures of the episode's n periods that had stock: the mean and the
            standard deviation of their sales, the share that sold out, and 1/√(n + 1).

    Returns:
        The wrapped environment, single or vector as ``env`` is. Its actions follow a change of problem.
    """
    inner = getattr(env, "unwrapped", None)
    if isinstance(inner, Core):
        grid_of(interface_of(inner).problem, "with_helps")
    if not isinstance(inner, PerishableEnv | PerishableVectorEnv):
        raise TypeError(f"with_helps takes a single or native vector Perishable-v0, not {env!r:.60}")
    is_hidden = sales_view_of(env) is not None
    if truth("memory", memory) and not is_hidden:
        raise ValueError("memory is of hidden demand: wrap the environment in hide_demand first")
    if is_hidden or inner.family:
        if isinstance(residual, Policy):
            raise UnsupportedError("a given policy is for one known demand: use residual=True with a Family")
        helped = HelpedFamilyVector if isinstance(env, VectorEnv) else HelpedFamily
        return helped(env, truth("scale", scale), truth("residual", residual), bool(memory))
    if (env.observation_space, env.action_space) != (inner.observation_space, inner.action_space):
        raise ValueError("with_helps must come before any wrapper that changes observations or actions")
    check_own_actions(inner.problem, inner.largest_order, "with_helps")
    base = residual if isinstance(residual, Policy) else None
    if base is None and truth("residual", residual):
        base = externality_policy(inner.problem)
    coding = Coding.make(inner.problem, inner.continuous, scale, base)
    wrapper = HelpedVectorEnv if isinstance(env, VectorEnv) else HelpedEnv
    return wrapper(env, coding, refits_the_base=base is not None and base is not residual)


class _FollowsTheProblem:
    """What both wrappers share."""

    env: Env

    def _start_with(self, coding: Coding, refits_the_base: bool) -> None:
        self._first = self._present = coding
        self._refits_the_base = refits_the_base
        self._inner = self.env.unwrapped

    @property
    def coding(self) -> Coding:
        """That for the problem which the environment has now."""
        first = self._first
        (problem, _), *others = copies_by_problem(self._inner)
        if others and first.is_for_one_problem:
            raise UnsupportedError(
                "with_helps fits these actions to one problem, and the copies now have several: wrap each copy "
                "by itself, in a SyncVectorEnv or a DummyVecEnv"
            )
        if problem is not self._present.problem and problem != self._present.problem:
            self._present = first if problem == first.problem else first.for_problem(problem, self._refits_the_base)
        return self._present


def _translate(coding: Coding, inner: Core, actions: ArrayLike) -> np.ndarray:
    """The actions for the environment underneath."""
    states, days = states_and_days(inner)
    checked = coding.interface.checked(actions, len(states), round(coding.high - coding.low))
    orders = coding.orders(checked, states, days)
    return coding.interface.to_actions(orders)


def _masks(coding: Coding, inner: Core) -> np.ndarray:
    """For each copy and each of the agent's actions, whether its order is allowed."""
    if coding.continuous:
        raise ValueError("action masks are for discrete actions: leave continuous off")
    states, days = states_and_days(inner)
    count = round(coding.high - coding.low) + 1
    orders = coding.orders(np.tile(np.arange(count), len(states)), states.repeat(count, axis=0), days.repeat(count))
    return allowed(inner, orders.reshape(len(states), count))


class HelpedEnv(
    _FollowsTheProblem,
    gymnasium.Wrapper[np.ndarray, ArrayLike, np.ndarray, ArrayLike],
    gymnasium.utils.RecordConstructorArgs,
):
    """One environment, seen through ``coding``."""

    def __init__(
        self, env: gymnasium.Env[np.ndarray, ArrayLike], coding: Coding, refits_the_base: bool = False
    ) -> None:
        gymnasium.utils.RecordConstructorArgs.__init__(
            self, coding=coding, refits_the_base=refits_the_base, _disable_deepcopy=True
        )
        super().__init__(env)
        self._start_with(coding, refits_the_base)
        self.observation_space = coding.observation_space
        self.action_space = coding.action_space

    def reset(self, *, seed: int | None = None, options: Options | None = None) -> Reset:
        observation, info = self.env.reset(seed=seed, options=options)
        return self.coding.encode(observation[None])[0], info

    def step(self, action: ArrayLike) -> Step:
        coding = self.coding
        inner_action = _translate(coding, self._inner, action)[0]
        observation, reward, terminated, truncated, info = self.env.step(inner_action)
        scaled = (float(reward) + coding.cost_centre) / coding.cost_spread
        return coding.encode(observation[None])[0], scaled, terminated, truncated, info

    def action_masks(self) -> np.ndarray:
        """Whether each action's order is allowed now."""
        return np.asarray(_masks(self.coding, self._inner)[0])


class HelpedVectorEnv(_FollowsTheProblem, VectorWrapper):
    """A native vector environment, seen through ``coding``."""

    def __init__(self, env: VectorEnv, coding: Coding, refits_the_base: bool = False) -> None:
        super().__init__(env)
        self._start_with(coding, refits_the_base)
        self.single_observation_space = coding.observation_space
        self.single_action_space = coding.action_space
        self.observation_space = batch_space(coding.observation_space, env.num_envs)
        self.action_space = interface.batched_actions(coding.action_space, env.num_envs)

    def reset(self, *, seed: Any = None, options: Options | None = None) -> Reset:
        observations, info = self.env.reset(seed=seed, options=options)
        return self.coding.encode(observations), info

    def step(self, actions: ArrayLike) -> VectorStep:
        coding = self.coding
        inner = self._inner
        only_resets = awaiting_reset(inner)
        observations, rewards, terminated, truncated, info = self.env.step(_translate(coding, inner, actions))
        rewards = np.where(only_resets, 0.0, (rewards + coding.cost_centre) / coding.cost_spread)
        if "final_obs" in info:
            ended = info["_final_obs"]
            final = coding.encode(np.stack(info["final_obs"][ended]))
            info["final_obs"][ended] = np.fromiter(final, object, len(final))
        return coding.encode(observations), rewards, terminated, truncated, info

    def action_masks(self) -> np.ndarray:
        """For each copy and action, whether the order is allowed now."""
        return _masks(self.coding, self._inner)
