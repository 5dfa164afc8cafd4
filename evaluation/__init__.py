"""How good a policy is: its long-run average cost, alone or beside others."""

import pkgutil

from evaluation import shadowing  # noqa: F401
from evaluation.aggregates import interquartile_mean, probability_of_improvement
from evaluation.bound import lower_bound
from evaluation.compare import Comparison, compare
from evaluation.episodes import Episodes, run_episodes
from evaluation.evaluate import Evaluation, evaluate
from evaluation.fill_rate import FillRateComparison, compare_at_fill_rate, meet_fill_rate
from evaluation.frontier import Frontier, frontier
from evaluation.hindsight import HindsightBound, hindsight_bound
from evaluation.regret import Regret, regret
from evaluation.study.run import run_study
from perish_env import __version__

# A user's own folder of this name, with no __init__.py, stays importable.
__path__ = pkgutil.extend_path(__path__, __name__)

__all__ = [
    "Comparison",
    "Episodes",
    "Evaluation",
    "FillRateComparison",
    "Frontier",
    "HindsightBound",
    "Regret",
    "__version__",
    "compare",
    "compare_at_fill_rate",
    "evaluate",
    "frontier",
    "hindsight_bound",
    "interquartile_mean",
    "lower_bound",
    "meet_fill_rate",
    "probability_of_improvement",
    "regret",
    "run_episodes",
    "run_study",
]
