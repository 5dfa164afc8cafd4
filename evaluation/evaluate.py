"""The long-run average cost of one policy, from an empty shelf, and its discounted cost if that is asked for."""

import dataclasses
import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any, Self

import numpy as np

from evaluation import tables
from perish_env import Problem, TooLargeError, budgets
from perish_env.common.compiled import Reals
from perish_env.dynamics import AGE_SOLD, CUT, LOST, ORDERED, SOLD, WASTED
from perish_env.errors import UnsupportedError, checked_discount, unknown, whole_number
from perish_env.exact.stationary import discounted_cost, long_run_tallies
from perish_env.grid import COST_KINDS, Grid
from perish_env.ordering import Ordering
from perish_env.problem import grid_of
from perish_env.simulation import BATCHES, Start, half_width, scoring_periods, simulate, simulate_discounted
from policies.rule import PolicyLike, ordering_of

METHODS = ("auto", "exact", "simulate")
MAX_PERIODS = 10**10


@dataclass(frozen=True)
class Evaluation:
    """A policy's long-run figures, each an average a period.

    Attributes:
        average_cost: The cash cost.
        half_width: Half the 95% interval of ``average_cost``; 0 if exact.
        method: ``"exact"`` or ``"simulate"``; in a backtest also ``"scenarios"``.
        costs: The cost by kind: purchase, fixed_order, holding, shortage and waste.
        fill_rate: The share of demand that is met.
        waste_share: The share of ordered units that expire.
        mean_age: Periods from a unit's arrival to its sale; 0 for a sale on the day it arrives. None with
            ``arrival_life``, where the state does not tell.
        cut_share: The share of periods whose order was cut to a limit or an order rule.
        periods: Periods simulated after the burn-in; 0 if exact.
        discounted_cost, discounted_half_width: From the start, and half its 95% interval. None without a discount.
    """

    average_cost: float
    half_width: float
    method: str
    costs: dict[str, float]
    fill_rate: float
    waste_share: float
    mean_age: float | None
    cut_share: float
    periods: int
    _batch_costs: Reals = field(repr=False, compare=False)
    discounted_cost: float | None = None
    discounted_half_width: float | None = None

    @property
    def _cost(self) -> float:
        """By the criterion that was asked for, as ``_batch_costs`` are."""
        return self.average_cost if self.discounted_cost is None else self.discounted_cost

    def _discounted(self, batches: Reals) -> Self:
        width = half_width(batches) if batches.size > 1 else 0.0
        return dataclasses.replace(
            self, discounted_cost=float(batches.mean()), discounted_half_width=width, _batch_costs=batches
        )

    @classmethod
    def _from_tallies(cls, grid: Grid, batches: Reals, method: str, periods: int) -> Self:
        tallies, batch_costs = batches.mean(axis=0), batches @ grid.prices

        def share(part: int, whole: float) -> float:
            return float(tallies[part] / whole) if whole > 0 else 0.0

        return cls(
            average_cost=float(batch_costs.mean()),
            half_width=half_width(batch_costs) if len(batches) > 1 else 0.0,
            method=method,
            costs=dict(zip(COST_KINDS, (tallies * grid.prices + 0.0).tolist(), strict=False)),
            fill_rate=1 - share(LOST, tallies[SOLD] + tallies[LOST]),
            waste_share=share(WASTED, tallies[ORDERED]),
            mean_age=share(AGE_SOLD, tallies[SOLD]) if grid.life_law is None else None,
            cut_share=float(tallies[CUT]),
            periods=periods,
            _batch_costs=batch_costs,
        )

    def to_dict(self) -> dict[str, Any]:
        """The figures as one flat row."""
        left_out = ["costs", "_batch_costs"]
        if self.discounted_cost is None:
            left_out += ["discounted_cost", "discounted_half_width"]
        row = {key: value for key, value in dataclasses.asdict(self).items() if key not in left_out}
        return row | {f"{kind}_cost": cost for kind, cost in self.costs.items()}

    def _repr_html_(self) -> str:
        row = self.to_dict()
        values = [tables.number(value, 4) if isinstance(value, float) else str(value) for value in row.values()]
        return tables.as_html({"figure": [name.replace("_", " ") for name in row], "value": values})


def read_start(grid: Grid, start: Mapping[str, Any] | None, discount: float | None) -> Start:
    """A user's start, in grid steps."""
    if start is None:
        return Start()
    if discount is None:
        raise ValueError("start is for a discounted cost: give a discount too")
    if not isinstance(start, Mapping):
        raise TypeError(f'start must be a dictionary such as {{"stock": [2, 4], "day": 0}}, not {start!r:.60}')
    for key in start:
        if key not in ("stock", "day"):
            raise ValueError(unknown("key of start", key, ["stock", "day"]))
    state = grid.to_states([start["stock"]], "start's stock")[0] if "stock" in start else None
    return Start(state, int(grid.to_days(start.get("day", 0), 1)[0]))


