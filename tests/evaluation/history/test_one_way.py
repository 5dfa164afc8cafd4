"""The order, the sheet, the backtest and the environments go one way, and take anyone's forecaster."""

import datetime
import json
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from evaluation.history import Sales, backtest, order_sheet, sales_environments
from perish_env import Problem
from policies import Agent, BaseStock

EXAMPLES = Path(__file__).parents[3] / "examples"
MONDAY = np.datetime64("2024-01-01")
COSTS = {"holding_cost": 0.1, "shortage_cost": 5, "waste_cost": 3}


def history(mean, days=70):
    return Sales({"loaf": np.random.default_rng(0).poisson(mean, days).astype(float)}, MONDAY)


def as_frame(sales):
    return pd.DataFrame({"date": MONDAY + np.arange(sales.days), **sales.quantities})


def test_the_sheet_in_python_is_that_of_the_command(perish):
    till, items = EXAMPLES / "till.csv", EXAMPLES / "till_items.csv"
    _, printed, _ = perish("order", till, "--items", items, "--date", "friday", "--holidays", "DE", "--format", "json")
    rows = order_sheet(till, items, date="friday", holidays="DE")
    assert rows == json.loads(printed)
    assert (
        order_sheet(till, pd.read_csv(items), date=datetime.date.fromisoformat(rows[0]["date"]), holidays="DE") == rows
    )


def test_the_sheet_takes_the_options_of_reading_and_says_what_it_skipped(caplog):
    sales = as_frame(history(20)).assign(tart=3).rename(columns={"date": "when"})
    items = pd.DataFrame({"item": ["loaf"], "lifetime": 3})
    [row] = order_sheet(sales, items, date_column="when", stock=[1.5, 2], **COSTS)
    assert [row] == order_sheet(sales, items.assign(stock="1.5 2"), **COSTS)
    assert "no row for 'tart'" in caplog.text
    with pytest.raises(TypeError, match="did you mean 'lifetime'"):
        order_sheet(sales, items, liftime=2)


def test_a_forecaster_gives_the_newsvendors_quantile():
    def uniform(sales, item, days):
        return np.tile(np.arange(100)[:, None], days)

    [row] = order_sheet(history(20), forecaster=uniform, lifetime=1, price=4, unit_cost=0.9)
    assert row["order"] == 77  # The least q with P(D ≤ q) ≥ 3.1 / 4.
    assert (row["expected_demand"], row["demand_low"], row["demand_high"]) == (49.5, 10, 90)
    assert row["shortage_chance"] == pytest.approx(0.22)


@pytest.mark.parametrize("offset", [-10, 0, 5])
def test_a_forecaster_is_asked_from_the_last_day_before_the_order(offset):
    sales = history(20)

    def day_numbers(known, item, days):
        assert known.days == min(sales.days, sales.days + offset)
        return [known.days + np.arange(days)]

    date = MONDAY + sales.days + offset
    [row] = order_sheet(sales, date=date, forecaster=day_numbers, lifetime=1, **COSTS)
    assert row["order"] == sales.days + offset


@pytest.mark.parametrize("changes", [{"lifetime": 1}, {"lifetime": 2, "lead_time": 1}])
def test_a_forecaster_that_knows_the_future_wastes_and_loses_nothing(changes):
    sales = history(20)
    future = np.append(sales.quantities["loaf"], np.full(30, 20))
    mornings = []

    def oracle(known, item, days):
        mornings.append(known.days)
        assert known.quantities[item].base is None
        assert known.quantities[item].tolist() == future[: known.days].tolist()
        known.quantities[item][:] = 0
        return future[None, known.days : known.days + days]

    result = backtest(sales, forecaster=oracle, processes=2, **COSTS, **changes).items["loaf"]
    assert mornings == list(range(mornings[0], sales.days))
    assert result.forecast_replays["forecast"].cost.max() == 0
    assert result.band[0].tolist() == result.demand.tolist()
    ours = backtest(sales, **COSTS, **changes).items["loaf"]
    for name, replay in ours.replays.items():
        assert result.replays[name].cost.tolist() == replay.cost.tolist()


