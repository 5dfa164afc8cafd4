"""What a user's environment and functions lead to, and which of those objects a private copy must have its own of.

An agent or a wrapper may refer to the environment: ``lambda seen: env.unwrapped.action_masks()``. A plain deep copy
would leave that function reading the original, which does not move. So whatever leads to a copied object is copied
too, be it a function, a class or an object that holds one, and be it through attributes, closures, globals or
methods. All else is shared, such as a network's weights, unless the copy is to have a memory of its own.
"""

import collections
import dis
import enum
import functools
import gc
import inspect
import io
import logging
import queue
import random
import sysconfig
import threading
import types
import weakref
from collections.abc import Iterable, Iterator, Sequence

import gymnasium
import numpy as np
from numba.extending import is_jitted

from perish_env import Family, Model, Problem
from perish_env.engine.process import Process
from perish_env.model_env import ModelInterface
from perish_env.modelling.graph import ModelGraph
from perish_env.spaces.interface import Interface
from perish_env.spaces.members import Members

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, np.generic, np.dtype, enum.Enum)
_NEVER_CHANGED = (
    Problem,
    Model,
    Family,
    Interface,
    ModelInterface,
    Members,
    Process,
    ModelGraph,
    gymnasium.envs.registration.EnvSpec,
)
_PARTS_OF_A_PROGRAM = (types.ModuleType, types.CodeType, types.FrameType, types.GeneratorType, weakref.ref)
_RESOURCES = (threading.Thread, type(threading.Lock()), type(threading.RLock()), logging.Logger, io.IOBase)
_SHARED = (*_NEVER_CHANGED, *_PARTS_OF_A_PROGRAM, *_RESOURCES)
_BETWEEN_THREADS = (queue.Queue, threading.Event, threading.Condition, threading.Semaphore)
_GENERATORS = (np.random.Generator, np.random.BitGenerator, np.random.RandomState, random.Random)
_CODE = (types.FunctionType, type)
_METHODS = (types.FunctionType, property, staticmethod, classmethod)
_DATA = (int, float, list, dict, set, collections.deque, np.ndarray, *_GENERATORS)
_CARRIERS = (list, tuple, dict, collections.deque, types.SimpleNamespace, types.CellType, functools.partial)
_BOUND_METHODS = (types.MethodType, types.BuiltinFunctionType)
_OF_THE_LANGUAGE = (*_CARRIERS, *_CODE, *_METHODS, *_BOUND_METHODS)
_LIBRARY_FILES = ("<frozen", *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))
_OUR_PACKAGES = {"perish_env", "policies", "evaluation"}
_LIBRARIES = {"builtins", "functools", "gymnasium", "stable_baselines3", "sb3_contrib", "minari", "torch", "numpy"}
_LONGEST_FOLLOWED = 10_000  # A longer list or dictionary is data.
_LARGEST_MEMORY = 2**27  # Bytes. A larger array is data too.
_MOST_OBJECTS = 200_000


