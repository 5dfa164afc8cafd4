import itertools
import json
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evaluation import compare, evaluate, regret
from evaluation.report import plot_regret
from evaluation.study import task
from evaluation.study.plan import StudyPlan
from perish_env import UnsupportedError
from perish_env.estimation.correction import ValueCorrection, next_states
from perish_env.exact.values import possible_demands
from perish_env.problem import grid_of
from policies import BaseStock, FittedValues, Optimal, Rule
from policies.fitted.network import Network
from tests.strategies import models


def fitted(problem, rounds):
    with warnings.catch_warnings(action="ignore"):
        return FittedValues.fit(problem, rounds=rounds, fall_back=False)


def nonsense(problem, scale=30.0):
    """Values from a network of random weights."""
    random, grid = np.random.default_rng(0), grid_of(problem)
    shapes = [(grid.size, 8), (grid.days, 8), (8, 8), (1, 8), (8,)]
    network = Network(*(random.normal(size=shape) for shape in shapes))
    return FittedValues(problem, network._replace(last=scale * network.last))


def rough(states, days):
    return np.sin(states @ np.arange(1.0, states.shape[1] + 1) + days) * 50


@pytest.fixture(scope="module")
def lifo(make):
    problem = make(lead_time=1, demand="geometric(3)", issuing="lifo", holding_cost=0.1, purchase_cost=1, max_order=10)
    return problem, fitted(problem, 60), Optimal.fit(problem)


@pytest.mark.parametrize(
    "changes",
    [
        {"demand": "gamma(mean=200, sd=140)", "issuing": "lifo"},
        {"demand": "poisson(1)", "lifo_demand": "geometric(30)"},
        {"demand": "gamma(60, 30); poisson(3)", "lifo_demand": "poisson(40)", "purchase_cost": 2},
    ],
)
def test_over_all_demands_a_term_is_exactly_q_less_v_however_few_the_nodes(make, changes):
    grid = grid_of(make(**changes))
    demands, chances = possible_demands(grid, 0)
    states, days, orders = (
        np.tile([40, 90], (len(demands), 1)),
        np.zeros(len(demands), np.int64),
        np.full(len(demands), 70),
    )
    after = rough(next_states(grid, states, orders, demands), demands[:, -1])
    exact = grid.expect(states, orders, days)[0] @ grid.prices + 0.9 * chances @ after - rough(states, days)[0]
    terms = ValueCorrection(grid, rough, 0, 0.9).terms(states, days, orders, demands)
    assert terms.std() > 1
    assert chances @ terms == pytest.approx(exact, abs=1e-7)


@settings(max_examples=25)
@given(models(rules=True), st.integers(0, 99))
def test_any_values_give_the_references_cost_and_kinds_that_add_up(model, salt):
    problem, level = model.problem(), 2 + salt % 6
    policy = BaseStock(problem, level)
    exact = model.long_run(lambda state, day: int(policy(state, day)))["cost"]
    for values in (Optimal.fit(problem), Optimal.fit(problem.replace(shortage_cost=40)), nonsense(problem)):
        result = evaluate(problem, policy, "simulate", periods=12_000, seed=salt, values=values)
        assert result.average_cost == pytest.approx(exact, abs=3 * result.half_width + 1e-3 * abs(exact) + 1e-6)
        assert sum(result.costs.values()) == pytest.approx(result.average_cost, abs=1e-6)
        assert 0 <= result.fill_rate <= 1


def test_good_values_narrow_the_interval_and_bad_ones_never_widen_it(lifo):
    problem, good, optimal = lifo
    policy, exact = BaseStock(problem, 8), evaluate(problem, BaseStock(problem, 8))
    plain = evaluate(problem, policy, "simulate", periods=20_000, values=False)
    assert not plain.is_corrected
    for values in (good, optimal):
        result = evaluate(problem, policy, "simulate", periods=20_000, values=values)
        assert result.is_corrected
        assert result.half_width < plain.half_width / 3
        assert result.costs == pytest.approx(exact.costs, abs=plain.half_width)
        assert result.costs["shortage"] == pytest.approx(10 * (1 - result.fill_rate) * problem.mean_demand)
    for periods, scale in itertools.product([2_000, None], [0.1, 1, 1e4]):
        bad, plain = (
            evaluate(problem, policy, "simulate", periods=periods, values=given)
            for given in (nonsense(problem, scale), False)
        )
        assert bad.half_width <= 1.3 * plain.half_width


def test_a_policy_is_corrected_by_its_own_values_only_on_its_own_problem(lifo):
    problem, good, optimal = lifo
    run = {"method": "simulate", "periods": 400}
    assert evaluate(problem, optimal, **run).average_cost == pytest.approx(optimal.bounds[0])
    assert evaluate(problem, good, **run).average_cost == pytest.approx(evaluate(problem, good).average_cost, rel=0.01)
    assert not evaluate(problem.replace(waste_cost=1), good, **run).is_corrected
    with pytest.raises(TypeError, match="values must be a fitted FittedValues or Optimal"):
        evaluate(problem, good, values=BaseStock(problem, 3))
    with pytest.raises(ValueError, match="given as values was made for lead_time 1"):
        evaluate(problem.replace(lead_time=0), lambda _: 1, values=good)


