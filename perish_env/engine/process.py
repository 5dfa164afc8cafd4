"""All that the evaluator needs of a ``Problem`` or a ``Model``. It asks this interface, and never which it has.

Inside, a state is a row of integers with a *day*, and an order or action is one integer. A period has a row of
*tallies*. The first is its order, the last is whether that was cut to an allowed one, and their prices give its cost.
"""

import functools
from abc import ABC, abstractmethod
from collections.abc import Callable, Mapping, Sequence, Set
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from perish_env.common.compiled import Integers, Reals
from perish_env.engine.ordering import Disturbance, HistoryDependentRule, Ordering, ParallelRuns

_REMEMBERED_ENTRIES = 5_000_000
_SEEDS_APART = 2**129  # Past any seed that a user may give.


class Start(NamedTuple):
    """Where a run begins. Without a state, that is an empty shelf, or a model's own start."""

    state: Integers | None = None
    day: int = 0


FROM_EMPTY = Start()


class Occupancy(NamedTuple):
    """The states that a rule reaches, its allowed orders there, and their shares or discounted number of periods."""

    states: Integers
    days: Integers
    orders: Integers
    shares: Reals


class Recorded(NamedTuple):
    """By episode and period: where it began, and its tallies. The last two say where each episode ended."""

    states: Integers
    days: Integers
    tallies: np.ndarray
    last_states: Integers
    last_days: Integers


class Run(ABC):
    """One simulated path under an ordering. ``seed`` fixes all that chance brings, and the ordering's own chances.

    Attributes:
        stock: One row: the state, and a spare entry.
    """

    def __init__(self, start: Integers, ordering: Ordering, seed: int) -> None:
        self.ordering = ordering
        self.day = 0
        self.stock = np.append(start, 0)[None]
        self._start = start
        self._seed = seed
        self._answers: dict[tuple[bytes, int], int] = {}
        self._rule: HistoryDependentRule | None = None  # Of the present run, from its first period on.
        self._alone: ParallelRuns | None = None  # Or that, with one run.
        self._rule_seed = seed

    @functools.cached_property
    def _for_demand(self) -> np.random.Generator:
        return np.random.default_rng(self._seed)

    @abstractmethod
    def draw(self, count: int) -> Integers:
        """A row of demand, or of whatever stands for chance, for each of the next periods."""

    @abstractmethod
    def advance(self, demands: Integers, costs: Reals | None = None) -> np.ndarray:
        """Meet such rows, and return the summed tallies. ``costs`` gets each period's cost."""

    @abstractmethod
    def recorded(self, demands: Integers) -> tuple[Integers, Integers, np.ndarray]:
        """``advance``, which returns each period's state, day and tallies."""

    def side_by_side(self, episodes: int, periods: int) -> Recorded | None:
        """The next episodes all at once, where the ordering gains by that."""
        return None

    def restart(self, start: Start) -> None:
        """Begin another run."""
        self.stock[0, :-1] = self._start if start.state is None else start.state
        self.day = start.day
        self._rule = None
        self._alone = None
        self._rule_seed += _SEEDS_APART

    def _ready_the_rule(self) -> None:
        if self._rule is None and self.ordering.begin is not None:
            self._rule = self.ordering.begin(self._rule_seed)
        if self._alone is None and self.ordering.begin_many is not None:
            self._alone = self.ordering.begin_many(1)

    def _wanted(self, disturbance: Disturbance) -> int:
        """The order now, from Python."""
        state = self.stock[0, :-1]
        if self._rule is not None:
            return self._rule.order(state, self.day, disturbance)
        key = (state.tobytes(), self.day)
        order = self._answers.get(key, -1)
        if order < 0:
            order = int((self._alone or self.ordering).orders(state[None].copy(), np.array([self.day], np.int64))[0])
            if self._alone is None and len(self._answers) * (state.size + 20) < _REMEMBERED_ENTRIES:
                self._answers[key] = order
        return order

    def _end_the_period(self, sales: int, sold_out: bool) -> None:
        if self._alone is not None:
            self._alone.learn(np.array([sales], np.int64), np.array([sold_out]))


