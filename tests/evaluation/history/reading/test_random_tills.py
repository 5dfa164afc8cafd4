"""Whatever its layout, container and language, a till gives its true totals or a question."""

import shlex

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from evaluation.cli import main
from evaluation.history import read_sales
from evaluation.history.checking import account_of
from evaluation.history.reader import read
from tests.evaluation.history.reading.tills import CONTAINERS, LAYOUTS, random_till, stored

SEEDS = st.integers(0, 2**32)


def totals_of(sales):
    assert not sales.errors
    return {name: float(np.nansum(daily)) for name, daily in sales.quantities.items()}


def outcome(source):
    """The totals, or None for a question."""
    try:
        return totals_of(read_sales(source))
    except ValueError as error:
        if "set --" not in str(error):
            raise
        return None


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=8)
@given(seed=SEEDS)
def test_true_totals_or_a_question_in_every_container(tmp_path_factory, layout, seed):
    till = random_till(seed, layout)
    folder = tmp_path_factory.mktemp("till")
    found = [outcome(stored(till.table, container, folder)) for container in CONTAINERS]
    assert all(totals == found[0] for totals in found)
    if found[0] is None:
        assert totals_of(read_sales(till.table, **till.answers)) == till.totals
    else:  # Where two columns part the rows in the same way, either may name the items.
        assert sorted(found[0].values()) == sorted(till.totals.values())


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize("layout", LAYOUTS)
def test_most_tills_need_no_question(layout):
    asked = [outcome(random_till(seed, layout).table) is None for seed in range(30)]
    assert np.mean(asked) < (0.6 if layout in ("receipts", "units") else 0.3)


@pytest.mark.parametrize("layout", LAYOUTS)
@settings(max_examples=3)
@given(seed=SEEDS)
def test_the_account_covers_the_file_and_its_keywords_read_it_again(tmp_path_factory, layout, seed):
    till = random_till(seed, layout)
    path = stored(till.table, "continental", tmp_path_factory.mktemp("till"))
    sales, rows = read(path, **till.answers)
    account = account_of(rows)
    height, width = len(till.table) + 1, till.table.shape[1]
    if layout == "across":
        height, width = width, height
    assert sum(fate.rows for fate in account.rows) == height
    assert [use.number for use in account.columns] == list(range(1, width + 1))
    assert all(bool(use.reason) == (use.role == "ignored") for use in account.columns)
    assert totals_of(read_sales(path, **account.keywords)) == totals_of(sales)


def test_the_flags_that_check_prints_read_a_file_that_is_too_short_to_show_its_form(tmp_path, capsys):
    rows = [f"{day:02}/03/2024;{item};1.20{day % 9};{day},5" for day in range(1, 20) for item in ("brie", "feta")]
    (tmp_path / "long.csv").write_text("\n".join(["when;what;kg;zuvo", *rows, "20/03/2024;brie;1,5;2"]))
    (tmp_path / "short.csv").write_text("\n".join(["when;what;kg;zuvo", *rows[:4]]))
    assert main(["check", str(tmp_path / "long.csv")]) == 0
    flags = shlex.split(capsys.readouterr().out.rpartition("add: ")[2])
    assert main(["check", str(tmp_path / "short.csv")]) == 2
    assert main(["check", str(tmp_path / "short.csv"), *flags]) == 0
    shown = capsys.readouterr().out
    assert "Friday 1 March 2024 to Saturday 2 March 2024" in shown
    assert "2,403" in shown
