import json
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evaluation import compare, evaluate
from perish_env import Problem, instance
from perish_env.problem import grid_of
from policies import FittedValues, Optimal, load
from policies.fitted import training
from policies.fitted.greedy import Greedy
from policies.fitted.network import Network
from policies.heuristic import best_heuristic
from policies.learned import TrainingInterrupted
from tests.processes import python
from tests.strategies import models


def random_network(size, days):
    random = np.random.default_rng(0)
    return Network(*(random.normal(size=shape) for shape in [(size, 3), (days, 3), (3, 3), (1, 3), (3,)]))


@settings(max_examples=40)
@given(models(rules=True), st.data())
def test_q_is_the_references_expectation_of_any_network(model, data):
    grid, network = grid_of(model.problem()), random_network(model.size, model.days)
    state, day = data.draw(st.tuples(*[st.integers(0, 4)] * model.size)), data.draw(st.integers(0, model.days - 1))
    order, expected = model.allowed(state, data.draw(st.integers(0, 6)), day), 0
    for chance, (following, next_day), facts in model.outcomes(state, day, order):
        later = network.values(np.array([following]), np.array([next_day]))[0]
        expected += chance * (facts["cost"] + model.purchase * (facts["waste"] - facts["lost_sales"] - order) + later)
    ours = Greedy(grid).costs(network, np.array([state], np.int64), np.array([order]), np.array([day]))
    assert ours[0] == pytest.approx(expected)


def test_it_comes_near_the_optimum_knows_its_cost_and_saves(make, tmp_path):
    problem = make(lifetime=2, lead_time=1, demand="poisson(3)", issuing="lifo", holding_cost=0.1, purchase_cost=1)
    policy = FittedValues.fit(problem, rounds=40)
    cost = evaluate(problem, policy).average_cost
    assert cost == pytest.approx(Optimal.fit(problem).bounds[0], rel=0.001)
    assert (policy.check["average_cost"], policy.check["lost"]) == (pytest.approx(cost, rel=0.002), False)
    policy.save(tmp_path / "policy")
    assert evaluate(problem, load(tmp_path / "policy")).average_cost == cost


def test_wide_demand_is_binned_at_little_loss(make):
    problem = make(lifetime=2, demand="gamma(mean=60, sd=30)", issuing="lifo", holding_cost=0, step=0.5)
    policy = FittedValues.fit(problem, rounds=40, fall_back=False)
    assert evaluate(problem, policy).average_cost == pytest.approx(Optimal.fit(problem).bounds[0], rel=0.002)


def test_a_seed_fixes_it_and_a_loss_is_said(make):
    problem = make(lifetime=2, lead_time=1, demand="geometric(2)")
    with pytest.warns(UserWarning, match="lost to externality on fresh demand"):
        first, again, other = (FittedValues.fit(problem, seed, rounds=1) for seed in (1, 1, 2))
    assert first.check == again.check != other.check
    result = compare(problem, {"fitted": first, "rule": first.fallback})
    assert result["fitted"] == result["rule"]
    assert "fitted lost to externality in its own check, and orders by that rule." in result.notes


def test_a_close_race_is_against_the_fully_tuned_rule(make, monkeypatch):
    problem = make(lifetime=3, lead_time=1, demand="gamma(mean=8, sd=6)", issuing="lifo", holding_cost=0)
    monkeypatch.setattr("policies.fitted.policy._FITTED_GUIDE_SHARE", 1e-9)
    rough, best = best_heuristic(problem, share=1e-9), best_heuristic(problem)
    with pytest.warns(UserWarning, match="lost to"):
        policy = FittedValues.fit(problem, rounds=1)
    assert evaluate(problem, policy) == evaluate(problem, best)
    assert evaluate(problem, best).average_cost < evaluate(problem, rough).average_cost


def test_ctrl_c_hands_over_the_network_so_far(make, monkeypatch):
    train, calls = training.NetworkTrainer.train, iter([True, True, False])

    def stop_late(*arguments):
        if not next(calls):
            raise KeyboardInterrupt
        train(*arguments)

    monkeypatch.setattr(training.NetworkTrainer, "train", stop_late)
    with pytest.raises(TrainingInterrupted) as stop:
        FittedValues.fit(make(lifetime=2))
    assert stop.value.policy.order([0]) > 5


