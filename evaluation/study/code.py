"""A user's policy, sent to workers that have no copy of its source or of the data that it loaded."""

import contextlib
import io
import pickle
import random
import sys
import types
import uuid
import warnings
from pathlib import Path
from typing import NamedTuple

import numpy as np

from evaluation.naming import references
from evaluation.study import sources
from evaluation.study.digest import Survey
from perish_env.errors import require
from policies.rule import RuleFunction


def _generators() -> dict[str, object]:
    """The process's own sources of chance. They are sent by name, and each task puts seeded ones in their place."""
    return {"random": random, "generator": random.seed.__self__, "numpy": np.random.get_state.__self__}  # type: ignore[attr-defined]


class Code(NamedTuple):
    """A user's policy on its way to the workers.

    Attributes:
        pickled: The policy with the values that it uses, by Dask's cloudpickle. It is never stored in a file.
        modules: The user's sources, for imports inside functions and for what is pickled by name.
        digest: Changes when the policy may have.
    """

    pickled: bytes
    modules: dict[str, sources.Source]
    digest: str

    def unpack(self, seed: int) -> RuleFunction:
        """A fresh copy with seeded generators, so that a result does not depend on what its worker ran before."""
        sources.Importer(self.modules).install()
        np.random.seed(seed)  # noqa: NPY002 - for a rule that draws from it
        random.seed(seed)
        # Dask itself draws from the random module at any time, so the rule gets one of its own.
        generator = random.Random(seed)
        module = types.ModuleType("random")
        methods = {name: getattr(generator, name) for name in random.__all__ if hasattr(generator, name)}
        vars(module).update(vars(random) | methods)
        seeded = _generators() | {"random": module, "generator": generator}

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, name: str) -> object:
                return seeded[name]

        return Unpickler(io.BytesIO(self.pickled)).load()


def _survey(module: types.ModuleType) -> Survey:
    package = sys.modules[module.__name__.partition(".")[0]]
    homes = list(getattr(package, "__path__", []))

    def is_users(path: str) -> bool:
        """The policy's own package counts even where it is installed."""
        at_home = any(Path(path).is_relative_to(home) for home in homes) and not sources.is_ours(path)
        return at_home or not sources.is_installed(path)

    return Survey(module, is_users, _generators().values())


def _digest(reference: str, survey: Survey) -> str:
    if survey.complaint:
        warnings.warn(f"{reference} is computed afresh on every run, since {survey.complaint}", stacklevel=2)
    return uuid.uuid4().hex if survey.complaint else survey.digest()


def digest_of(reference: str) -> str:
    """Text that changes when a user's policy may have."""
    return _digest(reference, _survey(references.load(reference)[0]))


def pack(reference: str, what: str = "policy") -> Code:
    """Import a user's policy or model here, and gather what a worker needs to run it."""
    module, policy = references.load(reference, what)
    survey = _survey(module)
    digest = _digest(reference, survey)
    modules = sources.reached_from(survey.modules, lambda path: not sources.is_installed(path))
    modules.pop("__main__", None)  # A worker has its own.
    try:
        pickled = _pickle(policy, [loaded for name, loaded in survey.modules.items() if name in modules])
    except Exception as error:
        raise ValueError(f"{what} {reference!r} cannot be sent to workers: {error}") from error
    return Code(pickled, modules, digest)


def _pickle(policy: object, by_value: list[types.ModuleType]) -> bytes:
    cloudpickle = require("cloudpickle", "cluster")
    names = {id(generator): name for name, generator in _generators().items()}

    class Pickler(cloudpickle.Pickler):  # type: ignore[name-defined]
        def persistent_id(self, value: object) -> str | None:
            return names.get(id(value))

    output = io.BytesIO()
    with contextlib.ExitStack() as stack:
        for module in by_value:
            cloudpickle.register_pickle_by_value(module)
            stack.callback(cloudpickle.unregister_pickle_by_value, module)
        Pickler(output).dump(policy)
    return output.getvalue()
