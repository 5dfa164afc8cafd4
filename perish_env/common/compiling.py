"""What goes on while one of our functions is compiled. Loading one from the cache sets none of it off."""

import contextlib
import gc
import threading
import weakref
from collections.abc import Iterator

from numba.core import event

from perish_env.common import locks, numba_private, progress

_LONGEST_WAIT = 10  # Seconds, for another process.


@contextlib.contextmanager
def _compiling() -> Iterator[None]:
    was_collecting = gc.isenabled()
    gc.disable()  # The compiler makes millions of objects, and searching them for garbage takes a tenth of its time.
    is_main = threading.current_thread() is threading.main_thread()  # Others would each start a display of their own.
    try:
        with progress.shown(None if is_main else False), progress.task("compiling, which only the first use needs"):
            yield
    finally:
        if was_collecting:
            gc.enable()


class _Watcher(event.Listener):
    """Follows the outermost compile of our functions. Numba's lock lets one thread compile at a time."""

    def __init__(self) -> None:
        self.ours: weakref.WeakSet[object] = weakref.WeakSet()
        self.depth = 0
        self._stack = contextlib.ExitStack()

    def on_start(self, started: event.Event) -> None:
        if started.data["dispatcher"] in self.ours:
            self.enter()

    def on_end(self, ended: event.Event) -> None:
        if ended.data["dispatcher"] in self.ours:
            self.leave()

    def enter(self) -> None:
        self.depth += 1
        if self.depth == 1:
            self._stack.enter_context(_compiling())

    def leave(self) -> None:
        self.depth -= 1
        if self.depth == 0:
            self._stack.close()


_watcher = _Watcher()
event.register("numba:compile", _watcher)


def is_compiling() -> bool:
    """Whether any thread is compiling one of our functions now."""
    return _watcher.depth > 0


def watch(dispatcher: object) -> None:
    """Count this compiled function as ours."""
    _watcher.ours.add(dispatcher)


def compile_callback(callback: numba_private.CFunc) -> None:
    """Load or compile it. Numba announces no such compile, so it is followed here.

    If another process is compiling the same one, waiting for its result is quicker than starting again.
    """
    with numba_private.COMPILER_LOCK, contextlib.ExitStack() as stack:
        if numba_private.is_missing_from_cache(callback):
            _watcher.enter()
            stack.callback(_watcher.leave)
            lock_path = numba_private.cache_folder(callback) / f"{callback.__name__}.lock"
            stack.enter_context(locks.in_turn(lock_path, _LONGEST_WAIT))
        callback.compile()
