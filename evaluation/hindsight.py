"""A bound on the optimum by information relaxation (Brown, Smith and Sun, 2010).

For any values V, the mean of Q − V along the optimal policy's path is the optimal cost. Orders that are chosen with the
whole path of demand in view can only make that sum smaller. So the mean of the least sum lies below the optimum, and
with a good V there is little that hindsight can gain.

A beam search finds the least sum from above, and one path may miss a regime or a rare demand, so the figure is an
estimate. Only a problem so small that every order is tried is also solved, and the solver's bound then proves it.

The least sum is paired with the policy's own on the same path, and the difference is taken from the policy's cost. That
has little noise, but comes out too high where the path happens to lack the policy's rare mistakes, which its cost
includes. The least sum alone has no such fault. So the bound is the lower of the two.
"""

import dataclasses
import math
import warnings
from dataclasses import dataclass

import numpy as np

from evaluation.output import tables
from evaluation.scoring.scorer import Scorer
from perish_env import Problem
from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.common.threads import one_blas_thread
from perish_env.engine import budgets, caps, simulation
from perish_env.engine.features import CLASSIC, NO_EXPIRY, ORDER_RULES, REGIMES, Support
from perish_env.engine.grid import Grid
from perish_env.engine.process import process_of
from perish_env.engine.simulation import half_width
from perish_env.errors import whole_number
from perish_env.estimation.beam import Beam, BeamResult
from perish_env.estimation.correction import ValueCorrection
from perish_env.exact.space import Space
from perish_env.problem import grid_of
from policies import FittedValues, Optimal
from policies.fitted.policy import ROUNDS, affordable_rounds
from policies.valued import Valued, check_values, is_optimum, value_correction

SUPPORT = Support(CLASSIC | ORDER_RULES | {REGIMES, NO_EXPIRY}, "use lower_bound")
_PERIODS = 1_000
_BATCHES = 20
_FIRST_WIDTH = 16
_WIDENING = 4
_SHARE_FOR_AN_EXACT_COST = 0.2  # Of the usual work. Where the bound is needed, that attempt mostly fails.
_ROUND_OFF = 1e-6  # Of the cost, from values in single precision.
_SETTLED = 1e-5  # Of the cost. A wider beam that gains less has settled, however narrow the interval is.
_HINDSIGHT_SEARCH = 15 * budgets.SECOND  # The most for the widest beam.
_HINDSIGHT_FIT = 40 * budgets.SECOND  # The most for a fit that is longer than the default.
_EXHAUSTIVE_HINDSIGHT_PAIRS = 5_000  # Of state and order. With no more, every one is tried.


@dataclass(frozen=True)
class HindsightBound:
    """The result of ``hindsight_bound``.

    Attributes:
        cost: The average cash cost that the optimum is taken to lie above.
        half_width: Half its 95% interval. It errs on the wide side for the draw of demand, and leaves out the search.
        is_proved: Whether a solve has shown that the optimum is no lower. If not, the bound is an estimate.
        is_settled: Whether the last widening of the search moved the figure by less than its half-width.
        has_failed: Whether it lies clearly above the cost of the policy that gave the values, and so is no bound.
        width: The states that the last search kept in each period; None if it kept all.
    """

    cost: float
    half_width: float
    is_proved: bool
    is_settled: bool = True
    has_failed: bool = False
    width: int | None = None

    @property
    def interval(self) -> str:
        """The cost with its half-width, as text."""
        return tables.interval(self.cost, self.half_width, 4)

    def lies_above(self, cost: float, cost_half_width: float = 0.0) -> bool:
        """Whether it is above a policy's ``cost`` by more than the two intervals allow.

        Args:
            cost: The policy's average cost, in money a period.
            cost_half_width: Half of its 95% interval.

        Returns:
            True if the search must have failed.
        """
        return self.cost - cost > math.hypot(self.half_width, cost_half_width) + 1e-7 * abs(cost)

    def __str__(self) -> str:
        if self.has_failed:
            return f"The search for a bound failed: its estimate, {self.interval}, lies above a policy's cost."
        if self.is_proved:
            return f"The optimum is at least {self.interval}, by a search in hindsight that a solve has confirmed."
        doubt = "" if self.is_settled else ", and its search had not settled"
        return f"The hindsight bound on the optimum is {self.interval}. It is an estimate and no proof{doubt}."


