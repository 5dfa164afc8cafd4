"""The instances of ``perish_env.models``, as a suite."""

import functools
from collections.abc import Iterator

from perish_env.instances.record import Instance
from perish_env.models import MODELS

SOURCE = "Models beyond Problem: after Hendrix et al., Gioia and Farrington, and this library's own"


@functools.cache
def _instances() -> list[Instance]:
    """Each keeps its model, which is so compiled only once."""
    return [
        Instance(f"models/{name}", keywords, SOURCE, {}, make=functools.cache(module.model))
        for module in MODELS
        for name, keywords in module.INSTANCES.items()
    ]


def instances() -> Iterator[Instance]:
    """The instances."""
    yield from _instances()
