import csv
import json
import os
import shutil
import signal
import subprocess
import sys
import time
import tomllib
from pathlib import Path

import psutil
import pytest

from evaluation import evaluate, run_study
from evaluation.study import cluster, run
from evaluation.study.plan import StudyPlan
from perish_env import Problem, TooLargeError, suite
from perish_env.common import progress
from policies import Optimal

BIN = Path(sys.executable).parent
PLAN = """
policies = ["optimal", "base-stock"]
seeds = [0, 1]
periods = 500
[problem]
lifetime = [1, 2]
demand = ["poisson(3)", { probabilities = [0.5, 0, 0.5] }]
holding_cost = 1
shortage_cost = 10
waste_cost = 5
"""
RULES = """
import functools, os, random, time
from random import choice
from levels import LEVEL
calls = []

def moody(state):
    calls.append(1)
    return max(LEVEL - sum(state), 0) + (len(calls) % 7 == 0) + random.randrange(2) + choice([0, 1])

@functools.cache
def pause():
    return 0.0005

def slow(state):
    from levels import LEVEL
    time.sleep(pause())
    return LEVEL

def endless(state):
    open("begun", "w").close()
    time.sleep(600)

def broken(state):
    raise KeyError("=no such state")

def fatal(state):
    os._exit(1)

def tuned_up(problem):
    from policies import Rule, tune
    return tune(problem, lambda top: Rule(lambda state: max(top - state.sum(), 0), compiled=True), top=(3, 6))
"""


def table(folder, timeless=True):
    rows = list(csv.DictReader((Path(folder) / "results.csv").read_text().splitlines()))
    return [{key: value for key, value in row.items() if not (timeless and key.endswith("seconds"))} for row in rows]


def stamps(folder):
    return {path.name: path.stat().st_mtime_ns for path in Path(folder).glob("tasks/*.json")}


@pytest.fixture
def here(tmp_path, monkeypatch):
    """A folder with a user's rules, and a way to run the command there in a process of its own."""
    monkeypatch.chdir(tmp_path)
    Path("rules.py").write_text(RULES)
    Path("levels.py").write_text("LEVEL = 4")
    started = []

    def start(plan, *arguments, **options):
        Path("plan.toml").write_text(plan)
        command = [BIN / "perish", "study", "plan.toml", *arguments]
        environment = os.environ | {"PYTHONDONTWRITEBYTECODE": "1"} | options.pop("env", {})
        options = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL} | options
        started.append(subprocess.Popen(command, env=environment, **options))
        return started[-1]

    yield start
    for process in started:
        with process:
            process.kill()


def wait_for(condition, seconds=120):
    deadline = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


@pytest.mark.slow
@pytest.mark.in_ci
def test_results_are_the_evaluators_on_any_number_of_workers_and_only_what_changed_is_redone(here):
    plan = PLAN.replace('"base-stock"', '"base-stock", "rules:moody"')
    assert here(plan, "--out", "one", "--workers", "1").wait() == 0
    assert here(plan, "--out", "two", "--workers", "2", "--report", "two/report.html").wait() == 0
    rows, before = table("one"), stamps("one")
    assert rows == table("two")
    assert (len(rows), {row["status"] for row in rows}) == (24, {"ok"})
    problem = Problem(lifetime=1, demand="poisson(3)", holding_cost=1, shortage_cost=10, waste_cost=5)
    assert float(rows[0]["average_cost"]) == evaluate(problem, Optimal.fit(problem)).average_cost
    assert (rows[0]["holding_cost"], rows[0]["gap_percent"], rows[2]["gap_to"]) == ("1.0", "0.0", "optimal")
    assert rows[2]["average_cost"] != rows[5]["average_cost"]
    assert json.loads(Path("one/study.json").read_text())["packages"]["numba"]
    assert Path("one/plan.toml").read_text() == plan
    assert Path("two/report.html").read_text().count("<img") == 11

    Path("levels.py").write_text("LEVEL = 6")
    assert here(plan.replace("[1, 2]", "[2, 3]"), "--out", "one").wait() == 0
    after, changed = stamps("one"), table("one")
    assert before.items() <= after.items()
    assert len(after) - len(before) == 12 + 4  # The new lifetime, and the changed rule on the old one.
    assert (changed[0], changed[2]["policy"]) == (rows[12], "rules:moody")
    assert changed[2]["average_cost"] != rows[14]["average_cost"]


