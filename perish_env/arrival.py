"""How much life a unit has left when it arrives."""

import json
from collections.abc import Iterable, Mapping
from dataclasses import dataclass

import numpy as np

from perish_env.common.compiled import Reals
from perish_env.errors import real_number

_LARGEST_COEFFICIENT = 1e6
_NEVER = -1e300  # The logarithm of a chance of zero.


@dataclass(frozen=True, init=False)
class ArrivalLife:
    """Lives that depend on the size of the order: the chance of life k is proportional to exp(a_k + b_k × order).

    Attributes:
        intercepts, slopes: a_k and b_k for k from 2 to ``lifetime``, since a_1 = b_1 = 0. The order is in real units.
    """

    intercepts: tuple[float, ...]
    slopes: tuple[float, ...]

    def __init__(self, intercepts: Iterable[float], slopes: Iterable[float]) -> None:
        for name, values in (("intercepts", intercepts), ("slopes", slopes)):
            object.__setattr__(self, name, _numbers(f"arrival_life's {name}", values, -_LARGEST_COEFFICIENT))
        if len(self.intercepts) != len(self.slopes):
            raise ValueError(f"arrival_life has {len(self.intercepts)} intercepts and {len(self.slopes)} slopes")


Lives = tuple[float, ...] | ArrivalLife
GivenLives = Iterable[float] | ArrivalLife | Mapping[str, Iterable[float]] | str


def _numbers(name: str, values: Iterable[float], low: float) -> tuple[float, ...]:
    if isinstance(values, str | Mapping) or not isinstance(values, Iterable):
        raise TypeError(f"{name} must be a list of numbers, not {values!r:.60}")
    return tuple(real_number(name, value, low, _LARGEST_COEFFICIENT) for value in values)


def _from_text(text: str) -> GivenLives:
    is_json = text.lstrip().startswith(("[", "{"))
    try:
        values: GivenLives = json.loads(text if is_json else f"[{text}]")
    except (ValueError, RecursionError):
        raise ValueError(f"arrival_life must be chances such as '0.2,0.3,0.5', not {text!r:.60}") from None
    return values


def read_lives(given: GivenLives, lifetime: int) -> Lives:
    """Check ``arrival_life``. Files and flags give it as JSON values or their text, or as "0.2,0.8"."""
    if isinstance(given, str):
        return read_lives(_from_text(given), lifetime)
    if isinstance(given, Mapping):
        if set(given) != {"intercepts", "slopes"}:
            raise TypeError(f"arrival_life must be a list of numbers, not {given!r:.60}")
        given = ArrivalLife(given["intercepts"], given["slopes"])
    if isinstance(given, ArrivalLife):
        if len(given.slopes) != lifetime - 1:
            raise ValueError(
                f"arrival_life needs {lifetime - 1} intercepts and slopes, for lives 2 to {lifetime}, "
                f"not {len(given.slopes)}"
            )
        return given
    chances = _numbers("arrival_life", given, 0)
    if len(chances) != lifetime:
        raise ValueError(f"arrival_life needs {lifetime} chances, for lives 1 to {lifetime}, not {len(chances)}")
    if abs(sum(chances) - 1) > 1e-6:
        raise ValueError(f"arrival_life's chances must sum to 1, not {sum(chances):.9g}")
    return chances


def law_of(lives: Lives | None, step: float) -> Reals | None:
    """Two rows by life: the log odds, and their slope for each grid step ordered. None if every unit is fresh."""
    if isinstance(lives, ArrivalLife):
        return np.array([[0, *lives.intercepts], step * np.array([0, *lives.slopes])]) if lives.slopes else None
    if lives is None or not any(lives[:-1]):
        return None
    return np.array([[np.log(chance) if chance else _NEVER for chance in lives], np.zeros(len(lives))])


class SideStream:
    """Random numbers for lives or members. They are apart from those of demand, which a seed gives as without them."""

    def __init__(self) -> None:
        self._pair: tuple[np.random.Generator, np.random.Generator] | None = None

    def beside(self, of_demand: np.random.Generator) -> np.random.Generator:
        """The stream that belongs to this generator of demand. A new one of those starts a new stream."""
        if self._pair is None or self._pair[0] is not of_demand:
            self._pair = of_demand, of_demand.spawn(1)[0]
        return self._pair[1]
