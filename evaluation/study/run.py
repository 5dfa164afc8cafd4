"""Running a plan on Dask."""

import collections
import contextlib
import logging
import time
from collections.abc import Callable, Iterator, Mapping
from typing import Any

from evaluation import catalogue
from evaluation.study import plan as plans
from evaluation.study.code import pack
from evaluation.study.folder import Folder, to_rows
from evaluation.study.task import Task, failure, run
from perish_env.common import progress
from perish_env.common.compiled import default_threads
from perish_env.common.files import PathLike
from perish_env.errors import require, whole_number

_SECONDS_BETWEEN_TABLES = 30
_TASKS_IN_FLIGHT = 1_000  # Keeps the scheduler's memory flat, whatever the size of the plan.
_LOOPBACK = "127.0.0.1"


def run_study(
    plan: PathLike | Mapping[str, Any], out: PathLike, *, scheduler: str | None = None, workers: int | None = None
) -> list[dict[str, Any]]:
    """Run what ``out`` lacks of a plan, write ``out/results.csv``, and return its rows.

    A script that calls this needs an ``if __name__ == "__main__":`` guard, since local workers import it.

    Args:
        plan: A TOML file, or its values.
        out: The study's folder.
        scheduler: The address of a Dask scheduler. By default a cluster is started here, on loopback.
        workers: Processes of that local cluster; by default one a core.
    """
    if workers is not None and scheduler is not None:
        raise ValueError("workers sizes a local cluster: leave it out when there is a scheduler")
    workers = default_threads() if workers is None else whole_number("workers", workers, 1, 1024)
    values, source = (plan, None) if isinstance(plan, Mapping) else plans.read(plan)
    groups = _groups(plans.Plan.from_values(values))
    folder = Folder(out, None if isinstance(plan, Mapping) else plan)
    tasks = {task.key: task for group in groups for task in group}
    results = {key: result for key, task in tasks.items() if (result := folder.read(task))}
    missing = [task for key, task in tasks.items() if key not in results]
    if any(task.policy == "learned" for task in missing) and scheduler is None:
        require("stable_baselines3", "rl")
    connection = _client(scheduler, min(workers, len(missing))) if missing else contextlib.nullcontext()
    with connection as client, progress.task("study", len(tasks)) as update:
        folder.start(values, source)
        written = -float("inf")

        def finish(task: Task, result: dict[str, Any]) -> None:
            nonlocal written
            folder.store(task, result)
            results[task.key] = result
            update(len(results), f"{len(results):,} of {len(tasks):,}")
            if time.monotonic() > written + _SECONDS_BETWEEN_TABLES:
                folder.write_table(to_rows(groups, results))
                written = time.monotonic()

        try:
            if missing:
                _compute(client, missing, finish)
        finally:
            rows = to_rows(groups, results)
            folder.write_table(rows)
    return rows


def _groups(plan: plans.Plan) -> list[list[Task]]:
    codes = {name: pack(name) for name in plan.policies if name not in catalogue.BUILT_IN}
    return [
        [
            Task(name, problem, policy, codes.get(policy), seed, plan.method, plan.periods, plan.steps)
            for policy in plan.policies
        ]
        for name, problem in plan.problems
        for seed in plan.seeds
    ]


@contextlib.contextmanager
def _client(scheduler: str | None, workers: int) -> Iterator[Any]:
    distributed = require("distributed", "cluster")
    with contextlib.ExitStack() as stack:
        # Dask's eager trimming of the heap slows tasks that allocate in a loop, as training does.
        trimming = {"distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": None}
        stack.enter_context(require("dask", "cluster").config.set(trimming))
        # Dask gives each local worker's numerical libraries one thread.
        address = scheduler or stack.enter_context(
            distributed.LocalCluster(
                n_workers=workers,
                threads_per_worker=1,
                host=_LOOPBACK,
                dashboard_address=None,
                scheduler_kwargs={"dashboard_address": f"{_LOOPBACK}:0"},
                memory_limit=None,
                silence_logs=logging.CRITICAL,
            )
        )
        yield stack.enter_context(distributed.Client(address, set_as_default=False, timeout="20s"))


def _compute(client: Any, tasks: list[Task], finish: Callable[[Task, dict[str, Any]], None]) -> None:
    """Hand the tasks to Dask, and pass on each result as it comes."""
    distributed = require("distributed", "cluster")
    # A policy with nothing random, scored exactly, gives the same for every seed: try one seed first.
    other_seeds: dict[str, list[Task]] = {}
    firsts: dict[tuple[int, str], Task] = {}
    for task in tasks:
        may_be_fixed = task.holds_for_any_seed({"status": "", "method": task.method.replace("auto", "exact")})
        first = firsts.setdefault((id(task.problem), task.policy if may_be_fixed else task.key), task)
        if first is not task:
            other_seeds.setdefault(first.key, []).append(task)
    waiting = collections.deque(firsts.values())
    suspects: list[Task] = []
    flying: dict[Any, Task] = {}
    finished = distributed.as_completed(loop=client.loop, with_results=True, raise_errors=False)
    alone = False
    while waiting or flying or suspects:
        if not waiting and not flying:
            waiting, alone = collections.deque([suspects.pop()]), True
        if waiting and len(flying) <= _TASKS_IN_FLIGHT // 2:
            batch = [waiting.popleft() for _ in range(min(len(waiting), _TASKS_IN_FLIGHT // 2))]
            futures = client.map(run, batch, pure=False)
            flying.update(zip(futures, batch, strict=True))
            finished.update(futures)
        future, result = next(finished)
        task = flying.pop(future)
        if future.status == "error":
            # When a worker dies, Dask blames every task that it held. Only one that kills it alone has failed.
            if isinstance(result[1], distributed.KilledWorker) and not alone:
                suspects.append(task)
                continue
            result = failure(result[1])
        elif not isinstance(result, dict):
            raise ConnectionError("the Dask scheduler was lost: run the same command again to go on")
        future.release()
        finish(task, result)
        for other in other_seeds.pop(task.key, []):
            if task.holds_for_any_seed(result):
                finish(other, result)
            else:
                waiting.append(other)
