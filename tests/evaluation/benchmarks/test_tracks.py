import itertools
import json
import math
from pathlib import Path

import numpy as np
import pytest
from scipy import stats

from evaluation import evaluate, interquartile_mean, probability_of_improvement, run_episodes
from evaluation.aggregates import robust_summary
from evaluation.report import plot_learning_curve, plot_regret_over_time
from perish_env import Family, instance, suite
from policies import BaseStock, Optimal

TWO = ["--instance", "m2-l0-fifo-counts", "--instance", "m2-l1-lifo-gamma"]
TRAINER = """
import gymnasium as gym
from perish_env import hide_demand
from policies import Agent, BaseStock

def train(family, seed):
    with open("calls.txt", "a") as calls:
        calls.write(f"{len(family)}:{seed} ")
    env = gym.make("perish_env:Perishable-v0", problem=family)
    return Agent(lambda seen: int(max(12 + seed - seen[:4].sum(), 0)), env, memoryless=True)

def peek(family):
    return lambda problem: BaseStock(problem, round(2 * problem.mean_demand))
"""


def test_the_test_problems_fit_the_family_and_are_not_in_it():
    family = Family.of_the_tracks()
    problems = [entry.problem for entry in suite("tracks")]
    for problem in problems:
        family.check_fits(problem)
    assert not {problem._grid.fingerprint for problem in problems} & {each._grid.fingerprint for each in family}
    assert (
        family.problems[255].demand == "negative_binomial(mean=7.27, variance=47.27)"
    )  # The family must never change.


def test_transfer_trains_once_for_a_seed_and_scores_exactly(perish):
    Path("transfer_trainer.py").write_text(TRAINER)
    command = ["challenge", "transfer_trainer.py:train", "--track", "transfer", "--seeds", 2, *TWO, "--out", "runs"]
    rows = json.loads(perish(*command, "--format", "json")[1])
    for row in rows:
        problem = instance(row["instance"])
        cost = evaluate(problem, BaseStock(problem, 12 + row["seed"])).average_cost
        gap = 100 * (cost / Optimal.fit(problem).bounds[0] - 1)
        assert (row["method"], row["gap_percent"]) == ("exact", pytest.approx(gap, abs=1e-3))
    status, output, _ = perish(*command, "--against", "optimal")
    assert (status, len(rows), Path("calls.txt").read_text()) == (0, 4, "256:0 256:1 ")
    assert "the probability of beating optimal, whose interquartile mean is 0.000%, is 0.00" in output


def test_unknown_demand_shows_no_entry_its_demand(perish):
    Path("hidden_trainer.py").write_text(TRAINER)
    options = ["--track", "unknown-demand", "--seeds", 1, *TWO, "--format", "json"]
    status, output, _ = perish("challenge", "hidden_trainer.py:train", *options)
    assert (status, "must be wrapped in hide_demand" in output) == (1, True)
    assert Path("calls.txt").read_text() == "256:0 "

    status, output, _ = perish("challenge", "hidden_trainer.py:peek", *options)
    assert (status, Path("regret.png").exists()) == (0, True)
    for row in json.loads(output):
        problem = instance(row["instance"])
        cost = evaluate(problem, BaseStock(problem, 10), horizon=200).average_cost  # Twice the decoy's mean.
        gap = 100 * (cost / Optimal.fit(problem, horizon=200).bounds[0] - 1)
        assert row["gap_percent"] == pytest.approx(gap, abs=2 * row["gap_half_width"])


@pytest.mark.slow
def test_our_learner_has_well_under_the_regret_of_gradient_base_stock(perish):
    options = ["--track", "unknown-demand", "--against", "gradient-base-stock", "--seeds", 1, "--format", "json"]
    gaps = [row["gap_percent"] for row in json.loads(perish("challenge", "adaptive-externality", *options)[1])]
    assert np.mean(gaps[:20]) < 0.6 * np.mean(gaps[20:])


def test_the_statistics_agree_with_scipys_and_with_every_resample():
    generator = np.random.default_rng(0)
    ours, theirs = generator.integers(9, size=(2, 7, 5))
    assert interquartile_mean(ours).value == pytest.approx(stats.trim_mean(ours.ravel(), 0.25))
    wins = np.mean(stats.mannwhitneyu(theirs, ours, axis=1).statistic) / 25
    assert probability_of_improvement(ours, theirs).value == pytest.approx(wins)

    scores = [[0, 1, 5], [2, 3, 9]]
    resamples = list(itertools.product(*(itertools.product(seeds, repeat=3) for seeds in scores)))
    exact = np.quantile([stats.trim_mean(np.ravel(each), 0.25) for each in resamples], [0.025, 0.975])
    assert interquartile_mean(scores)[1:] == pytest.approx(exact, abs=0.25)
    assert probability_of_improvement(scores, [[0.5], [9]]) == pytest.approx((7 / 12, 1 / 3, 11 / 12), abs=0.09)
    assert interquartile_mean([[1, 2, 3, math.inf]]).text(1) == "2.5 (1.0 to a failed run)"
    with pytest.raises(ValueError, match="a list for each problem"):
        interquartile_mean([1, 2])


def test_a_study_counts_a_failure_as_the_worst_and_leaves_out_a_refusal():
    cells = {"a": [1, 2, 3, 4], "b": [5, "failed", "refused", "refused"]}
    rows = [
        {"instance": None, "lifetime": place // 2, "seed": place % 2, "policy": policy}
        | ({"status": cell, "gap_percent": None} if isinstance(cell, str) else {"status": "ok", "gap_percent": cell})
        for policy, gaps in cells.items()
        for place, cell in enumerate(gaps)
    ]
    columns, _ = robust_summary(rows)
    assert columns["IQM gap %"] == ["2.500 (2.000 to 3.000)", "a failed run (5.000 to a failed run)"]
    assert (columns["beats a"], columns["beats b"]) == (["-", "0.00"], ["1.00", "-"])


def test_the_plots_draw_the_median_in_the_range_of_seeds_and_the_mean_regret():
    runs = [[{"steps": steps, "gap_percent": gap * (9 - steps)} for steps in range(0, 9, gap)] for gap in (1, 2, 4)]
    axes = plot_learning_curve({"mine": runs}).axes[0]
    assert axes.lines[0].get_ydata().tolist() == [2 * (9 - steps) for steps in range(9)]
    assert axes.collections[0].get_paths()[0].get_extents().intervaly.tolist() == [1, 36]

    problem = instance("tracks/m2-l0-fifo-counts")
    low, high = (run_episodes(problem, BaseStock(problem, level), 9, 5) for level in (5, 12))
    assert plot_regret_over_time({"low": low}, high).axes[0].lines[0].get_ydata()[-1] == pytest.approx(
        low.mean - high.mean
    )
    with pytest.raises(ValueError, match="met other demand"):
        plot_regret_over_time({"low": low}, run_episodes(problem, BaseStock(problem, 5), 9, 5, seed=1))
