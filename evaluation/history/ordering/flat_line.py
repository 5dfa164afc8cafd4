"""Sales that have sunk to one figure day after day, as they do where the shelf sells out and nobody marks it."""

import dataclasses
from typing import NamedTuple

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from evaluation.history.sales import Sales, without_barcodes
from perish_env.common.compiled import Integers

_DAYS = 14  # Here and below, those that sold anything.
_FEWEST_ALIKE = 12
_REMEMBERED_DAYS = 120  # For so long after its end, a flat line still keeps its days from lowering the forecast.
_FORMER_DAYS = 28
_FURTHEST_BACK = 365
_SUNK = 1.5  # The least ratio of what it once sold to that figure.
_LEAST_FALL = 2  # In units. A slow seller's days with a sale are nearly all 1 by chance.
_FALLING = 0.85  # The share of what it once sold below which the fall had begun.


class FlatLine(NamedTuple):
    """What a day sold on the line and before it, the days of the fall and the line, and whether that goes on."""

    level: float
    former: float
    days: Integers
    goes_on: bool

    @property
    def warning(self) -> str:
        verb = "have sunk" if self.goes_on else "had sunk"
        return (
            f"Its sales {verb} to a flat {self.level:.3g} a day, from about {self.former:.3g}. That is how it looks "
            "when the shelf sells out daily, so the days of that fall were taken as sold out. If demand did fall, "
            "order less: a --ledger will soon tell."
        )

    def as_sold_out(self, sales: Sales, item: str) -> Sales:
        """The history, with those days marked, and lowered to the line: not all of them need have sold out."""
        marks = np.array(sales.sold_out.get(item, np.zeros(sales.days)), bool)
        marks[self.days] = True
        quantities = sales.checked(item).copy()
        quantities[self.days] = np.minimum(quantities[self.days], self.level)
        return dataclasses.replace(sales, quantities={item: quantities}, sold_out={item: marks})


def flat_line(sales: Sales, item: str, morning: int) -> FlatLine | None:
    """The latest, among recent days of which nothing says whether they sold out."""
    recorded = sales.checked(item)[:morning]
    quantities = without_barcodes(recorded)
    is_unmarked = np.full(morning, item not in sales.sold_out)
    if item in sales.leftovers:
        is_unmarked = np.isnan(sales.leftovers[item][:morning])
    selling = np.flatnonzero((quantities > 0) & is_unmarked)[-_FURTHEST_BACK:]
    if selling.size < _FORMER_DAYS + _DAYS:
        return None
    windows = sliding_window_view(selling[_FORMER_DAYS:], _DAYS)
    windows = windows[windows[:, -1] >= morning - _REMEMBERED_DAYS]
    sold = quantities[windows]
    levels = np.sort(sold, axis=1)[:, _DAYS // 2]
    at_one_level = np.count_nonzero(sold == levels[:, None], axis=1)
    as_a_week_before = np.count_nonzero(sold == quantities[windows - 7], axis=1)  # Each weekday may have its own.
    is_flat = np.maximum(at_one_level, as_a_week_before) >= _FEWEST_ALIKE
    sells_most_days = windows[:, -1] - windows[:, 0] < 2 * _DAYS
    flat = np.flatnonzero(is_flat & sells_most_days)
    if not flat.size:
        return None
    last = int(flat[-1])
    before = selling[selling <= windows[last, -1]]
    means = sliding_window_view(quantities[before], _FORMER_DAYS).mean(axis=1)
    former = float(means.max())
    usual = float(np.median(sold[last]) if at_one_level[last] >= _FEWEST_ALIKE else sold[last].mean())
    if former < max(_SUNK * usual, usual + _LEAST_FALL):
        return None
    at_its_height = quantities[before[means.argmax() :][:_FORMER_DAYS]]
    if np.count_nonzero(at_its_height[7:] == at_its_height[:-7]) >= _FEWEST_ALIKE + 7:
        return None  # It never varied, and so is a standing order that was cut.
    fall_began = int(np.flatnonzero(means >= _FALLING * former)[-1]) + _FORMER_DAYS // 2
    return FlatLine(usual, former, before[fall_began:], not (quantities[before[-1] + 1 :] > 0).any())
