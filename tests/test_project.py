import re
import shlex
import shutil
from pathlib import Path

import pytest

from tests.processes import python

ROOT = Path(__file__).parent.parent
EXAMPLES = {
    "step_the_environment.py": "average cost",
    "score_your_rule.py": "mine",
    "train_with_sb3.py": "my agent",
    "your_own_agent.py": "my agent",
    "rl_against_the_heuristic.py": "residual",
    "generate_sales.py": "generated",
    "reproduce_the_paper.py": "Maximum",
}
# These train agents or start clusters.
SLOW = {
    "rl_against_the_heuristic.py",
    "train_with_sb3.py",
    "reproduce_the_paper.py",
    "docs/learning.md",
    "docs/studies.md",
    "docs/fitted-values.md",
}


def marked(names):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in sorted(names)]


def test_importing_loads_no_extra(tmp_path):
    loaded = python("-c", "import sys, evaluation.cli; print(*sys.modules)", cwd=tmp_path).split()
    assert not {"torch", "stable_baselines3", "pandas", "matplotlib", "dask", "distributed"} & set(loaded)


@pytest.mark.parametrize("script", marked(path.name for path in (ROOT / "examples").glob("*.py")))
def test_examples_run(script, tmp_path):
    assert EXAMPLES[script] in python(str(ROOT / "examples" / script), cwd=tmp_path)


@pytest.mark.parametrize("page", marked(["README.md", *(f"docs/{path.name}" for path in ROOT.glob("docs/*.md"))]))
def test_the_manuals_code_and_commands_run_and_its_links_lead_somewhere(page, perish, tmp_path):
    shutil.copytree(ROOT / "examples", tmp_path / "examples")
    text, names = (ROOT / page).read_text(encoding="utf-8"), {}
    for language, block in re.findall(r"^```(python|sh)\n(.*?)^```", text, re.DOTALL | re.MULTILINE):
        if language == "python":
            exec(block, names)
        for line in block.replace("\\\n", "").splitlines():
            if line.startswith("perish "):
                status, _, errors = perish(*shlex.split(line, comments=True)[1:])
                assert status == 0, errors
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists()
        if heading:
            assert f"# {heading.replace('-', ' ')}\n" in path.read_text(encoding="utf-8").lower()
