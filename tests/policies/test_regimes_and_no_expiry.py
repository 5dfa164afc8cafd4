"""Both features, mixed with all the others, against the reference model."""

import dataclasses

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evaluation import evaluate, hindsight_bound, regret
from perish_env import Problem, Regimes, model_arrays
from perish_env.exact import solve
from policies import EWA, BaseStock, FittedValues, Optimal, Rule, load
from tests.policies.test_discount_and_lives import DISCOUNTS, starts, with_lives
from tests.reference import Model
from tests.strategies import NO_DEMAND, arbitrary_rule, models, with_regimes, without_expiry

PLAIN = models(size=2, rules=True)
PERISHING = with_regimes(PLAIN | with_lives(lead_time=False))
LASTING = without_expiry(PLAIN | with_regimes(PLAIN))
LARGEST = 14


def bounded_rule(salt):
    patternless = arbitrary_rule(salt, 4)
    return lambda state, day=0: patternless(state, day) if sum(state) < 5 else 0


def within_the_references_reach(model):
    """The reference holds positions up to LARGEST, and random lives make it slow."""
    if model.lives is not None:
        return dataclasses.replace(model, max_position=model.max_position or 6), 6
    return model, LARGEST if model.lifetime is None else 9


@settings(max_examples=40)
@given(with_regimes(PLAIN | with_lives()) | LASTING, DISCOUNTS, st.integers(0, 99), st.data())
def test_chain_and_simulator_agree_with_the_reference(model, discount, salt, data):
    rule = bounded_rule(salt)
    state, day = data.draw(starts(model))
    exact = evaluate(model.problem(), Rule(rule), discount=discount, start={"stock": state, "day": day})
    truth = model.long_run(rule)
    assert exact.average_cost == pytest.approx(truth["cost"], rel=1e-7, abs=1e-7)
    assert exact.fill_rate == pytest.approx(truth["sales"] / truth["demand"], abs=1e-7)
    assert exact.discounted_cost == pytest.approx(model.discounted(rule, discount, (state, day)), rel=1e-7, abs=1e-7)
    level = BaseStock(model.problem(), [3 + day for day in range(model.days)])
    simulated = evaluate(model.problem(), level, "simulate", periods=40_000)
    cost = model.long_run(level.order)["cost"]
    assert simulated.average_cost == pytest.approx(cost, rel=1e-3, abs=2.5 * simulated.half_width)


@settings(max_examples=40)
@given(PERISHING | LASTING, st.integers(0, 99))
def test_the_optimum_is_the_references_and_losses_add_up(model, salt):
    model, largest = within_the_references_reach(model)
    problem = model.problem()
    policy = Optimal.fit(problem)
    optimum = pytest.approx(model.optimum(largest), abs=1e-5)
    assert policy.bounds == (optimum, optimum)
    assert model.long_run(policy.order)["cost"] == optimum
    rule = bounded_rule(salt)
    assert model.long_run(rule)["cost"] - regret(problem, rule).total == optimum


@settings(max_examples=30)
@given(PERISHING | LASTING, DISCOUNTS, st.data())
def test_the_discounted_optimum_and_its_values_are_the_references(model, discount, data):
    model, largest = within_the_references_reach(model)
    state, day = data.draw(starts(model))
    policy = Optimal.fit(model.problem(), discount=discount)
    values = model.discounted_optimum(largest, discount)
    best = pytest.approx(values[state, day], abs=1e-5)
    assert policy.bounds == pytest.approx([values[(0,) * model.size, 0]] * 2, abs=1e-5)
    assert policy.values([state], day)[0] == best
    assert policy.q_values(state, day).min() == best
    assert model.discounted(policy.order, discount, (state, day)) == best


@settings(max_examples=40)
@given(without_expiry(models(size=3, fixed=False, cycle=False, limits=False)), st.sampled_from([None, 0.8]))
def test_the_newsvendor_caps_keep_the_optimum(model, discount):
    problem = model.problem()
    wide = Optimal.fit(problem.replace(max_position=25), discount=discount)
    assert Optimal.fit(problem, discount=discount).bounds == pytest.approx(wide.bounds, abs=1e-5)


@settings(max_examples=15)
@given(with_regimes(PLAIN) | LASTING)
def test_the_models_arrays_have_the_same_optimum(model):
    arrays = model_arrays(model.problem(), discount=0.8)
    values = np.zeros(len(arrays.states))
    firsts = np.flatnonzero(np.diff(arrays.state_indices, prepend=-1))
    for _ in range(100):
        values = np.maximum.reduceat(arrays.rewards + 0.8 * (arrays.transitions @ values), firsts)
    assert -values[0] == pytest.approx(Optimal.fit(model.problem(), discount=0.8).bounds[0], abs=1e-5)


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize(
    "demand", ["poisson(4)", "poisson(2); poisson(5)", "poisson(2); poisson(5) | 0.8 0.2; 0.3 0.7"]
)
@pytest.mark.parametrize("discount", [None, 0.9])
def test_a_solve_that_starts_from_small_orders_has_the_same_bounds(make, monkeypatch, demand, discount):
    problem = make(demand=demand, lead_time=1, holding_cost=0.1, shortage_cost=100, lifetime=4, purchase_cost=1)
    monkeypatch.setattr(solve, "_PAIRS_WORTH_A_CORE", 10**12)
    plain = Optimal.fit(problem, discount=discount)
    monkeypatch.setattr(solve, "_likely_core", lambda grid, space: solve.Space.within(grid.size, 5, 25))
    assert Optimal.fit(problem, discount=discount).bounds == pytest.approx(plain.bounds, rel=1e-7)


