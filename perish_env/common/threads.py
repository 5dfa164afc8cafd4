"""Sharing compiled work among threads. The results are the same with any number of them."""

from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

from perish_env.common import progress
from perish_env.common.compiled import default_threads

Part = TypeVar("Part")
Result = TypeVar("Result")


def side_by_side(
    work: Callable[[Part], Result], parts: Sequence[Part], most_threads: int | None = None
) -> list[Result]:
    """``work`` of each part, where none takes more than some seconds: an error or Ctrl-C waits for those under way."""
    threads = min(default_threads(), len(parts), most_threads or len(parts))
    if threads <= 1:
        return [work(part) for part in parts]

    def quietly(part: Part) -> Result:
        with progress.shown(False):
            return work(part)

    with ThreadPoolExecutor(threads) as pool:
        return list(pool.map(quietly, parts))
