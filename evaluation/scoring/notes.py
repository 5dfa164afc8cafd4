"""What a reader of a comparison's table should know."""

import math
from collections.abc import Mapping

from evaluation.hindsight import HindsightBound
from evaluation.output import tables
from evaluation.scoring.gaps import Gaps, Scored
from evaluation.scoring.scorer import Scorer
from perish_env import TooLargeError
from perish_env.engine.features import LIMITS
from policies import BaseStock, CappedOptimal, Externality, FittedValues, Policy
from policies.learner import Learner
from policies.rule import PolicyLike
from policies.solved import Solved

_WORTH_A_NOTE = 0.01  # Percent.
_CLOSE_TO_A_BOUND = 10  # Percent.
_NO_COST = 1e-9
_ADD_THE_BOUND = "For an estimate of how far the optimum lies below, add --bound, or bound=True in Python."


def has_another_criterion(policy: PolicyLike, scorer: Scorer) -> bool:
    """Whether ``policy`` was solved for another discount or horizon."""
    return isinstance(policy, Solved) and (policy.discount, policy.horizon) != (scorer.discount, scorer.horizon)


def on_the_criterion(scorer: Scorer) -> list[str]:
    """Where it is not average cost."""
    if scorer.horizon is not None:
        first = f"Costs are per period, over the first {scorer.horizon:,} from {scorer.process.origin}."
        return [f"{first} The simple rules are fitted to the long run."]
    if scorer.discount is None:
        return []
    start = scorer.process.origin if scorer.start is None else scorer.start
    return [
        f"Gaps are of the cost from {start} at a discount of {scorer.discount:g}. "
        "The simple rules are fitted by average cost."
    ]


def on_the_capped_optimum(name: str, policy: CappedOptimal, suggests_more: bool) -> list[str]:
    """Its caps, and how far it can be from the optimum."""
    low, _ = policy.bounds
    limits = f"orders up to {policy.max_order:g} and a position up to {policy.max_position:g}"
    start = "" if policy.discount is None else " from an empty shelf"
    floor = f"No policy costs less than {low:.6g}{start}"
    percent = 100 * policy.distance
    if not percent:
        distance = f"{floor}, so it is proved optimal."
    elif percent <= _CLOSE_TO_A_BOUND:
        distance = f"{floor}, so it is proved to be at most {_rounded_up(percent)}% above the optimum."
    elif low > _NO_COST:
        distance = f"{floor}, so it is at most {_rounded_up(percent)}% above the optimum. That bound may be loose here."
    else:
        distance = "No useful bound shows how far it is from the optimum."
    notes = [f"{name} is the best policy with {limits}. {distance}"]
    return [*notes, _ADD_THE_BOUND] if suggests_more and percent > _CLOSE_TO_A_BOUND else notes


def _rounded_up(percent: float) -> str:
    """To two digits, so that it is still a bound."""
    decimals = max(1 - math.floor(math.log10(percent)), 0)
    return f"{math.ceil(percent * 10**decimals) / 10**decimals:.{decimals}f}"


def on_the_proved_bound(least: float, reference: str, cost: float, suggests_more: bool) -> list[str]:
    """How far the best policy is above a proved bound, where that says much."""
    above = 100 * (cost / least - 1) if least > _NO_COST else float("inf")
    if above <= _CLOSE_TO_A_BOUND:
        return [
            f"No policy costs less than {least:.6g}, and {reference} is {tables.number(above, 2)}% above that bound."
        ]
    notes = [f"No policy costs less than {least:.6g}, but that bound may be loose here."] if least > _NO_COST else []
    return [*notes, _ADD_THE_BOUND] if suggests_more else notes


def on_the_hindsight_bound(found: HindsightBound, undercut_by: str | None) -> list[str]:
    """What the bound is, or that its search failed."""
    if undercut_by is not None:
        return [f"The search for a bound failed: its estimate, {found.interval}, lies above the cost of {undercut_by}."]
    if found.has_failed or found.cost <= 0:
        return [str(found)]
    return [f"{found} Each range runs from the gap to the best policy found to the gap to that bound."]


