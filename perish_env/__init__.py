"""What happens to perishable stock. Importing this package registers ``Perishable-v0`` with Gymnasium."""

import gymnasium

from perish_env.arrival import ArrivalLife
from perish_env.common.formats import NewerFormatError
from perish_env.demand import Cycle, Regimes
from perish_env.env import PerishableEnv
from perish_env.errors import MissingExtraError, NotConvergedError, TooLargeError, UnsupportedError
from perish_env.exact.arrays import model_arrays
from perish_env.family import Family
from perish_env.hidden_demand import hide_demand
from perish_env.hidden_regime import hide_regime
from perish_env.instances import instance, suite
from perish_env.model import Model
from perish_env.problem import Problem

__version__ = "0.1.0"
__all__ = [
    "ArrivalLife",
    "Cycle",
    "Family",
    "MissingExtraError",
    "Model",
    "NewerFormatError",
    "NotConvergedError",
    "PerishableEnv",
    "Problem",
    "Regimes",
    "TooLargeError",
    "UnsupportedError",
    "__version__",
    "hide_demand",
    "hide_regime",
    "instance",
    "model_arrays",
    "suite",
]

gymnasium.register(
    id="Perishable-v0",
    entry_point="perish_env.env:PerishableEnv",
    vector_entry_point="perish_env.vector:PerishableVectorEnv",
    max_episode_steps=1000,
)
