"""A target for the fill rate, and the frontier."""

import dataclasses
import json
import weakref
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import optimize, stats

from evaluation import compare_at_fill_rate, evaluate, frontier, meet_fill_rate
from evaluation.output.tables import percent
from evaluation.scoring.scorer import Scorer
from evaluation.scoring.shortage_costs import ShortageCostSearch
from perish_env import Problem, TooLargeError, UnsupportedError
from policies import BaseStock, Externality, Myopic, Optimal, Rule
from tests.reference import Model
from tests.strategies import NO_DEMAND, models, with_regimes, without_expiry

PLAIN = models(rules=True, size=2)
# Without expiry, the solver's proved cap grows with the shortage cost, and the sweep goes to 3,000.
LASTING = without_expiry(PLAIN).map(lambda model: dataclasses.replace(model, max_position=model.max_position or 12))
SMALL = Problem(lifetime=2, lead_time=1, demand="poisson(3)", holding_cost=0.1, shortage_cost=1, waste_cost=2)
FLAGS = ["--lifetime", 2, "--demand", "poisson(3)"]


def point(problem, policy):
    result = evaluate(problem, policy, "exact")
    return result.fill_rate, result.average_cost - result.costs["shortage"]


def counting(fit):
    def counted(problem):
        counted.costs.append(problem.shortage_cost)
        return fit(problem)

    counted.costs = []
    return counted


def undeclared(problem):
    """A plain function, which the evaluator must simulate."""
    level = BaseStock.fit(problem).level
    return lambda state: max(level - state.sum(), 0)


@pytest.mark.slow
@pytest.mark.in_ci
@settings(max_examples=25)
@given(PLAIN | with_regimes(PLAIN) | LASTING, st.sampled_from([0.9, 0.97, 0.5, 0.995]))
def test_no_optimum_of_a_fine_sweep_meets_the_target_more_cheaply(model, target):
    problem = model.problem()
    costs = problem.purchase_cost + np.geomspace(0.01, 3000, 40)
    swept = [point(problem, Optimal.fit(problem.replace(shortage_cost=cost))) for cost in costs]
    meeting = [cost for rate, cost in swept if rate >= target]
    fit = counting(Optimal.fit)
    try:
        rate, cost = point(problem, meet_fill_rate(problem, fit, target))
    except UnsupportedError:
        assert not meeting
    else:
        assert rate >= target - 1e-9
        assert cost <= min(meeting, default=np.inf) + 1e-6
    assert len(fit.costs) <= 15


@pytest.mark.parametrize("target", [0.6, 0.9, 0.98, 0.9999])
@pytest.mark.parametrize("fit", [Optimal.fit, BaseStock.fit, Myopic.fit, Externality.fit])
def test_a_newsvendor_orders_the_least_that_meets_it(fit, target):
    problem = Problem(lifetime=1, demand="poisson(10)", holding_cost=0, shortage_cost=0, waste_cost=1, purchase_cost=2)
    rates = np.cumsum(stats.poisson(10).sf(np.arange(60))) / 10
    assert meet_fill_rate(problem, fit, target).order([]) == 1 + np.argmax(rates >= target)


@pytest.mark.parametrize("target", [0.8, 0.95])
def test_the_cost_at_the_target_is_that_of_the_constrained_linear_program(target):
    """The least other cost over all stationary policies, random ones too, from the reference model."""
    demand = (0.2, 0.3, 0.4, 0.1)
    keywords = {"lifetime": 2, "lead_time": 1, "fifo": (demand,), "lifo": (NO_DEMAND,), "max_order": 4}
    other = Model(**keywords, holding=0.3, shortage=0, waste=4, purchase=1, fixed=0.5)
    lost = Model(**keywords, holding=0, shortage=1, waste=0, purchase=0, fixed=0)
    states = [(old, new) for old in range(5) for new in range(5)]
    pairs = [(state, order) for state in states for order in range(5)]
    flows = np.zeros((len(states), len(pairs)))
    costs = np.zeros((2, len(pairs)))
    for column, (state, order) in enumerate(pairs):
        flows[states.index(state), column] += 1
        for units, chance in enumerate(demand):
            after, _ = other.period(state, order, units, 0)
            flows[states.index(tuple(after)), column] -= chance
            costs[:, column] += [chance * model.period(state, order, units, 0)[1]["cost"] for model in (other, lost)]
    allowed = (1 - target) * np.dot(demand, range(4))
    least = optimize.linprog(costs[0], costs[1:], [allowed], [*flows, np.ones(len(pairs))], [0] * len(states) + [1])
    rows = compare_at_fill_rate(
        other.problem(), {"base-stock": BaseStock.fit, "optimal": Optimal.fit}, target
    ).to_rows()
    assert (rows[0]["policy"], rows[0]["cost_at_target"]) == ("optimal", pytest.approx(least.fun, rel=1e-7))
    assert rows[1]["gap_percent"] == pytest.approx(100 * (rows[1]["cost_at_target"] / least.fun - 1), abs=1e-4)
    assert all(row["fill_rate"] >= target and row["other_cost"] >= row["cost_at_target"] for row in rows)


