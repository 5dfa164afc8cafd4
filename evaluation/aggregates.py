"""Figures over many problems and training seeds, as Agarwal et al. (NeurIPS, 2021) recommend them for RL.

Each takes a list for each problem, of a gap or a cost for each seed. Its 95% interval is a stratified bootstrap's: the
seeds of each problem are drawn again, and the problems stay as they are. So it says nothing of other problems.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from perish_env.common.compiled import Reals

Scores: TypeAlias = Sequence[Sequence[float]] | np.ndarray
_RESAMPLES = 10_000
_MOST_DRAWN = 20_000_000  # Scores in all resamples together. A large study has fewer resamples.
_FEWEST_RESAMPLES = 200


class Estimate(NamedTuple):
    """A figure, and the ends of its 95% interval. With one seed for each problem, all three are the same."""

    value: float
    low: float
    high: float

    def text(self, decimals: int, unit: str = "") -> str:
        """Such as "1.20% (1.10% to 1.35%)". An infinite figure stands for a failed run."""
        value, low, high = (f"{end:.{decimals}f}{unit}" if math.isfinite(end) else "a failed run" for end in self)
        return value if self.low == self.high else f"{value} ({low} to {high})"


def _checked(scores: Scores) -> list[Reals]:
    by_problem = [np.asarray(seeds, float) for seeds in scores]
    if not by_problem or any(seeds.ndim != 1 or not seeds.size or np.isnan(seeds).any() for seeds in by_problem):
        raise ValueError("scores must hold a list for each problem, with a number for each of at least one seed")
    return by_problem


def _resampled(by_problem: list[Reals]) -> list[Reals]:
    """For each problem, its seeds as they are in the first row, and drawn again in each later one."""
    generator = np.random.default_rng(0)
    count = min(max(_MOST_DRAWN // sum(map(len, by_problem)), _FEWEST_RESAMPLES), _RESAMPLES)
    return [np.vstack([seeds, generator.choice(seeds, (count, seeds.size))]) for seeds in by_problem]


def _estimate(figures: Reals) -> Estimate:
    return Estimate(float(figures[0]), *np.quantile(figures[1:], [0.025, 0.975], method="nearest").tolist())


def median_of_medians(scores: Scores) -> Estimate:
    """The median over problems of each one's median over seeds."""
    return _estimate(np.median([np.median(seeds, axis=1) for seeds in _resampled(_checked(scores))], axis=0))


def mean_of_means(scores: Scores) -> Estimate:
    """The mean over problems of each one's mean over seeds."""
    return _estimate(np.mean([seeds.mean(axis=1) for seeds in _resampled(_checked(scores))], axis=0))


def interquartile_mean(scores: Scores) -> Estimate:
    """The mean of all runs, without the lowest quarter and the highest. A quarter is rounded down to whole runs.

    Args:
        scores: For each problem, a gap for each seed. A failed run may be ``math.inf``.

    Returns:
        Its ``value``, and the ``low`` and ``high`` end of its 95% stratified bootstrap interval.

    Examples:
        >>> from evaluation import interquartile_mean
        >>> interquartile_mean([[0, 2], [4, 100]]).value
        3.0
    """
    runs = np.sort(np.hstack(_resampled(_checked(scores))), axis=1)
    quarter = runs.shape[1] // 4
    return _estimate(runs[:, quarter : runs.shape[1] - quarter].mean(axis=1))


def probability_of_improvement(scores: Scores, others: Scores) -> Estimate:
    """The chance that a run of ``scores`` is lower than one of ``others``, on a random problem. A tie counts half.

    Args:
        scores, others: For each of the same problems, a gap or a cost for each seed.

    Returns:
        Its ``value``, and the ``low`` and ``high`` end of its 95% stratified bootstrap interval.

    Examples:
        >>> from evaluation import probability_of_improvement
        >>> probability_of_improvement([[1, 3], [5]], [[2], [9]]).value
        0.75
    """
    if len(scores) != len(others):
        raise ValueError(f"both must have the same problems, and they have {len(scores)} and {len(others)}")
    ours = _checked(scores)
    theirs = _checked(others)
    places = _resampled([np.arange(seeds.size, dtype=float) for seeds in ours + theirs])
    chances = []
    for own, other, own_places, other_places in zip(ours, theirs, places, places[len(ours) :], strict=False):
        wins = (own[:, None] < other) + (own[:, None] == other) / 2
        chances.append((_shares(own_places) @ wins * _shares(other_places)).sum(axis=1))
    return _estimate(np.mean(chances, axis=0).round(12))


def _shares(places: Reals) -> Reals:
    """For each row of drawn seeds, the share that each seed has in it."""
    rows, seeds = places.shape
    cells = places.astype(np.int64) + seeds * np.arange(rows)[:, None]
    return np.bincount(cells.ravel(), minlength=places.size).reshape(rows, seeds) / seeds
