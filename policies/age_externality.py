"""The framework of Sasanuma et al., with a price for each age in place of their one constant.

The paper splits an order's cost in two. The internal cost is that of the days until the next delivery, and of the
waste that the stock would then cause if nothing more came. The externality is the effect on later orders of the stock
that is left. Under LIFO a fresh unit buries older ones, so here a unit that is left with k days of life is priced at

    w_k + burial·(fresher units)/(mean demand) + expiry·[it would expire] + slow_expiry·[it would at half the demand]
        + wait·(the nights that it would stay) + busy·log((demand that the next order covers/mean demand + 1)/2),

where the w_k lie on a line from ``oldest`` to ``freshest``. That form is ours, and so is the fit.

The fit is policy iteration. It follows the rule, changes single orders by a little, and follows the rule again on the
same demand. The later costs differ by the externality of each change, which is regressed on the terms above.
Where the chain is small, a local search on the exact cost follows.
"""

import math
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from perish_env import Problem, TooLargeError
from perish_env.common import progress
from perish_env.common.compiled import Integers, Kernel, Reals
from perish_env.engine import budgets
from perish_env.engine.dynamics import TOMORROW, period_of_all
from perish_env.engine.features import ADVICE_ON_LIVES, CLASSIC, NO_EXPIRY, ORDER_RULES, REGIMES, Support
from perish_env.engine.grid import Grid, days_between_orders
from perish_env.engine.ordering import Ordering
from perish_env.errors import real_number
from policies.base import Figures, Policy
from policies.engine.age_prices import COVERED, EXPIRY, TERMS, AgePricing, Weighed, weigh
from policies.engine.search import EXACT, FITTING_SEED, Point, RuleFamily, SearchBudget, by_best_method, descend
from policies.externality import ExplanationTable

SUPPORT = Support(
    CLASSIC | ORDER_RULES | {REGIMES},
    advice_by_feature={**ADVICE_ON_LIVES, NO_EXPIRY: "use Externality, CappedBaseStock or ReorderPoint"},
)
_CONSTANTS = ("oldest", "freshest", "burial", "expiry", "slow_expiry", "wait", "busy")  # In the order of the terms.
_ORDERS_EXPLAINED = 50  # On either side of the one that is placed.

_ITERATIONS = 12
_ITERATION = 0.5 * budgets.SECOND  # The most work.
_CHANGED_ORDERS = 2_000  # In one iteration, where that work allows.
_FEWEST_SHELVES = 4
_STEP = 0.5  # Of the way to each regression's constants. Whole steps can swing between two poor rules.
_MEMORY = 0.7  # The weight that earlier iterations' changes keep.
_RIDGE = 1e-4  # The terms are far from independent, and some are always zero.
_FINALISTS = 4
_FINAL_SHARE = 0.4
_POLISH = 0.02  # Of the work of a search for a rule's levels.
_LUMPY_POLISH = 0.2  # The regression is rough where a small change can move a whole order.
_PARTS = 32  # The finest change of a constant is this part of the costs that a unit bears.
_FIRST_STRIDE = 4
_REACH = 1_000

_Constants = tuple[float, ...]


@dataclass(frozen=True, eq=False)
class AgeExplanation(ExplanationTable):
    """Why an order is what it is. Costs are expected ones, in money, less those of ordering nothing.

    Attributes:
        order: The order.
        orders: Nothing, and the allowed orders around it, in real units.
        internal: For each, the cost until the next delivery with any fixed cost, and that of the waste to follow.
        external: For each, a column for each number of days of life left, from 1. It is what the stock that is left
            with that life adds to the externality of the fresher stock.
    """

    order: float
    orders: Reals
    internal: Reals
    external: Reals

    @property
    def total(self) -> Reals:
        """For each of ``orders``, the internal cost and the externality together."""
        return np.asarray(self.internal + self.external.sum(axis=1))

    def _table(self) -> tuple[str, list[list[str]]]:
        lives = [f"life {life + 1}" for life in range(self.external.shape[1])]
        rows = [["order", "internal", *lives, "total", ""]]
        chosen = int(np.searchsorted(self.orders, self.order))
        for row in self._around(chosen, self.orders.size):
            costs = [f"{cost:.4f}" for cost in (self.internal[row], *self.external[row], self.total[row])]
            rows.append([f"{self.orders[row]:g}", *costs, "<" if row == chosen else ""])
        return f"Order {self.order:g}. The externality is given by the life that is left.", rows