def test_regimes_that_last_long_are_solved_in_few_sweeps_and_cost_the_mean_of_their_own_optima(make):
    laws = ["poisson(2)", "poisson(7)"]
    policy = Optimal.fit(make(demand=Regimes(laws, [[1 - 1e-9, 1e-9], [3e-9, 1 - 3e-9]])))
    calm, busy = (Optimal.fit(make(demand=law)).bounds[0] for law in laws)
    assert policy.bounds[0] == pytest.approx(0.75 * calm + 0.25 * busy, rel=1e-6)
    assert policy._solution.sweeps < 100


def test_the_waste_cost_has_no_effect_without_expiry(make):
    free, dear = (make(lifetime=None, lead_time=1, demand="poisson(3)", waste_cost=cost) for cost in (0, 50))
    assert Optimal.fit(free).bounds == Optimal.fit(dear).bounds
    assert evaluate(dear, BaseStock(dear, 12)).costs["waste"] == 0


def test_stock_that_never_expires_is_sold_as_if_its_life_were_long(make):
    lasting = make(lifetime=None, lead_time=1, demand=[0, 0.5, 0.5])
    perishing = lasting.replace(lifetime=7)
    found, expected = (evaluate(problem, BaseStock(problem, 6)) for problem in (lasting, perishing))
    assert (found.average_cost, found.mean_age) == pytest.approx((expected.average_cost, expected.mean_age))


def test_an_optimum_without_expiry_orders_in_states_beyond_its_table():
    model = Model(None, ((0.4, 0.3, 0.2, 0.1),), (NO_DEMAND,), holding=1, shortage=30, waste=0, lead_time=3)
    policy = Optimal.fit(model.problem())
    regrets = model.regrets(10)
    for state in [(0, 0, 5, 0), (0, 0, 0, 4), (4, 0, 0, 1), (10, 0, 0, 0)]:
        assert regrets[state, 0, policy.order(state)] == pytest.approx(0, abs=1e-7)


def test_estimated_waste_follows_the_means_that_todays_regime_implies(make):
    demand = Regimes(["constant(1)", "constant(5)"], [[0.5, 0.5], [0.25, 0.75]])
    policy = EWA(make(lifetime=2, lead_time=2, demand=demand), level=[20, 30])
    # In regime 0 the means are 1 and then 3, and in regime 1 they are 5 and then 4.
    assert policy.orders([[4, 8, 0]] * 2, [0, 1]).tolist() == [20 - 12 + 3 + 5, 30 - 12 + 0 + 3]


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize(
    "keywords",
    [
        {"demand": "poisson(1); poisson(4) | 0.9 0.1; 0.2 0.8", "lifetime": 2, "issuing": "lifo", "purchase_cost": 2},
        {"demand": "poisson(6); poisson(2) | 0.5 0.5; 0 1", "lifetime": 2},
        {"demand": "poisson(2)", "lifetime": None, "fixed_order_cost": 5, "purchase_cost": 1},
    ],
)
def test_fitted_values_come_close_and_their_correction_and_bound_hold(keywords, tmp_path):
    problem = Problem(lead_time=1, holding_cost=0.5, shortage_cost=10, waste_cost=3, **keywords)
    optimal = Optimal.fit(problem)
    optimum = optimal.bounds[1]
    network = FittedValues.fit(problem, rounds=80, fall_back=False)
    cost = evaluate(problem, network, "exact").average_cost
    assert cost <= 1.01 * optimum
    assert network.check["average_cost"] == pytest.approx(cost, rel=0.01)
    states = [[1, 2]] * problem.cycle_length
    days = range(problem.cycle_length)
    assert network.values(states, days) == pytest.approx(optimal.values(states, days), abs=0.15 * optimum)
    rule = BaseStock(problem, 7)
    corrected, plain = (evaluate(problem, rule, "simulate", periods=20_000, values=own) for own in (network, False))
    assert corrected.average_cost == pytest.approx(evaluate(problem, rule).average_cost, abs=2 * corrected.half_width)
    assert corrected.half_width < plain.half_width / 2
    bound = hindsight_bound(problem, network)
    assert 0.97 * optimum < bound.cost < optimum + bound.half_width
    for policy in (optimal, network):
        policy.save(tmp_path / "it")
        assert evaluate(problem, load(tmp_path / "it", problem), "exact") == evaluate(problem, policy, "exact")
