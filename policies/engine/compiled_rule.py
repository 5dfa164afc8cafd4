"""A user's function of the state, compiled into the form that the simulator calls."""

import inspect
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numba
from numba import carray, types
from numba.extending import is_jitted

from perish_env.common.compiled import RULE_SIGNATURE, Kernel, Pointer, cause_of
from perish_env.engine.grid import MAX_QUANTITY, Grid
from policies.agents.actor import parameters_of
from policies.engine.level_kernels import room_for_a_state

_SIZE, MAY_ROUND = range(2)
_LEFT_TO_PYTHON = -1
_ADVICE = (
    "Use only numbers, NumPy arrays and functions under numba.njit in it, and take what it needs from the problem "
    "beforehand. Or leave out compiled=True"
)


class CompiledRule(NamedTuple):
    """``function`` takes a state in real units and a day, from Python. ``callback`` is the same for a ``Kernel``."""

    function: Callable[..., Any]
    callback: Any

    def kernel(self, grid: Grid) -> Kernel:
        """It leaves to Python an error, a wrong answer, and until MAY_ROUND is set, an order off the grid."""
        settings = grid.settings
        return Kernel.pack(self.callback, [grid.size, 0], [settings.numerator, settings.denominator, grid.step])


def compile_rule(function: Callable[..., Any]) -> CompiledRule:
    """Indices are checked, so that a mistake is an error and cannot corrupt memory."""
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
        return steps if integers[MAY_ROUND] or abs(exact - steps) <= 1e-6 + 2e-7 * steps else _LEFT_TO_PYTHON

    try:
        with_day.compile((types.float64[::1], types.int64))
    except Exception as error:  # Numba's errors have no common base in all its versions.
        raise TypeError(f"Numba cannot compile {plain.__name__}: {cause_of(error)}. {_ADVICE}") from None
    answer = with_day.nopython_signatures[0].return_type
    if not isinstance(answer, types.Integer | types.Float | types.Boolean):
        raise TypeError(f"a compiled rule must return one number in every case, and this returns {answer}")
    return CompiledRule(with_day, numba.cfunc(RULE_SIGNATURE)(order))
