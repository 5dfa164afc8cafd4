"""Any function from observation to action, as a policy.

Its environment may replay a history. A score is on independent draws of a problem's demand, and never on that.
"""

import functools
import warnings
from collections.abc import Callable
from typing import Any

import gymnasium
import numpy as np
from numpy.typing import ArrayLike

from perish_env import Problem
from perish_env.common.compiled import Integers, Reals
from perish_env.engine.features import REGIMES
from perish_env.engine.ordering import Ordering
from perish_env.engine.process import process_of
from perish_env.errors import UnsupportedError, truth
from perish_env.hidden_demand import HiddenDemand, HiddenDemandVector
from perish_env.hidden_regime import HiddenRegime, HiddenRegimeVector
from perish_env.problem import grid_of
from perish_env.recorded import ReplayEnv, SalesEnv
from perish_env.unwrapped import Core, history_of, interface_of
from perish_env.vector import PerishableVectorEnv
from policies.agents import audit, layers
from policies.agents.actor import Actor
from policies.agents.copying import Copier, Snapshot
from policies.agents.layers import Env
from policies.agents.stack import AgentRun, RunConditions, Stack, first_orders, orders_on
from policies.base import Policy

NOTE_ON_THE_REGIME = (
    "It does not see the regime. The optimum does, so that is only a lower bound on what it could reach."
)

_STANDARD_ERRORS = 4
_NOTE_ON_A_HISTORY = (
    "Its environment replays a history, but it is scored on independent draws of this problem's demand."
)
# The work of an agent's order through its wrappers, as `budgets` counts it.
_AGENT = 60_000
_AGENT_IN_A_BATCH = 20_000


class Agent(Policy):
    """Scores ``act`` through the wrappers of ``env``, on the evaluator's demand and by true cost.

    It runs on a private copy of ``env``, in episodes of that environment's length, on a shelf that carries on from one
    to the next. An audit comes before every score, and refuses an agent that would not run as it does in ``env``.

    Args:
        act: Gives the action of ``env`` for one of its observations. With a parameter named ``action_masks``, it
            gets those too.
        env: ``Perishable-v0`` of a problem or a model, in any wrappers, single or vector, of Gymnasium or of
            Stable-Baselines3.
        batch: Whether ``act`` takes rows of observations, and gives an action for each.
        memoryless: Declares the action a function of the observation, as ``method="exact"`` does. The agent is then
            scored exactly where its wrappers allow it.
        reset: Clears the agent's memory. It is called at the start of each episode.

    Attributes:
        problem: That of the first copy of ``env``, or the one that its wrappers set at every reset. Where ``env`` has a
            history and no demand, the demand is drawn from that history. Of a ``Family`` it is the first member, and
            the agent can be scored on any problem that fits the family's spaces.

    Examples:
        >>> from policies import Agent
        >>> import gymnasium as gym
        >>> env = gym.make("perish_env:Perishable-v0", step=0.5)
        >>> agent = Agent(lambda observation: 18, env)
        >>> agent.order([0, 0])
        9.0
    """

    def __init__(
        self,
        act: Callable[..., Any],
        env: Env,
        *,
        batch: bool = False,
        memoryless: bool = False,
        reset: Callable[[], object] | None = None,
    ) -> None:
        if not callable(act) or not (reset is None or callable(reset)):
            raise TypeError(f"Agent takes functions for act and reset, not {reset if callable(act) else act!r:.60}")
        cores = layers.cores_of(env)
        if len({(core.largest_order, core.continuous) for core in cores}) > 1:
            raise ValueError("an action means different orders in the copies of this environment: pass one of them")
        self.act = act
        self.env = env
        self.reset = reset
        self.batch = truth("batch", batch)
        self.memoryless = truth("memoryless", memoryless)
        self.innermost = cores[0]
        super().__init__(self._present_problems()[0])

    def order(self, state: ArrayLike, day: int = 0) -> float:
        """The first order of an episode that starts in ``state``.

        Args:
            state: Stock from oldest to newest, then orders under way, in real units: lifetime + lead_time − 1 entries.
            day: The place in the demand's cycle.

        Returns:
            The order, in real units.
        """
        order: float = self.orders(np.asarray(state)[None], day)[0].tolist()
        return order

    def orders(self, states: ArrayLike, days: ArrayLike = 0) -> Reals:
        """The same for each row of ``states``.

        Args:
            states: An array of shape (n, lifetime + lead_time − 1), in real units.
            days: The place in the demand's cycle, for all rows or for each.

        Returns:
            An array of shape (n,), in real units.
        """
        process = self._own_process
        steps, each_day = process.read_states(states, days)
        self._check_runs_on(self.problem)
        copier = Copier(self.env, self._actor())
        conditions, _ = audit.conditions_for_drawn_problems(copier, RunConditions(self.problem))
        orders = first_orders(Stack(copier, conditions), steps, each_day)
        return process.shown_orders(process.allowed_orders(steps, orders, each_day))

    def ordering_for(self, problem: Problem, declared: bool, insisted: bool, horizon: int | None = None) -> Ordering:
        """How the evaluator runs it on ``problem``. Where it is ``insisted`` to have no memory and has, it refuses."""
        self._check_runs_on(problem)
        row = _row_of(problem, self.env)
        snapshot = Snapshot(self.env, self._actor())
        conditions, obstacle, notes = audit.audit(snapshot.unaged, problem, row, declared or self.memoryless, horizon)
        if obstacle and insisted:
            raise UnsupportedError(
                f'the agent is no function of the state, since {obstacle}: use method="simulate", or give regret values'
            )
        notes += notes_on_a_history(
            layers.layers_of_a_copy(self.env, row)[-1],
            problem,
            may_follow_it=bool(obstacle and layers.wrapper_names(self.env)),
        )
        hiding: tuple[type, ...] = (HiddenRegime, HiddenRegimeVector)
        if REGIMES in process_of(problem).features:
            hiding += (HiddenDemand, HiddenDemandVector)
        is_hidden = any(isinstance(layer, hiding) for layer in layers.layers_of(self.env))
        if is_hidden:
            notes += (NOTE_ON_THE_REGIME,)
        stack = functools.cache(lambda: Stack(snapshot.original, conditions))

        def orders(states: Integers, days: Integers) -> Integers:
            return first_orders(stack(), states, days)

        def begin(seed: int) -> AgentRun:
            snapshot.warn_if_aged()  # By the audit.
            return AgentRun(Stack(snapshot.for_a_run(), conditions, seed))

        effort = _AGENT_IN_A_BATCH if self.batch and not obstacle else _AGENT
        return Ordering(
            orders, begin=begin if obstacle else None, effort=effort, notes=notes, misses_the_regime=is_hidden
        )

    def orders_on(self, stand_in: ReplayEnv) -> list[float]:
        """The orders on all the days of ``stand_in``, which takes the place of the agent's own environment on sales."""
        return orders_on(Copier(self.env, self._actor()), stand_in)

    def _present_problems(self) -> list[Problem]:
        """Those of its environment's copies, as they are now."""
        return problems_of(self.env)

    def _actor(self) -> Actor:
        return Actor(self.act, self.reset, self.batch)

    def _check_runs_on(self, problem: Problem) -> None:
        interface_of(self.innermost).check_fits(problem, "the agent's environment", "fit it to this problem")
        if isinstance(self.innermost, SalesEnv):
            raise UnsupportedError(
                "a SalesEnv makes its own observations, so its agent cannot be run on this problem: score an agent "
                "that was trained on sales with backtest"
            )


