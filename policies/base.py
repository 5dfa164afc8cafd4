"""What every policy has in common, and how it is saved.

A file is a zip archive of ``policy.json`` and raw little-endian arrays. ``storage`` reads it.
"""

import io
import json
import zipfile
from collections.abc import Callable, Mapping
from functools import cached_property
from typing import Any, ClassVar, Self, TypeAlias, TypeVar, cast

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from perish_env import Problem, TooLargeError
from perish_env.common.compiled import Integers, Reals
from perish_env.common.files import PathLike, write_atomically
from perish_env.common.formats import Content, StoredFormat
from perish_env.engine.features import Support
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Ordering
from perish_env.engine.process import process_of
from perish_env.problem import AnyProblem, check_alike, grid_of
from perish_env.unwrapped import copies_by_problem, interface_for
from policies.agents.layers import Env, cores_of
from policies.agents.stack import actions_for, states_of

NAME = "perish-policy"
FORMAT = StoredFormat()
HEADER = "policy.json"
MAX_BYTES = 2_000_000_000

Figures: TypeAlias = Mapping[str, object]  # They are only printed and stored.
Method = TypeVar("Method", bound=Callable[..., Any])
_built_in_methods: set[object] = set()


def built_in(method: Method) -> Method:
    """Marks an ``order`` or ``orders`` that only asks the policy's ``_ordering``."""
    _built_in_methods.add(method)
    return method


class Policy:
    """A way to order for one problem. Subclass it and override ``order`` or ``orders``, or use a plain function.

    Each of the two follows the other where only one is overridden, and where both are, ``order`` is scored. It may be
    random or keep state, so the evaluator calls it every period. Wrap the policy in ``Rule`` to declare it a function
    of the state.
    """

    problem: Problem
    _kind: ClassVar[str]  # Its name in a file. A class can be saved only if it has one of its own.
    _support: ClassVar[Support | None] = None  # Every built-in policy declares it.

    def __init__(self, problem: AnyProblem) -> None:
        self._own_process = process_of(problem)
        if self._support is not None:
            self._supported_grid(problem)
        self.problem = problem

    @cached_property
    def _grid(self) -> Grid:
        return grid_of(self.problem, type(self).__name__)

    @classmethod
    def _supported_grid(cls, problem: Problem) -> Grid:
        """The problem's grid, unless it has a feature that this kind of policy does not declare."""
        grid = grid_of(problem, cls.__name__)
        if cls._support is not None:
            cls._support.check(grid.features, cls.__name__)
        return grid

    @classmethod
    def fit(cls, problem: Problem) -> Self:
        """The policy for ``problem``.

        Args:
            problem: The problem.

        Returns:
            The fitted policy.

        Raises:
            UnsupportedError: If the problem has a feature that this policy does not support.
        """
        return cls(problem)

    @built_in
    def order(self, state: ArrayLike, day: int = 0) -> float:
        """The order, in real units, for stock from oldest to newest followed by orders under way.

        Args:
            state: Stock from oldest to newest, then orders under way, in real units: lifetime + lead_time − 1 entries.
            day: The place in the demand's cycle.

        Returns:
            The order, a multiple of ``step``.

        Raises:
            ValueError: If a state has another length, or lies off the grid.
        """
        if _overrides(self, "orders") and not _overrides(self, "order"):
            return float(np.asarray(self.orders(np.array([state], float), np.array([day])))[0])
        return float(self._own_orders(cast(ArrayLike, [state]), day)[0])

    @built_in
    def orders(self, states: ArrayLike, days: ArrayLike = 0) -> Reals:
        """The order for each row of ``states``, on one day or a day each.

        Args:
            states: An array of shape (n, lifetime + lead_time − 1), in real units.
            days: The place in the demand's cycle, for all rows or for each.

        Returns:
            An array of shape (n,), in real units.

        Raises:
            ValueError: If a state has another length, or lies off the grid.
        """
        if not _overrides(self, "order"):
            return self._own_orders(states, days)
        rows = np.asarray(states, float)
        each_day = self._own_process.read_states(np.tile(self._own_process.start, (len(rows), 1)), days)[1].tolist()
        return np.array([self.order(row, day) for row, day in zip(rows, each_day, strict=True)], float)

    def action(self, observation: ArrayLike, continuous: bool = False, *, env: Env = None) -> Any:
        """The action for ``env.step`` that places this policy's order.

        Args:
            observation: Of a single or a vector environment.
            continuous: Without ``env``, whether the action is for ``continuous=True``.
            env: The environment, in any wrappers. The action is then in its own space and scale, which may not be
                those of the policy's problem. Where its wrappers change observations, the order is for the state
                that it is now in.

        Returns:
            One action, or a row for each copy of a vector.

        Raises:
            ValueError: If no action places that order.
        """
        if env is None:
            interface = self._interfaces[bool(continuous)]
            actions = interface.to_actions(
                self._orders_in_steps(*interface.read_observations(np.atleast_2d(observation)))
            )
            return actions if np.ndim(observation) == 2 else actions[0]
        for core in cores_of(env):
            for problem, _ in copies_by_problem(core):
                check_runs_on(self._made_for, problem)
        states, days = states_of(observation, env)
        states = np.ascontiguousarray(states[:, : self._own_process.size])
        orders = self._orders_in_steps(states, days % self._own_process.days)
        actions = actions_for(orders, states, days, env)
        return actions[0] if isinstance(env, gymnasium.Env) and len(actions) == 1 else actions

    def _orders_in_steps(self, states: Integers, days: Integers) -> Integers:
        orders = self.orders(self._own_process.shown_states(states), days)
        return np.asarray(self._interfaces[False].read_orders(orders))

    def save(self, path: PathLike) -> None:
        """Write the policy and its problem to one file, which ``policies.load`` reads.

        Args:
            path: The file, which is written whole or not at all.
        """
        write_atomically(path, _archive_of(self))

    def __call__(self, state: ArrayLike, day: int = 0) -> float:
        return self.order(state, day)

    def __repr__(self) -> str:
        figures = ", ".join(f"{key}={value!r}" for key, value in self._figures().items())
        return f"{type(self).__name__}({figures})"

    @property
    def _made_for(self) -> Problem:
        """The problem whose states and days it goes by."""
        return self.problem

    @cached_property
    def _interfaces(self) -> tuple[Any, Any]:
        return interface_for(self.problem, False), interface_for(self.problem, True)

    def _own_orders(self, states: ArrayLike, days: ArrayLike) -> Reals:
        process = self._own_process
        return process.shown_orders(self._ordering().orders(*process.read_states(states, days)))

    def _for_each_action(
        self, of_orders: Callable[[Integers, Integers, Integers], Reals], state: ArrayLike, day: int
    ) -> Reals:
        """``of_orders(states, orders, days)`` for each action that is allowed in one state, and infinity for others."""
        states = self._grid.to_state(state)[None]
        days = self._grid.to_days(day, 1)
        actions = np.arange(self._interfaces[False].largest_order + 1, dtype=np.int64)
        orders = actions[self._grid.allows(states, actions, int(days[0]))[0]]
        results = np.full(actions.size, np.inf)
        results[orders] = of_orders(states.repeat(orders.size, axis=0), orders, days.repeat(orders.size))
        return results

    def _ordering(self) -> Ordering:
        """The built-in policy's rule in grid steps, within its own problem's limits."""
        raise NotImplementedError(f"{type(self).__name__} must override order(self, state, day=0)")

    def _figures(self) -> Figures:
        """The fitted figures that describe the policy."""
        return {}

    def _stored(self) -> Content:
        """What a file keeps: JSON values, arrays and other policies. Its keys are part of the file format."""
        return dict(self._figures())

    @classmethod
    def _restore(cls, problem: Problem, stored: Content) -> Self:
        """The policy that ``_stored`` described. It must check what it reads."""
        return cls(problem, **stored)


