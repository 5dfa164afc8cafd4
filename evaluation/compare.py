"""Policies side by side."""

import dataclasses
import functools
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from evaluation import hindsight
from evaluation.evaluate import TALLY, Evaluation, evaluate
from evaluation.hindsight import HindsightBound, hindsight_bound
from evaluation.naming.catalogue import FitOptions, fit_with_standard
from evaluation.output import tables
from evaluation.scoring import notes as notes_on
from evaluation.scoring.gaps import Gaps, Scored, independent_gap
from evaluation.scoring.scorer import Scorer, StartOption
from perish_env import Problem, TooLargeError
from perish_env.common import progress
from perish_env.engine import budgets
from perish_env.engine.features import CLASSIC, CYCLE, LEAD_TIME, Support
from perish_env.engine.ordering import Ordering
from perish_env.engine.process import process_of
from perish_env.errors import UnsupportedError, truth
from perish_env.exact.bounds import proved_bound, warn_if_below
from perish_env.problem import AnyProblem, grid_of
from policies import CappedOptimal, Optimal
from policies.base import is_built_in
from policies.fitted.policy import can_be_fitted
from policies.rule import PolicyLike
from policies.valued import ValuesOption, best_values, is_optimum

_MAD_SUPPORT = Support(CLASSIC - {LEAD_TIME, CYCLE})


@dataclass(frozen=True, repr=False)
class Comparison(tables.Printable):
    """The result of ``compare``. Print it, take ``to_rows()``, or index it by name for an ``Evaluation``.

    Attributes:
        problem: The problem.
        policies: The policies by name.
        evaluations: Their figures by name.
        reference: The name of the policy that gaps are measured from.
        reference_is_optimal: Whether that is the optimum, and not just the best of these.
        notes: What a reader of the table should know.
        discount, start, horizon: The criterion of the gaps, where it is not average cost.
        bound: The hindsight bound, where one was asked for and there is no optimum.
    """

    problem: Problem
    policies: dict[str, PolicyLike]
    evaluations: dict[str, Evaluation]
    reference: str
    reference_is_optimal: bool
    notes: list[str]
    _gaps: dict[str, dict[str, float | None]]
    discount: float | None = None
    start: StartOption | None = None
    bound: HindsightBound | None = None
    _without_the_regime: frozenset[str] = frozenset()
    horizon: int | None = None

    def __getitem__(self, name: str) -> Evaluation:
        is_capped = "optimal-capped" in self.evaluations and self.horizon is None
        if name == "optimal" and name not in self.evaluations and is_capped:
            return self._full_optimum
        return self.evaluations[name]

    @functools.cached_property
    def _full_optimum(self) -> Evaluation:
        """A program that asks for it by name gets it, where the full solve was left out only for being slow."""
        try:
            policy = Optimal.fit(self.problem, discount=self.discount)
        except TooLargeError as error:
            raise KeyError("optimal") from error
        return evaluate(self.problem, policy, discount=self.discount, start=self.start)

    def to_rows(self) -> list[tables.Row]:
        """A flat dictionary for each policy, ready for JSON, CSV or a data frame."""
        return [
            {"policy": name, "average_cost": result.average_cost, "half_width": result.half_width}
            | self._gaps[name]
            | self._basis(name)
            | result.to_dict()
            for name, result in self.evaluations.items()
        ]

    def _basis(self, name: str) -> tables.Row:
        """What a row's gap is to. For a policy that cannot see the regime, the optimum is only a bound."""
        is_to_optimum = self.reference_is_optimal and name not in self._without_the_regime
        return {"gap_to": self.reference, "gap_is_to_optimum": is_to_optimum}

    def _table(self) -> tuple[tables.Columns, list[str]]:
        return ranking_columns(self.to_rows()), self.notes


