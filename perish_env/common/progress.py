"""Progress of long work, on stderr.

Nothing shows for the first second. A terminal then gets bars. Other streams get a plain line now and then,
and only under ``shown()``, so that a script's log stays clean.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from rich.live import Live

Item = TypeVar("Item")
_QUIET_SECONDS = 1.0
_SECONDS_BETWEEN_LOOKS = 0.25
_SECONDS_BETWEEN_LINES = 5.0
_SECONDS_BEFORE_A_HINT = 10.0


@dataclass
class _Task:
    title: str
    total: float | None
    hint: str
    started: float = field(default_factory=time.monotonic)
    done: float = 0
    detail: str = ""

    def __str__(self) -> str:
        share = f"{self.done / self.total:.0%}" if self.total else ""
        return " ".join(filter(None, [self.title, share, self.detail]))


class _Display:
    """The tasks under way, outermost first. A thread of its own shows them during a step that takes long."""

    def __init__(self) -> None:
        self.tasks: list[_Task] = []
        self.due = time.monotonic() + _QUIET_SECONDS
        self.live: Live | None = None
        self._drawing = threading.Lock()
        self._is_over = threading.Event()
        self._thread = threading.Thread(target=self._keep_refreshing, daemon=True)
        self._thread.start()

    def _keep_refreshing(self) -> None:
        with contextlib.suppress(OSError, ValueError):  # The stream was closed.
            while not self._is_over.wait(_SECONDS_BETWEEN_LOOKS):
                self.refresh()

    def close(self) -> None:
        self._is_over.set()
        self._thread.join()
        if self.live is not None:
            self.live.stop()

    def refresh(self) -> None:
        if time.monotonic() >= self.due and self._drawing.acquire(blocking=False):
            try:
                self._draw(list(self.tasks))
            finally:
                self._drawing.release()

    def _draw(self, tasks: list[_Task]) -> None:
        if not tasks:
            return
        now = time.monotonic()
        for entry in tasks:
            if entry.hint and now > entry.started + _SECONDS_BEFORE_A_HINT:
                print(entry.hint, file=sys.stderr, flush=True)
                entry.hint = ""
        if not _on_terminal():
            self.due = now + _SECONDS_BETWEEN_LINES
            print(" > ".join(map(str, tasks)), file=sys.stderr, flush=True)
            return
        from rich.console import Console
        from rich.live import Live
        from rich.progress_bar import ProgressBar
        from rich.table import Table
        from rich.text import Text

        self.due = now + 0.1
        if self.live is None:
            console = Console(stderr=True)
            self.live = Live(console=console, transient=True, auto_refresh=False, redirect_stdout=False)
            self.live.start()
        table = Table.grid(padding=(0, 1))
        for entry in tasks:
            table.add_row(ProgressBar(entry.total, entry.done, width=20), Text(str(entry)))
        self.live.update(table, refresh=True)


_display: ContextVar[_Display | None] = ContextVar("display", default=None)
_wanted: ContextVar[bool | None] = ContextVar("wanted", default=None)


def _on_terminal() -> bool:
    return sys.stderr is not None and sys.stderr.isatty()


@contextlib.contextmanager
def shown(wanted: bool | None = True) -> Iterator[None]:
    """Show progress wherever stderr goes (True) or nowhere (False). None changes nothing."""
    token = _wanted.set(_wanted.get() if wanted is None else wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


@contextlib.contextmanager
def task(title: str, total: float | None = None, hint: str = "") -> Iterator[Callable[..., None]]:
    """Announce a piece of work. Yields ``update(done, detail="")``. ``hint`` is said once if the work takes long."""
    wanted = _wanted.get()
    if not (_on_terminal() if wanted is None else wanted):
        yield lambda done, detail="": None
        return
    display = _display.get() or _Display()
    token = _display.set(display)
    entry = _Task(title, total, hint)
    display.tasks.append(entry)

    def update(done: float, detail: str = "") -> None:
        entry.done = done
        entry.detail = detail
        display.refresh()

    try:
        yield update
    finally:
        display.tasks.pop()
        _display.reset(token)
        if not display.tasks:
            display.close()


def each(title: str, items: Iterable[Item], total: int) -> Iterator[Item]:
    """The items, as a piece of work that advances with each."""
    with task(title, total) as update:
        for done, item in enumerate(items):
            update(done)
            yield item
