"""Rows as a .csv or .xlsx file, in which a user's text is never a formula."""

import io
import re
from pathlib import Path

from evaluation.output import tables
from perish_env.common.files import write_atomically
from perish_env.errors import require

_WIDEST_COLUMN = 60
_LONGEST_CELL = 32_767


def check_spreadsheet_path(path: Path | None) -> None:
    """Refuse another kind of file, before any work."""
    if path is not None and path.suffix.lower() not in (".csv", ".xlsx"):
        raise ValueError(f"--out must end in .csv or .xlsx, not {path.name!r}")


def _cell_text(text: str) -> str:
    """A workbook spells odd characters as _x000D_, so text of that form needs its underscore spelled so."""
    spelt = re.sub(r"_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", tables.printable(text))
    if len(spelt) > _LONGEST_CELL:
        raise ValueError(
            f"{text!r:.40} is over the {_LONGEST_CELL:,} characters of a workbook's cell: write a .csv file"
        )
    return spelt


def _workbook(rows: tables.Rows) -> bytes:
    book = require("openpyxl", "data").Workbook()
    output = io.BytesIO()
    sheet = book.active
    for column, key in enumerate(rows[0], 1):
        values = [key, *(row[key] for row in rows)]
        for line, value in enumerate(values, 1):
            cell = sheet.cell(line, column, _cell_text(value) if isinstance(value, str) else value)
            if isinstance(value, str):
                cell.data_type = "s"
                cell.quotePrefix = tables.inert(value) != tables.printable(value)
            elif key.endswith("_chance"):
                cell.number_format = "0%"
            elif isinstance(value, float) and key != "order":
                cell.number_format = "0.00"
        width = max(len(value) for value in values if isinstance(value, str))
        sheet.column_dimensions[cell.column_letter].width = min(width, _WIDEST_COLUMN) + 3
    sheet.freeze_panes = "B2"
    book.save(output)
    return output.getvalue()


def csv_bytes(rows: tables.Rows) -> bytes:
    """With other letters than ASCII, it gets the mark by which Excel knows UTF-8."""
    text = tables.as_csv(rows)
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def write_spreadsheet(path: Path, rows: tables.Rows) -> None:
    """Whole or not at all."""
    write_atomically(path, _workbook(rows) if path.suffix.lower() == ".xlsx" else csv_bytes(rows))
