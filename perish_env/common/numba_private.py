"""All that reaches into Numba's private parts. tests/test_private_attributes.py says which one a release has changed.

Most of it is a compile cache that can only save time: what cannot be read is compiled again, and what cannot be
written is not. Numba has no public switch for that.
"""

import contextlib
import hashlib
import pickle
from collections.abc import Callable, Mapping, Sequence
from pathlib import Path
from typing import Any

from numba.core import caching, codegen, compiler, serialize, types
from numba.core.base import BaseContext
from numba.core.ccallback import CFunc
from numba.core.compiler import CompileResult
from numba.core.compiler_lock import global_compiler_lock
from numba.core.typing import Signature

Function = Callable[..., Any]
NO_REFERENCE_COUNTS = {"_nrt": False}  # An option of `njit`.
COMPILER_LOCK = global_compiler_lock  # Only the thread that holds it may compile.


class _CheckedFile:
    """Keeps a checksum with each entry, since damaged machine code would crash the process and not raise."""

    def __init__(self, file: caching.IndexDataCacheFile) -> None:
        self._file = file

    def flush(self) -> None:
        self._file.flush()

    def save(self, key: object, entry: object) -> None:
        content = serialize.dumps((key, entry))
        self._file.save(key, (hashlib.sha256(content).digest(), content))

    def load(self, key: object) -> tuple[object, ...] | None:
        stored = self._file.load(key)
        if stored is None:
            return None
        checksum, content = stored
        if hashlib.sha256(content).digest() != checksum:
            return None
        # Two processes that compile at once can give one file to two signatures.
        stored_key, entry = pickle.loads(content)
        return entry if stored_key == key else None


class _ForgivingCache(caching.FunctionCache):
    def __init__(self, function: Function) -> None:
        super().__init__(function)
        self._cache_file: Any = _CheckedFile(self._cache_file)

    def load_overload(self, sig: Signature, target_context: BaseContext) -> CompileResult | None:
        try:
            return super().load_overload(sig, target_context)
        except Exception:  # Damaged bytes can raise anything. An empty index lets the next save mend the cache.
            with contextlib.suppress(OSError):
                self.flush()
            return None

    def save_overload(self, sig: Signature, data: CompileResult) -> None:
        with contextlib.suppress(Exception):
            super().save_overload(sig, data)


def attach_cache(compiled: Any, function: Function) -> None:
    """Give ``function``'s dispatcher or C callback a cache, unless no folder can take one."""
    with contextlib.suppress(RuntimeError, OSError):
        compiled._cache = _ForgivingCache(function)


def is_missing_from_cache(compiled: Any) -> bool:
    """Whether there is a cache, and it holds no current version of this function."""
    try:
        return not compiled._cache._cache_file._file._load_index()
    except Exception:  # There is no cache, or it is damaged.
        return False


def cache_folder(compiled: Any) -> Path:
    """Where its cache is, if it has one."""
    return Path(compiled._cache.cache_path)


class _NoEngine:
    """A code generator that leaves the engine alone."""

    def __init__(self, generator: object) -> None:
        self._generator = generator

    def __getattr__(self, name: str) -> Any:
        return getattr(self._generator, name)

    def set_env(self, *_: object) -> None:
        """There is no machine code whose variable could be set."""


class _ForLinking(codegen.JITCodeLibrary):
    """Code that is optimised, and turned into machine code, only as a part of its callers."""

    def _optimize_final_module(self) -> None:
        pass

    def _finalize_final_module(self) -> None:
        self._finalize_dynamic_globals()
        self._finalized = True


_DEFAULT_FLAGS = compiler.Flags().values()


class QuickFlags(compiler.Flags):
    """Numba compares its flags for each operator that it types, and reads them one by one to do so."""

    def values(self) -> dict[str, object]:
        return dict(_DEFAULT_FLAGS, **self._values)


class Pipeline(compiler.Compiler):
    """The ``pipeline_class`` of all our functions. It gives the same code as Numba's own, in a tenth less time."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.flags = QuickFlags(self.state.flags)


class InlineOnly(Pipeline):
    """A ``pipeline_class`` for functions that only compiled code calls. Numba would finish each as a whole program."""

    def __init__(self, *arguments: Any) -> None:
        super().__init__(*arguments)
        self.state.library = _ForLinking(_NoEngine(self.state.targetctx.codegen()), "for linking")


def ignore_literals(compiled: Any) -> None:
    """Compile one version for all whole numbers. Numba would compile another for each constant that a caller passes."""
    template_for = compiled.get_call_template

    def template_for_any_value(arguments: Sequence[types.Type], keywords: Mapping[str, types.Type]) -> Any:
        return template_for(tuple(map(types.unliteral, arguments)), keywords)

    compiled.get_call_template = template_for_any_value


def stand_for(function: Function, compiled: Any) -> None:
    """Make compiled code that names ``function`` call ``compiled``. Python still calls the plain function."""
    vars(function).update(_numba_type_=compiled._numba_type_, compiled=compiled)  # The type's reference is weak.


def cached_callback(function: Function, signature: Signature, options: Mapping[str, object]) -> CFunc:
    """``numba.cfunc``, with a cache and not yet compiled."""
    parts = (signature.args, signature.return_type)
    callback = CFunc(function, parts, locals={}, options=dict(options), pipeline_class=Pipeline)
    attach_cache(callback, function)
    return callback
