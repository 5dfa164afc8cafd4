"""A user's own files: the sources of their modules, and the data that their policy reads as it runs.

Sources are found on the client and imported on a worker. A result is reused only while the data is unchanged."""

import ast
import contextlib
import functools
import hashlib
import importlib.abc
import importlib.machinery
import importlib.util
import os
import sys
import sysconfig
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextvars import ContextVar
from pathlib import Path
from types import ModuleType
from typing import Any, NamedTuple

_ROOT = Path(__file__).resolve().parents[2]
_OURS = [_ROOT / package for package in ("perish_env", "policies", "evaluation")]
_STANDARD_LIBRARY = Path(sysconfig.get_path("stdlib")).resolve()

Files = dict[str, str | None]  # The digest of each path, or None where there was no file.
_CACHES = (".pyc", ".nbi", ".nbc")
_SYSTEM = ("/proc/", "/sys/", "/dev/")
_read: ContextVar[Files | None] = ContextVar("read", default=None)


def is_ours(path: str | Path) -> bool:
    """Whether a file is part of perish."""
    return any(Path(path).resolve().is_relative_to(folder) for folder in _OURS)


def is_installed(path: str | Path) -> bool:
    """Whether a file belongs to Python, to perish or to an installed package, so that every worker has it."""
    in_packages = {"site-packages", "dist-packages"} & set(Path(path).parts)
    return bool(in_packages) or Path(path).resolve().is_relative_to(_STANDARD_LIBRARY) or is_ours(path)


class Source(NamedTuple):
    """A module's file and text. A package with no ``__init__.py`` has the name that this would have, and no text."""

    path: str
    text: bytes

    @classmethod
    def read(cls, path: str | Path) -> "Source":
        return cls(str(path), Path(path).read_bytes() if Path(path).is_file() else b"")

    @property
    def is_package(self) -> bool:
        return Path(self.path).name == "__init__.py"


def imports_of(name: str, source: Source, only_in_functions: bool = False) -> Iterator[str]:
    """The dotted names in a module's import statements. Not every one is a module."""
    try:
        roots: list[ast.AST] = [ast.parse(source.text)]
    except (SyntaxError, ValueError):
        return  # It may never be imported. If it is, that task fails with Python's own message.
    if only_in_functions:
        roots = [node for node in ast.walk(roots[0]) if isinstance(node, ast.FunctionDef | ast.AsyncFunctionDef)]
    package = name.split(".") if source.is_package else name.split(".")[:-1]
    for node in (node for root in roots for node in ast.walk(root)):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            parents = package[: len(package) + 1 - node.level] if node.level else []
            yield from (".".join(filter(None, [*parents, node.module, alias.name])) for alias in node.names)


def reached_from(names: Iterable[str], wanted: Callable[[str], bool]) -> dict[str, Source]:
    """The modules with these names and all that they import, as far as their files are ``wanted``. None is run."""
    found: dict[str, Source] = {}
    waiting = list(names)
    while waiting:
        for name, path in _files_along(waiting.pop()):
            if name not in found and path.endswith(".py") and wanted(path):
                found[name] = Source.read(path)
                waiting.extend(imports_of(name, found[name]))
    return found


def _files_along(dotted: str) -> Iterator[tuple[str, str]]:
    """The name and file of a, a.b and a.b.c, for as long as they are modules."""
    folders: list[str] | None = None
    parts = dotted.split(".")
    for length, part in enumerate(parts, 1):
        name = ".".join(parts[:length])
        if name in sys.modules:
            path = getattr(sys.modules[name], "__file__", None)
            inner = getattr(sys.modules[name], "__path__", None)
        else:
            # By its last part alone, since asking for a.b would run a.
            spec = importlib.util.find_spec(part) if folders is None else _find_in(folders, part)
            if spec is None:
                return
            path = spec.origin
            inner = spec.submodule_search_locations
        folders = list(inner or [])
        if path or folders:
            yield name, path or str(Path(folders[0], "__init__.py"))


def _find_in(folders: list[str], name: str) -> importlib.machinery.ModuleSpec | None:
    spec = importlib.machinery.PathFinder.find_spec(name, folders)
    if spec is not None and spec.origin is None:
        spec.submodule_search_locations = [str(Path(each, name)) for each in folders if Path(each, name).is_dir()]
    return spec


class Importer(importlib.abc.MetaPathFinder, importlib.abc.SourceLoader):  # type: ignore[misc]
    """Imports modules from the text that the client read. Their paths stay, for data that lies beside them.

    Dask's ``upload_file`` would run every module on the scheduler too, move it away from its data, and leave it
    on the workers for the next study.
    """

    def __init__(self, sources: dict[str, Source]) -> None:
        self.sources = sources

    def install(self) -> None:
        """Have the next import of each module run it afresh."""
        sys.meta_path.insert(0, self)
        for name in self.sources:
            sys.modules.pop(name, None)

    def find_spec(
        self, name: str, path: object = None, target: ModuleType | None = None
    ) -> importlib.machinery.ModuleSpec | None:
        if name not in self.sources:
            return None
        return importlib.util.spec_from_file_location(name, self.sources[name].path, loader=self)

    def get_filename(self, fullname: str) -> str:
        return self.sources[fullname].path

    def get_data(self, path: str) -> bytes:
        texts = dict(self.sources.values())
        return texts[path] if path in texts else Path(path).read_bytes()


@contextlib.contextmanager
def reads() -> Iterator[Files]:
    """Yields the files read so far. At the end, the user's modules that were imported meanwhile are dropped."""
    _listen()
    files: Files = {}
    modules = dict(sys.modules)
    token = _read.set(files)
    try:
        yield files
    finally:
        _read.reset(token)
        for name, module in list(sys.modules.items()):
            file = None if module is modules.get(name) else getattr(module, "__dict__", {}).get("__file__")
            if file and file.endswith(".py") and not is_installed(file):
                # The next task must import it again, both to start afresh and to be seen reading it.
                del sys.modules[name]
                if not isinstance(module.__loader__, Importer):  # A source that was sent is in the task's key.
                    _note(file, files)
        sys.modules.update(modules)
        sys.meta_path[:] = [finder for finder in sys.meta_path if not isinstance(finder, Importer)]


def _note(path: str, files: Files) -> None:
    if path in files or path.endswith(_CACHES) or path.startswith(_SYSTEM) or is_installed(path):
        return
    files[path] = None  # Digesting opens the file again, which must not lead back here.
    files[path] = _digest(path)


def are_unchanged(files: Mapping[str, str | None]) -> bool:
    """Whether each file is here as it was when it was read."""
    return all(_digest(path) == digest for path, digest in files.items())


@functools.cache
def _listen() -> None:
    """Python cannot remove an audit hook, so a process gets one, which is idle outside ``reads``."""

    def hook(event: str, arguments: tuple[Any, ...]) -> None:
        if event == "open" and (files := _read.get()) is not None:
            path, _, flags = arguments
            if not isinstance(path, int) and not flags & (os.O_WRONLY | os.O_RDWR):
                _note(os.fsdecode(path), files)

    sys.addaudithook(hook)


def _digest(path: str) -> str | None:
    try:
        if not Path(path).is_file():
            return None
        status = os.stat(path)
        return _digest_of_version(os.path.abspath(path), status.st_mtime_ns, status.st_ctime_ns, status.st_size)
    except OSError:
        return None


@functools.lru_cache(maxsize=1024)
def _digest_of_version(path: str, *version: int) -> str:
    with open(path, "rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()
