"""What two shortcuts cost, against the exact optimum: python benchmarks/shortcuts.py

One is the ``max_position`` that a long solve suggests. The other is the level rule by which a shop's order meets a
fill-rate target under LIFO.
"""

import itertools

import numpy as np
from scipy import stats

from evaluation import compare_at_fill_rate, evaluate
from perish_env import Cycle, Problem
from perish_env.engine import caps
from perish_env.problem import grid_of
from policies import Optimal, Rule
from policies.scenario_targets import TargetRule

SHAPES = [(3, 1), (3, 2), (4, 1)]
DEMANDS = ["poisson(6)", "geometric(3)"]
HOLDING_COSTS = [0.1, 1]


def cost_of_the_suggested_position(issuing):
    """The most that it adds to the optimum, in percent."""
    extra = []
    for (lifetime, lead_time), demand, holding_cost in itertools.product(SHAPES, DEMANDS, HOLDING_COSTS):
        costs = {"holding_cost": holding_cost, "shortage_cost": 10, "waste_cost": 5}
        problem = Problem(lifetime=lifetime, lead_time=lead_time, demand=demand, issuing=issuing, **costs)
        capped = problem.replace(max_position=caps.likely_position(grid_of(problem)))
        extra.append(100 * (Optimal.fit(capped).bounds[0] / Optimal.fit(problem).bounds[0] - 1))
    return max(extra)


def waste_of_the_lifo_target_rule():
    """Above the optimum's at the same fill rate, in percent. The rule is given true scenarios of demand."""
    keywords = {"lifetime": 3, "issuing": "lifo", "holding_cost": 0, "waste_cost": 1, "shortage_cost": 0}
    problem = Problem(demand=Cycle(["poisson(5)"] * 7), **keywords)
    quantiles = stats.poisson(5).ppf((np.arange(1024) + 0.5) / 1024)
    scenarios = np.random.default_rng(0).permuted(np.tile(quantiles, (7, 1)), axis=1).T
    rule = TargetRule(0.95, **keywords)
    rule.tune(scenarios)
    result = evaluate(problem, Rule(lambda state, day: rule.order(state, np.roll(scenarios, -day, axis=1))), "exact")
    (optimal,) = compare_at_fill_rate(problem, {"optimal": Optimal.fit}, result.fill_rate).to_rows()
    return 100 * (result.average_cost / optimal["cost_at_target"] - 1)


if __name__ == "__main__":
    for issuing in ("fifo", "lifo"):
        print(f"The suggested max_position, {issuing}: at most {cost_of_the_suggested_position(issuing):.4f}% more")
    print(f"The target rule under LIFO: {waste_of_the_lifo_target_rule():.1f}% more waste")
