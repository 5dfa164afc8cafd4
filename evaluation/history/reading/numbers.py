"""Quantities as people write them: 1234.5, 1,234.5, 1.234,5, 1 234,5, 1'234.5, (5) and 5-."""

import datetime
import decimal
import functools
import math
import re
import unicodedata
from collections.abc import Iterable

import numpy as np

_BLANKS = {"", "-", "--", "–", "—", "?", "na", "n/a", "n.a.", "nan", "null", "none", "#n/a", "#nv"}
_ERROR = re.compile(r"#(?:[^\W\d][\w/ ]*[!?]|[¡¿][\w/ ]+[!?]|n/[ad]|nv|#+)|err:\d{3}", re.IGNORECASE)
_CURRENCY = re.compile(r"R?\$|[€£¥₩₹₽₺₫฿円元원]|(?<![^\W\d])(?:EUR|USD|GBP|CHF|Rp|zł|kr)(?![^\W\d])\.?")
NO_STORED_VALUE = "#FORMULA WITH NO STORED VALUE!"
_SCIENTIFIC = re.compile(r"\d+([.,]\d+)?e[+-]?\d{1,3}", re.ASCII)
_FORMS = {
    mark: re.compile(rf"(\d*|[1-9]\d{{0,2}}(?:[{group} ']\d{{2}})*(?:[{group} ']\d{{3}})+)(?:[{mark}](\d*))?", re.ASCII)
    for mark, group in (".,", ",.")
}
_YES = {"true", "t", "yes", "y", "x", "sold out", "ja", "wahr", "oui", "vrai", "si", "sí", "verdadero", "✓"}
_NO = {"false", "f", "no", "n", "nein", "falsch", "non", "faux", "falso"}
MARKS = {".": ".", ",": ",", "point": ".", "dot": ".", "comma": ","}


def cell_of(value: object) -> str:
    """A value of a workbook or a data frame, in a form that leaves nothing to guess.

    A fraction gets an exponent, as in 1.234e0, which no decimal mark can make a thousand.
    """
    if isinstance(value, float | np.floating | decimal.Decimal):
        if not math.isfinite(value):
            return "" if math.isnan(value) else str(float(value))
        if value == int(value):
            return str(int(value))
        text = str(float(value) if isinstance(value, decimal.Decimal) else value)
        return text if "e" in text else f"{text}e0"
    if isinstance(value, datetime.datetime):
        return value.isoformat(" ", "seconds").removesuffix(" 00:00:00")
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value)


def clean(text: str) -> str:
    """A cell without the spaces, and the wrapping by which spreadsheets keep it as text."""
    text = unicodedata.normalize("NFKC", text).replace("\u200b", "").strip()
    return text[2:-1] if text.startswith('="') and text.endswith('"') else text.strip("'\"").strip()


@functools.lru_cache(maxsize=200_000)
def is_blank(text: str) -> bool:
    """Whether the cell is empty, or a usual mark for nothing."""
    return clean(text).lower() in _BLANKS


def is_error(text: str) -> bool:
    """Whether the cell is a spreadsheet's error, such as #REF! or #N/A."""
    return bool(_ERROR.fullmatch(text.strip())) and (text.isupper() or "!" not in text)


@functools.lru_cache(maxsize=200_000)
def readings(text: str) -> dict[str, float]:
    """The cell's value under each decimal mark that it makes sense with."""
    if text.isascii() and text.isdigit() and len(text) < 20:
        return dict.fromkeys(_FORMS, float(text))
    body = clean(text).lower().replace("−", "-").replace("’", "'")
    sign = 1
    if body.startswith("(") and body.endswith(")"):
        body = body[1:-1]
        sign = -1
    elif body.startswith("-") or body.endswith("-"):
        body = body[1:] if body.startswith("-") else body[:-1]
        sign = -1
    body = body.removeprefix("+").strip()
    if len(body) > 40 or not any(map(str.isdigit, body)):
        return {}
    if _SCIENTIFIC.fullmatch(body):
        value = float(body.replace(",", "."))
        return dict.fromkeys(_FORMS, sign * value) if value < 1e40 else {}
    matches = {mark: form.fullmatch(body) for mark, form in _FORMS.items()}
    return {
        mark: sign * float(f"{re.sub(r'[^0-9]', '', match[1]) or 0}.{match[2] or 0}") + 0.0
        for mark, match in matches.items()
        if match
    }


def is_number(text: str) -> bool:
    """Whether the cell is a number under some decimal mark."""
    return bool(readings(text))


def without_currency(text: str) -> str:
    """A cell without the sign of its currency."""
    return _CURRENCY.sub("", text)


def is_money(text: str) -> bool:
    """Whether the cell is a number with the sign of a currency."""
    return not is_number(text) and is_number(without_currency(text))


def is_rounded_code(text: str) -> bool:
    """Whether the cell is what a spreadsheet leaves of a long code, such as 4.00638E+12."""
    return bool(re.fullmatch(r"\d[.,]\d{1,8}E\+\d\d", text.strip()))


def is_yes_or_no(text: str) -> bool:
    """Whether the cell is such a word."""
    return clean(text).lower() in _YES | _NO


def truth(text: str) -> bool | None:
    """Whether a cell says yes, or holds a number or a time above zero. None if it does not say."""
    word = clean(text).lower()
    if word in _YES or word in _NO or is_blank(text):
        return word in _YES
    values = readings(word.replace(":", "").removesuffix("%"))
    return max(values.values()) > 0 if values else None


def decimal_mark(texts: Iterable[str], implied: str | None, questions: list[str]) -> str | None:
    """The mark that the cells themselves show, or else the one that the file's form implies, if any."""
    only: dict[str, list[str]] = {".": [], ",": []}
    doubtful = None
    for text in texts:
        values = readings(text)
        if len(values) == 1:
            only[next(iter(values))].append(text)
        elif len(set(values.values())) > 1:
            doubtful = text
    if only["."] and only[","]:
        raise ValueError(
            f"it mixes decimal points ({only['.'][0]!r}) and commas ({only[','][0]!r}): "
            "make them alike, or set --decimal"
        )
    if only["."] or only[","]:
        return "." if only["."] else ","
    if doubtful is not None and implied is None:
        values = readings(doubtful)
        questions.append(
            f"{doubtful!r} is {values['.']:g} with a decimal point and {values[',']:g} with a decimal comma: "
            "set --decimal point or --decimal comma"
        )
    return implied
