"""A study's plan, read and checked in full before any work starts."""

import dataclasses
import itertools
import math
import tomllib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self, TypeVar

from evaluation.naming import catalogue, references
from evaluation.output import text
from evaluation.scoring.scorer import Scorer, checked_precision
from perish_env import Problem, TooLargeError, suite
from perish_env.common import progress
from perish_env.common.files import PathLike
from perish_env.engine.keywords import KeywordValues
from perish_env.errors import checked_discount, unknown, whole_number
from perish_env.instances import Instance, entry_named
from perish_env.spaces.interface import resolve
from policies.learned.policy import MAX_STEPS

PlanValues = Mapping[str, Any]  # As the user wrote them, before any check.
Value = TypeVar("Value")
MAX_BYTES = 10_000_000
MAX_TASKS = 1_000_000
_SOURCES = ("problem", "suite", "instances", "model")
_KEYS = (*_SOURCES, "policies", "seeds", "method", "periods", "steps", "discount", "values", "precision")
_FIELDS = {field.name: field for field in dataclasses.fields(Problem)}


def read(path: PathLike) -> tuple[PlanValues, str]:
    """The values and the text of a TOML file."""
    content = text.read_bytes(path, MAX_BYTES)
    try:
        source, _ = text.decode(content)
        # A plan pasted from a page may hold no-break spaces, which no editor shows.
        return tomllib.loads(source.replace("\xa0", " ")), source
    except (ValueError, RecursionError) as error:
        raise ValueError(f"{path} is not valid TOML: {error}") from None


@dataclass(frozen=True)
class StudyPlan:
    """Problems (each an instance's name, if it has one, and its keywords), policies, seeds and options."""

    problems: list[tuple[str | None, KeywordValues]]
    policies: list[str]
    seeds: list[int]
    method: str
    periods: int | None
    steps: int
    discount: float | None = None
    values: str | None = None
    precision: float | None = None

    def discount_of(self, instance: str | None) -> float | None:
        """The plan's discount, or else the instance's own. None is average cost."""
        return checked_discount(entry_named(instance).discount if self.discount is None and instance else self.discount)

    @classmethod
    def from_values(cls, values: PlanValues) -> Self:
        """Check every key and value, and expand the grid."""
        for key in values:
            if key not in _KEYS:
                raise ValueError(
                    f"{key} belongs under [problem]" if key in _FIELDS else unknown("plan key", key, _KEYS)
                )
        table = values.get("problem", {})
        if not isinstance(table, Mapping):
            raise TypeError("problem must be a table: write [problem], and Problem's keywords under it")
        for key in table:
            if key not in _FIELDS:
                raise ValueError(
                    f"{key} belongs above [problem]" if key in _KEYS else unknown("[problem] key", key, _FIELDS)
                )
        if sum(key in values for key in _SOURCES) != 1:
            raise ValueError(
                'a plan needs exactly one of [problem], suite = "NAME", instances = [...] and model = "..."'
            )
        if "policies" not in values:
            raise ValueError('a plan needs policies, as in policies = ["optimal", "externality"]')
        policies = _distinct("policies", [_policy_name(name) for name in _as_list(values["policies"])])
        seeds = _distinct(
            "seeds", [whole_number("seeds", seed, 0, 2**32 - 1) for seed in _as_list(values.get("seeds", 0))]
        )
        count, problems = _problems(values)
        if (tasks := count * len(policies) * len(seeds)) > MAX_TASKS:
            raise TooLargeError(f"the plan has {tasks:,} tasks, and the limit is {MAX_TASKS:,}: split it")
        listed = list(progress.each("checking the plan", problems, count))
        options = Scorer(resolve(None, {}), values.get("method", "auto"), values.get("periods"))
        steps = whole_number("steps", values.get("steps", catalogue.FitOptions.steps), 1, MAX_STEPS)
        checked_discount(values.get("discount"))
        return cls(
            problems=listed,
            policies=policies,
            seeds=seeds,
            method=options.method,
            periods=options.periods,
            steps=steps,
            discount=values.get("discount"),
            values=_values_name(values.get("values")),
            precision=checked_precision(values.get("precision")),
        )


def _values_name(given: object) -> str | None:
    if given is None:
        return None
    name = catalogue.NO_VALUES if given is False else str(given).strip().lower()
    known = [*catalogue.VALUED, catalogue.NO_VALUES]
    if name not in known:
        raise ValueError(unknown("values", given, known))
    return name


def _as_list(value: Any) -> list[Any]:
    if isinstance(value, range) and len(value) > MAX_TASKS:
        raise TooLargeError(f"{value} gives more tasks than the limit of {MAX_TASKS:,}: split the plan")
    return list(value) if isinstance(value, list | tuple | range) else [value]


def _axis(key: str, value: Any) -> list[Any]:
    """A keyword's values. A flat list is one value of ``order_days`` or ``arrival_life``."""
    values = _as_list(value)
    is_flat = bool(values) and isinstance(values[0], int | float)
    return [values] if is_flat and key in ("order_days", "arrival_life") else values


def _distinct(name: str, values: list[Value]) -> list[Value]:
    if not values:
        raise ValueError(f"{name} is an empty list: give at least one value")
    if len(set(map(repr, values))) < len(values):
        raise ValueError(f"{name} lists a value twice: list each once")
    return values


def _policy_name(name: object) -> str:
    if not isinstance(name, str):
        raise TypeError(f"policies must be names in quotes, not {name!r}")
    name = name.strip()
    if name.lower() in catalogue.BUILT_IN:
        return name.lower()
    if not references.is_reference(name):
        raise ValueError(f"{unknown('policy', name, catalogue.BUILT_IN)}, or give module:function")
    return name


def _described(entry: Instance) -> tuple[str, KeywordValues]:
    """An instance's name, and its keywords. A model has only its name."""
    return entry.name, entry.problem.to_dict() if entry.make is Problem else {"model": entry.name}


def _problems(values: PlanValues) -> tuple[int, Iterator[tuple[str | None, KeywordValues]]]:
    """How many problems there are, and each with its name. None is made before it is asked for."""
    if "suite" in values:
        entries = [entry for name in _distinct("suite", _as_list(values["suite"])) for entry in suite(str(name))]
        return len(entries), map(_described, entries)
    if "instances" in values:
        names = _distinct("instances", _as_list(values["instances"]))
        return len(names), (_described(entry_named(str(name))) for name in names)
    if "model" in values:
        names = _distinct("model", [str(name).strip() for name in _as_list(values["model"])])
        for name in names:
            references.load_model(name)
        return len(names), ((None, {"model": name}) for name in names)
    axes = {key: _distinct(key, _axis(key, axis)) for key, axis in values["problem"].items()}
    missing = [name for name, field in _FIELDS.items() if field.default is dataclasses.MISSING and name not in axes]
    if missing:
        raise ValueError(f"[problem] needs {', '.join(missing)}")
    for key in ("demand", "lifo_demand"):
        if any(isinstance(value, int | float) for value in axes.get(key, [])):
            raise TypeError(
                f'a list is an axis of the grid: write {key} = "poisson(10)" or {{ probabilities = [...] }}'
            )
    grid = (dict(zip(axes, combination, strict=True)) for combination in itertools.product(*axes.values()))
    return math.prod(map(len, axes.values())), ((None, Problem(**keywords).to_dict()) for keywords in grid)
