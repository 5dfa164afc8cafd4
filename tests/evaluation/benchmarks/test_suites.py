import json
import statistics

import gymnasium as gym
import pytest

from evaluation import evaluate, lower_bound
from evaluation.benchmarks import leaderboard
from perish_env import instance, suite
from perish_env.instances import SUITES
from policies import BaseStock, Externality, Optimal, Rollout

PRINTED = 0.0005  # A gap of ours may pass the one in the README or the leaderboard by half its last digit.
SOLVED = [entry for entry in suite("temizoz") if "optimal_cost" in entry.published]
ENTRIES = [entry for name in SUITES for entry in suite(name)]
COMPUTED = [entry for entry in ENTRIES if "optimal_cost" in entry.computed]


def gap(problem, policy):
    return 100 * (evaluate(problem, policy, "exact").average_cost / Optimal.fit(problem).bounds[0] - 1)


def test_sizes():
    assert [len({entry.name for entry in suite(name)}) for name in SUITES] == [40, 81, 32, 3, 14, 108, 56, 5, 20, 18]
    assert (len(SOLVED), len(COMPUTED)) == (45, 232)


@pytest.mark.parametrize("entry", SOLVED, ids=lambda entry: entry.name)
def test_temizozs_optima_and_base_stock_costs(entry):
    problem = entry.problem
    assert Optimal.fit(problem).bounds == pytest.approx([entry.published["optimal_cost"]] * 2, rel=1e-4)
    cost = evaluate(problem, BaseStock.fit(problem)).average_cost
    assert cost == pytest.approx(entry.published["base_stock_cost"], rel=1e-4)
    assert lower_bound(problem) < entry.published["optimal_cost"]


@pytest.mark.parametrize("entry", suite("hendrix"), ids=lambda entry: entry.name)
def test_hendrixs_profits(entry):
    assert round(5 - Optimal.fit(entry.problem).bounds[0], 2) == entry.published["optimal_profit"]


# The FIFO costs are mdpax 0.2.2's, at a tolerance of 1e-4. The LIFO one is an independent solver's.
@pytest.mark.parametrize(
    ("name", "cost"),
    [("m2-l1-w7-fifo", 14.9544), ("m3-l2-w7-fifo", 14.7326), ("m4-l2-w7-fifo", 14.7008), ("m2-l1-w7-lifo", 15.9206)],
)
def test_de_moors_costs(name, cost):
    assert Optimal.fit(instance(f"de-moor/{name}")).bounds[0] == pytest.approx(cost, abs=1.5e-4)


@pytest.mark.parametrize(
    "entry",
    [
        pytest.param(
            entry, marks=[pytest.mark.slow] * any(part in entry.name for part in ("/m5-l", "/m4-l2", "models/"))
        )
        for entry in COMPUTED
    ],
    ids=lambda entry: entry.name,
)
def test_computed_optima_are_what_the_chain_gives(entry):
    problem = entry.problem
    optimum = evaluate(problem, Optimal.fit(problem), "exact").average_cost
    assert optimum == pytest.approx(entry.computed["optimal_cost"], rel=1e-6)


def test_every_instance_has_a_best_cost_that_agrees_with_any_published_optimum():
    assert all(entry.best_cost for entry in ENTRIES if "blood" not in entry.name)
    assert [entry.best_cost for entry in SOLVED] == pytest.approx([e.published["optimal_cost"] for e in SOLVED], 1e-4)


def test_no_published_cost_is_far_below_a_computed_optimum():
    entries = [entry for entry in suite("temizoz") if entry not in SOLVED]
    ratios = [entry.published["deep_rl_cost"] / entry.computed["optimal_cost"] for entry in entries]
    assert len(ratios) == 36
    assert min(ratios) > 0.99  # Theirs is simulated.


