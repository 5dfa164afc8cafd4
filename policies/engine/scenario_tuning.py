"""What a rule tunes on scenarios, kept for as long as it holds."""

import hashlib
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from perish_env.common.compiled import Reals

Value = TypeVar("Value")
_MOST_REMEMBERED = 400


class Scenarios(NamedTuple):
    """Scenarios in grid steps, of which they may hold fractions, and on which of their days one may order."""

    demand: Reals
    order_days: np.ndarray


class Tuning(Generic[Value]):
    """``find`` of each future, which is not done twice for the same, until one is fixed for all.

    Attributes:
        latest: What was last asked for.
    """

    def __init__(self, find: Callable[[Scenarios], Value]) -> None:
        self.latest: Value | None = None
        self._find = find
        self._is_fixed = False
        self._found: dict[bytes, Value] = {}

    def of(self, future: Scenarios) -> Value:
        """The value for this future."""
        if self._is_fixed and self.latest is not None:
            return self.latest
        digest = hashlib.sha256(future.order_days.tobytes() + future.demand.tobytes()).digest()
        if digest not in self._found:
            if len(self._found) == _MOST_REMEMBERED:
                self._found.clear()
            self._found[digest] = self._find(future)
        self.latest = self._found[digest]
        return self.latest

    def fix(self, future: Scenarios) -> None:
        """From now on, give this future's value for any."""
        self.latest = self._find(future)
        self._is_fixed = True
