"""The externality policy for demand that must be learned from censored sales.

A period that did not sell out shows its demand, D = s. One that did shows only D ≥ s.

``AdaptiveExternality`` keeps a posterior over a grid of candidates for the distribution. Each candidate has its own
externality policy, and the order is the posterior mean of theirs. ``KaplanMeier`` assumes no form for the distribution,
and makes the policy anew for its estimate.

Fitting the policy's constants takes far longer than making a policy that has them. So they are fitted for a few
distributions, and interpolated for the rest.
"""

import math
from collections.abc import Sequence
from typing import Self

import numpy as np

from perish_env import Problem
from perish_env.common import progress
from perish_env.common.compiled import Integers, Kernel, Reals
from perish_env.common.formats import Content
from perish_env.demand import probabilities
from perish_env.engine import dynamics
from perish_env.engine.features import NO_EXPIRY
from perish_env.engine.ordering import Ordering
from perish_env.problem import grid_of, varied
from policies.age_externality import AgeExternality
from policies.engine import effective_demand
from policies.externality import Externality, roughly_tuned
from policies.learner import Learner, Means, checked_means

# A candidate with mean μ and spread c has the variance μ + (c·μ)², in grid steps. Saved policies depend on these.
SPREADS = (0.0, 0.15, 0.3, 0.45, 0.6, 0.8, 1.0)
_FITTED_SPREADS = (0.0, 0.4, 1.0)
_FITTED_MEANS = (0.2, 0.8)  # Of the way through the range of √μ.
_ROOT_STRIDE = 0.125  # Of √μ between candidates, which is a quarter of a Poisson deviation.
_MOST_MEANS = 80
_LEAST_MEAN = 0.05
_SHARE_OF_A_FIT = 0.2
_LEAST_LOSS = 0.1  # On a unit that is sure to expire, as a share of its own costs.
_NEGLIGIBLE = 0.01  # Of the likeliest candidate's weight.
_LEAST_WEIGHT = 1e-30
_CANDIDATES_ASKED = 20  # In a usual period.
_REFIT_GROWTH = 1.3


def _law(mean: float, spread: float) -> Reals:
    return probabilities(f"two_moment(mean={mean!r}, variance={mean + (spread * mean) ** 2!r})", 1, "demand")


def _roots(problem: Problem, means: Means) -> Reals:
    """The ends of the range of √μ."""
    return np.sqrt(np.maximum(np.array(means) / problem.step, _LEAST_MEAN))


def _fitted_roots(problem: Problem, means: Means) -> Reals:
    return np.interp(_FITTED_MEANS, [0, 1], _roots(problem, means))


def _kind_of_rule(problem: Problem) -> type[Externality] | type[AgeExternality]:
    features = grid_of(varied(problem, demand=np.array([0.5, 0.5]))).features
    if NO_EXPIRY in features:
        effective_demand.SUPPORT.check(features, "where nothing expires, a learner's externality policy")
    return Externality if effective_demand.SUPPORT.covers(features) else AgeExternality


def _constant_of_externality(problem: Problem) -> Reals:
    return np.array([roughly_tuned(problem, _SHARE_OF_A_FIT).w_ex])


def _prices_by_age(problem: Problem) -> Reals:
    """The constants of ``AgeExternality``, shrunk until they are safe under other demand.

    A fit may let a unit that is sure to expire look like a gain, if its own demand never leads to such an order.
    """
    policy = AgeExternality._fit(problem, _SHARE_OF_A_FIT)
    named = policy._constants
    constants = np.array(list(named.values()))
    if not constants.any():
        return constants
    internal = problem.holding_cost + problem.waste_cost + problem.purchase_cost
    external = policy.prices[-1] + named["expiry"] + named["slow_expiry"] + named["wait"] * policy.prices.size
    external += min(named["burial"], 0)
    for_a_loss = (1 - _LEAST_LOSS) * internal / -external if external < 0 else 1
    for_their_size = (internal + problem.shortage_cost) / np.abs(constants).max()
    return np.asarray(constants * min(for_a_loss, for_their_size, 1))