class References:
    """All that ``layers`` and ``functions`` lead to, by id.

    Attributes:
        to_copy: The layers, what they hold, and whatever leads to one of those. ``with_memory`` adds all in which
            the user's code can keep something.
        to_share: What no copy may have its own of.
        generators: Those of random numbers.
    """

    def __init__(self, layers: Sequence[object], functions: Sequence[object], with_memory: bool) -> None:
        self.to_share: dict[int, object] = {}
        self.generators: dict[int, object] = {}
        self._referrers: dict[int, list[int]] = collections.defaultdict(list)
        self._layers = set(map(id, layers))
        self._packages = set(map(_package_of, [*layers, *functions])) - _LIBRARIES
        self._is_users_module: dict[int, bool] = {}
        self._is_users_class: dict[type, bool] = {}
        state = self._explore(layers, through_code=False)
        found = self._explore([*functions, *state], through_code=True)
        self._tie_by_globals([part for part in found if isinstance(part, types.FunctionType)])
        changing = [part for part in state if not isinstance(part, (*_CODE, tuple, types.BuiltinFunctionType))]
        marked = self._leading_to(changing)
        shared = [part for part in found if id(part) not in marked]
        if with_memory:
            shared = list(filter(self._has_no_copy, shared))
            # A Python generator remembers and cannot be copied, so a copy that needs one must fail.
            self.to_share = {key: part for key, part in self.to_share.items() if not inspect.isgenerator(part)}
            marked = self._leading_to(changing + self._memory([*functions, *state])) - set(map(id, shared))
        self.to_copy = {id(part): part for part in found if id(part) in marked}
        self.to_share |= {id(part): part for part in shared}

    def globals_of(self, function: types.FunctionType) -> frozenset[str]:
        """The global names that a user's function reads or assigns. No library's function names the environment."""
        return _global_names(function.__code__, "_GLOBAL") if self._is_users(function) else frozenset()

    def _explore(self, roots: Iterable[object], through_code: bool) -> list[object]:
        """All that ``roots`` lead to, nearest first. It notes who refers to whom."""
        reached = {id(root): root for root in roots if self._is_followed(root)}
        waiting = collections.deque(reached.values())
        while waiting and len(reached) < _MOST_OBJECTS:
            holder = waiting.popleft()
            if isinstance(holder, _CODE) and not through_code:
                continue
            for part in self._parts(holder):
                self._note(part)
                if not self._is_followed(part):
                    continue
                self._referrers[id(part)].append(id(holder))
                if id(part) not in reached:
                    reached[id(part)] = part
                    waiting.append(part)
        return list(reached.values())

    def _note(self, part: object) -> None:
        if _is_shared(part):
            self.to_share[id(part)] = part
        held = vars(part).values() if isinstance(part, gymnasium.Space) else [part]
        for generator in held:
            if isinstance(generator, _GENERATORS):
                self.generators[id(generator)] = generator

    def _memory(self, roots: Iterable[object]) -> list[object]:
        """What the user's code can change. A library's object counts as a whole, and is copied in its own way."""
        reached: dict[int, object] = {}
        waiting = list(roots)
        while waiting:
            holder = waiting.pop()
            if id(holder) in reached or not self._is_followed(holder):
                continue
            reached[id(holder)] = holder
            if isinstance(holder, _OF_THE_LANGUAGE) or self._is_followed(type(holder)):
                waiting += self._parts(holder)
        return list(filter(self._can_change, reached.values()))

    def _can_change(self, part: object) -> bool:
        if isinstance(part, types.FunctionType):
            assigns_globals = _global_names(part.__code__, "STORE_GLOBAL")
            return self._is_users(part) and bool(assigns_globals or vars(part))
        if isinstance(part, type):
            return bool(data_of(part)) and not issubclass(part, tuple)
        return not isinstance(part, (tuple, *_METHODS, *_BOUND_METHODS)) and not self._has_no_copy(part)

    def _has_no_copy(self, part: object) -> bool:
        """Whether it cannot be copied, or its copy would reach nobody, or would close the original's connection."""
        kind = type(part)
        if isinstance(part, _OF_THE_LANGUAGE):
            return False
        if hasattr(kind, "__del__") or isinstance(part, _BETWEEN_THREADS):
            return True
        if self._is_followed(kind):
            return False
        if hasattr(kind, "__deepcopy__"):  # Of those, torch refuses the result of a calculation.
            return hasattr(kind, "grad_fn") and part.grad_fn is not None  # type: ignore[attr-defined]
        try:
            part.__reduce_ex__(4)
        except Exception:  # It may run any library's code.
            return True
        return hasattr(kind, "close")

    def _tie_by_globals(self, functions: list[types.FunctionType]) -> None:
        """A function that assigns a global, and those that use it, are copied all together or not at all."""
        users = collections.defaultdict(list)
        for function in functions:
            for name in self.globals_of(function):
                users[id(function.__globals__), name].append(id(function))
        for function in filter(self._is_users, functions):
            for name in _global_names(function.__code__, "STORE_GLOBAL"):
                for other in users[id(function.__globals__), name]:
                    self._referrers[other].append(id(function))
                    self._referrers[id(function)].append(other)

    def _leading_to(self, targets: Iterable[object]) -> set[int]:
        marked = {id(target) for target in targets}
        waiting = list(marked)
        while waiting:
            new = set(self._referrers.get(waiting.pop(), ())) - marked
            marked |= new
            waiting += new
        return marked

    def _parts(self, holder: object) -> list[object]:
        if isinstance(holder, types.FunctionType):
            named = [holder.__globals__.get(name) for name in self.globals_of(holder)]
            cells = holder.__closure__ or ()
            return [*cells, holder.__defaults__, holder.__kwdefaults__, *named, *vars(holder).values()]
        if isinstance(holder, type):
            methods = [member for member in vars(holder).values() if isinstance(member, _METHODS)]
            return [*holder.__bases__, *methods, *data_of(holder).values()]
        if isinstance(holder, list | dict | set | collections.deque) and len(holder) > _LONGEST_FOLLOWED:
            return []
        return [part for part in gc.get_referents(holder) if type(part) not in weakref.ProxyTypes]  # A dead one raises.

    def _is_followed(self, value: object) -> bool:
        if not isinstance(value, type):
            # A model holds the spaces too, and needs no copy for that.
            return not isinstance(value, (*_ATOMS, gymnasium.Space)) and not _is_shared(value)
        if value not in self._is_users_class:
            self._is_users_class[value] = any(map(self._is_users, _one_method_a_module(value)))
        return self._is_users_class[value]

    def _is_users(self, function: types.FunctionType) -> bool:
        """Installed code is the user's if the agent or a wrapper is of its package, or its module holds a layer."""
        namespace = function.__globals__
        package = str(namespace.get("__name__")).partition(".")[0]
        if package in _OUR_PACKAGES:
            return False
        if package in self._packages or not function.__code__.co_filename.startswith(_LIBRARY_FILES):
            return True
        if id(namespace) not in self._is_users_module:
            self._is_users_module[id(namespace)] = not self._layers.isdisjoint(map(id, namespace.values()))
        return self._is_users_module[id(namespace)]


