"""A challenge's table, its notes, the figures to report, and the plot of regret."""

import math
import statistics
from collections.abc import Iterable, Mapping, Sequence
from typing import TYPE_CHECKING

import numpy as np

from evaluation import aggregates
from evaluation.aggregates import GapsByProblem
from evaluation.benchmarks.challenge import KNOWN_DEMAND, UNKNOWN_DEMAND, choose
from evaluation.naming import catalogue
from evaluation.output import tables
from evaluation.report.learning_curve import regret_figure
from evaluation.study.task import FAILED, OK
from perish_env import suite
from perish_env.instances.challenge import WITH_REGIMES
from perish_env.instances.tracks import EPISODES, PERIODS

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def summary(rows: tables.Rows, track: str, rivals: Mapping[str, tables.Rows]) -> tuple[tables.Columns, list[str]]:
    """A table by instance, and notes that end with the figure to report."""
    counted = _counted(rows)
    ours = _gaps(rows)
    gaps = list(ours.values())
    columns = {
        "instance": list(counted),
        "gap to": ["optimum" if runs[0]["gap_is_to_optimum"] else "best known" for runs in counted.values()],
        "median gap %": _medians(ours, counted),
    }
    if track == KNOWN_DEMAND:
        unsolved = [row for row in rows if not row["gap_is_to_optimum"]]
        columns["to the bound"] = _medians(_gaps(unsolved, "gap_to_bound_percent"), counted)
    columns["best seed"] = [_percent(min(seeds)) for seeds in gaps]
    columns["worst seed"] = [_percent(max(seeds)) for seeds in gaps]
    columns |= {f"{name}, median": _medians(_gaps(rival), counted) for name, rival in rivals.items()}
    reasons = {row["instance"]: row["reason"] for row in rows if row["instance"] not in counted}
    notes = [f"Left out {name}: {reason}." for name, reason in reasons.items()]
    if len({row["policy"] for row in rows}) > 1:
        stand_ins = {row["instance"] for row in rows if row["policy"] == "age-externality"}
        notes.append(f"The externality policy refuses {len(stand_ins)} of them, where age-externality takes its place.")
    notes += _on_failures([run for runs in counted.values() for run in runs])
    notes += _on_regret(rows) if track == UNKNOWN_DEMAND else _on_estimates(rows)
    if gaps:
        notes += [_on_a_rival(ours, name, _gaps(rival)) for name, rival in rivals.items()]
        mean = aggregates.mean_of_means(gaps).text(3, "%")
        notes.append(
            f"The interquartile mean gap is {aggregates.interquartile_mean(gaps).text(3, '%')}, and the mean {mean}."
        )
        if track != KNOWN_DEMAND and any(len(set(seeds)) > 1 for seeds in gaps):
            by_seed = ", ".join(_percent(statistics.mean(of_a_seed)) for of_a_seed in zip(*gaps, strict=False))
            notes.append(f"A seed's agent serves every instance, so intervals are too narrow. Mean by seed: {by_seed}.")
        notes.append(_figure_to_report(gaps, _size_of_the_challenge([*counted, *reasons], track), rows[0]["policy"]))
    return columns, notes


def _size_of_the_challenge(names: Iterable[str], track: str) -> int:
    """That of the track, unless a problem with regimes was asked for as well."""
    if any(name.removeprefix("challenge/") in WITH_REGIMES for name in names):
        return len(suite("challenge"))
    return len(choose([], track))


def _gaps(rows: tables.Rows, key: str = "gap_percent") -> GapsByProblem:
    """A run without a result counts as the worst, since leaving it out would flatter the method."""
    return {
        instance: [run[key] if run["status"] == OK else math.inf for run in runs]
        for instance, runs in _counted(rows).items()
    }


def _percent(gap: float) -> str:
    return tables.number(gap, 3) if math.isfinite(gap) else "failed"


def _medians(gaps: GapsByProblem, instances: Iterable[str]) -> list[str]:
    return [_percent(statistics.median(gaps[instance])) if instance in gaps else "-" for instance in instances]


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


def _figure_to_report(gaps: list[Sequence[float]], size: int, policy: str) -> str:
    median, low, high = aggregates.median_of_medians(gaps)
    instances = f"{len(gaps)} of the {size} instances"
    if not math.isfinite(median):
        return f"There is no median gap over {instances}, since too many runs failed."
    text = f"The median gap over {instances} is {median:.3f}%"
    if any(len(set(seeds)) > 1 for seeds in gaps):
        upper = f"{high:.3f}%" if math.isfinite(high) else "a failed run"
        return f"{text}, with a 95% interval over seeds of {low:.3f}% to {upper}."
    if any(len(seeds) > 1 for seeds in gaps) and policy not in catalogue.BUILT_IN:
        return f"{text}. Every seed gave the same, so there is no interval: does training use its seed?"
    return f"{text}."


def _on_regret(rows: tables.Rows) -> list[str]:
    widths = [row["gap_half_width"] for row in rows if row["status"] == OK]
    notes = [f"Gaps are over {PERIODS} periods from an empty shelf, to the optimum that knows demand."]
    if widths:
        notes.append(f"Each is an estimate from {EPISODES} episodes, within ±{max(widths):.2f} points.")
    if rows[0]["knows_demand"]:
        notes.append("This policy is fitted to the true demand, so it is a yardstick and no entry.")
    return notes


def _on_a_rival(gaps: GapsByProblem, name: str, rival: GapsByProblem) -> str:
    """Only the instances that both have count."""
    theirs = [rival[instance] for instance in gaps if instance in rival]
    if not theirs:
        return f"{name} has a result on none of these instances."
    mean = aggregates.interquartile_mean(theirs).text(3, "%")
    return (
        f"On {tables.counted(len(theirs), 'instance')}, the probability of beating {name}, whose interquartile mean is "
        f"{mean}, is {aggregates.chance_to_beat(gaps, rival)}."
    )


def _counted(rows: tables.Rows) -> dict[str, list[tables.Row]]:
    """The runs by instance, but for an instance that the policy refuses."""
    by_instance: dict[str, list[tables.Row]] = {}
    for row in rows:
        by_instance.setdefault(row["instance"], []).append(dict(row))
    return {name: runs for name, runs in by_instance.items() if any(run["status"] in (OK, FAILED) for run in runs)}


def plot_of_regret(results: Mapping[str, tables.Rows]) -> "Figure":
    """For each name, the mean over instances, with a band over the seeds that have every result."""
    curves = {}
    for name, rows in results.items():
        runs = [run for runs in _counted(rows).values() for run in runs]
        whole = {run["seed"] for run in runs} - {run["seed"] for run in runs if run["status"] != OK}
        if whole:
            by_seed = [[run["regret_percent"] for run in runs if run["seed"] == seed] for seed in whole]
            curves[name] = np.mean(by_seed, axis=1)
    return regret_figure(curves, f"regret so far, in % of the optimal cost of {PERIODS} periods")
