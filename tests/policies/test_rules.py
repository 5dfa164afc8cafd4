import itertools
import math

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st

from evaluation import evaluate, lower_bound
from perish_env import TooLargeError, instance
from policies import (
    EWA,
    BaseStock,
    BSPLowEW,
    Externality,
    Myopic,
    Optimal,
    Preprocessing,
    ProportionalBalancing,
    ReorderPoint,
    Rollout,
)
from tests.policies.test_externality import PERISHING, own_costs, some_state
from tests.strategies import models


def test_reorder_point_orders_at_or_below_s_and_finds_the_economic_cycle(make):
    assert ReorderPoint(make(), 4, 10).orders([[1, 3], [1, 4], [0, 0]]).tolist() == [6, 0, 10]
    # Ordering every k periods costs 9/k + (k − 1), which is least at 3.
    problem = make(demand="constant(2)", lifetime=5, fixed_order_cost=9)
    assert evaluate(problem, ReorderPoint.fit(problem)).average_cost == pytest.approx(5)


@given(models(limits=False, size=4), st.data())
def test_estimated_waste_is_what_the_reference_wastes_at_mean_demand(model, data):
    means = [[data.draw(st.integers(0, 3)) * (len(day) > 1) for day in stream] for stream in (model.fifo, model.lifo)]
    fifo, lifo = (tuple((0,) * mean + (1,) for mean in stream) for stream in means)
    model = type(model)(**vars(model) | {"fifo": fifo, "lifo": lifo})
    state, day = some_state(data, model), data.draw(st.integers(0, model.days - 1))
    stock, waste = state, 0
    for time in range(day, day + model.lead_time):
        stock, facts = model.period(stock, 0, means[0][time % model.days], means[1][time % model.days])
        waste += facts["waste"]
    position = sum(state)
    assert EWA(model.problem(), 12).order(state, day) == max(12 - position + waste, 0)
    wanted = 5 - (1 - (12 - 5) / 9) * position + waste if position < 9 else 12 - position + waste
    assert BSPLowEW(model.problem(), 5, 12, 9).order(state, day) == max(math.floor(wanted + 0.5), 0)


@settings(max_examples=40)
@given(PERISHING, st.data(), st.sampled_from([0.5, 1, 2]))
def test_balancing_orders_where_its_two_sides_are_closest(model, data, coefficient):
    state, day = some_state(data, model, 2), data.draw(st.integers(0, model.days - 1))

    def held(stock, time, order):
        """Units of this order left after each demand of its life."""
        if time > model.size:
            return 0
        total, slot = 0, model.size - time
        for chance, (after, _), facts in model.outcomes(stock, (day + time) % model.days, 0 if time else order):
            left = [facts["waste"], *after][slot] if time >= model.lead_time else 0
            total += chance * (left + held(after, time + 1, order))
        return total

    def imbalance(order):
        _, short, wasted = own_costs(model, state, day, order)
        excess = model.holding * held(state, 0, order) + (model.waste + model.purchase) * wasted
        return abs(coefficient * excess - max(model.shortage - model.purchase, 0) * short)

    order = int(ProportionalBalancing(model.problem(), coefficient).order(state, day))
    assert imbalance(order) == pytest.approx(min(map(imbalance, range(5))), abs=1e-9)


def test_balancings_published_coefficient(make):
    assert ProportionalBalancing.fit(make(lifetime=4), tune=False).coefficient == (4 + 5) / (2 * 3 + 5)


@settings(max_examples=15)
@given(models(size=2))
def test_fitted_rules_cost_what_the_reference_says_and_no_more_than_their_special_cases(model):
    problem = model.problem()
    costs = {}
    for kind in (BaseStock, ReorderPoint, EWA, BSPLowEW, Rollout):
        policy = kind.fit(problem)
        costs[kind] = evaluate(problem, policy).average_cost
        reference = model.long_run(lambda state, day, policy=policy: int(policy.order(state, day)))
        assert costs[kind] == pytest.approx(reference["cost"], abs=1e-7)
    assert max(costs[kind] for kind in (BaseStock, ReorderPoint, EWA)) <= model.shortage * problem.mean_demand + 1e-8
    assert costs[BSPLowEW] <= costs[EWA] + 1e-8
    assert min(costs.values()) >= Optimal.fit(problem).bounds[0] - 1e-8


