"""A user's function from observation to action, as the library calls it."""

import copy
import inspect
from collections.abc import Callable, Mapping
from typing import Any, Self, TypeAlias

import gymnasium
import numpy as np

Observation: TypeAlias = Any
Action: TypeAlias = Any


def parameters_of(function: Callable[..., Any]) -> Mapping[str, inspect.Parameter]:
    """Those of a user's function, by name."""
    try:
        return inspect.signature(function).parameters
    except (TypeError, ValueError):  # Some built-in functions have no signature.
        return {}


class Actor:
    """``act`` and ``reset``, as ``Agent`` describes them."""

    def __init__(self, act: Callable[..., Action], reset: Callable[[], object] | None, takes_rows: bool) -> None:
        self._act = act
        self._reset = reset
        self.takes_rows = takes_rows
        self.wants_masks = "action_masks" in parameters_of(act)

    @property
    def functions(self) -> list[object]:
        """Those of the user's, which may remember."""
        return [self._act, self._reset]

    @property
    def obstacle(self) -> str:
        """Why its action is known to be no function of the observation, if it is."""
        return "" if self._reset is None else "it has memory to reset"

    def for_a_run(self, seed: int) -> Self:
        """The actor for one simulation. Only one that the library made has chances that ``seed`` can fix."""
        return self

    def forget(self) -> None:
        """An episode begins."""
        if self._reset is not None:
            self._reset()

    def __call__(self, observations: Observation, masks: np.ndarray | None) -> Action:
        """The action for one observation, or where it takes rows, for each."""
        action = self._act(observations) if masks is None else self._act(observations, action_masks=masks)
        if isinstance(action, tuple) and len(action) == 2 and not np.isscalar(action[1]):
            raise TypeError("act must return the action alone: take model.predict(observation, deterministic=True)[0]")
        return action.detach().cpu().numpy() if hasattr(action, "detach") else action


def at_random(space: gymnasium.Space) -> Actor:
    """An actor that tries actions of all kinds, the same on every occasion."""
    private = copy.deepcopy(space)
    private.seed(0)
    return Actor(lambda _: private.sample(), None, takes_rows=False)
