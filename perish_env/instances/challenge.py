"""Problems for reinforcement learning, on which the best base stock is at least 5% off.

The first six have an exact optimum. The others are beyond the solver, and have a best known cost and a bound. The
challenge proper is the first twelve, so that its scores stay comparable. Two with regimes stand beside them, and the
suite ``regimes`` has five smaller ones.
"""

from collections.abc import Iterator

from perish_env.engine.keywords import KeywordValues
from perish_env.instances.record import Instance

SOURCE = "This library's own; no published figures"
# The demand on which a policy is scored, where it cannot be scored exactly.
PERIODS = 100_000
SEED = 0
_SEASONS = "0.85 0.12 0.03; 0.1 0.8 0.1; 0.03 0.12 0.85"  # Low, middle and high demand, each for about a week.
_SURGES = "0.93 0.07; 0.35 0.65"  # A fortnight of calm, and then about three days of a surge.


def _laws(*means: float) -> str:
    """For each day or regime, negative binomial demand with a variance of twice its mean."""
    return "; ".join(f"negative_binomial(mean={mean:g}, variance={2 * mean:g})" for mean in means)


def _regimes(means: tuple[float, ...], transitions: str) -> str:
    return f"{_laws(*means)} | {transitions}"


def _problem(
    lifetime: int, lead_time: int, demand: str, costs: tuple[float, ...], **others: float | str
) -> KeywordValues:
    named = dict(zip(("holding_cost", "shortage_cost", "waste_cost"), costs, strict=True))
    return {"lifetime": lifetime, "lead_time": lead_time, "demand": demand, **named, **others}


_WEEK = _laws(3, 3, 3, 4, 6, 8, 2)
_PROBLEMS = {
    "lead-time": _problem(3, 3, "geometric(3)", (0.1, 10, 10), max_order=10),
    "lifo": _problem(5, 1, "geometric(3)", (0.1, 10, 8), issuing="lifo", max_order=12),
    "mixed": _problem(3, 2, "poisson(1.5)", (0, 10, 10), lifo_demand="geometric(3)", max_order=12),
    "weekdays": _problem(3, 2, _WEEK, (0.1, 10, 8), issuing="lifo", max_order=16),
    "cases": _problem(
        4, 1, "poisson(5)", (0.1, 10, 10), issuing="lifo", case_pack=3, order_days="mon-sat", max_order=18
    ),
    "fixed-cost": _problem(4, 1, "geometric(4)", (0.2, 10, 5), fixed_order_cost=15, max_order=20),
    "long-life": _problem(8, 2, "two_moment(mean=4, variance=16)", (1, 100, 100), issuing="lifo", max_order=16),
    "long-lead": _problem(5, 6, "geometric(4)", (0.1, 10, 10), max_order=16),
    "long-mixed": _problem(6, 3, "poisson(1)", (0, 10, 10), lifo_demand="geometric(3)", max_order=14),
    "long-weekdays": _problem(6, 3, _WEEK, (0.1, 10, 10), issuing="lifo", max_order=18),
    "long-cases": _problem(7, 3, "geometric(6)", (0.1, 10, 10), issuing="lifo", case_pack=4, min_order=8, max_order=32),
    "large-demand": _problem(4, 2, "gamma(mean=200, sd=140)", (0.1, 10, 10), issuing="lifo", max_order=700),
}
WITH_REGIMES = {
    "long-regimes": _problem(5, 4, _regimes((2, 5, 10), _SEASONS), (0.1, 10, 10), max_order=24),
    "long-surges": _problem(7, 2, _regimes((3, 12), _SURGES), (0.1, 10, 8), issuing="lifo", max_order=28),
}
_NAMES = ("lifetime", "lead_time", "demand", "holding_cost", "shortage_cost", "waste_cost", "max_position")
_SMALL_REGIMES = {
    "m2-l0": (2, 0, _regimes((2, 5, 10), _SEASONS), 0.1, 10, 5, 26),
    "m3-l0": (3, 0, _regimes((2, 5, 10), _SEASONS), 0.1, 10, 5, 28),
    "m2-l1": (2, 1, _regimes((2, 4, 8), _SEASONS), 0.1, 10, 5, 28),
    "m3-l0-surges": (3, 0, _regimes((3, 12), _SURGES), 0, 10, 8, 30),
    "m3-l1": (3, 1, _regimes((1, 3, 6), _SEASONS), 0.1, 6, 5, 22),
}


def instances() -> Iterator[Instance]:
    """The instances, those with an optimum first."""
    for name, keywords in (_PROBLEMS | WITH_REGIMES).items():
        yield Instance(f"challenge/{name}", dict(keywords), SOURCE, {})


def regimes() -> Iterator[Instance]:
    """Five instances with Markov-modulated demand, on which it pays well to heed the regime."""
    for name, values in _SMALL_REGIMES.items():
        yield Instance(f"regimes/{name}", dict(zip(_NAMES, values, strict=True)), SOURCE, {})
