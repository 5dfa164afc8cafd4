"""A finite horizon and episodes, against plain backward induction and the unit-by-unit model."""

import json

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evaluation import compare, evaluate, run_episodes
from perish_env import Problem, Regimes, TooLargeError
from policies import Agent, BaseStock, Optimal, Rule
from tests.reference import Model
from tests.strategies import NO_DEMAND, arbitrary_rule, models, with_regimes, without_expiry

SMALL = models(size=2, rules=True)
ANY = SMALL | with_regimes(SMALL) | without_expiry(SMALL.filter(lambda model: model.lead_time < 2))
PROBLEM = Problem(lifetime=3, lead_time=1, demand="poisson(3)", holding_cost=0.2, shortage_cost=10, waste_cost=5)


@settings(max_examples=60)
@given(ANY, st.integers(1, 5))
def test_the_optimum_is_that_of_backward_induction(model, horizon):
    problem = model.problem()
    policy = Optimal.fit(problem, horizon=horizon)
    most = 4 * horizon + 4 if model.lifetime is None else 4 * model.lifetime + 2
    optimum = model.optimum_over_a_horizon(most, horizon)[(0,) * model.size, 0] / horizon
    truth = model.over_a_horizon(lambda state, day, period: policy.order(state, day, period=period), horizon)
    assert policy.bounds[0] <= optimum <= policy.bounds[1]
    assert (truth["cost"], truth["cut"]) == pytest.approx((optimum, 0), abs=1e-9)
    assert evaluate(problem, policy, horizon=horizon).average_cost == pytest.approx(optimum, abs=1e-9)


@given(ANY, st.integers(1, 7), st.integers(0, 99))
def test_the_exact_figures_of_any_rule(model, horizon, salt):
    rule = arbitrary_rule(salt)
    truth = model.over_a_horizon(lambda state, day, period: rule(state, day), horizon)
    result = evaluate(model.problem(), rule, "exact", horizon=horizon)
    assert result.costs == pytest.approx({kind: truth[f"{kind}_cost"] for kind in result.costs}, abs=1e-9)
    assert (result.cut_share, result.mean_age * truth["sales"]) == pytest.approx(
        (truth["cut"], truth["ages"] * bool(truth["sales"]))
    )


def test_the_last_order_passes_the_long_run_cap_and_any_stock_has_an_order():
    model = Model(2, ((0.2,) * 5,), (NO_DEMAND,), holding=0.1, shortage=3, waste=40)
    policy = Optimal.fit(model.problem(), horizon=6)
    assert policy.order([0], period=5) == 4 > Optimal.fit(model.problem()).order([0])
    later = model.optimum_over_a_horizon(12, 4)
    for stock in range(10):
        outcomes = model.outcomes((stock,), 0, policy.order([stock], period=1))
        cost = sum(chance * (facts["cost"] + later[following]) for chance, following, facts in outcomes)
        assert cost == pytest.approx(model.optimum_over_a_horizon(12, 5)[(stock,), 0])


def test_a_long_horizon_nears_the_long_run():
    assert Optimal.fit(PROBLEM, horizon=2_000).bounds[0] == pytest.approx(Optimal.fit(PROBLEM).bounds[0], rel=0.01)


def test_simulated_costs_cover_the_exact_ones_and_gaps_are_to_the_horizons_optimum():
    policies = {
        "endless": Optimal.fit(PROBLEM),
        "short": Optimal.fit(PROBLEM, horizon=6),
        "level": BaseStock(PROBLEM, 9),
    }
    exact, simulated = (compare(PROBLEM, policies, how, horizon=6, periods=12_000) for how in ("auto", "simulate"))
    assert (exact.reference, exact.reference_is_optimal) == ("short", True)
    assert "endless is optimal for average cost" in str(exact)
    for name in policies:
        assert abs(simulated[name].average_cost - exact[name].average_cost) < 2 * simulated[name].half_width


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda policy: evaluate(PROBLEM, policy), "horizon=4"),
        (lambda policy: evaluate(PROBLEM, policy, horizon=5), "horizon=4"),
        (lambda policy: policy.order([0, 0, 0], period=4), "period"),
        (lambda policy: evaluate(PROBLEM, policy, horizon=4, discount=0.9), "discount"),
        (lambda policy: compare(PROBLEM, {"it": policy}, horizon=4, bound=True), "horizon"),
        (lambda policy: Optimal.fit(PROBLEM, horizon=0), "horizon"),
        (lambda policy: Optimal.fit(PROBLEM.replace(lifetime=5), horizon=100_000), "max_order"),
    ],
)
def test_what_does_not_go_together_is_named(call, words):
    with pytest.raises((ValueError, TooLargeError), match=words):
        call(Optimal.fit(PROBLEM, horizon=4))