def hindsight_bound(problem: Problem, values: Valued | None = None, *, seed: int = 0) -> HindsightBound:
    """Estimate a close lower bound on the optimal average cost, for a problem that is too large to solve.

    Args:
        problem: The problem, without an ``arrival_life``.
        values: A ``FittedValues`` or an ``Optimal``. The better its values, the closer the bound. By default
            ``FittedValues`` is fitted.
        seed: Fixes the demand, and that fit.

    Returns:
        The bound in money a period, with its interval. It warns if the search failed.

    Raises:
        UnsupportedError: If the problem has an ``arrival_life``.
        TooLargeError: If there are no ``values``, and ``FittedValues`` refuses the problem.

    Examples:
        >>> from evaluation import hindsight_bound
        >>> from perish_env import Problem
        >>> from policies import FittedValues
        >>> problem = Problem(lifetime=1, demand=[0.2, 0.3, 0.5], holding_cost=0, shortage_cost=10, waste_cost=5)
        >>> bound = hindsight_bound(problem, FittedValues.fit(problem, rounds=5))
        >>> round(bound.cost, 4), bound.is_proved
        (3.5, True)
    """
    seed = whole_number("seed", seed, 0, 2**128)
    if isinstance(values, Optimal) and is_optimum(values, problem, None):
        return HindsightBound(values.bounds[0], 0.0, is_proved=True)  # Exact values leave hindsight nothing to gain.
    SUPPORT.check(process_of(problem).features, "hindsight_bound")
    values = _fit(problem, seed) if values is None else check_values(values, problem)
    with progress.task("finding the hindsight bound"), one_blas_thread():
        bound = _bound_by(values, problem, seed)
    if bound.has_failed:
        warnings.warn(f"{bound} Better values would help.", stacklevel=2)
    return bound


def _fit(problem: Problem, seed: int) -> FittedValues:
    """Twice the usual rounds where they are affordable, since hindsight feeds on the values' errors."""
    rounds = min(max(affordable_rounds(problem, _HINDSIGHT_FIT), ROUNDS), 2 * ROUNDS)
    return FittedValues.fit(problem, seed, rounds=rounds)


def _bound_by(values: Valued, problem: Problem, seed: int) -> HindsightBound:
    grid = grid_of(problem)
    scorer = Scorer(problem, seed=seed, values=values)
    ordering = scorer.ordering(values)
    exact = dataclasses.replace(scorer, share=_SHARE_FOR_AN_EXACT_COST).exactly(ordering)
    policy_cost = (exact or scorer.simulated([ordering])[0]).average
    correction = value_correction(values, problem)

    # The beam starts from one state, so it needs some periods to fill. Whole cycles follow.
    warm_up = 2 * grid.size + 10
    periods = grid.chain.lap * math.ceil(_PERIODS / grid.chain.lap)
    edges = np.array([0, warm_up + periods], np.int64)
    path = simulation.joined(
        simulation.long_run(process_of(problem), ordering, edges, seed + 1, budgets.burn_in(0, grid.size))
    )
    policy_terms = correction.terms(path.states, path.days, path.orders, path.demands)

    def gains(search: BeamResult) -> Reals:
        """Batch means of what hindsight gains over the policy."""
        batches = np.array_split((policy_terms - search.increments)[warm_up:], _BATCHES)
        return np.array([batch.sum() for batch in batches]) * _BATCHES / periods

    is_small = _can_try_everything(grid)
    width = math.inf if is_small else _FIRST_WIDTH
    search = Beam(correction, width).search(path)
    is_settled = search.is_exhaustive
    while not is_settled and _can_widen(search, correction):
        narrower = gains(search)
        width *= _WIDENING
        search = Beam(correction, width).search(path)
        change = abs(gains(search).mean() - narrower.mean())
        tolerance = max(half_width(gains(search)), _SETTLED * abs(policy_cost.mean))
        is_settled = search.is_exhaustive or change <= tolerance

    gained = gains(search)
    paired = policy_cost.mean - float(gained.mean())
    unpaired = float(search.increments[warm_up:].mean())
    if is_small:
        proved = Optimal.fit(problem).bounds[0]
    else:
        proved = math.inf
        _warn_if_regimes_are_missed(grid, path.days[warm_up:])
    return HindsightBound(
        cost=min(paired, unpaired, proved),
        half_width=policy_cost.half_width + half_width(gained) + _ROUND_OFF * abs(policy_cost.mean),
        is_proved=is_small,
        is_settled=bool(is_settled),
        has_failed=bool(-gained.mean() > half_width(gained) + _SETTLED * abs(policy_cost.mean)),
        width=None if search.is_exhaustive else int(width),
    )


def _warn_if_regimes_are_missed(grid: Grid, days: Integers) -> None:
    """The interval takes the path for a fair sample of the regimes."""
    unseen = np.delete(grid.chain.shares, days).sum()
    if unseen > 0 or days.size < _BATCHES * grid.chain.memory:
        warnings.warn(
            f"the hindsight bound's {days.size:,} periods are too few for regimes that are so rare or last so long, "
            "and it may lie above the optimum by more than its interval: use lower_bound",
            stacklevel=4,
        )


def _can_try_everything(grid: Grid) -> bool:
    # The search does not pool the shelf, so without expiry it is the position that limits the first entry.
    largest_position = caps.largest_position(grid)
    space = Space.within(grid.size, caps.largest_order(grid) if grid.expires else largest_position, largest_position)
    return space.state_actions <= _EXHAUSTIVE_HINDSIGHT_PAIRS


def _can_widen(search: BeamResult, correction: ValueCorrection) -> bool:
    return _WIDENING * search.pairs * correction.effort <= _HINDSIGHT_SEARCH
