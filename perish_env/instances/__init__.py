"""Named problems: the published ones, and this library's challenge."""

import functools

from perish_env.errors import unknown
from perish_env.instances import challenge, platelets, published, tracks
from perish_env.instances.record import Instance, Suite
from perish_env.models import MODELS
from perish_env.problem import AnyProblem

__all__ = ["SUITES", "Instance", "instance", "suite"]

_MODELS_SOURCE = "Models beyond Problem: after Hendrix et al., Gioia and Farrington, and this library's own"


@functools.cache
def _models() -> tuple[Instance, ...]:
    """The instances of ``perish_env.models``. Each keeps its model, which is so compiled only once."""
    return tuple(
        Instance(f"models/{name}", keywords, _MODELS_SOURCE, {}, make=functools.cache(module.model))
        for module in MODELS
        for name, keywords in module.INSTANCES.items()
    )


SUITES = {
    "paper": Suite(published.PAPER_SOURCE, published.paper),
    "temizoz": Suite(published.TEMIZOZ_SOURCE, published.temizoz),
    "de-moor": Suite(published.DE_MOOR_SOURCE, published.de_moor),
    "hendrix": Suite(published.HENDRIX_SOURCE, published.hendrix),
    "challenge": Suite(challenge.SOURCE, challenge.instances),
    "platelets": Suite(platelets.SOURCE, platelets.instances),
    "lost-sales": Suite(published.LOST_SALES_SOURCE, published.lost_sales),
    "regimes": Suite(challenge.SOURCE, challenge.regimes),
    "tracks": Suite(tracks.SOURCE, tracks.instances),
    "models": Suite(_MODELS_SOURCE, _models),
}


def suite(name: str) -> list[Instance]:
    """The instances of a suite.

    Args:
        name: Such as ``"paper"`` or ``"challenge"``.

    Returns:
        Each instance's name, problem and known figures.

    Raises:
        ValueError: If there is no such suite.
    """
    if name not in SUITES:
        raise ValueError(unknown("suite", name, SUITES))
    return list(SUITES[name].instances())


def instance(name: str) -> AnyProblem:
    """The problem of an instance, such as ``"paper/poisson-m2-h1-r10-w5"``.

    Args:
        name: The suite and the instance, with a slash between them.

    Returns:
        Its ``Problem``, or in the suite ``models``, its ``Model``.

    Raises:
        ValueError: If there is no such instance.

    Examples:
        >>> from perish_env import instance
        >>> instance("temizoz/m3-l1-v9-lifo").issuing
        'lifo'
    """
    return entry_named(name).problem


def entry_named(name: str) -> Instance:
    """The instance itself."""
    prefix = str(name).partition("/")[0]
    if prefix not in SUITES:
        raise ValueError(f"an instance is named SUITE/DETAILS, and {name!r} has an {unknown('suite', prefix, SUITES)}")
    known = {entry.name: entry for entry in suite(prefix)}
    if name not in known:
        raise ValueError(unknown("instance", name, known, most=3))
    return known[name]