@pytest.mark.parametrize("discount", [None, 0.9])
@pytest.mark.parametrize("changes", [{"lead_time": 1}, {"arrival_life": [0.2, 0.3, 0.5], "max_order": 8}])
def test_a_simulated_gap_to_the_optimum_is_never_negative(make, changes, discount):
    problem = make(demand="poisson(3)", purchase_cost=1, **changes)
    optimal = Optimal.fit(problem, discount=discount)

    def nearly(state):
        return optimal.order(state) + (state.sum() == 3)

    exact = compare(problem, {"optimal": optimal, "mine": Rule(nearly)}, discount=discount).to_rows()[1]["gap_percent"]
    results = [
        compare(problem, {"optimal": optimal, "mine": nearly}, periods=200, seed=seed, discount=discount)
        for seed in range(1 if discount else 12)
    ]
    rows = [result.to_rows()[1] for result in results]
    assert min(row["gap_percent"] for row in rows) >= 0
    noise = 2 * rows[0]["gap_half_width"] / len(rows) ** 0.5
    assert np.mean([row["gap_percent"] for row in rows]) == pytest.approx(exact, abs=noise)
    assert "corrected by the values of optimal" in str(results[0])


def test_fitted_values_correct_a_discounted_cost_from_any_start(lifo):
    problem, good, optimal = lifo
    options = {"discount": 0.9, "start": {"stock": [2, 0, 5]}}
    exact = evaluate(problem, BaseStock(problem, 8), **options).discounted_cost
    for values in (good, optimal, Optimal.fit(problem, discount=0.9)):
        result = evaluate(problem, BaseStock(problem, 8), "simulate", periods=50_000, values=values, **options)
        assert result.is_corrected
        assert result.discounted_cost == pytest.approx(exact, abs=2 * result.discounted_half_width)


def test_stock_too_far_beyond_the_solve_is_corrected_by_the_nearest_values(make, monkeypatch):
    monkeypatch.setattr("policies.optimal._WIDER_SOLVE_PAIRS", 0)
    problem = make(demand="poisson(3)")
    exact = evaluate(problem, BaseStock(problem, 12)).average_cost
    result = evaluate(problem, BaseStock(problem, 12), "simulate", periods=20_000, values=Optimal.fit(problem))
    assert result.average_cost == pytest.approx(exact, abs=2 * result.half_width)


def test_random_lives_refuse_values_that_are_not_their_own(make):
    problem = make(demand="poisson(2)", arrival_life=[0.2, 0.3, 0.5], max_order=6)
    with pytest.raises(UnsupportedError, match="with arrival_life or a Model, values must be the optimum"):
        evaluate(problem, lambda _: 2, values=Optimal.fit(problem.replace(waste_cost=1)))


def test_a_precision_is_reached_by_a_run_that_periods_alone_gives_again(lifo):
    problem, good, _ = lifo
    policy = BaseStock(problem, 8)
    loose, tight = (evaluate(problem, policy, "simulate", precision=share) for share in (0.05, 0.004))
    assert loose.periods < tight.periods
    assert tight.half_width <= 0.004 * tight.average_cost
    assert tight == evaluate(problem, policy, "simulate", periods=tight.periods)
    assert evaluate(problem, policy, "simulate", precision=0.004, values=good).periods < tight.periods / 5
    with pytest.warns(UserWarning, match="after 30,000 periods .* short of the precision of 0.0001"):
        assert evaluate(problem, policy, "simulate", precision=1e-4, periods=30_000).periods == 30_000
    for bad in (0, 1, 5, "0.01"):
        with pytest.raises((ValueError, TypeError), match="precision"):
            evaluate(problem, policy, precision=bad)


def test_compare_takes_the_values_of_a_row_and_gives_each_row_its_own_length(lifo):
    problem, good, _ = lifo
    policies = {"level": BaseStock(problem, 8), "network": good}
    exact = compare(problem, policies).to_rows()[0]["gap_percent"]
    result = compare(problem, policies, "simulate")
    row = result.to_rows()[0]
    assert result["network"].periods < result["level"].periods
    assert row["gap_percent"] == pytest.approx(exact, abs=2 * row["gap_half_width"])
    assert row["gap_half_width"] < 0.3
    assert "corrected by the values of network" in str(result)
    assert "corrected" not in str(compare(problem, policies, "simulate", periods=400, values=False))


