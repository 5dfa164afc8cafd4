"""Every edit of the ledger stands or is refused by name, and the stock is that of a plain shelf."""

import datetime
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evaluation.history import Sales, order_sheet
from tests.evaluation.history.test_forecast_orders import MONDAY
from tests.evaluation.history.test_ledger import PAST, PRICES, correct, morning, rows, save, ten_a_day

FIRST_DAY = MONDAY + len(PAST)
EDITABLE = ("placed", "stock", "under_way", "delivered", "use_by", "bought", "left", "wasted", "sold_out")


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def plain_shelf(lifetime, lead_time, issuing, sold, advised, facts):
    """Each morning's stock and orders under way. A unit is its number of days left, and ``facts`` are by day."""
    units = []
    arriving = {}
    mornings = []
    for day in range(len(sold) + 1):
        told = {name: text for (when, name), text in facts.items() if when == day}
        if "stock" in told:
            units = [life for life, count in enumerate(told["stock"].split("+"), 1) for _ in range(int(count))]
        if "under_way" in told:
            arriving |= dict(enumerate(map(int, told["under_way"].split("+")), day))
        stock = [units.count(life) for life in range(1, lifetime)]
        mornings.append(stock + [arriving.get(day + ahead, 0) for ahead in range(lead_time)])
        if day == len(sold):
            return mornings
        arriving[day + lead_time] = int(told.get("placed", advised.get(day, 0)) or 0)
        life = (np.datetime64(told["use_by"]) - FIRST_DAY).astype(int) - day + 1 if "use_by" in told else lifetime
        units += [life] * int(told.get("delivered", arriving.get(day, 0))) + [lifetime] * int(told.get("bought", 0))
        left = 0 if "sold_out" in told else int(told.get("left", max(len(units) - sold[day], 0)))
        units += [lifetime] * (left + sold[day] - len(units) if told.keys() & {"left", "sold_out"} else 0)
        units = sorted(units, reverse=issuing == "fifo")[:left]
        thrown_away = max(units.count(1), int(told.get("wasted", 0)))
        units = [life - 1 for life in sorted(units)[thrown_away:]]


def any_text(random, name, day, lifetime, lead_time):
    if name in ("stock", "under_way"):
        return "+".join(map(str, random.integers(0, 12, lifetime - 1 if name == "stock" else lead_time)))
    if name == "use_by":
        return str(FIRST_DAY + day + random.integers(lifetime))
    if name == "placed" and random.random() < 0.2:
        return ""
    return "yes" if name == "sold_out" else str(random.integers(15))


def through_a_spreadsheet():
    def resaved(name, cell):
        return f"{pd.Timestamp(cell):%d.%m.%Y}" if name in ("date", "use_by") and cell else cell

    save([{name.title(): resaved(name, cell) for name, cell in row.items()} for row in rows()[::-1]], delimiter=";")


@pytest.mark.slow
@pytest.mark.in_ci
@settings(max_examples=25)
@given(st.integers(1, 4), st.integers(0, 2), st.sampled_from(["fifo", "lifo"]), st.integers(0, 10**6))
def test_under_any_edits_the_stock_is_a_plain_shelfs_and_every_edit_stands(lifetime, lead_time, issuing, seed):
    Path("ledger.csv").unlink(missing_ok=True)
    random = np.random.default_rng(seed)
    options = {"lifetime": lifetime, "lead_time": lead_time, "issuing": issuing, "policy": "forecast-base-stock"}
    options["stock"] = [0] * (lifetime + lead_time - 1)
    sold = []
    facts = {}
    advised = {0: int(morning(sold, **options)["order"])}
    for _ in range(12):
        for _ in range(random.integers(4)):
            day = int(random.integers(len(sold) + 1))
            name = str(random.choice(EDITABLE))
            text = any_text(random, name, day, lifetime, lead_time)
            contradicts = {(day, "left"), (day, "sold_out")} <= {*facts, (day, name)}
            if facts and random.random() < 0.25:
                day, name = list(facts)[random.integers(len(facts))]
                del facts[day, name]
                correct(day, **{name: rows()[day]["advised"] if name == "placed" else ""})
            elif text != rows()[day][name] and not contradicts:
                facts[day, name] = text
                correct(day, **{name: text})
        if random.random() < 0.3:
            through_a_spreadsheet()
        sold += random.integers(0, 14, random.choice([0, 1, 1, 3])).tolist()
        advised[len(sold)] = int(morning(sold, **options)["order"])
        table = rows()
        found = [[int(units) for units in f"{row['stock']}+{row['under_way']}".split("+") if units] for row in table]
        assert found == plain_shelf(lifetime, lead_time, issuing, sold, advised, facts)
        assert {(day, name): table[day][name] for day, name in facts} == facts
    written = Path("ledger.csv").read_bytes()
    morning(sold, **options)
    assert Path("ledger.csv").read_bytes() == written


