"""The environment under its wrappers, as they and the scorers need it: read in grid steps, or scripted.

A scripted environment is told its demand, so that its wrappers see a run that is made elsewhere. It is the
environment's own ``step`` and ``reset`` that run, also those of a subclass.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any, NamedTuple, TypeAlias

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from perish_env.common.compiled import Integers, Reals
from perish_env.engine import dynamics
from perish_env.engine.ordering import Disturbance
from perish_env.engine.process import Start
from perish_env.env import PerishableEnv
from perish_env.model import Model
from perish_env.model_env import ModelEnv, ModelInterface, ModelVectorEnv
from perish_env.problem import AnyProblem, Problem
from perish_env.spaces.interface import DEFAULT_PROBLEM, Interface, Options, ProblemLike, resolve
from perish_env.spaces.members import Figure
from perish_env.vector import PerishableVectorEnv, Problems

Core: TypeAlias = PerishableEnv | PerishableVectorEnv | ModelEnv | ModelVectorEnv


def states_and_days(env: Core) -> tuple[Integers, Integers]:
    """The state and the day of each copy."""
    states = np.ascontiguousarray(env._stock[:, :-1])
    return states, np.array([env._day], np.int64) if isinstance(env, gymnasium.Env) else env._days.copy()


def awaiting_reset(env: PerishableVectorEnv) -> np.ndarray:
    """The copies whose next step only resets them."""
    return np.zeros(env.num_envs, bool) if env._ended is None else env._ended.copy()


def allowed(env: Core, orders: Integers) -> np.ndarray:
    """Whether each order in a copy's row of ``orders`` is allowed now. If none is, the first counts, and is cut."""
    masks = np.take_along_axis(np.atleast_2d(env.action_masks()), orders, axis=1)
    masks[~masks.any(axis=1), 0] = True
    return masks


def interface_for(problem: AnyProblem, continuous: bool) -> Any:
    """That of a new environment."""
    return ModelInterface(problem) if isinstance(problem, Model) else Interface(problem, continuous)


def interface_of(env: Core) -> Any:
    """The spaces of its first copy, and what their elements mean."""
    return env._members.interfaces[env._kinds[0]] if isinstance(env, PerishableVectorEnv) else env._interface


def copies_by_problem(env: Core) -> list[tuple[AnyProblem, Integers]]:
    """Each problem that its copies have now, with their rows."""
    if not isinstance(env, PerishableVectorEnv):
        return [(env.problem, np.arange(len(env._stock), dtype=np.int64))]
    interfaces = env._members.interfaces
    kinds = [0] if len(interfaces) == 1 else np.unique(env._kinds).tolist()
    return [(interfaces[kind].problem, np.flatnonzero(env._kinds == kind)) for kind in kinds]


def by_copy(env: Core, figure: Figure) -> Any:
    """A figure of the present problem. A vector has a row for each copy, and remembers each problem's."""
    return env._members.table(figure)[env._kinds] if isinstance(env, PerishableVectorEnv) else figure(interface_of(env))


class History(NamedTuple):
    """Rows of FIFO and LIFO demand, and whether the environment was also given a law of demand."""

    demands: Integers
    has_its_own_demand: bool


def history_of(env: Core) -> History | None:
    """What the environment replays, if anything."""
    if not isinstance(env, PerishableEnv) or env._history is None:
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

    asked_problem: AnyProblem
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
    _interface: Any
    _observe: Callable[..., np.ndarray]

    def shelf(self) -> bytes:
        """The state, to be compared."""
        return self._stock[self.script.row].tobytes()

    def position(self) -> Start:
        """The state and the day."""
        assert isinstance(self, Core)
        states, days = states_and_days(self)
        return Start(states[self.script.row].copy(), int(days[self.script.row]))

    def place(self, start: Start) -> None:
        """Put every shelf in this state."""
        self._stock[:, :-1] = self._interface.process.start if start.state is None else start.state
        self._place_day(start.day)

    def _place_day(self, day: int) -> None:
        raise NotImplementedError

    def reset(self, *, seed: Any = None, options: Options | None = None) -> Any:
        self.script.asked_stock |= not {"stock", "state"}.isdisjoint(options or {})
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
            self._start = np.zeros(entries, np.int64)

    def _ask_for(self, problem: ProblemLike) -> None:
        self.script.asked_problem = resolve(problem, {}, self.script.asked_problem)

    def _plain_attributes(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "script"}

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        """A copy is a plain environment. So an agent that plans on one draws its own demand, and cannot see ours."""
        return object.__new__, (self._plain_class,), self._plain_attributes()


