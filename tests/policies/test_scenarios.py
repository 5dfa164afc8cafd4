import itertools

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from evaluation import evaluate
from perish_env import Problem
from policies import Externality, Optimal, Rule, ScenarioPolicy
from policies.scenarios import ScenarioBaseStock
from tests.reference import Model

COSTS = {"holding_cost": 0.5, "shortage_cost": 7, "waste_cost": 3}


def test_an_order_that_was_worked_out_on_paper():
    """From 13 to 14 units the slope is 0.1 + 3 / 4 - 5.1 / 4, and above 14 nothing runs out."""
    policy = ScenarioPolicy(lifetime=2, holding_cost=0.1, shortage_cost=5, waste_cost=3)
    assert policy.order([4], [[8, 9], [10, 12], [14, 11], [11, 2]]) == 10


@given(st.integers(1, 3), st.integers(0, 2), st.integers(0, 10**6))
def test_the_order_minimises_its_own_shortage_holding_and_waste_in_the_reference(lifetime, lead_time, seed):
    random = np.random.default_rng(seed)
    model = Model(lifetime, (), (), 0.5, 7, 3, lead_time=lead_time)
    state, scenarios = random.integers(0, 5, model.size), random.integers(0, 7, (9, model.size + 1))

    def facts(order):
        """Of the day of arrival, and of the day of expiry, with no later orders."""
        for demands in scenarios:
            now, days = tuple(state), []
            for day, demand in enumerate(demands):
                now, own = model.period(now, order if day == 0 else 0, demand, 0)
                days.append(own)
            yield days[lead_time], days[-1]

    def cost(order):
        return sum(a["holding_cost"] + a["shortage_cost"] + b["waste_cost"] for a, b in facts(order))

    policy = ScenarioPolicy(lifetime=lifetime, lead_time=lead_time, **COSTS)
    order = int(policy.order(state, scenarios))
    assert cost(order) == min(map(cost, range(20)))
    chances = policy.chances(state, scenarios, order)
    assert chances.shortage == np.mean([arrival["lost_sales"] > 0 for arrival, _ in facts(order)])
    if order:
        assert chances.expiry == np.mean([expiry["waste"] > 0 for _, expiry in facts(order)])


@pytest.mark.parametrize(("lifetime", "lead_time", "w_ex"), [(2, 0, 0), (3, 0, -0.07), (2, 1, 0.04)])
def test_every_path_of_a_fixed_demand_gives_the_externality_policy(lifetime, lead_time, w_ex):
    keywords = COSTS | {"lifetime": lifetime, "lead_time": lead_time, "purchase_cost": 1}
    fixed = Externality(Problem(demand=[1 / 7] * 7, **keywords), w_ex)
    policy = ScenarioPolicy(w_ex=w_ex, **keywords)
    paths = list(itertools.product(range(7), repeat=lifetime + lead_time))
    for state in itertools.product(range(6), repeat=policy.state_size):
        assert policy.order(state, paths) == fixed.order(state)


@pytest.mark.parametrize("changes", [{"issuing": "lifo"}, {"fixed_order_cost": 12}])
def test_the_search_comes_near_the_optimum(changes):
    keywords = COSTS | {"lifetime": 2} | changes
    chances, nothing = (0.1, 0.15, 0.2, 0.2, 0.15, 0.1, 0.1), (1,)
    streams = (nothing, chances) if "issuing" in changes else (chances, nothing)
    model = Model(2, streams[:1], streams[1:], 0.5, 7, 3, fixed=changes.get("fixed_order_cost", 0))
    scenarios, policy = np.random.default_rng(0).choice(7, (1000, 14), p=chances), ScenarioPolicy(**keywords)
    orders = {stock: policy.order([stock], scenarios) for stock in range(15)}
    cost = model.long_run(lambda state, _: orders[state[0]])["cost"]
    assert cost == pytest.approx(model.optimum(14), rel=0.01)


