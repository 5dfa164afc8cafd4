"""Demand summed over consecutive periods, kept to the range where it has any probability."""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from perish_env.common.compiled import Reals
from perish_env.demand import convolve
from perish_env.engine.day_chain import DayChain
from perish_env.engine.grid import Grid
from perish_env.errors import TooLargeError

_NEGLIGIBLE = 1e-15  # Of the largest probability; just above the noise of a Fourier transform.


class Sum(NamedTuple):
    """P(total = low), P(total = low + 1), ..."""

    low: int
    mass: Reals

    def add_to(self, table: Reals) -> Reals:
        """Add these probabilities to a table that starts at zero."""
        table[self.low : self.low + self.mass.size] += self.mass
        return table

    def cdf(self, size: int) -> Reals:
        """P(total ≤ k) for k below ``size``."""
        return np.cumsum(self.add_to(np.zeros(size)))


def running_sums(grid: Grid, day: int, periods: int, size: int, budget: float = math.inf) -> Iterator[Sum]:
    """The part below ``size`` of the demand of 1, 2, ... periods from ``day``. It ends early once that is empty.

    It raises TooLargeError before its work passes ``budget``.
    """
    chain = grid.chain
    by_day = {day: Sum(0, np.ones(1))}  # The joint law of the total so far and the day that comes next.
    work = 0.0
    for _ in range(periods):
        added = {}
        for today, total in by_day.items():
            lowest = int(grid.demand.lowest[today])
            low = total.low + lowest
            mass = grid.demand.days[today][lowest:]
            if low >= size or total.mass.sum() < _NEGLIGIBLE:
                continue
            points = total.mass.size, min(mass.size, size - low)
            work += 20_000 + min(math.prod(points) / 4, 5e6 + 250 * sum(points))  # Directly, or by Fourier transform.
            if work > budget:
                raise TooLargeError(
                    f"adding up demand over {periods} periods would take too long: use a larger step or a shorter cycle"
                )
            added[today] = _trimmed(low, convolve(total.mass, mass, size - low))
        if not added:
            yield Sum(0, np.zeros(0))
            return
        by_day = _on_the_next_days(chain, added)
        first, *others = added.values()
        yield _mixtures([first, *others], np.ones((1, len(added))))[0] if others else first


def _trimmed(low: int, mass: Reals) -> Sum:
    kept = np.flatnonzero(mass >= _NEGLIGIBLE * mass.max())
    return Sum(low + int(kept[0]), mass[kept[0] : kept[-1] + 1])


def _on_the_next_days(chain: DayChain, by_day: dict[int, Sum]) -> dict[int, Sum]:
    """From the joint law of a total and today, that of the total and tomorrow."""
    if chain.is_cycle:
        return {chain.after(today, 0.0): total for today, total in by_day.items()}
    chances = chain.transitions[list(by_day)]
    tomorrows = np.flatnonzero(chances.any(axis=0))
    return dict(zip(tomorrows.tolist(), _mixtures(list(by_day.values()), chances[:, tomorrows].T), strict=True))


def _mixtures(sums: list[Sum], weights: Reals) -> list[Sum]:
    """The weighted total of ``sums``, for each row of weights."""
    low = min(part.low for part in sums)
    table = np.zeros((len(sums), max(part.low + part.mass.size for part in sums) - low))
    for row, part in zip(table, sums, strict=True):
        Sum(part.low - low, part.mass).add_to(row)
    return [Sum(low, mass) for mass in weights @ table]
