"""Training PPO by a recipe, and scoring an agent on the true cost while it trains."""

import contextlib
import dataclasses
import math
import random
import warnings
from collections.abc import Callable, Iterable, Iterator, Mapping
from typing import Generic, TypeVar

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.logger import Logger

from perish_env import Family, Problem, TooLargeError, hide_demand
from perish_env.common import progress
from perish_env.common.formats import Content
from perish_env.engine import budgets
from perish_env.engine.ordering import Ordering
from perish_env.engine.process import process_of
from perish_env.errors import UnsupportedError, whole_number
from perish_env.estimation.sampling import Sample, Sampler, exact_sample
from perish_env.problem import grid_of
from perish_env.vector import PerishableVectorEnv
from policies.agent import Agent
from policies.agents.layers import Env
from policies.base import Policy
from policies.engine.search import EXACT_TRIAL, FITTING_SEED, SIMULATED_TRIAL
from policies.learned.adapter import SB3VecEnv
from policies.learned.helps import with_helps
from policies.learned.models import sb3_agent
from policies.learned.recipe import Recipe, first_log_std
from policies.rule import ordering_of

Checkpoint = TypeVar("Checkpoint", bound=Policy)
MOST_PROBLEMS = 8  # Each needs a reference of its own.
_FOR_A_FAMILY = Recipe(hidden=(64, 64))
# Sales make a noisy reward. Of six settings on the tracks' training family, this one did best in its worse seed.
_FOR_HIDDEN_DEMAND = Recipe(hidden=(64, 64), discount=0.9, trace_decay=0.8, learning_rate=1e-3)


def plain_sampler(problem: Problem) -> Sampler:
    """For short runs, on other demand than the evaluator's."""
    return Sampler(process_of(problem), FITTING_SEED, share=SIMULATED_TRIAL / budgets.SIMULATED_SCORE)


def quick_sample(sampler: Sampler, ordering: Ordering) -> Sample:
    """Exact figures where the chain is small, and otherwise those of a short run."""
    if ordering.is_function_of_state:
        with contextlib.suppress(TooLargeError, UnsupportedError):
            return exact_sample(sampler.process, ordering, EXACT_TRIAL)
    return sampler.sample(ordering, sampler.default_periods(ordering))


class CostCallback(BaseCallback, Generic[Checkpoint]):
    """Scores ``snapshot(model)`` at the start, every ``every`` steps and at the end, on the problem that it then has.

    With several problems, given or of the copies of an environment, each figure is the mean over those.

    Attributes:
        history: A row for each score, with ``steps`` and ``average_cost``.
        best: The cheapest policy so far on the present problem. An ``Agent`` changes with its model, and so is never
            kept.
    """

    def __init__(
        self, every: int, snapshot: Callable[[BaseAlgorithm], Checkpoint], problems: Iterable[Problem] = ()
    ) -> None:
        super().__init__()
        self.every = whole_number("every", every, 1)
        self._snapshot = snapshot
        self._problems = list(problems)
        self.history: list[dict[str, float]] = []
        self.best: Checkpoint | None = None
        self._least_cost = float("inf")

    def _on_training_start(self) -> None:
        self._record()

    def _on_step(self) -> bool:
        if self.num_timesteps // self.every > self.history[-1]["steps"] // self.every:
            self._record()
        return True

    def _on_training_end(self) -> None:
        self._record()  # Even at the steps of the last row: an update has followed it.

    def _record(self) -> None:
        policy = self._snapshot(self.model)
        problems = self._problems or (_problems_of(policy) if isinstance(policy, Agent) else [policy.problem])
        each = [self._figures(problem, ordering_of(policy, problem)) for problem in problems]
        figures = {name: float(np.mean([scores[name] for scores in each])) for name in each[0]}
        if len(problems) > 1:
            figures["problems"] = len(problems)
        is_best = self.best is None or self.best.problem != policy.problem or figures["average_cost"] < self._least_cost
        if is_best and not isinstance(policy, Agent):
            self.best = policy
            self._least_cost = figures["average_cost"]
        self.history.append({"steps": self.model.num_timesteps, **figures})
        for name, value in figures.items():
            self.logger.record(f"perish/{name}", value)
        self.logger.dump(self.model.num_timesteps)

    def _figures(self, problem: Problem, ordering: Ordering) -> dict[str, float]:
        return {"average_cost": quick_sample(plain_sampler(problem), ordering).average.mean}


