"""One item's order by the forecast, as the single order and each row of the sheet make it."""

import dataclasses
from typing import NamedTuple

import numpy as np

from evaluation.history.forecasting.forecasters import Forecasting
from evaluation.history.items.count import Count
from evaluation.history.items.item import Item
from evaluation.history.ordering.advice import Advice, advise_by_forecast
from evaluation.history.ordering.outlook import REACH, Outlook, check_reach
from evaluation.history.sales import days_between, today
from evaluation.history.shelves.pages import Page, Rewrite
from evaluation.history.shelves.this_morning import this_morning

_OLDEST_FIRST = "Customers are taken to pick the oldest unit. If they pick the freshest, set issuing to lifo."
_LEDGER_COUNTS = "The stock is the ledger's. A count replaces it only where counted_on is the day of the order."
_NO_SOLD_OUT_DAYS = (
    "Nothing says which days sold out, so sales are taken as demand. If you follow these orders, each day that sells "
    "out lowers the next, until little is left: add --ledger FILE."
)


class SharedInputs(NamedTuple):
    """What the items of one morning share. ``is_trading`` says of each day whether any of them sold."""

    day: int
    rule: str
    forecasting: Forecasting
    is_trading: np.ndarray


class Ordered(NamedTuple):
    """The advice, what it rests on and what is unusual, and with a ledger, the rows to write there.

    ``notes`` hold for many items alike, and so a sheet gives each once.
    """

    advice: Advice
    outlook: Outlook
    warnings: list[str]
    notes: list[str]
    rewrite: Rewrite | None


def order_item(ordering: SharedInputs, item: Item, count: Count, page: Page | None) -> Ordered:
    """``page`` is the item's in the ledger, if there is one."""
    check_reach(item, ordering.day, ordering.forecasting)
    is_closed = ordering.forecasting.knowledge.events.of(item.name, item.sales.start, max(ordering.day, 0)).is_closed
    shelf = this_morning(item, is_closed, count.checked(item.lifetime), ordering.is_trading, page)
    marked = dataclasses.replace(item, sales=shelf.sales)
    outlook = Outlook(marked, ordering.day, ordering.forecasting, ordering.is_trading)
    advice = advise_by_forecast(marked, outlook, ordering.rule, shelf.state)
    warnings = [*outlook.warnings, *item.notes, *shelf.warnings]
    rewrite = shelf.rewrite
    if rewrite is not None:
        # Nobody takes an order for a day long past for today's, so that is a trial of the ledger on old sales.
        is_late = 0 < days_between(rewrite.entries[-1].date, today()) < REACH
        rewrite = rewrite.with_advice(advice.order, is_late, warnings)
    if advice.service is not None:
        warnings += advice.service.warnings
    if advice.is_a_trial:
        warnings.append("The order is a trial: it may not sell, but only a sale can show that there is demand.")
    notes = list(outlook.routine)
    if item.lifetime > 1 and item.settings.issuing is None:
        notes.append(_OLDEST_FIRST)
    if page is None and item.name not in shelf.sales.sold_out:
        notes.append(_NO_SOLD_OUT_DAYS)
    if rewrite is not None and count.has_stock and count.on is None and not rewrite.entries[-1].counted:
        notes.append(_LEDGER_COUNTS)
    return Ordered(advice, outlook, warnings, notes, rewrite)
