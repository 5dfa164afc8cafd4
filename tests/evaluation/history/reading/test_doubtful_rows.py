"""Rows that cannot be trusted are named, and a flag settles them."""

import datetime
import decimal

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

from evaluation.history import order_sheet, read_sales

DAYS = pd.date_range("2024-01-01", periods=40)


@pytest.fixture
def read(tmp_path):
    def through_a_file(frame, **options):
        frame.to_csv(tmp_path / "sales.csv", index=False)
        return read_sales(tmp_path / "sales.csv", **options)

    return through_a_file


def till(hours=range(9, 15), days=DAYS):
    """In each hour, two loaves and one tart."""
    rows = [
        (day + pd.Timedelta(hours=hour, minutes=minute), item, units)
        for day in days
        for hour in hours
        for minute, item, units in ((0, "loaf", 2), (30, "tart", 1))
    ]
    return pd.DataFrame(rows, columns=["time", "item", "quantity"])


def daily(sales):
    return {item: set(quantities.tolist()) for item, quantities in sales.quantities.items()}


RIGHT = {"loaf": {12}, "tart": {6}}


def test_rows_with_no_date_are_counted_and_can_be_left_out(read):
    frame = pd.concat([till()[:100], till()[:17].assign(time=pd.NaT), till()[100:]])
    with pytest.raises(
        ValueError, match="line 102: it has no date: correct the 17 such rows, or give --where 'time!='"
    ):
        read(frame)
    assert daily(read(frame, where=["time!="])) == RIGHT


def test_a_stray_date_in_the_future_is_refused_and_made_up_sales_get_a_note(read):
    slip = f"{datetime.date.today().year + 30}-03-09"
    frame = pd.DataFrame({"date": [*DAYS.strftime("%Y-%m-%d"), slip], "loaf": 20})
    with pytest.raises(ValueError, match=f"line 42: it has 1 row in the future.* --where 'date!={slip}'"):
        read(frame)
    assert read(frame, where=[f"date!={slip}"]).days == 40
    assert "in the future" in read(frame.assign(date=pd.date_range(slip, periods=41))).notes[0]


@pytest.mark.parametrize("is_sorted", [False, True])
def test_exports_that_overlap(read, is_sorted):
    frame = pd.concat([till(), till(days=DAYS[-10:])])
    frame = frame.sort_values("time") if is_sorted else frame
    for source in (read, lambda frame, **options: read_sales(frame, **options)):
        with pytest.raises(ValueError, match="twice on 10 days from 2024-01-31"):
            source(frame)
        assert daily(source(frame, repeated_rows="drop")) == RIGHT
        assert daily(source(frame, repeated_rows="add"))["loaf"] == {12, 24}


def test_equal_rows_of_a_till_with_no_times_are_sales(read):
    counts = np.random.default_rng(0).poisson(2, (1_000, 2))
    days = pd.date_range("2020-01-01", periods=1_000)
    rows = [(day, item) for day, pair in zip(days, counts, strict=True) for item in np.repeat(["loaf", "tart"], pair)]
    sales = read(pd.DataFrame(rows, columns=["date", "item"]), count_rows=True)
    assert np.nansum(sales.quantities["loaf"]) == counts[:, 0].sum()


def test_weekly_totals_with_one_date_off(read):
    dates = pd.date_range("2023-01-01", periods=40, freq="7D") + pd.to_timedelta(
        np.where(np.arange(40) == 20, 1, 0), "D"
    )
    with pytest.raises(ValueError, match="a week or more apart"):
        read(pd.DataFrame({"date": dates, "kefir": 700}))


def test_an_item_in_two_units_fails_alone(read):
    frame = till()
    frame["unit"] = np.where(frame.index % 10, "kg", "g")
    sales = read(frame)
    assert ("'g', 'kg'" in sales.errors["loaf"], daily(sales)) == (True, {"tart": {6}})
    assert daily(read(frame, ignore_column=["un*"])) == RIGHT


@pytest.mark.parametrize("cells", [pd.Timestamp("1900-02-09"), "several", ""])
def test_a_quantity_that_cannot_be_read_is_never_one_a_row(read, cells):
    with pytest.raises(ValueError, match=r"'quantity' holds .* --count-rows"):
        read(till().assign(quantity=cells))


