"""A ``Problem`` as the functions of a ``Model``. They are built on ``dynamics``, and add no rule of their own."""

import math
from typing import Any

import numpy as np

from perish_env.common.compiled import Integers, Reals
from perish_env.engine import caps, dynamics
from perish_env.engine.grid import UNLIMITED, Grid
from perish_env.modelling.compiling import Chance, ModelFunction
from perish_env.problem import Problem, grid_of


def keywords(problem: Problem) -> dict[str, Any]:
    """Those of the model."""
    grid = grid_of(problem, "Model.of")
    dynamics.SUPPORT.check(grid.features, "Model.of")
    largest_order = caps.largest_action(grid)
    position = grid.max_position
    if not grid.expires and position == UNLIMITED:  # A model's stock must have a bound.
        position = max(caps.largest_position(grid), 2 * largest_order)
    high = np.append(grid.largest_entries(largest_order), largest_order)
    if grid.life_law is not None:  # The lives are given in an event of their own, before the oldest stock leaves.
        high[: grid.lifetime - 1] += largest_order
    if not grid.expires:
        high[0] = position
    bounds = high.tolist() + [grid.days - 1] * (grid.days > 1)
    return {
        "decide": _ordering(grid, position),
        "events": [_serving(grid)] if grid.life_law is None else [_giving_lives(grid), _serving(grid)],
        "start": [0] * len(bounds),
        "high": bounds,
        "actions": [largest_order + 1],
        "tallies": ["demand", "sales", "waste"],
        "real_limits": problem.max_order is not None,
    }


def _ordering(grid: Grid, max_position: int) -> ModelFunction:
    size = grid.size
    has_days = grid.days > 1
    settings = grid.settings._replace(max_position=max_position)
    order_days = grid.order_days

    def place_order(state: Integers, action: Integers) -> float:
        order = action[0]
        day = state[size + 1] if has_days else 0
        if order != dynamics.allowed_order(order, state[:size].sum(), settings) * order_days[day]:
            return math.inf
        state[size] = order
        return float(order * settings.purchase + (order > 0) * settings.fixed)

    return place_order


def _serving(grid: Grid) -> ModelFunction:
    size = grid.size
    has_days = grid.days > 1
    has_lifo = grid.has_lifo
    fifo_chances = grid.fifo.mass
    lifo_chances = grid.lifo.mass
    transitions = grid.chain.transitions
    step = grid.step
    prices = grid.prices
    # The order has been checked, and another event may have changed it since.
    unlimited = grid.settings._replace(
        max_order=UNLIMITED, max_position=UNLIMITED, case_pack=1, smallest_order=1
    ).packed()

    def serve_demand(state: Integers, chance: Chance) -> float:
        day = state[size + 1] if has_days else 0
        fifo = chance.draw(fifo_chances[day])
        lifo = chance.draw(lifo_chances[day]) if has_lifo else 0
        tally = dynamics.packed_period(
            state[: size + 1].reshape(1, size + 1), 0, state[size], fifo, lifo, unlimited, None
        )
        if has_days:
            state[size + 1] = chance.draw(transitions[day])
        chance.tallies[0] += step * (fifo + lifo)
        chance.tallies[1] += step * tally[dynamics.SOLD]
        chance.tallies[2] += step * tally[dynamics.WASTED]
        cost = prices[dynamics.HELD] * tally[dynamics.HELD] + prices[dynamics.LOST] * tally[dynamics.LOST]
        return float(cost + prices[dynamics.WASTED] * tally[dynamics.WASTED])

    return serve_demand


def _giving_lives(grid: Grid) -> ModelFunction:
    law = grid.life_law
    assert law is not None
    fresh = grid.lifetime - 1

    def give_lives(state: Integers, chance: Chance) -> float:
        chances = dynamics.life_chances(law, state[fresh])
        for life in range(fresh):
            units = chance.draw(binomial(state[fresh], chances[life] / max(chances[life:].sum(), 1e-300)))
            state[life] += units
            state[fresh] -= units
        return 0.0

    return give_lives


def binomial(trials: int, chance: float) -> Reals:
    """The probabilities of 0, 1, ..., ``trials`` successes. An event can call it."""
    probabilities = np.zeros(trials + 1)
    probabilities[0] = 1
    for trial in range(1, trials + 1):
        for successes in range(trial, 0, -1):
            probabilities[successes] += chance * (probabilities[successes - 1] - probabilities[successes])
        probabilities[0] *= 1 - chance
    return probabilities
