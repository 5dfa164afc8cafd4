"""Figures over many problems and training seeds, as Agarwal et al. (NeurIPS, 2021) recommend them for RL.

Each takes a list for each problem, of a gap or a cost for each seed. Its 95% interval is a stratified bootstrap's: the
seeds of each problem are drawn again, and the problems stay as they are. So it says nothing of other problems.
The tables that sum up the rows of a suite or a study are here too.
"""

import dataclasses
import math
import statistics
from collections.abc import Mapping, Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from evaluation.output import tables
from evaluation.study.task import FAILED
from perish_env import Problem
from perish_env.common.compiled import Reals

Scores: TypeAlias = Sequence[Sequence[float]] | np.ndarray
GapsByProblem: TypeAlias = Mapping[str, Sequence[float]]
_RESAMPLES = 10_000
_MOST_DRAWN = 20_000_000  # Scores in all resamples together. A large study has fewer resamples.
_FEWEST_RESAMPLES = 200
_OF_A_PROBLEM = ("instance", "model", "discount", *(field.name for field in dataclasses.fields(Problem)))
_MOST_RIVALS = 12
_NOTE = (
    'IQM is the interquartile mean gap. "beats" gives the probability that a run costs less than one of that policy, '
    "on a problem that both have. Brackets hold 95% bootstrap intervals over seeds. A failed run counts as the worst."
)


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
    for seeds, rivals, our_places, their_places in zip(ours, theirs, places, places[len(ours) :], strict=False):
        wins = np.where(seeds[:, None] == rivals, 0.5, seeds[:, None] < rivals)
        chances.append((_shares(our_places) @ wins * _shares(their_places)).sum(axis=1))
    return _estimate(np.mean(chances, axis=0).round(12))


def _shares(places: Reals) -> Reals:
    """For each row of drawn seeds, the share that each seed has in it."""
    rows, seeds = places.shape
    cells = places.astype(np.int64) + seeds * np.arange(rows)[:, None]
    return np.bincount(cells.ravel(), minlength=places.size).reshape(rows, seeds) / seeds


def summarise(rows: tables.Rows, counted: str = "instances") -> dict[str, list[str]]:
    """Columns with each policy's mean and worst gap over the instances that it was scored on."""
    policies = list(dict.fromkeys(row["policy"] for row in rows))
    scored = [[row for row in rows if row["policy"] == name and row["gap_percent"] is not None] for name in policies]
    gaps = [[row["gap_percent"] for row in runs] for runs in scored]
    seconds = [[row["fit_seconds"] for row in runs if row.get("fit_seconds") is not None] for runs in scored]
    return {
        "policy": policies,
        counted: [str(len(each)) for each in gaps],
        "mean gap %": [tables.number(statistics.mean(each), 3) if each else "-" for each in gaps],
        "worst gap %": [tables.number(max(each), 3) if each else "-" for each in gaps],
        "median fit, s": [tables.number(statistics.median(each), 2) if each else "-" for each in seconds],
    }


def robust_summary(rows: tables.Rows) -> tuple[dict[str, list[str]], list[str]]:
    """Columns with a row for each policy, and their notes. There are none for a single problem with a single seed."""
    gaps: dict[str, dict[str, list[float]]] = {row["policy"]: {} for row in rows}
    for row in rows:
        gap = math.inf if row.get("status") == FAILED else row["gap_percent"]
        if gap is not None:
            problem = repr([row.get(key) for key in _OF_A_PROBLEM] if "seed" in row else row["instance"])
            gaps[row["policy"]].setdefault(problem, []).append(gap)
    if all(sum(map(len, by_problem.values())) < 2 for by_problem in gaps.values()):
        return {}, []
    means = [interquartile_mean(list(each.values())).text(3) if each else "-" for each in gaps.values()]
    columns = {"policy": list(gaps), "IQM gap %": means}
    rivals = list(gaps)[:_MOST_RIVALS] if len(gaps) > 1 else []
    for rival in rivals:
        columns[f"beats {rival}"] = ["-" if name == rival else chance_to_beat(gaps[name], gaps[rival]) for name in gaps]
    return columns, [_NOTE]


def chance_to_beat(gaps: GapsByProblem, rival: GapsByProblem) -> str:
    """``probability_of_improvement`` as text, on the problems that both have. It is a dash if there are none."""
    shared = [problem for problem in gaps if problem in rival]
    if not shared:
        return "-"
    return probability_of_improvement([gaps[each] for each in shared], [rival[each] for each in shared]).text(2)
