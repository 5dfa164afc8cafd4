"""Several problems behind one pair of spaces, so that one agent can learn to serve them all."""

import functools
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from perish_env.common.compiled import Integers, Reals
from perish_env.engine.caps import largest_action
from perish_env.engine.features import CLASSIC, NO_EXPIRY, ORDER_RULES, REGIMES, Support
from perish_env.errors import TooLargeError
from perish_env.instances import instance, tracks
from perish_env.problem import Problem, grid_of, read_problem

SUPPORT = Support(
    CLASSIC | ORDER_RULES | {REGIMES, NO_EXPIRY}, "give a vector environment a list of problems, or reset a problem"
)
MAX_MEMBERS = 100_000
OF_DEMAND = ("mean_demand", "demand_sd", "lifo_share")  # The parameters that describe demand.


@dataclass(frozen=True, init=False, repr=False)
class Family:
    """A ``problem=`` for either environment, which then draws one of ``problems`` at each reset, each as likely.

    The observation is the state with zeros after it, then any day or regime, and then the member's ``parameters``.

    Args:
        problems: Each is a ``Problem``, its keywords, or the name of an instance. They must share ``step``, and the
            length of any cycle or the number of any regimes. All else may differ.

    Attributes:
        problems: The members.

    Raises:
        UnsupportedError: If a member has ``arrival_life``.

    Examples:
        >>> from perish_env import Family
        >>> family = Family(["temizoz/m3-l1-v9-lifo", "temizoz/m4-l2-v9-fifo"])
        >>> family.state_size, family.parameter_names[:3]
        (5, ['lifetime', 'lead_time', 'issuing'])
    """

    problems: tuple[Problem, ...]

    def __init__(self, problems: Iterable[Problem | str | Mapping[str, Any]]) -> None:
        if isinstance(problems, str | Mapping) or not isinstance(problems, Iterable):
            raise TypeError(f"Family takes a list of problems, not {problems!r:.60}")
        members: list[Problem] = []
        for given in problems:
            if len(members) == MAX_MEMBERS:
                raise TooLargeError(f"a family may have {MAX_MEMBERS:,} members, and this one has more")
            members.append(_as_problem(given))
        if not members:
            raise ValueError("a family needs at least one problem")
        object.__setattr__(self, "problems", tuple(members))
        for member in members:
            self._check_kind(member)

    @classmethod
    def of_the_tracks(cls) -> Self:
        """The 256 problems on which the challenge's tracks ``unknown-demand`` and ``transfer`` train."""
        return cls(tracks.members())

    @functools.cached_property
    def state_size(self) -> int:
        """Entries of the longest state."""
        return max(member.state_size for member in self)

    @functools.cached_property
    def parameter_names(self) -> list[str]:
        """Of the last entries of an observation. A figure that each day or regime has is named once for each."""
        return [name for name, values in self._figures(self.problems[0]).items() for _ in np.ravel(values)]

    def parameters(self, problem: Problem) -> Reals:
        """What the observation shows of a problem.

        Args:
            problem: A member, or any other that fits the family's spaces.

        Returns:
            A number for each of ``parameter_names``, in real units and money. ``issuing`` is 0 for FIFO, 1 for LIFO and
            0.5 for both. ``lifetime`` and ``max_position`` are 0 where there is none.
        """
        return np.hstack(list(self._figures(problem).values())).astype(float)

    def check_fits(self, problem: Problem) -> None:
        """Refuse a problem that the family's observations cannot describe.

        Args:
            problem: Any problem.

        Raises:
            ValueError: If it has another step or cycle, a longer state, or more stock than the spaces allow.
        """
        self._check_kind(problem)
        if problem.state_size > self.state_size:
            raise ValueError(
                f"the family's states have up to {self.state_size} entries, and this problem's have "
                f"{problem.state_size}: add a member with its lifetime and lead_time"
            )
        if (grid_of(problem).largest_entries(self._largest_order) > self._largest_entries[: problem.state_size]).any():
            raise ValueError("with lifetime=None, stock can pass the family's observation space: add such a member")

    def _check_kind(self, problem: Problem) -> None:
        grid = grid_of(problem, "Family")
        SUPPORT.check(grid.features, "Family")
        first = self.problems[0]
        for name in ("step", "cycle_length"):
            if getattr(problem, name) != getattr(first, name):
                raise ValueError(
                    f"the problems of a family must have one {name}, and not both {getattr(first, name):g} and "
                    f"{getattr(problem, name):g}"
                )
        if grid.chain.is_cycle != grid_of(first).chain.is_cycle:
            raise ValueError("the problems of a family must all have Regimes of demand, or none of them")

    @functools.cached_property
    def _largest_order(self) -> int:
        return max(largest_action(grid_of(member)) for member in self)

    @functools.cached_property
    def _largest_entries(self) -> Integers:
        largest = np.zeros(self.state_size, np.int64)
        for member in self:
            entries = grid_of(member).largest_entries(self._largest_order)
            largest[: entries.size] = np.maximum(largest[: entries.size], entries)
        return largest

    def _figures(self, problem: Problem) -> dict[str, Any]:
        grid = grid_of(problem)
        return {
            "lifetime": problem.lifetime or 0,
            "lead_time": problem.lead_time,
            "issuing": 0.5 if problem.lifo_demand is not None else problem.issuing == "lifo",
            "holding_cost": problem.holding_cost,
            "shortage_cost": problem.shortage_cost,
            "waste_cost": problem.waste_cost,
            "purchase_cost": problem.purchase_cost,
            "fixed_order_cost": problem.fixed_order_cost,
            "case_pack": grid.to_units(grid.case_pack),
            "min_order": grid.to_units(grid.smallest_order),
            "max_position": problem.max_position or 0,
            "max_order": grid.to_units(min(grid.max_order, self._largest_order)) * grid.order_days,
            "mean_demand": grid.to_units(grid.mean_demand),
            "demand_sd": grid.to_units(grid.demand.deviations),
            "lifo_share": grid.lifo.means.sum() / (grid.mean_demand.sum() or 1),
        }

    def __len__(self) -> int:
        return len(self.problems)

    def __iter__(self) -> Iterator[Problem]:
        return iter(self.problems)

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    def __repr__(self) -> str:
        return f"Family(<{len(self):,} problems>)"


def _as_problem(given: Problem | str | Mapping[str, Any]) -> Problem:
    if isinstance(given, Mapping):
        return read_problem(dict(given), Problem)
    return instance(given) if isinstance(given, str) else given
