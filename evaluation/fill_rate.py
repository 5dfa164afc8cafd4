"""A target for the fill rate, in place of a shortage cost."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Self, TypeVar

from evaluation.naming import catalogue
from evaluation.output import tables
from evaluation.scoring.gaps import gap_of_batches
from evaluation.scoring.scorer import Scorer
from evaluation.scoring.shortage_costs import (
    MOST_FITS,
    CostAxis,
    Fit,
    ShortageCostSearch,
    cheapest_mixture,
    mean_half_width,
)
from perish_env import Problem, TooLargeError
from perish_env.common import progress
from perish_env.errors import NotConvergedError, UnsupportedError, checked_fill_rate
from perish_env.problem import grid_of, varied
from policies.rule import PolicyLike

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class PolicySearches:
    """``notes`` name the policies that were left out from the start."""

    problem: Problem
    by_name: dict[str, ShortageCostSearch]
    notes: list[str]

    @classmethod
    def of(cls, scorer: Scorer, fits: Mapping[str, Fit] | None, target: float) -> Self:
        """For a user's ``fits``, or else for the standard policies."""
        if fits is None:
            return cls.with_standard(scorer, target, [], catalogue.FitOptions())
        if not isinstance(fits, Mapping) or not all(isinstance(name, str) for name in fits):
            raise TypeError('fits must be a dictionary by name, as in {"optimal": Optimal.fit}')
        return cls(scorer.problem, {name: ShortageCostSearch(scorer, fit) for name, fit in fits.items()}, [])

    @classmethod
    def with_standard(cls, scorer: Scorer, target: float, added: Iterable[str], settings: catalogue.FitOptions) -> Self:
        """For the policies that ``compare`` takes at the first shortage cost that a search for ``target`` tries."""
        first = varied(scorer.problem, shortage_cost=CostAxis(scorer.problem).first_guess(target))
        fitted = catalogue.fit_with_standard(first, added, settings, scorer.periods, fits=MOST_FITS)

        def fit(name: str, problem: Problem) -> PolicyLike:
            if problem.shortage_cost == first.shortage_cost:
                return fitted.policies[name]
            return catalogue.maker(name)(problem, settings)

        # One policy's values take the noise out of every other's cost, near the shortage cost that they are for.
        valued = dataclasses.replace(scorer, problem=first).with_values_from(fitted.policies.values())
        searches = {name: ShortageCostSearch(valued, functools.partial(fit, name)) for name in fitted.policies}
        return cls(scorer.problem, searches, fitted.notes)

    def each(self, work: Callable[[ShortageCostSearch], Result]) -> tuple[dict[str, Result], list[str]]:
        """The result of ``work`` for each policy that does not refuse it, and the notes.

        Raises:
            ValueError: All refuse.
        """
        results = {}
        notes = list(self.notes)
        for name, search in self.by_name.items():
            try:
                with progress.task(tables.printable(name)):
                    results[name] = work(search)
            except (TooLargeError, UnsupportedError, NotConvergedError) as refusal:
                notes.append(f"Left out {name}: {refusal}.")
        if not results:
            raise ValueError(" ".join(["there is no policy to compare.", *notes]))
        return results, notes


def meet_fill_rate(
    problem: Problem, fit: Fit, target: float, method: str = "auto", *, periods: int | None = None, seed: int = 0
) -> PolicyLike:
    """Of the policies that ``fit`` gives at the shortage costs tried, the one that meets ``target`` most cheaply.

    The cost that counts is the other cost: purchase, ordering, holding and waste. The search takes at most 15 fits. A
    simulated fill rate must reach the target with the lower end of its 95% interval, and then again on fresh demand.

    Args:
        problem: The problem. Its own shortage cost plays no part.
        fit: A function from a problem to a policy, such as ``Optimal.fit``.
        target: The share of demand to meet, such as 0.98.
        method, periods, seed: As for ``evaluate``. The fresh demand is that of ``seed``.

    Returns:
        What ``fit`` returned. A built-in policy has the implied shortage cost as ``policy.problem.shortage_cost``.

    Raises:
        UnsupportedError: If no shortage cost meets the target. The message gives the highest rate that was reached.

    Examples:
        >>> from evaluation import evaluate, meet_fill_rate
        >>> from perish_env import Problem
        >>> from policies import BaseStock
        >>> problem = Problem(lifetime=2, demand="poisson(10)", holding_cost=0, shortage_cost=0, waste_cost=1)
        >>> policy = meet_fill_rate(problem, BaseStock.fit, 0.98)
        >>> policy.level, round(evaluate(problem, policy).fill_rate, 4)
        (14.0, 0.9813)
    """
    target = checked_fill_rate("target", target)
    grid_of(problem, "meet_fill_rate")
    return ShortageCostSearch(Scorer(problem, method, periods, seed), fit).meet(target).policy


