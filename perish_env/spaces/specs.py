"""An environment's ``spec``, in a form that survives JSON."""

import dataclasses
import enum
from typing import Any

import numpy as np
from gymnasium.envs.registration import EnvSpec

from perish_env.demand import Demand, days_of, freeze, to_plain
from perish_env.engine.distributions import is_distribution
from perish_env.problem import Problem

_DEMANDS = ("demand", "lifo_demand")


def writable(spec: EnvSpec | None, step: float) -> EnvSpec | None:
    """``spec`` with arrays as lists, and SciPy's distributions as their probabilities on a grid of ``step``."""
    return None if spec is None else dataclasses.replace(spec, kwargs=_plain(spec.kwargs, step))


def _holds_scipy(demand: Demand | None) -> bool:
    return demand is not None and any(map(is_distribution, days_of(demand)))


def _plain(value: Any, step: float, name: str = "") -> Any:
    if name in _DEMANDS and _holds_scipy(value):
        return to_plain(freeze(value, name), step)
    if isinstance(value, Problem) and any(_holds_scipy(getattr(value, keyword)) for keyword in _DEMANDS):
        return value.to_dict()
    if isinstance(value, dict):
        return {key: _plain(entry, step, key) for key, entry in value.items()}
    if isinstance(value, list):
        return [_plain(entry, step) for entry in value]
    if isinstance(value, enum.Enum):
        return value.value
    return np.asarray(value).tolist() if hasattr(value, "__array__") else value


class WritableSpec:
    """Gives an environment a ``spec`` that ``to_json`` can write."""

    _spec: EnvSpec | None = None
    _step: float = 1.0

    @property
    def spec(self) -> EnvSpec | None:
        return self._spec

    @spec.setter
    def spec(self, spec: EnvSpec | None) -> None:
        self._spec = writable(spec, self._step)
