"""Files in the shapes that tills export. In each, 3 loaves and 1 tart sell on each of 20 days."""

import contextlib
import datetime
import gzip
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest

from evaluation.history import read_sales
from perish_env import TooLargeError

DATES = [datetime.date(2024, 3, 1) + datetime.timedelta(day) for day in range(20)]
RIGHT = {"Loaf": [3] * 20, "Tart": [1] * 20}
BY_UNIT = [("Loaf", 1), ("Tart", 1), ("Loaf", 1), ("Loaf", 1)]
BY_DAY = [("Loaf", 3), ("Tart", 1)]


def table(header, line, sales=BY_UNIT):
    """``line`` has fields: date d, item i, code c, quantity q, price p, money m, row number n, and k from 0 to 2."""
    rows = [(date, item, quantity) for date in DATES for item, quantity in sales]
    fields = [
        {"d": d, "i": i, "c": 700 + len(i) + (i == "Tart"), "q": q, "p": 2.5 + (i == "Tart"), "n": 5000 + n, "k": n % 3}
        for n, (d, i, q) in enumerate(rows)
    ]
    return "\n".join([header, *(line.format(**own, m=own["p"] * own["q"]) for own in fields)]) + "\n"


@pytest.fixture
def read(tmp_path):
    def read(content, **options):
        (tmp_path / "sales").write_bytes(content.encode() if isinstance(content, str) else content)
        return read_sales(tmp_path / "sales", **options)

    return read


def plain(sales):
    return {name: own.tolist() for name, own in sales.quantities.items()}


@pytest.mark.parametrize(
    ("header", "line", "sales", "quantity"),
    [
        ("date,item", "{d},{i}", BY_UNIT, None),
        ("Date,Time,Receipt,Item", "{d},09:1{k},{n},{i}", BY_UNIT, None),
        ("TransactionNo,Items,DateTime,Daypart", "{n},{i},{d} 09:1{k},part {k}", BY_UNIT, None),
        ("Datum,Kassenzettel,Artikel", "{d},{n},{i}", BY_UNIT, None),
        ("date,datetime,cash_type,card,money,coffee_name", "{d},{d} 09:10,pay{k},A{n},{p},{i}", BY_UNIT, None),
        ("Member_number,Date,itemDescription", "{k}{k}7,{d},{i}", BY_UNIT, None),
        ("date,item,amount", "{d},{i},{p}", BY_UNIT, None),
        ("date,table,dish,price", "{d},{k},{i},{p}", BY_UNIT, None),
        ("date,item,till,rating", "{d},{i},{k},1{k}", BY_UNIT, None),
        ("date,item,Weekdaysort", "{d},{i},{d:%w}", BY_UNIT, None),
        ("date,time,item,Station", "{d},09:1{k},{i},{k}", BY_UNIT, None),
        ("date,item,Station", "{d} 09:1{k},{i},{k}", BY_UNIT, None),
        ("date,receipt,item,Bediener", "{d},7{k},{i},{k}", BY_UNIT, None),
        ("Data,Cupom,Produto,Qtde,Valor", "{d},{n},{i},{q},{m}", BY_UNIT, "Qtde"),
        ("Name,Created at,Lineitem quantity,Lineitem name,Lineitem sku", "#{n},{d},{q},{i},S{c}", BY_UNIT,
         "Lineitem quantity"),
        ("date,item,darab,osszeg", "{d},{i},{q},{m}", [("Loaf", 3), ("Tart", 1), ("Loaf", 0)], "darab"),
        ("date,time,item,darab", "{d},09:10,{i},{q}", [("Loaf", 2), ("Tart", 1), ("Loaf", 1)], "darab"),
        ("date,product,total", "{d},{i},${p}", BY_UNIT, None),
        ("date,time,name,quantity", "{d},09:1{k},{i},{q}", BY_UNIT, "quantity"),
        ("transaction_id,transaction_date,transaction_qty,product_id,unit_price,product_category,product_detail",
         "{n},{d},{q},{c},{p},Baked,{i}", BY_UNIT, "transaction_qty"),
        ("Date,Category,Item,Qty,SKU,Net Sales,Unit,Count", "{d},Baked,{i},{q},S-{c},${m},ea,{q}", BY_UNIT, "Qty"),
        ("Order ID,Product,Quantity Ordered,Price Each,Order Date", "{n},{i},{q},{p},{d}", BY_DAY, "Quantity Ordered"),
        ("Date,Item,Qty delivered,Sold,Wasted", "{d},{i},9,{q},{k}", BY_DAY, "Sold"),
        ("Date,Item,Qty,No. sold", "{d},{i},9,{q}", BY_DAY, "No. sold"),
        ("date,variable,value", "{d},{i},{q}", BY_DAY, "value"),
        ("date,item,num_orders,price", "{d},{i},{q},{p}", BY_DAY, "num_orders"),
        ("Date,Product,Kg,Amount", "{d},{i},{q},{m}", BY_DAY, "Kg"),
        ("Date,Product,Portions,Sales", "{d},{i},{q},{m}", [("Loaf", 3), ("Tart", 1), ("Loaf", 0)], "Portions"),
        ("Date,Product,Portions,Revenue,Customers", "{d},{i},{q},{m},{n}", BY_DAY, "Portions"),
    ],
)  # fmt: skip
def test_only_a_count_of_what_sold_is_the_quantity(read, header, line, sales, quantity):
    result = read(table(header, line, sales))
    assert (plain(result), result.errors) == (RIGHT, {})
    assert result.columns.quantities == ((quantity,) if quantity else ())


