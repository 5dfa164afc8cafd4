"""Writing a file so that it is whole or untouched, and keeping other processes out of it meanwhile."""

import contextlib
import os
import shutil
import uuid
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import filelock

PathLike = str | os.PathLike[str]


def check_writable(path: PathLike) -> Path:
    """Refuse, before long work, a path that cannot take a file."""
    target = Path(path)
    with contextlib.suppress(FileNotFoundError, NotADirectoryError):
        target.stat()  # It names a loop of links, which the checks below would pass.
    if target.is_dir():
        raise IsADirectoryError(f"{target} is a folder: give a file name")
    if not target.parent.is_dir():
        raise FileNotFoundError(f"there is no folder {target.parent} to write {target.name} in: create it first")
    if not os.access(target.parent, os.W_OK):
        raise PermissionError(f"the folder {target.parent} cannot be written: choose another")
    if target.exists() and not target.is_file():
        raise OSError(f"{target} is not an ordinary file: choose another name")
    if target.exists() and not os.access(target, os.W_OK):
        raise PermissionError(f"{target} is read-only, and is left as it is: allow writing to it, or choose another")
    return target


def _copy_permissions(source: Path, target: Path) -> None:
    """With the group and the owner, as far as this user may give them."""
    if hasattr(os, "chown"):
        status = source.stat()
        for owner, group in ((-1, status.st_gid), (status.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(target, owner, group)
    shutil.copymode(source, target)


def _scratch_prefix(target: Path) -> str:
    return f".{zlib.crc32(os.fsencode(target.name)):08x}."


def remove_scratch_files(target: Path) -> None:
    """Those that a killed write of ``target`` has left. Call it only while holding the file's lock."""
    for scratch in target.parent.glob(f"{_scratch_prefix(target)}*.part"):
        with contextlib.suppress(OSError):  # It may be another user's, and does no harm.
            scratch.unlink()


def write_atomically(path: PathLike, content: bytes | str) -> None:
    """Write beside ``path``, then rename over it. A file that was there keeps its permissions."""
    target = check_writable(path).resolve()
    scratch = target.with_name(f"{_scratch_prefix(target)}{uuid.uuid4().hex}.part")
    try:
        with scratch.open("xb") as file:
            if target.exists():
                _copy_permissions(target, scratch)
            file.write(content.encode() if isinstance(content, str) else content)
            file.flush()
            os.fsync(file.fileno())
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


@contextlib.contextmanager
def locked(lock_path: Path, if_taken: str, if_impossible: str) -> Iterator[None]:
    """Hold the lock, or refuse with ``if_taken``. Where no lock can be had, warn with ``if_impossible``.

    The system frees a lock when its process dies.
    """
    lock = filelock.FileLock(lock_path, mode=0o666)  # Whoever may use the folder may need it.
    try:
        lock.acquire(timeout=0)
    except filelock.Timeout:
        raise BlockingIOError(if_taken) from None
    except (NotImplementedError, OSError) as error:
        warnings.warn(f"{if_impossible} ({error})", stacklevel=2)
    try:
        yield
    finally:
        lock.release()
