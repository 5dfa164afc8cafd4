"""The policy of least cost: on average in the long run, under a discount, or over the first so many periods."""

import warnings
from typing import Self, TypedDict, Unpack, overload

import numpy as np
from numpy.typing import ArrayLike

from perish_env import Model, Problem, TooLargeError
from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.common.formats import Content
from perish_env.demand import MAX_GRID_POINTS
from perish_env.engine import caps, dynamics
from perish_env.engine.grid import UNLIMITED, Grid
from perish_env.engine.ordering import Ordering
from perish_env.errors import checked_discount, real_number, truth, whole_number
from perish_env.estimation.correction import Losses, OptimalLosses
from perish_env.exact.horizon import MAX_HORIZON, OrderTable, solve_within
from perish_env.exact.horizon import SUPPORT as HORIZON_SUPPORT
from perish_env.exact.solve import MEMORY_LIMIT, SUPPORT, Solution, check_size, solve, space_for
from perish_env.exact.space import Space, kind_of_space
from perish_env.exact.values import Values
from perish_env.problem import grid_of
from policies.base import Figures
from policies.model_optimal import ModelOptimal, SolveOptions
from policies.solved import Solved, SolvedByPeriod

_TOLERANCE = 1e-8
_ROUND_OFF = 1e-12
_WIDER_SOLVE_PAIRS = 1_000_000_000  # Of state and order, for a solve that nobody asked for.


class _SolveOptions(TypedDict, total=False):
    tolerance: float
    time_limit: float | None
    memory_limit: float
    threads: int | None
    discount: float | None


class HorizonOptimal(SolvedByPeriod):
    """What ``Optimal.fit`` gives with a ``horizon``. Its order depends on the period, which is counted from 0."""

    _kind = "horizon-optimal"
    _support = HORIZON_SUPPORT
    _is_optimal = True
    converged = True
    horizon: int

    def __init__(self, problem: Problem, tables: list[OrderTable], cost: float) -> None:
        super().__init__(problem)
        self._tables = self._wider = tables
        self._cost = cost
        self.horizon = sum(len(table.orders) for table in tables)

    @property
    def bounds(self) -> tuple[float, float]:
        """The optimal cost a period, from an empty shelf on day 0, lies between these."""
        margin = _ROUND_OFF * abs(self._cost) + self._grid.round_off
        return self._cost - margin, self._cost + margin

    def _in_period(self, period: int, states: Integers, days: Integers) -> Integers:
        grid = self._grid
        regimes = days
        if grid.chain.is_cycle:
            regimes = days - period % grid.days
            if regimes.any():
                raise ValueError(f"period {period} falls on day {period % grid.days} of the cycle: give the period")
        orders = _look_up_in_period(self._tables, period, states, regimes)
        if (is_outside := orders < 0).any():
            orders[is_outside] = self._beyond_the_table(period, states[is_outside], regimes[is_outside])
        return orders

    def _beyond_the_table(self, period: int, states: Integers, regimes: Integers) -> Integers:
        """It solves again over more states. At a position above them all, nothing may be ordered, or is worth it."""
        space = self._wider[0].space
        largest = int(space.limited_entries(states).max(initial=0))
        if largest > space.largest_entry and (_look_up_in_period(self._wider, period, states, regimes) < 0).any():
            self._wider, _ = solve_within(self._grid, self.horizon, MEMORY_LIMIT, largest_entry=largest)
        return np.maximum(_look_up_in_period(self._wider, period, states, regimes), 0)

    def _figures(self) -> Figures:
        return {"horizon": self.horizon, "bounds": self.bounds}

    def _stored(self) -> Content:
        tables = [{**_sizes_of(space), "orders": orders} for space, orders in self._tables]
        return {"cost": self._cost, "tables": tables}

    @classmethod
    def _restore(cls, problem: Problem, stored: Content) -> Self:
        grid = grid_of(problem)
        tables = []
        for table in stored["tables"]:
            orders = table["orders"]
            periods_and_regimes = (*orders.shape[:1], len(grid.chain.stages[0]))
            space = _space_of_table(grid, table, periods_and_regimes, max(orders.size, 2 * MAX_GRID_POINTS))
            tables.append(OrderTable(space, orders))
        if not tables:
            raise ValueError("it has no table of orders")
        return cls(problem, tables, real_number("cost", stored["cost"]))


def _look_up_in_period(tables: list[OrderTable], period: int, states: Integers, regimes: Integers) -> Integers:
    """The orders, and −1 for a state outside the period's table."""
    for space, orders in tables:
        if period < len(orders):
            ranks = space.ranks(states)
            return np.where(ranks < 0, -1, orders[period, regimes, ranks].astype(np.int64))
        period -= len(orders)
    raise IndexError(period)


