"""The Gymnasium environment."""

import copy
from bisect import bisect_right
from collections.abc import Mapping
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from perish_env import dynamics, rendering
from perish_env.arrival import LifeGenerator
from perish_env.interface import RENDER_MODES, Interface, ProblemLike, check_render_mode, resolve
from perish_env.problem import Problem
from perish_env.specs import WritableSpec


class PerishableEnv(WritableSpec, gymnasium.Env[np.ndarray, Any]):
    """Order one perishable product, period after period.

    ## Action Space
    ``Discrete``: action k orders k × ``step``. With ``continuous=True``, a ``Box(-1, 1)`` over the same range,
    taken to the nearest grid point. An action outside the space raises ``ValueError``. ``action_masks()`` says
    which orders are allowed now. Any other is cut to the largest allowed one below it.

    ## Observation Space
    The state in real units, as float32: stock from oldest to newest, then orders under way, then the day
    where demand cycles. A single zero if that is empty.

    ## Rewards
    Minus the period's cost. With ``expected_reward=True``, minus its mean over the period's demand: a help for
    learning that uses the demand model. ``info`` always holds the true cost.

    ## Starting State
    An empty shelf on day 0, or ``reset(options={"stock": [...], "day": d})``. The option ``"problem"`` changes
    demand or costs from this episode on, as assigning ``problem`` does from the next step.

    ## Episode End
    It never terminates. ``gym.make`` truncates after ``max_episode_steps``, 1,000 by default. A
    ``history`` truncates at its last period.

    ## Information
    ``order``, ``order_cut`` (the units that were not allowed), ``demand``, ``sales``, ``lost_sales`` and
    ``waste``; ``purchase_cost``, ``fixed_order_cost``, ``holding_cost``, ``shortage_cost``, ``waste_cost``, and
    their sum ``cost``. After ``reset`` all are zero.

    ## Arguments
    ``problem``, or ``Problem``'s keywords as changes to it or to the default problem; ``continuous``;
    ``expected_reward``; ``render_mode``. ``problem`` may be the name of a published instance, or a dictionary of any
    of these arguments.
    ``history`` replays recorded demand in place of drawing it: a quantity a period, in multiples of ``step``, or
    a pair (``demand``, ``lifo_demand``) where the problem has both.

    Examples:
        >>> import gymnasium as gym
        >>> env = gym.make("perish_env:Perishable-v0", demand="constant(4)", max_order=10)
        >>> observation, info = env.reset(seed=0)
        >>> observation, reward, terminated, truncated, info = env.step(7)
        >>> observation.tolist(), reward
        ([0.0, 3.0], -3.0)
    """

    metadata = {"render_modes": RENDER_MODES, "render_fps": 4}  # noqa: RUF012 - Gymnasium's own declaration

    def __init__(
        self,
        problem: ProblemLike | None = None,
        *,
        continuous: bool = False,
        expected_reward: bool = False,
        history: ArrayLike | None = None,
        render_mode: str | None = None,
        **keywords: Any,
    ) -> None:
        if isinstance(problem, Mapping):
            config = dict(problem)
            continuous = config.pop("continuous", continuous)
            expected_reward = config.pop("expected_reward", expected_reward)
            history, render_mode = config.pop("history", history), config.pop("render_mode", render_mode)
            problem, keywords = config.pop("problem", None), config | keywords
        self.render_mode, self.continuous = check_render_mode(render_mode), continuous
        self._recorded, self._time = None if history is None else copy.deepcopy(history), 0
        self._use(Interface(resolve(problem, keywords), continuous, expected_reward))
        self.observation_space = self._interface.observation_space
        self.action_space = self._interface.action_space
        self._stock, self._day = self._interface.start(None)
        self._for_lives = LifeGenerator()
        self._blank = self._grid.observe(self._stock, 0)[0]

    def _use(self, interface: Interface) -> None:
        if interface is not getattr(self, "_interface", None):
            self._history = None if self._recorded is None else interface.read_history(self._recorded)
            self._interface, self._grid, self._step = interface, interface.grid, interface.grid.step

    @property
    def problem(self) -> Problem:
        """The problem. Assign another, or a dictionary of changes, where it fits the same spaces."""
        return self._interface.problem

    @problem.setter
    def problem(self, problem: ProblemLike) -> None:
        self._use(self._interface.for_problem(problem))

    @property
    def largest_order(self) -> float:
        """The order of the largest action, in real units."""
        return float(self._grid.to_units(self._interface.largest_order))

    def action_masks(self) -> np.ndarray:
        """Whether each action's order is allowed now."""
        return np.asarray(self._interface.masks(self._stock[:, :-1], self._day)[0])

    def reset(
        self, *, seed: int | None = None, options: dict[str, Any] | None = None
    ) -> tuple[np.ndarray, dict[str, Any]]:
        start = self._interface.start(options)
        if options and "problem" in options:
            self.problem = options["problem"]
        (self._stock, self._day), self._time = start, 0
        super().reset(seed=seed)
        return self._grid.observe(self._stock, self._day)[0], dict.fromkeys(dynamics.REPORT, 0.0)

    def step(self, action: Any) -> tuple[np.ndarray, float, bool, bool, dict[str, Any]]:
        grid, interface, day = self._grid, self._interface, self._day
        if type(action) in (int, np.int64) and not interface.continuous and 0 <= action <= interface.largest_order:
            order = int(action)
        else:
            order = int(interface.to_orders(action, 1)[0])
        expected = None
        if interface.expected_reward:
            expected = interface.expected_rewards(self._stock, np.array([order], np.int64), day)
        if self._history is None:
            uniform, ended = self.np_random.random, False
            fifo = bisect_right(grid.fifo.cdf[day].data, uniform())
            lifo = bisect_right(grid.lifo.cdf[day].data, uniform()) if grid.has_lifo else 0
        elif self._time < len(self._history):
            fifo, lifo = self._history[self._time].tolist()
            self._time += 1
            ended = self._time == len(self._history)
        else:
            raise gymnasium.error.ResetNeeded("the history has ended: call reset to replay it")

        observation = self._blank.copy()
        lives = None if grid.life_law is None else grid.draw_lives(self._for_lives.beside(self.np_random), 1)
        report = dynamics.step(self._stock, order, fifo, lifo, grid.settings_by_day[day], observation, lives)
        if grid.days > 1:
            observation[-1] = self._day = grid.day_after(day)
        reward = -report[-1] if expected is None else float(expected[0])
        return observation, reward, False, ended, dict(zip(dynamics.REPORT, report))  # noqa: B905 - speed

    def render(self) -> Any:
        return rendering.render(self.render_mode, self._interface, self._stock[0, :-1], self._day)
