"""A user's own rule, and the way from any policy to the ordering that the evaluator runs."""

import contextlib
import dataclasses
import inspect
import math
import warnings
import weakref
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Protocol, TypeAlias

import numba
import numpy as np
from numba import carray, types
from numba.extending import is_jitted
from numpy.typing import ArrayLike

from perish_env import Problem
from perish_env.common.compiled import IS_COMPILED, RULE_SIGNATURE, Integers, Kernel, Pointer, Reals, cause_of
from perish_env.engine import dynamics
from perish_env.engine.grid import MAX_QUANTITY, Grid
from perish_env.engine.ordering import Ordering
from perish_env.engine.process import Process, Start, process_of
from perish_env.errors import UnsupportedError
from perish_env.problem import AnyProblem, grid_of, varied
from perish_env.problem_process import ProblemProcess
from policies.agent import NOTE_ON_THE_REGIME, Agent
from policies.agents.actor import parameters_of
from policies.agents.copying import Copier, Snapshot
from policies.base import Policy, check_fits, ignores_the_day, is_built_in
from policies.engine.level_kernels import room_for_a_state

_USERS_RULE = 4_000  # The work of its order, as `budgets` counts it.
_COMPILED_RULE = 400
_STATES_CHECKED = 2_000
_QUESTIONS = 1_000
_QUESTIONS_A_STATE = 200
_TWO_ORDERS = "gave two orders for one state, so it has memory or is random"

