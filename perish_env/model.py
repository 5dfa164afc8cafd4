"""A user's own model, written once as what happens in a period, and a ``Problem`` as such a model."""

import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from typing import Any, Self

import numpy as np

from perish_env.common.compiled import Integers, Reals
from perish_env.engine import caps, dynamics
from perish_env.engine.grid import UNLIMITED, Grid
from perish_env.errors import TooLargeError, truth, whole_number
from perish_env.modelling.compiling import Chance, ModelFunction, name_of
from perish_env.modelling.process import ModelProcess
from perish_env.modelling.program import Program
from perish_env.problem import Problem, grid_of

MAX_ENTRIES = 1_000
MAX_EVENTS = 10_000
MAX_CHOICES = 100_000
_WIDEST_BOUND = 10**9
_MOST_ACTIONS = 2**53
_TAKEN_NAMES = ("cost", "action_cut", "order", "episode", "period", "day")


@dataclass(frozen=True, eq=False, repr=False)
class Model:
    """A period is one call of ``decide``, and then one of each of ``events`` in turn.

    Each of those changes the state, an array of integers, in place, and returns a cost. A profit is a negative cost.
    A model goes wherever a ``Problem`` does in ``gym.make``, ``Optimal.fit``, ``evaluate``, ``compare``, ``regret``,
    ``run_episodes``, ``tune`` and ``Agent``.

    Attributes:
        decide: ``decide(state, action)``, where the action is an array with a choice for each decision. It returns
            ``math.inf`` for an action that is not allowed.
        events: Each is ``event(state, chance)``. ``chance.draw(probabilities)`` gives an index, and is the only source
            of chance. An event may be listed many times.
        start: The state in which a run begins.
        high, low: The bounds of each entry, after any function. By default ``low`` is zero.
        actions: How many choices each decision has. They count from 0.
        tallies: Names of figures to report. An event adds to the k-th by ``chance.tallies[k] += amount``.
        rule: A simple function of the state, which a comparison then shows beside the optimum.
        real_limits: Whether the last choices are true limits, so that an optimum which takes them needs no warning.
        compiled: With False the functions run as Python, for debugging. Otherwise Numba compiles them and their helpers
            at first use, with the values that they take from outside as they are now.
        problem: Any ``Problem`` that it was made of. That problem's policies can then be scored on it.

    Examples:
        >>> from perish_env import Model
        >>> from policies import Optimal
        >>> def decide(state, action):
        ...     state[0] = action[0]
        ...     return 1.0 * action[0]
        >>> def sell(state, chance):
        ...     sold = min(state[0], chance.draw((0.2, 0.3, 0.5)))
        ...     state[0] = 0
        ...     return -3.0 * sold
        >>> optimal = Optimal.fit(Model(decide, [sell], start=[0], high=[3], actions=[4]))
        >>> optimal.order([0]), round(optimal.bounds[0], 6)
        (2, -1.9)
    """

    decide: ModelFunction
    events: Sequence[ModelFunction]
    start: Sequence[int]
    high: Sequence[int]
    actions: Sequence[int]
    low: Sequence[int] | None = None
    _: KW_ONLY
    tallies: Sequence[str] = ()
    rule: Callable[[Any], Any] | None = None
    real_limits: bool = False
    compiled: bool = True
    problem: Problem | None = None

    def __post_init__(self) -> None:
        if not isinstance(self.events, list | tuple) or not all(map(callable, [self.decide, *self.events])):
            raise TypeError("a Model takes a function to decide, and then a list of functions as its events")
        if len(self.events) > MAX_EVENTS:
            raise TooLargeError(f"a Model may have {MAX_EVENTS:,} events, and not {len(self.events):,}")
        start = _whole_numbers("start", self.start, -_WIDEST_BOUND, _WIDEST_BOUND)
        high = _whole_numbers("high", self.high, -_WIDEST_BOUND, _WIDEST_BOUND)
        low = [0] * len(start) if self.low is None else _whole_numbers("low", self.low, -_WIDEST_BOUND, _WIDEST_BOUND)
        actions = _whole_numbers("actions", self.actions, 1, MAX_CHOICES)
        if not len(start) == len(low) == len(high):
            raise ValueError(f"start, low and high must be of one length, not {len(start)}, {len(low)} and {len(high)}")
        if not all(least <= entry <= most for least, entry, most in zip(low, start, high, strict=True)):
            raise ValueError(f"start must lie within low and high, and {start} is not from {low} to {high}")
        if math.prod(count + 1 for count in actions) > _MOST_ACTIONS:
            raise TooLargeError(f"the decisions' choices make over {_MOST_ACTIONS:.0e} actions: give them fewer")
        self._check_options()
        checked = {"events": list(self.events), "start": start, "high": high, "low": low, "actions": actions}
        for name, value in checked.items():
            object.__setattr__(self, name, value)
        _ = self._process  # This checks the functions, and takes their values from outside as they are now.

    def _check_options(self) -> None:
        truth("compiled", self.compiled)
        truth("real_limits", self.real_limits)
        if self.rule is not None and not callable(self.rule):
            raise TypeError(f"rule must be a function of the state, not {self.rule!r:.60}")
        names = self.tallies
        if not isinstance(names, list | tuple) or not all(isinstance(name, str) for name in names):
            raise TypeError(f'tallies must be a list of names, such as ["sales", "waste"], not {names!r:.60}')
        for name in names:
            if name in _TAKEN_NAMES or names.count(name) > 1 or not name.isidentifier() or name.startswith("_"):
                raise ValueError(
                    f"a tally needs a name of its own, of letters, digits and underscores, and not {name!r}"
                )

    @classmethod
    def of(cls, problem: Problem, *, compiled: bool = True) -> Self:
        """A problem as a model, to which you can add an event with ``replace``.

        Its state is the problem's in grid steps, then the order, and then any day or regime. The order's entry is zero
        between periods. Its one decision is the order in grid steps. Its last event serves demand, charges all costs
        but those of ordering, and ages the stock. Its tallies are demand, sales and waste.

        Args:
            problem: The problem.
            compiled: As for any model.

        Returns:
            A model with the problem's optimum and costs.
        """
        return cls(**_keywords_of(problem), compiled=compiled, problem=problem)

    def replace(self, **changes: Any) -> Self:
        """A copy with some attributes changed.

        Args:
            **changes: New values, such as ``events=[*model.events, spoil]``.

        Returns:
            A model that is checked as a new one is.
        """
        return dataclasses.replace(self, **changes)

    @property
    def state_size(self) -> int:
        """Entries of a state."""
        return len(self.start)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def __getstate__(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in dataclasses.fields(self)}

    @functools.cached_property
    def _process(self) -> ModelProcess:
        """A copy from a pickle makes this when it is first needed, since its functions may come after it."""
        assert self.low is not None
        functions = [self.decide, *self.events]
        program = Program(functions, self.start, self.low, self.high, self.actions, self.tallies, self.compiled)
        return ModelProcess(program, self.problem)

    def __repr__(self) -> str:
        events = ", ".join(dict.fromkeys(map(name_of, self.events)))
        return f"Model({name_of(self.decide)}, [{events}], start={self.start}, actions={self.actions})"


