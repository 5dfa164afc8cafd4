"""A policy that was fitted at some shortage cost, and its figures apart from that cost."""

import math
import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.special import logit

from evaluation.evaluate import Evaluation
from evaluation.output import tables
from perish_env import Problem
from perish_env.common.compiled import Reals
from perish_env.engine.dynamics import LOST, SOLD, WASTED
from perish_env.engine.grid import Grid
from perish_env.engine.simulation import half_width
from perish_env.estimation.sampling import Sample
from policies.rule import PolicyLike

Fit: TypeAlias = Callable[[Problem], PolicyLike]
ROUND_OFF = 1e-9  # Of an exact fill rate.


def with_shortage_cost(problem: Problem, shortage_cost: float) -> Problem:
    """The problem at that cost."""
    with warnings.catch_warnings(action="ignore"):  # Whatever there was to say of its demand has been said.
        return problem.replace(shortage_cost=shortage_cost)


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
        return Evaluation._from_sample(self.grid, self.sample)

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
        return self.sample.batches @ prices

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
