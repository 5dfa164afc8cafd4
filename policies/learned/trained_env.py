"""What a Stable-Baselines3 model was trained through, which an environment that is passed with it may lack."""

import warnings
from typing import Any, TypeAlias

import gymnasium

from perish_env.problem import check_alike
from perish_env.recorded import SalesEnv
from perish_env.spaces.interface import Interface
from perish_env.unwrapped import interface_of
from policies.agent import problem_of
from policies.agents import layers
from policies.agents.actor import Observation, at_random
from policies.agents.copying import Copier
from policies.agents.layers import Env
from policies.agents.stack import RunConditions, Stack
from policies.agents.trial import first_difference, own_run, replayed

Model: TypeAlias = Any  # Of Stable-Baselines3, which is optional.
Normaliser: TypeAlias = Any  # Its VecNormalize.

_NORMALISER = "VecNormalize"
_TRIAL_PERIODS = 50
_ADVICE = "pass the one that it was trained on, or use policies.Agent to run it through these wrappers on purpose"


def environment_for(model: Model, given: Env | None) -> tuple[Env, Normaliser | None]:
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
    if normaliser is not None and not _has_a_normaliser(given):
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
    problem = problem_of(given)
    check_alike(problem_of(trained), problem, "the model", "pass the one that it was trained on")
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


def _check_spaces(model: Model, given: Env) -> None:
    """All that can be checked without the model's own environment. The largest order bounds the observations."""
    is_vector = isinstance(given, gymnasium.vector.VectorEnv)
    observations = given.single_observation_space if is_vector else given.observation_space
    actions = given.single_action_space if is_vector else given.action_space
    if (observations, actions) != (model.observation_space, model.action_space) and not _only_more_orders(model, given):
        raise ValueError(
            f"the model has spaces {model.observation_space} and {model.action_space}, but this environment has "
            f"{observations} and {actions}: {_ADVICE}"
        )


def _only_more_orders(model: Model, given: Env) -> bool:
    """Whether the model has the spaces that the bare ``given`` would have with a lower ``max_order``."""
    interface = interface_of(layers.cores_of(given)[0])
    if (
        layers.wrapper_names(given)
        or interface.continuous
        or not isinstance(model.action_space, gymnasium.spaces.Discrete)
    ):
        return False
    smaller = Interface(interface.problem, False, largest_order=int(model.action_space.n) - 1)
    return smaller.largest_order <= interface.largest_order and smaller.observation_space == model.observation_space


def check_last_observation(model: Model, env: Env) -> None:
    """Refuse a model whose last observation in training could not have come from ``env``.

    A saved model holds no wrappers. But it holds that observation, and if it was trained under ``VecNormalize``, one
    that was not scaled. Both attributes are private, and are read here alone.
    """
    if _has_a_normaliser(env):
        return
    seen = getattr(model, "_last_obs", None)
    is_on_policy = not hasattr(model, "replay_buffer")  # The others keep both observations in any case.
    had_a_normaliser = is_on_policy and getattr(model, "_last_original_obs", None) is not None
    advice = "wrap the environment in VecNormalize.load(FILE, env), with the statistics that were saved beside it"
    could_be_raw = _could_be_raw(seen, env)
    if had_a_normaliser and could_be_raw is False:
        raise ValueError(f"the model was trained on observations that VecNormalize scaled: {advice}")
    if could_be_raw is False:
        raise ValueError(f"the model was trained on other observations than this environment gives: {_ADVICE}")
    if had_a_normaliser and could_be_raw is None:
        warnings.warn(f"the model was trained under VecNormalize: if that scaled observations, {advice}", stacklevel=3)


def _could_be_raw(seen: Observation, env: Env) -> bool | None:
    """Whether a bare ``env`` could give these observations. None where there are none, or it is not bare."""
    if seen is None or not _is_in_this_process(env) or layers.wrapper_names(env):
        return None
    try:
        interface_of(layers.cores_of(env)[0]).grid.read_observations(seen)
    except (ValueError, TypeError):
        return False
    return True


def _has_a_normaliser(env: Env) -> bool:
    while env is not None and "obs_rms" not in vars(env) and not layers.is_library_class(env, _NORMALISER):
        env = vars(env).get("venv")
    return env is not None
