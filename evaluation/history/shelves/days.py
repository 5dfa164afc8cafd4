"""One day on a real shelf, and what the forecast is told of such days. Quantities are in real units."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evaluation.history.item import Item
from evaluation.history.sales import Sales
from perish_env import Problem
from perish_env.common.compiled import Reals
from perish_env.engine import dynamics
from perish_env.engine.grid import PARTS
from perish_env.recorded import Shelf

Stock = tuple[float, ...]  # From oldest to newest.
TOLERANCE = 2 / PARTS
# Units go missing unrecorded, so a shelf that should have this share left may well have been empty.
_NEARLY_EMPTY = 0.08
_LOW_DAYS_COMPARED = 20


class Night(NamedTuple):
    """The end of a day.

    Attributes:
        stock: What the next morning starts with.
        delivered: What arrived, which a count of what was left may have raised.
        left: What was unsold, with what then expired. It is NaN if the shelf could not have made the sales.
        wasted: What expired.
    """

    stock: Stock
    delivered: float
    left: float
    wasted: float


@functools.lru_cache(maxsize=64)
def _problem(lifetime: int, issuing: str) -> Problem:
    return Problem(lifetime=lifetime, issuing=issuing, demand=[1], holding_cost=0, shortage_cost=0, waste_cost=0)


def close_day(stock: Stock, issuing: str, delivered: float, sold: float, left: float = math.nan) -> Night:
    """Run one period. If ``left`` was counted, what is missing went as a sale would, and what is over was delivered."""
    taken = sold
    if not math.isnan(left):
        missing = sum(stock) + delivered - sold - left
        taken += max(missing, 0)
        delivered += max(-missing, 0)
    shelf = Shelf(_problem(len(stock) + 1, issuing))
    *shelf.stock[0, :-1], order, demand = shelf.in_parts(np.array([*stock, delivered, taken])).tolist()
    shelf.meet(order, demand, 0)
    (tally,) = shelf.tallies
    could_sell = tally[dynamics.LOST] / PARTS <= TOLERANCE
    held = tally[dynamics.HELD] / PARTS if could_sell else math.nan
    return Night(tuple(shelf.state.tolist()), order / PARTS, held, tally[dynamics.WASTED] / PARTS)


def binned(stock: Stock, units: float) -> Stock:
    """What stays once so many of the oldest have been thrown away, if any."""
    kept = np.diff(np.maximum(np.cumsum(stock) - max(units, 0), 0), prepend=0)
    return tuple(kept.round(6).tolist())


def differ(first: float | Stock, second: float | Stock) -> bool:
    """Whether they do so by more than round-off. A blank differs from nothing."""
    return bool((np.abs(np.subtract(first, second)) > 10 * TOLERANCE).any())


def spread_over_ages(total: float, believed: Stock, deliveries: Sequence[float], issuing: str) -> Stock:
    """The stock by age that is nearest to ``believed`` and adds up to a count.

    What is missing went as a sale would. What is over goes to the newest ages, up to what was delivered of each.
    """
    stock = list(believed)
    excess = total - sum(believed)
    newest_first = range(len(stock) - 1, -1, -1)
    for age in range(len(stock)) if excess < 0 and issuing == "fifo" else newest_first:
        change = min(max(excess, -stock[age]), max(deliveries[age] - stock[age], 0))
        stock[age] += change
        excess -= change
    if stock:
        stock[-1] += excess
    return tuple(round(units, 6) for units in stock)


class Walk(NamedTuple):
    """A shelf followed through the sales file: its stock at the end, if that is known, and each day's figures."""

    stock: Stock | None
    delivered: Reals
    left: Reals


