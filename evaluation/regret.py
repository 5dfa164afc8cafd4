"""Which states a policy's gap comes from.

With π the long-run share of each state under the policy, its average cost less the optimum is exactly
Σ π(x)·[Q(x, its order) − V(x)], since the values of successive states cancel. Under a discount the same holds
for discounted visits and the discounted cost.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from evaluation import tables
from evaluation.compare import gap_percent
from evaluation.evaluate import read_start
from perish_env import Problem
from perish_env.common.compiled import Integers, Reals
from perish_env.errors import UnsupportedError, checked_discount
from perish_env.exact.stationary import discounted_visits, explore, occupancy
from perish_env.exact.values import Values
from perish_env.ordering import Ordering
from perish_env.problem import grid_of
from perish_env.simulation import Start
from policies.rule import PolicyLike, ordering_of

ROWS_SHOWN = 10
_STATES_ASKED_AGAIN = 200


@dataclass(frozen=True, eq=False)
class Regret:
    """The result of ``regret``. Print it, or take ``to_rows()``. Arrays run over the states, largest loss first.

    Attributes:
        problem: The problem.
        optimum: The optimal cost.
        states, days: The states that the policy visits, in real units.
        shares: The long-run share of periods that begin in each, or their discounted number.
        orders, optimal_orders: The policy's order, after any cut, and the best one.
        losses: The share, times what the order loses against the best.
    """

    problem: Problem
    optimum: float
    states: Reals
    days: Integers
    shares: Reals
    orders: Reals
    optimal_orders: Reals
    losses: Reals
    discount: float | None = None

    @property
    def total(self) -> float:
        """The policy's cost less the optimum."""
        return float(self.losses.sum())

    def to_rows(self) -> list[dict[str, Any]]:
        """A dictionary for each state."""
        keys = ("state", "day", "share", "order", "optimal_order", "loss")
        columns = (self.states, self.days, self.shares, self.orders, self.optimal_orders, self.losses)
        return [dict(zip(keys, row, strict=True)) for row in zip(*(own.tolist() for own in columns), strict=True)]

    @property
    def summary(self) -> list[str]:
        """The gap, and its two kinds, in words."""
        if self.total <= 1e-9 * abs(self.optimum):
            return [f"It loses nothing against the optimum, {self.optimum:.6g}."]
        gap = tables.number(gap_percent(self.optimum + self.total, self.optimum), 3)
        span = "in all" if self.discount else "a period"
        too_much = 100 * self.losses[self.orders > self.optimal_orders].sum() / self.total
        return [
            f"It loses {self.total:.4g} {span} ({gap}%) against the optimum, {self.optimum:.6g}, "
            f"in {np.count_nonzero(self.losses):,} of the {self.losses.size:,} states that it visits.",
            f"Of that, {too_much:.0f}% is from ordering too much, and {100 - too_much:.0f}% from ordering too little.",
        ]

    def columns(self) -> tables.Columns:
        """The costliest states, as a table."""
        shown = np.flatnonzero(self.losses[:ROWS_SHOWN])
        columns = {
            "state": [", ".join(f"{units:g}" for units in state) or "empty" for state in self.states[shown]],
            "day": [str(day) for day in self.days[shown]],
            "share %": [tables.number(100 * share / self.shares.sum(), 2) for share in self.shares[shown]],
            "order": [f"{order:g}" for order in self.orders[shown]],
            "optimal order": [f"{order:g}" for order in self.optimal_orders[shown]],
            "loss": [tables.number(loss, 4) for loss in self.losses[shown]],
            "of the gap %": [tables.number(100 * loss / self.total, 1) for loss in self.losses[shown]],
        }
        return {name: cells for name, cells in columns.items() if name != "day" or self.problem.cycle_length > 1}

    def __repr__(self) -> str:
        return "\n".join([tables.as_text(self.columns()), *self.summary])

    def _repr_html_(self) -> str:
        return tables.as_html(self.columns()) + tables.as_paragraphs(self.summary)


def regret(
    problem: Problem, policy: PolicyLike, *, discount: float | None = None, start: Mapping[str, Any] | None = None
) -> Regret:
    """Split a policy's gap to the optimum among the states that it visits.

    The policy is taken as a function of the state, as with ``method="exact"``. The options are ``evaluate``'s.

    Raises:
        UnsupportedError: If it shows memory, or is random.
        TooLargeError: If its chain, or the optimum over the stock that it holds, is too large.

    Examples:
        >>> from evaluation import regret
        >>> from perish_env import Problem
        >>> problem = Problem(lifetime=1, demand=[0.2, 0.3, 0.5], holding_cost=0, shortage_cost=10, waste_cost=5)
        >>> (row,) = regret(problem, lambda state: 1).to_rows()
        >>> row["order"], row["optimal_order"], round(row["loss"], 6)
        (1.0, 2.0, 2.5)
    """
    grid = grid_of(problem)
    values, first = Values(grid, checked_discount(discount) or 1.0), read_start(grid, start, discount)
    return regret_of(problem, ordering_of(policy, problem, declared=True), values, first)


def regret_of(problem: Problem, ordering: Ordering, values: Values, start: Start) -> Regret:
    """``regret``, with values that several policies can share."""
    grid = grid_of(problem)
    values.check_size()
    discount = None if values.discount == 1 else values.discount
    chain = explore(grid, ordering, start=start if discount else None)
    shares = discounted_visits(grid, chain, discount, start) if discount else occupancy(chain)
    states, days, orders = chain.states.astype(np.int64), chain.days, chain.orders
    again = np.argsort(-shares)[:_STATES_ASKED_AGAIN]
    if (
        grid.clip_orders(states[again], ordering.orders(states[again], days[again]), days[again]) != orders[again]
    ).any():
        raise UnsupportedError("the policy gave two orders for one state, so it has memory or is random")
    visited = shares > 0
    states, days, orders, shares = states[visited], days[visited], orders[visited], shares[visited]
    values.cover(states, orders)
    best, losses = values.best_orders(states, days), np.zeros(len(states))
    wrong = np.flatnonzero(orders != best)
    excess = values.of_orders(states[wrong], orders[wrong], days[wrong]) - values.of_states(states[wrong], days[wrong])
    losses[wrong] = shares[wrong] * np.maximum(excess, 0)  # Between orders that tie, round-off has either sign.
    optimum = float(values.of_states(states[:1], days[:1])[0]) if discount else values.average_cost
    ranked = np.lexsort((-shares, -losses))
    units = [grid.to_units(own[ranked]) for own in (states, orders, best)]
    return Regret(
        problem, optimum, units[0], days[ranked], shares[ranked], units[1], units[2], losses[ranked], discount
    )
