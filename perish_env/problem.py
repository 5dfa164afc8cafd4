"""The description of one perishable-stock problem."""

import dataclasses
import functools
import json
import warnings
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any, Self, TypeAlias, TypeVar

from perish_env.arrival import ArrivalLife
from perish_env.common.compiled import Reals
from perish_env.common.formats import StoredFormat
from perish_env.demand import Cycle, Regimes, to_plain
from perish_env.engine.distributions import is_distribution, name_of
from perish_env.engine.grid import Grid
from perish_env.engine.keywords import FIRST_KEYWORDS, Keywords, KeywordValues, later_keywords
from perish_env.engine.process import Process, process_of
from perish_env.errors import UnsupportedError, unknown
from perish_env.problem_process import ProblemProcess

FORMAT = StoredFormat()
_WIDEST_COST_RATIO = 1e9
AnyProblem: TypeAlias = Any  # A Problem or a Model. What takes both goes by `process_of`.
Kind = TypeVar("Kind", bound="Problem")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Problem(Keywords):
    """One product, ordered once a period, whose unmet demand is lost. Quantities are in real units.

    Two problems are equal when their numbers and their probabilities on the grid are.

    Attributes:
        lifetime: Periods for which a unit can be sold, from its arrival. With None nothing expires, and
            ``waste_cost`` has no effect.
        demand: Text such as ``"poisson(10)"``, a SciPy distribution, probabilities of 0, step,
            2·step, ..., or a ``Cycle`` or ``Regimes`` of these.
        holding_cost: Per unit left at the end of a period, also one about to expire.
        shortage_cost: Per unit of demand lost.
        waste_cost: Per unit expired. A salvage value is negative, down to ``-purchase_cost``.
        purchase_cost: Per unit ordered.
        fixed_order_cost: Per period in which anything is ordered.
        step: The grid on which all quantities lie.
        lead_time: Periods from an order to its arrival.
        issuing: Whether ``demand`` takes the oldest stock (``"fifo"``) or the newest (``"lifo"``).
        lifo_demand: A second, independent stream that takes the newest stock, beside FIFO ``demand``.
        max_order: The most that one order may be.
        max_position: The most that stock, orders under way and the new order may add up to.
        case_pack: What every order is a multiple of.
        min_order: The least that an order may be, if anything is ordered.
        order_days: Whether one may order on each day of the cycle, which it sets if demand has none. Text such as
            ``"mon,wed,fri"`` gives a week from Monday.
        arrival_life: The chances that a unit arrives with 1, 2, ..., ``lifetime`` periods of life, for each grid step
            independently; or an ``ArrivalLife``, whose chances depend on the order.

    Examples:
        >>> from perish_env import Problem
        >>> problem = Problem(lifetime=3, demand="poisson(10)", holding_cost=1, shortage_cost=10, waste_cost=5)
        >>> problem.replace(lead_time=2).state_size
        4
    """

    def __post_init__(self) -> None:
        super().__post_init__()
        grid = Grid(self)
        object.__setattr__(self, "_grid", grid)
        if grid.underage > _WIDEST_COST_RATIO * (grid.holding + grid.overage) > 0:
            warnings.warn(
                f"shortage_cost is over {_WIDEST_COST_RATIO:g} times the holding and waste costs, so round-off and "
                "the cut tail of demand can decide which policy is best: bring the costs closer together",
                stacklevel=3,
            )

    @property
    def state_size(self) -> int:
        """Entries of a state: lifetime + lead_time − 1, or 1 + lead_time where nothing expires."""
        return grid_of(self).size

    @property
    def cycle_length(self) -> int:
        """Days after which demand repeats, or the number of its regimes; 1 where it has neither."""
        return grid_of(self).days

    @property
    def mean_demand(self) -> float:
        """Mean demand a period on the grid, over both streams and in the long run."""
        return grid_of(self).average_demand * self.step

    def demand_probabilities(self, day: int = 0, stream: str | None = None) -> Reals:
        """The probabilities of a demand of 0, ``step``, 2·``step`` and so on, as the library computes with them.

        Args:
            day: The place in the demand's cycle, or the regime.
            stream: ``"fifo"`` or ``"lifo"`` for the demand that takes the oldest or the newest units. By default it is
                both together. A stream that the problem lacks is 0 for certain.

        Returns:
            A new array that sums to 1.

        Raises:
            ValueError: If there is no such day or stream.

        Examples:
            >>> from perish_env import Problem
            >>> costs = {"holding_cost": 1, "shortage_cost": 10, "waste_cost": 5}
            >>> problem = Problem(lifetime=2, demand=[0.5, 0.5], lifo_demand=[0.5, 0.5], **costs)
            >>> problem.demand_probabilities().tolist()
            [0.25, 0.5, 0.25]
        """
        grid = grid_of(self)
        tables = {None: grid.demand, "fifo": grid.fifo, "lifo": grid.lifo}
        if stream not in list(tables):
            raise ValueError(unknown("stream", stream, ["fifo", "lifo"]))
        return tables[stream].days[int(grid.to_days(day, 1)[0])].copy()

    def replace(self, **changes: Any) -> Self:
        """A copy with some keywords changed.

        Args:
            **changes: New values, by keyword.

        Returns:
            A problem that is checked as a new one is.
        """
        return dataclasses.replace(self, **changes)

    def to_dict(self) -> KeywordValues:
        """The keywords as JSON values, so that ``Problem(**problem.to_dict()) == problem``."""
        values = self._keywords()
        if isinstance(self.arrival_life, ArrivalLife):
            values["arrival_life"] = dataclasses.asdict(self.arrival_life)
        return values | {name: to_plain(values[name], self.step) for name in ("demand", "lifo_demand")}

    def to_json(self) -> str:
        """The problem as JSON text, with a format version."""
        return json.dumps({"version": FORMAT.version, **self.to_dict()})

    @classmethod
    def from_json(cls, text: str) -> Self:
        """Read what ``to_json`` wrote.

        Args:
            text: The JSON text, of this release or an earlier one.

        Returns:
            The problem.

        Raises:
            ValueError: If the text is no JSON, has a wrong value, or is of a later format.
            TypeError: If a keyword is missing.
        """
        values = json.loads(text)
        if not isinstance(values, dict):
            raise ValueError("a problem in JSON is an object of Problem's keywords")
        version = values.pop("version", 1)
        return read_problem(FORMAT.upgrade(values, version, "the problem"), cls)

    @functools.cached_property
    def _process(self) -> Process:
        return ProblemProcess(grid_of(self))

    def _keywords(self) -> KeywordValues:
        return {name: getattr(self, name) for name in FIRST_KEYWORDS} | later_keywords(self)

    def _identity(self) -> tuple[Hashable, ...]:
        numbers = self._keywords() | {"demand": None, "lifo_demand": None}
        return (*numbers.items(), grid_of(self).fingerprint)

    def __eq__(self, other: object) -> bool:
        return self is other or (isinstance(other, Problem) and self._identity() == other._identity())

    def __hash__(self) -> int:
        return hash(self._identity())

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self  # It never changes, and planners copy an environment at every node.

    def __repr__(self) -> str:
        given = [
            f"{field.name}={_brief(value)}"
            for field in dataclasses.fields(self)
            if (value := getattr(self, field.name)) != field.default
        ]
        return f"Problem({', '.join(given)})"


