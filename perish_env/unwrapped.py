"""The environment under its wrappers, as they and the scorers need it: read in grid steps, or scripted.

A scripted environment is told its demand, so that its wrappers see a run that is made elsewhere. It is the
environment's own ``step`` and ``reset`` that run, also those of a subclass.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from perish_env.common.compiled import Integers, Reals
from perish_env.engine import dynamics
from perish_env.engine.ordering import Disturbance
from perish_env.engine.simulation import Start
from perish_env.env import PerishableEnv
from perish_env.problem import Problem
from perish_env.spaces.interface import DEFAULT_PROBLEM, Interface, Options, ProblemLike, resolve
from perish_env.spaces.members import Figure
from perish_env.vector import PerishableVectorEnv, Problems

Core: TypeAlias = PerishableEnv | PerishableVectorEnv


def states_and_days(env: PerishableEnv | PerishableVectorEnv) -> tuple[Integers, Integers]:
    """The state and the day of each copy."""
    states = np.ascontiguousarray(env._stock[:, :-1])
    return states, np.array([env._day], np.int64) if isinstance(env, PerishableEnv) else env._days.copy()


def awaiting_reset(env: PerishableVectorEnv) -> np.ndarray:
    """The copies whose next step only resets them."""
    return np.zeros(env.num_envs, bool) if env._ended is None else env._ended.copy()


def allowed(env: PerishableEnv | PerishableVectorEnv, orders: Integers) -> np.ndarray:
    """Whether each order in a copy's row of ``orders`` is allowed now. If none is, the first counts, and is cut."""
    masks = np.take_along_axis(np.atleast_2d(env.action_masks()), orders, axis=1)
    masks[~masks.any(axis=1), 0] = True
    return masks


def interface_of(env: PerishableEnv | PerishableVectorEnv) -> Interface:
    """The spaces of its first copy, and what their elements mean."""
    return env._members.interfaces[env._kinds[0]] if isinstance(env, PerishableVectorEnv) else env._interface


def copies_by_problem(env: PerishableEnv | PerishableVectorEnv) -> list[tuple[Problem, Integers]]:
    """Each problem that its copies have now, with their rows."""
    if isinstance(env, PerishableEnv):
        return [(env.problem, np.zeros(1, np.int64))]
    interfaces = env._members.interfaces
    kinds = [0] if len(interfaces) == 1 else np.unique(env._kinds).tolist()
    return [(interfaces[kind].problem, np.flatnonzero(env._kinds == kind)) for kind in kinds]


def by_copy(env: PerishableEnv | PerishableVectorEnv, figure: Figure) -> Any:
    """A figure of the present problem. A vector has a row for each copy, and remembers each problem's."""
    return figure(env._interface) if isinstance(env, PerishableEnv) else env._members.table(figure)[env._kinds]


class History(NamedTuple):
    """Rows of FIFO and LIFO demand, and whether the environment was also given a law of demand."""

    demands: Integers
    has_its_own_demand: bool


def history_of(env: PerishableEnv | PerishableVectorEnv) -> History | None:
    """What the environment replays, if anything."""
    if isinstance(env, PerishableVectorEnv) or env._history is None:
        return None
    return History(env._history, env._was_given_demand or env.problem.demand != DEFAULT_PROBLEM["demand"])


@dataclass
class Script:
    """What a scripted environment is told, and what it saw its wrappers do. Of a vector, it sees one copy.

    Attributes:
        asked_problem: The problem that the wrappers have set. The environment keeps its own all the same.
        carries_on: Whether a reset leaves the shelf as it is, and so does a step without ``disturbance``.
        row: Which copy of a vector it sees.
        next_start: Where such a reset puts the shelf instead.
        disturbance: The demand, the next regime and the lives of the coming period.
        orders: What each step with that disturbance has asked for, in grid steps.
        shelves: The shelf before and after each of those steps.
        resets: How many there have been.
        asked_stock: Whether one of them had the option ``stock``.
    """

    asked_problem: Problem
    carries_on: bool = True
    row: int = 0
    next_start: Start | None = None
    disturbance: Disturbance | None = None
    orders: list[int] = field(default_factory=list)
    shelves: list[bytes] = field(default_factory=list)
    resets: int = 0
    asked_stock: bool = False


