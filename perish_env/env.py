"""The Gymnasium environment."""

import copy
import dataclasses
import enum
from bisect import bisect_right
from collections.abc import Mapping
from typing import Any, cast

import gymnasium
import numpy as np
from gymnasium.envs.registration import EnvSpec
from numpy.typing import ArrayLike

from perish_env.arrival import SideStream
from perish_env.common.compiled import Integers
from perish_env.demand import Demand, days_of, freeze, to_plain
from perish_env.engine import dynamics
from perish_env.engine.distributions import is_distribution
from perish_env.family import Family
from perish_env.model_env import ModelEnv, model_in
from perish_env.problem import Problem
from perish_env.spaces.interface import Interface, Options, ProblemLike, Reset, Step, check_padding, family_of, resolve
from perish_env.spaces.rendering import RENDER_MODES, check_render_mode, frame

NO_PROBLEM_OF_ITS_OWN = "a Family draws the problem at each reset: to choose it, give reset the option problem"
_FIRST = np.zeros(1, np.int64)
_DEMANDS = ("demand", "lifo_demand")


class OfAProblem:
    """What the single and the vector environment share. Their ``spec`` is one that ``to_json`` can write."""

    _interface: Interface
    _spec: EnvSpec | None = None
    _step: float = 1.0

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = None if spec is None else dataclasses.replace(spec, kwargs=_plain(spec.kwargs, self._step))

    @property
    def family(self) -> Family | None:
        """That of its problems, if it has one."""
        return self._interface.family

    @property
    def largest_order(self) -> float:
        """The order of the largest action, in real units."""
        return float(self._interface.grid.to_units(self._interface.largest_order))


