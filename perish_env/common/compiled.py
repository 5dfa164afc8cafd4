"""How functions are compiled, and how a compiled ordering rule is handed to a compiled loop.

Numba's cache notices changes to one file only, so compiled functions that call each other share a file, with the
records that they take. A rule crosses files as a C function pointer instead, which leaves every loop cacheable and
lets each policy keep its own file.

Under ``NUMBA_DISABLE_JIT=1`` the same functions run as plain Python.
"""

import contextlib
import ctypes
import functools
from collections.abc import Callable, Iterator, Sequence
from contextvars import ContextVar
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba import types
from numpy.typing import ArrayLike, NDArray
from threadpoolctl import ThreadpoolController

from perish_env.common import compiling, numba_private

Integers = NDArray[np.int64]
Reals = NDArray[np.float64]
Pointer: TypeAlias = Any  # To the first entry of an array. It can be indexed, or given a shape by numba.carray.
RulePointer: TypeAlias = Any  # To a Kernel's function.
Function = TypeVar("Function", bound=Callable[..., Any])

IS_COMPILED = not vars(numba.config)["DISABLE_JIT"]
# An unsigned index spares Numba's test for a negative one. In plain Python it would turn sums into floats.
unsigned = cast(Callable[[int | np.integer], int], numba.uint64 if IS_COMPILED else int)

# Reordered sums let loops vectorise. The other fast-math flags would break comparisons with infinity.
_VECTOR_MATH = {"reassoc", "contract", "nsz"}

_RULE_ARGUMENTS = (types.CPointer(types.int64), types.int64, types.CPointer(types.int64), types.CPointer(types.float64))
_single_threaded = ContextVar("single_threaded", default=False)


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


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # It searches every loaded library, so it is made once.


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """For products of small matrices, in which more threads only wait for each other."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


def _dispatcher(function: Function, options: dict[str, Any]) -> object:
    usual: dict[str, Any] = {"error_model": "numpy", "no_cfunc_wrapper": True, "pipeline_class": numba_private.Pipeline}
    dispatcher = numba.njit(**usual | options)(function)
    numba_private.ignore_literals(dispatcher)
    compiling.watch(dispatcher)
    return dispatcher


def _compile(function: Function, **options: Any) -> Function:
    if not IS_COMPILED:
        return function
    dispatcher = _dispatcher(function, options)
    numba_private.attach_cache(dispatcher, function)
    return cast(Function, dispatcher)


def _compile_for_inlining(function: Function, **options: Any) -> Function:
    """It gets no entry from Python and no place in the cache, which would take a third of the time to compile it."""
    if IS_COMPILED:
        options |= {"forceinline": True, "no_cpython_wrapper": True, "pipeline_class": numba_private.InlineOnly}
        compiled = _dispatcher(function, options)
        numba_private.stand_for(function, compiled)
    return function


def jit(function: Function) -> Function:
    """Compile a short function that is called often from Python."""
    return _compile(function, forceinline=True)


def jit_loop(function: Function) -> Function:
    """Compile a long loop. It releases the interpreter lock, so plain threads can share the work."""
    return _compile(function, nogil=True, fastmath=_VECTOR_MATH)


def jit_in_place(function: Function) -> Function:
    """The same for a loop that neither allocates nor returns an array, and so counts no references to arrays."""
    return _compile(function, nogil=True, fastmath=_VECTOR_MATH, **numba_private.NO_REFERENCE_COUNTS)


def jit_inline(function: Function) -> Function:
    """Compile a function only into the compiled code that calls it."""
    return _compile_for_inlining(function)


def jit_phase(function: Function) -> Function:
    """The same for a part of one loop. It cannot allocate, and so counts no references to arrays."""
    return _compile_for_inlining(function, fastmath=_VECTOR_MATH, **numba_private.NO_REFERENCE_COUNTS)


@functools.cache
def _compile_rule(function: Callable[..., int]) -> numba_private.CFunc:
    options = {"error_model": "numpy", "fastmath": _VECTOR_MATH}
    callback = numba_private.cached_callback(function, types.int64(*_RULE_ARGUMENTS), options)
    compiling.compile_callback(callback)
    return callback


def _plain_rule(function: Callable[..., int]) -> RulePointer:
    """What compiled code does unasked: it passes an array's ``ctypes`` as a pointer."""
    whole = ctypes.POINTER(ctypes.c_int64)
    real = ctypes.POINTER(ctypes.c_double)

    def rule(state: Pointer, day: int, integers: Pointer, reals: Pointer) -> int:
        return function(state.data_as(whole), day, integers.data_as(whole), reals.data_as(real))

    return rule


class Kernel(NamedTuple):
    """An ordering rule that compiled loops can call.

    ``function(state, day, integers, reals)`` gets pointers to the state and to its own two arrays. It
    returns the order in grid steps, or a negative number to leave that state to Python.
    """

    function: Callable[..., int]
    integers: Integers
    reals: Reals

    @classmethod
    def pack(
        cls, function: Callable[..., int], integers: Sequence[ArrayLike], reals: Sequence[ArrayLike] | None = None
    ) -> "Kernel":
        """The rule whose two arrays hold these numbers and arrays, end to end."""
        return cls(
            function,
            np.concatenate(integers, axis=None, dtype=np.int64),
            np.concatenate(reals or [0.0], axis=None, dtype=np.float64),
        )

    def arguments(self) -> tuple[RulePointer, Integers, Reals]:
        """The three arguments by which a loop takes a rule."""
        pointer = _compile_rule(self.function).ctypes if IS_COMPILED else _plain_rule(self.function)
        return pointer, self.integers, self.reals
