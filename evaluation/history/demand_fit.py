"""Choosing a demand model by likelihood on held-out days.

Each third of the days is held out in turn. Each family is fitted to the rest by its moments, once for all days and
once for each weekday, and scored on that third. The winner is fitted again to all the days. Weekdays are told
apart only if that gains more than one standard error.
"""

import itertools
import math
import warnings
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from evaluation.history.sales import is_counted
from perish_env import Cycle
from perish_env.common.compiled import Integers, Reals
from perish_env.demand import DayOfDemand, days_of, probabilities
from perish_env.engine.keywords import WEEKDAYS
from perish_env.errors import real_number

FEWEST_DAYS = 14
_FEWEST_OF_A_WEEKDAY = 3
_STEPS_A_MEAN = 20
_MOST_STEPS_A_MEAN = 300
_MOST_STEPS = 100_000
_LEAST_LIKELIHOOD = 1e-5  # So that one freak day, such as a closure, cannot decide the family.
_COUNT_FAMILIES = ("poisson", "negative binomial")
_FAMILIES = (*_COUNT_FAMILIES, "gamma", "normal", "empirical")


@dataclass(frozen=True)
class DemandFit:
    """A fitted demand. Pass ``demand`` and ``step`` to ``Problem``.

    Attributes:
        demand: One distribution, or a ``Cycle`` of seven that starts on Monday.
        step: The grid.
        family: The family that won.
        days: How many days it was fitted to.
        closed: The weekdays with no sales on record, which are taken to have none.
        scores: The mean log-likelihood of a held-out day, for each model that was tried.
    """

    demand: DayOfDemand | Cycle
    step: float
    family: str
    days: int
    closed: tuple[int, ...]
    scores: dict[str, float]

    @property
    def by_weekday(self) -> bool:
        """Whether weekdays differ."""
        return isinstance(self.demand, Cycle)

    def __str__(self) -> str:
        kinds = {law for day, law in enumerate(days_of(self.demand)) if day not in self.closed}
        pattern = "a distribution for each weekday" if len(kinds) > 1 else "the same every day"
        closed = f", none on {' or '.join(WEEKDAYS[day] for day in self.closed)}" if self.closed else ""
        return f"{self.family} demand, {pattern}{closed}, in steps of {self.step:g}, from {self.days} days"


class _Winner(NamedTuple):
    """The best family for one way of grouping the days: each day's score, and each group's demand."""

    scores: Reals
    family: str
    demands: dict[int, DayOfDemand]


def _is_by_the_piece(values: Reals) -> bool:
    fractions = int(np.count_nonzero(values != np.rint(values)))
    return bool(is_counted(int(np.count_nonzero(values)) - fractions, fractions))


def choose_step(values: Reals) -> float:
    """The largest of 1, 2 and 5 times a power of ten that resolves both the mean and the spread."""
    mean = float(values.mean())
    whole = _is_by_the_piece(values)
    if mean == 0:
        return 1.0
    finest = max(mean / _MOST_STEPS_A_MEAN, float(values.max()) / _MOST_STEPS)
    largest = max(min(mean / _STEPS_A_MEAN, float(values.std()) / 3), finest, 1.0 if whole else 1e-9)
    power = math.floor(math.log10(largest))
    return max(step for digit in (1, 2, 5) if (step := float(f"{digit}e{power}")) <= largest * (1 + 1e-12))


def _shared(values: Reals, step: float) -> tuple[Integers, Reals]:
    """The grid point below each value, and the share of it that goes to the point above, which keeps the mean."""
    exact = np.round(values / step, 9)
    below = np.floor(exact)
    return below.astype(np.int64), exact - below


def _model(family: str, values: Reals, step: float) -> tuple[DayOfDemand, Reals] | None:
    """The family with these values' moments, and its probabilities; None if the grid would move its mean."""
    mean = float(values.mean())
    variance = float(values.var(ddof=1)) if values.size > 1 else 0.0
    if family == "empirical" or not mean or (variance < 1e-12 * mean**2 and family != "poisson"):
        below, share = _shared(values, step)
        size = int(below.max()) + 2
        mass = (np.bincount(below, 1 - share, size) + np.bincount(below + 1, share, size)) / values.size
        return tuple(np.trim_zeros(mass, "b").tolist()), mass
    if family == "poisson" or (family == "negative binomial" and variance <= 1.001 * mean):
        text = f"poisson({mean:.6g})"
    else:
        text = f"{family.replace(' ', '_')}(mean={mean:.6g}, sd={math.sqrt(variance):.6g})"
    try:
        with warnings.catch_warnings(action="error", category=UserWarning):
            return text, probabilities(text, step, "demand")
    except (UserWarning, ValueError):
        return None


