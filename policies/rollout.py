"""One step of look-ahead over a base policy, by simulation."""

import warnings
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import numpy as np

from perish_env import Problem, caps, dynamics
from perish_env.common.compiled import Integers, Kernel, default_threads
from perish_env.errors import TooLargeError, whole_number
from perish_env.exact.space import Space
from perish_env.grid import Grid
from perish_env.ordering import Ordering
from perish_env.problem import grid_of
from policies.base import Policy
from policies.heuristic import best_heuristic
from policies.rule import ordering_of

MAX_FUTURE_PERIODS = 50_000_000
_MOST_TABULATED_STATES = 1_000_000
_NANOSECONDS_TO_TABULATE = 5e9
_QUICK_EFFORT = 400
_NANOSECONDS_AN_ORDER = 1e7
_ORDERS_AT_ONCE = 8


def _table_space(grid: Grid) -> Space:
    """Every state that orders worth placing can lead to."""
    top = caps.largest_order(grid)
    return Space(grid.size, top, min(grid.max_position, (grid.size + 1) * top))


def _tabulated_effort(grid: Grid) -> float:
    """The most nanoseconds that an order may take for a table of all of them to be affordable."""
    states = _table_space(grid).states * grid.days
    return _NANOSECONDS_TO_TABULATE / states if states <= _MOST_TABULATED_STATES else 0


def _compile(grid: Grid, ordering: Ordering) -> tuple[Kernel, float]:
    """The base policy at its fastest, as a table if that is affordable, and the effort of a period."""
    if ordering.effort <= _tabulated_effort(grid) and (ordering.kernel is None or ordering.effort > 50):
        space = _table_space(grid)
        (kernel, table), states = space.new_table(grid.days), space.all_states()
        for day in range(grid.days):
            table[day] = ordering.many(states, np.full(len(states), day))
        return kernel, 25 + 2 * grid.size
    if ordering.kernel is None:
        raise TooLargeError(
            "Rollout needs its base policy compiled or in a table, and this problem has too many states for a "
            "table: use a built-in rule as the base"
        )
    return ordering.kernel, ordering.effort + 2 * grid.size


def _draw_futures(grid: Grid, count: int, horizon: int, seed: int) -> np.ndarray:
    """Uniform numbers by future, period and stream, as 32-bit fractions. Sobol points cut the sampling noise."""
    from scipy.stats import qmc

    streams = 1 + grid.has_lifo
    with warnings.catch_warnings(action="ignore"):  # SciPy prefers a count that is a power of two.
        points = qmc.Sobol(horizon * streams, seed=seed).random(count)
    return np.asarray(points * 2**32, np.uint32).reshape(count, horizon, streams)


