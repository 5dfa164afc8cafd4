"""Rows as text, Markdown, HTML, CSV, JSON and workbooks, in which a user's text stays text."""

import csv
import html
import io
import json
import math
import re
import unicodedata
from collections.abc import Iterable, Mapping, Sequence
from pathlib import Path
from typing import Any, TypeVar

from rich.cells import cell_len

from perish_env.common.files import write_atomically
from perish_env.errors import require

Row = dict[str, Any]  # A result as users get it, for JSON, CSV or a data frame. Its keys depend on the options.
Rows = Sequence[Mapping[str, Any]]
Cell = TypeVar("Cell")
Columns = Mapping[str, Sequence[str]]
_TERMINAL = 80
# Those that turn the direction of the text, and two that XML forbids.
_UNPRINTABLE = "\u202a\u202b\u202c\u202d\u202e\u2066\u2067\u2068\u2069\ufffe\uffff"

_LATEX = str.maketrans(
    {character: rf"\{character}" for character in "&%$#_{}"}
    | {character: rf"{{{character}}}" for character in "[*`-"}  # They start an option or a ligature.
    | {"\\": r"\textbackslash{}", "~": r"\textasciitilde{}", "^": r"\textasciicircum{}", "|": r"\textbar{}"}
    | {"<": r"\textless{}", ">": r"\textgreater{}", "±": r"$\pm$"}
)

_WIDEST_COLUMN = 60
_LONGEST_CELL = 32_767


def printable(text: object) -> str:
    """``text`` on one line, with the characters that could steer a terminal spelled out."""
    return "".join(
        ascii(character)[1:-1]
        if unicodedata.category(character) in ("Cc", "Cs", "Zl", "Zp") or character in _UNPRINTABLE
        else character
        for character in str(text)
    )


def counted(count: int, noun: str) -> str:
    """Such as "1 day" or "1,200 days"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def number(value: float | None, decimals: int) -> str:
    """A fixed number of decimals, more if a small value would vanish in four, and a dash for nothing."""
    if value is None:
        return "-"
    if decimals >= 4 and 1e-12 < abs(value) < 0.01:
        return f"{value:.3g}"
    return f"{round(value, decimals) + 0.0:.{decimals}f}"


def percent(share: float) -> str:
    """Such as "98%" or "99.9997%". It is rounded down, with digits enough to tell it from 100%."""
    decimals = 2
    while 0 < 1 - share < 10 ** -(decimals + 1) and decimals < 10:
        decimals += 1
    rounded = math.floor(share * 10 ** (decimals + 2) + 1e-4) / 10**decimals
    return f"{rounded:.12g}%"


def interval(value: float | None, half_width: float | None, decimals: int) -> str:
    """A value, with its half-width if it has one."""
    return number(value, decimals) + (f" ± {number(half_width, decimals)}" if half_width else "")


def cost_of(row: Mapping[str, Any]) -> float:
    """A result's cost by the criterion that was asked for."""
    return float(row.get("discounted_cost", row["average_cost"]))


def half_width_of(row: Mapping[str, Any]) -> float:
    """Half the 95% interval of that cost."""
    return float(row.get("discounted_half_width", row["half_width"]))


def without(key: str, rows: Iterable[Mapping[str, Any]]) -> list[Row]:
    """The rows, less a key that is only there to be drawn."""
    return [{name: value for name, value in row.items() if name != key} for row in rows]


def columns_of(rows: Rows, forms: Mapping[str, tuple[str, str]]) -> Columns:
    """``forms`` has a key and its format for each heading. A column that no row has is left out."""
    columns = {
        heading: ["-" if row.get(key) in (None, "") else format(row[key], form) for row in rows]
        for heading, (key, form) in forms.items()
    }
    return {heading: cells for heading, cells in columns.items() if set(cells) != {"-"}}


def as_text(columns: Columns, left: int = 1) -> str:
    """A plain table that is never wrapped or cut. The first ``left`` columns are aligned left."""
    padded = []
    for index, (heading, cells) in enumerate(columns.items()):
        texts = [printable(cell) for cell in (heading, *cells)]
        width = max(map(cell_len, texts))
        texts.insert(1, "-" * width)
        gaps = [" " * (width - cell_len(text)) for text in texts]
        padded.append([text + gap if index < left else gap + text for text, gap in zip(texts, gaps, strict=True)])
    return "\n".join("  ".join(line).rstrip() for line in zip(*padded, strict=True))


def with_notes(columns: Columns, notes: Iterable[str], left: int = 1) -> str:
    """``as_text``, and a line for each note."""
    return "\n".join([as_text(columns, left), *map(printable, notes)])


def as_narrow_text(columns: Columns) -> str:
    """``as_text`` in as many parts as it takes to fit a terminal, each with the first column."""
    first, *others = columns
    parts: list[list[str]] = [[first]]
    for heading in others:
        wider = {name: columns[name] for name in (*parts[-1], heading)}
        rule = as_text(wider).splitlines()[1]
        if len(rule) > _TERMINAL and len(parts[-1]) > 1:
            parts.append([first])
        parts[-1].append(heading)
    return "\n\n".join(as_text({name: columns[name] for name in part}) for part in parts)


def as_markdown(columns: Columns) -> str:
    """A Markdown table."""
    rule = ["---"] + ["---:"] * (len(columns) - 1)
    lines = [list(columns), rule, *zip(*columns.values(), strict=True)]
    return "\n".join("| " + " | ".join(printable(cell).replace("|", "\\|") for cell in line) + " |" for line in lines)


