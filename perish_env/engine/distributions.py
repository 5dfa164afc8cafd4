"""Distributions of demand, each as its mean and its two tails.

One is written as text, such as ``gamma(mean=4, sd=2)``, which is parsed and never evaluated. Or it is SciPy's, in the
old style (``stats.poisson(10)``) or the new (``stats.Normal(...)``)."""

import inspect
import math
import re
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple, Protocol, TypeAlias, TypeGuard

import numpy as np
from scipy import special  # scipy.stats has the same functions, and would add a third to a command's start.

from perish_env.common.compiled import Integers, Reals
from perish_env.errors import TooLargeError, real_number, unknown

Points = float | Reals
Tail = Callable[[Points], Points]

EitherStyle: TypeAlias = Any  # Which of its methods a distribution has is only known when it is given.
_MOST_SUMMED = 50_000_000
_ROUND_OFF = 1e-14


class Part(NamedTuple):
    """P(D ≤ x) and P(D > x) for x ≥ 0, and whether D has atoms."""

    cdf: Tail
    sf: Tail
    discrete: bool = False


class Law(NamedTuple):
    """A mixture, as (weight, part) pairs; none if demand is constant."""

    mean: float
    parts: tuple[tuple[float, Part], ...] = ()


def _single(mean: float, cdf: Tail, sf: Tail) -> Law:
    return Law(mean, ((1.0, Part(cdf, sf)),))


def _counts(mean: float, cdf: Tail, sf: Tail) -> Law:
    return Law(mean, ((1.0, Part(lambda x: cdf(np.floor(x)), lambda x: sf(np.floor(x)), True)),))


def _failures(mean: float, successes: float, chance: float) -> Law:
    return _counts(
        mean, lambda k: special.betainc(successes, k + 1, chance), lambda k: special.betaincc(successes, k + 1, chance)
    )


def _binomial(mean: float, trials: int, chance: float) -> Law:
    def above(k: Points) -> Points:
        return np.where(k < trials, special.betainc(k + 1, np.maximum(trials - k, 1), chance), 0)

    return _counts(mean, lambda k: 1 - above(k), above)


def _mixture(weight: float, first: Law, second: Law) -> Law:
    weight = min(max(weight, 0.0), 1.0)  # Round-off at the ends of a family's range.
    return Law(first.mean, ((weight, first.parts[0][1]), (1 - weight, second.parts[0][1])))


def _constant(value: float) -> Law:
    return Law(value)


def _poisson(mean: float) -> Law:
    return _counts(mean, lambda k: special.pdtr(k, mean), lambda k: special.pdtrc(k, mean)) if mean else Law(0)


def _exponential(mean: float) -> Law:
    return _gamma(mean, mean)


def _geometric(mean: float) -> Law:
    return _failures(mean, 1, 1 / (1 + mean)) if mean else Law(0)


def _gamma(mean: float, sd: float) -> Law:
    if sd == 0:
        return Law(mean)
    if mean == 0:
        raise ValueError("mean must be above 0 where sd is")
    shape = (mean / sd) ** 2
    scale = sd**2 / mean
    return _single(mean, lambda x: special.gammainc(shape, x / scale), lambda x: special.gammaincc(shape, x / scale))


def _negative_binomial(mean: float, sd: float) -> Law:
    if not 0 < mean < sd**2:
        raise ValueError("it needs 0 < mean < sd squared; for less spread use poisson or two_moment")
    return _failures(mean, mean**2 / (sd**2 - mean), mean / sd**2)


def _normal(mean: float, sd: float) -> Law:
    if sd == 0:
        return Law(mean)
    return _single(mean, lambda x: special.ndtr((x - mean) / sd), lambda x: special.ndtr((mean - x) / sd))


def _uniform(low: float, high: float) -> Law:
    if high < low:
        raise ValueError("high must be at least low")
    if high == low:
        return Law(low)
    return _single(
        (low + high) / 2, lambda x: np.interp(x, [low, high], [0, 1]), lambda x: np.interp(x, [low, high], [1, 0])
    )


