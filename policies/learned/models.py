"""Any model with Stable-Baselines3's ``predict``, as an ``Agent``.

It is run through what it was trained through, which an environment that is passed with it may lack.
"""

import contextlib
import copy
import inspect
import threading
import warnings
from collections.abc import Iterator
from typing import Any, Self, TypeAlias

import gymnasium
import numpy as np

from perish_env import Problem
from perish_env.errors import require, truth
from perish_env.recorded import SalesEnv
from perish_env.spaces.interface import Interface
from perish_env.unwrapped import interface_of
from policies.agent import Agent, problems_of
from policies.agents import layers
from policies.agents.actor import Action, Actor, Observation, at_random
from policies.agents.audit import first_difference, own_run, replayed
from policies.agents.copying import Copier
from policies.agents.layers import Env
from policies.agents.stack import RunConditions, Stack

_GLOBAL_GENERATORS = threading.Lock()

SB3Model: TypeAlias = Any  # Of Stable-Baselines3, which is optional.
Normaliser: TypeAlias = Any  # Its VecNormalize.

_NORMALISER = "VecNormalize"
_TRIAL_PERIODS = 50
_ADVICE = "pass the one that it was trained on, or use policies.Agent to run it through these wrappers on purpose"


def has_memory(model: SB3Model) -> bool:
    """Whether the model is recurrent."""
    return hasattr(model.policy, "lstm_actor")


def sb3_agent(model: SB3Model, env: Env = None, *, deterministic: bool = True) -> Agent:
    """A model of Stable-Baselines3 or sb3-contrib as an ``Agent``, with its memory and its action masks.

    Args:
        model: The model.
        env: An environment of the problem to score it on; by default the model's own. Where it lacks the wrappers,
            the normalisation or the scale of actions that the model was trained with, those are taken from the
            model's own.
        deterministic: Whether it takes its likeliest action. If not, it samples as in training, and is simulated.
            The evaluator's seed then fixes its draws.

    Returns:
        The agent. It follows the model through further training.

    Raises:
        ValueError: If ``env`` would show the model other observations than it was trained on, or read its actions
            otherwise, and that cannot be mended.
    """
    if not truth("deterministic", deterministic) and _explores_by_noise_alone(model) and model.action_noise is None:
        warnings.warn(
            "this model explores by its action_noise alone, and has none, so it does not sample", stacklevel=2
        )
    return _ModelAgent(model, env, bool(deterministic))


def _explores_by_noise_alone(model: SB3Model) -> bool:
    return hasattr(model, "actor_target")  # TD3 and DDPG.


class _ModelAgent(Agent):
    def __init__(self, model: SB3Model, env: Env, is_deterministic: bool) -> None:
        through, normaliser = environment_for(model, env)
        self._of_the_problem = through if env is None else env
        self._predictor = predictor = _Predictor(model, normaliser, is_deterministic)
        act = predictor.masked if predictor.wants_masks else predictor.plain
        reset = predictor.forget if has_memory(model) else None
        super().__init__(act, through, batch=predictor.takes_rows, memoryless=not predictor.obstacle, reset=reset)

    def _present_problems(self) -> list[Problem]:
        return problems_of(self._of_the_problem)

    def _actor(self) -> Actor:
        return self._predictor


