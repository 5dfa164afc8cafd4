"""The ledger, over many mornings and through a spreadsheet."""

import csv
import errno
import json
import os
import shutil
from pathlib import Path

import filelock
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evaluation.history import Sales, order_sheet
from perish_env import PerishableEnv
from tests.evaluation.history.test_forecast_orders import MONDAY, drawn, write

PRICES = {"price": 2, "unit_cost": 1}
FLAGS = ["--price", 2, "--unit-cost", 1, "--ledger", "ledger.csv", "--format", "json"]
PAST = drawn([10] * 28).tolist()
STORED = Path(__file__).parents[2] / "released" / "ledger_1"


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def rows(item=None):
    with open("ledger.csv", encoding="utf-8-sig", newline="") as file:
        return [row for row in csv.DictReader(file) if item in (None, row["item"])]


def save(table, **dialect):
    with open("ledger.csv", "w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(table[0]), **dialect)
        writer.writeheader()
        writer.writerows(table)


def correct(place, **cells):
    table = rows()
    table[place] |= {name: str(value) for name, value in cells.items()}
    save(table)


def ten_a_day(sales, item, days):
    return [[10] * days]


def morning(sold, **options):
    """The order after these further days, by a forecast of exactly ten a day."""
    options = {"lifetime": 3, "stock": [0, 0], "forecaster": ten_a_day, "holding_cost": 0.01} | PRICES | options
    return order_sheet(Sales({"loaf": np.array(PAST + sold, float)}, MONDAY), ledger="ledger.csv", **options)[0]


@pytest.mark.slow
@pytest.mark.in_ci
@settings(max_examples=12)
@given(st.integers(1, 4), st.integers(0, 2), st.sampled_from(["fifo", "lifo"]), st.integers(0, 10**6))
def test_its_stock_is_the_environments_with_skipped_repeated_and_corrected_mornings(lifetime, lead_time, issuing, seed):
    Path("ledger.csv").unlink(missing_ok=True)
    random = np.random.default_rng(seed)
    shape = {"lifetime": lifetime, "lead_time": lead_time, "issuing": issuing}
    env = PerishableEnv(history=random.integers(0, 16, 40), max_order=99, **shape)
    state = random.integers(0, 9, lifetime + lead_time - 1).tolist()
    options = shape | {"stock": state, "policy": "forecast-base-stock"}
    env.reset(options={"stock": state})
    sold, facts = [], []
    for day in range(36):
        order = 0
        if day in (0, 35) or random.random() > 0.3:
            order = morning(sold, **options)["order"]
            if random.random() < 0.3:
                order = random.integers(0, 20)
                correct(-1, placed=order)
            if random.random() < 0.3:
                morning(sold, **options)
                written = Path("ledger.csv").read_bytes()
                morning(sold, **options)
                assert Path("ledger.csv").read_bytes() == written
        observation, *_, info = env.step(int(order))
        facts.append((state, info["waste"], info["sales"] == sum([*state, order][:lifetime])))
        state = observation[: len(state)].tolist()
        sold.append(info["sales"])
    for row, (state, waste, sold_out) in zip(rows()[:-1], facts[:-1], strict=True):
        assert [float(units) for units in f"{row['stock']}+{row['under_way']}".split("+") if units] == state
        assert (float(row["wasted"]), row["sold_out"], row["counted"] in ("", "all")) == (
            waste,
            "yes" if sold_out else "no",
            True,
        )


@pytest.mark.slow
@pytest.mark.in_ci
def test_following_the_orders_does_not_lower_them():
    """Without the marks this loaf ends at 2 a day. Its newsvendor order is the median, 20."""
    demand = np.random.default_rng(0).negative_binomial(25, 25 / 45, 156).astype(float)
    sold, orders = demand[:56].tolist(), []
    for wanted in demand[56:]:
        sales = Sales({"loaf": np.array(sold)}, MONDAY)
        orders.append(order_sheet(sales, ledger="ledger.csv", lifetime=1, **PRICES)[0]["order"])
        sold.append(min(wanted, orders[-1]))
    assert 17 <= np.mean(orders[-30:]) <= 23


def test_a_shelf_that_loses_a_unit_on_some_days_is_ordered_for_as_if_we_knew_when_it_sold_out():
    sold = np.random.default_rng(0).poisson(20, 56).astype(float)
    for lost in [0, 0, 1, 0, 1] * 4 + [0]:
        order = order_sheet(Sales({"loaf": sold}, MONDAY), ledger="ledger.csv", lifetime=1, **PRICES)[0]["order"]
        sold = np.append(sold, order - lost)
    marked = Sales({"loaf": sold[:-1]}, MONDAY, sold_out={"loaf": np.arange(76) >= 56})
    assert order == order_sheet(marked, lifetime=1, **PRICES)[0]["order"]


def test_a_corrected_order_export_stock_and_mark_each_carry_on():
    assert [morning(sold)["order"] for sold in ([], [4], [4, 7])] == [10, 4, 7]
    correct(0, placed=15)
    assert morning([4, 7])["order"] == 2
    assert "worked out again from 2024-01-29" in morning([6, 7])["warning"]
    assert [row["stock"] for row in rows()] == ["0+0", "0+9", "2+4"]
    correct(1, stock="0+5")
    assert (morning([6, 7])["order"], rows()[1]["counted"], rows()[2]["stock"]) == (8, "ages", "0+2")
    correct(1, sold_out="yes")
    assert (morning([6, 7])["order"], morning([6, 7])["order"], rows()[1]["sold_out"]) == (10, 10, "yes")
    assert [row["counted"] for row in rows()] == ["all", "ages", ""]


def test_an_old_correction_of_the_export_is_followed_too():
    morning([])
    correct(0, placed=12)
    morning([12] + [0] * 50)
    morning([9] + [0] * 50)
    assert [(row["sold_out"], row["wasted"]) for row in rows()[:3]] == [("no", "0"), ("no", "0"), ("no", "3")]


def test_skipped_mornings_and_impossible_sales_are_said():
    morning([])
    row = morning([6, 3, 9])
    assert "missed 2 mornings from 2024-01-30" in row["warning"]
    assert "On 2024-01-31 it sold 9, but the ledger had only 1" in row["warning"]
    assert (row["order"], rows()[2]["sold_out"]) == (10, "")
    correct(2, placed=12)
    assert "ledger is wrong" not in morning([6, 3, 9])["warning"]
    assert rows()[-1]["stock"] == "0+4"


def test_a_stale_export_is_bridged_and_then_put_right():
    morning([])
    assert "usual sales after 2024-01-28" in morning([], date="2024-01-30")["warning"]
    morning([3])
    assert (rows()[0]["sold"], rows()[1]["stock"]) == ("3", "0+7")


@pytest.mark.parametrize(("total", "issuing", "stock"), [(9, "fifo", "1+8"), (9, "lifo", "7+2"), (17, "fifo", "9+8")])
def test_a_count_with_no_ages_is_spread_and_counts_only_on_its_day(total, issuing, stock):
    options = {"issuing": issuing, "policy": "forecast-base-stock"}
    morning([], **options)
    correct(0, placed=10)
    morning([3], **options)
    correct(1, placed=8)
    count = {"stock": None, "stock_total": total} | options
    morning([3, 0], counted_on="2024-01-29", **count)
    assert rows()[-1]["stock"] == "7+8"
    morning([3, 0], counted_on="2024-01-31", **count)
    morning([3, 0, 0], **options)
    assert (rows()[-2]["stock"], rows()[-2]["counted"]) == (stock, "total")


def test_a_count_of_the_shelf_keeps_the_ledgers_orders_under_way():
    def items(**count):
        return pd.DataFrame([{"item": "loaf", "arrives_in_0": 13, **count}])

    morning([], lead_time=1, stock=None, items=items(stock_total=0))
    row = morning([9], lead_time=1, stock=None, items=items(stock_total=3, counted_on="30.01.2024"))
    assert (rows()[1]["stock"], rows()[1]["under_way"]) == ("0+3", rows()[0]["placed"])
    assert "The orders under way are the ledger's, 7" in row["warning"]


def test_a_changed_lifetime_needs_a_count_and_an_earlier_day_is_refused():
    morning([])
    morning([4])
    written = Path("ledger.csv").read_bytes()
    with pytest.raises(ValueError, match="lifetime 3 and lead time 0, which are now 2 and 0"):
        morning([4, 5], lifetime=2, stock=[1])
    with pytest.raises(ValueError, match="has gone on to 2024-01-30"):
        morning([])
    with pytest.raises(ValueError, match="is past tomorrow"):
        morning([], date="2300-01-01")
    assert Path("ledger.csv").read_bytes() == written
    assert morning([4, 5], lifetime=2, stock=[1], counted_on="2024-01-31")["order"] == 9
    morning([4, 5, 8], lifetime=2, stock=[1])
    assert [row["stock"] for row in rows()] == ["0+0", "0+6", "1", "2"]


def test_shops_and_items_share_a_ledger_and_names_stay_text(perish):
    def run(shop, days, items):
        lines = [(MONDAY + day, name, item, 5) for day in range(days) for name in ("N", "S") for item in ("=A1", "007")]
        pd.DataFrame(lines, columns=["date", "shop", "item", "qty"]).to_csv("sales.csv", index=False)
        Path("items.csv").write_text(f"shop,item,lifetime,stock\n{items}")
        assert perish("order", "sales.csv", "--items", "items.csv", "--where", f"shop={shop}", *FLAGS)[0] == 0

    run("N", 28, "N,=A1,2,1\nS,=A1,2,4\n")
    run("S", 28, "N,=A1,2,1\nS,=A1,2,4\n,007,2,3\n")
    correct(1, item="7")  # As a spreadsheet would.
    run("S", 29, "S,=A1,2,99\nS,007,2,99\n")
    found = [(row["shop"], row["item"], row["stock"], row["sold"]) for row in rows()]
    assert found[:3] == [("N", "'=A1", "1", ""), ("S", "007", "3", "5"), ("S", "'=A1", "4", "5")]
    assert [float(stock) < 9 for *_, stock, _ in found[3:]] == [True, True]


@pytest.mark.parametrize("dates", ["%d.%m.%Y", "%m/%d/%y", "%d/%m/%Y"])
def test_it_comes_back_from_a_spreadsheet_with_the_users_notes(dates):
    days = [[], [2.5], [2.5, 3.25], [2.5, 3.25, 1], [2.5, 3.25, 1, 7]]
    for sold in days[:-1]:
        morning(sold, step=0.25)
    before = rows()
    morning(days[-1], step=0.25)
    expected = rows()
    saved = [
        {name.upper(): cell if "+" in cell else cell.replace(".", ",") for name, cell in reversed(row.items())}
        | {"DATE": pd.Timestamp(row["date"]).strftime(dates), "Remark": "rain; =cold"}
        for row in before
    ]
    save([*saved[::-1], dict.fromkeys(saved[0], "")], delimiter=";")
    morning(days[-1], step=0.25)
    assert rows() == [row | {"Remark": "rain; =cold" if row["sold"] else ""} for row in expected]


@pytest.mark.parametrize(
    ("damage", "cause"),
    [
        (lambda text: text[:-6], "line 4: version must be a whole number"),
        (lambda text: "", "it is empty"),
        (lambda text: text.replace(",0+6,", ",6,"), "line 3: stock must have 2 numbers"),
        (lambda text: text.replace(",10,10,", ",10,ten,"), "line 2: placed must be a number"),
        (lambda text: text.replace("2024-01-30", "2024-01-29"), "a second row for 2024-01-29"),
        (lambda text: text.replace("2024-01-31", "2024-02-02"), "no row for 2024-01-31"),
        (lambda text: text.replace("loaf", "4.00638E+12"), "a code in full"),
        (lambda text: text.replace(",2\n", ",3\n"), "format version 3, newer than 2"),
        (lambda text: "date,loaf\n2024-01-01,5\n", "it is no ledger"),
    ],
)
def test_a_damaged_ledger_is_named_and_never_overwritten(damage, cause):
    for sold in ([], [4], [4, 7]):
        morning(sold)
    damaged = damage(Path("ledger.csv").read_text())
    Path("ledger.csv").write_text(damaged)
    with pytest.raises(ValueError, match=f"{cause}.*left as it is"):
        morning([4, 7, 1])
    assert Path("ledger.csv").read_text() == damaged


def test_a_second_run_at_once_and_a_save_during_a_run_are_refused():
    morning([])
    with filelock.FileLock(".ledger.csv.lock"), pytest.raises(BlockingIOError, match="another run"):
        morning([4])

    def saving(sales, item, days):
        correct(0, placed=1234)
        return ten_a_day(sales, item, days)

    with pytest.raises(BlockingIOError, match="was saved while this ran"):
        morning([4], forecaster=saving)
    assert [row["placed"] for row in rows()] == ["1234"]


@pytest.mark.parametrize("point", ["fsync", "replace"])
def test_a_run_that_is_stopped_while_it_writes_loses_no_row(point, monkeypatch):
    morning([])
    written = Path("ledger.csv").read_bytes()

    def stop(*_):
        assert Path("ledger.csv").read_bytes() == written  # What a kill at this moment would leave.
        raise KeyboardInterrupt

    with monkeypatch.context() as patch:
        patch.setattr(os, point, stop)
        with pytest.raises(KeyboardInterrupt):
            morning([4])
    assert Path("ledger.csv").read_bytes() == written
    assert morning([4])["order"] == 4


@pytest.mark.parametrize("code", [errno.ENOLCK, errno.ENOTSUP, errno.EACCES])
def test_where_no_lock_can_be_had_it_warns_and_goes_on(code, monkeypatch):
    def refuse(*_, **__):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(filelock.FileLock, "acquire", refuse)
    with pytest.warns(UserWarning, match="cannot be locked"):
        morning([])
    assert len(rows()) == 1


def test_a_second_user_may_take_the_lock_and_a_killed_runs_scratch_file_goes(monkeypatch):
    morning([])
    assert Path(".ledger.csv.lock").stat().st_mode & 0o666 == 0o666
    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", lambda *_: None)
        patch.setattr(Path, "unlink", lambda *_, **__: None)
        morning([4])
    assert len(list(Path().glob(".*.part"))) == 1
    morning([4])
    assert not list(Path().glob(".*.part"))


def test_a_read_only_ledger_serves_a_dry_run_alone(monkeypatch):
    morning([])
    written = Path("ledger.csv").read_bytes()
    monkeypatch.setattr(os, "access", lambda path, _: Path(path).name != "ledger.csv")  # Root may write any file.
    with pytest.raises(PermissionError, match="read-only"):
        morning([4])
    assert morning([4], dry_run=True)["order"] == 4
    assert Path("ledger.csv").read_bytes() == written


def test_a_ledger_in_a_code_page_that_is_not_recognised_keeps_its_names():
    sales = Sales({"хлеб": np.array(PAST, float)}, MONDAY)
    order_sheet(sales, ledger="ledger.csv", lifetime=1, **PRICES)
    saved = Path("ledger.csv").read_text("utf-8-sig").encode("cp1251")
    Path("ledger.csv").write_bytes(saved)
    with pytest.raises(ValueError, match="save it as UTF-8"):
        order_sheet(sales, ledger="ledger.csv", lifetime=1, **PRICES)
    assert Path("ledger.csv").read_bytes() == saved


def test_a_loop_of_links_is_one_line(perish):
    write("sales.csv", loaf=PAST)
    os.symlink("ledger.csv", "ledger.csv")
    status, _, errors = perish("order", "sales.csv", "--stock", "1,1", *FLAGS)
    assert (status, "symbolic links" in errors) == (2, True)


def test_the_single_order_keeps_the_same_ledger_as_the_sheet(perish):
    written = []
    for way in (["--item", "loaf"], ["--out", "sheet.csv"]):
        Path("ledger.csv").unlink(missing_ok=True)
        for sold in ([], [4]):
            write("sales.csv", loaf=PAST + sold)
            status, output, errors = perish("order", "sales.csv", *way, "--lifetime", 2, "--stock", 3, *FLAGS)
        assert (status, json.loads(output)[0]["order"]) == (0, float(rows()[-1]["advised"]))
        assert "The stock is the ledger's" in errors
        written.append(Path("ledger.csv").read_bytes())
    assert written[0] == written[1]
    assert "would overwrite" in perish("order", "sales.csv", "--ledger", "sales.csv")[2]


def test_a_ledger_of_version_1_opens_whole():
    shutil.copytree(STORED, ".", dirs_exist_ok=True)
    before = rows()
    order_sheet("sales.csv", "items.csv", ledger="ledger.csv")
    after = rows()
    for old, new in zip(before[:-2], after, strict=False):
        assert old.items() <= (new | {"version": "1"}).items()
    assert [(row["stock"], row["under_way"]) for row in after[-2:]] == [("0.09+0+0", "10.72"), ("8", "")]
