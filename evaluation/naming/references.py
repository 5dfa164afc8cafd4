"""A user's policy or model, named as ``module:name`` or ``path/to/file.py:name``."""

import functools
import hashlib
import importlib
import importlib.machinery
import importlib.util
import pkgutil
import re
import sys
from pathlib import Path
from types import ModuleType
from typing import Any

from perish_env import Model

_DOTTED = r"[^\W\d][\w.]*"
_REFERENCE = re.compile(rf"({_DOTTED}|.+\.py):({_DOTTED})")
_COMMON_NAMES = ("policies", "evaluation")
imported: set[str] = set()  # The modules and files whose code this process has run.


def is_reference(name: str) -> bool:
    """Whether ``name`` has one of the two forms."""
    return _REFERENCE.fullmatch(name) is not None


def load(name: str, what: str = "policy") -> tuple[ModuleType, Any]:
    """The module and the object that a reference names. The current folder comes first, as with ``python -m``."""
    place, _, attributes = name.rpartition(":")
    imported.add(place)
    try:
        module = _import(place, attributes.partition(".")[0])
        found = functools.reduce(getattr, attributes.split("."), module)
    except Exception as error:  # Importing runs the user's code, which may raise anything.
        raise ValueError(f"{what} {name!r} cannot be imported ({type(error).__name__}: {error})") from error
    if what == "policy" and not callable(found):
        raise TypeError(f"policy {name!r} must be a function of the state or a Policy class, not {found!r:.60}")
    return module, found


def load_model(name: str) -> Model:
    """The model that a reference names, or that the function which it names returns."""
    if not is_reference(name):
        raise ValueError(f"a model is named as file.py:name or module:name, and not as {name!r}")
    return as_model(load(name, "model")[1], name)


def as_model(found: Any, name: str) -> Model:
    """``load_model``, for what the reference gave."""
    model = found() if callable(found) and found is not Model else found
    if not isinstance(model, Model):
        raise TypeError(f"model {name!r} must be a perish_env.Model, or a function that returns one, not {model!r:.60}")
    return model


def _import(place: str, wanted: str) -> ModuleType:
    _also_search(Path.cwd())
    if place.endswith(".py") and Path(place).is_file():
        file = Path(place).resolve()
        _also_search(file.parent)
        return _import_file(file)
    if not re.fullmatch(_DOTTED, place):
        raise FileNotFoundError(f"there is no file {place}")
    name = place.removesuffix(".py")
    top, dot, rest = name.partition(".")
    here = importlib.machinery.PathFinder.find_spec(top, [str(Path.cwd())])
    if here is None or here.origin is None or _imports_as(top, Path(here.origin)):
        return importlib.import_module(name)
    # An installed module has the name of the user's file. It is meant only if the file lacks what is wanted.
    local_module = importlib.import_module(_import_file(Path(here.origin)).__name__ + dot + rest)
    if not hasattr(local_module, wanted) and hasattr(installed := importlib.import_module(name), wanted):
        return installed
    return local_module


def _also_search(folder: Path) -> None:
    """Let modules be imported from ``folder``, after everything that is installed."""
    if str(folder) not in sys.path:
        sys.path.append(str(folder))
    for name in _COMMON_NAMES:
        package = sys.modules[name]
        package.__path__ = pkgutil.extend_path(list(package.__path__), name)


def _imports_as(name: str, file: Path) -> bool:
    """Whether ``import name`` gives this file."""
    if name in sys.modules:
        origin = getattr(sys.modules[name], "__file__", None)
    else:
        origin = getattr(importlib.util.find_spec(name), "origin", None)
    return origin is not None and Path(origin).resolve() == file.resolve()


def _import_file(file: Path) -> ModuleType:
    """Import a file under its own name if that is free, and otherwise under one made from its path."""
    name = file.parent.name if file.name == "__init__.py" else file.stem
    if name.isidentifier() and _imports_as(name, file):
        return importlib.import_module(name)
    name = f"file_{hashlib.sha256(bytes(file)).hexdigest()[:12]}"
    if name not in sys.modules:
        spec = importlib.util.spec_from_file_location(name, file)
        if spec is None or spec.loader is None:
            raise ImportError(f"{file} is not a Python module")
        sys.modules[name] = importlib.util.module_from_spec(spec)
        try:
            spec.loader.exec_module(sys.modules[name])
        except BaseException:
            del sys.modules[name]
            raise
    return sys.modules[name]
