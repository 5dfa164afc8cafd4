"""A user's policy, sent to workers that have no copy of its source or of the data that it loaded.

Its digest changes with the sources and module-level values that it may depend on, and is part of a stored result's
name. For a rule made of plain functions and values it must stay as it is, or old folders would be computed again.
"""

import contextlib
import copyreg
import functools
import hashlib
import io
import json
import pickle
import random
import sys
import types
import uuid
import warnings
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from evaluation.naming import references
from evaluation.study import sources
from perish_env.errors import require
from policies.rule import RuleFunction

Description: TypeAlias = "str | float | Sequence[Description] | Mapping[str, Description] | None"  # JSON can hold it.
_PLAIN = (type(None), bool, int, float, str)
_WRAPPING_PACKAGES = ("builtins", "functools", "numba")  # Their wrappers add nothing to what a function returns.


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


class Survey:
    """Walks a module's values, and the values of each module of the user's that they lead to.

    It starts from the ``module`` where the policy was found.
    """

    def __init__(self, module: types.ModuleType) -> None:
        self.modules = {module.__name__: module}
        self._complaint: str | None = None  # Why there is no digest, if there is none.
        package = sys.modules[module.__name__.partition(".")[0]]
        self._homes = list(getattr(package, "__path__", []))
        # The state of these generators does not count, since a task seeds them.
        self._seen: dict[int, tuple[int, object]] = {id(value): (0, value) for value in _generators().values()}
        self._seeded = set(self._seen)
        self._values: dict[str, dict[str, Description]] = {}
        self._compiled = functools.cache(_code_in)
        while waiting := sorted(self.modules.keys() - self._values.keys()):
            self._values[waiting[0]] = self._module_values(self.modules[waiting[0]])

    def digest(self, reference: str) -> str:
        """Of each module's source and values, and then of the sources that their functions import."""
        if self._complaint:
            warnings.warn(f"{reference} is computed afresh on every run, since {self._complaint}", stacklevel=2)
            return uuid.uuid4().hex
        digest = hashlib.sha256()
        inner = list[str]()
        for name, module in sorted(self.modules.items()):
            source = sources.Source.read(getattr(module, "__file__", None) or "")
            digest.update(source.text)
            digest.update(json.dumps(self._values[name]).encode())
            inner.extend(sources.imports_of(name, source, only_in_functions=True))
        for name, source in sorted(sources.reached_from(inner, self._is_users).items()):
            if name not in self.modules:
                digest.update(name.encode() + source.text)
        return digest.hexdigest()

    def _is_users(self, path: str) -> bool:
        """Whether a file is the user's. The policy's own package counts even where it is installed."""
        at_home = any(Path(path).is_relative_to(home) for home in self._homes) and not sources.is_ours(path)
        return at_home or not sources.is_installed(path)

    def _module_values(self, module: types.ModuleType) -> dict[str, Description]:
        values = {}
        for name, value in list(vars(module).items()):
            try:
                if not name.startswith("__"):
                    values[name] = self._named(name, value)
            except Exception as error:  # Taking an object apart runs its own code.
                self._complaint = f"{module.__name__}.{name} cannot be compared between runs ({error})"
        return values

    def _named(self, name: str, value: object) -> Description:
        """What the source does not already say of the variable ``name``."""
        if isinstance(value, types.ModuleType):
            self._visit(value)
            return None
        if callable(value) and getattr(value, "__name__", None) == name:
            return self._contents(value) or None
        return self._describe(value)

    def _visit(self, module: types.ModuleType | None) -> bool:
        """Take in a module if it is the user's, and say whether it is."""
        if module is None:
            return False
        places = [file] if (file := getattr(module, "__file__", None)) else list(getattr(module, "__path__", []))
        is_users = module.__name__ == "__main__" or any(map(self._is_users, places))
        if is_users:
            self.modules.setdefault(module.__name__, module)
        return is_users

    def _describe(self, value: Any) -> Description:
        """A value as JSON can hold it."""
        kind = type(value)
        if kind in _PLAIN:
            return value
        if kind in (list, tuple):
            return [self._describe(entry) for entry in value]
        if kind is dict and all(type(key) in _PLAIN for key in value):
            return {key: self._describe(entry) for key, entry in value.items()}
        if kind is dict:
            return {"pairs": self._describe(list(value.items()))}
        if kind in (set, frozenset):
            return {"set": sorted(json.dumps(self._describe(entry)) for entry in value)}
        if kind is np.ndarray or isinstance(value, np.generic):
            return value.tolist() if value.dtype.kind in "biuf" else self._describe(value.tolist())
        if kind in (bytes, bytearray):
            return hashlib.sha256(value).hexdigest()
        if isinstance(value, types.ModuleType):
            self._visit(value)
            return value.__name__
        if id(value) in self._seen:
            return {"seen": self._seen[id(value)][0]}
        name = getattr(value, "__qualname__", None) if callable(value) else None
        line = value.__code__.co_firstlineno if kind is types.FunctionType else None  # It tells lambdas apart.
        return [name, line, self._contents(value)]

    def _contents(self, value: object) -> list[Description]:
        """What an object, a function or a class holds, beyond its source. Each is opened once."""
        if id(value) in self._seen or id(getattr(value, "__self__", None)) in self._seeded:
            return []
        self._seen[id(value)] = (len(self._seen), value)
        is_users = self._visit(sys.modules.get(str(getattr(value, "__module__", ""))))
        if isinstance(value, type):
            return self._class_contents(value) if is_users else []
        if isinstance(value, types.FunctionType):
            return self._function_contents(value) if is_users or "<locals>" in value.__qualname__ else []
        if isinstance(value, types.BuiltinFunctionType) and isinstance(value.__self__, types.ModuleType | None):
            return []
        return [self._describe(part) for part in _parts(value)]

    def _class_contents(self, kind: type) -> list[Description]:
        attributes = {
            name: self._named(name, value)
            for name, value in vars(kind).items()
            if isinstance(value, types.FunctionType) or not name.startswith(("__", "_abc_"))
        }
        held = [[name, value] for name, value in attributes.items() if value is not None]
        return held + [part for base in kind.__bases__ for part in self._contents(base)]

    def _function_contents(self, function: types.FunctionType) -> list[Description]:
        cells = [cell.cell_contents for cell in function.__closure__ or ()]
        held: list[object] = [cells, function.__defaults__, function.__kwdefaults__, vars(function)]
        # A notebook's function has no file, and a file may have been edited since it was imported.
        if function.__code__ not in self._compiled(function.__code__.co_filename):
            held.append(function.__code__)
        return [self._describe(part) for part in held] if any(held) else []


