"""Sharing compiled work among threads. The results are the same with any number of them."""

import contextlib
import functools
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextvars import ContextVar
from typing import TypeVar

import numba
from threadpoolctl import ThreadpoolController

Part = TypeVar("Part")
Result = TypeVar("Result")

_single_threaded = ContextVar("single_threaded", default=False)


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
