import itertools
import re

import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from scipy import stats

from evaluation import evaluate
from perish_env import TooLargeError, instance
from perish_env.common import progress
from perish_env.errors import NotConvergedError
from perish_env.exact import bellman, operator, solve, sweep
from perish_env.exact.space import Space
from perish_env.problem import grid_of
from policies import BaseStock, Externality, Myopic, Optimal
from tests.reference import Model
from tests.strategies import NO_DEMAND, models, paper_models


@settings(max_examples=120)
@given(models())
def test_the_optimum_is_the_linear_programs(model):
    problem = model.problem()
    policy = Optimal.fit(problem)
    largest = solve.space_for(grid_of(problem)).largest_entry + 1
    assume(largest**model.size * model.days <= 400)
    optimum = model.optimum(largest)
    low, high = policy.bounds
    assert low - 1e-7 <= optimum <= high + 1e-7
    assert high - low < 1e-6
    assert model.long_run(policy.order)["cost"] == pytest.approx(optimum, abs=1e-6)


@settings(max_examples=80)
@given(models(limits=False, size=4))
def test_the_solvers_own_caps_change_nothing(model):
    grid = grid_of(model.problem())
    top = 4 * model.lifetime + 1  # More than demand over a whole life.
    uncapped = solve.solve(grid, Space(grid.size, top, top * (grid.size + 1)), 1e-9)
    assert Optimal.fit(model.problem()).bounds == pytest.approx(uncapped.bounds, abs=1e-6)


@settings(max_examples=25)
@given(models(size=2))
def test_orders_are_optimal_in_states_that_are_never_reached(model):
    policy, regrets = Optimal.fit(model.problem()), model.regrets(largest=10)
    for state in itertools.product([0, 1, 4, 10], repeat=model.size):
        for day in range(model.days):
            assert regrets[state, day, policy.order(state, day)] < 1e-5


@given(models(size=3))
def test_threads_give_the_same_table(model):
    grid = grid_of(model.problem())
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(operator, "_STATE_ACTIONS_A_THREAD", 1)
        one, three = (solve.solve(grid, solve.space_for(grid), 1e-8, threads=count) for count in (1, 3))
    assert one.bounds == three.bounds
    assert (one.table == three.table).all()


@given(paper_models())
def test_no_policy_beats_the_optimum(model):
    problem = model.problem()
    low = Optimal.fit(problem).bounds[0]
    for kind in (Externality, Myopic, BaseStock):
        assert evaluate(problem, kind.fit(problem)).average_cost >= low - 1e-9


def test_a_periodic_lifo_chain_converges():
    # One unit a period is sold, and a fixed cost makes it best to order three every third period.
    model = Model(3, (NO_DEMAND,), ((0.0, 1.0),), holding=0.1, shortage=20, waste=1, fixed=6, lead_time=1)
    assert Optimal.fit(model.problem()).bounds == pytest.approx([(6 + 0.3) / 3] * 2)


@pytest.mark.parametrize("kind", [Optimal, Externality, Myopic, BaseStock])
def test_lifetime_one_is_the_newsvendor(make, kind):
    problem = make(lifetime=1, purchase_cost=2)
    level = stats.poisson.ppf((10 - 2) / (10 + 1 + 5), 10)
    cost = 2 * level + stats.poisson.expect(
        lambda d: 6 * (level - d) * (d < level) + 10 * (d - level) * (d > level), (10,)
    )
    policy = kind.fit(problem)
    assert policy.order([]) == policy.order([0]) == level
    assert evaluate(problem, policy).average_cost == pytest.approx(cost, rel=1e-9)


@pytest.mark.parametrize("kind", [Optimal, Externality, Myopic, BaseStock])
def test_only_r_less_c_and_theta_plus_c_matter(make, kind):
    problems = [
        make(demand="geometric(4)", holding_cost=0.2, purchase_cost=c, shortage_cost=8 + c, waste_cost=3 - c)
        for c in (0, 2, 5)
    ]
    states = list(itertools.product(range(20), repeat=2))
    policies = [kind.fit(problem) for problem in problems]
    assert len({tuple(policy.orders(states)) for policy in policies}) == 1
    costs = [
        evaluate(p, policy).average_cost - 4 * p.purchase_cost for p, policy in zip(problems, policies, strict=True)
    ]
    assert costs == pytest.approx([costs[0]] * 3)


