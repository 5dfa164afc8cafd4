"""Within the limits of size, the work of a comparison is bounded. `benchmarks/size.py` has the times."""

import numpy as np
import pytest
from scipy import stats

from evaluation import compare, evaluate, lower_bound
from evaluation.naming.catalogue import fit_with_standard
from perish_env import TooLargeError
from perish_env.engine import budgets, caps
from perish_env.problem import grid_of
from policies import BaseStock, Externality, Myopic, Optimal, externality
from policies.engine import search


@pytest.mark.slow
def test_a_long_cycle_is_searched_in_groups_and_finds_the_weeks_levels(make, monkeypatch):
    week = [f"geometric({mean})" for mean in (1, 2, 4, 3, 1, 6, 2)]
    levels = BaseStock.fit(make(lifetime=2, demand=";".join(week))).level
    trials, measure = [], search.RuleFamily._measure
    monkeypatch.setattr(search.RuleFamily, "_measure", lambda *given: trials.append(1) or measure(*given))
    monkeypatch.setattr("policies.engine.search.SEARCH", 3 * budgets.SECOND)
    problem = make(lifetime=2, demand=";".join(week * 10))
    cost, weekly = (
        evaluate(problem, rule).average_cost for rule in (BaseStock.fit(problem), BaseStock(problem, levels * 10))
    )
    assert cost == pytest.approx(weekly, rel=1e-3)
    assert len(trials) < 300


def test_a_search_that_runs_out_of_work_says_so_and_gives_its_best(make, monkeypatch):
    monkeypatch.setattr("policies.engine.search.SEARCH", 0.004 * budgets.SECOND)
    with pytest.warns(UserWarning, match="reached its limit of work"):
        level = BaseStock.fit(make()).level
    assert 0 < level < 14  # The scan rises from zero, and was cut before the best.


@pytest.mark.slow
def test_a_constant_tuned_on_a_coarse_grid_is_as_good_on_the_fine_one(make, monkeypatch):
    problem = make(lifetime=2, demand="gamma(mean=40, sd=30)", holding_cost=0, max_order=75)
    coarse = externality._coarsened(problem)
    assert (coarse.step, coarse.max_order) == (5, 75)
    assert coarse.mean_demand == pytest.approx(problem.mean_demand, rel=1e-12)
    fine, untuned = (evaluate(problem, Externality.fit(problem, tune=tune)).average_cost for tune in (True, False))
    monkeypatch.setattr(budgets, "SLOW_ORDER", 0)
    assert evaluate(problem, Externality.fit(problem, tune=True)).average_cost - fine < (untuned - fine) / 5


def test_rows_that_would_take_hours_are_left_out_unless_asked_for(make):
    problem = make(lifetime=7, lead_time=2, demand="gamma(mean=10000, sd=3000)")
    fitted = fit_with_standard(problem)
    assert list(fitted.policies) == ["base-stock"]
    assert "use a larger step, or add externality by name" in fitted.refusals["externality"]
    assert list(fit_with_standard(problem, ["myopic"]).policies) == ["base-stock", "myopic"]
    assert not externality.is_slow_to_score(grid_of(problem.replace(demand="gamma(mean=1000, sd=300)")))


def test_a_gap_to_an_exact_rule_too_slow_to_simulate_is_unpaired(make, monkeypatch):
    monkeypatch.setattr(budgets, "DEFAULT_ROW", 0)
    problem = make()
    best, mine = compare(problem, {"best": Myopic(problem), "mine": lambda state: 7}, periods=2000).to_rows()
    assert mine["gap_percent"] == pytest.approx(100 * (mine["average_cost"] / best["average_cost"] - 1))
    assert mine["gap_half_width"] == pytest.approx(100 * mine["half_width"] / best["average_cost"])


def test_caps_and_the_bound_on_large_demand_match_poissons_closed_forms(make):
    problem = make(lifetime=2, demand="poisson(20000)", holding_cost=0)
    # With free holding, a unit pays while its chance of outliving both periods is below r / (r + θ).
    delayed = grid_of(problem.replace(lead_time=3))
    assert caps.largest_order(delayed) == stats.poisson(40_000).ppf(10 / 15)
    assert caps.largest_order(delayed, 3) == stats.poisson(100_000).ppf(10 / 15)
    levels, law = np.arange(22_000), stats.poisson(20_000)
    held = np.cumsum(law.cdf(levels - 1))
    newsvendor = (held + 10 * (held + 20_000 - levels)).min()
    assert lower_bound(problem.replace(holding_cost=1)) == pytest.approx(newsvendor, rel=1e-6)


def test_sums_of_demand_past_their_budget_stop_the_solver_alone(make, monkeypatch, no_default_fit):
    monkeypatch.setattr(budgets, "DEMAND_SUMS", 0)
    with pytest.raises(TooLargeError, match="adding up demand"):
        Optimal.fit(make())
    assert compare(make()).policies["base-stock"].level == 14