class AgeExternality(Policy):
    """The order with the least internal cost plus externality, where leftover stock is priced by its age.

    The constants are in money for one real unit, and ``fit`` finds them. docs/externality.md defines them.

    Examples:
        >>> from policies import AgeExternality
        >>> from perish_env import instance
        >>> policy = AgeExternality(instance("challenge/lifo"), oldest=1, freshest=-1)
        >>> policy.prices.round(2).tolist()
        [1.0, 0.33, -0.33, -1.0]
    """

    _kind = "age-externality"
    _support = SUPPORT

    def __init__(
        self,
        problem: Problem,
        oldest: float = 0.0,
        freshest: float = 0.0,
        burial: float = 0.0,
        expiry: float = 0.0,
        slow_expiry: float = 0.0,
        wait: float = 0.0,
        busy: float = 0.0,
    ) -> None:
        super().__init__(problem)
        given = zip(_CONSTANTS, (oldest, freshest, burial, expiry, slow_expiry, wait, busy), strict=True)
        self._constants = {name: real_number(name, value) for name, value in given}
        self._pricing = AgePricing(self._grid)
        self._external = np.array([0, *self._constants.values()]) * self._grid.step
        self._rule = self._pricing.ordering(_internal(self._grid) + self._external)

    @classmethod
    def fit(cls, problem: Problem) -> Self:
        """The cheapest constants of a dozen rounds of policy iteration, by exact cost where the chain is small.

        Args:
            problem: The problem, with stock that expires and arrives fresh.

        Returns:
            The fitted policy.

        Raises:
            UnsupportedError: If the problem has a feature that this policy does not support.
        """
        return cls._fit(problem, share=1.0)

    @classmethod
    def _fit(cls, problem: Problem, share: float) -> Self:
        """``fit`` with a ``share`` of the usual work."""
        grid = cls._supported_grid(problem)
        if grid.lifetime == 1 or grid.underage <= 0:
            return cls(problem)
        pricing = AgePricing(grid)
        finalists = [_rounded(external[1:] / grid.step) for external in _iterated(pricing, share)[:_FINALISTS]]

        def ordering_at(constants: _Constants) -> Ordering:
            return pricing.ordering(_internal(grid) + np.array([0, *constants]) * grid.step)

        family = RuleFamily(grid, ordering_at, share * _FINAL_SHARE)

        def cheapest(method: str) -> _Constants:
            best = min(finalists, key=family.cost(method))
            # On simulated costs, a search over so many constants fits the sample.
            return _polished(family, best, share) if method == EXACT else best

        return cls(problem, *by_best_method(cheapest))

    @property
    def prices(self) -> Reals:
        """w_k, in money for a real unit that is left with k = 1, 2, ..., lifetime − 1 days of life."""
        return np.linspace(self._constants["oldest"], self._constants["freshest"], self._grid.lifetime - 1)

    def explain(self, state: ArrayLike, day: int = 0) -> AgeExplanation:
        """The internal cost, and the externality by age, of the orders around the chosen one.

        Args:
            state: Stock from oldest to newest, then orders under way, in real units: lifetime + lead_time − 1 entries.
            day: The place in the demand's cycle.

        Returns:
            The order, and the costs of it and of its neighbours.

        Raises:
            ValueError: If a state has another length, or lies off the grid.
        """
        grid = self._grid
        states = grid.to_state(state)[None]
        days = grid.to_days(day, 1)
        order = self._rule.orders(states, days)[0]
        near = max(order, grid.smallest_order) + grid.case_pack * np.arange(-_ORDERS_EXPLAINED, _ORDERS_EXPLAINED + 1)
        orders = np.append(0, near[near > 0])
        orders = orders[grid.allows(states, orders, int(days[0]))[0]]
        kernel = self._pricing.kernel(self._external)
        rows = states.repeat(orders.size, axis=0), days.repeat(orders.size), orders
        terms = np.array([weigh(kernel, *rows, dropped).terms for dropped in range(grid.lifetime)])
        terms -= terms[:, :1].copy()
        by_age = -np.diff(terms @ self._external, axis=0).T
        return AgeExplanation(
            float(grid.to_units(order)), grid.to_units(orders), terms[0] @ _internal(grid), by_age + 0
        )

    def _figures(self) -> Figures:
        return self._constants

    def _ordering(self) -> Ordering:
        return self._rule


