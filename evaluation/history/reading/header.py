"""Where a table's header is, and what kind of cell each column holds."""

import collections
import itertools
import re
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from evaluation.history.reading import dates, headings, numbers
from evaluation.history.reading.table import Table, frame_of, mapped
from evaluation.history.sales import name_key, tidy_name

BLANK = "blank"
DATE = "date"
NUMBER = "number"
TEXT = "text"
_SAMPLED_ROWS = 600
_MOST_LEVELS = 4
_TEXTS_ABOVE = 3  # A header and a title may put so many in a column of any kind, even a blank one.
_UNLIKE_A_NAME = re.compile(r"[\d#]|^\W*(inf|infinity)?\W*$", re.IGNORECASE)


class Header(NamedTuple):
    """The rows that hold it, and each column's heading and its words, which are empty where there is none."""

    lines: range
    headings: list[str]
    words: list[str]

    @property
    def first_row(self) -> int:
        """Of the data."""
        return self.lines.stop

    @property
    def names(self) -> list[str]:
        """For messages and flags."""
        return [heading or f"column {column + 1}" for column, heading in enumerate(self.headings)]


def tidy_label(text: str) -> str:
    """A heading or an item's name. A code that a program has written as 211.0 is 211, and 1.5e0 is 1.5."""
    name = tidy_name(text)
    return name[:-2] if re.fullmatch(r"\d+\.(0|\d+e0)", name) else name


def kind_of(text: str) -> str:
    """What a cell looks like."""
    if numbers.is_blank(text):
        return BLANK
    if not numbers.is_number(text):
        return DATE if dates.readings(text) else TEXT
    is_compact_date = len(numbers.clean(text)) == len("20240131") and dates.readings(text)
    return DATE if is_compact_date else NUMBER


def _as_a_date(cell: str) -> str:
    return cell if kind_of(cell) == DATE else str(dates.readings(cell, True)["ymd"])


def _days_across(row: np.ndarray) -> list[int]:
    """The columns of a row's dates. A spreadsheet's counts of days are dates only where they count up."""
    serials = [column for column, cell in enumerate(row) if re.fullmatch(r"[34]\d{4}", cell.strip())]
    if len(serials) > 5 and np.median(np.diff([int(row[column]) for column in serials])) == 1:
        return serials
    return [column for column, cell in enumerate(row) if kind_of(cell) == DATE]


def turned_upright(table: Table, notes: list[str]) -> Table:
    """A table whose dates run across the top, with a row for each day instead. Any other comes back as it is."""
    rows = table.leading[:10]
    dated = [len(_days_across(table.head[row])) for row in rows]
    if max(dated, default=0) < max(table.width / 2, 5) or sum(count > 0 for count in dated) > 3:
        return table
    notes.append("The dates run across the top, so a line number below is a column's.")
    top = rows[dated.index(max(dated))]
    lines = table.lines()
    days = _days_across(lines[top])
    is_title = ~np.any([mapped(table.column(day), str.strip) for day in days], axis=0)
    is_title[:top] = True
    for row in table.filled[is_title[table.filled]][:1]:
        notes.append(f"Skipped titles and rows with no sales (the first: {' '.join(lines[row]).strip()!r:.60}).")
    lines[top, days] = [_as_a_date(cell) for cell in lines[top, days]]
    return Table(frame_of(lines[~is_title]), table.decimal, settled=table.settled)


