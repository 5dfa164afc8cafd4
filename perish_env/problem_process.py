"""A ``Problem`` as the evaluator sees it."""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from perish_env.common.compiled import Integers, Reals
from perish_env.engine.dynamics import AGE_SOLD, CUT, LOST, ORDERED, SOLD, WASTED
from perish_env.engine.features import ORDER_RULES
from perish_env.engine.grid import COST_KINDS, MAX_QUANTITY, Grid
from perish_env.engine.ordering import Disturbance, Ordering
from perish_env.engine.process import Occupancy, Process, Run, Start
from perish_env.engine.simulation import BATCHES, half_width
from perish_env.engine.simulator import Simulator
from perish_env.exact import chain, stationary
from perish_env.exact.horizon import mean_tallies

_MEMORIES_A_BATCH = 4
_UNSEEN_LOSSES = 3  # The rule of three: a run without any lost sale may have missed so many.


class ProblemProcess(Process):
    """Its states and orders are in grid steps, and its tallies are those of ``dynamics``."""

    def __init__(self, grid: Grid) -> None:
        self.grid = grid
        self.size = grid.size
        self.start = np.zeros(grid.size, np.int64)
        self.step = grid.step
        self.entry_names = grid.entry_names
        self.days = grid.days
        self.lap = grid.chain.lap
        self.features = grid.features
        self.prices = grid.prices
        self.round_off = grid.round_off
        self.origin = "an empty shelf on day 0"
        self.cuts = "orders were cut to max_order or max_position"
        if grid.features & ORDER_RULES:
            self.cuts += ", or to the order rules"
        self.shape = {"lifetime": grid.ages if grid.expires else None, "lead_time": grid.lead_time, "step": grid.step}

    def read_states(self, states: ArrayLike, days: ArrayLike = 0, name: str = "state") -> tuple[Integers, Integers]:
        steps = self.grid.to_states(states, name)
        return steps, self.grid.to_days(days, len(steps))

    def read_order(self, answer: Any, state: Integers, on_rounding: Callable[[object], None]) -> int:
        grid = self.grid
        if isinstance(answer, np.ndarray) and answer.size == 1:
            answer = answer.item()
        try:
            exact = math.nan if isinstance(answer, str | bytes) else float(answer) / grid.step
        except (TypeError, ValueError, OverflowError):
            exact = math.nan
        if not -1e-6 <= exact <= MAX_QUANTITY:
            raise ValueError(
                f"the policy returned {answer!r:.60} for state {grid.to_units(state).tolist()}: an order must "
                f"be a number from 0 to {MAX_QUANTITY * grid.step:g}; max(order, 0) removes negative ones"
            )
        steps = math.floor(exact + 0.5)
        if abs(exact - steps) > 1e-6 + 2e-7 * steps:
            on_rounding(answer)
        return steps

    def shown_states(self, states: np.ndarray) -> np.ndarray:
        units: np.ndarray = self.grid.to_units(states)
        return units

    def shown_orders(self, orders: np.ndarray) -> np.ndarray:
        return self.shown_states(orders)

    def named_tallies(self, tallies: np.ndarray) -> dict[str, Reals]:
        steps = {
            "demand": tallies[..., SOLD] + tallies[..., LOST],
            "sales": tallies[..., SOLD],
            "waste": tallies[..., WASTED],
        }
        return {name: self.grid.to_units(counted) for name, counted in steps.items()}

    def figures(self, batches: Reals, periods: int) -> dict[str, Any]:
        tallies = batches.mean(axis=0)

        def share(part: int, whole: float) -> float:
            return float(tallies[part] / whole) if whole > 0 else 0.0

        return {
            "costs": dict(zip(COST_KINDS, (tallies * self.prices + 0.0).tolist(), strict=False)),
            "fill_rate": 1 - share(LOST, tallies[SOLD] + tallies[LOST]),
            "waste_share": share(WASTED, tallies[ORDERED]),
            "mean_age": share(AGE_SOLD, tallies[SOLD]) if self.grid.life_law is None else None,
            "fill_rate_half_width": _fill_rate_half_width(batches, periods),
        }

    def allowed_orders(self, states: Integers, orders: Integers, days: Integers) -> Integers:
        return self.grid.clip_orders(states, orders, days)

    def disturbance(self, generator: np.random.Generator, day: int) -> Disturbance:
        fifo, lifo, tomorrow = self.grid.draw(generator, 1, day)[0].tolist()
        return Disturbance(fifo, lifo, tomorrow, self.grid.draw_lives(generator, 1))

    def run(self, ordering: Ordering, seed: int) -> Run:
        return Simulator(self.grid, ordering, seed)

    def explore(self, ordering: Ordering, most_states: int) -> None:
        chain.explore(self.grid, ordering, most_states)

    def long_run(self, ordering: Ordering, budget: float) -> tuple[Reals, float]:
        return stationary.long_run_tallies(self.grid, ordering, budget)

    def discounted_cost(self, ordering: Ordering, discount: float, start: Start, budget: float) -> float:
        return stationary.discounted_cost(self.grid, ordering, discount, start, budget)

    def over_a_horizon(self, ordering: Ordering, horizon: int, budget: float) -> Reals:
        return mean_tallies(self.grid, ordering, horizon, budget)

    def occupancy(self, ordering: Ordering, discount: float | None, start: Start) -> Occupancy:
        found = chain.explore(self.grid, ordering, start=start)
        if discount is None:
            shares = stationary.occupancy(found)
        else:
            shares = stationary.discounted_visits(self.grid, found, discount, start)
        return Occupancy(found.states.astype(np.int64), found.days, found.orders, shares)

    def expected_tallies(self, states: Integers, days: Integers, tallies: np.ndarray) -> Reals:
        if self.grid.life_law is not None:
            return tallies.astype(float)
        expected = self.grid.expect(states, np.ascontiguousarray(tallies[:, ORDERED]), days)
        expected[:, [AGE_SOLD, CUT]] = tallies[:, [AGE_SOLD, CUT]]
        return expected

    def doubts(self, batches: Reals, periods: int) -> list[str]:
        grid = self.grid
        doubts = []
        enough = _MEMORIES_A_BATCH * BATCHES * grid.chain.memory
        if periods < enough:  # Batches that share a regime are not independent.
            doubts.append(
                f"the regimes last about {grid.chain.memory:,.0f} periods, so the interval from {periods:,} periods "
                f"may be too narrow: simulate {enough:,.0f} or more, or score exactly"
            )
        growth = batches[:, ORDERED] - batches[:, SOLD]  # Of stable stock, one batch takes what another adds.
        if not grid.expires and growth.mean() > half_width(growth):
            doubts.append(
                f"the policy orders {grid.to_units(growth.mean()):.3g} a period more than it sells, and nothing "
                "expires. Its stock grows without end, so the cost is that of this run alone, and a longer one would "
                "cost more"
            )
        return doubts


def _fill_rate_half_width(batches: Reals, periods: int) -> float:
    """Half the 95% interval of the share of demand that is met, by the delta method."""
    lost = batches[:, LOST]
    demand = lost + batches[:, SOLD]
    if len(lost) == 1 or not demand.any():
        return 0.0
    spread = half_width(lost - lost.mean() / demand.mean() * demand)
    return float(max(spread, _UNSEEN_LOSSES / periods) / demand.mean())
