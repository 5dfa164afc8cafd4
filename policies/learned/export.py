"""From a Stable-Baselines3 model and its environment to plain arrays."""

import gymnasium
import numpy as np
from gymnasium import vector
from stable_baselines3.common import vec_env
from stable_baselines3.common.base_class import BaseAlgorithm
from stable_baselines3.common.policies import ActorCriticPolicy, BasePolicy
from stable_baselines3.common.torch_layers import FlattenExtractor
from stable_baselines3.dqn.policies import DQNPolicy
from stable_baselines3.sac.policies import SACPolicy
from stable_baselines3.td3.policies import TD3Policy
from torch import nn

from perish_env.errors import UnsupportedError
from perish_env.problem import check_alike
from policies import agent
from policies.agents.actor import at_random
from policies.agents.audit import own_run
from policies.agents.copying import Copier
from policies.agents.layers import Env, cores_of, wrapper_names
from policies.agents.stack import RunConditions, Stack
from policies.learned.adapter import SB3VecEnv
from policies.learned.coding import Coding, Layers, check_own_actions, forward
from policies.learned.helps import HelpedEnv, HelpedVectorEnv
from policies.learned.models import check_last_observation, has_memory

_INSTEAD = "score it with policies.Agent(act, env), where act gives the action for an observation"
_HARMLESS = (vec_env.VecMonitor, vec_env.VecCheckNan, vec_env.VecVideoRecorder)
_ALTERING: tuple[type, ...] = (gymnasium.ObservationWrapper, gymnasium.ActionWrapper)
_ALTERING_VECTORS: tuple[type, ...] = (vector.VectorObservationWrapper, vector.VectorActionWrapper)


def export(model: BaseAlgorithm, env: Env | None) -> tuple[Coding, Layers]:
    """The model's coding and network, checked against the model's own predictions."""
    if not hasattr(model, "policy"):
        raise TypeError(f"from_sb3 takes a Stable-Baselines3 model, not {model!r:.60}")
    if has_memory(model):
        raise UnsupportedError(f"from_sb3 cannot export a {type(model.policy).__name__}, which has memory: {_INSTEAD}")
    coding, normalisers = _agreed_reading(model.get_env(), env)
    if (model.observation_space, model.action_space) != (coding.observation_space, coding.action_space):
        raise ValueError(
            f"the model has spaces {model.observation_space} and {model.action_space}, but this environment has "
            f"{coding.observation_space} and {coding.action_space}: pass the one that it was trained on"
        )
    check_last_observation(model, normalisers[0] if normalisers else model.get_env() or env)
    layers = [layer for module in _modules(model.policy) for layer in _layers(module)]
    _check_against(model, layers, coding)
    for normaliser in normalisers:
        if normaliser.norm_obs:
            assert not isinstance(normaliser.obs_rms, dict), "the observations are one array"
            mean = normaliser.obs_rms.mean.copy()
            deviation = np.sqrt(normaliser.obs_rms.var + normaliser.epsilon)
            limit = min(float(normaliser.clip_obs), 1e300)
            layers = [["standardise", mean, deviation], ["clip", -limit, limit], *layers]
    return coding, layers


def _agreed_reading(models_env: Env | None, given: Env | None) -> tuple[Coding, list[vec_env.VecNormalize]]:
    """The coding and the normalisers, from the model's own environment and the one that was passed.

    A plain environment says nothing of helps, so it takes those of the model's. Other helps are refused.
    """
    if models_env is None and given is None:
        raise ValueError("the model has no environment: pass the one that it was trained on")
    coding, normalisers = _read_environment(models_env if given is None else given)
    if models_env is None or given is None or given is models_env:
        return coding, normalisers
    trained, trained_normalisers = _read_environment(models_env)
    check_alike(trained.problem, coding.problem, "the model", "pass the one that it was trained on")
    is_plain = coding.base is None and coding.centre is None
    if _meaning(coding) != _meaning(trained):
        if not is_plain or coding.problem != trained.problem or coding.continuous != trained.continuous:
            raise ValueError(
                "this environment's observations or actions mean something else than the model's own: pass the one "
                "that it was trained on, or none"
            )
        coding = trained
    return coding, normalisers or trained_normalisers


def _meaning(coding: Coding) -> tuple[object, ...]:
    """All that decides the agent's input, and the order of its action."""
    centre = None if coding.centre is None else coding.centre.tolist()
    base = None if coding.base is None else (repr(coding.base), coding.base.problem)
    return coding.continuous, coding.low, coding.high, coding.spread, coding.interface.largest_order, centre, base


