"""What an environment holds now, for wrappers that need it in grid steps and not as rounded observations."""

import numpy as np

from perish_env.common.compiled import Integers
from perish_env.env import PerishableEnv
from perish_env.vector import PerishableVectorEnv


def states_and_days(env: PerishableEnv | PerishableVectorEnv) -> tuple[Integers, Integers]:
    """The state and the day of each copy."""
    states = np.ascontiguousarray(env._stock[:, :-1])
    return states, np.full(len(states), env._day, np.int64)
