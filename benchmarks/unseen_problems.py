"""FittedValues on random problems of every kind and scale: python benchmarks/unseen_problems.py FIRST_SEED COUNT

Each seed draws problems until the exact solver can take one, so every gap is exact.
"""

import sys
import time
import warnings

import numpy as np

from evaluation import evaluate
from perish_env import Problem, TooLargeError
from policies import FittedValues, Optimal


def draw_demand(random, mean):
    deviation = max(mean * random.uniform(0.2, 1.2), 1.05 * mean**0.5)
    laws = [
        f"poisson({mean:.3g})",
        f"gamma(mean={mean:.3g}, sd={deviation:.3g})",
        f"negative_binomial(mean={mean:.3g}, variance={deviation**2:.3g})",
    ]
    return laws[random.integers(len(laws))]


def draw_problem(random):
    mean, money = 10 ** random.uniform(-0.5, 2.5), 10 ** random.uniform(-2, 3)
    keywords = {"lifetime": int(random.integers(2, 7)), "lead_time": int(random.integers(3))}
    costs = {"holding_cost": [0, 0.1, 1], "shortage_cost": [4, 10, 50], "waste_cost": [1, 5, 20]}
    costs |= {"purchase_cost": [0, 0, 2], "fixed_order_cost": [0, 0, 0, 2 * mean]}
    keywords |= {name: float(f"{money * random.choice(values):.3g}") for name, values in costs.items()}
    days = 7 if random.random() < 0.2 else 1
    keywords["demand"] = "; ".join(draw_demand(random, mean * random.uniform(0.5, 1.5)) for _ in range(days))
    issuing = random.choice(["fifo", "lifo", "mixed"])
    keywords |= {"lifo_demand": draw_demand(random, mean / 2)} if issuing == "mixed" else {"issuing": str(issuing)}
    rules = [{"case_pack": round(2 + mean / 2)}, {"min_order": round(2 + mean)}, {"order_days": "mon,wed,fri"}]
    for rule in rules:
        if random.random() < 0.15:
            keywords |= rule
    return Problem(**keywords)


def solvable(seed):
    random = np.random.default_rng(seed)
    while True:
        problem = draw_problem(random)
        try:
            return problem, Optimal.fit(problem, memory_limit=0.03).bounds[0]
        except TooLargeError:
            continue


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    warnings.simplefilter("ignore")
    gaps = []
    for seed in range(first, first + count):
        problem, optimum = solvable(seed)
        started = time.perf_counter()
        policy = FittedValues.fit(problem)
        fit = time.perf_counter() - started
        gaps.append(100 * (evaluate(problem, policy, "exact").average_cost / optimum - 1))
        print(f"{seed}: gap {gaps[-1]:.4f}%, fit {fit:.0f} s, lost {policy.check['lost']}, {problem}", flush=True)
    print(f"median {np.median(gaps):.4f}%, mean {np.mean(gaps):.4f}%, worst {max(gaps):.4f}%")
