"""The hindsight bound beside the truth, or beside FittedValues where that is not known.

python benchmarks/bounds.py challenge             The large problems, with the default table's intervals
python benchmarks/bounds.py temizoz               The 36 largest instances
python benchmarks/bounds.py random FIRST COUNT    Problems of every kind, as unseen_problems.py draws them
python benchmarks/bounds.py poor FIRST COUNT      The same, with values from a fit of ten rounds
"""

import sys
import time
import warnings

import numpy as np
from unseen_problems import solvable

from evaluation import compare, hindsight_bound
from perish_env import suite
from policies import FittedValues


def report(name, problem, truth, values=None):
    """Print how far the bound is below ``truth``. Returns that, and its half-width, in percent."""
    started = time.perf_counter()
    bound = hindsight_bound(problem, values)
    below = 100 * (1 - bound.cost / truth)
    half_width = 100 * bound.half_width / truth
    print(
        f"{name}: {below:.4f}% ± {half_width:.4f} below in {time.perf_counter() - started:.0f} s, {bound!r}", flush=True
    )
    return below, half_width


def on_the_challenge():
    for entry in suite("challenge"):
        if "best_known_cost" in entry.computed:
            result = compare(entry.problem)
            print(result)
            cost = result["fitted-values"].average_cost
            report(f"{entry.name}, with those values", entry.problem, cost, result.policies["fitted-values"])
            yield report(entry.name, entry.problem, cost)


def on_temizozs():
    for entry in suite("temizoz"):
        if "optimal_cost" not in entry.published:
            yield report(entry.name, entry.problem, entry.computed["optimal_cost"], FittedValues.fit(entry.problem))


def on_random_problems(first, count, rounds=400):
    for seed in range(first, first + count):
        problem, optimum = solvable(seed)
        yield report(seed, problem, optimum, FittedValues.fit(problem, rounds=rounds))


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    runs = {
        "challenge": on_the_challenge,
        "temizoz": on_temizozs,
        "random": on_random_problems,
        "poor": lambda first, count: on_random_problems(first, count, rounds=10),
    }
    below, half_widths = np.transpose(list(runs[sys.argv[1]](*map(int, sys.argv[2:]))))
    print(f"median {np.median(below):.3f}% below, from {below.min():.3f}% to {below.max():.3f}%")
    print(f"{np.count_nonzero(below < -half_widths)} of {below.size} are above by more than their interval")
