"""Many copies of the environment, stepped in one compiled call."""

import collections
from collections.abc import Sequence
from typing import Any

import gymnasium
import numpy as np
from gymnasium.utils import seeding
from gymnasium.vector import AutoresetMode, VectorEnv
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from perish_env.arrival import SideStream
from perish_env.common.compiled import Integers, Reals
from perish_env.engine import dynamics
from perish_env.engine.caps import largest_action
from perish_env.engine.grid import UNLIMITED
from perish_env.errors import TooLargeError, unknown, whole_number
from perish_env.family import Family
from perish_env.problem import Problem, grid_of
from perish_env.spaces import rendering
from perish_env.spaces.interface import (
    NO_PROBLEM_OF_ITS_OWN,
    RENDER_MODES,
    Info,
    Interface,
    Options,
    ProblemLike,
    Reset,
    VectorStep,
    WritableSpec,
    batched_actions,
    check_padding,
    check_render_mode,
    family_of,
    resolve,
)
from perish_env.spaces.members import MAX_ENTRIES, Members

_MODES = {"nextstep": AutoresetMode.NEXT_STEP, "samestep": AutoresetMode.SAME_STEP, "disabled": AutoresetMode.DISABLED}
_MASKS = tuple(f"_{key}" for key in dynamics.REPORT)
Problems = ProblemLike | Sequence[ProblemLike]


