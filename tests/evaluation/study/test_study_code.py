"""A user's rule in a study: when its stored result still holds, and what reaches a worker."""

import importlib
import pickle
import shutil
import sys
from pathlib import Path

import pytest

from evaluation.study import run, task
from evaluation.study.code import pack
from evaluation.study.folder import Folder
from evaluation.study.plan import StudyPlan
from tests.processes import python

PROBLEM = {"lifetime": 1, "demand": "constant(4)", "holding_cost": 1, "shortage_cost": 10, "waste_cost": 5}
LOAD = "int(Path('level.txt').read_text())"
# Each rule orders a level that comes from outside its own file.
RULES = {
    "import in a function": "def rule(s):\n    import knob\n    return knob.LEVEL",
    "import of an import": "def rule(s):\n    from box.inner.relay import LEVEL\n    return LEVEL",
    "import by name": "import importlib\ndef rule(s): return importlib.import_module('knob').LEVEL",
    "value from a module": "from knob import LEVEL\ndef rule(s): return LEVEL",
    "tuple keys": f"T = {{(0, 1): {LOAD}}}\ndef rule(s): return T[0, 1]",
    "set": f"S = {{'a', 'b', {LOAD}}}\ndef rule(s): return min(S - {{'a', 'b'}})",
    "default": f"def rule(s, level={LOAD}): return level",
    "closure": f"def make(level): return lambda s: level\nrule = make({LOAD})",
    "partial": f"import functools\ndef any_level(level, s): return level\nrule = functools.partial(any_level, {LOAD})",
    "choice of function": f"rule = [lambda s: 2,\n lambda s: 4][{LOAD} // 4]",
    "object": f"from dataclasses import dataclass\n@dataclass\nclass R:\n    level: int\n"
    f"    def __call__(self, s): return self.level\nrule = R({LOAD})",
    "class attribute": f"class Settings:\n    level = {LOAD}\ndef rule(s): return Settings.level",
    "data frame": f"import pandas\nF = pandas.DataFrame({{'a': [{LOAD}]}})\ndef rule(s): return F.a.iat[0]",
    "law": f"from scipy.stats import poisson\nD = poisson({LOAD})\ndef rule(s): return D.args[0]",
    "cached helper": "import functools, knob\n@functools.cache\ndef f(): return knob.LEVEL\ndef rule(s): return f()",
    "compiled helper": "import numba\nfrom knob import LEVEL\n@numba.njit\ndef f(): return LEVEL\nrule = lambda s: f()",
    "file read while ordering": f"def rule(s): return {LOAD}",
    "data of an inner import": "def rule(s):\n    import loader\n    return loader.LEVEL",
}


@pytest.fixture
def project(tmp_path, monkeypatch):
    """Writes a user's project, and forgets its modules as a new process would."""
    home = tmp_path / "project"
    (home / "box" / "inner").mkdir(parents=True)
    monkeypatch.chdir(home)
    monkeypatch.setattr(sys, "path", list(sys.path))
    monkeypatch.setattr(sys, "dont_write_bytecode", True)

    def forget():
        for name in [name for name in sys.modules if name.partition(".")[0] in ("mine", "knob", "loader", "box")]:
            del sys.modules[name]
        importlib.invalidate_caches()

    def write(rule, level):
        Path("mine.py").write_text(f"from pathlib import Path\n{rule}\n")
        Path("level.txt").write_text(str(level))
        Path("knob.py").write_text(f"LEVEL = {level}")
        Path("loader.py").write_text(f"from pathlib import Path\nLEVEL = {LOAD}")
        Path("box/inner/relay.py").write_text("from .last import LEVEL")
        Path("box/inner/last.py").write_text("from knob import LEVEL")
        forget()

    yield write
    forget()


def resume():
    """The rule's cost, and whether it was taken from the folder. The task runs here, as it would on a worker."""
    plan = {"problem": PROBLEM, "policies": ["mine:rule"], "method": "exact"}
    [[job]] = run._groups(StudyPlan.from_values(plan))
    folder = Folder("out", None)
    with folder.locked():
        folder.start(plan, None)
        stored = folder.read(job.key)
        result = stored or folder.store(job.key, job.problem, job.policy, job.seed, task.run(job))
    assert result["status"] == "ok", result
    return result["average_cost"], stored is not None


@pytest.mark.parametrize("kind", RULES)
def test_a_result_is_reused_until_the_rule_changes(project, kind):
    outcomes = []
    for level in (4, 4, 2):
        project(RULES[kind], level)
        outcomes.append(resume())
    assert outcomes == [(0, False), (0, True), (20, False)]  # At level 2, two sales are lost at 10 each.


def test_a_rule_that_was_edited_after_its_import_does_not_lend_its_cost_to_the_new_text(project):
    project("def rule(s): return 4", 0)
    resume()
    Path("mine.py").write_text("from pathlib import Path\ndef rule(s): return 2\n")
    assert resume() == (0, False)
    project("def rule(s): return 2", 0)
    assert resume() == (20, False)


def test_a_rule_with_a_value_that_cannot_be_digested_is_always_computed(project):
    project("import threading\nLOCK = threading.Lock()\ndef rule(s): return 4", 0)
    with pytest.warns(UserWarning, match="computed afresh on every run, since mine.LOCK cannot be compared"):
        assert [resume(), resume()] == [(0, False), (0, False)]


def test_a_plain_rule_keeps_the_digest_of_format_1(project):
    project("import numpy as np\nfrom random import choice\nT = {'a': np.arange(2)}\ndef rule(s): return 4", 0)
    assert pack("mine:rule").digest == "5ddf0831ffaa1366fae64b975eee4e198220f7f9fd66b5861b68617aa5c395d8"


def test_rules_run_where_there_is_no_copy_of_the_project(project, tmp_path):
    codes = []
    for kind in ("import in a function", "import of an import", "tuple keys", "object", "cached helper"):
        project(RULES[kind], 3)
        codes.append(pack("mine:rule"))
    (tmp_path / "sent").write_bytes(pickle.dumps(codes))
    shutil.rmtree("box")
    for path in Path().iterdir():
        path.unlink()
    worker = "import pickle; print([code.unpack(0)([]) for code in pickle.load(open('sent', 'rb'))])"
    assert python("-c", worker, cwd=tmp_path) == "[3, 3, 3, 3, 3]\n"


def test_the_seed_fixes_every_common_source_of_chance(project, monkeypatch):
    monkeypatch.setattr(sys, "meta_path", list(sys.meta_path))
    imports = "import random\nfrom random import uniform\nfrom numpy.random import rand\nfrom scipy.stats import norm\n"
    project(imports + "def rule(s): return random.random(), uniform(0, 1), rand(), norm.rvs()", 0)
    code = pack("mine:rule")
    first, again, other = (code.unpack(seed)([]) for seed in (1, 1, 2))
    assert first == again
    assert not set(first) & set(other)
