"""The events file: rows of a date, an event and perhaps an item. docs/forecast.md describes it."""

import re
from collections.abc import Sequence

import numpy as np

from evaluation.history.forecasting.events import CLOSED, OPEN, Events
from evaluation.history.reading import dates, headings, numbers
from evaluation.history.reading.conditions import Condition, is_of_shops, select
from evaluation.history.reading.header import tidy_label
from evaluation.history.reading.loading import Source, load_table, named_in_errors
from evaluation.history.reading.questions import Questions, ignoring, listed
from evaluation.history.reading.table import Table
from evaluation.history.sales import Sales, name_key, tidy_name
from evaluation.output import tables
from perish_env import TooLargeError

MAX_ROWS = 1_000_000
MAX_KINDS = 100  # For one item.
_EVENT = re.compile(r"events?( name| type)?")
_OTHER_WORDS = {"close": CLOSED, "closure": CLOSED, "shut": CLOSED, "opened": OPEN, "opening": OPEN}


def _find_columns(table: Table) -> tuple[int, int, int, int | None]:
    """The header's row, and the columns of the date, the event and the item."""
    for row in table.leading:
        words = [headings.words_of(cell) for cell in table.head[row]]
        events = [column for column, heading in enumerate(words) if _EVENT.fullmatch(heading)]
        days = [column for column, heading in enumerate(words) if headings.DATE.search(heading)]
        items = [
            column
            for column, heading in enumerate(words)
            if headings.ITEM.search(heading) or headings.CODE.search(heading)
        ]
        if len(days) > 1 and events:
            raise ValueError(
                f"{listed(table.head[row, days])} may each be the date: give a row for each day of an event"
            )
        if days and events:
            return row, days[0], events[0], items[0] if items else None
    raise ValueError("it needs a header of date, event and perhaps item")


def read_events(
    source: Source, sales: Sales, notes: list[str], date_order: str | None = None, where: Sequence[Condition] = ()
) -> Events:
    """The events of the items that ``sales`` has, under their names there."""
    if sales.start is None:
        raise ValueError("events need sales with dates")
    questions = Questions()
    with named_in_errors(source), questions.gathered():
        table = load_table(source, notes)
        header, date, event, item = _find_columns(table)
        lines = table.filled[table.filled > header]
        if lines.size > MAX_ROWS:
            raise TooLargeError(f"it has over {MAX_ROWS:,} events: remove the oldest")
        cells = table.lines()
        free = [
            column for column, cell in enumerate(cells[header]) if cell.strip() and column not in (date, event, item)
        ]
        selection = select(table, header, lines, free, where)
        _note_ignored(cells[header], [column for column in free if column not in selection.columns], notes)
        lines = lines[selection.is_kept]
        for line in lines.tolist():
            if not dates.readings(cells[line, date], True):
                raise ValueError(f"line {line + 1}: {cells[line, date]!r:.60} is not a date")
            if not tidy_name(cells[line, event]):
                raise ValueError(f"line {line + 1}: it has no event")
            for cell in filter(numbers.is_error, cells[line, [event] if item is None else [event, item]]):
                raise ValueError(f"line {line + 1}: it has the error {cell!r}")
        days = dates.read_all(cells[lines, date].tolist(), date_order, questions)
        names = [""] * lines.size if item is None else list(map(tidy_label, cells[lines, item]))
        return _gathered(sales, days, cells[lines, event].tolist(), names, notes)


def _note_ignored(header: np.ndarray, columns: list[int], notes: list[str]) -> None:
    names = [tidy_name(header[column]) for column in columns]
    if names:
        advice = " Every shop's events were taken: choose one with --where." if any(map(is_of_shops, names)) else ""
        notes.append(ignoring(names) + advice)


def _gathered(sales: Sales, days: list[np.datetime64], kinds: list[str], items: list[str], notes: list[str]) -> Events:
    known = {name_key(alias): name for alias, name in sales.aliases.items()}
    known |= {name_key(spelling): name for name in sales.items for spelling in (name, tables.inert(name))}
    events = Events()
    strangers = set()
    for day, kind, item in zip(days, kinds, items, strict=True):
        if tidy_name(item) and name_key(item) not in known:
            strangers.add(tidy_name(item))
            continue
        by_kind = events.by_item.setdefault(known[name_key(item)], {}) if tidy_name(item) else events.general
        words = headings.words_of(kind.lower()) or name_key(kind)
        by_kind.setdefault(_OTHER_WORDS.get(words, words), []).append(day)
    if strangers:
        notes.append(f"The sales have no {listed(sorted(strangers))}, so those events are not used.")
    for subject, by_kind in [("the shop", events.general), *events.by_item.items()]:
        for day in sorted(set(by_kind.get(CLOSED, [])) & set(by_kind.get(OPEN, []))):
            raise ValueError(f"{subject} is both closed and open on {day}: keep one")
        if len(by_kind.keys() | events.general.keys()) > MAX_KINDS:
            raise TooLargeError(f"{subject} has over {MAX_KINDS} kinds of event: give those that are alike one name")
    return events
