"""What a comparison fits where the usual fit would be slow: a capped optimum, and rules with shorter trials."""

import contextlib
import math
from typing import NamedTuple

from perish_env import Problem, TooLargeError
from perish_env.engine import budgets
from perish_env.errors import UnsupportedError
from perish_env.exact.solve import check_size, space_for, work_of_a_sweep
from perish_env.problem import grid_of
from policies.base_stock import BaseStock
from policies.capped_optimal import TUNING_BESIDE_CAPS, CappedOptimal
from policies.engine.effective_demand import SUPPORT
from policies.externality import Externality, is_slow_to_score, tuned
from policies.fitted.policy import can_be_fitted, is_quick_to_fit

# By the work of one sweep. A quick solve is made at once. A bearable one is made unless a capped solve is proved close.
_QUICK_SOLVE = 0.4 * budgets.SECOND
_BEARABLE_SOLVE = 10 * budgets.SECOND
_SHARE_FOR_CAPS = 0.5  # Of one sweep of the full solve, for all the capped solves, where the full one is possible.


class StandIn(NamedTuple):
    """A capped optimum, and whether the full solve is only slow, and not refused."""

    policy: CappedOptimal
    is_only_slow: bool


def stand_in_for_the_optimum(
    problem: Problem, memory_limit: float, discount: float | None, may_be_slow: bool, fits: int = 1
) -> StandIn | None:
    """None where the full solve is the better choice, or a capped one is too large as well.

    ``fits`` is how many such problems the caller will solve.
    """
    grid = grid_of(problem)
    try:
        space = space_for(grid, discount=discount or 1.0)
        check_size(grid, space, memory_limit, discount=discount or 1.0)
    except UnsupportedError:
        return None
    except TooLargeError:
        work = None
    else:
        work = work_of_a_sweep(grid, space)
    if work is not None and (may_be_slow or work <= _QUICK_SOLVE):
        return None
    is_bearable = work is not None and fits * work <= _BEARABLE_SOLVE
    most_work = math.inf if work is None else _SHARE_FOR_CAPS * work
    with contextlib.suppress(TooLargeError):
        # Under cramped caps the optimum is a poor policy, and FittedValues is both better and quicker.
        needs_room = fits == 1 and is_fitted_unasked(problem)
        capped = CappedOptimal._fit(problem, most_work, memory_limit, discount, needs_room)
        if capped.is_close or not is_bearable:
            return StandIn(capped, is_only_slow=work is not None)
    return None


def is_fitted_unasked(problem: Problem) -> bool:
    """Whether ``FittedValues`` is quick enough for a default row. It starts with a search for the best quick rule."""
    return can_be_fitted(problem) and is_quick_to_fit(problem) and not is_slow_to_score(grid_of(problem))


def quick_base_stock(problem: Problem, share: float = TUNING_BESIDE_CAPS) -> BaseStock:
    """``BaseStock.fit`` with shorter trials, by default for a row beside a capped optimum that is proved close."""
    return BaseStock._fit(problem, share)


def quick_externality(problem: Problem) -> Externality:
    """The same for ``Externality.fit``, where it would spend its time on tuning for a lead time."""
    grid = grid_of(problem)
    if not grid.lead_time or not SUPPORT.covers(grid.features):
        return Externality.fit(problem)
    return Externality(problem, tuned(problem, 0.0, TUNING_BESIDE_CAPS))