def _encode(value: Any, arrays: list[bytes]) -> Any:
    if isinstance(value, Policy):
        kind = vars(type(value)).get("_kind")
        if kind is None:
            raise TypeError(
                f"only built-in policies can be saved, since a file holds no code, not {type(value).__name__}"
            )
        return {"$policy": kind, "problem": value.problem.to_dict(), "stored": _encode(value._stored(), arrays)}
    if isinstance(value, np.ndarray):
        dtype = value.dtype.newbyteorder("<")
        arrays.append(value.astype(dtype).tobytes())
        return {"$array": f"{len(arrays) - 1}.bin", "type": dtype.str, "shape": value.shape}
    if isinstance(value, dict):
        return {key: _encode(entry, arrays) for key, entry in value.items()}
    return [_encode(entry, arrays) for entry in value] if isinstance(value, list | tuple) else value


def _archive_of(policy: Policy) -> bytes:
    """The content of its file. The same policy gives the same bytes."""
    arrays: list[bytes] = []
    header = json.dumps({"format": NAME, "version": FORMAT.version, "policy": _encode(policy, arrays)}, allow_nan=False)
    if len(header) + sum(map(len, arrays)) > MAX_BYTES:
        raise TooLargeError(f"the policy is over {MAX_BYTES / 1e9:g} GB, the most that a file may hold")
    members = {HEADER: header.encode()} | {f"{index}.bin": data for index, data in enumerate(arrays)}
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    return output.getvalue()


def _overrides(policy: Policy, method: str) -> bool:
    return getattr(getattr(policy, method), "__func__", None) not in _built_in_methods


def is_built_in(policy: object) -> bool:
    """Whether ``policy`` orders by the library's own code, and by no method that a subclass has replaced."""
    return isinstance(policy, Policy) and not _overrides(policy, "order") and not _overrides(policy, "orders")


def check_fits(fitted: Problem, problem: Problem, what: str = "the policy") -> None:
    """Refuse a problem whose states mean something else. Costs and demand may differ."""
    check_alike(fitted, problem, what, "fit it to this problem")


def ignores_the_day(fitted: Problem, problem: Problem) -> bool:
    """Whether a policy for steady demand meets a cycle or regimes, and so takes every day for day 0."""
    return process_of(fitted).days == 1 < process_of(problem).days


def check_runs_on(fitted: Problem, problem: Problem, what: str = "the policy") -> None:
    """``check_fits``, for a policy that is only to be run there, and so may ignore the day."""
    check_alike(fitted, problem, what, "fit it to this problem", with_days=not ignores_the_day(fitted, problem))


class TrainingInterrupted(KeyboardInterrupt):
    """Ctrl-C while ``Learned`` or ``FittedValues`` is fitted. ``policy`` is the best so far, or None if none is."""

    def __init__(self, policy: Any) -> None:
        super().__init__("training was interrupted")
        self.policy = policy
