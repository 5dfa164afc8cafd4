"""The library's exceptions, and the checks on single values that every package shares."""

import difflib
import importlib
import math
import numbers
from collections.abc import Iterable, Sequence
from types import ModuleType

import numpy as np


class TooLargeError(ValueError):
    """The work would not fit in memory, or passes a stated limit of size."""


class UnsupportedError(ValueError):
    """A method is not defined for this kind of problem."""


class NotConvergedError(RuntimeError):
    """An iteration reached its limit, so it has no answer to give."""


class MissingExtraError(ImportError):
    """An optional dependency is not installed."""


def require(module: str, extra: str) -> ModuleType:
    """Import an optional dependency, or name the extra that brings it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f'this needs the "{extra}" extra ({error}): run pip install ".[{extra}]" in the project folder'
        ) from error


def real_number(name: str, value: object, low: float = -math.inf, high: float = math.inf) -> float:
    """Return ``value`` as a finite float in [low, high]."""
    if isinstance(value, bool) or not isinstance(value, numbers.Real):
        raise TypeError(f"{name} must be a number, not {value!r}")
    try:
        number = float(value)
    except OverflowError:
        number = math.inf
    if not math.isfinite(number):
        raise ValueError(f"{name} must be a finite number, not {number}")
    if number < low:
        raise ValueError(f"{name} must be at least {low:,.15g}, not {value}")
    if number > high:
        raise ValueError(f"{name} must be at most {high:,.15g}, not {value}")
    return number


def whole_number(name: str, value: object, low: float = 0, high: float = math.inf) -> int:
    """Return ``value`` as an int in [low, high]."""
    number = real_number(name, value, low, high)
    if not number.is_integer():
        raise ValueError(f"{name} must be a whole number, not {value}")
    return int(value) if isinstance(value, numbers.Integral) else int(number)


def checked_discount(value: object) -> float | None:
    """A discount below 1, or None for average cost."""
    if value is not None and not 0 < real_number("discount", value) <= 1:
        raise ValueError(f"discount must be above 0 and at most 1, not {value}")
    return None if value is None or value == 1 else real_number("discount", value)


def checked_fill_rate(name: str, value: object) -> float:
    """A share of demand, above 0 and at most 1."""
    rate = real_number(name, value)
    if not 0 < rate <= 1:
        raise ValueError(f"{name} is a share of demand above 0 and at most 1, such as 0.98 for 98%, not {value}")
    return rate


def truth(name: str, value: object) -> bool:
    """Return ``value`` as a bool. Text such as "no" would otherwise count as true."""
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}")
    return bool(value)


def unknown(kind: str, name: object, known: Iterable[str], most: int = 20) -> str:
    """The message for a name that is not among ``known``, with the nearest one."""
    names = list(known)
    close = difflib.get_close_matches(str(name).lower(), names, n=1)
    guess = f"did you mean {close[0]!r}? " if close else ""
    return f"unknown {kind} {name!r}: {guess}choose from {first_few(names, most)}"


def first_few(names: Sequence[str], most: int) -> str:
    """The names between commas, with dots for those past ``most``."""
    shown = [*names[:most], "..."] if len(names) > most else names
    return ", ".join(shown)
