"""Running what a folder lacks of a plan."""

import contextlib
import functools
import time
from collections.abc import Mapping

from evaluation.naming import catalogue
from evaluation.output.tables import Row
from evaluation.study import plan as plans
from evaluation.study.cluster import compute
from evaluation.study.cluster import connect as _client
from evaluation.study.code import pack
from evaluation.study.folder import Folder, to_rows, warn_of_costs_below_the_optimum
from evaluation.study.task import Result, Task
from perish_env.common import progress
from perish_env.common.files import PathLike
from perish_env.common.threads import default_threads
from perish_env.errors import require, whole_number

_SECONDS_BETWEEN_TABLES = 30
_WORK_PER_TABLE = 20  # A huge table is written so seldom that it takes a twentieth of the time.


def run_study(
    plan: PathLike | plans.PlanValues, out: PathLike, *, scheduler: str | None = None, workers: int | None = None
) -> list[Row]:
    """Run what ``out`` lacks of a plan, write ``out/results.csv``, and return its rows.

    A script that calls this needs an ``if __name__ == "__main__":`` guard, since local workers import it.

    Args:
        plan: A TOML file, or its values.
        out: The study's folder.
        scheduler: The address of a Dask scheduler. By default a cluster is started here, on loopback.
        workers: Processes of that local cluster; by default one a core.

    Returns:
        A dictionary for each problem, policy and seed. One that failed has its ``status`` and ``reason``.

    Raises:
        ValueError: If the plan is wrong.
    """
    if workers is not None and scheduler is not None:
        raise ValueError("workers sizes a local cluster: leave it out when there is a scheduler")
    workers = default_threads() if workers is None else whole_number("workers", workers, 1, 1024)
    values, source = (plan, None) if isinstance(plan, Mapping) else plans.read(plan)
    groups = _groups(plans.StudyPlan.from_values(values))
    folder = Folder(out, None if isinstance(plan, Mapping) else plan)
    with folder.locked():
        results, missing = _take_stock(folder, groups)
        if any(task.policy == "learned" for task in missing) and scheduler is None:
            require("stable_baselines3", "rl")
        total = len(results) + len(missing)
        connection = _client(scheduler, min(workers, len(missing))) if missing else contextlib.nullcontext()
        with connection as client, progress.task("study", total) as update:
            folder.start(values, source)
            table_due = 0.0

            def finish(task: Task, result: Result) -> None:
                nonlocal table_due
                results[task.key] = folder.store(task.key, task.problem, task.policy, task.seed, result)
                update(len(results), f"{len(results):,} of {total:,}")
                if (started := time.monotonic()) > table_due:
                    folder.write_table(to_rows(groups, results))
                    taken = time.monotonic() - started
                    table_due = started + max(_SECONDS_BETWEEN_TABLES, _WORK_PER_TABLE * taken)

            try:
                if client is not None:
                    compute(client, missing, finish)
            finally:
                rows = to_rows(groups, results)
                folder.write_table(rows, is_last=True)
    warn_of_costs_below_the_optimum(groups, results)
    return rows


def _groups(plan: plans.StudyPlan) -> list[list[Task]]:
    """The tasks of each problem and seed."""
    codes = {name: pack(name) for name in plan.policies if name not in catalogue.BUILT_IN}
    own_models = [problem["model"] for name, problem in plan.problems if name is None and "model" in problem]
    models = {reference: pack(reference, "model") for reference in own_models}
    groups = []
    for name, problem in plan.problems:
        task = functools.partial(
            Task,
            instance=name,
            problem=problem,
            method=plan.method,
            periods=plan.periods,
            steps=plan.steps,
            discount=plan.discount_of(name),
            values=plan.values,
            precision=plan.precision,
            model=models.get(problem.get("model")),
        )
        for seed in plan.seeds:
            groups.append([task(policy=policy, code=codes.get(policy), seed=seed) for policy in plan.policies])
    return groups


def _take_stock(folder: Folder, groups: list[list[Task]]) -> tuple[dict[str, Result], list[Task]]:
    """The stored results by key, and the tasks that have none."""
    results = {}
    missing = {}
    for group in progress.each("looking for stored results", groups, len(groups)):
        for task in group:
            if result := folder.read(task.key):
                results[task.key] = result
            else:
                missing[task.key] = task
    return results, list(missing.values())