class Process(ABC):
    """A Markov decision process. Each exact method raises TooLargeError past its ``budget`` of work.

    Attributes:
        size, start: The entries of a state, and the state in which a run begins.
        step, entry_names: What one in an entry or an order is to a user, and what each entry holds.
        days, lap: How many days or regimes there are, and the length of their cycle.
        shape: What another must share for its states and orders to mean the same.
        features: Those that a method must declare in its ``Support``.
        prices: Of each tally.
        round_off: A cost that is no larger cannot be told from zero.
        period_effort: The work that a period adds to that of its order, as ``budgets`` counts it.
        based_on: For a model, any ``Problem`` whose states and orders it has.
        origin, cuts: For notes: where a run begins, and what became of orders that were not allowed.
    """

    size: int
    start: Integers
    step = 1.0
    entry_names: Sequence[str]
    days = 1
    lap = 1
    shape: Mapping[str, object]
    features: Set[str]
    prices: Reals
    round_off = 0.0
    period_effort = 0.0
    based_on: Any = None
    origin: str
    cuts: str

    @abstractmethod
    def read_states(self, states: ArrayLike, days: ArrayLike = 0, name: str = "state") -> tuple[Integers, Integers]:
        """A user's rows of states, and their one day or a day each."""

    @abstractmethod
    def read_order(self, answer: Any, state: Integers, on_rounding: Callable[[object], None]) -> int:
        """What a user's rule answered in a state. ``on_rounding`` is told of an answer that lies between two orders."""

    @abstractmethod
    def shown_states(self, states: np.ndarray) -> np.ndarray:
        """A new array, as users see them."""

    @abstractmethod
    def shown_orders(self, orders: np.ndarray) -> np.ndarray:
        """The same for orders. Several decisions get a last axis."""

    @abstractmethod
    def named_tallies(self, tallies: np.ndarray) -> dict[str, Reals]:
        """Those that users see, from the last axis."""

    @abstractmethod
    def figures(self, batches: Reals, periods: int) -> dict[str, Any]:
        """What an ``Evaluation`` has beyond the cost, from each batch's mean tallies."""

    @abstractmethod
    def allowed_orders(self, states: Integers, orders: Integers, days: Integers) -> Integers:
        """Each order, after any cut."""

    @abstractmethod
    def disturbance(self, generator: np.random.Generator, day: int) -> Disturbance:
        """What chance brings in one period."""

    @abstractmethod
    def run(self, ordering: Ordering, seed: int) -> Run:
        """A simulation from the start."""

    @abstractmethod
    def explore(self, ordering: Ordering, most_states: int) -> None:
        """Ask a rule in the states that it reaches, up to about so many."""

    @abstractmethod
    def long_run(self, ordering: Ordering, budget: float) -> tuple[Reals, float]:
        """The exact long-run mean of each tally, and the work that it took."""

    @abstractmethod
    def discounted_cost(self, ordering: Ordering, discount: float, start: Start, budget: float) -> float:
        """The exact expected cost from ``start``, with weights 1, γ, γ², ..."""

    @abstractmethod
    def over_a_horizon(self, ordering: Ordering, horizon: int, budget: float) -> Reals:
        """A period's exact expected tallies, on average over the horizon."""

    @abstractmethod
    def occupancy(self, ordering: Ordering, discount: float | None, start: Start) -> Occupancy:
        """Where a function of the state spends its time."""

    def rows_of(self, start: Start) -> tuple[Integers, Integers]:
        """As one row of states, and its day."""
        return (self.start if start.state is None else start.state)[None], np.array([start.day], np.int64)

    def expected_tallies(self, states: Integers, days: Integers, tallies: np.ndarray) -> Reals:
        """Simulated periods' tallies, as their means over chance where those are known. Rare costs then show too."""
        return tallies.astype(float)

    def doubts(self, batches: Reals, periods: int) -> list[str]:
        """Why a long run with these mean tallies may mislead."""
        return []


def process_of(problem: object) -> Process:
    """That of a ``Problem`` or a ``Model``."""
    process = getattr(problem, "_process", None)
    if not isinstance(process, Process):
        raise TypeError(f"problem must be a perish_env.Problem or a Model, not {problem!r:.60}")
    return process
