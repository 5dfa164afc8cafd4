"""Which states a policy's gap comes from.

With π the long-run share of each state under the policy, its average cost less the optimum is exactly
Σ π(x)·[Q(x, its order) − V(x)], since the values of successive states cancel. Under a discount the same holds
for discounted visits and the discounted cost.

With fitted values, Q and V are estimates and π comes from a simulation. So the losses then add up to the gap only as
far as the values are right, and the result sets them beside a corrected mean, which is unbiased.
"""

import dataclasses
from collections.abc import Callable, Iterable
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from evaluation.output import tables
from evaluation.scoring.gaps import gap_percent
from evaluation.scoring.scorer import Scorer, StartOption
from perish_env import Problem
from perish_env.common.compiled import Integers, Reals
from perish_env.common.threads import one_blas_thread
from perish_env.engine import budgets, simulation
from perish_env.engine.features import REGIMES
from perish_env.engine.ordering import Ordering
from perish_env.engine.process import Process, process_of
from perish_env.engine.simulation import BATCHES, SamplePath, batch_edges, batch_means, half_width
from perish_env.errors import UnsupportedError
from perish_env.estimation.correction import Losses
from perish_env.estimation.lookahead import distinct
from perish_env.problem import AnyProblem
from policies import FittedValues
from policies.rule import PolicyLike, ordering_of
from policies.valued import Valued, cash_values, check_values, losses_by, optimal_losses

ROWS_SHOWN = 10

# From rows of states, days and orders: the best orders, and what the given ones lose.
LossFunction = Callable[[Integers, Integers, Integers], tuple[Integers, Reals]]

_RARE = 20  # A row with fewer visits joins a group.
_GROUPS_BY_POSITION = 12
_MOST_DAYS_APART = 31
_REGRET = 6 * budgets.SECOND  # For a simulation that also finds the best order of fitted values in every period.


class Visits(NamedTuple):
    """A row for each state, in grid steps, and order, as users see it. In a group's row, those are means.

    Attributes:
        states, days, orders, best_orders: Where the policy was, what it ordered, and what is best there.
        shares: The share of periods, or their discounted number.
        losses: The share, times what the order loses.
        counts: The rows that each one stands for.
    """

    states: np.ndarray
    days: Integers
    orders: np.ndarray
    best_orders: np.ndarray
    shares: Reals
    losses: Reals
    counts: Integers

    def rows(self, chosen: np.ndarray) -> "Visits":
        """Those of a mask, or of a list of places."""
        return Visits(*(column[chosen] for column in self))


