"""The text of a file that does not say how it is encoded."""

import contextlib
import re

from evaluation.history.reading import headings
from evaluation.output import text as texts
from evaluation.output.tables import counted
from perish_env.errors import require

_EAST_ASIAN = ("cp932", "gb18030", "cp950", "cp949", "euc_jp")
_SAMPLED_BYTES = 100_000
_MOST_STRAY_NULS = 0.01  # As a share of the text. Beyond it, the file is something else.


def text_of(content: bytes, encoding: str | None, notes: list[str]) -> str:
    """The text, with a note on a guessed code page, and on stray NULs."""
    encoding = encoding or texts.evident_encoding(content)
    if encoding is None:
        encoding = _code_page(content)
        notes.append(f"The file is not UTF-8, and was read as {encoding}. If names look wrong, set --encoding.")
    text = texts.decode(content, encoding, allow_nul=True)
    if count := text.count("\0"):
        if len(re.findall("\0+", text[:_SAMPLED_BYTES])) > 1 + _MOST_STRAY_NULS * min(len(text), _SAMPLED_BYTES):
            raise ValueError("the file is not text: save it as UTF-8")
        line = text.count("\n", 0, text.index("\0")) + 1
        notes.append(f"Dropped {counted(count, 'NUL character')} (the first on line {line}).")
    return text.replace("\0", "")


def _is_shift_jis(text: str) -> bool:
    """Whether it is mostly words of kana and common kanji, whose first bytes other code pages hardly use."""
    in_words = "".join(re.findall(r"[^\x00-\x7f]{2,}", text))
    common = sum(0x81 <= letter.encode("cp932")[0] <= 0x98 for letter in in_words)
    return common > 0.7 * sum(not letter.isascii() for letter in text)


def _code_page(content: bytes) -> str:
    """One in which the headings make sense, or else Windows' Western one if plausible, or else the likeliest."""
    lines = dict.fromkeys(line for line in content[:5_000_000].splitlines() if not line.isascii())
    sample = b"\n".join(list(lines)[:500])
    readable = {}
    for name in _EAST_ASIAN:
        with contextlib.suppress(UnicodeError):
            readable[name] = sample.decode(name)
    known = {name: headings.counts_known_words(text[:2_000]) for name, text in readable.items()}
    if any(known.values()):
        return max(known, key=known.__getitem__)
    if "cp932" in readable and _is_shift_jis(readable["cp932"]):
        return "cp932"
    words = b" ".join(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", content[:5_000_000])))
    # Other alphabets are long runs of high bytes, where Western accents are scattered among plain letters.
    if not re.search(rb"[\x80-\xff]{4}", words):
        return "mac_roman" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"  # cp1252 lacks these five.
    best = require("charset_normalizer", "data").from_bytes(words[:_SAMPLED_BYTES]).best()
    if best is None or best.encoding.startswith("utf"):
        raise ValueError("its encoding cannot be told: set --encoding, or save it as UTF-8")
    return str(best.encoding)
