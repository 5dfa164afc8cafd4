"""Costs at or near zero, where round-off must become neither a gap nor an endless run."""

import pytest

from evaluation import compare, compare_at_fill_rate, evaluate, regret
from policies import BaseStock, Optimal

DYING = "poisson(2); constant(0) | 0.99 0.01; 0 1"


@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
@pytest.mark.parametrize("lifetime", [2, None])
def test_demand_that_ends_for_good_costs_nothing(make, lifetime, scale):
    problem = make(lifetime=lifetime, demand=DYING, holding_cost=scale, shortage_cost=10 * scale, waste_cost=5 * scale)
    policies = {"optimal": Optimal.fit(problem), "never": BaseStock(problem, 0), "always": BaseStock(problem, 1)}
    optimal, never, always = compare(problem, policies).to_rows()
    for row in (optimal, never):
        assert (row["average_cost"], row["gap_percent"], row["mean_age"], row["fill_rate"]) == (0, 0, 0, 1)
    # One unit is held every night, and if it can expire, it does so every second one.
    assert always["average_cost"] == pytest.approx(scale * (3.5 if lifetime else 1))
    assert (always["gap_percent"], always["mean_age"]) == (None, 0)


def test_no_fill_rate_ranks_the_leftovers_of_an_iteration(make):
    fits = {"optimal": Optimal.fit, "level": BaseStock.fit}
    rows = compare_at_fill_rate(make(lifetime=2, demand=DYING), fits, 0.95).to_rows()
    assert [(row["cost_at_target"], row["gap_percent"]) for row in rows] == [(0, 0), (0, 0)]


def test_the_cut_tail_of_demand_is_no_gap(make):
    problem = make(lifetime=2, demand="poisson(2)", holding_cost=0, waste_cost=0)
    policies = {"optimal": Optimal.fit(problem), "level": BaseStock(problem, 17)}
    assert [row["gap_percent"] for row in compare(problem, policies).to_rows()] == [0, 0]
    assert "loses nothing" in regret(problem, policies["level"]).summary[0]
    result = evaluate(problem, policies["optimal"], "simulate", precision=0.01)
    assert (result.average_cost, result.half_width) == (0, 0)
    assert result.periods <= 1_000_000


def test_a_dear_shortage_hides_no_gap(make):
    problem = make(lifetime=1, demand=[0.5, 0.5], holding_cost=0, waste_cost=1, shortage_cost=1e9)
    rows = compare(problem, {"one": BaseStock(problem, 1), "two": BaseStock(problem, 2)}).to_rows()
    assert [row["gap_percent"] for row in rows] == pytest.approx([0, 200])


def test_a_precision_takes_no_longer_than_it_can_use(make):
    problem = make(lifetime=2, demand="poisson(2)")
    optimal = Optimal.fit(problem)
    assert evaluate(problem, optimal, "simulate", precision=0.01).periods <= 1_000_000
    with pytest.warns(UserWarning, match="smaller tolerance"):
        assert evaluate(problem, optimal, "simulate", precision=1e-15).periods == 10_000
