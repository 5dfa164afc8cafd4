"""How a shop's last weeks went, from its ledger alone."""

import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from evaluation.history.inputs import Inputs
from evaluation.history.reading.flags import read_conditions, shop_of
from evaluation.history.sales import Sales, days_between, today
from evaluation.history.settings import DAYS_A_WEEK, Settings
from evaluation.history.shelves.carrying import entries_of
from evaluation.history.shelves.ledger import Hints, key_of, read_ledger
from evaluation.history.shelves.pages import YES, Entry, Page
from evaluation.output import tables
from perish_env.common.files import PathLike

_COLUMNS = {
    "item": ("item", "s"),
    "shop": ("shop", "s"),
    "days": ("days", "d"),
    "sold": ("sold", ",.0f"),
    "thrown away": ("wasted", ",.0f"),
    "share": ("waste_share", ".0%"),
    "days sold out": ("days_sold_out", "d"),
    "counts": ("counts", "d"),
    "over or short": ("count_difference", "+,.0f"),
    "profit": ("profit", ",.2f"),
}


class Review(NamedTuple):
    """A row for each shop and item, over the days from ``first`` to ``last``."""

    first: np.datetime64
    last: np.datetime64
    rows: list[tables.Row]

    def columns(self) -> tables.Columns:
        """The rows as a table."""
        return tables.columns_of(self.rows, _COLUMNS)

    @property
    def summary(self) -> list[str]:
        """What stands out, in plain words."""
        rows = self.rows
        lines = [f"From {self.first} to {self.last}."]
        if profits := [row["profit"] for row in rows if row["profit"] is not None]:
            lines.append(f"The {tables.counted(len(profits), 'item')} with a price earned {sum(profits):,.2f}.")
        wasteful = max(rows, key=lambda row: row["waste_share"] or 0)
        if wasteful["wasted"]:
            lines.append(
                f"{wasteful['item']} had the most waste: {wasteful['waste_share']:.0%} of what left its shelf."
            )
        scarce = max(rows, key=lambda row: row["days_sold_out"])
        if scarce["days_sold_out"]:
            lines.append(
                f"{scarce['item']} sold out most often: on {scarce['days_sold_out']} of {scarce['days']} days."
            )
        short = min(rows, key=lambda row: row["count_difference"] or 0)
        if (short["count_difference"] or 0) < 0:
            lines.append(f"Counts of {short['item']} found {-short['count_difference']:g} fewer than the ledger had.")
        return lines

    @property
    def method(self) -> list[str]:
        """How to read the figures."""
        lines = ["The share is of all that was sold or thrown away. What sold-out days would have sold is not known."]
        if any(row["profit"] is not None for row in self.rows):
            lines.append(
                "Profit takes every sale at the full price, less the cost of what sold, spoiled or went missing."
            )
        return lines


def review(
    path: PathLike, weeks: int, items: PathLike | None, where: Sequence[str], say: Callable[[str], None]
) -> Review:
    """Of the last ``weeks`` that the ledger has seen end. ``where`` may choose a shop, as it does for an order."""
    notes: list[str] = []
    pages = read_ledger(path, Hints(today() + 1), notes).pages()
    for note in notes:
        say(f"{path}: {note}")
    shop = key_of(shop_of(read_conditions(where)))
    chosen = [page for key, page in sorted(pages.items()) if not where or key[0] == shop]
    chosen = [page for page in chosen if len(page) > 1]
    if not chosen:
        raise ValueError(f"{path} has no day that is over{' for that shop' if where else ''}: order again tomorrow")
    last = max(page.first_date + len(page) - 2 for page in chosen)
    first = max(last + 1 - weeks * DAYS_A_WEEK, min(page.first_date for page in chosen))
    recent = [page for page in chosen if page.first_date + len(page) - 1 > first]
    prices = _prices([page.column("item")[-1] for page in recent], items, where, say)
    return Review(first, last, [_row(page, first, prices) for page in recent])


def _prices(
    names: list[str], items: PathLike | None, where: Sequence[str], say: Callable[[str], None]
) -> dict[str, Settings]:
    if items is None:
        return {}
    sales = Sales({name.removeprefix("'"): np.zeros(0) for name in names})
    rows = Inputs(sales, {"where": where}, [], say).item_rows(items)
    return {key_of(row.name): Settings.from_keywords(row.settings) for row in rows if not row.error}


def _row(page: Page, first: np.datetime64, prices: dict[str, Settings]) -> tables.Row:
    entries = [entry.as_told() for entry in entries_of(page, max(days_between(page.first_date, first), 0))]
    days = entries[:-1]
    sold = float(np.nansum([day.sold for day in days]))
    wasted = float(np.nansum([day.wasted for day in days]))
    differences = [_found_over(*pair) for pair in itertools.pairwise(entries) if pair[1].counted]
    item = page.column("item")[-1].removeprefix("'")
    settings = prices.get(key_of(item), Settings())
    profit = None
    if settings.price is not None and settings.unit_cost is not None:
        used = sold + wasted - sum(differences)
        profit = round(sold * settings.price + wasted * (settings.salvage or 0) - used * settings.unit_cost, 6)
    return {
        "item": item,
        "shop": page.column("shop")[-1].removeprefix("'"),
        "days": len(days),
        "sold": round(sold, 6),
        "wasted": round(wasted, 6),
        "waste_share": wasted / (sold + wasted) if sold + wasted else None,
        "days_sold_out": sum(day.sold_out == YES and day.sold > 0 for day in days),
        "counts": len(differences) or None,
        "count_difference": round(sum(differences), 6) if differences else None,
        "profit": profit,
    }


def _found_over(before: Entry, counted: Entry) -> float:
    """What a count found, less what should have been kept overnight."""
    kept = before.really_left - before.wasted
    return sum(counted.stock) - (0.0 if math.isnan(kept) else max(kept, 0.0))