@pytest.mark.parametrize("kind", [Optimal, Externality, Myopic, BaseStock])
@pytest.mark.parametrize(
    ("changes", "order", "cost"),
    [
        ({"demand": "constant(0)"}, 0, 0),
        ({"demand": "constant(4)", "purchase_cost": 2}, 4, 8),
        ({"demand": "constant(4)", "holding_cost": 0}, 4, 0),
        ({"purchase_cost": 10}, 0, 100),
        ({"purchase_cost": 12}, 0, 100),
        ({"shortage_cost": 0}, 0, 0),
        ({"max_order": 0}, 0, 100),
        ({"demand": [0.5, 0, 0.5], "holding_cost": 0, "waste_cost": 0}, 2, 0),
    ],
)
def test_edge_cases(make, kind, changes, order, cost):
    problem = make(**changes)
    policy = kind.fit(problem)
    assert policy.order([0, 0]) == order
    assert evaluate(problem, policy).average_cost == pytest.approx(cost, abs=1e-9)


@pytest.mark.parametrize("changes", [{"lifetime": 20}, {"lifetime": 365, "holding_cost": 0}, {"lead_time": 30}])
def test_what_would_not_fit_is_refused_with_its_size(make, changes):
    with pytest.raises(TooLargeError, match=r"needs \d.* states.* GB.*larger step"):
        Optimal.fit(make(**changes))


def test_a_state_too_large_to_solve_for_gets_an_answer_and_a_warning(make):
    policy = Optimal.fit(make(lifetime=6, demand="poisson(2)", issuing="lifo"))
    with pytest.warns(UserWarning, match="nearest solved state"):
        assert policy.order([0, 0, 0, 0, 10**6]) == 0


def test_the_limit_on_sweeps_raises(make, monkeypatch):
    monkeypatch.setattr(solve, "MAX_SWEEPS", 3)
    with pytest.raises(NotConvergedError, match="only known to lie between"):
        Optimal.fit(make())


def test_a_time_limit_gives_a_policy_within_its_bounds_and_says_so(make):
    problem = make(lead_time=2, lifetime=2)
    early = Optimal.fit(problem, time_limit=0)
    assert not early.converged
    assert early.bounds[0] < Optimal.fit(problem).bounds[0] <= evaluate(problem, early).average_cost <= early.bounds[1]


@pytest.mark.parametrize(
    "model",
    [
        Model(1, ((0.5,) + (0,) * 69 + (0.3,) + (0,) * 9 + (0.2,),), (NO_DEMAND,), 0.1, 10, 1, lead_time=1),
        Model(2, ((0.2,) + (0,) * 66 + (0.8,),), (NO_DEMAND,), 0.3, 10, 4, fixed=2),
        Model(2, (NO_DEMAND,), ((0.2,) + (0,) * 66 + (0.8,),), 0.3, 10, 4),
    ],
)
def test_orders_beyond_the_sweeps_first_batch_are_the_linear_programs(model):
    policy = Optimal.fit(model.problem())
    assert policy.order([0]) > sweep.ORDERS_AT_ONCE
    optimum = model.optimum(solve.space_for(grid_of(model.problem())).largest_entry + 1)
    assert policy.bounds == pytest.approx([optimum] * 2, rel=1e-6)
    assert model.long_run(policy.order)["cost"] == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize(
    "changes",
    [
        {"lifetime": 2, "lead_time": 1, "demand": "poisson(20)", "max_position": 10},
        {"lifetime": 3, "lead_time": 3, "max_position": 8, "holding_cost": 0.1},
        {"lead_time": 2, "demand": "poisson(10); poisson(13)", "max_position": 3, "issuing": "lifo"},
    ],
)
def test_a_tight_position_converges(make, changes):
    problem = make(**changes)
    policy = Optimal.fit(problem)
    assert policy.converged
    assert policy.bounds == pytest.approx([evaluate(problem, policy, "exact").average_cost] * 2, rel=1e-7)


