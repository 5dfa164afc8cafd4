"""One problem and one set of options, for scoring any number of policies alike."""

import dataclasses
import functools
import math
import warnings
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Self, TypeAlias, cast

import numpy as np
from numpy.typing import ArrayLike

from perish_env import TooLargeError
from perish_env.common.threads import side_by_side
from perish_env.engine import budgets
from perish_env.engine.features import ARRIVAL_LIFE
from perish_env.engine.ordering import Ordering
from perish_env.engine.process import Process, Start, process_of
from perish_env.engine.simulation import BATCHES, half_width, scoring_periods
from perish_env.errors import UnsupportedError, checked_discount, real_number, unknown, whole_number
from perish_env.estimation.sampling import BatchCosts, Sample, Sampler, exact_sample
from perish_env.exact.horizon import MAX_HORIZON
from perish_env.problem import AnyProblem
from policies import CappedOptimal
from policies.rule import PolicyLike, ordering_of
from policies.valued import ValuesOption, best_values, check_values, corrections, proved_bound_of

METHODS = ("auto", "exact", "simulate")
MAX_PERIODS = 10**10
_MARGIN = 1.3  # On the periods that a precision seems to need, since a half-width is itself an estimate.
_MOST_GROWTH = 50
# A chain that is too large takes up to a gigabyte before that shows, and more if its states are long.
_MOST_CHAINS_AT_ONCE = 2
_LARGEST_STATE_ON_A_THREAD = 12

StartOption: TypeAlias = Mapping[str, ArrayLike]  # What a discounted cost is from: "stock" and "day", or "state".
_EXACT_SCORE = 2 * budgets.SECOND
_PRECISE_SCORE = 120 * budgets.SECOND  # The most for reaching a precision, unless the periods are given.
_FIRST_PRECISE_RUN = 10_000  # Periods.
_SCORING_BESIDE_CAPS = 0.05  # Of the usual work, where a capped optimum is proved close.


def read_start(process: Process, start: StartOption | None, discount: float | None) -> Start:
    """A user's start, in grid steps."""
    if start is None:
        return Start()
    if discount is None:
        raise ValueError("start is for a discounted cost: give a discount too")
    if not isinstance(start, Mapping):
        raise TypeError(f'start must be a dictionary such as {{"stock": [2, 4], "day": 0}}, not {start!r:.60}')
    for key in start:
        if key not in ("stock", "state", "day"):
            raise ValueError(unknown("key of start", key, ["stock", "day", "state"]))
    state = start.get("stock", start.get("state"))
    given = process.shown_states(process.start) if state is None else state
    states, days = process.read_states(cast(ArrayLike, [given]), start.get("day", 0), "start's stock")
    return Start(None if state is None else states[0], int(days[0]))


def checked_precision(precision: object) -> float | None:
    """A share of the cost, or None."""
    if precision is None:
        return None
    share = real_number("precision", precision)
    if not 0 < share < 1:
        raise ValueError(f"precision is a share of the cost between 0 and 1, such as 0.001 for 0.1%, not {precision}")
    return share