def ranking_columns(rows: tables.Rows) -> tables.Columns:
    """The columns of a comparison's table."""
    discounted = [tables.interval(row.get("discounted_cost"), row.get("discounted_half_width"), 4) for row in rows]
    return {
        "policy": [row["policy"] for row in rows],
        **({"discounted cost": discounted} if "discounted_cost" in rows[0] else {}),
        "average cost": [tables.interval(row["average_cost"], row["half_width"], 4) for row in rows],
        "gap %": [tables.interval(row["gap_percent"], row.get("gap_half_width"), 3) for row in rows],
        **_range_column(rows),
        **_other_columns(rows),
        "method": [row["method"] for row in rows],
    }


def _other_columns(rows: tables.Rows) -> tables.Columns:
    """A problem's figures of service, or a model's tallies."""
    if "fill_rate" not in rows[0]:
        keys = [key for key in rows[0] if key.startswith(TALLY)]
        return {f"mean {key.removeprefix(TALLY)}": [tables.number(row[key], 3) for row in rows] for key in keys}
    return {
        "MAD": [tables.number(row.get("mad"), 2) for row in rows],
        "fill %": [tables.number(100 * row["fill_rate"], 2) for row in rows],
        "waste %": [tables.number(100 * row["waste_share"], 2) for row in rows],
        "age": [tables.number(row["mean_age"], 2) for row in rows],
    }


def _range_column(rows: tables.Rows) -> tables.Columns:
    """Where each policy's gap to the optimum lies, if there is a bound."""
    if rows[0].get("gap_to_bound_percent") is None:
        return {}
    heading = "gap to optimum %" if rows[0]["bound_is_proved"] else "gap to optimum %, estimated"
    ends = [(row["gap_percent"], max(row["gap_percent"], row["gap_to_bound_percent"])) for row in rows]
    return {heading: [f"{tables.number(low, 2)} to {tables.number(high, 2)}" for low, high in ends]}


def compare(
    problem: AnyProblem,
    policies: Mapping[str, PolicyLike] | None = None,
    method: str = "auto",
    *,
    periods: int | None = None,
    seed: int = 0,
    burn_in: int | None = None,
    discount: float | None = None,
    start: StartOption | None = None,
    values: ValuesOption = None,
    precision: float | None = None,
    bound: bool = False,
    horizon: int | None = None,
) -> Comparison:
    """Score policies on the same demand.

    Gaps are to the ``Optimal`` among ``policies``, or to the cheapest if there is none. A simulated gap to the optimum
    is the mean of what each order loses, and so is never negative. With a ``discount``, gaps are of the discounted
    cost, and an optimum under another criterion is never their reference.

    Args:
        problem: A ``Problem`` or a ``Model``.
        policies: The policies by name. For a model they are by default the optimum and its simple rule. Otherwise, the
            optimal, externality, base-stock and myopic ones that the problem allows; ``optimal-capped`` where the full
            solve is refused or slow; the best simple rule where the externality policy does not apply; capped base
            stock where nothing expires; and ``FittedValues`` where nothing is proved close to the optimum and it is
            quick to fit.
        method, periods, seed, burn_in, discount, start, precision, horizon: As for ``evaluate``.
        values: As for ``evaluate``. By default it is the ``Optimal`` or the ``FittedValues`` among ``policies``.
        bound: Where there is no optimum, also find ``hindsight_bound``, and give each gap as a range.

    Returns:
        A table of costs and gaps in percent, with notes.

    Raises:
        UnsupportedError: As ``evaluate`` and ``hindsight_bound`` do.

    Examples:
        >>> from evaluation import compare
        >>> from perish_env import Problem
        >>> problem = Problem(lifetime=1, demand=[0.2, 0.3, 0.5], holding_cost=0, shortage_cost=10, waste_cost=5)
        >>> result = compare(problem, {"one": lambda state: 1, "two": lambda state: 2}, method="exact")
        >>> result.reference, round(result.to_rows()[0]["gap_percent"], 1)
        ('two', 71.4)
    """
    scorer = Scorer(problem, method, periods, seed, burn_in, discount, start, values, precision, horizon)
    check_bound(bound, scorer)
    if policies is None:
        settings = FitOptions(discount=scorer.discount, horizon=scorer.horizon)
        fitted = fit_with_standard(problem, settings=settings, needs_values=bound)
        return compare_with(scorer, fitted.policies, fitted.notes, bound)
    if not isinstance(policies, Mapping) or not all(isinstance(name, str) for name in policies):
        raise TypeError('policies must be a dictionary by name, as in {"mine": policy}')
    return compare_with(scorer, dict(policies), [], bound)


