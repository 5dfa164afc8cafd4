"""A list of jobs, shared among processes once it has proved slow enough to pay for starting them."""

import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from typing import TypeVar

from perish_env.common import progress
from perish_env.common.threads import single_threaded

Job = TypeVar("Job")
Result = TypeVar("Result")
MOST_PROCESSES = 1_024
_SECONDS_WORTH_SHARING = 5.0  # A process takes about two to import this package.
_SECONDS_IDLE = 2  # Before a process ends itself, as it must if ours is killed.


def share(title: str, function: Callable[[Job], Result], jobs: Sequence[Job], processes: int) -> list[Result]:
    """``function`` of each job, on up to ``processes`` cores. With more than one, all three must pickle."""
    return list(progress.each(title, _results(function, jobs, processes), len(jobs)))


def _results(function: Callable[[Job], Result], jobs: Sequence[Job], processes: int) -> Iterator[Result]:
    seconds_before = 0.0
    for done, job in enumerate(jobs, 1):
        started = time.perf_counter()
        yield function(job)
        seconds = time.perf_counter() - started
        left = len(jobs) - done
        # One slow job may only have compiled something.
        if processes > 1 and left > 1 and min(seconds, seconds_before) * left > _SECONDS_WORTH_SHARING:
            yield from _in_processes(function, jobs[done:], min(processes, left))
            return
        seconds_before = seconds


def _in_processes(function: Callable[[Job], Result], jobs: Sequence[Job], processes: int) -> Iterator[Result]:
    from joblib import Parallel, delayed  # Most runs never need it.

    pool = Parallel(processes, return_as="generator", max_nbytes=None, idle_worker_timeout=_SECONDS_IDLE)
    for result, raised in pool(delayed(_with_its_warnings)(function, job) for job in jobs):
        for warning in raised:
            warnings.warn(warning, stacklevel=2)
        yield result


def _with_its_warnings(function: Callable[[Job], Result], job: Job) -> tuple[Result, list[Warning | str]]:
    with single_threaded(), progress.shown(False), warnings.catch_warnings(record=True) as raised:
        return function(job), [warning.message for warning in raised]
