"""What a problem has beyond the paper's model, and how a method declares which of that it holds for.

The paper's model has FIFO issuing, the same demand every day, no lead time, no fixed cost and no limits. A
feature is named as a refusal should name it. Any keyword that is added to ``Problem`` is a feature under its own
name wherever it differs from its default, so every method refuses it until that method lists it.
"""

from collections.abc import Mapping, Set
from dataclasses import dataclass, field

from perish_env.errors import UnsupportedError

LEAD_TIME = "a lead_time"
LIFO_ISSUING = "LIFO issuing"
MIXED_ISSUING = "mixed issuing"
FIXED_COST = "a fixed_order_cost"
CYCLE = "a Cycle of demand"
MAX_ORDER = "max_order"
MAX_POSITION = "max_position"
CASE_PACK = "case_pack"
MIN_ORDER = "min_order"
ORDER_DAYS = "order_days"
ARRIVAL_LIFE = "arrival_life"
REGIMES = "Regimes of demand"
NO_EXPIRY = "lifetime=None"
MODEL = "a Model"  # A user's own, which has no other feature.

# These groups are closed. A new feature is added to each method that has been checked against it, and not here.
LIMITS = frozenset({MAX_ORDER, MAX_POSITION})
ONE_QUEUE = LIMITS | {LEAD_TIME, CYCLE}  # Units leave in the order in which they came, and each is priced alike.
CLASSIC = ONE_QUEUE | {LIFO_ISSUING, MIXED_ISSUING, FIXED_COST}
ORDER_RULES = frozenset({CASE_PACK, MIN_ORDER, ORDER_DAYS})

ADVICE_ON_LIVES = {ARRIVAL_LIFE: "use Optimal, or a level rule such as BSPLowEW"}  # For policies that refuse them.


@dataclass(frozen=True)
class Support:
    """The features that a policy, a cap, a bound or a closed form holds for, and what to do without it.

    ``advice_by_feature`` comes before ``advice``.
    """

    features: Set[str]
    advice: str = "score your own rule by simulation"
    advice_by_feature: Mapping[str, str] = field(default_factory=dict)

    def covers(self, features: Set[str]) -> bool:
        """Whether it holds for a problem with these features."""
        return features <= self.features

    def check(self, features: Set[str], method: str) -> None:
        """Refuse, in the name of ``method``, a problem that it does not hold for."""
        if not self.covers(features):
            others = sorted(set(features) - set(self.features))
            advice = next((text for feature, text in self.advice_by_feature.items() if feature in others), self.advice)
            if MODEL in others:
                advice = "it needs a Problem"
            raise UnsupportedError(f"{method} does not support {' or '.join(others)}: {advice}")
