"""Which column holds the date."""

from evaluation.history.reading import dates, headings
from evaluation.history.reading.header import DATE, NUMBER, TEXT
from evaluation.history.reading.roles.columns import Column, Questions, the_one


def find_date(columns: list[Column], questions: Questions) -> Column | None:
    """By its heading, or by its cells. Of several that give the same days, the first."""
    dated = [column for column in columns if column.kind in (DATE, NUMBER) and headings.DATE.search(column.words)]
    found = [column for column in dated if column.mostly(lambda cell: dates.readings(cell, True))]
    found = found or [column for column in columns if column.kind == DATE]
    for column in [] if found else columns:
        if column.kind in (TEXT, NUMBER) and column.words in ("date", "datum", "fecha", "timestamp"):
            raise ValueError(f"{column.cells[0]!r} in column {column.name!r} is not a date: write them as 2024-01-31")
    return the_one(
        [column for column in found if column is found[0] or not _same_days(found[0], column)], "date", questions
    )


def _same_days(first: Column, second: Column) -> bool:
    pairs = [
        [set(dates.readings(cell, True).values()) for cell in pair]
        for pair in zip(first.cells, second.cells, strict=True)
    ]
    return all(one & other for one, other in pairs if one and other)
