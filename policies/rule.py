"""A user's own rule, and the way from any policy to the ordering that the evaluator runs."""

import contextlib
import dataclasses
import math
import warnings
from collections.abc import Callable
from typing import Any, Protocol, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from perish_env import Problem
from perish_env.common.compiled import Integers, Reals
from perish_env.engine.grid import MAX_QUANTITY, Grid
from perish_env.engine.ordering import Ordering
from perish_env.engine.simulation import Start
from perish_env.errors import UnsupportedError
from perish_env.exact.chain import explore
from perish_env.problem import grid_of
from policies.agent import Agent
from policies.agents.actor import parameters_of
from policies.agents.copying import Copier, Snapshot
from policies.base import Policy, check_fits, is_built_in

_USERS_RULE = 4_000  # The work of its order, as `budgets` counts it.
_STATES_CHECKED = 2_000
_QUESTIONS = 1_000
_QUESTIONS_A_STATE = 200
_TWO_ORDERS = "gave two orders for one state, so it has memory or is random"


class Orderer(Protocol):
    """Anything with a method that gives the order for a state."""

    def order(self, state: Reals, /) -> ArrayLike: ...


RuleFunction: TypeAlias = Callable[..., Any]  # Of a state, and perhaps of a day. Its answer is checked.
PolicyLike: TypeAlias = RuleFunction | Orderer  # A Policy, a Rule, or a user's own function or object.


class Rule:
    """Declares ``function`` a function of the state alone, so that it can be scored exactly and quickly.

    It gets the state as a NumPy array in real units, and the day if it has a parameter named ``day``. With
    ``batch=True`` it gets a row for each of many states (and an array of days), and returns an order for each.
    If a check finds two orders for one state, it is simulated instead.

    Examples:
        >>> from evaluation import evaluate
        >>> from policies import Rule
        >>> from perish_env import instance
        >>> problem = instance("paper/poisson-m2-h0-r10-w5")
        >>> evaluate(problem, Rule(lambda state: max(15 - state.sum(), 0))).method
        'exact'
    """

    def __init__(self, function: RuleFunction, *, batch: bool = False) -> None:
        if not callable(function):
            raise TypeError(f"Rule takes a function of the state, not {function!r:.60}")
        self.function = function
        self.batch = batch

    def __call__(self, state: ArrayLike, day: int = 0) -> Any:
        state = np.asarray(state, float)
        if self.batch:
            return _with_day(self.function)(state[None], np.array([day], np.int64))[0]
        return _with_day(self.function)(state, day)

    order = __call__


def _with_day(function: RuleFunction) -> RuleFunction:
    function = function.order if isinstance(function, Policy) else function
    if "day" in parameters_of(function):
        return lambda state, day: function(state, day=day)
    return lambda state, day: function(state)


class _Caller:
    """Calls a rule in real units, and checks its answers. ``on_rounding`` is told of each that is off the grid."""

    def __init__(self, grid: Grid, copier: Copier, is_batch: bool, on_rounding: Callable[[object], None]) -> None:
        _, function, self.generators = copier.copy()
        self._grid = grid
        self._call = _with_day(function)
        self._is_batch = is_batch
        self._on_rounding = on_rounding

    def order(self, state: Integers, day: int, disturbance: object = None) -> int:
        if self._is_batch:
            return int(self.orders(state[None], np.array([day], np.int64))[0])
        return self._checked(self._call(self._grid.to_units(state), day), state)

    def orders(self, states: Integers, days: Integers) -> Integers:
        if not self._is_batch:
            return np.array([self.order(*pair) for pair in zip(states, days.tolist(), strict=True)], np.int64)
        answers = np.ravel(self._call(self._grid.to_units(states), days)).tolist()
        if len(answers) != len(states):
            raise ValueError(f"the policy returned {len(answers)} orders for {len(states)} states: return one each")
        return np.array([self._checked(*pair) for pair in zip(answers, states, strict=True)], np.int64)

    def _checked(self, answer: Any, state: Integers) -> int:
        if isinstance(answer, np.ndarray) and answer.size == 1:
            answer = answer.item()
        try:
            exact = math.nan if isinstance(answer, str | bytes) else float(answer) / self._grid.step
        except (TypeError, ValueError, OverflowError):
            exact = math.nan
        if not -1e-6 <= exact <= MAX_QUANTITY:
            raise ValueError(
                f"the policy returned {answer!r:.60} for state {self._grid.to_units(state).tolist()}: an order must "
                f"be a number from 0 to {MAX_QUANTITY * self._grid.step:g}; max(order, 0) removes negative ones"
            )
        steps = math.floor(exact + 0.5)
        if abs(exact - steps) > 1e-6 + 2e-7 * steps:
            self._on_rounding(answer)
        return steps


