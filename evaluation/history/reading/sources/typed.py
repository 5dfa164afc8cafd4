"""A value of a workbook or a data frame as a cell, in a form that leaves nothing to guess."""

import datetime
import decimal
import math

import numpy as np

from evaluation.history.reading.numbers import Number

NESTED = "(several values)"


def cell_of(value: object) -> str:
    """Numbers keep every digit, and timestamps their time and offset."""
    if isinstance(value, str):
        return str(value)
    if isinstance(value, bool | np.bool_):
        return str(bool(value))
    if isinstance(value, int | np.integer):
        return Number(value)
    if isinstance(value, float | np.floating | decimal.Decimal):
        return _number(value)
    if isinstance(value, datetime.datetime):
        text = value.isoformat(" ", "seconds")
        return text.removesuffix(" 00:00:00")
    if isinstance(value, bytes):
        return value.decode(errors="backslashreplace")
    return "" if value is None else str(value)


def _number(value: float | np.floating | decimal.Decimal) -> str:
    if not math.isfinite(value):
        return "" if math.isnan(value) else str(float(value))
    return Number(int(value) if value == int(value) else value)
