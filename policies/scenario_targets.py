"""Ordering from scenarios of demand for a fill rate, in place of a shortage cost.

Each rule has one parameter that raises its orders: the shortage cost of equation 15, or the safety of a level rule.
Bisection finds the least that meets the target. The same value then serves every day, so service is lower on the days
where it would cause most waste.
"""

import bisect
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

from numpy.typing import ArrayLike

from perish_env.common.compiled import Reals
from perish_env.engine import dynamics
from perish_env.engine.grid import Grid
from perish_env.engine.keywords import MAX_COST, KeywordValues
from policies.engine.scenario_margins import MarginalRuns, Prices, marginal_order, prices_of, tuned_w_ex
from policies.engine.scenario_search import (
    FEWEST_SCENARIOS,
    FIRST_PARAMETERS,
    LaterOrders,
    ScenarioRun,
    Scenarios,
    shapes_of_rules,
)
from policies.scenarios import ScenarioPolicy, ScenarioRule, Tuning

_NOTCHES = range(-512, 512)
_NOTCHES_A_DOUBLING = 32
# About a quarter more in the chance of running out, for either kind of rule. It loses about a third more sales.
_NOTCHES_IN_DOUBT = 10
_SAFETY_IN_DOUBT = 5
_MOST_LOSSES_IN_DOUBT = 1.4
_ROUND_OFF = 1e-9

_LEAST_HOLDING = 0.01  # Of the cost of waste. Where no order would waste anything, it chooses the least stock.


class Calibration(NamedTuple):
    """A rule that was set for a target.

    Attributes:
        rule: The prices of equation 15, or a level rule.
        fill_rate: What it reaches in the scenarios.
        other_cost: A period.
        most: The highest fill rate of any setting, where that is below the target.
    """

    rule: Prices | LaterOrders
    fill_rate: float
    other_cost: float
    most: float | None


class ForgoneProfit(NamedTuple):
    """The profit a period that a target gives up, and the fill rate of the most profitable rule."""

    profit: float
    fill_rate: float


def _least(settings: range, doubt: int, fill_rate: Callable[[int], float], target: float) -> tuple[int, float | None]:
    """The least setting that meets the target, and ``Calibration.most``.

    A slow seller's days may all be near a tie between two orders. The run could then meet the target by the larger
    order on later days, which morning after morning never come. So ``doubt`` settings lower must not lose much more.

    Where no setting meets the target, it is taken of the demand that can be met: the rest of the way buys only waste.
    """

    def first_to_meet(rate: float) -> int:
        return bisect.bisect_left(settings, True, key=lambda setting: fill_rate(setting) >= rate - _ROUND_OFF)

    place = first_to_meet(target)
    if place == len(settings):
        most = fill_rate(settings[-1])
        return settings[first_to_meet(target * most)], most
    floor = 1 - _MOST_LOSSES_IN_DOUBT * (1 - target)
    if fill_rate(settings[max(place - doubt, 0)]) < floor:
        place = min(first_to_meet(floor) + doubt, len(settings) - 1)
    return settings[place], None


def _best(aims: list[Calibration]) -> Calibration:
    meeting = [aim for aim in aims if aim.most is None]
    return min(meeting or aims, key=lambda aim: aim.other_cost)


def _marginal_aim(grid: Grid, future: Scenarios, target: float) -> Calibration:
    """Equation 15. Its w_ex is tuned at the shortage cost that meets the target without one."""
    runs = MarginalRuns.affordable(grid, future.demand)

    def set_for(w_ex: float) -> tuple[Prices, Calibration]:
        def prices(notch: int) -> Prices:
            return Prices(grid.holding, grid.underage * 2 ** (notch / _NOTCHES_A_DOUBLING), grid.overage, w_ex)

        fill_rate = functools.cache(lambda notch: runs.fill_rate(prices(notch)))
        notch, most = _least(_NOTCHES, _NOTCHES_IN_DOUBT, fill_rate, target)
        other_cost = runs.cost(prices(notch), Prices(grid.holding, 0.0, grid.overage))
        return prices(notch), Calibration(prices(notch), fill_rate(notch), other_cost, most)

    prices, myopic = set_for(0.0)
    w_ex = tuned_w_ex(grid, future.demand, prices, runs)
    return _best([myopic, set_for(w_ex)[1]]) if w_ex else myopic


