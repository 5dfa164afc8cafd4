"""A ``Model`` as the evaluator sees it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from perish_env.common import progress
from perish_env.common.compiled import Integers, Reals
from perish_env.engine import budgets
from perish_env.engine.features import MODEL
from perish_env.engine.ordering import Disturbance, Ordering
from perish_env.engine.process import Occupancy, Process, Run, Start
from perish_env.exact import stationary
from perish_env.exact.horizon import check_work
from perish_env.modelling import kernels
from perish_env.modelling.graph import Limits, ModelGraph, explore
from perish_env.modelling.kernels import COST, OWN
from perish_env.modelling.program import Program

KEYS = 2**53  # A period's key is a uniform number times this.
# The work of an event, as `budgets` counts it.
_EVENT = 150
_EVENT_IN_PYTHON = 20_000
_CARRIED_TRANSITION = 3


class ModelProcess(Process):
    """Its orders are the numbers of actions, and it has no days."""

    features = frozenset({MODEL})
    origin = "the model's start"
    cuts = "actions were not allowed, and gave way to the nearest that was"

    def __init__(self, program: Program, based_on: Any) -> None:
        self.program = program
        self.based_on = based_on
        self.size = program.start.size
        self.start = program.start
        self.entry_names = [f"entry {entry}" for entry in range(self.size)]
        self.prices = np.zeros(OWN + program.sizes.tallies + 1)
        self.prices[COST] = 1
        self.period_effort = len(program.functions) * (_EVENT if program.is_compiled else _EVENT_IN_PYTHON)
        self.shape = {"a state of size": self.size, "actions": program.counts.tolist()}

    def read_states(self, states: ArrayLike, days: ArrayLike = 0, name: str = "state") -> tuple[Integers, Integers]:
        if np.any(days):
            raise ValueError("a Model has no days but those in its state: leave out the day")
        rows = self.program.read_states(states, name)
        return rows, np.zeros(len(rows), np.int64)

    def shown_states(self, states: np.ndarray) -> np.ndarray:
        return states.copy()

    def shown_orders(self, orders: np.ndarray) -> np.ndarray:
        choices = self.program.choices(orders)
        return choices if self.program.counts.size > 1 else choices[..., 0]

    def read_order(self, answer: Any, state: Integers, on_rounding: Callable[[object], None]) -> int:
        counts = self.program.counts
        if type(answer) in (int, np.int64) and counts.size == 1 and answer >= 0:
            return int(min(answer, counts[0]))
        try:
            choices = np.ravel(answer)
        except ValueError:
            choices = np.zeros(0)
        has_each_decision = choices.dtype.kind in "biuf" and choices.size == counts.size
        if has_each_decision and 0 <= choices.min() <= choices.max() < math.inf:
            whole = np.floor(choices + 0.5)
            if np.abs(whole - choices).max() > 1e-6:
                on_rounding(answer)
            return int(self.program.action_numbers(whole))
        raise ValueError(
            f"the policy returned {answer!r:.60} for state {state.tolist()}: an action must be a whole number from 0 "
            f"up for each of the model's {counts.size} decisions; max(choice, 0) removes negative ones"
        )

    def allowed_orders(self, states: Integers, orders: Integers, days: Integers) -> Integers:
        _, actions, _ = self.program.decide(states, orders, replaces=True)
        return actions

    def disturbance(self, generator: np.random.Generator, day: int) -> Disturbance:
        return Disturbance(int(generator.random() * KEYS))

    def run(self, ordering: Ordering, seed: int) -> Run:
        return _ModelRun(self, ordering, seed)

    def _chain(self, ordering: Ordering, start: Start, budget: float) -> tuple[ModelGraph, Reals]:
        """The rule's graph, and the tallies of each of its states."""
        asked = []

        def rule(states: Integers) -> Integers:
            asked.append(ordering.orders(states, np.zeros(len(states), np.int64)))
            return asked[-1]

        most_states = budgets.affordable_states(ordering.effort, ordering.states, budget)
        limits = Limits(work=math.inf if ordering.states else budget, states=most_states)
        starts, _ = self.rows_of(start)
        graph = explore(self.program, starts, limits, rule)
        is_replaced = graph.actions != np.concatenate(asked)
        return graph, np.column_stack([graph.actions, graph.tallies, is_replaced])

    def long_run(self, ordering: Ordering, budget: float) -> tuple[Reals, float]:
        graph, tallies = self._chain(ordering, Start(), budget)
        shares, work = _shares(graph, None, budget)
        return shares @ tallies, graph.work + work + len(graph.states) * ordering.effort

    def discounted_cost(self, ordering: Ordering, discount: float, start: Start, budget: float) -> float:
        graph, tallies = self._chain(ordering, start, budget)
        shares, _ = _shares(graph, discount, budget)
        return float(shares @ tallies[:, COST])

    def occupancy(self, ordering: Ordering, discount: float | None, start: Start) -> Occupancy:
        graph, _ = self._chain(ordering, start, math.inf)
        shares, _ = _shares(graph, discount, math.inf)
        return Occupancy(graph.states.rows(), np.zeros(shares.size, np.int64), graph.actions, shares)

    def explore(self, ordering: Ordering, most_states: int) -> None:
        self._chain(ordering, Start(), most_states * ordering.period_effort)

    def over_a_horizon(self, ordering: Ordering, horizon: int, budget: float) -> Reals:
        if ordering.in_period is None:
            graph, tallies = self._chain(ordering, Start(), budget)
        else:
            graph = explore(self.program, self.start[None], Limits())
        check_work(horizon * _CARRIED_TRANSITION * sum(event.nnz for event in graph.events), budget)
        states = graph.states.rows()
        shares = stationary.all_in(0, len(states))
        totals = np.zeros(self.prices.size)
        for period in progress.each("following the distribution", range(horizon), horizon):
            numbers = np.flatnonzero(shares)
            if ordering.in_period is None:
                pairs = numbers  # A rule's graph has one for each state.
                totals += shares @ tallies
            else:
                days = np.zeros_like(numbers)
                wanted = ordering.in_period(period, states[numbers], days)
                actions = self.allowed_orders(states[numbers], wanted, days)
                pairs = graph.pairs_of(numbers, actions)
                totals += shares[numbers] @ np.column_stack([actions, graph.tallies[pairs], actions != wanted])
            shares = graph.carried(pairs, shares[numbers])
        return totals / horizon

    def named_tallies(self, tallies: np.ndarray) -> dict[str, Reals]:
        return {name: tallies[..., OWN + place] for place, name in enumerate(self.program.tally_names)}

    def figures(self, batches: Reals, periods: int) -> dict[str, Any]:
        means = self.named_tallies(batches.mean(axis=0))
        return {"tallies": {name: float(mean) for name, mean in means.items()}}


