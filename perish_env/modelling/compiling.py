"""A user's plain function, made into one that the loops of ``kernels`` can call by its address.

Every index is checked, also in the helpers that it calls, so that a mistake is an error and cannot corrupt memory.
"""

import inspect
import math
import types
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import numba
import numpy as np
from numba import carray
from numba.extending import is_jitted, overload_method, register_jitable

from perish_env.common.compiled import Integers, Pointer, Reals, cause_of
from perish_env.modelling import kernels
from perish_env.modelling.kernels import FAULT, RAISED, STATE, TALLIES

ModelFunction = Callable[[Any, Any], float]
_KNOWN_TO_NUMBA = ("numpy", "numba", "scipy", "math", "cmath", "operator", "builtins", "perish_env.engine")
_RANDOM = ("random", "numpy.random")
_RETURN_A_COST = "it must return its cost, a number, in every case"
_ADVICE = "Use only numbers, tuples, NumPy arrays and other such functions in it, or pass compiled=False"


class Chance(NamedTuple):
    """The second argument of an event. It adds what it counts to ``tallies``."""

    work: Pointer  # Compiled code would count its references to arrays, which takes as long as a draw.
    reals: Pointer
    tallies: Reals

    def draw(self, probabilities: Any) -> int:
        """An index, with these probabilities."""
        return kernels.draw(self.work, self.reals, np.ascontiguousarray(probabilities, np.float64))


@overload_method(numba.types.BaseNamedTuple, "draw", strict=False)  # type: ignore[call-arg]
def _compiled_draw(chance: Any, probabilities: Any) -> Any:
    if chance.instance_class is not Chance:
        return None
    if isinstance(probabilities, numba.types.Tuple):  # Such as (0, 0.5, 0.5), whose entries differ in type.
        return lambda chance, probabilities: kernels.draw(chance.work, chance.reals, np.array(probabilities))
    return lambda chance, probabilities: kernels.draw(chance.work, chance.reals, probabilities)


def name_of(function: ModelFunction) -> str:
    """For a message."""
    return getattr(function, "__name__", repr(function)[:60])


def _names_in(code: types.CodeType) -> Iterator[str]:
    yield from code.co_names
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _names_in(constant)


def _is_of(packages: tuple[str, ...], value: object) -> bool:
    owner = getattr(value, "__self__", None) or value
    module = owner.__name__ if inspect.ismodule(owner) else getattr(owner, "__module__", None)
    return any(f"{module}.".startswith(f"{package}.") for package in packages)


def check_draws_only_by_chance(function: ModelFunction) -> None:
    """Other random numbers would be taken for certainties by the solver. This finds the usual ways to them."""
    plain = getattr(function, "py_func", function)
    if not inspect.isfunction(plain):
        return
    names = set(_names_in(plain.__code__))
    outside = [*(plain.__globals__.get(name) for name in names), *_cells_of(plain)]
    has_numpy = "random" in names and any(value is np for value in outside)
    if has_numpy or any(_is_of(_RANDOM, value) or _is_of(_RANDOM, type(value)) for value in outside):
        raise ValueError(f"{name_of(function)} has random numbers of its own: draw only by chance.draw")


def _cells_of(function: types.FunctionType) -> list[object]:
    return list(inspect.getclosurevars(function).nonlocals.values())


def frozen(function: ModelFunction, done: dict[int, Any]) -> Any:
    """The function for Numba, with the values that it takes from outside as they are now. Python can run it too.

    ``done`` holds the same of the functions so far, by their id.
    """
    plain = function.py_func if is_jitted(function) else function
    if not inspect.isfunction(plain):
        raise TypeError(f"Numba compiles plain functions and lambdas, and not {function!r:.60}: pass compiled=False")
    if id(plain) in done:
        return done[id(plain)]
    check_draws_only_by_chance(plain)
    names = set(_names_in(plain.__code__))
    namespace = {"__name__": plain.__module__}
    cells = tuple(types.CellType() for _ in plain.__code__.co_freevars)
    twin = types.FunctionType(plain.__code__, namespace, plain.__name__, plain.__defaults__, cells)
    done[id(plain)] = register_jitable(boundscheck=True)(twin)
    for cell, value in zip(cells, _cells_of(plain), strict=True):
        cell.cell_contents = _for_numba(value, names, done)
    for name in names & plain.__globals__.keys():
        namespace[name] = _for_numba(plain.__globals__[name], names, done)
    return done[id(plain)]


