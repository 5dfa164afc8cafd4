"""The Bellman operator T of one problem over one space, shared among threads."""

import functools
import itertools
import math
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor

import numpy as np

from perish_env.common.compiled import Reals
from perish_env.engine.grid import Grid
from perish_env.exact import sweep
from perish_env.exact.operator import Operator
from perish_env.exact.space import Space

_PARTS_A_THREAD = 4


class Bellman(Operator):
    """T by the walk of ``sweep``, where every unit arrives fresh."""

    def __init__(self, grid: Grid, space: Space, discount: float, threads: int, pool: ThreadPoolExecutor) -> None:
        super().__init__(grid, space, discount, threads, pool)
        self._shares = _shares(space, self._threads)
        shelf_entries = grid.lifetime - 1
        self._shape = sweep.Shape(space.counts, space.largest_entry, shelf_entries, space.largest_entry, space.size)
        self._all_orders = self._shape._replace(largest_order=min(space.largest_entry, grid.largest_allowed))
        self._lifo = _LifoPass(grid, space, self._threads) if grid.has_lifo and shelf_entries else None

        shelf = np.arange(min(space.largest_position, (grid.lifetime + 1) * space.largest_entry) + 1, dtype=np.int64)
        within = np.minimum(shelf, grid.width - 1)
        fifo_cdf = grid.fifo.cdf.take(within, axis=1)
        lifo_cdf = grid.lifo.cdf.take(within, axis=1)
        left_over, short = grid.demand.left_and_short(shelf.size - 1)
        newsvendor = (grid.holding + grid.overage) * left_over + grid.underage * short
        self.scale = float(np.abs(newsvendor).max()) + grid.fixed
        ordering = self._ordering_costs
        self._costs = [
            sweep.DayCosts(fifo_cdf[day], newsvendor[day], grid.overage * lifo_cdf[day], ordering, 1e-14 * self.scale)
            for day in range(grid.days)
        ]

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
        if self._lifo is not None:
            self._share(functools.partial(self._lifo.average, day, values), self._lifo.parts)
            values = self._lifo.results
        if not self.grid.order_days[day]:
            shape = shape._replace(largest_order=0)
        work = sweep.Pass(mode, values, results, choices)
        if self.space.size == 0:
            _solve_newsvendor(work, self._costs[day], shape.largest_order)
        else:
            self._share(lambda share: sweep.walk(work, self._costs[day], shape, share), self._shares)

    def _stop(self) -> None:
        for share in self._shares:  # A walk that is left with nothing of its own ends at once.
            share.rows[:] = share.shelves[:] = False
        if self._lifo is not None:
            self._lifo.is_going[0] = False


class _LifoPass:
    """W, the expected value after LIFO demand. Each of its ``parts`` is a range of the sets of orders under way."""

    def __init__(self, grid: Grid, space: Space, threads: int) -> None:
        shelf_entries = grid.lifetime - 1
        under_way = Space(space.size - shelf_entries, space.largest_entry, space.largest_position)
        self._budgets = space.largest_position - under_way.positions().astype(np.int64)
        shelves = space.counts[shelf_entries, self._budgets]
        self._edges = np.append(0, shelves.cumsum())
        count = 1 if threads == 1 else _PARTS_A_THREAD * threads
        edges = np.unique(np.searchsorted(self._edges, np.linspace(0, space.states, count + 1)))
        self.parts = [slice(*pair) for pair in itertools.pairwise(edges.tolist())]
        self._room = sweep.room_for_averages(space.states)
        self.results = self._room[: space.states]
        self.is_going = np.ones(1, bool)

        totals = min(space.largest_position, shelf_entries * space.largest_entry) + 1
        padding = ((0, 0), (0, max(totals - grid.width, 0)))
        mass = np.pad(grid.lifo.mass, padding)[:, :totals]
        at_least = mass + np.pad(grid.lifo.above, padding)[:, :totals]
        sums = space.sums[:shelf_entries]
        self._days = [
            sweep.Lifo(mass[day].copy(), at_least[day], sums, space.largest_entry, self.is_going)
            for day in range(grid.days)
        ]

    def average(self, day: int, values: Reals, part: slice) -> None:
        """Write this part of ``results``."""
        edges = self._edges[part.start : part.stop + 1]
        sweep.average(self._days[day], values, self._room, edges, self._budgets[part])


def _solve_newsvendor(work: sweep.Pass, costs: sweep.DayCosts, largest_order: int) -> None:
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
