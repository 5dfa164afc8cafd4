"""A user's own rule, and the way from any policy to the ordering that the evaluator runs."""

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
from perish_env.problem import grid_of
from policies.agent import Agent
from policies.agents.actor import parameters_of
from policies.base import Policy, check_fits, is_built_in

_USERS_RULE = 4_000  # The work of its order, as `budgets` counts it.


class Orderer(Protocol):
    """Anything with a method that gives the order for a state."""

    def order(self, state: Reals, /) -> ArrayLike: ...


RuleFunction: TypeAlias = Callable[..., Any]  # Of a state, and perhaps of a day. Its answer is checked.
PolicyLike: TypeAlias = RuleFunction | Orderer  # A Policy, a Rule, or a user's own function or object.


class Rule:
    """Declares ``function`` a function of the state alone, so that it can be scored exactly and quickly.

    It gets the state as a NumPy array in real units, and the day if it has a parameter named ``day``. With
    ``batch=True`` it gets a row for each of many states (and an array of days), and returns an order for each.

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
    """Calls a rule in real units, and checks its answers."""

    def __init__(self, grid: Grid, function: RuleFunction) -> None:
        self.grid = grid
        self.call = _with_day(function)
        self.warned = False

    def order(self, state: Integers, day: int, disturbance: object = None) -> int:
        return self._checked(self.call(self.grid.to_units(state), day), state)

    def restart(self) -> None:
        """A plain function's memory is its own to clear."""

    def orders(self, states: Integers, days: Integers) -> Integers:
        return np.array([self.order(*pair) for pair in zip(states, days.tolist(), strict=True)], np.int64)

    def batch(self, states: Integers, days: Integers) -> Integers:
        answers = np.ravel(self.call(self.grid.to_units(states), days)).tolist()
        if len(answers) != len(states):
            raise ValueError(f"the policy returned {len(answers)} orders for {len(states)} states: return one each")
        return np.array([self._checked(*pair) for pair in zip(answers, states, strict=True)], np.int64)

    def _checked(self, answer: Any, state: Integers) -> int:
        if isinstance(answer, np.ndarray) and answer.size == 1:
            answer = answer.item()
        try:
            exact = math.nan if isinstance(answer, str | bytes) else float(answer) / self.grid.step
        except (TypeError, ValueError, OverflowError):
            exact = math.nan
        if not -1e-6 <= exact <= MAX_QUANTITY:
            raise ValueError(
                f"the policy returned {answer!r:.60} for state {self.grid.to_units(state).tolist()}: an order must "
                f"be a number from 0 to {MAX_QUANTITY * self.grid.step:g}; max(order, 0) removes negative ones"
            )
        steps = math.floor(exact + 0.5)
        if abs(exact - steps) > 1e-6 + 2e-7 * steps and not self.warned:
            self.warned = True
            warnings.warn(
                f"the policy ordered {answer}, which is not a multiple of step ({self.grid.step:g}): "
                "its orders are rounded to the nearest one",
                stacklevel=2,
            )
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
    caller = _Caller(grid, function)
    begin = None if declared else lambda seed: caller
    return Ordering(caller.batch if batch else caller.orders, begin=begin, effort=_USERS_RULE)