def _read_environment(env: Env) -> tuple[Coding, list[vec_env.VecNormalize]]:
    """The coding of ``env``, and its VecNormalize wrappers from the outside in."""
    normalisers = []
    while isinstance(env, vec_env.VecEnvWrapper):
        if isinstance(env, vec_env.VecNormalize):
            normalisers.append(env)
        elif not isinstance(env, _HARMLESS):
            raise UnsupportedError(f"from_sb3 cannot reproduce the wrapper {type(env).__name__}: {_INSTEAD}")
        env = env.venv
    if isinstance(env, vector.VectorEnv):
        env = SB3VecEnv(env)
    elif isinstance(env, gymnasium.Env):
        env = vec_env.DummyVecEnv([lambda single=env: single])  # type: ignore[misc]
    if not isinstance(env, vec_env.VecEnv) or not env.has_attr("problem"):
        raise TypeError(f"from_sb3 needs the Perishable-v0 environment that the model was trained on, not {env!r:.60}")
    for kind in _ALTERING_VECTORS if isinstance(env, SB3VecEnv) else _ALTERING:
        if any(env.env_is_wrapped(kind)):
            raise UnsupportedError(f"from_sb3 cannot reproduce the environment's {kind.__name__}: {_INSTEAD}")
    if len(set(env.get_attr("problem"))) > 1 or any(env.get_attr("family")):
        raise UnsupportedError(f"from_sb3 exports for one problem, and the copies have several: {_INSTEAD}")
    if env.has_attr("item"):
        raise UnsupportedError(f"from_sb3 exports agents of Perishable-v0 itself: {_INSTEAD}")
    problem = env.get_attr("problem", 0)[0]
    for largest_order in set(env.get_attr("largest_order")):
        check_own_actions(problem, largest_order, "from_sb3")
    if env.has_attr("coding"):
        codings = env.get_attr("coding")
    else:
        codings = [Coding.make(problem, env.get_attr("continuous", 0)[0])]
    if any(_meaning(other) != _meaning(codings[0]) for other in set(codings)):
        raise UnsupportedError(f"from_sb3 exports one set of helps, and the copies have several: {_INSTEAD}")
    if not isinstance(env, vec_env.SubprocVecEnv):
        _check_wrappers(env, codings[0])
        agent.notes_on_a_history(cores_of(env)[0], codings[0].problem)
    return codings[0], normalisers


def _check_wrappers(env: Env, coding: Coding) -> None:
    """Any wrapper may change observations or actions within the same spaces, so try these on a short run."""
    if set(wrapper_names(env)) <= {HelpedEnv.__name__, HelpedVectorEnv.__name__}:
        return
    grid = coding.interface.grid
    stack = Stack(Copier(env, at_random(env.action_space)), RunConditions(coding.problem, overrules_problem=True))
    for period in own_run(stack):
        states, days = coding.interface.process.rows_of(period.start)
        order = coding.orders(np.ravel(period.action), states, days)[0]
        seen = coding.encode(grid.observe(states, days))[0]
        if order != period.order or not np.array_equal(period.observation, seen):
            raise UnsupportedError(f"from_sb3 cannot reproduce the wrappers {stack.wrappers}: {_INSTEAD}")


def _modules(policy: BasePolicy) -> list[nn.Module]:
    """The modules that lead from an observation to the deterministic action."""
    if isinstance(policy, ActorCriticPolicy):
        squash = [nn.Tanh()] if policy.squash_output else []
        return [policy.pi_features_extractor, policy.mlp_extractor.policy_net, policy.action_net, *squash]
    if isinstance(policy, DQNPolicy):
        return [policy.q_net.features_extractor, policy.q_net.q_net]
    if isinstance(policy, SACPolicy):
        return [policy.actor.features_extractor, policy.actor.latent_pi, policy.actor.mu, nn.Tanh()]
    if isinstance(policy, TD3Policy):
        return [policy.actor.features_extractor, policy.actor.mu]
    raise UnsupportedError(f"from_sb3 takes PPO, A2C, DQN, SAC and TD3, not a {type(policy).__name__}: {_INSTEAD}")


def _layers(module: nn.Module) -> Layers:
    match module:
        case nn.Sequential():
            return [layer for part in module for layer in _layers(part)]
        case FlattenExtractor() | nn.Identity():
            return []
        case nn.Linear():
            weight = module.weight.detach().cpu().numpy().T.copy()
            bias = np.zeros(weight.shape[1]) if module.bias is None else module.bias.detach().cpu().numpy().copy()
            return [["linear", weight, bias]]
        case nn.Hardtanh():
            return [["clip", float(module.min_val), float(module.max_val)]]
        case nn.ReLU() | nn.LeakyReLU():
            return [["leaky_relu", float(getattr(module, "negative_slope", 0))]]
        case nn.ELU():
            return [["elu", float(module.alpha)]]
        case nn.Tanh() | nn.Sigmoid() | nn.SiLU() | nn.GELU(approximate="none"):
            return [[type(module).__name__.lower()]]
    raise UnsupportedError(f"from_sb3 cannot export a {type(module).__name__}: {_INSTEAD}")


def _check_against(model: BaseAlgorithm, layers: Layers, coding: Coding) -> None:
    """A subclass may act otherwise than its modules suggest, and would then be scored as some other agent."""
    inputs = np.random.default_rng(0).uniform(-1, 2, (64, *coding.observation_space.shape)).astype(np.float32)
    was_training = model.policy.training
    theirs = model.policy.predict(inputs, deterministic=True)[0]
    ours = forward(layers, inputs)
    model.policy.set_training_mode(was_training)
    if coding.continuous:
        error = np.abs(np.clip(ours, -1, 1) - theirs)
    else:
        error = (ours.max(axis=1) - ours[np.arange(len(ours)), theirs]) / (1 + np.abs(ours).max())
    if not error.max() < 1e-3:
        raise UnsupportedError(f"the model does not act as its layers do, or has diverged: {_INSTEAD}")