_SIZE, _MAY_ROUND = range(2)  # The integers of a compiled rule's kernel.
_LEFT_TO_PYTHON = -1
_ADVICE_ON_COMPILING = (
    "Use only numbers, NumPy arrays and functions under numba.njit in it, and take what it needs from the problem "
    "beforehand. Or leave out compiled=True"
)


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

    With ``compiled=True``, Numba compiles the function, and it runs inside the simulator. The values that it takes from
    outside itself are fixed then.

    Raises:
        TypeError: If Numba cannot compile it.

    Examples:
        >>> from evaluation import evaluate
        >>> from policies import Rule
        >>> from perish_env import instance
        >>> problem = instance("paper/poisson-m2-h0-r10-w5")
        >>> evaluate(problem, Rule(lambda state: max(15 - state.sum(), 0))).method
        'exact'
    """

    compiled = False  # For a subclass that sets its own attributes.

    def __init__(self, function: RuleFunction, *, batch: bool = False, compiled: bool = False) -> None:
        if not callable(function):
            raise TypeError(f"Rule takes a function of the state, not {function!r:.60}")
        self.function = function
        self.batch = batch
        self.compiled = compiled
        if compiled and batch:
            raise ValueError("a compiled rule takes one state: leave out batch=True")
        _compiled_form(self)

    def __call__(self, state: ArrayLike, day: int = 0) -> Any:
        return self._answer(np.asarray(state, float), day)

    order = __call__

    def _answer(self, state: np.ndarray, day: int) -> Any:
        if compiled := _compiled_form(self):
            return compiled.function(state.astype(float), day)
        if self.batch:
            return _with_day(self.function)(state[None], np.array([day], np.int64))[0]
        return _with_day(self.function)(state, day)


@dataclasses.dataclass(frozen=True, eq=False)
class PolicyHolder:
    """A result that stands for the policy in it."""

    policy: PolicyLike


class _CompiledRule(NamedTuple):
    """``function`` takes a state in real units and a day, from Python. ``callback`` is the same for a ``Kernel``."""

    function: Callable[..., Any]
    callback: Any

    def kernel(self, grid: Grid) -> Kernel:
        """It leaves to Python an error, a wrong answer, and until _MAY_ROUND is set, an order off the grid."""
        settings = grid.settings
        return Kernel.pack(self.callback, [grid.size, 0], [settings.numerator, settings.denominator, grid.step])


def _compile(function: Callable[..., Any]) -> _CompiledRule:
    """The form that the simulator calls. Indices are checked, so that a mistake cannot corrupt memory."""
    plain = function.py_func if is_jitted(function) else function
    if not inspect.isfunction(plain):
        raise TypeError(f"compiled=True takes a plain function or a lambda, not {function!r:.60}")
    jitted: Any = numba.njit(plain, boundscheck=True)
    with_day: Any
    if "day" in parameters_of(plain):
        with_day = numba.njit(lambda state, day: jitted(state, day=day))
    else:
        with_day = numba.njit(lambda state, day: jitted(state))

    def order(state: Pointer, day: int, integers: Pointer, reals: Pointer) -> int:
        units = carray(room_for_a_state(), integers[_SIZE])
        for entry in range(units.size):
            units[entry] = state[entry] * reals[0] / reals[1]
        try:
            exact = float(with_day(units, day)) / reals[2]
        except Exception:
            return _LEFT_TO_PYTHON
        if not -1e-6 <= exact <= MAX_QUANTITY:
            return _LEFT_TO_PYTHON
        steps = math.floor(exact + 0.5)
        return steps if integers[_MAY_ROUND] or abs(exact - steps) <= 1e-6 + 2e-7 * steps else _LEFT_TO_PYTHON

    try:
        with_day.compile((types.float64[::1], types.int64))
    except Exception as error:  # Numba's errors have no common base in all its versions.
        raise TypeError(f"Numba cannot compile {plain.__name__}: {cause_of(error)}. {_ADVICE_ON_COMPILING}") from None
    answer = with_day.nopython_signatures[0].return_type
    if not isinstance(answer, types.Integer | types.Float | types.Boolean):
        raise TypeError(f"a compiled rule must return one number in every case, and this returns {answer}")
    return _CompiledRule(with_day, numba.cfunc(RULE_SIGNATURE)(order))


# Apart from the rules, which are copied and sent to workers, where they are compiled again.
_compiled_forms: weakref.WeakKeyDictionary[Rule, _CompiledRule] = weakref.WeakKeyDictionary()


def _compiled_form(rule: Rule) -> _CompiledRule | None:
    if not (IS_COMPILED and rule.compiled):
        return None
    if rule not in _compiled_forms:
        _compiled_forms[rule] = _compile(rule.function)
    return _compiled_forms[rule]


def _with_day(function: RuleFunction) -> RuleFunction:
    function = function.order if isinstance(function, Policy) else function
    if "day" in parameters_of(function):
        return lambda state, day: function(state, day=day)
    return lambda state, day: function(state)


class _Caller:
    """Calls a rule in real units, and checks its answers. ``on_rounding`` is told of each that is off the grid."""

    def __init__(
        self,
        process: Process,
        function: RuleFunction,
        is_batch: bool,
        on_rounding: Callable[[object], None],
        generators: Sequence[object] = (),
    ) -> None:
        self.generators = list(generators)
        self._process = process
        self._call = _with_day(function)
        self._is_batch = is_batch
        self._on_rounding = on_rounding

    def order(self, state: Integers, day: int, disturbance: object = None) -> int:
        if self._is_batch:
            return int(self.orders(state[None], np.array([day], np.int64))[0])
        return self._process.read_order(self._call(self._process.shown_states(state), day), state, self._on_rounding)

    def orders(self, states: Integers, days: Integers) -> Integers:
        if not self._is_batch:
            return np.array([self.order(*pair) for pair in zip(states, days.tolist(), strict=True)], np.int64)
        answers = np.atleast_1d(self._call(self._process.shown_states(states), days))
        if len(answers) != len(states):
            raise ValueError(f"the policy returned {len(answers)} orders for {len(states)} states: return one each")
        pairs = zip(answers.tolist() if answers.ndim == 1 else answers, states, strict=True)
        return np.array([self._process.read_order(*pair, self._on_rounding) for pair in pairs], np.int64)


def ordering_of(
    policy: PolicyLike, problem: AnyProblem, declared: bool = False, horizon: int | None = None
) -> Ordering:
    """How to run ``policy`` on ``problem``, in runs of a ``horizon`` or without end.

    ``declared`` treats it as a function of the state.
    """
    ordering = _ordering_of(policy, problem, declared, horizon)
    return dataclasses.replace(ordering, call_effort=ordering.call_effort + process_of(problem).period_effort)


def _ordering_of(policy: PolicyLike, problem: AnyProblem, declared: bool, horizon: int | None) -> Ordering:
    process = process_of(problem)
    batch = False
    insisted = declared
    if isinstance(policy, PolicyHolder):
        policy = policy.policy
    while isinstance(policy, Rule):
        if (compiled := _compiled_form(policy)) and isinstance(process, ProblemProcess):
            return _compiled_ordering(process, compiled)
        batch = policy.batch
        declared = True
        policy = policy.function
    if isinstance(policy, type):
        raise TypeError(f"the policy is the class {policy.__name__}: pass {policy.__name__}.fit(problem)")
    made_for = policy._made_for if isinstance(policy, Policy) and hasattr(policy, "problem") else problem
    if process.based_on is not None and isinstance(made_for, Problem):
        return _on_a_model(process.based_on, ordering_of(policy, process.based_on, declared))
    if isinstance(policy, Policy) and ignores_the_day(made_for, problem):
        as_declared = Rule(policy, batch=batch) if declared else policy
        return _without_the_day(grid_of(problem), ordering_of(as_declared, _steady(problem), insisted, horizon))
    if isinstance(policy, Agent):
        return policy.ordering_for(problem, declared, insisted, horizon)
    check_fits(made_for, problem)
    if isinstance(policy, Policy) and is_built_in(policy):
        ordering = policy._ordering()
        if insisted and not ordering.is_function_of_state and not (horizon and ordering.in_period):
            raise UnsupportedError(f'{type(policy).__name__} has memory: use method="simulate", or give regret values')
        # A compiled loop applies one set of limits, so a policy with others must answer from Python.
        same_limits = ordering.kernel is None or policy._grid.limits == grid_of(problem).limits
        return ordering if same_limits else dataclasses.replace(ordering, kernel=None)
    function = policy if callable(policy) else getattr(policy, "order", None)
    if not callable(function):
        raise TypeError(f"a policy is a function of the state or has an order method, and {policy!r:.60} is neither")
    return _users_ordering(process, function, batch, declared, insisted)


def _on_a_model(problem: Problem, own: Ordering) -> Ordering:
    """An ordering for a problem, on a model that was made of it."""
    if not own.is_function_of_state:
        raise UnsupportedError("only a Problem's policy that is a function of the state can be scored on a Model of it")
    size = problem.state_size

    def orders(states: Integers, days: Integers) -> Integers:
        own_days = states[:, size + 1].copy() if problem.cycle_length > 1 else days
        return own.orders(states[:, :size].copy(), own_days)

    return Ordering(orders, effort=own.effort, notes=own.notes)


def _steady(problem: Problem) -> Problem:
    """The problem with the long-run mixture of its days' demand on every day."""
    grid = grid_of(problem)
    fifo, lifo = (grid.chain.shares @ table.mass for table in (grid.fifo, grid.lifo))
    demand = fifo if problem.issuing == "fifo" else lifo
    return varied(problem, demand=demand, lifo_demand=None if problem.lifo_demand is None else lifo, order_days=None)


