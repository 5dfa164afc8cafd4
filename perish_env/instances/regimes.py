"""Five instances with Markov-modulated demand, on which it pays well to heed the regime.

Each regime's demand is negative binomial, with a variance of twice its mean.
"""

from collections.abc import Iterator

from perish_env.instances.record import Instance

SOURCE = "This library's own; no published figures"
SEASONS = "0.85 0.12 0.03; 0.1 0.8 0.1; 0.03 0.12 0.85"  # Low, middle and high demand, each for about a week.
SURGES = "0.93 0.07; 0.35 0.65"  # A fortnight of calm, and then about three days of a surge.


def demand(means: tuple[float, ...], transitions: str) -> str:
    """Such regimes, as text."""
    laws = "; ".join(f"negative_binomial(mean={mean:g}, variance={2 * mean:g})" for mean in means)
    return f"{laws} | {transitions}"


_NAMES = ("lifetime", "lead_time", "demand", "holding_cost", "shortage_cost", "waste_cost", "max_position")
_PROBLEMS = {
    "m2-l0": (2, 0, demand((2, 5, 10), SEASONS), 0.1, 10, 5, 26),
    "m3-l0": (3, 0, demand((2, 5, 10), SEASONS), 0.1, 10, 5, 28),
    "m2-l1": (2, 1, demand((2, 4, 8), SEASONS), 0.1, 10, 5, 28),
    "m3-l0-surges": (3, 0, demand((3, 12), SURGES), 0, 10, 8, 30),
    "m3-l1": (3, 1, demand((1, 3, 6), SEASONS), 0.1, 6, 5, 22),
}


def instances() -> Iterator[Instance]:
    """The instances."""
    for name, values in _PROBLEMS.items():
        yield Instance(f"regimes/{name}", dict(zip(_NAMES, values, strict=True)), SOURCE, {})
