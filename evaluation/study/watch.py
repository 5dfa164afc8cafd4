"""The files that a user's policy reads as it runs, so that its result is reused only while they are unchanged."""

import contextlib
import functools
import hashlib
import os
import sys
from collections.abc import Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from typing import Any

from evaluation.study.sources import Importer, is_installed

Files = dict[str, str | None]  # The digest of each path, or None where there was no file.
_CACHES = (".pyc", ".nbi", ".nbc")
_SYSTEM = ("/proc/", "/sys/", "/dev/")
_read: ContextVar[Files | None] = ContextVar("read", default=None)


@contextlib.contextmanager
def reads() -> Iterator[Files]:
    """Yields the files read so far. At the end, the user's modules that were imported meanwhile are dropped."""
    _listen()
    files: Files = {}
    modules = dict(sys.modules)
    token = _read.set(files)
    try:
        yield files
    finally:
        _read.reset(token)
        for name, module in list(sys.modules.items()):
            file = None if module is modules.get(name) else getattr(module, "__dict__", {}).get("__file__")
            if file and file.endswith(".py") and not is_installed(file):
                # The next task must import it again, both to start afresh and to be seen reading it.
                del sys.modules[name]
                if not isinstance(module.__loader__, Importer):  # A source that was sent is in the task's key.
                    _note(file, files)
        sys.modules.update(modules)
        sys.meta_path[:] = [finder for finder in sys.meta_path if not isinstance(finder, Importer)]


def _note(path: str, files: Files) -> None:
    if path in files or path.endswith(_CACHES) or path.startswith(_SYSTEM) or is_installed(path):
        return
    files[path] = None  # Digesting opens the file again, which must not lead back here.
    files[path] = _digest(path)


def are_unchanged(files: Mapping[str, str | None]) -> bool:
    """Whether each file is here as it was when it was read."""
    return all(_digest(path) == digest for path, digest in files.items())


@functools.cache
def _listen() -> None:
    """Python cannot remove an audit hook, so a process gets one, which is idle outside ``reads``."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and (files := _read.get()) is not None:
            path, _, flags = arguments
            if not isinstance(path, int) and not flags & (os.O_WRONLY | os.O_RDWR):
                _note(os.fsdecode(path), files)

    sys.addaudithook(hook)


def _digest(path: str) -> str | None:
    try:
        if not Path(path).is_file():
            return None
        status = os.stat(path)
        return _digest_of_version(os.path.abspath(path), status.st_mtime_ns, status.st_ctime_ns, status.st_size)
    except OSError:
        return None


@functools.lru_cache(maxsize=1024)
def _digest_of_version(path: str, *version: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