@pytest.mark.slow
def test_a_study_lists_what_was_fitted_and_prints_latex(here):
    plan = PLAN.replace('"optimal"', '"age-externality", "rules:tuned_up"').replace("[0, 1]", "[0]")
    plan = plan.replace("[1, 2]", "2").replace(", { probabilities = [0.5, 0, 0.5] }", "")
    study = here(plan, "--out", "out", "--workers", "1", "--format", "latex", stdout=subprocess.PIPE, text=True)
    assert r"rules:tuned\_up &" in study.communicate()[0]
    by_age, tuned, base_stock = table("out")
    assert float(tuned["fitted_top"]) == float(base_stock["fitted_level"])
    assert float(tuned["average_cost"]) == pytest.approx(float(base_stock["average_cost"]))
    assert (bool(by_age["fitted_oldest"]), by_age["fitted_top"]) == (True, "")


@pytest.mark.slow
@pytest.mark.in_ci
def test_failures_are_recorded_and_the_rest_go_on(here):
    plan = PLAN.replace('"base-stock"', '"rules:broken", "externality", "rules:fatal"').replace("[0, 1]", "[0]")
    plan = plan.replace("[1, 2]", "2").replace('"poisson(3)", ', "") + 'issuing = "lifo"'
    # Dask would otherwise give up each worker whose restart takes longer than this, as a busy machine's does.
    impatient = {"DASK_DISTRIBUTED__DEPLOY__LOST_WORKER_TIMEOUT": "10ms"}
    assert here(plan, "--out", "out", env=impatient).wait() == 1
    rows = table("out")
    assert [row["status"] for row in rows] == ["ok", "failed", "refused", "failed"]
    for row, words in zip(
        rows[1:], ["KeyError: '=no such state'", "does not support LIFO", "KilledWorker"], strict=True
    ):
        assert words in row["reason"]


@pytest.mark.slow
def test_a_real_cluster_survives_a_killed_worker_and_a_killed_client(here, tmp_path):
    (tmp_path / "elsewhere").mkdir()
    quiet = {"stdout": subprocess.DEVNULL, "stderr": subprocess.DEVNULL, "cwd": tmp_path / "elsewhere"}
    local = ["--host", "127.0.0.1", "--dashboard-address", "127.0.0.1:0", "--no-dashboard"]
    processes = [
        subprocess.Popen([BIN / "dask", "scheduler", *local, "--port", "0", "--scheduler-file", "at"], **quiet)
    ]
    try:
        at = tmp_path / "elsewhere" / "at"
        wait_for(lambda: at.exists() and at.read_text().strip().endswith("}"))
        address = json.loads(at.read_text())["address"]
        worker = [BIN / "dask", "worker", address, *local, "--nthreads", "1", "--no-nanny"]
        plan = PLAN.replace('"base-stock"', '"rules:slow"').replace("[0, 1]", str(list(range(8))))
        client = here(plan, "--out", "out", "--scheduler", address, stderr=subprocess.PIPE, text=True)
        assert any("Waiting for workers" in line for line in client.stderr)
        processes += [subprocess.Popen(worker, **quiet) for _ in range(2)]
        wait_for(lambda: len(stamps("out")) >= 38)
        processes[1].send_signal(signal.SIGKILL)
        count = len(stamps("out"))
        wait_for(lambda: len(stamps("out")) >= count + 4)
        client.send_signal(signal.SIGKILL)
        client.wait()
        before = stamps("out")
        assert len(before) < 64
        assert here(plan, "--out", "out", "--scheduler", address).wait() == 0
        assert before.items() <= stamps("out").items()
        assert [row["status"] for row in table("out")] == ["ok"] * 64
    finally:
        for process in processes:
            process.kill()
            process.wait()


@pytest.mark.slow
@pytest.mark.in_ci
def test_a_local_cluster_listens_on_loopback_only(here):
    client = here(PLAN.replace('"base-stock"', '"rules:slow"'), "--out", "out")
    wait_for(lambda: stamps("out"))
    family = [psutil.Process(client.pid), *psutil.Process(client.pid).children(recursive=True)]
    listening = [link.laddr.ip for process in family for link in process.net_connections() if link.status == "LISTEN"]
    assert client.wait() == 0
    assert set(listening) == {"127.0.0.1"}


def test_a_local_cluster_that_stays_empty_stops_the_study(monkeypatch):
    monkeypatch.setattr(cluster, "_SECONDS_FOR_A_RESTART", 0)
    with cluster.connect(None, 0) as client, pytest.raises(ConnectionError, match="local workers died"):
        cluster.compute(client, run._groups(StudyPlan.from_values(tomllib.loads(PLAN)))[0], print)


