"""A way of training agents, scored on a track of the challenge by one protocol.

A run that fails is a row, and a folder keeps each as it ends."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.resources
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from evaluation.benchmarks.tracks import TRANSFER, UNKNOWN_DEMAND, Track, knows_demand
from evaluation.evaluate import Evaluation
from evaluation.naming import catalogue, references
from evaluation.output.tables import Row
from evaluation.scoring.gaps import independent_gap
from evaluation.scoring.scorer import Scorer
from evaluation.study import sources
from evaluation.study.code import digest_of
from evaluation.study.folder import Folder
from evaluation.study.task import OK, failure, version_of
from perish_env import suite
from perish_env.common import progress
from perish_env.common.formats import Content
from perish_env.engine.keywords import KeywordValues
from perish_env.errors import unknown
from perish_env.exact.bounds import warn_if_below
from perish_env.instances import Instance, challenge
from policies import Optimal, load
from policies.valued import Valued, check_values

KNOWN_DEMAND = "known-demand"
TRACKS = (KNOWN_DEMAND, UNKNOWN_DEMAND, TRANSFER)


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


def choose(names: Sequence[str], track: str = KNOWN_DEMAND) -> list[Instance]:
    """The named instances, with or without the suite's name, or else all that the track counts."""
    if track not in TRACKS:
        raise ValueError(unknown("track", track, TRACKS))
    of_the_track = "challenge" if track == KNOWN_DEMAND else "tracks"
    known = {entry.name.removeprefix(f"{of_the_track}/"): entry for entry in suite(of_the_track)}
    wanted = [name.removeprefix(f"{of_the_track}/") for name in names]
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
    track: str = KNOWN_DEMAND

    @functools.cached_property
    def problem(self) -> KeywordValues:
        return self.entry.problem.to_dict()

    @property
    def key(self) -> str:
        """It names the stored result, and so is part of the folder's format."""
        inputs = ["challenge", self.entry.name, self.policy, self.seed, self.steps, self.precision, self.digest]
        if self.track != KNOWN_DEMAND:
            inputs.append(self.track)
        return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:32]


@dataclass(frozen=True)
class Protocol:
    """What all runs of one command share."""

    track: str
    seeds: int
    steps: int
    precision: float | None


def score(names: Sequence[str], entries: Sequence[Instance], protocol: Protocol, out: Path | None) -> list[list[Row]]:
    """For each name, a row for each instance and training seed. With ``out``, only what that folder lacks is run."""
    if out is None:
        return [list(_rows(name, entries, protocol, None)) for name in names]
    plan = {"challenge": names[0], **dataclasses.asdict(protocol)}
    results: list[list[Row]] = [[] for _ in names]
    with _opened(out, plan) as folder:
        try:
            for name, rows in zip(names, results, strict=True):
                rows.extend(_rows(name, entries, protocol, folder))
        finally:
            folder.write_table(without_curves(results), is_last=True)
    return results


def without_curves(results: Iterable[list[Row]]) -> list[Row]:
    """All the rows, as a table can hold them."""
    return [{key: value for key, value in row.items() if key != "regret_percent"} for rows in results for row in rows]


def _rows(name: str, entries: Sequence[Instance], protocol: Protocol, folder: Folder | None) -> Iterator[Row]:
    is_built_in = name in catalogue.BUILT_IN
    is_code = not is_built_in and not catalogue.is_file(name) and references.is_reference(name)
    digest = digest_of(name) if folder is not None and is_code else None
    track = None if protocol.track == KNOWN_DEMAND else Track(protocol.track, name, protocol.steps)
    read_in_training: dict[int, sources.Files] = {}  # By seed, since a track trains once for all its problems.
    for entry in progress.each("challenge", entries, len(entries)):
        policy = catalogue.name_for(entry.problem, name)
        last: Row | None = None
        for seed in range(protocol.seeds):
            run = TrainingRun(entry, policy, seed, protocol.steps, protocol.precision, digest, protocol.track)
            result = folder.read(run) if folder else None
            if result is None:
                if last is not None and is_built_in and name not in catalogue.SEEDED:
                    result = last
                elif folder is None or is_built_in:
                    result = _result(run, track)
                else:
                    result = _watched_result(run, track, read_in_training.setdefault(seed, {}) if track else {})
                result = folder.store(run, result) if folder else result
            last = result
            yield _row(run, result)


@contextlib.contextmanager
def _opened(out: Path, plan: Content) -> Iterator[Folder]:
    folder = Folder(out, None)
    if folder.last_plan is not None and "challenge" not in folder.last_plan:
        raise FileExistsError(f"{out} is a study's folder: choose another for the challenge")
    with folder.locked():
        folder.start(plan, None)
        yield folder


def _watched_result(run: TrainingRun, track: Track | None, read_before: sources.Files) -> Row:
    """The result, with the user's files that it depends on. They are added to ``read_before``."""
    with sources.reads() as files:
        result = _result(run, track)
    read_before |= files
    return result | {"files": dict(read_before)}


def _result(run: TrainingRun, track: Track | None) -> Row:
    """It never raises, but for Ctrl-C: a failure is a result."""
    try:
        figures = track.result(run.entry.problem, run.seed, run.precision) if track else _train_and_score(run).to_dict()
    except (Exception, SystemExit) as error:  # Training runs the user's code, which may raise anything.
        return failure(error)
    return {"status": OK, **figures, "perish_version": version_of("perish")}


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
    return Evaluation._from_sample(scorer.process, sample)


def _row(run: TrainingRun, result: Row) -> Row:
    """Gaps are found afresh, since a later release may know a better cost than the one that stored the result."""
    entry = run.entry
    row = {"instance": entry.name, "policy": run.policy, "seed": run.seed, "gap_is_to_optimum": is_solved(entry)}
    if run.track == UNKNOWN_DEMAND:
        row["knows_demand"] = knows_demand(run.policy)
    if result["status"] != OK:
        return row | {"average_cost": None, "gap_percent": None} | result
    cost = result["average_cost"], result["half_width"]
    best = result.get("optimal_cost", entry.best_cost)
    gap = independent_gap(*cost, best, entry.computed.get("best_known_half_width", 0.0))
    row |= {"gap_percent": gap.percent, "gap_half_width": gap.half_width}
    if is_solved(entry):
        warn_if_below(best, *cost, f"seed {run.seed} on {entry.name}")
    else:
        bound = entry.computed["estimated_bound"], entry.computed["estimated_bound_half_width"]
        to_the_bound = independent_gap(*cost, *bound)
        row |= {"gap_to_bound_percent": to_the_bound.percent, "gap_to_bound_half_width": to_the_bound.half_width}
    return row | result