class _Rules:
    """Compiled rules that differ only in their numbers, as the rows of two tables."""

    def __init__(self, orderings: Sequence[Ordering]) -> None:
        kernels = [ordering.kernel for ordering in orderings if ordering.kernel]
        reals = np.zeros((len(kernels), max(kernel.reals.size for kernel in kernels)))
        for row, kernel in zip(reals, kernels, strict=True):
            row[: kernel.reals.size] = kernel.reals
        self._tables = Kernel(kernels[0].function, np.array([kernel.integers for kernel in kernels]), reals)
        self.effort = float(np.mean([ordering.effort for ordering in orderings]))

    def orders(self, which: Integers, states: Integers, days: Integers) -> Integers:
        """The order of one rule for each state, before any cut."""
        return dynamics.decide_each(*self._tables.arguments(), which, states, days)


class _ExternalityLearner(Learner):
    """``constants`` are those of the policy, by fitted mean and fitted spread."""

    def __init__(self, problem: Problem, means: Means | None, constants: Reals) -> None:
        super().__init__(problem, means)
        self._rule = _kind_of_rule(problem)
        self._constants = np.asarray(constants, float)
        if self._constants.ndim != 3 or self._constants.shape[:2] != (len(_FITTED_MEANS), len(_FITTED_SPREADS)):
            raise ValueError(f"these are not the constants of a {type(self).__name__}: make it with fit")
        self._days = self._made_for.cycle_length
        low, high = _roots(problem, self.means)
        roots = np.linspace(low, high, min(math.ceil((high - low) / _ROOT_STRIDE) + 1, _MOST_MEANS))
        self._candidates = [(root**2, spread) for root in roots.tolist() for spread in SPREADS]
        self._prior = np.repeat(roots / (roots**2 + 1), len(SPREADS))  # Uniform in log(μ + 1).
        self._laws = [_law(*candidate) for candidate in self._candidates]
        self._masses = np.zeros((max(law.size for law in self._laws) + 1, len(self._laws)))  # By demand and candidate.
        for column, law in zip(self._masses.T, self._laws, strict=True):
            column[: law.size] = law

    @classmethod
    def fit(cls, problem: Problem, means: Means | None = None) -> Self:
        """The learner for a problem's lifetime, lead time, costs and limits.

        Args:
            problem: The problem, whose demand is never read.
            means: The lowest and the highest that the mean demand may be, in real units. By default they are 1 and 50
                times ``step``.

        Returns:
            The learner, which has seen no sales.

        Raises:
            UnsupportedError: If the problem has ``lifo_demand`` or ``arrival_life``.
        """
        cls._supported_grid(problem)
        means = checked_means(problem, means)
        fitted = [(root**2, spread) for root in _fitted_roots(problem, means).tolist() for spread in _FITTED_SPREADS]
        fit = _constant_of_externality if _kind_of_rule(problem) is Externality else _prices_by_age
        each = progress.each("fitting the constants", fitted, len(fitted))
        constants = [fit(varied(problem, demand=_law(*candidate))) for candidate in each]
        return cls(problem, means, np.reshape(constants, (len(_FITTED_MEANS), len(_FITTED_SPREADS), -1)))

    def _rule_for(self, law: Reals, mean: float, spread: float) -> Ordering:
        by_spread = np.array([np.interp(spread, _FITTED_SPREADS, row) for row in np.eye(len(_FITTED_SPREADS))])
        low, high = by_spread @ self._constants
        share = np.interp(math.sqrt(mean), _fitted_roots(self.problem, self.means), [0, 1])
        return self._rule(varied(self.problem, demand=law), *(low + share * (high - low)).tolist())._ordering()

    def _stored(self) -> Content:
        return {"means": self.means, "constants": self._constants}


class AdaptiveExternality(_ExternalityLearner):
    """Learns demand from its own sales by Bayes' rule, and orders as the externality policy would.

    Where ``Externality`` refuses the problem, as under LIFO, it orders as ``AgeExternality`` would.

    Examples:
        >>> from perish_env import instance
        >>> from policies import AdaptiveExternality
        >>> run = AdaptiveExternality.fit(instance("paper/poisson-m2-h0-r10-w5"), means=(2, 8)).start()
        >>> for _ in range(50):
        ...     run.observe(3, sold_out=False)
        >>> run.order([0])
        5.0
    """

    _kind = "adaptive-externality"

    def __init__(self, problem: Problem, means: Means | None, constants: Reals) -> None:
        super().__init__(problem, means, constants)
        candidates = zip(self._laws, self._candidates, strict=True)
        self._rules = _Rules([self._rule_for(law, *candidate) for law, candidate in candidates])
        self._effort = _CANDIDATES_ASKED * self._rules.effort
        at_least = np.cumsum(self._masses[::-1], axis=0)[::-1]
        self._likelihoods = np.maximum([self._masses, at_least], _LEAST_WEIGHT)

    def _begin(self, count: int) -> "_Posterior":
        return _Posterior(self, count)


