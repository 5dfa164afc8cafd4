import importlib
import json
import math
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings

from evaluation import HindsightBound, compare, hindsight_bound
from perish_env import UnsupportedError
from perish_env.engine import caps, simulation
from perish_env.engine.process import process_of
from perish_env.estimation.beam import Beam
from perish_env.estimation.correction import ValueCorrection
from perish_env.problem import grid_of
from policies import BaseStock, Optimal
from policies.rule import ordering_of
from tests.evaluation.scoring.test_corrected_means import fitted, rough
from tests.strategies import models


@settings(max_examples=20)
@given(models(size=2, rules=True))
def test_a_search_that_drops_nothing_finds_the_least_sum_over_all_orders(model):
    problem = model.problem()
    grid = grid_of(problem)
    path = simulation.joined(
        simulation.long_run(process_of(problem), ordering_of(BaseStock(problem, 0), problem), np.array([0, 3]), 0, 0)
    )

    def value(state, day):
        return rough(np.array([state]).reshape(1, model.size), day)[0]

    def least(state, time):
        if time == 3:
            return 0
        day, sums = time % model.days, []
        room = max(caps.largest_position(grid) - sum(state), 0)
        for order in {model.allowed(state, wanted, day) for wanted in range(min(caps.largest_order(grid), room) + 1)}:
            q_value = sum(
                chance * (facts["cost"] + value(*after)) for chance, after, facts in model.outcomes(state, day, order)
            )
            following, _ = model.period(state, order, *path.demands[time, :2], day=day)
            sums.append(q_value - value(state, day) + least(following, time + 1))
        return min(sums)

    correction, truth = ValueCorrection(grid, rough, 0), least((0,) * model.size, 0)
    whole, narrow = (Beam(correction, width).search(path) for width in (math.inf, 1))
    assert whole.is_exhaustive
    assert whole.increments.sum() == pytest.approx(truth)
    assert narrow.increments.sum() >= truth - 1e-9
    assert not narrow.is_exhaustive or narrow.increments.sum() == pytest.approx(truth)


@pytest.fixture(scope="module")
def small(make):
    problem = make(demand="geometric(3)", issuing="lifo", holding_cost=0.1, purchase_cost=1, max_order=10)
    return problem, fitted(problem, 60), Optimal.fit(problem)


def test_the_bound_is_just_below_the_optimum_and_proved_only_if_nothing_was_dropped(small, monkeypatch):
    problem, values, optimal = small
    optimum, proved = optimal.bounds[0], hindsight_bound(problem, values)
    monkeypatch.setattr("evaluation.hindsight._EXHAUSTIVE_HINDSIGHT_PAIRS", 0)
    estimated = hindsight_bound(problem, values)
    assert (proved.is_proved, estimated.is_proved, estimated.is_settled) == (True, False, True)
    assert ("estimate" in str(proved), "estimate" in str(estimated)) == (False, True)
    for bound in (proved, estimated):
        assert 0.99 * optimum < bound.cost < optimum + bound.half_width
    assert hindsight_bound(problem, optimal) == HindsightBound(optimum, 0, is_proved=True)


def test_poor_values_only_make_it_loose(small):
    problem, _, optimal = small
    other = hindsight_bound(problem, Optimal.fit(problem.replace(waste_cost=1)))
    assert other.cost + other.half_width < optimal.bounds[0]


@pytest.mark.slow
@pytest.mark.in_ci
def test_wide_demand_is_searched_between_its_coarse_orders(make, monkeypatch):
    monkeypatch.setattr("evaluation.hindsight._HINDSIGHT_SEARCH", 0)
    problem = make(lifetime=2, demand="gamma(mean=100, sd=70)", issuing="lifo", holding_cost=0.1)
    bound, optimum = hindsight_bound(problem, fitted(problem, 60)), Optimal.fit(problem).bounds[0]
    assert not bound.is_proved
    assert 0.99 * optimum < bound.cost < optimum + bound.half_width


def test_a_bound_above_a_scored_policy_is_a_failed_search(small, monkeypatch):
    problem, values, _ = small
    too_high = HindsightBound(100, 0.1, is_proved=False)
    monkeypatch.setattr(importlib.import_module("evaluation.compare"), "hindsight_bound", lambda *_, **__: too_high)
    result = compare(problem, {"network": values}, bound=True)
    assert result.bound.has_failed
    assert "The search for a bound failed" in str(result)
    assert (result.to_rows()[0]["gap_to_bound_percent"], result.to_rows()[0]["bound_cost"]) == (None, None)


def test_what_has_no_bound_is_refused_by_name(make):
    with pytest.raises(UnsupportedError, match="does not support arrival_life"):
        hindsight_bound(make(arrival_life=[0.2, 0.3, 0.5]))
    with pytest.raises(ValueError, match="of average cost"):
        compare(make(), discount=0.9, bound=True)


@pytest.mark.slow
@pytest.mark.in_ci
def test_the_command_and_its_report_give_each_gap_as_a_range(small, perish, monkeypatch):
    _, values, optimal = small
    monkeypatch.setattr("evaluation.hindsight._EXHAUSTIVE_HINDSIGHT_PAIRS", 0)
    values.save("network.policy")
    arguments = ["compare", "--policy", "network.policy", "--memory-limit", 0, "--bound"]
    for row in json.loads(perish(*arguments, "--format", "json")[1]):
        truth = 100 * (row["average_cost"] / optimal.bounds[0] - 1)
        assert row["gap_percent"] <= truth <= row["gap_to_bound_percent"] + row["gap_to_bound_half_width"]
    table = perish(*arguments, "--report", "page.html")[1]
    for text in (table, Path("page.html").read_text(encoding="utf-8")):
        assert "gap to optimum %, estimated" in text
        assert "It is an estimate and no proof" in text
    assert "Where base-stock loses" in text


@pytest.mark.slow
@pytest.mark.in_ci
def test_a_path_that_misses_a_regime_proves_nothing(make, monkeypatch):
    slow = " | 0.9995 0.0005; 0.0005 0.9995"
    problem = make(lifetime=2, demand="poisson(3); poisson(0.5)" + slow)
    values = Optimal.fit(problem.replace(demand="poisson(3); poisson(1.5)" + slow))
    optimum = Optimal.fit(problem).bounds[1]
    for seed in (2, 3):
        bound = hindsight_bound(problem, values, seed=seed)
        assert bound.is_proved
        assert bound.cost <= optimum
    monkeypatch.setattr("evaluation.hindsight._EXHAUSTIVE_HINDSIGHT_PAIRS", 0)
    with pytest.warns(UserWarning, match="too few for regimes"):
        assert not hindsight_bound(problem, values, seed=2).is_proved
