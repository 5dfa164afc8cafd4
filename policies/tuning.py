"""The parameters of a user's own rule, by the search that the built-in rules use."""

import functools
import itertools
import numbers
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from perish_env.common import progress
from perish_env.engine.ordering import Ordering
from perish_env.engine.process import process_of
from perish_env.engine.simulation import half_width, scoring_periods, simulate
from perish_env.errors import real_number
from perish_env.problem import AnyProblem
from policies.engine.search import EXACT, FITTING_SEED, ROUGH, Point, SearchBudget, Trials, by_best_method, descend
from policies.rule import PolicyHolder, PolicyLike, Rule, ordering_of

Values = tuple[float, ...]  # One for each range.
MAX_PARAMETERS = 20
_FINEST = 256  # Parts of a range of real numbers.
_SCANNED = 12  # Points for each parameter.
_STARTS = 3
_MOST_PAIRED = 4  # With up to so many parameters, two also move at once, which follows a valley.
_SEARCHES = 4  # The work of so many built-in fits.
_FINALISTS = 4


@dataclass(frozen=True, eq=False, repr=False)
class Tuned(PolicyHolder):
    """What ``tune`` found. It can stand for its policy, and a study then lists its parameters.

    Attributes:
        policy: What ``make`` returns for the parameters.
        parameters: By name.
        average_cost, half_width: The policy's cost. A simulated one is on demand that had no part in the choice, and
            has half its 95% interval.
        method: ``"exact"`` or ``"simulate"``.
        at_an_end: The parameters that lie at an end of their range, which may then be too narrow.
    """

    parameters: dict[str, float]
    average_cost: float
    half_width: float
    method: str
    at_an_end: tuple[str, ...]
    _state_type: np.dtype[Any]  # A model's rule may use its whole numbers as indices.

    def order(self, state: ArrayLike, day: int = 0) -> Any:
        """The policy's order.

        Args:
            state: Stock from oldest to newest, then orders under way, in real units.
            day: The place in the demand's cycle.

        Returns:
            What the policy answers.
        """
        rule = self.policy
        if type(rule) is not Rule:
            rule = Rule(rule if callable(rule) else rule.order)
        return rule._answer(np.asarray(state, self._state_type), day)

    def __repr__(self) -> str:
        parameters = ", ".join(f"{name}={value:.6g}" for name, value in self.parameters.items())
        interval = f" ± {self.half_width:.2g}" if self.half_width else ""
        ends = f" At an end of its range: {', '.join(self.at_an_end)}." if self.at_an_end else ""
        return f"{parameters}: an average cost of {self.average_cost:.6g}{interval} ({self.method}).{ends}"


class _Ranges:
    """The ranges as one lattice, on which each runs from 0 to ``highest``."""

    def __init__(self, ranges: Mapping[str, object]) -> None:
        if not 1 <= len(ranges) <= MAX_PARAMETERS:
            raise ValueError(f"tune takes from 1 to {MAX_PARAMETERS} ranges, such as level=(0, 30), not {len(ranges)}")
        self.ends = [_read_range(name, given) for name, given in ranges.items()]
        widest = max(high - low if isinstance(low, int) else 0 for low, high in self.ends)
        self.highest = max(_FINEST, 2 ** int(widest).bit_length())

    def values_at(self, point: Point) -> Values:
        values = []
        for (low, high), place in zip(self.ends, point, strict=True):
            value = low + (high - low) * place / self.highest
            values.append(round(value) if isinstance(low, int) else min(max(float(f"{value:.12g}"), low), high))
        return tuple(values)

    def scan(self) -> list[Point]:
        """Points that are spread evenly, from the middle: multiples of the powers of a generalised golden ratio."""
        count = len(self.ends)
        ratio = max(np.roots([1, *[0] * (count - 1), -1, -1]).real)
        shares = (0.5 + np.outer(np.arange(_SCANNED * count), ratio ** -np.arange(1, count + 1))) % 1
        return [tuple(point) for point in np.rint(shares * self.highest).astype(np.int64).tolist()]

    def axes(self) -> list[np.ndarray]:
        single = list(np.eye(len(self.ends), dtype=np.int64))
        pairs = itertools.combinations(single, 2) if len(single) <= _MOST_PAIRED else []
        return [*(first + sign * second for first, second in pairs for sign in (1, -1)), *single]


