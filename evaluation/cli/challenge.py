"""``perish challenge``."""

from pathlib import Path
from typing import Annotated

import typer

from evaluation.benchmarks.challenge import runs
from evaluation.benchmarks.challenge.summary import summary
from evaluation.cli.options import FormatFlag, OutputFormat, PrecisionFlag, emit
from evaluation.naming import catalogue
from evaluation.output import tables
from evaluation.scoring.scorer import checked_precision
from evaluation.study.task import FAILED
from perish_env.errors import require, whole_number


def command(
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
    entries = runs.choose(instance or [])
    seeds = whole_number("--seeds", seeds, 1, 1_000)
    steps = whole_number("--steps", steps, 1)
    rows = runs.score(policy, entries, seeds, steps, checked_precision(precision), out)
    columns, notes = summary(rows)
    emit(output, rows, "\n".join([tables.as_text(columns, 2), *map(tables.printable, notes)]), notes)
    return 1 if any(row["status"] == FAILED for row in rows) else 0