def three_mornings(**options):
    options = {"lead_time": 1, "stock": [2, 6, 9]} | options
    return [morning(sold, **options) for sold in ([], [4], [4, 7])][-1], options


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize("name", EDITABLE)
@pytest.mark.parametrize("day", [0, 1, 2])
@pytest.mark.parametrize("by_a_blank", [False, True])
def test_taking_an_edit_back_restores_the_file(name, day, by_a_blank):
    _, options = three_mornings()
    written = Path("ledger.csv").read_bytes()
    was = rows()[day][name]
    text = {"stock": "1+1", "use_by": FIRST_DAY + day + 1, "sold_out": "yes"}.get(name, 1)
    correct(day, **{name: text})
    morning([4, 7], **options)
    assert rows()[day][name] == str(text)
    correct(day, **{name: "" if by_a_blank and name != "placed" else was})
    morning([4, 7], **options)
    assert Path("ledger.csv").read_bytes() == written


@pytest.mark.parametrize(
    ("cells", "cause"),
    [
        ({"advised": 99}, "advised on 2024-01-30 was changed to 99.*under placed"),
        ({"sold": 1}, "sold on 2024-01-30 .*put back 7, and correct the sales file"),
        ({"issuing": "lifo"}, "issuing on 2024-01-30"),
        ({"use_by": "2024-03-01"}, "use_by on 2024-01-30 is 2024-03-01"),
        ({"left": 3, "sold_out": "yes"}, "sold out on 2024-01-30, and under left"),
        ({"written": "mine"}, "line 3: written is our copy"),
    ],
)
def test_an_edit_that_cannot_be_used_is_refused_and_stays(cells, cause):
    _, options = three_mornings()
    correct(1, **cells)
    edited = rows()
    with pytest.raises(ValueError, match=cause):
        morning([4, 7, 5], **options)
    assert rows() == edited


def test_an_edit_of_a_row_from_months_ago_stands_too():
    morning([])
    morning([0] * 70)
    correct(1, bought=5)
    morning([0] * 70)
    assert [row["wasted"] for row in rows()[:5]] == ["0", "0", "10", "5", "0"]


def test_todays_short_delivery_raises_todays_order():
    usual, options = three_mornings(stock=[0, 0, 10])
    short = float(rows()[-1]["under_way"]) - 1
    correct(2, delivered=1)
    assert morning([4, 7], **options)["order"] > usual["order"]
    morning([4, 7, 0], **options)
    assert (short > 0, rows()[-1]["stock"].split("+")[-1]) == (True, "1")


def test_a_second_run_says_that_it_replaces_the_order_and_a_dry_run_records_nothing():
    morning([])
    sent = morning([4])["order"]
    written = Path("ledger.csv").read_bytes()
    count = {"stock": [0, 0], "counted_on": "2024-01-30"}
    assert morning([4], dry_run=True, **count)["order"] == 10
    assert Path("ledger.csv").read_bytes() == written
    assert f"replaces the order of {sent:g}" in morning([4], **count)["warning"]
    correct(1, placed=f"{sent:g}")
    assert "replaces" not in (morning([4], **count)["warning"] or "")
    assert rows()[1]["placed"] == f"{sent:g}"


