"""The challenge's table, and the one figure to report."""

import math
import statistics
from collections.abc import Iterable, Sequence

import numpy as np

from evaluation.output import tables
from evaluation.study.task import FAILED, OK
from perish_env import suite
from perish_env.instances.challenge import WITH_REGIMES

_RESAMPLES = 10_000


def median_with_interval(gaps: Sequence[Sequence[float]]) -> tuple[float, float, float]:
    """The median over instances of each one's median over seeds, and its 95% interval from resampling the seeds."""
    generator = np.random.default_rng(0)
    resampled = [np.median(generator.choice(seeds, (_RESAMPLES, len(seeds))), axis=1) for seeds in gaps]
    low, high = np.quantile(np.median(resampled, axis=0), [0.025, 0.975], method="nearest").tolist()
    return statistics.median(map(statistics.median, gaps)), low, high


def summary(rows: tables.Rows) -> tuple[tables.Columns, list[str]]:
    """A table by instance, and notes that end with the figure to report."""
    by_instance: dict[str, list[tables.Row]] = {}
    for row in rows:
        by_instance.setdefault(row["instance"], []).append(dict(row))
    counted = {name: runs for name, runs in by_instance.items() if any(run["status"] in (OK, FAILED) for run in runs)}
    gaps = [_figures(runs, "gap_percent") for runs in counted.values()]
    columns = {
        "instance": list(counted),
        "gap to": ["optimum" if runs[0]["gap_is_to_optimum"] else "best known" for runs in counted.values()],
        "median gap %": [_percent(statistics.median(seeds)) for seeds in gaps],
        "to the bound": [_median_to_the_bound(runs) for runs in counted.values()],
        "best seed": [_percent(min(seeds)) for seeds in gaps],
        "worst seed": [_percent(max(seeds)) for seeds in gaps],
    }
    notes = [f"Left out {name}: {runs[0]['reason']}." for name, runs in by_instance.items() if name not in counted]
    notes += _on_failures([run for runs in counted.values() for run in runs])
    notes += _on_estimates(rows)
    if gaps:
        notes.append(_figure_to_report(gaps, _size_of_the_challenge(by_instance)))
    return columns, notes


def _size_of_the_challenge(names: Iterable[str]) -> int:
    """Twelve, unless a problem with regimes was asked for as well."""
    if any(name.removeprefix("challenge/") in WITH_REGIMES for name in names):
        return len(suite("challenge"))
    return len(suite("challenge")) - len(WITH_REGIMES)


def _figures(runs: tables.Rows, key: str) -> list[float]:
    """A run without a result counts as the worst, since leaving it out would flatter the method."""
    return [run[key] if run["status"] == OK else math.inf for run in runs]


def _percent(gap: float) -> str:
    return tables.number(gap, 3) if math.isfinite(gap) else "failed"


def _median_to_the_bound(runs: tables.Rows) -> str:
    return "-" if runs[0]["gap_is_to_optimum"] else _percent(statistics.median(_figures(runs, "gap_to_bound_percent")))


def _on_failures(runs: tables.Rows) -> list[str]:
    failed = [run for run in runs if run["status"] != OK]
    notes = [f"Seed {run['seed']} failed on {run['instance']}: {run['reason']}." for run in failed]
    return [*notes, "A run that failed counts as worse than any other."] if failed else []


def _on_estimates(rows: tables.Rows) -> list[str]:
    scored = [row for row in rows if row["status"] == OK]
    notes = []
    if simulated := [row for row in scored if row["method"] == "simulate"]:
        widest = max(row["gap_half_width"] for row in simulated)
        notes.append(
            f"Simulated means are corrected by the best policy's values. Gaps are within ±{widest:.3f} points."
        )
    if any("gap_to_bound_percent" in row for row in scored):
        notes.append("The bound is a hindsight bound on the optimum, which is an estimate and no proof.")
    for row in scored:
        if row.get("gap_to_bound_percent", 0) < -row.get("gap_to_bound_half_width", 0):
            notes.append(f"Seed {row['seed']} is below the bound of {row['instance']}, so that search failed.")
    return notes


def _figure_to_report(gaps: list[list[float]], size: int) -> str:
    median, low, high = median_with_interval(gaps)
    instances = f"{len(gaps)} of the {size} instances"
    if not math.isfinite(median):
        return f"There is no median gap over {instances}, since too many runs failed."
    text = f"The median gap over {instances} is {median:.3f}%"
    if any(len(set(seeds)) > 1 for seeds in gaps):
        upper = f"{high:.3f}%" if math.isfinite(high) else "a failed run"
        return f"{text}, with a 95% interval over seeds of {low:.3f}% to {upper}."
    if any(len(seeds) > 1 for seeds in gaps):
        return f"{text}. Every seed gave the same, so there is no interval: does training use its seed?"
    return f"{text}."