def ordering_of(policy: PolicyLike, problem: Problem, declared: bool = False) -> Ordering:
    """How to run ``policy`` on ``problem``. ``declared`` treats it as a function of the state."""
    grid = grid_of(problem)
    batch = False
    insisted = declared
    while isinstance(policy, Rule):
        batch = policy.batch
        declared = True
        policy = policy.function
    if isinstance(policy, type):
        raise TypeError(f"the policy is the class {policy.__name__}: pass {policy.__name__}.fit(problem)")
    if isinstance(policy, Agent):
        return policy.ordering_for(problem, declared, insisted)
    if isinstance(policy, Policy) and hasattr(policy, "problem"):
        check_fits(policy.problem, problem)
    if isinstance(policy, Policy) and is_built_in(policy):
        ordering = policy._ordering()
        # A compiled loop applies one set of limits, so a policy with others must answer from Python.
        same_limits = policy._grid.limits == grid.limits
        return ordering if same_limits else dataclasses.replace(ordering, kernel=None)
    function = policy if callable(policy) else getattr(policy, "order", None)
    if not callable(function):
        raise TypeError(f"a policy is a function of the state or has an order method, and {policy!r:.60} is neither")
    return _users_ordering(grid, function, batch, declared, insisted)


def _users_ordering(grid: Grid, function: RuleFunction, is_batch: bool, declared: bool, insisted: bool) -> Ordering:
    snapshot = Snapshot(None, function)
    has_warned = False

    def warn_of_rounding(answer: object) -> None:
        nonlocal has_warned
        if not has_warned:
            has_warned = True
            warnings.warn(
                f"the policy ordered {answer}, which is not a multiple of step ({grid.step:g}): "
                "its orders are rounded to the nearest one",
                stacklevel=2,
            )

    def begin(seed: int) -> _Caller:
        return _Caller(grid, snapshot.for_a_run(), is_batch, warn_of_rounding)

    ordering = Ordering(_Caller(grid, snapshot.original, is_batch, warn_of_rounding).orders, effort=_USERS_RULE)
    if not declared:
        return dataclasses.replace(ordering, begin=begin)
    if not _gives_two_orders(grid, _Caller(grid, snapshot.unaged, is_batch, lambda _: None)):
        return ordering
    if insisted:
        raise UnsupportedError(f'the policy {_TWO_ORDERS}: use method="simulate", or give regret values')
    snapshot.warn_if_aged()
    return dataclasses.replace(ordering, begin=begin, notes=(f"It is simulated, since it {_TWO_ORDERS}.",))


def _gives_two_orders(grid: Grid, caller: _Caller) -> bool:
    """Whether it does so when the first states that it reaches are asked again, out of turn."""
    asked = []

    def noted(states: Integers, days: Integers) -> Integers:
        orders = caller.orders(states, days)
        asked.append((states.copy(), days.copy(), orders))
        return orders

    # If the rule fails, it will do so again where the score needs its order.
    with contextlib.suppress(Exception):
        noted(*Start().as_rows(grid))
        explore(grid, Ordering(noted), _STATES_CHECKED)
    with contextlib.suppress(Exception):
        states, days, orders = map(np.concatenate, zip(*asked, strict=True))
        questions = min(max(_QUESTIONS, len(states)), _QUESTIONS_A_STATE * len(states))
        again = np.resize(np.random.default_rng(0).permutation(len(states)), questions)
        return bool((caller.orders(states[again], days[again]) != orders[again]).any())
    return False