class Rollout(Policy):
    """Try each order against the same simulated futures, follow ``base`` afterwards, and take the cheapest.

    In the paper's terms, it estimates the externality state by state. The futures are drawn once, so the
    policy is a fixed function of the state. Where many orders are possible it tries a coarse range, then ever
    finer ones around the best. Within a future, the base's orders are cut to the largest worth placing.
    """

    def __init__(self, problem: Problem, base: Any, uniforms: np.ndarray) -> None:
        super().__init__(problem)
        self.base, self._top = base, caps.largest_order(self._grid)
        self._kernel, self._period_effort = _compile(self._grid, ordering_of(base, problem, declared=True))
        self._set_futures(uniforms)

    def _set_futures(self, uniforms: np.ndarray) -> None:
        grid = self._grid
        shaped = uniforms.ndim == 3 and uniforms.size and uniforms.shape[2] == 1 + grid.has_lifo
        if not shaped or uniforms.dtype != np.uint32 or uniforms.size * grid.days > MAX_FUTURE_PERIODS:
            raise ValueError("the futures do not match the problem")
        self._uniforms = uniforms
        self._demands = np.zeros((grid.days, *uniforms.shape[:2], 2), np.int64)
        for day in range(grid.days):
            for time in range(uniforms.shape[1]):
                self._demands[day, :, time] = grid.invert(uniforms[:, time] / 2**32, (day + time) % grid.days, 0)

    @classmethod
    def fit(
        cls,
        problem: Problem,
        base: Any = None,
        *,
        futures: int | None = None,
        horizon: int | None = None,
        seed: int = 0,
    ) -> Self:
        """Prepare the look-ahead.

        Args:
            problem: The problem, of any kind.
            base: A policy, or a function of the state alone. By default the best quick rule for the problem.
            futures: How many to simulate. By default up to 2,048, as many as take about ten milliseconds.
            horizon: Periods in a future; by default four times lifetime + lead_time.
            seed: Fixes the futures.
        """
        grid, seed = grid_of(problem), whole_number("seed", seed, 0, 2**128)
        horizon = 4 * (grid.size + 1) if horizon is None else whole_number("horizon", horizon, grid.size + 1, 10_000)
        if futures is not None:
            futures = whole_number("futures", futures, 1, MAX_FUTURE_PERIODS // (2 * horizon * grid.days))
        if base is None:
            base = best_heuristic(problem, max(_tabulated_effort(grid), _QUICK_EFFORT))
        policy = cls(problem, base, _draw_futures(grid, futures or 1, horizon, seed))
        if futures is None:
            affordable = _NANOSECONDS_AN_ORDER / policy._ordering().effort
            count = 2 ** int(np.clip(np.log2(affordable), 6, 11))
            policy._set_futures(_draw_futures(grid, count, horizon, seed))
        return policy

    def _figures(self) -> dict[str, Any]:
        return {"base": self.base, "futures": self._uniforms.shape[0], "horizon": self._uniforms.shape[1]}

    def _stored(self) -> dict[str, Any]:
        if not isinstance(self.base, Policy):
            raise TypeError("a Rollout can be saved only over a built-in base policy, since a file holds no code")
        return {"base": self.base, "uniforms": self._uniforms}

    def _ordering(self) -> Ordering:
        # Futures under neighbouring orders mostly merge within half the horizon.
        periods = self._uniforms.shape[0] * self._uniforms.shape[1] / 2 * (_ORDERS_AT_ONCE + np.log2(self._top + 1))
        return Ordering(self._decide, effort=float(periods * self._period_effort))

    def _decide(self, states: Integers, days: Integers) -> Integers:
        if len(states) < 4:
            return np.array(list(map(self._best_order, states, days)), np.int64)
        with ThreadPoolExecutor(default_threads()) as pool:
            return np.array(list(pool.map(self._best_order, states, days)), np.int64)

    def _best_order(self, state: Integers, day: int) -> int:
        grid = self._grid
        top = int(grid.fit_orders(state[None], np.array([self._top]))[0])
        settings = grid.settings.copy()
        settings[dynamics.MAX_ORDER] = self._top
        # Charging a purchase when the unit is sold or wasted keeps stock at the horizon from counting as a loss.
        settings[: dynamics.SOLD] = [0, grid.fixed, grid.holding, grid.underage, grid.overage]
        costs: dict[int, float] = {}
        low, high = 0, top
        while True:
            stride = max(-(-(high - low) // (_ORDERS_AT_ONCE - 1)), 1)
            orders = np.array(sorted({*range(low, high, stride), high} - set(costs)), np.int64)
            totals = dynamics.look_ahead(*self._kernel.arguments(), state, day, orders, self._demands, settings)
            costs |= dict(zip(orders.tolist(), totals.tolist(), strict=True))
            best = min(sorted(costs), key=costs.__getitem__)
            if stride == 1:
                return best
            # A fixed cost makes ordering nothing a dip of its own, so refine around the best real order.
            centre = min(sorted(set(costs) - {0}), key=costs.__getitem__) if grid.fixed else best
            low, high = max(centre - stride + 1, 0), min(centre + stride - 1, top)
