"""What a workbook, a Parquet file or a data frame knows of its cells is kept."""

import datetime
import decimal
import zipfile

import numpy as np
import openpyxl
import pandas as pd
import pytest
import xlwt

from evaluation.history import read_sales

DAYS = pd.date_range("2024-01-01", periods=28)
LONG = pd.DataFrame(
    [(day, item, base + day.day**2 % 11) for day in DAYS for item, base in (("bun", 10), ("pie", 3))],
    columns=["date", "item", "qty"],
)
RIGHT = {item: rows["qty"].tolist() for item, rows in LONG.groupby("item")}


def plain(sales):
    return {name: daily.tolist() for name, daily in sales.quantities.items()}


def in_every_container(frame, folder):
    frame.to_csv(folder / "sales.csv")
    frame.to_excel(folder / "sales.xlsx")
    frame.to_parquet(folder / "sales.parquet")
    return [frame, *(folder / f"sales.{kind}" for kind in ("csv", "xlsx", "parquet"))]


def book_of(rows):
    book = openpyxl.Workbook()
    for row in rows:
        book.active.append(row)
    return book


@pytest.mark.parametrize(
    "frame",
    [
        LONG.set_index(["item", "date"]).sort_index(),
        LONG.pivot(index="date", columns="item", values="qty"),
        LONG.pivot(index="date", columns="item", values=["qty"]),
        LONG.groupby(["date", "item"]).agg({"qty": ["sum"]}),
    ],
)
def test_levels_of_the_index_and_of_the_labels(tmp_path, frame):
    for source in in_every_container(frame, tmp_path):
        assert plain(read_sales(source)) == RIGHT


def test_a_sum_beside_a_count_is_never_lost_to_it(tmp_path):
    halves = pd.concat([LONG.assign(qty=1), LONG.assign(qty=LONG["qty"] - 1), LONG[::3].assign(qty=0)])
    for source in in_every_container(halves.groupby(["date", "item"]).agg({"qty": ["sum", "count"]}), tmp_path):
        with pytest.raises(ValueError, match="any of 'sum', 'count' may be the quantity"):
            read_sales(source)
        assert plain(read_sales(source, quantity_column="sum")) == RIGHT


def test_labels_that_are_numbers_are_not_a_row_of_sales():
    frame = pd.DataFrame({101: [3, 4, 6], 102: [7, 5, 9]})
    assert plain(read_sales(frame)) == {"101": [3, 4, 6], "102": [7, 5, 9]}


def test_long_codes_decimals_and_nested_columns(tmp_path):
    codes = pd.array([2**53 + 1 + (row % 2) for row in range(56)], "Int64")
    frame = pd.DataFrame({"date": LONG["date"], "sku": codes, "kg": decimal.Decimal("8.125"), "tags": [["a"]] * 56})
    frame.loc[56] = [DAYS[0], pd.NA, decimal.Decimal("1.000"), []]
    frame["sku"] = pd.array([*codes, None], "Int64")
    frame.to_parquet(tmp_path / "sales.parquet")
    for source in (frame, tmp_path / "sales.parquet"):
        assert plain(read_sales(source)) == {"9007199254740993": [8.125] * 28, "9007199254740994": [8.125] * 28}


def test_a_typed_number_beside_text_with_decimal_commas(tmp_path):
    book_of([["date", "brie"], [DAYS[0], 1.234], [DAYS[1], "1.234"], [DAYS[2], "2,5"]]).save(tmp_path / "sales.xlsx")
    assert plain(read_sales(tmp_path / "sales.xlsx")) == {"brie": [1.234, 1234, 2.5]}


@pytest.mark.parametrize(("cell", "named"), [("#DIV/0!", "#DIV/0!"), ("=B2+1", "NO STORED VALUE")])
@pytest.mark.parametrize("line", [5, 29])
def test_an_error_is_neither_a_blank_nor_zero(tmp_path, cell, named, line):
    book = book_of([["date", "bun", "pie"], *([day, 5, 7] for day in DAYS)])
    book.active.cell(line, 3, cell)
    book.create_sheet("Notes", 0)
    book.save(tmp_path / "sales.xlsx")
    sales = read_sales(tmp_path / "sales.xlsx")
    assert list(sales.quantities) == ["bun"]
    assert f"line {line}" in sales.errors["pie"]
    assert named in sales.errors["pie"]


def test_errors_and_merged_cells_of_an_old_workbook(tmp_path):
    book = xlwt.Workbook()
    sheet = book.add_sheet("Sales")
    for column, heading in enumerate(["item", "date", "qty"]):
        sheet.write(0, column, heading)
    for top, item in ((1, "bun"), (8, "pie")):
        sheet.write_merge(top, top + 6, 0, 0, item)
        for day in range(7):
            sheet.write(top + day, 1, f"2024-01-0{day + 1}")
            if top + day == 9:
                sheet.row(9).set_cell_error(2, "#REF!")
            else:
                sheet.write(top + day, 2, 4)
    book.save(tmp_path / "sales.xls")
    sales = read_sales(tmp_path / "sales.xls")
    assert plain(sales) == {"bun": [4] * 7}
    assert "line 10: '#REF!'" in sales.errors["pie"]


