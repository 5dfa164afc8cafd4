"""A way of training agents, scored on a track of the challenge by one protocol.

The track `known-demand` trains for each problem and seed. The other two train once for a seed, on a family, and score
the result on each problem. A run that fails is a row, and a folder keeps each as it ends.
"""

import dataclasses
import functools
import hashlib
import importlib.resources
import json
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from evaluation.episodes import run_episodes
from evaluation.evaluate import Evaluation
from evaluation.naming import catalogue, references
from evaluation.output import tables
from evaluation.output.tables import Row
from evaluation.scoring.gaps import independent_gap
from evaluation.scoring.scorer import Scorer
from evaluation.study import sources
from evaluation.study.code import digest_of
from evaluation.study.folder import Folder
from evaluation.study.task import OK, VERSION, failure
from perish_env import Family, Problem, suite
from perish_env.common import progress
from perish_env.engine.simulation import half_width
from perish_env.errors import unknown
from perish_env.exact.bounds import warn_if_below
from perish_env.instances import Instance, challenge
from perish_env.instances.tracks import EPISODES, MEANS, PERIODS
from policies import Agent, Optimal, load
from policies.agents.actor import parameters_of
from policies.learned.family_helps import sales_view_of
from policies.rule import PolicyHolder, PolicyLike, Rule
from policies.valued import Valued, check_values

KNOWN_DEMAND = "known-demand"
UNKNOWN_DEMAND = "unknown-demand"
TRANSFER = "transfer"
TRACKS = (KNOWN_DEMAND, UNKNOWN_DEMAND, TRANSFER)
_DECOY = "poisson(5)"  # The demand that a user's code is shown where the true one is unknown.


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
class Protocol:
    """What all runs of one command share."""

    track: str
    seeds: int
    steps: int
    precision: float | None


@dataclass(frozen=True)
class TrainingRun:
    """Everything that one result depends on. ``digest`` is that of a user's code."""

    entry: Instance
    policy: str
    seed: int
    protocol: Protocol
    digest: str | None

    @property
    def key(self) -> str:
        """It names the stored result, and so is part of the folder's format."""
        shared = self.protocol
        inputs = ["challenge", self.entry.name, self.policy, self.seed, shared.steps, shared.precision, self.digest]
        if shared.track != KNOWN_DEMAND:
            inputs.append(shared.track)
        return hashlib.sha256(json.dumps(inputs).encode()).hexdigest()[:32]


@dataclass
class _Trainings:
    """What one name's training on the family gave for each seed, or its failure, and the user's files that it read."""

    outcomes: dict[int, Any] = field(default_factory=dict)
    files: dict[int, sources.Files] = field(default_factory=dict)


def score(names: Sequence[str], entries: Sequence[Instance], protocol: Protocol, out: Path | None) -> list[list[Row]]:
    """For each name, a row for each instance and training seed. With ``out``, only what that folder lacks is run."""
    if out is None:
        return [list(_rows(name, entries, protocol, None)) for name in names]
    folder = Folder(out, None)
    if folder.last_plan is not None and "challenge" not in folder.last_plan:
        raise FileExistsError(f"{out} is a study's folder: choose another for the challenge")
    results: list[list[Row]] = [[] for _ in names]
    with folder.locked():
        folder.start({"challenge": names[0], **dataclasses.asdict(protocol)}, None)
        try:
            for name, rows in zip(names, results, strict=True):
                rows.extend(_rows(name, entries, protocol, folder))
        finally:
            folder.write_table(without_curves(results), is_last=True)
    return results


def without_curves(results: Iterable[list[Row]]) -> list[Row]:
    """All the rows, as a table can hold them."""
    return tables.without("regret_percent", (row for rows in results for row in rows))


def _rows(name: str, entries: Sequence[Instance], protocol: Protocol, folder: Folder | None) -> Iterator[Row]:
    is_built_in = name in catalogue.BUILT_IN
    is_code = references.is_reference(name) and not catalogue.is_file(name)
    digest = digest_of(name) if folder is not None and is_code else None
    trainings = _Trainings()
    for entry in progress.each("challenge", entries, len(entries)):
        problem = entry.problem
        policy = catalogue.name_for(problem, name)
        last: Row | None = None
        for seed in range(protocol.seeds):
            run = TrainingRun(entry, policy, seed, protocol, digest)
            result = folder.read(run.key) if folder else None
            if result is None:
                if last is not None and is_built_in and name not in catalogue.SEEDED:
                    result = last
                elif folder is None or is_built_in:
                    result = _result(run, trainings)
                else:
                    result = _watched_result(run, trainings)
                if folder:
                    result = folder.store(run.key, problem.to_dict(), policy, seed, result)
            last = result
            yield _row(run, result)


def _watched_result(run: TrainingRun, trainings: _Trainings) -> Row:
    """The result, with the user's files that it depends on."""
    with sources.reads() as files:
        result = _result(run, trainings)
    read_before = {} if run.protocol.track == KNOWN_DEMAND else trainings.files.setdefault(run.seed, {})
    read_before |= files
    return result | {"files": dict(read_before)}