def check_bound(is_wanted: bool, scorer: Scorer) -> None:
    """Refuse, before any fitting, a bound that cannot be had."""
    if truth("bound", is_wanted) and not scorer.is_of_the_long_run:
        raise ValueError("the hindsight bound is of average cost: leave out the bound, or the discount or horizon")


def compare_with(
    scorer: Scorer, policies: dict[str, PolicyLike], notes: list[str], with_bound: bool = False
) -> Comparison:
    """``compare``, with notes to put first."""
    if not policies:
        raise ValueError(" ".join(["there is no policy to compare.", *notes]))
    scorer = scorer.with_values_from(policies.values())
    optimal = _name_of_the_optimum(scorer, policies)
    if with_bound and optimal is None:
        hindsight.SUPPORT.check(scorer.process.features, "the hindsight bound")
    scores = _score_all(scorer, policies)
    reference = _name_of_the_cheapest(scorer, policies, scores) if optimal is None else optimal
    to_the_reference = Gaps(scorer, scores[reference], is_optimum=optimal is not None)
    gaps = {}
    for name, scored in scores.items():
        gap = to_the_reference.of(scored)
        mad = None if optimal is None else _mad(scorer.problem, scored.ordering, scores[optimal].ordering)
        gaps[name] = {"gap_percent": gap.percent, "gap_half_width": gap.half_width, "mad": mad}
    results = {name: Evaluation._from_sample(scorer.process, scored.sample) for name, scored in scores.items()}

    notes = [*notes, *notes_on.on_the_criterion(scorer)]
    proved = scorer.known_bound(policies.values())
    bound = None
    if optimal is None:
        notes.append(f"Gaps are to the best of these, {reference}, and not to the optimum.")
    if optimal is None and with_bound:
        values = scorer.values or best_values(policies.values(), scorer.problem, None)
        bound = hindsight_bound(scorer.problem, values, seed=scorer.seed)
        if bound.is_proved:
            proved = max(proved, bound.cost)
        bound, undercut_by = _checked_bound(bound, results)
        notes += notes_on.on_the_hindsight_bound(bound, undercut_by)
        gaps = {name: gaps[name] | _gap_to_the_bound(results[name], bound) for name in gaps}
    suggests_more = not with_bound and scorer.is_of_the_long_run and can_be_fitted(scorer.problem)
    capped = _capped_optima(scorer, policies)
    for name, capped_optimum in capped.items():
        notes += notes_on.on_the_capped_optimum(name, capped_optimum, suggests_more and optimal is None)
    if optimal is None and scorer.is_of_the_long_run and not capped:
        quick = _quick_bound(scorer.problem)
        proved = max(proved, quick)
        notes += notes_on.on_the_proved_bound(quick, reference, results[reference].average_cost, suggests_more)
    notes += notes_on.on_the_papers_constant(scorer, policies, scores)
    notes += notes_on.on_the_simulation(scorer, policies, scores)
    notes += scorer.notes_on(scored.sample for scored in scores.values())
    for name, policy in policies.items():
        notes += notes_on.on_one_policy(scorer, name, policy, scores[name])
        costs = scores[name].sample.criterion
        warn_if_below(proved, costs.mean, costs.half_width, tables.printable(name))
    return Comparison(
        scorer.problem,
        policies,
        results,
        reference,
        optimal is not None,
        notes,
        gaps,
        scorer.discount,
        scorer.start,
        bound,
        frozenset(name for name, scored in scores.items() if scored.ordering.misses_the_regime),
        scorer.horizon,
    )


def _quick_bound(problem: Problem) -> float:
    try:
        return proved_bound(problem, budgets.BOUND_FOR_A_NOTE, budgets.DEMAND_SUMS)
    except (UnsupportedError, TooLargeError):
        return 0.0


