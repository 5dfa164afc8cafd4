import numpy as np
import pytest
from scipy import stats

from evaluation import compare, evaluate, regret, run_episodes
from perish_env import PerishableEnv, Problem, UnsupportedError, hide_demand, instance
from perish_env.engine import simulation
from policies import AdaptiveExternality, BaseStock, GradientBaseStock, KaplanMeier, Optimal, adaptive, load

LEARNERS = [AdaptiveExternality, KaplanMeier, GradientBaseStock]
MEANS = (1, 6)
COSTS = {"holding_cost": 0.5, "shortage_cost": 9, "waste_cost": 4}
PROBLEM = Problem(lifetime=2, demand="negative_binomial(mean=3, variance=6)", **COSTS)


@pytest.fixture(scope="module", params=LEARNERS)
def learner(request):
    return request.param.fit(PROBLEM, means=MEANS)


def test_a_learner_fitted_to_other_demand_places_the_same_orders(learner, tmp_path):
    other = type(learner).fit(PROBLEM.replace(demand="poisson(20); poisson(0)"), means=MEANS)
    other.save(tmp_path / "policy")
    orders = run_episodes(PROBLEM, learner, 30, 3).order
    weekly = PROBLEM.replace(demand=f"{PROBLEM.demand}; {PROBLEM.demand}")
    assert (run_episodes(weekly, load(tmp_path / "policy"), 30, 3).order == orders).all()
    assert (run_episodes(PROBLEM, other, 30, 3).order == orders).all()


def test_side_by_side_and_one_by_one_and_by_hand_it_orders_the_same(learner, monkeypatch):
    together = run_episodes(PROBLEM, learner, 25, 3)
    monkeypatch.setattr(simulation, "_EPISODES_AT_ONCE", 1)
    assert run_episodes(PROBLEM, learner, 25, 3).to_rows() == together.to_rows()
    env = hide_demand(PerishableEnv(PROBLEM, history=together.demand[2], max_order=20))
    run = learner.start()
    seen, _ = env.reset()
    for order in together.order[2]:
        assert run.order(seen[:-2]) == order
        seen, *_ = env.step(int(order))
        run.observe(*seen[-2:])


@pytest.mark.parametrize("kind", [AdaptiveExternality, KaplanMeier])
def test_in_the_long_run_the_externality_learners_come_near_the_optimum(kind):
    policies = kind.fit(PROBLEM, means=MEANS), Optimal.fit(PROBLEM)
    ours, optimal = (run_episodes(PROBLEM, policy, 1500, 4).cost[:, 500:].mean() for policy in policies)
    assert ours == pytest.approx(optimal, rel=0.025)


def test_the_gradient_ends_at_the_best_level_or_one_above():
    """Sales cannot show that a level is too low to gain from, so it must keep trying the next."""
    episodes = run_episodes(PROBLEM, GradientBaseStock(PROBLEM, MEANS), 1500, 4)
    best = BaseStock.fit(PROBLEM).level
    assert set((episodes.states[..., 0] + episodes.order)[:, 500:].ravel()) == {best, best + 1}


def test_it_has_no_exact_cost(learner):
    with pytest.raises(UnsupportedError, match="has memory"):
        evaluate(PROBLEM, learner, "exact")
    with pytest.raises(UnsupportedError, match="has memory"):
        regret(PROBLEM, learner)


def test_the_posterior_is_that_of_censored_sales():
    learner = AdaptiveExternality.fit(PROBLEM, means=MEANS)
    run = learner.start()
    for sales, sold_out in [(2, False), (4, True), (0, True), (3, False)]:
        run.observe(sales, sold_out)
    poisson = slice(None, None, len(adaptive.SPREADS))
    means = np.array([mean for mean, _ in learner._candidates[poisson]])
    law = stats.poisson(means)
    expected = np.sqrt(means) / (means + 1) * law.pmf(2) * law.sf(3) * law.pmf(3)
    weights = run._runs._weights[0, poisson]
    assert weights / weights.sum() == pytest.approx(expected / expected.sum())


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize(
    "changes",
    [
        {"issuing": "lifo", "lifetime": 3, "lead_time": 1, "demand": "poisson(1.2)"},
        {"fixed_order_cost": 8, "lifetime": 3, "min_order": 3},
        {"case_pack": 2, "order_days": "1,0"},
        {"lifetime": None, "lead_time": 1},
        {"lifetime": 1, "step": 0.5, "demand": "gamma(mean=3, sd=1.5)"},
    ],
    ids=lambda changes: next(iter(changes)),
)
def test_the_adaptive_policy_learns_with_each_feature(changes):
    problem = PROBLEM.replace(**changes)
    policies = AdaptiveExternality.fit(problem, means=MEANS), Optimal.fit(problem, horizon=200)
    ours, optimal = (run_episodes(problem, policy, 200, 100) for policy in policies)
    assert optimal.mean < ours.mean < 1.12 * optimal.mean
    assert ours.cost[:, 100:190].mean() < 1.05 * optimal.cost[:, 100:190].mean()


def test_the_kaplan_meier_rule_does_not_stay_at_a_shelf_that_keeps_selling_out():
    run = KaplanMeier.fit(PROBLEM, means=MEANS).start()
    run.observe(4, False)
    for _ in range(60):
        run.observe(4, True)
    assert run.order([0]) > 4


def test_a_comparison_says_when_the_mean_lies_outside_its_range():
    result = compare(PROBLEM, {"mine": GradientBaseStock(PROBLEM, (5, 9))}, horizon=10, periods=400)
    assert "takes the mean demand to lie within (5.0, 9.0)" in str(result)


@pytest.mark.parametrize(
    ("changes", "means", "message"),
    [
        ({}, (6, 1), "from a lower"),
        ({}, 5, "the lowest and the highest"),
        ({}, (1, 1e6), "larger step"),
        ({"lifo_demand": "poisson(1)"}, MEANS, "mixed issuing"),
        ({"arrival_life": [0.5, 0.5]}, MEANS, "arrival_life"),
        ({"lifetime": None, "fixed_order_cost": 1}, MEANS, "fixed_order_cost"),
    ],
)
def test_refusals(changes, means, message):
    with pytest.raises((ValueError, TypeError), match=message):
        AdaptiveExternality.fit(PROBLEM.replace(**changes), means=means)


def test_the_shop_refuses_a_learner(perish):
    status, _, message = perish(
        "order", "--instance", "tracks/m2-l0-fifo-counts", "--policy", "gradient-base-stock", "--stock", "1"
    )
    assert (status, "learns as it runs" in message) == (2, True)


@pytest.mark.parametrize("name", ["regimes/m2-l1", "challenge/weekdays"])
def test_a_policy_for_steady_demand_is_scored_as_the_rule_that_ignores_the_day(name):
    problem = instance(name)
    steady = Optimal.fit(problem.replace(demand="poisson(2)"))
    result = compare(problem, {"steady": steady, "by hand": lambda state: steady.order(state)}, "exact")
    assert result["steady"].average_cost == pytest.approx(result["by hand"].average_cost)
    assert any("does not see the" in note for note in result.notes)
    env = PerishableEnv(problem)
    assert steady.action(env.reset(options={"day": 1})[0], env=env) == steady.order([0] * problem.state_size)
    with pytest.raises(ValueError, match="cycle_length"):
        evaluate(steady.problem, BaseStock(problem, 5))
