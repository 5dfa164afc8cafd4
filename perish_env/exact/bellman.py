"""The Bellman operator T of one problem over one space, shared among threads."""

import itertools
import math
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from perish_env.common import progress
from perish_env.common.compiled import Reals
from perish_env.exact import sweep
from perish_env.exact.space import Space
from perish_env.grid import Grid

Part = TypeVar("Part")
Result = TypeVar("Result")

_STATE_ACTIONS_A_THREAD = 200_000  # Below this, waking a thread costs more than it saves.
_SECONDS_BETWEEN_REFRESHES = 1.0
_STATE_ACTIONS_UNINTERRUPTED = 50_000_000


class Bellman:
    """T, which runs backwards through one whole cycle.

    Attributes:
        kernel, table: The orders of the last sweep in CHOOSE mode, as a rule and by day and rank.
        scale: The size of a period's cost, which sets what counts as round-off.
    """

    def __init__(self, grid: Grid, space: Space, threads: int, pool: ThreadPoolExecutor) -> None:
        self.grid, self.space, self._pool = grid, space, pool
        self._threads = max(min(threads, space.state_actions // _STATE_ACTIONS_A_THREAD), 1)
        self._shares = _shares(space, self._threads)
        self.kernel, self.table = space.new_table(grid.days)
        self._buffers = [np.zeros(space.states) for _ in range(min(grid.days, 2))]
        shelf_entries = grid.lifetime - 1
        self._shape = sweep.Shape(space.counts, space.largest_entry, shelf_entries, space.largest_entry, space.size)
        self._all_orders = self._shape._replace(largest_order=min(space.largest_entry, grid.largest_allowed))
        self._has_lifo_pass = grid.has_lifo and shelf_entries > 0
        self._averaged = np.empty(space.states if self._has_lifo_pass else 0)
        self._mirror = space.ranks_in(space, shelf_entries) if self._has_lifo_pass else np.zeros(0, np.int64)

        shelf = np.arange(min(space.largest_position, (grid.lifetime + 1) * space.largest_entry) + 1, dtype=np.int64)
        within = np.minimum(shelf, grid.width - 1)
        fifo_cdf, lifo_cdf = grid.fifo.cdf.take(within, axis=1), grid.lifo.cdf.take(within, axis=1)
        left_over = grid.demand.left_over.take(within, axis=1) + (shelf - within)
        newsvendor = (grid.holding + grid.overage) * left_over + grid.underage * grid.demand.short.take(within, axis=1)
        self.scale = float(np.abs(newsvendor).max()) + grid.fixed
        orders = np.arange(space.largest_entry + 1, dtype=np.int64)
        is_allowed = grid.allows(np.zeros((1, grid.size), np.int64), orders, int(np.argmax(grid.order_days)))[0]
        ordering = np.where(is_allowed, grid.fixed * (orders > 0), sweep.FORBIDDEN)
        self._costs = [
            sweep.Costs(fifo_cdf[day], newsvendor[day], grid.overage * lifo_cdf[day], ordering, 1e-14 * self.scale)
            for day in range(grid.days)
        ]
        free = np.zeros(shelf.size)
        self._lifo_costs = [sweep.Costs(cdf, free, free, np.zeros(orders.size), 0.0) for cdf in lifo_cdf]

    def apply(self, values: Reals, mode: int) -> Reals:
        """TV, in a buffer that the next call overwrites."""
        for day in reversed(range(self.grid.days)):
            results = self._buffers[day % 2]
            self._sweep_day(day, mode, values, results, self._all_orders)
            values = results
        return values

    def by_day(self, values: Reals) -> Reals:
        """For each day, the least cost until the end of the cycle, and ``values`` after that."""
        results = np.empty((self.grid.days, self.space.states))
        for day in reversed(range(self.grid.days)):
            self._sweep_day(day, sweep.MINIMISE, values, results[day], self._all_orders)
            values = results[day]
        return results

    def extend(self, values: Reals, largest_order: int) -> Iterator[None]:
        """From day 0's values where no entry is above ``largest_order``, find all others' under orders up to it.

        Each period back in time is then known for one more of the oldest entries at any size. It yields after each.
        """
        periods = math.ceil(self.space.size / self.grid.days) * self.grid.days
        source, results = values, self._buffers[0]
        for period in range(periods):
            shape = self._shape._replace(largest_order=largest_order, first_limited=period)
            self._sweep_day(self.grid.day_after(0, periods - 1 - period), sweep.MINIMISE, source, results, shape)
            source, results = results, source
            yield
        if source is not values:
            values[:] = source

    def _sweep_day(self, day: int, mode: int, values: Reals, results: Reals, shape: sweep.Shape) -> None:
        choices = self.table[day]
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

    def relax(self, values: Reals, swept: Reals, damping: float) -> tuple[float, float]:
        """Take a damped step that keeps the empty shelf's value at zero. Returns bounds on the cost."""
        edges = [values.size * part // self._threads for part in range(self._threads + 1)]
        parts, shift = [slice(*pair) for pair in itertools.pairwise(edges)], swept[0] - values[0]
        ranges = self._share(lambda part: sweep.relax(values[part], swept[part], damping, shift), parts)
        return min(low for low, _ in ranges) / self.grid.days, max(high for _, high in ranges) / self.grid.days

    def _walk(self, work: sweep.Pass, costs: sweep.Costs, shape: sweep.Shape) -> None:
        self._share(lambda share: sweep.walk(work, costs, shape, share), self._shares)

    def _share(self, work: Callable[[Part], Result], parts: list[Part]) -> list[Result]:
        """Run ``work`` on every part, in any order: each thread takes the next one when it is free."""
        waiting = iter(parts)

        def take_parts() -> list[Result]:
            return [work(part) for part in waiting]

        # This thread joins in, unless that would keep it from Ctrl-C for long.
        joins = self.space.state_actions < _STATE_ACTIONS_UNINTERRUPTED
        others = [self._pool.submit(take_parts) for _ in range(self._threads - joins)]
        try:
            results = take_parts() if joins else []
            while not joins and wait(others, _SECONDS_BETWEEN_REFRESHES).not_done:
                progress.refresh()
            for other in others:
                results += other.result()
        except KeyboardInterrupt:
            for share in self._shares:  # A walk that is left with nothing of its own ends at once.
                share.rows[:] = share.shelves[:] = False
            raise
        return results


def _solve_newsvendor(work: sweep.Pass, costs: sweep.Costs, largest_order: int) -> None:
    """Where the state is empty, the order is the oldest stock."""
    totals = costs.newsvendor[: largest_order + 1] + costs.ordering[: largest_order + 1]
    work.choices[:] = np.argmax(totals <= totals.min() + costs.tie)
    work.results[:] = work.values + totals.min()


def _shares(space: Space, threads: int) -> list[sweep.Share]:
    """The parts of a pass, largest first."""
    entries, totals = np.arange(space.largest_entry + 1), np.arange(space.largest_position + 1)
    if threads == 1 or space.size <= 2:  # The rows form a single line of descent, so share out the totals.
        return [sweep.Share(entries >= 0, totals // 8 % threads == part) for part in range(threads)]
    # Ever smaller parts let the threads finish together.
    work = space.counts[space.size, space.largest_position - entries]
    left = work[::-1].cumsum()[::-1] / work.sum()
    parts = np.floor(-np.log(np.maximum(left, 0.03 / threads)) * 2 * threads)
    return [sweep.Share(parts == part, totals >= 0) for part in np.unique(parts)]
