"""``perish challenge``."""

from typing import Annotated

import typer

from evaluation import catalogue, challenge, tables
from evaluation.cli.options import Format, FormatFlag, emit
from perish_env.errors import whole_number


def command(
    policy: Annotated[str, typer.Argument(help="A built-in name, or module:function for train(problem, seed).")],
    seeds: Annotated[int, typer.Option(help="Training runs on each instance.")] = 3,
    steps: Annotated[int, typer.Option(help="Environment steps of a run.")] = catalogue.Settings.steps,
    instance: Annotated[list[str] | None, typer.Option(help="Only this instance. [default: all 12]")] = None,
    output: FormatFlag = Format.TABLE,
) -> None:
    """Train and score an agent on each problem of the challenge suite."""
    catalogue.maker(policy)
    entries, seeds = challenge.choose(instance or []), whole_number("--seeds", seeds, 1, 1_000)
    rows = challenge.score(policy, entries, seeds, whole_number("--steps", steps, 1))
    columns, notes = challenge.summary(rows)
    emit(output, rows, "\n".join([tables.as_text(columns, 2), *map(tables.printable, notes)]), notes)
