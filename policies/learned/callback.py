"""Logging an agent's gap while it trains."""

from collections.abc import Callable
from typing import Any

from perish_env import Problem, TooLargeError
from perish_env.errors import UnsupportedError
from policies.agent import Agent
from policies.base import Policy
from policies.heuristic import best_heuristic
from policies.learned.models import sb3_agent
from policies.learned.policy import Learned
from policies.learned.scoring import CostCallback
from policies.optimal import Optimal


class GapCallback(CostCallback[Policy]):
    """Logs ``perish/average_cost`` and ``perish/gap_percent`` through SB3's logger, and keeps them in ``history``.

    Costs are exact where the chain is small, and otherwise simulated on the same demand for both policies.

    Args:
        every: Steps between scores.
        reference: The policy that the gap is to. By default the optimum, or where that is too large, the
            externality policy or the best rule that suits the problem.
        agent: The ``Agent`` to score, or a function that makes one of the model. By default the model is exported, or
            where ``Learned.from_sb3`` refuses, run through its own environment.
    """

    def __init__(
        self, every: int = 50_000, reference: Policy | None = None, agent: Agent | Callable[[Any], Agent] | None = None
    ) -> None:
        snapshot: Callable[[Any], Policy] = (lambda _: agent) if isinstance(agent, Agent) else agent or _as_policy
        super().__init__(every, snapshot)
        self.reference = reference

    def _figures(self, policy: Policy, cost: Callable[[Policy], float]) -> dict[str, float]:
        self.reference = self.reference or _reference(policy.problem)
        own, other = cost(policy), cost(self.reference)
        return {"average_cost": own, "gap_percent": 100 * (own - other) / other if other > 0 else float("nan")}


def _as_policy(model: Any) -> Policy:
    try:
        return Learned.from_sb3(model)
    except UnsupportedError:
        return sb3_agent(model)


def _reference(problem: Problem) -> Policy:
    try:
        return Optimal.fit(problem)
    except (TooLargeError, UnsupportedError):
        return best_heuristic(problem)