def _two_moment(mean: float, sd: float) -> Law:
    """The fit of Adan, van Eenige and Resing (1995) on 0, 1, 2, ...

    With a = variance/mean² − 1/mean it mixes two binomials (a < 0), is Poisson (a = 0), or mixes two
    negative binomials (0 < a < 1) or two geometrics (a ≥ 1).
    """
    least = (mean % 1) * (1 - mean % 1)
    if sd**2 < least - 1e-12 or (mean == 0 and sd > 0):
        raise ValueError(f"no distribution on whole numbers has mean {mean:g} and variance {sd**2:g}")
    if sd == 0:
        return Law(mean)
    a = (sd**2 - mean) / mean**2
    if abs(a * mean) < 1e-9:
        return _poisson(mean)
    if a >= 1:
        wide = 1 + a + math.sqrt(a * a - 1)
        narrow = 1 + a - math.sqrt(a * a - 1)
        return _mixture(1 / wide, _geometric(mean * wide / 2), _geometric(mean * narrow / 2))._replace(mean=mean)
    k = max(math.floor(1 / abs(a)), 1)
    if a > 0:
        weight = (a * (1 + k) - math.sqrt(max((1 + k) * (1 - a * k), 0))) / (1 + a)
        family: Callable[..., Law] = _failures
        chance = (k + 1 - weight) / (k + 1 - weight + mean)
    else:
        root = math.sqrt(max(-a * k * (1 + k) - k, 0))
        weight = (1 + a * (1 + k) + root) / (1 + a) if a > -1 + 1e-9 else 1.0
        family = _binomial
        chance = min(mean / (k + 1 - weight), 1.0)
    return _mixture(weight, family(mean, k, chance), family(mean, k + 1, chance))


_FAMILIES: dict[str, Callable[..., Law]] = {
    "poisson": _poisson,
    "exponential": _exponential,
    "gamma": _gamma,
    "negative_binomial": _negative_binomial,
    "geometric": _geometric,
    "normal": _normal,
    "uniform": _uniform,
    "constant": _constant,
    "two_moment": _two_moment,
}
_CALL = re.compile(r"([A-Za-z][A-Za-z_ -]*)\(([^()]*)\)")
_LARGEST_PARAMETER = 1e15


def parse(text: str) -> Law:
    """The distribution that ``text`` names."""
    call = _CALL.fullmatch(text.strip())
    if call is None:
        raise ValueError("write a name and its numbers, as in 'poisson(10)' or 'gamma(mean=4, sd=2)'")
    name = re.sub(r"[ -]+", "_", call[1].strip().lower())
    if name not in _FAMILIES:
        raise ValueError(unknown("distribution", name, _FAMILIES))
    family = _FAMILIES[name]
    wanted = list(inspect.signature(family).parameters)
    usage = f"write {name}({', '.join(f'{key}=...' for key in wanted)})"
    arguments = call[2].split(",")
    if len(arguments) != len(wanted):
        raise ValueError(usage)
    values: dict[str, float] = {}
    for default_key, argument in zip(wanted, arguments, strict=True):
        key, _, digits = argument.rpartition("=")
        key = key.strip().lower() or default_key
        try:
            number = float(digits)
        except ValueError:
            raise ValueError(f"{digits.strip()!r} is not a number; {usage}") from None
        number = real_number(key, number, 0, _LARGEST_PARAMETER)
        if 0 < number < 1 / _LARGEST_PARAMETER:
            raise ValueError(f"{key} must be 0 or at least {1 / _LARGEST_PARAMETER:g}")
        values.update({"sd": math.sqrt(number)} if key == "variance" else {key: number})
    if set(values) != set(wanted):
        raise ValueError(usage)
    return family(**values)


class Distribution(Protocol):
    """What both styles have. The old one also has ``sf``, which the new one calls ``ccdf``."""

    def cdf(self, x: Points, /) -> Points: ...
    def mean(self) -> float: ...
    def support(self) -> tuple[float, float]: ...


def is_distribution(value: object) -> TypeGuard[Distribution]:
    """Whether ``value`` has the methods of either style."""
    has_tail = hasattr(value, "sf") or hasattr(value, "ccdf")
    return has_tail and all(hasattr(value, name) for name in ("cdf", "mean", "support"))