def data_of(kind: type) -> dict[str, object]:
    """The attributes of a class in which it could remember."""
    members = vars(kind).items()
    return {name: value for name, value in members if isinstance(value, _DATA) and not name.startswith("__")}


def _is_shared(value: object) -> bool:
    if isinstance(value, np.ndarray):
        return value.nbytes > _LARGEST_MEMORY
    # The built-in policies, which never change, are those with a kind under which they can be saved.
    is_a_fitted_policy = "_kind" in vars(type(value)) and _package_of(type(value)) in _OUR_PACKAGES
    return is_a_fitted_policy or isinstance(value, _SHARED) or is_jitted(value)  # type: ignore[arg-type]


def _package_of(code: object) -> str:
    if isinstance(code, functools.partial):
        return _package_of(code.func)
    return str(getattr(code, "__module__", "builtins")).partition(".")[0]


@functools.lru_cache(maxsize=1_024)
def _one_method_a_module(kind: type) -> tuple[types.FunctionType, ...]:
    members = [member for base in kind.__mro__ for member in vars(base).values()]
    methods = {member.__code__.co_filename: member for member in members if isinstance(member, types.FunctionType)}
    return tuple(methods.values())


@functools.lru_cache(maxsize=4_096)
def _global_names(code: types.CodeType, operation: str) -> frozenset[str]:
    """The arguments of the instructions whose name ends in ``operation``."""
    return frozenset(step.argval for step in _instructions(code) if step.opname.endswith(operation))


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)
