"""What the single and vector environments share: their problem, spaces, actions and starting state."""

import copy
import functools
import warnings
from collections.abc import Mapping
from typing import Any, Self, TypeAlias, cast

import numpy as np
from gymnasium import spaces
from gymnasium.vector.utils import batch_space
from numpy.typing import ArrayLike

from perish_env.common.compiled import Integers, Reals
from perish_env.engine import dynamics
from perish_env.engine.caps import largest_action
from perish_env.engine.grid import UNLIMITED
from perish_env.engine.keywords import MAX_COST, KeywordValues
from perish_env.engine.process import process_of
from perish_env.errors import UnsupportedError, truth, unknown
from perish_env.family import Family
from perish_env.instances import instance
from perish_env.problem import FORMAT, Problem, check_alike, grid_of, read_problem

Info: TypeAlias = dict[str, Any]  # Gymnasium leaves both of these open, since any wrapper may add to them.
Options: TypeAlias = dict[str, Any]
Reset: TypeAlias = tuple[np.ndarray, Info]
Step: TypeAlias = tuple[np.ndarray, float, bool, bool, Info]
VectorStep: TypeAlias = tuple[np.ndarray, Reals, np.ndarray, np.ndarray, Info]

DEFAULT_PROBLEM: KeywordValues = {
    "lifetime": 3,
    "demand": "poisson(10)",
    "holding_cost": 1,
    "shortage_cost": 10,
    "waste_cost": 5,
}
ProblemLike: TypeAlias = Problem | str | Mapping[str, Any]
_RESET_OPTIONS = ("stock", "day", "problem")


class _StoredPlain:
    """Pickled, it is Gymnasium's own space, so that a saved model loads without this library."""

    def __reduce_ex__(self, protocol: object) -> tuple[Any, ...]:
        return object.__new__, (type(self).__bases__[-1],), vars(self)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        new = object.__new__(type(self))
        vars(new).update(copy.deepcopy(vars(self), memo))
        return new


class Discrete(_StoredPlain, spaces.Discrete):
    """The actions of one environment."""

    def sample(self, mask: Any = None, *others: Any, **keywords: Any) -> Any:
        return super().sample(None if mask is None else _as_numbers(mask), *others, **keywords)


class MultiDiscrete(_StoredPlain, spaces.MultiDiscrete):
    """The actions of a vector, whose mask has a row for each copy, or several decisions, whose masks lie end to end."""

    def sample(self, mask: Any = None, *others: Any, **keywords: Any) -> Any:
        if isinstance(mask, np.ndarray) and mask.ndim == 1:
            mask = np.split(mask, self.nvec.cumsum()[:-1])
        return super().sample(None if mask is None else tuple(map(_as_numbers, mask)), *others, **keywords)


def batched_actions(space: spaces.Space[Any], copies: int) -> spaces.Space[Any]:
    """The action space of a vector."""
    plain = batch_space(space, copies)
    return MultiDiscrete(plain.nvec, seed=plain.np_random) if isinstance(plain, spaces.MultiDiscrete) else plain


def _as_numbers(mask: np.ndarray) -> np.ndarray:
    return mask.astype(np.int8) if isinstance(mask, np.ndarray) and mask.dtype == bool else mask


def resolve(
    problem: ProblemLike | None,
    keywords: KeywordValues,
    base: Problem | None = None,
    use: str = "a list or a change of problems",
) -> Problem:
    """The given or named problem, with ``keywords`` changed. A model is refused for this ``use``.

    A dictionary changes ``base``, or the default problem.
    """
    if problem is None or isinstance(problem, Mapping):
        changes = dict(problem or {}) | keywords
        changes = FORMAT.upgrade(changes, changes.pop("version", FORMAT.version), "the problem")
        return read_problem((DEFAULT_PROBLEM if base is None else base._keywords()) | changes, Problem)
    problem = instance(problem) if isinstance(problem, str) else problem
    grid_of(problem, f"the keyword {next(iter(keywords))}" if keywords else use)
    return problem.replace(**keywords) if keywords else problem


