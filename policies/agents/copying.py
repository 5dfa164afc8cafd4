"""Private copies of a user's environment, in which the user's functions see the copy.

An agent or a wrapper may refer to the environment: ``lambda seen: env.unwrapped.action_masks()``. A plain deep copy
would leave that function reading the original, which does not move. So whatever leads to a copied object is copied
too, be it a function, a class or an object that holds one, and be it through attributes, closures, globals or
methods. All else is shared, such as a network's weights.
"""

import collections
import copy
import dis
import enum
import functools
import gc
import io
import logging
import sysconfig
import threading
import types
import weakref
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import gymnasium
import numpy as np

from perish_env import Problem
from perish_env.errors import UnsupportedError
from perish_env.spaces.interface import Interface
from policies.agents.layers import Env, layers_of

_ATOMS = (type(None), bool, int, float, complex, str, bytes, range, np.generic, np.dtype, enum.Enum)
_NEVER_CHANGED = (Problem, Interface, gymnasium.envs.registration.EnvSpec)
_PARTS_OF_A_PROGRAM = (types.ModuleType, types.CodeType, types.FrameType, types.GeneratorType, weakref.ref)
_RESOURCES = (threading.Thread, type(threading.Lock()), type(threading.RLock()), logging.Logger, io.IOBase)
_SHARED = (*_NEVER_CHANGED, *_PARTS_OF_A_PROGRAM, *_RESOURCES)
_NOT_FOLLOWED = (*_ATOMS, *_SHARED, gymnasium.Space)  # A model holds the spaces too, and needs no copy for that.
_CODE = (types.FunctionType, type)
_METHODS = (types.FunctionType, property, staticmethod, classmethod)
_LIBRARY_FILES = ("<frozen", *(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib")))
_OUR_PACKAGES = ("perish_env", "policies", "evaluation")
_LONGEST_FOLLOWED = 10_000  # A longer list or dictionary is data.
_MOST_OBJECTS = 200_000

Kind = TypeVar("Kind")
Memo = dict[int, Any]  # As ``copy.deepcopy`` keeps it: by the id of each original, what stands for it.


class References:
    """All that ``layers`` and ``functions`` lead to, by id.

    Attributes:
        to_copy: The layers, what they hold, and whatever leads to one of those.
        to_share: The rest.
    """

    def __init__(self, layers: Sequence[object], functions: object) -> None:
        self.to_share: dict[int, object] = {}
        self._referrers: dict[int, list[int]] = collections.defaultdict(list)
        state = self._explore(layers, through_code=False)
        found = self._explore([functions, *state], through_code=True)
        self._tie_by_globals([part for part in found if isinstance(part, types.FunctionType)])
        changing = [part for part in state if not isinstance(part, (*_CODE, tuple, types.BuiltinFunctionType))]
        marked = self._leading_to(changing)
        self.to_copy = {id(part): part for part in found if id(part) in marked}
        self.to_share |= {id(part): part for part in found if id(part) not in marked}

    def _explore(self, roots: Iterable[object], through_code: bool) -> list[object]:
        """All that ``roots`` lead to, nearest first. It notes who refers to whom."""
        reached = {id(root): root for root in roots if _is_followed(root)}
        waiting = collections.deque(reached.values())
        while waiting and len(reached) < _MOST_OBJECTS:
            holder = waiting.popleft()
            if isinstance(holder, _CODE) and not through_code:
                continue
            parts = _parts(holder)
            self.to_share |= {id(part): part for part in parts if isinstance(part, _SHARED)}
            for part in filter(_is_followed, parts):
                self._referrers[id(part)].append(id(holder))
                if id(part) not in reached:
                    reached[id(part)] = part
                    waiting.append(part)
        return list(reached.values())

    def _tie_by_globals(self, functions: list[types.FunctionType]) -> None:
        """A function that assigns a global, and those that use it, are copied all together or not at all."""
        users = collections.defaultdict(list)
        for function in functions:
            for name in globals_of(function):
                users[id(function.__globals__), name].append(id(function))
        for function in filter(_is_users, functions):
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


def globals_of(function: types.FunctionType) -> frozenset[str]:
    """The global names that a user's function reads or assigns. No library's function names the environment."""
    return _global_names(function.__code__, "_GLOBAL") if _is_users(function) else frozenset()


def _parts(holder: object) -> list[object]:
    if isinstance(holder, types.FunctionType):
        named = [holder.__globals__.get(name) for name in globals_of(holder)]
        return [*(holder.__closure__ or ()), holder.__defaults__, holder.__kwdefaults__, *named]
    if isinstance(holder, type):
        return [*holder.__bases__, *(member for member in vars(holder).values() if isinstance(member, _METHODS))]
    if isinstance(holder, list | dict | set | collections.deque) and len(holder) > _LONGEST_FOLLOWED:
        return []
    return gc.get_referents(holder)


def _is_followed(value: object) -> bool:
    return _has_users_methods(value) if isinstance(value, type) else not isinstance(value, _NOT_FOLLOWED)


@functools.lru_cache(maxsize=1_024)
def _has_users_methods(kind: type) -> bool:
    members = [member for base in kind.__mro__ for member in vars(base).values()]
    return any(isinstance(member, types.FunctionType) and _is_users(member) for member in members)


def _is_users(function: types.FunctionType) -> bool:
    package = str(function.__globals__.get("__name__")).partition(".")[0]
    return not function.__code__.co_filename.startswith(_LIBRARY_FILES) and package not in _OUR_PACKAGES


@functools.lru_cache(maxsize=4_096)
def _global_names(code: types.CodeType, operation: str) -> frozenset[str]:
    """The arguments of the instructions whose name ends in ``operation``."""
    return frozenset(step.argval for step in _instructions(code) if step.opname.endswith(operation))


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


class Copier:
    """Makes any number of copies of ``env``, and of ``functions`` that may refer to it. It changes neither."""

    def __init__(self, env: Env, functions: object = None) -> None:
        self.layers = layers_of(env)
        self._functions = functions
        self._references = References(self.layers, functions)

    def copy(self, stand_in: Callable[[Env, type, Memo], Env | None]) -> tuple[Env, object]:
        """The environment and the functions.

        ``stand_in(layer, its class, memo)`` is asked from the inside out. It may give what takes a layer's place, or
        a class for its copy. With None the layer is copied as it is.
        """
        memo: Memo = dict(self._references.to_share)
        # All of these can refer to each other, so each is first made empty, and filled once all are in the memo.
        self._make_code(memo)
        blanks = self._make_layers(stand_in, memo)
        self._copy_methods(memo)
        for layer, blank in blanks:
            attributes = vars(layer).copy()
            blank.__dict__.update({name: _copied_if_possible(value, memo) for name, value in attributes.items()})
        try:
            self._fill_code(memo)
            return memo[id(self.layers[0])], copy.deepcopy(self._functions, memo)
        except (TypeError, RuntimeError) as error:
            raise UnsupportedError(
                f"the agent or a wrapper refers to the environment through something that cannot be copied ({error}): "
                "let it work from the observation alone"
            ) from error

    def _to_copy(self, kind: type[Kind]) -> list[Kind]:
        return [value for value in self._references.to_copy.values() if isinstance(value, kind)]

    def _make_code(self, memo: Memo) -> None:
        memo |= {id(cell): types.CellType() for cell in self._to_copy(types.CellType)}
        namespaces: dict[int, dict[str, object]] = {}
        for function in self._to_copy(types.FunctionType):
            namespace = function.__globals__
            if globals_of(function):
                namespace = namespaces.setdefault(id(namespace), dict(namespace))
            closure = tuple(memo.get(id(cell), cell) for cell in function.__closure__ or ())
            memo[id(function)] = types.FunctionType(function.__code__, namespace, function.__name__, None, closure)
        for kind in sorted(self._to_copy(type), key=lambda kind: len(kind.__mro__)):
            memo[id(kind)] = _twin(kind, memo)

    def _fill_code(self, memo: Memo) -> None:
        for cell in self._to_copy(types.CellType):
            memo[id(cell)].cell_contents = copy.deepcopy(cell.cell_contents, memo)
        for function in self._to_copy(types.FunctionType):
            new = memo[id(function)]
            new.__defaults__ = copy.deepcopy(function.__defaults__, memo)
            new.__kwdefaults__ = copy.deepcopy(function.__kwdefaults__, memo)
            for name in globals_of(function):
                if id(value := function.__globals__.get(name)) in self._references.to_copy:
                    new.__globals__[name] = copy.deepcopy(value, memo)

    def _make_layers(self, stand_in: Callable[[Env, type, Memo], Env | None], memo: Memo) -> list[tuple[Env, Env]]:
        """Each layer that is to be copied, with its empty copy."""
        blanks: list[tuple[Env, Env]] = []
        for layer in reversed(self.layers):
            kind = memo.get(id(type(layer)), type(layer))
            replacement = stand_in(layer, kind, memo) or kind
            if isinstance(replacement, type):
                replacement = object.__new__(replacement)
                blanks.append((layer, replacement))
            memo[id(layer)] = replacement
        return blanks

    def _copy_methods(self, memo: Memo) -> None:
        """``deepcopy`` would bind the old function to the new object."""
        for method in self._to_copy(types.MethodType):
            function = memo.get(id(method.__func__), method.__func__)
            memo[id(method)] = types.MethodType(function, _copied_if_possible(method.__self__, memo))
        for built_in in self._to_copy(types.BuiltinFunctionType):
            memo[id(built_in)] = getattr(_copied_if_possible(built_in.__self__, memo), built_in.__name__, built_in)


def _twin(kind: type, memo: Memo) -> type:
    """A class like ``kind``, with the bases and methods of ``memo``. In a subclass, ``super`` would run them twice."""

    def new(part: object) -> Any:
        return memo.get(id(part), part)

    members: dict[str, object] = {}
    for name, member in vars(kind).items():
        if isinstance(member, property):
            members[name] = property(new(member.fget), new(member.fset), new(member.fdel))
        elif isinstance(member, staticmethod | classmethod):
            members[name] = type(member)(new(member.__func__))
        elif not isinstance(member, types.GetSetDescriptorType | types.MemberDescriptorType):  # Python makes those.
            members[name] = new(member)
    return type(kind)(kind.__name__, tuple(map(new, kind.__bases__)), members)


def _copied_if_possible(value: object, memo: Memo) -> object:
    try:
        return copy.deepcopy(value, memo)
    except (TypeError, RuntimeError):  # Such as a connection, which stays shared.
        memo[id(value)] = value
        return value
