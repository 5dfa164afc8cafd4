import collections
import itertools
import pickle

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from evaluation import compare, evaluate, lower_bound
from perish_env.engine import budgets
from perish_env.problem import grid_of
from policies import BaseStock, Externality, Myopic, Preprocessing
from policies.engine import search
from policies.engine.condition import MarginalCondition
from tests.strategies import models, paper_models, with_regimes, without_expiry

ONE_QUEUE = models(issuing=False, fixed=False, limits=False)
PERISHING = ONE_QUEUE | with_regimes(ONE_QUEUE)
FIFO_MODELS = PERISHING | without_expiry(PERISHING)


def some_state(data, model, largest=6):
    return data.draw(st.tuples(*[st.integers(0, largest)] * model.size))


def own_costs(model, state, day, order):
    """Expected units held and short when the order arrives, and wasted from it, by running every future."""
    held = short = wasted = 0
    futures = {(state, day): 1.0}
    for time in range(model.size + 1):
        following = collections.defaultdict(float)
        for (stock, today), chance in futures.items():
            for p, after, facts in model.outcomes(stock, today, 0 if time else order):
                following[after] += chance * p
                if time == model.lead_time:
                    held += chance * p * (sum(after[0][: (model.lifetime or 2) - 1]) + facts["waste"])
                    short += chance * p * facts["lost_sales"]
                if time == model.size:
                    wasted += chance * p * facts["waste"]
        futures = following
    return np.array([held, short, wasted])


@given(FIFO_MODELS, st.data())
def test_marginal_internal_cost_is_the_slope_of_the_orders_own_cost(model, data):
    state, day = some_state(data, model, 3), data.draw(st.integers(0, model.days - 1))
    explanation = Myopic.fit(model.problem()).explain(state, day)
    prices = [model.holding, model.shortage - model.purchase, model.waste + model.purchase]
    for level in range(sum(state), explanation.levels.size):
        order = level - sum(state)
        slope = (own_costs(model, state, day, order + 1) - own_costs(model, state, day, order)) @ prices
        assert explanation.internal[level] == pytest.approx(slope, abs=1e-9)


@given(FIFO_MODELS, st.data(), st.sampled_from([0, -0.05, -0.4, 0.1]))
def test_the_order_is_where_equation_15_changes_sign_once(model, data, w_ex):
    policy = Externality(model.problem(), w_ex)
    state, day = some_state(data, model), data.draw(st.integers(0, model.days - 1))
    explanation = policy.explain(state, day)
    if model.shortage > model.purchase:
        met = explanation.internal + explanation.external >= -1e-10
        assert (met == (explanation.levels >= explanation.order_up_to)).all()
    assert policy.order(state, day) == max(explanation.order_up_to - sum(state), 0)


@given(paper_models(), st.integers(0, 6))
def test_preprocessing_matches_equations_9_and_14(model, level):
    def under(own_level):
        shares = model.occupancy(lambda state, day: own_level - sum(state))
        return sum(
            share * own_costs(model, state, 0, level - sum(state))
            for (state, _), share in shares.items()
            if sum(state) <= level
        )

    expectations = Preprocessing(model.problem()).expectations(level)
    assert expectations[:4] == pytest.approx([*under(level), under(level + 1)[2]], abs=1e-8)


@given(paper_models())
def test_proposition_2_bounds_the_externality(model):
    problem = model.problem()
    table = Preprocessing(problem)
    expectations = table.expectations(table.best_level(problem))
    equation_14 = expectations.n_w_delta - expectations.n_w  # As it is before round-off above zero is removed.
    assert -1 < equation_14 <= 1e-9
    assert table.w_ex(problem) == pytest.approx(equation_14, abs=1e-9)


@given(paper_models(), st.data())
def test_the_level_never_falls_as_stock_rises(model, data):
    policy = Externality.fit(model.problem())
    state = np.array(some_state(data, model))
    assert policy.order_up_to(state + some_state(data, model, 2)) >= policy.order_up_to(state)


@pytest.mark.parametrize(
    ("field", "values"),
    [
        ("holding_cost", [1, 5, 300]),
        ("lifetime", [2, 4, 14]),
        ("demand", ["gamma(10, 10)", "gamma(10, 4)", "gamma(10, 1)"]),
    ],
)
def test_the_level_stops_depending_on_stock(make, field, values):
    spreads = []
    for value in values:
        problem = make(**{"demand": "exponential(10)", "step": 0.5, "lifetime": 2, field: value})
        policy, state = Externality.fit(problem), np.zeros(problem.state_size)
        spreads.append(policy.order_up_to(state + 1000) - policy.order_up_to(state))  # Lemma 6's two bounds
    assert spreads[0] > spreads[1] >= spreads[2] == 0


def test_the_level_depends_less_on_stock_as_shortage_costs_more(make):
    spreads = []
    for shortage_cost in (10, 1e3, 1e7):
        policy = Externality.fit(make(demand="exponential(10)", step=0.5, lifetime=2, shortage_cost=shortage_cost))
        empty = policy.order([0])
        spreads.append(policy.order_up_to([empty]) / empty - 1)
    assert spreads[0] > spreads[1] > spreads[2]


