"""A column of a table, and what the rules that give columns their roles have in common.

Rules look at headings first, and then at a sample of the rows. What none settles becomes a question.
"""

import contextlib
import functools
import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, field

import numpy as np

from evaluation.history.reading import dates, headings, numbers
from evaluation.history.sales import name_key

NEARLY_ALL = 0.95
_MOST_NAMED = 10


def listed(names: Iterable[str]) -> str:
    """The first few names, and how many more there are."""
    names = list(names)
    more = f", ... ({len(names) - _MOST_NAMED:,} more)" if len(names) > _MOST_NAMED else ""
    return ", ".join(map(repr, names[:_MOST_NAMED])) + more


def ignoring(names: list[str]) -> str:
    """The note on columns that have no role."""
    noun = "column" if len(names) == 1 else "columns"
    return f"Ignored the {noun} {listed(names)}."


class Questions(list[str]):
    """What a file leaves open. Reading goes on with a guess, so that all of it is asked in one message."""

    @contextlib.contextmanager
    def gathered(self) -> Iterator[None]:
        """Ask at the end of the block. An error after a guess may come from the guess, so it gives way."""
        try:
            yield
        except ValueError:
            if not self:
                raise
        if self:
            raise ValueError("; and ".join(self))


@dataclass(eq=False)
class Column:
    """One column: its place, its name for messages, its heading's words, its usual kind, and a sample of its cells."""

    index: int
    name: str
    words: str
    kind: str
    cells: np.ndarray = field(repr=False)

    @functools.cached_property
    def texts(self) -> list[str]:
        """The cells, whatever their spelling."""
        return [name_key(cell) for cell in self.cells]

    def as_days(self) -> None:
        """From now on, take the cells as the days that they fall on."""
        self.texts = [str(dates.readings(cell, True) or cell) for cell in self.cells]

    @functools.cached_property
    def values(self) -> np.ndarray:
        """The cells as numbers, roughly, since the decimal mark is not yet known."""
        return np.array([min(numbers.readings(cell).values(), key=abs, default=np.nan) for cell in self.cells])

    def mostly(self, holds: Callable[[str], object]) -> bool:
        """Whether over half of the first filled cells do."""
        cells = [cell.strip() for cell in self.cells[:200] if cell.strip()]
        return sum(bool(holds(cell)) for cell in cells) > len(cells) / 2


def distinct(*columns: Column) -> int:
    """How many different rows these columns have."""
    return len(set(zip(*(column.texts for column in columns), strict=True)))


def determines(first: Column, second: Column) -> bool:
    """Whether each value of ``first`` nearly always goes with one value of ``second``."""
    return distinct(first) >= NEARLY_ALL * distinct(first, second)


def repeats(*keys: Column) -> bool:
    """Whether many rows share these columns' values, as a till's rows share a day and an item."""
    return len(keys[0].cells) > 1.2 * distinct(*keys)


def the_one(columns: list[Column], role: str, questions: Questions) -> Column | None:
    """The first of the candidates for a role. Several become a question."""
    if len(columns) > 1:
        questions.append(f"any of {listed(column.name for column in columns)} may be the {role}: set --{role}-column")
    return columns[0] if columns else None


def holds_a_quantity(column: Column) -> bool:
    """Whether its heading names a quantity, and its cells start with a number."""
    return headings.quantity_rank(column.words) is not None and column.mostly(re.compile(r"-?\d").match)
