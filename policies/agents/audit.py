"""Before an agent is scored: would it run so in its own environment?

The evaluator fixes the problem, carries the shelf from one episode to the next, and may ask for states out of turn.
The audit runs a copy of the user's environment without the last two, and then repeats its actions in another copy, to
check that each changes no order.

Some wrappers take an episode to start on an empty shelf on day 0, such as one that counts the stock itself. On a shelf
that carries on they would be wrong from the second episode on. They are found by starting two copies apart, and letting
the same actions and demand bring the shelves together: the observations then stay apart.
"""

import copy
import dataclasses
from collections.abc import Iterable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from gymnasium.utils.env_checker import data_equivalence

from perish_env import Problem
from perish_env.common.compiled import Reals
from perish_env.engine.ordering import Disturbance
from perish_env.engine.process import Start, process_of
from perish_env.errors import UnsupportedError
from perish_env.estimation.lookahead import distinct
from policies.agents import layers
from policies.agents.actor import Action, Observation
from policies.agents.copying import Copier
from policies.agents.stack import RunConditions, Stack, first_orders

_FEWEST_PERIODS = 200
_MOST_PERIODS = 1_200  # Above the usual time limit.
_INTO_THE_NEXT_EPISODE = 10

_DRAWS = 12
_PERIODS_A_DRAW = 5

_PERIODS_APART = 40  # After the shelves have met. A stack of frames or a moving average has forgotten by then.
_LASTING = 0.9  # The share of the difference that must be left at the end.
_ROUND_OFF = 1e-4


class Period(NamedTuple):
    """One period of a trial. ``start`` is its state and day, and the order is in grid steps."""

    start: Start
    observation: Observation
    action: Action
    disturbance: Disturbance
    order: int
    has_ended: bool


def own_run(stack: Stack, most: int = _MOST_PERIODS, is_one_episode: bool = False) -> list[Period]:
    """The agent's run. With wrappers of any account, it lasts into a second episode, since they may change late."""
    process = process_of(stack.conditions.problem)
    generator = np.random.default_rng(0)
    periods: list[Period] = []
    enough = most if stack.wrappers else _FEWEST_PERIODS
    observation = stack.begin(Start())
    for _ in range(most):
        start = stack.position
        action = stack.action(copy.deepcopy(observation))
        disturbance = process.disturbance(generator, start.day)
        turn = stack.play(copy.deepcopy(action), disturbance)
        periods.append(Period(start, observation, action, disturbance, turn.order, turn.has_ended))
        if turn.has_ended:
            enough = min(enough, max(len(periods) + _INTO_THE_NEXT_EPISODE, _FEWEST_PERIODS))
        if len(periods) >= enough or (turn.has_ended and is_one_episode):
            break
        observation = stack.begin_the_next(stack.position) if turn.has_ended else turn.observation
    return periods


def replayed(stack: Stack, periods: Sequence[Period]) -> Iterator[Period]:
    """The same actions and disturbance in ``stack``, whose episodes start where those of ``periods`` did."""
    observation = stack.begin(periods[0].start)
    for period, following in zip(periods, [*periods[1:], periods[-1]], strict=True):
        start = stack.position
        stack.script.next_start = following.start  # For a vector, which resets itself.
        turn = stack.play(copy.deepcopy(period.action), period.disturbance)
        stack.script.next_start = None
        yield Period(start, observation, period.action, period.disturbance, turn.order, turn.has_ended)
        observation = turn.observation
        if turn.has_ended and period is not following:
            observation = stack.begin_the_next(following.start)


def first_difference(periods: Sequence[Period], others: Iterable[Period]) -> str | None:
    """Such as "order in period 3", or None if the two runs agree."""
    for time, (period, other) in enumerate(zip(periods, others, strict=True)):
        if not data_equivalence(period.observation, other.observation, exact=True):
            return f"observation in period {time}"
        if period.order != other.order:
            return f"order in period {time}"
    return None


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


def audit(copier: Copier, problem: Problem, row: int, is_declared: bool, horizon: int | None) -> AuditResult:
    """Find how to run the agent on ``problem``, as copy ``row``. ``is_declared`` says that it claims to have no memory.

    With a ``horizon``, each run has that many periods from an empty shelf.

    Raises:
        UnsupportedError: If it would not run as it does in its own environment. The message names the cause.
    """
    conditions, notes = conditions_for_drawn_problems(copier, RunConditions(problem, row=row))
    periods = own_run(Stack(copier, dataclasses.replace(conditions, carries_on=False)))
    is_repeatable = _check_against_ours(copier, conditions, periods)
    obstacle = _obstacle(copier, conditions, periods) if is_declared else "it may have memory"
    if not obstacle:
        return AuditResult(conditions, obstacle, notes)
    if is_declared:
        notes += (f"It is simulated, since {obstacle}.",)
    length = next((time + 1 for time, period in enumerate(periods) if period.has_ended), None)
    if length is None or (horizon is not None and horizon <= length):
        return AuditResult(conditions, obstacle, notes)
    if is_repeatable and needs_one_episode(copier, conditions, periods[:length]):
        notes += ("Its wrappers take each episode to start on an empty shelf on day 0, so it is run as one episode.",)
        return AuditResult(dataclasses.replace(conditions, is_one_episode=True), obstacle, notes)
    return AuditResult(conditions, obstacle, (*notes, "It is run in its own episodes, on a shelf that carries on."))


def problems_set(stack: Stack) -> list[set[Problem]]:
    """For each of the stack's scripts, the problems that its wrappers leave it with after each of some resets."""
    problems: list[set[Problem]] = [set() for _ in stack.scripts]
    for _ in range(_DRAWS):
        stack.draw_an_episode(Start())
        for drawn, script in zip(problems, stack.scripts, strict=True):
            drawn.add(script.asked_problem)
    return problems


