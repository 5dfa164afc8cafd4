"""An environment's insides, for wrappers and scorers that need them in grid steps and not as observations."""

import functools
from typing import Any

import numpy as np

from perish_env import dynamics
from perish_env.common.compiled import Integers
from perish_env.env import PerishableEnv
from perish_env.interface import Interface
from perish_env.ordering import Luck
from perish_env.problem import Problem, grid_of
from perish_env.vector import PerishableVectorEnv


def states_and_days(env: PerishableEnv | PerishableVectorEnv) -> tuple[Integers, Integers]:
    """The state and the day of each copy."""
    states = np.ascontiguousarray(env._stock[:, :-1])
    return states, np.array([env._day], np.int64) if isinstance(env, PerishableEnv) else env._days.copy()


def awaiting_reset(env: PerishableVectorEnv) -> np.ndarray:
    """The copies whose next step only resets them."""
    return np.zeros(env.num_envs, bool) if env._ended is None else env._ended.copy()


def allowed(env: PerishableEnv | PerishableVectorEnv, orders: Integers) -> np.ndarray:
    """Whether each order in a copy's row of ``orders`` is allowed now."""
    return np.take_along_axis(np.atleast_2d(env.action_masks()), orders, axis=1)


class Script:
    """Stands in for environments' ``reset`` and ``step``, so that their wrappers see a run that is made elsewhere.

    Attributes:
        state, day: Where the next call starts.
        luck: The demand and the lives of the next step.
        orders: What the steps have asked for, in grid steps.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.grid = problem, grid_of(problem)
        self.state, self.day, self.luck = np.zeros(self.grid.size, np.int64), 0, Luck()
        self.orders: list[int] = []

    def attributes_for(self, env: PerishableEnv | PerishableVectorEnv) -> dict[str, Any]:
        """What ``env`` needs in place of its own attributes, to follow this script."""
        interface = Interface(self.problem, env.continuous, False, env._interface.largest_order)
        own = {"_stock": env._stock.copy(), "_interface": interface, "_grid": self.grid}
        own["_np_random"] = np.random.default_rng(0)
        if isinstance(env, PerishableVectorEnv):
            own |= {"_days": env._days.copy(), "_interfaces": [interface], "_kinds": 0 * env._kinds, "_ended": None}
        return own | {"reset": functools.partial(self._reset, env), "step": functools.partial(self._step, env)}

    def place(self, env: Any) -> None:
        """Give ``env`` the script's state."""
        env._stock[:, :-1] = self.state
        self._set_day(env, self.day)

    def _set_day(self, env: Any, day: int) -> None:
        if isinstance(env, PerishableVectorEnv):
            env._days[:] = day
        else:
            env._day = day

    def _reset(self, env: Any, *, seed: int | None = None, options: Any = None) -> tuple[Any, dict[str, Any]]:
        if seed is not None:  # Wrappers draw from the environment's generator.
            env._np_random = np.random.default_rng(seed)
        self.place(env)
        observations, *_, info = self._returned(env, self.day, np.zeros((len(dynamics.REPORT), len(env._stock))))
        return observations, info

    def _step(self, env: Any, actions: Any) -> tuple[Any, ...]:
        grid, count = self.grid, len(env._stock)
        orders, demands = env._interface.to_orders(actions, count), np.array([self.luck[:2]] * count, np.int64)
        lives = self.luck.lives and self.luck.lives._replace(uniforms=self.luck.lives.uniforms.repeat(count, axis=0))
        self.orders.append(int(orders[0]))
        unused = np.zeros((count, max(grid.size, 1)), np.float32)
        reports = dynamics.step_all(env._stock, orders, demands, grid.settings_by_day[self.day], unused, lives)
        self._set_day(env, grid.day_after(self.day))
        return self._returned(env, grid.day_after(self.day), reports)

    def _returned(self, env: Any, day: int, reports: Any) -> tuple[Any, ...]:
        observations = self.grid.observe(env._stock, day)
        if isinstance(env, PerishableVectorEnv):
            never = np.zeros(env.num_envs, bool)
            return observations, -reports[-1], never, never.copy(), env._info(reports, env._everywhere)
        info = dict(zip(dynamics.REPORT, reports[:, 0].tolist(), strict=True))
        return observations[0], -info["cost"], False, False, info
