"""``perish reproduce``."""

from pathlib import Path
from typing import Annotated

import typer

from evaluation.benchmarks.paper import format_table_2, table_2
from evaluation.cli.options import FormatFlag, OutputFormat, emit, picture_path, say
from evaluation.report.figures import save
from evaluation.report.paper_figure import figure_1


def command(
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