def test_an_agent_keeps_the_forecast_of_its_environment():
    sales = history(20)
    training, _ = sales_environments(sales, lifetime=1, **COSTS)
    agents = {"agent": Agent(lambda observation: int(observation[0]), training)}

    def orders(**options):
        result = backtest(sales, agents=agents, lifetime=1, **COSTS, **options)
        return result.items["loaf"].forecast_replays["agent"].orders.tolist()

    assert orders(forecaster=lambda sales, item, days: np.ones((1, days))) == orders()


@pytest.mark.parametrize(
    ("answer", "cause"),
    [
        (lambda days: np.ones(days), "a row for each scenario"),
        (lambda days: np.ones((days, 50)), "a row for each scenario"),
        (lambda days: np.full((3, days), -2), "cannot be negative"),
        (lambda days: np.full((3, days), np.nan), "no NaN"),
        (lambda days: "many", "must be numbers"),
    ],
)
def test_bad_scenarios_are_refused_by_their_cause(answer, cause):
    with pytest.raises(ValueError, match=cause):
        order_sheet(history(20), forecaster=lambda sales, item, days: answer(days), lifetime=1, **COSTS)


def test_two_replacements_of_our_forecast_are_refused():
    with pytest.raises(ValueError, match="one of the two"):
        backtest(history(20), forecast=history(20), forecaster=print, lifetime=1, **COSTS)


@pytest.mark.parametrize("limit", ["max_order", "max_position"])
def test_a_limit_need_not_suit_the_step_that_was_chosen(limit):
    spread = Sales({"loaf": np.random.default_rng(0).integers(260, 500, 70).astype(float)}, MONDAY)
    result = backtest(spread, lifetime=1, **COSTS, **{limit: 255}).items["loaf"]
    assert result.problem.step == 10
    assert set(result.replays["base-stock"].orders) == {250}
    assert set(result.forecast_replays["forecast"].orders) == {255}
    assert f"{limit} 255 comes to 250" in result.notes[0]
    training, _ = sales_environments(spread, lifetime=1, **COSTS, **{limit: 255})
    assert training.problem == result.problem


def test_a_fixed_policys_shortage_chance_is_until_the_next_delivery(perish):
    problem = Problem(lifetime=4, demand="poisson(5)", order_days="mon,thu", **COSTS)
    BaseStock(problem, 16).save("policy.json")
    arguments = ("order", "--policy", "policy.json", "--stock", "0,0,0", "--date", "monday")
    [row] = json.loads(perish(*arguments, "--format", "json")[1])
    assert row["order"] == 16
    assert row["shortage_chance"] == pytest.approx(stats.poisson.sf(16, 3 * 5), abs=0.035)
    assert "in the 3 days from its arrival until the next delivery" in perish(*arguments)[1]


def test_environments_take_a_shops_words():
    training, _ = sales_environments(history(20), lifetime=2, price=4, unit_cost=1, salvage=0.5)
    problem = training.problem
    assert (problem.shortage_cost, problem.purchase_cost, problem.waste_cost, problem.holding_cost) == (4, 1, -0.5, 0)


def test_a_misspelt_policy_is_named(perish):
    status, _, error = perish("order", EXAMPLES / "generated_sales.csv", "--policy", "optmal")
    assert status != 0
    assert "did you mean 'optimal'" in error


@pytest.mark.parametrize(("option", "message"), [("decimal", "decimal mark"), ("date_order", "date order")])
def test_a_misspelt_form_is_named_though_the_sales_were_read_already(option, message):
    items = pd.DataFrame({"item": ["loaf"], "lifetime": 1})
    with pytest.raises(ValueError, match=f"{message} 'coma'"):
        order_sheet(history(20), items, **COSTS, **{option: "coma"})