@dataclass(frozen=True, repr=False)
class FillRateComparison(tables.Printable):
    """The result of ``compare_at_fill_rate``. Print it, or take ``to_rows()``.

    Attributes:
        problem: The problem.
        target: The fill rate that was asked for.
        policies: By name, what ``meet_fill_rate`` gives.
        notes: What a reader of the table should know.
    """

    problem: Problem
    target: float
    policies: dict[str, PolicyLike]
    notes: list[str]
    _rows: list[tables.Row] = field(repr=False)

    def to_rows(self) -> list[tables.Row]:
        """A flat dictionary for each policy, cheapest at the target first."""
        return [dict(row) for row in self._rows]

    def _table(self) -> tuple[tables.Columns, list[str]]:
        return target_columns(self._rows), self.notes


def target_columns(rows: tables.Rows) -> tables.Columns:
    """The columns of the table."""
    return {
        "policy": [row["policy"] for row in rows],
        "cost at target": [tables.interval(row["cost_at_target"], row["cost_at_target_half_width"], 4) for row in rows],
        "gap %": [tables.interval(row["gap_percent"], row["gap_half_width"], 2) for row in rows],
        "waste at target": [tables.number(row["waste_at_target"], 4) for row in rows],
        **point_columns(rows),
    }


def point_columns(rows: tables.Rows) -> tables.Columns:
    """The columns for one policy's own figures."""
    return {
        "fill %": [tables.interval(100 * row["fill_rate"], 100 * row["fill_rate_half_width"], 2) for row in rows],
        "other cost": [tables.interval(row["other_cost"], row["other_cost_half_width"], 4) for row in rows],
        "waste %": [tables.number(100 * row["waste_share"], 2) for row in rows],
        "shortage cost": ["-" if row["shortage_cost"] is None else f"{row['shortage_cost']:.4g}" for row in rows],
        "method": [row["method"] for row in rows],
    }


def compare_at_fill_rate(
    problem: Problem,
    fits: Mapping[str, Fit] | None,
    target: float,
    method: str = "auto",
    *,
    periods: int | None = None,
    seed: int = 0,
) -> FillRateComparison:
    """Rank policies by their other costs at one fill rate.

    Orders are whole, so each policy overshoots the target by a different amount. The ranking is therefore by the cost
    at exactly the target, which is interpolated between the policies that ``fit`` gives on either side of it.

    Args:
        problem: The problem. Its own shortage cost plays no part.
        fits: By name, functions from a problem to a policy. None gives the policies that ``compare`` takes by default.
        target, method, periods, seed: As for ``meet_fill_rate``.

    Returns:
        A table with notes. A policy that cannot meet the target is left out, with a note.

    Raises:
        ValueError: If none can meet it.

    Examples:
        >>> from evaluation import compare_at_fill_rate
        >>> from perish_env import Problem
        >>> from policies import BaseStock
        >>> problem = Problem(lifetime=1, demand=[0.2, 0.3, 0.5], holding_cost=0, shortage_cost=0, waste_cost=1)
        >>> row = compare_at_fill_rate(problem, {"level": BaseStock.fit}, 0.9).to_rows()[0]
        >>> row["fill_rate"], round(row["other_cost"], 6), round(row["cost_at_target"], 6)
        (1.0, 0.7, 0.57)
    """
    target = checked_fill_rate("target", target)
    grid_of(problem, "compare_at_fill_rate")
    return ranked_at(PolicySearches.of(Scorer(problem, method, periods, seed), fits, target), target)


def ranked_at(searches: PolicySearches, target: float) -> FillRateComparison:
    """``compare_at_fill_rate``, given the searches."""
    chosen, notes = searches.each(lambda search: search.meet(target))
    mixtures = {name: cheapest_mixture(searches.by_name[name].trials, target) for name in chosen}
    costs = {name: mixture.costs_at(target) for name, mixture in mixtures.items()}
    names = sorted(chosen, key=lambda name: float(f"{costs[name].mean():.7g}"))  # Equals keep their order.
    rows = []
    for name in names:
        gap = gap_of_batches(costs[name], costs[names[0]])
        row: tables.Row = {
            "policy": name,
            "fill_rate_target": target,
            "cost_at_target": float(costs[name].mean()),
            "cost_at_target_half_width": mean_half_width(costs[name]),
            "gap_percent": gap.percent,
            "gap_half_width": gap.half_width,
            "gap_to": names[0],
            "waste_at_target": mixtures[name].mean(lambda trial: trial.waste),
            **chosen[name].trial.to_row(),
        }
        if searches.by_name[name].ignores_the_cost:
            row["shortage_cost"] = None
            notes.append(f"{name} orders alike at every shortage cost, so its cost is that of the rate it reaches.")
        rows.append(row)
    notes += _on_the_table(target, rows)
    return FillRateComparison(searches.problem, target, {name: chosen[name].policy for name in names}, notes, rows)


def _on_the_table(target: float, rows: tables.Rows) -> list[str]:
    notes = [
        f"Costs leave out shortage, and cost and waste are a period. Orders are whole, so a policy overshoots "
        f"{tables.percent(target)}: the figures at the target are interpolated between its fits on either side.",
        "The other columns are of the cheapest fit that meets the target, with the shortage cost that gives it.",
    ]
    if any(row["method"] == "simulate" for row in rows):
        notes.append("A simulated fill rate is from fresh demand, which the search did not see. ± gives 95% intervals.")
    return notes
