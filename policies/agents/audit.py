"""Before an agent is scored: would it run so in its own environment?

The evaluator fixes the problem, carries the shelf from one episode to the next, and may ask for states out of turn.
The audit runs a copy of the user's environment without the last two, and then checks that each changes no order.
"""

import dataclasses
from typing import NamedTuple

import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from perish_env import Problem
from perish_env.engine.ordering import Disturbance
from perish_env.engine.simulation import Start
from perish_env.errors import UnsupportedError
from perish_env.estimation.lookahead import distinct
from perish_env.problem import grid_of
from policies.agents import layers, starts
from policies.agents.copying import Copier
from policies.agents.runs import first_orders
from policies.agents.stack import RunConditions, Stack
from policies.agents.trial import Period, first_difference, own_run, replayed

_DRAWS = 12
_PERIODS_A_DRAW = 5


class AuditResult(NamedTuple):
    """How to run an agent.

    Attributes:
        conditions: Those of its environment.
        obstacle: Why it must be asked in every period. Empty if it is a function of the state.
        notes: What a reader of its score should know.
    """

    conditions: RunConditions
    obstacle: str
    notes: tuple[str, ...]


def audit(copier: Copier, problem: Problem, is_declared: bool) -> AuditResult:
    """Find how to run the agent on ``problem``. ``is_declared`` says that it claims to have no memory.

    Raises:
        UnsupportedError: If it would not run as it does in its own environment. The message names the cause.
    """
    conditions, notes = conditions_for_drawn_problems(copier, problem)
    periods = own_run(Stack(copier, dataclasses.replace(conditions, carries_on=False)))
    is_repeatable = _check_against_ours(copier, conditions, periods)
    obstacle = _obstacle(copier, conditions, periods) if is_declared else "it may have memory"
    if not obstacle:
        return AuditResult(conditions, obstacle, notes)
    if is_declared:
        notes += (f"It is simulated, since {obstacle}.",)
    length = next((time + 1 for time, period in enumerate(periods) if period.has_ended), None)
    if length is None:
        return AuditResult(conditions, obstacle, notes)
    if is_repeatable and starts.needs_one_episode(copier, conditions, periods[:length]):
        notes += ("Its wrappers take each episode to start on an empty shelf on day 0, so it is run as one episode.",)
        return AuditResult(dataclasses.replace(conditions, is_one_episode=True), obstacle, notes)
    return AuditResult(conditions, obstacle, (*notes, "It is run in its own episodes, on a shelf that carries on."))


def problems_set(stack: Stack) -> list[Problem]:
    """What the wrappers set at each of some resets. It is empty if they set nothing."""
    problems = []
    for _ in range(_DRAWS):
        stack.draw_an_episode(Start())
        if stack.script.asked_problem is stack.conditions.problem:
            return []
        problems.append(stack.script.asked_problem)
    return problems


def conditions_for_drawn_problems(copier: Copier, problem: Problem) -> tuple[RunConditions, tuple[str, ...]]:
    """Wrappers that draw a problem at each reset are overruled if the agent cannot tell what they drew."""
    if not layers.wrapper_names(copier.layers[0]):
        return RunConditions(problem), ()
    overruled = RunConditions(problem, overrules_problem=True)
    stack = Stack(copier, overruled)
    if all(drawn == problem for drawn in problems_set(stack)):
        return RunConditions(problem), ()
    if _is_the_draw_hidden(stack):
        return overruled, ("Its wrappers draw a problem that they do not show, and were overruled.",)
    return RunConditions(problem), (
        "Its wrappers draw a problem, so it is scored on the episodes in which they draw this one.",
    )


def _is_the_draw_hidden(stack: Stack) -> bool:
    """Whether episodes look alike and give like orders, while all that differs from the scored problem varies."""
    first = own_run(stack, _PERIODS_A_DRAW, is_one_episode=True)
    drawn = []
    for _ in range(_DRAWS):
        if first_difference(first, replayed(stack, first)) is not None:
            return False
        drawn.append(stack.script.asked_problem.to_dict())
    scored = stack.conditions.problem.to_dict()
    for keyword in {*scored, *drawn[0]}:
        is_constant = all(keywords.get(keyword) == drawn[0].get(keyword) for keywords in drawn)
        if is_constant and drawn[0].get(keyword) != scored.get(keyword):
            return False
    return True


def _check_against_ours(copier: Copier, conditions: RunConditions, periods: list[Period]) -> bool:
    """Refuse unless the evaluator's way gives the same run. Returns False where chance makes any two runs differ."""
    if not layers.wrapper_names(copier.layers[0]):
        return True
    ours = Stack(copier, conditions)
    difference = first_difference(periods, replayed(ours, periods))
    if difference is None:
        return True
    again = Stack(copier, dataclasses.replace(conditions, carries_on=False))
    if first_difference(periods, replayed(again, periods)) is not None:
        return False
    raise UnsupportedError(
        f"the agent would not be scored as it runs: on the same demand, its wrappers ({ours.wrappers}) give another "
        f"{difference} once the shelf is the evaluator's. They may take steps or set the stock at a reset"
    )


def _obstacle(copier: Copier, conditions: RunConditions, periods: list[Period]) -> str:
    """Why the order is no function of the state, if the run's states asked out of turn show that."""
    stack = Stack(copier, conditions)
    if stack.actor.obstacle:
        return stack.actor.obstacle
    if any(map(layers.still_updates, copier.layers)):
        return "a wrapper still updates its statistics (freeze them first)"
    shuffled = [periods[place] for place in np.random.default_rng(0).permutation(len(periods))]
    for period in shuffled:
        is_same = data_equivalence(stack.begin(period.start), period.observation, exact=True)
        if not is_same or stack.play(period.action, Disturbance()).order != period.order:
            return f"its wrappers ({stack.wrappers}) have memory or are random"
    grid = grid_of(conditions.problem)
    states, days = zip(*(period.start.as_rows(grid) for period in shuffled), strict=True)
    rows = np.column_stack([np.concatenate(states), np.concatenate(days)])
    firsts, places = distinct(rows)
    orders = first_orders(stack, rows[firsts, :-1], rows[firsts, -1])[places]
    if orders.tolist() != [period.order for period in shuffled]:
        return "act has memory or is random"
    return ""
