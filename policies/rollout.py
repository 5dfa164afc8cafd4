"""One step of look-ahead over a base policy, by simulation."""

import math
import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Self

import numpy as np

from perish_env import Problem
from perish_env.common.compiled import Integers, Kernel, Reals
from perish_env.common.formats import Content
from perish_env.common.threads import default_threads
from perish_env.engine import budgets, caps, dynamics
from perish_env.engine.features import ADVICE_ON_LIVES, CLASSIC, NO_EXPIRY, ORDER_RULES, REGIMES, Support
from perish_env.engine.grid import UNLIMITED, Grid
from perish_env.engine.ordering import Ordering
from perish_env.errors import TooLargeError, whole_number
from perish_env.exact.space import Space, kind_of_space
from policies.base import Figures, Policy
from policies.engine.search import ORDERS_AT_ONCE, cheapest_order
from policies.heuristic import best_heuristic
from policies.rule import PolicyLike, ordering_of

MAX_FUTURE_PERIODS = 50_000_000
_FEWEST_FUTURES = 64
_MOST_FUTURES = 2_048
_ROLLOUT_ORDER = 0.01 * budgets.SECOND
_ROLLOUT_TABLE = 5 * budgets.SECOND  # The most for a table of the base policy's orders.
_ROLLOUT_TABLE_STATES = 1_000_000
_ROLLOUT_QUICK_BASE = 400  # The most that an order of a base policy may take without a table.
_WORTH_A_TABLE = 50  # A compiled order that takes longer is slower than looking it up.


def _table_space(grid: Grid) -> Space:
    """Every state that orders worth placing can lead to."""
    return kind_of_space(grid.expires).within(grid.size, caps.searched_order(grid), caps.searched_position(grid))


def _tabulated_effort(grid: Grid) -> float:
    """The most that an order may take for a table of all of them to be affordable."""
    if not grid.expires and caps.searched_position(grid) == UNLIMITED:
        return 0
    states = _table_space(grid).states * grid.days
    return _ROLLOUT_TABLE / states if states <= _ROLLOUT_TABLE_STATES else 0


def _compile(grid: Grid, ordering: Ordering) -> tuple[Kernel, float]:
    """The base policy at its fastest, as a table if that is affordable, and the effort of a period."""
    wants_table = ordering.kernel is None or ordering.effort > _WORTH_A_TABLE
    if wants_table and ordering.effort <= _tabulated_effort(grid):
        space = _table_space(grid)
        kernel, table = space.new_table(grid.days)
        states = space.all_states()
        for day in range(grid.days):
            table[day] = ordering.orders(states, np.full(len(states), day, np.int64))
        return kernel, 25 + 2 * grid.size
    if ordering.kernel is None:
        raise TooLargeError(
            "Rollout needs its base policy compiled or in a table, and this problem has too many states for a "
            "table: use a built-in rule as the base"
        )
    return ordering.kernel, ordering.effort + 2 * grid.size


def _draw_futures(grid: Grid, count: int, horizon: int, seed: int) -> np.ndarray:
    """Uniform numbers by future, period and draw, as 32-bit fractions. Sobol points cut the sampling noise."""
    from scipy.stats import qmc

    with warnings.catch_warnings(action="ignore"):  # SciPy prefers a count that is a power of two.
        points = qmc.Sobol(horizon * grid.draws, seed=seed).random(count)
    return np.asarray(points * 2**32, np.uint32).reshape(count, horizon, grid.draws)


