"""What a program can read from the commands and the results: the keys of their rows, and seeded figures."""

import contextlib
import csv
import functools
import io
import json
import shlex
import shutil
import tempfile
from pathlib import Path

from evaluation import compare, compare_at_fill_rate, evaluate, frontier, regret
from evaluation.cli import main
from perish_env import Problem
from policies import BaseStock, Optimal

EXAMPLES = Path(__file__).parents[2] / "examples"
_SMALL = "--lifetime 2 --demand 'poisson(2)'"
_CAKE = "examples/generated_sales.csv --item cake --lifetime 2"
_PRICES = "--price 4 --unit-cost 1"
COMMANDS = {
    "compare": f"compare {_SMALL}",
    "compare, discounted": f"compare {_SMALL} --discount 0.9",
    "compare, a suite": "compare --suite hendrix",
    "suites": "suites",
    "suites, challenge": "suites challenge",
    "suites, platelets": "suites platelets",
    "challenge": "challenge s-s --instance lifo --seeds 1",
    "backtest": f"backtest {_CAKE} {_PRICES}",
    "order": f"order {_CAKE} {_PRICES} --case-pack 2 --stock 1",
    "order, a fixed policy": f"order {_CAKE} --policy base-stock --stock 1",
    "order, a sheet": "order examples/till.csv --where Shop=North --items examples/till_items.csv",
    "compare, a fill rate": f"compare {_SMALL} --fill-rate 0.95",
    "compare, a frontier": f"compare {_SMALL} --frontier",
    "check": "check examples/till.csv --where Shop=North --items examples/till_items.csv",
    "backtest, a fill rate": f"backtest {_CAKE} --fill-rate 0.95",
    "order, a fill rate": f"order {_CAKE} {_PRICES} --fill-rate 0.95 --stock 1",
    "order, a ledger": f"order {_CAKE} {_PRICES} --stock 1 --ledger ledger.csv",
}
SEEDED = {
    "plain": {},
    "rules": {"case_pack": 2, "min_order": 4, "order_days": "mon,wed,fri", "lead_time": 1},
    "lives": {"arrival_life": [0.2, 0.3, 0.5]},
    "regimes": {"demand": "poisson(2); poisson(5) | 0.7 0.3; 0.4 0.6"},
    "lasting": {"lifetime": None, "lead_time": 2},
}


def _keys(rows):
    return sorted({key for row in rows for key in row})


@functools.cache
def command_keys(name, output):
    """Of a command's rows, in JSON or CSV."""
    with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
        shutil.copytree(EXAMPLES, "examples")
        with contextlib.redirect_stdout(io.StringIO()) as printed:
            assert main([*shlex.split(COMMANDS[name]), "--format", output]) == 0
    text = printed.getvalue()
    return _keys(json.loads(text) if output == "json" else csv.DictReader(text.splitlines()))


def _problem(**changes):
    return Problem(lifetime=3, demand="poisson(3)", holding_cost=0.5, shortage_cost=9, waste_cost=4).replace(**changes)


@functools.cache
def result_keys():
    """Of the rows that results give in Python."""
    problem = _problem()
    level = BaseStock(problem, 6)
    fits = {"level": BaseStock.fit}
    bounded = compare(problem, {"level": level}, values=Optimal.fit(problem), bound=True)
    return {
        "evaluate": _keys([evaluate(problem, level, discount=0.9).to_dict()]),
        "compare": _keys(compare(problem, {"optimal": Optimal.fit(problem), "level": level}).to_rows()),
        "regret": _keys(regret(problem, level).to_rows()),
        "compare, a bound": _keys(bounded.to_rows()),
        "compare_at_fill_rate": _keys(compare_at_fill_rate(problem, fits, 0.9).to_rows()),
        "frontier": _keys(frontier(problem, fits, fill_rates=[0.9]).to_rows()),
    }


def seeded_costs(name):
    """A plain simulation's costs, which the seed's demand alone decides."""
    problem = _problem(**SEEDED[name])
    result = evaluate(problem, BaseStock(problem, 8), "simulate", periods=5_000, seed=7, discount=0.9)
    return [round(cost, 9) for cost in (result.average_cost, result.half_width, result.discounted_cost)]
