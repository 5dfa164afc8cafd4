"""What a user sees while waiting, and the helper that compiles on a second core."""

import gc
import time
from pathlib import Path

import numba
import pytest

from perish_env.common import progress
from perish_env.common.compiled import jit_inline
from policies.engine import head_start
from tests.processes import python

pytestmark = pytest.mark.skipif(numba.config.DISABLE_JIT, reason="it needs the compiler")
ROOT = Path(__file__).parents[3]
HEAD_START = """
import sys, threading, time
from perish_env.common.numba_private import is_missing_from_cache
from perish_env.engine import dynamics
from policies.engine import head_start
if sys.argv[1] == "spawn":
    threading.Thread(target=time.sleep, args=(300,), daemon=True).start()
with head_start.head_start(head_start.scoring):
    while is_missing_from_cache(dynamics.invert):
        time.sleep(0.05)
print(len(dynamics.invert.signatures))
"""


def test_compiling_is_shown_and_leaves_the_collector_on_even_if_it_fails(monkeypatch):
    titles = []
    task = progress.task
    monkeypatch.setattr(progress, "task", lambda title: titles.append(title) or task(title))
    doubled = jit_inline(lambda number: 2 * number)
    broken = jit_inline(lambda number: number.nothing)
    assert numba.njit(lambda number: doubled(number))(2) == 4
    assert [title.split(",")[0] for title in titles] == ["compiling"]
    with pytest.raises(numba.TypingError):
        numba.njit(lambda number: broken(number))(2)
    assert gc.isenabled()


def test_a_step_that_never_reports_is_shown_all_the_same(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    with progress.shown(), progress.task("factorising"):
        while not capsys.readouterr().err.startswith("factorising"):
            time.sleep(0.02)
        display = progress._display.get()
    assert not display._thread.is_alive()


@pytest.mark.parametrize("way", ["fork", "spawn"])
def test_a_helper_fills_the_cache_and_runs_no_file_of_the_users(tmp_path, way):
    (tmp_path / "policies.py").write_text("raise SystemExit")
    environment = {"NUMBA_CACHE_DIR": "cache", "NUMBA_NUM_THREADS": "2", "PYTHONPATH": str(ROOT)}
    assert python("-P", "-c", HEAD_START, way, cwd=tmp_path, **environment) == "0\n"


@pytest.mark.parametrize("drill", [head_start.scoring, head_start.ordering])
def test_a_drill_reaches_the_function_that_marks_it_as_done(drill, monkeypatch):
    marker = head_start._LAST_COMPILED[drill]
    calls = []
    monkeypatch.setattr(head_start.dynamics, marker.__name__, lambda *given: calls.append(1) or marker(*given))
    drill()
    assert calls


def test_a_file_that_a_users_rule_left_open_is_flushed_when_the_command_ends(tmp_path):
    (tmp_path / "mine.py").write_text('log = open("log", "w")\ndef rule(state):\n    return log.write("x")\n')
    python("-m", "evaluation.cli", "compare", "--policy", "mine.py:rule", "--periods", "100", cwd=tmp_path)
    assert len((tmp_path / "log").read_text()) >= 100
