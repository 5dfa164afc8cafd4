"""A trained network as a policy like any other."""

import dataclasses
from typing import Self

import numpy as np

from perish_env import Problem
from perish_env.common import progress as progress_display
from perish_env.common.compiled import Integers
from perish_env.common.formats import Content
from perish_env.engine.features import ARRIVAL_LIFE, CLASSIC, NO_EXPIRY, ORDER_RULES, REGIMES, Support
from perish_env.engine.ordering import Ordering
from perish_env.errors import require, whole_number
from policies.agents.layers import Env
from policies.base import Figures, Policy, TrainingInterrupted
from policies.learned.coding import Coding, Layers, check_layers, forward
from policies.learned.models import SB3Model
from policies.learned.recipe import Recipe, first_log_std

MAX_STEPS = 10**11
_CALL_OF_A_NETWORK = 60_000  # Its work, as `budgets` counts it.


class Learned(Policy):
    """The deterministic action of a trained agent, with the scaling that it was trained under.

    Attributes:
        training: What ``fit`` did: ``steps``, ``seed``, ``recipe``, the policy's ``average_cost``, and ``curve``, a
            list of [steps, average cost]. Empty for a wrapped model.
    """

    _kind = "learned"
    _support = Support(CLASSIC | ORDER_RULES | {ARRIVAL_LIFE, REGIMES, NO_EXPIRY})

    def __init__(self, coding: Coding, layers: Layers, training: Content | None = None) -> None:
        super().__init__(coding.problem)
        outputs = 1 if coding.continuous else round(coding.high - coding.low) + 1
        check_layers(layers, coding.observation_space.shape[0], outputs)
        self._coding = coding
        self._layers = layers
        self.training = dict(training or {})

    @classmethod
    def fit(
        cls,
        problem: Problem,
        steps: int = 1_000_000,
        seed: int = 0,
        recipe: Recipe | None = None,
        *,
        progress: bool | None = None,
    ) -> Self:
        """Train PPO on one thread, and return its last policy. The same seed gives the same policy.

        Args:
            problem: The problem.
            steps: Environment steps, rounded up to whole rollouts.
            seed: Fixes the first weights, the exploration and the demand.
            recipe: The settings; ``Recipe()`` by default.
            progress: Whether to show progress. By default it shows on a terminal.

        Returns:
            The policy, with its learning curve and recipe in ``training``.

        Raises:
            TrainingInterrupted: On Ctrl-C. Its ``policy`` is the best one scored so far.
        """
        steps = whole_number("steps", steps, 1, MAX_STEPS)
        seed = whole_number("seed", seed, 0, 2**32 - 1)
        if not isinstance(recipe, Recipe | None):
            raise TypeError(f"recipe must be a policies.Recipe, not {recipe!r:.60}")
        cls._supported_grid(problem)
        require("stable_baselines3", "rl")
        from policies.learned.training import train

        recipe = recipe or Recipe()
        recipe = dataclasses.replace(recipe, log_std=first_log_std(recipe, steps))
        with progress_display.shown(progress):
            run = train(problem, steps, seed, recipe, Learned.from_sb3)
        if run.policy is None:
            raise TrainingInterrupted(None)
        policy = cls(run.policy._coding, run.policy._layers, run.record)
        if run.interrupted:
            raise TrainingInterrupted(policy)
        return policy

    @classmethod
    def from_sb3(cls, model: SB3Model, env: Env | None = None) -> Self:
        """Wrap a PPO, A2C, DQN, SAC or TD3 model with an ``MlpPolicy``.

        ``env`` is the environment that it was trained on, by default the model's own. The problem,
        ``VecNormalize``'s statistics and ``with_helps``' scaling are taken from it.

        Args:
            model: The trained model.
            env: Its environment.

        Returns:
            A policy that needs neither torch nor the model.
        """
        require("stable_baselines3", "rl")
        from policies.learned.export import export

        return cls(*export(model, env))

    def _figures(self) -> Figures:
        return {key: self.training[key] for key in ("steps", "seed") if key in self.training}

    def _stored(self) -> Content:
        coding = {field.name: getattr(self._coding, field.name) for field in dataclasses.fields(Coding)[1:]}
        return {"coding": coding, "layers": self._layers, "training": self.training}

    @classmethod
    def _restore(cls, problem: Problem, stored: Content) -> Self:
        return cls(Coding(problem, **stored["coding"]), stored["layers"], stored["training"])

    def _ordering(self) -> Ordering:
        weights = sum(layer[1].size for layer in self._layers if layer[0] == "linear")
        base_effort = 0 if self._coding.base is None else self._coding.base._ordering().effort
        return Ordering(self._decide, effort=weights / 4 + base_effort, call_effort=_CALL_OF_A_NETWORK)

    def _decide(self, states: Integers, days: Integers) -> Integers:
        coding = self._coding
        outputs = forward(self._layers, coding.encode(self._grid.observe(states, days)))
        actions = np.clip(outputs[:, 0], -1, 1) if coding.continuous else outputs.argmax(axis=1)
        return self._grid.clip_orders(states, coding.orders(actions, states, days), days)
