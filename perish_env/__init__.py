"""What happens to perishable stock. Importing this package registers ``Perishable-v0`` with Gymnasium."""

import gymnasium

from perish_env.arrival import ArrivalLife
from perish_env.demand import Cycle
from perish_env.env import PerishableEnv
from perish_env.errors import TooLargeError
from perish_env.exact.arrays import model_arrays
from perish_env.instances import instance, suite
from perish_env.problem import Problem

__all__ = ["ArrivalLife", "Cycle", "PerishableEnv", "Problem", "TooLargeError", "instance", "model_arrays", "suite"]

gymnasium.register(
    id="Perishable-v0",
    entry_point="perish_env.env:PerishableEnv",
    vector_entry_point="perish_env.vector:PerishableVectorEnv",
    max_episode_steps=1000,
)