def on_the_papers_constant(
    scorer: Scorer, policies: Mapping[str, PolicyLike], scores: Mapping[str, Scored]
) -> list[str]:
    """Where base stock is clearly cheaper than the only externality policy, and that has the paper's constant."""
    rules = [name for name, policy in policies.items() if type(policy) is Externality]
    levels = [name for name, policy in policies.items() if type(policy) is BaseStock]
    if len(rules) != 1 or not levels:
        return []
    if not scorer.is_of_the_long_run or not scorer.process.features <= LIMITS:
        return []
    gap = Gaps(scorer, scores[levels[0]], is_optimum=False).of(scores[rules[0]])
    if gap.percent is not None and gap.percent - (gap.half_width or 0) <= _WORTH_A_NOTE:
        return []
    if not _has_the_papers_constant(policies[rules[0]]):
        return []
    return ["Base stock beats the paper's constant here. Add externality-tuned, which picks it by cost."]


def _has_the_papers_constant(policy: PolicyLike) -> bool:
    try:
        return isinstance(policy, Externality) and policy.w_ex == Externality.fit(policy.problem, tune=False).w_ex
    except TooLargeError:
        return False


def on_the_simulation(scorer: Scorer, policies: Mapping[str, PolicyLike], scores: Mapping[str, Scored]) -> list[str]:
    """How long it was, and what corrected it."""
    samples = [scored.sample for scored in scores.values() if scored.sample.periods]
    if not samples:
        return []
    lengths = sorted({sample.periods for sample in samples})
    if len(lengths) == 1:
        notes = [f"± gives 95% intervals from {lengths[0]:,} periods. All policies meet the same demand."]
    else:
        notes = [f"± gives 95% intervals from {lengths[0]:,} to {lengths[-1]:,} periods, fewer for a slow policy."]
    if any(sample.criterion.is_corrected for sample in samples):
        owner = next((name for name, policy in policies.items() if policy is scorer.values), "the given policy")
        notes.append(f"Simulated means are corrected by the values of {owner}, which narrows their intervals.")
    return notes


def on_one_policy(scorer: Scorer, name: str, policy: PolicyLike, scored: Scored) -> list[str]:
    """What is unusual about one row."""
    notes = []
    if (cut_share := scored.sample.tallies[-1]) > 0:
        notes.append(f"{name}: {100 * cut_share:.3g}% of its {scorer.process.cuts}.")
    if isinstance(policy, Policy) and getattr(policy, "problem", scorer.problem) != scorer.problem:
        notes.append(f"{name} was fitted to another problem: {policy.problem}.")
    if isinstance(policy, Learner) and not policy.means[0] <= round(scorer.problem.mean_demand, 6) <= policy.means[1]:
        notes.append(f"{name} takes the mean demand to lie within {policy.means}, and it does not: give other means.")
    notes += [f"{name}: {note}" for note in scored.ordering.notes]
    if isinstance(policy, FittedValues) and policy.check.get("lost"):
        outcome = ", and orders by that rule" if policy.fallback else ""
        notes.append(f"{name} lost to {policy.check['rule']} in its own check{outcome}.")
    if not isinstance(policy, Solved):
        return notes
    notes += [f"{name}: {note}" for note in policy.notes]
    if has_another_criterion(policy, scorer):
        what = "solved" if isinstance(policy, CappedOptimal) else "optimal"
        criterion = "average cost" if policy.discount is None else f"a discount of {policy.discount:g}"
        if policy.horizon is not None:
            criterion = f"{policy.horizon:,} periods"
        notes.append(f"{name} is {what} for {criterion}, so it is not the reference here.")
    if not getattr(policy, "converged", True):
        low, high = policy.bounds
        notes.append(f"{name} did not converge: the optimum is between {low:.6g} and {high:.6g}.")
    return notes
