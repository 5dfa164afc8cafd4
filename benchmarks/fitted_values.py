"""FittedValues on named instances, exactly scored: python benchmarks/fitted_values.py temizoz/m4-l2-v9-lifo

With no names, it times a mean demand of 200 against one of 4.
"""

import functools
import sys
import time

from timing import best_seconds, seconds

from evaluation import evaluate
from perish_env import Problem, instance
from policies import FittedValues, Optimal


def report(name, problem, scored=True):
    started = time.perf_counter()
    policy = FittedValues.fit(problem, fall_back=False)
    fit = time.perf_counter() - started
    state = [round(problem.mean_demand / 2)] * problem.state_size
    order = best_seconds(functools.partial(policy.order, state), 50)
    line = f"{name}: fit {fit:.0f} s, an order {1e3 * order:.2f} ms"
    line += f", evaluate {seconds(lambda: evaluate(problem, policy)):.1f} s"
    if scored:
        gap = evaluate(problem, policy, "exact").average_cost / Optimal.fit(problem).bounds[0] - 1
        line += f", gap {100 * gap:.4f}%"
    print(line, policy.check, flush=True)


if __name__ == "__main__":
    for name in sys.argv[1:]:
        report(name, instance(name))
    for mean in [] if sys.argv[1:] else [4, 200]:
        costs = {"holding_cost": 0.1, "shortage_cost": 10, "waste_cost": 5}
        demand = f"gamma(mean={mean}, sd={mean / 2})"
        report(demand, Problem(lifetime=3, lead_time=1, issuing="lifo", demand=demand, **costs), scored=False)
