"""Columns that show what they are by their figures, and advice that is right."""

import json
import os
import shlex
import subprocess
import sys
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from evaluation.cli import main
from evaluation.history import order_sheet, read_sales

DAYS = pd.date_range("2025-03-03", periods=28)
RANDOM = np.random.default_rng(0)
WIDE = pd.DataFrame({"date": DAYS, **{name: RANDOM.poisson(20, 28) for name in ("bun", "pie", "tea")}})
LONG = WIDE.melt("date", var_name="item", value_name="qty")
TOTALS = WIDE.drop(columns="date").sum().to_dict()


def totals(sales):
    return {name: np.nansum(daily) for name, daily in sales.quantities.items()}


def saved(frame, folder, **options):
    frame.to_csv(folder / "sales.csv", index=False, **options)
    return folder / "sales.csv"


@pytest.mark.parametrize(
    "others",
    [
        {"zuvo": np.arange(28) + 1},
        {"zuvo": WIDE["bun"] + WIDE["tea"]},
        {"zuvo": 2.1 * WIDE["bun"] + 3.45 * WIDE["pie"] + 1.8 * WIDE["tea"]},
        {"zuvo": 2.35 * WIDE["bun"]},
        {"zuvo": DAYS.day, "kiqa": DAYS.isocalendar().week.to_numpy(), "voxu": DAYS.year},
        {"zuvo": RANDOM.normal(3, 5, 28).round(1)},
        {"avg_hum": RANDOM.uniform(60, 90, 28), "prec_mm": RANDOM.uniform(0, 5, 28), "uv": RANDOM.uniform(0, 5, 28)},
    ],
)
def test_what_is_no_item_is_left_out_by_name_unless_it_is_asked_for(others):
    sales = read_sales(WIDE.assign(**others))
    assert totals(sales) == TOTALS
    assert all(repr(name) in " ".join(sales.notes) for name in others)
    assert set(others) < set(read_sales(WIDE.assign(**others), keep=list(others)).items)


def test_an_item_that_is_weighed_or_steady_is_an_item():
    sales = read_sales(WIDE.assign(brie=RANDOM.gamma(9, 0.4, 28).round(2), standing=12))
    assert sales.items == ["brie", "bun", "pie", "standing", "tea"]


def test_a_daily_total_among_the_items_is_skipped():
    frame = WIDE.assign(zuvo=WIDE[list(TOTALS)].sum(axis=1)).melt("date", var_name="item", value_name="qty")
    assert totals(read_sales(frame)) == TOTALS


@pytest.mark.parametrize("headings", [("familia", "artículo"), ("zuvo", "kiqa")])
def test_codes_are_not_added_up_by_their_family(headings):
    family, article = headings
    codes = {"bun": 211, "pie": 305, "tea": 742}
    frame = LONG.assign(**{family: np.where(LONG["item"] == "tea", "drink", "food"), article: LONG["item"].map(codes)})
    sales = read_sales(frame.drop(columns="item"))
    assert totals(sales) == {str(codes[name]): total for name, total in TOTALS.items()}
    assert f"finer than {family!r}" in sales.notes[0]


def test_a_finer_code_beside_a_name_is_pointed_out():
    frame = pd.concat([LONG.assign(sku=LONG["item"] + size) for size in ("-1", "-2")])
    sales = read_sales(frame)
    assert sales.items == list(TOTALS)
    assert "--item-column sku" in sales.notes[0]


def test_a_name_that_changes_daily_is_no_item():
    frame = WIDE[["date", "bun"]].assign(name=[f"dish {day % 12}" for day in range(28)])
    assert totals(read_sales(frame)) == {"bun": TOTALS["bun"]}


def test_a_plan_beside_its_outcome_is_asked_about():
    level = LONG["item"].map({"bun": 1, "pie": 4, "tea": 9})
    frame = pd.DataFrame({"date": LONG["date"], "site": LONG["item"], "zuvo": 20 * level, "kiqa": LONG["qty"] * level})
    with pytest.raises(ValueError, match="may be items, or figures of each 'site'"):
        read_sales(frame)


def test_takings_alone_are_asked_about():
    with pytest.raises(ValueError, match="looks like money"):
        read_sales(LONG.assign(zuvo=(LONG["qty"] * 2.35).round(2)).drop(columns="qty"))


def test_standardised_figures_are_refused():
    with pytest.raises(ValueError, match="of its daily quantities are negative"):
        read_sales(LONG.assign(qty=(LONG["qty"] - 20) / 4.5))


