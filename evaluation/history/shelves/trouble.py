"""What in an item's ledger calls for a look. An uneventful morning has none of these warnings."""

import math
from collections.abc import Iterator

import numpy as np

from evaluation.history.item import Item
from evaluation.history.sales import days_between
from evaluation.history.shelves.carrying import ReplayedPage
from evaluation.history.shelves.days import by_day, differ
from evaluation.history.shelves.pages import Entry, as_text
from evaluation.output.tables import counted

_DAYS_OF_A_WARNING = 7
_DAYS_OF_HISTORY = 28
_FEWEST_ABSURD = 10  # Units. Below that, no figure is a surprise.
_FEWEST_STEADY_DAYS = 10
_LEAST_STEADY_SALES = 5  # A day. With a Poisson demand of that mean, one day in 150 has no sale.
_COUNTS_COMPARED = 3
_SHORT_BY = 0.1  # Of what the ledger had.


def trouble_in(replay: ReplayedPage, item: Item, is_open: np.ndarray) -> list[str]:
    """``is_open`` says of each day of the sales, up to today, whether the shop is known or taken to have traded."""
    checks = _Checks(replay, item, is_open)
    kinds = (
        checks.corrected_export,
        checks.missed_mornings,
        checks.late_orders,
        checks.impossible_days,
        checks.absurd_figures,
        checks.no_sale_with_stock,
        checks.short_counts,
    )
    return [warning for kind in kinds if (warning := next(kind(), None))]


class _Checks:
    """Each yields its warnings, of which the first is given."""

    def __init__(self, replay: ReplayedPage, item: Item, is_open: np.ndarray) -> None:
        self._replay = replay
        self._item = item
        self._is_open = is_open
        self._recorded = by_day(item.quantities, len(is_open))
        self._days = [entry.as_told() for entry in replay.entries]
        self._first_new = len(replay.stored) - 1  # This run is the first to see that day end.
        self._lately = self._days[max(min(self._first_new, len(self._days) - 1 - _DAYS_OF_A_WARNING), 0) : -1]

    def _day_of(self, entry: Entry) -> int:
        assert self._item.sales.start is not None, "a ledger needs dates"
        return days_between(self._item.sales.start, entry.date)

    def _sales_before(self, day: int) -> np.ndarray:
        """On the last days on which the shop traded."""
        days = slice(max(day - _DAYS_OF_HISTORY, 0), max(day, 0))
        return np.asarray(self._recorded[days][self._is_open[days] & ~np.isnan(self._recorded[days])])

    def corrected_export(self) -> Iterator[str]:
        for stored, new in zip(self._replay.stored, self._days[:-1], strict=False):
            old = stored.as_told()
            if differ((old.delivered, old.sold), (new.delivered, new.sold)):
                yield (
                    f"The ledger was worked out again from {new.date}, which now has a delivery of "
                    f"{as_text(new.delivered)} and sales of {as_text(new.sold)}."
                )

    def missed_mornings(self) -> Iterator[str]:
        item = self._item
        if item.name in item.sales.deliveries and not item.lead_time:
            return
        was_open = [entry for entry in self._days[self._first_new + 1 : -1] if self._was_open(entry)]
        if missed := [entry.date for entry in was_open if item.may_order_on(entry.date)]:
            yield (
                f"The ledger missed {counted(len(missed), 'morning')} from {missed[0]}, and took it that nothing was "
                "ordered. If something was, write it under placed, and run this again."
            )

    def _was_open(self, entry: Entry) -> bool:
        day = self._day_of(entry)
        return day < 0 or bool(self._is_open[day])

    def late_orders(self) -> Iterator[str]:
        for entry in self._days[self._first_new : -1]:
            if entry.is_late and entry.placed and "placed" not in entry.edits:
                yield (
                    f"The ledger counts {as_text(entry.placed)} as ordered on {entry.date}, though that was advised "
                    "only after the day. If you did not order it, clear placed there, and run this again."
                )

    def impossible_days(self) -> Iterator[str]:
        for entry in reversed(self._lately):
            if math.isnan(entry.really_left):
                on_the_shelf = sum(entry.stock) + entry.delivered + float(np.nan_to_num(entry.bought))
                yield (
                    f"On {entry.date} it sold {as_text(entry.sold)}, but the ledger had only {as_text(on_the_shelf)} "
                    "on the shelf. The ledger is wrong, and went on from an empty shelf: correct placed, or count the "
                    "stock."
                )
            elif "wasted" in entry.edits and entry.wasted > entry.really_left:
                yield (
                    f"On {entry.date} you wrote {as_text(entry.wasted)} under wasted, but only "
                    f"{as_text(entry.really_left)} were left. The ledger went on from an empty shelf."
                )

    def absurd_figures(self) -> Iterator[str]:
        """Those that the user gave, for as long as they bear on the order."""
        sales = self._sales_before(len(self._recorded))
        if not sales.size:
            return
        item = self._item
        plausible = 2 * max(item.lifetime * sales.mean(), sales.max(), _FEWEST_ABSURD, item.settings.case_pack or 0)
        for entry in reversed(self._days[-item.lifetime - item.lead_time :]):
            given = {name for name in entry.edits if name not in ("use_by", "sold_out")}
            given |= {"stock"} if entry.count_given.has_stock else set()
            given |= {"under_way"} if entry.count_given.under_way else set()
            for name in sorted(given):
                figure = getattr(entry, name)
                units = max(figure) if name == "under_way" else np.sum(figure)
                if units > plausible and not units <= 2 * entry.advised:
                    yield (
                        f"The ledger has {as_text(units)} under {name} on {entry.date}, though it sells about "
                        f"{sales.mean():.3g} a day and keeps {counted(item.lifetime, 'day')}. Is that a slip?"
                    )

    def no_sale_with_stock(self) -> Iterator[str]:
        for entry in self._days[-2:-1]:
            day = self._day_of(entry)
            before = self._sales_before(day)
            is_steady = before.size >= _FEWEST_STEADY_DAYS and before.all() and before.mean() >= _LEAST_STEADY_SALES
            was_looked_at = "left" in entry.edits or self._days[-1].counted
            sold_nothing = self._recorded[day] == 0 and self._is_open[day]
            if is_steady and sold_nothing and entry.really_left > 0 and not was_looked_at:
                yield (
                    f"It sells every day, but sold nothing on {entry.date}, with {as_text(entry.left)} in the "
                    "ledger. If a delivery did not come, correct delivered there. Otherwise count the stock."
                )

    def short_counts(self) -> Iterator[str]:
        mornings = zip(self._days[1:], self._replay.expected[1:], strict=True)
        counts = [(sum(entry.stock), sum(expected)) for entry, expected in mornings if entry.counted]
        last = counts[-_COUNTS_COMPARED:]
        all_short = all(found < (1 - _SHORT_BY) * expected for found, expected in last)
        if self._days[-1].counted and len(last) == _COUNTS_COMPARED and all_short:
            missing = sum(expected - found for found, expected in last)
            yield (
                f"The last {_COUNTS_COMPARED} counts were all below the ledger, by {missing:.6g} in all. If units are "
                "thrown away or go missing, write them under wasted, or count more often."
            )
