"""The commands that run an experiment: ``study``, ``leaderboard``, ``challenge``, ``reproduce`` and ``train``."""

import itertools
import statistics
from pathlib import Path
from typing import Annotated

import typer

from evaluation.aggregates import robust_summary, summarise
from evaluation.benchmarks import challenge
from evaluation.benchmarks.challenge import UNKNOWN_DEMAND
from evaluation.benchmarks.leaderboard import leaderboard as leaderboard_page
from evaluation.benchmarks.paper import figure_1, format_table_2, table_2
from evaluation.benchmarks.summary import plot_of_regret, summary
from evaluation.cli.options import (
    FormatFlag,
    InstanceFlag,
    OutputFormat,
    PrecisionFlag,
    ReportFlag,
    check_outputs,
    emit,
    picture_path,
    problem_flags,
    say,
)
from evaluation.compare import compare_with
from evaluation.naming import catalogue
from evaluation.output import tables
from evaluation.report.figures import save
from evaluation.report.learning_curve import plot_learning_curve
from evaluation.report.pages import study_page
from evaluation.scoring.scorer import Scorer, checked_precision
from evaluation.study.folder import SPARE_TABLE, TABLE, misses_its_precision
from evaluation.study.run import run_study
from evaluation.study.task import FAILED, OK
from perish_env.common.files import check_writable, write_atomically
from perish_env.engine.keywords import KeywordValues
from perish_env.errors import require, whole_number
from perish_env.spaces.interface import resolve
from policies import Learned, Recipe
from policies.learned import TrainingInterrupted

_REFERENCES = ("optimal", "externality", "base-stock")
SchedulerFlag = Annotated[str | None, typer.Option(help="The address of a Dask scheduler. [default: a local cluster]")]
WorkersFlag = Annotated[int | None, typer.Option(help="Processes of the local cluster. [default: one a core]")]


def study_command(
    plan: Annotated[Path, typer.Argument(help="The plan, in TOML.")],
    out: Annotated[Path, typer.Option(help="The study's folder.")],
    scheduler: SchedulerFlag = None,
    workers: WorkersFlag = None,
    report: ReportFlag = None,
    output: FormatFlag = OutputFormat.TABLE,
) -> int:
    """Run a grid of problems, policies and seeds. Run it again to do only what is missing."""
    if report and report.parent.resolve() == out.resolve():
        out.mkdir(parents=True, exist_ok=True)
    check_outputs([plan, *(out / name for name in (TABLE, SPARE_TABLE, "study.json", "plan.toml"))], report=report)
    rows = run_study(plan, out, scheduler=scheduler, workers=workers)
    notes = []
    if any(row["gap_to"] not in (None, "optimal") for row in rows):
        notes.append("Where a problem has no optimal row, gaps are to its best policy.")
    if any(row.get("is_corrected") for row in rows):
        notes.append("Simulated means are corrected by values in the rows that say is_corrected.")
    means = summarise(rows, "rows")
    robust, robust_notes = robust_summary(rows)
    plain = tables.without("order_map", rows)
    second_table = ["", tables.as_text(robust), *robust_notes] if robust else []
    emit(output, plain, "\n".join([tables.as_text(means), *notes, *second_table]), notes, means | robust)
    if missed := sum(map(misses_its_precision, rows)):
        say(f"warning: {missed:,} rows ran out of periods before they reached the precision")
    table = out / SPARE_TABLE if (out / SPARE_TABLE).exists() else out / TABLE
    say(f"{len(rows):,} rows are in {table}")
    if report:
        write_atomically(report, study_page(rows))
    failed = [row for row in rows if row["status"] != OK]
    if failed:
        say(f"{len(failed):,} of them have no result. The first: {failed[0]['policy']}: {failed[0]['reason']}")
    return 1 if failed else 0