def _read_range(name: str, given: object) -> tuple[float, float]:
    if not isinstance(given, tuple | list) or len(given) != 2:
        raise TypeError(f"{name} must be a range (low, high), such as (0, 30) or (0.0, 1.0), not {given!r:.60}")
    low, high = (real_number(name, end, -1e15, 1e15) for end in given)
    if low > high:
        raise ValueError(f"{name} must be (low, high), and {low:g} is above {high:g}")
    return (int(low), int(high)) if all(isinstance(end, numbers.Integral) for end in given) else (low, high)


def tune(problem: AnyProblem, make: Callable[..., PolicyLike], **ranges: tuple[float, float]) -> Tuned:
    """The parameters of least average cost that a scan and local searches find.

    Costs are exact if the policy is a ``Rule`` or a built-in one, and its Markov chain is small. Otherwise all trials
    meet the same simulated demand, and the best few are compared again on fresh demand.

    Args:
        problem: A ``Problem`` or a ``Model``.
        make: A function that takes the parameters by name, and returns a policy.
        **ranges: ``(low, high)`` for each parameter. Two integers mean whole numbers. Real ones are tried in steps
            of 1/256 of their range, or finer.

    Returns:
        The policy, its parameters and its cost.

    Raises:
        TypeError: A range is no pair of numbers, or ``make`` returns no policy.

    Examples:
        >>> from perish_env import instance
        >>> from policies import Rule, tune
        >>> problem = instance("paper/poisson-m2-h0-r10-w5")
        >>> tune(problem, lambda level: Rule(lambda state: max(level - state.sum(), 0)), level=(0, 40)).parameters
        {'level': 17}
    """
    process = process_of(problem)
    lattice = _Ranges(ranges)

    def named(values: Values) -> dict[str, float]:
        return dict(zip(ranges, values, strict=True))

    @functools.lru_cache(maxsize=_SCANNED * MAX_PARAMETERS)
    def ordering_at(values: Values) -> Ordering:
        return ordering_of(make(**named(values)), problem)

    family = Trials[Values](process, ordering_at)
    rough = family.cost(ROUGH)
    points = {lattice.values_at(point): point for point in lattice.scan()}
    scanned = {values: rough(values) for values in progress.each("scanning the ranges", points, len(points))}
    starts = [points[values] for values in sorted(scanned, key=scanned.__getitem__)[:_STARTS]]
    method, ranked = by_best_method(lambda method: (method, _searched(family, lattice, starts, method)))
    if method == EXACT:
        best = ranked[0]
        costs = np.array([family.cost(EXACT)(best)])
    else:
        periods = scoring_periods(process, ordering_at(ranked[0]))

        def on_fresh_demand(values: Values, seed: int) -> np.ndarray:
            return simulate(process, ordering_at(values), periods, FITTING_SEED + seed) @ process.prices

        best = min(ranked[:_FINALISTS], key=lambda values: on_fresh_demand(values, 1).mean())
        costs = on_fresh_demand(best, 2)
    at_an_end = [name for name, value, ends in zip(ranges, best, lattice.ends, strict=True) if ends.count(value) == 1]
    return Tuned(
        policy=make(**named(best)),
        parameters=named(best),
        average_cost=float(costs.mean()),
        half_width=0.0 if method == EXACT else half_width(costs),
        method="exact" if method == EXACT else "simulate",
        at_an_end=tuple(at_an_end),
        _state_type=process.shown_states(process.start[None]).dtype,
    )


def _searched(family: Trials[Values], lattice: _Ranges, starts: list[Point], method: str) -> list[Values]:
    """All that was tried, from the cheapest. A descent is repeated, since a fine step may open up a long one."""
    budget = SearchBudget(_SEARCHES)
    cost = family.cost(method, budget=budget)
    costs: dict[Values, float] = {}

    def cost_at(point: Point) -> float:
        values = lattice.values_at(point)
        costs[values] = cost(values)
        return costs[values]

    for start in starts:
        point = None
        while point != start:
            point = start
            start = descend(cost_at, point, lattice.highest // 8, lattice.axes(), highest=lattice.highest)
    budget.warn_if_cut("the parameters")
    return sorted(costs, key=costs.__getitem__)
