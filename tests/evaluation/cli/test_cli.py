import csv
import io
import json
import signal
import subprocess
import sys
from pathlib import Path

import pytest

from policies import Learned, Recipe, load
from policies.learned import TrainingInterrupted
from tests.processes import python
from tests.published import PAPER_EXACT


def test_compare_in_three_formats(perish):
    flags = ["compare", "--lifetime", 2, "--demand", "poisson(10)", "--holding-cost", 0, "--shortage-cost", 5]
    rows = json.loads(perish(*flags, "--format", "json")[1])
    assert [row["policy"] for row in rows] == ["optimal", "externality", "base-stock", "myopic"]
    assert (rows[0]["average_cost"], rows[1]["gap_percent"]) == pytest.approx((1.46986, 0.153), abs=5e-4)
    sheet = list(csv.DictReader(io.StringIO(perish(*flags, "--format", "csv")[1])))
    assert [float(row["average_cost"]) for row in sheet] == [row["average_cost"] for row in rows]
    status, table, _ = perish(*flags)
    assert status == 0
    assert "1.4699" in table


def test_notes_stay_out_of_json(perish, no_default_fit):
    status, output, errors = perish("compare", "--lifetime", 20, "--format", "json")
    assert (status, len(json.loads(output))) == (0, 3)
    assert "Left out optimal" in errors


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["compare", "--demand", "poison(3)"], "did you mean 'poisson'"),
        (["compare", "--holding-cost", "nan"], "holding_cost must be a finite"),
        (["compare", "--lifetime", "three"], "--lifetime"),
        (["compare", "--lifetim", "3"], "--lifetim"),
        (["compare", "--format", "xml"], "--format"),
        (["compare", "--method", "fast"], "unknown method"),
        (["compare", "--instance", "paper/poisson"], "unknown instance"),
        (["reproduce", "--figure", "missing/figure.png"], "no folder missing"),
        (["reproduce", "--figure", "figure.doc"], "picture format"),
        (["nothing"], "nothing"),
    ],
)
def test_bad_input_exits_2_with_one_line(perish, arguments, message):
    status, output, errors = perish(*arguments)
    assert (status, output, errors.count("\n")) == (2, "", 1)
    assert message in errors


