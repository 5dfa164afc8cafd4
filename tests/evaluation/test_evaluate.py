import gc
import math
import tracemalloc
from unittest import mock

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from evaluation import evaluate
from perish_env import Cycle, Problem, TooLargeError
from perish_env.engine import budgets
from perish_env.exact import stationary
from perish_env.exact.chain import explore
from perish_env.problem import grid_of
from policies import BaseStock, Optimal, Policy, Rule
from policies.rule import ordering_of
from tests.reference import Model
from tests.strategies import NO_DEMAND, arbitrary_rule, models


def assert_matches(result, means):
    assert result.average_cost == pytest.approx(means["cost"], abs=1e-7)
    assert result.costs == pytest.approx({kind: means[f"{kind}_cost"] for kind in result.costs}, abs=1e-7)
    assert result.cut_share == pytest.approx(means["cut"], abs=1e-7)
    for figure, part, whole in [
        (result.fill_rate, "sales", "demand"),
        (result.waste_share, "waste", "order"),
        (result.mean_age, "ages", "sales"),
    ]:
        assert figure * means[whole] == pytest.approx(means[part], abs=1e-7)


@settings(max_examples=150)
@given(models(), st.integers(0, 255), st.sampled_from(["iterate", "dense", "sparse"]))
def test_exact_figures_match_the_reference(model, salt, solver):
    rule = arbitrary_rule(salt)
    with pytest.MonkeyPatch.context() as patch:
        if solver != "iterate":
            patch.setattr(stationary, "_MOST_PASSES", 1)
            patch.setattr(stationary, "_MOST_DENSE_STATES", 10**6 * (solver == "dense"))
        result = evaluate(model.problem(), Rule(rule))
    assert (result.method, result.half_width) == ("exact", 0)
    assert_matches(result, model.long_run(rule))


@pytest.mark.parametrize("issuing", ["fifo", "lifo"])
@pytest.mark.parametrize("demand", ["poisson(14)", "poisson(24)", Cycle(["poisson(14)", "poisson(19)"])])
def test_sparse_factors_agree_with_elimination_where_the_chain_hardly_mixes(monkeypatch, demand, issuing):
    costs = {"holding_cost": 1, "shortage_cost": 10, "waste_cost": 5}
    problem = Problem(lifetime=3, lead_time=2, demand=demand, issuing=issuing, **costs)
    chain = explore(grid_of(problem), ordering_of(BaseStock(problem, 8), problem))
    monkeypatch.setattr(stationary, "_MOST_PASSES", 1)
    by_elimination = stationary.occupancy(chain)
    monkeypatch.setattr(stationary, "_MOST_DENSE_STATES", 0)
    assert stationary.occupancy(chain) == pytest.approx(by_elimination, abs=1e-7)


@given(models(), st.integers(0, 255), st.sampled_from(["function", "rule", "base stock", "table"]))
def test_a_simulation_is_the_references_run_on_the_same_demand(model, seed, kind):
    problem = model.problem()
    policy = {
        "function": lambda: arbitrary_rule(seed),
        "rule": lambda: Rule(arbitrary_rule(seed)),
        "base stock": lambda: BaseStock(problem, seed % 9),
        "table": lambda: Optimal.fit(problem),
    }[kind]()
    state, history = (0,) * model.size, []
    for time, demand in enumerate(grid_of(problem).draw(np.random.default_rng(seed), 110)):
        state, facts = model.period(state, int(policy(state, time % model.days)), *demand[:2])
        history.append(facts)
    means = {key: np.mean([facts[key] for facts in history[7:]]) for key in history[0]}
    assert_matches(evaluate(problem, policy, "simulate", periods=103, burn_in=7, seed=seed, values=False), means)


@pytest.mark.parametrize(
    ("changes", "level"),
    [
        ({}, 14),
        ({"demand": "geometric(4)", "lifetime": 5, "holding_cost": 0}, 18),
        ({"demand": "poisson(2); poisson(9)", "lead_time": 2, "issuing": "lifo"}, 20),
    ],
)
def test_intervals_cover_the_exact_cost_95_times_in_100(make, changes, level):
    problem = make(**changes)
    policy = BaseStock(problem, level)
    exact = evaluate(problem, policy, "exact").average_cost
    runs = [evaluate(problem, policy, "simulate", periods=20_000, seed=seed) for seed in range(600)]
    assert 0.92 <= np.mean([abs(run.average_cost - exact) <= run.half_width for run in runs]) <= 0.98