class Optimal(Solved):
    """Dynamic programming, as a table of orders. ``discount`` is its criterion: None for average cost.

    The table holds every state that an optimal policy can reach. For more stock than that, the policy solves
    again over more states. If that is too large, it warns and orders as for the nearest state in its table.

    Examples:
        >>> from policies import Optimal
        >>> from perish_env import Problem
        >>> problem = Problem(lifetime=1, demand=[0.2, 0.3, 0.5], holding_cost=0, shortage_cost=10, waste_cost=5)
        >>> policy = Optimal.fit(problem)
        >>> policy.order([]), round(policy.bounds[0], 6)
        (2.0, 3.5)
        >>> q = policy.q_values([])
        >>> (q - q.min()).round(6).tolist()
        [9.5, 2.5, 0.0]
    """

    _kind = "optimal"
    _support = SUPPORT

    def __init__(self, problem: Problem, solution: Solution, discount: float | None = None) -> None:
        super().__init__(problem)
        self._solution = self._wider = solution
        self._is_optimal = solution.converged
        self.discount = checked_discount(discount)
        self._values = Values(self._grid, self.discount or 1.0)

    @overload
    @classmethod
    def fit(cls, problem: Problem, *, horizon: None = None, **options: Unpack[_SolveOptions]) -> Self: ...

    @overload
    @classmethod
    def fit(cls, problem: Problem, *, horizon: int, **options: Unpack[_SolveOptions]) -> HorizonOptimal: ...

    @overload
    @classmethod
    def fit(cls, problem: Model, *, horizon: int | None = None, **options: Unpack[_SolveOptions]) -> ModelOptimal: ...

    @classmethod
    def fit(
        cls,
        problem: Problem | Model,
        *,
        tolerance: float = _TOLERANCE,
        time_limit: float | None = None,
        memory_limit: float = MEMORY_LIMIT,
        threads: int | None = None,
        discount: float | None = None,
        horizon: int | None = None,
    ) -> Self | HorizonOptimal | ModelOptimal:
        """Solve ``problem``, or raise ``TooLargeError`` at once if it would not fit.

        Args:
            problem: A ``Problem``, or a ``Model``, which is refused as soon as the states found so far do not fit.
            tolerance: How close the bounds must come, relative to the cost.
            time_limit: Seconds after which to return the best policy so far, with ``converged`` False.
            memory_limit: The most GB to use.
            threads: Threads to use; by default one a core, or ``NUMBA_NUM_THREADS``.
            discount: Minimise the expected sum of cash costs with weights 1, γ, γ², ... None or 1 means average cost.
            horizon: Minimise the cost of the first so many periods, from an empty shelf on day 0. The policy's
                ``order`` and ``orders`` then take ``period=``, its ``bounds`` are per period, and a problem's has no
                values.

        Returns:
            The policy, with ``bounds`` on the optimal cost.
        """
        tolerance = real_number("tolerance", tolerance, 0, 1)
        time_limit = None if time_limit is None else real_number("time_limit", time_limit, 0)
        threads = None if threads is None else whole_number("threads", threads, 1, 1024)
        memory_limit = real_number("memory_limit", memory_limit, 0)
        discount = checked_discount(discount)
        if horizon is not None:
            horizon = whole_number("horizon", horizon, 1, MAX_HORIZON)
            if discount is not None or time_limit is not None:
                raise ValueError("a horizon goes with neither a discount nor a time_limit")
        if isinstance(problem, Model):
            return ModelOptimal(problem, SolveOptions(tolerance, time_limit, memory_limit, discount, horizon))
        grid = cls._supported_grid(problem)
        if horizon is not None:
            HORIZON_SUPPORT.check(grid.features, "the optimum over a horizon")
            tables, total = solve_within(grid, horizon, memory_limit, threads)
            return HorizonOptimal(problem, tables, total / horizon)
        weight = discount or 1.0
        space = space_for(grid, discount=weight)
        check_size(grid, space, memory_limit, discount=weight)
        policy = cls(problem, solve(grid, space, tolerance, time_limit, threads, discount=weight), discount)
        policy._values = Values(grid, weight, memory_limit)
        return policy

    @property
    def bounds(self) -> tuple[float, float]:
        """The optimal cost, and this policy's, lie between these. A discounted one is from an empty shelf on day 0."""
        return self._solution.bounds

    @property
    def converged(self) -> bool:
        """Whether the bounds met. If not, the policy is not known to be optimal."""
        return self._solution.converged

    def values(self, states: ArrayLike, days: ArrayLike = 0) -> Reals:
        """The optimal cash cost to go from each row of ``states``, less that from an empty shelf on day 0.

        Under a discount it is the whole cost. The first call solves again, more finely.

        Args:
            states: An array of shape (n, lifetime + lead_time − 1), in real units.
            days: The place in the demand's cycle, for all rows or for each.

        Returns:
            An array of shape (n,), in money.

        Raises:
            ValueError: If a state has another length, or lies off the grid.
        """
        steps = self._grid.to_states(states)
        return self._values.of_states(steps, self._grid.to_days(days, len(steps)))

    def q_values(self, state: ArrayLike, day: int = 0) -> Reals:
        """For each action of the environment, the cost to go if it is taken now and optimal orders follow.

        The least is the state's value, and the excess over that is what an order loses. An order that is not allowed
        has infinity. Large orders need a wider solve, which may raise ``TooLargeError``.

        Args:
            state: Stock from oldest to newest, then orders under way, in real units: lifetime + lead_time − 1 entries.
            day: The place in the demand's cycle.

        Returns:
            An array in money, whose entry k is for an order of k steps.
        """
        return self._for_each_action(self._values.of_orders, state, day)

    def _values_for_scoring(self) -> Values:
        """Values that start from this solve, and never take long to widen. No earlier call bears on them."""
        memory_limit = self._values.memory_limit
        return Values(self._grid, self.discount or 1.0, memory_limit, _WIDER_SOLVE_PAIRS, self._solution)

    def _losses(self) -> Losses:
        return OptimalLosses(self._solution, self._values_for_scoring())

    def _figures(self) -> Figures:
        if self.discount:
            return {"bounds": self.bounds, "converged": self.converged, "discount": self.discount}
        return {"bounds": self.bounds, "converged": self.converged}

    def _stored(self) -> Content:
        space = self._solution.space
        orders = self._solution.table.astype(np.min_scalar_type(space.largest_entry))
        return {**self._figures(), **_sizes_of(space), "sweeps": self._solution.sweeps, "orders": orders}

    @classmethod
    def _restore(cls, problem: Problem, stored: Content) -> Self:
        grid = grid_of(problem)
        orders = stored["orders"]
        space = _space_of_table(grid, stored, (grid.days,), orders.size if grid.size else 2 * MAX_GRID_POINTS)
        kernel, table = space.new_table(grid.days)
        table[:] = orders
        low, high = (real_number("bounds", bound) for bound in stored["bounds"])
        converged = truth("converged", stored["converged"])
        sweeps = whole_number("sweeps", stored["sweeps"])
        return cls(problem, Solution(space, kernel, table, (low, high), converged, sweeps), stored.get("discount"))

    def _ordering(self) -> Ordering:
        return Ordering(self._look_up, self._solution.kernel, states=self._solution.table.size)

    def _look_up(self, states: Integers, days: Integers) -> Integers:
        orders = dynamics.decide(*self._solution.kernel.arguments(), states, days)
        outside = np.flatnonzero(orders < 0)
        if outside.size:
            orders[outside] = 0
            largest_position = caps.largest_position(self._grid, discount=self.discount or 1.0)
            outside = outside[states[outside].sum(axis=1) < largest_position]
        if outside.size and caps.largest_order(self._grid, discount=self.discount or 1.0):
            orders[outside] = self._beyond_table(states[outside], days[outside])
        return self._grid.clip_orders(states, orders, days)

    def _beyond_table(self, states: Integers, days: Integers) -> Integers:
        grid = self._grid
        discount = self.discount or 1.0
        if grid.life_law is not None:
            return self._values.best_orders(states, days)
        if grid.expires and grid.max_position == UNLIMITED:
            # Units beyond all the demand that can come in their life only add a constant to the cost.
            states = np.minimum(states, np.arange(1, grid.size + 1, dtype=np.int64) * grid.width)
        largest = int(self._wider.space.limited_entries(states).max())
        if largest > self._wider.space.largest_entry:
            space = space_for(grid, largest + largest // 8, discount)
            try:
                check_size(grid, space, most_state_actions=_WIDER_SOLVE_PAIRS, discount=discount)
            except TooLargeError:
                warnings.warn(
                    f"stock of {grid.to_units(largest):g} of one age is far above what the optimal policy holds, "
                    "and too large to solve for: the order is that of the nearest solved state",
                    stacklevel=5,
                )
            else:
                with progress.task("widening the optimal policy's table"):
                    self._wider = solve(grid, space, _TOLERANCE, discount=discount)
        return dynamics.decide(*self._wider.kernel.arguments(), self._wider.space.nearest(states), days)


def _sizes_of(space: Space) -> Content:
    """What a file keeps of the space, beside its table of ``orders``."""
    return {"largest_entry": space.largest_entry, "largest_position": space.largest_position}


def _space_of_table(grid: Grid, stored: Content, rows: tuple[int, ...], most_entry: int) -> Space:
    """The space of a stored table, whose orders must have the shape ``rows``, and then an entry for each state."""
    orders = stored["orders"]
    entry = whole_number("largest_entry", stored["largest_entry"], 0, most_entry)
    most_position = entry * (grid.size + 1) if grid.expires else orders.size
    position = whole_number("largest_position", stored["largest_position"], entry, most_position)
    space = kind_of_space(grid.expires)(grid.size, entry, position)
    if orders.shape != (*rows, space.states) or orders.dtype.kind != "u" or orders.max() > entry:
        raise ValueError("its table of orders does not match its problem")
    return space