def _for_numba(value: Any, names: set[str], done: dict[int, Any]) -> Any:
    if isinstance(value, list | np.ndarray):
        try:
            return np.array(value)
        except ValueError:  # Numba will say that it cannot take a ragged list, if it is used.
            return value
    if _is_of(_KNOWN_TO_NUMBA, value):
        return value
    if inspect.isfunction(value) or is_jitted(value):
        return frozen(value, done)
    if inspect.ismodule(value):
        twin = types.ModuleType(value.__name__)
        for name in names & vars(value).keys():
            setattr(twin, name, _for_numba(vars(value)[name], names - {name}, done))
        return twin
    return value


class Sizes(NamedTuple):
    """Of a model's state, action and tallies."""

    entries: int
    decisions: int
    tallies: int

    def arrays(self) -> tuple[Integers, Reals]:
        """A new ``work`` and ``reals``."""
        return np.zeros(STATE + 2 * self.entries + self.decisions, np.int64), np.zeros(TALLIES + self.tallies)

    def arguments(self, work: Integers, reals: Reals, is_event: bool) -> tuple[Integers, Any]:
        """Those of a user's function."""
        second = Chance(work, reals, reals[TALLIES:]) if is_event else work[STATE + 2 * self.entries :]
        return work[STATE : STATE + self.entries], second


def compiled_callback(function: ModelFunction, sizes: Sizes, is_event: bool) -> Any:
    """A C function that runs what ``frozen`` gave."""
    work, reals = sizes.arrays()
    work_size = work.size
    reals_size = reals.size
    state_end = STATE + sizes.entries
    action = state_end + sizes.entries

    # To Numba, a bare except means the same as one of Exception, and it is quicker to compile.
    def event(work_start: Pointer, reals_start: Pointer) -> float:
        work = carray(work_start, work_size)
        reals = carray(reals_start, reals_size)
        try:
            return float(function(work[STATE:state_end], Chance(work_start, reals_start, reals[TALLIES:])))
        except:  # noqa: E722
            work[FAULT] = work[FAULT] or RAISED
            return math.nan

    def decide(work_start: Pointer, reals_start: Pointer) -> float:
        work = carray(work_start, work_size)
        try:
            return float(function(work[STATE:state_end], work[action:]))
        except:  # noqa: E722
            work[FAULT] = RAISED
            return math.nan

    try:
        return numba.cfunc(kernels.SIGNATURE)(event if is_event else decide).ctypes
    except Exception as error:  # Numba's errors have no common base in all its versions.
        if "float(none)" in str(error) or "float(Optional" in str(error):
            raise TypeError(f"{name_of(function)} returns nothing: {_RETURN_A_COST}") from None
        cause = cause_of(error, but_not_in=(__file__, kernels.__file__))
        raise TypeError(f"Numba cannot compile {name_of(function)}: {cause}. {_ADVICE}") from None


def in_python(function: ModelFunction, state: Integers, second: Any) -> float:
    """Its cost, with nothing compiled."""
    cost = function(state, second)
    if cost is None:
        raise TypeError(_RETURN_A_COST)
    return float(cost)


def python_callback(function: ModelFunction, sizes: Sizes, is_event: bool, raised: list[BaseException]) -> Any:
    """The same for a function that runs as Python. An exception cannot pass through C, and so goes into ``raised``."""
    shapes = [array.shape for array in sizes.arrays()]

    def call(*pointers: Pointer) -> float:
        work, reals = map(np.ctypeslib.as_array, pointers, shapes)
        try:
            return in_python(function, *sizes.arguments(work, reals, is_event))
        except BaseException as error:
            raised.append(error)
            work[FAULT] = work[FAULT] or RAISED
            return math.nan

    return kernels.FUNCTION(call)