@pytest.mark.parametrize("lifetime", [2, 3, 4])
def test_a_chain_too_slow_to_iterate_is_still_solved(make, lifetime):
    # Nothing runs out, so 58 units are held, and the 60 turn over once a lifetime, less what is sold.
    problem = make(lifetime=lifetime, demand="poisson(2)")
    result = evaluate(problem, BaseStock(problem, 60), "exact")
    assert result.average_cost == pytest.approx(58 + 5 * (60 / lifetime - 2), rel=1e-6)


@pytest.mark.parametrize("arrival_life", [None, [0.2, 0.3, 0.5]])
def test_rules_that_share_a_chain_solve_it_once_and_get_what_each_would_alone(make, monkeypatch, arrival_life):
    monkeypatch.setattr(stationary, "_WORTH_KEEPING", 0)
    keywords = {"lead_time": 1, "demand": "poisson(6)", "max_position": 9, "arrival_life": arrival_life}
    levels = [9, 12, 8, 30, 8]
    alone = [evaluate(problem := make(**keywords), BaseStock(problem, level), "exact") for level in levels]
    problem = make(**keywords)
    with mock.patch.object(stationary, "explore", wraps=stationary.explore) as build:
        assert [evaluate(problem, BaseStock(problem, level), "exact") for level in levels] == alone
    assert build.call_count == 2
    assert alone[0].average_cost != alone[2].average_cost


def test_a_remembered_chain_is_still_too_large_for_a_smaller_budget(make):
    problem = make(lead_time=1, demand="poisson(20)")
    ordering = BaseStock(problem, 50)._ordering()
    stationary.long_run_tallies(grid_of(problem), ordering)
    assert stationary._remembered_chain_of(grid_of(problem), ordering.kernel) is not None
    with pytest.raises(TooLargeError):
        stationary.long_run_tallies(grid_of(problem), ordering, budget=0)


def test_a_slow_chain_matches_the_reference():
    mass = stats.poisson.pmf(range(14), 2)
    model = Model(2, (tuple(mass / mass.sum()),), (NO_DEMAND,), holding=1, shortage=10, waste=5)

    def rule(state, day=0):
        return max(22 - int(state[0]), 0) + (state[0] == 11)

    assert_matches(evaluate(model.problem(), Rule(rule)), model.long_run(rule))


def test_a_rare_trap_decides_the_long_run(make):
    # One period in a billion has no demand, and from then on the rule keeps the shelf overfull.
    problem = make(lifetime=2, demand=[1e-9, 1 - 1e-9], waste_cost=0)
    assert evaluate(problem, Rule(lambda state: 5 if state[0] else 1)).average_cost == pytest.approx(9)


def test_several_closed_classes_are_weighed_from_the_empty_shelf(make):
    problem = make(lifetime=2, demand=[0.25, 0.75], holding_cost=0, waste_cost=0, purchase_cost=1)
    orders = {0: 10, 10: 4, 9: 2, 4: 4, 2: 2}
    assert evaluate(problem, Rule(lambda state: orders[state[0]])).average_cost == pytest.approx(0.25 * 4 + 0.75 * 2)


def test_a_plain_function_is_called_every_period_and_a_declared_one_once_a_state(make):
    calls = []

    def rule(state):
        calls.append(tuple(state))
        return max(13 - sum(state), 0)

    assert evaluate(make(), rule, periods=500, burn_in=20).method == "simulate"
    assert len(calls) == 520
    calls.clear()
    declared = evaluate(make(), rule, "exact")
    assert len(calls) == len(set(calls))
    batch = Rule(lambda states: np.maximum(13 - states.sum(axis=1), 0), batch=True)
    assert (
        declared == evaluate(make(), Rule(rule)) == evaluate(make(), batch) == evaluate(make(), BaseStock(make(), 13))
    )