def test_an_item_is_found_by_its_code_too(read):
    assert read(table("date,sku,item,qty", "{d},{c},{i},{q}")).find("705") == "Tart"


def test_rows_are_counted_on_demand_and_text_is_never_counted_in_place_of_a_quantity(read):
    assert plain(read(table("date,item,qty", "{d},{i},7"), count_rows=True)) == RIGHT
    assert "'1 pcs' is not a quantity" in read(table("date,item,qty", "{d},{i},{q} pcs")).errors["Loaf"]


@pytest.mark.parametrize("header", ["date,item,revenue", "date,item,delivered", "date,item,receipt no"])
def test_a_day_by_day_table_without_a_count_is_asked_about(read, header):
    with pytest.raises(ValueError, match="looks like a count of what was sold: set --quantity-column"):
        read(table(header, "{d},{i},{m}", BY_DAY))


def test_all_open_questions_come_in_one_message(read):
    with pytest.raises(ValueError, match=r"--quantity-column; and .*--decimal.*; and .*--date-order"):
        read("date;item;x;y\n01/02/2024;a;1.234;2\n01/02/2024;b;7;3\n01/03/2024;a;7;3\n")


def test_a_row_for_each_order_has_blanks_for_none(read):
    for days in ([f"{date} 9:0" for date in DATES], [f"{45_000 + day}." for day in range(20)]):
        lines = [f"{day}{n},Ward {n},{cells}" for day in days for n, cells in enumerate(["2,", ",1", "1,"])]
        assert plain(read("\n".join(["date,place,Loaf,Tart", *lines]))) == RIGHT


def test_weather_flags_hours_and_waste_are_no_items_unless_asked_for(read):
    others = ["Temp (°C)", "rain_mm", "is_holiday", "Opening hours", "Loaf waste", "Customers", "Loaf price", "weekend"]
    items = ["Chicken stock", "Cloud bread", "Holiday cookie", "Open sandwich", "Shop C"]
    text = table(",".join(["date", *items, *others]), "{d}" + ",{k}" * 13, BY_DAY[:1])
    sales = read(text)
    assert list(sales.quantities) == items
    assert all(repr(name) in sales.notes[0] for name in others)
    assert read(text, keep=["customers"]).find("customers") == "Customers"


def test_shops_and_voided_rows_are_pointed_out_and_where_keeps_some(read):
    rows = [f"{d},{shop},{i},{q},{void}" for d in DATES for i, q in BY_DAY for shop in "NS" for void in ("", "TRUE")]
    text = "\n".join(["date,Store,item,qty,Void?", *rows, "2024-03-21,S,Loaf,9,", "2024-03-02,N,,9,"])
    assert all(words in " ".join(read(text).notes) for words in ("2 shops", "--where 'Void?!=TRUE'", "with no item"))
    for voids in ("Void?=false", "void? != true"):
        assert plain(read(text, where=["store=n", voids])) == RIGHT
    assert plain(read(text, where=["Store=N", "Store=S", "item=Tart"])) == {"Tart": [4] * 20 + [0]}
    with pytest.raises(ValueError, match="has no 'West': it has 'N', 'S'"):
        read(text, where=["Store=West"])


