"""The lost-sales suite: python benchmarks/lost_sales.py [NAME...]

It times the 32 exact solves, and scores the simple rules on those instances.
Then, for each long lead time, it scores our policies by corrected means, beside the
better of the two published networks and the hindsight bound. The last lines go in perish_env/instances/optima.csv.
"""

import statistics
import sys
import time

from evaluation import compare, evaluate, hindsight_bound
from perish_env import suite
from policies import CappedBaseStock, Externality, FittedValues, Optimal

PERIODS = 20_000
SEED = 2_024  # Not the fit's.


def time_the_solves(entries):
    Optimal.fit(entries[-1].problem)
    started = time.perf_counter()
    for entry in entries:
        Optimal.fit(entry.problem)
    print(f"{len(entries)} exact solves: {time.perf_counter() - started:.2f} s")


def score_the_rules(entries):
    gaps = {}
    for entry in entries:
        for row in compare(entry.problem).to_rows():
            gaps.setdefault(row["policy"], []).append(row["gap_percent"])
    for name, own in gaps.items():
        print(f"| `{name}` | {statistics.mean(own):.3f} | {max(own):.3f} |", flush=True)


def score(entry):
    """Prints the row, and returns each policy's gap to the published network, and the line of the best known cost."""
    problem = entry.problem
    published = min(entry.published["deep_rl_cost"], entry.published["general_network_cost"])
    network = FittedValues.fit(problem, fall_back=False)
    policies = [network, Externality.fit(problem), CappedBaseStock.fit(problem)]
    results = [evaluate(problem, each, "simulate", periods=PERIODS, seed=SEED, values=network) for each in policies]
    bound = hindsight_bound(problem, network, seed=SEED)
    gaps = [100 * (result.average_cost / published - 1) for result in results]
    cells = [f"{gap:+.2f} ± {100 * own.half_width / published:.2f}" for gap, own in zip(gaps, results, strict=True)]
    to_the_bound = f"{100 * (bound.cost / published - 1):+.2f} ± {100 * bound.half_width / published:.2f}"
    mark = "" if bound.is_settled else " *"
    print(
        f"| `{entry.name.partition('/')[2]}` | {published:.4f} | {' | '.join(cells)} | {to_the_bound}{mark} |",
        flush=True,
    )
    best = min(results, key=lambda result: result.average_cost)
    figures = f"{best.average_cost:.7g}, {best.half_width:.2g}, {bound.cost:.6g}, {bound.half_width:.2g}"
    return gaps, f'    "{entry.name}": BestKnown({figures}),'


if __name__ == "__main__":
    instances = suite("lost-sales")
    short_ones = [entry for entry in instances if "optimal_cost" in entry.published]
    time_the_solves(short_ones)
    if not sys.argv[1:]:
        score_the_rules(short_ones)
    long_ones = [entry for entry in instances if "optimal_cost" not in entry.published]
    chosen = [entry for entry in long_ones if entry.name.partition("/")[2] in sys.argv[1:] or not sys.argv[1:]]
    all_gaps, lines = zip(*map(score, chosen), strict=True)
    print("Mean gaps in percent:", *(f"{statistics.mean(gaps):+.3f}" for gaps in zip(*all_gaps, strict=True)))
    print(*lines, sep="\n")
