"""Ordering from scenarios of demand, in place of a distribution that never changes.

The outflow recursion of ``effective_demand``, run along each scenario, gives samples of O_L + D and of O_{L+m}. With
them equation 15 is the slope in q of the convex cost

    (θ + c)·E(q − O_{L+m})⁺ + (h + r − c)·E(O_L + D − q)⁺ + (h + (θ + c)·w_ex)·q,

whose least point is found by bisection. Days within a scenario may depend on each other in any way.
"""

import hashlib
import math
from collections.abc import Callable
from typing import Any, Generic, Literal, NamedTuple, TypeVar

import numpy as np
from numpy.typing import ArrayLike

from perish_env import Problem
from perish_env.common.compiled import Reals
from perish_env.engine import dynamics
from perish_env.engine.features import CYCLE, FIXED_COST, LEAD_TIME, LIFO_ISSUING, LIMITS, ORDER_RULES, Support
from perish_env.engine.grid import MAX_QUANTITY
from perish_env.engine.keywords import KeywordValues
from perish_env.errors import TooLargeError, real_number
from perish_env.problem import grid_of
from policies.engine import effective_demand
from policies.engine.level_kernels import days_covered
from policies.engine.scenario_margins import fill_outflows, marginal_order, prices_of, tuned_w_ex
from policies.engine.scenario_search import SCENARIO_SEARCH_PERIODS, LaterOrders, ScenarioRun, Scenarios, levels_at

Value = TypeVar("Value")
_MOST_REMEMBERED = 400

SUPPORT = Support(
    LIMITS | ORDER_RULES | {CYCLE, LEAD_TIME, LIFO_ISSUING, FIXED_COST}, "fit a policy to a Problem instead"
)
MAX_SCENARIO_DAYS = 20_000_000


class Tuning(Generic[Value]):
    """``find`` of each future, which is not done twice for the same, until one is fixed for all.

    Attributes:
        latest: What was last asked for.
    """

    def __init__(self, find: Callable[[Scenarios], Value]) -> None:
        self.latest: Value | None = None
        self._find = find
        self._is_fixed = False
        self._found: dict[bytes, Value] = {}

    def of(self, future: Scenarios) -> Value:
        """The value for this future."""
        if self._is_fixed and self.latest is not None:
            return self.latest
        digest = hashlib.sha256(future.order_days.tobytes() + future.demand.tobytes()).digest()
        if digest not in self._found:
            if len(self._found) == _MOST_REMEMBERED:
                self._found.clear()
            self._found[digest] = self._find(future)
        self.latest = self._found[digest]
        return self.latest

    def fix(self, future: Scenarios) -> None:
        """From now on, give this future's value for any."""
        self.latest = self._find(future)
        self._is_fixed = True


class Chances(NamedTuple):
    """That demand goes unmet from an order's arrival until the next delivery, and that its last unit expires."""

    shortage: float
    expiry: float


