"""Which column holds the date."""

import numpy as np

from evaluation.history.reading import dates, headings
from evaluation.history.reading.header import DATE, NUMBER, TEXT
from evaluation.history.reading.roles.columns import Column, Findings

_PLAUSIBLE_SERIALS = (40_000, 50_000)  # 2009 to 2036.
_FEWEST_SERIALS = 7


def find_date(columns: list[Column], findings: Findings) -> Column | None:
    """By its cells, and then by its heading. Of several, the fullest, and of those with the same days, the first."""
    headed = [column for column in columns if column.kind in (DATE, NUMBER) and headings.DATE.search(column.words)]
    headed = [column for column in headed if column.mostly(lambda cell: dates.readings(cell, True))]
    found = headed + [column for column in columns if column.kind == DATE and column not in headed]
    if not found:
        return _without_dates(columns, findings)
    days = {column: _days(column) for column in found}
    fullness = {column: np.mean([bool(day) for day in days[column]]) for column in found}
    varying = [column for column in found if len({day for day in days[column] if day}) > 1] or found
    full = [column for column in varying if fullness[column] >= 0.98 * max(map(fullness.__getitem__, varying))]
    best = [column for column in full if column in headed] or full
    best.sort(key=lambda column: -fullness[column])
    for column in found:
        findings.reasons[column] = "is another date" if column in full else "is a date with gaps, or always the same"
    others = [column for column in best[1:] if not _agree(days[best[0]], days[column])]
    return findings.the_one([best[0], *others], "date")


def _days(column: Column) -> list[frozenset]:
    """For each row, the days that its cell may mean."""
    return [frozenset(dates.readings(text, True).values()) for text in column.cells]


def _agree(first: list[frozenset], second: list[frozenset]) -> bool:
    return all(one & other for one, other in zip(first, second, strict=True) if one and other)


def _without_dates(columns: list[Column], findings: Findings) -> Column | None:
    """A column of a spreadsheet's counts of days, if there is one."""
    for column in columns:
        if column.kind in (TEXT, NUMBER) and column.words in ("date", "datum", "fecha", "timestamp"):
            cell = column.first_cell
            raise ValueError(f"{cell!r} in column {column.name!r} is not a date: write them as 2024-01-31")
    found = findings.the_one(list(filter(_counts_days, columns)), "date")
    if found is not None:
        findings.notes.append(f"Took the numbers in {found.name!r} as a spreadsheet's count of days.")
    return found


def _counts_days(column: Column) -> bool:
    if column.kind != NUMBER or headings.IDENTIFIER.search(column.words):
        return False
    days = np.unique(np.floor(column.values[~np.isnan(column.values)]))
    low, high = _PLAUSIBLE_SERIALS
    return bool(days.size >= _FEWEST_SERIALS and low <= days[0] and days[-1] <= high and np.median(np.diff(days)) == 1)