class Rollout(Policy):
    """Try each order against the same simulated futures, follow ``base`` afterwards, and take the cheapest.

    In the paper's terms, it estimates the externality state by state. The futures are drawn once, so the
    policy is a fixed function of the state. Where many orders are possible it tries a coarse range, then ever
    finer ones around the best. Within a future, the base's orders are cut to the largest worth placing.
    """

    _kind = "rollout"
    _support = Support(CLASSIC | ORDER_RULES | {REGIMES, NO_EXPIRY}, advice_by_feature=ADVICE_ON_LIVES)

    def __init__(self, problem: Problem, base: PolicyLike, uniforms: np.ndarray) -> None:
        super().__init__(problem)
        grid = self._grid
        self.base = base
        self._largest_order = caps.searched_order(grid)
        self._kernel, self._period_effort = _compile(grid, ordering_of(base, problem, declared=True))
        self._set_futures(uniforms)
        # Charging a purchase when the unit is sold or wasted keeps stock at the horizon from counting as a loss.
        self._settings = grid.settings._replace(
            max_order=self._largest_order, purchase=0.0, shortage=grid.underage, waste=grid.overage
        ).packed()

    def _set_futures(self, uniforms: np.ndarray) -> None:
        grid = self._grid
        shaped = uniforms.ndim == 3 and uniforms.size and uniforms.shape[2] == grid.draws
        if not shaped or uniforms.dtype != np.uint32 or uniforms.size * grid.days > MAX_FUTURE_PERIODS:
            raise ValueError("the futures do not match the problem")
        self._uniforms = uniforms
        self._demands = np.zeros((grid.days, *uniforms.shape[:2], dynamics.COLUMNS), np.int64)
        for first_day, futures in enumerate(self._demands):
            days = np.full(len(uniforms), first_day, np.int64)
            for time in range(uniforms.shape[1]):
                futures[:, time] = grid.invert(uniforms[:, time] / 2**32, days)
                days = futures[:, time, dynamics.TOMORROW].copy()

    @classmethod
    def fit(
        cls,
        problem: Problem,
        base: PolicyLike | None = None,
        *,
        futures: int | None = None,
        horizon: int | None = None,
        seed: int = 0,
    ) -> Self:
        """Prepare the look-ahead.

        Args:
            problem: The problem, without an ``arrival_life``.
            base: A policy, or a function of the state alone. By default the best quick rule for the problem.
            futures: How many to simulate. By default up to 2,048, as many as take about ten milliseconds.
            horizon: Periods in a future; by default four times lifetime + lead_time.
            seed: Fixes the futures.

        Returns:
            The policy, which simulates when it is asked for an order.
        """
        grid = cls._supported_grid(problem)
        seed = whole_number("seed", seed, 0, 2**128)
        horizon = 4 * (grid.size + 1) if horizon is None else whole_number("horizon", horizon, grid.size + 1, 10_000)
        if futures is not None:
            futures = whole_number("futures", futures, 1, MAX_FUTURE_PERIODS // (2 * horizon * grid.days))
        if base is None:
            base = best_heuristic(problem, max(_tabulated_effort(grid), _ROLLOUT_QUICK_BASE))
        policy = cls(problem, base, _draw_futures(grid, futures or 1, horizon, seed))
        if futures is None:
            affordable = _ROLLOUT_ORDER / policy._ordering().effort
            count = 2 ** int(np.log2(np.clip(affordable, _FEWEST_FUTURES, _MOST_FUTURES)))
            policy._set_futures(_draw_futures(grid, count, horizon, seed))
        return policy

    def _figures(self) -> Figures:
        return {"base": self.base, "futures": self._uniforms.shape[0], "horizon": self._uniforms.shape[1]}

    def _stored(self) -> Content:
        if not isinstance(self.base, Policy):
            raise TypeError("a Rollout can be saved only over a built-in base policy, since a file holds no code")
        return {"base": self.base, "uniforms": self._uniforms}

    def _ordering(self) -> Ordering:
        futures, horizon = self._uniforms.shape[:2]
        tried = ORDERS_AT_ONCE + math.log2(self._largest_order + 1)
        # Futures under neighbouring orders mostly merge within half the horizon.
        return Ordering(self._decide, effort=futures * horizon / 2 * tried * self._period_effort)

    def _decide(self, states: Integers, days: Integers) -> Integers:
        if len(states) < 4:
            return np.array(list(map(self._best_order, states, days)), np.int64)
        with ThreadPoolExecutor(default_threads()) as pool:
            return np.array(list(pool.map(self._best_order, states, days)), np.int64)

    def _best_order(self, state: Integers, day: int) -> int:
        grid = self._grid
        futures = self._demands[day]
        allowed = int(grid.clip_orders(state[None], np.array([self._largest_order], np.int64), day)[0])
        if not allowed:
            return 0

        def costs(orders: Integers) -> Reals:
            return dynamics.look_ahead(
                *self._kernel.arguments(), state, orders, futures, self._settings, grid.order_days
            )

        return cheapest_order(costs, grid, allowed)
