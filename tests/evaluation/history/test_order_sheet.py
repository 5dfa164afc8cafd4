import csv
import json
from pathlib import Path

import numpy as np
import openpyxl
import pytest

from evaluation.history import Sales, backtest
from tests.evaluation.history.test_forecast_orders import MONDAY, drawn, write

FORMULA = "=SUM(A1)"
PRICES = ["--price", 4, "--unit-cost", 1.5]


@pytest.fixture
def sheet(perish):
    """28 days of sales from a Monday, so the order is for a Monday."""
    write("sales.csv", loaf=[10] * 28, tart=drawn([6] * 28), **{FORMULA: [2] * 28})

    def run(items, *flags):
        Path("items.csv").write_text(items, encoding="utf-8")
        status, output, errors = perish("order", "sales.csv", "--items", "items.csv", "--format", "json", *flags)
        return status, {row["item"]: row for row in json.loads(output or "[]")}, errors

    return run


def test_a_row_is_the_single_order_and_flags_fill_what_it_leaves_out(perish, sheet):
    status, rows, _ = sheet(
        "item,lifetime,stock,price\ntart,3,1 2 3,6\nloaf,,4 5,\n", "--lifetime", 2, "--lead-time", 1, *PRICES
    )
    for item, flags in (("tart", [3, "--stock", "1,2,3", "--price", 6]), ("loaf", [2, "--stock", "4,5"])):
        output = perish(
            "order", "sales.csv", "--item", item, "--lead-time", 1, *PRICES, "--lifetime", *flags, "--format", "json"
        )[1]
        single = json.loads(output)[0]
        shared = ("order", "order_cost", "expected_demand", "shortage_chance", "expiry_chance")
        assert (status, [rows[item][key] for key in shared]) == (0, [single[key] for key in shared])
    assert rows["loaf"]["margin_per_week"] == pytest.approx(70 * 2.5, rel=0.02)


def test_an_order_is_whole_cases_and_lasts_until_the_next_delivery(sheet):
    items = 'item,stock,case pack,order days\nloaf,0,4,"mon,thu"\ntart,0,,tue\n'
    _, rows, _ = sheet(items, "--lifetime", 3, *PRICES)
    assert (rows["loaf"]["order"], rows["loaf"]["cases"]) == (32, 8)
    assert rows["loaf"]["expected_demand"] == pytest.approx(30, rel=0.02)
    assert rows["tart"]["order"] == 0
    assert rows["tart"]["warning"] is None


@pytest.mark.parametrize(
    "items",
    [
        'item,lifetime,lead_time,stock,price,unit_cost\nloaf,3,1,"1,2,3",4,1.5\n',
        "\ufeffStock count\n\nNotes;Product;Shelf life (days);Lead time;On hand;On order;Price €;Unit cost\n"
        "x; LOAF ;3 days;1;1|2;3;4,00 €;1,50\n",
        "Item\tlifetime\tleadTime\tstock_life_1\tstock_life_2\tstock_life_3\tarrives_in_0\tprice\tcost\n"
        "loaf\t3.0\t1\t1\t2\t\t3\t$4\t1.5\n",
    ],
)  # fmt: skip
def test_the_items_file_is_read_as_people_write_it(sheet, items):
    expected = sheet("item\nloaf\n", "--lifetime", 3, "--lead-time", 1, "--stock", "1,2,3", *PRICES)[1]
    assert sheet(items)[:2] == (0, expected)


@pytest.mark.parametrize(
    ("row", "message"),
    [
        ("tart,soon,0,", "lifetime must be a number"),
        ("tart,3,5,", "stock takes 2 numbers"),
        ("tart,2,,", "stock is missing"),
        ("tart,2,-1,", "stock must be at least 0"),
        ("tart,2,0,2", "salvage (2) must not be above unit_cost"),
        ("tarte,2,0,", "did you mean 'tart'"),
        ("tart,2,0,\nTart,2,1,", "it has 2 rows"),
    ],
)
def test_one_bad_row_does_not_stop_the_others(sheet, row, message):
    status, rows, errors = sheet(f"item,lifetime,stock,salvage\n{row}\nloaf,1,,\n", *PRICES)
    bad, good = rows.values()
    assert (status, bad["order"], good["order"]) == (1, None, 10)
    assert message in bad["warning"]
    assert message in errors


@pytest.mark.parametrize("suffix", ["csv", "xlsx"])
def test_a_blank_file_goes_round_and_names_stay_text(perish, sheet, suffix):
    items, out = f"blank.{suffix}", f"order.{suffix}"
    assert perish("items", "sales.csv", "--out", items, "--lifetime", 1, *PRICES)[0] == 0
    assert perish("order", "sales.csv", "--items", items, "--out", out)[0] == 0
    if suffix == "csv":
        assert list(csv.reader(Path(out).read_text().splitlines()))[1][:2] == ["'" + FORMULA, "2.0"]
    else:
        name, order = openpyxl.load_workbook(out).active[2][:2]
        assert (name.value, name.data_type, order.value) == (FORMULA, "s", 2)
    before = Path(items).read_bytes()
    for command in (["items", "sales.csv"], ["order", "sales.csv", "--items", items]):
        assert perish(*command, "--out", items)[0] == 2
    assert Path(items).read_bytes() == before


def test_a_backtest_takes_the_same_file_and_counts_in_money(perish, sheet):
    Path("items.csv").write_text("item,lifetime,case_pack,order_days\nloaf,1,4,\ntart,2,,mon wed fri\nbun,1,,\n")
    status, output, errors = perish("backtest", "sales.csv", "--items", "items.csv", *PRICES, "--format", "json")
    assert (status, "bun has no result" in errors) == (1, True)
    for row in json.loads(output):  # 12 loaves a day, of which 10 sell.
        assert row["item"] == "tart" or row["profit_per_week"] == pytest.approx(7 * (10 * 4 - 12 * 1.5))


def test_no_policy_of_a_backtest_breaks_an_order_rule():
    sales = Sales({"tart": drawn([5] * 60)}, MONDAY + 2)
    rules = {"case_pack": 3, "min_order": 5, "order_days": "mon,thu"}
    result = backtest(sales, lifetime=3, price=4, unit_cost=1, **rules).items["tart"]
    assert list(result.all_replays) == ["base-stock", "optimal", "forecast", "forecast-base-stock"]
    for replay in result.all_replays.values():
        assert set(sales.weekdays[result.days][replay.orders > 0]) == {0, 3}
        assert not np.any(replay.orders % 3)
        assert replay.lost_sales.sum() < 0.4 * result.demand.sum()


def test_many_items_fit_a_screen():
    sales = Sales({f"item {number}": np.full(20, 1.0) for number in range(21)})
    result = backtest(sales, lifetime=1, price=4, unit_cost=1)
    assert len(str(result).splitlines()) < 30
    assert len({row["item"] for row in result.to_rows()}) == 21


@pytest.mark.parametrize(
    ("flags", "message"),
    [
        (["--price", 4], "needs a unit_cost"),
        (["--unit-cost", 4], "needs a price"),
        ([*PRICES, "--shortage-cost", 3], "give one of the two"),
        (["--out", "sheet.pdf"], ".csv or .xlsx"),
    ],
)
def test_bad_flags_are_named(perish, sheet, flags, message):
    status, _, errors = perish("order", "sales.csv", "--item", "loaf", "--lifetime", 1, *flags)
    assert (status, message in errors) == (2, True)
