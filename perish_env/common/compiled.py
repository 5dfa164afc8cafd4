"""How functions are compiled, and how a compiled ordering rule is handed to a compiled loop.

Numba's cache notices changes to one file only, so compiled functions that call each other share a file.
A rule crosses files as a C function pointer instead, which leaves every loop cacheable and lets each
policy keep its own file.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeVar, cast

import numba
import numpy as np
from numba import types
from numpy.typing import NDArray

Integers = NDArray[np.int64]
Reals = NDArray[np.float64]
Function = TypeVar("Function", bound=Callable[..., Any])

# Reordered sums let loops vectorise. The other fast-math flags would break comparisons with infinity.
_VECTOR_MATH = {"reassoc", "contract", "nsz"}

_RULE_SIGNATURE = types.int64(
    types.CPointer(types.int64), types.int64, types.CPointer(types.int64), types.CPointer(types.float64)
)
_single_threaded = ContextVar("single_threaded", default=False)


def _cached(compiler: Callable[..., Any], function: Callable[..., Any], **options: Any) -> Any:
    try:
        return compiler(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # No folder can be written, so compile anew in each process.
        return compiler(error_model="numpy", **options)(function)


def default_threads() -> int:
    """One thread a core, or as many as ``NUMBA_NUM_THREADS`` says."""
    return 1 if _single_threaded.get() else int(vars(numba.config)["NUMBA_NUM_THREADS"])


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Make ``default_threads`` 1, for work that already has a process or thread for each core."""
    token = _single_threaded.set(True)
    try:
        yield
    finally:
        _single_threaded.reset(token)


def jit(function: Function) -> Function:
    """Compile a short function that is called often from Python, or inlined into a loop."""
    return cast(Function, _cached(numba.njit, function, forceinline=True))


def jit_loop(function: Function) -> Function:
    """Compile a long loop. It releases the interpreter lock, so plain threads can share the work."""
    return cast(Function, _cached(numba.njit, function, nogil=True, fastmath=_VECTOR_MATH))


@functools.cache
def _compile_rule(function: Callable[..., int]) -> Any:
    return _cached(functools.partial(numba.cfunc, _RULE_SIGNATURE), function, fastmath=_VECTOR_MATH)


class Kernel(NamedTuple):
    """An ordering rule that compiled loops can call.

    ``function(state, day, integers, reals)`` gets pointers to the state and to its own two arrays. It
    returns the order in grid steps, or a negative number to leave that state to Python.
    """

    function: Callable[..., int]
    integers: Integers
    reals: Reals = np.zeros(1)

    def arguments(self) -> tuple[Any, Integers, Reals]:
        """The three arguments by which a loop takes a rule."""
        return _compile_rule(self.function).ctypes, self.integers, self.reals
