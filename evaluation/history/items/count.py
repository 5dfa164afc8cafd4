"""What the user says of an item's stock."""

from typing import NamedTuple

import numpy as np


class Count(NamedTuple):
    """None stands for what was left out.

    Attributes:
        by_age: The units from oldest to newest.
        total: All of them, where their ages are not known.
        under_way: The orders that arrive today, tomorrow and so on.
        on: The day of the count.
    """

    by_age: tuple[float, ...] | None = None
    total: float | None = None
    under_way: tuple[float, ...] | None = None
    on: np.datetime64 | None = None

    @property
    def has_stock(self) -> bool:
        """Whether it gives the stock in either way."""
        return self.by_age is not None or self.total is not None

    @property
    def units(self) -> float:
        """All of the stock."""
        return sum(self.by_age or ()) if self.total is None else self.total

    def checked(self, lifetime: int) -> "Count":
        """Itself, unless its parts disagree."""
        if self.total and lifetime == 1:
            raise ValueError(f"with a lifetime of 1 nothing lasts the night, so stock_total cannot be {self.total:g}")
        if self.by_age is not None and self.total is not None and abs(sum(self.by_age) - self.total) > 1e-6:
            raise ValueError(
                f"its stock by age adds up to {sum(self.by_age):g}, and stock_total is {self.total:g}: give one of them"
            )
        return self


class StockFlags(NamedTuple):
    """The flags of a count, as they were typed, and the order of day and month in dates."""

    stock: str | None = None
    total: float | None = None
    counted_on: str | None = None
    date_order: str | None = None
