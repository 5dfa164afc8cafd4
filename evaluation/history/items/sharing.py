"""A list of jobs, shared between this process and helpers on the other cores.

This process works from the start, and helpers join only once the work has proved slow. Whatever a helper does not
finish, for any reason, is done here. So results and errors are the same with any number of them.
"""

import collections
import contextlib
import multiprocessing
import signal
import threading
import warnings
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from typing import Any, Generic, TypeVar

from perish_env.common import compiled, progress
from perish_env.common.threads import single_threaded

Job = TypeVar("Job")
Result = TypeVar("Result")
MOST_PROCESSES = 1_024
_SECONDS_ALONE = 0.5
_SECONDS_BETWEEN_LOOKS = 0.05


def _serve(connection: Connection) -> None:
    """A helper: take a function, and then answer jobs until the line closes."""
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # The main process ends its helpers.
    with contextlib.suppress(Exception), single_threaded(), progress.shown(False):
        function = connection.recv()
        connection.send("ready")
        while True:
            with warnings.catch_warnings(record=True) as raised:
                result = function(connection.recv())
            connection.send((result, [warning.message for warning in raised]))


class _Team(Generic[Job, Result]):
    """The jobs that nobody has taken, and the results so far, by index."""

    def __init__(self, function: Callable[[Job], Result], jobs: Sequence[Job]) -> None:
        self.function = function
        self.jobs = jobs
        self.waiting = collections.deque(range(len(jobs)))
        self.results: dict[int, Result] = {}
        self.taken: set[int] = set()
        self.warnings: list[Warning | str] = []
        self.is_over = threading.Event()

    def take(self) -> int | None:
        try:
            return self.waiting.popleft()
        except IndexError:
            return None

    def _proves_slow(self) -> bool:
        """Wait until it has. Compiling does not count, since a helper would only compile the same again."""
        worked = 0.0
        while worked < _SECONDS_ALONE:
            if self.is_over.wait(_SECONDS_BETWEEN_LOOKS):
                return False
            if not compiled.is_compiling():
                worked += _SECONDS_BETWEEN_LOOKS
        return True

    def keep_a_helper_busy(self) -> None:
        if not self._proves_slow() or not self.waiting:
            return
        context = multiprocessing.get_context("spawn")
        ours, theirs = context.Pipe()
        helper = context.Process(target=_serve, args=(theirs,), daemon=True)

        def ask(message: Job | Callable[[Job], Result]) -> Any:
            ours.send(message)
            while not ours.poll(_SECONDS_BETWEEN_LOOKS):
                if self.is_over.is_set():
                    raise EOFError
            return ours.recv()

        index = None
        with contextlib.suppress(Exception), ours:
            with theirs:
                helper.start()
            ask(self.function)
            while (index := self.take()) is not None:
                self.taken.add(index)
                self.results[index], raised = ask(self.jobs[index])
                self.warnings += raised
                self.taken.remove(index)
        self.taken.discard(index)
        if helper.pid is not None:
            helper.kill()
            helper.join()


def share(title: str, function: Callable[[Job], Result], jobs: Sequence[Job], processes: int) -> list[Result]:
    """``function`` of each job, on up to ``processes`` cores. With more than one, all three must pickle."""
    team = _Team(function, jobs)
    threads = [threading.Thread(target=team.keep_a_helper_busy) for _ in range(min(processes, len(jobs)) - 1)]
    with progress.task(title, len(jobs)) as update:
        try:
            for thread in threads:
                thread.start()
            with single_threaded() if threads else contextlib.nullcontext():
                while (index := team.take()) is not None:
                    team.results[index] = function(jobs[index])
                    update(len(team.results))
            while team.taken:
                team.is_over.wait(_SECONDS_BETWEEN_LOOKS)
                update(len(team.results))
        finally:
            team.is_over.set()
            for thread in threads:
                if thread.is_alive():
                    thread.join()
        for warning in team.warnings:
            warnings.warn(warning, stacklevel=2)
        return [team.results[index] if index in team.results else function(job) for index, job in enumerate(jobs)]
