"""A way of training agents, scored on the challenge suite by one protocol, and the one figure to report.

A run that fails is a row, and a folder keeps each as it ends."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.resources
import json
import math
import statistics
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from evaluation.evaluate import Evaluation
from evaluation.naming import catalogue, references
from evaluation.output import tables
from evaluation.output.tables import Row
from evaluation.scoring.gaps import independent_gap
from evaluation.scoring.scorer import Scorer
from evaluation.study import sources
from evaluation.study.code import digest_of
from evaluation.study.folder import Folder
from evaluation.study.task import FAILED, OK, failure, version_of
from perish_env import suite
from perish_env.common import progress
from perish_env.common.formats import Content
from perish_env.engine.keywords import KeywordValues
from perish_env.errors import unknown
from perish_env.exact.bounds import warn_if_below
from perish_env.instances import Instance, challenge
from perish_env.instances.challenge import WITH_REGIMES
from policies import Optimal, load
from policies.valued import Valued, check_values

_RESAMPLES = 10_000


def is_solved(entry: Instance) -> bool:
    """Whether the instance's optimum is known."""
    return "best_known_cost" not in entry.computed


def best_policy(entry: Instance) -> Valued:
    """The policy that has its best cost. Its values correct the simulated mean of any other."""
    if is_solved(entry):
        return Optimal.fit(entry.problem)
    stored = importlib.resources.files(__package__) / "best_known" / f"{entry.name.removeprefix('challenge/')}.policy"
    with importlib.resources.as_file(stored) as path:
        return check_values(load(path, entry.problem), entry.problem)


def choose(names: Sequence[str]) -> list[Instance]:
    """The named instances, with or without the suite's name, or else the twelve."""
    known = {entry.name.removeprefix("challenge/"): entry for entry in suite("challenge")}
    wanted = [name.removeprefix("challenge/") for name in names]
    for name in wanted:
        if name not in known:
            raise ValueError(unknown("instance", name, known))
    wanted = wanted or [name for name in known if name not in challenge.WITH_REGIMES]
    return [entry for name, entry in known.items() if name in wanted]


@dataclass(frozen=True)
class TrainingRun:
    """Everything that one result depends on. ``digest`` is that of a user's code."""

    entry: Instance
    policy: str
    seed: int
    steps: int
    precision: float | None
    digest: str | None

    @functools.cached_property
    def problem(self) -> KeywordValues:
        return self.entry.problem.to_dict()

    @property
    def key(self) -> str:
        """It names the stored result, and so is part of the folder's format."""
        inputs = ["challenge", self.entry.name, self.policy, self.seed, self.steps, self.precision, self.digest]
        return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:32]


def score(
    name: str, entries: Sequence[Instance], seeds: int, steps: int, precision: float | None, out: Path | None
) -> list[Row]:
    """A row for each instance and training seed. With ``out``, only what that folder lacks is run."""
    is_code = name not in catalogue.BUILT_IN and not catalogue.is_file(name) and references.is_reference(name)
    digest = digest_of(name) if out is not None and is_code else None
    runs = [
        TrainingRun(entry, catalogue.name_for(entry.problem, name), seed, steps, precision, digest)
        for entry in entries
        for seed in range(seeds)
    ]
    if out is None:
        return [_row(run, _result(run)) for run in progress.each("challenge", runs, len(runs))]
    rows: list[Row] = []
    with _opened(out, {"challenge": name, "seeds": seeds, "steps": steps, "precision": precision}) as folder:
        try:
            for run in progress.each("challenge", runs, len(runs)):
                rows.append(_row(run, folder.read(run) or folder.store(run, _watched_result(run))))
        finally:
            folder.write_table(rows, is_last=True)
    return rows


@contextlib.contextmanager
def _opened(out: Path, plan: Content) -> Iterator[Folder]:
    folder = Folder(out, None)
    if folder.last_plan is not None and "challenge" not in folder.last_plan:
        raise FileExistsError(f"{out} is a study's folder: choose another for the challenge")
    with folder.locked():
        folder.start(plan, None)
        yield folder


