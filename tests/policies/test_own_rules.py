"""The tools for a rule of one's own: the demand, the search and compiling."""

import copy
import itertools

import numba
import numpy as np
import pytest
from scipy import stats

from evaluation import compare, evaluate
from perish_env import Problem, UnsupportedError
from policies import BaseStock, Optimal, Rule, tune

COSTS = {"holding_cost": 1, "shortage_cost": 10, "waste_cost": 5}
PROBLEM = Problem(lifetime=2, lead_time=1, demand="poisson(3)", issuing="lifo", **COSTS)


def test_the_probabilities_of_each_day_and_stream():
    problem = Problem(lifetime=2, demand="poisson(2); poisson(5)", lifo_demand="poisson(1)", **COSTS)
    for day, stream, mean in ((0, None, 3), (1, None, 6), (1, "fifo", 5), (1, "lifo", 1)):
        assert problem.demand_probabilities(day, stream=stream)[:9] == pytest.approx(stats.poisson(mean).pmf(range(9)))
    problem.demand_probabilities()[:] = 0
    assert problem.demand_probabilities().sum() == pytest.approx(1)
    assert PROBLEM.demand_probabilities(stream="fifo").tolist() == [1]
    for wrong in ({"day": 2}, {"stream": "both"}):
        with pytest.raises(ValueError, match=next(iter(wrong))):
            problem.demand_probabilities(**wrong)


def damped(level, weight, **options):
    return Rule(lambda state: max(round(level - weight * state[0] - state[1]), 0), **options)


def capped(level, cap):
    return Rule(lambda state: min(max(level - state.sum(), 0), cap))


class TestTuning:
    def test_whole_numbers_against_every_pair(self):
        tuned = tune(PROBLEM, capped, level=(0, 14), cap=(1, 8))
        pairs = itertools.product(range(15), range(1, 9))
        least = min(evaluate(PROBLEM, capped(*pair)).average_cost for pair in pairs)
        assert (tuned.method, tuned.average_cost) == ("exact", pytest.approx(least))
        assert {type(value) for value in tuned.parameters.values()} == {int}
        assert evaluate(PROBLEM, tuned).average_cost == pytest.approx(least)
        assert tuned.order([0, 0]) == tuned.policy([0, 0])

    @pytest.mark.slow
    @pytest.mark.in_ci
    def test_a_real_number_against_a_scan(self):
        tuned = tune(PROBLEM, damped, level=(0, 20), weight=(0.0, 1.0))
        pairs = itertools.product(range(5, 10), np.linspace(0, 1, 11))
        assert tuned.average_cost <= min(evaluate(PROBLEM, damped(*pair)).average_cost for pair in pairs) + 1e-9

    def test_a_built_in_policy_and_a_range_that_is_too_narrow(self):
        def make(level):
            return BaseStock(PROBLEM, level)

        assert tune(PROBLEM, make, level=(0, 1_000)).parameters == {"level": BaseStock.fit(PROBLEM).level}
        assert "At an end of its range: level" in repr(tune(PROBLEM, make, level=(0, 4)))

    @pytest.mark.slow
    def test_a_rule_with_memory_is_simulated_and_its_cost_is_of_fresh_demand(self):
        def make(level):
            return lambda state: max(level - state.sum(), 0)

        best = BaseStock.fit(PROBLEM)
        tuned = tune(PROBLEM, make, level=(round(best.level) - 1, round(best.level) + 1))
        assert (tuned.method, tuned.parameters["level"]) == ("simulate", best.level)
        assert abs(tuned.average_cost - evaluate(PROBLEM, best).average_cost) < 2 * tuned.half_width

    @pytest.mark.parametrize("ranges", [{}, {"level": 5}, {"level": (5, 1)}, {"level": (0, np.inf)}])
    def test_bad_ranges_are_named(self, ranges):
        with pytest.raises((TypeError, ValueError), match="level"):
            tune(PROBLEM, lambda level: BaseStock(PROBLEM, level), **ranges)


LEVELS = np.array([2.5, 4.0])


@numba.njit
def position(state):
    return state.sum()


def by_day(state, day):
    return max(LEVELS[day] - position(state), 0)


class TestCompiling:
    @pytest.mark.parametrize("options", [{"method": "exact"}, {"method": "simulate", "periods": 4_000}])
    def test_the_result_is_that_of_python_with_its_cuts(self, options):
        problem = PROBLEM.replace(demand="poisson(1); poisson(2)", step=0.5, max_order=3, case_pack=1)
        rules = Rule(by_day), Rule(by_day, compiled=True)
        plain, compiled = (evaluate(problem, rule, **options).to_dict() for rule in rules)
        assert compiled == plain
        assert copy.deepcopy(rules[1])([1, 0.5], day=1) == 2.5

    def test_a_corrected_mean_and_a_search(self):
        policies = {"optimal": Optimal.fit(PROBLEM), "a": damped(7, 0.5), "b": damped(7, 0.5, compiled=True)}
        result = compare(PROBLEM, policies, method="simulate", periods=2_000)
        assert result["a"].average_cost == pytest.approx(result["b"].average_cost)
        found = [tune(PROBLEM, lambda level, c=c: damped(level, 1, compiled=c), level=(6, 8)) for c in (False, True)]
        assert found[0].average_cost == found[1].average_cost

    def test_an_order_off_the_grid_is_rounded_with_one_warning(self):
        with pytest.warns(UserWarning, match="rounded") as warned:
            cost = evaluate(PROBLEM, Rule(lambda state: 2.6, compiled=True), "simulate", periods=1_000).average_cost
        assert (len(warned), cost) == (1, evaluate(PROBLEM, lambda state: 3, "simulate", periods=1_000).average_cost)

    @pytest.mark.parametrize(
        ("function", "error", "words"),
        [
            (lambda state: 2 - state.sum() ** 2, ValueError, "must be a number from 0"),
            (lambda state: state[int(state[1])] + 2, IndexError, "out of bounds"),
            (lambda state: np.random.poisson(3), UnsupportedError, "leave out compiled"),  # noqa: NPY002
        ],
    )
    def test_a_mistake_in_a_run_is_an_error(self, function, error, words):
        with pytest.raises(error, match=words):
            evaluate(PROBLEM, Rule(function, compiled=True), "simulate", periods=1_000)

    @pytest.mark.parametrize(
        ("function", "words"),
        [
            (lambda state: PROBLEM.lifetime, "'PROBLEM'.*leave out compiled=True"),
            (lambda state: state, "one number"),
            (BaseStock(PROBLEM, 3), "plain function"),
        ],
    )
    def test_what_cannot_be_compiled_gets_a_short_error(self, function, words):
        with pytest.raises(TypeError, match=words) as error:
            Rule(function, compiled=True)
        assert len(str(error.value)) < 400
