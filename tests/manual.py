"""Runs a page of the manual. A ``text`` block straight after a code block holds what that code prints.

``python -m tests.manual PAGE...`` writes those blocks afresh.
"""

import contextlib
import io
import re
import shlex
import shutil
import sys
import tempfile
from pathlib import Path

from evaluation.cli import main

ROOT = Path(__file__).parent.parent
_BLOCK = re.compile(r"^(```(python|sh)\n(.*?)^```\n)(\n```text\n.*?^```\n)?", re.DOTALL | re.MULTILINE)


def with_fresh_output(text):
    """The page, after running its code in the current folder."""
    shutil.copytree(ROOT / "examples", "examples")
    names = {}

    def run(match):
        whole, language, code, shown = match.groups()
        with contextlib.redirect_stdout(io.StringIO()) as output:
            if language == "python":
                exec(code, names)
            for line in code.replace("\\\n", "").splitlines():
                if line.startswith("perish "):
                    assert main(shlex.split(line, comments=True)[1:]) == 0, line
        return f"{whole}\n```text\n{output.getvalue()}```\n" if shown else whole

    return _BLOCK.sub(run, text)


if __name__ == "__main__":
    for page in [Path(name).resolve() for name in sys.argv[1:]]:
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            page.write_text(with_fresh_output(page.read_text(encoding="utf-8")), encoding="utf-8")
