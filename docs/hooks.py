"""Adds two pages to the site: the README as its front page, and the help of every command."""

import contextlib
import io
from pathlib import Path
from typing import Any

from mkdocs.structure.files import File, Files

from evaluation.cli import app, main


def _help(command: str) -> str:
    with contextlib.redirect_stdout(io.StringIO()) as output:
        main([command, "--help"])
    return f"## perish {command}\n\n```text\n{output.getvalue()}```\n"


def on_files(files: Files, config: Any) -> Files:
    readme = (Path(config.docs_dir).parent / "README.md").read_text(encoding="utf-8")
    files.append(File.generated(config, "index.md", content=readme.replace("](docs/", "](")))
    introduction = "# Commands\n\nResults go to stdout, and progress and notes to stderr. Bad input exits with 2.\n"
    commands = [_help(str(command.name)) for command in app.registered_commands]
    files.append(File.generated(config, "commands.md", content="\n".join([introduction, *commands])))
    return files