def test_the_problems_own_shortage_cost_plays_no_part_and_the_implied_one_gives_the_policy_again():
    policy = meet_fill_rate(SMALL, Optimal.fit, 0.95)
    assert meet_fill_rate(SMALL.replace(shortage_cost=500), Optimal.fit, 0.95).problem == policy.problem
    assert point(SMALL, Optimal.fit(policy.problem)) == point(SMALL, policy)


def test_a_target_out_of_reach_is_refused_with_the_most_that_can_be_met():
    problem = Problem(lifetime=1, demand=[0.2, 0.3, 0.5], holding_cost=0, shortage_cost=1, waste_cost=1, max_order=1)
    fit = counting(Optimal.fit)
    with pytest.raises(UnsupportedError, match=r"90% cannot be met: the most .* is 61\.53%"):  # 0.8 / 1.3
        meet_fill_rate(problem, fit, 0.9)
    assert len(fit.costs) <= 8
    assert meet_fill_rate(problem.replace(max_order=None), Optimal.fit, 1).order([]) == 2
    with pytest.raises(UnsupportedError, match=r"100% cannot be met: .* 99\.9999"):
        meet_fill_rate(SMALL.replace(lead_time=0), Optimal.fit, 1)
    with pytest.raises(UnsupportedError, match="cannot be shown to be met"):
        meet_fill_rate(SMALL, undeclared, 1, periods=2_000)


@pytest.mark.parametrize("target", [0, -0.5, 98, float("nan"), "0.9", None])
def test_a_target_is_a_share(target):
    with pytest.raises((ValueError, TypeError), match="target"):
        meet_fill_rate(SMALL, Optimal.fit, target)


def test_fits_are_functions_by_name():
    with pytest.raises(TypeError, match="dictionary by name"):
        frontier(SMALL, [Optimal.fit])
    with pytest.raises(TypeError, match="fit must be a function from a problem"):
        meet_fill_rate(SMALL, BaseStock(SMALL, 5), 0.9)


def test_a_users_fit_that_is_no_minimiser_is_searched_too():
    def by_the_cost(problem):
        return Rule(lambda state: max(int(problem.shortage_cost) - state.sum(), 0))

    problem = SMALL.replace(purchase_cost=20)  # The level that it needs lies below any cost that pays.
    levels = [level for level in range(20) if point(problem, BaseStock(problem, level))[0] >= 0.9]
    fit = counting(by_the_cost)
    assert point(problem, meet_fill_rate(problem, fit, 0.9)) == pytest.approx(
        point(problem, BaseStock(problem, levels[0]))
    )
    assert len(fit.costs) <= 15


def test_a_fit_that_is_too_large_at_a_high_cost_is_tried_at_a_lower_one():
    wanted = meet_fill_rate(SMALL, Optimal.fit, 0.6)

    def limited(problem):
        if problem.shortage_cost > limit:
            raise TooLargeError("too many states")
        return Optimal.fit(problem.replace(shortage_cost=problem.shortage_cost / 3))

    limit = 3.3 * wanted.problem.shortage_cost
    fit = counting(limited)
    assert point(SMALL, meet_fill_rate(SMALL, fit, 0.6)) == pytest.approx(point(SMALL, wanted))
    assert max(fit.costs) > limit


def test_a_search_holds_one_large_table_of_orders_at_a_time(monkeypatch):
    wanted = meet_fill_rate(SMALL, Optimal.fit, 0.95)
    monkeypatch.setattr("evaluation.scoring.shortage_costs._LARGE_TABLE", 0)
    made = []

    def fit(problem):
        assert sum(policy() is not None for policy in made) <= 1
        policy = Optimal.fit(problem)
        made.append(weakref.ref(policy))
        return policy

    assert meet_fill_rate(SMALL, fit, 0.95).problem == wanted.problem
    assert len(made) > 3
    frontier(SMALL, {"optimal": fit}, fill_rates=[0.9])


def test_simulated_fill_rates_have_intervals_that_cover_the_exact_rate():
    policy = BaseStock(SMALL, 8)
    exact = evaluate(SMALL, policy, "exact")
    assert exact.fill_rate_half_width == 0
    for values in (False, Optimal.fit(SMALL)):
        runs = [evaluate(SMALL, policy, "simulate", periods=4_000, seed=seed, values=values) for seed in range(150)]
        covered = np.mean([abs(run.fill_rate - exact.fill_rate) <= run.fill_rate_half_width for run in runs])
        assert 0.9 <= covered <= 0.99


def test_a_simulated_choice_truly_meets_the_target_and_is_confirmed_on_the_users_seed():
    target = point(SMALL, Myopic.fit(SMALL.replace(shortage_cost=5)))[0] + 5e-4  # A near miss would often seem to pass.
    met = 0
    for seed in range(20):
        policy = meet_fill_rate(SMALL, Myopic.fit, target, "simulate", periods=5_000, seed=seed)
        assert evaluate(SMALL, policy, "simulate", periods=5_000, seed=seed).fill_rate >= target
        met += point(SMALL, policy)[0] >= target
    assert met >= 19


