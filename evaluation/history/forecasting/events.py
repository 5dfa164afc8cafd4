"""Days that the user knows to be special: closed, open, or with an event whose effect is learned.

Their file has rows of a date, an event and perhaps an item. docs/forecast.md describes it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from evaluation.history.forecasting.smoothing import coefficients_before, smooth
from evaluation.history.reading import dates, headings, numbers
from evaluation.history.reading.flags import Condition, Questions, ignoring, is_of_shops, listed, select
from evaluation.history.reading.header import tidy_label
from evaluation.history.reading.loading import Source, load_table, named_in_errors
from evaluation.history.reading.table import Table
from evaluation.history.sales import Sales, name_key, tidy_name
from evaluation.output import tables
from perish_env import TooLargeError
from perish_env.common.compiled import Integers, Reals

CLOSED = "closed"
OPEN = "open"
_MEMORY = 0.999
_PRIOR_SPREAD = 0.4  # Of an effect on the logarithm of the root of demand.
_NOISE = 1.6  # Of one event's day, in mean absolute errors. Events differ from each other too.
_SOLD_OUT_EXCESS = 0.8  # How far demand passed the sales of a day that sold out, in that noise.
_LARGEST_EFFECT = 2.0

MAX_ROWS = 1_000_000
MAX_KINDS = 100  # For one item.
_EVENT = re.compile(r"events?( name| type)?")
_OTHER_WORDS = {"close": CLOSED, "closure": CLOSED, "shut": CLOSED, "opened": OPEN, "opening": OPEN}


class EventDays(NamedTuple):
    """One item's events, with a row for each day from the first of its sales. ``marks`` has a column for each name."""

    is_closed: np.ndarray
    is_open: np.ndarray
    names: list[str]
    marks: np.ndarray


@dataclass(frozen=True)
class Events:
    """The dates of each event by its name: those for all items, and by item those for one."""

    general: dict[str, list[np.datetime64]] = field(default_factory=dict)
    by_item: dict[str, dict[str, list[np.datetime64]]] = field(default_factory=dict)

    def of(self, item: str, start: np.datetime64 | None, days: int) -> EventDays:
        """An item's own ``closed`` or ``open`` overrules the shop's."""
        special = self.by_item.get(item, {})

        def marked(dates: dict[str, list[np.datetime64]], name: str) -> np.ndarray:
            if start is None or name not in dates:
                return np.zeros(days, bool)
            return np.isin(start.astype("datetime64[D]") + np.arange(days), dates[name])

        is_closed = marked(special, CLOSED) | (marked(self.general, CLOSED) & ~marked(special, OPEN))
        is_open = (marked(special, OPEN) | marked(self.general, OPEN)) & ~is_closed
        names = sorted({*self.general, *special} - {CLOSED, OPEN})
        marks = np.array([marked(self.general, name) | marked(special, name) for name in names], bool)
        return EventDays(is_closed, is_open, names, marks.reshape(len(names), days).T)


def learn_effects(quantities: Reals, sold_out: np.ndarray, weekdays: Integers, marks: np.ndarray) -> Reals:
    """By morning and event, the logarithm of its factor on demand, from the days before.

    It is a regression of each event's day on what the ordinary days would have forecast for it.
    """
    count = len(quantities)
    has_event = marks[:count].any(axis=1)
    if not has_event.any():
        return np.zeros((count + 1, marks.shape[1]))
    ordinary = smooth(np.where(has_event, np.nan, quantities), sold_out, weekdays)
    expected = ordinary.levels[:count, 0] * ordinary.indices[np.arange(count), 0, weekdays[:count]]
    is_telling = has_event & (quantities > 0) & (expected > 0)
    ratios = np.sqrt(np.where(is_telling, quantities, np.nan)) / np.where(is_telling, expected, 1)
    noise = _NOISE * ordinary.error[:count]
    targets = np.clip(np.log(ratios), -_LARGEST_EFFECT, _LARGEST_EFFECT) / noise + _SOLD_OUT_EXCESS * sold_out
    prior = np.zeros(marks.shape[1])
    return 2 * coefficients_before(marks[:count] / noise[:, None], targets, _MEMORY, prior, prior + _PRIOR_SPREAD)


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
            for column in (event, item):
                if column is not None and numbers.is_error(cells[line, column]):
                    raise ValueError(f"line {line + 1}: it has the error {cells[line, column]!r}")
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
        if both := set(by_kind.get(CLOSED, [])) & set(by_kind.get(OPEN, [])):
            raise ValueError(f"{subject} is both closed and open on {min(both)}: keep one")
        if len(by_kind.keys() | events.general.keys()) > MAX_KINDS:
            raise TooLargeError(f"{subject} has over {MAX_KINDS} kinds of event: give those that are alike one name")
    return events