class PerishableVectorEnv(WritableSpec, VectorEnv):
    """``PerishableEnv`` in ``num_envs`` copies, for ``gym.make_vec``. It takes the same arguments, and:

    Args:
        problem: One for all, or a list with one for each copy. They may differ in demand and costs. From a
            ``Family``, each copy draws its own at each of its resets.
        max_episode_steps: A copy is truncated after this many steps, and restarts from an empty shelf. None never
            truncates.
        autoreset_mode: ``"next_step"`` spends the step after a truncation on the reset: it ignores the action, and
            it has no reward and no ``info``, so leave it out of averages. ``"same_step"`` resets at once, and puts
            the last observations and ``info`` in ``final_obs`` and ``final_info``. ``"disabled"`` waits for ``reset``.
    """

    def __init__(
        self,
        num_envs: int = 1,
        problem: Problems | Family | None = None,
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
        family = family_of(problem, keywords)
        problems = list(family or (resolve(given, keywords) for given in self._listed(problem, "problem")))
        if self.num_envs * ((family or problems[0]).state_size + len(dynamics.REPORT)) > MAX_ENTRIES:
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

        largest_order = None if family else max(largest_action(grid_of(distinct)) for distinct in set(problems))
        first = Interface(problems[0], continuous, expected_reward, largest_order, family)
        self._step = first.grid.step
        self.single_observation_space = first.observation_space
        self.single_action_space = first.action_space
        self.observation_space = batch_space(self.single_observation_space, self.num_envs)
        self.action_space = batched_actions(self.single_action_space, self.num_envs)

        self._everywhere = np.ones(self.num_envs, bool)
        self._everywhere.flags.writeable = False  # Every step shares it.
        self._masks = dict.fromkeys(_MASKS, self._everywhere)
        self._stock = np.zeros((self.num_envs, first.state_size + 1), np.int64)
        self._days = np.zeros(self.num_envs, np.int64)
        self._clock = 0  # Steps so far.
        self._ends = np.zeros(self.num_envs, np.int64)  # The clock at which each copy is truncated.
        self._ended: np.ndarray | None = None  # The copies that await their reset, if any do.
        self._generators: dict[int, np.random.Generator] = {}  # Of the copies that have a seed of their own.
        self._for_lives = collections.defaultdict[int | None, SideStream](SideStream)
        self._for_members = collections.defaultdict[int | None, SideStream](SideStream)
        self._no_lives = np.zeros((self.num_envs, 0))
        self._drawn_from = family  # Its members are the first kinds.
        self._use(list(map(first.with_problem, family or problems[:1])), np.zeros(self.num_envs, np.int64))
        if not family and len(problems) > 1:
            self._assign(problems, self._everywhere)
        self._restart(self._everywhere)

    def _listed(self, values: Any, name: str) -> list[Any]:
        """A list with a value for each copy, or with the one value for all."""
        if not isinstance(values, list | tuple | np.ndarray):
            return [values]
        if len(values) != self.num_envs:
            raise ValueError(f"a list of {name}s must have one for each of {self.num_envs} copies, not {len(values)}")
        return list(values)

    @property
    def family(self) -> Family | None:
        """That of its problems, if it has one."""
        return self._interface.family

    @property
    def problems(self) -> tuple[Problem, ...]:
        """Each copy's problem."""
        return tuple(self._members.interfaces[kind].problem for kind in self._kinds.tolist())

    @property
    def problem(self) -> Problem:
        """The problem of all copies. Assign another, a dictionary of changes, or a list of those."""
        if (self._kinds != self._kinds[0]).any():
            raise ValueError("the copies have different problems: see problems")
        return self._members.interfaces[self._kinds[0]].problem

    @problem.setter
    def problem(self, problem: Problems) -> None:
        if self._drawn_from:
            raise ValueError(NO_PROBLEM_OF_ITS_OWN)
        self._assign(problem, self._everywhere)

    @property
    def largest_order(self) -> float:
        """The order of the largest action, in real units."""
        return float(self._grid.to_units(self._interface.largest_order))

    def _assign(self, problems: Problems, where: np.ndarray) -> None:
        """Change some copies' problems. If one is refused, none changes."""
        listed = self._listed(problems, "problem")
        kinds = self._kinds.copy()
        interfaces = list(self._members.interfaces)
        if len(listed) == 1:
            changes = [(kind, listed[0], where & (kinds == kind)) for kind in np.unique(kinds[where]).tolist()]
        else:
            changes = [(kinds[row], listed[row], row) for row in np.flatnonzero(where).tolist()]
        known = {interface.problem: kind for kind, interface in enumerate(interfaces)}
        for kind, problem, rows in changes:
            interfaces.append(interfaces[kind].for_problem(problem))
            kinds[rows] = known.setdefault(interfaces[-1].problem, len(interfaces) - 1)
        used = np.union1d(np.arange(len(self._drawn_from or ()), dtype=np.int64), kinds)
        self._use([interfaces[kind] for kind in used.tolist()], np.searchsorted(used, kinds).astype(np.int64))

    def _use(self, interfaces: list[Interface], kinds: Integers) -> None:
        self._members = Members(interfaces)
        self._kinds = kinds
        self._blanks = self._members.blanks[kinds]
        self._interface = interfaces[0]
        self._grid = interfaces[0].grid
        self._note_whether_alike()

    def _note_whether_alike(self) -> None:
        # The days of a cycle can differ in their order rules, which regimes share.
        same_rules = not self._grid.chain.is_cycle or bool((self._days == self._days[0]).all())
        self._are_alike = same_rules and len(self._members.interfaces) == 1 and self._ended is None

    def _observe(self) -> np.ndarray:
        return self._interface.observe(self._stock, self._days, self._blanks)

    def _draw_members(self, where: np.ndarray) -> None:
        """Give these copies new members of the family, if there is one, and empty shelves."""
        if self._drawn_from is None:
            return
        count = len(self._drawn_from)
        kinds = self._for_members[None].beside(self.np_random).integers(count, size=self.num_envs)
        for row, generator in self._generators.items():
            if where[row]:
                kinds[row] = self._for_members[row].beside(generator).integers(count)
        np.copyto(self._kinds, kinds, where=where)
        self._blanks = self._members.blanks[self._kinds]
        self._stock[where] = 0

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
        stock, days = self._interface.start(options, self.num_envs)
        generators = self._own_generators(seed, where)
        if self._drawn_from is None and "problem" in options:
            self._assign(options["problem"], where)
        if generators is None:
            super().reset(seed=seed)
        self._generators = {} if generators is None else self._generators | generators
        self._draw_members(where)
        if self._drawn_from and "problem" in options:
            self._assign(options["problem"], where)
        if "stock" in options:
            check_padding(stock[where], self._members.sizes[self._kinds[where]])
        self._restart(where, (stock[:, : self._stock.shape[1]], days))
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
        return self._interface.masks(self._stock, self._kinds, self._days, self._members.settings)

    def _expected_rewards(self, orders: Integers) -> Reals:
        if len(self._members.interfaces) == 1:
            return self._interface.expected_rewards(self._stock, orders, self._days)
        rewards = np.empty(self.num_envs)
        for kind in np.unique(self._kinds).tolist():
            rows = self._kinds == kind
            interface = self._members.interfaces[kind]
            rewards[rows] = interface.expected_rewards(self._stock[rows], orders[rows], self._days[rows])
        return rewards

    def _disturbance(self, running: np.ndarray) -> tuple[Integers, Reals]:
        """Each copy's row of demand, and its uniform numbers for its delivery's lives."""
        members = self._members
        uniforms = self.np_random.random((self.num_envs, members.draws))
        for row, generator in self._generators.items():
            if running[row]:
                draws = members.interfaces[self._kinds[row]].grid.draws
                uniforms[row, :draws] = generator.random(draws)
        if self._are_alike:
            return self._grid.invert(uniforms, self._days), self._draw_for_lives(running)
        demands = dynamics.invert_each(uniforms, *members.inversion, self._kinds, self._days)
        return demands, self._draw_for_lives(running)

    def _draw_for_lives(self, running: np.ndarray) -> Reals:
        """Each copy's uniform numbers for its delivery's lives."""
        if self._grid.life_law is None:
            return self._no_lives
        uniforms = self._for_lives[None].beside(self.np_random).random((self.num_envs, self._grid.lifetime - 1))
        for row, generator in self._generators.items():
            if running[row]:
                uniforms[row] = self._for_lives[row].beside(generator).random(uniforms.shape[1])
        return uniforms

    def _advance(self, actions: ArrayLike, running: np.ndarray) -> tuple[np.ndarray, Reals, Reals]:
        """Move the ``running`` copies on. Returns observations, rewards and reports."""
        grid = self._grid
        orders = self._interface.to_orders(actions, self.num_envs)
        expected = self._expected_rewards(orders) * running if self._interface.expected_reward else None
        demands, for_lives = self._disturbance(running)
        observations = self._blanks.copy()
        if self._are_alike:
            lives = None if grid.life_law is None else dynamics.Lives(grid.life_law, for_lives)
            settings = grid.settings_by_day[self._days[0]]
            reports = dynamics.step_all(self._stock, orders, demands, settings, observations, lives)
        else:
            members = self._members
            copies = self._stock, orders, demands, self._kinds, self._days, running
            rules = members.sizes, members.settings
            reports = dynamics.step_each(*copies, *rules, observations, members.life_laws, for_lives)
        if grid.days > 1:
            np.copyto(self._days, demands[:, dynamics.TOMORROW], where=running)
            observations[:, self._interface.state_size] = self._days
        return observations, -reports[-1] if expected is None else expected, reports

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
        self._draw_members(truncated)
        self._restart(truncated)
        return self._observe(), rewards, terminated, truncated, info

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        frames = []
        for row, kind, day in zip(self._stock, self._kinds.tolist(), self._days.tolist(), strict=True):
            interface = self._members.interfaces[kind]
            frames.append(rendering.render(self.render_mode, interface, row[: interface.grid.size], day))
        return tuple(frames)