def _level_aim(grid: Grid, future: Scenarios, target: float, is_base_stock: bool) -> Calibration:
    """Base stock, or the cheapest at the target of that, (s, S) and the rule that discounts old stock."""
    run = ScenarioRun(grid, future)

    def set_for(shape: LaterOrders) -> Calibration:
        def rule(first: int) -> LaterOrders:
            return shape._replace(parameters=(first, *shape.parameters))

        tallies = functools.cache(lambda first: run.tallies(rule(first)))
        first, most = _least(FIRST_PARAMETERS, _SAFETY_IN_DOUBT, lambda first: _fill_rate(tallies(first)), target)
        but_for_shortage = tallies(first).copy()
        but_for_shortage[dynamics.LOST] = 0
        return Calibration(rule(first), _fill_rate(tallies(first)), run.cost_of(but_for_shortage), most)

    shapes = shapes_of_rules(grid)
    return _best([set_for(shape) for shape in (shapes[:1] if is_base_stock else shapes)])


def _fill_rate(tallies: Reals) -> float:
    demand = tallies[dynamics.SOLD] + tallies[dynamics.LOST]
    return float(tallies[dynamics.SOLD] / demand) if demand else 1.0


def _with_costs_to_search_from(keywords: KeywordValues, fill_rate: float) -> KeywordValues:
    """A holding cost above zero, and a shortage cost of about the size that the target implies."""
    purchase = keywords.get("purchase_cost", 0)
    overage = purchase + keywords["waste_cost"]
    holding = max(keywords["holding_cost"], _LEAST_HOLDING * overage) or 1.0
    margin = (holding + overage / keywords["lifetime"] ** 2) / (3 * max(1 - fill_rate, 1e-4))
    return keywords | {"holding_cost": holding, "shortage_cost": min(purchase + margin, MAX_COST)}


class TargetRule(ScenarioRule):
    """Of a few rules that just meet ``fill_rate`` when followed through the scenarios, that of lowest other cost.

    It is equation 15 where that applies, and otherwise a level rule. The shortage cost among ``keywords`` serves only
    to say what the target costs.
    """

    def __init__(self, fill_rate: float, *, is_base_stock: bool = False, **keywords: Any) -> None:
        self.most_profitable = ScenarioPolicy(w_ex="auto", **keywords)
        super().__init__(**_with_costs_to_search_from(keywords, fill_rate))
        self.fill_rate = fill_rate
        self.searches = is_base_stock or self.most_profitable.searches
        self._is_base_stock = is_base_stock
        self._aim = Tuning(self._aim_for)

    def __repr__(self) -> str:
        return f"TargetRule(fill_rate={self.fill_rate!r})"

    @property
    def aim(self) -> Calibration:
        """That of the latest scenarios."""
        assert self._aim.latest is not None, "the rule has been tuned"
        return self._aim.latest

    def forgone(self, scenarios: ArrayLike, day: ArrayLike = 0) -> ForgoneProfit:
        """What the target costs against the most profitable rule, on the same demand from the scenarios."""
        future = self._future(scenarios, day)
        aim = self._aim.of(future)
        priced = self.most_profitable._grid
        if isinstance(aim.rule, Prices):
            runs = MarginalRuns.affordable(self._grid, future.demand)
            true_prices = prices_of(priced)
            best = prices_of(priced, tuned_w_ex(priced, future.demand, true_prices))
            extra = runs.cost(aim.rule, true_prices) - runs.cost(best, true_prices)
            fill_rate = runs.fill_rate(best)
        else:
            aimed = ScenarioRun(self._grid, future).tallies(aim.rule)
            run = ScenarioRun(priced, future)
            nothing = 0 * aimed
            nothing[dynamics.LOST] = aimed[dynamics.SOLD] + aimed[dynamics.LOST]
            cheapest = min(run.tallies(run.best_later_orders()), nothing, key=run.cost_of)
            extra = run.cost_of(aimed) - run.cost_of(cheapest)
            fill_rate = _fill_rate(cheapest)
        # Tuning is rough, so the rule for the target may itself be the most profitable that was found.
        return ForgoneProfit(extra, fill_rate) if extra > 0 else ForgoneProfit(0.0, aim.fill_rate)

    def _aim_for(self, future: Scenarios) -> Calibration:
        if self.searches:
            return _level_aim(self._grid, future, self.fill_rate, self._is_base_stock)
        return _marginal_aim(self._grid, future, self.fill_rate)

    def _tune(self, future: Scenarios) -> None:
        self._aim.fix(future)

    def _best_later_orders(self, future: Scenarios) -> LaterOrders:
        rule = self._aim.of(future).rule
        assert isinstance(rule, LaterOrders), "the chances under equation 15 do not depend on later orders"
        return rule

    def _wanted(self, stock: Reals, future: Scenarios) -> int:
        rule = self._aim.of(future).rule
        if isinstance(rule, Prices):
            return marginal_order(float(stock.sum()), *self._outflows(stock, future.demand), rule)
        return ScenarioRun(self._grid, future, FEWEST_SCENARIOS).order(stock, rule)