def test_it_needs_no_torch(tmp_path):
    code = "import sys, policies; policies.load(sys.argv[1]).order([1]); print('torch' in sys.modules)"
    assert (
        python("-c", code, str(Path(__file__).parents[1] / "version_1" / "fitted-values.policy"), cwd=tmp_path)
        == "False\n"
    )


def test_compare_always_has_a_strong_row(make):
    result = compare(make(lifetime=2, lead_time=1, demand="geometric(2)", issuing="lifo"))
    assert list(result.policies) == ["optimal", "base-stock", "age-externality", "bsp-low-ew"]
    assert result["bsp-low-ew"].average_cost < result["base-stock"].average_cost
    assert "fitted-values" not in str(result)


@pytest.mark.slow
@pytest.mark.in_ci
def test_without_an_optimum_it_is_a_row_or_else_a_note_names_it(perish, monkeypatch):
    arguments = ["compare", "--lifetime", 2, "--demand", "poisson(2)", "--memory-limit", 0]
    assert json.loads(perish(*arguments, "--format", "json")[1])[-1]["policy"] == "fitted-values"
    monkeypatch.setattr("policies.fitted.policy._DEFAULT_FIT", 0)
    assert "--policy fitted-values" in perish(*arguments)[1]


@pytest.mark.filterwarnings("ignore:FittedValues lost")
def test_values_and_q_values_are_near_the_optimums_in_cash_and_across_days(make):
    problem = make(demand="poisson(1); poisson(3); poisson(2)", issuing="lifo", purchase_cost=3, step=0.5, max_order=6)
    fitted, optimal = FittedValues.fit(problem, fall_back=False), Optimal.fit(problem)
    states, days = [[0, 0], [0, 0], [0, 0], [0.5, 1], [0, 2.5], [1, 0.5]], [0, 1, 2, 1, 2, 0]
    assert fitted.values(states, days)[0] == pytest.approx(0, abs=1e-9)
    assert np.ptp(optimal.values(states, days)) > 5
    assert fitted.values(states, days) == pytest.approx(optimal.values(states, days), abs=0.15)
    for state, day in zip(states, days, strict=True):
        q_values = fitted.q_values(state, day)
        assert q_values.min() == pytest.approx(fitted.values([state], day)[0])
        assert q_values.argmin() * 0.5 == fitted.order(state, day)
        exact = optimal.q_values(state, day)
        is_sensible = exact < exact.min() + 5  # Far larger orders lead to stock that the fit has hardly met.
        assert is_sensible.sum() > 1
        assert q_values[is_sensible] == pytest.approx(exact[is_sensible], abs=0.3)


@pytest.mark.slow
def test_training_on_a_cycle_stays_stable():
    problem = instance("challenge/cases")
    policy = FittedValues.fit(problem, fall_back=False)
    assert evaluate(problem, policy).average_cost == pytest.approx(Optimal.fit(problem).bounds[0], rel=0.002)


@pytest.mark.slow
@pytest.mark.in_ci
def test_it_finds_that_a_large_order_can_save_a_delivery():
    """The optimum orders 18 on Monday and skips Wednesday. A policy that orders on every order day costs 5% more."""
    problem = Problem(
        lifetime=4,
        lead_time=1,
        demand="negative_binomial(mean=2.24, variance=2.47)",
        lifo_demand="negative_binomial(mean=1.08, variance=1.19)",
        holding_cost=0,
        shortage_cost=12.9,
        waste_cost=1.29,
        fixed_order_cost=5.58,
        min_order=4,
        order_days="mon,wed,fri",
    )
    policy = FittedValues.fit(problem, fall_back=False)
    assert evaluate(problem, policy).average_cost == pytest.approx(Optimal.fit(problem).bounds[0], rel=0.002)


@pytest.mark.slow
@pytest.mark.in_ci
def test_under_wide_demand_it_can_order_exactly_the_minimum():
    problem = Problem(lifetime=2, demand="poisson(64)", holding_cost=1, shortage_cost=40, waste_cost=10, min_order=94)
    policy = FittedValues.fit(problem, fall_back=False)
    optimal = Optimal.fit(problem)
    assert policy.order([50]) == optimal.order([50]) == 94
    assert evaluate(problem, policy).average_cost == pytest.approx(optimal.bounds[0], rel=0.002)
