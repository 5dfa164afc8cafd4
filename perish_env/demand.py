"""Demand as probabilities on the grid 0, step, 2·step, ..., and the cycle or the regimes that it follows."""

import contextlib
import functools
import json
import math
import re
import warnings
from collections.abc import Iterable, Mapping, Sequence, Set
from dataclasses import dataclass
from typing import Any, TypeAlias

import numpy as np

from perish_env.common.compiled import Reals
from perish_env.engine.distributions import Distribution, Law, Points, is_distribution, law_of, parse
from perish_env.errors import TooLargeError

MAX_GRID_POINTS = 1_000_000
MAX_CYCLE = 366
MAX_REGIMES = 100
_TAIL = 1e-15  # The mass beyond the last grid point, which is added to that point.

Transitions: TypeAlias = tuple[tuple[float, ...], ...]
GivenTransitions: TypeAlias = Sequence[Sequence[float]] | np.ndarray | str
_ROUNDING = 1e-6


@dataclass(frozen=True, init=False)
class Cycle:
    """Demand that repeats: one distribution for each day of the cycle, such as seven for a week."""

    days: tuple["DayOfDemand", ...]

    def __init__(self, days: Iterable["Demand"]) -> None:
        object.__setattr__(self, "days", _freeze_each(days, "Cycle", "day", MAX_CYCLE))

    def __len__(self) -> int:
        return len(self.days)


@dataclass(frozen=True, init=False)
class Regimes:
    """Markov-modulated demand: each regime has its own distribution, and tomorrow's regime depends on today's.

    Today's regime is known when ordering, and stands wherever the day of a cycle does. Runs start in regime 0.

    Args:
        demands: One distribution for each regime.
        transitions: A row for today's regime, with the chance of each regime tomorrow.

    Raises:
        ValueError: If a row is no set of chances, or the regimes split into parts that never meet.

    Examples:
        >>> from perish_env import Problem, Regimes
        >>> demand = Regimes(["poisson(2)", "poisson(8)"], [[0.9, 0.1], [0.2, 0.8]])
        >>> problem = Problem(lifetime=2, demand=demand, holding_cost=1, shortage_cost=10, waste_cost=5)
        >>> round(problem.mean_demand, 6)
        4.0
    """

    demands: tuple["DayOfDemand", ...]
    transitions: Transitions

    def __init__(self, demands: Iterable["Demand"], transitions: GivenTransitions) -> None:
        object.__setattr__(self, "demands", _freeze_each(demands, "Regimes", "regime", MAX_REGIMES))
        object.__setattr__(self, "transitions", read_transitions(transitions, len(self.demands)))

    def __len__(self) -> int:
        return len(self.demands)


Demand: TypeAlias = str | Distribution | Sequence[float] | np.ndarray | Mapping[str, Any] | Cycle | Regimes
DayOfDemand: TypeAlias = str | Distribution | tuple[float, ...]  # As `freeze` returns it.
FrozenDemand: TypeAlias = DayOfDemand | Cycle | Regimes
PlainDemand: TypeAlias = "str | Mapping[str, Sequence[float | PlainDemand | Sequence[float]]] | None"


def _freeze_each(demands: Iterable[Demand], kind: str, part: str, most: int) -> tuple[DayOfDemand, ...]:
    """The distributions of a Cycle or of Regimes."""
    if isinstance(demands, str | Mapping | Set) or not isinstance(demands, Iterable):
        raise TypeError(f"{kind} takes a list of distributions, one a {part}, not {demands!r}")
    frozen = []
    for index, given in enumerate(demands):
        demand = freeze(given, f"{part} {index} of the {kind}")
        if isinstance(demand, Cycle | Regimes):
            raise TypeError(f"{kind} cannot hold another Cycle or Regimes: list every {part} once")
        frozen.append(demand)
    if not 1 <= len(frozen) <= most:
        raise ValueError(f"{kind} takes 1 to {most} {part}s, not {len(frozen)}")
    return tuple(frozen)


