"""The single and the vector environment of a ``Model``. ``gym.make`` gives them where ``problem`` is one."""

from collections.abc import Mapping
from typing import Any, NoReturn

import gymnasium
import numpy as np
from gymnasium import spaces
from gymnasium.vector import AutoresetMode
from numpy.typing import ArrayLike

from perish_env.common.compiled import Integers, Reals
from perish_env.engine.process import process_of
from perish_env.errors import UnsupportedError, unknown
from perish_env.instances import instance
from perish_env.model import Model
from perish_env.modelling import kernels
from perish_env.modelling.process import KEYS, ModelProcess
from perish_env.problem import check_alike
from perish_env.spaces.copies import Copies
from perish_env.spaces.interface import Discrete, MultiDiscrete, Options, Reset, Step

_FROM_NUMPY = (np.ndarray, np.generic)


def model_in(problem: object) -> Model | None:
    """The model that an environment's ``problem`` stands for, if it stands for one."""
    if isinstance(problem, Mapping) and problem.keys() == {"problem"}:
        problem = problem["problem"]
    if isinstance(problem, str) and problem.startswith("models/"):
        problem = instance(problem)
    return problem if isinstance(problem, Model) else None


class ModelInterface:
    """The spaces of one copy, and the meaning of their elements, as ``Interface`` has them for a problem."""

    family = None

    def __init__(self, model: Model) -> None:
        process = process_of(model)
        assert isinstance(process, ModelProcess)
        self.problem = model
        self.process = process
        self.program = program = process.program
        self.report = ("cost", *model.tallies, "action_cut")
        # Gymnasium warns of an entry with equal bounds.
        high = np.maximum(program.high, program.low + 1)
        self.observation_space = spaces.Box(program.low.astype(np.float32), high.astype(np.float32))
        self.action_space = Discrete(model.actions[0]) if len(model.actions) == 1 else MultiDiscrete(program.counts)

    def __reduce__(self) -> tuple[type, tuple[Model]]:
        """Compiled functions do not pickle, so a copy is made afresh from the model."""
        return ModelInterface, (self.problem,)

    @property
    def grid(self) -> NoReturn:
        raise UnsupportedError("this is for the environment of a Problem, and does not support a Model")

    def check_fits(self, problem: Model, what: str, advice: str) -> None:
        """Refuse a model with other states or actions."""
        check_alike(self.problem, problem, what, advice)

    def with_problem(self, problem: Model) -> "ModelInterface":
        """That of a model which is known to fit."""
        return self if problem is self.problem else ModelInterface(problem)

    def read_observations(self, observations: ArrayLike) -> tuple[Integers, Integers]:
        """The states and days of rows of observations."""
        return self.process.read_states(observations, name="an observation")

    def read_orders(self, orders: ArrayLike) -> Integers:
        """The numbers of a policy's rows of actions."""
        return self.to_orders(orders, len(np.atleast_1d(orders)))

    def to_actions(self, orders: Integers) -> np.ndarray:
        """The actions with these numbers."""
        return self.process.shown_orders(orders)

    def to_orders(self, actions: ArrayLike, count: int) -> Integers:
        """The number of each of ``count`` actions."""
        counts = self.program.counts
        values = np.asarray(actions)
        if values.size == count * counts.size and values.dtype.kind in "iuf":
            values = values.reshape(count, counts.size)
            if ((values >= 0) & (values < counts) & (values == np.floor(values))).all():
                return self.program.action_numbers(values)
        raise ValueError(
            f"action {actions!r:.60} is outside the action space. For each copy it must have a whole number for each "
            f"decision, from 0 to below {counts.tolist()}"
        )

    def masks(self, stock: Integers) -> np.ndarray:
        """For each row, and each choice of each decision in turn, whether some allowed action has it."""
        program = self.program
        candidates = program.candidates
        states = stock[:, :-1].repeat(candidates.size, axis=0)
        *_, costs = program.decide(states, np.tile(candidates, len(stock)), replaces=False)
        rows, allowed = np.nonzero(np.isfinite(costs).reshape(len(stock), -1))
        first_columns = program.counts.cumsum() - program.counts
        columns = first_columns + program.choices(candidates[allowed])
        masks = np.zeros((len(stock), program.counts.sum()), bool)
        masks[rows[:, None], columns] = True
        return masks

    def start(self, options: Options | None, copies: int = 1) -> Integers:
        """For each copy, the state that ``reset``'s options ask for, and a spare entry."""
        for key in options or {}:
            if key != "state":
                raise ValueError(unknown("reset option", key, ["state"]))
        stock = np.zeros((copies, self.process.size + 1), np.int64)
        stock[:, :-1] = self.program.read_states(np.atleast_2d(options["state"])) if options else self.program.start
        return stock


class _OfAModel:
    """What both environments share."""

    continuous = False
    family = None

    def _use(self, model: Model, others: Mapping[str, Any]) -> None:
        for name, value in others.items():
            if value is not None and value is not False:
                raise UnsupportedError(f"{name} does not support a Model: it needs a Problem")
        self._interface = ModelInterface(model)
        self._work, self._reals = self._interface.program.sizes.arrays()

    @property
    def problem(self) -> Model:
        """The model."""
        return self._interface.problem

    @property
    def largest_order(self) -> tuple[int, ...]:
        """The last choice of each decision."""
        return tuple(count - 1 for count in self.problem.actions)


