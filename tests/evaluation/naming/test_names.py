"""A user's project may have its own ``policies`` and ``evaluation``."""

import json
import subprocess
import sys
from pathlib import Path

import pytest

from tests.processes import python

PERISH = Path(sys.executable).with_name("perish")
NOTHING = "def nothing(state):\n    return 0\n"
PROBLEM = ["--lifetime", "1", "--demand", "constant(4)", "--method", "exact", "--format", "json"]


def write(folder, files):
    for name, content in files.items():
        (folder / name).parent.mkdir(parents=True, exist_ok=True)
        (folder / name).write_text(content)


def test_bare_folders_with_our_names_stay_importable_and_so_do_we(tmp_path):
    write(tmp_path, {"policies/mine.py": "VALUE = 1", "evaluation/mine.py": "VALUE = 2"})
    program = "import evaluation.mine as e, policies.mine as p; from policies import EWA; print(p.VALUE, e.VALUE)"
    assert python("-c", program, cwd=tmp_path) == "1 2\n"


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize(
    ("files", "names"),
    [
        (
            {"policies.py": f"from policies import Policy\n{NOTHING}Rule = nothing", "evaluation/own.py": NOTHING},
            ["policies:nothing", "policies.py:nothing", "policies:Rule", "evaluation.own:nothing"],
        ),
        (
            {"policies/__init__.py": "from .base import nothing", "policies/base.py": NOTHING, "json.py": NOTHING},
            ["policies:nothing", "policies.base:nothing", "json:nothing"],
        ),
        (
            {"my work/rules-2.py": "from helper import nothing", "my work/helper.py": NOTHING, "a/io.py": NOTHING},
            ["my work/rules-2.py:nothing", "./a/io.py:nothing"],
        ),
    ],
)
def test_the_command_finds_the_users_file(tmp_path, files, names):
    write(tmp_path, files)
    flags = [part for name in [*names, "policies:BaseStock"] for part in ("--policy", name)]
    costs = {
        row["policy"]: row["average_cost"]
        for row in json.loads(python(PERISH, "compare", *PROBLEM, *flags, cwd=tmp_path))
    }
    assert [costs[name] for name in names] == [40] * len(names)  # Four sales lost, at 10 each.
    assert costs["policies:BaseStock"] == 0


@pytest.mark.slow
@pytest.mark.in_ci
def test_a_study_finds_the_users_file(tmp_path):
    names = ["policies:nothing", "a/rules.py:nothing", "b/rules.py:nothing"]
    cached = "import functools\n@functools.cache\ndef level(): return 1\ndef nothing(state): return level()"
    problem = "lifetime = 1\ndemand = 'constant(4)'\nholding_cost = 1\nshortage_cost = 10\nwaste_cost = 5"
    plan = f"policies = {names}\nmethod = 'exact'\n[problem]\n{problem}"
    write(tmp_path, {"policies.py": NOTHING, "a/rules.py": NOTHING, "b/rules.py": cached, "plan.toml": plan})
    python(PERISH, "study", "plan.toml", "--out", "out", "--workers", "1", cwd=tmp_path)
    records = [json.loads(path.read_text()) for path in tmp_path.glob("out/tasks/*.json")]
    costs = {record["policy"]: record["result"]["average_cost"] for record in records}
    assert [costs[name] for name in names] == [40, 40, 30]


def test_a_missing_file_is_named(perish):
    assert "there is no file some/rules.py" in perish("compare", "--policy", "some/rules.py:mine")[2]


def test_a_file_that_hides_our_package_is_named(tmp_path):
    write(tmp_path, {"policies.py": NOTHING})
    command, script = (
        subprocess.run([sys.executable, *arguments], cwd=tmp_path, capture_output=True, text=True)
        for arguments in (["-m", "evaluation.cli", "compare"], ["-c", "import evaluation"])
    )
    assert (command.returncode, command.stderr.count("\n")) == (2, 1)
    assert "policies.py hides perish's package" in command.stderr
    assert "policies.py hides perish's package" in script.stderr.splitlines()[-1]
