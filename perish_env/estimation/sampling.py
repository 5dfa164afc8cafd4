"""The batch means of a simulation, plain and corrected."""

import contextlib
import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from perish_env.common.compiled import Reals
from perish_env.common.threads import one_blas_thread
from perish_env.engine import budgets, simulation
from perish_env.engine.ordering import Ordering
from perish_env.engine.process import FROM_EMPTY, Process, Start
from perish_env.engine.simulation import (
    BATCHES,
    batch_edges,
    batch_means,
    half_width,
    scoring_periods,
    simulate,
    simulate_discounted,
)
from perish_env.errors import NotConvergedError, TooLargeError
from perish_env.estimation.correction import Correction

_CLEAR_GAIN = 2  # A correction that narrows the interval so many times is taken whole.
_MOST_EPISODES = 10_000  # By default, since each one's start takes work of its own.


class BatchCosts(NamedTuple):
    """The cost of each batch of a simulation.

    Attributes:
        batches: Corrected, as far as that helps.
        plain: As they fell.
        tolerance: What the solver's own error adds to the interval.
        losses: What the orders lost against optimal ones, where the values are exact.
    """

    batches: Reals
    plain: Reals
    tolerance: float = 0.0
    losses: Reals | None = None

    @property
    def mean(self) -> float:
        return float(self.batches.mean())

    @property
    def half_width(self) -> float:
        """Of the 95% interval. A single batch is an exact figure."""
        return half_width(self.batches) + self.tolerance if self.batches.size > 1 else 0.0

    @property
    def is_corrected(self) -> bool:
        return self.batches is not self.plain

    @property
    def is_clearly_narrower(self) -> bool:
        """Whether the correction took out most of the noise."""
        return self.is_corrected and _is_clearly_narrower(self.batches, self.plain)

    def without_round_off(self, process: Process) -> Self:
        """These costs, or zeros if they cannot be told from those. A gap to such a cost would be a ratio of errors."""
        if np.abs(self.batches).max() > max(process.round_off, 2 * self.tolerance):
            return self
        zeros = np.zeros_like(self.batches)
        return self._replace(batches=zeros, plain=self.plain if self.is_corrected else zeros, tolerance=0.0)

    @classmethod
    def uncorrected(cls, batches: Reals) -> Self:
        return cls(batches, batches)

    @classmethod
    def corrected(cls, plain: Reals, terms: Reals, correction: Correction, start: Start) -> Self:
        """From each batch's plain cost, and its mean or discounted sum of the correction's terms."""
        batches = blend(plain, correction.base(start) + terms)
        return cls(batches, plain, correction.tolerance, terms if correction.is_exact else None)


class Sample(NamedTuple):
    """A policy's long-run figures.

    Attributes:
        batches: Each batch's mean tallies, or one row if they are exact. Priced, they give the mean of ``average``.
        average: The average cost.
        discounted: The cost from the start, where there is a discount.
        periods: The periods simulated; 0 if the figures are exact.
    """

    batches: Reals
    average: BatchCosts
    discounted: BatchCosts | None
    periods: int

    @classmethod
    def of_tallies(cls, process: Process, tallies: Reals, periods: int = 0) -> Self:
        """Mean tallies that have no interval."""
        return cls(
            tallies[None],
            BatchCosts.uncorrected(tallies[None] @ process.prices).without_round_off(process),
            None,
            periods,
        )

    @property
    def tallies(self) -> Reals:
        """The mean of each tally."""
        return np.asarray(self.batches.mean(axis=0))

    @property
    def criterion(self) -> BatchCosts:
        """The cost that was asked for."""
        return self.average if self.discounted is None else self.discounted


def exact_sample(process: Process, ordering: Ordering, budget: float) -> Sample:
    """The figures from the rule's Markov chain. Past ``budget`` it raises TooLargeError."""
    tallies, _ = process.long_run(ordering, budget)
    return Sample.of_tallies(process, tallies)


def _is_clearly_narrower(corrected: Reals, plain: Reals) -> bool:
    return bool(_CLEAR_GAIN * corrected.std() <= plain.std())


def blend(plain: Reals, corrected: Reals) -> Reals:
    """The corrected batches, or where the values are poor, the mixture with the plain ones that varies least.

    Both have the same mean, and so has any mixture. Where no share of the correction helps, it returns ``plain``.
    """
    change = corrected - plain
    if _is_clearly_narrower(corrected, plain) or not change.std():
        return corrected
    if not plain.std():  # No costly event fell in this run, which says nothing of their mean.
        return corrected
    share = -np.cov(plain, change)[0, 1] / change.var(ddof=1)
    return plain + min(share, 1.0) * change if share > 0 else plain


def _tallies_at(corrected: Reals, tallies: Reals, prices: Reals) -> Reals:
    """The batches' tallies, moved so that they have the ``corrected`` costs.

    Each is moved along its regression on the batches' costs. If that would make a mean negative, the priced ones are
    scaled instead.
    """
    costs = tallies @ prices
    means = tallies.mean(axis=0)
    shifts = corrected - costs
    if costs.std() > 1e-9 * np.abs(costs).max():
        slopes = (costs - costs.mean()) @ (tallies - means) / (costs.size * costs.var())
        moved = tallies + np.outer(shifts, slopes)
        if (moved.mean(axis=0) >= 0).all():
            return np.asarray(moved)
    total = means @ np.abs(prices)
    return np.asarray(tallies * (1 + np.sign(prices) * shifts.mean() / total) if total else tallies)


