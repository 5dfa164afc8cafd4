"""The commands that run a grid of problems: ``study``, ``leaderboard``, ``challenge`` and ``reproduce``."""

from pathlib import Path
from typing import Annotated

import typer

from evaluation.benchmarks import challenge
from evaluation.benchmarks.challenge import summary
from evaluation.benchmarks.leaderboard import leaderboard as leaderboard_page
from evaluation.benchmarks.paper import figure_1, format_table_2, table_2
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
from evaluation.compare import summarise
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
    plain = [{key: value for key, value in row.items() if key != "order_map"} for row in rows]
    emit(output, plain, "\n".join([tables.as_text(means), *notes]), notes, means)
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
    seeds: Annotated[int, typer.Option(help="Training runs on each instance.")] = 3,
    steps: Annotated[int, typer.Option(help="Environment steps of a run.")] = catalogue.FitOptions.steps,
    instance: Annotated[
        list[str] | None, typer.Option(help="Only this instance. [default: the 12 without regimes]")
    ] = None,
    precision: PrecisionFlag = None,
    out: Annotated[Path | None, typer.Option(help="A folder that keeps each run, so that the command resumes.")] = None,
    output: FormatFlag = OutputFormat.TABLE,
) -> int:
    """Train and score an agent on each problem of the challenge suite."""
    catalogue.maker(policy)
    if policy == "learned":
        require("stable_baselines3", "rl")
    entries = challenge.choose(instance or [])
    seeds = whole_number("--seeds", seeds, 1, 1_000)
    steps = whole_number("--steps", steps, 1)
    rows = challenge.score(policy, entries, seeds, steps, checked_precision(precision), out)
    columns, notes = summary(rows)
    emit(output, rows, "\n".join([tables.as_text(columns, 2), *map(tables.printable, notes)]), notes, columns)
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
