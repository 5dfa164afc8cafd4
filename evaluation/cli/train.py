"""``perish train``."""

import itertools
import statistics
from pathlib import Path
from typing import Annotated

import typer

from evaluation.cli.options import (
    FormatFlag,
    InstanceFlag,
    OutputFormat,
    PrecisionFlag,
    check_outputs,
    emit,
    picture_path,
    problem_flags,
    say,
)
from evaluation.compare import compare_with
from evaluation.naming.catalogue import fit_all
from evaluation.report.figures import save
from evaluation.report.learning_curve import plot_learning_curve
from evaluation.scoring.scorer import Scorer
from perish_env.common.files import check_writable
from perish_env.engine.keywords import KeywordValues
from perish_env.errors import require, whole_number
from perish_env.spaces.interface import resolve
from policies import Learned, Recipe
from policies.learned import TrainingInterrupted

_REFERENCES = ("optimal", "externality", "base-stock")


def _cost(policy: Learned) -> float:
    return float(policy.training["average_cost"])


def _beside(path: Path) -> Path:
    """A free name for the work of an interrupted run."""
    marks = itertools.chain(["interrupted"], (f"interrupted-{number}" for number in itertools.count(2)))
    names = (path.with_suffix(f".{mark}{path.suffix}") for mark in marks)
    return next(name for name in names if not name.exists())


@problem_flags()
def command(
    keywords: KeywordValues,
    instance: InstanceFlag = None,
    steps: Annotated[int, typer.Option(help="Environment steps for each seed.")] = 1_000_000,
    seeds: Annotated[int, typer.Option(help="How many seeds to train.")] = 3,
    seed: Annotated[int, typer.Option(help="The first seed.")] = 0,
    expected_reward: Annotated[bool, typer.Option("--expected-reward", help="Reward the expected cost.")] = False,
    residual: Annotated[bool, typer.Option("--residual", help="Correct the externality policy's order.")] = False,
    out: Annotated[Path, typer.Option(help="Where to save the cheapest seed's policy.")] = Path("learned.policy"),
    curve: Annotated[Path | None, typer.Option(help="Where to draw the learning curve. [default: OUT.png]")] = None,
    precision: PrecisionFlag = None,
    output: FormatFlag = OutputFormat.TABLE,
) -> int:
    """Train PPO, save the policy, and score it beside the optimum and the heuristics."""
    problem = resolve(instance, keywords, use="perish train")
    recipe = Recipe(expected_reward=expected_reward, residual=residual)
    scorer = Scorer(problem, precision=precision)
    whole_number("seeds", seeds, 1, 1000)
    require("stable_baselines3", "rl")
    picture = picture_path(curve, check_writable(out).with_suffix(".png"))
    check_outputs([], out=out, curve=picture)
    runs: list[Learned] = []
    interrupted = False
    holds_older_work = out.exists()
    for own_seed in range(seed, seed + seeds):
        try:
            runs.append(Learned.fit(problem, steps, own_seed, recipe))
        except KeyboardInterrupt as stop:
            interrupted = True
            if isinstance(stop, TrainingInterrupted) and stop.policy is not None:
                runs.append(stop.policy)
        if not runs:
            say("Interrupted before any policy was scored: nothing is saved.")
            return 130
        if interrupted and holds_older_work:
            # Only a seed that has finished may take the place of a policy that was there before.
            out = _beside(out)
            picture = picture and _beside(picture)
        best = min(runs, key=_cost)
        best.save(out)
        holds_older_work = False
        if interrupted:
            say(f"Interrupted. The best policy so far is in {out}.")
            break

    fitted = fit_all(problem, _REFERENCES)
    learned = {"learned" if run is best else f"learned-seed-{run.training['seed']}": run for run in runs}
    notes = [*fitted.notes, f"learned is seed {best.training['seed']}, saved in {out}."]
    if len(runs) > 1:
        median = statistics.median(map(_cost, runs))
        notes.append(f"It is the cheapest of {len(runs)} seeds, whose median cost is {median:.6g}.")
    if expected_reward:
        notes.append("It was trained on expected-cost rewards, which use the demand model.")
    result = compare_with(scorer, fitted.policies | learned, notes)
    emit(output, result.to_rows(), f"{problem}\n\n{result}", result.notes, result._table()[0])
    if picture:
        save(plot_learning_curve(runs, {name: result[name].average_cost for name in fitted.policies}), picture)
        say(f"The learning curve is in {picture}")
    return 130 if interrupted else 0
