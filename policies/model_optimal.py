"""The optimal policy of a ``Model``."""

import functools
import math
import warnings
from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike

from perish_env import Model
from perish_env.common.compiled import Integers, Reals
from perish_env.engine.ordering import Ordering
from perish_env.engine.process import Start
from perish_env.estimation.correction import Losses
from perish_env.modelling import solve
from perish_env.modelling.graph import Limits, explore
from perish_env.modelling.process import ModelProcess
from policies.base import Figures
from policies.solved import SolvedByPeriod

_LOSS = 300  # Work, as `budgets` counts it.
_WATCHED_PERIODS = 2_000
_SETTLING_PERIODS = 200


class SolveOptions(NamedTuple):
    """Those of ``Optimal.fit``, checked."""

    tolerance: float
    time_limit: float | None
    memory_limit: float
    discount: float | None
    horizon: int | None


class ModelOptimal(SolvedByPeriod):
    """What ``Optimal.fit`` gives for a ``Model``. Asked in a state that the start cannot reach, it solves again.

    Attributes:
        converged: Whether the bounds met.
        states, transitions: How many the model has.
    """

    def __init__(self, model: Model, options: SolveOptions) -> None:
        super().__init__(model)
        process = self._own_process
        assert isinstance(process, ModelProcess)
        self._program = process.program
        self._options = options
        self.discount = options.discount
        self.horizon = options.horizon
        self._solve(process.start[None])
        self._bounds = self._solution.bounds
        self.converged = self._is_optimal = self._solution.converged
        self.states = len(self._graph.states)
        self.transitions = sum(event.nnz for event in self._graph.events)
        self.notes = (*self._on_the_start(), *(() if model.real_limits else self._on_the_last_choices()))
        for note in self.notes:
            warnings.warn(note, stacklevel=3)

    def _solve(self, starts: Integers) -> None:
        tolerance, time_limit, memory_limit, discount, horizon = self._options
        graph = explore(self._program, starts, Limits(memory_limit))
        if horizon is None:
            self._solution = solve.solve(graph, discount or 1.0, tolerance, time_limit)
        else:
            self._solution = solve.solve_within(graph, horizon, memory_limit)
        self._graph = graph
        self._q_of_a_period: dict[int, Reals] = {}

    def _on_the_start(self) -> list[str]:
        if self._solution.gains is None:
            return []
        low, high = self._solution.gains
        return [
            f"The optimal average cost depends on the start. It is {self._solution.gain:.6g} from the model's own, and "
            f"from {low:.6g} to {high:.6g} from the states that this can lead to."
        ]

    def _on_the_last_choices(self) -> list[str]:
        """From a short simulation. A decision between two choices has no range to widen."""
        counts = self._program.counts
        run = self._own_process.run(self._ordering(), 0)
        settling = 0 if self.discount or self.horizon else _SETTLING_PERIODS
        actions = []
        for _ in range(math.ceil(_WATCHED_PERIODS / (self.horizon or _WATCHED_PERIODS))):
            run.restart(Start())
            *_, tallies = run.recorded(run.draw(self.horizon or settling + _WATCHED_PERIODS))
            actions.append(self._program.choices(tallies[settling:, 0]))
        shares = (np.concatenate(actions) == counts - 1).mean(axis=0)
        return [
            f"The optimum presses against a bound of the actions: decision {decision} takes its last choice, "
            f"{counts[decision] - 1}, in about {100 * shares[decision]:.2g}% of periods. More choices may cost less. "
            "If that is a true limit, give the model real_limits=True."
            for decision in np.flatnonzero((shares > 0) & (counts > 2)).tolist()
        ]

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    @property
    def bounds(self) -> tuple[float, float]:
        """The optimal cost from the start lies between these. Over a horizon, it is per period."""
        return self._bounds

    def values(self, states: ArrayLike, *, period: int = 0) -> Reals:
        """The optimal cost to go from each row of ``states``. For average cost, it is less that from the start.

        Args:
            states: A row for each state.
            period: How many periods of a horizon have passed.

        Returns:
            An array with a value for each.
        """
        numbers = self._numbers(self._program.read_states(states))
        return np.asarray(self._solution.values[self._checked_period(period), numbers])

    def q_values(self, state: ArrayLike, *, period: int = 0) -> Reals:
        """For each action, the cost to go if it is taken now and optimal actions follow. The least is the value.

        Args:
            state: One state.
            period: How many periods of a horizon have passed.

        Returns:
            An array with an axis for each decision. An action that is not allowed has infinity.
        """
        (number,) = self._numbers(self._program.read_states([np.asarray(state)]))
        pairs = slice(*self._graph.firsts[number : number + 2])
        results = np.full(self._program.counts, np.inf)
        choices = self._program.choices(self._graph.actions[pairs])
        results[tuple(choices.T)] = self._q(self._checked_period(period))[pairs]
        return results

    def _q(self, period: int) -> Reals:
        if period not in self._q_of_a_period:
            later = self._solution.values[period + 1 if self.horizon else 0]
            q = solve.q_values(self._graph, later, self.discount or 1.0) - self._solution.gain
            self._q_of_a_period = {period: q}
        return self._q_of_a_period[period]

    def _numbers(self, states: Integers) -> Integers:
        numbers = self._graph.states.numbers(states)
        if (numbers >= 0).all():
            return numbers
        self._solve(np.concatenate([self._graph.states.rows(), states]))
        return self._graph.states.numbers(states)

    def _in_period(self, period: int, states: Integers, days: Integers) -> Integers:
        numbers = self._numbers(self._program.read_states(states))  # On another model, they may pass its own bounds.
        return np.asarray(self._graph.actions[self._solution.pairs[period, numbers]])

    def _ordering(self) -> Ordering:
        if self.horizon is not None:
            return super()._ordering()
        return Ordering(functools.partial(self._in_period, 0), states=len(self._graph.states))

    def _losses(self) -> Losses | None:
        return _ModelLosses(self) if self.horizon is None and self._solution.gains is None else None

    def _figures(self) -> Figures:
        criterion = {name: value for name in ("discount", "horizon") if (value := getattr(self, name))}
        return {"bounds": self.bounds, "converged": self.converged, "states": self.states, **criterion}


class _ModelLosses:
    is_exact = True
    effort = float(_LOSS)

    def __init__(self, optimal: ModelOptimal) -> None:
        self._optimal = optimal
        low, high = optimal.bounds
        self.tolerance = (high - low) / 2

    def base(self, start: Start) -> float:
        if self._optimal.discount is None or start.state is None:
            return sum(self._optimal.bounds) / 2
        return float(self._optimal.values(start.state[None])[0])

    def terms(self, states: Integers, days: Integers, orders: Integers, demands: Integers) -> Reals:
        return self.best_orders_and_losses(states, days, orders)[1]

    def best_orders_and_losses(self, states: Integers, days: Integers, orders: Integers) -> tuple[Integers, Reals]:
        optimal = self._optimal
        numbers = optimal._numbers(states)
        best = optimal._solution.pairs[0, numbers]
        q = optimal._q(0)
        return optimal._graph.actions[best], np.maximum(q[optimal._graph.pairs_of(numbers, orders)] - q[best], 0)
