"""Any file, or a data frame, as a table of cells."""

import contextlib
import os
from collections.abc import Iterator
from typing import TYPE_CHECKING, TypeAlias, TypeGuard

from evaluation.history.reading import containers
from evaluation.history.reading.containers import MAX_BYTES
from evaluation.history.reading.sources.delimited import from_text
from evaluation.history.reading.sources.frames import from_frame, from_parquet
from evaluation.history.reading.sources.workbooks import from_workbook
from evaluation.history.reading.table import Table
from evaluation.output import text as texts
from evaluation.output.tables import counted
from perish_env import TooLargeError
from perish_env.common.files import PathLike

if TYPE_CHECKING:
    import pandas

Source: TypeAlias = "PathLike | pandas.DataFrame"


def is_path(source: object) -> TypeGuard[PathLike]:
    """Whether ``source`` names a file."""
    return isinstance(source, str | os.PathLike)


@contextlib.contextmanager
def named_in_errors(source: object) -> Iterator[None]:
    """Start the block's errors with the file's name."""
    name = str(source) if is_path(source) else "the DataFrame"
    try:
        yield
    except ValueError as error:
        kind = TooLargeError if isinstance(error, TooLargeError) else ValueError
        raise kind(str(error) if str(error).startswith(name) else f"{name}: {error}") from None


def read_table(
    source: Source, notes: list[str], encoding: str | None = None, sheet: str | None = None, decimal: str | None = None
) -> Table:
    """Read a data frame, or a file by what it holds, whatever its name."""
    if not is_path(source):
        return from_frame(source)
    content = texts.read_bytes(source, MAX_BYTES)
    is_packed = content.startswith((b"\x1f\x8b", b"PK\x03\x04")) and not containers.is_workbook(content)
    if is_packed:
        content = containers.unpacked(content, sheet)
    if containers.is_workbook(content):
        return from_workbook(content, None if is_packed and "." in (sheet or "") else sheet, notes)
    if sheet is not None and not is_packed:
        raise ValueError("--sheet is for workbooks and zip files, and this is neither")
    if content.startswith(b"PAR1") and content.endswith(b"PAR1"):
        return from_parquet(content)
    text, taken = texts.decode(content, encoding)
    del content  # It may be large.
    is_guessed = encoding is None and taken not in texts.UNICODE
    if is_guessed:
        notes.append(f"The file is not UTF-8, and was read as {taken}. If names look wrong, set --encoding.")
    table = from_text(_without_stray_nuls(text, notes), decimal)
    if is_guessed:
        table.settled["encoding"] = taken
    return table


def _without_stray_nuls(text: str, notes: list[str]) -> str:
    """A till that loses power may leave some."""
    if count := text.count("\0"):
        line = text.count("\n", 0, text.index("\0")) + 1
        notes.append(f"Dropped {counted(count, 'NUL character')} (the first on line {line}).")
    return text.replace("\0", "")
