import csv
import json
from pathlib import Path

import pytest

from evaluation import evaluate
from evaluation.aggregates import median_of_medians
from evaluation.benchmarks.challenge import best_policy, is_solved
from perish_env import TooLargeError, instance, suite
from policies import BaseStock, Optimal

LARGE = [entry for entry in suite("challenge") if not is_solved(entry)]
TRAINER = """
import os
from policies import BaseStock

def train(problem, **options):
    with open("calls.txt", "a") as calls:
        calls.write(f"{options['seed']}:{options['steps']} ")
    if os.environ.get("FAIL") == str(options["seed"]):
        raise RuntimeError("diverged")
    if os.environ.get("INTERRUPT") == str(options["seed"]):
        raise KeyboardInterrupt
    return BaseStock(problem, 9 + options["seed"])
"""


@pytest.fixture
def challenge(perish, request):
    """Runs the command with the trainer. Returns its status, its output, and the calls of the trainer."""
    file = Path(f"{request.node.name}.py")
    file.write_text(TRAINER)

    def run(*arguments):
        Path("calls.txt").write_text("")
        status, output, _ = perish("challenge", f"{file}:train", "--instance", "lifo", "--steps", 7, *arguments)
        return status, output, Path("calls.txt").read_text().split()

    run.file = file
    return run


def test_one_command_trains_and_scores(challenge):
    status, output, calls = challenge("--instance", "long-life", "--format", "json")
    rows, problem = json.loads(output), instance("challenge/lifo")
    assert (status, calls) == (0, ["0:7", "1:7", "2:7"] * 2)
    assert [row["method"] for row in rows] == ["exact"] * 3 + ["simulate"] * 3
    cost = evaluate(problem, BaseStock(problem, 11)).average_cost
    assert rows[2]["gap_percent"] == pytest.approx(100 * (cost / 9.1925 - 1))
    large = instance("challenge/long-life")
    plain = evaluate(large, BaseStock(large, 11), "simulate", periods=2_000_000)
    assert rows[5]["average_cost"] == pytest.approx(plain.average_cost, abs=2 * plain.half_width)
    assert rows[5]["gap_half_width"] < 0.3
    assert rows[5]["gap_percent"] < rows[5]["gap_to_bound_percent"] < rows[5]["gap_percent"] + 2


def test_a_failed_run_loses_no_other_and_counts_as_the_worst(challenge, monkeypatch):
    gaps = [row["gap_percent"] for row in json.loads(challenge("--format", "json")[1])]
    monkeypatch.setenv("FAIL", "1")
    status, output, _ = challenge()
    assert status == 1
    assert "Seed 1 failed on challenge/lifo: RuntimeError: diverged" in output
    assert f"The median gap over 1 of the 12 instances is {max(gaps[0], gaps[2]):.3f}%" in output


def test_a_folder_keeps_runs_as_they_end_and_only_what_it_lacks_is_run(challenge, monkeypatch):
    with monkeypatch.context() as patch:
        patch.setenv("FAIL", "0")
        patch.setenv("INTERRUPT", "2")
        assert challenge("--out", "runs")[0] == 130
    assert [row["status"] for row in csv.DictReader(Path("runs/results.csv").read_text().splitlines())] == [
        "failed",
        "ok",
    ]
    assert challenge("--out", "runs")[::2] == (0, ["0:7", "2:7"])
    assert challenge("--out", "runs") == (*challenge()[:2], [])
    assert challenge("--out", "runs", "--seeds", 1, "--steps", 8)[2] == ["0:8"]
    challenge.file.write_text(TRAINER + "# Edited.\n")
    assert challenge("--out", "runs", "--seeds", 1)[2] == ["0:7"]


def test_a_stored_run_does_not_depend_on_how_perish_is_installed(challenge, monkeypatch, tmp_path):
    """An editable install keeps its metadata among the user's files, and writes it again at each install."""
    metadata = tmp_path / "checkout" / "perish.egg-info" / "PKG-INFO"
    metadata.parent.mkdir(parents=True)
    metadata.write_text("Name: perish\nVersion: 1\n")
    monkeypatch.syspath_prepend(tmp_path / "checkout")
    assert challenge("--out", "runs", "--seeds", 1)[2] == ["0:7"]
    metadata.write_text("Name: perish\nVersion: 1\nSummary: Edited.\n")
    assert challenge("--out", "runs", "--seeds", 1)[2] == []


def test_a_studys_folder_is_not_taken_over(perish):
    study = Path(__file__).parents[1] / "study_version_1"
    status, _, errors = perish("challenge", "base-stock", "--out", study)
    assert (status, "is a study's folder" in errors) == (2, True)


def test_equal_runs_get_no_interval(perish):
    Path("unseeded.py").write_text(
        "from policies import BaseStock\ndef train(problem):\n    return BaseStock(problem, 9)\n"
    )
    output = perish("challenge", "unseeded.py:train", "--instance", "lifo")[1]
    assert "Every seed gave the same, so there is no interval" in output


def test_the_interval_of_the_median_comes_from_the_seeds():
    assert median_of_medians([[0, 0, 0], [1, 2, 3], [9, 9, 9]]) == (2, 1, 3)


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize("entry", LARGE, ids=lambda entry: entry.name)
def test_the_stored_policy_has_the_best_known_cost_on_other_demand(entry):
    result, known = evaluate(entry.problem, best_policy(entry), "simulate", periods=1_000, seed=7), entry.computed
    assert result.average_cost == pytest.approx(known["best_known_cost"], abs=2 * result.half_width)
    assert known["best_known_half_width"] < 1e-4 * known["best_known_cost"]
    assert 0.98 * known["best_known_cost"] < known["estimated_bound"] < known["best_known_cost"]


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:the search")
@pytest.mark.parametrize("entry", suite("challenge"), ids=lambda entry: entry.name)
def test_base_stock_is_5_percent_off(entry):
    method = "exact" if is_solved(entry) else "simulate"
    assert evaluate(entry.problem, BaseStock.fit(entry.problem), method).average_cost > 1.05 * entry.best_cost
    if method == "simulate":
        with pytest.raises(TooLargeError):
            Optimal.fit(entry.problem)
