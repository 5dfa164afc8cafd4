"""The first so many periods from an empty shelf, with nothing charged or refunded afterwards.

The optimum is backward induction by the solver's own operator. That charges a purchase when the unit is sold or wasted,
so the last values are c × the position. A rule's cost comes from carrying the distribution of its state forwards.
"""

import math
from concurrent.futures import ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.common.threads import default_threads
from perish_env.engine import budgets, caps, dynamics
from perish_env.engine.features import CLASSIC, NO_EXPIRY, ORDER_RULES, REGIMES, Support
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Ordering
from perish_env.errors import TooLargeError
from perish_env.exact.solve import MAX_STATE_ACTIONS, check_size, memory_needed, operator_for
from perish_env.exact.space import Space, kind_of_space
from perish_env.exact.values import most_demands, outcomes

SUPPORT = Support(CLASSIC | ORDER_RULES | {REGIMES, NO_EXPIRY}, "a policy can still be simulated over a horizon")
MAX_HORIZON = 100_000
# Work, as `budgets` counts it.
_OUTCOME = 200
_CARRIED_MOVE = 3
_LONGEST_EVALUATION = 100 * budgets.SECOND  # This also limits its memory.


class OrderTable(NamedTuple):
    """The orders of some consecutive periods: by period, regime and rank. A cycle has one regime."""

    space: Space
    orders: np.ndarray


def solve_within(
    grid: Grid, horizon: int, memory_limit: float, threads: int | None = None, largest_entry: int = 0
) -> tuple[list[OrderTable], float]:
    """The optimal orders, also from states with entries up to ``largest_entry``, and their total cost."""
    stretches = _stretches(grid, horizon, largest_entry)
    regimes = len(grid.chain.stages[0])
    _check_size(grid, stretches, regimes, memory_limit)
    threads = threads or default_threads()
    tables: list[OrderTable] = []
    period = horizon
    values = np.tile(grid.settings.purchase * stretches[-1][0].positions(), (regimes, 1))
    total = 0.0
    with ThreadPoolExecutor(threads) as pool, progress.task("solving backwards", horizon) as update:
        for space, periods in reversed(stretches):
            if tables:
                values = values.take(space.ranks_in(tables[0].space), axis=1)
            bellman = operator_for(grid, space, 1.0, threads, pool)
            orders = np.empty((periods, regimes, space.states), np.min_scalar_type(space.largest_entry))
            for row in reversed(orders):
                period -= 1
                days = grid.chain.stages[period % grid.chain.lap]
                values = bellman.one_period(days, values) + grid.settings.purchase * grid.mean_demand[days, None]
                row[:] = bellman.table[days]
                total += values[0, 0]
                values -= values[0, 0]
                update(horizon - period)
            tables.insert(0, OrderTable(space, orders))
    return tables, float(total)


def _stretches(grid: Grid, horizon: int, largest_entry: int) -> list[tuple[Space, int]]:
    """Spaces and their periods. The last orders cannot expire in time to be charged for it, and so need a wider one."""
    early, late, position = caps.within_a_horizon(grid, horizon)
    kind = kind_of_space(grid.expires)
    narrow, wide = (kind.within(grid.size, max(order, largest_entry), position) for order in (early, late))
    if narrow == wide or horizon <= grid.size:
        return [(wide, horizon)]
    return [(narrow, horizon - grid.size), (wide, grid.size)]