def _brief(value: object) -> str:
    if isinstance(value, Cycle):
        return f"Cycle([{', '.join(map(_brief, value.days))}])"
    if isinstance(value, Regimes):
        transitions = [list(row) for row in value.transitions] if len(value) <= 4 else f"<{len(value)} rows>"
        return f"Regimes([{', '.join(map(_brief, value.demands))}], {transitions})"
    if isinstance(value, tuple) and len(value) > 12:
        return f"<{len(value)} {'days' if isinstance(value[0], bool) else 'probabilities'}>"
    if is_distribution(value):
        return f"<SciPy {name_of(value)} with mean {value.mean():g}>"
    return f"{value:.12g}" if isinstance(value, float) else repr(value)


def read_problem(stored: KeywordValues, kind: type[Kind]) -> Kind:
    """The problem whose ``to_dict`` a file holds."""
    known = [field.name for field in dataclasses.fields(kind)]
    for name in stored:
        if name not in known:
            raise TypeError(f"{unknown('keyword', name, known)}, or upgrade perish if a later release wrote it")
    return kind(**stored)


def varied(problem: Problem, **changes: Any) -> Problem:
    """``problem.replace``, for our own use. Whatever there was to say of its demand has been said, so it is silent."""
    with warnings.catch_warnings(action="ignore"):
        return problem.replace(**changes)


def check_alike(made_for: AnyProblem, problem: AnyProblem, what: str, advice: str, with_days: bool = True) -> None:
    """Refuse a problem whose states mean something else. Costs and demand may differ."""
    ours, theirs = (
        {**each.shape, "cycle_length": each.days if with_days else 0} for each in map(process_of, (made_for, problem))
    )
    if ours.keys() != theirs.keys():
        raise UnsupportedError(
            f"{what} was made for a {type(made_for).__name__}, and this is a {type(problem).__name__}"
        )
    for name in ours:
        if ours[name] != theirs[name]:
            raise ValueError(
                f"{what} was made for {name} {_brief(ours[name])}, and this problem has {_brief(theirs[name])}: "
                f"{advice}"
            )


def grid_of(problem: AnyProblem, method: str = "this") -> Grid:
    """The problem in whole grid steps, which is how the library computes. It refuses a model for ``method``."""
    if not isinstance(problem, Problem):
        process_of(problem)
        raise UnsupportedError(f"{method} does not support a Model: it needs a Problem")
    grid: Grid = problem.__dict__["_grid"]
    return grid
