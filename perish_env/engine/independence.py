"""Keeping a rule's random numbers apart from the demand.

Demand comes from ``default_rng(seed)``, as in the environment. That is also the first generator that a user thinks of,
and a coin from it would be today's demand.
"""

import contextlib
from collections.abc import Iterable, Iterator

import numpy as np

from perish_env.common.compiled import Integers
from perish_env.engine import dynamics
from perish_env.engine.grid import Grid

_OTHER_STREAM = 0x9E3779B97F4A7C15F39CC0605CEDC834  # Any even number of 128 mixed bits: an increment must stay odd.
_BEYOND_CHANCE = 5  # In a long run this is seven standard deviations.


def on_the_same_streams(theirs: Iterable[object], ours: Iterable[np.random.Generator]) -> list[np.random.PCG64]:
    """Those of ``theirs`` that have a seed of ``ours``, however much either has drawn. Its increment tells."""
    increments = {generator.bit_generator.state["state"]["inc"] for generator in ours}
    sources = {
        generator.bit_generator if isinstance(generator, np.random.Generator) else generator for generator in theirs
    }
    alike = [source for source in sources if isinstance(source, np.random.PCG64)]
    return [source for source in alike if source.state["state"]["inc"] in increments]


@contextlib.contextmanager
def on_other_streams(sources: list[np.random.PCG64]) -> Iterator[None]:
    """Within this, they give other numbers. One that is not drawn from is left as it was."""
    _switch_streams(sources)
    try:
        yield
    finally:
        _switch_streams(sources)


def _switch_streams(sources: list[np.random.PCG64]) -> None:
    for source in sources:
        state = source.state
        state["state"]["inc"] ^= _OTHER_STREAM
        source.state = state


class ForesightTest:
    """Finds a rule whose orders move with the same period's demand, as when it drew its coins in advance.

    The change of order times the demand's excess over its mean has mean zero, given the past. The sum M of those terms
    is a martingale. With V the sum of their squares and of their conditional variances, M/√V is compared with 5.
    """

    def __init__(self, grid: Grid) -> None:
        self._demand = grid.demand
        self._sum = 0.0
        self._variation = 0.0

    def finds_it(self, orders: Integers, demands: Integers) -> bool:
        """Add a stretch of periods, and say whether all so far are beyond chance."""
        days = demands[:-1, dynamics.TOMORROW]
        excess = demands[1:, dynamics.FIFO] + demands[1:, dynamics.LIFO] - self._demand.means[days]
        changes = np.diff(orders).astype(float)
        self._sum += changes @ excess
        self._variation += changes**2 @ (excess**2 + self._demand.deviations[days] ** 2)
        return bool(self._sum**2 > _BEYOND_CHANCE**2 * self._variation)
