"""A model's optimum, by relative value iteration over its graph, or by backward induction for a horizon.

For any values V, the least and the greatest of d = TV − V bound the optimal average cost, and under a discount γ they
bound (1 − γ) times the optimal values less V. So the shortcuts on the way can cost time, but not change the answer:
sweeps under the present best actions alone, and leaps along a d that hardly changes.

Where the optimal average cost differs between states, d settles on those costs, and its range never closes. That is
known by the equations of a multichain optimum: no action lowers the expected d, and the best ones keep it. A chain that
only mixes slowly can pass for that, so the states of the highest d must also have no way out.
"""

import math
import time
from dataclasses import dataclass

import numpy as np

from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.errors import NotConvergedError, TooLargeError
from perish_env.exact.solve import MAX_SWEEPS, usable_memory
from perish_env.modelling.graph import ModelGraph

_DAMPING = 0.8  # Undamped iteration never settles on a periodic chain.
_ROUNDS_WITH_EVALUATION = 30
_EVALUATIONS = 12
_SWEEPS_A_LEAP = 25
_STEADY = 0.01  # The change of d in a sweep, as a share of its range.
_LEAP_GROWTH = 10
_LONGEST_LEAP = 1e6  # Sweeps. Longer ones would cost the values their precision.
_ROUND_OFF = 1e-13
_SAME_GAIN = 1e-4  # Of the range of d.


@dataclass(frozen=True)
class ModelSolution:
    """Tables have a row for each period of a horizon, and otherwise one.

    Attributes:
        pairs: Each state's best pair.
        values: Each state's cost to go. Without a discount or a horizon, it is less that of the first state.
        bounds: On the optimal cost from the first state, which over a horizon is per period.
        gain: What each period's cost is measured from in ``values``.
        gains: The least and the greatest optimal average cost of any state, where they differ.
    """

    pairs: Integers
    values: Reals
    bounds: tuple[float, float]
    converged: bool = True
    gain: float = 0.0
    gains: tuple[float, float] | None = None


def q_values(graph: ModelGraph, values: Reals, discount: float) -> Reals:
    """For each pair, its cost and then these values."""
    later = graph.expected(discount * values)
    later += graph.tallies[:, 0]
    return later


def _best(graph: ModelGraph, q: Reals) -> tuple[Reals, Integers]:
    """Each state's least Q, and its first pair that has it but for round-off."""
    least = np.minimum.reduceat(q, graph.firsts[:-1])
    highest_tied = least + _ROUND_OFF * np.abs(least).max()
    tied = np.flatnonzero(q <= np.repeat(highest_tied, np.diff(graph.firsts)))
    first_tied = tied[np.searchsorted(tied, graph.firsts[:-1])]
    return least, first_tied.astype(np.int64)


def solve_within(graph: ModelGraph, horizon: int, memory_limit: float) -> ModelSolution:
    """The optimum of the first so many periods."""
    count = len(graph.states)
    needed = 16 * count * horizon + sum(12 * event.nnz for event in graph.events)
    if needed > usable_memory(memory_limit):
        raise TooLargeError(
            f"the actions and values of {count:,} states in every period need {needed / 1e9:.3g} GB: use a shorter "
            "horizon, or raise memory_limit"
        )
    pairs = np.empty((horizon, count), np.int64)
    values = np.zeros((horizon + 1, count))
    for period in progress.each("solving backwards", range(horizon - 1, -1, -1), horizon):
        values[period], pairs[period] = _best(graph, q_values(graph, values[period + 1], 1.0))
    noise = 10 * _ROUND_OFF * float(np.abs(values[0]).max())
    total = float(values[0, 0])
    return ModelSolution(pairs, values, ((total - noise) / horizon, (total + noise) / horizon))


def solve(graph: ModelGraph, discount: float, tolerance: float, time_limit: float | None) -> ModelSolution:
    """Iterate until the bounds are within ``tolerance`` of each other, relative to the cost, or time is up."""
    deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
    values = np.zeros(len(graph.states))
    leap = 1.0
    last_wavering = math.inf
    with progress.task("solving") as update:
        for sweeps in range(1, MAX_SWEEPS + 1):
            least, pairs = _best(graph, q_values(graph, values, discount))
            change = least - values
            low = float(change.min())
            high = float(change.max())
            noise = 10 * _ROUND_OFF * float(np.abs(least).max())
            wanted = max(tolerance * min(abs(low), abs(high)), noise)
            update(0, f"sweep {sweeps}: the bounds are {high - low:.2g} apart")
            converged = high - low <= wanted
            if converged or time.monotonic() > deadline:
                return _solution(pairs, values, (low - noise, high + noise), converged, discount)
            if sweeps % _SWEEPS_A_LEAP == 0:
                ahead = graph.expected(discount * change)
                wavering = float(np.ptp(ahead[pairs] - change))
                least_ahead, _ = _best(graph, ahead)
                lowering = float((change - least_ahead).max())
                is_settled = max(wavering, lowering) <= max(noise, _ROUND_OFF * (high - low))
                if discount == 1 and is_settled and _is_closed(graph, change > high - _SAME_GAIN * (high - low)):
                    gain = float(change[0])
                    bounds = (gain - wanted, gain + wanted)
                    return ModelSolution(pairs[None], values[None], bounds, gain=gain, gains=(low, high))
                # While d is still settling, a leap would only magnify what is about to fade.
                if last_wavering / 2 <= wavering < _STEADY * (high - low):
                    leap = min(_LEAP_GROWTH * leap, (high - low) / max(2 * wavering, 1e-300), _LONGEST_LEAP)
                    values += leap * change
                    wavering = math.inf
                last_wavering = wavering
            values += _DAMPING * change
            if sweeps <= _ROUNDS_WITH_EVALUATION:
                _evaluate(graph, pairs, values, discount)
            values -= values[0]
    raise NotConvergedError(
        f"after {MAX_SWEEPS:,} sweeps the bounds on the optimum are still {high - low:.3g} a period apart: use a "
        "larger tolerance, or a time_limit to get the best policy so far"
    )


def _is_closed(graph: ModelGraph, is_member: np.ndarray) -> bool:
    """Whether no action can lead out of these states."""
    leaving = graph.expected((~is_member).astype(float))
    return not leaving[np.repeat(is_member, np.diff(graph.firsts))].any()


def _evaluate(graph: ModelGraph, pairs: Integers, values: Reals, discount: float) -> None:
    """Move ``values`` towards those of these pairs."""
    expected = graph.expectation_under(pairs)
    costs = graph.tallies[pairs, 0]
    for _ in range(_EVALUATIONS):
        values += _DAMPING * (costs + discount * expected(values) - values)


def _solution(
    pairs: Integers, values: Reals, change: tuple[float, float], converged: bool, discount: float
) -> ModelSolution:
    low, high = change
    if discount == 1:
        return ModelSolution(pairs[None], values[None], change, converged, gain=(low + high) / 2)
    whole = values + (low + high) / 2 / (1 - discount)
    return ModelSolution(pairs[None], whole[None], (low / (1 - discount), high / (1 - discount)), converged)