def _log_likelihoods(mass: Reals, values: Reals, step: float) -> Reals:
    below, share = _shared(values, step)
    padded = np.append(mass, 0)
    top = mass.size
    chances = (1 - share) * padded[np.minimum(below, top)] + share * padded[np.minimum(below + 1, top)]
    return np.log(chances + _LEAST_LIKELIHOOD)


def _thirds(count: int) -> Integers:
    return np.arange(count) * 3 // count


def _held_out(family: str, values: Reals, groups: Integers, step: float) -> Reals | None:
    """The log-likelihood of each day, under a model for its group from the other two thirds of the days."""
    thirds = _thirds(values.size)
    scores = np.zeros(values.size)
    for group, third in itertools.product(np.unique(groups), range(3)):
        in_group = groups == group
        held = thirds == third
        model = _model(family, values[in_group & ~held], step)
        if model is None:
            return None
        scores[in_group & held] = _log_likelihoods(model[1], values[in_group & held], step)
    return scores


def fit_demand(quantities: ArrayLike, weekdays: ArrayLike | None = None, step: float | None = None) -> DemandFit:
    """Fit daily sales, in order of date, with NaN for unknown days.

    Sales understate demand on the days that sold out, and nothing here corrects for that.

    Args:
        quantities: A quantity for each day.
        weekdays: Each day's weekday, from 0 for Monday. Without them all days are alike.
        step: The grid; by default one that suits the volume.

    Returns:
        The demand and step for a ``Problem``, and how each family scored.

    Raises:
        ValueError: If a quantity is negative, or fewer than 14 days are known.
    """
    everything = np.asarray(quantities, float)
    if everything.ndim != 1 or (everything < 0).any() or np.isinf(everything).any():
        raise ValueError("quantities must be one finite number a day, not negative, with NaN for unknown days")
    days = np.zeros(everything.size, np.int64) if weekdays is None else np.asarray(weekdays)
    if days.shape != everything.shape or not np.isin(days, range(7)).all():
        raise ValueError("weekdays must be a number from 0 (Monday) to 6 for each quantity")
    known = ~np.isnan(everything)
    if known.sum() < FEWEST_DAYS:
        raise ValueError(f"fitting needs at least {FEWEST_DAYS} days with known sales, and there are {known.sum()}")
    values = everything[known]
    days = days[known].astype(np.int64)
    step = choose_step(values) if step is None else real_number("step", step, 1e-9, 1e12)
    if values.max() / step > 5 * _MOST_STEPS:
        raise ValueError(f"sales of {values.max():g} are over {5 * _MOST_STEPS:,} steps of {step:g}: use a larger step")
    closed = () if weekdays is None else tuple(day for day in range(7) if day not in days)

    patterns = {"": np.zeros_like(days)}
    fitted_to = np.array([np.bincount(days[_thirds(days.size) != third], minlength=7) for third in range(3)])
    if weekdays is not None and fitted_to[:, np.unique(days)].min() >= _FEWEST_OF_A_WEEKDAY:
        patterns[" by weekday"] = days
    counts = step >= 1 and _is_by_the_piece(values)
    scores: dict[str, float] = {}
    winners = []
    for pattern, groups in patterns.items():
        families = [family for family in _FAMILIES if counts or family not in _COUNT_FAMILIES]
        tried = {family: daily for family in families if (daily := _held_out(family, values, groups, step)) is not None}
        scores |= {family + pattern: float(daily.mean()) for family, daily in tried.items()}
        # The empirical family always fits, so there is a winner.
        for family in sorted(tried, key=lambda family: -round(scores[family + pattern], 12)):
            models = {int(group): _model(family, values[groups == group], step) for group in np.unique(groups)}
            if all(models.values()):
                demands = {group: model[0] for group, model in models.items() if model}
                winners.append(_Winner(tried[family], family, demands))
                break
    plain_winner = winners[0]
    weekday_winner = winners[-1]  # The same one, where weekdays were not tried.
    gains = weekday_winner.scores - plain_winner.scores
    by_weekday = bool(gains.mean() > gains.std(ddof=1) / math.sqrt(gains.size) + 1e-9)
    _, family, demands = weekday_winner if by_weekday else plain_winner
    open_days = demands if by_weekday else dict.fromkeys(range(7), demands[0])
    week = [(1.0,) if day in closed else open_days[day] for day in range(7)]
    family = family if any(isinstance(demand, str) for demand in demands.values()) else "empirical"
    return DemandFit(Cycle(week) if by_weekday or closed else demands[0], step, family, values.size, closed, scores)
