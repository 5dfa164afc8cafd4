"""Relative value iteration for the least long-run average cost.

For any values V, the least and greatest of TV − V bound the optimum, and the policy that is greedy for V costs
no more than the upper one. Every state can reach the empty shelf, so the bounds meet. Where demand cycles, T
runs backwards through one whole cycle.
"""

import contextlib
import itertools
import math
import os
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from perish_env import caps
from perish_env.common import progress
from perish_env.common.compiled import Integers, Kernel, Reals, default_threads
from perish_env.errors import NotConvergedError, TooLargeError
from perish_env.exact import sweep
from perish_env.exact.space import Space
from perish_env.grid import FIFO, LIFO, Grid

MAX_STATE_ACTIONS = 50_000_000_000
MEMORY_LIMIT = 4.0  # GB, unless the user gives more.
MAX_SWEEPS = 100_000
_DAMPING = 0.8  # Undamped iteration never settles on a periodic chain, which LIFO often gives.
_STATE_ACTIONS_A_THREAD = 200_000  # Below this, waking a thread costs more than it saves.
_STATE_ACTIONS_UNINTERRUPTED = 50_000_000


class Solution(NamedTuple):
    """A policy as a table by day and rank, and bounds that hold for both its cost and the optimum."""

    space: Space
    kernel: Kernel
    table: Integers
    bounds: tuple[float, float]
    converged: bool
    sweeps: int


def space_for(grid: Grid, largest_entry: int = 0) -> Space:
    """The states that an optimal policy can reach, from those whose entries are within ``largest_entry``."""
    top = max(caps.largest_order(grid), largest_entry)
    cap = min(caps.largest_position(grid), (grid.size + 1) * top)
    return Space(grid.size, min(top, cap), cap)


def memory_needed(grid: Grid, space: Space) -> int:
    """Bytes for a solve: two arrays of values and a table a day, and more for a cycle and for LIFO."""
    return 8 * space.states * (2 + grid.days + (grid.days > 1) + 2 * grid.has_lifo)


def _machine_memory() -> float:
    """The bytes of the machine or its container, where they can be read."""
    limit = math.inf
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(ValueError, OSError):
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit


def check_size(
    grid: Grid, space: Space, memory_limit: float = MEMORY_LIMIT, most_state_actions: int = MAX_STATE_ACTIONS
) -> None:
    """Refuse a solve that would not fit in ``memory_limit`` GB or in the machine, or would take too long."""
    needed, work = memory_needed(grid, space), space.state_actions * grid.days
    limit = min(memory_limit * 1e9, 0.8 * _machine_memory())
    if needed > limit or work > most_state_actions:
        possible = needed <= 0.8 * _machine_memory() and work <= most_state_actions
        raise TooLargeError(
            f"the exact optimum needs {Decimal(space.states * grid.days):.3g} states, {Decimal(work):.3g} pairs "
            f"of state and order and {Decimal(needed) / 10**9:.3g} GB, and the limits are "
            f"{most_state_actions:.3g} pairs and {limit / 1e9:.3g} GB: use a larger step, a shorter lifetime or "
            f"lead_time, or set max_order or max_position{', or raise memory_limit' if possible else ''}"
        )


