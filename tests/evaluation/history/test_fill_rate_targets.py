"""A target for the fill rate in an order, a sheet and a backtest."""

import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from evaluation import compare_at_fill_rate, evaluate
from evaluation.history import Sales, backtest, forecast_demand, order_sheet, sales_environments
from evaluation.history.shelves.days import with_leftovers
from perish_env import Cycle, Problem
from policies import BaseStock, Optimal, Rule, load
from policies.scenario_targets import TargetRule
from tests.evaluation.history.test_forecast_orders import MONDAY

UNITS = np.arange(80)
POISSON = stats.poisson(20)
SOLD = np.append(0, np.cumsum(POISSON.sf(UNITS)))  # The expected sales of each order.


def known(mean):
    """A forecaster who knows that demand is Poisson."""
    quantiles = stats.poisson(mean).ppf((np.arange(1024) + 0.5) / 1024)
    return lambda sales, item, days: np.random.default_rng(0).permuted(np.tile(quantiles, (days, 1)), axis=1).T


def history(days=200, mean=20, names=("loaf",)):
    generator = np.random.default_rng(3)
    return Sales({name: generator.poisson(mean, days).astype(float) for name in names}, MONDAY)


def write(sales):
    pd.DataFrame({"date": MONDAY + np.arange(sales.days), **sales.quantities}).to_csv("sales.csv", index=False)


@pytest.mark.parametrize("policy", ["forecast", "forecast-base-stock"])
@pytest.mark.parametrize("target", [0.8, 0.9, 0.95, 0.98])
def test_a_newsvendor_orders_the_least_that_meets_it_with_no_price_and_no_cost(target, policy):
    (row,) = order_sheet(history(), lifetime=1, fill_rate=target, forecaster=known(20), policy=policy)
    order = int(np.argmax(target <= SOLD / 20))
    assert (row["order"], row["expected_fill_rate"]) == (order, pytest.approx(SOLD[order] / 20, abs=1e-3))
    assert (row["fill_rate_target"], row["target_cost_per_week"]) == (target, None)
    assert "Took" not in (row["warning"] or "")


@pytest.mark.parametrize("issuing", ["fifo", "lifo"])
@pytest.mark.parametrize("target", [0.8, 0.99])
def test_with_prices_it_says_what_the_target_costs_a_week(target, issuing):
    keywords = {"lifetime": 1, "price": 3, "unit_cost": 2, "issuing": issuing}
    (row,) = order_sheet(history(), fill_rate=target, forecaster=known(20), **keywords)
    profits = 3 * SOLD - 2 * np.arange(SOLD.size)
    assert row["most_profitable_order"] == profits.argmax()
    assert row["target_cost_per_week"] == pytest.approx(7 * (profits.max() - profits[int(row["order"])]), rel=0.03)


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize(
    "keywords",
    [
        {"lifetime": 2, "lead_time": 1},
        {"lifetime": 3, "issuing": "lifo"},
        {"lifetime": 3, "fixed_order_cost": 3, "holding_cost": 0.1},
        {"lifetime": 3, "case_pack": 2, "lead_time": 1},
    ],
    ids=str,
)
def test_the_rule_meets_its_target_exactly_scored_and_is_near_the_least_cost_for_that_rate(keywords):
    keywords = {"holding_cost": 0, "waste_cost": 1, "shortage_cost": 0} | keywords
    # Near a tie, the scenarios' days order differently by chance. So the exact chain goes through all of them.
    problem = Problem(demand=Cycle(["poisson(5)"] * 7), **keywords)
    scenarios = known(5)(None, None, 7)
    rule = TargetRule(0.95, **keywords)
    rule.tune(scenarios)
    result = evaluate(problem, Rule(lambda state, day: rule.order(state, np.roll(scenarios, -day, axis=1))), "exact")
    assert result.fill_rate == pytest.approx(rule.aim.fill_rate, abs=0.004)
    assert rule.aim.fill_rate >= 0.95
    rivals = compare_at_fill_rate(problem, {"optimal": Optimal.fit, "level": BaseStock.fit}, result.fill_rate)
    least, base_stock = (row["cost_at_target"] for row in rivals.to_rows())
    # Under LIFO it is a level rule, which the manual puts at 16% above the optimum here.
    assert least <= result.average_cost < (base_stock if "issuing" in keywords else 1.1 * least)


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize("closed_loop", [False, True])
@pytest.mark.parametrize("keywords", [{"lifetime": 1}, {"lifetime": 3, "lead_time": 1, "order_days": "mon,wed,fri"}])
def test_a_backtest_reaches_the_rate_that_it_asks_for(keywords, closed_loop):
    week = np.resize([15, 15, 20, 20, 30, 40, 10], 450)
    sales = Sales({"loaf": np.random.default_rng(0).negative_binomial(15, 15 / (15 + week)).astype(float)}, MONDAY)
    result = backtest(sales, fill_rate=0.95, replay_share=0.4, closed_loop=closed_loop, step=2, **keywords)
    rows = {row["policy"]: row for row in result.to_rows()}
    assert {row["fill_rate_target"] for row in rows.values()} == {0.95}
    # Levels that differ by weekday count stock that expires before the delivery, and more of it misleads them more.
    by_weekday_levels = [] if "order_days" in keywords else ["forecast-base-stock"]
    assert "externality: Myopic" not in str(result)
    for name in ("forecast", "base-stock", *by_weekday_levels):
        assert rows[name]["fill_rate"] == pytest.approx(0.95, abs=0.025)
    assert "asked %" in str(result)
    assert "which the target implies for base stock" in str(result)


