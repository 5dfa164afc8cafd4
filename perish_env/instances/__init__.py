"""Named problems: the published ones, and this library's challenge."""

from perish_env.errors import unknown
from perish_env.instances import (
    challenge,
    de_moor,
    hendrix,
    lost_sales,
    models,
    paper,
    platelets,
    regimes,
    temizoz,
    tracks,
)
from perish_env.instances.record import Instance
from perish_env.problem import AnyProblem

__all__ = ["SUITES", "Instance", "instance", "suite"]

SUITES = {
    "paper": paper,
    "temizoz": temizoz,
    "de-moor": de_moor,
    "hendrix": hendrix,
    "challenge": challenge,
    "platelets": platelets,
    "lost-sales": lost_sales,
    "regimes": regimes,
    "tracks": tracks,
    "models": models,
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
