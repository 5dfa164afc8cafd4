import dataclasses

import gymnasium as gym
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evaluation import compare, evaluate, lower_bound, regret
from evaluation.study.plan import StudyPlan
from perish_env import ArrivalLife, PerishableEnv, Problem, instance
from perish_env.errors import UnsupportedError
from policies import Agent, BaseStock, CappedOptimal, Optimal, Rule, load
from tests.strategies import arbitrary_rule, models, probabilities

ID = "perish_env:Perishable-v0"
DISCOUNTS = st.sampled_from([0.9, 0.5, 0.97])


@st.composite
def with_lives(draw, **features):
    model = draw(models(size=2, rules=True, **features).filter(lambda model: model.lifetime > 1))
    chances = draw(probabilities(model.lifetime - 1).filter(lambda own: any(own[:-1])))
    coefficients = st.tuples(*[st.sampled_from([0.6, -0.4, 0.0])] * (model.lifetime - 1))
    lives = draw(st.just(chances + (0,) * (model.lifetime - len(chances))) | st.tuples(coefficients, coefficients))
    return dataclasses.replace(model, lives=lives)


def starts(model):
    return st.tuples(st.tuples(*[st.integers(0, 2)] * model.size), st.integers(0, model.days - 1))


@settings(max_examples=25)
@given(models(size=2, rules=True) | with_lives(), DISCOUNTS, st.integers(0, 99), st.data())
def test_chain_and_simulator_agree_with_the_reference(model, discount, salt, data):
    problem, rule, (state, day) = model.problem(), arbitrary_rule(salt, 3), data.draw(starts(model))
    options = {"discount": discount, "start": {"stock": state, "day": day}}
    exact = evaluate(problem, Rule(rule), **options)
    truth = model.long_run(rule)["cost"], model.discounted(rule, discount, (state, day))
    assert (exact.average_cost, exact.discounted_cost) == pytest.approx(truth, rel=1e-7, abs=1e-7)
    level = BaseStock(problem, 4)
    exact, simulated = (evaluate(problem, level, method, periods=10_000, **options) for method in ("exact", "simulate"))
    assert simulated.discounted_cost == pytest.approx(
        exact.discounted_cost, rel=1e-5, abs=2.5 * simulated.discounted_half_width
    )
    assert (simulated.mean_age is None) == (model.lives is not None)


@settings(max_examples=25)
@given(models(size=2, rules=True) | with_lives(lead_time=False), DISCOUNTS, st.integers(0, 99), st.data())
def test_the_discounted_optimum_is_the_references_and_losses_add_up(model, discount, salt, data):
    if model.lives is not None:
        model = dataclasses.replace(model, max_position=model.max_position or 7)
    problem, (state, day) = model.problem(), data.draw(starts(model))
    policy, values = Optimal.fit(problem, discount=discount), model.discounted_optimum(10, discount)
    options, best = (
        {"discount": discount, "start": {"stock": state, "day": day}},
        pytest.approx(values[state, day], abs=1e-5),
    )
    assert policy.bounds == pytest.approx([values[(0,) * model.size, 0]] * 2, abs=1e-5)
    assert policy.values([state], day)[0] == best
    assert policy.q_values(state, day).min() == best
    assert evaluate(problem, policy, **options).discounted_cost == best
    rule = arbitrary_rule(salt, 3)
    assert model.discounted(rule, discount, (state, day)) - regret(problem, rule, **options).total == best


@settings(max_examples=12)
@given(
    with_lives(lead_time=False, limits=False, cycle=False).filter(lambda model: model.lifetime == 2 and model.holding)
)
def test_the_average_optimum_with_lives_is_the_references_without_any_limit(model):
    problem = model.problem()
    policy, optimum = Optimal.fit(problem), model.optimum(10)
    assert (*policy.bounds, evaluate(problem, policy).average_cost) == pytest.approx([optimum] * 3, abs=1e-5)
    assert regret(problem, BaseStock(problem, 3)).total == pytest.approx(
        model.long_run(BaseStock(problem, 3))["cost"] - optimum, abs=1e-5
    )


def test_units_that_all_arrive_fresh_change_nothing(make):
    rows = [compare(make(demand="geometric(3)", **changes)).to_rows() for changes in ({}, {"arrival_life": [0, 0, 1]})]
    assert rows[0] == rows[1]