@dataclass(frozen=True, eq=False, repr=False)
class Regret(tables.Printable):
    """The result of ``regret``. Print it, or take ``to_rows()``. Arrays run over the rows, largest loss first.

    A row is a state and the policy's order in it. After a simulation it may be a group of rare ones, and then holds
    their means.

    Attributes:
        problem: The problem.
        optimum: The optimal cost, or with fitted values, the cost of ordering by them.
        states, days: The states that the policy visits, in real units.
        shares: The long-run share of periods that begin in each, or their discounted number.
        orders, optimal_orders: The policy's order, after any cut, and the best one.
        losses: The share, times what the order loses against the best.
        discount: The criterion, where it is not average cost.
        counts: How many states each row stands for. None where every row is one.
        periods: The periods simulated; 0 if the shares are exact.
        half_width: Half the 95% interval of ``total``, for the values as they are.
        measured_gap: With fitted values, the policy's corrected mean cost less ``optimum``. Otherwise None.
    """

    problem: AnyProblem
    optimum: float
    states: Reals
    days: Integers
    shares: Reals
    orders: Reals
    optimal_orders: Reals
    losses: Reals
    discount: float | None = None
    counts: Integers | None = None
    periods: int = 0
    half_width: float = 0.0
    measured_gap: float | None = None
    _ungrouped: "Regret | None" = field(default=None, repr=False)

    @property
    def total(self) -> float:
        """The policy's cost less the optimum, or with fitted values, an estimate of that."""
        return float(self.losses.sum())

    @property
    def _counts(self) -> Integers:
        return np.ones(self.losses.size, np.int64) if self.counts is None else self.counts

    def to_rows(self) -> list[tables.Row]:
        """A dictionary for each row."""
        columns = {
            "state": self.states,
            "day": self.days,
            "share": self.shares,
            "order": self.orders,
            "optimal_order": self.optimal_orders,
            "loss": self.losses,
            "states": self._counts,
        }
        rows = zip(*(column.tolist() for column in columns.values()), strict=True)
        return [dict(zip(columns, row, strict=True)) for row in rows]

    @property
    def summary(self) -> list[str]:
        """The gap, and its two kinds, in words."""
        rival = "the optimum" if self.measured_gap is None else "the fitted values' orders"
        if self.total <= max(1e-9 * abs(self.optimum), process_of(self.problem).round_off):
            return [f"It loses nothing against {rival}, {self.optimum:.6g}.", *self._doubts]
        gap = tables.number(gap_percent(self.optimum + self.total, self.optimum), 3)
        noise = f" ± {self.half_width:.2g}" if self.periods else ""
        span = "in all" if self.discount else "a period"
        lines = [
            f"It loses {self.total:.4g}{noise} {span} ({gap}%) against {rival}, {self.optimum:.6g}, "
            f"in {self._counts[self.losses > 0].sum():,} of the {self._counts.sum():,} states that it visits."
        ]
        if self.orders.ndim == 1:
            too_much = 100 * self.losses[self.orders > self.optimal_orders].sum() / self.total
            too_little = 100 - too_much
            lines.append(
                f"Of that, {too_much:.0f}% is from ordering too much, and {too_little:.0f}% from ordering too little."
            )
        return lines + self._doubts

    @property
    def _doubts(self) -> list[str]:
        doubts = [f"The shares are from {self.periods:,} simulated periods."] if self.periods else []
        if (self._counts > 1).any():
            doubts.append("A row of several states groups rare ones of like position, and gives their means.")
        if self.measured_gap is not None:
            doubts.append(f"The losses are estimates. Its cost on the same demand is {self.measured_gap:.4g} above.")
        return doubts

    def columns(self) -> tables.Columns:
        """The costliest rows, as a table."""
        shown = np.flatnonzero(self.losses[:ROWS_SHOWN])
        counts = self._counts[shown]

        def units(values: Reals, count: int) -> str:
            return ", ".join(f"{value:g}" if count == 1 else f"{value:.1f}" for value in np.ravel(values))

        columns = {"state": [text or "empty" for text in map(units, self.states[shown], counts)]}
        if (counts > 1).any():
            columns["states"] = [f"{count:,}" for count in counts]
        process = process_of(self.problem)
        if process.days > 1:
            columns["regime" if REGIMES in process.features else "day"] = [str(day) for day in self.days[shown]]
        best = "optimal order" if self.measured_gap is None else "best order"
        return columns | {
            "share %": [tables.number(100 * share / self.shares.sum(), 2) for share in self.shares[shown]],
            "order": list(map(units, self.orders[shown], counts)),
            best: list(map(units, self.optimal_orders[shown], counts)),
            "loss": [tables.number(loss, 4) for loss in self.losses[shown]],
            "of the gap %": [tables.number(100 * loss / self.total, 1) for loss in self.losses[shown]],
        }

    def _table(self) -> tuple[tables.Columns, list[str]]:
        return self.columns(), self.summary