def _problems_of(agent: Agent) -> list[Problem]:
    """Of a large family, some that are evenly spread over its list."""
    distinct = list(dict.fromkeys(agent._present_problems()))
    if agent.innermost.family:
        return distinct[:: math.ceil(len(distinct) / MOST_PROBLEMS)]
    if len(distinct) > MOST_PROBLEMS:
        warnings.warn(
            f"the copies have {len(distinct)} problems, and the scores are of the first {MOST_PROBLEMS} alone: to "
            "choose them, give problems",
            stacklevel=2,
        )
    return distinct[:MOST_PROBLEMS]


class _Progress(BaseCallback):
    def __init__(self, update: Callable[..., None], scores: CostCallback[Checkpoint]) -> None:
        super().__init__()
        self.update = update
        self.scores = scores

    def _on_step(self) -> bool:
        history = self.scores.history
        self.update(self.num_timesteps, f"average cost {history[-1]['average_cost']:.5g}" if history else "")
        return True


@contextlib.contextmanager
def _isolated() -> Iterator[None]:
    """SB3 seeds the global generators, and results depend on torch's threads: set those, and put all back."""
    python_state = random.getstate()
    numpy_state = np.random.get_state()  # noqa: NPY002
    threads = torch.get_num_threads()
    torch.set_num_threads(1)
    try:
        with torch.random.fork_rng(devices=[]):
            yield
    finally:
        torch.set_num_threads(threads)
        random.setstate(python_state)
        np.random.set_state(numpy_state)  # noqa: NPY002


def build_model(problem: Problem, seed: int, recipe: Recipe) -> PPO:
    """An untrained model on the native vector environment."""
    grid_of(problem)
    env = PerishableVectorEnv(recipe.environments, problem, continuous=True, expected_reward=recipe.expected_reward)
    return _ppo(with_helps(env, scale=recipe.scale, residual=recipe.residual), seed, recipe)


def agent_for_a_family(family: Family, steps: int, seed: int, hides_demand: bool, periods: int) -> Agent:
    """PPO, in episodes of so many periods."""
    recipe = _FOR_HIDDEN_DEMAND if hides_demand else _FOR_A_FAMILY
    recipe = dataclasses.replace(recipe, log_std=first_log_std(recipe, steps))
    env = PerishableVectorEnv(recipe.environments, family, continuous=True, max_episode_steps=periods)
    helped = with_helps(hide_demand(env) if hides_demand else env, scale=True, memory=hides_demand)
    with _isolated():
        return sb3_agent(_ppo(helped, seed, recipe).learn(steps))


def _ppo(env: Env, seed: int, recipe: Recipe) -> PPO:
    model = PPO(
        "MlpPolicy",
        SB3VecEnv(env, infos=False),
        learning_rate=lambda remaining: recipe.learning_rate * max(remaining, 0),
        n_steps=recipe.rollout_steps,
        batch_size=recipe.batch_size,
        n_epochs=recipe.epochs,
        gamma=recipe.discount,
        gae_lambda=recipe.trace_decay,
        policy_kwargs={
            "log_std_init": recipe.log_std,
            "net_arch": list(recipe.hidden),
            "optimizer_kwargs": {"eps": 1e-5, "fused": True},
        },
        seed=seed,
        device="cpu",
    )
    model.set_logger(Logger(None, []))  # The default one leaves a folder behind.
    return model


@dataclasses.dataclass(frozen=True)
class Outcome(Generic[Checkpoint]):
    """The last policy, or after Ctrl-C the best one scored if there is any, and what training did for it."""

    policy: Checkpoint | None
    record: Content
    interrupted: bool


def train(
    problem: Problem, steps: int, seed: int, recipe: Recipe, snapshot: Callable[[BaseAlgorithm], Checkpoint]
) -> Outcome[Checkpoint]:
    """One training run. ``snapshot`` makes a policy of the model as it stands."""
    scores = CostCallback(max(steps // max(recipe.checkpoints, 1), 1), snapshot)

    def record(score: Mapping[str, float]) -> Content:
        curve = [[row["steps"], row["average_cost"]] for row in scores.history]
        settings = dataclasses.asdict(recipe) | {"hidden": list(recipe.hidden)}
        return {**score, "seed": seed, "recipe": settings, "curve": curve}

    try:
        with _isolated(), progress.task(f"training PPO with seed {seed}", steps) as update:
            model = build_model(problem, seed, recipe)
            model.learn(steps, [_Progress(update, scores), *([scores] if recipe.checkpoints else [])])
            last = scores.history[-1] if scores.history else {"steps": model.num_timesteps}
            return Outcome(snapshot(model), record(last), interrupted=False)
    except KeyboardInterrupt:
        if not scores.history:
            return Outcome(None, {}, interrupted=True)
        best = min(scores.history, key=lambda row: row["average_cost"])
        return Outcome(scores.best, record(best), interrupted=True)