def test_a_title_is_no_item_and_a_summary_is_no_history(read):
    across = ["Weekly report", "item," + ",".join(map(str, DATES)), "Breads", "Loaf" + ",3" * 20, "Tart" + ",1" * 20]
    assert plain(read("\n".join(across))) == RIGHT
    across[1] = "item," + ",".join(str(45_352 + day) for day in range(20))
    assert str(read("\n".join(across)).start) == "2024-03-01"
    with pytest.raises(ValueError, match="summary of a period"):
        read("Name,Sold\n" + "".join(f"{name},290\n" for name in ("Rye", "Plum", "Seed", "Bun", "Pie")))


@pytest.mark.parametrize(
    ("encoding", "header", "item"),
    [
        ("cp932", "日付,商品名,数量", "食パン"),
        ("cp932", "date,item,qty", "あんパン"),
        ("euc_jp", "日付,商品名,売上", "食パン"),
        ("gb18030", "日期,商品,销量", "面包"),
        ("cp950", "日期,品名,數量", "麵包"),
    ],
)
def test_east_asian_code_pages_are_pointed_to_the_flag_that_reads_them(read, encoding, header, item):
    content = table(header, "{d}," + item + ",3", BY_DAY[:1]).encode(encoding)
    assert "set --encoding" in read(content).notes[0]
    assert plain(read(content, encoding=encoding)) == {item: [3] * 20}


def test_archives_frames_parquet_and_a_stray_nul(read, tmp_path):
    text = table("date,item,qty", "{d},{i},{q}")
    with zipfile.ZipFile(tmp_path / "sales.zip", "w") as archive:
        archive.writestr("export/sales.csv", text)
        archive.writestr("__MACOSX/._sales.csv", "other")
    frame = pd.DataFrame(RIGHT, pd.DatetimeIndex(DATES, tz="Asia/Tokyo"), dtype="float32")
    long = frame.stack().rename("qty").rename_axis(["date", "item"])
    with_nul = read(text.replace("Tart", "Ta\0rt", 1))
    for sales in (
        *(read(gzip.compress(text.encode())), read_sales(tmp_path / "sales.zip"), with_nul),
        *(read_sales(source=frame), read_sales(long), read(long.reset_index().to_parquet())),
    ):
        assert (plain(sales), str(sales.start)) == (RIGHT, "2024-03-01")
    assert "line 3" in with_nul.notes[0]


@pytest.mark.parametrize("repeats", [1, 10**9])
def test_an_open_document_sheet_unless_its_rows_repeat_past_the_limit(tmp_path, repeats):
    cell = '<table:table-cell office:value-type="{}" office:{}="{}"/>'.format
    rows = [cell("string", "string-value", "date") + cell("string", "string-value", "Loaf")]
    rows += [cell("date", "date-value", date) + cell("float", "value", 3) for date in DATES]
    body = "".join(f'<table:table-row table:number-rows-repeated="{repeats}">{row}</table:table-row>' for row in rows)
    with zipfile.ZipFile(tmp_path / "sales.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml", f'<office:spreadsheet><table:table table:name="a">{body}</table:table></office:spreadsheet>'
        )
    with pytest.raises(TooLargeError) if repeats > 1 else contextlib.nullcontext():
        assert plain(read_sales(tmp_path / "sales.ods")) == {"Loaf": [3] * 20}


def test_far_formatting_is_nothing_and_a_far_value_is_refused(tmp_path):
    book = openpyxl.Workbook()
    for row in [["date", "Loaf"], *([date, 3] for date in DATES)]:
        book.active.append(row)
    book.active.cell(1_048_576, 16_000).number_format = "0.00"
    book.save(tmp_path / "sales.xlsx")
    assert plain(read_sales(tmp_path / "sales.xlsx")) == {"Loaf": [3] * 20}
    book.active.cell(1_048_576, 16_000).value = 1
    book.save(tmp_path / "sales.xlsx")
    with pytest.raises(TooLargeError, match="cells"):
        read_sales(tmp_path / "sales.xlsx")


def test_the_limits_hold_for_what_is_unpacked(read, monkeypatch):
    monkeypatch.setattr("evaluation.history.reading.loading.MAX_BYTES", 10_000)
    monkeypatch.setattr("evaluation.history.reading.table.MAX_CELLS", 10_000)
    for content in (gzip.compress(b"1\n" * 6_000), pd.DataFrame({"a": np.ones(20_000)}).to_parquet()):
        with pytest.raises(TooLargeError):
            read(content)
