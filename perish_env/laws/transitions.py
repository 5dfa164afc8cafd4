"""The chances of tomorrow's regime, given today's."""

import math
import re
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np

Transitions: TypeAlias = tuple[tuple[float, ...], ...]
GivenTransitions: TypeAlias = Sequence[Sequence[float]] | np.ndarray | str
_ROUNDING = 1e-6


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
