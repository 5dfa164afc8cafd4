"""A way of training agents, scored on the challenge suite by one protocol."""

import statistics
from collections.abc import Sequence
from typing import Any

import numpy as np

from evaluation import catalogue, tables
from evaluation.evaluate import evaluate
from perish_env import suite
from perish_env.common import progress
from perish_env.errors import TooLargeError, UnsupportedError, unknown
from perish_env.instances import Instance, challenge

_RESAMPLES = 10_000


def best_cost(entry: Instance) -> float:
    """The optimum, or else the best known cost."""
    figures = entry.published | entry.computed
    return figures["optimal_cost" if "optimal_cost" in figures else "best_known_cost"]


def choose(names: Sequence[str]) -> list[Instance]:
    """The named instances, with or without the suite's name, or all."""
    known = {entry.name.removeprefix("challenge/"): entry for entry in suite("challenge")}
    wanted = [name.removeprefix("challenge/") for name in names]
    for name in wanted:
        if name not in known:
            raise ValueError(unknown("instance", name, known))
    return [entry for name, entry in known.items() if name in wanted or not wanted]


def _score(entry: Instance, name: str, settings: catalogue.Settings) -> dict[str, Any]:
    problem = entry.problem
    try:
        policy = catalogue.maker(name)(problem, settings)
    except (TooLargeError, UnsupportedError) as refusal:
        return {"average_cost": None, "gap_percent": None, "reason": str(refusal)}
    method = "auto" if "optimal_cost" in entry.computed else "simulate"
    result = evaluate(problem, policy, method, periods=challenge.PERIODS, seed=challenge.SEED)
    return {"gap_percent": 100 * (result.average_cost / best_cost(entry) - 1), **result.to_dict()}


def score(name: str, entries: Sequence[Instance], seeds: int, steps: int) -> list[dict[str, Any]]:
    """A row for each instance and training seed. Every row of an instance meets the same demand."""
    runs = [(entry, seed) for entry in entries for seed in range(seeds)]
    return [
        {"instance": entry.name, "policy": name, "seed": seed, "gap_is_to_optimum": "optimal_cost" in entry.computed}
        | _score(entry, name, catalogue.Settings(seed, steps))
        for entry, seed in progress.each("challenge", runs, len(runs))
    ]


def median_with_interval(gaps: Sequence[Sequence[float]]) -> tuple[float, float, float]:
    """The median over instances of each one's median over seeds, and its 95% interval from resampling the seeds."""
    generator = np.random.default_rng(0)
    resampled = [np.median(generator.choice(own, (_RESAMPLES, len(own))), axis=1) for own in gaps]
    low, high = np.quantile(np.median(resampled, axis=0), [0.025, 0.975]).tolist()
    return statistics.median(map(statistics.median, gaps)), low, high


def summary(rows: tables.Rows) -> tuple[tables.Columns, list[str]]:
    """A table by instance, and the figure to report."""
    gaps: dict[str, list[float]] = {}
    for row in rows:
        if row["gap_percent"] is not None:
            gaps.setdefault(row["instance"], []).append(row["gap_percent"])
    notes = list(dict.fromkeys(f"Left out {row['instance']}: {row['reason']}." for row in rows if "reason" in row))
    solved = {row["instance"] for row in rows if row["gap_is_to_optimum"]}
    columns = {"instance": list(gaps), "gap to": ["optimum" if name in solved else "best known" for name in gaps]}
    for heading, figure in (("median gap %", statistics.median), ("best seed", min), ("worst seed", max)):
        columns[heading] = [tables.number(figure(own), 3) for own in gaps.values()]
    if gaps:
        median, low, high = median_with_interval(list(gaps.values()))
        has_seeds = any(len(own) > 1 for own in gaps.values())
        interval = f", with a 95% interval over seeds of {low:.3f}% to {high:.3f}%" if has_seeds else ""
        notes.append(f"The median gap over {len(gaps)} of the {len(choose([]))} instances is {median:.3f}%{interval}.")
    return columns, notes
