"""Searching the shortage cost r for the policy that just meets a fill rate.

A fit that minimises  other cost + r·lost sales  gives a corner of the lower convex hull of those two figures. Between
a policy that misses the target and one that meets it, the search tries the r at which both cost the same. That either
finds a corner between them, or shows that there is none (Aneja and Nair's method for two objectives). Where a fit is no
such minimiser, that r may lie outside the bracket, which is then halved instead.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import logit

from evaluation.evaluate import Evaluation
from evaluation.output import tables
from evaluation.scoring.scorer import Scorer
from perish_env import Problem, TooLargeError
from perish_env.common import progress
from perish_env.common.compiled import Reals
from perish_env.engine.dynamics import LOST, SOLD, WASTED
from perish_env.engine.grid import Grid
from perish_env.engine.keywords import MAX_COST
from perish_env.engine.simulation import half_width
from perish_env.errors import UnsupportedError
from perish_env.estimation.sampling import BatchCosts, Sample
from perish_env.problem import grid_of, varied
from perish_env.problem_process import ProblemProcess
from policies import CappedOptimal, Optimal, Policy
from policies.rule import PolicyLike, Rule, ordering_of

Fit: TypeAlias = Callable[[Problem], PolicyLike]
ROUND_OFF = 1e-9  # Of an exact fill rate.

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


def log_odds(fill_rate: float) -> float:
    """The scale on which a fill rate rises about evenly with the logarithm of the shortage cost."""
    return float(logit(np.clip(fill_rate, ROUND_OFF, 1 - ROUND_OFF)))


def mean_half_width(batches: Reals) -> float:
    """Of the 95% interval. A single batch is an exact figure."""
    return half_width(batches) if batches.size > 1 else 0.0


@dataclass(frozen=True, eq=False)
class FrontierPoint:
    """``grid`` is that of the problem on which ``sample`` was scored."""

    shortage_cost: float
    grid: Grid
    sample: Sample

    @cached_property
    def figures(self) -> Evaluation:
        return Evaluation._from_sample(ProblemProcess(self.grid), self.sample)

    @property
    def fill_rate(self) -> float:
        return self.figures.fill_rate

    @property
    def sure_fill_rate(self) -> float:
        """The lower end of its interval."""
        return self.fill_rate - self.figures.fill_rate_half_width

    @cached_property
    def other_costs(self) -> Reals:
        """Each batch's cost a period, but for shortage."""
        prices = self.grid.prices.copy()
        prices[LOST] = 0
        return BatchCosts.uncorrected(self.sample.batches @ prices).without_round_off(ProblemProcess(self.grid)).batches

    @property
    def other_cost(self) -> float:
        return float(self.other_costs.mean())

    @property
    def lost(self) -> float:
        """Real units a period."""
        return self._units(LOST)

    @property
    def waste(self) -> float:
        """Real units a period."""
        return self._units(WASTED)

    def _units(self, tally: int) -> float:
        return float(self.sample.tallies[tally]) * self.grid.step

    def losses_beyond(self, target: float) -> Reals:
        """Each batch's lost units a period, less those that the target allows."""
        batches = self.sample.batches
        return np.asarray((target * batches[:, LOST] - (1 - target) * batches[:, SOLD]) * self.grid.step)

    def is_like(self, other: "FrontierPoint") -> bool:
        """Whether the two are one point of the curve."""
        has_same_cost = math.isclose(self.other_cost, other.other_cost, rel_tol=ROUND_OFF, abs_tol=ROUND_OFF**2)
        return has_same_cost and abs(self.fill_rate - other.fill_rate) <= ROUND_OFF

    def to_row(self) -> tables.Row:
        """The figures as users get them."""
        figures = self.figures
        return {
            "shortage_cost": self.shortage_cost,
            "fill_rate": figures.fill_rate,
            "fill_rate_half_width": figures.fill_rate_half_width,
            "other_cost": self.other_cost,
            "other_cost_half_width": mean_half_width(self.other_costs),
            "waste": self.waste,
            "waste_share": figures.waste_share,
            "method": figures.method,
        }


class Mixture(NamedTuple):
    """Policies that take turns for long stretches, and each one's share of the time."""

    trials: tuple[FrontierPoint, ...]
    shares: tuple[float, ...]

    def mean(self, figure: Callable[[FrontierPoint], float]) -> float:
        return sum(share * figure(trial) for trial, share in zip(self.trials, self.shares, strict=True))

    def costs_at(self, target: float) -> Reals:
        """Each batch's other cost. A batch's luck with the fill rate is charged too, so that an interval covers it."""
        costs = np.zeros(1)
        for trial, share in zip(self.trials, self.shares, strict=True):
            losses = trial.losses_beyond(target)
            luck = self.trials[-1].shortage_cost * (losses - losses.mean())
            costs = costs + share * (trial.other_costs + luck)
        return costs


def cheapest_mixture(trials: Sequence[FrontierPoint], target: float) -> Mixture:
    """One trial that meets the target, or two that meet it exactly between them: the lower convex hull there."""
    above = [trial for trial in trials if trial.fill_rate >= target - ROUND_OFF]
    below = [trial for trial in trials if trial not in above]
    mixtures = [Mixture((trial,), (1.0,)) for trial in above]
    for high in above:
        for low in below:
            share = min((target - low.fill_rate) / (high.fill_rate - low.fill_rate), 1.0)
            mixtures.append(Mixture((low, high), (1 - share, share)))
    return min(mixtures, key=lambda mixture: mixture.mean(lambda trial: trial.other_cost))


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

    def trace(self, targets: Sequence[float]) -> None:
        """Fit around these fill rates, each time where the curve is least known."""
        for _ in progress.each("tracing the frontier", range(MOST_FITS), MOST_FITS):
            widest_first = sorted(targets, key=lambda target: -self._bracket(target).width)
            costs = (self._next_cost(target) for target in widest_first)
            cost = next((cost for cost in costs if cost is not None), None)
            if cost is None:
                return
            self._try(cost)
            self._release_large_policies()

    def _fitted(self, shortage_cost: float) -> PolicyLike:
        return self._fit(varied(self._scorer.problem, shortage_cost=shortage_cost))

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
            problem = varied(scorer.problem, shortage_cost=shortage_cost)
            scorer = dataclasses.replace(scorer, problem=problem).with_values_from([policy])
        return FrontierPoint(shortage_cost, grid_of(scorer.problem), scorer.score(scorer.ordering(policy)))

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
