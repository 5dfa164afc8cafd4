"""The problems of the challenge's tracks `unknown-demand` and `transfer`: a family to train on, and 20 to test on.

The family's demand is negative binomial. Only four test problems have such demand, and none is a member. The last five
lie outside the family in their mean demand, their costs, or their lifetime and lead time.
"""

import random
from collections.abc import Iterator, Sequence

from perish_env.engine.keywords import KeywordValues
from perish_env.instances.record import Instance

SOURCE = "This library's own; no published figures"
MEANS = (1, 12)  # What a learner is told of the mean demand.
PERIODS = 200
EPISODES = 100
_MEMBERS = 256
_MAX_ORDER = 24
_SHAPES = ((2, 0), (2, 1), (2, 2), (3, 0), (3, 1), (3, 2), (4, 0), (4, 1))  # Lifetime and lead time.


def _problem(
    lifetime: int, lead_time: int, issuing: str, demand: str | Sequence[float], *costs: float
) -> KeywordValues:
    shelf = {"lifetime": lifetime, "lead_time": lead_time, "issuing": issuing, "max_order": _MAX_ORDER}
    return shelf | {"demand": demand} | dict(zip(("holding_cost", "shortage_cost", "waste_cost"), costs, strict=True))


def _counts(mean: float, variance: float) -> str:
    return f"negative_binomial(mean={mean:g}, variance={variance:g})"


_TWO_PEAKS = (0.02, 0.08, 0.16, 0.18, 0.12, 0.05, 0.02, 0.03, 0.06, 0.1, 0.1, 0.05, 0.02, 0.01)
_IN_PAIRS = (0.08, 0, 0.2, 0, 0.26, 0, 0.22, 0, 0.13, 0, 0.07, 0, 0.03, 0, 0.01)
_OFTEN_NONE = (0.25, 0.01, 0.03, 0.07, 0.11, 0.13, 0.13, 0.11, 0.07, 0.05, 0.02, 0.01, 0.01)
_TESTS = {
    "m2-l0-fifo-counts": _problem(2, 0, "fifo", _counts(7, 20), 0.3, 12, 6),
    "m3-l1-fifo-counts": _problem(3, 1, "fifo", _counts(4, 12), 0.5, 10, 4),
    "m3-l0-lifo-counts": _problem(3, 0, "lifo", _counts(8, 30), 0.2, 8, 8),
    "m2-l2-lifo-counts": _problem(2, 2, "lifo", _counts(5, 10), 0.7, 15, 5),
    "m4-l0-fifo-gamma": _problem(4, 0, "fifo", "gamma(mean=6, sd=4.5)", 0.2, 18, 9),
    "m2-l1-lifo-gamma": _problem(2, 1, "lifo", "gamma(mean=9, sd=4)", 0.4, 7, 3),
    "m3-l2-fifo-gamma": _problem(3, 2, "fifo", "gamma(mean=3, sd=2)", 0.6, 14, 7),
    "m2-l1-fifo-uniform": _problem(2, 1, "fifo", "uniform(low=0, high=13)", 0.15, 9, 9),
    "m4-l1-lifo-uniform": _problem(4, 1, "lifo", "uniform(low=0, high=7)", 0.3, 16, 6),
    "m3-l0-fifo-steady": _problem(3, 0, "fifo", "two_moment(mean=5, variance=3)", 0.9, 6, 4),
    "m2-l0-lifo-steady": _problem(2, 0, "lifo", "two_moment(mean=8, variance=6)", 0.5, 11, 7),
    "m2-l2-fifo-two-peaks": _problem(2, 2, "fifo", _TWO_PEAKS, 0.4, 13, 4),
    "m4-l0-lifo-two-peaks": _problem(4, 0, "lifo", _TWO_PEAKS, 0.8, 19, 5),
    "m3-l1-lifo-pairs": _problem(3, 1, "lifo", _IN_PAIRS, 0.1, 10, 10),
    "m4-l1-fifo-often-none": _problem(4, 1, "fifo", _OFTEN_NONE, 0.7, 8, 8),
    "m3-l0-fifo-large": _problem(3, 0, "fifo", "gamma(mean=11.5, sd=5)", 0.5, 10, 5),
    "m3-l1-lifo-small": _problem(3, 1, "lifo", "poisson(1.5)", 0.3, 12, 6),
    "m2-l1-fifo-dear-waste": _problem(2, 1, "fifo", "two_moment(mean=6, variance=50)", 0.5, 10, 16),
    "m5-l0-lifo-long-life": _problem(5, 0, "lifo", "gamma(mean=3.5, sd=2.5)", 0.4, 14, 8),
    "m2-l3-fifo-long-lead": _problem(2, 3, "fifo", "poisson(4)", 0.2, 9, 5),
}


def instances() -> Iterator[Instance]:
    """The test problems."""
    for name, keywords in _TESTS.items():
        yield Instance(f"tracks/{name}", dict(keywords), SOURCE, {})


def members() -> Iterator[KeywordValues]:
    """Those of the training family. Python promises the same ``random()`` for a seed in every version."""
    uniform = random.Random(0).random

    def between(low: float, high: float) -> float:
        return round(low + (high - low) * uniform(), 2)

    for number in range(_MEMBERS):
        issuing = "lifo" if number // len(_SHAPES) % 2 else "fifo"
        mean = between(2, 10)
        demand = _counts(mean, round(mean + (between(0.1, 0.9) * mean) ** 2, 2))
        yield _problem(
            *_SHAPES[number % len(_SHAPES)], issuing, demand, between(0.1, 1), between(5, 20), between(3, 10)
        )
