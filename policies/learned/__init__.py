"""Reinforcement learning. Only ``SB3VecEnv``, ``GapCallback`` and training itself need the ``rl`` extra."""

import importlib
from typing import Any

from perish_env.errors import require
from policies.base import TrainingInterrupted
from policies.learned.helps import with_helps
from policies.learned.models import sb3_agent
from policies.learned.policy import Learned
from policies.learned.recipe import Recipe

__all__ = ["GapCallback", "Learned", "Recipe", "SB3VecEnv", "TrainingInterrupted", "sb3_agent", "with_helps"]
_NEED_SB3 = {"SB3VecEnv": "adapter", "GapCallback": "callback"}


def __getattr__(name: str) -> Any:
    if name not in _NEED_SB3:
        raise AttributeError(f"module {__name__!r} has no attribute {name!r}")
    require("stable_baselines3", "rl")
    return getattr(importlib.import_module(f"{__name__}.{_NEED_SB3[name]}"), name)
