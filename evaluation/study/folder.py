"""A study's folder: ``study.json``, ``plan.toml``, ``results.csv``, and a file in ``tasks`` for each result."""

import contextlib
import dataclasses
import json
import math
import platform
import warnings
from collections.abc import Mapping
from pathlib import Path

from evaluation.output import tables
from evaluation.scoring.gaps import gap_percent
from evaluation.study import sources
from evaluation.study.plan import PlanValues
from evaluation.study.task import OK, Result, Task, version_of
from perish_env import Problem
from perish_env.common import files
from perish_env.common.files import PathLike, write_atomically
from perish_env.common.formats import Content, StoredFormat
from perish_env.engine.keywords import KeywordValues
from perish_env.exact.bounds import warn_if_below
from perish_env.instances import entry_named

NAME = "perish-study"
FORMAT = StoredFormat()
TABLE = "results.csv"
SPARE_TABLE = "results.new.csv"
_PACKAGES = ("perish", "numpy", "scipy", "numba", "gymnasium", "dask", "distributed", "stable-baselines3", "torch")
_FIELDS = {field.name for field in dataclasses.fields(Problem)}


class Folder:
    """Opens or starts a folder, and refuses one that holds something else."""

    def __init__(self, path: PathLike, plan_path: PathLike | None) -> None:
        self.path = Path(path)
        self.plan_copy = Path(path) / "plan.toml"
        self._plan_is_input = plan_path is not None and self.plan_copy.exists() and self.plan_copy.samefile(plan_path)
        self.last_plan: Content | None = None
        if (self.path / "study.json").exists():
            self._check_header()
            return
        for name in (TABLE, SPARE_TABLE, "tasks", *([] if self._plan_is_input else ["plan.toml"])):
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
        self.last_plan = FORMAT.upgrade(header, header["version"], self.path).get("plan")

    def locked(self) -> contextlib.AbstractContextManager[None]:
        """Keep other studies out."""
        self.path.mkdir(parents=True, exist_ok=True)
        return files.locked(
            self.path / ".lock",
            if_taken=f"another study is running in {self.path}: wait for it, or choose another",
            if_impossible=f"{self.path} cannot be locked, so run only one study there at a time",
        )

    def start(self, values: PlanValues, source: str | None) -> None:
        """Store the plan and the package versions."""
        versions = {"python": platform.python_version()} | {name: version_of(name) for name in _PACKAGES}
        header = {"format": NAME, "version": FORMAT.version, "plan": dict(values), "packages": versions}
        write_atomically(self.path / "study.json", json.dumps(header, indent=2, default=repr) + "\n")
        (self.path / "tasks").mkdir(exist_ok=True)
        if source is None:
            self.plan_copy.unlink(missing_ok=True)  # It would describe an earlier plan.
        elif not self._plan_is_input:
            write_atomically(self.plan_copy, source)

    def read(self, key: str) -> Result | None:
        """The stored result, if it succeeded, its file is sound, and the files that it read are unchanged."""
        try:
            stored = json.loads((self.path / "tasks" / f"{key}.json").read_bytes())
            result: Result = stored["result"]
            is_sound = result["status"] == OK and isinstance(result["average_cost"], float)
            return result if is_sound and sources.are_unchanged(dict(stored.get("files", {}))) else None
        except (FileNotFoundError, ValueError, TypeError, KeyError):
            return None

    def store(self, key: str, problem: KeywordValues, policy: str, seed: int, result: Result) -> Result:
        """Keep a worker's result, with its inputs. Returns it as ``read`` will."""
        figures = {name: value for name, value in result.items() if name != "files"}
        record = {"problem": problem, "policy": policy, "seed": seed, "result": figures}
        if result.get("files"):
            record["files"] = result["files"]
        write_atomically(self.path / "tasks" / f"{key}.json", json.dumps(record))
        return figures

    def write_table(self, rows: tables.Rows, is_last: bool = False) -> None:
        """Write results.csv. Windows refuses while a spreadsheet has it open: the last table then goes beside it."""
        flat = [
            {key: json.dumps(value) if isinstance(value, dict) else value for key, value in row.items()}
            for row in tables.without("order_map", rows)
        ]
        table = self.path / TABLE
        spare = self.path / SPARE_TABLE
        try:
            write_atomically(table, tables.as_csv(flat))
        except PermissionError:
            if is_last:
                write_atomically(spare, tables.as_csv(flat))
                message = f"{table} is out of date, since it is in use: close it and run again, or read {spare}"
                warnings.warn(message, stacklevel=2)
        else:
            with contextlib.suppress(PermissionError):
                spare.unlink(missing_ok=True)


def misses_its_precision(row: tables.Row) -> bool:
    """Whether a result's interval is wider than its plan asked for."""
    if row["status"] != OK or "precision" not in row:
        return False
    return bool(tables.half_width_of(row) > row["precision"] * abs(tables.cost_of(row)))


def warn_of_costs_below_the_optimum(groups: list[list[Task]], results: Mapping[str, Result]) -> None:
    """A group is one problem and seed. Its optimum is known from its own row, or else from its instance."""
    for group in groups:
        costs = {task.policy: results[task.key] for task in group if results[task.key]["status"] == OK}
        first = group[0]
        known = {} if first.instance is None or first.discount else entry_named(first.instance).computed
        optimum = known.get("optimal_cost", -math.inf)
        if "optimal" in costs:
            optimum = tables.cost_of(costs["optimal"]) - tables.half_width_of(costs["optimal"])
        for policy, result in costs.items():
            name = f"{policy}, with seed {first.seed} on {first.instance or first.problem},"
            warn_if_below(optimum, tables.cost_of(result), tables.half_width_of(result), name)


def to_rows(groups: list[list[Task]], results: Mapping[str, Result]) -> list[tables.Row]:
    """A row for each finished task. A group is one problem and seed; its gaps are to its optimum, or its best."""
    rows = []
    for group in groups:
        finished = [(task, results[task.key]) for task in group if task.key in results]
        costs = {task.policy: tables.cost_of(result) for task, result in finished if result["status"] == OK}
        reference = "optimal" if "optimal" in costs else min(costs, key=costs.__getitem__, default=None)
        for task, result in finished:
            gap = gap_percent(costs[task.policy], costs[reference]) if reference and task.policy in costs else None
            row = {"instance": task.instance, **task.problem, "policy": task.policy, "seed": task.seed}
            row |= {} if task.discount is None else {"discount": task.discount}
            row |= {} if task.precision is None else {"precision": task.precision}
            row |= {"average_cost": None, "half_width": None, "gap_percent": gap, "gap_to": reference}
            row |= {"seconds": None, "status": None, "reason": None}
            # A problem's holding_cost is a price, and a result's is what was paid.
            rows.append(row | {f"average_{key}" if key in _FIELDS else key: value for key, value in result.items()})
    return rows
