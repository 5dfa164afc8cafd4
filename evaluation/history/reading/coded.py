"""Cells as indices into their distinct texts, so that each text is parsed once."""

import collections
import itertools
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import NamedTuple, TypeVar

import numpy as np
from numpy.typing import DTypeLike

Key = TypeVar("Key")
_CELLS_AT_ONCE = 2_000_000


def blocks(cells: np.ndarray) -> Iterator[slice]:
    """The rows, in parts that take little memory to work on."""
    rows = max(_CELLS_AT_ONCE * len(cells) // max(cells.size, 1), 1)
    return (slice(first, first + rows) for first in range(0, len(cells), rows))


def numbered(keys: Iterable[Key]) -> tuple[np.ndarray, list[Key]]:
    """The distinct keys in the order in which they first come, after each key's place among them."""
    places: dict[Key, int] = collections.defaultdict(itertools.count().__next__)
    codes = np.fromiter(map(places.__getitem__, keys), np.int32)
    return codes, list(places)


class Coded(NamedTuple):
    """``texts[codes]`` are the cells."""

    codes: np.ndarray
    texts: list[str]

    @classmethod
    def of(cls, cells: Iterable[str]) -> "Coded":
        """Of a column of cells."""
        return cls(*numbered(cells))

    @classmethod
    def from_pool(cls, codes: np.ndarray, pool: Sequence[str] | np.ndarray) -> "Coded":
        """Of the cells ``pool[codes]``, without the texts that none of them has."""
        if len(pool) == 1:
            return cls(codes, list(pool))
        if codes.size < len(pool) // 10:
            used, places = np.unique(codes, return_inverse=True)
            return cls(places.reshape(codes.shape).astype(np.int32), [pool[code] for code in used.tolist()])
        is_used = np.zeros(len(pool), bool)
        is_used[codes] = True
        if is_used.all():
            return cls(codes, list(pool))
        new_codes = np.cumsum(is_used, dtype=np.int32) - 1
        return cls(new_codes.take(codes), list(itertools.compress(pool, is_used.tolist())))

    def each(self, function: Callable[[str], object], dtype: DTypeLike = bool) -> np.ndarray:
        """``function`` of each distinct text."""
        return np.fromiter(map(function, self.texts), dtype, len(self.texts))

    def map(self, function: Callable[[str], object], dtype: DTypeLike = bool) -> np.ndarray:
        """``function`` of each cell."""
        results = self.each(function, dtype)
        if results.size and results.dtype == bool and results.min() == results.max():
            return np.full(self.codes.shape, results[0])
        return np.asarray(results.take(self.codes))

    def recoded(self, function: Callable[[str], str]) -> "Coded":
        """With each text changed, and those merged that become the same."""
        merged = Coded.of(map(function, self.texts))
        if len(merged.texts) == len(self.texts):
            return Coded(self.codes, merged.texts)
        return Coded(merged.codes.take(self.codes), merged.texts)

    def select(self, rows: np.ndarray | slice) -> "Coded":
        """Only these rows, and the texts that they use."""
        if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
            return self
        return Coded.from_pool(self.codes[rows], self.texts)

    def first(self, rows: np.ndarray) -> str:
        """The cell of the first row of a mask."""
        return self.texts[self.codes[np.argmax(rows)]]
