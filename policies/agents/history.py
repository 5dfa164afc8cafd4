"""An environment that replays a history. A score is on independent draws of a problem's demand, never on that."""

import warnings

import numpy as np

from perish_env import Problem
from perish_env.problem import grid_of
from perish_env.unwrapped import Core, history_of

_STANDARD_ERRORS = 4
NOTE = "Its environment replays a history, but it is scored on independent draws of this problem's demand."


def problem_of(core: Core) -> Problem:
    """The environment's problem. Where it was given a history and no demand, demand is drawn from that history."""
    problem = core.problems[0] if hasattr(core, "problems") else core.problem
    history = history_of(core)
    if history is None or history.has_its_own_demand:
        return problem
    fifo, lifo = (np.bincount(stream) / len(stream) for stream in history.demands.T)
    if problem.lifo_demand is not None:
        return problem.replace(demand=fifo.tolist(), lifo_demand=lifo.tolist())
    return problem.replace(demand=(fifo if problem.issuing == "fifo" else lifo).tolist())


def notes_on(core: Core, problem: Problem, may_follow_it: bool = False) -> tuple[str, ...]:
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
    if problem == core.problem != problem_of(core) or (problem == core.problem and is_far):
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
    return (NOTE,)
