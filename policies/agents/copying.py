"""Private copies of a user's environment and functions: for one run, or to keep their memory as it was."""

import copy
import types
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeVar

from perish_env.errors import UnsupportedError
from policies.agents.actor import Actor
from policies.agents.layers import Env, below, is_left_out, layers_of, silence
from policies.agents.references import References, data_of

Kind = TypeVar("Kind")
Memo = dict[int, Any]  # As ``copy.deepcopy`` keeps it: by the id of each original, what stands for it.
StandIn = Callable[[Env, type, Memo], Env | None]


class PrivateCopy(NamedTuple):
    """An environment and an actor, with the random generators that either can draw from."""

    env: Env
    actor: Any
    generators: list[object]


class Copier:
    """Makes any number of copies of ``env``, and of an ``actor`` that may refer to it. It changes neither.

    A rule is an actor without an environment. ``with_memory``, each copy also remembers by itself.
    """

    def __init__(self, env: Env, actor: object = None, with_memory: bool = False) -> None:
        self.layers = [] if env is None else layers_of(env)
        self._env = env
        self._actor = actor
        functions = [actor, *actor.functions] if isinstance(actor, Actor) else [actor]
        self._references = References(self.layers, functions, with_memory)
        self._shared = self._references.to_share

    def sharing_generators(self, but_for: "Copier | None" = None) -> Self:
        """A copier whose copies go on drawing from the same generators, so that no two runs repeat their chances."""
        private = {} if but_for is None else but_for._references.generators
        other = copy.copy(self)
        other._shared = self._shared | {
            key: generator for key, generator in self._references.generators.items() if key not in private
        }
        return other

    def copy(self, stand_in: StandIn = lambda *_: None) -> PrivateCopy:
        """A copy without the layers that only check or record.

        ``stand_in(layer, its class, memo)`` is asked from the inside out. It may give what takes a layer's place, or
        a class for its copy. With None the layer is copied as it is.
        """
        memo: Memo = dict(self._shared)
        # All of these can refer to each other, so each is first made empty, and filled once all are in the memo.
        self._make_code(memo)
        blanks = self._make_layers(stand_in, memo)
        self._copy_methods(memo)
        for layer, blank in blanks:
            attributes = vars(layer).copy()
            blank.__dict__.update({name: _copied_if_possible(value, memo) for name, value in attributes.items()})
            silence(blank)
        try:
            self._fill_code(memo)
            actor = copy.deepcopy(self._actor, memo)
        except (TypeError, RuntimeError) as error:
            raise UnsupportedError(
                f"the agent or a wrapper refers to the environment through something that cannot be copied ({error}): "
                "let it work from the observation alone"
            ) from error
        originals = self._references.generators
        generators = [*originals.values(), *(memo[key] for key in originals if key in memo)]
        return PrivateCopy(memo.get(id(self._env)), actor, generators)

    def _to_copy(self, kind: type[Kind]) -> list[Kind]:
        return [value for value in self._references.to_copy.values() if isinstance(value, kind)]

    def _make_code(self, memo: Memo) -> None:
        memo |= {id(cell): types.CellType() for cell in self._to_copy(types.CellType)}
        namespaces: dict[int, dict[str, object]] = {}
        for function in self._to_copy(types.FunctionType):
            namespace = function.__globals__
            if self._references.globals_of(function):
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
            new.__dict__.update(copy.deepcopy(vars(function), memo))
            for name in self._references.globals_of(function):
                if id(value := function.__globals__.get(name)) in self._references.to_copy:
                    new.__globals__[name] = copy.deepcopy(value, memo)
        for kind in self._to_copy(type):
            for name, value in data_of(kind).items():
                setattr(memo[id(kind)], name, copy.deepcopy(value, memo))

    def _make_layers(self, stand_in: StandIn, memo: Memo) -> list[tuple[Env, Env]]:
        """Each layer that is to be copied, with its empty copy."""
        blanks: list[tuple[Env, Env]] = []
        for layer in reversed(self.layers):
            kind = memo.get(id(type(layer)), type(layer))
            replacement = memo[id(below(layer)[0])] if is_left_out(layer) else stand_in(layer, kind, memo) or kind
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


class Snapshot:
    """A rule or an agent as it is now, so that no run starts with a memory that another has aged.

    The first scored run is of the user's own functions, so that what they record or learn is there afterwards.

    Attributes:
        original: Copies the environment alone.
        unaged: Copies the memory too, as it is now. If that cannot be done, it shares the memory.
    """

    def __init__(self, env: Env, actor: object) -> None:
        self.original = self.unaged = Copier(env, actor)
        self._failure = ""
        self._has_run = False
        is_the_librarys = isinstance(actor, Actor) and not actor.functions
        try:
            # The first run draws from the actor's own generators, so the second must go on from there.
            kept = Copier(env, actor, with_memory=not is_the_librarys).sharing_generators(but_for=Copier(env)).copy()
            self.unaged = Copier(kept.env, kept.actor, with_memory=not is_the_librarys)
        except Exception as error:  # Copying runs the code of the user's objects, which may raise anything.
            self._failure = str(error.__cause__ or error)

    def for_a_run(self) -> Copier:
        """The copier for the next scored run."""
        if not self._has_run:
            self._has_run = True
            return self.original
        self.warn_if_aged()
        return self.unaged.sharing_generators()

    def warn_if_aged(self) -> None:
        """To be called where a scored run follows any other."""
        if self._failure:
            warnings.warn(
                f"the policy cannot be copied ({self._failure}), so if it has memory, that has aged before this run",
                stacklevel=2,
            )
            self._failure = ""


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