@dataclass(frozen=True)
class Scorer:
    """One problem and one set of options, checked once, for scoring any number of policies alike."""

    problem: Problem
    method: str = "auto"
    periods: int | None = None
    seed: int = 0
    burn_in: int | None = None
    share: float = 1.0  # Of the usual work.
    discount: float | None = None
    start: Mapping[str, Any] | None = None

    def __post_init__(self) -> None:
        read_start(grid_of(self.problem), self.start, self.discount)
        object.__setattr__(self, "discount", checked_discount(self.discount))
        if self.method not in METHODS:
            raise ValueError(unknown("method", self.method, METHODS))
        for name, low, high in (("periods", BATCHES, MAX_PERIODS), ("burn_in", 0, MAX_PERIODS), ("seed", 0, 2**128)):
            if name == "seed" or getattr(self, name) is not None:
                object.__setattr__(self, name, whole_number(name, getattr(self, name), low, high))

    def ordering(self, policy: PolicyLike) -> Ordering:
        """How ``policy`` will be run."""
        return ordering_of(policy, self.problem, declared=self.method == "exact")

    def exactly(self, ordering: Ordering) -> Evaluation | None:
        """The exact figures, or None if they are to be simulated."""
        if self.method == "simulate" or ordering.every_period is not None:
            return None
        grid, insisted = grid_of(self.problem), self.method == "exact"
        budget = math.inf if insisted else self.share * budgets.EXACT_SCORE
        try:
            result = Evaluation._from_tallies(grid, long_run_tallies(grid, ordering, budget)[0][None], "exact", 0)
            if self.discount is None:
                return result
            start = read_start(grid, self.start, self.discount)
            return result._discounted(np.array([discounted_cost(grid, ordering, self.discount, start, budget)]))
        except (TooLargeError, UnsupportedError):
            if insisted:
                raise
            return None

    def simulated(self, ordering: Ordering, slowest: Ordering | None = None) -> Evaluation:
        """The simulated figures, by default over as many periods as the slowest of the compared rules allows."""
        grid = grid_of(self.problem)
        periods = self.periods or scoring_periods(grid, slowest or ordering, self.share)
        result = Evaluation._from_tallies(
            grid, simulate(grid, ordering, periods, self.seed, self.burn_in), "simulate", periods
        )
        if self.discount is None:
            return result
        start = read_start(grid, self.start, self.discount)
        return result._discounted(simulate_discounted(grid, ordering, self.discount, start, periods, self.seed))


def evaluate(
    problem: Problem,
    policy: PolicyLike,
    method: str = "auto",
    *,
    periods: int | None = None,
    seed: int = 0,
    burn_in: int | None = None,
    discount: float | None = None,
    start: Mapping[str, Any] | None = None,
) -> Evaluation:
    """Score ``policy`` on ``problem``.

    Args:
        problem: The problem. Its costs and demand may differ from those that the policy was fitted to.
        policy: A ``Policy``, a ``Rule``, or any function of the state.
        method: ``"exact"`` uses the Markov chain, and declares the policy a function of the state.
            ``"simulate"`` runs it. ``"auto"`` is exact where the policy is known to be such a function and its
            chain is affordable.
        periods: Periods to simulate: a million by default, and fewer for a slow policy.
        seed: Fixes the simulated demand.
        burn_in: Periods run before counting: by default a tenth of ``periods``, up to 10,000.
        discount: Also find ``discounted_cost``, with weights 1, γ, γ², ... A discount of 1 means average cost alone.
        start: Where that cost is from, as ``{"stock": [...], "day": 0}``. By default an empty shelf on day 0.

    Examples:
        >>> from evaluation import evaluate
        >>> from perish_env import Problem
        >>> problem = Problem(lifetime=1, demand=[0.2, 0.3, 0.5], holding_cost=0, shortage_cost=10, waste_cost=5)
        >>> result = evaluate(problem, lambda state: 1, method="exact", discount=0.9)
        >>> round(result.average_cost, 6), round(result.discounted_cost, 6)
        (6.0, 60.0)
    """
    scorer = Scorer(problem, method, periods, seed, burn_in, discount=discount, start=start)
    ordering = scorer.ordering(policy)
    return scorer.exactly(ordering) or scorer.simulated(ordering)