def test_errors_and_merged_cells_of_an_open_document(tmp_path):
    def text(words, more=""):
        return f'<table:table-cell office:value-type="string" {more}><text:p>{words}</text:p></table:table-cell>'

    four = '<table:table-cell office:value-type="float" office:value="4"/>'
    error = text("#DIV/0!", 'table:formula="of:=1/0" office:string-value="" calcext:value-type="error"')
    rows = [text("item") + text("date") + text("qty")]
    for item in ("bun", "pie"):
        for day in range(7):
            name = "<table:covered-table-cell/>" if day else text(item, 'table:number-rows-spanned="7"')
            rows.append(name + text(f"2024-01-0{day + 1}") + (error if (item, day) == ("pie", 1) else four))
    body = "".join(f"<table:table-row>{row}</table:table-row>" for row in rows)
    with zipfile.ZipFile(tmp_path / "sales.ods", "w") as archive:
        archive.writestr("mimetype", "application/vnd.oasis.opendocument.spreadsheet")
        archive.writestr("META-INF/manifest.xml", "<manifest/>")
        archive.writestr(
            "content.xml", f'<office:spreadsheet><table:table table:name="a">{body}</table:table></office:spreadsheet>'
        )
    sales = read_sales(tmp_path / "sales.ods")
    assert plain(sales) == {"bun": [4] * 7}
    assert "line 10: '#DIV/0!'" in sales.errors["pie"]


def test_a_merged_title_is_no_header_and_a_hidden_sheet_is_not_preferred(tmp_path):
    book = book_of([["Sales report"], list(LONG), *LONG.itertuples(index=False)])
    book.active.merge_cells("A1:C1")
    hidden = book.create_sheet("Last year", 0)
    hidden.sheet_state = "hidden"
    for row in [["date", "cake"], *([day, 9] for day in pd.date_range("2023-01-01", periods=90))]:
        hidden.append(row)
    book.active = 1
    book.save(tmp_path / "sales.xlsx")
    assert plain(read_sales(tmp_path / "sales.xlsx")) == RIGHT
    assert read_sales(tmp_path / "sales.xlsx", sheet="last year").items == ["cake"]


def test_a_number_too_large_for_its_format_is_refused_in_a_line(tmp_path):
    book = book_of([["date", "bun", "note"], *([day, 5] for day in DAYS)])
    book.active.cell(5, 3, 4006381333931).number_format = "[h]:mm"
    book.save(tmp_path / "sales.xlsx")
    with pytest.raises(ValueError, match="line 5 has a number that is too large"):
        read_sales(tmp_path / "sales.xlsx")


def test_dates_that_a_spreadsheet_has_half_converted_are_refused(tmp_path):
    days = pd.date_range("2024-01-01", periods=60)
    cells = [datetime.date(2024, day.day, day.month) if day.day <= 12 else f"{day:%d/%m/%Y}" for day in days]
    book_of([["date", "bun"], *([cell, 5] for cell in cells)]).save(tmp_path / "sales.xlsx")
    with pytest.raises(ValueError, match="swapped their days and months"):
        read_sales(tmp_path / "sales.xlsx")


class TestTimeZones:
    """A shop in Chicago sells a bun each hour from 9 to 20, over the night on which the clocks go forward."""

    local = pd.DatetimeIndex(
        [f"2024-03-{day:02} {hour}:30" for day in range(1, 21) for hour in range(9, 21)], tz="America/Chicago"
    )

    def sources(self, stamps, folder):
        frame = pd.DataFrame({"date": stamps, "item": "bun"})
        frame.to_csv(folder / "sales.csv", index=False)
        frame.to_parquet(folder / "sales.parquet")
        return [frame, folder / "sales.csv", folder / "sales.parquet"]

    def test_an_offset_keeps_the_shops_day(self, tmp_path):
        for source in self.sources(self.local, tmp_path):
            sales = read_sales(source)
            assert (plain(sales), sales.notes) == ({"bun": [12] * 20}, [])

    def test_utc_that_splits_the_day_is_pointed_out_and_a_zone_mends_it(self, tmp_path):
        for source in self.sources(self.local.tz_convert("UTC"), tmp_path):
            assert "--timezone" in read_sales(source).notes[0]
            sales = read_sales(source, timezone="America/Chicago")
            assert (plain(sales), sales.notes, sales.ends_at) == ({"bun": [12] * 20}, [], None)

    def test_utc_that_does_not_is_left_alone(self, tmp_path):
        for source in self.sources(self.local.tz_localize(None).tz_localize("UTC"), tmp_path):
            assert read_sales(source).notes == []

    def test_local_midnight_in_utc_is_pointed_out(self):
        frame = pd.DataFrame({"date": DAYS.tz_localize("Europe/Paris").tz_convert("UTC"), "bun": 5})
        assert "a day early" in read_sales(frame).notes[0]
        assert read_sales(frame, timezone="Europe/Paris").start == np.datetime64("2024-01-01")

    def test_a_zone_needs_offsets_and_a_known_name(self):
        with pytest.raises(ValueError, match="none of these does"):
            read_sales(LONG, timezone="Europe/Paris")
        with pytest.raises(ValueError, match="unknown time zone 'Paris'"):
            read_sales(LONG, timezone="Paris")