def test_periods_that_are_not_used_get_a_note():
    rule = BaseStock(PROBLEM, 9)
    assert "horizon" in evaluate(PROBLEM, rule, periods=200).notes[0]
    assert "was not used" in str(compare(PROBLEM, {"level": rule}, periods=200))
    assert not evaluate(PROBLEM, rule, "simulate", periods=200).notes


def test_the_command(perish, tmp_path):
    flags = ["--lifetime", 2, "--demand", "poisson(3)", "--horizon", 5, "--report", tmp_path / "report.html"]
    optimal, *others = json.loads(perish("compare", *flags, "--format", "json")[1])
    assert (optimal["policy"], optimal["gap_is_to_optimum"]) == ("optimal", True)
    assert min(row["gap_percent"] for row in others) > 0


class TestEpisodes:
    def test_each_period_is_the_reference_models(self):
        days = ((0.3, 0.2, 0.5), (0.6, 0.4))
        model = Model(3, days, (NO_DEMAND,) * 2, 0.3, 10, 4, 1, 2, 1, max_order=3, transitions=((0.7, 0.3), (0.4, 0.6)))
        rule = arbitrary_rule(3)
        runs = run_episodes(model.problem(), rule, 12, 5)
        assert set(runs.days.ravel()) == {0, 1}
        for row in runs.to_rows():
            if row["period"] == 0:
                state = (0, 0, 0)
                assert row["day"] == 0
            assert (row["state_0"], row["state_1"], row["state_2"]) == state
            state, facts = model.period(state, rule(state, row["day"]), int(row["demand"]), 0, row["day"])
            assert all(row[name] == pytest.approx(facts[name]) for name in ("order", "sales", "waste", "cost"))
        assert tuple(runs.final_states[-1]) == state

    def test_every_policy_meets_the_same_demand_and_the_mean_is_the_horizons_cost(self):
        demand = Regimes(["poisson(1)", "poisson(4)"], [[0.8, 0.2], [0.3, 0.7]])
        problem = PROBLEM.replace(lifetime=2, demand=demand)
        optimum = Optimal.fit(problem, horizon=8)
        runs = run_episodes(problem, optimum, 8, 600, seed=3)
        assert abs(runs.mean - 8 * optimum.bounds[0]) < 2 * runs.half_width
        for policy in (BaseStock(problem, 6), lambda state: 1, Rule(lambda state: 2)):
            assert (run_episodes(problem, policy, 8, 20, seed=3).demand == runs.demand[:20]).all()

    def test_each_episode_has_a_fresh_memory_and_chances_of_its_own(self):
        calls = []
        coins = np.random.default_rng(1)

        def counting(observation):
            calls.append(1)
            return min(len(calls), 9)

        for policy in (counting, Agent(counting, gym.make("perish_env:Perishable-v0", problem=PROBLEM))):
            calls.clear()
            assert run_episodes(PROBLEM, policy, 4, 3).order.tolist() == [[1, 2, 3, 4]] * 3

        def tossing(observation):
            return coins.integers(9)

        for policy in (tossing, Agent(tossing, gym.make("perish_env:Perishable-v0", problem=PROBLEM))):
            assert len(np.unique(run_episodes(PROBLEM, policy, 10, 4).order, axis=0)) == 4

    def test_the_tail(self):
        runs = run_episodes(PROBLEM, BaseStock(PROBLEM, 9), 10, 200)
        ranked = np.sort(runs.total_cost)
        assert (runs.quantile(0.9), runs.cvar(0.9)) == pytest.approx((ranked[179], ranked[180:].mean()))
        assert (runs.cvar(0), runs.cvar(1)) == pytest.approx((runs.mean, ranked[-1]))
        assert "200 episodes" in str(runs)

    def test_too_many_are_refused_at_once(self):
        with pytest.raises(TooLargeError, match="fewer"):
            run_episodes(PROBLEM, BaseStock(PROBLEM, 9), 10**6, 10**6)