def test_the_command_and_a_plan_take_a_precision_and_values(perish, make):
    arguments = ["compare", "--lifetime", 2, "--demand", "geometric(3)", "--method", "simulate", "--format", "json"]
    for values, is_corrected in (("optimal", True), ("none", False)):
        rows = json.loads(perish(*arguments, "--precision", 0.01, "--values", values)[1])
        assert all(row["half_width"] <= 0.01 * row["average_cost"] for row in rows)
        assert {row["is_corrected"] for row in rows} == {is_corrected}
    assert "unknown values 'optimum'" in perish(*arguments, "--values", "optimum")[2]

    plan = {"instances": ["hendrix/m2"], "policies": ["base-stock"], "method": "simulate"}
    read = StudyPlan.from_values(plan | {"values": "optimal", "precision": 1e-4})
    inputs = (None, read.problems[0][1], "base-stock", None, 0, "simulate", None, 1)
    tasks = [
        task.Task(*inputs),
        task.Task(*inputs, None, read.values),
        task.Task(*inputs, None, read.values, read.precision),
    ]
    result = task.run(tasks[-1])
    assert result["is_corrected"]
    assert result["half_width"] <= 1e-4 * result["average_cost"]
    assert len({each.key for each in tasks}) == 3
    assert StudyPlan.from_values(plan | {"values": False}).values == "none"
    with pytest.raises(ValueError, match="unknown values True"):
        StudyPlan.from_values(plan | {"values": True})


def alternating():
    """Base stock of 6 and of 10 in turn. It has memory, but on a cycle of two days it is a function of the state."""
    turns = itertools.cycle([6, 10])
    return lambda state: max(next(turns) - state.sum(), 0)


def cost_of_alternating(problem):
    twice = problem.replace(demand=f"{problem.demand}; {problem.demand}")
    return evaluate(twice, Rule(lambda state, day: max([6, 10][day] - state.sum(), 0))).average_cost


def test_regret_with_values_takes_memory_and_groups_rare_states(lifo):
    problem, good, optimal = lifo
    gap = cost_of_alternating(problem) - optimal.bounds[0]
    for values, error in ((optimal, 0), (good, 0.05 * gap)):
        result = regret(problem, alternating(), values=values, periods=8_000)
        rows = result.to_rows()
        assert result.total == pytest.approx(gap, abs=2 * result.half_width + error)
        assert sum(row["share"] for row in rows) == pytest.approx(1)
        assert min(row["loss"] for row in rows) >= 0
        assert len(rows) < sum(row["states"] for row in rows)
        assert ("The losses are estimates" in str(result)) == (values is good)
        assert plot_regret(result)._repr_png_().startswith(b"\x89PNG")
    assert result.measured_gap == pytest.approx(gap, rel=0.05)


def test_regret_with_values_blames_the_states_that_the_exact_one_does(lifo):
    problem, good, optimal = lifo
    policy = BaseStock(problem, 11)
    exact = regret(problem, policy)
    assert regret(problem, policy, values=optimal).losses == pytest.approx(exact.losses, abs=1e-6)
    truth = {tuple(row["state"]): row for row in exact.to_rows()}
    for row in [row for row in regret(problem, policy, values=good).to_rows() if row["states"] == 1][:5]:
        assert row["loss"] == pytest.approx(truth[tuple(row["state"])]["loss"], rel=0.3)
    discounted = Optimal.fit(problem, discount=0.8)
    simulated = regret(problem, lambda state: policy(state), discount=0.8, values=discounted, periods=10_000)
    assert simulated.total == pytest.approx(regret(problem, policy, discount=0.8).total, abs=2 * simulated.half_width)
    with pytest.raises(ValueError, match="values of this very problem"):
        regret(problem.replace(waste_cost=1), policy, values=good)


@pytest.mark.slow
@pytest.mark.parametrize("quality", ["exact", "good", "poor", "nonsense"])
@pytest.mark.parametrize("case", ["lifo", "binned", "mixed week", "memory"])
def test_intervals_cover_the_exact_cost_with_good_values_and_with_bad(make, lifo, case, quality):
    problem = {
        "binned": make(lifetime=2, demand="gamma(mean=60, sd=40)", holding_cost=0.1),
        "mixed week": make(demand="poisson(1); poisson(3); poisson(2)", lifo_demand="geometric(2)", fixed_order_cost=2),
    }.get(case, lifo[0])
    policy = (
        alternating() if case == "memory" else BaseStock(problem, {"binned": 110, "mixed week": 6, "lifo": 8}[case])
    )
    exact = cost_of_alternating(problem) if case == "memory" else evaluate(problem, policy, "exact").average_cost
    values = {
        "exact": lambda: Optimal.fit(problem),
        "good": lambda: fitted(problem, 100),
        "poor": lambda: fitted(problem, 2),
        "nonsense": lambda: nonsense(problem, 1),
    }[quality]()
    runs = [evaluate(problem, policy, "simulate", periods=4_000, seed=seed, values=values) for seed in range(600)]
    errors = np.array([run.average_cost - exact for run in runs])
    coverage = np.mean(np.abs(errors) <= [run.half_width for run in runs])
    print(f"{case}, {quality}: {coverage:.3f}")
    assert 0.92 <= coverage <= 0.98
    assert abs(errors.mean()) < 3.5 * errors.std() / len(runs) ** 0.5
