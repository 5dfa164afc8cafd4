"""The policy that is greedy for a fitted value network, and that network's values in cash."""

import functools
import math
import warnings
from typing import Self, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from perish_env import Problem, TooLargeError
from perish_env.common import progress as progress_display
from perish_env.common.compiled import Integers, Reals
from perish_env.common.formats import Content
from perish_env.common.threads import one_blas_thread
from perish_env.engine import budgets, caps
from perish_env.engine.features import ADVICE_ON_LIVES, CLASSIC, NO_EXPIRY, ORDER_RULES, REGIMES, Support
from perish_env.engine.ordering import Ordering
from perish_env.engine.process import process_of
from perish_env.engine.simulation import half_width
from perish_env.errors import truth, whole_number
from perish_env.problem import grid_of
from policies.base import Figures, Policy, TrainingInterrupted, check_fits, is_built_in
from policies.base_stock import LevelPolicy
from policies.fitted.greedy import Greedy
from policies.fitted.network import Network
from policies.fitted.training import SHELVES, Trajectories, costs_by_shelf, train
from policies.heuristic import best_heuristic

SUPPORT = Support(CLASSIC | ORDER_RULES | {REGIMES, NO_EXPIRY}, advice_by_feature=ADVICE_ON_LIVES)
MAX_STATE_SIZE = 60
MAX_ROUNDS = 1_000_000
ROUNDS = 400
_CLEAR_LEAD = 0.01  # Of the cost. With less of a lead, the roughly tuned rule is tuned in full and checked again.
_WORTH_A_WARNING = 1e-3  # Of the cost. The quick rule is often optimal, and the network then loses by a hair.
_CALL_OF_A_SEARCH = 300_000  # Its work, as `budgets` counts it.
_DEFAULT_FIT = 60 * budgets.SECOND  # The most for a fit that nobody asked for.
_FITTED_GUIDE = 100_000  # The most that an order of the quick rule may take.
_FITTED_GUIDE_SHARE = 0.05  # Of the usual work for tuning that rule, which only shows the network where to start.
# The run that finds the constants of the values in cash.
_FEWEST_SHELVES = 128
_PERIODS = 24


class CashValues:
    """Estimates of the cash cost to go, less that from an empty shelf on day 0, as ``Optimal`` gives its own.

    The network charges a purchase when the unit is sold or wasted, and is fitted only up to a constant for each day. So
    the cash value is the network's, less c × the position, plus a constant k for each day. With r the mean of
    min Q − V on a day, plus c × its mean demand, the Bellman equation gives k(day) − E k(next day) = r − g, where g is
    the long-run mean of r.

    Attributes:
        average_cost: The estimate of g that they go with.
        effort: The work of a search for the best order, as ``budgets`` counts it.
    """

    def __init__(self, greedy: Greedy, network: Network) -> None:
        self._greedy = greedy
        self._network = network
        self._single = Network(*(part.astype(np.float32) for part in network))
        self.effort = greedy.effort
        grid = greedy.grid
        self._purchase = grid.settings.purchase
        residuals = self._mean_residuals()
        self.average_cost = grid.chain.mean(residuals) + grid.purchase_of_demand
        self._constants = grid.chain.totals(residuals + self._purchase * grid.mean_demand)
        self._constants_of_orders = self._constants - residuals
        empty = np.zeros((1, grid.size), np.int64)
        first_day = np.zeros(1, np.int64)
        self._constants -= self.of_network(empty, first_day)[0]
        self._constants_of_orders -= self.of_states(empty, first_day)[0]

    def _mean_residuals(self) -> Reals:
        """The mean of min Q − V on each day, along the greedy orders."""
        grid = self._greedy.grid
        shelves = Trajectories(grid, max(_FEWEST_SHELVES, grid.days), np.random.default_rng(0))
        totals = np.zeros(grid.days)
        counts = np.zeros(grid.days)
        burn_in = 2 * grid.size + 4
        with one_blas_thread():
            for time in range(burn_in + _PERIODS):
                states = shelves.states
                days = shelves.days
                orders, least = self._greedy.best(self._single, states, days, in_bulk=True)
                if time >= burn_in:
                    totals += np.bincount(days, least - self._single.values(states, days), grid.days)
                    counts += np.bincount(days, minlength=grid.days)
                shelves.advance(orders)
                shelves.visit_every_regime()
        return totals / counts

    def of_network(self, states: Integers, days: Integers) -> Reals:
        """V straight from the network, in single precision. It is the quickest."""
        values = self._single.values(states, days) + self._constants[days]
        return values - self._purchase * states.sum(axis=1) if self._purchase else values

    def of_states(self, states: Integers, days: Integers) -> Reals:
        """V as the least Q."""
        _, least = self._greedy.best(self._network, states, days)
        return self._in_cash(least, states, days)

    def of_orders(self, states: Integers, orders: Integers, days: Integers) -> Reals:
        """Q for each state and its order, which must be allowed."""
        return self._in_cash(self._greedy.costs(self._network, states, orders, days), states, days)

    def best_orders_and_losses(self, states: Integers, days: Integers, orders: Integers) -> tuple[Integers, Reals]:
        """The order of least Q in each state, and what the given one loses against it."""
        best, least = self._greedy.best(self._single, states, days, in_bulk=True)
        losses = self._greedy.costs(self._single, states, orders, days) - least
        is_worse = (orders != best) & (losses > 0)  # The search does not try every order, so one may beat it.
        return np.where(is_worse, best, orders), np.where(is_worse, losses, 0.0)

    def _in_cash(self, q_values: Reals, states: Integers, days: Integers) -> Reals:
        return np.asarray(q_values + self._constants_of_orders[days] - self._purchase * states.sum(axis=1))