def _shares(graph: ModelGraph, discount: float | None, budget: float) -> tuple[Reals, float]:
    """Of the periods that begin in each state of a rule's graph, or their discounted number; and the work."""
    nodes = graph.as_nodes()
    most_work = stationary.work_for_the_flow(budget, graph.work)
    if discount is not None:
        return stationary.discounted_flow(nodes, discount, most_work)[: nodes.starts], 0.0
    flow, work = stationary.long_run_flow(nodes, most_work)
    return flow[: nodes.starts], work


class _ModelRun(Run):
    def __init__(self, process: ModelProcess, ordering: Ordering, seed: int) -> None:
        super().__init__(process.start, ordering, seed)
        self._process = process

    def draw(self, count: int) -> Integers:
        return (self._for_demand.random((count, 1)) * KEYS).astype(np.int64)

    def recorded(self, demands: Integers) -> tuple[Integers, Integers, np.ndarray]:
        program = self._process.program
        packed = program.packed
        work, reals = program.sizes.arrays()
        states = np.empty((len(demands), program.start.size), np.int64)
        tallies = np.empty((len(demands), self._process.prices.size))
        self._ready_the_rule()
        state = self.stock[0, :-1]
        for time, key in enumerate(demands[:, 0].tolist()):
            states[time] = state
            wanted = self._wanted(Disturbance(key))
            fault = kernels.period(packed, work, reals, self.stock, 0, wanted, key, tallies[time])
            if fault:
                program.check(work, reals)
            self._end_the_period(0, False)
        return states, np.zeros(len(demands), np.int64), tallies

    def advance(self, demands: Integers, costs: Reals | None = None) -> np.ndarray:
        *_, tallies = self.recorded(demands)
        if costs is not None:
            costs[:] = tallies[:, COST]
        return np.asarray(tallies.sum(axis=0))
