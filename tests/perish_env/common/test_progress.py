"""What a user sees while waiting."""

import io
import sys
import threading

import numba
import pytest

from perish_env.common import compiled, progress, threads


class Terminal(io.StringIO):
    def isatty(self):
        return True


@pytest.fixture(autouse=True)
def _without_a_quiet_start(monkeypatch):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)


def test_a_log_gets_a_plain_line_now_and_then_but_only_if_asked(capsys):
    def work():
        with progress.task("fitting"), progress.task("sweep", 4) as update:
            for done in range(1, 4):
                update(done, "[bold]so far")

    work()
    assert capsys.readouterr().err == ""
    with progress.shown():
        work()
    assert capsys.readouterr().err == "fitting > sweep 25% [bold]so far\n"


def test_a_terminal_gets_bars_for_later_tasks_too_and_is_left_as_it_was(monkeypatch):
    terminal = Terminal()
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setattr(sys, "stderr", terminal)
    threads_before = set(threading.enumerate())
    with progress.task("fitting") as update:
        update(0, "[bold]mine")
        with progress.task("scoring"):
            drawing = set(threading.enumerate()) - threads_before
    assert "fitting [bold]mine" in terminal.getvalue()
    assert "scoring" in terminal.getvalue()
    assert sys.stderr is terminal
    for thread in drawing:
        thread.join(60)
        assert not thread.is_alive()


def test_other_threads_draw_nothing(monkeypatch):
    monkeypatch.setattr(sys, "stderr", Terminal())
    monkeypatch.setattr(threads, "default_threads", lambda: 2)
    assert threads.side_by_side(lambda part: list(progress.each("part", [part], 1)), [1, 2]) == [[1], [2]]
    assert sys.stderr.getvalue() == ""


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="it needs the compiler")
def test_our_compiling_is_shown_and_ends_even_if_it_fails(capsys):
    doubled = compiled.jit_inline(lambda number: 2 * number)
    broken = compiled.jit_inline(lambda number: number.nothing)
    with progress.shown():
        assert numba.njit(lambda number: 3 * number)(2) == 6
        assert capsys.readouterr().err == ""
        assert numba.njit(lambda number: doubled(number))(2) == 4
        assert capsys.readouterr().err.startswith("compiling")
        with pytest.raises(numba.TypingError):
            numba.njit(lambda number: broken(number))(2)
    assert compiled._notice.depth == 0