class _ScriptedSingle(_Scripted):
    def _place_day(self, day: int) -> None:
        self._day = day

    def _restart(self, stock: Integers, day: int) -> None:
        script = self.script
        script.resets += 1
        kept = script.next_start or self.position()
        super()._restart(stock, day)  # type: ignore[misc]
        if script.carries_on:
            self.place(kept)


class _ScriptedCopies(_Scripted):
    _days: Integers

    def _place_day(self, day: int) -> None:
        self._days[:] = day

    def _restart(self, where: np.ndarray, start: tuple[Integers, Integers] | None = None) -> None:
        script = self.script
        script.resets += int(where[script.row])
        if script.carries_on:
            asked = script.next_start if where[script.row] else None
            states, days = self._interface.process.rows_of(asked or self.position())
            start = np.pad(states, ((0, 0), (0, 1))), days
        super()._restart(where, start)  # type: ignore[misc]


class ScriptedEnv(_ScriptedSingle, PerishableEnv):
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

    @property
    def problem(self) -> Problem:
        return self._interface.problem

    @problem.setter
    def problem(self, problem: ProblemLike) -> None:
        self._ask_for(problem)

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


class ScriptedVectorEnv(_ScriptedCopies, PerishableVectorEnv):
    """The native vector environment. All copies meet the same demand."""

    def follow(self, script: Script, problem: Problem) -> None:
        """From now on, be ``problem`` with the same actions."""
        self.script = script
        self._use([self._interface.with_problem(problem)], np.zeros(self.num_envs, np.int64))
        self._drawn_from = None
        self._make_room()

    def _assign(self, problems: Problems, where: np.ndarray) -> None:
        listed = self._listed(problems, "problem")
        if where[self.script.row]:
            self._ask_for(listed[self.script.row if len(listed) > 1 else 0])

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


class _ScriptedModel(_Scripted):
    def follow(self, script: Script, problem: Model) -> None:
        """From now on, be ``problem``."""
        self.script = script
        self._interface = self._interface.with_problem(problem)
        self._work, self._reals = self._interface.program.sizes.arrays()
        self._tallies = np.zeros(self._interface.process.prices.size)
        self.report = self._interface.report
        self._masks = {f"_{key}": np.ones(len(self._stock), bool) for key in self.report}

    def _key(self) -> int:
        return (self.script.disturbance or Disturbance()).fifo

    def _keys(self, running: np.ndarray) -> Integers:
        return np.full(running.size, self._key(), np.int64)


class ScriptedModelEnv(_ScriptedModel, _ScriptedSingle, ModelEnv):
    """The single environment of a model."""


class ScriptedModelVectorEnv(_ScriptedModel, _ScriptedCopies, ModelVectorEnv):
    """Its vector environment."""


ScriptedCore: TypeAlias = ScriptedEnv | ScriptedVectorEnv | ScriptedModelEnv | ScriptedModelVectorEnv
_SCRIPTED = {
    PerishableEnv: ScriptedEnv,
    PerishableVectorEnv: ScriptedVectorEnv,
    ModelEnv: ScriptedModelEnv,
    ModelVectorEnv: ScriptedModelVectorEnv,
}


@functools.lru_cache(maxsize=64)
def scripted_class(plain: type) -> type:
    """A class like ``plain``, in which the script stands between it and the library's own environment."""
    scripted = next(kind for base, kind in _SCRIPTED.items() if issubclass(plain, base))
    bases = (scripted,) if issubclass(scripted, plain) else (plain, scripted)
    return type(plain.__name__, bases, {"_plain_class": plain})
