import datetime

import numpy as np
import openpyxl
import pytest

from evaluation.history import read_sales
from evaluation.history.reading import table
from perish_env import TooLargeError

DATES = [datetime.date(2024, 1, 20) + datetime.timedelta(day) for day in range(30)]
SALES = {"bread": [1200 + 37 * (day % 7) for day in range(30)], "crème": [day % 5 + day % 2 / 2 for day in range(30)]}


def wide(date=str, number="{:g}".format):
    return [["date", *SALES]] + [
        [date(day), *(number(own[n]) for own in SALES.values())] for n, day in enumerate(DATES)
    ]


def long(**forms):
    header, *rows = wide(**forms)
    return [["date", "item", "quantity"]] + [[row[0], header[n], row[n]] for row in rows for n in (1, 2)]


def german(value):
    return f"{value:,.2f}".translate(str.maketrans(",.", ".,"))


@pytest.fixture
def read(tmp_path):
    def read(rows, separator=",", saved_as="utf-8", newline="\n", **options):
        text = rows if isinstance(rows, str) else "".join(separator.join(map(str, row)) + newline for row in rows)
        (tmp_path / "sales.csv").write_bytes(text.encode(saved_as))
        return read_sales(tmp_path / "sales.csv", **options)

    return read


def plain(sales):
    return {
        name.lower(): [None if np.isnan(value) else value for value in own] for name, own in sales.quantities.items()
    }


def assert_clean(sales):
    assert (plain(sales), str(sales.start), sales.errors) == (SALES, "2024-01-20", {})
    assert sales.weekdays[0] == DATES[0].weekday()


@pytest.mark.parametrize("layout", [wide, long])
class TestEveryForm:
    @pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
    def test_encodings(self, read, layout, encoding):
        assert_clean(read(layout(), saved_as=encoding, newline="\r\n"))

    @pytest.mark.parametrize("separator", [",", ", ", ";", "\t", "|", " ", "    ", " ; "])
    def test_separators(self, read, layout, separator):
        assert_clean(read(layout(), separator, newline="\r"))

    @pytest.mark.parametrize(
        ("separator", "number"),
        [
            (";", german),
            (" ", lambda value: f"{value:.1f}".replace(".", ",")),
            (",", lambda value: f'"{german(value)}"'),
            (",", '"{:,.1f}"'.format),
            ("\t", lambda value: f"{value:,.1f}".replace(",", "\u202f").replace(".", ",")),
            (",", "{:.4E}".format),
            (",", '="{:g}"'.format),
        ],
    )
    def test_numbers(self, read, layout, separator, number):
        assert_clean(read(layout(number=number), separator))

    @pytest.mark.parametrize(
        "form",
        [
            *("%d/%m/%Y", "%m/%d/%Y", "%d.%m.%y", "%m-%d-%y", "%y/%m/%d", "%Y%m%d", "%Y/%m/%d 00:00:00"),
            *("%Y-%m-%dT23:30:00-05:00", "%d %B %Y", "%d-%b-%y", "%A, %B %d, %Y", "%a %d/%m/%Y", "%m/%d/%Y 12:00 AM"),
        ],
    )
    def test_dates(self, read, layout, form):
        assert_clean(read(layout(date=lambda day: day.strftime(form)), ";"))

    def test_dates_as_a_spreadsheet_counts_them(self, read, layout):
        assert_clean(read(layout(date=lambda day: day.toordinal() - datetime.date(1899, 12, 30).toordinal())))

    @pytest.mark.parametrize(
        "title",
        [[["Sales report"]], [["Shop 7, weekly"], []], [["Exported", "2024-03-01"]], [["2024-03-01", 7]], [["sep=,"]]],
    )
    def test_titles(self, read, layout, title):
        assert_clean(read(title + layout()))

    def test_untidy_rows(self, read, layout):
        header, *rows = [[f" {cell.upper()}\xa0" for cell in row] for row in layout()]
        rows = [
            ["", *row, ""] for row in (header, *rows[:9:-1], [], ["", ""], header, *rows[:10], ["Printed by the till"])
        ]
        assert_clean(read(rows))

    @pytest.mark.parametrize("label", ["Total", "Grand total:", ""])
    def test_a_totals_row(self, read, layout, label):
        totals = [sum(own) for own in SALES.values()]
        sales = read([*layout(), [label, *(totals if layout is wide else ["", sum(totals)])]])
        assert_clean(sales)
        assert "1 row of totals" in sales.notes[0]

    @pytest.mark.parametrize("as_text", [False, True])
    def test_workbooks(self, tmp_path, layout, as_text):
        book = openpyxl.Workbook()
        book.active.append(["Read me"])
        sheet = book.create_sheet("Sales")
        for row in [["A title"], [], *(layout() if as_text else layout(date=lambda day: day, number=float))]:
            sheet.append(row)
        book.save(tmp_path / "sales.xlsx")
        assert_clean(read_sales(tmp_path / "sales.xlsx"))
        book.copy_worksheet(sheet)
        book.save(tmp_path / "sales.xlsx")
        with pytest.raises(ValueError, match="--sheet"):
            read_sales(tmp_path / "sales.xlsx")
        assert_clean(read_sales(tmp_path / "sales.xlsx", sheet="sales"))