@pytest.mark.parametrize("order", [3, 5_000])
def test_lives_are_multinomial_in_real_units_and_leave_demand_alone(make, order):
    slopes = np.array([0.5, -1]) / order
    lives, plain = ArrivalLife([1, 2], slopes), make(demand="constant(0)", step=0.5, max_order=order)
    odds = np.exp([0, 1.5, 1])
    chances, env = odds / odds.sum(), gym.make_vec(ID, 20_000, problem=plain.replace(arrival_life=lives))
    env.reset(seed=0)
    left = 2 * env.step(np.full(20_000, 2 * order))[0]
    assert left.mean(axis=0) == pytest.approx(2 * order * chances[1:], rel=0.02)
    assert left.var(axis=0) == pytest.approx(2 * order * (chances * (1 - chances))[1:], rel=0.05)
    demands = []
    for env in (PerishableEnv(), PerishableEnv(arrival_life=[0.2, 0.3, 0.5], lead_time=1)):
        env.reset(seed=4)
        steps = [env.step(env.action_space.n - 1) for _ in range(50)]
        assert all(step[0] in env.observation_space for step in steps)
        demands.append([step[4]["demand"] for step in steps])
    assert demands[0] == demands[1]


def test_an_agent_sees_the_lives_that_the_evaluator_draws(make):
    problem = make(arrival_life=[0.2, 0.3, 0.5])
    policy = BaseStock(problem, 14)
    result = compare(
        problem,
        {"rule": policy, "agent": Agent(policy.action, gym.make(ID, problem=problem))},
        "simulate",
        periods=800,
        discount=0.5,
    )
    assert result["agent"].average_cost == result["rule"].average_cost
    assert result["agent"].discounted_cost == pytest.approx(result["rule"].discounted_cost)


def test_an_optimum_is_the_reference_only_under_its_own_criterion(make, tmp_path):
    problem = make(lifetime=2, purchase_cost=4, arrival_life=ArrivalLife([1], [0.1]))
    Optimal.fit(problem, discount=0.6).save(tmp_path / "policy")
    policies = {
        "average": Optimal.fit(problem, discount=1),
        "discounted": load(tmp_path / "policy"),
        "level": BaseStock(problem, 5),
    }
    assert (policies["discounted"].discount, policies["discounted"].problem) == (
        0.6,
        Problem.from_json(problem.to_json()),
    )
    results = [compare(problem, policies, discount=discount) for discount in (1, 0.6, 0.9)]
    assert [(own.reference, own.reference_is_optimal) for own in results] == [
        ("average", True),
        ("discounted", True),
        ("level", False),
    ]
    assert results[1].to_rows()[0]["gap_percent"] > 0
    assert ["discounted cost" in str(own) for own in results] == [False, True, True]


def test_commands_and_plans_follow_an_instances_discount(perish):
    name = "platelets/m3-f10-w5-1"
    assert (
        "at a discount of 0.95"
        in perish("compare", "--instance", name, "--demand", "poisson(2)", "--max-position", 5)[1]
    )
    plan = {"instances": [name], "policies": ["optimal"]}
    assert [
        StudyPlan.from_values(plan | own).discount_of(name) for own in ({}, {"discount": 1}, {"discount": 0.5})
    ] == [0.95, None, 0.5]


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda make: make(arrival_life=[0.5, 0.5]), "arrival_life needs 3 chances"),
        (lambda make: make(arrival_life="0.5,0.4,0.3"), "arrival_life's chances must sum to 1"),
        (lambda make: make(arrival_life=[-1, 1, 1]), "arrival_life must be at least 0"),
        (lambda make: make(arrival_life=ArrivalLife([1], [1])), "needs 2 intercepts"),
        (lambda make: Optimal.fit(make(), discount=0), "discount must be above 0"),
        (lambda make: evaluate(make(), min, discount=1.5), "discount must be above 0"),
        (lambda make: evaluate(make(), min, start={"stock": [1, 1]}), "give a discount too"),
        (lambda make: evaluate(make(), min, discount=1 - 1e-9, periods=40), "simulated periods"),
    ],
)
def test_bad_input_is_named(make, call, message):
    with pytest.raises(ValueError, match=message):
        call(make)


def test_the_solver_refuses_lives_with_a_lead_time():
    with pytest.raises(UnsupportedError, match="arrival_life with a lead_time"):
        Optimal.fit(instance("platelets/m3-f10-w5-1").replace(lead_time=1))


def test_a_short_life_can_pay_where_a_fresh_unit_cannot():
    costs = {"holding_cost": 1, "shortage_cost": 2, "waste_cost": 0}
    problem = Problem(lifetime=3, demand="[0.5, 0.5]; [1]; [1]", arrival_life=[0.9, 0.05, 0.05], **costs)
    # One unit on day 0 stays unsold half the time, and is then held for as many nights as it lives.
    by_hand = 0.5 * (0.9 * 1 + 0.05 * 2 + 0.05 * 3) / 3
    assert Optimal.fit(problem).bounds == pytest.approx([by_hand, by_hand])
    assert CappedOptimal.fit(problem).bounds[0] <= by_hand + 1e-9
    assert lower_bound(problem) <= by_hand + 1e-9