def test_a_policy_that_fails_on_fresh_demand_gives_way_to_the_next():
    search = ShortageCostSearch(Scorer(SMALL, "simulate", 5_000), BaseStock.fit)
    scored = search._scored

    def unlucky(cost, policy, seed):
        return scored(cost, BaseStock(SMALL, 1) if seed == 0 and policy.level == first else policy, seed)

    first = meet_fill_rate(SMALL, BaseStock.fit, 0.9, "simulate", periods=5_000).level
    search._scored = unlucky
    assert search.meet(0.9).policy.level == first + 1


def test_a_simulated_cost_at_the_target_covers_the_exact_one():
    exact = compare_at_fill_rate(SMALL, {"level": BaseStock.fit}, 0.9).to_rows()[0]["cost_at_target"]
    fit = lambda problem: BaseStock(problem, 8 if problem.shortage_cost > 1 else 7)  # noqa: E731
    runs = [compare_at_fill_rate(SMALL, {"two": fit}, 0.9, "simulate", periods=4_000, seed=seed) for seed in range(60)]
    rows = [run.to_rows()[0] for run in runs]
    assert np.mean([abs(row["cost_at_target"] - exact) <= row["cost_at_target_half_width"] for row in rows]) >= 0.85


def test_a_fixed_rule_is_ranked_as_it_is_or_left_out():
    fits = {"high": lambda _: BaseStock(SMALL, 12), "low": lambda _: BaseStock(SMALL, 3), "optimal": Optimal.fit}
    result = compare_at_fill_rate(SMALL, fits, 0.9)
    _, high = result.to_rows()
    assert (high["shortage_cost"], high["cost_at_target"]) == (
        None,
        pytest.approx(point(SMALL, BaseStock(SMALL, 12))[1]),
    )
    assert "Left out low: a fill rate of 90% cannot be met" in str(result)


def test_the_frontier_holds_each_fits_own_figures_and_spans_the_usual_rates():
    fit = counting(Optimal.fit)
    result = frontier(SMALL, {"optimal": fit, "<b>$mine$": undeclared}, periods=2_000)
    rows = [row for row in result.to_rows() if row["policy"] == "optimal"]
    assert len(rows) >= 8
    assert len(fit.costs) <= 15
    assert rows[0]["fill_rate"] <= 0.8 < 0.995 <= rows[-1]["fill_rate"]
    for row in rows:
        figures = evaluate(SMALL, Optimal.fit(SMALL.replace(shortage_cost=row["shortage_cost"])))
        assert (row["fill_rate"], 2 * row["waste"]) == pytest.approx((figures.fill_rate, figures.costs["waste"]))
    slopes = np.diff([row["other_cost"] for row in rows]) / np.diff([row["fill_rate"] for row in rows])
    assert (np.diff(slopes) > -1e-6).all()
    assert result.to_rows()[-1]["fill_rate_half_width"] > 0
    assert "<b>" not in result._repr_html_()
    assert [axes.get_ylabel() for axes in result.plot().axes] == ["units wasted a period", "other cost a period"]


def test_waste_is_in_real_units():
    problem = Problem(lifetime=1, demand=[0.5, 0.5], step=10, holding_cost=0, shortage_cost=0, waste_cost=1)
    assert frontier(problem, {"optimal": Optimal.fit}).to_rows()[-1]["waste"] == pytest.approx(5)


def test_the_command_ranks_reports_and_lists(perish):
    Path("mine.py").write_text("from policies import BaseStock\ndef fit(problem):\n    return BaseStock.fit(problem)\n")
    arguments = ["compare", *FLAGS, "--policy", "mine.py:fit", "--format", "json"]
    status, output, _ = perish(*arguments, "--fill-rate", "95%", "--report", "page.html")
    rows = {row["policy"]: row for row in json.loads(output)}
    assert (status, next(iter(rows)), len(rows)) == (0, "optimal", 5)
    assert rows["mine.py:fit"] | {"policy": "base-stock"} == rows["base-stock"]
    assert all(row["fill_rate"] >= 0.95 and row["shortage_cost"] > 0 for row in rows.values())
    assert "Waste and other cost against fill rate" in Path("page.html").read_text(encoding="utf-8")
    assert len(json.loads(perish(*arguments, "--frontier")[1])) > 20


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--fill-rate", 98], "as 0.98 or as 98%"),
        (["--fill-rate", 0.9, "--discount", 0.9], "long-run averages"),
        (["--fill-rate", 0.9, "--max-order", 1], "the most that any shortage cost gives is 33."),
    ],
)
def test_the_command_refuses(perish, flags, message):
    status, _, errors = perish("compare", *FLAGS, *flags)
    assert status == 2
    assert message in " ".join(errors.split())


def test_a_percentage_is_never_rounded_up_to_what_was_not_reached():
    shares = [0.98, 0.9999997, 0.97999, 1, 0.57, 0]
    assert list(map(percent, shares)) == ["98%", "99.99997%", "97.99%", "100%", "57%", "0%"]
