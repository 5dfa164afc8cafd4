"""The flags that settle what a file leaves open: how to ask for one, the columns that they name, and ``--where``."""

import contextlib
import fnmatch
import re
import shlex
from collections.abc import Collection, Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from evaluation.history.reading import headings, numbers
from evaluation.history.reading.table import Cells, Table, mapped, texts_of
from evaluation.history.sales import bare_name, name_key, tidy_name
from perish_env.errors import unknown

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


def typed_flag(name: str, value: str) -> str:
    """A flag as one would type it in a shell."""
    joiner = "=" if value.startswith("-") else " "
    quoted = shlex.quote(value)
    if "=" in value and quoted == value:  # Some shells part words there.
        quoted = f"'{value}'"
    return f"--{name.replace('_', '-')}{joiner}{quoted}"


class Questions(list[str]):
    """Reading goes on with a guess, so that all that is open is asked in one message."""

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


class Condition(NamedTuple):
    """That a column, named by its heading or its number, has a value or has not."""

    column: str
    is_equal: bool
    value: str

    @property
    def is_on_shops(self) -> bool:
        return is_of_shops(self.column)


def is_of_shops(heading: str) -> bool:
    """Whether a column with this heading names shops."""
    return bool(headings.SHOP.search(headings.words_of(heading)))


def read_conditions(where: str | Sequence[str] | None) -> list[Condition]:
    """From texts such as "shop=North"."""
    conditions = []
    for text in [where] if isinstance(where, str) else where or ():
        match = re.fullmatch(r"(.+?)\s*(!=|==?)(.*)", text, re.DOTALL)
        if not match:
            raise ValueError(f"--where takes COLUMN=VALUE or COLUMN!=VALUE, not {text!r}")
        conditions.append(Condition(match[1], match[2] != "!=", match[3]))
    return conditions


def comparable(text: str) -> object:
    """So that 7 is 7.0, and "no" is FALSE, 0 or a blank."""
    if numbers.is_yes_or_no(text) or numbers.is_blank(text):
        return float(bool(numbers.truth(text)))
    return numbers.readings(text).get(".", name_key(text))


def shop_of(conditions: Sequence[Condition]) -> str:
    """The shops that the conditions keep, as a name. It is empty where they keep all."""
    chosen = [condition for condition in conditions if condition.is_on_shops]
    names = {("" if condition.is_equal else "not ") + tidy_name(condition.value) for condition in chosen}
    return " & ".join(sorted(names, key=name_key))


def column_named(flag: str, wanted: str, names: list[str]) -> int:
    """By its heading, or by its number from 1."""
    matches = [column for column, name in enumerate(names) if name_key(name) == name_key(wanted)]
    if len(matches) == 1:
        return matches[0]
    if wanted.isdecimal() and 1 <= int(wanted) <= len(names):
        return int(wanted) - 1
    if matches:
        raise ValueError(f"{flag}: several columns are named {wanted!r}: give the column's number, from 1")
    raise ValueError(f"{flag}: {unknown('column', wanted, filter(None, names))}")


def columns_named(flag: str, wanted: str, names: list[str]) -> list[int]:
    """The same, or all whose headings fit a pattern with * or ?."""
    keys = list(map(name_key, names))
    fitting = [column for column, key in enumerate(keys) if fnmatch.fnmatchcase(key, name_key(wanted))]
    if fitting and name_key(wanted) not in keys:
        return fitting
    return [column_named(flag, wanted, names)]


def _has(cells: Cells, value: str) -> np.ndarray:
    wanted = comparable(value)
    return mapped(cells, lambda text: comparable(text) == wanted)


def _meets(cells: Cells, conditions: Sequence[Condition]) -> np.ndarray:
    """Whether each cell meets the conditions on its column, of which several = are alternatives."""
    choices = [_has(cells, condition.value) for condition in conditions if condition.is_equal]
    meets = np.any(choices, axis=0) if choices else np.ones(len(cells), bool)
    for condition in conditions:
        if not condition.is_equal:
            meets &= ~_has(cells, condition.value)
    return np.asarray(meets)


def select_sales(
    table: Table, first_row: int, names: list[str], conditions: Sequence[Condition], date_column: int | None
) -> tuple[np.ndarray, np.ndarray]:
    """For each row from ``first_row``, whether it meets all conditions, and whether those on shops and dates."""
    by_column: dict[int, list[Condition]] = {}
    for condition in conditions:
        by_column.setdefault(column_named("--where", condition.column, names), []).append(condition)
    chosen = np.ones(len(table.cells) - first_row, bool)
    in_shop = chosen.copy()
    for column, on_column in by_column.items():
        cells = table.column(column)[first_row:]
        for _, is_equal, value in on_column:
            may_be_absent = not is_equal and (numbers.is_yes_or_no(value) or column == date_column)
            if not _has(cells, value).any() and not may_be_absent:
                raise ValueError(
                    f"--where: the column {names[column]!r} has no {value!r}: it has {listed(texts_of(cells))}"
                )
        meets = _meets(cells, on_column)
        chosen &= meets
        if is_of_shops(names[column]) or column == date_column:
            in_shop &= meets
    if conditions and not chosen.any():
        raise ValueError("--where: no row meets all the conditions")
    return chosen, in_shop


class Selection(NamedTuple):
    """The columns that conditions bear on, whether each row meets them, and whether it leaves those columns blank."""

    columns: list[int]
    is_kept: np.ndarray
    is_general: np.ndarray


def select(
    table: Table, header: int, rows: np.ndarray, free: Collection[int], conditions: Sequence[Condition]
) -> Selection:
    """The rows of an items or events file. A condition bears on a ``free`` column of its name, or on one of shops.

    A blank cell meets any condition.

    Raises:
        ValueError: A cell differs from a condition's value only in its punctuation, and so seems mistyped.
    """
    names = table.head[header]
    of_shops = [column for column in free if is_of_shops(names[column])]
    by_column: dict[int, list[Condition]] = {}
    for condition in conditions:
        named = [column for column in free if name_key(names[column]) == name_key(condition.column)]
        for column in named or (of_shops[:1] if condition.is_on_shops else []):
            by_column.setdefault(column, []).append(condition)
    is_kept = np.ones(len(rows), bool)
    is_general = np.ones(len(rows), bool)
    for column, on_column in by_column.items():
        cells = table.column(column)[rows]
        _check_spelling(cells, rows, [condition.value for condition in on_column])
        is_blank = ~mapped(cells, str.strip)
        is_kept &= is_blank | _meets(cells, on_column)
        is_general &= is_blank
    return Selection(list(by_column), is_kept, is_general)


def _check_spelling(cells: Cells, rows: np.ndarray, values: list[str]) -> None:
    meant = {bare_name(value): value for value in values if not numbers.is_number(value)}
    exact = set(map(comparable, values))
    is_mistyped = mapped(cells, lambda text: bare_name(text) in meant and comparable(text) not in exact)
    if is_mistyped.any():
        text = cells[is_mistyped][0]
        line = rows[is_mistyped][0] + 1
        raise ValueError(f"line {line}: {text!r:.60} is nearly {meant[bare_name(text)]!r} of --where: correct it")