def _watched_result(run: TrainingRun) -> Row:
    """The result, with the user's files that it depends on."""
    if run.policy in catalogue.BUILT_IN:
        return _result(run)
    with sources.reads() as files:
        return _result(run) | {"files": files}


def _result(run: TrainingRun) -> Row:
    """It never raises, but for Ctrl-C: a failure is a result."""
    try:
        return {"status": OK, **_train_and_score(run).to_dict(), "perish_version": version_of("perish")}
    except (Exception, SystemExit) as error:  # Training runs the user's code, which may raise anything.
        return failure(error)


def _train_and_score(run: TrainingRun) -> Evaluation:
    problem = run.entry.problem
    policy = catalogue.maker(run.policy)(problem, catalogue.FitOptions(run.seed, run.steps, fills_any_keywords=True))
    method = "auto" if is_solved(run.entry) else "simulate"
    periods = challenge.PERIODS if run.precision is None else None
    scorer = Scorer(problem, method, periods, challenge.SEED, precision=run.precision)
    ordering = scorer.ordering(policy)
    sample = scorer.exactly(ordering)
    if sample is None:
        (sample,) = dataclasses.replace(scorer, values=best_policy(run.entry)).simulated([ordering])
    return Evaluation._from_sample(scorer.grid, sample)


def _row(run: TrainingRun, result: Row) -> Row:
    """Gaps are found afresh, since a later release may know a better cost than the one that stored the result."""
    entry = run.entry
    row = {"instance": entry.name, "policy": run.policy, "seed": run.seed, "gap_is_to_optimum": is_solved(entry)}
    if result["status"] != OK:
        return row | {"average_cost": None, "gap_percent": None} | result
    cost = result["average_cost"], result["half_width"]
    gap = independent_gap(*cost, entry.best_cost, entry.computed.get("best_known_half_width", 0.0))
    row |= {"gap_percent": gap.percent, "gap_half_width": gap.half_width}
    if is_solved(entry):
        warn_if_below(entry.best_cost, *cost, f"seed {run.seed} on {entry.name}")
    else:
        bound = entry.computed["estimated_bound"], entry.computed["estimated_bound_half_width"]
        to_the_bound = independent_gap(*cost, *bound)
        row |= {"gap_to_bound_percent": to_the_bound.percent, "gap_to_bound_half_width": to_the_bound.half_width}
    return row | result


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
    gaps = [_gaps_by_seed(runs, "gap_percent") for runs in counted.values()]
    columns = {
        "instance": list(counted),
        "gap to": ["optimum" if runs[0]["gap_is_to_optimum"] else "best known" for runs in counted.values()],
        "median gap %": [_percent(statistics.median(seeds)) for seeds in gaps],
        "to the bound": [_median_to_the_bound(runs) for runs in counted.values()],
        "best seed": [_percent(min(seeds)) for seeds in gaps],
        "worst seed": [_percent(max(seeds)) for seeds in gaps],
    }
    notes = [f"Left out {name}: {runs[0]['reason']}." for name, runs in by_instance.items() if name not in counted]
    if len({row["policy"] for row in rows}) > 1:
        stand_ins = {row["instance"] for row in rows if row["policy"] == "age-externality"}
        notes.append(f"The externality policy refuses {len(stand_ins)} of them, where age-externality takes its place.")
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


def _gaps_by_seed(runs: tables.Rows, key: str) -> list[float]:
    """A run without a result counts as the worst, since leaving it out would flatter the method."""
    return [run[key] if run["status"] == OK else math.inf for run in runs]


def _percent(gap: float) -> str:
    return tables.number(gap, 3) if math.isfinite(gap) else "failed"


def _median_to_the_bound(runs: tables.Rows) -> str:
    return (
        "-"
        if runs[0]["gap_is_to_optimum"]
        else _percent(statistics.median(_gaps_by_seed(runs, "gap_to_bound_percent")))
    )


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