class _Predictor(Actor):
    """Each run has one of its own, with its own memory and its own draws."""

    def __init__(self, model: SB3Model, normaliser: Normaliser | None, is_deterministic: bool, seed: int = 0) -> None:
        self._model = model
        self._normaliser = normaliser
        self._is_deterministic = is_deterministic
        self._memory = None
        self._steps = 0
        self._exploration: dict[str, object] = {}
        self._generator = np.random.default_rng([seed, 2])
        takes_masks = "action_masks" in inspect.signature(model.predict).parameters
        super().__init__(self.masked if takes_masks else self.plain, None, takes_rows=not has_memory(model))

    @property
    def functions(self) -> list[object]:
        return []

    @property
    def obstacle(self) -> str:
        if has_memory(self._model):
            return "it has memory to reset"
        return "" if self._is_deterministic else "it samples its actions"

    def for_a_run(self, seed: int) -> Self:
        model = self._model
        if not self._is_deterministic:  # DQN explores by its action space's own generator.
            model = copy.copy(model)
            model.action_space = copy.deepcopy(model.action_space)
            model.action_space.seed(seed)
            noise = getattr(model, "action_noise", None)
            model.action_noise = copy.deepcopy(getattr(noise, "base_noise", noise))  # That of one copy.
        return type(self)(model, self._normaliser, self._is_deterministic, seed)

    def forget(self) -> None:
        self._memory = None
        if not self._is_deterministic and getattr(self._model, "action_noise", None) is not None:
            self._model.action_noise.reset()

    def plain(self, observations: Observation) -> Action:
        return self._predict(observations)

    def masked(self, observations: Observation, action_masks: np.ndarray) -> Action:
        return self._predict(observations, action_masks=action_masks)

    def _predict(self, observations: Observation, **masks: np.ndarray) -> Action:
        if self._normaliser is not None:
            observations = self._normaliser.normalize_obs(observations)
        if self._is_deterministic:
            action, self._memory = self._model.predict(observations, self._memory, deterministic=True, **masks)
            return action
        with self._own_draws():
            return self._sample(observations, masks)

    def _sample(self, observations: Observation, masks: dict[str, np.ndarray]) -> Action:
        """``predict`` leaves out two kinds of exploration, which training adds around it."""
        model = self._model
        with self._own_exploration() if getattr(model, "use_sde", False) else contextlib.nullcontext():
            action, self._memory = model.predict(observations, self._memory, deterministic=False, **masks)
        if getattr(model, "action_noise", None) is None:
            return action
        noisy = np.clip(model.policy.scale_action(action) + model.action_noise(), -1, 1)
        return model.policy.unscale_action(noisy).astype(action.dtype)

    @contextlib.contextmanager
    def _own_exploration(self) -> Iterator[None]:
        """State-dependent noise lasts for some steps, in the model. So this run's takes the place of training's."""
        actor = getattr(self._model.policy, "actor", self._model.policy)
        in_use = vars(actor.action_dist)
        of_training = dict(in_use)
        in_use.update(self._exploration)
        if self._steps % _steps_between_draws(self._model) == 0:
            actor.reset_noise()
        self._steps += 1
        try:
            yield
        finally:
            self._exploration = dict(in_use)
            in_use.update(of_training)

    @contextlib.contextmanager
    def _own_draws(self) -> Iterator[None]:
        """Models draw from the global generators of torch and NumPy: seed those for one call, and put them back."""
        torch = require("torch", "rl")
        seed = int(self._generator.integers(2**32))
        with _GLOBAL_GENERATORS, torch.random.fork_rng(devices=[]):
            numpy_state = np.random.get_state()  # noqa: NPY002
            torch.default_generator.manual_seed(seed)
            np.random.seed(seed)  # noqa: NPY002
            try:
                yield
            finally:
                np.random.set_state(numpy_state)  # noqa: NPY002


def _steps_between_draws(model: SB3Model) -> int:
    """Of state-dependent exploration. It is drawn at the start of each rollout too."""
    rollout = model.train_freq.frequency if hasattr(model, "train_freq") else model.n_steps
    return int(min(rollout, model.sde_sample_freq) if model.sde_sample_freq > 0 else rollout)


def environment_for(model: SB3Model, given: Env | None) -> tuple[Env, Normaliser | None]:
    """The environment to run the model through, and a normaliser for its observations if that lacks the model's."""
    trained = model.get_env()
    if trained is None and given is None:
        raise ValueError("the model has no environment: pass the one that it was trained on")
    if given is None or given is trained:
        check_last_observation(model, trained)
        return trained, None
    if trained is not None and _is_in_this_process(trained) and _is_in_this_process(given):
        chosen = _one_of(trained, given)
        check_last_observation(model, chosen)
        return chosen, None
    _check_spaces(model, given)
    normaliser = model.get_vec_normalize_env()
    if normaliser is not None and _normaliser_of(given) is None:
        return given, normaliser
    check_last_observation(model, given)
    return given, None


def _is_in_this_process(env: Env) -> bool:
    """Whether its copies are here, and on the model of demand, so that it can be tried."""
    try:
        return not any(isinstance(core, SalesEnv) for core in layers.cores_of(env))
    except TypeError:
        return False


def _one_of(trained: Env, given: Env) -> Env:
    """``given`` if the model would not tell the two apart, and ``trained`` if ``given`` only lacks something."""
    problem = problems_of(given)[0]
    interface_of(layers.cores_of(trained)[0]).check_fits(problem, "the model", "pass the one that it was trained on")
    conditions = RunConditions(problem, overrules_problem=True)
    difference = _difference(trained, given, conditions)
    if difference is None:
        return given
    names = layers.wrapper_names(given)
    trained_names = layers.wrapper_names(trained)
    if not names or set(names) < set(trained_names):
        return trained
    if names == trained_names and _difference(trained, trained, conditions) is not None:
        return given  # Chance in the wrappers makes any two runs differ.
    raise ValueError(
        f"this environment ({', '.join(names)}) gives another {difference} than the model's own "
        f"({', '.join(trained_names) or 'no wrappers'}): {_ADVICE}"
    )


