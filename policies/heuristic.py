"""The best quick rule for a problem."""

import contextlib
import functools
import math

from perish_env import Problem
from perish_env.engine.process import process_of
from perish_env.errors import UnsupportedError
from perish_env.problem import grid_of
from policies import age_externality
from policies.age_externality import AgeExternality
from policies.base import Policy
from policies.base_stock import BaseStock
from policies.capped_base_stock import CappedBaseStock
from policies.engine import effective_demand
from policies.engine.search import RuleFamily, by_best_method
from policies.estimated_waste import BSPLowEW
from policies.externality import Externality, Myopic
from policies.reorder_point import ReorderPoint
from policies.rule import ordering_of


def needs_prices_by_age(problem: Problem) -> bool:
    """Whether ``Externality`` refuses the problem, and ``AgeExternality`` takes its place."""
    features = process_of(problem).features
    return age_externality.SUPPORT.covers(features) and not effective_demand.SUPPORT.covers(features)


def externality_policy(problem: Problem) -> Policy:
    """Whichever of the two is for this problem."""
    return AgeExternality.fit(problem) if needs_prices_by_age(problem) else Externality.fit(problem)


def best_heuristic(problem: Problem, most_effort: float = math.inf, share: float = 1.0) -> Policy:
    """The tuned externality policy where it applies, and otherwise the cheapest of the fitted simple rules.

    It is passed over if an order takes it more than ``most_effort`` nanoseconds. Each trial of a simple rule gets
    ``share`` of the usual work.
    """
    grid = grid_of(problem)
    with contextlib.suppress(UnsupportedError):
        if Myopic.fit(problem)._ordering().effort <= most_effort:
            return Externality.fit(problem, tune=True)
    rules: list[Policy] = [
        BaseStock._fit(problem, share),
        (BSPLowEW if grid.expires else CappedBaseStock)._fit(problem, share),
    ]
    if grid.fixed or grid.smallest_order > 1:
        rules.append(ReorderPoint._fit(problem, share))
    family = RuleFamily(grid, functools.partial(ordering_of, problem=problem), share)
    return by_best_method(lambda method: min(rules, key=family.cost(method)))