def leaderboard(
    out: Annotated[Path, typer.Option(help="Where to write the page.")] = Path("leaderboard.md"),
    folder: Annotated[Path, typer.Option(help="Where to keep results, so that it resumes.")] = Path(
        "build/leaderboard"
    ),
    scheduler: SchedulerFlag = None,
    workers: WorkersFlag = None,
) -> None:
    """Score every policy on every suite, and write a Markdown page."""
    check_writable(out)
    require("stable_baselines3", "rl")
    write_atomically(out, leaderboard_page(folder, scheduler, workers))
    say(f"The leaderboard is in {out}")


def challenge_command(
    policy: Annotated[str, typer.Argument(help="A built-in name, or module:function for train(problem, seed).")],
    track: Annotated[str, typer.Option(help=f"{', '.join(challenge.TRACKS)}.")] = challenge.KNOWN_DEMAND,
    against: Annotated[
        list[str] | None, typer.Option(help="Another policy to run, and the chance of beating it.")
    ] = None,
    figure: Annotated[
        Path | None, typer.Option(help="Where unknown-demand draws regret. [default: regret.png]")
    ] = None,
    seeds: Annotated[int, typer.Option(help="Training runs on each instance.")] = 3,
    steps: Annotated[int, typer.Option(help="Environment steps of a run.")] = catalogue.FitOptions.steps,
    instance: Annotated[
        list[str] | None, typer.Option(help="Only this instance. [default: all without regimes]")
    ] = None,
    precision: PrecisionFlag = None,
    out: Annotated[Path | None, typer.Option(help="A folder that keeps each run, so that the command resumes.")] = None,
    output: FormatFlag = OutputFormat.TABLE,
) -> int:
    """Train an agent, and score it on each problem of a track of the challenge."""
    names = list(dict.fromkeys([policy, *(against or [])]))
    for name in names:
        catalogue.maker(name)
    if "learned" in names:
        require("stable_baselines3", "rl")
    entries = challenge.choose(instance or [], track)
    if figure is not None and track != UNKNOWN_DEMAND:
        raise ValueError(f"--figure draws regret over time, which only --track {UNKNOWN_DEMAND} has")
    if precision is not None and track == UNKNOWN_DEMAND:
        raise ValueError(f"--track {UNKNOWN_DEMAND} has a fixed number of episodes: leave out --precision")
    picture = picture_path(figure, Path("regret.png")) if track == UNKNOWN_DEMAND else None
    seeds = whole_number("--seeds", seeds, 1, 1_000)
    protocol = challenge.Protocol(track, seeds, whole_number("--steps", steps, 1), checked_precision(precision))
    results = dict(zip(names, challenge.score(names, entries, protocol, out), strict=True))
    rows = challenge.without_curves(results.values())
    columns, notes = summary(results[policy], track, {name: results[name] for name in names[1:]})
    if picture and any(row["status"] == OK for row in rows):
        save(plot_of_regret(results), picture)
        say(f"The plot of regret is in {picture}")
    emit(output, rows, tables.with_notes(columns, notes, 2), notes, columns)
    return 1 if any(row["status"] == FAILED for row in rows) else 0


def reproduce_command(
    figure: Annotated[
        Path | None, typer.Option(help="Where to draw Figure 1: .png, .svg or .pdf. [default: figure1.png]")
    ] = None,
    output: FormatFlag = OutputFormat.TABLE,
) -> None:
    """Recompute the paper's Table 2 beside its printed figures, and draw its Figure 1."""
    path = picture_path(figure, Path("figure1.png"))
    rows = table_2()
    emit(output, rows, format_table_2(rows))
    if path:
        save(figure_1(), path)
        say(f"Figure 1 is in {path}")


def _cost(policy: Learned) -> float:
    return float(policy.training["average_cost"])


def _beside(path: Path) -> Path:
    """A free name for the work of an interrupted run."""
    marks = itertools.chain(["interrupted"], (f"interrupted-{number}" for number in itertools.count(2)))
    names = (path.with_suffix(f".{mark}{path.suffix}") for mark in marks)
    return next(name for name in names if not name.exists())


@problem_flags()
def train_command(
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

    fitted = catalogue.fit_all(problem, _REFERENCES)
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
