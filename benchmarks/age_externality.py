"""AgeExternality beside the best other heuristic: python benchmarks/age_externality.py temizoz|FIRST_SEED

With a seed, it takes the next 40 random problems of unseen_problems.py that the paper's policy refuses.
"""

import itertools
import sys
import time
import warnings

import numpy as np
from timing import best_seconds
from unseen_problems import solvable

from evaluation import evaluate
from perish_env import instance, suite
from policies import EWA, AgeExternality, BaseStock, BSPLowEW, CappedBaseStock, ReorderPoint
from policies.heuristic import needs_prices_by_age


def gap(problem, policy, optimum):
    return 100 * (evaluate(problem, policy, "exact").average_cost / optimum - 1)


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    small = instance("challenge/lifo")
    policy = AgeExternality.fit(small)
    print(f"an order: {10 * best_seconds(lambda: evaluate(small, policy, 'simulate', periods=100_000)):.1f} µs")
    if sys.argv[1] == "temizoz":
        drawn = ((entry.problem, entry.best_cost) for entry in suite("temizoz"))
    else:
        drawn = map(solvable, itertools.count(int(sys.argv[1])))
    refused = (pair for pair in drawn if needs_prices_by_age(pair[0]))
    rows = []
    for problem, optimum in itertools.islice(refused, None if sys.argv[1] == "temizoz" else 40):
        started = time.perf_counter()
        policy = AgeExternality.fit(problem)
        seconds = time.perf_counter() - started
        others = (kind.fit(problem) for kind in (BaseStock, CappedBaseStock, ReorderPoint, EWA, BSPLowEW))
        rows.append((gap(problem, policy, optimum), min(gap(problem, other, optimum) for other in others), seconds))
        print("{:.2f}% against {:.2f}%, in {:.1f} s: {}".format(*rows[-1], problem), flush=True)
    ours, best_other, seconds = np.transpose(rows)
    print(f"mean gap {ours.mean():.2f}%, worst {ours.max():.2f}%; the best other on each {best_other.mean():.2f}%")
    print(f"over 0.2 points behind it on {np.sum(ours > best_other + 0.2)}; median fit {np.median(seconds):.1f} s")