@pytest.mark.slow
def test_a_running_study_keeps_others_out_and_ctrl_c_ends_it_quietly(here, perish):
    def as_in_a_terminal():
        os.setsid()
        signal.signal(signal.SIGINT, signal.default_int_handler)

    plan = PLAN.replace('"base-stock"', '"rules:endless"')
    study = here(plan, "--out", "out", stderr=subprocess.PIPE, text=True, preexec_fn=as_in_a_terminal)
    wait_for(Path("begun").exists)
    header = Path("out/study.json").read_text()
    Path("other.toml").write_text(PLAN)
    status, _, errors = perish("study", "other.toml", "--out", "out")
    assert (status, errors) == (2, "error: another study is running in out: wait for it, or choose another\n")
    assert Path("out/study.json").read_text() == header
    workers = psutil.Process(study.pid).children()
    os.killpg(study.pid, signal.SIGINT)
    assert "Traceback" not in study.communicate()[1]
    assert study.returncode == 130
    wait_for(lambda: not any(worker.is_running() and worker.status() != "zombie" for worker in workers))


def test_a_table_that_a_spreadsheet_holds_open_stops_nothing(tmp_path, monkeypatch):
    replace = Path.replace

    def as_on_windows(self, target):
        if Path(target).name == "results.csv":
            raise PermissionError(13, "Access is denied")
        return replace(self, target)

    with monkeypatch.context() as patch:
        patch.setattr(Path, "replace", as_on_windows)
        with pytest.warns(UserWarning, match="results.csv is out of date"):
            rows = run_study(tomllib.loads(PLAN), tmp_path, workers=1)
    spare = (tmp_path / "results.new.csv").read_text()
    assert len(rows) == len(spare.splitlines()) - 1 == 16
    assert run_study(tomllib.loads(PLAN), tmp_path) == rows
    assert [path.read_text() for path in tmp_path.glob("*.csv")] == [spare]


@pytest.mark.parametrize("problems", [{"suite": "temizoz"}, {"instances": [entry.name for entry in suite("paper")]}])
def test_named_problems_count_towards_the_limit_on_tasks(problems):
    with pytest.raises(TooLargeError, match="the limit is 1,000,000"):
        StudyPlan.from_values({**problems, "policies": ["myopic", "optimal"], "seeds": range(50_000)})


def test_checking_a_plan_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", 0)
    with progress.shown():
        StudyPlan.from_values(tomllib.loads(PLAN))
    assert "checking the plan 0%" in capsys.readouterr().err


def test_a_version_1_folder_opens_whole_and_a_newer_or_foreign_one_is_refused(tmp_path, monkeypatch):
    monkeypatch.setattr(run, "_client", None)  # Nothing may be computed again.
    folder = shutil.copytree(Path(__file__).parents[1] / "study_version_1", tmp_path / "study")
    stored = table(folder, timeless=False)
    assert len(run_study(folder / "plan.toml", folder)) == len(stored) == 4
    assert table(folder, timeless=False) == stored
    header = folder / "study.json"
    header.write_text(header.read_text().replace('"version": 1', '"version": 2'))
    with pytest.raises(ValueError, match="upgrade perish"):
        run_study(folder / "plan.toml", folder)
    header.unlink()
    with pytest.raises(FileExistsError, match="not a study's folder"):
        run_study(folder / "plan.toml", folder)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("seeds", "sedes", "did you mean 'seeds'"),
        ("lifetime", "lifetim", "did you mean 'lifetime'"),
        ("[1, 2]", "[1, -2]", "lifetime must be at least 1"),
        ("[1, 2]", "[]", "lifetime is an empty list"),
        ("[0, 1]", "[1, 1]", "seeds lists a value twice"),
        ('["poisson(3)", { probabilities = [0.5, 0, 0.5] }]', "[0.4, 0.6]", "probabilities = "),
        ("waste_cost = 5", "", "needs waste_cost"),
        ("waste_cost = 5", "waste_cost = 5\nsteps = 9", "steps belongs above"),
        ('"optimal"', '"optimum"', "did you mean 'optimal'"),
        ('"optimal"', '"nowhere:rule"', "cannot be imported"),
        ("periods = 500", 'suite = "paper"', "exactly one of"),
        ("periods = 500", "periods = ", "not valid TOML"),
        ("waste_cost = 5", f"waste_cost = {list(range(999))}\npurchase_cost = {list(range(999))}", "the limit is"),
    ],
    ids=lambda value: value[:20],
)
def test_a_bad_plan_is_named_before_any_work(perish, old, new, message, encoding):
    Path("plan.toml").write_text("# Café\r\n" + PLAN.replace(old, new), encoding=encoding)
    status, _, errors = perish("study", "plan.toml", "--out", "out")
    assert (status, errors.count("\n"), Path("out").exists()) == (2, 1, False)
    assert message in errors
