"""A user's own model: its optimum and costs against closed forms and the problem's own solver, and its mistakes."""

import math
import random

import numba
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from evaluation import compare, evaluate, frontier, hindsight_bound, lower_bound, regret, run_episodes
from perish_env import Family, Model, Problem, TooLargeError, UnsupportedError, instance, model_arrays
from perish_env.modelling import kernels
from policies import BaseStock, Externality, Optimal, Rule, tune
from tests.strategies import arbitrary_rule, models, with_regimes, without_expiry

DEMAND = stats.binom(10, 0.4).pmf(range(11))


def order(state, action):
    state[0] += action[0]
    return 0.0 if state[0] <= 12 else math.inf


def sell(state, chance):
    demand = chance.draw(DEMAND)
    chance.tallies[0] += demand
    state[0] = max(state[0] - demand, -10)
    return 1.0 * max(state[0], 0) + 9.0 * max(-state[0], 0)


BACKORDERS = Model(order, [sell], start=[0], low=[-10], high=[12], actions=[21], tallies=["demand"])
IN_PYTHON = BACKORDERS.replace(compiled=False)


def newsvendor(level):
    return DEMAND @ (np.maximum(level - np.arange(11), 0) + 9 * np.maximum(np.arange(11) - level, 0))


def up_to(level):
    return Rule(lambda state: max(level - state[0], 0))


def small(decide=lambda state, action: 0.0, *events, compiled=False, **options):
    return Model(decide, list(events), **{"start": [0], "high": [3], "actions": [2]} | options, compiled=compiled)


@pytest.mark.parametrize("model", [BACKORDERS, IN_PYTHON])
def test_with_backorders_the_optimum_is_the_newsvendors(model):
    best = min(map(newsvendor, range(11)))
    optimal = Optimal.fit(model)
    assert optimal.bounds == pytest.approx([best] * 2)
    assert optimal.orders([[0], [-3], [9]]).tolist() == [6, 9, 0]
    assert Optimal.fit(model, discount=0.9).bounds == pytest.approx([10 * best] * 2)
    assert Optimal.fit(model, horizon=4).values([[0]], period=1) == pytest.approx([3 * best])
    q = optimal.q_values([1])
    assert q[:5] - optimal.values([[1]]) == pytest.approx([newsvendor(level) - best for level in range(1, 6)], abs=1e-6)
    assert np.isinf(q).tolist() == [False] * 12 + [True] * 9


def test_every_way_of_scoring_gives_the_closed_form():
    cost = newsvendor(4)
    exact = evaluate(BACKORDERS, up_to(4), discount=0.8)
    assert (exact.average_cost, exact.discounted_cost, exact.tallies) == (
        pytest.approx(cost),
        pytest.approx(5 * cost),
        {"demand": pytest.approx(4)},
    )
    assert evaluate(BACKORDERS, up_to(4), horizon=3).average_cost == pytest.approx(cost)
    for options in ({}, {"horizon": 10}):
        simulated = evaluate(BACKORDERS, up_to(4), "simulate", periods=20_000, **options)
        assert simulated.average_cost == pytest.approx(cost, abs=2 * simulated.half_width)
    optimal = Optimal.fit(BACKORDERS)
    corrected = evaluate(BACKORDERS, up_to(4).function, periods=4_000, values=optimal)
    assert (corrected.average_cost, corrected.is_corrected) == (pytest.approx(cost, rel=1e-3), True)
    for values in (None, optimal):
        assert regret(BACKORDERS, up_to(4), values=values).total == pytest.approx(cost - newsvendor(6))
    first_day = evaluate(BACKORDERS, up_to(4), discount=1e-9, start={"state": [9]})
    assert first_day.discounted_cost == pytest.approx(newsvendor(9))
    assert tune(BACKORDERS, up_to, level=(0, 12)).parameters == {"level": 6}