def regret(
    problem: AnyProblem,
    policy: PolicyLike,
    *,
    discount: float | None = None,
    start: StartOption | None = None,
    values: Valued | None = None,
    periods: int | None = None,
    seed: int = 0,
) -> Regret:
    """Split a policy's gap to the optimum among the states that it visits.

    Args:
        problem: A ``Problem`` or a ``Model``.
        policy: Without ``values``, it is taken as a function of the state, as with ``method="exact"``.
        discount, start: As for ``evaluate``.
        values: This problem's ``FittedValues`` or ``Optimal``. With the first the policy is simulated, and with the
            second it is where it may have memory or its chain is large. By default the problem is solved.
        periods, seed: For a simulation, as for ``evaluate``.

    Returns:
        The losses by state, in money a period, or in all under a discount.

    Raises:
        UnsupportedError: If there are no ``values``, and the policy shows memory or is random.
        TooLargeError: If its chain, or the optimum over the stock that it holds, is too large.

    Examples:
        >>> from evaluation import regret
        >>> from perish_env import Problem
        >>> problem = Problem(lifetime=1, demand=[0.2, 0.3, 0.5], holding_cost=0, shortage_cost=10, waste_cost=5)
        >>> (row,) = regret(problem, lambda state: 1).to_rows()
        >>> row["order"], row["optimal_order"], round(row["loss"], 6)
        (1.0, 2.0, 2.5)
    """
    scorer = Scorer(problem, periods=periods, seed=seed, discount=discount, start=start)
    if values is None:
        ordering = ordering_of(policy, problem, declared=True)
        losses = optimal_losses(problem, scorer.discount)
        return _exact(scorer, ordering, losses)
    _check_suits(check_values(values, problem), scorer)
    return regret_by(dataclasses.replace(scorer, values=values), ordering_of(policy, problem))


def _check_suits(values: Valued, scorer: Scorer) -> None:
    """Another problem's values would blame the wrong orders."""
    if isinstance(values, FittedValues) and scorer.discount is not None:
        raise UnsupportedError("fitted values are of average cost: leave out the discount")
    is_fitted = isinstance(values, FittedValues) and values.problem == scorer.problem
    if not is_fitted and losses_by(values, scorer.problem, scorer.discount) is None:
        raise ValueError("regret needs the values of this very problem and criterion, from a solve that converged")


def regret_by(scorer: Scorer, ordering: Ordering) -> Regret:
    """``regret`` by the scorer's own values."""
    values = scorer.values
    assert values
    if isinstance(values, FittedValues):
        return _by_fitted_values(scorer, ordering, values)
    sampler = scorer.sampler
    losses = losses_by(values, scorer.problem, scorer.discount)
    assert losses is not None
    start = sampler.start
    if scorer.exactly(ordering) is None:
        periods = scorer.periods or sampler.default_periods(ordering)
        return _simulated(scorer, ordering, losses.best_orders_and_losses, losses.base(start), periods)
    return _exact(scorer, ordering, losses)


def _exact(scorer: Scorer, ordering: Ordering, losses: Losses) -> Regret:
    """That of a function of the state, by its Markov chain."""
    start = scorer.sampler.start
    states, days, orders, shares = scorer.process.occupancy(ordering, scorer.discount, start)
    seen = shares > 0
    visits = _visits(
        scorer.process, losses.best_orders_and_losses, states[seen], days[seen], orders[seen], shares[seen]
    )
    return _as_regret(scorer.problem, visits, losses.base(start), scorer.discount)


def _by_fitted_values(scorer: Scorer, ordering: Ordering, values: FittedValues) -> Regret:
    cash = cash_values(values)
    periods = scorer.periods or budgets.affordable_periods(ordering.period_effort + cash.effort, _REGRET)
    result = _simulated(scorer, ordering, cash.best_orders_and_losses, cash.average_cost, periods)
    cost = scorer.sampler.sample(ordering, periods).average.mean
    return dataclasses.replace(result, measured_gap=cost - cash.average_cost)


def _simulated(scorer: Scorer, ordering: Ordering, judge: LossFunction, optimum: float, periods: int) -> Regret:
    process = scorer.process
    edges = batch_edges(process, periods)
    with one_blas_thread():
        if scorer.discount is None:
            pieces = simulation.long_run(process, ordering, edges, scorer.seed, budgets.burn_in(periods, process.size))
            run = from_a_run(process, pieces, judge, 1 / periods)
            batches = batch_means(run.batch_losses[:, None], edges)[:, 0]
        else:
            pieces = simulation.from_the_start(
                process, ordering, scorer.discount, scorer.sampler.start, periods, scorer.seed
            )
            run = from_a_run(process, pieces, judge, 1 / BATCHES)
            batches = run.batch_losses
    grouped = _as_regret(scorer.problem, with_rare_states_grouped(run), optimum, scorer.discount)
    ungrouped = _as_regret(scorer.problem, run.visits, optimum, scorer.discount)
    return dataclasses.replace(grouped, periods=periods, half_width=half_width(batches), _ungrouped=ungrouped)