@given(models(fixed=False), st.integers(0, 4))
def test_starting_from_a_core_gives_the_same_optimum_however_bad_the_guess(model, guess):
    grid = grid_of(model.problem())
    space = solve.space_for(grid)
    plain = solve.solve(grid, space, 1e-9)
    core = Space.within(grid.size, min(guess, space.largest_entry), space.largest_position)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(solve, "_likely_core", lambda *_: core)
        assert solve.solve(grid, space, 1e-9).bounds == pytest.approx(plain.bounds, abs=1e-6)


@pytest.mark.parametrize(
    "changes",
    [{"lead_time": 2}, {"lead_time": 2, "issuing": "lifo"}, {"lifetime": 5, "demand": "poisson(5); poisson(9); [1]"}],
)
def test_a_good_core_leaves_one_full_sweep(make, changes, monkeypatch):
    monkeypatch.setattr(solve, "_PAIRS_WORTH_A_CORE", 0)
    problem = make(**changes)
    policy = Optimal.fit(problem)
    assert policy._solution.sweeps == 1
    assert policy.bounds == pytest.approx([evaluate(problem, policy, "exact").average_cost] * 2, rel=1e-7)


def test_a_long_solve_suggests_a_position_that_costs_very_little(make, monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    monkeypatch.setattr(progress, "_SECONDS_BEFORE_A_HINT", 0)
    with progress.shown():
        free = Optimal.fit(make(lead_time=2))
    (position,) = re.findall(r"max_position=(\d+) would make", capsys.readouterr().err)
    assert int(position) == stats.poisson.ppf(10 / 11, 30)
    assert Optimal.fit(make(lead_time=2, max_position=int(position))).bounds == pytest.approx(free.bounds, rel=1e-4)


@pytest.mark.parametrize(
    ("lifetime", "lead_time", "entry", "position"), [(2, 0, 150, 300), (3, 0, 70, 100), (3, 1, 66, 70), (6, 2, 2, 7)]
)
def test_the_lifo_pass_is_the_plain_sum_over_demand(make, lifetime, lead_time, entry, position):
    grid = grid_of(make(lifetime=lifetime, lead_time=lead_time, demand=f"geometric({entry / 8})", issuing="lifo"))
    space = Space.within(grid.size, entry, position)
    values = np.random.default_rng(0).random(space.states)
    lifo = bellman._LifoPass(grid, space, threads=2)
    for part in lifo.parts:
        lifo.average(0, values, part)
    expected = np.zeros(space.states)
    states = space.all_states()
    for chance in grid.lifo.mass[0]:
        expected += chance * values[space.ranks(states)]
        has_stock = states[:, : lifetime - 1] > 0
        newest = lifetime - 2 - has_stock[:, ::-1].argmax(axis=1)
        states[np.arange(len(states)), newest] -= has_stock.any(axis=1)
    assert np.abs(lifo.results - expected).max() < 1e-12


def test_extrapolation_and_a_small_core_save_sweeps_under_lifo_and_change_no_cost(monkeypatch):
    problem = instance("temizoz/m4-l2-v9-lifo")
    extrapolated = Optimal.fit(problem)
    monkeypatch.setattr("perish_env.exact.solve._PAIRS_WORTH_A_CORE", 0)
    from_a_core = Optimal.fit(problem)
    monkeypatch.undo()
    monkeypatch.setattr("perish_env.exact.solve._MOST_VALUES", 0)
    plain = Optimal.fit(problem)
    for quick in (extrapolated, from_a_core):
        assert quick.bounds == pytest.approx(plain.bounds, rel=1e-8)
        assert quick._solution.sweeps < 0.75 * plain._solution.sweeps