def _difference(trained: Env, given: Env, conditions: RunConditions) -> str | None:
    """The first, under the same actions and demand, with the statistics of both frozen."""
    leader = Stack(Copier(trained, at_random(trained.action_space)), conditions)
    follower = Stack(Copier(given), conditions)
    if leader.action_space != follower.action_space:
        return "action space"
    leader.freeze()
    follower.freeze()
    periods = own_run(leader, _TRIAL_PERIODS, is_one_episode=True)
    return first_difference(periods, replayed(follower, periods))


def _check_spaces(model: SB3Model, given: Env) -> None:
    """All that can be checked without the model's own environment. The largest order bounds the observations."""
    is_vector = isinstance(given, gymnasium.vector.VectorEnv)
    observations = given.single_observation_space if is_vector else given.observation_space
    actions = given.single_action_space if is_vector else given.action_space
    if (observations, actions) != (model.observation_space, model.action_space) and not _only_more_orders(model, given):
        raise ValueError(
            f"the model has spaces {model.observation_space} and {model.action_space}, but this environment has "
            f"{observations} and {actions}: {_ADVICE}"
        )


def _only_more_orders(model: SB3Model, given: Env) -> bool:
    """Whether the model has the spaces that the bare ``given`` would have with a lower ``max_order``."""
    interface = interface_of(layers.cores_of(given)[0])
    if (
        layers.wrapper_names(given)
        or not isinstance(interface, Interface)
        or interface.continuous
        or not isinstance(model.action_space, gymnasium.spaces.Discrete)
    ):
        return False
    smaller = Interface(interface.problem, False, largest_order=int(model.action_space.n) - 1)
    return smaller.largest_order <= interface.largest_order and smaller.observation_space == model.observation_space


def check_last_observation(model: SB3Model, env: Env) -> None:
    """Refuse a model whose last observation in training could not have come from ``env``.

    A saved model holds no wrappers. But it holds that observation, and if it was trained under ``VecNormalize``, one
    that was not scaled. Both attributes are private, and are read here alone.
    """
    advice = "wrap the environment in VecNormalize.load(FILE, env), with the statistics that were saved beside it"
    is_trained = getattr(model, "num_timesteps", 0) > 0
    if (normaliser := _normaliser_of(env)) is not None:
        if is_trained and _has_seen_nothing(normaliser):
            warnings.warn(
                f"this VecNormalize has no statistics yet, though the model is trained: {advice}", stacklevel=3
            )
        return
    seen = getattr(model, "_last_obs", None)
    unscaled = getattr(model, "_last_original_obs", None)
    is_on_policy = not hasattr(model, "replay_buffer")  # The others keep both observations in any case.
    had_a_normaliser = is_on_policy and unscaled is not None
    could_be_raw = _could_be_raw(seen, env)
    if had_a_normaliser and could_be_raw is False:
        raise ValueError(f"the model was trained on observations that VecNormalize scaled: {advice}")
    if could_be_raw is False:
        raise ValueError(f"the model was trained on other observations than this environment gives: {_ADVICE}")
    was_scaled = env is not model.get_env() and _only_the_unscaled_fits(model, seen, unscaled)
    if could_be_raw is None and (had_a_normaliser or was_scaled):
        warnings.warn(f"the model was trained under VecNormalize: if that scaled observations, {advice}", stacklevel=3)
    elif seen is None and is_trained and not is_on_policy:
        warnings.warn(
            "a model that is loaded with env= no longer shows whether VecNormalize scaled its observations. If it "
            f"did, {advice}. To have that checked, load it without env=, and pass the environment here",
            stacklevel=3,
        )


def _has_seen_nothing(normaliser: Normaliser) -> bool:
    statistics = getattr(normaliser, "obs_rms", None)
    return bool(getattr(statistics, "count", 1) < 1)


def _only_the_unscaled_fits(model: SB3Model, seen: Observation, unscaled: Observation) -> bool:
    if not isinstance(seen, np.ndarray) or unscaled is None:
        return False
    space = model.observation_space
    return all(map(space.contains, unscaled)) and not all(map(space.contains, seen))


def _could_be_raw(seen: Observation, env: Env) -> bool | None:
    """Whether a bare ``env`` could give these observations. None where there are none, or it is not bare."""
    if seen is None or not _is_in_this_process(env) or layers.wrapper_names(env) or layers.cores_of(env)[0].family:
        return None
    try:
        interface_of(layers.cores_of(env)[0]).read_observations(seen)
    except (ValueError, TypeError):
        return False
    return True


def _normaliser_of(env: Env) -> Normaliser | None:
    while env is not None and "obs_rms" not in vars(env) and not layers.is_library_class(env, _NORMALISER):
        env = vars(env).get("venv")
    return env