def follow_the_file(item: Item, sold: Reals) -> Walk:
    """From an empty shelf, by the file's deliveries or leftovers, through the days of ``sold``."""
    sales = item.sales
    if item.name not in sales.deliveries and item.name not in sales.leftovers:
        unknown = np.full(len(sold), np.nan)
        return Walk(None, unknown, unknown)
    deliveries = np.nan_to_num(by_day(sales.deliveries.get(item.name), len(sold)))
    leftovers = by_day(sales.leftovers.get(item.name), len(sold))
    stock = (0.0,) * (item.lifetime - 1)
    nights = []
    for delivered, units, left in zip(deliveries.tolist(), sold.tolist(), leftovers.tolist(), strict=True):
        nights.append(close_day(stock, item.issuing, delivered, units, left))
        stock = nights[-1].stock
    arrived = np.array([night.delivered for night in nights])
    if item.name not in sales.deliveries:
        return Walk(stock if np.isfinite(leftovers[-1:]).any() else None, arrived, leftovers)
    return Walk(stock if len(sold) <= sales.days else None, arrived, np.array([night.left for night in nights]))


def by_day(figures: Reals | None, days: int) -> Reals:
    """The first ``days`` figures, with NaN for those that are missing."""
    padded = np.full(days, np.nan)
    if figures is not None:
        padded[: len(figures)] = figures[:days]
    return padded


def _may_have_been_empty(left: Reals, sold: Reals, has_a_target: bool) -> np.ndarray:
    """The days on which nothing should have been left, or next to nothing.

    A false mark costs next to no profit, and a missed one lowers every later order. But false marks make orders pass
    a fill-rate target. So with a target, a day with a little left is marked only while the shelf seems to lose units:
    such a shelf seldom sells all that the books say it has.
    """
    is_low = (1 - _NEARLY_EMPTY) * left <= _NEARLY_EMPTY * sold + TOLERANCE
    if not has_a_target:
        return is_low
    marks = left <= TOLERANCE
    low_days = np.flatnonzero(is_low & (sold > 0))
    emptied_before = np.append(0, np.cumsum(marks[low_days]))[:-1]
    first_compared = np.maximum(np.arange(low_days.size) - _LOW_DAYS_COMPARED, 0)
    compared = np.arange(low_days.size) - first_compared
    emptied = emptied_before - emptied_before[first_compared]
    marks[low_days] |= 2 * emptied <= compared + 1
    return marks


def with_leftovers(sales: Sales, item: str, left: Reals, has_a_target: bool, had_some: Sequence[int] = ()) -> Sales:
    """The item's history, marked as sold out where its shelf was empty or, as far as we have worked out, nearly so.

    ``left`` is NaN where unknown. A figure of the file's own is taken as it stands, and so is the
    user's word that the shelf ``had_some`` left on a day.
    """
    counted = by_day(sales.leftovers.get(item), sales.days)
    worked_out = by_day(left, sales.days)
    if np.isnan(worked_out).all():
        return sales
    may_have_been_empty = _may_have_been_empty(worked_out, np.nan_to_num(sales.checked(item)), has_a_target)
    marks = np.where(np.isnan(counted), may_have_been_empty, counted == 0)
    marks[[day for day in had_some if 0 <= day < sales.days]] = False
    if item in sales.sold_out and not sales.marks_are_guesses:
        marks |= np.asarray(sales.sold_out[item], bool)
    leftovers = np.where(np.isnan(counted), worked_out, counted)
    return dataclasses.replace(
        sales.only(item), sold_out={item: marks}, leftovers={item: leftovers}, marks_are_guesses=False
    )


def at_the_full_price(sales: Sales, item: str) -> Sales:
    """The item's history without what was sold off cheaply. Such a day had more than its customers wanted."""
    reduced = sales.reduced.get(item)
    if reduced is None or not reduced.any():
        return sales
    history = sales.only(item)
    marks = {name: np.asarray(sold_out, bool) & (reduced == 0) for name, sold_out in history.sold_out.items()}
    quantities = {item: np.maximum(history.checked(item) - reduced, 0)}
    return dataclasses.replace(history, quantities=quantities, sold_out=marks, reduced={})
