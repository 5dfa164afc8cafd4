"""Many copies of the environment, stepped in one compiled call."""

import collections
from collections.abc import Iterator, Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from perish_env.arrival import LifeGenerator
from perish_env.common.compiled import Integers, Reals
from perish_env.engine import dynamics
from perish_env.engine.caps import largest_action
from perish_env.engine.grid import UNLIMITED, Grid
from perish_env.errors import TooLargeError, unknown, whole_number
from perish_env.problem import Problem, grid_of
from perish_env.spaces import rendering
from perish_env.spaces.interface import (
    RENDER_MODES,
    Info,
    Interface,
    Options,
    ProblemLike,
    Reset,
    VectorStep,
    WritableSpec,
    batched_actions,
    check_render_mode,
    resolve,
)

MAX_ENTRIES = 100_000_000
_MODES = {"nextstep": AutoresetMode.NEXT_STEP, "samestep": AutoresetMode.SAME_STEP, "disabled": AutoresetMode.DISABLED}
_MASKS = tuple(f"_{key}" for key in dynamics.REPORT)
Problems = ProblemLike | Sequence[ProblemLike]


class PerishableVectorEnv(WritableSpec, VectorEnv):
    """``PerishableEnv`` in ``num_envs`` copies, for ``gym.make_vec``. It takes the same arguments, and:

    Args:
        problem: One for all, or a list with one for each copy. They may differ in demand and costs.
        max_episode_steps: A copy is truncated after this many steps, and restarts from an empty shelf. None never
            truncates.
        autoreset_mode: ``"next_step"`` spends the step after a truncation on the reset: it ignores the action, and
            it has no reward and no ``info``, so leave it out of averages. ``"same_step"`` resets at once, and puts
            the last observations and ``info`` in ``final_obs`` and ``final_info``. ``"disabled"`` waits for ``reset``.

    Copies that share a problem and the day of its cycle are stepped together, so it is fastest where all do.
    """

    def __init__(
        self,
        num_envs: int = 1,
        problem: Problems | None = None,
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
        self.num_envs = whole_number("num_envs", num_envs, 1)
        self.continuous = continuous
        problems = [resolve(given, keywords) for given in self._listed(problem, "problem")]
        if self.num_envs * (problems[0].state_size + len(dynamics.REPORT)) > MAX_ENTRIES:
            raise TooLargeError(f"{num_envs:,} copies would hold over {MAX_ENTRIES:,} numbers: lower num_envs")
        # Gymnasium writes "no limit" as -1.
        unlimited = max_episode_steps in (None, -1)
        self.max_episode_steps = None if unlimited else whole_number("max_episode_steps", max_episode_steps, 1)
        mode = _MODES.get(str(getattr(autoreset_mode, "value", autoreset_mode)).lower().replace("_", ""))
        if mode is None:
            raise ValueError(unknown("autoreset_mode", autoreset_mode, ["next_step", "same_step", "disabled"]))
        self.autoreset_mode = mode
        self.metadata = {"autoreset_mode": mode, "render_modes": RENDER_MODES, "render_fps": 4}
        self.render_mode = check_render_mode(render_mode)

        largest_order = max(largest_action(grid_of(distinct)) for distinct in set(problems))
        self._interface = first = Interface(problems[0], continuous, expected_reward, largest_order)
        self._grid = first.grid
        self._step = first.grid.step
        self.single_observation_space = first.observation_space
        self.single_action_space = first.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batched_actions(self.single_action_space, self.num_envs)

        self._everywhere = np.ones(self.num_envs, bool)
        self._everywhere.flags.writeable = False  # Every step shares it.
        self._masks = dict.fromkeys(_MASKS, self._everywhere)
        self._stock = np.zeros((self.num_envs, self._grid.size + 1), np.int64)
        self._days = np.zeros(self.num_envs, np.int64)
        self._blank = self._observe()
        self._clock = 0  # Steps so far.
        self._ends = np.zeros(self.num_envs, np.int64)  # The clock at which each copy is truncated.
        self._ended: np.ndarray | None = None  # The copies that await their reset, if any do.
        self._generators: dict[int, np.random.Generator] = {}  # Of the copies that have a seed of their own.
        self._for_lives = collections.defaultdict[int | None, LifeGenerator](LifeGenerator)
        self._no_lives = np.zeros((self.num_envs, 0))
        self._interfaces = [first]
        self._kinds = np.zeros(self.num_envs, np.int64)  # A kind indexes the interfaces.
        self._assign(problems if len(problems) > 1 else problems[0], self._everywhere)
        self._restart(self._everywhere)

    def _listed(self, values: Any, name: str) -> list[Any]:
        """A list with a value for each copy, or with the one value for all."""
        if not isinstance(values, list | tuple | np.ndarray):
            return [values]
        if len(values) != self.num_envs:
            raise ValueError(f"a list of {name}s must have one for each of {self.num_envs} copies, not {len(values)}")
        return list(values)

    @property
    def problems(self) -> tuple[Problem, ...]:
        """Each copy's problem."""
        return tuple(self._interfaces[kind].problem for kind in self._kinds.tolist())

    @property
    def problem(self) -> Problem:
        """The problem of all copies. Assign another, a dictionary of changes, or a list of those."""
        if len(self._interfaces) > 1:
            raise ValueError("the copies have different problems: see problems")
        return self._interface.problem

    @problem.setter
    def problem(self, problem: Problems) -> None:
        self._assign(problem, self._everywhere)

    @property
    def largest_order(self) -> float:
        """The order of the largest action, in real units."""
        return float(self._grid.to_units(self._interface.largest_order))

    def _assign(self, problems: Problems, where: np.ndarray) -> None:
        """Change some copies' problems. If one is refused, none changes."""
        listed = self._listed(problems, "problem")
        kinds = self._kinds.copy()
        interfaces = list(self._interfaces)
        if len(listed) == 1:
            changes = [(kind, listed[0], where & (kinds == kind)) for kind in np.unique(kinds[where]).tolist()]
        else:
            changes = [(kinds[row], listed[row], row) for row in np.flatnonzero(where).tolist()]
        known = {interface.problem: kind for kind, interface in enumerate(interfaces)}
        for kind, problem, rows in changes:
            interfaces.append(interfaces[kind].for_problem(problem))
            kinds[rows] = known.setdefault(interfaces[-1].problem, len(interfaces) - 1)
        used, places = np.unique(kinds, return_inverse=True)
        self._use([interfaces[kind] for kind in used.tolist()], places)

    def _use(self, interfaces: list[Interface], kinds: Integers) -> None:
        self._interfaces = interfaces
        self._kinds = kinds
        self._interface = interfaces[0]
        self._grid = interfaces[0].grid
        self._draws = max(interface.grid.draws for interface in self._interfaces)
        self._note_whether_alike()

    def _note_whether_alike(self) -> None:
        # The days of a cycle can differ in their order rules, which regimes share.
        same_rules = not self._grid.chain.is_cycle or bool((self._days == self._days[0]).all())
        self._are_alike = same_rules and len(self._interfaces) == 1 and not self._generators and self._ended is None

    def _observe(self) -> np.ndarray:
        return self._grid.observe(self._stock, self._days)

    def _restart(self, where: np.ndarray, start: tuple[Integers, Integers] | None = None) -> None:
        stock, days = start or (0, 0)
        np.copyto(self._stock, stock, where=where[:, None])
        np.copyto(self._days, days, where=where)
        self._ends[where] = self._clock + (self.max_episode_steps or UNLIMITED)
        self._first_end = int(self._ends.min())
        if self._ended is not None:
            waiting = self._ended & ~where
            self._ended = waiting if waiting.any() else None
        self._note_whether_alike()

    def _info(self, reports: Reals, where: np.ndarray) -> Info:
        masks = self._masks if where is self._everywhere else dict.fromkeys(_MASKS, where.copy())
        return dict(zip(dynamics.REPORT, reports, strict=True), **masks)

    def _no_reports(self) -> Reals:
        return np.zeros((len(dynamics.REPORT), self.num_envs))

    def reset(self, *, seed: Any = None, options: Options | None = None) -> Reset:
        """Restart all copies, or those of the option ``reset_mask``.

        One seed fixes one stream of demand for all. With a list, each copy meets the demand that a single environment
        would with its seed. So it does with one seed and a mask, where copy i takes seed + i. The options ``stock``
        and ``day`` are one for all, or have a row for each copy.
        """
        options = dict(options or {})
        where = np.asarray(options.pop("reset_mask", self._everywhere))
        if where.shape != (self.num_envs,) or where.dtype != bool:
            raise ValueError(f"reset_mask must hold True or False for each of {self.num_envs} copies")
        start = self._interface.start(options, self.num_envs)
        generators = self._own_generators(seed, where)
        if "problem" in options:
            self._assign(options["problem"], where)
        if generators is None:
            super().reset(seed=seed)
        self._generators = {} if generators is None else self._generators | generators
        self._restart(where, start)
        return self._observe(), self._info(self._no_reports(), where)

    def _own_generators(self, seed: Any, where: np.ndarray) -> dict[int, np.random.Generator] | None:
        """The new generators of single copies, or None where one seed is for all."""
        if seed is None:
            return {}
        if np.ndim(seed) == 0 and where.all():
            return None
        seeds = self._listed(seed, "seed") if np.ndim(seed) else range(seed, seed + self.num_envs)
        rows = [row for row in np.flatnonzero(where).tolist() if seeds[row] is not None]
        return {row: seeding.np_random(whole_number("seed", seeds[row]))[0] for row in rows}

    def action_masks(self) -> np.ndarray:
        """For each copy and action, whether the order is allowed now. ``action_space.sample`` takes it as it is."""
        masks = np.empty((self.num_envs, self._interface.largest_order + 1), bool)
        for interface, day, rows in self._groups(self._everywhere):
            masks[rows] = interface.masks(self._stock[rows, :-1], day)
        return masks

    def _groups(self, where: np.ndarray) -> Iterator[tuple[Interface, int, Integers]]:
        """The copies that share a problem and a day."""
        rows = np.flatnonzero(where)
        keys = self._kinds[rows] * self._grid.days + self._days[rows]
        order = np.argsort(keys, kind="stable")
        for group in np.split(rows[order], np.flatnonzero(np.diff(keys[order])) + 1):
            if group.size:
                yield self._interfaces[self._kinds[group[0]]], int(self._days[group[0]]), group

    def _advance(
        self, interface: Interface, days: Integers, stock: Integers, orders: Integers, uniforms: Reals, for_lives: Reals
    ) -> tuple[np.ndarray, Reals, Reals]:
        """Move on rows of ``stock`` that are alike, and their ``days``. Returns observations, rewards and reports."""
        grid = interface.grid
        observations = self._blank[: len(stock)].copy()
        expected = interface.expected_rewards(stock, orders, days) if interface.expected_reward else None
        demands, lives = self._disturbance(grid, days, uniforms, for_lives)
        reports = dynamics.step_all(stock, orders, demands, grid.settings_by_day[days[0]], observations, lives)
        if grid.days > 1:
            observations[:, -1] = days[:] = demands[:, dynamics.TOMORROW]
        return observations, -reports[-1] if expected is None else expected, reports

    def _disturbance(
        self, grid: Grid, days: Integers, uniforms: Reals, for_lives: Reals
    ) -> tuple[Integers, dynamics.Lives | None]:
        """The rows of demand and the lives that these uniform numbers stand for."""
        lives = None if grid.life_law is None else dynamics.Lives(grid.life_law, for_lives)
        return grid.invert(uniforms, days), lives

    def _draw_for_lives(self, running: np.ndarray) -> Reals:
        """Each copy's uniform numbers for its delivery's lives."""
        if self._grid.life_law is None:
            return self._no_lives
        uniforms = self._for_lives[None].beside(self.np_random).random((self.num_envs, self._grid.lifetime - 1))
        for row, generator in self._generators.items():
            if running[row]:
                uniforms[row] = self._for_lives[row].beside(generator).random(uniforms.shape[1])
        return uniforms

    def _step_alike(self, actions: ArrayLike) -> tuple[np.ndarray, Reals, Reals]:
        orders = self._interface.to_orders(actions, self.num_envs)
        uniforms = self.np_random.random((self.num_envs, self._draws))
        for_lives = self._draw_for_lives(self._everywhere)
        self._clock += 1
        return self._advance(self._interface, self._days, self._stock, orders, uniforms, for_lives)

    def _step_apart(self, actions: ArrayLike, running: np.ndarray) -> tuple[np.ndarray, Reals, Reals]:
        ended = self._ended
        rewards = np.zeros(self.num_envs)
        reports = self._no_reports()
        if ended is not None and self.autoreset_mode == AutoresetMode.DISABLED:
            raise gymnasium.error.ResetNeeded("a copy was truncated: reset it, with the option reset_mask")
        if running.any():
            orders = self._interface.to_orders(actions, self.num_envs)
            uniforms = self.np_random.random((self.num_envs, self._draws))
            for row, generator in self._generators.items():
                if running[row]:
                    draws = self._interfaces[self._kinds[row]].grid.draws
                    uniforms[row, :draws] = generator.random(draws)
            for_lives = self._draw_for_lives(running)
            for interface, _, rows in list(self._groups(running)):
                stock = self._stock[rows]
                days = self._days[rows]
                _, rewards[rows], reports[:, rows] = self._advance(
                    interface, days, stock, orders[rows], uniforms[rows], for_lives[rows]
                )
                self._stock[rows] = stock
                self._days[rows] = days
        self._clock += 1
        if ended is not None:
            self._restart(ended)
        return self._observe(), rewards, reports

    def step(self, actions: ArrayLike) -> VectorStep:
        running = self._everywhere if self._ended is None else ~self._ended
        if self._are_alike:
            observations, rewards, reports = self._step_alike(actions)
        else:
            observations, rewards, reports = self._step_apart(actions, running)
        terminated = np.zeros(self.num_envs, bool)
        info = self._info(reports, running) if running is self._everywhere or running.any() else {}
        if self._clock < self._first_end:
            return observations, rewards, terminated, np.zeros(self.num_envs, bool), info
        truncated = self._ends <= self._clock
        if self.autoreset_mode != AutoresetMode.SAME_STEP:
            self._ended = truncated.copy()
            self._are_alike = False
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
        self._restart(truncated)
        return self._observe(), rewards, terminated, truncated, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        copies = zip(self._stock, self._days.tolist(), strict=True)
        return tuple(rendering.render(self.render_mode, self._interface, row[:-1], day) for row, day in copies)