def _whole_numbers(name: str, given: Any, low: int, high: int) -> list[int]:
    if not isinstance(given, list | tuple | np.ndarray) or not 1 <= len(given) <= MAX_ENTRIES:
        raise TypeError(f"{name} must be a list of 1 to {MAX_ENTRIES:,} whole numbers, not {given!r:.60}")
    return [whole_number(f"an entry of {name}", number, low, high) for number in given]


def _keywords_of(problem: Problem) -> dict[str, Any]:
    """Those of ``Model.of``. Its functions are built on ``dynamics``, and add no rule of their own."""
    grid = grid_of(problem, "Model.of")
    dynamics.SUPPORT.check(grid.features, "Model.of")
    largest_order = caps.largest_action(grid)
    position = grid.max_position
    if not grid.expires and position == UNLIMITED:  # A model's stock must have a bound.
        position = max(caps.largest_position(grid), 2 * largest_order)
    high = np.append(grid.largest_entries(largest_order), largest_order)
    if grid.life_law is not None:  # The lives are given in an event of their own, before the oldest stock leaves.
        high[: grid.lifetime - 1] += largest_order
    if not grid.expires:
        high[0] = position
    bounds = high.tolist()
    if grid.days > 1:
        bounds.append(grid.days - 1)
    return {
        "decide": _ordering(grid, position),
        "events": [_serving(grid)] if grid.life_law is None else [_giving_lives(grid), _serving(grid)],
        "start": [0] * len(bounds),
        "high": bounds,
        "actions": [largest_order + 1],
        "tallies": ["demand", "sales", "waste"],
        "real_limits": problem.max_order is not None,
    }