def as_latex(columns: Columns) -> str:
    """A ``tabular`` that needs no package."""

    def cell(text: str) -> str:
        is_negative = re.fullmatch(r"-[\d.,]+( ± [\d.,]+)?", text)
        return f"$-${cell(text[1:])}" if is_negative else printable(text).translate(_LATEX)

    alignment = "".join("r" if index else "l" for index in range(len(columns)))
    header, *body = (" & ".join(map(cell, line)) + r" \\" for line in [columns, *zip(*columns.values(), strict=True)])
    return "\n".join(
        [rf"\begin{{tabular}}{{{alignment}}}", r"\hline", header, r"\hline", *body, r"\hline", r"\end{tabular}"]
    )


def escaped(text: object) -> str:
    """``text`` as HTML."""
    return html.escape(printable(text))


def as_paragraphs(texts: Iterable[object]) -> str:
    """An HTML paragraph for each text."""
    return "".join(f"<p>{escaped(text)}</p>" for text in texts)


def as_html(columns: Columns, left: int = 1) -> str:
    """An HTML table, which in a report scrolls sideways on a narrow screen."""

    def row(tag: str, cells: Iterable[str]) -> str:
        kinds = [' class="name"'] * left + [""] * len(columns)
        inside = "".join(f"<{tag}{kind}>{escaped(cell)}</{tag}>" for kind, cell in zip(kinds, cells, strict=False))
        return f"<tr>{inside}</tr>"

    body = "".join(row("td", cells) for cells in zip(*columns.values(), strict=True))
    # Two classes keep a notebook from reading a name's dollar signs as mathematics.
    return f'<div class="scroll tex2jax_ignore mathjax_ignore"><table>{row("th", columns)}{body}</table></div>'


class Printable:
    """A result that shows as a table and its notes, on a terminal and in a notebook."""

    def _table(self) -> tuple[Columns, Iterable[str]]:
        raise NotImplementedError

    def __repr__(self) -> str:
        return with_notes(*self._table())

    def to_latex(self) -> str:
        """The table, without its notes, as a LaTeX ``tabular``."""
        return as_latex(self._table()[0])

    def _repr_html_(self) -> str:
        columns, notes = self._table()
        return as_html(columns) + as_paragraphs(notes)


def inert(value: Cell) -> Cell | str:
    """A spreadsheet runs text that starts with one of = + - @ as a formula, but not after an apostrophe."""
    if not isinstance(value, str):
        return value
    text = printable(value)
    return "'" + text if text.lstrip().startswith(("=", "+", "-", "@")) else text


def as_csv(rows: Rows) -> str:
    """CSV with a column for every key of any row."""
    names = list(dict.fromkeys(key for row in rows for key in row))
    output = io.StringIO()
    writer = csv.writer(output, lineterminator="\n")
    writer.writerow(map(inert, names))
    writer.writerows([inert(row.get(name)) for name in names] for row in rows)
    return output.getvalue()


def as_json(rows: Rows) -> str:
    """A JSON list of rows."""
    return json.dumps(list(rows), indent=2, allow_nan=False) + "\n"


def check_spreadsheet_path(path: Path | None) -> None:
    """Refuse another kind of file, before any work."""
    if path is not None and path.suffix.lower() not in (".csv", ".xlsx"):
        raise ValueError(f"--out must end in .csv or .xlsx, not {path.name!r}")


def _cell_text(text: str) -> str:
    """A workbook spells odd characters as _x000D_, so text of that form needs its underscore spelled so."""
    spelt = re.sub(r"_(?=x[0-9A-Fa-f]{4}_)", "_x005F_", printable(text))
    if len(spelt) > _LONGEST_CELL:
        raise ValueError(
            f"{text!r:.40} is over the {_LONGEST_CELL:,} characters of a workbook's cell: write a .csv file"
        )
    return spelt


def _workbook(rows: Rows) -> bytes:
    book = require("openpyxl", "data").Workbook()
    output = io.BytesIO()
    sheet = book.active
    wrapped = require("openpyxl.styles", "data").Alignment(wrap_text=True, vertical="top")
    for column, key in enumerate(rows[0], 1):
        values = [key, *(row[key] for row in rows)]
        for line, value in enumerate(values, 1):
            cell = sheet.cell(line, column, _cell_text(value) if isinstance(value, str) else value)
            if isinstance(value, str):
                cell.data_type = "s"
                cell.quotePrefix = inert(value) != printable(value)
                cell.alignment = wrapped
            elif key.endswith("_chance"):
                cell.number_format = "0%"
            elif isinstance(value, float) and key != "order":
                cell.number_format = "0.00"
        width = max(len(value) for value in values if isinstance(value, str))
        sheet.column_dimensions[cell.column_letter].width = min(width, _WIDEST_COLUMN) + 3
    sheet.freeze_panes = "B2"
    sheet.print_title_rows = "1:1"
    sheet.page_setup.orientation = "landscape"
    sheet.page_setup.fitToHeight = 0  # As many pages as it takes, each one page wide.
    sheet.sheet_properties.pageSetUpPr.fitToPage = True
    book.save(output)
    return output.getvalue()


def csv_bytes(rows: Rows) -> bytes:
    """With other letters than ASCII, it gets the mark by which Excel knows UTF-8."""
    text = as_csv(rows)
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def write_spreadsheet(path: Path, rows: Rows) -> None:
    """Whole or not at all."""
    write_atomically(path, _workbook(rows) if path.suffix.lower() == ".xlsx" else csv_bytes(rows))