def _check_size(grid: Grid, stretches: list[tuple[Space, int]], regimes: int, memory_limit: float) -> None:
    for space, periods in stretches:
        sweeps = max(periods // grid.chain.lap, budgets.USUAL_SWEEPS)
        check_size(grid, space, memory_limit, MAX_STATE_ACTIONS * budgets.USUAL_SWEEPS // sweeps)
    orders = sum(
        periods * space.states * np.min_scalar_type(space.largest_entry).itemsize for space, periods in stretches
    )
    needed = (regimes * orders + memory_needed(grid, stretches[-1][0], keep_values=True)) / 1e9
    if needed > memory_limit:
        raise TooLargeError(
            f"the orders of every period need {needed:.3g} GB, and the limit is {memory_limit:.3g}: use a shorter "
            "horizon or a larger step, set max_order or max_position, or raise memory_limit"
        )


class _Reached:
    """The states that a rule has reached, and for the order that each last placed, its tallies and where it leads.

    Attributes:
        rows: Each state, followed by its day.
        wanted: The order that it last asked for, or −1.
    """

    def __init__(self, grid: Grid) -> None:
        from scipy import sparse

        self.grid = grid
        self.rows = np.zeros((1, grid.size + 1), np.int64)
        self.wanted = np.full(1, -1)
        self.tallies = np.zeros((1, dynamics.TALLIES))
        self.moves = sparse.csr_array((1, 1))
        self._numbers = {self.rows[0].tobytes(): 0}

    def _numbered(self, rows: Integers) -> Integers:
        keys, places = np.unique(rows.view(f"V{rows.itemsize * rows.shape[1]}").ravel(), return_inverse=True)
        numbers = [self._numbers.setdefault(key, len(self._numbers)) for key in keys.tolist()]
        return np.array(numbers, np.int64)[places]

    def new_orders(self, ordering: Ordering, period: int, numbers: Integers) -> tuple[Integers, Integers]:
        """Those of these states whose order is not the one that they last asked for, and their orders."""
        if ordering.in_period is None:
            numbers = numbers[self.wanted[numbers] < 0]
        if not numbers.size:
            return numbers, np.zeros_like(numbers)
        states = self.rows[numbers, :-1].copy()
        days = self.rows[numbers, -1]
        if ordering.in_period is None:
            return numbers, ordering.orders(states, days)
        wanted = ordering.in_period(period, states, days)
        is_new = wanted != self.wanted[numbers]
        return numbers[is_new], wanted[is_new]

    def place(self, numbers: Integers, wanted: Integers) -> None:
        """Let these states ask for these orders."""
        from scipy import sparse

        states = self.rows[numbers, :-1]
        days = self.rows[numbers, -1]
        orders = self.grid.clip_orders(states, wanted, days)
        edges = []
        for part in outcomes(self.grid, states, orders, days):
            shape = part.rows.size, part.chances.size
            self.tallies[numbers[part.rows]] = part.chances @ part.tallies.reshape(*shape, dynamics.TALLIES)
            targets = self._numbered(np.column_stack([part.states, part.days]))
            block = sparse.coo_array((np.tile(part.chances, shape[0]), (numbers[part.rows].repeat(shape[1]), targets)))
            block.sum_duplicates()
            edges.append((block.data, block.row, block.col))
        self.tallies[numbers, dynamics.CUT] = orders < wanted
        self.wanted[numbers] = wanted

        count = len(self._numbers)
        self.rows = np.frombuffer(b"".join(self._numbers), np.int64).reshape(count, -1)
        self.tallies = np.pad(self.tallies, ((0, count - self.wanted.size), (0, 0)))
        self.wanted = np.pad(self.wanted, (0, count - self.wanted.size), constant_values=-1)
        earlier = self.moves.tocoo()
        is_kept = ~np.isin(earlier.row, numbers)
        edges.append((earlier.data[is_kept], earlier.row[is_kept], earlier.col[is_kept]))
        chances, sources, targets = map(np.concatenate, zip(*edges, strict=True))
        self.moves = sparse.csr_array((chances, (sources, targets)), shape=(count, count))


def mean_tallies(grid: Grid, ordering: Ordering, horizon: int, budget: float = math.inf) -> Reals:
    """A period's expected tallies, on average over the horizon. Past ``budget`` it raises TooLargeError."""
    SUPPORT.check(grid.features, "an exact cost over a horizon")
    reached = _Reached(grid)
    shares = np.ones(1)
    totals = np.zeros(dynamics.TALLIES)
    work_of_a_state = _OUTCOME * most_demands(grid) + ordering.effort
    spent = 0.0
    for period in progress.each("following the distribution", range(horizon), horizon):
        numbers, wanted = reached.new_orders(ordering, period, np.flatnonzero(shares))
        spent += work_of_a_state * numbers.size
        check_work(spent, budget)
        if numbers.size:
            reached.place(numbers, wanted)
        shares = np.pad(shares, (0, len(reached.rows) - shares.size))
        totals += shares @ reached.tallies
        shares = shares @ reached.moves
        spent += _CARRIED_MOVE * reached.moves.nnz
    return totals / horizon


def check_work(work: float, budget: float) -> None:
    """Refuse an exact cost over a horizon that would take too long."""
    if work > min(budget, _LONGEST_EVALUATION):
        raise TooLargeError(
            'the policy reaches too many states within the horizon: use method="simulate", or a larger step'
        )
