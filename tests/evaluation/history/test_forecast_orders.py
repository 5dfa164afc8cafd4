"""Backtests and orders by the forecast."""

import csv
import json
import os
import warnings
from pathlib import Path

import numpy as np
import pytest

from evaluation.history import Sales, backtest, read_sales
from evaluation.history.replaying.item_results import total_rows
from perish_env.common import threads

SHARED = Path(__file__).parents[4] / "shared"
COSTS = {"holding_cost": 0.1, "shortage_cost": 5, "waste_cost": 3}
MONDAY = np.datetime64("2024-01-01")


def write(name, **columns):
    rows = zip(MONDAY + np.arange(10_000), *columns.values(), strict=False)
    Path(name).write_text("".join(",".join(map(str, row)) + "\n" for row in [["date", *columns], *rows]))


def drawn(means, seed=0):
    return np.random.default_rng(seed).poisson(means).astype(float)


@pytest.mark.parametrize("changes", [{"lifetime": 2, "lead_time": 1}, {"lifetime": 2, "issuing": "lifo"}])
@pytest.mark.parametrize("replacement", [0, 0.25, 900])
def test_a_days_sales_change_no_order_before_its_end(changes, replacement):
    days, changed_day = 400, 392  # Past a year, so that the yearly pattern is at work.
    history = {"loaf": drawn([2] * days), "tart": drawn([1] * days, 1)}
    marks = {"loaf": history["loaf"] > 3}

    def orders():
        sales = Sales(history, MONDAY, sold_out=marks)
        result = backtest(sales, replay_share=0.035, holidays="DE", **COSTS, **changes)
        return np.array([own.orders for item in result.items.values() for own in item.all_replays.values()])

    before = orders()
    history["loaf"][changed_day] = replacement
    differs = (orders() != before).any(axis=0)
    placed_by_then = changed_day - (days - 14) + 1
    assert not differs[:placed_by_then].any()
    assert differs[placed_by_then:].any()


@pytest.mark.slow
@pytest.mark.in_ci
def test_on_demand_that_is_fixed_the_forecast_is_near_the_fitted_optimum():
    sales = Sales({str(seed): drawn([6] * 1000, seed) for seed in range(3)}, MONDAY)
    total = {row["policy"]: row for row in total_rows(backtest(sales, lifetime=2, **COSTS).items.values())}
    assert total["forecast"]["average_cost"] < 1.05 * total["optimal"]["average_cost"]
    assert total["forecast"]["predicted_cost"] == pytest.approx(total["optimal"]["predicted_cost"], rel=0.1)


def test_the_total_leads_the_table_and_the_report_and_is_no_row(perish):
    write("sales.csv", loaf=drawn(np.geomspace(3, 30, 70)), tart=drawn([2] * 70))
    arguments = ["backtest", "sales.csv", "--lifetime", 1]
    rows = json.loads(perish(*arguments, "--format", "json")[1])
    names = ["base-stock", "myopic", "externality", "optimal", "forecast", "forecast-base-stock"]
    assert [(row["item"], row["policy"]) for row in rows] == [(i, name) for i in ("loaf", "tart") for name in names]
    assert len({tuple(row) for row in rows}) == 1
    assert rows[4]["saving_percent"] > 50
    lines = perish(*arguments, "--report", "report.html")[1].splitlines()
    assert lines[0] == "Total of all 2 items"
    assert lines[7].split()[:2] == ["forecast", f"{rows[4]['average_cost'] + rows[10]['average_cost']:.2f}"]
    page = Path("report.html").read_text(encoding="utf-8")
    assert page.index("Total of all 2 items") < page.index("loaf")


def order(perish, *arguments):
    status, output, errors = perish("order", "sales.csv", *arguments, "--format", "json")
    assert status == 0, errors
    return json.loads(output)[0], errors


def test_an_order_keeps_its_keys_and_a_weekday_is_its_next_occurrence(perish):
    write("sales.csv", loaf=drawn([20, 20, 20, 20, 20, 60, 20] * 10))
    saturday, _ = order(perish, "--lifetime", 1, "--date", "sat")
    assert saturday == order(perish, "--lifetime", 1, "--date", "2024-03-16")[0]
    assert saturday["order"] == round(saturday["order"]) == pytest.approx(63, abs=5)
    assert saturday["demand_low"] < saturday["expected_demand"] < saturday["demand_high"]
    distant, notes = order(perish, "--lifetime", 1, "--date", "2025-03-15")
    assert "from one fixed distribution" in notes
    assert distant == order(perish, "--lifetime", 1, "--date", "sat", "--policy", "externality-tuned")[0]
    assert distant.keys() <= saturday.keys()


