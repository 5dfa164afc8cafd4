"""A study's folder: ``study.json``, ``plan.toml``, ``results.csv``, and a file in ``tasks`` for each result."""

import dataclasses
import json
import platform
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from evaluation import tables
from evaluation.compare import gap_percent
from evaluation.study.task import OK, Task, version_of
from perish_env import Problem
from perish_env.common.files import PathLike, write_atomically
from perish_env.common.formats import Format

NAME, FORMAT = "perish-study", Format()
_PACKAGES = ("perish", "numpy", "scipy", "numba", "gymnasium", "dask", "distributed", "stable-baselines3", "torch")
_FIELDS = {field.name for field in dataclasses.fields(Problem)}


class Folder:
    """Opens or starts a folder, and refuses one that holds something else."""

    def __init__(self, path: PathLike, plan_path: PathLike | None) -> None:
        self.path, self.plan_copy = Path(path), Path(path) / "plan.toml"
        self._plan_is_input = plan_path is not None and self.plan_copy.exists() and self.plan_copy.samefile(plan_path)
        if (self.path / "study.json").exists():
            self._check_header()
            return
        for name in ("results.csv", "tasks", *([] if self._plan_is_input else ["plan.toml"])):
            if (self.path / name).exists():
                raise FileExistsError(f"{self.path} is not a study's folder, and has its own {name}: choose another")

    def _check_header(self) -> None:
        try:
            header = json.loads((self.path / "study.json").read_bytes())
            is_known = header["format"] == NAME and "version" in header
        except (ValueError, TypeError, KeyError):
            is_known = False
        if not is_known:
            raise ValueError(f"{self.path / 'study.json'} is damaged or not a study's: choose another folder")
        FORMAT.upgrade(header, header["version"], self.path)

    def start(self, values: Mapping[str, Any], source: str | None) -> None:
        """Store the plan and the package versions."""
        self.path.mkdir(parents=True, exist_ok=True)
        versions = {"python": platform.python_version()} | {name: version_of(name) for name in _PACKAGES}
        header = {"format": NAME, "version": FORMAT.version, "plan": dict(values), "packages": versions}
        write_atomically(self.path / "study.json", json.dumps(header, indent=2, default=repr) + "\n")
        (self.path / "tasks").mkdir(exist_ok=True)
        if source is None:
            self.plan_copy.unlink(missing_ok=True)  # It would describe an earlier plan.
        elif not self._plan_is_input:
            write_atomically(self.plan_copy, source)

    def read(self, task: Task) -> dict[str, Any] | None:
        """The task's stored result, if it succeeded and its file is sound."""
        try:
            stored = json.loads((self.path / "tasks" / f"{task.key}.json").read_bytes())
            result: dict[str, Any] = stored["result"]
            return result if result["status"] == OK and isinstance(result["average_cost"], float) else None
        except (FileNotFoundError, ValueError, TypeError, KeyError):
            return None

    def store(self, task: Task, result: dict[str, Any]) -> None:
        """Keep a result, with its inputs for a reader."""
        record = {"problem": task.problem, "policy": task.policy, "seed": task.seed, "result": result}
        write_atomically(self.path / "tasks" / f"{task.key}.json", json.dumps(record))

    def write_table(self, rows: tables.Rows) -> None:
        """Write results.csv."""
        flat = [
            {
                key: json.dumps(value) if isinstance(value, dict) else value
                for key, value in row.items()
                if key != "order_map"
            }
            for row in rows
        ]
        write_atomically(self.path / "results.csv", tables.as_csv(flat))


def to_rows(groups: list[list[Task]], results: Mapping[str, dict[str, Any]]) -> list[dict[str, Any]]:
    """A row for each finished task. A group is one problem and seed; its gaps are to its optimum, or its best."""
    rows = []
    for group in groups:
        finished = [(task, results[task.key]) for task in group if task.key in results]
        costs = {task.policy: result["average_cost"] for task, result in finished if result["status"] == OK}
        reference = "optimal" if "optimal" in costs else min(costs, key=costs.__getitem__, default=None)
        for task, result in finished:
            gap = gap_percent(costs[task.policy], costs[reference]) if reference and task.policy in costs else None
            row = {"instance": task.instance, **task.problem, "policy": task.policy, "seed": task.seed}
            row |= {"average_cost": None, "half_width": None, "gap_percent": gap, "gap_to": reference}
            row |= {"seconds": None, "status": None, "reason": None}
            # A problem's holding_cost is a price, and a result's is what was paid.
            rows.append(row | {f"average_{key}" if key in _FIELDS else key: value for key, value in result.items()})
    return rows
