"""A model as the loops of ``kernels`` run it, and their faults as errors that name the function and the state."""

import ctypes
import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from perish_env.common import progress
from perish_env.common.compiled import IS_COMPILED, Integers, Reals
from perish_env.errors import TooLargeError
from perish_env.modelling import compiling, kernels
from perish_env.modelling.compiling import ModelFunction, Sizes, name_of
from perish_env.modelling.kernels import FAULT, STAGE, STATE, ModelLayout

MOST_CANDIDATES = 100_000  # With more actions, only those that are 0 in all decisions but one are listed.
_BITS_A_WORD = 63


class Program:
    """It is compiled when it is first run.

    Attributes:
        functions: ``decide``, and then the events.
        start, low, high, counts: As arrays. The last has the choices of each decision.
        lists_every_action: Whether ``candidates`` are all the actions.
    """

    def __init__(
        self,
        functions: Sequence[ModelFunction],
        start: Sequence[int],
        low: Sequence[int],
        high: Sequence[int],
        counts: Sequence[int],
        tallies: Sequence[str],
        compiled: bool,
    ) -> None:
        self.functions = list(functions)
        self.start = np.array(start, np.int64)
        self.low = np.array(low, np.int64)
        self.high = np.array(high, np.int64)
        self.counts = np.array(counts, np.int64)
        self.tally_names = list(tallies)
        self.sizes = Sizes(self.start.size, self.counts.size, len(tallies))
        self.is_compiled = compiled and IS_COMPILED
        self.lists_every_action = math.prod(self.counts.tolist()) <= MOST_CANDIDATES
        bases = (self.counts + 1).tolist()
        # What each decision's digit counts for in the number of an action.
        self._places = np.array([math.prod(bases[decision + 1 :]) for decision in range(len(bases))], np.int64)
        self._raised: list[BaseException] = []
        done: dict[int, Any] = {}
        for function in functions:
            compiling.check_draws_only_by_chance(function)
        self._runnable = [compiling.frozen(function, done) if self.is_compiled else function for function in functions]
        widths = [int(span).bit_length() for span in self.high - self.low]
        self._words, self._shifts = _packing(widths)
        self._masks = np.array([2**width - 1 for width in widths], np.int64)
        self.words = int(self._words[-1]) + 1

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    @functools.cached_property
    def candidates(self) -> Integers:
        """In rising order."""
        if self.lists_every_action:
            every_action = np.argwhere(np.ones(self.counts, bool))
            return self.action_numbers(every_action)
        by_decision = [place * np.arange(count) for place, count in zip(self._places, self.counts, strict=True)]
        return np.unique(np.concatenate(by_decision))

    @functools.cached_property
    def _callbacks(self) -> list[Any]:
        """One for each stage. They must outlive every call of their addresses."""

        @functools.cache
        def callback(function: ModelFunction, is_event: bool) -> Any:
            if self.is_compiled:
                return compiling.compiled_callback(function, self.sizes, is_event)
            return compiling.python_callback(function, self.sizes, is_event, self._raised)

        with progress.task("compiling the model"):
            return [callback(function, stage > 0) for stage, function in enumerate(self._runnable)]

    @functools.cached_property
    def packed(self) -> Integers:
        """Its ``ModelLayout``."""
        addresses = np.array([ctypes.cast(callback, ctypes.c_void_p).value for callback in self._callbacks], np.int64)
        layout = ModelLayout(addresses, self.low, self.high, self._words, self._shifts, self.counts, self.candidates)
        return layout.packed()

    def unpacked(self, keys: Integers) -> Integers:
        """The states of rows of packed keys."""
        above_low = (keys[:, self._words] >> self._shifts) & self._masks
        return np.ascontiguousarray(self.low + above_low)

    def action_numbers(self, actions: np.ndarray) -> Integers:
        """For rows with a choice for each decision."""
        return np.asarray(np.minimum(actions, self.counts).astype(np.int64) @ self._places)

    def choices(self, numbers: ArrayLike) -> Integers:
        """The reverse, with the decisions on a last axis."""
        return np.asarray(np.asarray(numbers, np.int64)[..., None] // self._places % (self.counts + 1))

    def read_states(self, states: ArrayLike, name: str = "state") -> Integers:
        """A user's rows of states."""
        try:
            values = np.asarray(states)
        except ValueError:
            values = np.array(None)
        if values.dtype.kind not in "iuf" or values.shape[1:] != self.start.shape:
            raise ValueError(f"{name} must be {self.start.size} numbers, as the model's start is, not {states!r:.60}")
        is_wrong = ((values < self.low) | (values > self.high) | (values != np.floor(values))).any(axis=1)
        if is_wrong.any():
            raise ValueError(
                f"{name} must be whole numbers from {self.low.tolist()} to {self.high.tolist()}, not "
                f"{values[is_wrong][0].tolist()}"
            )
        return np.array(values, np.int64, order="C")

    def decide(self, states: Integers, actions: Integers, replaces: bool) -> tuple[Integers, Integers, Reals]:
        """The states after these actions, the actions, and their costs. It ``replaces`` any that is not allowed."""
        states = np.array(states, np.int64, order="C")
        actions = actions.copy()
        costs = np.empty(len(states))
        work, reals = self.sizes.arrays()
        kernels.decide_all(self.packed, work, reals, states, actions, replaces, costs)
        self.check(work, reals)
        return states, actions, costs

    def check(self, work: Integers, reals: Reals) -> None:
        """Raise the error of any fault that a loop has left in these arrays."""
        fault = work[FAULT]
        if not fault:
            return
        cause = self._raised.pop() if self._raised else None
        if cause is not None and not isinstance(cause, Exception):
            raise cause
        size = self.start.size
        after = work[STATE : STATE + size].tolist()
        before = work[STATE + size : STATE + 2 * size].tolist()
        action = work[STATE + 2 * size :].tolist()
        stage = int(work[STAGE])
        name = name_of(self.functions[stage])
        if fault == kernels.NO_ACTION:
            raise ValueError(f"{name} allows no action in state {before}: return a finite cost for at least one")
        if stage:
            where = f"{name} (event {stage}), in state {before},"
        else:
            where = f"{name}, in state {before} with action {action},"
        if fault == kernels.TOO_MANY_OUTCOMES:
            raise TooLargeError(
                f"{where} has over {kernels.MOST_OUTCOMES:,} outcomes or {kernels.MOST_DRAWS:,} draws, which is too "
                "many for an exact figure: split it into several events"
            )
        if fault == kernels.RAISED:
            cause = cause or self._raised_again(work, reals)
            raise ValueError(f"{where} raised {type(cause).__name__}: {cause}") from cause
        raise ValueError(f"{where} {self._wrong(fault, after, float(reals[kernels.FIGURE]))}")

    def _wrong(self, fault: int, after: list[int], figure: float) -> str:
        if fault == kernels.NOT_CHANCES and figure < 0:
            return f"draws with a probability of {figure:.9g}: none may be negative"
        if fault == kernels.NOT_CHANCES:
            return f"draws with probabilities that sum to {figure:.9g}: they must sum to 1"
        if fault == kernels.NOT_FINITE:
            what = "counts a tally that is not finite" if math.isfinite(figure) else f"returns a cost of {figure}"
            return f"{what}: it must be finite, but for the math.inf by which decide forbids an action"
        entry = int(np.argmax((after < self.low) | (after > self.high)))
        return (
            f"leaves the state {after}, whose entry {entry} is out of its bounds, {self.low[entry]} to "
            f"{self.high[entry]}: widen low or high, or keep the entry within them"
        )

    def _raised_again(self, work: Integers, reals: Reals) -> Exception:
        """Compiled code cannot keep its exception, so this makes the same call in Python, which also shows the line."""
        size = self.start.size
        stage = work[STAGE]
        work[STATE : STATE + size] = work[STATE + size : STATE + 2 * size]
        work[kernels.POSITION] = 0
        try:
            with np.errstate(divide="raise", invalid="raise"):  # Compiled code raises where NumPy only warns.
                compiling.in_python(self._runnable[stage], *self.sizes.arguments(work, reals, stage > 0))
        except Exception as error:
            return error
        return ArithmeticError("it failed when compiled, and not as Python")


def _packing(widths: list[int]) -> tuple[Integers, Integers]:
    """For entries of so many bits, the word of a packed key in which each lies, and its shift there."""
    words = np.zeros(len(widths), np.int64)
    shifts = np.zeros(len(widths), np.int64)
    word = 0
    shift = 0
    for entry, width in enumerate(widths):
        if shift + width > _BITS_A_WORD:
            word += 1
            shift = 0
        words[entry] = word
        shifts[entry] = shift
        shift += width
    return words, shifts
