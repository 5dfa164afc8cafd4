"""The text of a file that does not say how it is encoded."""

import contextlib
import re
import unicodedata

from evaluation.history.reading import headings
from evaluation.output import text as texts
from evaluation.output.tables import counted
from perish_env.errors import require

_EAST_ASIAN = ("cp932", "gb18030", "cp950", "cp949", "euc_jp")
_SAMPLED_BYTES = 100_000
_MOST_STRAY_NULS = 0.01  # As a share of the text. Beyond it, the file is something else.


def guessed_code_page(content: bytes, notes: list[str]) -> str:
    """For a file that is not Unicode."""
    encoding = _code_page(content)
    notes.append(f"The file is not UTF-8, and was read as {encoding}. If names look wrong, set --encoding.")
    return encoding


def text_of(content: bytes, encoding: str, notes: list[str]) -> str:
    """The text, with a note on stray NULs."""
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


def _is_simplified_chinese(sample: bytes) -> bool:
    """Whether it is words of the common characters of GB 2312, which would be odd as Korean.

    The two code pages share their bytes, and Cyrillic's small letters start at 0xE0.
    """
    words = re.findall(rb"[\x80-\xff]+", sample)
    if any(len(word) % 2 for word in words) or max(map(len, words), default=0) < 4:
        return False
    first_bytes = b"".join(word[::2] for word in words)
    if sum(0xB0 <= byte <= 0xD7 or byte in (0xA1, 0xA3) for byte in first_bytes) < 0.8 * len(first_bytes):
        return False
    letters = set(filter(str.isalpha, b"".join(words).decode("cp949", "replace")))
    return sum(map(_rare_parts, letters)) > len(letters) / 2


def _rare_parts(letter: str) -> int:
    """How many of a Korean syllable's three parts are rare. In real words few are."""
    first, vowel, *last = list(unicodedata.normalize("NFD", letter).ljust(2))
    if vowel == " ":  # It is no syllable at all.
        return 2
    is_rare = [first in "ᄁᄄᄈᄊᄍ", vowel in "ᅤᅨᅪᅫᅬᅯᅰᅱᅴ", any(part not in "ᆨᆫᆯᆷᆸᆼ" for part in last)]
    return is_rare.count(True)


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
    if "gb18030" in readable and _is_simplified_chinese(sample):
        return "gb18030"
    words = b" ".join(dict.fromkeys(re.findall(rb"[A-Za-z]*[\x80-\xff][A-Za-z\x80-\xff]*", content[:5_000_000])))
    # Other alphabets are long runs of high bytes, where Western accents are scattered among plain letters.
    if not re.search(rb"[\x80-\xff]{4}", words):
        return "mac_roman" if re.search(rb"[\x81\x8d\x8f\x90\x9d]", content) else "cp1252"  # cp1252 lacks these five.
    best = require("charset_normalizer", "data").from_bytes(words[:_SAMPLED_BYTES]).best()
    if best is None or best.encoding.startswith("utf"):
        raise ValueError("its encoding cannot be told: set --encoding, or save it as UTF-8")
    return str(best.encoding)