@settings(max_examples=300)
@given(models())
def test_the_lower_bound_never_passes_the_optimum(model):
    problem = model.problem()
    high = Optimal.fit(problem).bounds[1]
    assert lower_bound(problem) <= high + 1e-9
    if model.size == 0 and not model.fixed and model.max_order is None:
        assert lower_bound(problem) == pytest.approx(high, abs=1e-7)


def test_the_lower_bound_by_hand(make):
    # At S = 2: one unit held on average, none short, and two wasted if both periods have no demand.
    assert lower_bound(make(lifetime=2, demand=[0.5, 0, 0.5])) == pytest.approx(1 + 5 / 2 * 2 * 0.25)


@pytest.mark.parametrize("kind", [Externality, Myopic, ProportionalBalancing, Preprocessing])
@pytest.mark.parametrize(
    ("changes", "feature"),
    [
        ({"issuing": "lifo"}, "LIFO"),
        ({"lifo_demand": "poisson(1)"}, "mixed"),
        ({"fixed_order_cost": 1}, "fixed_order_cost"),
    ],
)
def test_an_unsupported_model_is_refused_by_name(make, kind, changes, feature):
    with pytest.raises(ValueError, match=f"{kind.__name__} does not support .*{feature}.*Rollout"):
        kind.fit(make(**changes))


@settings(max_examples=30)
@given(models(limits=False), st.data())
def test_rollout_takes_the_order_that_is_cheapest_on_its_futures(model, data):
    base = BaseStock(model.problem(), 4)
    policy = Rollout.fit(model.problem(), base, futures=6, seed=3)
    state, day = some_state(data, model, 2), data.draw(st.integers(0, model.days - 1))

    def cost(first):
        total = 0
        for future in policy._demands[day]:
            stock = state
            for time, demand in enumerate(future):
                order = min(max(4 - sum(stock), 0), policy._largest_order) if time else first
                stock, facts = model.period(stock, order, *demand[:2])
                total += facts["cost"] + model.purchase * (facts["waste"] - facts["lost_sales"] - facts["order"])
        return total

    assume(0 < policy._largest_order < 8)  # There is a choice, and every order is tried.
    assert cost(policy.order(state, day)) == pytest.approx(min(map(cost, range(policy._largest_order + 1))))


def test_rollout_is_fixed_by_its_seed_and_improves_on_any_base():
    problem = instance("temizoz/m3-l1-v9-lifo")
    states = list(itertools.product(range(5), repeat=3))
    tables = [
        Rollout.fit(problem, BaseStock(problem, 11), futures=16, seed=seed).orders(states).tolist()
        for seed in (1, 1, 2)
    ]
    assert tables[0] == tables[1] != tables[2]
    optimum = 120.394  # Temizöz et al.
    for policy in (Rollout.fit(problem), Rollout.fit(problem, lambda state: max(11 - sum(state), 0))):
        own, base = (evaluate(problem, each, "exact").average_cost for each in (policy, policy.base))
        assert 0 < own - optimum < (base - optimum) / 2


def test_rollout_answers_where_no_table_fits(make):
    problem = make(lifetime=15, lead_time=3, issuing="lifo", demand="poisson(50)", fixed_order_cost=400)
    policy = Rollout.fit(problem, ReorderPoint(problem, 190, 380))
    assert policy.order(np.zeros(17)) > 100
    assert policy.order(np.full(17, 100)) == 0
    with pytest.raises(TooLargeError, match="built-in rule"):
        Rollout.fit(problem, lambda state: 50)