class _Posterior:
    def __init__(self, learner: AdaptiveExternality, count: int) -> None:
        self._learner = learner
        self._weights = np.tile(learner._prior / learner._prior.max(), (count, 1))  # The likeliest candidate has 1.

    def orders(self, states: Integers, days: Integers) -> Integers:
        learner = self._learner
        grid = learner._grid
        runs, candidates = np.nonzero(self._weights > _NEGLIGIBLE)
        weights = self._weights[runs, candidates]
        weights /= np.bincount(runs, weights)[runs]
        orders = learner._rules.orders(candidates.copy(), states[runs], days[runs] % learner._days)
        mean = np.bincount(runs, weights * orders)
        placing = np.bincount(runs, np.where(orders > 0, weights, 0))
        must_learn = (placing > 0) & ~states.any(axis=1)  # An empty shelf says nothing of demand.
        if grid.has_lumpy_orders:  # The mean of nothing and a large order is one that no candidate wants.
            mean = np.divide(mean, placing, out=np.zeros_like(mean), where=(placing >= 0.5) | must_learn)
        cases = np.maximum(np.rint(mean / grid.case_pack), must_learn).astype(np.int64)
        return grid.clip_orders(states, cases * grid.case_pack, days)

    def learn(self, sales: Integers, sold_out: np.ndarray) -> None:
        likelihoods = self._learner._likelihoods
        weights = self._weights * likelihoods[sold_out.astype(np.int64), np.minimum(sales, likelihoods.shape[1] - 1)]
        self._weights = np.maximum(weights / weights.max(axis=1, keepdims=True), _LEAST_WEIGHT)


class KaplanMeier(_ExternalityLearner):
    """The externality policy for the Kaplan–Meier estimate of demand, made anew whenever the run has grown by 30%.

    The chance of a demand of k, given at least k, is the periods that showed k over those that sold k or more. One that
    sold out at k counts half among those, as in a life table. Without that, a shelf of k units could never prove too
    small. The estimate says nothing beyond the largest shelf so far, so the counts start with one period's worth of
    ``AdaptiveExternality``'s prior.
    """

    _kind = "kaplan-meier"

    def _rule_for_counts(self, shown: Reals, censored: Reals) -> Ordering:
        at_risk = np.cumsum((shown + censored)[::-1])[::-1] - censored / 2
        hazard = np.divide(shown, at_risk, out=np.ones_like(shown), where=at_risk > _LEAST_WEIGHT)
        law = np.clip(hazard, 0, 1) * np.cumprod(np.append(1, 1 - np.minimum(hazard[:-1], 1)))
        demands = np.arange(law.size)
        mean = max(float(law @ demands), _LEAST_MEAN)
        spread = math.sqrt(max(law @ (demands - mean) ** 2 - mean, 0)) / mean
        return self._rule_for(law / law.sum(), mean, spread)

    def _begin(self, count: int) -> "_Estimates":
        return _Estimates(self, count)


class _Estimates:
    def __init__(self, learner: KaplanMeier, count: int) -> None:
        self._learner = learner
        self._counts = np.zeros((count, 2, len(learner._masses)))  # By run, whether it sold out, and sales.
        self._counts[:, 0] = learner._masses @ learner._prior / learner._prior.sum()
        self._periods = 0
        self._refit()

    def _refit(self) -> None:
        distinct, which = np.unique(self._counts, axis=0, return_inverse=True)
        self._which = which.ravel().astype(np.int64)
        self._rules = _Rules([self._learner._rule_for_counts(*counts) for counts in distinct])
        self._next_refit = _REFIT_GROWTH * self._periods

    def orders(self, states: Integers, days: Integers) -> Integers:
        learner = self._learner
        return learner._grid.clip_orders(states, self._rules.orders(self._which, states, days % learner._days), days)

    def learn(self, sales: Integers, sold_out: np.ndarray) -> None:
        if (beyond := sales.max() + 2 - self._counts.shape[2]) > 0:
            self._counts = np.pad(self._counts, ((0, 0), (0, 0), (0, beyond)))
        self._counts[np.arange(sales.size), sold_out.astype(np.int64), sales] += (sales > 0) | ~sold_out
        self._periods += 1
        if self._periods >= self._next_refit:
            self._refit()