class Check(TypedDict, total=False):
    """The network against the best quick rule, on fresh demand. It is empty for a network that was not checked."""

    average_cost: float
    rule: str
    rule_cost: float
    half_width: float
    lost: bool


class FittedValues(Policy):
    """Orders what minimises the period's expected cost plus the expected value of the next state, by a small network.

    The value of a state is what its stock does to all later costs: the paper's externality, as a function of the state.

    Attributes:
        check: What ``fit`` found on fresh demand: the network's ``average_cost``; the quick ``rule`` and its
            ``rule_cost``; the 95% ``half_width`` of their difference; and whether the network ``lost``.
        fallback: That rule, if it orders in place of the network, and otherwise None.

    Examples:
        >>> from policies import FittedValues
        >>> from perish_env import Problem
        >>> problem = Problem(lifetime=1, demand=[0.2, 0.3, 0.5], holding_cost=0, shortage_cost=10, waste_cost=5)
        >>> FittedValues.fit(problem, rounds=5).order([])
        2.0
    """

    _kind = "fitted-values"
    _support = SUPPORT

    def __init__(
        self, problem: Problem, network: Network, check: Check | None = None, fallback: Policy | None = None
    ) -> None:
        super().__init__(problem)
        # Double precision keeps an order from depending on its batch.
        self._network = layers = Network(*(np.array(part, float) for part in network))
        grid = self._grid
        width = layers.last.size
        shapes = [(grid.size, width), (grid.days, width), (width, width), (1, width), (width,)]
        if [part.shape for part in layers] != shapes:
            raise ValueError("the network does not match the problem")
        if fallback is not None:
            if not is_built_in(fallback):
                raise TypeError(f"the fallback must be a built-in policy, not {fallback!r:.60}")
            check_fits(fallback.problem, problem, "the fallback")
        self.check: Check = {} if check is None else check.copy()
        self.fallback = fallback

    @classmethod
    def fit(
        cls,
        problem: Problem,
        seed: int = 0,
        *,
        rounds: int = ROUNDS,
        fall_back: bool = True,
        progress: bool | None = None,
    ) -> Self:
        """Run approximate value iteration, and then check the result against the best quick rule.

        Args:
            problem: The problem, without an ``arrival_life``.
            seed: Fixes the first weights and the demand.
            rounds: The budget. Each round backs up 1,024 states.
            fall_back: Whether to order by the quick rule if that wins the check.
            progress: Whether to show progress. By default it shows on a terminal.

        Returns:
            The policy, with the values that it fitted.

        Raises:
            TrainingInterrupted: On Ctrl-C. Its ``policy`` is the unchecked network of the last whole round.
        """
        grid = cls._supported_grid(problem)
        fall_back = truth("fall_back", fall_back)
        seed = whole_number("seed", seed, 0, 2**128)
        rounds = whole_number("rounds", rounds, 1, MAX_ROUNDS)
        if grid.size >= MAX_STATE_SIZE:
            raise TooLargeError(
                f"FittedValues takes a lifetime + lead_time of up to {MAX_STATE_SIZE}: use a simple rule"
            )
        network = None
        try:
            with progress_display.shown(progress), one_blas_thread():
                rule = best_heuristic(problem, _FITTED_GUIDE, _FITTED_GUIDE_SHARE)
                networks = train(Greedy(grid), rule._ordering(), rounds, seed)
                for latest in progress_display.each("fitting values", networks, rounds):
                    network = latest
                assert network is not None
                fitted = cls(problem, network)
                check = fitted._checked_against(rule, seed)
                if isinstance(rule, LevelPolicy) and check["average_cost"] > (1 - _CLEAR_LEAD) * check["rule_cost"]:
                    rule = best_heuristic(problem, _FITTED_GUIDE)
                    check = fitted._checked_against(rule, seed)
        except KeyboardInterrupt:
            raise TrainingInterrupted(None if network is None else cls(problem, network)) from None
        excess = check["average_cost"] - check["rule_cost"]
        if excess > max(check["half_width"], _WORTH_A_WARNING * abs(check["rule_cost"]), 1e-9):
            outcome = ", so it orders by that rule" if fall_back else ""
            warnings.warn(
                f"FittedValues lost to {check['rule']} on fresh demand, at {check['average_cost']:.6g} against "
                f"{check['rule_cost']:.6g}{outcome}: more rounds may help",
                stacklevel=2,
            )
        return cls(problem, network, check, rule if check["lost"] and fall_back else None)

    def values(self, states: ArrayLike, days: ArrayLike = 0) -> Reals:
        """Estimate the cash cost to go from each state, less that from an empty shelf on day 0.

        Args:
            states: Rows of stock and orders under way, in real units.
            days: One day of the cycle, or one for each row.

        Returns:
            A value for each row. It is a poor estimate for stock that no good policy would hold.
        """
        steps = self._grid.to_states(states)
        each_day = self._grid.to_days(days, len(steps))
        return self._cash_values.of_states(steps, each_day) if len(steps) else np.zeros(0)

    def q_values(self, state: ArrayLike, day: int = 0) -> Reals:
        """Estimate the cost to go of each order, if it is placed now and good orders follow.

        Args:
            state: Stock and orders under way, in real units.
            day: The day of the cycle.

        Returns:
            A value for each action of the environment. The least is the state's value, and the excess over that is
            what an order loses. An order that is not allowed has infinity.
        """
        return self._for_each_action(self._cash_values.of_orders, state, day)

    @functools.cached_property
    def _cash_values(self) -> CashValues:
        return CashValues(self._greedy, self._network)

    def _checked_against(self, rule: Policy, seed: int) -> Check:
        network_costs = costs_by_shelf(self._grid, self._network, self._ordering(), seed)
        rule_costs = costs_by_shelf(self._grid, self._network, rule._ordering(), seed)
        return {
            "average_cost": float(network_costs.mean()),
            "rule": rule._kind,
            "rule_cost": float(rule_costs.mean()),
            "half_width": half_width(network_costs - rule_costs),
            "lost": bool(network_costs.mean() > rule_costs.mean()),
        }

    @functools.cached_property
    def _greedy(self) -> Greedy:
        return Greedy(self._grid)

    def _figures(self) -> Figures:
        return self.check

    def _stored(self) -> Content:
        return {"network": list(self._network), "check": self.check, "fallback": self.fallback}

    @classmethod
    def _restore(cls, problem: Problem, stored: Content) -> Self:
        return cls(problem, Network(*stored["network"]), stored["check"], stored["fallback"])

    def _ordering(self) -> Ordering:
        if self.fallback is not None:
            return self.fallback._ordering()
        return Ordering(self._decide, effort=self._greedy.effort, call_effort=_CALL_OF_A_SEARCH)

    def _decide(self, states: Integers, days: Integers) -> Integers:
        return self._greedy.best(self._network, states, days)[0]


