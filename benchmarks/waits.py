"""The longest waits, against an earlier release: python benchmarks/waits.py EARLIER_CHECKOUT YAZ_SALES [WAIT...]

`git worktree add ../earlier 246a0d2` makes such a checkout. Every run is a new process, the two releases take turns,
and a figure is the least of three runs, or one run if that takes over a minute. A cold run has an empty compile cache.
"""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

HERE = Path(__file__).parents[1]
COMMAND = "import runpy; runpy.run_module('evaluation.cli', run_name='__main__')"
SUITE = "import perish_env, policies; [policies.Optimal.fit(entry.problem) for entry in perish_env.suite('temizoz')]"
# The rows that 246a0d2 gave by default. The command has since gained a fit of FittedValues.
SAME_ROWS = """
from evaluation import compare; from perish_env import instance; from policies import BaseStock, BSPLowEW
problem = instance("challenge/long-life")
compare(problem, {"base-stock": BaseStock.fit(problem), "bsp-low-ew": BSPLowEW.fit(problem)})
"""
REPEATS = 3
LONG_SECONDS = 60


def waits(yaz):
    """By name: whether it is cold, and the arguments of Python."""
    till = [HERE / "examples/till.csv", "--where", "Shop=North", "--items", HERE / "examples/till_items.csv"]
    plain = [HERE / "examples/generated_sales.csv", "--item", "bread", "--lifetime", 2, "--stock", 0]
    backtest = ["backtest", yaz, "--lifetime", 3, "--lead-time", 1]
    backtest += ["--holding-cost", 0.1, "--shortage-cost", 5, "--waste-cost", 3]
    tight = ["--lifetime", 3, "--lead-time", 2, "--demand", "poisson(22)", "--max-position", 21]
    return {
        "first-compare": (True, [COMMAND, "compare", "--instance", "paper/exponential-m3-h0-r10-w5"]),
        "first-default-compare": (True, [COMMAND, "compare"]),
        "first-sheet": (True, [COMMAND, "order", *till]),
        "first-order": (True, [COMMAND, "order", *plain]),
        "backtest-fifo": (False, [COMMAND, *backtest]),
        "backtest-lifo": (False, [COMMAND, *backtest, "--issuing", "lifo"]),
        "long-life": (False, [COMMAND, "compare", "--instance", "challenge/long-life"]),
        "long-life-same-rows": (False, [SAME_ROWS]),
        "tight-position": (False, [COMMAND, "compare", *tight]),
        "temizoz": (False, [SUITE]),
    }


def seconds(checkout, is_cold, arguments):
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"PYTHONPATH": str(checkout)} | ({"NUMBA_CACHE_DIR": empty} if is_cold else {})
        started = time.perf_counter()
        command = [sys.executable, "-P", "-c", *map(str, arguments)]
        subprocess.run(command, env=environment, capture_output=True, check=True)
        return time.perf_counter() - started


if __name__ == "__main__":
    checkouts = [Path(sys.argv[1]).resolve(), HERE]
    print("wait | earlier, s | now, s | ratio")
    seconds_now = {}
    for name, wait in waits(sys.argv[2]).items():
        if sys.argv[3:] and name not in sys.argv[3:]:
            continue
        least = dict.fromkeys(checkouts, 0.0)
        for checkout in checkouts * REPEATS:
            if least[checkout] < LONG_SECONDS:
                taken = seconds(checkout, *wait)
                least[checkout] = min(least[checkout] or taken, taken)
        earlier, now = least.values()
        print(f"{name} | {earlier:.1f} | {now:.1f} | {now / earlier:.2f}", flush=True)
        seconds_now[name] = now
    if {"backtest-fifo", "backtest-lifo"} <= seconds_now.keys():
        print(f"LIFO against FIFO, now: {seconds_now['backtest-lifo'] / seconds_now['backtest-fifo']:.2f}")
