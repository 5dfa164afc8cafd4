"""How far one cost is above another, with an interval."""

import math
from typing import NamedTuple

from evaluation.scoring.scorer import Scorer
from perish_env.common.compiled import Reals
from perish_env.engine import budgets
from perish_env.engine.ordering import Ordering
from perish_env.engine.simulation import half_width
from perish_env.estimation.sampling import BatchCosts, Sample, blend

_NO_COST = 1e-12


class Gap(NamedTuple):
    """In percent, with half its 95% interval. Both are None for a gap to a cost of zero."""

    percent: float | None
    half_width: float | None


class Scored(NamedTuple):
    """A policy's ordering, and its figures."""

    ordering: Ordering
    sample: Sample


def gap_percent(cost: float, reference: float) -> float | None:
    """How far ``cost`` is above ``reference``, which may be a profit; None where that is zero and ``cost`` is not."""
    if abs(reference) <= _NO_COST:
        return 0.0 if abs(cost) <= _NO_COST else None
    percent = 100 * (cost / reference - 1) * math.copysign(1, reference)
    return round(percent, 7) + 0.0  # Further digits are the iteration's, and of either sign.


def independent_gap(cost: float, cost_half_width: float, base: float, base_half_width: float) -> Gap:
    """The gap between two figures that do not share their demand."""
    percent = gap_percent(cost, base)
    if percent is None or abs(base) <= _NO_COST:
        return Gap(percent, None if percent is None else 0.0)
    return Gap(percent, 100 * math.hypot(cost_half_width, cost / base * base_half_width) / abs(base))


def gap_of_batches(costs: Reals, base: Reals) -> Gap:
    """The gap between two costs on the same demand, given by batch. A single batch is an exact figure."""
    if costs.size == base.size == 1:
        return independent_gap(float(costs[0]), 0.0, float(base[0]), 0.0)
    return _gap(costs - base, float(base.mean()), base)


class Gaps:
    """Gaps to one reference, each by the narrowest way that there is."""

    def __init__(self, scorer: Scorer, reference: Scored, is_optimum: bool) -> None:
        self._scorer = scorer
        self._reference = reference
        self._is_optimum = is_optimum
        self._reference_runs: dict[int, Sample] = {}

    def of(self, scored: Scored) -> Gap:
        """The gap of one policy."""
        costs = scored.sample.criterion
        base = self._reference.sample.criterion
        if not base.mean:
            return Gap(None, None) if costs.mean else Gap(0.0, 0.0)
        if self._is_optimum and costs.losses is not None:
            return _gap(costs.losses, base.mean)
        if self._is_optimum and -base.tolerance <= costs.mean - base.mean <= 0 and not costs.half_width:
            return Gap(0.0, 0.0)  # An exact cost within the solver's bounds.
        periods = scored.sample.periods
        base_periods = self._reference.sample.periods
        if periods and periods == base_periods:
            return _paired_gap(costs, base, None)
        if periods and not base_periods and self._is_worth_pairing(self._reference.ordering, scored.sample):
            if periods not in self._reference_runs:
                self._reference_runs[periods] = self._scorer.sampler.sample(self._reference.ordering, periods)
            return _paired_gap(costs, self._reference_runs[periods].criterion, base.mean)
        if base_periods and not periods and self._is_worth_pairing(scored.ordering, self._reference.sample):
            return _paired_gap(self._scorer.sampler.sample(scored.ordering, base_periods).criterion, base, None)
        return independent_gap(costs.mean, costs.half_width, base.mean, base.half_width)

    def _is_worth_pairing(self, exactly_scored: Ordering, simulated: Sample) -> bool:
        """Whether a rule that was scored exactly should meet the same demand too, to narrow a gap."""
        if simulated.criterion.is_clearly_narrower:
            return False
        work = budgets.simulation(simulated.periods, exactly_scored.effort, self._scorer.process.size)
        return exactly_scored.kernel is None or work <= budgets.DEFAULT_ROW


def _paired_gap(costs: BatchCosts, base: BatchCosts, exact_base: float | None) -> Gap:
    """From two runs on the same demand."""
    differences = blend(costs.plain - base.plain, costs.batches - base.batches)
    if exact_base is not None:
        return _gap(differences, exact_base)
    return _gap(differences, base.mean, base.batches)


def _gap(differences: Reals, base: float, base_batches: Reals | None = None) -> Gap:
    """From the differences of matching batches."""
    percent = gap_percent(base + float(differences.mean()), base)
    if percent is None:
        return Gap(None, None)
    if not differences.any() or abs(base) <= _NO_COST:
        return Gap(percent, 0.0)
    if base_batches is not None:  # A simulated base has noise of its own, which the delta method carries over.
        differences = differences - differences.mean() / base * base_batches
    return Gap(percent, 100 * half_width(differences) / abs(base))
