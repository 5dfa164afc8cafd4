"""What a file leaves open, and the wording that messages on files share."""

import contextlib
import shlex
from collections.abc import Iterable, Iterator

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