def test_without_holding_cost_it_orders_at_any_stock(make):
    policy = Externality.fit(make(holding_cost=0, demand="geometric(10)"))
    assert policy.order([10**8, 0]) == policy.order([1000, 0]) > 0


def test_preprocessing_is_reused_across_costs_and_only_costs(make, monkeypatch):
    problem = make(demand="geometric(5)")
    shared = Preprocessing(problem)
    for waste_cost in (1, 20):
        other = problem.replace(waste_cost=waste_cost)
        assert Externality.fit(other, preprocessing=shared).w_ex == Externality.fit(other).w_ex
    monkeypatch.setattr(search.RuleFamily, "_measure", None)
    assert Externality.fit(other, preprocessing=shared).w_ex < 0
    for changes in ({"demand": "poisson(5)"}, {"lifetime": 2}):
        with pytest.raises(ValueError, match="preprocessing was made for"):
            Externality.fit(problem.replace(**changes), preprocessing=shared)


def test_simulated_preprocessing_agrees_with_exact(make, monkeypatch):
    problem = make(demand="geometric(10)", holding_cost=0)
    exact = Preprocessing(problem).expectations(24)
    monkeypatch.setattr(budgets, "affordable_states", lambda *_: 1)
    simulated = Preprocessing(problem).expectations(24)
    assert (exact.exact, simulated.exact) == (True, False)
    assert simulated.n_w_delta - simulated.n_w == pytest.approx(exact.n_w_delta - exact.n_w, rel=0.02)


@pytest.mark.parametrize("lifetime", [10, 20])
@pytest.mark.parametrize("changes", [{}, {"demand": "geometric(3)", "holding_cost": 0}, {"demand": "geometric(10)"}])
@pytest.mark.slow
def test_long_lifetimes_are_no_worse_than_base_stock(make, lifetime, changes):
    problem = make(lifetime=lifetime, **changes)
    policies = {"base": BaseStock.fit(problem), "externality": Externality.fit(problem), "myopic": Myopic.fit(problem)}
    _, row, myopic = compare(problem, policies, periods=100_000).to_rows()
    assert row["gap_percent"] <= row["gap_half_width"]
    # The externality lowers the marginal cost, so without it less is ordered and more is lost.
    assert myopic["shortage_cost"] >= row["shortage_cost"]
    assert myopic["average_cost"] + 2 * myopic["half_width"] >= lower_bound(problem) - 1e-9


@pytest.mark.slow
def test_the_papers_constant_can_lose_to_base_stock_and_compare_says_so(make):
    problem = make(lifetime=12, demand="gamma(mean=10, sd=20)", holding_cost=0.02, waste_cost=6)
    policies = {"base-stock": BaseStock.fit(problem), "externality": Externality.fit(problem)}
    result = compare(problem, policies)
    assert (result.reference, round(result.to_rows()[1]["gap_percent"])) == ("base-stock", 2)
    assert "externality-tuned" in str(result)
    assert "externality-tuned" in str(compare(problem, dict(zip(["level", "untuned"], policies.values(), strict=True))))
    assert "externality-tuned" not in str(compare(make(demand="geometric(10)")))


@pytest.mark.parametrize("lead_time", [0, 2])
@pytest.mark.parametrize("demand", ["poisson(300)", "gamma(mean=150, sd=120)"])
def test_long_convolutions_match_the_recursion_on_whole_distributions(make, demand, lead_time):
    problem = make(demand=demand, lead_time=lead_time)
    mass, state = grid_of(problem).demand.days[0], [211, 397, 180, 333][: problem.state_size]
    outflow, stock = np.ones(1), np.cumsum(state)
    for time in range(len(state)):
        outflow = np.convolve(outflow, mass)
        ceiling = stock[2 + time] if time < lead_time else outflow.size + stock[-1]
        outflow = np.bincount(np.clip(np.arange(outflow.size), stock[time], ceiling), outflow)
    expected = np.cumsum(np.convolve(np.pad(outflow, (0, 1800)), mass))
    for highest in (1150, 1153, 1800):  # The convolutions stop there.
        found = MarginalCondition(grid_of(problem), 0).marginals(np.array(state), 0, np.arange(highest)).expires
        assert found == pytest.approx(expected[:highest], abs=1e-12)
    assert found[-1] > 0.5


def test_an_explanation_reads_as_a_table(make):
    policy = Externality.fit(make())
    text = str(policy.explain([2, 4]))
    assert text.startswith("Order 8. One more unit stops paying at level 14.")
    assert [line.split()[0] for line in text.splitlines() if line.endswith("<")] == ["14"]


def test_a_policy_survives_pickling(make):
    policy, states = Externality.fit(make(holding_cost=0)), list(itertools.product(range(9), repeat=2))
    assert (pickle.loads(pickle.dumps(policy)).orders(states) == policy.orders(states)).all()


@pytest.mark.parametrize("lead_time", [1, 2, 4])
def test_a_lead_time_that_defeats_base_stock_does_not_mislead_it(make, lead_time):
    # Nothing carries over, so the newsvendor's order is optimal whatever is under way.
    problem = make(lifetime=1, lead_time=lead_time)
    newsvendor = evaluate(make(lifetime=1), BaseStock.fit(make(lifetime=1))).average_cost
    assert evaluate(problem, Externality.fit(problem)).average_cost == pytest.approx(newsvendor)