def test_dates_across_the_top(read):
    assert_clean(read(list(zip(*wide(), strict=True))))


@pytest.mark.parametrize("name", ["Total", "everything"])
def test_a_totals_column(read, name):
    header, *rows = wide()
    sales = read([[*header, name], *([*row, float(row[1]) + float(row[2])] for row in rows)])
    assert_clean(sales)
    assert sales.notes == [f"Skipped the column {name!r}, which is a total."]


def test_other_columns_are_ignored_and_named(read):
    rows = [[n - 1, DATES[n - 1].strftime("%A"), *row, 2024] for n, row in enumerate(wide())]
    rows[0] = ["", "weekday", *wide()[0], "year"]
    sales = read(rows)
    assert_clean(sales)
    assert "'weekday', 'year'" in sales.notes[0]


def test_rows_of_one_day_add_up_whatever_their_case(read):
    header, *rows = long()
    halves = [[day, name, float(quantity) / 2] for day, item, quantity in rows for name in (item, item.title())]
    assert_clean(read([header, *halves]))


def test_numeric_item_codes(read):
    codes = {"item": "SKU", "bread": 1001, "crème": 1002}
    expected = dict(zip(["1001", "1002"], SALES.values(), strict=True))
    for layout in (wide, long):
        assert plain(read([[codes.get(cell, cell) for cell in row] for row in layout()])) == expected
    unnamed = [[{**codes, "item": "what"}.get(cell, cell) for cell in row] for row in long()]
    with pytest.raises(ValueError, match="--item-column"):
        read(unnamed)
    assert plain(read(unnamed, item_column="WHAT")) == plain(read(unnamed, item_column="2")) == expected


@pytest.mark.parametrize(
    ("text", "options", "expected"),
    [
        ("3\n4\n5\n", {}, {"sales": [3, 4, 5]}),
        ("Report 2024\n\nmilk\nn/a\n4\n\n5\nTotal\n9\n", {}, {"milk": [None, 4, 5]}),
        ("milk\n3,5\n4,25\n5,5\n", {}, {"milk": [3.5, 4.25, 5.5]}),
        ("3,5\n4\n5,5\n", {}, {"sales": [3.5, 4, 5.5]}),
        ("3,5\n4,5\n5,5\n", {"decimal": "comma"}, {"sales": [3.5, 4.5, 5.5]}),
        ("a,b\n3,5\n4,6\n5,7\n", {}, {"a": [3, 4, 5], "b": [5, 6, 7]}),
        ("2024-01-01,3\n2024-01-02,4\n", {}, {"sales": [3, 4]}),
        ("Title\n2024-01-01,3\n2024-01-02,4\n2024-01-03,5\n", {}, {"sales": [3, 4, 5]}),
        ("date;milk\n2024-01-01;1.234\n2024-01-02;7\n", {"decimal": ","}, {"milk": [1234, 7]}),
        ("date,milk\n2024-01-01,1.234\n2024-01-02,7\n", {}, {"milk": [1.234, 7]}),
        ("date,milk\n01/02/2024,1\n01/03/2024,7\n", {"date_order": "mdy"}, {"milk": [1, 7]}),
        ("date,milk\n28. Februar 2023,1\n1. März 2023,7\n", {}, {"milk": [1, 7]}),
        ("date,milk\n2024-01-01,1\n2024-01-03,7\n", {"missing_days": "zero"}, {"milk": [1, 0, 7]}),
    ],
)
def test_small_files(read, text, options, expected):
    assert plain(read(text, **options)) == expected