def name_of(distribution: Distribution) -> str:
    """Its family, for a reader."""
    family = getattr(distribution, "dist", distribution)
    return str(getattr(family, "name", type(family).__name__))


def law_of(distribution: Distribution) -> Law:
    """Its mean and its two tails."""
    try:
        with warnings.catch_warnings(action="ignore"):
            mean = distribution.mean()
    except TypeError:
        raise ValueError("give the SciPy distribution its parameters, as in stats.poisson(10)") from None
    if np.ndim(mean) or not math.isfinite(mean):
        raise ValueError(f"it must have one finite mean, not {mean}: check its parameters")
    part = _part(distribution)
    if part.cdf(-1e-12) > 1e-9:
        raise ValueError(
            "it can be negative: use a distribution that starts at zero, or 'normal(mean, sd)', "
            "which counts negative values as zero"
        )
    return Law(float(mean), ((1.0, part),))


def _part(distribution: EitherStyle) -> Part:
    if not _has_atoms(distribution):
        return Part(distribution.cdf, _upper_tail(distribution))
    if hasattr(getattr(distribution, "dist", distribution), "xk"):  # A table of values, which may lie anywhere.
        return Part(distribution.cdf, distribution.sf, discrete=True)
    # Between whole numbers, many of SciPy's discrete laws interpolate or give NaN.
    counts, shift = _without_shift(distribution)
    below, above = _summed_tails(counts) if _lacks_own_cdf(counts) else (counts.cdf, _upper_tail(counts))
    return Part(lambda x: below(np.floor(x - shift)), lambda x: above(np.floor(x - shift)), discrete=True)


def _lacks_own_cdf(counts: EitherStyle) -> bool:
    """Whether SciPy would add up the pmf afresh for each point, which takes minutes over a long tail."""
    family = type(getattr(counts, "dist", counts))
    return getattr(getattr(family, "_cdf", None), "__qualname__", "") == "rv_discrete._cdf"


def _summed_tails(counts: EitherStyle) -> tuple[Tail, Tail]:
    """P(D ≤ k) and P(D > k) from one pass over the pmf."""
    lowest, highest = counts.support()
    if not math.isfinite(lowest):
        return counts.cdf, counts.sf

    def masses_and_places(points: Points) -> tuple[Reals, Integers]:
        count = int(max(min(np.max(points), highest) - lowest + 1, 0))
        if count > _MOST_SUMMED:
            raise TooLargeError(f"its tail passes {_MOST_SUMMED:,} values, too many to add up: use a lighter tail")
        return counts.pmf(lowest + np.arange(count)), np.clip(points - lowest + 1, 0, count).astype(np.int64)

    def below(points: Points) -> Points:
        masses, places = masses_and_places(points)
        return np.append(0, np.cumsum(masses))[places]

    def above(points: Points) -> Points:
        masses, places = masses_and_places(points)
        beyond = 1 - math.fsum(masses) if lowest + masses.size <= highest else 0
        return np.append(np.cumsum(masses[::-1])[::-1], 0)[places] + (beyond if beyond > _ROUND_OFF else 0)

    return below, above


def _upper_tail(distribution: EitherStyle) -> Tail:
    tail: Tail = distribution.sf if hasattr(distribution, "sf") else distribution.ccdf
    return tail


def _has_atoms(distribution: EitherStyle) -> bool:
    if hasattr(distribution, "sf"):
        return hasattr(distribution, "pmf")
    # In the new style a continuous law has a pmf too, which is zero.
    return hasattr(distribution, "pmf") and bool(distribution.pmf(distribution.median()) > 0)


def _without_shift(distribution: EitherStyle) -> tuple[EitherStyle, float]:
    """A discrete law as one on whole numbers, and the ``loc`` that was added to it."""
    if not hasattr(distribution, "dist"):
        return distribution, 0
    family = distribution.dist
    keywords = dict(distribution.kwds)
    shapes = distribution.args[: family.numargs]
    others = distribution.args[family.numargs :]
    shift = others[0] if others else keywords.pop("loc", 0)
    return (family(*shapes, **keywords), shift) if shift else (distribution, 0)