def freeze(demand: Any, field: str) -> FrozenDemand:
    """Check the form of a demand, and return it as text, a tuple, a SciPy distribution, a Cycle or Regimes.

    Also reads the forms that files and command lines use: ``{"probabilities": [...]}``, ``{"cycle": [...]}``,
    ``{"demands": [...], "transitions": [...]}``, and the texts ``"[0.2, 0.8]"``, ``"poisson(4); poisson(9)"`` and
    ``"poisson(4); poisson(9) | 0.9 0.1; 0.2 0.8"``.
    """
    if isinstance(demand, str):
        if "|" in demand:
            laws, _, transitions = demand.partition("|")
            return Regimes(laws.split(";"), transitions.strip())
        if ";" in demand:
            return Cycle(demand.split(";"))
        if not demand.lstrip().startswith("["):
            return re.sub(r"\s+", " ", demand.strip())
        try:
            demand = json.loads(demand)
        except (ValueError, RecursionError):
            raise ValueError(f"{field}: write probabilities as in '[0.2, 0.5, 0.3]'") from None
    if isinstance(demand, Mapping) and list(demand) in (["cycle"], ["days"]):  # Gymnasium writes the second.
        return Cycle(*demand.values())
    if isinstance(demand, Mapping) and set(demand) == {"demands", "transitions"}:
        return Regimes(**demand)
    if isinstance(demand, Mapping) and list(demand) == ["probabilities"]:
        demand = demand["probabilities"]
    if isinstance(demand, Cycle | Regimes) or is_distribution(demand):
        return demand
    return _freeze_probabilities(demand, field)


def _freeze_probabilities(demand: Any, field: str) -> tuple[float, ...]:
    values = np.array(None)
    if hasattr(demand, "__len__") and not isinstance(demand, Mapping | Set | bytes):
        if len(demand) > MAX_GRID_POINTS:
            raise TooLargeError(f"{field} has over {MAX_GRID_POINTS:,} probabilities: use a larger step")
        with contextlib.suppress(ValueError):
            values = np.asarray(demand)
    if values.ndim != 1 or values.dtype.kind not in "iuf":
        raise TypeError(
            f"{field} must be text such as 'poisson(10)', a frozen SciPy distribution, a list of probabilities "
            f"or a Cycle or Regimes of these, not {demand!r:.60}"
        )
    if not np.isfinite(values).all() or (values < 0).any():
        raise ValueError(f"{field}: probabilities must be finite and not negative")
    if abs(values.sum(dtype=float) - 1) > 1e-6:
        raise ValueError(f"{field}: probabilities must sum to 1, not {values.sum():.9g}; divide by their sum")
    return tuple(values.astype(float).tolist())


def days_of(demand: Demand) -> tuple[DayOfDemand, ...]:
    """The distribution of each day or regime."""
    frozen = freeze(demand, "demand")
    if isinstance(frozen, Regimes):
        return frozen.demands
    return frozen.days if isinstance(frozen, Cycle) else (frozen,)


def to_plain(demand: FrozenDemand | None, step: float) -> PlainDemand:
    """A frozen demand as JSON values. A SciPy distribution becomes its probabilities."""
    if isinstance(demand, Cycle):
        return {"cycle": [to_plain(day, step) for day in demand.days]}
    if isinstance(demand, Regimes):
        laws = [to_plain(law, step) for law in demand.demands]
        return {"demands": laws, "transitions": [list(row) for row in demand.transitions]}
    if demand is None or isinstance(demand, str):
        return demand
    values = demand if isinstance(demand, tuple) else _on_grid(law_of(demand), step).tolist()
    return {"probabilities": list(values)}


def probabilities(demand: DayOfDemand, step: float, field: str) -> Reals:
    """P(D = k·step) for k = 0, 1, ..., for one day's frozen demand."""
    if isinstance(demand, tuple):
        return _normalised(np.array(demand))
    label = f"{field} {demand!r:.60}" if isinstance(demand, str) else field
    try:
        if isinstance(demand, str):
            mean, mass = _text_on_grid(demand, step)
        else:
            law = law_of(demand)
            mean = law.mean
            mass = _on_grid(law, step)
    except ValueError as error:
        raise type(error)(f"{label}: {error}") from None
    moved = float(mass @ np.arange(mass.size)) * step
    if abs(moved - mean) > 0.01 * mean:
        warnings.warn(
            f"{label} has mean {mean:.4g}, but {moved:.4g} once it is cut at zero and rounded to a grid of "
            f"step {step:g}: use a smaller step, or a distribution with no negative values",
            stacklevel=7,
        )
    return _normalised(mass)


def _normalised(mass: Reals) -> Reals:
    return np.trim_zeros(mass, "b") / math.fsum(mass)


@functools.lru_cache(maxsize=32)
def _text_on_grid(text: str, step: float) -> tuple[float, Reals]:
    law = parse(text)
    return law.mean, _on_grid(law, step)


