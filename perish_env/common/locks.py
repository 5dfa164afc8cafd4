"""Keeping other processes out of a file or a folder. The system frees a lock when its process dies."""

import contextlib
import warnings
from collections.abc import Iterator
from pathlib import Path

import filelock


@contextlib.contextmanager
def locked(lock_path: Path, if_taken: str, if_impossible: str) -> Iterator[None]:
    """Hold the lock, or refuse with ``if_taken``. On a disk that has no locks, warn with ``if_impossible``."""
    lock = filelock.FileLock(lock_path)
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise BlockingIOError(if_taken) from None
    except NotImplementedError:
        warnings.warn(if_impossible, stacklevel=2)
    try:
        yield
    finally:
        lock.release()