def test_of_two_dates_the_full_one_is_taken():
    frame = LONG.assign(paid=LONG["date"].where(LONG.index % 2 == 0) + pd.Timedelta(days=2), printed=DAYS[-1])
    sales = read_sales(frame[["printed", "paid", "date", "item", "qty"]].rename(columns={"date": "made"}))
    assert (totals(sales), sales.columns.date) == (TOTALS, "made")


def test_the_advice_on_refunds_and_voids_gives_the_true_totals():
    refunds = LONG[::5].assign(qty=-2, status="Refund")
    voids = LONG[::7].assign(qty=3, status="Void (staff's)")
    frame = pd.concat([LONG.assign(status="Sale"), refunds, voids])
    subtracted, added = (note for note in read_sales(frame).notes if "voided or refunded" in note)
    assert "were subtracted" in subtracted
    assert "--where" not in subtracted
    _, condition = shlex.split(added.rpartition("with ")[2].removesuffix("."))
    true = frame[frame["status"] != "Void (staff's)"].groupby("item")["qty"].sum().to_dict()
    assert totals(read_sales(frame, where=[condition])) == true


@pytest.mark.parametrize(
    "form",
    [
        *("%m/%d/%Y - %a", "%m/%d/%Y 9 AM EST", "%a - %Y-%m-%d", "%d/%m/%Y 1:20 p. m.", "%d/%m/%Y 13h20"),
        *("%d.%m.%Y 13.20.05", "%Y/%m/%d 下午 1:20", "%A %d.%m.%y", "%d.%m.%Y um 13:20 Uhr", "%Y년 %m월 %d일"),
    ],
)
def test_a_date_beside_a_word_or_a_time_keeps_its_order(form):
    days = pd.date_range("2024-01-01", periods=90)
    sold = RANDOM.poisson(20, 90)
    sales = read_sales(pd.DataFrame({"date": [day.strftime(form) for day in days], "bun": sold}))
    assert (str(sales.start), sales.quantities["bun"].tolist()) == ("2024-01-01", sold.tolist())


@pytest.mark.parametrize(
    ("encoding", "names"),
    [
        *(("cp1252", [name, "loaf"]) for name in ("pão", "Brötchen", "Roll £1", "½ loaf", "Æbleskiver", "Açaí")),
        ("cp949", ["식빵", "우유", "샌드위치"]),
    ],
)
def test_western_and_korean_names_under_english_headings(tmp_path, encoding, names):
    frame = LONG.assign(item=LONG["item"].map(dict(zip(TOTALS, names, strict=False)))).dropna()
    assert set(read_sales(saved(frame, tmp_path, encoding=encoding)).items) == set(names)


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("date,item,kg\n2024-01-01,brie,3\n2024-01-02,brie,3,5\n2024-01-03,brie,4\n", "line 3 has 4 cells"),
        ("date,sku,qty\n2024-01-01,4.00638E+12,3\n2024-01-01,4.00639E+12,3\n", "rounded the code"),
        ("date,item,qty\n2024-01-01,bun,3\n2024-01-02,,3\n2024-01-03,,3\n", "most of its rows have no item"),
        ("Report\nCategory Name,Name,Sold,Modifier Name\n" + "Cakes,Bun,4,Jam\nPies,Plum,3,\n" * 4, "summary"),
    ],
)
def test_what_would_give_other_totals_is_refused(tmp_path, text, message):
    (tmp_path / "sales.csv").write_text(text)
    with pytest.raises(ValueError, match=message):
        read_sales(tmp_path / "sales.csv")


def test_a_zip_of_the_current_folder(tmp_path):
    with zipfile.ZipFile(tmp_path / "sales.zip", "w") as archive:
        archive.writestr("./sales.csv", LONG.to_csv(index=False))
    assert totals(read_sales(tmp_path / "sales.zip")) == TOTALS


