"""The pre-processing of the paper's Table 1: what base stock does at each level, whatever the costs.

Equation 14 needs n_w^Δ(S) = E[S − D^m(X^{S+Δ})]+. Under level S + Δ, the event D^m ≤ S is the event that the
day's order ends with some waste, so

    n_w^Δ(S) = n_w(S + Δ) − Δ·P_{S+Δ}(anything expires in a period),

and all four expectations come from the long-run tallies of base stock, with no convolution.
"""

from typing import Any, NamedTuple

from perish_env import Problem
from perish_env.common.compiled import Reals
from perish_env.engine.dynamics import ANY_WASTE, EMPTIED, HELD, LOST, WASTED
from perish_env.engine.grid import Grid
from perish_env.problem import grid_of
from policies.base import check_fits
from policies.base_stock import Levels, best_levels, level_family, read_levels, show_levels
from policies.engine.condition import unit_of_w_ex
from policies.engine.effective_demand import SUPPORT
from policies.engine.search import EXACT, Point, by_best_method


class Expectations(NamedTuple):
    """Units a period under base stock: held, short and wasted (equation 9), and n_w^Δ (equation 14)."""

    n_h: float
    n_s: float
    n_w: float
    n_w_delta: float
    exact: bool


class Preprocessing:
    """Table 1's expectations for one lifetime and demand. Each level is computed once, when first needed.

    Pass it to ``Externality.fit`` for any costs. It ignores ``max_order`` and ``max_position``, as the paper
    does: the policy cuts its orders to them afterwards.
    """

    def __init__(self, problem: Problem) -> None:
        SUPPORT.check(grid_of(problem, "Preprocessing").features, "Preprocessing")
        self.problem = _without_limits(problem)
        self._grid = grid_of(self.problem)
        self._family = level_family(self._grid)

    @classmethod
    def fit(cls, problem: Problem) -> "Preprocessing":
        """The pre-processing for ``problem``'s lifetime and demand.

        Args:
            problem: The problem, whose costs play no part.

        Returns:
            What ``Externality.fit`` takes as ``preprocessing``.

        Raises:
            UnsupportedError: If the problem has a feature that the externality policy does not support.
        """
        return cls(problem)

    @classmethod
    def _rough(cls, problem: Problem, share: float) -> "Preprocessing":
        """One whose trials get ``share`` of the usual work."""
        rough = cls(problem)
        rough._family = level_family(rough._grid, share)
        return rough

    def expectations(self, level: Levels) -> Expectations:
        """The four expectations at a base-stock level, in real units.

        Args:
            level: The base-stock level, in real units.

        Returns:
            Each expectation, for one period.
        """
        at, above, exact = self._pair(read_levels(self._grid, level))
        steps = (at[HELD], at[LOST], at[WASTED], above[WASTED] - above[ANY_WASTE])
        n_h, n_s, n_w, n_w_delta = (float(self._grid.to_units(value)) for value in steps)
        return Expectations(n_h, n_s, n_w, n_w_delta, exact)

    def best_level(self, problem: Problem) -> Any:
        """q_c*: the level that minimises equation 9 at ``problem``'s costs.

        Args:
            problem: One with the same lifetime and demand.

        Returns:
            The level, in real units.
        """
        return show_levels(self._grid, best_levels(self._family, self._costs(problem)))

    def w_ex(self, problem: Problem) -> float:
        """Equation 14 at the best level for ``problem``'s costs.

        With a lead time the stock also bears on later holding and shortage. Their external parts are added, as
        multiples of θ + c; without one they are zero.

        Args:
            problem: One with the same lifetime and demand.

        Returns:
            The externality of one more unit, in units of waste, or where nothing expires, of holding.
        """
        grid = self._costs(problem)
        at, above, _ = self._pair(best_levels(self._family, grid))
        change = above - at
        w_ex = float(change[WASTED] - above[ANY_WASTE])
        if not grid.lead_time:
            # Proposition 2 gives w_ex ≤ 0, which round-off can pass by 1e-11.
            return min(w_ex, 0.0)
        if unit_of_w_ex(grid) == 0:
            return 0.0
        holding = change[HELD] - (1 - above[EMPTIED])
        shortage = change[LOST] + above[EMPTIED]
        return w_ex + float(grid.holding * holding + grid.underage * shortage) / unit_of_w_ex(grid)

    def _costs(self, problem: Problem) -> Grid:
        SUPPORT.check(grid_of(problem).features, "Preprocessing")
        check_fits(self.problem, problem, "the preprocessing")
        if grid_of(problem).fingerprint != self._grid.fingerprint:
            raise ValueError("the preprocessing was made for another demand: only costs may differ")
        return grid_of(_without_limits(problem))

    def _pair(self, levels: Point) -> tuple[Reals, Reals, bool]:
        higher = tuple(level + 1 for level in levels)
        tallies = self._family.tallies
        return by_best_method(lambda method: (tallies(levels, method), tallies(higher, method), method == EXACT))


def _without_limits(problem: Problem) -> Problem:
    if problem.max_order is None and problem.max_position is None:
        return problem
    return problem.replace(max_order=None, max_position=None)
