"""The history that one shelf of a replay writes for itself: what it sold, with the marks that a ledger would give."""

import dataclasses

import numpy as np

from evaluation.history.forecasting.forecast import Forecast
from evaluation.history.forecasting.forecasters import Forecasting
from evaluation.history.items.item import Item
from evaluation.history.sales import Sales
from evaluation.history.shelves.days import TOLERANCE, by_day, with_leftovers


class ClosedLoop:
    """A forecast rests on earlier days alone. So one serves on for as long as the days go as it was told they would.

    It is told that each coming day sells all its demand, and has stock left.
    """

    def __init__(self, item: Item, forecasting: Forecasting, first: Forecast) -> None:
        self._item = item
        self._forecasting = forecasting
        self._horizon = first.horizon
        self._sold = item.quantities.copy()
        self._left = np.full(len(self._sold), np.nan)
        self._told: Sales | None = None
        self._forecast = first

    def record(self, day: int, sold: float, left: float) -> None:
        """What the shelf sold that day, and had left at its end."""
        if abs(sold - self._sold[day]) > TOLERANCE:  # A day with no record stays so.
            self._sold[day] = sold
        self._left[day] = left

    def forecast(self, morning: int) -> Forecast:
        """For that morning."""
        name = self._item.name
        left = self._left.copy()
        left[morning:] = np.inf
        recorded = self._item.sales
        # What the real shelf had left says nothing of this one.
        counted = np.where(np.isnan(left), by_day(recorded.leftovers.get(name), len(left)), np.nan)
        sales = dataclasses.replace(recorded, quantities={name: self._sold.copy()}, leftovers={name: counted})
        history = with_leftovers(sales, name, left, has_a_target=self._item.settings.fill_rate is not None)
        if self._told is None or not _go_alike(self._told, history, name):
            self._told = history
            self._forecast = self._forecasting.of(history, name, self._horizon)
        return self._forecast


def _go_alike(first: Sales, second: Sales, item: str) -> bool:
    """Whether a forecast could not tell two histories apart."""
    return (
        np.array_equal(first.quantities[item], second.quantities[item], equal_nan=True)
        and np.array_equal(first.sold_out[item], second.sold_out[item])
        and np.array_equal(first.leftovers[item] > 0, second.leftovers[item] > 0)
    )