def family_of(problem: object, keywords: KeywordValues) -> Family | None:
    """The family that was given, if one was, with ``keywords`` changed in each member. JSON holds its ``problems``."""
    changes = dict(problem) | keywords if isinstance(problem, Mapping) else dict(keywords)
    if "problems" in changes:
        problem = Family(changes.pop("problems"))
    if not isinstance(problem, Family):
        return None
    return Family(member.replace(**changes) for member in problem) if changes else problem


def check_padding(stock: Integers, sizes: ArrayLike) -> None:
    """Refuse rows of starting stock that are longer than the states of their members of a family."""
    is_padding = np.arange(stock.shape[1]) >= np.reshape(sizes, (-1, 1))
    if np.any(stock, where=is_padding):
        raise ValueError("the option stock is longer than the state of the member that was drawn: give its problem too")


class Interface:
    """The spaces of one copy of the environment, and the meaning of their elements.

    ``largest_order`` is the top of the action space, in grid steps. By default the problem sets it, or its family.

    Attributes:
        state_size: The entries that an observation has for the state. Any day comes next.
    """

    def __init__(
        self,
        problem: Problem,
        continuous: bool,
        expected_reward: bool = False,
        largest_order: int | None = None,
        family: Family | None = None,
    ) -> None:
        self.grid = grid = grid_of(problem)
        dynamics.SUPPORT.check(grid.features, "the environment")
        self.continuous = truth("continuous", continuous)
        self.expected_reward = truth("expected_reward", expected_reward)
        if self.expected_reward:
            dynamics.EXPECTATION_SUPPORT.check(grid.features, "expected_reward")
        self.problem = problem
        self.process = process_of(problem)
        self.family = family
        self.state_size = grid.size if family is None else family.state_size
        if largest_order is None:
            largest_order = largest_action(grid) if family is None else family._largest_order
        self.largest_order = largest_order

    @functools.cached_property
    def entry_names(self) -> list[str]:
        """What each entry of an observation holds: "stock", "day", or a parameter of a family's member."""
        names = ["stock"] * self.state_size
        if self.grid.days > 1:
            names.append("day")
        if self.family:
            names += self.family.parameter_names
        return names or ["stock"]

    @functools.cached_property
    def blank(self) -> np.ndarray:
        """The observation of an empty shelf on day 0."""
        blank = np.zeros(len(self.entry_names), np.float32)
        if self.family:
            blank[-len(self.family.parameter_names) :] = self.family.parameters(self.problem)
        return blank

    def observe(self, stock: Integers, days: ArrayLike, blanks: np.ndarray) -> np.ndarray:
        """The observations of rows of stock, each from its ``blank``."""
        observations = blanks.copy()
        observations[:, : stock.shape[1] - 1] = self.grid.to_units(stock[:, :-1])
        if self.grid.days > 1:
            observations[:, self.state_size] = days
        return observations

    @functools.cached_property
    def _largest_entries(self) -> Integers:
        return self.family._largest_entries if self.family else self.grid.largest_entries(self.largest_order)

    @functools.cached_property
    def observation_space(self) -> spaces.Box:
        """A family's parameters have the widest bounds, since an agent may meet problems that are no members."""
        widest = np.full((1, self.blank.size), MAX_COST if self.family else 0, np.float32)
        (high,) = self.observe(np.append(self._largest_entries, 0)[None], self.grid.days - 1, widest)
        low = np.where(np.array(self.entry_names) == "waste_cost", -high, np.float32(0))
        # Gymnasium warns of a Box with equal bounds, which the single zero of an empty state would give.
        return spaces.Box(low, high if high.any() else high + 1)

    @functools.cached_property
    def action_space(self) -> spaces.Space[Any]:
        return spaces.Box(-1, 1, (1,), np.float32) if self.continuous else Discrete(self.largest_order + 1)

    def check_fits(self, problem: Problem, what: str, advice: str) -> None:
        """Refuse a problem that the observations cannot describe."""
        if self.family:
            self.family.check_fits(problem)
        else:
            check_alike(self.problem, problem, what, advice)

    def with_problem(self, problem: Problem) -> "Interface":
        """The same spaces for a problem that is known to fit them."""
        if problem is self.problem:
            return self
        return Interface(problem, self.continuous, self.expected_reward, self.largest_order, self.family)

    def for_problem(self, problem: ProblemLike) -> "Interface":
        """The same spaces for other demand or costs. A dictionary holds changes to the present problem."""
        other = resolve(problem, {}, self.problem)
        if other == self.problem:
            return self
        self.check_fits(other, "the environment", "make another for it")
        if (grid_of(other).life_law is None) != (self.grid.life_law is None):
            raise ValueError("arrival_life changes the observation space: make another environment for it")
        needed = largest_action(grid_of(other))
        if needed > self.largest_order:
            raise ValueError(
                f"this problem needs orders up to {self.grid.to_units(needed):g}, and the action space ends at "
                f"{self.grid.to_units(self.largest_order):g}: make the environment with a larger max_order"
            )
        return self.with_problem(other)

    def masks(self, stock: Integers, kinds: Integers, days: Integers, settings: Reals) -> np.ndarray:
        """For each row of stock and action, whether the order would be placed as it is. ``settings`` are by kind."""
        if self.continuous:
            raise ValueError("action masks are for discrete actions: leave continuous off")
        return dynamics.masks_of_each(stock, kinds, days, settings, self.largest_order + 1)

    def to_orders(self, actions: ArrayLike, count: int) -> Integers:
        """The order, in grid steps, of each of ``count`` actions."""
        values = self.checked(actions, count, self.largest_order)
        return np.rint((values + 1) * (self.largest_order / 2)).astype(np.int64) if self.continuous else values

    def checked(self, actions: ArrayLike, count: int, largest: int) -> np.ndarray:
        """``count`` actions as floats from −1 to 1 if continuous, and otherwise as integers from 0 to ``largest``."""
        values = np.asarray(actions)
        if values.size == count and values.dtype.kind in "iuf":
            values = values.ravel()
            low = np.minimum.reduce(values)
            high = np.maximum.reduce(values)
            if self.continuous and low >= -1 and high <= 1:
                return values.astype(float)
            if not self.continuous and low >= 0 and high <= largest:
                whole = values.astype(np.int64, copy=False)
                if values.dtype.kind != "f" or (whole == values).all():
                    return whole
        each = "one number" if count == 1 else f"{count} numbers"
        wanted = (
            f"{each} from -1 to 1: clip it first"
            if self.continuous
            else f"{each}, whole and from 0 to {largest}; the problem's max_order sets the largest order"
        )
        raise ValueError(f"action {actions!r:.60} is outside the action space. It must be {wanted}")

    def read_observations(self, observations: ArrayLike) -> tuple[Integers, Integers]:
        """The states and days of rows of observations, where there is no family."""
        grid = self.grid
        rows = np.asarray(observations)
        if grid.days == 1 or rows.ndim != 2:
            return grid.to_states(rows, "observation"), np.zeros(len(rows), np.int64)
        return grid.to_states(rows[:, :-1], "observation, less its day,"), grid.to_days(rows[:, -1], len(rows))

    def read_orders(self, orders: ArrayLike) -> Integers:
        """A policy's orders, in grid steps."""
        return self.grid.to_steps(orders, "the order")

    def to_actions(self, orders: Integers) -> np.ndarray:
        """The actions that place these orders."""
        if (orders > self.largest_order).any():
            raise ValueError(
                f"an order of {self.grid.to_units(orders.max()):g} is beyond the action space, which ends at "
                f"{self.grid.to_units(self.largest_order):g}: give the problem a larger max_order"
            )
        return (orders[:, None] * 2 / self.largest_order - 1).astype(np.float32) if self.continuous else orders

    def expected_rewards(self, stock: Integers, orders: Integers, days: Integers | int) -> Reals:
        """Minus the expected cost of the coming period, for each row of stock and its order."""
        grid = self.grid
        states = np.ascontiguousarray(stock[:, : grid.size])
        each_day = np.full(len(states), days, np.int64)
        return -grid.expect(states, grid.clip_orders(states, orders, days), each_day) @ grid.prices

    def read_history(self, history: ArrayLike) -> Integers:
        """Recorded demand as rows of FIFO and LIFO demand."""
        if self.expected_reward:
            raise ValueError("expected_reward is the mean under the demand model: leave it off to replay a history")
        if not self.grid.chain.is_cycle:
            raise UnsupportedError("a history has no regimes, so it does not go with Regimes of demand")
        steps = self.grid.to_steps(history, "history")
        mixed = self.problem.lifo_demand is not None
        if not steps.size or steps.shape[1:] != ((2,) if mixed else ()) or not steps.ndim:
            each = "a pair (demand, lifo_demand)" if mixed else "one quantity"
            raise ValueError(f"history must have {each} for each period, not shape {steps.shape}")
        demands = steps
        if not mixed:
            demands = np.zeros((len(steps), 2), np.int64)
            demands[:, dynamics.FIFO if self.problem.issuing == "fifo" else dynamics.LIFO] = steps
        if not self._can_serve(demands):
            warnings.warn(
                f"the history reaches {self.grid.to_units(demands.sum(axis=1).max()):g} a period, and the largest "
                f"action, {self.grid.to_units(self.largest_order):g}, cannot keep up with it: give a larger max_order",
                stacklevel=4,
            )
        return demands

    def _can_serve(self, demands: Integers) -> bool:
        """Whether the largest action, in every period and from a full shelf, would lose no sale."""
        top = self.largest_order
        totals = demands.sum(axis=1)
        if totals.max() <= top:
            return True
        stock = np.full((1, self.grid.size + 1), top, np.int64)
        settings = self.grid.settings._replace(max_position=UNLIMITED, case_pack=1, smallest_order=1).packed()
        return not any(dynamics.packed_period(stock, 0, top, total, 0, settings)[dynamics.LOST] for total in totals)

    def start(self, options: Options | None, copies: int = 1) -> tuple[Integers, Integers]:
        """For each copy, the state with its spare slot, and the day, that ``reset``'s options ask for."""
        options = options or {}
        for key in options:
            if key not in _RESET_OPTIONS:
                raise ValueError(unknown("reset option", key, _RESET_OPTIONS))
        stock = np.zeros((copies, self.state_size + 1), np.int64)
        if "stock" in options:
            stock[:, :-1] = self._start_states(options["stock"], copies)
        days = self.grid.to_days(options["day"], copies) if "day" in options else np.zeros(copies, np.int64)
        return stock, days

    def _start_states(self, stock: ArrayLike, copies: int) -> Integers:
        """From one state for all, or one for each."""
        steps = self.grid.to_steps(stock, "stock")
        has_rows = steps.ndim == 2
        if self.family and steps.ndim in (1, 2) and steps.shape[-1] <= self.state_size:
            states = np.pad(np.atleast_2d(steps), ((0, 0), (0, self.state_size - steps.shape[-1])))
        else:
            states = self.grid.to_states(stock if has_rows else cast(ArrayLike, [stock]), "stock")
        if has_rows and len(states) != copies:
            raise ValueError(f"stock must be one state, or have a row for each of {copies} copies, not {len(states)}")
        if (states > self._largest_entries).any():
            raise ValueError(
                f"stock {stock!r:.60} is outside the observation space, whose entries end at "
                f"{self.observation_space.high[: self.state_size].tolist()}: give the problem a larger max_order"
            )
        return states
