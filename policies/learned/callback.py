"""Logging an agent's gap while it trains."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterable
from typing import NamedTuple

from perish_env import Problem, TooLargeError
from perish_env.engine.ordering import Ordering
from perish_env.errors import UnsupportedError
from perish_env.estimation.sampling import Sample, Sampler
from perish_env.exact.bounds import warn_if_below
from perish_env.problem import grid_of
from policies.agent import Agent
from policies.base import Policy
from policies.fitted.policy import FittedValues, is_quick_to_fit
from policies.heuristic import best_heuristic
from policies.learned.models import SB3Model, sb3_agent
from policies.learned.policy import Learned
from policies.learned.training import MOST_PROBLEMS, CostCallback, plain_sampler, quick_sample
from policies.optimal import Optimal
from policies.rule import ordering_of
from policies.solved import Solved
from policies.valued import ValuesOption, best_values, check_values, corrections, is_optimum


class _Reference(NamedTuple):
    """What scores on one problem are measured with."""

    reference: Policy
    sampler: Sampler
    sample: Sample


class GapCallback(CostCallback[Policy]):
    """Logs an agent's cost and gap through SB3's logger, and keeps them in ``history``.

    The keys are ``perish/average_cost``, ``perish/half_width`` and ``perish/gap_percent``. A cost is exact where the
    chain is small, and otherwise a corrected mean. If the environment's problem changes, scores are on the new one.
    If its copies have several, each figure is the mean over those, and ``perish/problems`` counts them.

    Args:
        every: Steps between scores.
        reference: The policy that the gap is to. By default the optimum. Where that is too large, it is
            ``FittedValues`` if that is quick to fit and wins its own check, and otherwise the best quick rule.
        agent: The ``Agent`` to score, or a function that makes one of the model. By default the model is exported, or
            where ``Learned.from_sb3`` refuses, run through its own environment.
        values: As for ``evaluate``. By default those of the reference, or of the fit that chose it.
        problems: Those to score it on, such as some that it is not trained on. By default they are its environment's,
            and of a ``Family``, up to eight members.
    """

    def __init__(
        self,
        every: int = 50_000,
        reference: Policy | None = None,
        agent: Agent | Callable[[SB3Model], Agent] | None = None,
        *,
        values: ValuesOption = None,
        problems: Iterable[Problem] = (),
    ) -> None:
        snapshot: Callable[[SB3Model], Policy] = (lambda _: agent) if isinstance(agent, Agent) else agent or _as_policy
        super().__init__(every, snapshot, problems)
        self.reference = reference
        self._values = values
        self._yardsticks: dict[Problem, _Reference] = {}
        self._chosen: Policy | None = None  # The reference, where the user gave none.

    def _figures(self, problem: Problem, ordering: Ordering) -> dict[str, float]:
        reference, sampler, base = self._yardstick(problem)
        sample = quick_sample(sampler, ordering)
        if isinstance(reference, Solved) and is_optimum(reference, problem, None):
            warn_if_below(reference.bounds[0], sample.average.mean, sample.average.half_width, "the agent")
        paired = base
        if sample.periods not in (0, base.periods) and not sample.average.is_clearly_narrower:
            paired = sampler.sample(ordering_of(reference, problem), sample.periods)
        if base.periods and not sample.periods and not base.average.is_clearly_narrower:
            sample = sampler.sample(ordering, base.periods)
        excess = sample.average.mean - paired.average.mean
        gap = 100 * excess / abs(base.average.mean) if base.average.mean else float("nan")
        return {"average_cost": sample.average.mean, "half_width": sample.average.half_width, "gap_percent": gap}

    def _yardstick(self, problem: Problem) -> _Reference:
        given = None if self.reference is self._chosen else self.reference
        known = self._yardsticks.get(problem)
        if known is None or (given is not None and given is not known.reference):
            if len(self._yardsticks) >= 2 * max(MOST_PROBLEMS, len(self._problems)):
                self._yardsticks.clear()
            known = self._yardsticks[problem] = _yardstick(problem, given, self._values)
        if given is None:
            self.reference = self._chosen = known.reference
        return known


def _as_policy(model: SB3Model) -> Policy:
    try:
        return Learned.from_sb3(model)
    except UnsupportedError:
        return sb3_agent(model)


def _yardstick(problem: Problem, reference: Policy | None, values: ValuesOption) -> _Reference:
    best = _best_policy(problem) if reference is None else reference
    if values is None:
        values = best_values([best], problem, None)
    if reference is None:
        reference = (best.fallback or best) if isinstance(best, FittedValues) else best
    sampler = plain_sampler(problem)
    if values:
        sampler = dataclasses.replace(sampler, corrections=corrections(check_values(values, problem), problem, None))
    return _Reference(reference, sampler, quick_sample(sampler, ordering_of(reference, problem)))


def _best_policy(problem: Problem) -> Policy:
    with contextlib.suppress(TooLargeError, UnsupportedError):
        return Optimal.fit(problem)
    grid_of(problem, "beyond the solver, GapCallback's default reference")
    return FittedValues.fit(problem) if is_quick_to_fit(problem) else best_heuristic(problem)
