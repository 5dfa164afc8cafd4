"""The commands that run a grid of problems: ``study``, ``leaderboard``, ``challenge`` and ``reproduce``."""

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
    OutputFormat,
    PrecisionFlag,
    ReportFlag,
    check_outputs,
    emit,
    picture_path,
    say,
)
from evaluation.naming import catalogue
from evaluation.output import tables
from evaluation.report.figures import save
from evaluation.report.pages import study_page
from evaluation.scoring.scorer import checked_precision
from evaluation.study.folder import SPARE_TABLE, TABLE, misses_its_precision
from evaluation.study.run import run_study
from evaluation.study.task import FAILED, OK
from perish_env.common.files import check_writable, write_atomically
from perish_env.errors import require, whole_number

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
