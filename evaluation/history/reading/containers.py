"""The limits of a file's size, and what an archive holds."""

import gzip
import io
import re
import zipfile
import zlib
from typing import IO

from perish_env import TooLargeError

MAX_BYTES = 200_000_000
MAX_CELLS = 50_000_000
MAX_UNPACKED_BYTES = 1_000_000_000  # Of a workbook or a Parquet file.
DAMAGE = (OSError, EOFError, RuntimeError, zlib.error, zipfile.BadZipFile)
_NO_TABLE = re.compile(r"(^|/)(\.(?!\.?/)|__MACOSX|$|readme)", re.IGNORECASE)  # Of the names in a zip file.


def check_cells(count: int) -> None:
    """Refuse a table of so many cells."""
    if count > MAX_CELLS:
        raise TooLargeError(f"it has over {MAX_CELLS:,} cells: split it, or remove what is not needed")


def check_unpacked(size: int, limit: int) -> None:
    """Refuse a file that unpacks to so many bytes."""
    if size > limit:
        raise TooLargeError(f"it unpacks to over the limit of {limit / 1e6:,g} MB: split it")


def is_workbook(content: bytes) -> bool:
    """Whether it is .xls, or an archive with the parts of .xlsx, .xlsb or .ods."""
    if not content.startswith(b"PK\x03\x04"):
        return content.startswith(b"\xd0\xcf\x11\xe0")
    try:
        return bool({"[Content_Types].xml", "content.xml"} & set(zipfile.ZipFile(io.BytesIO(content)).namelist()))
    except zipfile.BadZipFile:
        raise ValueError("it is not a sound .xlsx workbook or zip file: save it again") from None


def unpacked(content: bytes, member: str | None) -> bytes:
    """What a gzip file holds, or a zip file's one file, or its ``member``."""
    try:
        if not content.startswith(b"PK"):
            file: IO[bytes] | gzip.GzipFile = gzip.open(io.BytesIO(content))  # noqa: SIM115 - it is in memory
        else:
            archive = zipfile.ZipFile(io.BytesIO(content))
            names = [name for name in archive.namelist() if not _NO_TABLE.search(name)]
            chosen = [name for name in names if len(names) == 1 or member in (name, name.rpartition("/")[2])]
            if len(chosen) != 1:
                raise ValueError(f"it holds {len(names)} files ({', '.join(names[:10])}): choose one with --sheet")
            file = archive.open(chosen[0])
        content = file.read(MAX_BYTES + 1)
    except DAMAGE as error:
        raise ValueError(f"it cannot be unpacked ({error}): unpack it yourself") from None
    check_unpacked(len(content), MAX_BYTES)
    return content
