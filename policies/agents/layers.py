"""The layers of a wrapped environment, and what is known of the libraries' own wrappers."""

import typing
from typing import Any, TypeAlias

import gymnasium

from perish_env.hidden_demand import HiddenDemand, HiddenDemandVector
from perish_env.recorded import SalesEnv
from perish_env.unwrapped import Core

Env: TypeAlias = Any  # A single or vector environment, of Gymnasium or of Stable-Baselines3, or one of its wrappers.

_LIBRARIES = ("gymnasium", "stable_baselines3", "minari")
_CHECKERS = ("OrderEnforcing", "PassiveEnvChecker")
_RECORDERS = ("RecordVideo", "VecVideoRecorder", "RenderCollection", "HumanRendering", "DataCollector")
_MONITORS = ("Monitor", "VecMonitor", "RecordEpisodeStatistics")
_VECTORS = ("SyncVectorEnv", "DummyVecEnv", "SB3VecEnv")
_OF_OBSERVATIONS = ("VecNormalize", "VecFrameStack", "FrameStackObservation", "TimeAwareObservation", "NormalizeReward")


def below(layer: Env) -> list[Env]:
    """What ``layer`` wraps."""
    attributes = getattr(layer, "__dict__", {})
    copies = attributes.get("envs")
    if isinstance(copies, list | tuple) and copies:  # A user's wrapper may keep a whole vector under that name.
        return list(copies)
    return [attributes[name] for name in ("venv", "env") if name in attributes][:1]


def layers_of(env: Env) -> list[Env]:
    """``env`` and all that it wraps, from the outside in, and one copy after another."""
    inner = below(env)
    if not inner and not isinstance(env, Core):
        raise TypeError(
            f"an agent's environment must wrap Perishable-v0 in this process, not {env!r:.60}: for copies in "
            "other processes, make one more here with the same wrappers"
        )
    return [env, *(layer for wrapped in inner for layer in layers_of(wrapped))]


def cores_of(env: Env) -> list[Core]:
    """The library's own environments within ``env``."""
    return [layer for layer in layers_of(env) if isinstance(layer, Core)]


def layers_of_a_copy(env: Env, row: int) -> list[Env]:
    """Those through which one copy's observations and actions pass."""
    inner = below(env)
    return [env, *layers_of_a_copy(inner[min(row, len(inner) - 1)], row)] if inner else [env]


def is_library_class(layer: Env, *names: str) -> bool:
    """Whether ``layer`` is exactly one of these classes. They go by name, since their libraries are optional."""
    kind = type(layer)
    return kind.__name__ in names and kind.__module__.partition(".")[0] in (*_LIBRARIES, "policies")


def is_left_out(layer: Env) -> bool:
    """Whether it only checks or records, so that a copy does without it and writes no file."""
    return is_library_class(layer, *_CHECKERS, *_RECORDERS)


def is_neutral(layer: Env) -> bool:
    """Whether it is known to pass observations and actions on as they are."""
    is_own = type(layer) in typing.get_args(Core)
    return is_own or is_left_out(layer) or is_library_class(layer, *_MONITORS, *_VECTORS, "TimeLimit", "VecCheckNan")


def leaves_actions_alone(layer: Env) -> bool:
    """Whether it is known to pass actions on as they are."""
    vector = gymnasium.vector
    kinds = (gymnasium.ObservationWrapper, gymnasium.RewardWrapper, vector.VectorObservationWrapper)
    has_their_step = any(getattr(type(layer), "step", None) is kind.step for kind in kinds)
    is_our_own = type(layer) in (SalesEnv, HiddenDemand, HiddenDemandVector)
    return has_their_step or is_neutral(layer) or is_our_own or is_library_class(layer, *_OF_OBSERVATIONS)


def leaves_observations_alone(layer: Env) -> bool:
    """Whether it is known to pass observations on as they are."""
    kinds = (gymnasium.ActionWrapper, gymnasium.RewardWrapper, gymnasium.vector.VectorActionWrapper)
    return is_neutral(layer) or any(getattr(type(layer), "step", None) is kind.step for kind in kinds)


def wrapper_names(env: Env) -> list[str]:
    """Of the layers that may change observations or actions."""
    return list(dict.fromkeys(type(layer).__name__ for layer in layers_of(env) if not is_neutral(layer)))


def still_updates(layer: Env) -> bool:
    """Whether it is a normaliser of observations whose statistics are not frozen."""
    if "obs_rms" not in vars(layer) or not vars(layer).get("norm_obs", True):
        return False
    return bool(vars(layer)["training"] if "training" in vars(layer) else getattr(layer, "update_running_mean", False))


def freeze(layer: Env) -> None:
    """Stop a normaliser's statistics."""
    if still_updates(layer):
        setattr(layer, "training" if "training" in vars(layer) else "update_running_mean", False)


def silence(copy: Env) -> None:
    """Keep a layer's copy from writing to the original's file, or closing it."""
    if "results_writer" in vars(copy):
        copy.results_writer = None
        copy.allow_early_resets = True
    if isinstance(copy, gymnasium.vector.VectorEnv) and not isinstance(copy, gymnasium.vector.VectorWrapper):
        copy.closed = True  # Some releases of Gymnasium close a vector when it is collected.
