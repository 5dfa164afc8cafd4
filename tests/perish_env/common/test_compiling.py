"""What a user sees while waiting, and the helper that compiles on a second core."""

import contextlib
import gc
import time
from pathlib import Path

import filelock
import numba
import pytest

from perish_env.common import compiling, numba_private, progress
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


def twice(number):
    return 2 * number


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


@pytest.mark.parametrize("is_held_elsewhere", [False, True])
def test_a_rule_compiles_in_sight_even_if_another_process_never_frees_its_lock(
    monkeypatch, tmp_path, is_held_elsewhere
):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    monkeypatch.setattr(compiling, "_LONGEST_WAIT", 0.1)
    titles = []
    task = progress.task
    monkeypatch.setattr(progress, "task", lambda title: titles.append(title) or task(title))
    callbacks = [numba_private.cached_callback(twice, numba.int64(numba.int64), {}) for _ in range(2)]
    lock = filelock.FileLock(numba_private.cache_folder(callbacks[0]) / "twice.lock")
    with lock if is_held_elsewhere else contextlib.nullcontext():
        for callback in callbacks:
            compiling.compile_callback(callback)
    assert [(callback.ctypes(2), callback.cache_hits) for callback in callbacks] == [(4, 0), (4, 1)]
    assert (len(titles), gc.isenabled(), compiling.is_compiling()) == (1, True, False)


def test_a_rule_that_another_process_is_compiling_is_loaded_when_that_is_done(monkeypatch, tmp_path):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    theirs, ours = (numba_private.cached_callback(twice, numba.int64(numba.int64), {}) for _ in range(2))

    @contextlib.contextmanager
    def once_they_are_done(*_):
        theirs.compile()
        yield

    monkeypatch.setattr(compiling.locks, "in_turn", once_they_are_done)
    compiling.compile_callback(ours)
    assert (ours.ctypes(2), ours.cache_hits) == (4, 1)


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
