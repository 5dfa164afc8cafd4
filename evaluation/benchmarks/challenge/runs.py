"""Training and scoring on the challenge's instances. A run that fails is a row, and a folder keeps each as it ends."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.resources
import json
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path

from evaluation.evaluate import Evaluation
from evaluation.naming import catalogue, references
from evaluation.output.tables import Row
from evaluation.scoring.gaps import independent_gap
from evaluation.scoring.scorer import Scorer
from evaluation.study import watch
from evaluation.study.code import digest_of
from evaluation.study.folder import Folder
from evaluation.study.task import OK, failure, version_of
from perish_env import suite
from perish_env.common import progress
from perish_env.common.formats import Content
from perish_env.engine.keywords import KeywordValues
from perish_env.errors import unknown
from perish_env.instances import Instance, challenge
from policies import Optimal, load
from policies.valued import Valued, check_values


def is_solved(entry: Instance) -> bool:
    """Whether the instance's optimum is known."""
    return "best_known_cost" not in entry.computed


def best_cost(entry: Instance) -> float:
    """The optimum, or else the best known cost."""
    figures = entry.published | entry.computed
    return figures["optimal_cost" if is_solved(entry) else "best_known_cost"]


def best_policy(entry: Instance) -> Valued:
    """The policy that has that cost. Its values correct the simulated mean of any other."""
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
    runs = [TrainingRun(entry, name, seed, steps, precision, digest) for entry in entries for seed in range(seeds)]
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
    with watch.reads() as files:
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
    gap = independent_gap(*cost, best_cost(entry), entry.computed.get("best_known_half_width", 0.0))
    row |= {"gap_percent": gap.percent, "gap_half_width": gap.half_width}
    if not is_solved(entry):
        bound = entry.computed["estimated_bound"], entry.computed["estimated_bound_half_width"]
        to_the_bound = independent_gap(*cost, *bound)
        row |= {"gap_to_bound_percent": to_the_bound.percent, "gap_to_bound_half_width": to_the_bound.half_width}
    return row | result