class PerishableEnv(OfAProblem, gymnasium.Env[np.ndarray, ArrayLike]):
    """Order one perishable product, period after period.

    ## Action Space
    ``Discrete``: action k orders k × ``step``. With ``continuous=True``, a ``Box(-1, 1)`` over the same range,
    taken to the nearest grid point. An action outside the space raises ``ValueError``. ``action_masks()`` says
    which orders are allowed now. Any other is cut to the largest allowed one below it.

    ## Observation Space
    The state in real units, as float32: stock from oldest to newest, then orders under way, then the day
    where demand cycles, or today's regime. A single zero if that is empty. A ``Family`` pads the state, and adds
    its member's parameters.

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
    ``expected_reward``; ``render_mode``. ``problem`` may be the name of a published instance, a ``Family``, or a
    dictionary of any of these arguments.
    A ``Model`` gives an environment of its own, which docs/models.md describes.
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

    def __new__(cls, problem: Any = None, *others: Any, **keywords: Any) -> Any:
        model = model_in(problem) if cls is PerishableEnv else None
        return ModelEnv(model, **keywords) if model else super().__new__(cls)

    def __init__(
        self,
        problem: ProblemLike | Family | None = None,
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
            history = config.pop("history", history)
            render_mode = config.pop("render_mode", render_mode)
            problem = config.pop("problem", None)
            keywords = config | keywords
        self.render_mode = check_render_mode(render_mode)
        self.continuous = continuous
        self._recorded = copy.deepcopy(history)
        self._draws_demand = history is None
        self._was_given_demand = "demand" in keywords or isinstance(problem, Problem | str)
        family = family_of(problem, keywords)
        if family and history is not None:
            raise ValueError("a history is the demand of one problem, and does not go with a Family")
        first = family.problems[0] if family else resolve(cast(ProblemLike | None, problem), keywords)
        self._drawn_from = family
        self._for_members = SideStream()
        self._use(Interface(first, continuous, expected_reward, family=family))
        self.observation_space = self._interface.observation_space
        self.action_space = self._interface.action_space
        self._stock = np.zeros((1, self._grid.size + 1), np.int64)
        self._day = 0
        self._time = 0
        self._for_lives = SideStream()

    def _use(self, interface: Interface) -> None:
        if interface is not getattr(self, "_interface", None):
            self._history = None if self._recorded is None else interface.read_history(self._recorded)
            self._interface = interface
            self._grid = interface.grid
            self._step = interface.grid.step
            self._blank = interface.blank

    @property
    def problem(self) -> Problem:
        """The problem. Assign another, or a dictionary of changes, where it fits the same spaces."""
        return self._interface.problem

    @problem.setter
    def problem(self, problem: ProblemLike) -> None:
        if self.family:
            raise ValueError(NO_PROBLEM_OF_ITS_OWN)
        self._use(self._interface.for_problem(problem))

    def action_masks(self) -> np.ndarray:
        """Whether each action's order is allowed now. ``action_space.sample`` takes it as its ``mask``."""
        settings = self._grid.settings_by_day[self._day][None, None]
        return np.asarray(self._interface.masks(self._stock, _FIRST, _FIRST, settings)[0])

    def reset(self, *, seed: int | None = None, options: Options | None = None) -> Reset:
        stock, days = self._interface.start(options)
        options = options or {}
        if self._drawn_from is None and "problem" in options:
            self.problem = options["problem"]
        super().reset(seed=seed)
        interface = self._interface
        if family := self._drawn_from:
            member = family.problems[self._for_members.beside(self.np_random).integers(len(family))]
            interface = interface.with_problem(member)
            if "problem" in options:
                interface = interface.for_problem(options["problem"])
        if "stock" in options:
            check_padding(stock, interface.grid.size)
        self._use(interface)
        self._restart(stock[:, : self._grid.size + 1], int(days[0]))
        return self._observe(), dict.fromkeys(dynamics.REPORT, 0.0)

    def _observe(self) -> np.ndarray:
        return np.asarray(self._interface.observe(self._stock, self._day, self._blank[None])[0])

    def _restart(self, stock: Integers, day: int) -> None:
        self._stock = stock
        self._day = day
        self._time = 0

    def step(self, action: Any) -> Step:
        grid = self._grid
        interface = self._interface
        day = self._day
        if type(action) in (int, np.int64) and not interface.continuous and 0 <= action <= interface.largest_order:
            order = int(action)
        else:
            order = int(interface.to_orders(action, 1)[0])
        expected = None
        if interface.expected_reward:
            expected = interface.expected_rewards(self._stock, np.array([order], np.int64), day)
        if self._draws_demand:
            uniform = self.np_random.random
            fifo = bisect_right(grid.fifo.cdf[day].data, uniform())
            lifo = bisect_right(grid.lifo.cdf[day].data, uniform()) if grid.has_lifo else 0
            has_ended = False
        else:
            fifo, lifo, has_ended = self._recorded_demand()

        observation = self._blank.copy()
        lives = None if grid.life_law is None else self._draw_lives()
        report = dynamics.step(self._stock, order, fifo, lifo, grid.settings_by_day[day], observation, lives)
        if grid.days > 1:
            observation[interface.state_size] = self._day = self._tomorrow()
        reward = -report[-1] if expected is None else float(expected[0])
        return observation, reward, False, has_ended, dict(zip(dynamics.REPORT, report))  # noqa: B905 - speed

    def _recorded_demand(self) -> tuple[int, int, bool]:
        """The history's next FIFO and LIFO demand, and whether that is its last."""
        assert self._history is not None
        if self._time >= len(self._history):
            raise gymnasium.error.ResetNeeded("the history has ended: call reset to replay it")
        fifo, lifo = self._history[self._time].tolist()
        self._time += 1
        return fifo, lifo, self._time == len(self._history)

    def _tomorrow(self) -> int:
        chain = self._grid.chain
        return chain.after(self._day, 0.0 if chain.is_cycle else self.np_random.random())

    def _draw_lives(self) -> dynamics.Lives | None:
        return self._grid.draw_lives(self._for_lives.beside(self.np_random), 1)

    def render(self) -> Any:
        return frame(self.render_mode, self._interface, self._stock[0, :-1], self._day)


def _holds_scipy(demand: Demand | None) -> bool:
    return demand is not None and any(map(is_distribution, days_of(demand)))


def _has_scipy(problem: Problem) -> bool:
    return any(_holds_scipy(getattr(problem, keyword)) for keyword in _DEMANDS)


def _plain(value: Any, step: float, name: str = "") -> Any:
    """``value`` with arrays as lists, and SciPy's distributions as their probabilities on a grid of ``step``."""
    if name in _DEMANDS and _holds_scipy(value):
        return to_plain(freeze(value, name), step)
    if isinstance(value, Problem) and _has_scipy(value):
        return value.to_dict()
    if isinstance(value, Family):
        return value if not any(map(_has_scipy, value)) else {"problems": [member.to_dict() for member in value]}
    if isinstance(value, dict):
        return {key: _plain(entry, step, key) for key, entry in value.items()}
    if isinstance(value, list):
        return [_plain(entry, step) for entry in value]
    if isinstance(value, enum.Enum):
        return value.value
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value
