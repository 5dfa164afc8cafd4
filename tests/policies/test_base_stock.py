import pytest
from hypothesis import example, given

from evaluation import evaluate
from policies import BaseStock, BSPLowEW, CappedBaseStock, CappedOptimal, ReorderPoint
from tests.reference import Model
from tests.strategies import NO_DEMAND, models


@given(models(cycle=False, size=2))
@example(Model(4, ((0, 0.5, 0, 0.5),), (NO_DEMAND,), holding=0.3, shortage=10, waste=0, max_order=2))
def test_the_fitted_level_is_the_best_of_all(model):
    problem = model.problem()
    costs = [evaluate(problem, BaseStock(problem, level)).average_cost for level in range(20)]
    assert evaluate(problem, BaseStock.fit(problem)).average_cost == pytest.approx(min(costs), abs=1e-8)


def test_a_level_by_hand_is_in_real_units(make):
    policy = BaseStock(make(step=0.1, max_order=12), level=14.2)
    assert policy.level == 14.2
    assert policy.orders([[0, 0], [2.1, 4], [90, 0]]).tolist() == [12, 8.1, 0]


def test_levels_follow_the_weekday(make):
    problem = make(demand="constant(2); constant(9); constant(0)")
    policy = BaseStock.fit(problem)
    assert policy.level == (2, 9, 0)
    assert policy.order([0, 1], day=1) == 8


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda problem: BaseStock(problem, -1), "level must lie between"),
        (lambda problem: BaseStock(problem, 1.5), "level must be in multiples"),
        (lambda problem: BaseStock(problem, [1, 2]), "one number"),
        (lambda problem: BaseStock(problem, 5).order([1, 2, 3]), "state must have 2 entries"),
        (lambda problem: BaseStock(problem, 5).order([1, float("nan")]), "state must lie between"),
        (lambda problem: BaseStock(problem, 5).order([1, 2], day=1), "day must be"),
    ],
)
def test_bad_input(make, call, message):
    with pytest.raises(ValueError, match=message):
        call(make())


@pytest.mark.parametrize("kind", [BaseStock, CappedBaseStock, ReorderPoint, BSPLowEW, CappedOptimal])
def test_a_search_does_not_run_away_where_stock_costs_nothing(make, kind):
    free = {"holding_cost": 0, "purchase_cost": 2, "waste_cost": -2, "shortage_cost": 3}
    problem = make(lifetime=2, lead_time=1, issuing="lifo", demand="[0.35, 0.65]; [1]; [1]", **free)
    policy = kind.fit(problem)
    assert policy.order([0, 0], 2) <= 20
    assert evaluate(problem, policy).average_cost == pytest.approx(2 * 0.65 / 3)  # All demand is bought, and met.