class ScenarioRule:
    """What rules on scenarios share: a problem without demand, and the checks of a state and of scenarios."""

    searches = False  # Whether each order takes the scenarios' days as a cycle.

    def __init__(self, **keywords: Any) -> None:
        for name in ("demand", "lifo_demand"):
            if keywords.get(name) is not None:
                raise TypeError(f"the scenarios are the demand: leave out {name}")
        self._keywords = keywords
        with_demand: KeywordValues = keywords | {"demand": [0.5, 0.5]}  # Any demand gives the rules and the prices.
        self._grid = grid_of(Problem(**with_demand))
        SUPPORT.check(self._grid.features, type(self).__name__)
        self.state_size = self._grid.size
        self._later_orders = Tuning(self._best_later_orders)

    def __repr__(self) -> str:
        return f"{type(self).__name__}({', '.join(f'{key}={value!r}' for key, value in self._keywords.items())})"

    @property
    def externality(self) -> float | None:
        """(θ + c)·w_ex a unit, where the rule has such a figure."""
        return None

    def _steps(self, units: ArrayLike, name: str) -> Reals:
        try:
            values = np.asarray(units)
        except ValueError:
            values = np.array(None)
        if values.dtype.kind not in "iuf":
            raise TypeError(f"{name} must hold numbers, in rows of equal length")
        if values.size > MAX_SCENARIO_DAYS:
            raise TooLargeError(f"{name} must hold at most {MAX_SCENARIO_DAYS:,} numbers, not {values.size:,}")
        steps = values.astype(float) / self._grid.step
        if not 0 <= steps.min(initial=0) <= steps.max(initial=0) <= MAX_QUANTITY:
            raise ValueError(f"{name} must lie between 0 and {MAX_QUANTITY * self._grid.step:g}, with no NaN")
        return np.asarray(steps)

    def _read(self, state: ArrayLike, scenarios: ArrayLike, day: ArrayLike) -> tuple[Reals, Scenarios]:
        """Both in grid steps."""
        size = self._grid.size
        stock = self._steps(state, "state")
        demand = self._steps(scenarios, "scenarios")
        if stock.shape != (size,):
            raise ValueError(
                f"state must have {size} entries (lifetime + lead_time - 1: stock from oldest to newest, then orders "
                f"under way), not shape {stock.shape}"
            )
        if demand.ndim != 2 or not len(demand) or demand.shape[1] <= size:
            raise ValueError(
                f"scenarios must have a row for each scenario, and a column for each of at least {size + 1} days "
                f"(lead_time + lifetime) from the day of the order, not shape {demand.shape}"
            )
        grid = self._grid
        columns = demand.shape[1]
        if grid.order_days.all():
            return stock, Scenarios(demand, np.ones(columns, bool))
        days = grid.to_days(day, columns)
        if np.ndim(day) == 0:
            columns -= columns % grid.days  # The days are taken as a cycle, which must repeat the order days.
            days = (days[:columns] + np.arange(columns)) % grid.days
        if columns <= size or not grid.order_days[days].any():
            raise ValueError(
                f"with order_days, scenarios must cover lead_time + lifetime in whole cycles of {grid.days} days, "
                f"not {demand.shape[1]} days"
            )
        return stock, Scenarios(demand[:, :columns], grid.order_days[days])

    def _allowed(self, stock: Reals, order: int) -> float:
        """The order within the limits, in real units."""
        whole_steps = np.zeros((1, self._grid.size), np.int64)
        whole_steps[0, :1] = math.ceil(stock.sum() - 1e-9)
        allowed = dynamics.allowed_orders(whole_steps, np.array([order], np.int64), self._grid.packed_settings)
        return float(self._grid.to_units(int(allowed[0])))

    def _outflows(self, stock: Reals, demand: Reals) -> tuple[Reals, Reals]:
        """O_L + D and O_{L+m} in each scenario."""
        on_arrival, gone = np.empty((2, len(demand)))
        by_day = np.ascontiguousarray(demand[:, : self._grid.size + 1].T)
        fill_outflows(stock, self._grid.lifetime, by_day, 0, on_arrival, gone)
        return on_arrival, gone

    def order(self, state: ArrayLike, scenarios: ArrayLike, day: ArrayLike = 0) -> float:
        """The order, a multiple of ``step``.

        Args:
            state: Stock from oldest to newest, then orders under way. It need not lie on the grid.
            scenarios: Equally likely rows of demand, from the day of the order, for at least lead_time + lifetime days.
            day: With ``order_days``, the place in their cycle of the first column, or of each.

        Returns:
            The order, in real units.

        Raises:
            ValueError: The state or the scenarios have another shape, or a negative entry.
        """
        stock, future = self._read(state, scenarios, day)
        is_worthwhile = self._grid.underage > 0 and future.order_days[0]
        return self._allowed(stock, self._wanted(stock, future) if is_worthwhile else 0)

    def tune(self, scenarios: ArrayLike, day: ArrayLike = 0) -> None:
        """Fix what the rule takes from scenarios, for all later orders. Until then each order finds its own.

        Args:
            scenarios, day: As for ``order``.
        """
        self._tune(self._future(scenarios, day))

    def _future(self, scenarios: ArrayLike, day: ArrayLike) -> Scenarios:
        return self._read(np.zeros(self._grid.size), scenarios, day)[1]

    def _tune(self, future: Scenarios) -> None:
        raise NotImplementedError

    def _best_later_orders(self, future: Scenarios) -> LaterOrders:
        return ScenarioRun(self._grid, future).best_later_orders()

    def _wanted(self, stock: Reals, future: Scenarios) -> int:
        raise NotImplementedError

    def chances(self, state: ArrayLike, scenarios: ArrayLike, order: float, day: ArrayLike = 0) -> Chances:
        """An order's chances. Under LIFO they depend on later orders, which a tuned level rule places.

        Args:
            state, scenarios, day: As for ``order``.
            order: In real units.

        Returns:
            The chance of a shortage until the next delivery, and that the order's last unit expires.
        """
        grid = self._grid
        stock, future = self._read(state, scenarios, day)
        steps = float(self._steps(real_number("order", order), "order"))
        if effective_demand.OUTFLOW_SUPPORT.covers(grid.features):
            on_arrival, gone = self._outflows(stock, future.demand)
            level = stock.sum() + steps
            return Chances(float(np.mean(on_arrival > level + 1e-9)), float(np.mean(gone < level - 1e-9)))
        run = ScenarioRun(grid, future)
        return Chances(*run.chances(stock, steps, self._later_orders.of(future)))


