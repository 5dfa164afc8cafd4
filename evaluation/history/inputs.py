"""The files of one order or backtest, read together. What was skipped or assumed in them is said as it happens."""

import contextlib
import dataclasses
import logging
from collections.abc import Callable, Iterator, Sequence

from evaluation.history.forecasting.events import Events, read_events
from evaluation.history.forecasting.forecast import Forecaster, Knowledge
from evaluation.history.reader import ReadingOptions, forms_of, read_forecast, read_sales
from evaluation.history.reading.flags import read_conditions, shop_of
from evaluation.history.reading.headings import is_expected
from evaluation.history.reading.items_file import ItemRow, read_items
from evaluation.history.reading.loading import Source, is_path
from evaluation.history.sales import Sales, find_all, name_key, today
from evaluation.history.shelves.ledger import Hints, Ledger, kept_ledger
from evaluation.output import tables
from perish_env.common.files import PathLike
from perish_env.errors import first_few

_MOST_NAMES_LISTED = 10


def log_note(note: str) -> None:
    """How the Python functions say what a command prints on stderr."""
    logging.getLogger("evaluation.history").warning("%s", tables.printable(note))


class Inputs:
    """A sales history, and the files that refer to its items.

    Args:
        sales: A file, a ``DataFrame``, or what ``read_sales`` made of one.
        reading: The keywords of ``read_sales``.
        asked_for: The items that are wanted, or none for all.
        say: Is given each note.
    """

    def __init__(
        self, sales: "Source | Sales", reading: ReadingOptions, asked_for: Sequence[str], say: Callable[[str], None]
    ) -> None:
        self._forms = forms_of(reading)
        self._asked_for = asked_for
        self.say = say
        self._conditions = read_conditions(reading.get("where"))
        if isinstance(sales, Sales):
            self.sales = sales
            return
        self.sales = read_sales(sales, keep=asked_for, **reading)
        for note in self.sales.notes:
            say(note)

    def item_rows(self, source: "Source | None") -> list[ItemRow]:
        """The wanted rows of an items file. With None, a blank row for each wanted item."""
        wanted = find_all(self.sales, self._asked_for)
        if source is None:
            return [ItemRow(name, 0) for name in wanted or self.sales.items]
        label = _label(source, "the items")
        notes: list[str] = []
        rows = read_items(source, self.sales, notes, self._forms.decimal, self._conditions)
        for note in notes:
            self.say(f"{label}: {note}")
        by_name = {row.name: row for row in rows}
        for name in wanted:
            if name not in by_name:
                raise ValueError(f"{label} has no row for {name!r}")
        return [by_name[name] for name in wanted] or rows

    def knowledge(
        self,
        holidays: str | None,
        forecast: PathLike | Sales | None,
        events: "Source | None",
        forecaster: Forecaster | None = None,
    ) -> Knowledge:
        """What the other files tell the forecast."""
        found = self.events(events)
        return Knowledge(
            holidays, self._own_forecast(forecast), found, is_trading=self.sales.is_trading, forecaster=forecaster
        )

    def events(self, source: "Source | None") -> Events:
        """Those of an events file, or none."""
        if source is None:
            return Events()
        notes: list[str] = []
        found = read_events(source, self.sales, notes, self._forms.date_order, self._conditions)
        for note in notes:
            self.say(f"{_label(source, 'the events')}: {note}")
        return found

    @contextlib.contextmanager
    def ledger(self, path: PathLike | None, day: int, dry_run: bool = False) -> Iterator[Ledger | None]:
        """The ledger for an order on that day of the sales, if there is one. It is written when the block ends."""
        if path is None:
            yield None
            return
        sales = self.sales
        if sales.start is None:
            raise ValueError("a ledger needs sales with dates")
        date = sales.start + day
        if date > today() + 1:
            raise ValueError(
                f"a ledger goes a day at a time, and {date} is past tomorrow: plan ahead without it, or if the sales "
                "have a date in the future, correct that"
            )
        hints = Hints(date, self._forms.date_order, self._forms.decimal)
        with kept_ledger(path, shop_of(self._conditions), hints, sales, self.say, dry_run) as ledger:
            yield ledger

    def _own_forecast(self, source: PathLike | Sales | None) -> Sales | None:
        """The user's means for the wanted items. What cannot be used is said, or refused if that is all of it."""
        if source is None:
            return None
        label = _label(source, "the forecast")
        if not isinstance(source, Sales):
            source = read_forecast(source, date_order=self._forms.date_order, decimal=self._forms.decimal)
            for note in source.notes:
                self.say(f"{label}: {note}")
        expected = self._named(source)
        known = set(map(name_key, self.sales.items))
        strangers = [name for name in expected.items if name_key(name) not in known]
        listed = first_few([repr(name) for name in strangers], _MOST_NAMES_LISTED)
        if strangers == expected.items:
            raise ValueError(f"{label}: none of its items is in the sales: it has {listed}")
        if strangers:
            self.say(f"{label}: the sales have no {listed}, so that part is not used.")
        errors = {name: f"{label}: {error}" for name, error in expected.errors.items()}
        return dataclasses.replace(expected, errors=errors)

    def _named(self, expected: Sales) -> Sales:
        """A forecast whose one column names no item is for the one item that is wanted."""
        wanted = find_all(self.sales, self._asked_for) or self.sales.items
        if len(expected.items) != 1 or len(wanted) != 1:
            return expected
        heading = expected.items[0]
        if not is_expected(heading) or name_key(heading) in map(name_key, self.sales.items):
            return expected
        quantities = dict(zip(wanted, expected.quantities.values(), strict=False))
        errors = dict(zip(wanted, expected.errors.values(), strict=False))
        return dataclasses.replace(expected, quantities=quantities, errors=errors)


def _label(source: object, otherwise: str) -> str:
    """A file's path, for messages."""
    return str(source) if is_path(source) else otherwise
