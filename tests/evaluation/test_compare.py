import numpy as np
import pytest

from evaluation import compare, evaluate, regret
from evaluation.output import tables
from perish_env.exact import solve
from policies import BaseStock, Optimal, Rule


def test_exact_gaps_and_mad(make):
    problem = make()
    optimal = Optimal.fit(problem)
    result = compare(problem, {"two more": Rule(lambda state: optimal.order(state) + 2), "best": optimal})
    row = result.to_rows()[0]
    assert (result.reference, result.reference_is_optimal, row["mad"]) == ("best", True, 2)
    assert row["gap_percent"] == pytest.approx(100 * (row["average_cost"] / optimal.bounds[0] - 1), abs=1e-5)


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_a_discount_of_1_is_average_cost_whatever_the_start(make, method):
    problem = make()
    policy = BaseStock(problem, 12)
    undiscounted = {"discount": 1, "start": {"stock": [1, 1]}, "periods": 2000}
    plain = evaluate(problem, policy, method, periods=2000)
    assert evaluate(problem, policy, method, **undiscounted) == plain
    assert compare(problem, {"mine": policy}, method, **undiscounted)["mine"] == plain
    assert regret(problem, policy, **undiscounted).total == regret(problem, policy).total


def test_a_copy_of_the_optimal_rule_has_no_gap_on_the_same_demand(make):
    problem = make()
    result = compare(problem, {"optimal": Optimal.fit(problem), "mine": lambda state: 14 - sum(state)}, periods=2000)
    row = result.to_rows()[1]
    assert (row["method"], row["gap_percent"], row["gap_half_width"], row["mad"]) == ("simulate", 0, 0, None)
    assert row["half_width"] > 0


@pytest.mark.slow
def test_paired_intervals_cover_the_exact_gap(make):
    problem = make(demand="geometric(5)")
    policies = {"optimal": Optimal.fit(problem), "low": BaseStock(problem, 6)}
    exact = compare(problem, policies).to_rows()[1]["gap_percent"]
    rows = [compare(problem, policies, "simulate", periods=10_000, seed=seed).to_rows()[1] for seed in range(500)]
    assert 0.92 <= np.mean([abs(row["gap_percent"] - exact) <= row["gap_half_width"] for row in rows]) <= 0.98


@pytest.mark.slow
@pytest.mark.in_ci
def test_it_goes_on_without_an_optimum_that_does_not_fit(make, no_default_fit):
    result = compare(make(lifetime=20))
    assert list(result.policies) == ["externality", "base-stock", "myopic"]
    assert "Left out optimal: the exact optimum needs" in str(result)
    assert "not to the optimum" in str(result)


def test_an_optimum_of_another_problem_or_unconverged_is_no_reference(make):
    problem = make(lead_time=1)
    policies = {"other": Optimal.fit(problem.replace(shortage_cost=2)), "early": Optimal.fit(problem, time_limit=0)}
    result = compare(problem, policies)
    assert not result.reference_is_optimal
    assert "other was fitted to another problem" in str(result)
    assert "early did not converge" in str(result)
    assert result["other"] == evaluate(problem, policies["other"])


def test_a_gap_to_a_cost_of_zero_is_left_empty(make):
    problem = make(demand="constant(3)")
    rows = compare(problem, {"optimal": Optimal.fit(problem), "more": BaseStock(problem, 4)}).to_rows()
    assert [row["gap_percent"] for row in rows] == [0, None]


def test_names_stay_text(make):
    result = compare(make(), {"=1+1\x1b[2J[red]": BaseStock(make(), 13)})
    assert "\x1b" not in str(result)
    assert r"=1+1\x1b[2J[red]" in str(result)
    assert tables.as_csv(result.to_rows()).splitlines()[1].startswith("'=1+1")


def test_a_solve_that_does_not_converge_leaves_the_other_rows(make, monkeypatch, no_default_fit):
    monkeypatch.setattr(solve, "MAX_SWEEPS", 3)
    result = compare(make())
    assert list(result.policies) == ["externality", "base-stock", "myopic"]
    assert "Left out optimal: after 3 sweeps" in result.notes[0]


def test_an_optimum_of_zero_gives_no_gaps_of_round_off(make):
    rows = compare(make(lifetime=None, lead_time=2, demand="constant(6)", shortage_cost=50)).to_rows()
    assert [row["gap_percent"] for row in rows] == [0] * 5
