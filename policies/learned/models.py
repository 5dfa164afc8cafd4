"""Any model with Stable-Baselines3's ``predict``, as an ``Agent``."""

import inspect
from typing import Any

from policies.agent import Agent


def has_memory(model: Any) -> bool:
    """Whether the model is recurrent."""
    return hasattr(model.policy, "lstm_actor")


def sb3_agent(model: Any, env: Any = None) -> Agent:
    """The model's deterministic action, with its memory or its action masks, on ``env`` or else its own."""
    env, memory = model.get_env() if env is None else env, dict[str, Any]()
    if env is None:
        raise ValueError("the model has no environment: pass the one that it was trained on")

    def remembering(observation: Any) -> Any:
        action, memory["state"] = model.predict(observation, memory.get("state"), deterministic=True)
        return action

    def masked(rows: Any, action_masks: Any) -> Any:
        return model.predict(rows, action_masks=action_masks, deterministic=True)[0]

    def plain(rows: Any) -> Any:
        return model.predict(rows, deterministic=True)[0]

    if has_memory(model):
        return Agent(remembering, env, reset=memory.clear)
    takes_masks = "action_masks" in inspect.signature(model.predict).parameters
    return Agent(masked if takes_masks else plain, env, batch=True, memoryless=True)
