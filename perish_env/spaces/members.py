"""The different problems of a vector environment, as tables from which one compiled call steps copies of them all."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Self

import numpy as np
from numpy.typing import ArrayLike

from perish_env.common.compiled import Integers, Reals
from perish_env.errors import TooLargeError
from perish_env.spaces.interface import Interface

MAX_ENTRIES = 100_000_000
_GUIDE_CELLS = 64  # Fewer than one problem has, so that the tables of hundreds stay in the processor's cache.

Figure = Callable[[Interface], ArrayLike]


class Members:
    """A copy's *kind* is the place of its problem here. Each table is made when it is first needed.

    Attributes:
        size, draws: The most entries of a state, and the most uniform numbers of a period's demand.
    """

    def __init__(self, interfaces: Sequence[Interface]) -> None:
        self.interfaces = list(interfaces)
        self._grids = grids = [interface.grid for interface in interfaces]
        self.size = max(grid.size for grid in grids)
        self.draws = max(grid.draws for grid in grids)
        self._width = max(grid.width for grid in grids)
        self._tables: dict[Figure, np.ndarray] = {}
        days = grids[0].days
        if len(grids) * days * 2 * (self._width + _GUIDE_CELLS + days) > MAX_ENTRIES:
            raise TooLargeError(
                f"the demand of {len(grids):,} problems would take over {MAX_ENTRIES:,} numbers: use fewer problems, "
                "or a larger step"
            )

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def table(self, figure: Figure) -> np.ndarray:
        """The figure of each kind."""
        if figure not in self._tables:
            self._tables[figure] = np.array([figure(interface) for interface in self.interfaces])
        return self._tables[figure]

    @cached_property
    def blanks(self) -> np.ndarray:
        """The observation of an empty shelf on day 0."""
        return np.array([interface.blank for interface in self.interfaces])

    @cached_property
    def sizes(self) -> Integers:
        """The entries of a state."""
        return np.array([grid.size for grid in self._grids], np.int64)

    @cached_property
    def settings(self) -> Reals:
        """Packed, by kind and day."""
        return np.array([grid.settings_by_day for grid in self._grids])

    @cached_property
    def life_laws(self) -> Reals | None:
        """Of all kinds, or of none."""
        return None if self._grids[0].life_law is None else np.array([grid.life_law for grid in self._grids])

    @cached_property
    def inversion(self) -> tuple[Reals, Integers, Reals, Integers]:
        """The tables of ``dynamics.invert_each``."""
        streams = np.array([1 + grid.has_lifo for grid in self._grids], np.int64)
        shape = (streams.max(), len(streams), self._grids[0].days)
        cdf = np.ones((*shape, self._width))
        guide = np.zeros((*shape, _GUIDE_CELLS), np.int64)
        for kind, grid in enumerate(self._grids):
            for stream, table in enumerate([grid.fifo, grid.lifo][: streams[kind]]):
                cdf[stream, kind, :, : grid.width] = table.cdf
                guide[stream, kind] = table.guide(_GUIDE_CELLS)
        transitions = np.concatenate([grid.chain.cumulative for grid in self._grids])
        return cdf.reshape(len(cdf), -1, self._width), guide.reshape(len(cdf), -1, _GUIDE_CELLS), transitions, streams
