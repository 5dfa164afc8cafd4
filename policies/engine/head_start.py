"""Compiling on a second core, in a process that leaves its results in the cache.

The helper runs a drill on a tiny problem, and so compiles what a command needs last, while the command compiles what it
needs first. The command waits only for a rule that is under way, and compiles whatever else it does not find.
"""

import contextlib
import multiprocessing
import os
import signal
import subprocess
import sys
import threading
from collections.abc import Callable, Iterator
from pathlib import Path

import numpy as np

from perish_env import Problem
from perish_env.common import numba_private, progress
from perish_env.common.compiled import default_threads
from perish_env.engine import dynamics
from perish_env.engine.keywords import KeywordValues
from perish_env.problem import grid_of
from policies import BaseStock, Externality, Optimal
from policies.engine import scenario_margins
from policies.engine.scenario_search import LaterOrders, ScenarioRun

_COSTS: KeywordValues = {"holding_cost": 1.0, "shortage_cost": 10.0, "waste_cost": 5.0}


def scoring() -> None:
    """Compile the simulator, the Markov chain, and then whatever the command has not reached."""
    problem = Problem(lifetime=3, lead_time=1, demand="poisson(2)", **_COSTS)
    BaseStock.fit(problem)
    Optimal.fit(problem).orders([[0, 0, 0]])
    Externality.fit(problem)


def ordering() -> None:
    """Compile the rule that most orders need after their forecast, and then the search that the others need."""
    scenario_margins.compile_the_rule()
    grid = grid_of(Problem(lifetime=2, demand="poisson(2)", **_COSTS))
    run = ScenarioRun(grid, np.arange(28.0).reshape(4, 7) % 5, np.ones(7, bool), periods=1)
    run.best_order(np.zeros(1), LaterOrders(is_damped=True, parameters=(0, 0)))
    run.chances(np.zeros(1), 1, LaterOrders(is_damped=False, parameters=(0,)))


# Once one of its last functions is in the cache, a drill has little left to do.
_LAST_COMPILED = {scoring: dynamics.expect, ordering: dynamics.tally_each}


@contextlib.contextmanager
def head_start(drill: Callable[[], None] | None) -> Iterator[None]:
    """Keep a helper on ``drill``, if that has anything to compile."""
    with contextlib.ExitStack() as ending:
        if drill is not None and default_threads() > 1 and numba_private.is_missing_from_cache(_LAST_COMPILED[drill]):
            # A fork saves a second of imports, but is safe only on Linux, and before there are other threads.
            may_fork = sys.platform == "linux" and threading.active_count() == 1
            start = _fork if may_fork and not multiprocessing.current_process().daemon else _spawn
            with contextlib.suppress(OSError):
                start(drill, ending)
        yield


def _fork(drill: Callable[[], None], ending: contextlib.ExitStack) -> None:
    def run_quietly() -> None:
        signal.signal(signal.SIGINT, signal.SIG_IGN)  # The command ends its helper.
        with contextlib.suppress(Exception), progress.shown(False):
            drill()

    helper = multiprocessing.get_context("fork").Process(target=run_quietly)
    helper.start()
    ending.callback(helper.join)
    ending.callback(helper.kill)


def _spawn(drill: Callable[[], None], ending: contextlib.ExitStack) -> None:
    # With -P, a user's own policies.py in the current folder is not taken for our package.
    command = [sys.executable, "-P", "-c", f"import {__name__} as drills; drills.{drill.__name__}()"]
    paths = [str(Path(__file__).parents[2]), os.environ.get("PYTHONPATH")]
    environment = os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, paths))}
    silent = subprocess.DEVNULL
    helper = subprocess.Popen(command, stdin=silent, stdout=silent, stderr=silent, env=environment)
    ending.callback(helper.wait)
    ending.callback(helper.kill)
