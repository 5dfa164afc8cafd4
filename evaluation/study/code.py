"""A user's policy, sent to workers that have no copy of its source."""

import contextlib
import hashlib
import io
import json
import pickle
import random
import sys
import types
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from evaluation import references
from perish_env.errors import require

_OWN_PACKAGES = ("perish_env", "policies", "evaluation")


class Code(NamedTuple):
    """A user's policy on its way to the workers, and a digest that changes when its source does.

    The pickle is made from what this process imported, and is never stored or read from a file.
    """

    pickled: bytes
    digest: str

    def unpack(self, seed: int) -> Any:
        """A fresh copy with seeded generators, so that a result does not depend on what its worker ran before."""
        np.random.seed(seed)  # noqa: NPY002 - for a rule that draws from it
        # Dask itself draws from the random module at any time, so the rule gets one of its own.
        generator, module = random.Random(seed), types.ModuleType("random")
        vars(module).update(
            vars(random), **{name: getattr(generator, name) for name in random.__all__ if hasattr(generator, name)}
        )

        class Unpickler(pickle.Unpickler):
            def persistent_load(self, name: str) -> Any:
                return module if name == "module" else generator

        return Unpickler(io.BytesIO(self.pickled)).load()


def _local_modules(module: types.ModuleType, found: dict[str, types.ModuleType]) -> dict[str, types.ModuleType]:
    """``module`` and those that it uses, as far as they are the user's own and not installed packages."""
    file, package = getattr(module, "__file__", None), module.__name__.partition(".")[0]
    installed = file and {"site-packages", "dist-packages"} & set(Path(file).parts)
    if not file or installed or package in (*sys.stdlib_module_names, *_OWN_PACKAGES) or module.__name__ in found:
        return found
    found[module.__name__] = module
    for value in list(vars(module).values()):
        used = value if isinstance(value, types.ModuleType) else sys.modules.get(str(getattr(value, "__module__", "")))
        if used is not None:
            _local_modules(used, found)
    return found


def pack(reference: str) -> Code:
    """Import module:function here, so that workers need no copy of it."""
    cloudpickle = require("cloudpickle", "cluster")
    module, policy = references.load(reference)
    local = _local_modules(module, {})
    digest = hashlib.sha256()
    for _, own in sorted((local | {module.__name__: module}).items()):
        digest.update(Path(file).read_bytes() if (file := getattr(own, "__file__", None)) else b"")
        # Plain settings may come from another file, such as `from settings import LEVEL`.
        settings = {key: value for key, value in vars(own).items() if not key.startswith("__")}
        digest.update(json.dumps(settings, default=_plain, skipkeys=True).encode())

    class Pickler(cloudpickle.Pickler):  # type: ignore[name-defined]
        def persistent_id(self, value: Any) -> str | None:
            return "module" if value is random else "generator" if value is random.seed.__self__ else None  # type: ignore[attr-defined]

    output = io.BytesIO()
    pickler = Pickler(output)
    with contextlib.ExitStack() as stack:
        for own in local.values():
            cloudpickle.register_pickle_by_value(own)
            stack.callback(cloudpickle.unregister_pickle_by_value, own)
        try:
            pickler.dump(policy)
        except Exception as error:
            raise ValueError(f"policy {reference!r} cannot be sent to workers: {error}") from error
    return Code(output.getvalue(), digest.hexdigest())


def _plain(value: Any) -> Any:
    return value.tolist() if isinstance(value, np.ndarray | np.generic) else None