def can_be_fitted(problem: Problem) -> bool:
    """Whether ``FittedValues`` takes the problem."""
    process = process_of(problem)
    return SUPPORT.covers(process.features) and process.size < MAX_STATE_SIZE


def _work_of_a_round(states: int, orders: int, coarse_orders: int, branches: int, size: int) -> float:
    """A round of FittedValues' fit. Its search tries ``coarse_orders`` of the orders, and then halves its stride."""
    tried = coarse_orders + 2 * math.log2(orders / coarse_orders + 1)
    return 15e6 + states * tried * budgets.followed(branches) * (budgets.NETWORK_VALUE + 8 * size)


def affordable_rounds(problem: Problem, budget: float) -> int:
    """How many rounds of the fit take about ``budget``; none if it would be refused."""
    if not can_be_fitted(problem):
        return 0
    grid = grid_of(problem)
    try:
        orders = caps.searched_order(grid, budgets.DEMAND_SUMS) // grid.case_pack
    except TooLargeError:
        return 0
    greedy = Greedy(grid)
    branches = greedy.lookahead.most_outcomes
    return int(budget / _work_of_a_round(SHELVES, orders, greedy.coarse_orders_in_bulk, branches, grid.size))


def is_quick_to_fit(problem: Problem) -> bool:
    """Whether the default fit is within the budget for one that nobody asked for."""
    return affordable_rounds(problem, _DEFAULT_FIT) >= ROUNDS
