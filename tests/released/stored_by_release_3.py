"""Files of each kind that the third release, b86a9c7, was the first to write.

``python -m tests.released.stored_by_release_3 FOLDER`` wrote them, once, with that release. They never change.
"""

import contextlib
import csv
import datetime
import json
import sys
from pathlib import Path

from evaluation import run_study
from evaluation.cli import main
from evaluation.history import order_sheet
from perish_env import Problem, Regimes
from policies import BaseStock, CappedBaseStock, CappedOptimal, Externality, FittedValues, Optimal, Rollout
from tests.released.stored import some_orders

_COSTS = {"holding_cost": 0.5, "shortage_cost": 9, "waste_cost": 4, "purchase_cost": 1}
_REGIMES = Regimes(["poisson(1)", "poisson(3)"], [[0.9, 0.1], [0.3, 0.7]])
PROBLEMS = {
    "regimes": Problem(lifetime=3, demand=_REGIMES, **_COSTS),
    "lasting": Problem(lifetime=None, lead_time=2, demand="poisson(2)", **_COSTS),
}
PLAN = """policies = ["optimal-capped", "capped-base-stock"]
method = "simulate"
values = "optimal"
precision = 0.01

[problem]
lifetime = [2, "none"]
demand = "poisson(1); poisson(3) | 0.9 0.1; 0.3 0.7"
holding_cost = 0.5
shortage_cost = 9
waste_cost = 4
"""
CHALLENGE = ["challenge", "base-stock", "--instance", "lifo", "--seeds", "2", "--format", "json", "--out"]
ITEMS = """item,lifetime,lead_time,stock,under_way,price,unit_cost
loaf,2,0,3,,3,1
milk,3,1,2;4,6,2,1.2
"""
_SALES = {"loaf": [7, 9, 6, 8, 11, 12, 5], "milk": [4, 6, 5, 3, 7, 30, 4]}
_FIRST_DAY = datetime.date(2024, 1, 1)


def write_sales(days):
    lines = ["date,item,quantity,shop"]
    for day in range(days):
        date = _FIRST_DAY + datetime.timedelta(day)
        lines += [f"{date},{item},{week[day % 7] + day % 3},North" for item, week in _SALES.items()]
    Path("sales.csv").write_text("\n".join(lines) + "\n")


def run_a_morning(days):
    write_sales(days)
    return order_sheet("sales.csv", "items.csv", ledger="ledger.csv", where=["shop=North"])


def ledger_rows():
    with open("ledger.csv", encoding="utf-8-sig", newline="") as file:
        return list(csv.DictReader(file))


def _correct(place, **cells):
    rows = [{"remark": "", **row} for row in ledger_rows()]
    rows[place] |= cells
    with open("ledger.csv", "w", encoding="utf-8", newline="") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def _keep_a_ledger():
    """It has each of the three corrections, a skipped morning and a column of the user's own."""
    Path("items.csv").write_text(ITEMS)
    run_a_morning(28)
    _correct(0, placed="14", remark="two more for a party")
    run_a_morning(29)
    _correct(-1, stock="1+3")
    run_a_morning(30)
    run_a_morning(32)
    _correct(-3, sold_out="yes")
    run_a_morning(33)


def _policies():
    regimes = PROBLEMS["regimes"]
    lasting = PROBLEMS["lasting"]
    return {
        "optimal-regimes": Optimal.fit(regimes),
        "optimal-lasting": Optimal.fit(lasting),
        "optimal-capped-regimes": CappedOptimal.fit(regimes, discount=0.9),
        "optimal-capped-lasting": CappedOptimal.fit(lasting),
        "capped-base-stock-regimes": CappedBaseStock.fit(regimes),
        "capped-base-stock-lasting": CappedBaseStock.fit(lasting),
        "base-stock-regimes": BaseStock.fit(regimes),
        "externality-regimes": Externality.fit(regimes),
        "externality-lasting": Externality.fit(lasting),
        "rollout-regimes": Rollout.fit(regimes, futures=16),
        "fitted-values-regimes": FittedValues.fit(regimes, rounds=30, fall_back=False),
    }


if __name__ == "__main__":
    folder = Path(sys.argv[1])
    folder.mkdir()
    for name, problem in PROBLEMS.items():
        (folder / f"{name}.json").write_text(problem.to_json())
    policies = _policies()
    for name, policy in policies.items():
        policy.save(folder / f"{name}.policy")
    lines = [f" {json.dumps(name)}: {json.dumps(some_orders(policy))}" for name, policy in policies.items()]
    (folder / "orders.json").write_text("{\n" + ",\n".join(lines) + "\n}\n")
    for name in ("study", "ledger"):
        (folder / name).mkdir()
    (folder / "study" / "plan.toml").write_text(PLAN)
    run_study(folder / "study" / "plan.toml", folder / "study", workers=1)
    assert main([*CHALLENGE, str(folder / "challenge")]) == 0
    with contextlib.chdir(folder / "ledger"):
        _keep_a_ledger()
    for lock in folder.rglob("*.lock"):
        lock.unlink()
