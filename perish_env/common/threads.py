"""Sharing work among threads or processes. The results are the same with any number of them."""

import contextlib
import functools
import time
import warnings
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

import numba
from threadpoolctl import ThreadpoolController

from perish_env.common import progress

Part = TypeVar("Part")
Result = TypeVar("Result")

_single_threaded = ContextVar("single_threaded", default=False)

Job = TypeVar("Job")
MOST_PROCESSES = 1_024
_SECONDS_WORTH_SHARING = 5.0  # A process takes about two to import this package.
_SECONDS_IDLE = 2  # Before a process ends itself, as it must if ours is killed.


def default_threads() -> int:
    """One thread a core, or as many as ``NUMBA_NUM_THREADS`` says."""
    return 1 if _single_threaded.get() else int(vars(numba.config)["NUMBA_NUM_THREADS"])


@contextlib.contextmanager
def single_threaded() -> Iterator[None]:
    """Make ``default_threads`` 1, for work that already has a process or thread for each core."""
    token = _single_threaded.set(True)
    try:
        yield
    finally:
        _single_threaded.reset(token)


@functools.cache
def _thread_pools() -> ThreadpoolController:
    return ThreadpoolController()  # It searches every loaded library, so it is made once.


@contextlib.contextmanager
def one_blas_thread() -> Iterator[None]:
    """For products of small matrices, in which more threads only wait for each other."""
    with _thread_pools().limit(limits=1, user_api="blas"):
        yield


def side_by_side(
    work: Callable[[Part], Result], parts: Sequence[Part], most_threads: int | None = None
) -> list[Result]:
    """``work`` of each part, where none takes more than some seconds: an error or Ctrl-C waits for those under way."""
    threads = min(default_threads(), len(parts), most_threads or len(parts))
    if threads <= 1:
        return [work(part) for part in parts]
    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(work, parts))


def share(title: str, function: Callable[[Job], Result], jobs: Sequence[Job], processes: int) -> list[Result]:
    """``function`` of each job, in processes once that has proved slow enough to pay. All three must then pickle."""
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
