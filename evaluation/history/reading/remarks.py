"""What to say of rows that were added up, though the user may not want them all."""

import numpy as np

from evaluation.history.reading import headings, numbers
from evaluation.history.reading.header import NUMBER
from evaluation.history.reading.questions import listed, typed_flag
from evaluation.history.reading.roles.columns import Column
from evaluation.history.reading.rows import Rows
from evaluation.history.reading.table import Cells, mapped, recoded, texts_of
from evaluation.history.sales import tidy_name
from evaluation.output.tables import counted


def on_what_is_added_up(rows: Rows) -> list[str]:
    """Rows of several shops, and those that are voided or refunded."""
    notes = []
    for column in rows.layout.unused:
        is_mark = headings.VOID.search(column.words) and not headings.MONEY.search(column.words)
        is_status = headings.STATUS.search(column.words)
        is_shop = headings.SHOP.search(column.words) and not is_status
        if is_shop or column.index == rows.layout.parts:
            notes += _on_parts(column, recoded(rows[column.index], tidy_name), "shops" if is_shop else None)
        if is_mark or is_status:
            cells = recoded(rows[column.index], tidy_name)
            notes += _on_voided(column, cells, mapped(cells, numbers.truth if is_mark else _says_voided), rows)
        if not rows.layout.quantities and column.kind == NUMBER and headings.MONEY.search(column.words):
            notes += _on_negative_money(column, rows)
    return notes


def _says_voided(text: str) -> bool:
    return bool(headings.VOID.search(headings.words_of(text)))


def _on_parts(column: Column, cells: Cells, noun: str | None) -> list[str]:
    parts = list(filter(None, texts_of(cells)))
    if len(parts) < 2:
        return []
    what = noun or f"values of {column.name!r}"
    flag = typed_flag("where", f"{column.name}={parts[0]}")
    return [f"Rows of {len(parts):,} {what} were added up ({listed(parts)}): keep one with {flag}."]


def _on_voided(column: Column, cells: Cells, is_marked: np.ndarray, rows: Rows) -> list[str]:
    """A negative row takes back its sale, so to leave it out would count a sale that was undone."""
    if not is_marked.any():
        return []
    units = np.nansum([mapped(rows[each][is_marked], rows.quantity, float) for each in rows.quantities], axis=0)
    marks = cells[is_marked]
    notes = []
    if (units < 0).any():
        notes.append(
            f"The column {column.name!r} marks {counted(int((units < 0).sum()), 'row')} as voided or refunded, which "
            "are negative, and so were subtracted."
        )
    if (units > 0).any():
        never_negative = [mark for mark in texts_of(marks[units > 0]) if mark not in marks[units < 0]]
        flags = [typed_flag("where", f"{column.name}!={mark}") for mark in never_negative[:5]]
        advice = f"leave them out with {' '.join(flags)}" if flags else "check that each has a negative row to undo it"
        notes.append(
            f"The column {column.name!r} marks {counted(int((units > 0).sum()), 'row')} as voided or refunded, which "
            f"were added up too: {advice}."
        )
    return notes


def _on_negative_money(column: Column, rows: Rows) -> list[str]:
    if "discount" in column.words:
        return []
    is_negative = mapped(rows[column.index], rows.number, float) < 0
    if not is_negative.any():
        return []
    return [
        f"{counted(int(is_negative.sum()), 'row')} with a negative {column.name!r} counted as a sale each, and may be "
        f"refunds (the first on line {rows.lines[is_negative][0]})."
    ]
