"""A program written against a release keeps working."""

import csv
import json
import shutil
from pathlib import Path

import numpy as np
import pytest

from evaluation import run_study
from evaluation.benchmarks import challenge
from evaluation.history import Sales, order_sheet
from evaluation.study import run
from perish_env import Problem
from policies import load
from tests.released import interface, outputs, stored, stored_by_release_3

RELEASES = [json.loads(path.read_text()) for path in sorted(Path(__file__).parent.glob("*.json"))]
STORED_2 = Path(__file__).parent / "stored_2"
STORED_3 = Path(__file__).parent / "stored_3"
BY_POSITION = ("POSITIONAL_ONLY", "POSITIONAL_OR_KEYWORD")
# The default recipe is a result, and may be improved. Its settings stay.
TUNED = {"Recipe": {"environments", "rollout_steps", "trace_decay", "learning_rate", "log_std"}}


def recorded(section):
    """What a later release recorded unchanged is tested once."""
    entries = {json.dumps(entry): entry for release in RELEASES for entry in release.get(section, {}).items()}
    return [pytest.param(key, value, id=key) for key, value in entries.values()]


def assert_takes_the_same_calls(now, then, tuned):
    positional = [own[:2] for own in then if own[1] in BY_POSITION]
    assert [own[:2] for own in now[: len(positional)]] == positional
    defaults = {name: default for name, _, default in now}
    for name, _, default in then:
        assert name in defaults
        assert default in (None, defaults[name]) or (name in tuned and defaults[name] is not None)
    added = [own for own in now if own[0] not in {name for name, *_ in then}]
    assert [name for name, kind, default in added if default is None and not kind.startswith("VAR")] == []


@pytest.mark.parametrize(("reference", "members"), recorded("names"))
def test_a_released_name_is_where_it_was_and_takes_the_same_calls(reference, members):
    now = interface.describe(interface.find(reference))
    assert members.keys() <= now.keys()
    for name, parameters in members.items():
        if parameters is not None:
            assert_takes_the_same_calls(now[name], parameters, TUNED.get(reference.partition(":")[2], ()))


@pytest.mark.parametrize(("command", "flags"), recorded("flags"))
def test_a_released_command_keeps_its_flags_and_requires_no_more(command, flags):
    now = interface.flags()[command]
    assert {flag: now[flag][1:] for flag in flags} == {flag: traits[1:] for flag, traits in flags.items()}
    assert [flag for flag, (repeats, *_) in flags.items() if repeats and not now[flag][0]] == []
    assert [flag for flag, (_, required, _) in now.items() if required and flag not in flags] == []


@pytest.mark.parametrize(("name", "steps"), recorded("single"))
def test_a_seed_gives_the_released_trajectory(name, steps):
    assert interface.trajectory(interface.ENVIRONMENTS[name]) == steps


@pytest.mark.parametrize(("name", "steps"), recorded("vector"))
def test_a_seed_gives_the_released_vector_trajectory(name, steps):
    assert interface.trajectory(interface.ENVIRONMENTS[name], 2) == steps


@pytest.mark.parametrize(("name", "costs"), recorded("costs"))
def test_a_seed_gives_the_released_plain_means(name, costs):
    assert outputs.seeded_costs(name) == pytest.approx(costs, abs=1e-8)


@pytest.mark.parametrize(("name", "keys"), recorded("json"))
def test_a_command_keeps_the_keys_of_its_json(name, keys):
    assert set(keys) <= set(outputs.command_keys(name, "json"))


@pytest.mark.parametrize(("name", "keys"), recorded("csv"))
def test_a_command_keeps_the_columns_of_its_csv(name, keys):
    assert set(keys) <= set(outputs.command_keys(name, "csv"))


@pytest.mark.parametrize(("name", "keys"), recorded("results"))
def test_a_result_keeps_the_keys_of_its_rows(name, keys):
    assert set(keys) <= set(outputs.result_keys()[name])


@pytest.mark.parametrize(
    ("folder", "problems"), [(STORED_2, stored.PROBLEMS), (STORED_3, stored_by_release_3.PROBLEMS)]
)
def test_a_stored_problem_opens_whole(folder, problems):
    assert {name: Problem.from_json((folder / f"{name}.json").read_text()) for name in problems} == problems


@pytest.mark.parametrize("path", sorted([*STORED_2.glob("*.policy"), *STORED_3.glob("*.policy")]), ids=lambda p: p.stem)
def test_a_stored_policy_orders_as_it_did(path):
    orders = json.loads((path.parent / "orders.json").read_text())
    assert stored.some_orders(load(path)) == orders[path.stem]


def table(folder):
    return list(csv.DictReader((folder / "results.csv").read_text(encoding="utf-8").splitlines()))


@pytest.mark.parametrize("release", [STORED_2, STORED_3])
def test_a_stored_study_opens_whole(release, tmp_path, monkeypatch):
    monkeypatch.setattr(run, "_client", None)  # Nothing may be computed again.
    folder = shutil.copytree(release / "study", tmp_path / "study")
    assert len(run_study(folder / "plan.toml", folder)) == 4
    assert table(folder) == table(release / "study")


def test_a_stored_challenge_opens_whole(perish, monkeypatch):
    monkeypatch.setattr(challenge, "_result", None)  # Nothing may be computed again.
    folder = shutil.copytree(STORED_3 / "challenge", Path("challenge"))
    assert perish(*stored_by_release_3.CHALLENGE, folder)[0] == 0
    assert table(folder) == table(STORED_3 / "challenge")


def test_a_stored_ledger_keeps_its_corrections_and_goes_on(tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(STORED_3 / "ledger", tmp_path / "ledger"))
    before = stored_by_release_3.ledger_rows()
    stored_by_release_3.run_a_morning(34)
    after = stored_by_release_3.ledger_rows()
    for old, new in zip(before[:-2], after, strict=False):
        assert old.items() <= (new | {"version": "1"}).items()
    # The loaf had 2 and got 14, of which 12 sold. The milk sold out.
    assert [(row["item"], row["stock"]) for row in after[len(before) :]] == [("loaf", "4"), ("milk", "0+0")]


def test_a_stored_ledger_of_version_2_keeps_its_facts_and_goes_on(tmp_path):
    """Ten sell daily. On the last day that is over, 9 of the 20 that were placed came, and 4 more were bought."""
    ledger = shutil.copy(Path(__file__).parent / "ledger_2.csv", tmp_path)
    sales = Sales({"loaf": np.full(31, 10.0)}, np.datetime64("2024-01-01"))
    order_sheet(sales, ledger=ledger, lifetime=3, price=4, unit_cost=1)
    with open(ledger, newline="") as file:
        first, second, third, _ = csv.DictReader(file)
    assert (first["stock"], first["counted"], first["remark"]) == ("0+6", "all", "counted twice")
    assert [second[name] for name in ("placed", "delivered", "bought")] == ["20", "9", "4"]
    assert third["stock"] == "0+3"


def test_every_release_is_on_record():
    first, second, third = (release["names"].keys() for release in RELEASES)
    assert {"policies:Optimal", "policies.optimal:Optimal", "perish_env.errors:require"} <= first
    assert {"policies:FittedValues", "policies.agent:Agent", "evaluation.history:sales_environments"} <= second - first
    assert {"perish_env:Regimes", "policies:CappedOptimal", "evaluation.history:order_sheet"} <= third - second