def test_a_seed_gives_every_policy_and_both_modes_the_same_draws():
    runs = [run_episodes(BACKORDERS, up_to(2), 50, 40), run_episodes(IN_PYTHON, up_to(9), 50, 40)]
    assert (runs[0].demand == runs[1].demand).all()
    counts = np.bincount(runs[0].demand.astype(np.int64).ravel(), minlength=11)
    assert (
        stats.chisquare([*counts[:8], counts[8:].sum()], 2000 * np.append(DEMAND[:8], DEMAND[8:].sum())).pvalue > 0.01
    )


def test_draws_within_an_event_and_of_its_repeats_are_independent():
    def toss(state, chance):
        state[0] = (4 * state[0] + 2 * chance.draw((0.5, 0.5)) + chance.draw([0.5, 0.5])) % 16
        return 0.0

    states = run_episodes(small(lambda *_: 0.0, toss, toss, high=[15]), lambda _: 0, 3_200, 1).states.ravel()
    assert stats.chisquare(np.bincount(states[1:], minlength=16)).pvalue > 0.01


@settings(max_examples=15)
@given(st.one_of(models(size=2, rules=True), with_regimes(models(size=1)), without_expiry(models(size=2))), st.data())
def test_the_model_of_a_problem_has_its_optimum_and_its_costs(reference, data):
    problem = reference.problem().replace(max_order=3)
    if problem.lifetime == 2 and not problem.lead_time and data.draw(st.booleans()):
        problem = problem.replace(arrival_life=[0.3, 0.7])
    if problem.lifetime is None:
        problem = problem.replace(max_position=5)
    model = Model.of(problem, compiled=False)
    discount = data.draw(st.sampled_from([None, 0.9]))
    optima = [Optimal.fit(each, discount=discount).bounds[0] for each in (problem, model)]
    assert optima[1] == pytest.approx(optima[0], rel=1e-6, abs=1e-7)
    rule = arbitrary_rule(data.draw(st.integers(0, 9)))
    size = problem.state_size
    own = evaluate(problem, Rule(rule))
    ours = evaluate(model, Rule(lambda state: rule(state[:size], state[size + 1] if problem.cycle_length > 1 else 0)))
    assert (ours.average_cost, ours.cut_share) == pytest.approx((own.average_cost, own.cut_share), abs=1e-7)


def test_a_compiled_model_of_a_problem_over_a_horizon_and_with_its_policies():
    costs = {"holding_cost": 1, "shortage_cost": 9, "waste_cost": 3, "purchase_cost": 2, "max_order": 3}
    problem = Problem(lifetime=2, lead_time=1, demand="poisson(1); gamma(2, 1)", step=0.5, **costs)
    model = Model.of(problem)
    result = compare(model, horizon=6)
    assert result["optimal"].average_cost == pytest.approx(Optimal.fit(problem, horizon=6).bounds[0])
    assert result.reference_is_optimal
    policy = Externality.fit(problem)
    assert evaluate(model, policy).average_cost == pytest.approx(evaluate(problem, policy).average_cost)


def test_a_profit_has_a_positive_gap_and_tallies_have_columns():
    result = compare(instance("models/markdown-m2"))
    best, simple = result.to_rows()
    assert simple["gap_percent"] == pytest.approx(100 * (1 - simple["average_cost"] / best["average_cost"]))
    assert simple["gap_percent"] > 0 > best["average_cost"]
    assert "mean waste" in str(result)
    assert "fill" not in str(result)


