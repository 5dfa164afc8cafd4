"""A user's file as text, whatever editor or spreadsheet saved it."""

from pathlib import Path

from perish_env import TooLargeError
from perish_env.common.files import PathLike

UNICODE = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32")
# With any further code page, some short Western names such as "pão" are taken for it.
_TOLD_APART = (*UNICODE, "cp1252", "cp949", "euc_jis_2004")


def read_bytes(path: PathLike, limit: int) -> bytes:
    """The file's content, refused unread if it is over ``limit`` bytes."""
    too_large = TooLargeError(
        f"{path} is over the limit of {limit / 1e6:,g} MB: split it, or remove what is not needed"
    )
    if Path(path).stat().st_size > limit:
        raise too_large
    with Path(path).open("rb") as file:
        content = file.read(limit + 1)  # A pipe has no size to ask for.
    if len(content) > limit:
        raise too_large
    return content


def decode(content: bytes, encoding: str | None = None) -> tuple[str, str]:
    """Text with no byte-order mark or end-of-file mark and with plain line ends, and the encoding that it had."""
    import chardet  # It is slow to import, and most commands read no file.

    if encoding is None:
        found = chardet.detect(content, max_bytes=len(content) + 1, include_encodings=_TOLD_APART, compat_names=False)
        encoding = found["encoding"]
    if encoding is None:
        raise ValueError("the file is not text: save it as UTF-8")
    try:
        text = content.decode(encoding)
    except LookupError:
        raise ValueError(f"unknown encoding {encoding!r}: give one such as utf-8 or cp1252") from None
    except UnicodeError as error:
        raise ValueError(f"the file is not {encoding} text ({error}): save it as UTF-8, or set --encoding") from None
    return text.replace("\ufeff", "").rstrip("\x1a\0").replace("\r\n", "\n").replace("\r", "\n"), encoding
