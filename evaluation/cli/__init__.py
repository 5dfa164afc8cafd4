"""The ``perish`` command. Results go to stdout and progress to stderr; bad input exits 2 with one line."""

import gc
import os
import sys
import warnings
from collections.abc import Sequence
from typing import Annotated

import typer

from evaluation.cli import compare, experiments, order, sales
from evaluation.cli.options import say
from evaluation.naming import references
from perish_env import __version__
from perish_env.common import progress
from perish_env.errors import MissingExtraError, NotConvergedError

app = typer.Typer(
    help="Order perishable stock: fit policies, and score them on long-run average cost.",
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
    context_settings={"help_option_names": ["-h", "--help"]},
)


def _show_version(wanted: bool) -> None:
    if wanted:
        print(f"perish {__version__}")
        raise typer.Exit


@app.callback()
def _before_any_command(
    version: Annotated[
        bool, typer.Option("--version", callback=_show_version, help="Show the version and exit.")
    ] = False,
) -> None:
    pass


app.command("compare")(compare.command)
app.command("suites")(compare.suites)
app.command("challenge")(experiments.challenge_command)
app.command("train")(experiments.train_command)
app.command("check")(sales.check_command)
app.command("backtest")(sales.backtest_command)
app.command("review")(sales.review_command)
app.command("order")(order.order_command)
app.command("items")(order.items_command)
app.command("study")(experiments.study_command)
app.command("leaderboard")(experiments.leaderboard)
app.command("reproduce")(experiments.reproduce_command)


def _show_warning(message: Warning | str, *_: object, **__: object) -> None:
    say(f"warning: {message}")


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command, and return its exit status."""
    arguments = list(sys.argv[1:] if arguments is None else arguments) or ["--help"]
    for stream in (sys.stdout, sys.stderr):
        if hasattr(stream, "reconfigure"):
            stream.reconfigure(errors="backslashreplace")  # A console's code page may lack θ or ±.
    try:
        with progress.shown(), warnings.catch_warnings():
            warnings.showwarning = _show_warning
            return int(app(arguments, prog_name="perish", standalone_mode=False) or 0)
    except (KeyboardInterrupt, typer.Abort):
        return 130
    except BrokenPipeError:  # The reader has left, as `head` does.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except NotConvergedError as error:
        say(f"error: {error}")
        return 1
    except (ValueError, TypeError, OSError, MissingExtraError) as error:
        say(f"error: {error}")
        return 2
    except Exception as error:
        if not hasattr(error, "format_message"):  # Typer's usage errors have no public class.
            raise
        say(f"error: {' '.join(error.format_message().split())}")
        return 2


def run() -> int:
    """``main``, for a process that ends with it."""
    gc.freeze()  # Modules are never garbage, and each search through them takes a tenth of a second.
    status = main()
    # Python's last search for garbage takes half a second. Only a user's own code may need it, to flush its files.
    if not references.imported:
        gc.freeze()
    return status