def test_a_backtest_with_prices_sets_the_target_beside_the_most_profitable_orders():
    sales = history(120, names=("loaf", "bun"))
    prices = {"lifetime": 1, "price": 2, "unit_cost": 1}
    result = backtest(sales, item_keywords={"bun": {"fill_rate": 0.9}}, fill_rate=0.99, **prices)
    rows = {row["policy"]: row for row in result.to_rows() if row["item"] == "loaf"}
    plain = next(row for row in backtest(sales, items=["loaf"], **prices).to_rows() if row["policy"] == "forecast")
    assert (rows["most-profitable"]["profit_per_week"], rows["most-profitable"]["fill_rate_target"]) == (
        pytest.approx(plain["profit_per_week"]),
        None,
    )
    lost_profit = plain["profit_per_week"] - rows["forecast"]["profit_per_week"]
    assert rows["forecast"]["target_cost_per_week"] == pytest.approx(lost_profit)
    assert lost_profit > 0
    assert "over the items" in str(result)


def test_a_target_out_of_reach_still_gets_an_order_that_is_of_use_and_says_the_most():
    keywords = {"lifetime": 2, "order_days": "mon", "fill_rate": 0.95}
    (row,) = order_sheet(history(196), stock=[0], forecaster=known(20), **keywords)
    assert "cannot be met: its limits and order days allow at most 28.5" in row["warning"]  # Two days of seven.
    assert 38 <= row["order"] <= 44
    assert "the most that any shortage cost gives is 2" in backtest(history(70), **keywords).errors["loaf"]


def test_an_item_that_stopped_selling_still_gets_its_trial():
    demand = np.append(history().quantities["loaf"], np.zeros(4))
    sales = Sales({"loaf": demand}, MONDAY, leftovers={"loaf": np.full(demand.size, 5.0)})
    assert order_sheet(sales, lifetime=1, fill_rate=0.9)[0]["order"] > 0


def test_the_items_file_takes_a_target_however_it_is_written(perish):
    write(history(names="abcdef"))
    Path("items.csv").write_text("item;lifetime;Fill rate\na;1;0,98\nb;1;98%\nc;1;97,5 %\nd;1;\ne;1;98\nf;1;1\n")
    status, output, _ = perish("order", "sales.csv", "--items", "items.csv", "--format", "json")
    rows = json.loads(output)
    assert (status, [row["fill_rate_target"] for row in rows]) == (1, [0.98, 0.98, 0.975, None, None, None])
    assert "such as 0.98 for 98%" in rows[4]["warning"]
    assert "must be below 1" in rows[5]["warning"]
    Path("items.csv").write_text("item,lifetime,fill rate (%)\na,1,98\nb,1,\n")
    rows = order_sheet("sales.csv", "items.csv", fill_rate=0.9)
    assert [row["fill_rate_target"] for row in rows] == [0.98, 0.9]
    assert perish("items", "sales.csv", "--fill-rate", "98%")[1].splitlines()[1].endswith(",0.98")


def test_a_fixed_policy_is_fitted_to_the_target_too(perish):
    write(history())
    flags = ["sales.csv", "--lifetime", 2, "--fill-rate", 0.98]
    status, _, errors = perish("order", *flags, "--save", "loaf.policy")
    policy = load("loaf.policy")
    assert (status, "for a target of 98%" in errors) == (0, True)
    assert 0.98 <= evaluate(policy.problem, policy).fill_rate < 0.99
    output = perish("order", *flags, "--stock", 3, "--price", 2, "--unit-cost", 1, "--policy", "base-stock")[1]
    assert "a week against the most profitable orders" in output


@pytest.mark.slow
@pytest.mark.in_ci
def test_the_ledger_follows_a_target_for_many_mornings(tmp_path):
    demand = history(200).quantities["loaf"]
    sold = demand.copy()
    for day in range(140, 200):
        sales = Sales({"loaf": sold[:day]}, MONDAY)
        order = order_sheet(sales, lifetime=1, fill_rate=0.95, ledger=tmp_path / "ledger.csv")[0]["order"]
        sold[day] = min(order, demand[day])
    assert sold[140:].sum() / demand[140:].sum() == pytest.approx(0.95, abs=0.025)


def test_an_environment_needs_a_cost():
    with pytest.raises(ValueError, match="leave out fill_rate"):
        sales_environments(history(), lifetime=2, fill_rate=0.9)


def test_with_a_target_a_nearly_empty_shelf_counts_as_sold_out_only_while_units_seem_to_go_missing():
    def marks(left, has_a_target=True):
        return with_leftovers(Sales({"loaf": np.full(60, 100.0)}, MONDAY), "loaf", left, has_a_target).sold_out["loaf"]

    exact = np.resize([0, 0, 3, 40.0], 60)
    assert not marks(exact)[6::4].any()
    assert (marks(exact, has_a_target=False) == (exact < 40)).all()
    losing = np.resize([5, 5, 7, 40.0], 60)
    assert (marks(losing) == (losing < 40)).all()
    assert marks(np.append(exact[:30], losing[30:]))[-4:-1].all()


def test_selling_all_of_a_few_whole_units_does_not_inflate_the_forecast():
    means = []
    for seed in range(8):
        demand = np.random.default_rng(seed).poisson(6, 400).astype(float)
        capped = Sales({"loaf": np.minimum(demand, 7)}, MONDAY, sold_out={"loaf": demand >= 7})
        means.append(forecast_demand(capped, "loaf", 7).mean() / demand.mean())
    assert np.mean(means) == pytest.approx(1, abs=0.035)