def _parts(value: Any) -> list[Any]:
    """What an object is made from: as a rule, what pickle would store."""
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_names, value.co_consts]
    if isinstance(value, property):
        return [value.fget]
    if isinstance(value, functools.cached_property):
        return [value.func]
    if isinstance(value, types.MappingProxyType):
        return [dict(value)]
    if hasattr(value, "__wrapped__") and type(value).__module__.partition(".")[0] in _WRAPPING_PACKAGES:
        return [value.__wrapped__]
    if hasattr(value, "detach") and hasattr(value, "numpy"):  # A tensor's pickle holds its address.
        return [value.detach().cpu().numpy()]
    reducers: Mapping[type, Any] = copyreg.dispatch_table
    reduced = reducers[type(value)](value) if type(value) in reducers else value.__reduce_ex__(4)
    if isinstance(reduced, str):
        return [reduced]
    return [list(part) if isinstance(part, Iterator) else part for part in reduced]


def _code_in(file: str) -> list[types.CodeType]:
    """The code of every function in a file, as the file now stands."""
    try:
        found = [compile(sources.Source.read(file).text, file, "exec", dont_inherit=True)]
    except (SyntaxError, ValueError, OSError):
        return []
    for code in found:
        found.extend(constant for constant in code.co_consts if isinstance(constant, types.CodeType))
    return found


def digest_of(reference: str) -> str:
    """Text that changes when a user's policy may have."""
    return Survey(references.load(reference)[0]).digest(reference)


def pack(reference: str, what: str = "policy") -> Code:
    """Import a user's policy or model here, and gather what a worker needs to run it."""
    module, policy = references.load(reference, what)
    survey = Survey(module)
    digest = survey.digest(reference)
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