class _Sweeper:
    """The operator T, shared among threads."""

    def __init__(self, grid: Grid, space: Space, threads: int, pool: ThreadPoolExecutor) -> None:
        self.grid, self.space, self.pool = grid, space, pool
        self.shelf_entries = grid.lifetime - 1
        self.threads = max(min(threads, space.state_actions // _STATE_ACTIONS_A_THREAD), 1)
        self.shares = _shares(space, self.threads)
        self.kernel, self.table = space.new_table(grid.days)
        self.buffers = [np.empty(space.states) for _ in range(min(grid.days, 2))]
        self.lifo_pass = grid.has_lifo and self.shelf_entries > 0
        self.averaged = np.empty(space.states if self.lifo_pass else 0)
        self.mirror = (
            sweep.mirror_ranks(space.counts, space.top, self.shelf_entries) if self.lifo_pass else np.zeros(0, np.int64)
        )
        shelf = np.arange(min(space.cap, (grid.lifetime + 1) * space.top) + 1)
        within = np.minimum(shelf, grid.width - 1)
        self.cdf = np.ascontiguousarray(grid.cdf[:, :, within])
        left_over = grid.left_over[:, within] + (shelf - within)
        self.newsvendor = np.ascontiguousarray(
            (grid.holding + grid.overage) * left_over + grid.underage * grid.short[:, within]
        )
        self.expiry = grid.overage * self.cdf[LIFO]
        self.nothing = np.zeros(shelf.size)
        self.scale = float(np.abs(self.newsvendor).max()) + grid.fixed

    def share(self, work: Callable[[Any], Any], parts: list[Any]) -> list[Any]:
        """Run ``work`` on every part, in any order: each thread takes the next one when it is free."""
        waiting = iter(parts)

        def take_parts() -> list[Any]:
            return [work(part) for part in waiting]

        # This thread joins in, unless that would keep it from Ctrl-C for long.
        joins = self.space.state_actions < _STATE_ACTIONS_UNINTERRUPTED
        others = [self.pool.submit(take_parts) for _ in range(self.threads - joins)]
        try:
            return [*(take_parts() if joins else []), *(result for other in others for result in other.result())]
        except KeyboardInterrupt:
            for rows, shelves in self.shares:  # A walk that is left with nothing of its own ends at once.
                rows[:] = shelves[:] = False
            raise

    def _walk(self, mode: int, day: int, values: Reals, results: Reals) -> Reals:
        grid, space = self.grid, self.space
        costs = (
            (self.cdf[LIFO, day], self.nothing, self.nothing, 0.0, 0.0)
            if mode == sweep.AVERAGE
            else (self.cdf[FIFO, day], self.newsvendor[day], self.expiry[day], grid.fixed, 1e-14 * self.scale)
        )
        largest = space.top if mode == sweep.AVERAGE else min(space.top, grid.max_order)
        shape = (space.counts, space.top, largest, self.shelf_entries)
        arguments: tuple[Any, ...] = (mode, values, results, self.table[day], self.mirror, *costs, *shape)
        self.share(lambda mine: sweep.walk(*arguments, *mine), self.shares)
        return results

    def apply(self, values: Reals, mode: int) -> Reals:
        """TV, in a buffer that the next call overwrites."""
        for day in reversed(range(self.grid.days)):
            results = self.buffers[day % 2]
            if self.space.size == 0:  # The order is the oldest stock, so this is the newsvendor's problem.
                costs = self.newsvendor[day, : min(self.space.top, self.grid.max_order) + 1].copy()
                costs[1:] += self.grid.fixed
                self.table[day] = np.argmax(costs <= costs.min() + 1e-14 * self.scale)
                results[:] = values + costs.min()
            else:
                if self.lifo_pass:
                    values = self._walk(sweep.AVERAGE, day, values, self.averaged)
                self._walk(mode, day, values, results)
            values = results
        return values

    def relax(self, values: Reals, swept: Reals, damping: float) -> tuple[float, float]:
        """Take a damped step that keeps the empty shelf's value at zero. Returns bounds on the cost."""
        edges = [values.size * part // self.threads for part in range(self.threads + 1)]
        shift = swept[0] - values[0]
        lows, highs = zip(
            *self.share(
                lambda part: sweep.relax(values[part], swept[part], damping, shift),
                [slice(*pair) for pair in itertools.pairwise(edges)],
            ),
            strict=True,
        )
        return min(lows) / self.grid.days, max(highs) / self.grid.days


def _shares(space: Space, threads: int) -> list[tuple[np.ndarray, np.ndarray]]:
    """The parts of a pass, largest first: which newest entries of a row, and which shelf totals, each one has."""
    entries, totals = np.arange(space.top + 1), np.arange(space.cap + 1)
    if threads == 1 or space.size <= 2:  # The rows form a single line of descent, so share out the totals.
        return [(entries >= 0, totals // 8 % threads == part) for part in range(threads)]
    # Ever smaller parts let the threads finish together.
    work = space.counts[space.size, space.cap - entries]
    left = work[::-1].cumsum()[::-1] / work.sum()
    parts = np.floor(-np.log(np.maximum(left, 0.03 / threads)) * 2 * threads)
    return [(parts == part, totals >= 0) for part in np.unique(parts)]


def solve(
    grid: Grid, space: Space, tolerance: float, time_limit: float | None = None, threads: int | None = None
) -> Solution:
    """Iterate until the bounds are within ``tolerance`` of each other, relative to the cost, or time is up."""
    deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
    threads = threads or default_threads()
    # Plain threads, not OpenMP's, which would hang any process that is forked afterwards.
    with ThreadPoolExecutor(threads) as pool, progress.task("solving") as update:
        sweeper = _Sweeper(grid, space, threads, pool)
        values, offset = np.zeros(space.states), grid.purchase_of_demand
        mode = sweep.MINIMISE
        for sweeps in range(1, MAX_SWEEPS + 1):
            low, high = sweeper.relax(values, sweeper.apply(values, mode), _DAMPING)
            noise = 1e-13 * sweeper.scale
            wanted = max(tolerance * min(abs(low), abs(low + offset)), noise)
            converged, late = high - low <= wanted, time.monotonic() > deadline
            update(0, f"sweep {sweeps}: the optimum is between {low + offset:.9g} and {high + offset:.9g}")
            if mode == sweep.CHOOSE and (converged or late):
                bounds = (low + offset - noise, high + offset + noise)
                return Solution(space, sweeper.kernel, sweeper.table, bounds, converged, sweeps)
            # Recording the orders is slower, so only the last sweep does it.
            mode = sweep.CHOOSE if converged or late else sweep.MINIMISE
    raise NotConvergedError(
        f"after {MAX_SWEEPS:,} sweeps the optimum is only known to lie between {low + offset:.9g} and "
        f"{high + offset:.9g}: use a larger tolerance, or a time_limit to get the best policy so far"
    )
