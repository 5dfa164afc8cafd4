import json
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

from perish_env.exact import sweep
from tests.processes import python

ROOT = Path(__file__).parents[3]
# Ordering 3 against a demand of 1 leaves 2 to hold. The environment is a compiled function, and the policy a callback.
STEP = """
import perish_env, policies
env = perish_env.PerishableEnv(demand="constant(1)", max_order=3)
print(env.step(int(policies.BaseStock(env.problem, 3).order([0, 0])))[1], perish_env.__file__)
"""
WITH_A_RECORD = """
from typing import NamedTuple
from perish_env.common.compiled import jit

class {record}(NamedTuple):
    value: int

@jit
def add(record):
    return record.value + {change}
"""
FIGURES = """
import json
import numpy as np
from evaluation import evaluate
from perish_env import Problem, PerishableEnv
from policies import *

fifo = Problem(lifetime=2, lead_time=1, demand=[0.3, 0.3, 0.4], holding_cost=0.2, shortage_cost=9, waste_cost=4)
mixed = fifo.replace(lifetime=3, lead_time=0, lifo_demand="[0.5, 0.5]; [0.9, 0.1]", fixed_order_cost=1)
lasting = fifo.replace(lifetime=None, demand="[0.3, 0.7]; [0.5, 0.2, 0.3] | 0.9 0.1; 0.3 0.7")
lives = fifo.replace(lead_time=0, arrival_life=[0.4, 0.6], max_order=3)
figures = []
for problem in (fifo, mixed, lasting, lives):
    policies = [Optimal.fit(problem), BaseStock(problem, 3), ReorderPoint(problem, 1, 4), EWA(problem, 4)]
    policies += [CappedBaseStock(problem, 4, 2), BSPLowEW(problem, 2, 4, 2)]
    if problem is fifo:
        policies += [Externality(problem, -0.1), ProportionalBalancing(problem, 1)]
        policies += [Rollout.fit(problem, policies[1], futures=4)]
    for policy in policies:
        figures += [evaluate(problem, policy, how, periods=200).average_cost for how in ("exact", "simulate")]
    env = PerishableEnv(problem)
    env.reset(seed=1)
    figures += [env.step(2)[1] for _ in range(20)]
scenarios = np.random.default_rng(0).poisson(3, (8, 4))
for issuing in ("fifo", "lifo"):
    rule = ScenarioPolicy(lifetime=2, lead_time=1, issuing=issuing, holding_cost=0.1, shortage_cost=5, waste_cost=3)
    figures.append(rule.order([1, 2], scenarios))
print(json.dumps(figures))
"""


@pytest.mark.slow
@pytest.mark.in_ci
def test_it_runs_where_no_cache_can_be_written(tmp_path):
    for package in ("perish_env", "policies"):
        shutil.copytree(ROOT / package, tmp_path / package, ignore=shutil.ignore_patterns("__pycache__"))
    # A file where each cache folder would go stops even root.
    for module in list(tmp_path.rglob("__init__.py")):
        blocker = module.with_name("__pycache__")
        blocker.touch()
    places = dict.fromkeys(["HOME", "XDG_CACHE_HOME", "NUMBA_CACHE_DIR"], str(blocker))
    reward, path = python("-c", STEP, cwd=tmp_path, **places).split()
    assert (float(reward), Path(path).parent.parent) == (-2, tmp_path)


def test_an_upgrade_in_place_does_not_read_the_old_cache(tmp_path):
    for record, change in (("Old", 1), ("Renamed", 2)):
        (tmp_path / "upgraded.py").write_text(WITH_A_RECORD.format(record=record, change=change))
        script = f"import sys; sys.path.append({str(tmp_path)!r}); from upgraded import *; print(add({record}(1)))"
        assert subprocess.check_output([sys.executable, "-B", "-c", script], text=True) == f"{1 + change}\n"
    assert len(list(tmp_path.rglob("*.nbi"))) == 2


@pytest.mark.slow
@pytest.mark.in_ci
def test_plain_python_gives_the_compiled_answers(tmp_path):
    plain, compiled = (json.loads(python("-c", FIGURES, cwd=tmp_path, NUMBA_DISABLE_JIT=flag)) for flag in "10")
    assert len(plain) == 136
    assert plain == pytest.approx(compiled, rel=1e-9)


@pytest.mark.skipif(numba.config.DISABLE_JIT, reason="it needs the compiler")
def test_the_hand_written_vector_loop_is_the_plain_one():
    in_blocks = numba.njit(lambda *arguments: sweep._inherit_in_blocks(*arguments))
    generator = np.random.default_rng(0)
    for count in range(1, sweep.ORDERS_AT_ONCE + 1):
        for to in (0, 64):
            costs, changes = generator.normal(size=128), generator.normal(size=64)
            expected = costs.copy()
            least = sweep._inherit_plainly(expected, to, 64, changes, 0.3, count)
            assert in_blocks(costs, to, 64, changes, 0.3, count) == pytest.approx(least, abs=1e-14)
            assert costs[to : to + count] == pytest.approx(expected[to : to + count], abs=1e-14)