def _ordering(grid: Grid, max_position: int) -> ModelFunction:
    size = grid.size
    has_days = grid.days > 1
    settings = grid.settings._replace(max_position=max_position)
    order_days = grid.order_days

    def place_order(state: Integers, action: Integers) -> float:
        order = action[0]
        day = state[size + 1] if has_days else 0
        allowed = dynamics.allowed_order(order, state[:size].sum(), settings) if order_days[day] else 0
        if order != allowed:
            return math.inf
        state[size] = order
        fixed = settings.fixed if order > 0 else 0.0
        return float(order * settings.purchase + fixed)

    return place_order


def _serving(grid: Grid) -> ModelFunction:
    size = grid.size
    has_days = grid.days > 1
    has_lifo = grid.has_lifo
    fifo_chances = grid.fifo.mass
    lifo_chances = grid.lifo.mass
    transitions = grid.chain.transitions
    step = grid.step
    prices = grid.prices
    # The order has been checked, and another event may have changed it since.
    unlimited = grid.settings._replace(max_order=UNLIMITED, max_position=UNLIMITED, case_pack=1, smallest_order=1)
    packed = unlimited.packed()

    def serve_demand(state: Integers, chance: Chance) -> float:
        day = state[size + 1] if has_days else 0
        fifo = chance.draw(fifo_chances[day])
        lifo = chance.draw(lifo_chances[day]) if has_lifo else 0
        stock = state[: size + 1].reshape(1, size + 1)
        tally = dynamics.packed_period(stock, 0, state[size], fifo, lifo, packed, None)
        if has_days:
            state[size + 1] = chance.draw(transitions[day])
        chance.tallies[0] += step * (fifo + lifo)
        chance.tallies[1] += step * tally[dynamics.SOLD]
        chance.tallies[2] += step * tally[dynamics.WASTED]
        cost = prices[dynamics.HELD] * tally[dynamics.HELD] + prices[dynamics.LOST] * tally[dynamics.LOST]
        return float(cost + prices[dynamics.WASTED] * tally[dynamics.WASTED])

    return serve_demand


def _giving_lives(grid: Grid) -> ModelFunction:
    law = grid.life_law
    assert law is not None
    fresh = grid.lifetime - 1

    def give_lives(state: Integers, chance: Chance) -> float:
        chances = dynamics.life_chances(law, state[fresh])
        for life in range(fresh):
            hazard = chances[life] / max(chances[life:].sum(), 1e-300)
            units = chance.draw(binomial(state[fresh], hazard))
            state[life] += units
            state[fresh] -= units
        return 0.0

    return give_lives


def binomial(trials: int, chance: float) -> Reals:
    """The probabilities of 0, 1, ..., ``trials`` successes. An event can call it."""
    probabilities = np.zeros(trials + 1)
    probabilities[0] = 1
    for trial in range(1, trials + 1):
        for successes in range(trial, 0, -1):
            probabilities[successes] += chance * (probabilities[successes - 1] - probabilities[successes])
        probabilities[0] *= 1 - chance
    return probabilities
