"""The bound without expiry, and the capped optimum that it certifies."""

import dataclasses
import json
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evaluation import compare, evaluate, lower_bound
from perish_env import TooLargeError, instance
from perish_env.exact.bounds import bound_without_expiry, shelf_bound
from perish_env.problem import grid_of
from policies import BaseStock, CappedBaseStock, CappedOptimal, Optimal
from policies.stand_ins import stand_in_for_the_optimum
from tests.policies.test_discount_and_lives import with_lives
from tests.reference import Model
from tests.strategies import NO_DEMAND, models, with_regimes, without_expiry

PLAIN = models(rules=True)
SOLVABLE = PLAIN | with_regimes(PLAIN) | without_expiry(PLAIN)
CAPPED_LIVES = with_lives().map(lambda model: dataclasses.replace(model, max_position=model.max_position or 5))


@settings(max_examples=150)
@given(SOLVABLE, st.sampled_from([1, 1, 0.8]), st.sampled_from([math.inf, 3e6, 1.9e6]))
def test_the_proved_bound_is_never_above_the_optimum(model, discount, budget):
    problem = model.problem()
    _, optimum = Optimal.fit(problem, discount=discount).bounds
    assert bound_without_expiry(problem, budget, discount) <= optimum + 1e-9
    assert discount < 1 or lower_bound(problem) <= optimum + 1e-9


@settings(max_examples=15)
@given(CAPPED_LIVES)
def test_nor_with_random_lives(model):
    assert lower_bound(model.problem()) <= model.optimum(model.max_position) + 1e-7


@settings(max_examples=25)
@given(SOLVABLE.filter(lambda model: model.order_days is None))
def test_a_shorter_lead_time_never_costs_more(model):
    shorter, longer = (model.problem().replace(lead_time=model.lead_time + more) for more in (0, 1))
    assert Optimal.fit(shorter).bounds[0] <= Optimal.fit(longer).bounds[1] + 1e-9


def test_it_is_the_optimum_where_nothing_can_expire_and_the_shelf_bound_is_far_off():
    model = Model(4, ((0, 0.4, 0.6),), (NO_DEMAND,), holding=1, shortage=6, waste=4, purchase=1, lead_time=1, fixed=2)
    optimum = model.optimum(5)
    assert lower_bound(model.problem()) == pytest.approx(optimum)
    assert shelf_bound(grid_of(model.problem()), math.inf) < 0.7 * optimum


def test_throwing_stock_away_is_part_of_the_bound(make):
    """Before a dead day, stock that lasts would be held at a cost that the perishable problem never pays."""
    problem = make(lifetime=2, demand="[0.5, 0.5]" + "; constant(0)" * 9, shortage_cost=50, waste_cost=1)
    lasting = Optimal.fit(problem.replace(lifetime=None)).bounds[0]
    assert 0 < bound_without_expiry(problem, math.inf) <= Optimal.fit(problem).bounds[1] < lasting


@settings(max_examples=30)
@given(SOLVABLE, st.sampled_from([None, 0.8]))
def test_a_capped_optimum_and_the_true_one_lie_within_its_bounds(model, discount):
    problem = model.problem()
    capped = CappedOptimal.fit(problem, discount=discount)
    result = evaluate(problem, capped, "exact", discount=discount)
    cost = result.discounted_cost if discount else result.average_cost
    low, high = Optimal.fit(problem, discount=discount).bounds
    assert capped.bounds[0] <= high + 1e-7
    assert low - 1e-7 <= cost <= capped.bounds[1] + 1e-7
    assert result.cut_share == 0
    assert capped.distance > 0 or cost == pytest.approx(low, rel=2e-7, abs=1e-7)


def test_caps_are_raised_while_that_pays(make, monkeypatch):
    monkeypatch.setattr(
        "policies.capped_optimal._FIRST_CAPPED_SHARE", 0
    )  # It then starts from the level of base stock.
    problem = make(demand="geometric(3)", lifetime=3, lead_time=2, holding_cost=0.1)
    capped = CappedOptimal.fit(problem)
    assert capped.max_position > BaseStock.fit(problem).level
    assert capped.bounds[1] == pytest.approx(Optimal.fit(problem).bounds[1], rel=1e-4)


