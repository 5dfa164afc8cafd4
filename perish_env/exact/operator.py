"""What the Bellman operators share: the days, the discount, the damped step and the threads."""

import itertools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

import numpy as np

from perish_env.common import progress
from perish_env.common.compiled import Reals
from perish_env.engine.grid import Grid
from perish_env.exact import sweep
from perish_env.exact.space import Space

Part = TypeVar("Part")
Result = TypeVar("Result")

_STATE_ACTIONS_A_THREAD = 200_000  # Below this, waking a thread costs more than it saves.
_SECONDS_BETWEEN_LOOKS = 1.0
_STATE_ACTIONS_UNINTERRUPTED = 50_000_000


class Operator:
    """T, which runs backwards through one lap of the days. A purchase is charged when the unit is sold or wasted.

    Under a discount γ that puts off its payment, so each period also charges the interest: (1 − γ)·c × the next
    position.

    Values have a row for each day of a stage: one row in a cycle, and otherwise one for each regime.

    Attributes:
        kernel, table: The orders of the last sweep in CHOOSE mode, as a rule and by day and rank.
        scale: The size of a period's cost, which sets what counts as round-off.
    """

    scale: float

    def __init__(self, grid: Grid, space: Space, discount: float, threads: int, pool: ThreadPoolExecutor) -> None:
        self.grid = grid
        self.space = space
        self.discount = discount
        self._pool = pool
        self._threads = max(min(threads, space.state_actions // _STATE_ACTIONS_A_THREAD), 1)
        self.kernel, self.table = space.new_table(grid.days)
        self._buffers = [self.zeros() for _ in range(min(grid.chain.lap, 2))]
        self._expected = np.empty(0 if grid.chain.is_cycle else space.states)
        self._discounted = np.empty(space.states if discount < 1 else 0)
        rate = (1 - discount) * grid.settings.purchase
        self._interest = rate * space.positions() if rate else 0.0
        orders = np.arange(space.largest_order + 1, dtype=np.int64)
        is_allowed = grid.allows(np.zeros((1, grid.size), np.int64), orders, int(np.argmax(grid.order_days)))[0]
        fixed_costs = np.where(orders > 0, grid.fixed, 0.0)
        self._ordering_costs = np.where(is_allowed, fixed_costs, sweep.FORBIDDEN)

    def zeros(self) -> Reals:
        """Values of zero."""
        return np.zeros((len(self.grid.chain.stages[0]), self.space.states))

    def _sweep_day(self, day: int, mode: int, values: Reals, results: Reals) -> None:
        """Write the least cost of this day, and ``values`` after it."""
        raise NotImplementedError

    def _stop(self) -> None:
        """Make the threads end soon."""

    def seen_from_the_day_before(self, values: Reals) -> Reals:
        """What the next states' values add to a period's cost."""
        if self.discount == 1:
            return values
        np.multiply(values, self.discount, out=self._discounted)
        self._discounted += self._interest
        return self._discounted

    def _after(self, day: int, values: Reals) -> Reals:
        """What each next state adds to this day's cost, from the next stage's values."""
        chain = self.grid.chain
        expected = values[0] if chain.is_cycle else np.dot(chain.transitions[day], values, out=self._expected)
        return self.seen_from_the_day_before(expected)

    def _sweep_stage(self, days: list[int], mode: int, values: Reals, results: Reals) -> None:
        for row, day in enumerate(days):
            self._sweep_day(day, mode, self._after(day, values), results[row])

    def apply(self, values: Reals, mode: int) -> Reals:
        """TV, in a buffer that the next call overwrites."""
        chain = self.grid.chain
        for stage in reversed(range(chain.lap)):
            results = self._buffers[stage % 2]
            self._sweep_stage(chain.stages[stage], mode, values, results)
            values = results
        return values

    def one_period(self, days: list[int], values: Reals) -> Reals:
        """The least cost of one stage's days, with ``values`` after them. Their orders are left in ``table``."""
        results = self.zeros()
        self._sweep_stage(days, sweep.CHOOSE, values, results)
        return results

    def by_day(self, values: Reals) -> Reals:
        """For each day, the least cost until the end of the lap, and ``values`` after that."""
        table = np.empty((self.grid.days, self.space.states))
        for days in reversed(self.grid.chain.stages):
            results = table[days[0] : days[-1] + 1]
            self._sweep_stage(days, sweep.MINIMISE, values, results)
            values = results
        return table

    def relax(self, values: Reals, swept: Reals, damping: float, steps: np.ndarray | None) -> list[tuple[float, float]]:
        """Take a damped step that keeps each row's empty shelf at zero. Returns each row's range of TV − V.

        ``steps`` gets the step before its damping.
        """
        rows = range(len(values))
        return [
            self._relax_row(values[row], swept[row], damping, None if steps is None else steps[row]) for row in rows
        ]

    def _relax_row(self, values: Reals, swept: Reals, damping: float, steps: np.ndarray | None) -> tuple[float, float]:
        shift = swept[0] - values[0]
        if self._threads == 1:
            return sweep.relax(values, swept, damping, shift, steps)

        def relax_part(part: slice) -> tuple[float, float]:
            return sweep.relax(values[part], swept[part], damping, shift, None if steps is None else steps[part])

        edges = [values.size * part // self._threads for part in range(self._threads + 1)]
        ranges = self._share(relax_part, [slice(*pair) for pair in itertools.pairwise(edges)])
        return min(low for low, _ in ranges), max(high for _, high in ranges)

    def _share(self, work: Callable[[Part], Result], parts: list[Part]) -> list[Result]:
        """Run ``work`` on every part, in any order: each thread takes the next one when it is free."""
        waiting = iter(parts)

        def take_parts() -> list[Result]:
            return [work(part) for part in waiting]

        # This thread joins in, unless that would keep it from Ctrl-C for long.
        joins = self.space.state_actions < _STATE_ACTIONS_UNINTERRUPTED
        helpers = self._threads - 1 if joins else self._threads
        others = [self._pool.submit(take_parts) for _ in range(helpers)]
        try:
            results = take_parts() if joins else []
            while not joins and wait(others, _SECONDS_BETWEEN_LOOKS).not_done:
                progress.refresh()  # The wait has a limit for Windows too, where Ctrl-C does not end one without.
            for other in others:
                results += other.result()
        except KeyboardInterrupt:
            list(waiting)  # No part is left to take.
            self._stop()
            raise
        return results
