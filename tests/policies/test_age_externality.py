"""The rule's terms against unit-by-unit accounts and closed forms, and its fit against the optimum."""

import itertools
import json

import numpy as np
import pytest

from evaluation import evaluate
from perish_env import Problem, Regimes, suite
from policies import AgeExternality, BaseStock, Myopic, Optimal, load

COSTS = {"holding_cost": 0.5, "shortage_cost": 10, "waste_cost": 4}
PRICES = {"oldest": 1.5, "freshest": -0.7, "burial": 0.3, "expiry": -1.1, "slow_expiry": 0.9, "wait": 0.2}


def certain(units):
    return [0] * units + [1]


def one_day(shelf, fifo, lifo):
    """``shelf`` lists each unit's days of life. Returns the units that are unsold, and the demand that is lost."""
    shelf = sorted(shelf)
    return shelf[fifo : max(len(shelf) - lifo, 0)], max(fifo + lifo - len(shelf), 0)


def older(shelf):
    return [life - 1 for life in shelf if life > 1]


def by_hand(state, order, lifetime, lead_time, fifo, lifo):
    """The internal and the external cost, where each stream's demand is certain, and even."""
    shelf = [life + 1 for life, units in enumerate(state[: lifetime - 1]) for _ in range(units)]
    deliveries = [*state[lifetime - 1 :], order]
    for delivery in deliveries[:lead_time]:
        shelf = older(one_day(shelf + [lifetime] * delivery, fifo, lifo)[0])
    unsold, lost = one_day(shelf + [lifetime] * order, fifo, lifo)
    internal = 0.5 * len(unsold) + 10 * lost + 4 * unsold.count(1) + 3 * (order > 0)
    left = older(unsold)
    line = np.linspace(PRICES["oldest"], PRICES["freshest"], lifetime - 1)
    external = sum(line[life - 1] + PRICES["burial"] * sum(x > life for x in left) / (fifo + lifo) for life in left)
    usual = slow = left
    while usual or slow:
        usual = one_day(usual, fifo, lifo)[0]
        slow = one_day(slow, fifo // 2, lifo // 2)[0]
        internal += 4 * usual.count(1)
        external += PRICES["expiry"] * usual.count(1) + PRICES["wait"] * len(usual)
        external += PRICES["slow_expiry"] * slow.count(1)
        usual, slow = older(usual), older(slow)
    return np.array([internal, external])


@pytest.mark.parametrize(("fifo", "lifo"), [(2, 0), (0, 2), (2, 2)])
@pytest.mark.parametrize(("lifetime", "lead_time"), [(2, 0), (4, 0), (3, 2), (5, 1)])
def test_the_costs_are_those_of_following_each_unit(lifetime, lead_time, fifo, lifo):
    demands = {"demand": certain(fifo), "lifo_demand": certain(lifo)}
    problem = Problem(lifetime=lifetime, lead_time=lead_time, fixed_order_cost=3, max_order=12, **demands, **COSTS)
    policy = AgeExternality(problem, **PRICES)
    for state in np.random.default_rng(0).integers(0, 6, (8, problem.state_size)).tolist():
        why = policy.explain(state)
        costs = np.array([by_hand(state, order, lifetime, lead_time, fifo, lifo) for order in range(13)])
        assert why.orders.tolist() == list(range(13))
        assert np.column_stack([why.internal, why.external.sum(axis=1)]) == pytest.approx(costs - costs[0])
        order = int(why.order)
        assert order == policy.order(state)
        assert why.total[order] <= why.total[[0, max(order - 1, 0), min(order + 1, 12)]].min() + 1e-9


def test_with_one_day_of_life_it_is_the_newsvendor():
    problem = Problem(lifetime=1, demand="poisson(20)", **COSTS)
    level = np.searchsorted(problem.demand_probabilities().cumsum(), 10 / 14.5)
    assert AgeExternality.fit(problem).order([]) == level


def test_without_prices_it_is_the_papers_myopic_rule_under_fifo():
    problem = Problem(lifetime=3, lead_time=1, demand="poisson(4)", **COSTS)
    states = list(itertools.product(range(6), repeat=3))
    differences = AgeExternality(problem).orders(states) - Myopic.fit(problem).orders(states)
    assert np.abs(differences).max() <= 1
    assert np.mean(differences == 0) > 0.85  # The one integrates what the other samples.


def test_real_units_change_nothing():
    whole = Problem(lifetime=3, demand=[0.1, 0.2, 0.4, 0.2, 0.1], issuing="lifo", **COSTS)
    halves = whole.replace(step=0.5, **{name: 2 * cost for name, cost in COSTS.items()})
    first, second = (AgeExternality.fit(problem) for problem in (whole, halves))
    assert second.prices == pytest.approx(2 * first.prices, rel=2e-3)
    assert evaluate(halves, second).average_cost == pytest.approx(evaluate(whole, first).average_cost)


SURGES = Regimes(["poisson(2)", "poisson(6)"], [[0.9, 0.1], [0.3, 0.7]])


@pytest.mark.parametrize(
    "keywords",
    [
        {"issuing": "lifo", "lifetime": 4, "lead_time": 0, "holding_cost": 0},
        {"issuing": "lifo", "demand": SURGES},
        {"lifo_demand": "geometric(2)", "order_days": "mon,wed,fri"},
        {"fixed_order_cost": 12, "demand": "geometric(3)"},
        {"lifetime": 2, "fixed_order_cost": 30, "demand": "poisson(6)", "lead_time": 0, "max_order": None},
        {"case_pack": 2, "min_order": 4, "max_position": 11},
    ],
)
def test_the_fit_is_near_the_optimum_and_survives_saving(keywords, tmp_path):
    problem = Problem(**{"lifetime": 3, "lead_time": 1, "demand": "poisson(3)", "max_order": 14, **COSTS, **keywords})
    policy = AgeExternality.fit(problem)
    policy.save(tmp_path / "age.policy")
    kinds = (load(tmp_path / "age.policy"), policy, Optimal.fit(problem), BaseStock.fit(problem))
    loaded, ours, optimum, base_stock = (evaluate(problem, each, "exact").average_cost for each in kinds)
    assert loaded == ours < base_stock
    assert ours < 1.02 * optimum


@pytest.mark.slow
@pytest.mark.in_ci
def test_the_fit_does_not_run_away_where_lifo_demand_is_steady():
    costs = {"holding_cost": 3.03, "shortage_cost": 121, "waste_cost": 606}
    problem = Problem(lifetime=3, demand="poisson(156)", issuing="lifo", **costs)
    assert evaluate(problem, AgeExternality.fit(problem), "exact").average_cost < 1.02 * Optimal.fit(problem).bounds[0]


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize("name", ["lifo", "mixed", "weekdays", "cases", "fixed-cost"])
def test_the_solved_challenge_problems(name):
    (entry,) = (entry for entry in suite("challenge") if entry.name == f"challenge/{name}")
    assert evaluate(entry.problem, AgeExternality.fit(entry.problem), "exact").average_cost < 1.03 * entry.best_cost


def test_it_takes_the_externality_policys_place(perish):
    rows = json.loads(
        perish("compare", "--lifetime", 2, "--demand", "poisson(3)", "--issuing", "lifo", "--format", "json")[1]
    )
    assert "age-externality" in [row["policy"] for row in rows]
    chosen = ["--instance", "lead-time", "--instance", "mixed", "--seeds", 1, "--format", "json"]
    _, output, notes = perish("challenge", "externality", *chosen)
    assert [row["policy"] for row in json.loads(output)] == ["externality", "age-externality"]
    assert "takes its place" in notes
