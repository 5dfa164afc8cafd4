"""Searching the shortage cost r for the policy that just meets a fill rate.

A fit that minimises  other cost + r·lost sales  gives a corner of the lower convex hull of those two figures. Between
a policy that misses the target and one that meets it, the search tries the r at which both cost the same. That either
finds a corner between them, or shows that there is none (Aneja and Nair's method for two objectives). Where a fit is no
such minimiser, that r may lie outside the bracket, which is then halved instead.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

from evaluation.output import tables
from evaluation.scoring.scorer import Scorer
from evaluation.service.trials import ROUND_OFF, Fit, FrontierPoint, log_odds, with_shortage_cost
from perish_env import Problem, TooLargeError
from perish_env.common import progress
from perish_env.engine.keywords import MAX_COST
from perish_env.errors import UnsupportedError
from perish_env.problem import grid_of
from policies import CappedOptimal, Optimal, Policy
from policies.rule import PolicyLike, Rule, ordering_of

MOST_FITS = 15
_SEARCH_SEED = 20_210_002  # Not that of the fits. The user's own seed is kept fresh, to confirm the result.
_LARGE_TABLE = 50_000_000  # Bytes.
_LEAST_MARGIN = 1e-4  # Of a unit's other costs. Below it, the axis is linear in r.
_MOST_MARGIN = 1e7
_LONGEST_FIRST_STEP = 3.0
# Widths of a bracket, on the axis.
_WIDE = 0.7
_NARROW = 3e-3
_NUDGE = 1e-6
_INNER = 0.15  # The share of a wide bracket, at either end, in which no trial is placed.
_NOISE = 3  # Two simulated rates within so many half-widths have nothing between them that is worth a fit.


class CostAxis:
    """Shortage costs from 0 up, on a scale that is logarithmic in their margin over the purchase cost."""

    def __init__(self, problem: Problem) -> None:
        grid = grid_of(problem)
        self._purchase = problem.purchase_cost
        waste = grid.overage / grid.step / grid.lifetime**2 if grid.expires else 0.0
        fixed = problem.fixed_order_cost / max(problem.mean_demand, problem.step)
        self._scale = problem.holding_cost + waste + fixed or 1.0
        self.lowest = self.place(0.0)
        self.highest = self.place(min(self._purchase + _MOST_MARGIN * self._scale, MAX_COST / 2))

    def place(self, shortage_cost: float) -> float:
        return math.asinh((shortage_cost - self._purchase) / (_LEAST_MARGIN * self._scale))

    def cost(self, place: float) -> float:
        return max(self._purchase + math.sinh(place) * _LEAST_MARGIN * self._scale, 0.0)

    def first_guess(self, target: float) -> float:
        """The cost at which a newsvendor runs out on three times the share of days that the target lets it lose."""
        return self._purchase + self._scale * target / (3 * max(1 - target, 1e-4))


class Bracket(NamedTuple):
    """The trial of least shortage cost that meets a target, and the last before it. Either may be missing."""

    low: FrontierPoint | None
    high: FrontierPoint | None

    @property
    def width(self) -> float:
        """In log odds of the fill rate."""
        if self.low is None or self.high is None:
            return math.inf
        return log_odds(self.high.fill_rate) - log_odds(self.low.fill_rate)


def _is_large(policy: PolicyLike) -> bool:
    kernel = ordering_of(policy, policy.problem).kernel if isinstance(policy, Optimal | CappedOptimal) else None
    return kernel is not None and kernel.integers.nbytes > _LARGE_TABLE


class FeasiblePolicy(NamedTuple):
    """A policy that meets a target, and its figures."""

    policy: PolicyLike
    trial: FrontierPoint


class ShortageCostSearch:
    """The policies that one ``fit`` has given so far. Simulated ones have all met the same demand."""

    def __init__(self, scorer: Scorer, fit: Fit) -> None:
        if isinstance(fit, Policy | Rule) or not callable(fit):
            raise TypeError(f"fit must be a function from a problem to a policy, such as Optimal.fit, not {fit!r:.60}")
        self.trials: list[FrontierPoint] = []
        self._scorer = scorer
        self._fit = fit
        self._axis = CostAxis(scorer.problem)
        self._highest = self._axis.highest
        self._too_large: TooLargeError | None = None
        self._refuted: list[FrontierPoint] = []  # On fresh demand.
        self._policies: dict[FrontierPoint, PolicyLike] = {}

    @property
    def ignores_the_cost(self) -> bool:
        """Whether every fit gave the same."""
        return all(trial.is_like(self.trials[0]) for trial in self.trials)

    def meet(self, target: float, most_fits: int = MOST_FITS) -> FeasiblePolicy:
        """The cheapest trial that meets ``target``. If it was simulated, it has its figures on fresh demand."""
        fits = 0
        with progress.task("searching the shortage cost", most_fits) as update:
            while True:
                while fits < most_fits and (cost := self._next_cost(target, fits == most_fits - 1)) is not None:
                    update(fits)
                    self._try(cost)
                    self._release_large_policies(but_for=self._cheapest(target))
                    fits += 1
                best = self._cheapest(target)
                if best is None:
                    raise self._too_large or self._refusal(target)
                policy = self._policies[best] if best in self._policies else self._fitted(best.shortage_cost)
                if not best.sample.periods:
                    return FeasiblePolicy(policy, best)
                confirmed = self._scored(best.shortage_cost, policy, self._scorer.seed)
                if confirmed.fill_rate >= target:
                    return FeasiblePolicy(policy, confirmed)
                self._refuted.append(best)

    def trace(self, targets: Sequence[float], most_fits: int = MOST_FITS) -> None:
        """Fit around these fill rates, each time where the curve is least known."""
        for _ in progress.each("tracing the frontier", range(most_fits), most_fits):
            widest_first = sorted(targets, key=lambda target: -self._bracket(target).width)
            costs = (self._next_cost(target) for target in widest_first)
            cost = next((cost for cost in costs if cost is not None), None)
            if cost is None:
                return
            self._try(cost)
            self._release_large_policies()

    def _fitted(self, shortage_cost: float) -> PolicyLike:
        return self._fit(with_shortage_cost(self._scorer.problem, shortage_cost))

    def _try(self, shortage_cost: float) -> None:
        try:
            policy = self._fitted(shortage_cost)
        except TooLargeError as error:  # More stock means more states, so a lower cost may still be solved.
            dearest = max((trial.shortage_cost for trial in self.trials), default=math.inf)
            if shortage_cost < dearest:
                raise
            self._too_large = error
            self._highest = (self._axis.place(dearest) + self._axis.place(shortage_cost)) / 2
            return
        trial = self._scored(shortage_cost, policy, _SEARCH_SEED + self._scorer.seed % 2**64)
        self.trials.append(trial)
        self._policies[trial] = policy

    def _release_large_policies(self, but_for: FrontierPoint | None = None) -> None:
        """A search's tables of orders may not fit in memory together. One that is wanted later is fitted again."""
        self._policies = {
            trial: policy for trial, policy in self._policies.items() if trial is but_for or not _is_large(policy)
        }

    def _scored(self, shortage_cost: float, policy: PolicyLike, seed: int) -> FrontierPoint:
        scorer = dataclasses.replace(self._scorer, seed=seed)
        if scorer.values is None:  # A policy's own values suit the cost that it was fitted at.
            problem = with_shortage_cost(scorer.problem, shortage_cost)
            scorer = dataclasses.replace(scorer, problem=problem).with_values_from([policy])
        return FrontierPoint(shortage_cost, scorer.grid, scorer.score(scorer.ordering(policy)))

    def _meets(self, trial: FrontierPoint, target: float) -> bool:
        return trial.sure_fill_rate >= target - ROUND_OFF and trial not in self._refuted

    def _cheapest(self, target: float) -> FrontierPoint | None:
        meeting = [trial for trial in self.trials if self._meets(trial, target)]
        if not meeting:
            return None
        best = min(meeting, key=lambda trial: trial.other_cost)
        return min((trial for trial in meeting if trial.is_like(best)), key=lambda trial: trial.shortage_cost)

    def _refusal(self, target: float) -> UnsupportedError:
        best = max(self.trials, key=lambda trial: trial.fill_rate)
        doubt = f" ± {100 * best.figures.fill_rate_half_width:.2g}, by simulation" if best.sample.periods else ""
        verb = "shown to be met" if best.fill_rate >= target else "met"
        return UnsupportedError(
            f"a fill rate of {tables.percent(target)} cannot be {verb}: the most that any shortage cost gives is "
            f"{tables.percent(best.fill_rate)}{doubt}"
        )

    def _bracket(self, target: float) -> Bracket:
        low = None
        for trial in sorted(self.trials, key=lambda trial: trial.shortage_cost):
            if self._meets(trial, target):
                return Bracket(low, trial)
            low = trial
        return Bracket(low, None)

    def _place(self, trial: FrontierPoint) -> float:
        return self._axis.place(trial.shortage_cost)

    def _next_cost(self, target: float, is_last: bool = False) -> float | None:
        """The shortage cost to fit at, or None if no other would come closer."""
        low, high = self._bracket(target)
        if low is not None and high is not None:
            place = self._between(low, high, target)
        elif low is not None:
            place = self._towards(self._highest, low, target, is_last)
        elif high is not None:
            place = self._towards(self._axis.lowest, high, target, is_last)
        else:
            return self._axis.first_guess(target)
        return None if place is None else self._axis.cost(place)

    def _towards(self, end: float, nearest: FrontierPoint, target: float, is_last: bool) -> float | None:
        """A step from the outermost trial, which is longer the further the search has gone without a bracket."""
        start = self._place(nearest)
        miss = abs(log_odds(target) - log_odds(nearest.fill_rate))
        # Earlier trials that came no nearer show that the curve is flat there.
        flat = [trial for trial in self.trials if abs(log_odds(trial.fill_rate) - log_odds(nearest.fill_rate)) <= miss]
        covered = max(abs(start - self._place(trial)) for trial in flat)
        step = max(min(1.3 * miss + 0.2, _LONGEST_FIRST_STEP), 1.5 * covered)
        if abs(end - start) <= _NARROW:
            return None
        if is_last or step >= abs(end - start):
            return end
        return start + math.copysign(step, end - start)

    def _between(self, low: FrontierPoint, high: FrontierPoint, target: float) -> float | None:
        start = self._place(low)
        end = self._place(high)
        noise = _NOISE * high.figures.fill_rate_half_width
        if high.fill_rate - low.fill_rate <= noise or low.lost <= high.lost or end - start <= 3 * _NUDGE:
            return None
        is_a_plateau = any(trial.is_like(low) or trial.is_like(high) for trial in {*self.trials} - {low, high})
        if end - start > _WIDE and not low.fill_rate:  # A policy that sells nothing gives no slope to follow.
            return (start + end) / 2
        if end - start > _WIDE and not is_a_plateau:
            share = (log_odds(target) - log_odds(low.fill_rate)) / Bracket(low, high).width
            return start + (end - start) * min(max(share, _INNER), 1 - _INNER)
        tie = self._axis.place((high.other_cost - low.other_cost) / (low.lost - high.lost))
        if start - _NUDGE / 2 <= tie <= end + _NUDGE / 2:
            return min(max(tie, start + _NUDGE), end - _NUDGE)
        return (start + end) / 2 if end - start > _NARROW else None