def _internal(grid: Grid) -> Reals:
    """The weights of the terms in the internal cost."""
    weights = np.zeros(TERMS)
    weights[COVERED] = 1
    weights[EXPIRY] = grid.overage
    return weights


class _Paths(NamedTuple):
    """Shelves that follow a rule, by period and shelf. A period without an order has no terms."""

    states: Integers
    days: Integers
    demands: Integers
    orders: Integers
    terms: Reals
    best_placed: Integers


def _iterated(pricing: AgePricing, share: float) -> list[Reals]:
    """Each round's weights of the externality, from the cheapest round to the dearest by its expected costs."""
    grid = pricing.grid
    horizon = 2 * (grid.size + 1) + int(days_between_orders(grid.order_days).max())
    changed = min(_CHANGED_ORDERS, _ITERATION / (pricing.effort * horizon)) * share
    shelves = max(round(changed / horizon), _FEWEST_SHELVES)
    generator = np.random.default_rng(FITTING_SEED)
    days = generator.choice(grid.days, shelves, p=grid.chain.shares)
    states = np.zeros((shelves, grid.size), np.int64)
    external = np.zeros(TERMS)
    products = np.zeros((TERMS - 1, TERMS - 1))
    evidence = np.zeros(TERMS - 1)
    rounds = []
    costs = []
    for _ in progress.each("fitting the prices", range(_ITERATIONS), _ITERATIONS):
        weights = _internal(grid) + external
        kernel = pricing.kernel(weights)
        paths = _follow(grid, kernel, states, days, generator, 3 * horizon)
        states = paths.states[-1]
        days = paths.days[-1]
        rounds.append(external)
        costs.append(paths.terms[horizon:, :, COVERED].sum())
        changes, later_costs, sizes = _changes(grid, kernel, weights, paths, horizon)
        weighted = changes[:, 1:].T / sizes
        products = _MEMORY * products + weighted @ changes[:, 1:]
        evidence = _MEMORY * evidence + weighted @ later_costs
        ridge = _RIDGE * max(np.trace(products) / len(products), 1e-9) * np.eye(len(products))
        external = external + np.append(0, _STEP * np.linalg.solve(products + ridge, evidence - products @ weights[1:]))
    return [rounds[place] for place in np.argsort(costs)]


def _decided(grid: Grid, kernel: Kernel, states: Integers, days: Integers) -> Weighed:
    """The rule's orders, with no order and no terms on a day that allows none."""
    may_order = grid.order_days[days]
    result = Weighed(np.zeros_like(days), np.zeros((len(days), TERMS)), np.zeros_like(days))
    for column, found in zip(result, weigh(kernel, states[may_order], days[may_order]), strict=True):
        column[may_order] = found
    return result


def _next_states(grid: Grid, states: Integers, orders: Integers, demands: Integers) -> Integers:
    stock = np.column_stack([states, orders])
    period_of_all(stock, orders, demands, grid.packed_settings)
    return stock[:, :-1]


def _follow(
    grid: Grid, kernel: Kernel, states: Integers, days: Integers, generator: np.random.Generator, periods: int
) -> _Paths:
    rows = []
    for _ in range(periods):
        decided = _decided(grid, kernel, states, days)
        demands = grid.draw_for(generator, days)
        rows.append((states, days, demands, *decided))
        states = _next_states(grid, states, decided.orders, demands)
        days = demands[:, TOMORROW].copy()
    return _Paths(*map(np.array, zip(*rows, strict=True)))


