"""Progress of long work, on stderr.

Nothing shows for the first second. A terminal then gets Rich's bars. Other streams get a plain line now and then,
and only under ``shown()``, so that a script's log stays clean.
"""

import contextlib
import sys
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextvars import ContextVar
from typing import TypeVar

from rich.console import Console
from rich.progress import BarColumn, Progress, Task, TextColumn

Item = TypeVar("Item")

_QUIET_SECONDS = 1.0
_SECONDS_BETWEEN_LINES = 5.0
_SECONDS_BEFORE_A_HINT = 10.0

_bars: ContextVar["_Bars | None"] = ContextVar("bars", default=None)
_wanted: ContextVar[bool | None] = ContextVar("wanted", default=None)


class _Bars(Progress):
    """The tasks under way, outermost first."""

    def __init__(self) -> None:
        text = TextColumn("{task.description} {task.fields[detail]}", markup=False)
        super().__init__(BarColumn(20), text, console=Console(stderr=True), transient=True, redirect_stdout=False)
        self._due = time.monotonic() + _QUIET_SECONDS

    def show_if_due(self) -> None:
        if time.monotonic() < self._due:
            return
        self._due = time.monotonic() + _SECONDS_BETWEEN_LINES
        for entry in self.tasks:
            if entry.fields["hint"] and (entry.elapsed or 0) > _SECONDS_BEFORE_A_HINT:
                print(entry.fields["hint"], file=sys.stderr, flush=True)
                self.update(entry.id, hint="")
        if self.console.is_interactive:
            self.start()
        else:
            print(" > ".join(map(_in_words, self.tasks)), file=sys.stderr, flush=True)


def _in_words(entry: Task) -> str:
    share = f"{entry.percentage:.0f}%" if entry.total else ""
    return " ".join(filter(None, [entry.description, share, entry.fields["detail"]]))


def _is_wanted() -> bool:
    if threading.current_thread() is not threading.main_thread():  # Each would draw over the others.
        return False
    if (wanted := _wanted.get()) is not None:
        return wanted
    # While bars are drawn, Rich stands in for stderr, and its older releases do not pass for a terminal.
    return _bars.get() is not None or (sys.stderr is not None and sys.stderr.isatty())


@contextlib.contextmanager
def shown(wanted: bool | None = True) -> Iterator[None]:
    """Show progress wherever stderr goes (True) or nowhere (False). None changes nothing."""
    token = _wanted.set(_wanted.get() if wanted is None else wanted)
    try:
        yield
    finally:
        _wanted.reset(token)


def refresh() -> None:
    """Give the tasks under way a chance to show, from a long step that has no news."""
    if (bars := _bars.get()) is not None:
        bars.show_if_due()


@contextlib.contextmanager
def task(title: str, total: float | None = None, hint: str = "") -> Iterator[Callable[..., None]]:
    """Announce a piece of work. Yields ``update(done, detail="")``. ``hint`` is said once if the work takes long."""
    if not _is_wanted():
        yield lambda done, detail="": None
        return
    bars = _bars.get() or _Bars()
    token = _bars.set(bars)
    number = bars.add_task(title, total=total, detail="", hint=hint)

    def update(done: float, detail: str = "") -> None:
        bars.update(number, completed=done, detail=detail)
        bars.show_if_due()

    try:
        yield update
    finally:
        bars.remove_task(number)
        _bars.reset(token)
        if not bars.tasks and bars.live.is_started:
            bars.stop()


def each(title: str, items: Iterable[Item], total: int) -> Iterator[Item]:
    """The items, as a piece of work that advances with each."""
    with task(title, total) as update:
        for done, item in enumerate(items):
            update(done)
            yield item