def _score_all(scorer: Scorer, policies: dict[str, PolicyLike]) -> dict[str, Scored]:
    orderings = {name: scorer.ordering(policy) for name, policy in policies.items()}
    samples = {}
    with progress.task("scoring", len(policies) + 1) as update:
        tried = scorer.exactly_side_by_side(orderings)
        for done, (name, ordering) in enumerate(orderings.items()):
            update(done, tables.printable(name))
            exact = tried[name] if name in tried else scorer.exactly(ordering)
            if exact is not None:
                samples[name] = exact
        update(len(policies))
        unsolved = [name for name in policies if name not in samples]
        samples |= dict(zip(unsolved, scorer.simulated([orderings[name] for name in unsolved]), strict=True))
    return {name: Scored(orderings[name], samples[name]) for name in policies}


def _name_of_the_optimum(scorer: Scorer, policies: dict[str, PolicyLike]) -> str | None:
    for name, policy in policies.items():
        if is_optimum(policy, scorer.problem, scorer.discount, scorer.horizon) and is_built_in(policy):
            return name
    proved = [name for name, policy in _capped_optima(scorer, policies).items() if not policy.distance]
    return proved[0] if proved and scorer.start is None else None


def _capped_optima(scorer: Scorer, policies: dict[str, PolicyLike]) -> dict[str, CappedOptimal]:
    """Those of this very problem and criterion."""
    return {
        name: policy
        for name, policy in policies.items()
        if isinstance(policy, CappedOptimal)
        and is_built_in(policy)
        and policy.problem == scorer.problem
        and not notes_on.has_another_criterion(policy, scorer)
    }


def _name_of_the_cheapest(scorer: Scorer, policies: dict[str, PolicyLike], scores: dict[str, Scored]) -> str:
    fair = [name for name, policy in policies.items() if not notes_on.has_another_criterion(policy, scorer)]
    return min(fair or policies, key=lambda name: scores[name].sample.criterion.mean)


def _checked_bound(bound: HindsightBound, results: dict[str, Evaluation]) -> tuple[HindsightBound, str | None]:
    """The bound, marked as failed if it lies above a scored policy, and that policy's name."""
    for name, result in results.items():
        if bound.lies_above(result.average_cost, result.half_width):
            return dataclasses.replace(bound, has_failed=True, is_proved=False), name
    return bound, None


def _gap_to_the_bound(result: Evaluation, bound: HindsightBound) -> dict[str, float | None]:
    """More keys of a row. A search that failed gives no figure, and a bound that is not above zero gives no gap."""
    figures: dict[str, float | None] = dict.fromkeys(
        ["gap_to_bound_percent", "gap_to_bound_half_width", "bound_cost", "bound_half_width"]
    )
    if not bound.has_failed:
        figures |= {"bound_cost": bound.cost, "bound_half_width": bound.half_width}
    if not bound.has_failed and bound.cost > 0:
        gap = independent_gap(result.average_cost, result.half_width, bound.cost, bound.half_width)
        figures |= {"gap_to_bound_percent": gap.percent, "gap_to_bound_half_width": gap.half_width}
    return figures | {"bound_is_proved": bound.is_proved}


def _mad(problem: Problem, ordering: Ordering, optimal: Ordering) -> float | None:
    """The paper's mean absolute deviation from the optimal orders, for its own model only.

    It is a plain mean over newest stock from 0 to the optimal empty-shelf order, with no older stock.
    """
    are_functions_of_state = ordering.is_function_of_state and optimal.is_function_of_state
    if not are_functions_of_state or not _MAD_SUPPORT.covers(process_of(problem).features):
        return None
    grid = grid_of(problem)
    first = int(optimal.orders(np.zeros((1, grid.size), np.int64), np.zeros(1, np.int64))[0])
    states = np.zeros((first + 1 if grid.size else 1, grid.size), np.int64)
    states[:, -1:] = np.arange(len(states))[:, None]
    days = np.zeros(len(states), np.int64)
    deviations = grid.clip_orders(states, ordering.orders(states, days), days) - optimal.orders(states, days)
    return float(grid.to_units(np.abs(deviations).mean()))