class ModelEnv(_OfAModel, gymnasium.Env[np.ndarray, ArrayLike]):
    """The observation is the state, and the reward is minus the period's cost.

    The action is ``Discrete`` for one decision, and ``MultiDiscrete`` for several. One that is not allowed gives way to
    the nearest that is. ``info`` holds ``cost``, the model's tallies, and ``action_cut``, which is 1 after such a
    change.
    """

    def __init__(self, problem: Model, **others: Any) -> None:
        self._use(problem, others)
        self.observation_space = self._interface.observation_space
        self.action_space = self._interface.action_space
        self._stock = self._interface.start(None)
        self._day = 0
        self._tallies = np.zeros(self._interface.process.prices.size)

    def action_masks(self) -> np.ndarray:
        """Whether each choice is allowed now, one decision after another. ``action_space.sample`` takes it as it is."""
        return np.asarray(self._interface.masks(self._stock)[0])

    def reset(self, *, seed: int | None = None, options: Options | None = None) -> Reset:
        self._restart(self._interface.start(options), 0)
        super().reset(seed=seed)
        return self._observe(), dict.fromkeys(self._interface.report, 0.0)

    def _restart(self, stock: Integers, day: int) -> None:
        self._stock = stock

    def _observe(self) -> np.ndarray:
        return self._stock[0, :-1].astype(np.float32)

    def _key(self) -> int:
        return int(self.np_random.random() * KEYS)

    def _plain_number(self, action: Any) -> int | None:
        """That of an action of integers within the space, for which ``to_orders`` takes longer than the period."""
        counts = self._interface.problem.actions
        choices = action.tolist() if isinstance(action, _FROM_NUMPY) else action
        if type(choices) is not list:
            choices = [choices]
        if len(choices) != len(counts):
            return None
        number = 0
        for choice, count in zip(choices, counts):  # noqa: B905 - speed
            if type(choice) is not int or not 0 <= choice < count:
                return None
            number = number * (count + 1) + choice
        return number

    def step(self, action: Any) -> Step:
        interface = self._interface
        program = interface.program
        wanted = self._plain_number(action)
        if wanted is None:
            wanted = int(interface.to_orders(action, 1)[0])
        key = self._key()
        fault = kernels.period(program.packed, self._work, self._reals, self._stock, 0, wanted, key, self._tallies)
        if fault:
            program.check(self._work, self._reals)
        _, *report = self._tallies.tolist()
        return self._observe(), -report[0], False, False, dict(zip(interface.report, report))  # noqa: B905 - speed


class ModelVectorEnv(_OfAModel, Copies):
    """``ModelEnv`` in ``num_envs`` copies, which are truncated, reset and seeded as those of a problem are."""

    def __init__(
        self,
        num_envs: int,
        problem: Model,
        max_episode_steps: int | None = 1000,
        autoreset_mode: AutoresetMode | str = AutoresetMode.NEXT_STEP,
        **others: Any,
    ) -> None:
        self._use(problem, others)
        interface = self._interface
        super().__init__(num_envs, max_episode_steps, autoreset_mode, interface.process.start, interface.report)
        self._set_spaces(interface.observation_space, interface.action_space)
        self._restart(self._everywhere)

    @property
    def problems(self) -> tuple[Model, ...]:
        """Each copy's model."""
        return (self.problem,) * self.num_envs

    def action_masks(self) -> np.ndarray:
        """For each copy, whether each choice is allowed now, one decision after another."""
        return self._interface.masks(self._stock)

    def reset(self, *, seed: Any = None, options: Options | None = None) -> Reset:
        options, where = self._with_a_mask(options)
        stock = self._interface.start(options, self.num_envs)
        self._seed(seed, self._own_generators(seed, where))
        self._restart(where, (stock, np.zeros_like(self._days)))
        return self._observe(), self._info(self._no_reports(), where)

    def _observe(self) -> np.ndarray:
        return self._stock[:, :-1].astype(np.float32)

    def _keys(self, running: np.ndarray) -> Integers:
        uniforms = self.np_random.random(self.num_envs)
        for row, generator in self._generators.items():
            if running[row]:
                uniforms[row] = generator.random()
        return (uniforms * KEYS).astype(np.int64)

    def _advance(self, actions: ArrayLike, running: np.ndarray) -> tuple[np.ndarray, Reals, Reals]:
        interface = self._interface
        wanted = interface.to_orders(actions, self.num_envs)
        tallies = np.zeros((self.num_envs, interface.process.prices.size))
        program = interface.program
        keys = self._keys(running)
        is_running = running.copy()  # Numba would compile the loop again for the read-only mask.
        kernels.period_of_all(program.packed, self._work, self._reals, self._stock, wanted, keys, is_running, tallies)
        program.check(self._work, self._reals)
        return self._observe(), -tallies[:, kernels.COST], tallies.T[kernels.COST :]
