"""What every native vector environment does: seeding its copies, truncating them, and starting them again."""

from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from perish_env.common.compiled import Integers, Reals
from perish_env.engine.grid import UNLIMITED
from perish_env.errors import TooLargeError, unknown, whole_number
from perish_env.spaces.interface import Info, Options, VectorStep, batched_actions
from perish_env.spaces.members import MAX_ENTRIES

_MODES = {"nextstep": AutoresetMode.NEXT_STEP, "samestep": AutoresetMode.SAME_STEP, "disabled": AutoresetMode.DISABLED}


class Copies(VectorEnv):
    """Each copy begins in the state ``start``. ``report`` names the figures of ``info``."""

    def __init__(
        self,
        num_envs: int,
        max_episode_steps: int | None,
        autoreset_mode: AutoresetMode | str,
        start: Integers,
        report: Sequence[str],
    ) -> None:
        self.num_envs = whole_number("num_envs", num_envs, 1)
        if self.num_envs * (start.size + len(report)) > MAX_ENTRIES:
            raise TooLargeError(f"{num_envs:,} copies would hold over {MAX_ENTRIES:,} numbers: lower num_envs")
        # Gymnasium writes "no limit" as -1.
        unlimited = max_episode_steps in (None, -1)
        self.max_episode_steps = None if unlimited else whole_number("max_episode_steps", max_episode_steps, 1)
        mode = _MODES.get(str(getattr(autoreset_mode, "value", autoreset_mode)).lower().replace("_", ""))
        if mode is None:
            raise ValueError(unknown("autoreset_mode", autoreset_mode, ["next_step", "same_step", "disabled"]))
        self.autoreset_mode = mode
        self.metadata = {"autoreset_mode": mode}
        self.report = tuple(report)
        self._everywhere = np.ones(self.num_envs, bool)
        self._everywhere.flags.writeable = False  # Every step shares it.
        self._masks = {f"_{key}": self._everywhere for key in report}
        self._start = np.append(start, 0)
        self._stock = np.tile(self._start, (self.num_envs, 1))
        self._days = np.zeros(self.num_envs, np.int64)
        self._clock = 0  # Steps so far.
        self._ends = np.zeros(self.num_envs, np.int64)  # The clock at which each copy is truncated.
        self._ended: np.ndarray | None = None  # The copies that await their reset, if any do.
        self._generators: dict[int, np.random.Generator] = {}  # Of the copies that have a seed of their own.

    def _set_spaces(self, observation_space: gymnasium.Space[Any], action_space: gymnasium.Space[Any]) -> None:
        self.single_observation_space = observation_space
        self.single_action_space = action_space
        self.observation_space = batch_space(observation_space, self.num_envs)
        self.action_space = batched_actions(action_space, self.num_envs)

    def _observe(self) -> np.ndarray:
        raise NotImplementedError

    def _advance(self, actions: ArrayLike, running: np.ndarray) -> tuple[np.ndarray, Reals, Reals]:
        """Move the ``running`` copies on. Returns observations, rewards, and a row for each figure of the report."""
        raise NotImplementedError

    def _draw_members(self, where: np.ndarray) -> None:
        """Give these copies new problems, if they are drawn."""

    def _listed(self, values: Any, name: str) -> list[Any]:
        """A list with a value for each copy, or with the one value for all."""
        if not isinstance(values, list | tuple | np.ndarray):
            return [values]
        if len(values) != self.num_envs:
            raise ValueError(f"a list of {name}s must have one for each of {self.num_envs} copies, not {len(values)}")
        return list(values)

    def _restart(self, where: np.ndarray, start: tuple[Integers, Integers] | None = None) -> None:
        stock, days = start or (self._start, 0)
        np.copyto(self._stock, stock, where=where[:, None])
        np.copyto(self._days, days, where=where)
        self._ends[where] = self._clock + (self.max_episode_steps or UNLIMITED)
        self._first_end = int(self._ends.min())
        if self._ended is not None:
            waiting = self._ended & ~where
            self._ended = waiting if waiting.any() else None

    def _info(self, reports: Reals, where: np.ndarray) -> Info:
        masks = self._masks if where is self._everywhere else dict.fromkeys(self._masks, where.copy())
        return dict(zip(self.report, reports, strict=True), **masks)

    def _no_reports(self) -> Reals:
        return np.zeros((len(self.report), self.num_envs))

    def _with_a_mask(self, options: Options | None) -> tuple[Options, np.ndarray]:
        """The other options of a reset, and the copies that it is for."""
        others = dict(options or {})
        where = np.asarray(others.pop("reset_mask", self._everywhere))
        if where.shape != (self.num_envs,) or where.dtype != bool:
            raise ValueError(f"reset_mask must hold True or False for each of {self.num_envs} copies")
        return others, where

    def _own_generators(self, seed: Any, where: np.ndarray) -> dict[int, np.random.Generator] | None:
        """The new generators of single copies, or None where one seed is for all."""
        if seed is None:
            return {}
        if np.ndim(seed) == 0 and where.all():
            return None
        seeds = self._listed(seed, "seed") if np.ndim(seed) else range(seed, seed + self.num_envs)
        rows = [row for row in np.flatnonzero(where).tolist() if seeds[row] is not None]
        return {row: seeding.np_random(whole_number("seed", seeds[row]))[0] for row in rows}

    def _seed(self, seed: Any, generators: dict[int, np.random.Generator] | None) -> None:
        if generators is None:
            super().reset(seed=seed)
        self._generators = {} if generators is None else self._generators | generators

    def _advance_or_restart(self, actions: ArrayLike, ended: np.ndarray) -> tuple[np.ndarray, Reals, Reals]:
        """``_advance``, where some copies spend the step on their reset."""
        if self.autoreset_mode == AutoresetMode.DISABLED:
            raise gymnasium.error.ResetNeeded("a copy was truncated: reset it, with the option reset_mask")
        rewards = np.zeros(self.num_envs)
        reports = self._no_reports()
        if not ended.all():
            _, rewards, reports = self._advance(actions, ~ended)
        self._clock += 1
        self._draw_members(ended)
        self._restart(ended)
        return self._observe(), rewards, reports

    def step(self, actions: ArrayLike) -> VectorStep:
        if self._ended is None:
            running = self._everywhere
            observations, rewards, reports = self._advance(actions, running)
            self._clock += 1
        else:
            running = ~self._ended
            observations, rewards, reports = self._advance_or_restart(actions, self._ended)
        terminated = np.zeros(self.num_envs, bool)
        info = self._info(reports, running) if running is self._everywhere or running.any() else {}
        if self._clock < self._first_end:
            return observations, rewards, terminated, np.zeros(self.num_envs, bool), info
        truncated = self._ends <= self._clock
        if self.autoreset_mode != AutoresetMode.SAME_STEP:
            self._ended = truncated.copy()
            return observations, rewards, terminated, truncated, info
        final = np.full(self.num_envs, None, object)
        for row in np.flatnonzero(truncated).tolist():
            final[row] = observations[row]
        info = self._info(np.where(truncated, 0.0, reports), self._everywhere) | {
            "final_obs": final,
            "_final_obs": truncated.copy(),
            "final_info": self._info(np.where(truncated, reports, 0.0), truncated),
            "_final_info": truncated.copy(),
        }
        self._draw_members(truncated)
        self._restart(truncated)
        return self._observe(), rewards, terminated, truncated, info