@dataclass(frozen=True)
class Scorer:
    """The options of ``evaluate``, checked once. ``share`` is of the usual work."""

    problem: AnyProblem
    method: str = "auto"
    periods: int | None = None
    seed: int = 0
    burn_in: int | None = None
    discount: float | None = None
    start: StartOption | None = None
    values: ValuesOption = None
    precision: float | None = None
    horizon: int | None = None
    share: float = 1.0

    def __post_init__(self) -> None:
        read_start(self.process, self.start, self.discount)
        object.__setattr__(self, "discount", checked_discount(self.discount))
        if self.discount is None:  # A discount of 1 is average cost, which has no start.
            object.__setattr__(self, "start", None)
        object.__setattr__(self, "precision", checked_precision(self.precision))
        if self.method not in METHODS:
            raise ValueError(unknown("method", self.method, METHODS))
        if self.periods is not None:
            object.__setattr__(self, "periods", whole_number("periods", self.periods, BATCHES, MAX_PERIODS))
        if self.burn_in is not None:
            object.__setattr__(self, "burn_in", whole_number("burn_in", self.burn_in, 0, MAX_PERIODS))
        object.__setattr__(self, "seed", whole_number("seed", self.seed, 0, 2**128))
        if self.values is not None and self.values is not False:
            check_values(self.values, self.problem)
        if self.horizon is not None:
            object.__setattr__(self, "horizon", whole_number("horizon", self.horizon, 1, MAX_HORIZON))
            if self.discount is not None or self.burn_in or self.values:
                raise ValueError(
                    "a horizon is a plain cost from an empty shelf: leave out discount, burn_in and values"
                )

    @functools.cached_property
    def process(self) -> Process:
        return process_of(self.problem)

    @property
    def is_of_the_long_run(self) -> bool:
        """Whether the criterion is the long-run average cost."""
        return self.discount is None and self.horizon is None

    def with_values_from(self, policies: Iterable[object]) -> Self:
        """Unless values were given or declined, this scorer with the best that ``policies`` have."""
        if self.values is not None or self.horizon is not None:
            return self
        values = best_values(policies, self.problem, self.discount)
        if not isinstance(values, CappedOptimal):
            return dataclasses.replace(self, values=values)
        if ARRIVAL_LIFE in self.process.features:  # There, only exact values can correct a mean.
            return self
        share = _SCORING_BESIDE_CAPS if values.is_close else 1.0
        return dataclasses.replace(self, values=values, share=share * self.share)

    @functools.cached_property
    def sampler(self) -> Sampler:
        """What runs the simulations."""
        start = read_start(self.process, self.start, self.discount)
        plain = Sampler(
            self.process, self.seed, self.burn_in, self.discount, start, share=self.share, horizon=self.horizon
        )
        if not self.values:
            return plain
        average = corrections(self.values, self.problem, None)
        discounted = [] if self.discount is None else corrections(self.values, self.problem, self.discount)
        if not average and not discounted:
            raise UnsupportedError(
                "with arrival_life or a Model, values must be the optimum of this very problem and criterion"
            )
        return dataclasses.replace(plain, corrections=average, discounted_corrections=discounted)

    def known_bound(self, policies: Iterable[object]) -> float:
        """The highest bound on this cost that a solve has proved, of those of ``policies`` and the values."""
        if self.start is not None:
            return -math.inf
        criterion = self.problem, self.discount, self.horizon
        return max(proved_bound_of(policy, *criterion) for policy in (*policies, self.values))

    def notes_on(self, samples: Iterable[Sample]) -> list[str]:
        """Where the ``periods`` that were given played no part."""
        if self.periods is None or any(sample.periods for sample in samples):
            return []
        advice = "" if self.horizon else f" For the cost of the first {self.periods:,}, give that as the horizon."
        return [f"The costs are exact, so periods, the length of a simulation, was not used.{advice}"]

    def ordering(self, policy: PolicyLike) -> Ordering:
        """How ``policy`` will be run."""
        return ordering_of(policy, self.problem, self.method == "exact", self.horizon)

    def score(self, ordering: Ordering) -> Sample:
        """The exact figures, or else simulated ones."""
        return self.exactly(ordering) or self.simulated([ordering])[0]

    def exactly(self, ordering: Ordering) -> Sample | None:
        """The exact figures, or None if they are to be simulated."""
        counts_periods = self.horizon is not None and ordering.in_period is not None
        if self.method == "simulate" or not (ordering.is_function_of_state or counts_periods):
            return None
        is_insisted = self.method == "exact"
        budget = math.inf if is_insisted or counts_periods else self.share * _EXACT_SCORE
        try:
            if self.horizon is not None:
                return Sample.of_tallies(self.process, self.process.over_a_horizon(ordering, self.horizon, budget))
            sample = exact_sample(self.process, ordering, budget)
            if self.discount is None:
                return sample
            start = read_start(self.process, self.start, self.discount)
            cost = self.process.discounted_cost(ordering, self.discount, start, budget)
            return sample._replace(discounted=BatchCosts.uncorrected(np.array([cost])).without_round_off(self.process))
        except (TooLargeError, UnsupportedError):
            if is_insisted:
                raise
            return None

    def exactly_side_by_side(self, orderings: Mapping[str, Ordering]) -> dict[str, Sample | None]:
        """``exactly``, for those that are safe on a thread: compiled rules whose chains have a budget."""
        if self.method != "auto" or self.process.size > _LARGEST_STATE_ON_A_THREAD:
            return {}
        names = [name for name, ordering in orderings.items() if ordering.kernel is not None and not ordering.states]
        samples = side_by_side(lambda name: self.exactly(orderings[name]), names, _MOST_CHAINS_AT_ONCE)
        return dict(zip(names, samples, strict=True))

    def simulated(self, orderings: Sequence[Ordering]) -> list[Sample]:
        """The simulated figures of each.

        Plain means need the same periods to be compared. Corrected ones do not, so each gets what it can afford.
        """
        groups = [[ordering] for ordering in orderings] if self.values else [orderings]
        simulate = self._of_fixed_length if self.precision is None else self._to_the_precision
        return [sample for group in groups if group for sample in simulate(group)]

    def _of_fixed_length(self, group: Sequence[Ordering]) -> list[Sample]:
        periods = self.periods or min(map(self.sampler.default_periods, group))
        samples = [self.sampler.sample(ordering, periods) for ordering in group]
        if self.periods or not self.values:
            return samples
        return [self._or_a_longer_plain_run(*pair) for pair in zip(group, samples, strict=True)]

    def _or_a_longer_plain_run(self, ordering: Ordering, sample: Sample) -> Sample:
        """Poor values may gain less than the periods that their work took from the run."""
        costs = sample.criterion
        periods = scoring_periods(self.process, ordering, self.share)
        expected_half_width = half_width(costs.plain) * math.sqrt(sample.periods / periods)
        if costs.losses is not None or periods == sample.periods or not 0 < expected_half_width < costs.half_width:
            return sample
        return dataclasses.replace(self, values=False).sampler.sample(ordering, periods)

    def _to_the_precision(self, group: Sequence[Ordering]) -> list[Sample]:
        """Ever longer runs, each from the beginning, so that ``periods`` alone would give the last again."""
        assert self.precision is not None
        usual = min(map(self.sampler.default_periods, group))
        affordable = int(_PRECISE_SCORE / max(map(self.sampler.period_effort, group)))
        most = self.periods or min(max(affordable, usual), MAX_PERIODS)
        periods = min(usual, _FIRST_PRECISE_RUN, most)
        while True:
            samples = [self.sampler.sample(ordering, periods) for ordering in group]
            reached = max(_share_of(sample.criterion, sample.criterion.half_width) for sample in samples)
            # A short run without any spread may only have missed the costly events.
            is_too_short = periods < min(usual, most) and any(_has_no_spread(sample.criterion) for sample in samples)
            if reached <= self.precision and not is_too_short:
                return samples
            solver_error = max(_share_of(sample.criterion, sample.criterion.tolerance) for sample in samples)
            if periods == most or solver_error >= self.precision:
                advice = "allow more periods" if self.values else "allow more periods, or give values"
                if solver_error >= self.precision:
                    advice = "give values that were solved to a smaller tolerance"
                warnings.warn(
                    f"after {periods:,} periods the half-width is {reached:.2g} of the cost, short of the precision of "
                    f"{self.precision:g}: {advice}",
                    stacklevel=5,
                )
                return samples
            if is_too_short:
                periods = min(_MOST_GROWTH * periods, usual, most)
            else:
                growth = min(_MARGIN * (reached / self.precision) ** 2, _MOST_GROWTH)
                periods = min(_round_number_from(periods * growth), most)


def _share_of(costs: BatchCosts, error: float) -> float:
    if not error:
        return 0.0
    return error / abs(costs.mean) if costs.mean else math.inf


def _has_no_spread(costs: BatchCosts) -> bool:
    return bool(np.ptp(costs.batches) == 0)


def _round_number_from(periods: float) -> int:
    """The least of 10, 20, 30, 50, 100, ... that is no less. Runs of one length are paired."""
    power = 10 ** math.floor(math.log10(periods))
    return int(min(digit * power for digit in (1, 2, 3, 5, 10) if digit * power >= periods))
