"""PPO against the heuristics on the paper's 40 instances.

It trains 112 times on one core. Finished runs are kept in build/learning, so it resumes; delete that folder
after changing the recipe.
"""

import json
import statistics
import time
from pathlib import Path

from evaluation import compare
from evaluation.output import tables
from perish_env import instance, suite
from perish_env.common.files import write_atomically
from policies import BaseStock, Externality, Learned, Optimal, Recipe

RUNS = Path(__file__).parent.parent / "build" / "learning"
NAMES = [entry.name for entry in suite("paper")]
REPEATED = [name for name in NAMES if name.endswith(("h0-r10-w5", "h1-r5-w5"))]
REWARDS = ("sampled", "expected")
TIE = 0.0005  # Points of gap, the last digit shown.


def measure(name: str, policy: str, seed: int = 0) -> dict[str, float]:
    """The exact gap, and the processor seconds of fitting."""
    path = RUNS / f"{name.split('/')[1]}-{policy}-{seed}.json"
    if not path.exists():
        problem, started = instance(name), time.process_time()
        if policy in REWARDS:
            recipe = Recipe(expected_reward=policy == "expected", checkpoints=0)
            fitted = Learned.fit(problem, 1_000_000, seed, recipe)
        else:
            fitted = {"externality": Externality, "base-stock": BaseStock}[policy].fit(problem)
        seconds = time.process_time() - started
        row = compare(problem, {"optimal": Optimal.fit(problem), policy: fitted}, "exact").to_rows()[1]
        write_atomically(path, json.dumps({"gap": row["gap_percent"], "seconds": seconds}))
        print(path.stem, path.read_text(), flush=True)
    return json.loads(path.read_text())


def results() -> str:
    labels = {"sampled": "PPO, sampled", "expected": "PPO, expected", "externality": "externality"}
    labels["base-stock"] = "base stock"
    gaps = {policy: [measure(name, policy)["gap"] for name in NAMES] for policy in labels}
    times = {policy: [measure(name, policy)["seconds"] for name in NAMES] for policy in labels}

    def losses(policy: str, other: str) -> str:
        count = sum(own > theirs + TIE for own, theirs in zip(gaps[policy], gaps[other], strict=True))
        return "-" if policy == other else f"{count} of 40"

    def marked(policy: str, row: int) -> str:
        worse = [gaps[policy][row] > gaps[other][row] + TIE for other in ("externality", "base-stock")]
        return (
            f"{gaps[policy][row]:.3f}" + (" " + "†" * worse[0] + "‡" * worse[1] if policy in REWARDS else "").rstrip()
        )

    def spread(name: str, policy: str) -> str:
        values = [measure(name, policy, seed)["gap"] for seed in range(3)]
        return f"{statistics.median(values):.3f} ({min(values):.3f} to {max(values):.3f})"

    summary = {
        "policy": list(labels.values()),
        "median gap %": [f"{statistics.median(gaps[policy]):.3f}" for policy in labels],
        "mean gap %": [f"{statistics.mean(gaps[policy]):.3f}" for policy in labels],
        "worst gap %": [f"{max(gaps[policy]):.3f}" for policy in labels],
        "loses to externality": [losses(policy, "externality") for policy in labels],
        "loses to base stock": [losses(policy, "base-stock") for policy in labels],
        "median fit, s": [f"{statistics.median(times[policy]):.2f}" for policy in labels],
    }
    each = {"instance": NAMES} | {labels[policy]: [marked(policy, row) for row in range(40)] for policy in labels}
    seeds = {"instance": REPEATED} | {labels[policy]: [spread(name, policy) for name in REPEATED] for policy in REWARDS}
    parts = [
        tables.as_text(summary),
        "The median gap of three seeds, and their range:",
        tables.as_text(seeds),
        "Seed 0, with † where PPO loses to the externality policy, and ‡ to base stock:",
        tables.as_text(each),
    ]
    return "\n\n".join(parts)


if __name__ == "__main__":
    RUNS.mkdir(parents=True, exist_ok=True)
    Externality.fit(instance(NAMES[-1]))  # Compiling is no part of a fit's time.
    print(results())
