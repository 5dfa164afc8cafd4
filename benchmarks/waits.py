"""The longest waits: python benchmarks/waits.py YAZ_SALES [WAIT...]

Every run is a new process, and a figure is the least of three runs. A first run has an empty compile cache, and is
set beside a later run of the same command.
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
HEURISTICS = """
from evaluation import compare; from perish_env import instance; from policies import BaseStock, BSPLowEW
problem = instance("challenge/long-life")
compare(problem, {"base-stock": BaseStock.fit(problem), "bsp-low-ew": BSPLowEW.fit(problem)})
"""
REPEATS = 3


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
        "long-life-heuristics": (False, [HEURISTICS]),
        "tight-position": (False, [COMMAND, "compare", *tight]),
        "temizoz": (False, [SUITE]),
    }


def seconds(is_cold, arguments):
    with tempfile.TemporaryDirectory() as empty:
        environment = os.environ | {"PYTHONPATH": str(HERE)} | ({"NUMBA_CACHE_DIR": empty} if is_cold else {})
        started = time.perf_counter()
        command = [sys.executable, "-P", "-c", *map(str, arguments)]
        subprocess.run(command, env=environment, capture_output=True, check=True)
        return time.perf_counter() - started


if __name__ == "__main__":
    print("wait | later run, s | first run, s | ratio")
    for name, (is_cold, arguments) in waits(sys.argv[1]).items():
        if sys.argv[2:] and name not in sys.argv[2:]:
            continue
        later = min(seconds(False, arguments) for _ in range(REPEATS))
        figures = [later]
        if is_cold:
            first = min(seconds(True, arguments) for _ in range(REPEATS))
            figures += [first, first / later]
        print(name, *(f"{figure:.1f}" for figure in figures), sep=" | ", flush=True)
