"""The suites lost-sales and regimes, against Zipkin's figures and those of an independent solver."""

import numpy as np
import pytest

from evaluation import evaluate, lower_bound
from perish_env import instance, suite
from perish_env.problem import grid_of
from policies import BaseStock, CappedBaseStock, Externality, Myopic, Optimal, Rule

SHORT = [entry for entry in suite("lost-sales") if "optimal_cost" in entry.published]
# fmt: off
LOST_SALES_OPTIMA = [
    4.040711, 4.395295, 4.598719, 4.728525,
    5.438219, 6.093642, 6.531371, 6.835942,
    6.675744, 7.664416, 8.36251, 8.887178,
    7.835949, 9.10638, 10.038478, 10.794412,
    9.817486, 10.240212, 10.46671, 10.606501,
    14.508171, 15.502894, 16.136741, 16.57737,
    19.217903, 20.890555, 22.064538, 22.953003,
    23.865686, 26.213769, 27.963538, 29.355932,
]
# fmt: on
# Zipkin prints 21.30 and 24.00. These are from a separate Markov chain, with the geometric law in closed form.
OFF_IN_THE_LAST_DIGIT = {
    ("lost-sales/geometric-r19-l2", "myopic_cost"): 21.294796,
    ("lost-sales/geometric-r39-l1", "base_stock_cost"): 24.006637,
}
# The optimum; then, in percent, the gaps of ignoring the regime, of a level for each regime, and of the myopic policy.
REGIMES = {
    "m2-l0": (6.88518, 102.7, 1.38, 1.21),
    "m3-l0": (3.64270, 135.7, 1.05, 3.78),
    "m2-l1": (9.25868, 57.1, 16.05, 1.61),
    "m3-l0-surges": (4.74477, 141.6, 2.44, 3.92),
    "m3-l1": (4.59352, 67.6, 10.62, 2.17),
}


def test_the_sizes_of_the_suites():
    assert (len(suite("lost-sales")), len(SHORT), len(suite("regimes"))) == (56, 32, len(REGIMES))


def test_all_32_lost_sales_optima_to_their_digits():
    for entry, optimum in zip(SHORT, LOST_SALES_OPTIMA, strict=True):
        low, high = Optimal.fit(entry.problem).bounds
        assert low - 5e-7 <= optimum <= high + 5e-7
        assert round(low, 2) == entry.published["optimal_cost"]
        assert entry.computed["optimal_cost"] == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("entry", [own for own in SHORT if own.keywords["lead_time"] <= 2], ids=lambda own: own.name)
def test_zipkins_myopic_and_base_stock_costs(entry):
    for kind, name in ((Myopic, "myopic_cost"), (BaseStock, "base_stock_cost")):
        cost = evaluate(entry.problem, kind.fit(entry.problem), "exact").average_cost
        if (entry.name, name) in OFF_IN_THE_LAST_DIGIT:
            assert cost == pytest.approx(OFF_IN_THE_LAST_DIGIT[entry.name, name], abs=1e-6)
        else:
            assert round(cost, 2) == entry.published[name]


def test_capped_base_stock_reaches_its_published_cost_at_a_long_lead_time():
    (entry,) = (entry for entry in suite("lost-sales") if entry.name.endswith("poisson-r19-l6"))
    result = evaluate(entry.problem, CappedBaseStock.fit(entry.problem), "simulate")
    assert result.average_cost == pytest.approx(entry.published["capped_base_stock_cost"], abs=2 * result.half_width)


def test_the_bound_at_a_long_lead_time_is_the_optimum_of_a_shorter_one():
    (entry,) = (entry for entry in suite("lost-sales") if entry.name.endswith("geometric-r39-l10"))
    assert LOST_SALES_OPTIMA[-1] - 1e-6 <= lower_bound(entry.problem) < entry.published["general_network_cost"]


@pytest.mark.parametrize("name", REGIMES)
def test_the_optimum_and_the_gaps_among_regimes(name):
    problem = instance(f"regimes/{name}")
    optimum, blind_gap, base_stock_gap, myopic_gap = REGIMES[name]

    def gap(policy):
        return 100 * (evaluate(problem, policy, "exact").average_cost / optimum - 1)

    grid = grid_of(problem)
    blind = Optimal.fit(problem.replace(demand=np.average(grid.demand.mass, axis=0, weights=grid.chain.shares)))
    assert Optimal.fit(problem).bounds == pytest.approx((optimum, optimum), abs=5e-6)
    assert gap(Rule(lambda states: blind.orders(states), batch=True)) == pytest.approx(blind_gap, abs=0.05)
    assert gap(BaseStock.fit(problem)) == pytest.approx(base_stock_gap, abs=0.0051)
    assert gap(Myopic.fit(problem)) == pytest.approx(myopic_gap, abs=0.0051)
    assert gap(Externality.fit(problem)) < 0.7