def test_a_missing_extra_is_named(perish, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.figure", None)
    status, _, errors = perish("reproduce", "--figure", "figure.png")
    assert (status, errors.count("\n")) == (2, 1)
    assert '"plot" extra' in errors


@pytest.mark.slow
@pytest.mark.in_ci
def test_reproduce_matches_the_independent_solver_on_all_40(perish, tmp_path):
    status, output, _ = perish("reproduce", "--format", "json")
    rows = {row["instance"]: row for row in json.loads(output)}
    assert (status, set(rows)) == (0, set(PAPER_EXACT))
    for name, (cost, level, w_ex, gap) in PAPER_EXACT.items():
        assert rows[name]["optimal_cost"] == pytest.approx(cost, rel=1e-4)
        assert rows[name]["base_stock_level"] == level
        assert rows[name]["w_ex"] == pytest.approx(w_ex, abs=1e-4)
        assert rows[name]["gap_percent"] == pytest.approx(gap, abs=0.005)
    # The paper underlines these two.
    assert rows["paper/poisson-m2-h1-r10-w5"]["base_stock_is_optimal"]
    assert rows["paper/poisson-m3-h1-r10-w5"]["base_stock_is_optimal"]
    assert not rows["paper/exponential-m2-h1-r10-w5"]["base_stock_is_optimal"]
    assert (tmp_path / "figure1.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.slow
@pytest.mark.in_ci
def test_train_saves_draws_and_compares(perish, tmp_path):
    status, output, _ = perish("train", "--lifetime", 2, "--steps", 5000, "--seeds", 2, "--format", "json")
    costs = {row["policy"]: row["average_cost"] for row in json.loads(output)}
    other = next(name for name in costs if name.startswith("learned-seed"))
    assert (status, set(costs)) == (0, {"optimal", "externality", "base-stock", "learned", other})
    assert costs["learned"] <= costs[other]
    assert (tmp_path / "learned.png").read_bytes().startswith(b"\x89PNG")
    again = json.loads(perish("compare", "--policy", "learned.policy", "--format", "json")[1])
    assert again[-1]["average_cost"] == costs["learned"]
    status, _, errors = perish("compare", "--policy", "learned.policy", "--lifetime", 4)
    assert (status, "was made for lifetime 2" in errors) == (2, True)


@pytest.mark.parametrize("finished", [0, 1])
def test_only_a_finished_seed_replaces_an_older_policy(perish, make, monkeypatch, finished):
    policy = Learned.fit(make(lifetime=1), 300, recipe=Recipe(checkpoints=1))

    def fit(problem, steps, seed, recipe):
        if seed < finished:
            return policy
        raise TrainingInterrupted(policy)

    monkeypatch.setattr(Learned, "fit", fit)
    older = [Path(name) for name in ("learned.policy", "learned.png", "learned.interrupted.policy")]
    for path in older:
        path.write_text("older work")
    status, _, errors = perish("train", "--lifetime", 1)
    saved = "learned.policy" if finished else "learned.interrupted-2.policy"
    assert (status, f"is in {saved}" in errors, load(saved).training) == (130, True, policy.training)
    assert [path.read_bytes() == b"older work" for path in older] == [not finished, not finished, True]


def test_a_users_function_or_class_joins_the_comparison(perish, tmp_path, monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    source = "import policies\nrule = lambda state: 14 - sum(state)\n"
    source += "class Mine(policies.Policy):\n order = lambda *_, **__: 0"
    (tmp_path / "own_rules.py").write_text(source)
    flags = ["--policy", "own_rules:rule", "--policy", "own_rules:Mine", "--method", "exact", "--format", "json"]
    rows = json.loads(perish("compare", *flags)[1])
    assert [row["average_cost"] for row in rows[-2:]] == pytest.approx([rows[0]["average_cost"], 100])
    assert perish("compare", "--policy", "own_rules:absent")[0] == 2


@pytest.mark.parametrize(
    ("arguments", "sign", "saved"),
    [
        (["train", "--lifetime", "2", "--steps", "100000000"], "average cost", ["learned.png", "learned.policy"]),
        (["compare", "--lifetime", "5", "--lead-time", "3", "--issuing", "lifo", "--max-order", "11"], "between", []),
    ],
)
@pytest.mark.slow
def test_long_work_shows_progress_and_stops_on_ctrl_c(tmp_path, arguments, sign, saved):
    code = (
        "import signal; signal.signal(signal.SIGINT, signal.default_int_handler);"
        "from evaluation.cli import main; raise SystemExit(main())"
    )
    pipes = {"stdout": subprocess.DEVNULL, "stderr": subprocess.PIPE, "text": True, "cwd": tmp_path}
    with subprocess.Popen([sys.executable, "-c", code, *arguments], **pipes) as process:
        assert any(sign in line for line in process.stderr)
        process.send_signal(signal.SIGINT)
        assert "Traceback" not in process.stderr.read()
    assert process.returncode == 130
    assert sorted(path.name for path in tmp_path.iterdir()) == saved


def test_the_commands_take_no_expiry_and_regimes(perish, tmp_path):
    flags = "--lifetime", "none", "--lead-time", 1, "--demand", "poisson(5)", "--shortage-cost", 4
    rows = json.loads(perish("compare", *flags, "--format", "json", "--report", "page.html")[1])
    assert (round(rows[0]["average_cost"], 2), rows[-1]["policy"]) == (4.04, "capped-base-stock")
    assert "lifetime=None" in (tmp_path / "page.html").read_text(encoding="utf-8")
    rows = json.loads(
        perish("compare", "--demand", "constant(1); constant(3) | 0.9 0.1; 0.2 0.8", "--format", "json")[1]
    )
    assert rows[0]["average_cost"] == pytest.approx(0, abs=1e-9)
    assert "neither a whole number nor none" in perish("compare", "--lifetime", "never")[2]


def test_an_order_among_regimes_needs_todays(perish):
    command = "order", "--instance", "regimes/m2-l0", "--policy", "optimal", "--stock", 0
    assert "today's regime: give it as --date, from 0 to 2" in perish(*command, "--date", "monday")[2]
    calm, busy = (json.loads(perish(*command, "--date", regime, "--format", "json")[1])[0] for regime in (0, 2))
    assert 0 < calm["order"] < busy["order"]


def test_a_shop_command_refuses_no_expiry_by_name(perish, tmp_path):
    (tmp_path / "sales.csv").write_text("date,bread\n2024-01-01,3\n")
    for command in ("order", "backtest"):
        assert "does not support lifetime=None" in perish(command, "sales.csv", "--lifetime", "none")[2]


def test_a_file_that_a_users_rule_left_open_is_flushed_when_the_command_ends(tmp_path):
    (tmp_path / "mine.py").write_text('log = open("log", "w")\ndef rule(state):\n    return log.write("x")\n')
    python("-m", "evaluation.cli", "compare", "--policy", "mine.py:rule", "--periods", "100", cwd=tmp_path)
    assert len((tmp_path / "log").read_text()) >= 100