def steady(sold, end=None, **options):
    """The warning for a loaf that has sold ten a day."""
    quantities = np.array([10] * 28 + sold, float)
    start = MONDAY if end is None else end - len(quantities)
    sales = Sales({"loaf": quantities, "tea": np.full(len(quantities), 50.0)}, start)
    options = {"lifetime": 3, "stock": [0, 0], "holding_cost": 0.01, "issuing": "fifo"} | PRICES | options
    return order_sheet(sales, item="loaf", ledger="ledger.csv", forecaster=ten_a_day, **options)[0]["warning"] or ""


def test_an_uneventful_week_has_no_warning():
    assert [steady([10, 9, 8, 10, 7, 9, 10][:days]) for days in range(8)] == [""] * 8


def test_slips_and_silent_days_are_asked_about():
    steady([])
    assert "300 under stock on 2024-01-30" in steady([9], stock=[0, 300], counted_on="2024-01-30")
    correct(1, counted="", placed=2400)
    assert "2400 under placed on 2024-01-30" in steady([9])
    correct(1, placed=9)
    assert "sold nothing on 2024-01-30" in steady([9, 0])
    assert "count of 4 was not used, since it has no date" in steady([9, 0], stock=None, stock_total=4)


def test_counts_that_keep_falling_short_are_said():
    steady([])
    warnings = [steady([5] * day, stock=None, stock_total=3, counted_on=str(FIRST_DAY + day)) for day in (1, 2, 3)]
    assert ["counts were all below" in warning for warning in warnings] == [False, False, True]


def test_an_order_for_a_day_that_was_already_past_is_not_counted_in_silence():
    today = np.datetime64(datetime.date.today())
    steady([], today - 1)
    assert f"10 as ordered on {today - 1}, though" in steady([8], today)
    correct(0, placed="")
    assert "as ordered" not in steady([8], today)


def test_nothing_sells_on_a_day_that_the_events_call_closed():
    steady([], stock=[0, 25])
    steady([], date="2024-01-30", events=pd.DataFrame({"date": ["2024-01-29"], "event": ["closed"]}))
    assert (rows()[0]["sold"], rows()[1]["stock"]) == ("0", "25+0")


def test_a_small_leftover_that_was_counted_is_no_sell_out():
    marks = []

    def noting(sales, item, days):
        marks.append(sales.sold_out[item][-1] if sales.sold_out else None)
        return ten_a_day(sales, item, days)

    morning([])
    correct(0, placed=50)
    morning([49], forecaster=noting)
    morning([49], forecaster=noting, stock=[0, 1], counted_on="2024-01-30")
    assert marks == [True, False]


def as_version_1(own_columns):
    new = ("use_by", "bought", "written")
    save(
        [{name: cell for name, cell in row.items() if name not in new} | {"version": 1} | own_columns for row in rows()]
    )


def test_version_1_keeps_edits_that_no_run_has_seen_and_columns_whose_names_are_now_ours():
    for days in range(5):
        morning([4] * days)
    as_version_1({"Bought": "at the market"})
    correct(0, placed=11)
    correct(2, stock="0+20")
    correct(3, stock="0+1")
    morning([4] * 4)
    assert [row["stock"] for row in rows()[1:4]] == ["0+7", "0+20", "0+1"]
    assert [row["counted"] for row in rows()] == ["all", "", "ages", "ages", ""]
    assert {(row["Bought (own)"], row["bought"], row["version"]) for row in rows()} == {("at the market", "", "2")}


def test_version_1_carries_on_a_count_whose_ages_were_corrected():
    morning([], stock=[12, 0, 10], lead_time=1)
    morning([9], stock=[12, 0, 10], lead_time=1)
    as_version_1({})
    correct(0, stock="0+12")
    morning([9], stock=[12, 0, 10], lead_time=1)
    assert (rows()[1]["stock"], rows()[1]["counted"]) == ("3+10", "")