def test_a_day_that_ends_after_midnight(read):
    frame = till(hours=range(20, 26))
    assert "--day-ends 02:00" in " ".join(read(frame).notes)
    sales = read(frame, day_ends="04:00")
    assert (daily(sales), sales.days, sales.ends_at) == (RIGHT, 40, None)
    assert read(frame[:-7], day_ends="04:00").ends_at == "22:00"
    with pytest.raises(ValueError, match="from 00:00 to 12:00"):
        read(frame, day_ends="late")


def test_several_sheets_are_one_history_if_their_headings_agree(tmp_path):
    with pd.ExcelWriter(tmp_path / "sales.xlsx") as book:
        till(days=DAYS[:20]).to_excel(book, sheet_name="early", index=False)
        till(days=DAYS[20:]).to_excel(book, sheet_name="late", index=False, startrow=2)
        till().iloc[:, ::-1].to_excel(book, sheet_name="turned", index=False)
    sales = read_sales(tmp_path / "sales.xlsx", sheet=["early", "late"])
    assert (daily(sales), sales.days) == (RIGHT, 40)
    with pytest.raises(ValueError, match="different headings"):
        read_sales(tmp_path / "sales.xlsx", sheet=["early", "turned"])


@pytest.mark.parametrize("day", [20, 37])
def test_an_item_is_followed_by_its_code_through_a_new_name_and_keeps_its_ledger(read, day, tmp_path):
    frame = till()
    frame["sku"] = np.where(frame["item"] == "loaf", "K1", "K2")
    options = {"item": "K1", "ledger": tmp_path / "ledger.csv", "lifetime": 2, "stock": [0], "price": 2, "unit_cost": 1}
    order_sheet(frame[frame["time"] < DAYS[day]], **options)
    frame.loc[(frame["item"] == "loaf") & (frame["time"] >= DAYS[day]), "item"] = "big loaf"
    sales = read(frame)
    assert daily(sales) == {"big loaf": {12}, "tart": {6}}
    assert sales.find("K1") == sales.find("loaf") == "big loaf"
    assert len(read(frame, ignore_column=["sku"]).items) == 3
    order_sheet(frame, **options)
    assert pd.read_csv(options["ledger"])["item"].tolist() == ["big loaf"] * (41 - day)


def test_flags_are_no_items_and_the_only_item_is_found_by_its_name(read):
    assert read(pd.DataFrame({"date": DAYS, "QTY_A": DAYS.day % 9 + 3, "PROMO_A": DAYS.day % 2})).items == ["QTY_A"]
    assert read(pd.DataFrame({"date": DAYS, "jenis": "klepon", "n": DAYS.day % 9}), keep=["Klepon"]).items == ["klepon"]


def test_sales_at_a_reduced_price_leave_the_shelf_and_are_no_demand():
    full = till().assign(price=4.0)
    frame = pd.concat([full, till(hours=[18]).assign(price=1.0, quantity=9)])
    sales = read_sales(frame)
    assert (daily(sales)["loaf"], set(sales.reduced["loaf"])) == ({21}, {9})
    options = {"item": "loaf", "lifetime": 1, "price": 4, "unit_cost": 1}
    assert order_sheet(frame, **options)[0]["order"] == order_sheet(full, **options)[0]["order"] == 12
    assert order_sheet(frame, ignore_column=["price"], **options)[0]["order"] == 21


def test_a_timestamp_marks_the_day_that_sold_out():
    frame = pd.DataFrame({"date": DAYS, "loaf": 20, "out": (DAYS + pd.Timedelta(hours=14)).where(DAYS.day == 7)})
    assert np.flatnonzero(read_sales(frame, sold_out_column="out").sold_out["loaf"]).tolist() == [6, 37]


def test_parquet_in_its_newer_forms(tmp_path):
    frame = till().assign(quantity=lambda frame: frame["quantity"].map(decimal.Decimal))
    forms = [
        (pa.Table.from_pandas(frame), {"use_dictionary": False, "column_encoding": {"item": "DELTA_BYTE_ARRAY"}}),
        (pa.Table.from_pandas(till().convert_dtypes(dtype_backend="pyarrow")), {}),
    ]
    for table, options in forms:
        pq.write_table(table, tmp_path / "sales.parquet", **options)
        assert daily(read_sales(tmp_path / "sales.parquet")) == RIGHT
