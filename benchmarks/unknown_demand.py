"""The learners of unknown demand: `rate`, `random` or `published`.

rate: the regret of gradient base stock at each rate, on the tracks' training family.
random: the regret of each learner on sets of 16 random FIFO problems, by the seeds that follow.
published: `AdaptiveExternality` on the instances of Temizöz et al., from the CSV file that follows.
"""

import csv
import sys
from collections.abc import Callable, Iterator, Sequence
from pathlib import Path

import numpy as np
from scipy import stats

from evaluation import run_episodes
from perish_env import Family, Problem
from perish_env.instances.tracks import MEANS, PERIODS
from policies import AdaptiveExternality, CappedBaseStock, Externality, GradientBaseStock, KaplanMeier, Optimal, Policy

RATES = (0.1, 0.15, 0.2, 0.3, 0.4, 0.6, 0.8)


def regrets(problems: Sequence[Problem], makers: dict[str, Callable[[Problem], Policy]], episodes: int) -> None:
    optima = np.array(
        [run_episodes(each, Optimal.fit(each, horizon=PERIODS), PERIODS, episodes).mean for each in problems]
    )
    for name, make in makers.items():
        costs = np.array([run_episodes(each, make(each), PERIODS, episodes).mean for each in problems])
        gaps = 100 * (costs / optima - 1)
        print(f"{name:<28} mean {gaps.mean():6.2f}%, worst {gaps.max():6.2f}%", flush=True)


def gradient_rules(means: tuple[float, float]) -> dict[str, Callable[[Problem], Policy]]:
    return {
        f"gradient, rate {rate}": lambda problem, rate=rate: GradientBaseStock(problem, means, rate) for rate in RATES
    }


def random_problems(seed: int) -> Iterator[Problem]:
    """Half have negative binomial demand, and half lognormal."""
    generator = np.random.default_rng(seed)
    for number in range(16):
        mean, spread = generator.uniform(3, 12), generator.uniform(0.35, 1)
        lifetime = int(generator.integers(2, 5))
        lead_time = min(int(generator.integers(3)), 5 - lifetime)
        demand = f"negative_binomial(mean={mean}, variance={max((spread * mean) ** 2, 1.01 * mean)})"
        if number % 2:
            variance = np.log(1 + spread**2)
            demand = stats.lognorm(np.sqrt(variance), scale=mean * np.exp(-variance / 2))
        choices = {"holding_cost": [0.1, 0.5, 1], "shortage_cost": [5, 10, 20], "waste_cost": [3, 5, 10]}
        costs = {name: float(generator.choice(values)) for name, values in choices.items()}
        yield Problem(lifetime=lifetime, lead_time=lead_time, demand=demand, max_order=35, **costs)


def published(path: str, episodes: int = 1000) -> None:
    """Profit lost against capped base stock that knows demand. Ours is paired with our run of that rule."""
    losses: dict[int, list[tuple[float, float]]] = {200: [], 1000: []}
    rows = list(csv.DictReader(Path(path).read_text().splitlines()))
    for short, long in zip(rows[::2], rows[1::2], strict=True):
        price = float(short["shortage_cost"])
        problem = Problem(
            lifetime=None,
            demand=f"two_moment(mean={short['mean']}, variance={short['variance']})",
            lead_time=int(float(short["lead_time"])),
            holding_cost=1,
            shortage_cost=price,
            waste_cost=0,
        )
        policies = AdaptiveExternality.fit(problem, means=(2, 12)), CappedBaseStock.fit(problem)
        runs = [run_episodes(problem, policy, 1000, episodes) for policy in policies]
        cells = [short["variance"], f"{price:g}", str(problem.lead_time)]
        for periods, row in ((200, short), (1000, long)):
            ours, capped = ((price * run.demand - run.cost)[:, :periods].mean() for run in runs)
            theirs = float(row["capped_base_stock"])
            losses[periods].append((100 * (1 - ours / capped), 100 * (1 - float(row["network"]) / theirs)))
            cells += [*(f"{loss:.2f}" for loss in losses[periods][-1]), f"({100 * (capped / theirs - 1):+.1f})"]
        print("| " + " | ".join(cells) + " |", flush=True)
    print({periods: np.mean(pairs, axis=0).round(2).tolist() for periods, pairs in losses.items()})


if __name__ == "__main__":
    part, *arguments = sys.argv[1:]
    if part == "rate":
        regrets(Family.of_the_tracks().problems, gradient_rules(MEANS), 50)
    elif part == "published":
        published(*arguments)
    else:
        learners = {
            kind.__name__: lambda problem, kind=kind: kind.fit(problem, (1, 20))
            for kind in (AdaptiveExternality, KaplanMeier)
        }
        problems = [problem for seed in arguments for problem in random_problems(int(seed))]
        regrets(problems, {"Externality, knowing demand": Externality.fit} | learners | gradient_rules((1, 20)), 100)
