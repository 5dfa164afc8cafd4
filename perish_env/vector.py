"""Many copies of the environment, stepped in one compiled call."""

from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space

from perish_env import dynamics, rendering
from perish_env.errors import TooLargeError, unknown, whole_number
from perish_env.interface import RENDER_MODES, Interface, check_render_mode, resolve
from perish_env.problem import Problem

MAX_ENTRIES = 100_000_000
_MODES = {"nextstep": AutoresetMode.NEXT_STEP, "samestep": AutoresetMode.SAME_STEP}
_MASKS = tuple(f"_{key}" for key in dynamics.REPORT)


class PerishableVectorEnv(VectorEnv):
    """``PerishableEnv`` in ``num_envs`` copies, for ``gym.make_vec``. It takes the same arguments, and:

    Args:
        max_episode_steps: All copies are truncated together after this many steps, and restart from an empty
            shelf. None never truncates.
        autoreset_mode: ``"next_step"`` spends the step after a truncation on the reset: it ignores the actions,
            and has a reward of zero and an empty ``info``, so leave it out of averages. ``"same_step"`` resets
            at once, and puts the last observations and ``info`` in ``final_obs`` and ``final_info``.
    """

    def __init__(
        self,
        num_envs: int = 1,
        problem: Problem | str | None = None,
        *,
        continuous: bool = False,
        expected_reward: bool = False,
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> None:
        if "history" in keywords:
            raise ValueError('the native vector environment replays no history: use vectorization_mode="sync"')
        self.problem, self.continuous = resolve(problem, keywords), continuous
        self.num_envs = whole_number("num_envs", num_envs, 1)
        if self.num_envs * (self.problem.state_size + len(dynamics.REPORT)) > MAX_ENTRIES:
            raise TooLargeError(f"{num_envs:,} copies would hold over {MAX_ENTRIES:,} numbers: lower num_envs")
        # Gymnasium writes "no limit" as -1.
        unlimited = max_episode_steps in (None, -1)
        self.max_episode_steps = None if unlimited else whole_number("max_episode_steps", max_episode_steps, 1)
        mode = _MODES.get(str(getattr(autoreset_mode, "value", autoreset_mode)).lower().replace("_", ""))
        if mode is None:
            raise ValueError(unknown("autoreset_mode", autoreset_mode, ["next_step", "same_step"]))
        self.metadata = {"autoreset_mode": mode, "render_modes": RENDER_MODES, "render_fps": 4}
        self.render_mode = check_render_mode(render_mode)
        self._interface = Interface(self.problem, continuous, expected_reward)
        self._grid = self._interface.grid
        self.single_observation_space = self._interface.observation_space
        self.single_action_space = self._interface.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batch_space(self.single_action_space, self.num_envs)
        self._blank = np.zeros_like(self._restart(None))
        everywhere = np.ones(self.num_envs, bool)
        everywhere.flags.writeable = False  # Every step shares it.
        self._masks = dict.fromkeys(_MASKS, everywhere)

    def _restart(self, options: dict[str, Any] | None) -> np.ndarray:
        stock, self._day = self._interface.start(options)
        self._stock, self._steps = np.repeat(stock, self.num_envs, axis=0), 0
        return self._grid.observe(self._stock, self._day)

    def reset(self, *, seed: int | None = None, options: dict[str, Any] | None = None) -> tuple[Any, dict[str, Any]]:
        observations = self._restart(options)
        super().reset(seed=seed)
        return observations, {}

    def step(self, actions: Any) -> tuple[Any, Any, Any, Any, dict[str, Any]]:
        grid, count, day = self._grid, self.num_envs, self._day
        terminated, truncated = np.zeros(count, bool), np.zeros(count, bool)
        if self._steps == self.max_episode_steps:
            return self._restart(None), np.zeros(count), terminated, truncated, {}
        orders = self._interface.to_orders(actions, count)
        expected = (
            self._interface.expected_rewards(self._stock, orders, day) if self._interface.expected_reward else None
        )
        observations, demands = self._blank.copy(), grid.draw(self.np_random, count, day, stride=0)
        reports = dynamics.step_all(self._stock, orders, demands, grid.packed_settings, observations)
        if grid.days > 1:
            observations[:, -1] = self._day = grid.day_after(day)
        info: dict[str, Any] = dict(zip(dynamics.REPORT, reports, strict=True), **self._masks)
        rewards = -reports[-1] if expected is None else expected

        self._steps += 1
        if self._steps == self.max_episode_steps:
            truncated[:] = True
            if self.metadata["autoreset_mode"] == AutoresetMode.SAME_STEP:
                final = np.fromiter(observations, object, count)
                info = {
                    "final_obs": final,
                    "_final_obs": truncated.copy(),
                    "final_info": info,
                    "_final_info": truncated.copy(),
                }
                observations = self._restart(None)
        return observations, rewards, terminated, truncated, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        return tuple(rendering.render(self.render_mode, self._interface, row[:-1], self._day) for row in self._stock)