@pytest.mark.parametrize(("lifetime", "reason"), [(4, "slow"), (5, "332 GB")])
def test_compare_answers_an_ordinary_problem_that_the_solver_cannot(perish, lifetime, reason):
    status, output, notes = perish("compare", "--lifetime", lifetime, "--lead-time", 2, "--format", "json")
    rows = json.loads(output)
    assert (status, [row["policy"] for row in rows]) == (0, ["optimal-capped", "externality", "base-stock", "myopic"])
    assert (rows[0]["gap_percent"], rows[0]["gap_is_to_optimum"]) == (0, False)
    assert reason in notes
    assert "proved optimal" not in notes
    assert float(notes.partition("proved to be at most ")[2].partition("%")[0]) < 0.05


@pytest.fixture
def slow_solves(monkeypatch):
    """Every full solve counts as slow."""
    monkeypatch.setattr("policies.stand_ins._QUICK_SOLVE", 0)
    monkeypatch.setattr("policies.stand_ins._SHARE_FOR_CAPS", 1_000)


@pytest.mark.usefixtures("slow_solves")
def test_it_is_called_optimal_only_where_the_distance_is_nil(make):
    problem = make(lifetime=5, lead_time=1, demand=[0, 0.5, 0.5])
    result = compare(problem)
    assert (result.reference, result.reference_is_optimal) == ("optimal-capped", True)
    assert any(note.endswith("so it is proved optimal.") for note in result.notes)
    assert "optimal" not in result.evaluations
    assert result["optimal"].average_cost == pytest.approx(result["optimal-capped"].average_cost)


@pytest.mark.usefixtures("slow_solves")
def test_a_bearable_solve_is_made_where_the_bound_is_loose_or_it_is_asked_for(make, perish):
    assert compare(make(lifetime=2, demand="geometric(3)", lead_time=1)).reference == "optimal"
    flags = "--lifetime", 5, "--lead-time", 1, "--demand", "[0, 0.5, 0.5]", "--format", "json"
    for asked in (("--policy", "optimal"), ("--time-limit", 60)):
        assert json.loads(perish("compare", *flags, *asked)[1])[0]["policy"] == "optimal"


@pytest.mark.usefixtures("no_default_fit", "slow_solves")
def test_a_loose_bound_is_said_to_be_loose(perish, tmp_path, monkeypatch):
    monkeypatch.setattr("policies.stand_ins._BEARABLE_SOLVE", 0)
    flags = "--issuing", "lifo", "--demand", "geometric(3)", "--lead-time", 1, "--holding-cost", 0.1, "--lifetime", 4
    status, output, _ = perish("compare", *flags, "--report", "page.html")
    assert (status, "optimal-capped" in output, "That bound may be loose here" in output) == (0, True, True)
    assert "optimal-capped" in (tmp_path / "page.html").read_text(encoding="utf-8")


def test_a_problem_beyond_any_cap_is_refused(make):
    with pytest.raises(TooLargeError, match="even under caps"):
        CappedOptimal.fit(make(lifetime=9, lead_time=5))


@settings(max_examples=20)
@given(SOLVABLE, st.integers(0, 9), st.integers(0, 5), st.data())
def test_capped_base_stock_is_base_stock_cut_to_its_cap(model, level, cap, data):
    state = data.draw(st.tuples(*[st.integers(0, 3)] * model.size))
    uncapped = BaseStock(model.problem(), level).order(state)
    assert CappedBaseStock(model.problem(), level, cap).order(state) == model.allowed(state, int(min(uncapped, cap)))


@pytest.mark.parametrize("changes", [{"lifetime": None}, {"lifetime": 2}, {"lifetime": 3, "issuing": "lifo"}])
def test_its_fit_finds_the_best_pair_of_a_full_scan(make, changes):
    problem = make(demand="poisson(3)", lead_time=2, **changes)
    scan = (CappedBaseStock(problem, level, cap) for level in range(6, 22) for cap in range(1, 9))
    least = min(evaluate(problem, policy).average_cost for policy in scan)
    assert evaluate(problem, CappedBaseStock.fit(problem)).average_cost <= least + 1e-9


def test_a_cramped_capped_optimum_is_left_out_only_where_fitted_values_take_its_place(monkeypatch):
    monkeypatch.setattr("policies.capped_optimal._MOST_SWEEPS", 1)
    problem = instance("challenge/long-life")
    assert stand_in_for_the_optimum(problem, 4, None, may_be_slow=False) is None
    assert stand_in_for_the_optimum(problem, 4, None, may_be_slow=False, fits=15).policy.max_position >= 16