@dataclass(frozen=True)
class Sampler:
    """Simulates any number of orderings alike.

    Attributes:
        corrections: For the average cost, best first. One that finds the values too large gives way to the next.
        discounted_corrections: The same for the discounted cost.
        share: Of the usual work, for a run of the default length.
        horizon: The length of an episode, where the cost is over that and not the long run.
    """

    process: Process
    seed: int = 0
    burn_in: int | None = None
    discount: float | None = None
    start: Start = FROM_EMPTY
    corrections: Sequence[Correction] = ()
    discounted_corrections: Sequence[Correction] = ()
    share: float = 1.0
    horizon: int | None = None

    def period_effort(self, ordering: Ordering) -> float:
        """The work of a simulated period, with its correction."""
        best = [*self.discounted_corrections, *self.corrections][:1]
        return ordering.period_effort + sum(correction.effort for correction in best)

    def default_periods(self, ordering: Ordering) -> int:
        """As many as the ordering and the correction can afford."""
        affordable = budgets.affordable_periods(self.period_effort(ordering), self.share * budgets.SIMULATED_SCORE)
        periods = min(scoring_periods(self.process, ordering, self.share), affordable)
        return periods if self.horizon is None else min(periods, _MOST_EPISODES * self.horizon)

    def sample(self, ordering: Ordering, periods: int) -> Sample:
        """The figures from so many periods."""
        if self.horizon is not None:
            return self._of_episodes(ordering, periods, self.horizon)
        tallies, average = self._average(ordering, periods)
        for doubt in self.process.doubts(tallies, periods):
            warnings.warn(doubt, stacklevel=2)
        average = average.without_round_off(self.process)
        if self.discount is None:
            return Sample(tallies, average, None, periods)
        discounted = self._discounted(ordering, periods, self.discount).without_round_off(self.process)
        return Sample(tallies, average, discounted, periods)

    def _of_episodes(self, ordering: Ordering, periods: int, horizon: int) -> Sample:
        """Whole episodes, and as many in each batch."""
        a_batch = max(periods // (BATCHES * horizon), 1)
        tallies = simulation.simulate_episodes(self.process, ordering, horizon, a_batch, self.seed)
        costs = BatchCosts.uncorrected(tallies @ self.process.prices).without_round_off(self.process)
        return Sample(tallies, costs, None, BATCHES * a_batch * horizon)

    def _average(self, ordering: Ordering, periods: int) -> tuple[Reals, BatchCosts]:
        for correction in self.corrections:
            with contextlib.suppress(TooLargeError, NotConvergedError), one_blas_thread():
                return self._corrected_average(ordering, periods, correction)
        tallies = simulate(self.process, ordering, periods, self.seed, self.burn_in)
        return tallies, BatchCosts.uncorrected(tallies @ self.process.prices)

    def _corrected_average(self, ordering: Ordering, periods: int, correction: Correction) -> tuple[Reals, BatchCosts]:
        process = self.process
        edges = batch_edges(process, periods)
        burn_in = budgets.burn_in(periods, process.size) if self.burn_in is None else self.burn_in
        tallies = np.zeros((BATCHES, process.prices.size))
        expected_tallies = np.zeros((BATCHES, process.prices.size))
        terms = np.zeros((BATCHES, 1))
        for path in simulation.long_run(process, ordering, edges, self.seed, burn_in):
            tallies += _by_batch(path, path.tallies)
            expected_tallies += _by_batch(path, process.expected_tallies(path.states, path.days, path.tallies))
            terms += _by_batch(path, correction.terms(path.states, path.days, path.orders, path.demands)[:, None])
        tallies = batch_means(tallies, edges)
        costs = BatchCosts.corrected(tallies @ process.prices, batch_means(terms, edges)[:, 0], correction, Start())
        if not costs.is_corrected:
            return tallies, costs
        return _tallies_at(costs.batches, batch_means(expected_tallies, edges), process.prices), costs

    def _discounted(self, ordering: Ordering, periods: int, discount: float) -> BatchCosts:
        for correction in self.discounted_corrections:
            with contextlib.suppress(TooLargeError, NotConvergedError), one_blas_thread():
                runs = simulation.from_the_start(self.process, ordering, discount, self.start, periods, self.seed)
                return self._corrected_sums(runs, correction)
        batches = simulate_discounted(self.process, ordering, discount, self.start, periods, self.seed)
        return BatchCosts.uncorrected(batches)

    def _corrected_sums(self, runs: Iterator[simulation.SamplePath], correction: Correction) -> BatchCosts:
        plain = np.zeros(BATCHES)
        sums = np.zeros(BATCHES)
        for path in runs:
            terms = correction.terms(path.states, path.days, path.orders, path.demands)
            plain += np.bincount(path.batches, path.weights * (path.tallies @ self.process.prices), BATCHES)
            sums += np.bincount(path.batches, path.weights * terms, BATCHES)
        return BatchCosts.corrected(plain, sums, correction, self.start)


def _by_batch(path: simulation.SamplePath, figures: np.ndarray) -> Reals:
    """The sum of the rows of ``figures`` in each batch. A batch's periods lie together."""
    batches, firsts = np.unique(path.batches, return_index=True)
    totals = np.zeros((BATCHES, figures.shape[1]))
    totals[batches] = np.add.reduceat(figures, firsts)
    return totals