def test_gaps_blanks_and_negatives_follow_their_rules_and_are_reported(read):
    sales = read(
        "date,item,qty\n2024-01-01,a,5\n2024-01-01,a,(2)\n2024-01-01,b,1\n2024-01-02,a,\n2024-01-02,b,-4\n2024-01-04,a,6\n"
    )
    assert plain(sales) == {"a": [3, None, None, 6], "b": [1, None, None, 0]}
    for words in ("added up", "taken as zero", "blank cell", "returns", "negative", "1 date had no row"):
        assert sum(words in note for note in sales.notes) == 1


def test_a_spoilt_cell_costs_its_item_alone(read):
    rows = wide()
    rows[4][1] = "about 7"
    sales = read(rows)
    assert plain(sales) == {"crème": SALES["crème"]}
    assert "line 5: 'about 7' is not a quantity" in sales.errors["bread"]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("", "empty"),
        ("date,milk\n", "no rows of quantities"),
        ("date,milk\n01/02/2024,1\n01/03/2024,7\n", "01 February 2024 or 02 January 2024: set --date-order"),
        ("date,milk\n13/02/2024,1\n02/14/2024,7\n", "mix orders"),
        ("date;milk\n2024-01-01;1.234\n2024-01-02;7\n", "--decimal"),
        ("date;milk\n2024-01-01;1.5\n2024-01-02;7,5\n", "mixes decimal"),
        ("3,5\n4,5\n5,5\n", "--decimal comma"),
        ("date,milk\n2024-01-01,1\n2024-02-30,7\n2024-01-03,1\n", "line 3: '2024-02-30' is not a date"),
        ("date,milk\n2024-01-01,1\n,7\n2024-01-03,1\n", "line 3: it has no date"),
        ("date,milk\nJan 1,1\nJan 2,7\nJan 3,1\n", "is not a date"),
        ("date,milk\n2024-01-01,1\n2924-01-02,7\n", "wrong year"),
        ("date,milk,Milk\n2024-01-01,1,2\n2024-01-02,7,3\n", "2 columns are named"),
        ("ordered,delivered,milk\n2024-01-01,2024-01-02,1\n2024-01-02,2024-01-03,7\n", "--date-column"),
        ("date,item,x,y\n2024-01-01,a,1,2\n2024-01-01,b,7,3\n", "--quantity-column"),
        ("date,milk\n" + "".join(f"2024-01-{day:02},5\n" for day in (1, 8, 15, 22)), "a week or more apart"),
        ('date,milk\n2024-01-01,1\n2024-01-02,"7\n2024-01-03,1\n', "do not line up"),
        ("PK\x03\x04 not really", "not a sound .xlsx"),
        ("date,milk\n" + "some\x00program\x00" * 50, "not text"),
    ],
)
def test_what_is_ambiguous_or_broken_is_named(read, text, message):
    with pytest.raises(ValueError, match=message):
        read(text)


def test_a_file_past_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.csv").open("wb") as file:
        file.truncate(table.MAX_BYTES + 1)
    with pytest.raises(TooLargeError, match="over the limit of 200 MB"):
        read_sales(tmp_path / "huge.csv")


def test_names_that_look_alike_are_pointed_out(read):
    rows = long()
    rows[3][1] = "bread."
    assert "'bread.' and 'bread' look alike" in read(rows).notes[0]


@pytest.mark.parametrize("cell", ["#DIV/0!", "about 7", "inf"])
def test_a_spoilt_first_quantity_is_not_taken_for_the_header(read, cell):
    assert cell in read(f"milk\n{cell}\n4\n5\n6\n").errors["milk"]