def _result(run: TrainingRun, trainings: _Trainings) -> Row:
    """It never raises, but for Ctrl-C: a failure is a result."""
    try:
        problem = run.entry.problem
        policy = _policy(run, problem, trainings)
        figures = _regret(problem, policy) if run.protocol.track == UNKNOWN_DEMAND else _long_run(run, problem, policy)
    except (Exception, SystemExit) as error:  # Training runs the user's code, which may raise anything.
        return failure(error)
    return {"status": OK, **figures, "perish_version": VERSION}


def _policy(run: TrainingRun, problem: Problem, trainings: _Trainings) -> PolicyLike:
    track = run.protocol.track
    options = catalogue.FitOptions(
        run.seed,
        run.protocol.steps,
        fills_any_keywords=True,
        horizon=PERIODS if track == UNKNOWN_DEMAND else None,
        means=None if track == KNOWN_DEMAND else MEANS,
    )
    if track == KNOWN_DEMAND or (run.policy in catalogue.BUILT_IN and run.policy != "learned"):
        return catalogue.maker(run.policy)(problem, options)
    if run.seed not in trainings.outcomes:
        try:
            trainings.outcomes[run.seed] = _train_on_the_family(run.policy, options, track == UNKNOWN_DEMAND)
        except (Exception, SystemExit) as error:  # It is kept, so that no other problem waits for the same failure.
            trainings.outcomes[run.seed] = error
    trained = trainings.outcomes[run.seed]
    if isinstance(trained, BaseException):
        raise trained
    return catalogue.made_for(problem.replace(demand=_DECOY) if track == UNKNOWN_DEMAND else problem, trained, options)


def _train_on_the_family(name: str, options: catalogue.FitOptions, hides_demand: bool) -> Any:
    """A policy, or what makes one for each problem."""
    if name == "learned":
        from policies.learned.training import agent_for_a_family

        return agent_for_a_family(Family.of_the_tracks(), options.steps, options.seed, hides_demand, PERIODS)
    if catalogue.is_file(name):
        raise ValueError("a saved policy is for one problem: give a function that trains on the family")
    _, found = references.load(name)
    if isinstance(found, type) or next(iter(parameters_of(found)), None) not in ("family", "problem"):
        return found
    return found(Family.of_the_tracks(), **catalogue.settings_for(found, options))


def _long_run(run: TrainingRun, problem: Problem, policy: PolicyLike) -> Row:
    """The exact figures, or else simulated ones that the best policy's values correct."""
    precision = run.protocol.precision
    method = "auto" if is_solved(run.entry) else "simulate"
    periods = challenge.PERIODS if run.protocol.track == KNOWN_DEMAND and precision is None else None
    scorer = Scorer(problem, method, periods, challenge.SEED, precision=precision)
    ordering = scorer.ordering(policy)
    if run.protocol.track == TRANSFER and ordering.is_function_of_state:
        scorer = dataclasses.replace(scorer, method="exact")
    sample = scorer.exactly(ordering)
    if sample is None:
        (sample,) = dataclasses.replace(scorer, values=best_policy(run.entry)).simulated([ordering])
    return Evaluation._from_sample(scorer.process, sample).to_dict()


def _agent_within(policy: object) -> Agent | None:
    while isinstance(policy, Rule | PolicyHolder):
        policy = policy.function if isinstance(policy, Rule) else policy.policy
    return policy if isinstance(policy, Agent) else None


@functools.lru_cache(maxsize=32)
def _optimal_costs(problem: Problem) -> tuple[float, np.ndarray]:
    """The optimum's exact cost a period, and its cost in each period of the episodes."""
    optimal = Optimal.fit(problem, horizon=PERIODS)
    episodes = run_episodes(problem, optimal, PERIODS, EPISODES, seed=challenge.SEED)
    return float(np.mean(optimal.bounds)), episodes.cost


def _regret(problem: Problem, policy: PolicyLike) -> Row:
    """The excess over the optimum on the same demand, which has far less noise than the cost itself."""
    agent = _agent_within(policy)
    if agent is not None and sales_view_of(agent.env) is None:
        raise ValueError(f"on the track {UNKNOWN_DEMAND}, an agent's environment must be wrapped in hide_demand")
    episodes = run_episodes(problem, policy, PERIODS, EPISODES, seed=challenge.SEED)
    optimum, optimal_costs = _optimal_costs(problem)
    excess = episodes.cost - optimal_costs
    by_episode = excess.mean(axis=1)
    return {
        "average_cost": optimum + float(by_episode.mean()),
        "half_width": half_width(by_episode),
        "method": "simulate",
        "optimal_cost": optimum,
        "regret_percent": (100 * excess.mean(axis=0).cumsum() / (PERIODS * optimum)).round(4).tolist(),
    }


def _row(run: TrainingRun, result: Row) -> Row:
    """Gaps are found afresh, since a later release may know a better cost than the one that stored the result."""
    entry = run.entry
    row = {"instance": entry.name, "policy": run.policy, "seed": run.seed, "gap_is_to_optimum": is_solved(entry)}
    if run.protocol.track == UNKNOWN_DEMAND:  # Our own policies that do not learn are fitted to the true demand.
        row["knows_demand"] = run.policy in catalogue.BUILT_IN and run.policy not in (*catalogue.LEARNERS, "learned")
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