def test_a_subclass_is_scored_by_its_own_order(make):
    class Nothing(BaseStock):
        def order(self, state, day=0):
            return 0

    class Thirteen(Policy):
        def order(self, state, day=0):
            return 13 - sum(state)

    assert evaluate(make(), Nothing(make(), 14), "exact").average_cost == pytest.approx(100)
    assert evaluate(make(), Thirteen.fit(make()), periods=100).method == "simulate"
    assert Thirteen.fit(make()).orders([[1, 2], [0, 0]]).tolist() == [10, 13]


@pytest.mark.parametrize("answer", [math.nan, math.inf, -1, None, "3", [1, 2], 1e300])
@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_a_bad_order_is_named_with_its_state(make, answer, method):
    with pytest.raises(ValueError, match=r"the policy returned .* for state \[0.0, 0.0\]"):
        evaluate(make(), lambda state: answer, method)


def test_rounding_an_order_is_reported(make):
    with pytest.warns(UserWarning, match="rounded to the nearest"):
        result = evaluate(make(purchase_cost=1), lambda state: 6.7, "exact")
    assert result.costs["purchase"] == pytest.approx(7)


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_cuts_are_reported_for_a_policy_from_a_looser_problem(make, method):
    result = evaluate(make(max_order=2, purchase_cost=1), BaseStock(make(), 14), method, periods=1000)
    assert (result.cut_share, result.costs["purchase"]) == pytest.approx((1, 2))


def test_a_large_chain_is_simulated_unless_exact_is_insisted_on(make, monkeypatch):
    problem = make(lifetime=20, holding_cost=0)
    assert evaluate(problem, BaseStock(problem, 150), periods=1000).method == "simulate"
    monkeypatch.setattr("perish_env.exact.chain._KEY_BYTES", 10**6)
    with pytest.raises(TooLargeError, match="simulate"):
        evaluate(problem, BaseStock(problem, 150), "exact")


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "exactly"}, "did you mean 'exact'"),
        ({"periods": 5}, "periods must be at least 40"),
        ({"periods": 1e15}, "periods must be at most"),
        ({"seed": -1}, "seed must be"),
        ({"policy": BaseStock}, r"BaseStock.fit\(problem\)"),
        ({"policy": 13}, "function of the state"),
    ],
)
def test_bad_options(make, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        evaluate(make(), **{"policy": BaseStock(make(), 13)} | options)


@pytest.mark.parametrize("changes", [{"lifetime": 2}, {"step": 0.5}, {"lifetime": 2, "lead_time": 1}])
def test_a_policy_for_other_states_is_refused(make, changes):
    with pytest.raises(ValueError, match="was made for"):
        evaluate(make(**changes), BaseStock(make(), 13))


def test_a_chain_that_is_given_up_is_freed_at_once(make, monkeypatch):
    monkeypatch.setattr("evaluation.scoring.scorer._EXACT_SCORE", budgets.SECOND / 20)
    problem = make(lifetime=60)
    evaluate(make(), BaseStock(make(), 14), periods=100)
    gc.disable()
    tracemalloc.start()
    try:
        method = evaluate(problem, BaseStock(problem, 14), periods=100).method
        held, peak = tracemalloc.get_traced_memory()
    finally:
        tracemalloc.stop()
        gc.enable()
    assert method == "simulate"
    assert held < peak / 4


def test_a_subclass_is_scored_by_the_method_that_it_overrides(make):
    class ByOrders(BaseStock):
        def orders(self, states, days=0):
            return super().orders(states, days) + 2

    def rule(state):
        return max(12 - sum(state), 0) + 2

    problem = make()
    expected = evaluate(problem, rule, periods=2_000).average_cost
    assert evaluate(problem, ByOrders(problem, 12), periods=2_000).average_cost == expected
    assert ByOrders(problem, 12).order([3, 4]) == 7


@pytest.mark.parametrize("discount", [None, 0.9999999])
def test_a_factorisation_that_could_fill_in_for_minutes_is_never_begun(make, monkeypatch, discount):
    monkeypatch.setattr(stationary, "_sparse_solver", None)
    monkeypatch.setattr(stationary, "_MOST_PASSES", 10)
    problem = make(lifetime=2, lead_time=1, issuing="lifo", demand="poisson(1)")
    policy = BaseStock(problem, 280)
    with pytest.raises(TooLargeError, match="mixes too slowly"):
        evaluate(problem, policy, "exact", discount=discount)
    assert evaluate(problem, policy, periods=1_000).method == "simulate"
