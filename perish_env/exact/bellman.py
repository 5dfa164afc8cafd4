"""The Bellman operator T of one problem over one space, shared among threads."""

import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from perish_env.common.compiled import Reals
from perish_env.engine.grid import Grid
from perish_env.exact import sweep
from perish_env.exact.operator import Operator
from perish_env.exact.space import Space


class Bellman(Operator):
    """T by the walk of ``sweep``, where every unit arrives fresh."""

    def __init__(self, grid: Grid, space: Space, discount: float, threads: int, pool: ThreadPoolExecutor) -> None:
        super().__init__(grid, space, discount, threads, pool)
        self._shares = _shares(space, self._threads)
        shelf_entries = grid.lifetime - 1
        self._shape = sweep.Shape(space.counts, space.largest_entry, shelf_entries, space.largest_entry, space.size)
        self._all_orders = self._shape._replace(largest_order=min(space.largest_entry, grid.largest_allowed))
        self._has_lifo_pass = grid.has_lifo and shelf_entries > 0
        self._averaged = np.empty(space.states if self._has_lifo_pass else 0)
        self._mirror = space.ranks_in(space, shelf_entries) if self._has_lifo_pass else np.zeros(0, np.int64)

        shelf = np.arange(min(space.largest_position, (grid.lifetime + 1) * space.largest_entry) + 1, dtype=np.int64)
        within = np.minimum(shelf, grid.width - 1)
        fifo_cdf = grid.fifo.cdf.take(within, axis=1)
        lifo_cdf = grid.lifo.cdf.take(within, axis=1)
        left_over, short = grid.demand.left_and_short(shelf.size - 1)
        newsvendor = (grid.holding + grid.overage) * left_over + grid.underage * short
        self.scale = float(np.abs(newsvendor).max()) + grid.fixed
        ordering = self._ordering_costs
        self._costs = [
            sweep.Costs(fifo_cdf[day], newsvendor[day], grid.overage * lifo_cdf[day], ordering, 1e-14 * self.scale)
            for day in range(grid.days)
        ]
        free = np.zeros(shelf.size)
        self._lifo_costs = [sweep.Costs(cdf, free, free, 0 * ordering, 0.0) for cdf in lifo_cdf]

    def extend(self, values: Reals, largest_order: int) -> Iterator[None]:
        """From a lap's first values where no entry is above ``largest_order``, find all others' under orders up to it.

        Each period back in time is then known for one more of the oldest entries at any size. It yields after each.
        """
        chain = self.grid.chain
        periods = math.ceil(self.space.size / chain.lap) * chain.lap
        source = values
        results = self._buffers[0]
        for period in range(periods):
            shape = self._shape._replace(largest_order=largest_order, first_limited=period)
            for day, row in zip(chain.stages[(periods - 1 - period) % chain.lap], results, strict=True):
                self._sweep_day(day, sweep.MINIMISE, self._after(day, source), row, shape)
            source, results = results, source
            yield
        np.subtract(source, source[:, :1].copy(), out=values)  # The bounds take the empty shelf's value to be zero.

    def _sweep_day(self, day: int, mode: int, values: Reals, results: Reals, shape: sweep.Shape | None = None) -> None:
        choices = self.table[day]
        shape = shape or self._all_orders
        if self._has_lifo_pass:
            average = sweep.Pass(sweep.AVERAGE, values, self._averaged, choices, self._mirror)
            self._walk(average, self._lifo_costs[day], self._shape)
            values = self._averaged
        if not self.grid.order_days[day]:
            shape = shape._replace(largest_order=0)
        work = sweep.Pass(mode, values, results, choices, self._mirror)
        if self.space.size == 0:
            _solve_newsvendor(work, self._costs[day], shape.largest_order)
        else:
            self._walk(work, self._costs[day], shape)

    def _walk(self, work: sweep.Pass, costs: sweep.Costs, shape: sweep.Shape) -> None:
        self._share(lambda share: sweep.walk(work, costs, shape, share), self._shares)

    def _stop(self) -> None:
        for share in self._shares:  # A walk that is left with nothing of its own ends at once.
            share.rows[:] = share.shelves[:] = False


def _solve_newsvendor(work: sweep.Pass, costs: sweep.Costs, largest_order: int) -> None:
    """Where the state is empty, the order is the oldest stock."""
    totals = costs.newsvendor[: largest_order + 1] + costs.ordering[: largest_order + 1]
    work.choices[:] = np.argmax(totals <= totals.min() + costs.tie)
    work.results[:] = work.values + totals.min()


def _shares(space: Space, threads: int) -> list[sweep.Share]:
    """The parts of a pass, largest first."""
    entries = np.arange(space.largest_entry + 1)
    totals = np.arange(space.largest_position + 1)
    if threads == 1 or space.size <= 2:  # The rows form a single line of descent, so share out the totals.
        return [sweep.Share(entries >= 0, totals // 8 % threads == part) for part in range(threads)]
    # Ever smaller parts let the threads finish together.
    work = space.counts[space.size, space.largest_position - entries]
    left = work[::-1].cumsum()[::-1] / work.sum()
    parts = np.floor(-np.log(np.maximum(left, 0.03 / threads)) * 2 * threads)
    return [sweep.Share(parts == part, totals >= 0) for part in np.unique(parts)]
