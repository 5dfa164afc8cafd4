"""One stream of demand as the tables that compiled loops read."""

from functools import cached_property

import numpy as np

from perish_env.common.compiled import Integers, Reals

NEGLIGIBLE = 1e-30  # A probability that no sum can notice.


class DemandTable:
    """Each table is indexed by day and by k, which runs up to ``width`` − 1. It is made when first needed.

    Attributes:
        days: For each day, P(D = k) up to that day's largest demand.
        means: Each day's mean.
    """

    def __init__(self, days: list[Reals], width: int) -> None:
        self.days = days
        self.width = width
        self.means = np.array([mass @ np.arange(mass.size) for mass in days])

    @cached_property
    def deviations(self) -> Reals:
        """Each day's standard deviation."""
        days = zip(self.days, self.means, strict=True)
        return np.sqrt([mass @ (np.arange(mass.size) - mean) ** 2 for mass, mean in days])

    @cached_property
    def mass(self) -> Reals:
        """P(D = k)."""
        table = np.zeros((len(self.days), self.width))
        for day, mass in enumerate(self.days):
            table[day, : mass.size] = mass
        return table

    @cached_property
    def above(self) -> Reals:
        """P(D > k). Summed from the far end, so that small tails stay accurate."""
        table = np.zeros_like(self.mass)
        table[:, :-1] = np.cumsum(self.mass[:, :0:-1], axis=1)[:, ::-1]
        return table

    @cached_property
    def cdf(self) -> Reals:
        """P(D ≤ k), which is exactly 1 from the largest demand on."""
        return np.where(self.above > 0, np.minimum(np.cumsum(self.mass, axis=1), 1), 1.0)

    @cached_property
    def lowest(self) -> Integers:
        """Each day's lowest demand that is worth counting."""
        return np.argmax(self.cdf > NEGLIGIBLE, axis=1).astype(np.int64)

    @cached_property
    def spread(self) -> int:
        """The most grid points from a day's lowest demand to its largest."""
        return int(max(mass.size - lowest for mass, lowest in zip(self.days, self.lowest, strict=True)))

    @cached_property
    def left_over(self) -> Reals:
        """E(k − D)+."""
        return np.cumsum(self.cdf, axis=1) - self.cdf

    @cached_property
    def short(self) -> Reals:
        """E(D − k)+."""
        return np.ascontiguousarray(np.cumsum(self.above[:, ::-1], axis=1)[:, ::-1])

    def left_and_short(self, largest: int) -> tuple[Reals, Reals]:
        """``left_over`` and ``short`` for k up to ``largest``, which may lie beyond all demand."""
        shelves = np.arange(largest + 1, dtype=np.int64)
        within = np.minimum(shelves, self.width - 1)
        return self.left_over.take(within, axis=1) + (shelves - within), self.short.take(within, axis=1)

    def guide(self, cells: int) -> Integers:
        """Where ``dynamics.invert`` starts to look, by day and for each of so many cells of [0, 1)."""
        edges = np.arange(cells) / cells
        return np.array([np.searchsorted(cdf, edges, "right") for cdf in self.cdf], np.int64)