class ScenarioPolicy(ScenarioRule):
    """Equation 15 over anyone's scenarios. Under LIFO, a fixed cost or order rules, a search over allowed orders.

    The search looks three times lifetime + lead_time ahead, and takes the scenarios' days as a cycle to get there. So
    give it whole weeks where weekdays differ.

    Args:
        w_ex: The externality of one more unit, in units of waste. With ``"auto"`` it is tuned by its cost
            when the rule is followed through the scenarios, whose days are then taken as a cycle too. The search has no
            use for it.
        **keywords: ``Problem``'s keywords, but for demand.

    Examples:
        >>> from policies import ScenarioPolicy
        >>> policy = ScenarioPolicy(lifetime=2, holding_cost=0.1, shortage_cost=5, waste_cost=3)
        >>> policy.order([4], [[8, 9], [10, 12], [14, 11], [11, 2]])
        10.0
    """

    def __init__(self, *, w_ex: float | Literal["auto"] = 0.0, **keywords: Any) -> None:
        super().__init__(**keywords)
        if isinstance(w_ex, str) and w_ex != "auto":
            raise TypeError(f'w_ex must be a number or "auto", not {w_ex!r:.60}')
        self.w_ex = w_ex if isinstance(w_ex, str) else real_number("w_ex", w_ex)
        if not isinstance(self.w_ex, str) and self.w_ex <= -1:
            raise ValueError(f"w_ex must be above -1, not {w_ex}: every further unit would pay")
        self.searches = not effective_demand.SUPPORT.covers(self._grid.features)
        self._w_ex = Tuning(self._best_w_ex)

    @property
    def externality(self) -> float | None:
        """(θ + c)·w_ex a unit. With ``"auto"`` it is that of the latest scenarios, and a search has none."""
        w_ex = self._w_ex.latest if isinstance(self.w_ex, str) else self.w_ex
        return None if self.searches or w_ex is None else self._grid.overage / self._grid.step * w_ex

    def _best_w_ex(self, future: Scenarios) -> float:
        return tuned_w_ex(self._grid, future.demand, prices_of(self._grid))

    def _tune(self, future: Scenarios) -> None:
        if self.searches:
            self._later_orders.fix(future)
        elif self.w_ex == "auto":
            self._w_ex.fix(future)

    def _wanted(self, stock: Reals, future: Scenarios) -> int:
        grid = self._grid
        if self.searches:
            run = ScenarioRun(grid, future, SCENARIO_SEARCH_PERIODS)
            return run.best_order(stock, self._later_orders.of(future))
        w_ex = self._w_ex.of(future) if isinstance(self.w_ex, str) else self.w_ex
        return marginal_order(float(stock.sum()), *self._outflows(stock, future.demand), prices_of(grid, w_ex))


class ScenarioBaseStock(ScenarioRule):
    """Order up to a quantile of demand until the next delivery, whatever the age of the stock."""

    safety: float | None = None

    def _tune(self, future: Scenarios) -> None:
        self.safety = self._best_safety(future)

    def _best_safety(self, future: Scenarios) -> float:
        return ScenarioRun(self._grid, future).best_safety()

    def _wanted(self, stock: Reals, future: Scenarios) -> int:
        cover = np.sort(future.demand[:, : days_covered(self._grid, future.order_days)[0]].sum(axis=1))
        level = levels_at(cover, self._best_safety(future) if self.safety is None else self.safety)
        return self._grid.round_up(round(float(level - stock.sum())))


def trial_order(rule: ScenarioRule, units: float, chance: float) -> float:
    """The allowed order of at least ``units``, for an empty shelf on an order day.

    It is 0 unless the ``chance`` of a sale is at least half of that at which a unit pays.
    """
    grid = rule._grid
    if grid.underage <= 0 or 2 * chance * (grid.underage + grid.overage) < grid.overage:
        return 0.0
    return rule._allowed(np.zeros(grid.size), grid.round_up(math.ceil(units / grid.step - 1e-9)))