def conditions_for_drawn_problems(copier: Copier, plain: RunConditions) -> tuple[RunConditions, tuple[str, ...]]:
    """Wrappers that draw a problem at each reset are overruled if the agent cannot tell what they drew."""
    if not layers.wrapper_names(copier.layers[0]):
        return plain, ()
    overruled = dataclasses.replace(plain, overrules_problem=True)
    stack = Stack(copier, overruled)
    if problems_set(stack)[min(plain.row, len(stack.scripts) - 1)] == {plain.problem}:
        return plain, ()
    if _is_the_draw_hidden(stack):
        return overruled, ("Its wrappers draw a problem that they do not show, and were overruled.",)
    return plain, ("Its wrappers draw a problem, so it is scored on the episodes in which they draw this one.",)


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
    process = process_of(conditions.problem)
    states, days = zip(*(process.rows_of(period.start) for period in shuffled), strict=True)
    rows = np.column_stack([np.concatenate(states), np.concatenate(days)])
    firsts, places = distinct(rows)
    orders = first_orders(stack, rows[firsts, :-1], rows[firsts, -1])[places]
    if orders.tolist() != [period.order for period in shuffled]:
        return "act has memory or is random"
    return ""


def needs_one_episode(copier: Copier, conditions: RunConditions, episode: Sequence[Period]) -> bool:
    """Whether the time limit should be lifted. ``episode`` is a whole one.

    Raises:
        UnsupportedError: If the wrappers need an empty shelf at a reset, and the episodes too.
    """
    if not layers.wrapper_names(copier.layers[0]) or any(map(layers.still_updates, copier.layers)):
        return False
    process = process_of(conditions.problem)
    periods = episode[: min(2 * process.size + _PERIODS_APART, len(episode) - 2)]
    if len(periods) < process.size + 3:
        return False
    fullest = max((process.rows_of(period.start)[0][0] for period in episode), key=np.sum)
    by_stock = _Pair(copier, conditions, periods, Start(fullest))
    by_day = _Pair(copier, conditions, periods, Start(None, 1 % process.days))
    if not by_stock.stays_apart() and not by_day.stays_apart():
        return False
    if not _shows_the_time(copier, conditions, episode):
        return True
    if by_stock.stays_apart() and by_stock.orders_differ():
        raise UnsupportedError(
            f"the wrappers ({by_stock.wrappers}) show the time in the episode, and never forget the stock that it "
            "began with. Episodes are scored on a shelf that carries on: let them read the stock from reset"
        )
    return False


class _Pair:
    """Two copies under the same actions and demand: one from an empty shelf on day 0, and one from ``start``."""

    def __init__(self, copier: Copier, conditions: RunConditions, periods: Sequence[Period], start: Start) -> None:
        self._copier = copier
        self._conditions = conditions
        self._periods = periods
        self._start = start
        self.wrappers = ", ".join(layers.wrapper_names(copier.layers[0]))

    def _together(self) -> Iterator[tuple[list[Stack], list[Observation]]]:
        """The copies and their observations, in each period in which the shelves are alike."""
        stacks = [Stack(self._copier, self._conditions), Stack(self._copier, self._conditions)]
        stacks[0].begin(Start())
        stacks[1].begin(self._start)
        if self._start.day:
            stacks[0].play(self._periods[0].action, self._periods[0].disturbance._replace(fifo=0, lifo=0, tomorrow=1))
        for period in self._periods:
            turns = [stack.play(period.action, period.disturbance) for stack in stacks]
            if any(turn.has_ended for turn in turns):
                return
            if np.array_equal(stacks[0].position.state, stacks[1].position.state):  # type: ignore[arg-type]
                yield stacks, [turn.observation for turn in turns]

    def stays_apart(self) -> bool:
        """Whether the difference between the observations lasts."""
        distances = [_distance(*observations) for _, observations in self._together()]
        later = distances[len(distances) // 4 :]
        return len(later) > 1 and later[-1] > max(_LASTING * later[0], _ROUND_OFF)

    def orders_differ(self) -> bool:
        """Whether the agent acts on it."""
        for stacks, observations in self._together():
            first, second = (stack.action(seen) for stack, seen in zip(stacks, observations, strict=True))
            if _distance(first, second) > _ROUND_OFF:
                return True
        return False


def _shows_the_time(copier: Copier, conditions: RunConditions, episode: Sequence[Period]) -> bool:
    """Whether one state can look two ways, late in an episode in which every period is the same."""
    stack = Stack(copier, dataclasses.replace(conditions, is_one_episode=True))
    stack.begin(Start())
    settled = min(2 * process_of(conditions.problem).size + _PERIODS_APART, len(episode) // 2)
    seen: dict[tuple[bytes, int], Observation] = {}
    for time in range(len(episode) + 1):
        turn = stack.play(episode[0].action, episode[0].disturbance)
        state, day = stack.position
        if turn.has_ended:
            return True
        if time >= settled:
            earlier = seen.setdefault((np.asarray(state).tobytes(), day), turn.observation)
            if _distance(earlier, turn.observation) > _ROUND_OFF:
                return True
    return False


def _distance(first: Observation, second: Observation) -> float:
    return float(np.abs(_flat(first) - _flat(second)).max(initial=0))


def _flat(observation: Observation) -> Reals:
    if isinstance(observation, dict):
        observation = tuple(observation.values())
    if isinstance(observation, tuple):
        return np.concatenate([_flat(part) for part in observation])
    values = np.ravel(observation)
    return values.astype(float) if values.dtype.kind in "biuf" else np.zeros(0)