def _changes(grid: Grid, kernel: Kernel, weights: Reals, paths: _Paths, horizon: int) -> tuple[Reals, Reals, Integers]:
    """For each changed order: the change in its terms, in the costs of later orders, and in its size.

    The paths' first ``horizon`` periods are left to settle, and the orders of the next are changed. A changed shelf is
    followed until it meets its path again, or else until the horizon, where the rule's own prices value the rest.
    """
    periods, shelves = (np.tile(places, 3) for places in np.nonzero(grid.order_days[paths.days[horizon : 2 * horizon]]))
    periods += horizon
    placed = paths.orders[periods, shelves]
    change = grid.average_demand / 8
    if not grid.has_lumpy_orders:  # Later costs are near linear only well within the spread of demand.
        change = min(change, float(grid.demand.deviations.mean()) / 4)
    stride = grid.case_pack * max(math.ceil(change / grid.case_pack), 1)
    kind = np.arange(placed.size) * 3 // max(placed.size, 1)
    more = np.where(placed > 0, placed + stride, paths.best_placed[periods, shelves])
    nothing = np.where(grid.has_lumpy_orders & (placed - stride >= grid.smallest_order), 0, placed)
    wanted = np.choose(kind, [more, np.maximum(placed - stride, 0), nothing])
    orders = grid.clip_orders(paths.states[periods, shelves], wanted, paths.days[periods, shelves])
    periods, shelves, placed, orders = (column[orders != placed] for column in (periods, shelves, placed, orders))

    states = paths.states[periods, shelves]
    changes = weigh(kernel, states, paths.days[periods, shelves], orders).terms - paths.terms[periods, shelves]
    sizes = np.abs(orders - placed)
    later_costs = np.zeros(sizes.size)
    rest = changes[:, 1:] @ weights[1:]
    apart = np.arange(sizes.size)
    for ahead in range(horizon):
        states = _next_states(grid, states, orders, paths.demands[periods[apart] + ahead, shelves[apart]])
        is_apart = (states != paths.states[periods[apart] + ahead + 1, shelves[apart]]).any(axis=1)
        on_the_path = (periods[apart] + ahead + 1, shelves[apart])
        may_order = grid.order_days[paths.days[on_the_path]]
        terms = paths.terms[on_the_path].copy()
        decided = _decided(grid, kernel, states[is_apart], paths.days[on_the_path][is_apart])
        terms[is_apart] = decided.terms
        differences = terms - paths.terms[on_the_path]
        later_costs[apart] += differences[:, COVERED]
        rest[apart[may_order]] = differences[may_order, 1:] @ weights[1:]
        rest[apart[~is_apart]] = 0
        apart = apart[is_apart]
        states = states[is_apart]
        orders = decided.orders
    return changes, later_costs + rest, sizes


def _rounded(constants: Reals) -> _Constants:
    return tuple(float(f"{value:.4g}") for value in constants)


def _polished(family: RuleFamily[_Constants], start: _Constants, share: float) -> _Constants:
    """A local minimum of the exact cost, or the way towards one."""
    grid = family.grid
    searches = _LUMPY_POLISH if grid.has_lumpy_orders else _POLISH
    cost = family.cost(EXACT, budget=SearchBudget(share * searches))
    unit = (grid.holding + grid.overage + grid.fixed / max(grid.average_demand, 1)) / grid.step / _PARTS

    def constants_at(point: Point) -> _Constants:
        return _rounded(start + unit * (np.array(point) - _REACH))

    def cost_at(point: Point) -> float:
        try:
            return cost(constants_at(point))
        except TooLargeError:
            return math.inf

    oldest, freshest, *others = np.eye(len(start), dtype=np.int64)
    axes = [*reversed(others), freshest, oldest, oldest + freshest]
    return constants_at(descend(cost_at, (_REACH,) * len(start), _FIRST_STRIDE, axes))