class TestTheItemsFile:
    @pytest.fixture
    def check(self, tmp_path, capsys):
        def check(items, *flags):
            if isinstance(items, str):
                (tmp_path / "items").write_text(items)
            else:
                items.save(tmp_path / "items")
            command = ["check", str(saved(LONG, tmp_path)), "--items", str(tmp_path / "items"), "--format", "json"]
            status = main([*command, *flags])
            row = json.loads(capsys.readouterr().out)[0]
            assert (row["item"], row["total"], status) == ("bun", TOTALS["bun"], int(bool(row["error"])))
            return row["error"] or (row["stock"], row["under_way"])

        return check

    @pytest.mark.parametrize(
        ("text", "expected"),
        [
            ("item;lifetime;lead_time;stock;waste_cost\nbun;2;1;1,9;3,50\n", ("1.9", None)),
            ('item;lifetime;lead_time;stock;waste_cost\nbun;2;1;"1,9;2";3,50\n', ("1.9", "2")),
            ("item;lifetime;lead_time;stock;waste_cost\nbun;2;1;1,9;3.50\n", ("1", "9")),
            ("item;lifetime;stock\nbun;3;1,9\n", ("1+9", None)),
            ("item;lifetime;stock\nbun;2;1,9\n", ("1.9", None)),
            ("item,lifetime,stock\nbun,3,3;5\npie,3,1;2\ntea,3,0;0\n", ("3+5", None)),
            ("item,lifetime,stock\nbun,4,3;5;1\n", ("3+5+1", None)),
            ("item,lifetime,stock_life_1,stock_life_2\nbun,2,4,n/a\n", ("4", None)),
        ],
    )
    def test_stocks(self, check, text, expected):
        assert check(text) == expected

    @pytest.mark.parametrize(
        ("text", "message"),
        [
            ("item;lifetime;lead_time;stock\nbun;2;1;1,9\n", "one number or two"),
            ("item;lifetime;stock;price\nbun;3;3;5;2\n", "more cells than the header"),
            ("item,lifetime,stock_life_1,stock_life_2\nbun,3,n/a,6\n", "not known"),
            ("item,lifetime,stock,price\nbun,2,4,#N/A\n", "the error '#N/A'"),
        ],
    )
    def test_a_stock_that_is_in_doubt_stops_its_row(self, check, text, message):
        assert message in check(text)

    @pytest.mark.parametrize(("cell", "message"), [("#REF!", "#REF!"), ("=10+10", "NO STORED VALUE")])
    def test_an_error_in_a_workbook_is_no_stock(self, check, cell, message):
        book = openpyxl.Workbook()
        book.active.append(["item", "lifetime", "stock_life_1", "stock_life_2"])
        book.active.append(["bun", 3, 2, cell])
        assert message in check(book)

    def test_a_mistyped_shop_is_refused(self):
        items = pd.DataFrame({"item": ["bun"], "shop": ["North."], "lifetime": 1})
        with pytest.raises(ValueError, match=r"'North\.' is nearly 'North'"):
            order_sheet(LONG.assign(shop="North"), items, where=["shop=North"])


NAMES = ["Bułka", "bun\uffff", "=1+1", "a_x000D_b", "00123", "#1 seller"]


def test_any_name_comes_back_from_a_written_items_file(tmp_path, capsys):
    frame = pd.DataFrame([(day, name, 5) for day in DAYS for name in NAMES], columns=["date", "item", "qty"])
    sales = str(saved(frame, tmp_path))
    assert main(["items", sales, "--lifetime", "1", "--out", str(tmp_path / "items.xlsx")]) == 0
    openpyxl.load_workbook(tmp_path / "items.xlsx")
    windows = os.environ | {"PYTHONIOENCODING": "cp1252"}
    command = [sys.executable, "-m", "evaluation.cli", "items", sales, "--lifetime", "1"]
    (tmp_path / "items.csv").write_bytes(subprocess.run(command, capture_output=True, check=True, env=windows).stdout)
    assert "Bułka" in (tmp_path / "items.csv").read_text("utf-8-sig")
    for items in ("items.xlsx", "items.csv"):
        assert main(["check", sales, "--items", str(tmp_path / items), "--format", "json"]) == 0
        assert {row["item"]: row["lifetime"] for row in json.loads(capsys.readouterr().out)} == dict.fromkeys(NAMES, 1)


def test_an_order_sheet_that_is_written_over_keeps_its_permissions(tmp_path):
    out = tmp_path / "order.csv"
    out.touch()
    out.chmod(0o640)
    assert main(["order", str(saved(LONG, tmp_path)), "--lifetime", "1", "--out", str(out)]) == 0
    assert (out.stat().st_mode & 0o777, out.read_text()[:4]) == (0o640, "item")


@pytest.mark.parametrize("before", [0, np.nan])
def test_an_item_that_came_late_in_a_long_history_is_an_item(before):
    random = np.random.default_rng(0)
    wide = pd.DataFrame({name: random.poisson(20, 1_100).astype(float) for name in ("bun", "pie", "tea")})
    wide.loc[:1_020, "tea"] = before
    assert totals(read_sales(wide.assign(date=pd.date_range("2021-01-01", periods=1_100)))) == wide.sum().to_dict()