def _on_grid(law: Law, step: float) -> Reals:
    """Round to the nearest grid point. An atom halfway between two points is shared between them."""
    too_wide = TooLargeError(
        f"it needs over {MAX_GRID_POINTS:,} grid points of step {step:g}: use a larger step or a lighter tail"
    )
    if law.mean / step >= MAX_GRID_POINTS:
        raise too_wide
    if not law.parts:
        point = round(law.mean / step)
        if not math.isclose(point * step, law.mean, rel_tol=1e-9):
            raise ValueError(f"a constant must be a multiple of step ({step:g}): change one of them")
        return np.append(np.zeros(point), 1.0)

    def mixed(method: str, points: Points) -> Reals:
        return np.asarray(sum(weight * getattr(part, method)(points) for weight, part in law.parts))

    size = min(int(4 * law.mean / step) + 64, MAX_GRID_POINTS)
    while size < MAX_GRID_POINTS and mixed("sf", (size - 1) * step) > _TAIL:
        size = min(2 * size, MAX_GRID_POINTS)
    if size == MAX_GRID_POINTS and mixed("sf", size * step) * size * step > 1e-7 * law.mean:
        raise too_wide
    edges = (np.arange(size) + 0.5) * step
    atoms = any(part.discrete for _, part in law.parts)
    sides = [edges - 1e-7 * step, edges + 1e-7 * step] if atoms else [edges]
    below = np.mean([mixed("cdf", side) for side in sides], axis=0)
    above = np.mean([mixed("sf", side) for side in sides], axis=0)
    if not np.isfinite(below + above).all():
        raise ValueError("SciPy cannot compute its probabilities: check its parameters")
    # Differences of whichever function is small keep both tails accurate.
    mass = np.where(below < 0.5, np.diff(below, prepend=0), -np.diff(above, prepend=1))
    last = min(int(np.count_nonzero(above > _TAIL)), size - 1)
    mass[last] += above[last]
    return np.maximum(mass[: last + 1], 0)


def convolve(first: Reals, second: Reals, size: int | None = None) -> Reals:
    """The first ``size`` probabilities of the sum of two independent demands."""
    first = first[:size]
    second = second[:size]
    if first.size * second.size <= 20_000_000:
        return np.convolve(first, second)[:size]
    length = first.size + second.size - 1
    padded = 1 << length.bit_length()
    product = np.fft.rfft(first, padded) * np.fft.rfft(second, padded)
    return np.maximum(np.fft.irfft(product, padded)[:length][:size], 0)


def quantile(mass: Reals, share: float) -> int:
    """The smallest k with P(D ≤ k) ≥ share."""
    return min(int(np.searchsorted(np.cumsum(mass), share - 1e-13)), mass.size - 1)


def read_transitions(given: GivenTransitions, regimes: int) -> Transitions:
    """Checked rows of chances, from a matrix or from text such as ``"0.9 0.1; 0.2 0.8"``."""
    matrix = _as_matrix(given, regimes)
    for regime, row in enumerate(matrix):
        if not np.isfinite(row).all() or (row < 0).any():
            raise ValueError(
                f"transitions are chances, so row {regime} must be finite and not negative: {row.tolist()}"
            )
        if abs(math.fsum(row) - 1) > _ROUNDING:
            raise ValueError(
                f"row {regime} of transitions holds the chances of tomorrow's regime, so it must sum to 1, "
                f"not {math.fsum(row):.9g}"
            )
    parts = closed_parts(matrix)
    if len(parts) > 1:
        raise ValueError(
            f"transitions split the regimes into parts that never meet, {parts[0]} and {parts[1]}, so there is no one "
            "long-run cost: let one lead to the other, or make a problem of each"
        )
    return tuple(map(tuple, matrix.tolist()))


def _as_matrix(given: GivenTransitions, regimes: int) -> np.ndarray:
    wrong_form = ValueError(
        f"transitions must have a row of {regimes} chances for each of the {regimes} regimes, not {given!r:.80}"
    )
    try:
        if isinstance(given, str):
            given = [[float(cell) for cell in re.findall(r"[^\s,]+", row)] for row in given.split(";")]
        matrix = np.asarray(given)
    except ValueError:
        raise wrong_form from None
    if matrix.shape != (regimes, regimes) or matrix.dtype.kind not in "iuf":
        raise wrong_form
    return matrix.astype(float)


def closed_parts(matrix: np.ndarray) -> list[list[int]]:
    """The sets of regimes that lead to each other and are never left."""
    from scipy.sparse.csgraph import connected_components

    is_possible = matrix > 0
    count, labels = connected_components(is_possible, connection="strong")
    parts = []
    for label in range(count):
        is_inside = labels == label
        if not is_possible[np.ix_(is_inside, ~is_inside)].any():
            parts.append(np.flatnonzero(is_inside).tolist())
    return sorted(parts)