def test_tuned_externality_on_temizozs_fifo_instances():
    problems = [entry.problem for entry in SOLVED if entry.name.endswith("fifo")]
    assert len(problems) == 18
    gaps = [gap(problem, Externality.fit(problem, tune=True)) for problem in problems]
    assert min(gaps) > -PRINTED
    assert statistics.mean(gaps) < 0.016 + PRINTED
    assert max(gaps) < 0.106 + PRINTED


def test_the_papers_constant_on_the_papers_instances():
    gaps = [gap(entry.problem, Externality.fit(entry.problem)) for entry in suite("paper")]
    assert round(statistics.median(gaps), 2) == 0.03


@pytest.mark.slow
def test_tuned_externality_on_the_papers_instances():
    problems = [entry.problem for entry in suite("paper")]
    gaps = [gap(problem, Externality.fit(problem, tune=True)) for problem in problems]
    assert -PRINTED < statistics.mean(gaps) < 0.002 + PRINTED


@pytest.mark.slow
def test_rollout_on_the_lifo_and_mixed_instances():
    problems = [entry.problem for entry in SOLVED if not entry.name.endswith("fifo")]
    gaps = [gap(problem, Rollout.fit(problem)) for problem in problems]
    assert -PRINTED < statistics.mean(gaps) < 0.467 + PRINTED


def test_a_name_works_in_gym_and_in_commands(perish):
    assert gym.make("perish_env:Perishable-v0", problem="hendrix/m2").unwrapped.problem == instance("hendrix/m2")
    assert "temizoz: 81 instances" in perish("suites")[1]
    assert json.loads(perish("suites", "hendrix", "--format", "json")[1])[0]["optimal_profit"] == 2.22
    status, output, errors = perish(
        "compare", "--instance", "de-moor/m2-l1-w7-lifo", "--policy", "all", "--format", "json"
    )
    assert (status, [row["policy"] for row in json.loads(output)]) == (
        0,
        ["optimal", "base-stock", "age-externality", "s-s", "ewa", "bsp-low-ew", "capped-base-stock"],
    )
    assert "Left out externality: Externality does not support LIFO" in errors


def test_a_suite_gives_the_mean_and_worst_gap(perish):
    rows = json.loads(perish("compare", "--suite", "hendrix", "--format", "json", "--report", "suite.html")[1])
    gaps = [row["gap_percent"] for row in rows if row["policy"] == "base-stock"]
    line = next(
        line for line in perish("compare", "--suite", "hendrix")[1].splitlines() if line.startswith("base-stock")
    )
    assert line.split()[1:4] == ["3", f"{statistics.mean(gaps):.3f}", f"{max(gaps):.3f}"]


@pytest.mark.slow
@pytest.mark.in_ci
def test_the_leaderboard_ranks_each_section_beside_the_published_figure(monkeypatch, tmp_path):
    entries = [entry for entry in SOLVED if entry.name == "temizoz/m3-l0-v4-lifo"]
    study = leaderboard.run_study
    monkeypatch.setattr(leaderboard, "SUITES", ["temizoz"])
    monkeypatch.setattr(leaderboard, "suite", lambda _: entries)
    monkeypatch.setattr(leaderboard, "_SUBSETS", {})
    small = {"instances": [entries[0].name], "policies": ["base-stock", "myopic", "optimal"]}
    monkeypatch.setattr(leaderboard, "run_study", lambda _, out, **__: study(small, out, workers=1))
    lines = [line.split(" | ")[:3] for line in leaderboard.leaderboard(tmp_path).splitlines()[-3:]]
    assert lines == [
        ["| optimal", "1", "0.000"],
        ["| *deep RL, as published*", "1", "0.108"],
        ["| base-stock", "1", "21.116"],
    ]


def test_an_order_for_a_named_instance(perish):
    status, output, _ = perish("order", "--instance", "hendrix/m2", "--policy", "optimal", "--stock", "1,4")
    assert (status, output.splitlines()[0]) == (0, f"Order {Optimal.fit(instance('hendrix/m2')).order([1, 4]):g}.")