def column_kinds(table: Table) -> list[str]:
    """Each column's usual kind, from rows spread over the file."""
    rows = table.filled[np.unique(np.linspace(0, len(table.filled) - 1, _SAMPLED_ROWS).astype(np.int64))]
    kinds = []
    for column in table.lines(rows).T:
        counts = collections.Counter(kind_of(cell) for cell in column)
        if counts[DATE] + counts[NUMBER] == 0:
            kinds.append(TEXT if counts[TEXT] > min(_TEXTS_ABOVE, len(rows) // 3) else BLANK)
        else:
            counts[TEXT] -= _TEXTS_ABOVE
            kinds.append(max((DATE, NUMBER, TEXT), key=lambda kind: counts[kind]))
    return kinds


def _header_row(table: Table, kinds: list[str]) -> tuple[int | None, int]:
    """The header's main row, if there is one, and the first row with sales."""
    rows = table.leading
    dated = [column for column, kind in enumerate(kinds) if kind == DATE]
    counted = [column for column, kind in enumerate(kinds) if kind == NUMBER]

    def has_date(row: int) -> bool:
        return any(kind_of(table.head[row, column]) == DATE for column in dated)

    def is_data(row: int) -> bool:
        cells = collections.Counter(kind_of(table.head[row, column]) for column in counted)
        if not dated:
            return cells[NUMBER] > cells[TEXT]
        return has_date(row) and (cells[NUMBER] > 0 or not counted)

    def is_heading(row: int) -> bool:
        return len(kinds) > 1 and all(kind_of(table.head[row, column]) == TEXT for column in (*dated, *counted))

    def width(row: int) -> int:
        return sum(not numbers.is_blank(cell) for cell in table.head[row])

    data = [row for row in rows if is_data(row)]
    if not data:
        raise ValueError("no rows of quantities were found: it needs a column of numbers")
    if table.label_rows and _labels_are_the_header(table, rows, has_date, is_heading):
        return table.label_rows - 1, table.label_rows
    # A title may hold a date and a number too, but then the header comes straight after it.
    following = dict(itertools.pairwise(rows))
    first = next((row for row in data[:-1] if not is_heading(following[row]) or rows.index(row) > 2), data[-1])
    above = [row for row in rows if row < first and (not has_date(row) or row in data)]
    # In a single column, a title or a spoilt first quantity is as wide as the header, but less like a name.
    header = max(
        reversed(above), key=lambda row: (width(row), not _UNLIKE_A_NAME.search(table.head[row, -1])), default=None
    )
    if header and counted and not any(table.head[header, counted]) and all(table.head[header - 1, counted]):
        header -= 1  # Pandas writes the names of the index on a line below those of the columns.
    used = len(dated) + len(counted)
    if header is None or 2 * width(header) < used or (used == 2 and counted and not any(table.head[header][counted])):
        return None, min([row for row in rows if row <= first and (row == first or has_date(row))])
    return header, first


def _labels_are_the_header(
    table: Table, rows: list[int], has_date: Callable[[int], bool], is_heading: Callable[[int], bool]
) -> bool:
    """Unless the frame was read from a file that has a title, or no header."""
    below = [row for row in rows if row >= table.label_rows][:_MOST_LEVELS]
    is_unnamed = sum(label.startswith("Unnamed: ") for label in table.head[0]) >= table.width / 2
    return not is_unnamed and not has_date(0) and not any(map(is_heading, below))


def _is_upper_level(upper: np.ndarray, lower: np.ndarray, kinds: list[str]) -> bool:
    """Whether a line tells apart the like headings below it, or spans or tops some but not the date's."""
    labels = [(column, name_key(cell)) for column, cell in enumerate(upper) if kinds[column] != DATE and cell.strip()]
    below = [name_key(cell) for cell in lower if cell.strip()]
    if len(set(below)) < len(below):
        return len({label for _, label in labels}) > 1
    if len(labels) == len(below) and all(lower[column] for column, _ in labels):
        return DATE in kinds and not lower[kinds.index(DATE)]
    above_dates = {name_key(upper[column]) for column, kind in enumerate(kinds) if kind == DATE}
    return any((column + 1, label) in labels and label not in above_dates for column, label in labels)


def _levels(table: Table, main: int, kinds: list[str]) -> list[list[str]]:
    """The header's lines, from the top. A label holds for the blanks on its right, above other headings."""
    levels = [[tidy_label(cell) for cell in table.head[main]]]
    for row in range(main - 1, max(main - _MOST_LEVELS, -1), -1):
        if main >= table.label_rows and not _is_upper_level(table.head[row], table.head[row + 1], kinds):
            break
        upper = [tidy_label(cell) for cell in table.head[row]]
        for column in range(1, len(upper)):
            if not upper[column] and levels[0][column] and levels[0][column - 1] and kinds[column - 1] == NUMBER:
                upper[column] = upper[column - 1]
        levels.insert(0, upper)
    return levels


def _joined(levels: list[list[str]]) -> tuple[list[str], list[str]]:
    """Each column's heading, and its words. A label that stands above all the others is left out of the headings."""
    parts = [list(dict.fromkeys(filter(None, labels))) for labels in zip(*levels, strict=True)]
    upper_labels = {tuple(labels[:-1]) for labels in parts if len(labels) > 1}
    if len(upper_labels) != 1:
        whole = [" ".join(labels) for labels in parts]
        return whole, list(map(headings.words_of, whole))
    last = [labels[-1] if labels else "" for labels in parts]
    is_telling = headings.is_expected(" ".join(upper_labels.pop()))  # "qty" above "sum" is, and a title is not.
    return last, [headings.words_of(" ".join(labels if is_telling else labels[-1:])) for labels in parts]


def find_header(table: Table, kinds: list[str], notes: list[str]) -> Header:
    """The headings, from however many lines hold them."""
    main, first = _header_row(table, kinds)
    if main is None:
        header = Header(range(first, first), [""] * table.width, [""] * table.width)
    else:
        check_lined_up(table, main, kinds)
        levels = _levels(table, main, kinds)
        lines = range(main + 1 - len(levels), main + 1)
        if main + 1 < first and _names_the_index(table.head[main + 1], levels, kinds):
            for column in np.flatnonzero(table.head[main + 1]).tolist():
                for level in levels:
                    level[column] = tidy_label(table.head[main + 1, column])
            lines = range(lines.start, main + 2)
        header = Header(lines, *_joined(levels))
    if skipped := [row for row in table.leading if row < header.lines.start]:
        last = " ".join(table.head[skipped[-1]]).strip()
        notes.append(f"Skipped what is above the table, down to line {skipped[-1] + 1}: {last!r:.60}.")
    return header


def _names_the_index(line: np.ndarray, levels: list[list[str]], kinds: list[str]) -> bool:
    """Whether the line below the header is the one on which pandas names the date and the item."""
    named = [column for column, cell in enumerate(line) if cell.strip()]
    if not any(kinds[column] == DATE for column in named) or any(kinds[column] == NUMBER for column in named):
        return False
    return len(levels) > 1 or not any(levels[0][column] for column in named)


def check_lined_up(table: Table, header: int, kinds: list[str]) -> None:
    """Refuse a number beyond the header's end: a separator inside a cell has pushed it there."""
    end = table.length_of(header)
    if end >= table.width:
        return
    beyond = [mapped(table.column(place)[header:], numbers.is_number) for place in range(end, table.width)]
    is_beyond = np.any(beyond, axis=0)
    lacks_a_heading = kinds[end - 1] != NUMBER and np.mean(is_beyond[1:]) > 0.9
    if is_beyond.any() and not lacks_a_heading:
        row = header + int(np.argmax(is_beyond))
        raise ValueError(
            f"line {row + 1} has {table.length_of(row)} cells, and the header {end}: put quotation marks round a cell "
            "that has the separator in it, or add the heading"
        )
