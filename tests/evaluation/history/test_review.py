"""A shop's last weeks, and the warnings that a sheet does and does not have."""

import json
import re
from pathlib import Path

import numpy as np
import openpyxl
import pandas as pd
import pytest

from evaluation.history import order_sheet
from tests.evaluation.history.test_ledger import correct, morning


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def test_a_review_adds_up_the_days_that_are_over(perish):
    morning([], lifetime=2, stock=[0])
    assert "no day that is over" in perish("review", "ledger.csv")[2]
    # Ten arrive and four sell. Of the six kept, five are found, and two of those sell. Then the shelf sells out.
    morning([4], lifetime=2, stock=[5], counted_on="2024-01-30")
    correct(1, placed=5)
    morning([4, 2], lifetime=2, stock=[0])
    correct(2, placed=5)
    morning([4, 2, 10], lifetime=2, stock=[0])
    Path("items.csv").write_text("item,price,unit_cost,salvage\nloaf,3,1,0.5\n")
    status, output, _ = perish("review", "ledger.csv", "--items", "items.csv", "--format", "json", "--report", "r.html")
    (row,) = json.loads(output)
    assert (status, row["days"], row["sold"], row["wasted"], row["days_sold_out"]) == (0, 3, 16, 3, 1)
    assert (row["count_difference"], row["profit"]) == (-1, 16 * 3 + 3 * 0.5 - 20 * 1)
    assert "Counts of loaf found 1 fewer" in Path("r.html").read_text()
    morning([4, 2, 10] + [0] * 6, lifetime=2, stock=[0])
    assert json.loads(perish("review", "ledger.csv", "--weeks", 1, "--format", "json")[1])[0]["sold"] == 10


DAYS = pd.date_range(end="2025-03-06", periods=400)  # A Thursday.


def test_a_rare_items_empty_saturdays_do_not_close_the_shop():
    rare = np.where((np.arange(400) % 3 == 0) & (DAYS.day_of_week != 5), 1, 0)
    sales = pd.DataFrame({"date": DAYS, "common": 8, "rare": rare})
    options = {"item": "rare", "lifetime": 4, "lead_time": 1, "fill_rate": 0.98, "stock": [0, 0, 0, 0]}
    (row,) = order_sheet(sales, **options)
    assert (row["order"] >= 1, row["warning"]) == (True, None)
    (row,) = order_sheet(sales.assign(common=8 * (DAYS.day_of_week != 5)), **options)
    assert (row["order"], row["expected_fill_rate"]) == (0, None)


def test_an_order_that_falls_due_on_a_closed_day_is_asked_for():
    sales = pd.DataFrame({"date": DAYS, "roll": 40})
    options = {"lifetime": 1, "lead_time": 1, "stock": [40], "price": 2, "unit_cost": 1}
    events = pd.DataFrame({"date": ["2025-03-08"], "event": ["closed"]})
    (row,) = order_sheet(sales, events=events, **options)
    assert "Sunday 2025-03-09 must be ordered on Saturday 2025-03-08" in row["warning"]
    assert order_sheet(sales, events=events, date="2025-03-08", **options)[0]["order"] == 40


def test_an_arrival_life_in_the_items_file_is_refused():
    items = pd.DataFrame({"item": ["roll"], "lifetime": 2, "stock": 0, "arrival life": "0.5;0.5"})
    with pytest.raises(ValueError, match="arrival_life"):
        order_sheet(pd.DataFrame({"date": DAYS, "roll": 40}), items)


def test_a_written_sheet_is_rounded_and_fits_a_page(perish):
    pd.DataFrame({"date": DAYS, "roll": np.random.default_rng(0).poisson(9, 400)}).to_csv("sales.csv", index=False)
    flags = ["order", "sales.csv", "--lifetime", 1, "--price", 2.1, "--unit-cost", 0.3, "--out"]
    perish(*flags, "sheet.csv")
    assert not re.search(r"\.\d{4}", Path("sheet.csv").read_text())
    perish(*flags, "sheet.xlsx")
    sheet = openpyxl.load_workbook("sheet.xlsx").active
    assert (sheet.sheet_properties.pageSetUpPr.fitToPage, sheet.page_setup.fitToHeight) == (True, 0)