class TestWhatIsSaidOfAnOptimum:
    def test_a_bound_of_the_actions(self):
        with pytest.warns(UserWarning, match="decision 0 takes its last choice, 5"):
            result = compare(IN_PYTHON.replace(actions=[6]))
        assert "presses against a bound" in str(result)
        assert not Optimal.fit(IN_PYTHON.replace(actions=[6], real_limits=True)).notes

    @pytest.mark.parametrize("toll", [0, 1e4])
    def test_a_start_that_matters_also_where_the_better_part_is_dear_to_enter(self, toll):
        """From 0 one moves for good to 1, or for a toll to 2, which costs less a period."""

        def decide(state, action):
            if state[0]:
                return (0, 5.0, 4.9)[state[0]]
            state[0] = 1 + action[0]
            return toll * action[0]

        with pytest.warns(UserWarning, match=r"depends on the start. It is 4.9 .* from 4.9 to 5 "):
            optimal = Optimal.fit(small(decide))
        assert (optimal.order([0]), optimal.bounds) == (1, pytest.approx([4.9] * 2))

    def test_nothing_of_a_chain_that_is_periodic_or_slow(self):
        def turn(state, chance):
            state[0] = (state[0] + 1) % 4
            state[1] ^= chance.draw((1 - 1e-5, 1e-5) if state[1] else (1 - 3e-5, 3e-5))
            return state[0] + 8.0 * state[1]

        model = small(lambda *_: 0.0, turn, start=[0, 0], high=[3, 1])
        assert Optimal.fit(model).bounds == pytest.approx([7.5] * 2)
        assert evaluate(model, Rule(lambda _: 0)).average_cost == pytest.approx(7.5)


def test_an_action_that_is_not_allowed_gives_way_to_the_nearest_below():
    def decide(state, action):
        return math.inf if action.sum() > 3 or action[0] == 2 else 10.0 * action[0] + action[1]

    model = small(decide, actions=[4, 4])
    placed = [run_episodes(model, lambda _, each=each: each, 1, 1).order.ravel().tolist() for each in ([2, 1], [0, 9])]
    assert placed == [[1, 1], [0, 3]]
    assert "100% of its actions were not allowed" in str(compare(model, {"mine": Rule(lambda _: [2, 1])}))


def test_a_state_of_many_wide_entries_and_one_that_the_start_cannot_reach():
    def count(state, chance):
        state[4] = (state[4] + 10**8 * chance.draw((0.5, 0.5))) % (3 * 10**8)
        return state[4] / 1e8 + (state[0] == -7)

    optimal = Optimal.fit(
        small(lambda *_: 0.0, count, start=[0] * 5, low=[-(10**9)] * 5, high=[10**9] * 5), discount=0.5
    )
    assert optimal.states == 3
    assert np.diff(optimal.values([[0] * 5, [-7, 0, 0, 0, 0]])) == pytest.approx([2])


@numba.njit
def write_far_away(state):
    state[10**6] = 1


def leaves_the_bounds(state, chance):
    state[0] += 2
    return 0.0


def sums_wrongly(state, chance):
    return 1.0 * chance.draw((0.5, 0.4))


def costs_no_number(state, chance):
    return math.nan


def calls_a_wild_helper(state, chance):
    write_far_away(state)
    return 0.0


def counts_an_unnamed_tally(state, chance):
    chance.tallies[0] += 1
    return 0.0


def divides_by_zero(state, chance):
    return 1 / state[0]


MISTAKES = {
    leaves_the_bounds: r"in state \[2\], leaves the state \[4\], whose entry 0 is out of its bounds",
    sums_wrongly: r"in state \[0\], draws with probabilities that sum to 0.9",
    costs_no_number: r"in state \[0\], returns a cost of nan",
    counts_an_unnamed_tally: r"in state \[0\], raised IndexError",
    calls_a_wild_helper: r"in state \[0\], raised IndexError",
}


@pytest.mark.parametrize(
    ("event", "compiled"), [(event, compiled) for event in MISTAKES for compiled in (True, False)][:-1]
)
def test_a_mistake_names_the_event_and_the_state(event, compiled):
    model = small(lambda state, action: 0.0, event, compiled=compiled)
    for score in (Optimal.fit, lambda model: evaluate(model, lambda _: 0)):
        with pytest.raises(ValueError, match=rf"{event.__name__} \(event 1\), {MISTAKES[event]}"):
            score(model)


