"""How functions are compiled, and how a compiled ordering rule is handed to a compiled loop.

Numba's cache notices changes to one file only, so compiled functions that call each other share a file, with the
records that they take. A rule crosses files as a C function pointer instead, which leaves every loop cacheable and
lets each policy keep its own file.

Under ``NUMBA_DISABLE_JIT=1`` the same functions run as plain Python.
"""

import contextlib
import ctypes
import functools
import re
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import numba
import numpy as np
from numba import types
from numba.core import event
from numba.extending import register_jitable
from numpy.typing import ArrayLike, NDArray

from perish_env.common import progress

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
RULE_SIGNATURE = types.int64(*_RULE_ARGUMENTS)
_SAYS_NOTHING = re.compile("Failed in|Resolution failure|No implementation")
_our_functions: set[Callable[..., Any]] = set()


class _CompileNotice(event.Listener):
    """Shows a task while one of our functions is compiled. Numba compiles on one thread at a time."""

    def __init__(self) -> None:
        self.depth = 0
        self._task = contextlib.ExitStack()

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"].py_func in _our_functions:
            self.depth += 1
            if self.depth == 1:
                self._task.enter_context(progress.task("compiling, which only the first use needs"))
            progress.refresh()

    def on_end(self, ended: event.Event) -> None:
        if ended.data["dispatcher"].py_func in _our_functions:
            self.depth -= 1
            if self.depth == 0:
                self._task.close()


_notice = _CompileNotice()
event.register("numba:compile", _notice)


def _compile(compiler: Callable[..., Any], function: Function, **options: Any) -> Any:
    _our_functions.add(function)
    name = function.__qualname__
    # Numba loads an entry of its cache before it checks its age, and fails if it names a record that has gone.
    # So each version of a file gives its functions' entries other names.
    function.__qualname__ = f"{name}_{_checksum(function.__code__.co_filename)}"
    try:
        return compiler(cache=True, error_model="numpy", **options)(function)
    except RuntimeError:  # Numba has found no folder that it may write its cache in.
        return compiler(error_model="numpy", **options)(function)
    finally:
        function.__qualname__ = name


@functools.cache
def _checksum(file: str) -> int:
    return zlib.crc32(Path(file).read_bytes()) if Path(file).is_file() else 0


def jit(function: Function) -> Function:
    """Compile a short function that is called often from Python."""
    return cast(Function, _compile(numba.njit, function))


def jit_loop(function: Function) -> Function:
    """Compile a long loop. It releases the interpreter lock, so plain threads can share the work."""
    return cast(Function, _compile(numba.njit, function, nogil=True, fastmath=_VECTOR_MATH))


def jit_inline(function: Function) -> Function:
    """Compile a function only into the compiled code that calls it. Python calls it as it is."""
    _our_functions.add(function)
    return cast(Function, register_jitable(forceinline=True, error_model="numpy")(function))


def jit_phase(function: Function) -> Function:
    """The same for a part of a hot loop. It cannot allocate, and so spends no time on counting references to arrays."""
    _our_functions.add(function)
    register = register_jitable(forceinline=True, error_model="numpy", fastmath=_VECTOR_MATH, _nrt=False)
    return cast(Function, register(function))


@functools.cache
def _compile_rule(function: Callable[..., int]) -> Any:
    as_callback = functools.partial(numba.cfunc, RULE_SIGNATURE)
    return _compile(as_callback, function, fastmath=_VECTOR_MATH)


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
    returns the order in grid steps, or a negative number to leave that state to Python. It may be a ``cfunc`` already.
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
        if not IS_COMPILED:
            return _plain_rule(self.function), self.integers, self.reals
        callback: Any = self.function if hasattr(self.function, "ctypes") else _compile_rule(self.function)
        return callback.ctypes, self.integers, self.reals


def cause_of(error: Exception, but_not_in: Sequence[str] = ()) -> str:
    """The first line of Numba's long message that says anything, and the line of code, outside these files."""
    message = re.sub(r"\x1b\[\d*m", "", str(error))
    lines = [line.strip() for line in message.splitlines() if line.strip()]
    # An error within a function that another calls comes after the caller's.
    innermost = max((place for place, line in enumerate(lines) if "Failed in" in line), default=0)
    telling = [line for line in lines[innermost:] if not _SAYS_NOTHING.search(line)]
    cause = telling[0].replace(">>>", "there is no")[:160].rstrip(".:") if telling else ""
    ours = {Path(file).resolve() for file in but_not_in}
    named = re.findall(r'File "([^"]*)", line (\d+)', message)
    places = [line for file, line in named if Path(file).resolve() not in ours]
    return f"{cause}, in line {places[0]}" if places else cause
