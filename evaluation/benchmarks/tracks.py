"""The challenge's tracks `unknown-demand` and `transfer`: one training for each seed, and a score on each problem."""

import dataclasses
import functools
from typing import Any

import numpy as np

from evaluation.episodes import Episodes, run_episodes
from evaluation.evaluate import Evaluation
from evaluation.naming import catalogue, references
from evaluation.output.tables import Row
from evaluation.scoring.scorer import Scorer
from perish_env import Family, Problem
from perish_env.engine.simulation import half_width
from perish_env.instances import challenge
from perish_env.instances.tracks import EPISODES, MEANS, PERIODS
from policies import Agent, Optimal
from policies.agents.actor import parameters_of
from policies.learned.family_helps import sales_view_of
from policies.rule import PolicyHolder, PolicyLike, Rule

UNKNOWN_DEMAND = "unknown-demand"
TRANSFER = "transfer"
_DECOY = "poisson(5)"  # The demand that a user's code is shown on the first track.


def knows_demand(name: str) -> bool:
    """Whether a name is of one of our own policies that is fitted to each problem's true demand."""
    return name in catalogue.BUILT_IN and name not in (*catalogue.LEARNERS, "learned")


class Track:
    """One way of getting policies, on one track. It trains for a seed once, and keeps the result or the failure."""

    def __init__(self, track: str, name: str, steps: int) -> None:
        self._hides_demand = track == UNKNOWN_DEMAND
        self._name = name
        self._steps = steps
        self._trained: dict[int, Any] = {}

    def result(self, problem: Problem, seed: int, precision: float | None) -> Row:
        """The figures of one run."""
        policy = self._policy(problem, seed)
        if not self._hides_demand:
            return _long_run(problem, policy, precision).to_dict()
        agent = _agent_within(policy)
        if agent is not None and sales_view_of(agent.env) is None:
            raise ValueError(f"on the track {UNKNOWN_DEMAND}, an agent's environment must be wrapped in hide_demand")
        return _regret(problem, run_episodes(problem, policy, PERIODS, EPISODES, seed=challenge.SEED))

    def _policy(self, problem: Problem, seed: int) -> PolicyLike:
        name = catalogue.name_for(problem, self._name)
        horizon = PERIODS if self._hides_demand else None
        options = catalogue.FitOptions(seed, self._steps, fills_any_keywords=True, horizon=horizon, means=MEANS)
        if name in catalogue.BUILT_IN and name != "learned":
            return catalogue.BUILT_IN[name](problem, options)
        if seed not in self._trained:
            try:
                self._trained[seed] = self._train(options)
            except (Exception, SystemExit) as error:  # Training runs the user's code, which may raise anything.
                self._trained[seed] = error
        trained = self._trained[seed]
        if isinstance(trained, BaseException):
            raise trained
        return catalogue.made_for(problem.replace(demand=_DECOY) if self._hides_demand else problem, trained, options)

    def _train(self, options: catalogue.FitOptions) -> Any:
        """A policy, or what makes one for each problem."""
        if self._name == "learned":
            from policies.learned.training import agent_for_a_family

            return agent_for_a_family(Family.of_the_tracks(), options.steps, options.seed, self._hides_demand, PERIODS)
        if catalogue.is_file(self._name):
            raise ValueError("a saved policy is for one problem: give a function that trains on the family")
        _, found = references.load(self._name)
        if isinstance(found, type) or next(iter(parameters_of(found)), None) not in ("family", "problem"):
            return found
        return found(Family.of_the_tracks(), **catalogue.settings_for(found, options))


def _agent_within(policy: object) -> Agent | None:
    while isinstance(policy, Rule | PolicyHolder):
        policy = policy.function if isinstance(policy, Rule) else policy.policy
    return policy if isinstance(policy, Agent) else None


@functools.lru_cache(maxsize=32)
def _optimal_costs(problem: Problem) -> tuple[float, np.ndarray]:
    """The optimum's exact cost a period, and its cost in each period of the episodes."""
    optimal = Optimal.fit(problem, horizon=PERIODS)
    episodes = run_episodes(problem, optimal, PERIODS, EPISODES, seed=challenge.SEED)
    return float(np.mean(optimal.bounds)), episodes.cost


def _regret(problem: Problem, episodes: Episodes) -> Row:
    """The excess over the optimum on the same demand, which has far less noise than the cost itself."""
    optimum, optimal_costs = _optimal_costs(problem)
    excess = episodes.cost - optimal_costs
    by_episode = excess.mean(axis=1)
    return {
        "average_cost": optimum + float(by_episode.mean()),
        "half_width": half_width(by_episode),
        "method": "simulate",
        "optimal_cost": optimum,
        "regret_percent": (100 * excess.mean(axis=0).cumsum() / (PERIODS * optimum)).round(4).tolist(),
    }


def _long_run(problem: Problem, policy: PolicyLike, precision: float | None) -> Evaluation:
    scorer = Scorer(problem, seed=challenge.SEED, precision=precision)
    ordering = scorer.ordering(policy)
    if not ordering.is_function_of_state:
        scorer = dataclasses.replace(scorer, values=Optimal.fit(problem))
    else:
        scorer = dataclasses.replace(scorer, method="exact")
    return Evaluation._from_sample(scorer.process, scorer.score(ordering))