def _without_the_day(grid: Grid, steady: Ordering) -> Ordering:
    """An ordering for steady demand, on a grid with a cycle or regimes."""
    note = "It was made for steady demand, and does not see the day." if grid.chain.is_cycle else NOTE_ON_THE_REGIME
    blind = steady.on_day_zero()
    return dataclasses.replace(blind, notes=(*steady.notes, note), misses_the_regime=not grid.chain.is_cycle)


class _RoundingWarning:
    """It warns the first time that it is called."""

    def __init__(self, process: Process) -> None:
        self._step = process.step
        self.was_given = False

    def __call__(self, answer: object) -> None:
        if not self.was_given:
            self.was_given = True
            warnings.warn(
                f"the policy ordered {answer}, which is not a multiple of step ({self._step:g}): "
                "its orders are rounded to the nearest one",
                stacklevel=2,
            )


def _compiled_ordering(process: ProblemProcess, compiled: _CompiledRule) -> Ordering:
    grid = process.grid
    kernel = compiled.kernel(grid)
    warning = _RoundingWarning(process)
    caller = _Caller(process, compiled.function, False, warning)

    def orders(states: Integers, days: Integers) -> Integers:
        answers = dynamics.decide(*kernel.arguments(), states, days)
        left = answers < 0
        answers[left] = caller.orders(states[left], days[left])
        kernel.integers[_MAY_ROUND] = warning.was_given
        return answers

    quiet = compiled.kernel(grid)
    quiet.integers[_MAY_ROUND] = True
    if _gives_two_orders(process, lambda *rows: np.maximum(dynamics.decide(*quiet.arguments(), *rows), 0)):
        raise UnsupportedError(f"the compiled rule {_TWO_ORDERS}: leave out compiled=True")
    return Ordering(orders, kernel, effort=_COMPILED_RULE, counts_cuts=True)


def _users_ordering(
    process: Process, function: RuleFunction, is_batch: bool, declared: bool, insisted: bool
) -> Ordering:
    snapshot = Snapshot(None, function)
    warning = _RoundingWarning(process)

    def caller(copier: Copier, on_rounding: Callable[[object], None] = warning) -> _Caller:
        _, copy, generators = copier.copy()
        return _Caller(process, copy, is_batch, on_rounding, generators)

    def begin(seed: int) -> _Caller:
        return caller(snapshot.for_a_run())

    ordering = Ordering(caller(snapshot.original).orders, effort=_USERS_RULE)
    if not declared:
        return dataclasses.replace(ordering, begin=begin)
    if not _gives_two_orders(process, caller(snapshot.unaged, lambda _: None).orders):
        return ordering
    if insisted:
        raise UnsupportedError(f'the policy {_TWO_ORDERS}: use method="simulate", or give regret values')
    snapshot.warn_if_aged()
    return dataclasses.replace(ordering, begin=begin, notes=(f"It is simulated, since it {_TWO_ORDERS}.",))


def _gives_two_orders(process: Process, ask: Callable[[Integers, Integers], Integers]) -> bool:
    """Whether it does so when the first states that it reaches are asked again, out of turn."""
    asked = []

    def noted(states: Integers, days: Integers) -> Integers:
        orders = ask(states, days)
        asked.append((states.copy(), days.copy(), orders))
        return orders

    # If the rule fails, it will do so again where the score needs its order.
    with contextlib.suppress(Exception):
        noted(*process.rows_of(Start()))
        process.explore(Ordering(noted), _STATES_CHECKED)
    with contextlib.suppress(Exception):
        states, days, orders = map(np.concatenate, zip(*asked, strict=True))
        questions = min(max(_QUESTIONS, len(states)), _QUESTIONS_A_STATE * len(states))
        again = np.resize(np.random.default_rng(0).permutation(len(states)), questions)
        return bool((ask(states[again], days[again]) != orders[again]).any())
    return False