def problems_of(env: Env) -> list[Problem]:
    """The problem that each copy of ``env`` stands for: its own, or the one that its wrappers set at every reset.

    For a family, it is all the members.
    """
    cores = layers.cores_of(env)
    if cores[0].family:
        return list(cores[0].family)
    problems = list(map(_own_problem, cores))
    if layers.wrapper_names(env) and not isinstance(cores[0], SalesEnv):
        stack = Stack(Copier(env), RunConditions(problems[0]))
        for script, problem in zip(stack.scripts, problems, strict=True):
            script.asked_problem = problem
        each_copy = zip(problems, audit.problems_set(stack), strict=True)
        problems = [drawn.pop() if len(drawn) == 1 else at_first for at_first, drawn in each_copy]
    if isinstance(cores[0], PerishableVectorEnv) and problems[0] == cores[0].problems[0]:
        return list(cores[0].problems)
    return problems


def _row_of(problem: Problem, env: Env) -> int:
    """The copy as which an agent is scored on ``problem``. Its wrappers may have been made for that problem."""
    if not layers.wrapper_names(env) or isinstance(env, gymnasium.Env) or layers.cores_of(env)[0].family:
        return 0
    problems = problems_of(env)
    if problem in problems:
        return problems.index(problem)
    if len(set(problems)) > 1:
        warnings.warn(
            "the copies of the agent's environment have several problems, but not this one, so it runs through the "
            "wrappers of the first: if those show their own problem, pass an environment of this one",
            stacklevel=2,
        )
    return 0


def _own_problem(core: Core) -> Problem:
    """The environment's problem. Where it was given a history and no demand, demand is drawn from that history."""
    problem: Problem = interface_of(core).problem
    history = history_of(core)
    if history is None or history.has_its_own_demand:
        return problem
    fifo, lifo = (np.bincount(stream) / len(stream) for stream in history.demands.T)
    if problem.lifo_demand is not None:
        return problem.replace(demand=fifo.tolist(), lifo_demand=lifo.tolist())
    return problem.replace(demand=(fifo if problem.issuing == "fifo" else lifo).tolist())


def notes_on_a_history(core: Core, problem: Problem, may_follow_it: bool = False) -> tuple[str, ...]:
    """The note for a score on ``problem``.

    It also warns where that demand was never meant to be the history's, and where the agent has wrappers with memory
    and so ``may_follow_it`` from period to period.
    """
    history = history_of(core)
    if history is None:
        return ()
    grid = grid_of(problem)
    recorded = history.demands.sum(axis=1)
    noise = _STANDARD_ERRORS * np.sqrt(max(recorded.var(), np.mean(grid.demand.deviations**2)) / recorded.size)
    is_far = abs(recorded.mean() - grid.average_demand) > noise
    if problem == core.problem != _own_problem(core) or (problem == core.problem and is_far):
        warnings.warn(
            f"the agent's environment replays a history with a mean of {grid.to_units(recorded.mean()):.4g}, but it is "
            f"scored on the problem's demand, with a mean of {problem.mean_demand:.4g}: give the demand that it "
            "should meet",
            stacklevel=2,
        )
    elif may_follow_it:
        warnings.warn(
            "the agent's environment replays a history, but it is scored on independent draws of demand, of which "
            "nothing that its wrappers show can tell: for real sales, use sales_environments and backtest",
            stacklevel=2,
        )
    return (_NOTE_ON_A_HISTORY,)