class _Scripted:
    """What both kinds share."""

    script: Script
    _plain_class: type
    _stock: Integers
    _interface: Interface
    _observe: Callable[..., np.ndarray]

    def shelf(self) -> bytes:
        """The state, to be compared."""
        return self._stock[self.script.row].tobytes()

    def position(self) -> Start:
        """The state and the day."""
        assert isinstance(self, PerishableEnv | PerishableVectorEnv)
        states, days = states_and_days(self)
        return Start(states[self.script.row].copy(), int(days[self.script.row]))

    def place(self, start: Start) -> None:
        """Put every shelf in this state."""
        raise NotImplementedError

    def reset(self, *, seed: Any = None, options: Options | None = None) -> Any:
        self.script.asked_stock |= "stock" in (options or {})
        return super().reset(seed=seed, options=options)  # type: ignore[misc]

    def step(self, action: ArrayLike) -> Any:
        script = self.script
        kept = self.position() if script.disturbance is None and script.carries_on else None
        before = self.shelf()
        observation, *rest = super().step(action)  # type: ignore[misc]
        if kept is not None:
            self.place(kept)
            return self._observe(), *rest
        script.orders.append(int(self._interface.to_orders(action, len(self._stock))[script.row]))
        script.shelves += [before, self.shelf()]
        return observation, *rest

    def _make_room(self) -> None:
        """In a family, the problem that it follows may have a state of another size."""
        entries = self._interface.grid.size + 1
        if self._stock.shape[1] != entries:
            self._stock = np.zeros((len(self._stock), entries), np.int64)

    def _ask_for(self, problem: ProblemLike) -> None:
        self.script.asked_problem = resolve(problem, {}, self.script.asked_problem)

    def _plain_attributes(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "script"}

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        """A copy is a plain environment. So an agent that plans on one draws its own demand, and cannot see ours."""
        return object.__new__, (self._plain_class,), self._plain_attributes()


class ScriptedEnv(_Scripted, PerishableEnv):
    """The single environment."""

    def follow(self, script: Script, problem: Problem) -> None:
        """From now on, be ``problem`` with the same actions."""
        self.script = script
        self._interface = self._interface.with_problem(problem)
        self._grid = self._interface.grid
        self._blank = self._interface.blank
        self._drawn_from = None
        self._make_room()
        self._draws_demand = False

    def place(self, start: Start) -> None:
        self._stock[0, :-1] = 0 if start.state is None else start.state
        self._day = start.day

    @property
    def problem(self) -> Problem:
        return self._interface.problem

    @problem.setter
    def problem(self, problem: ProblemLike) -> None:
        self._ask_for(problem)

    def _restart(self, stock: Integers, day: int) -> None:
        script = self.script
        script.resets += 1
        kept = script.next_start or self.position()
        super()._restart(stock, day)
        if script.carries_on:
            self.place(kept)

    def _recorded_demand(self) -> tuple[int, int, bool]:
        disturbance = self.script.disturbance or Disturbance()
        self._time += 1
        return disturbance.fifo, disturbance.lifo, self._history is not None and self._time >= len(self._history)

    def _tomorrow(self) -> int:
        return super()._tomorrow() if self._grid.chain.is_cycle else (self.script.disturbance or Disturbance()).tomorrow

    def _draw_lives(self) -> dynamics.Lives | None:
        return (self.script.disturbance or Disturbance()).lives or super()._draw_lives()

    def _plain_attributes(self) -> dict[str, object]:
        return super()._plain_attributes() | {"_draws_demand": self._history is None}


class ScriptedVectorEnv(_Scripted, PerishableVectorEnv):
    """The native vector environment. All copies meet the same demand."""

    def follow(self, script: Script, problem: Problem) -> None:
        """From now on, be ``problem`` with the same actions."""
        self.script = script
        self._use([self._interface.with_problem(problem)], np.zeros(self.num_envs, np.int64))
        self._drawn_from = None
        self._make_room()

    def place(self, start: Start) -> None:
        self._stock[:, :-1] = 0 if start.state is None else start.state
        self._days[:] = start.day

    def _assign(self, problems: Problems, where: np.ndarray) -> None:
        listed = self._listed(problems, "problem")
        if where[self.script.row]:
            self._ask_for(listed[self.script.row if len(listed) > 1 else 0])

    def _restart(self, where: np.ndarray, start: tuple[Integers, Integers] | None = None) -> None:
        script = self.script
        script.resets += int(where[script.row])
        if script.carries_on:
            states, days = ((where[script.row] and script.next_start) or self.position()).as_rows(self._grid)
            start = np.pad(states, ((0, 0), (0, 1))), days
        super()._restart(where, start)

    def _disturbance(self, running: np.ndarray) -> tuple[Integers, Reals]:
        disturbance = self.script.disturbance or Disturbance()
        demands, for_lives = super()._disturbance(running)
        demands[:, dynamics.FIFO] = disturbance.fifo
        demands[:, dynamics.LIFO] = disturbance.lifo
        if not self._grid.chain.is_cycle:
            demands[:, dynamics.TOMORROW] = disturbance.tomorrow
        if disturbance.lives is None:
            return demands, for_lives
        return demands, disturbance.lives.uniforms.repeat(self.num_envs, axis=0)


ScriptedCore: TypeAlias = ScriptedEnv | ScriptedVectorEnv


@functools.lru_cache(maxsize=64)
def scripted_class(plain: type) -> type:
    """A class like ``plain``, in which the script stands between it and the library's own environment."""
    scripted = ScriptedEnv if issubclass(plain, PerishableEnv) else ScriptedVectorEnv
    bases = (scripted,) if issubclass(scripted, plain) else (plain, scripted)
    return type(plain.__name__, bases, {"_plain_class": plain})
