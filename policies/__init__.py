"""What to order. Make a policy with ``fit``, and ask it with ``order``."""

import pkgutil

from perish_env import __version__
from policies.adaptive import AdaptiveExternality, KaplanMeier
from policies.age_externality import AgeExternality
from policies.agent import Agent
from policies.balancing import ProportionalBalancing
from policies.base import Policy
from policies.base_stock import BaseStock
from policies.capped_base_stock import CappedBaseStock
from policies.capped_optimal import CappedOptimal
from policies.estimated_waste import EWA, BSPLowEW
from policies.externality import Externality, Myopic
from policies.fitted.policy import FittedValues
from policies.gradient_base_stock import GradientBaseStock
from policies.learned import Learned, Recipe, TrainingInterrupted
from policies.optimal import Optimal
from policies.preprocessing import Preprocessing
from policies.reorder_point import ReorderPoint
from policies.rollout import Rollout
from policies.rule import Rule
from policies.scenarios import ScenarioPolicy
from policies.storage import load
from policies.tuning import Tuned, tune

# A user's own folder of this name, with no __init__.py, stays importable.
__path__ = pkgutil.extend_path(__path__, __name__)

__all__ = [
    "EWA",
    "AdaptiveExternality",
    "AgeExternality",
    "Agent",
    "BSPLowEW",
    "BaseStock",
    "CappedBaseStock",
    "CappedOptimal",
    "Externality",
    "FittedValues",
    "GradientBaseStock",
    "KaplanMeier",
    "Learned",
    "Myopic",
    "Optimal",
    "Policy",
    "Preprocessing",
    "ProportionalBalancing",
    "Recipe",
    "ReorderPoint",
    "Rollout",
    "Rule",
    "ScenarioPolicy",
    "TrainingInterrupted",
    "Tuned",
    "__version__",
    "load",
    "tune",
]
