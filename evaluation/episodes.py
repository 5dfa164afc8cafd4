"""Independent episodes, period by period: what risk measures, regret curves and offline data sets are made from."""

import math
from dataclasses import dataclass

import numpy as np

from evaluation.output import tables
from perish_env import TooLargeError
from perish_env.common.compiled import Integers, Reals
from perish_env.engine import simulation
from perish_env.engine.process import process_of
from perish_env.errors import real_number, whole_number
from perish_env.problem import AnyProblem
from policies.rule import PolicyLike, ordering_of

MAX_ENTRIES = 400_000_000  # Of all the arrays together, at 8 bytes each.


@dataclass(frozen=True, eq=False, repr=False)
class Episodes(tables.Printable):
    """The result of ``run_episodes``, in real units and money.

    Attributes:
        cost, order: Of shape (episodes, periods). The order is the one placed, after any cut. A model's several
            decisions have a last axis.
        tallies: More such arrays by name, each of which is an attribute too: ``demand``, ``sales`` and ``waste``, or
            those that a model names.
        states: Where each period began, of shape (episodes, periods, lifetime + lead_time − 1).
        days: Each period's place in the cycle, or its regime.
        final_states, final_days: Where each episode ended.
    """

    cost: Reals
    order: np.ndarray
    tallies: dict[str, Reals]
    states: np.ndarray
    days: Integers
    final_states: np.ndarray
    final_days: Integers

    def __getattr__(self, name: str) -> Reals:
        tallies: dict[str, Reals] = vars(self).get("tallies", {})
        if name not in tallies:
            raise AttributeError(f"these episodes have no {name!r}: their tallies are {list(tallies)}")
        return tallies[name]

    @property
    def total_cost(self) -> Reals:
        """Of each episode."""
        return np.asarray(self.cost.sum(axis=1))

    @property
    def mean(self) -> float:
        """Of the total cost."""
        return float(self.total_cost.mean())

    @property
    def half_width(self) -> float:
        """Half the 95% Student interval of ``mean``. It is infinite for a single episode."""
        return simulation.half_width(self.total_cost) if len(self.cost) > 1 else math.inf

    def quantile(self, level: float) -> float:
        """The value at risk: the least total cost that at least this share of the episodes stay within.

        Args:
            level: From 0 to 1, such as 0.95.

        Returns:
            One episode's total cost.
        """
        return float(np.quantile(self.total_cost, real_number("level", level, 0, 1), method="inverted_cdf"))

    def cvar(self, level: float = 0.95) -> float:
        """The conditional value at risk: the mean total cost of the dearest 1 − ``level`` of the episodes.

        Args:
            level: From 0, which gives the mean, to 1, which gives the dearest episode.

        Returns:
            An estimate, which is too low where few episodes lie in that tail.
        """
        at_risk = self.quantile(level)
        if level == 1:
            return at_risk
        return at_risk + float(np.maximum(self.total_cost - at_risk, 0).mean() / (1 - level))

    def to_rows(self) -> list[tables.Row]:
        """A flat dictionary for each period of each episode. The state is ``state_0``, ``state_1`` and so on."""
        places = np.indices(self.cost.shape)
        columns: dict[str, np.ndarray] = {"episode": places[0], "period": places[1], "day": self.days}
        columns |= {f"state_{entry}": self.states[..., entry] for entry in range(self.states.shape[2])}
        if self.order.ndim == 2:
            columns["order"] = self.order
        else:
            columns |= {f"order_{decision}": self.order[..., decision] for decision in range(self.order.shape[2])}
        columns |= self.tallies | {"cost": self.cost}
        cells = (column.ravel().tolist() for column in columns.values())
        return [dict(zip(columns, row, strict=True)) for row in zip(*cells, strict=True)]

    def _table(self) -> tuple[tables.Columns, list[str]]:
        episodes, periods = self.cost.shape
        tail = {"median": self.quantile(0.5), "95% quantile": self.quantile(0.95), "95% CVaR": self.cvar(0.95)}
        mean = tables.interval(self.mean, self.half_width if episodes > 1 else None, 2)
        columns = {"total cost": ["mean", *tail], "value": [mean, *(tables.number(cost, 2) for cost in tail.values())]}
        return columns, [f"These are estimates from {episodes:,} episodes of {periods:,} periods."]


def run_episodes(
    problem: AnyProblem, policy: PolicyLike, periods: int, episodes: int = 100, *, seed: int = 0
) -> Episodes:
    """Run ``policy`` again and again from the start, each time with the memory that it came with.

    Args:
        problem: A ``Problem`` or a ``Model``.
        policy: A ``Policy``, a ``Rule``, an ``Agent``, or any function of the state.
        periods: The length of an episode.
        episodes: How many to run. More of them leave the first ones as they were.
        seed: Fixes the demand, which is then the same for every policy.

    Returns:
        Each period's state, order, demand, sales, waste and cost.

    Raises:
        TooLargeError: If the result would take over 3.2 GB.

    Examples:
        >>> from evaluation import run_episodes
        >>> from perish_env import Problem
        >>> problem = Problem(lifetime=2, demand=[0, 1], holding_cost=1, shortage_cost=10, waste_cost=5)
        >>> run_episodes(problem, lambda state: 2, periods=3, episodes=1).cost.tolist()
        [[1.0, 2.0, 8.0]]
    """
    process = process_of(problem)
    periods = whole_number("periods", periods, 1)
    episodes = whole_number("episodes", episodes, 1)
    seed = whole_number("seed", seed, 0, 2**128)
    first_order = process.shown_orders(np.zeros(1, np.int64))[0]
    names = list(process.named_tallies(process.prices))
    if episodes * (periods + 1) * (process.size + first_order.size + len(names) + 2) > MAX_ENTRIES:
        raise TooLargeError(
            f"the episodes would hold over {MAX_ENTRIES:,} numbers: run fewer at a time, by several seeds"
        )
    kind = first_order.dtype
    result = Episodes(
        cost=np.empty((episodes, periods)),
        order=np.empty((episodes, periods, *first_order.shape), kind),
        tallies={name: np.empty((episodes, periods)) for name in names},
        states=np.empty((episodes, periods, process.size), kind),
        days=np.empty((episodes, periods), np.int64),
        final_states=np.empty((episodes, process.size), kind),
        final_days=np.empty(episodes, np.int64),
    )
    ordering = ordering_of(policy, problem, horizon=periods)
    for some, part, piece in simulation.episodes(process, ordering, periods, episodes, seed):
        result.cost[some, part] = piece.tallies @ process.prices
        result.order[some, part] = process.shown_orders(piece.tallies[..., 0])
        for name, counted in process.named_tallies(piece.tallies).items():
            result.tallies[name][some, part] = counted
        result.states[some, part] = process.shown_states(piece.states)
        result.days[some, part] = piece.days
        result.final_states[some] = process.shown_states(piece.last_states)
        result.final_days[some] = piece.last_days
    return result