def test_mistakes_that_only_the_compiler_meets_are_named_in_the_users_terms():
    def returns_sometimes(state, chance):
        if state[0]:
            return 1.0

    def draws_from_a_number(state, chance):
        return chance.draw(0.5)

    its_line = draws_from_a_number.__code__.co_firstlineno + 1
    mistakes = {
        divides_by_zero: r"in state \[0\], raised FloatingPointError: divide by zero",
        returns_sometimes: "must return its cost, a number, in every case",
        draws_from_a_number: rf"in line {its_line}\.",
    }
    for event, message in mistakes.items():
        with pytest.raises((TypeError, ValueError), match=message):
            Optimal.fit(small(order, event, compiled=True))


def test_a_tuple_of_probabilities_may_mix_whole_and_real_numbers():
    model = small(order, lambda state, chance: chance.draw((0, 0.25, 0.75)), compiled=True)
    assert evaluate(model, Rule(lambda state: 0)).average_cost == pytest.approx(1.75)


def test_a_tuned_rule_gets_a_models_state_as_whole_numbers():
    model = small(order, lambda state, chance: 0.0)
    tuned = tune(model, lambda first: Rule(lambda state: [first, 0, 0, 0][state[0]]), first=(1, 1))
    assert tuned.order([0]) == 1


def test_other_mistakes():
    def refuses_all(state, action):
        return math.inf

    def uses_a_library(state, chance):
        return stats.norm.cdf(state[0])

    def returns_nothing(state, chance):
        state[0] = 1

    def interrupted(state, chance):
        raise KeyboardInterrupt

    with pytest.raises(ValueError, match=r"refuses_all allows no action in state \[0\]"):
        Optimal.fit(small(refuses_all))
    with pytest.raises(TypeError, match=r"Numba cannot compile uses_a_library: .*norm.*in line"):
        Optimal.fit(small(order, uses_a_library, compiled=True))
    with pytest.raises(TypeError, match="returns_nothing returns nothing"):
        Optimal.fit(small(order, returns_nothing, compiled=True))
    with pytest.raises(KeyboardInterrupt):
        Optimal.fit(small(order, interrupted))
    for event in (lambda *_: random.random(), lambda *_: np.random.rand()):  # noqa: NPY002
        with pytest.raises(ValueError, match=r"draw only by chance\.draw"):
            small(order, event)
    with pytest.raises(ValueError, match="a whole number from 0 up"):
        evaluate(IN_PYTHON, lambda state: -1)
    with pytest.raises(ValueError, match="must be of one length"):
        small(high=[1, 2])


def test_a_model_that_is_too_large_is_refused_with_its_size_and_can_be_simulated():
    def wander(state, chance):
        state[0] = (31 * state[0] + chance.draw(DEMAND)) % 10**9
        return 1.0

    def toss_until_heads(state, chance):
        while chance.draw((0.5, 0.5)):
            pass
        return 1.0

    with pytest.raises(TooLargeError, match=r"too large for 0.35 GB, with [\d,]+ states, .* transitions so far"):
        Optimal.fit(small(lambda state, action: 0.0, wander, high=[10**9], compiled=True), memory_limit=0.35)
    endless = small(order, toss_until_heads, compiled=True)
    with pytest.raises(TooLargeError, match=f"toss_until_heads .* {kernels.MOST_DRAWS:,} draws"):
        evaluate(endless, Rule(lambda _: 0), "exact")
    assert evaluate(endless, Rule(lambda _: 0), periods=100).average_cost == 1


@pytest.mark.parametrize(
    ("name", "call"),
    [
        ("BaseStock", BaseStock.fit),
        ("Externality", Externality.fit),
        ("lower_bound", lower_bound),
        ("hindsight_bound", hindsight_bound),
        ("frontier", frontier),
        ("model_arrays", model_arrays),
        ("Family", lambda model: Family([model])),
    ],
)
def test_what_is_only_for_a_problem_refuses_by_name(name, call):
    with pytest.raises(UnsupportedError, match=f"{name} does not support a Model"):
        call(IN_PYTHON)