def _as_regret(problem: Problem, visits: Visits, optimum: float, discount: float | None) -> Regret:
    ranked = visits.rows(np.lexsort((-visits.shares, -visits.losses)))
    return Regret(
        problem=problem,
        optimum=optimum,
        states=process_of(problem).shown_states(ranked.states),
        days=ranked.days,
        shares=ranked.shares,
        orders=ranked.orders,
        optimal_orders=ranked.best_orders,
        losses=ranked.losses,
        discount=discount,
        counts=ranked.counts,
    )


class Simulated(NamedTuple):
    """The visits of a simulation, the periods behind each row, and each batch's sum of losses."""

    visits: Visits
    periods: Integers
    batch_losses: Reals


def _visits(
    process: Process, judge: LossFunction, states: Integers, days: Integers, orders: Integers, shares: Reals
) -> Visits:
    best, losses = judge(states, days, orders)
    shown = process.shown_orders(orders), process.shown_orders(best)
    return Visits(states, days, *shown, shares, shares * losses, np.ones(len(states), np.int64))


def from_a_run(process: Process, pieces: Iterable[SamplePath], judge: LossFunction, scale: float) -> Simulated:
    """The visits along simulated paths. A period's share is its weight times ``scale``."""
    parts = []
    periods = []
    numbers = []
    batch_losses = np.zeros(BATCHES)
    for path in pieces:
        orders = path.orders
        firsts, places = distinct(np.column_stack([path.states, path.days, orders]))
        shares = scale * _sums(places, path.weights)
        parts.append(_visits(process, judge, path.states[firsts], path.days[firsts], orders[firsts], shares))
        losses = parts[-1].losses / shares
        batch_losses += np.bincount(path.batches, path.weights * losses[places], BATCHES)
        numbers.append(orders[firsts])
        periods.append(np.bincount(places))
    visits = _joined(parts)
    firsts, places = distinct(np.column_stack([visits.states, visits.days, np.concatenate(numbers)]))
    merged = visits.rows(firsts)._replace(shares=_sums(places, visits.shares), losses=_sums(places, visits.losses))
    return Simulated(merged, np.bincount(places, np.concatenate(periods)).astype(np.int64), batch_losses)


def with_rare_states_grouped(run: Simulated) -> Visits:
    """Rare rows are grouped by day, by the size of the position, and by whether the order is too large or too small."""
    is_rare = run.periods < _RARE
    rare = run.visits.rows(is_rare)
    if not is_rare.any():
        return run.visits
    positions = rare.states.sum(axis=1)
    positions -= min(positions.min(), 0)
    width = int(np.ptp(positions)) // _GROUPS_BY_POSITION + 1
    days_together = int(rare.days.max()) // _MOST_DAYS_APART + 1
    directions = np.sign(rare.orders - rare.best_orders).astype(np.int64) + 1
    firsts, places = distinct(np.column_stack([rare.days // days_together, positions // width, directions]))
    shares = _sums(places, rare.shares)

    def means(figures: np.ndarray) -> Reals:
        totals = np.zeros((firsts.size, *figures.shape[1:]))
        np.add.at(totals, places, (figures.T * rare.shares).T)
        return np.asarray((totals.T / shares).T)

    orders = means(rare.orders)
    best_orders = means(rare.best_orders)
    losses = _sums(places, rare.losses)
    groups = Visits(means(rare.states), rare.days[firsts], orders, best_orders, shares, losses, np.bincount(places))
    return _joined([run.visits.rows(~is_rare), groups])


def _sums(places: Integers, figures: Reals) -> Reals:
    return np.asarray(np.bincount(places, figures), float)


def _joined(parts: list[Visits]) -> Visits:
    return Visits(*(np.concatenate(column) for column in zip(*parts, strict=True)))
