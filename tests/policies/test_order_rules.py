import numpy as np
import pytest
from hypothesis import given, settings

from evaluation import evaluate, lower_bound
from perish_env import PerishableEnv, Problem
from policies import EWA, BaseStock, Externality, Optimal, ReorderPoint, Rollout, ScenarioPolicy, load
from tests.reference import Model
from tests.strategies import models

COSTS = {"holding_cost": 1, "shortage_cost": 10, "waste_cost": 5}


@settings(max_examples=40)
@given(models(size=2, rules=True))
def test_the_optimum_is_the_references_and_nothing_beats_it(model):
    problem, optimum = model.problem(), model.optimum(12)
    assert Optimal.fit(problem).bounds == pytest.approx((optimum, optimum), abs=1e-6)
    assert lower_bound(problem) <= optimum + 1e-7
    for policy in (Optimal.fit(problem), EWA(problem, 4), Rollout.fit(problem, BaseStock(problem, 3), futures=16)):
        truth = model.long_run(policy.order)
        assert (evaluate(problem, policy).average_cost, truth["cut"]) == pytest.approx((truth["cost"], 0), abs=1e-7)
        assert truth["cost"] >= optimum - 1e-7
        assert type(policy) is not Optimal or truth["cost"] == pytest.approx(optimum, abs=1e-6)


def test_a_case_above_the_cap_on_single_units_is_still_ordered():
    problem = Problem(lifetime=1, demand="constant(4)", case_pack=6, **COSTS)
    assert Optimal.fit(problem).bounds[0] == pytest.approx(12)
    assert PerishableEnv(problem).action_masks().nonzero()[0].tolist() == [0, 6]


# An independent Markov chain's figures for Broekmeulen and van Donselaar's rule. Their simulator agrees with them.
@pytest.mark.parametrize(
    ("lifetime", "lead_time", "review", "mean", "level", "case_pack", "min_order", "fill_rate", "waste"),
    [
        (3, 1, 1, 4, 11, 1, 1, 0.95604, 0.08855),
        (3, 1, 1, 4, 11, 6, 6, 0.98618, 0.41889),
        (3, 2, 1, 4, 15, 4, 4, 0.96457, 0.22537),
        (4, 1, 2, 3, 12, 6, 6, 0.98799, 0.38609),
        (3, 1, 1, 4, 11, 2, 8, 0.99095, 0.81661),
    ],
)
def test_ewa_is_its_authors(make, lifetime, lead_time, review, mean, level, case_pack, min_order, fill_rate, waste):
    rules = {"case_pack": case_pack, "min_order": min_order, "order_days": [True] + [False] * (review - 1)}
    problem = make(lifetime=lifetime, lead_time=lead_time, demand=f"poisson({mean})", waste_cost=1, **rules)
    result = evaluate(problem, EWA(problem, level))
    assert (result.fill_rate, result.costs["waste"]) == pytest.approx((fill_rate, waste), abs=6e-6)
    simulated = evaluate(problem, EWA(problem, level), "simulate")
    assert simulated.average_cost == pytest.approx(result.average_cost, abs=2 * simulated.half_width)


def test_level_rules_round_up_and_the_environment_cuts_down(make, tmp_path):
    problem = make(lifetime=2, step=0.5, case_pack=1.5, min_order=4, order_days="mon, Wed-fri")
    assert problem.order_days == (True, False, True, True, True, False, False)
    BaseStock(problem, 8).save(tmp_path / "policy")
    for policy in (load(tmp_path / "policy", problem), ReorderPoint(problem, 7.5, 8)):
        assert policy.orders([[0], [2], [7.5], [8], [0]], [0, 0, 0, 0, 1]).tolist() == [9, 6, 4.5, 0, 0]
    env = PerishableEnv(problem)
    for action, day, order in [(11, 0, 4.5), (8, 0, 0), (12, 1, 0)]:
        env.reset(options={"day": day})
        info = env.step(action)[4]
        assert (info["order"], info["order_cut"]) == (order, action / 2 - order)


def test_rules_that_forbid_nothing_leave_the_externality_policy(make):
    assert Externality.fit(make(case_pack=1, min_order=1)).order([2, 3]) == Externality.fit(make()).order([2, 3])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"case_pack": 2.5}, "case_pack must be in multiples of step"),
        ({"case_pack": 0}, "case_pack must be at least"),
        ({"min_order": -1}, "min_order"),
        ({"order_days": [False, False]}, "at least one day"),
        ({"order_days": [0, 2, 4]}, "True or False for each day"),
        ({"order_days": "mon,thx"}, "did you mean 'thu'"),
        ({"order_days": "mon", "demand": "poisson(1); poisson(2)"}, "make them equal"),
    ],
)
def test_bad_rules_are_named(make, changes, message):
    with pytest.raises(ValueError, match=message):
        make(**changes)


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize(
    "rules", [{"case_pack": 4}, {"min_order": 6}, {"order_days": (True, False, True, False, False)}]
)
def test_the_search_on_scenarios_and_base_stock_come_near_the_optimum(rules):
    chances, days = (0.1, 0.15, 0.2, 0.2, 0.15, 0.1, 0.1), len(rules.get("order_days", [1]))
    model = Model(3, (chances,) * days, ((1,),) * days, 1, 10, 5, **rules)
    scenarios, policy = (
        np.random.default_rng(0).choice(7, (600, 15), p=chances),
        ScenarioPolicy(lifetime=3, **COSTS, **rules),
    )
    problem, optimum = model.problem(), Optimal.fit(model.problem()).bounds[0]
    result = evaluate(problem, lambda state, day: policy.order(state, scenarios, day), "exact")
    assert (result.average_cost, result.cut_share) == (pytest.approx(optimum, rel=0.015), 0)
    assert evaluate(problem, ReorderPoint.fit(problem)).average_cost == pytest.approx(optimum, rel=0.03)
