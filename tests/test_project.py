import doctest
import importlib.metadata
import re
from pathlib import Path

import pytest

from tests.manual import with_fresh_output
from tests.processes import python

ROOT = Path(__file__).parent.parent
EXAMPLES = {
    "step_the_environment.py": "average cost",
    "score_your_rule.py": "mine",
    "train_with_sb3.py": "my agent",
    "your_own_agent.py": "my agent",
    "rl_against_the_heuristic.py": "residual",
    "generate_sales.py": "generated",
    "generate_till.py": "generated",
    "reproduce_the_paper.py": "Maximum",
}
# These train agents or start clusters.
SLOW = {
    "rl_against_the_heuristic.py",
    "train_with_sb3.py",
    "reproduce_the_paper.py",
    "docs/learning.md",
    "docs/studies.md",
    "docs/tutorials/rule.md",
    "docs/fitted-values.md",
    "docs/tutorials/model.md",
    "docs/tutorials/unknown-demand.md",
}


def marked(names):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name in SLOW)) for name in sorted(names)]


def test_importing_loads_no_extra(tmp_path):
    loaded = python("-c", "import sys, evaluation.cli; print(*sys.modules)", cwd=tmp_path).split()
    assert not {"torch", "stable_baselines3", "pandas", "matplotlib", "dask", "distributed"} & set(loaded)


@pytest.mark.parametrize("script", marked(path.name for path in (ROOT / "examples").glob("*.py")))
def test_examples_run(script, tmp_path):
    assert EXAMPLES[script] in python(str(ROOT / "examples" / script), cwd=tmp_path)


@pytest.mark.parametrize(
    "page", marked(["README.md", *(path.relative_to(ROOT).as_posix() for path in ROOT.glob("docs/**/*.md"))])
)
def test_the_manuals_code_prints_what_it_shows_and_its_links_lead_somewhere(page, perish):
    text = (ROOT / page).read_text(encoding="utf-8")
    assert with_fresh_output(text) == text
    for target, heading in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", text):
        path = (ROOT / page).parent / target if target else ROOT / page
        assert path.exists()
        if heading:
            assert f"# {heading}\n".replace("-", " ") in path.read_text(encoding="utf-8").lower().replace("-", " ")


@pytest.mark.parametrize(
    "name",
    [
        *("perish_env:Problem", "perish_env:PerishableEnv", "perish_env:instance", "perish_env:model_arrays"),
        *("perish_env:Regimes", "perish_env:hide_regime", "policies:CappedBaseStock", "policies:CappedOptimal"),
        *("policies:Optimal", "policies:BaseStock", "policies:Externality", "policies:FittedValues", "policies:load"),
        *("perish_env:Family", "perish_env:Model", "perish_env:hide_demand", "policies:AdaptiveExternality"),
        *("evaluation:interquartile_mean", "evaluation:probability_of_improvement"),
        *("policies:Rule", "policies:Agent", "policies:ScenarioPolicy"),
        *("evaluation:evaluate", "evaluation:compare", "evaluation:regret", "evaluation:lower_bound"),
        *("evaluation.history:read_sales", "evaluation.history:backtest", "evaluation.history:forecast_demand"),
    ],
)
def test_a_main_function_has_an_example_that_holds(name, perish):
    module, _, attribute = name.partition(":")
    docstring = getattr(importlib.import_module(module), attribute).__doc__
    failed, tried = doctest.DocTestRunner().run(doctest.DocTestParser().get_doctest(docstring, {}, name, None, 0))
    assert (failed, tried > 1) == (0, True)


def test_the_version_is_the_installed_one(perish):
    assert perish("--version")[:2] == (0, f"perish {importlib.metadata.version('perish')}\n")
