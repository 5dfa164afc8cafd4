"""Policies side by side."""

import contextlib
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from evaluation import bound, tables
from evaluation.catalogue import Settings, fit_with_standard
from evaluation.evaluate import Evaluation, Scorer
from perish_env import Problem, TooLargeError, budgets
from perish_env.common import progress
from perish_env.common.compiled import Reals
from perish_env.errors import UnsupportedError
from perish_env.features import CLASSIC, CYCLE, LEAD_TIME, LIMITS, ORDER_RULES, Support
from perish_env.ordering import Ordering
from perish_env.problem import grid_of
from perish_env.simulation import half_width, scoring_periods
from policies import BaseStock, Externality, FittedValues, Optimal, Policy
from policies.base import is_built_in
from policies.rule import PolicyLike

_WORTH_A_NOTE = 1e-4
_MAD_SUPPORT = Support(CLASSIC - {LEAD_TIME, CYCLE})


@dataclass(frozen=True)
class Comparison:
    """The result of ``compare``. Print it, take ``to_rows()``, or index it by name for an ``Evaluation``.

    Attributes:
        problem: The problem.
        policies: The policies by name.
        evaluations: Their figures by name.
        reference: The name of the policy that gaps are measured from.
        reference_is_optimal: Whether that is the optimum, and not just the best of these.
        notes: What a reader of the table should know.
        discount, start: The criterion of the gaps, where it is not average cost.
    """

    problem: Problem
    policies: dict[str, Any]
    evaluations: dict[str, Evaluation]
    reference: str
    reference_is_optimal: bool
    notes: list[str]
    _gaps: dict[str, dict[str, float | None]]
    discount: float | None = None
    start: Mapping[str, Any] | None = None

    def __getitem__(self, name: str) -> Evaluation:
        return self.evaluations[name]

    def to_rows(self) -> list[dict[str, Any]]:
        """A flat dictionary for each policy, ready for JSON, CSV or a data frame."""
        basis = {"gap_to": self.reference, "gap_is_to_optimum": self.reference_is_optimal}
        return [
            {"policy": name, "average_cost": result.average_cost, "half_width": result.half_width}
            | self._gaps[name]
            | basis
            | result.to_dict()
            for name, result in self.evaluations.items()
        ]

    def __str__(self) -> str:
        return "\n".join([tables.as_text(ranking_columns(self.to_rows())), *map(tables.printable, self.notes)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        return tables.as_html(ranking_columns(self.to_rows())) + tables.as_paragraphs(self.notes)


def ranking_columns(rows: tables.Rows) -> tables.Columns:
    """The columns of a comparison's table."""
    discounted = [tables.interval(row.get("discounted_cost"), row.get("discounted_half_width"), 4) for row in rows]
    return {
        "policy": [row["policy"] for row in rows],
        **({"discounted cost": discounted} if "discounted_cost" in rows[0] else {}),
        "average cost": [tables.interval(row["average_cost"], row["half_width"], 4) for row in rows],
        "gap %": [tables.interval(row["gap_percent"], row.get("gap_half_width"), 3) for row in rows],
        "MAD": [tables.number(row.get("mad"), 2) for row in rows],
        "fill %": [tables.number(100 * row["fill_rate"], 2) for row in rows],
        "waste %": [tables.number(100 * row["waste_share"], 2) for row in rows],
        "age": [tables.number(row["mean_age"], 2) for row in rows],
        "method": [row["method"] for row in rows],
    }


def compare(
    problem: Problem,
    policies: Mapping[str, PolicyLike] | None = None,
    method: str = "auto",
    *,
    periods: int | None = None,
    seed: int = 0,
    burn_in: int | None = None,
    discount: float | None = None,
    start: Mapping[str, Any] | None = None,
) -> Comparison:
    """Score policies on the same demand. The options are those of ``evaluate``.

    Gaps are to the ``Optimal`` among ``policies``, or to the cheapest if there is none. Where either side of a
    gap is simulated, both are run on the same demand, and the gap and its interval come from their differences.
    Without ``policies`` it fits the optimal, externality, base-stock and myopic ones that the problem allows, and
    the best simple rule where the externality policy does not apply.

    With a ``discount``, gaps are of the discounted cost. An optimum under another criterion is never their reference.

    Examples:
        >>> from evaluation import compare
        >>> from perish_env import Problem
        >>> problem = Problem(lifetime=1, demand=[0.2, 0.3, 0.5], holding_cost=0, shortage_cost=10, waste_cost=5)
        >>> result = compare(problem, {"one": lambda state: 1, "two": lambda state: 2}, method="exact")
        >>> result.reference, round(result.to_rows()[0]["gap_percent"], 1)
        ('two', 71.4)
    """
    scorer = Scorer(problem, method, periods, seed, burn_in, discount=discount, start=start)
    if policies is None:
        fitted = fit_with_standard(problem, settings=Settings(discount=scorer.discount))
        return compare_with(scorer, fitted.policies, fitted.notes)
    if not isinstance(policies, Mapping) or not all(isinstance(name, str) for name in policies):
        raise TypeError('policies must be a dictionary by name, as in {"mine": policy}')
    return compare_with(scorer, dict(policies), [])


def compare_with(scorer: Scorer, policies: dict[str, Any], notes: list[str]) -> Comparison:
    """``compare``, with notes to put first."""
    if not policies:
        raise ValueError(" ".join(["there is no policy to compare.", *notes]))
    problem = scorer.problem
    orderings = {name: scorer.ordering(policy) for name, policy in policies.items()}
    optimal = next((name for name, policy in policies.items() if _is_optimum(policy, scorer)), None)
    fair = [name for name, policy in policies.items() if not _has_another_criterion(policy, scorer)] or list(policies)
    with progress.task("scoring", 2 * len(policies)) as update:
        exact = {}
        for done, (name, ordering) in enumerate(orderings.items()):
            update(done, tables.printable(name))
            exact[name] = scorer.exactly(ordering)
        unsolved = [name for name in policies if exact[name] is None]
        slowest = max((orderings[name] for name in unsolved), key=lambda rule: rule.period_effort, default=None)
        simulated = {}
        for done, name in enumerate(unsolved, len(policies)):
            update(done, tables.printable(name))
            simulated[name] = scorer.simulated(orderings[name], slowest)
        results = {name: exact[name] or simulated[name] for name in policies}
        reference = optimal or min(fair, key=lambda name: results[name]._cost)
        partners = list(policies) if reference in unsolved else [reference]
        for name in partners:
            if name not in unsolved and slowest and _is_worth_pairing(problem, orderings[name], slowest):
                simulated[name] = scorer.simulated(orderings[name], slowest)

    gaps = {}
    for name in policies:
        is_paired = name in simulated and reference in simulated and not (exact[name] and exact[reference])
        source = simulated if is_paired else results
        gap, width = _gap(source[name]._batch_costs, source[reference]._batch_costs, exact[reference])
        mad = None if optimal is None else _mad(problem, orderings[name], orderings[optimal])
        gaps[name] = {"gap_percent": gap, "gap_half_width": width, "mad": mad}
    notes = [*notes, *_notes(scorer, policies, results, reference, optimal is not None)]
    return Comparison(
        problem, policies, results, reference, optimal is not None, notes, gaps, scorer.discount, scorer.start
    )


def _is_worth_pairing(problem: Problem, ordering: Ordering, slowest: Ordering) -> bool:
    """Whether a rule that was scored exactly can be simulated for as long as the others, to narrow a gap."""
    grid = grid_of(problem)
    work = budgets.simulation(scoring_periods(grid, slowest), ordering.effort, grid.size)
    return ordering.kernel is None or work <= budgets.DEFAULT_ROW


def _has_another_criterion(policy: Any, scorer: Scorer) -> bool:
    return isinstance(policy, Optimal) and policy.discount != scorer.discount


def _is_optimum(policy: Any, scorer: Scorer) -> bool:
    is_solved = isinstance(policy, Optimal) and is_built_in(policy) and policy.converged
    return is_solved and policy.problem == scorer.problem and not _has_another_criterion(policy, scorer)


def gap_percent(cost: float, reference: float) -> float | None:
    """How far ``cost`` is above ``reference``; None where that is zero and ``cost`` is not."""
    if abs(reference) <= 1e-12:
        return 0.0 if abs(cost) <= 1e-12 else None
    return round(100 * (cost / reference - 1), 7) + 0.0  # Further digits are the iteration's, and of either sign.


def _gap(costs: Reals, reference: Reals, exact: Evaluation | None) -> tuple[float | None, float | None]:
    """The gap in percent and its half-width, from the costs of matching batches."""
    differences = costs - reference
    base = exact._cost if exact else float(reference.mean())
    gap = gap_percent(base + float(differences.mean()), base)
    if gap is None or differences.size == 1 or not differences.any() or base <= 1e-12:
        return gap, None if gap is None else 0.0
    # A simulated base has noise of its own, which the delta method carries into the ratio.
    return gap, 100 * half_width(differences if exact else differences - gap / 100 * reference) / base


def _mad(problem: Problem, ordering: Ordering, optimal: Ordering) -> float | None:
    """The paper's mean absolute deviation from the optimal orders, for its own model only.

    It is a plain mean over newest stock from 0 to the optimal empty-shelf order, with no older stock.
    """
    grid = grid_of(problem)
    if ordering.every_period is not None or not _MAD_SUPPORT.covers(grid.features):
        return None
    first = int(optimal.orders(np.zeros((1, grid.size), np.int64), np.zeros(1, np.int64))[0])
    states = np.zeros((first + 1 if grid.size else 1, grid.size), np.int64)
    states[:, -1:] = np.arange(len(states))[:, None]
    days = np.zeros(len(states), np.int64)
    deviations = grid.clip_orders(states, ordering.orders(states, days), days) - optimal.orders(states, days)
    return float(grid.to_units(np.abs(deviations).mean()))


def _papers_constant_loses(problem: Problem, policies: dict[str, Any], results: dict[str, Evaluation]) -> bool:
    """Whether base stock is clearly cheaper than the only externality policy, where that is not tuned by default."""
    rules, levels = ([name for name in policies if type(policies[name]) is kind] for kind in (Externality, BaseStock))
    if len(rules) != 1 or not levels or "tuned" in rules[0] or not grid_of(problem).features <= LIMITS:
        return False
    rule, level = results[rules[0]], results[levels[0]]
    noise = rule.half_width + level.half_width
    if rule.method == level.method == "simulate":
        noise = half_width(rule._batch_costs - level._batch_costs)
    return rule.average_cost - noise > level.average_cost * (1 + _WORTH_A_NOTE)


def _notes(
    scorer: Scorer, policies: dict[str, Any], results: dict[str, Evaluation], reference: str, optimal: bool
) -> list[str]:
    problem, notes = scorer.problem, []
    if scorer.discount is not None:
        start = "an empty shelf on day 0" if scorer.start is None else scorer.start
        notes.append(
            f"Gaps are of the cost from {start} at a discount of {scorer.discount:g}. "
            "The simple rules are fitted by average cost."
        )
    if not optimal:
        notes.append(f"Gaps are to the best of these, {reference}, and not to the optimum.")
    if not optimal and scorer.discount is None:
        with contextlib.suppress(UnsupportedError, TooLargeError):
            if (least := bound.bound_within(grid_of(problem), budgets.DEMAND_SUMS)) > 1e-9:
                above = 100 * (results[reference].average_cost / least - 1)
                notes.append(
                    f"No policy costs less than {least:.6g}, and {reference} is {above:.2f}% above that bound."
                )
    if scorer.discount is None and _papers_constant_loses(problem, policies, results):
        notes.append("Base stock beats the paper's constant here. Add externality-tuned, which picks it by cost.")
    if periods := max(result.periods for result in results.values()):
        notes.append(f"± gives 95% intervals from {periods:,} periods. Gaps are paired on the same demand.")
    for name, policy in policies.items():
        if results[name].cut_share > 0:
            rules = ", or to the order rules" if grid_of(problem).features & ORDER_RULES else ""
            share = 100 * results[name].cut_share
            notes.append(f"{name}: {share:.3g}% of its orders were cut to max_order or max_position{rules}.")
        if isinstance(policy, Policy) and getattr(policy, "problem", problem) != problem:
            notes.append(f"{name} was fitted to another problem: {policy.problem}.")
        if _has_another_criterion(policy, scorer):
            criterion = "average cost" if policy.discount is None else f"a discount of {policy.discount:g}"
            notes.append(f"{name} is optimal for {criterion}, so it is not the reference here.")
        if isinstance(policy, FittedValues) and policy.check.get("lost"):
            outcome = ", and orders by that rule" if policy.fallback else ""
            notes.append(f"{name} lost to {policy.check['rule']} in its own check{outcome}.")
        if isinstance(policy, Optimal) and not policy.converged:
            notes.append(
                f"{name} did not converge: the optimum is between {policy.bounds[0]:.6g} and {policy.bounds[1]:.6g}."
            )
    return notes