@pytest.mark.parametrize("rule", [ScenarioPolicy, ScenarioBaseStock])
def test_orders_lie_on_the_grid_and_within_the_limits(rule):
    scenarios = np.full((3, 14), 10.3)
    assert rule(lifetime=2, **COSTS).order([2.1], scenarios) in (8, 9)
    assert rule(lifetime=2, step=0.1, **COSTS).order([2.1], scenarios) == 8.2
    assert rule(lifetime=2, max_order=5, **COSTS).order([2.1], scenarios) == 5
    assert rule(lifetime=2, max_position=7, **COSTS).order([2.1], scenarios) == 4


@pytest.mark.parametrize(
    ("state", "scenarios", "message"),
    [
        ([1, 2], [[1, 2]], "state must have 1 entries"),
        ([1], [[1]], "at least 2 days"),
        ([1], [1, 2], "a row for each scenario"),
        ([1], [[1, np.nan]], "no NaN"),
        ([-1], [[1, 2]], "state must lie between 0"),
        ([1], [[1, 2], [3]], "rows of equal length"),
    ],
)
def test_bad_input_is_named(state, scenarios, message):
    with pytest.raises((TypeError, ValueError), match=message):
        ScenarioPolicy(lifetime=2, **COSTS).order(state, scenarios)


def test_the_scenarios_are_the_only_demand():
    with pytest.raises(TypeError, match="leave out lifo_demand"):
        ScenarioPolicy(lifetime=2, lifo_demand="poisson(2)", **COSTS)


def gap_on_true_scenarios(demand, **keywords):
    """In percent, of the rule on 1,024 scenarios whose every day holds the law's quantiles."""
    problem = Problem(demand=demand, **keywords)
    random = np.random.default_rng(0)
    shares = np.transpose([(random.permutation(1024) + 0.5) / 1024 for _ in range(14)])
    scenarios = demand.ppf(shares)
    policy = ScenarioPolicy(w_ex="auto", **keywords)
    cost = evaluate(problem, Rule(lambda state, day: policy.order(state, scenarios, day)), "exact").average_cost
    return 100 * (cost / Optimal.fit(problem).bounds[0] - 1)


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize(
    ("demand", "lifetime", "lead_time", "costs", "changes", "limit"),
    [
        (stats.geom(0.2, loc=-1), 3, 0, (0, 10, 5), {}, 1),
        (stats.poisson(0.2), 10, 0, (0, 1, 3), {}, 1),
        (stats.poisson(0.1), 6, 1, (0, 8, 2), {}, 1),
        (stats.poisson(2), 3, 3, (0.1, 5, 3), {}, 1),
        (stats.poisson(2), 3, 1, (0.1, 5, 3), {"max_order": 2}, 1),
        (stats.poisson(5), 2, 1, (0, 2, 2), {"issuing": "lifo"}, 1.5),
        (stats.nbinom(0.5, 0.5), 2, 1, (0.1, 10, 5), {"issuing": "lifo"}, 1.5),
        (stats.poisson(2), 4, 1, (0.1, 5, 3), {"order_days": "mon,thu"}, 1.5),
    ],
)
def test_with_its_own_constant_the_rule_is_near_the_optimum(demand, lifetime, lead_time, costs, changes, limit):
    prices = dict(zip(COSTS, costs, strict=True))
    assert -1e-3 < gap_on_true_scenarios(demand, lifetime=lifetime, lead_time=lead_time, **prices, **changes) < limit


def test_the_constant_follows_the_scenarios_until_it_is_tuned():
    random = np.random.default_rng(0)
    erratic = random.geometric(0.2, (1024, 14)) - 1
    certain = np.full((5, 14), 4)
    policy = ScenarioPolicy(w_ex="auto", lifetime=3, holding_cost=0, shortage_cost=10, waste_cost=5)
    assert policy.externality is None
    policy.order([0, 0], erratic)
    found = policy.externality
    assert found < 0
    assert (policy.order([0, 0], certain), policy.externality) == (4, 0)
    policy.tune(erratic)
    policy.order([0, 0], certain)
    assert policy.externality == found
    with pytest.raises(TypeError, match='a number or "auto"'):
        ScenarioPolicy(w_ex="best", lifetime=2, **COSTS)