def test_items_that_are_new_or_ended_and_a_closed_weekday(perish):
    loaf = [("" if day % 7 == 0 and day != 21 else 20) for day in range(98)]
    write("sales.csv", new=drawn([0] * 91 + [20] * 7), ended=drawn([20] * 53 + [0] * 45), loaf=loaf)
    assert order(perish, "--lifetime", 1, "--item", "new")[0]["order"] == pytest.approx(21, abs=5)
    for item, note in (("ended", "has not sold for 45 days"), ("loaf", "is probably closed")):
        row, notes = order(perish, "--lifetime", 1, "--item", item)
        assert row["order"] == 0
        assert note in notes


@pytest.mark.parametrize(
    "text",
    ["date,item,expected\n2024-02-26,Loaf,300\n", "Expected;Date\n300,0;26.02.2024\n", "date,loaf\n2024-02-26,300"],
)
def test_a_promotion_comes_from_a_forecast_file_of_one_row(perish, text):
    write("sales.csv", loaf=drawn([20] * 56))
    Path("mine.csv").write_text(text)
    row, notes = order(perish, "--lifetime", 1, "--forecast", "mine.csv")
    assert row["expected_demand"] == pytest.approx(300, abs=0.1)
    assert row["forecast"][1]["expected"] == pytest.approx(20, rel=0.1)
    assert "covers 1 of the 1 day" in notes


def test_a_forecast_file_for_other_items_is_refused(perish):
    write("sales.csv", loaf=drawn([20] * 56))
    Path("mine.csv").write_text("date,item,expected\n2024-02-26,tart,300\n")
    status, _, errors = perish("order", "sales.csv", "--lifetime", 1, "--forecast", "mine.csv")
    assert status == 2
    assert "none of its items is in the sales" in errors


@pytest.mark.parametrize("marks", [("false", "TRUE"), ("0", "2.5"), ("", "yes")])
def test_sold_out_marks_raise_the_order_and_the_backtest_owns_up(perish, marks):
    demand = drawn([30] * 70)
    write("sales.csv", loaf=np.minimum(demand, 30))
    unmarked = order(perish, "--lifetime", 1)[0]["expected_demand"]
    write("sales.csv", loaf=np.minimum(demand, 30), gone=[marks[int(day >= 30)] for day in demand])
    flags = ["--lifetime", 1, "--sold-out-column", "gone"]
    assert read_sales("sales.csv", sold_out_column="gone").sold_out["loaf"].tolist() == (demand >= 30).tolist()
    assert order(perish, *flags)[0]["expected_demand"] > unmarked + 1
    assert "still replays sales, which favours low orders" in perish("backtest", "sales.csv", *flags)[1]


def square(number):
    warnings.warn(f"from job {number}", stacklevel=1)
    return number**2, os.getpid()


@pytest.mark.parametrize("is_slow", [False, True])
def test_only_slow_work_is_shared_and_results_and_warnings_come_back_in_order(is_slow, monkeypatch):
    monkeypatch.setattr(threads, "_SECONDS_WORTH_SHARING", 0 if is_slow else 1e9)
    with pytest.warns(UserWarning, match="from job") as raised:
        squares, processes = zip(*threads.share("", square, range(5), 2), strict=True)
    assert squares == (0, 1, 4, 9, 16)
    assert [str(warning.message) for warning in raised] == [f"from job {number}" for number in range(5)]
    assert (processes[-1] != os.getpid()) == is_slow


@pytest.mark.slow
@pytest.mark.skipif(not SHARED.exists(), reason="the real sales are not part of the project")
@pytest.mark.parametrize(("lifetime", "lead_time", "target"), [(1, 0, 0.694), (2, 0, 0.599), (3, 1, 0.584)])
def test_real_histories_cost_less_than_the_reference_forecasts(lifetime, lead_time, target):
    with (SHARED / "reference" / "forecast.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["lifetime"] == str(lifetime)]
    ratios, covered = [], []
    for row in rows:
        sales = read_sales(SHARED / "data" / row["history"] / "sales.csv")
        (result,) = backtest(sales, items=[row["item"]], lifetime=lifetime, lead_time=lead_time, **COSTS).items.values()
        ratios.append(result.forecast_replays["forecast"].cost.mean() / float(row["fixed_base_stock"]))
        covered.extend((result.band[1] <= result.demand) & (result.demand <= result.band[2]))
    assert len(ratios) == 28
    assert np.exp(np.mean(np.log(ratios))) < 0.97 * target
    assert 0.75 <= np.mean(covered) <= 0.85
