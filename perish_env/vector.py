"""Many copies of the environment, stepped in one compiled call."""

import collections
from collections.abc import Sequence
from typing import Any

import numpy as np
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike

from perish_env.arrival import SideStream
from perish_env.common.compiled import Integers, Reals
from perish_env.engine import dynamics
from perish_env.engine.caps import largest_action
from perish_env.env import NO_PROBLEM_OF_ITS_OWN, OfAProblem
from perish_env.errors import whole_number
from perish_env.family import Family
from perish_env.model_env import ModelVectorEnv, model_in
from perish_env.problem import Problem, grid_of
from perish_env.spaces.copies import Copies
from perish_env.spaces.interface import Interface, Options, ProblemLike, Reset, check_padding, family_of, resolve
from perish_env.spaces.members import Members
from perish_env.spaces.rendering import RENDER_MODES, check_render_mode, frame

Problems = ProblemLike | Sequence[ProblemLike]


class PerishableVectorEnv(OfAProblem, Copies):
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

    def __new__(cls, num_envs: Any = 1, problem: Any = None, *others: Any, **keywords: Any) -> Any:
        model = model_in(problem) if cls is PerishableVectorEnv else None
        return ModelVectorEnv(num_envs, model, **keywords) if model else super().__new__(cls)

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
        start = np.zeros((family or problems[0]).state_size, np.int64)
        super().__init__(num_envs, max_episode_steps, autoreset_mode, start, dynamics.REPORT)
        self.metadata |= {"render_modes": RENDER_MODES, "render_fps": 4}
        self.render_mode = check_render_mode(render_mode)

        largest_order = None if family else max(largest_action(grid_of(distinct)) for distinct in set(problems))
        first = Interface(problems[0], continuous, expected_reward, largest_order, family)
        self._step = first.grid.step
        self._set_spaces(first.observation_space, first.action_space)
        self._for_lives = collections.defaultdict[int | None, SideStream](SideStream)
        self._for_members = collections.defaultdict[int | None, SideStream](SideStream)
        self._no_lives = np.zeros((self.num_envs, 0))
        self._drawn_from = family  # Its members are the first kinds.
        self._use(list(map(first.with_problem, family or problems[:1])), np.zeros(self.num_envs, np.int64))
        if not family and len(problems) > 1:
            self._assign(problems, self._everywhere)
        self._restart(self._everywhere)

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
        self._are_alike = same_rules and len(self._members.interfaces) == 1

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
        super()._restart(where, start)
        self._note_whether_alike()

    def reset(self, *, seed: Any = None, options: Options | None = None) -> Reset:
        """Restart all copies, or those of the option ``reset_mask``.

        One seed fixes one stream of demand for all. With a list, each copy meets the demand that a single environment
        would with its seed. So it does with one seed and a mask, where copy i takes seed + i. The options ``stock``
        and ``day`` are one for all, or have a row for each copy.
        """
        options, where = self._with_a_mask(options)
        stock, days = self._interface.start(options, self.num_envs)
        generators = self._own_generators(seed, where)
        if self._drawn_from is None and "problem" in options:
            self._assign(options["problem"], where)
        self._seed(seed, generators)
        self._draw_members(where)
        if self._drawn_from and "problem" in options:
            self._assign(options["problem"], where)
        if "stock" in options:
            check_padding(stock[where], self._members.sizes[self._kinds[where]])
        self._restart(where, (stock[:, : self._stock.shape[1]], days))
        return self._observe(), self._info(self._no_reports(), where)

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
        grid = self._grid
        orders = self._interface.to_orders(actions, self.num_envs)
        expected = self._expected_rewards(orders) * running if self._interface.expected_reward else None
        demands, for_lives = self._disturbance(running)
        observations = self._blanks.copy()
        if self._are_alike and self._ended is None:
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

    def render(self) -> Any:
        if self.render_mode is None:
            return None
        frames = []
        for row, kind, day in zip(self._stock, self._kinds.tolist(), self._days.tolist(), strict=True):
            interface = self._members.interfaces[kind]
            frames.append(frame(self.render_mode, interface, row[: interface.grid.size], day))
        return tuple(frames)
