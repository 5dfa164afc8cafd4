"""A trained agent as plain arrays, so that it runs and is stored without torch.

Its coding says how it sees the problem and what its actions mean, and its feed-forward network lies between the two.
"""

import dataclasses
import functools
from collections.abc import Callable
from dataclasses import InitVar, dataclass
from typing import Any, Self

import numpy as np
from gymnasium import spaces
from scipy import special

from perish_env import Problem
from perish_env.common.compiled import Integers, Reals
from perish_env.engine.dynamics import ORDERED
from perish_env.engine.simulator import Simulator
from perish_env.errors import UnsupportedError, real_number, truth
from perish_env.problem import grid_of
from perish_env.spaces.interface import Discrete, Interface
from policies.base import Policy, check_fits, is_built_in
from policies.base_stock import BaseStock
from policies.heuristic import externality_policy

_SAMPLED_PERIODS = 3_000
ORDER_DEVIATIONS = 4  # A scaled action reaches this many standard deviations of demand from the usual order.
CORRECTION_DEVIATIONS = 1
PROBLEMS_KEPT = 1_024  # With their fits, for an environment that changes among them.

# A network is a list of layers, each a name and its arguments. The names are part of the file format.
Layers = list[list[Any]]
_OPERATIONS: dict[str, Callable[..., Reals]] = {
    "linear": lambda x, weight, bias: x @ weight + bias,
    "standardise": lambda x, mean, deviation: (x - mean) / deviation,
    "clip": np.clip,
    "tanh": np.tanh,
    "sigmoid": special.expit,
    "leaky_relu": lambda x, slope: np.where(x > 0, x, slope * x),
    "elu": lambda x, alpha: np.where(x > 0, x, alpha * np.expm1(np.minimum(x, 0))),
    "silu": lambda x: x * special.expit(x),
    "gelu": lambda x: x * special.ndtr(x),
}
_ROWS_AT_ONCE = 4096


@dataclass(frozen=True, eq=False)
class Coding:
    """Observation → the agent's input, and the agent's action → order.

    Attributes:
        problem: The problem.
        continuous: Whether actions are a ``Box(-1, 1)`` over ``low`` to ``high``, or count up from ``low``.
        low, high: The range of an action, in grid steps. The order is that plus ``base``'s, kept within the
            environment's action space.
        base: The policy whose order is corrected, in residual mode.
        centre, spread: If scaled, the state enters as (state − centre)/spread, and the day as one-hot.
        cost_centre, cost_spread: The agent's reward is (cost_centre − cost)/cost_spread.
    """

    problem: Problem
    continuous: bool
    low: float
    high: float
    base: Policy | None = None
    centre: Reals | None = None
    spread: float = 1.0
    cost_centre: float = 0.0
    cost_spread: float = 1.0
    largest_order: InitVar[int | None] = None  # The environment's, where that was made for another problem.

    def __post_init__(self, largest_order: int | None) -> None:
        real_number("high", self.high, real_number("low", self.low))
        real_number("spread", self.spread, 1e-300)
        if self.centre is not None and self.centre.shape != (self.problem.state_size,):
            raise ValueError("the scaling does not match the problem's states")
        if self.base is not None:
            if not is_built_in(self.base):
                raise TypeError(f"the residual mode corrects a built-in policy, not {self.base!r:.60}")
            check_fits(self.base.problem, self.problem, "the corrected policy")
        object.__setattr__(self, "_interface", Interface(self.problem, self.continuous, largest_order=largest_order))

    @classmethod
    def make(cls, problem: Problem, continuous: bool, scale: bool = False, base: Policy | None = None) -> Self:
        """The coding for these helps. Scales come from a short run of the best base stock."""
        grid = grid_of(problem)
        largest_order = Interface(problem, continuous).largest_order
        mass = np.average(grid.demand.mass, axis=0, weights=None if grid.chain.is_cycle else grid.chain.shares)
        deviation = max(float(np.sqrt(mass @ (np.arange(mass.size) - grid.average_demand) ** 2)), 1.0)
        low = 0.0
        high = float(largest_order)
        scales = {}
        if truth("scale", scale):
            states, orders, costs = _sample_run(problem)
            scales = {
                "centre": grid.to_units(states.mean(axis=0)),
                "spread": grid.to_units(deviation),
                "cost_centre": float(costs.mean()),
                "cost_spread": float(costs.std()) or float(np.abs(grid.prices).max()) or 1.0,
            }
            # A fixed cost makes orders lumpy, unlike base stock's.
            if continuous and not grid.fixed:
                low, high = (float(orders.mean()) + sign * ORDER_DEVIATIONS * deviation for sign in (-1, 1))
        if base is not None:
            high = max(float(np.ceil(CORRECTION_DEVIATIONS * deviation)), 2.0)
            low = -high
        return cls(problem, continuous, low, high, base, **scales)

    @property
    def is_for_one_problem(self) -> bool:
        """Whether the order of an action was fitted to the problem."""
        return self.base is not None or (self.continuous and self.centre is not None)

    def for_problem(self, problem: Problem, refits_the_base: bool) -> Self:
        """The same spaces and scale of observations and rewards, with actions that suit another problem."""
        changes: dict[str, Any] = {"problem": problem, "largest_order": self.interface.largest_order}
        if self.base is not None and not refits_the_base and not _has_the_same_demand(problem, self.problem):
            raise UnsupportedError(
                "with_helps corrects a policy that was fitted to other demand than the environment has now: use "
                "residual=True, which follows a change, or make another environment"
            )
        if self.is_for_one_problem:
            base = externality_for(problem) if refits_the_base else self.base
            changes["base"] = base
            if self.continuous:
                changes["low"], changes["high"] = _range_of_actions(problem, self.centre is not None, base)
        return dataclasses.replace(self, **changes)

    @property
    def interface(self) -> Interface:
        """The spaces of the environment underneath."""
        interface: Interface = self.__dict__["_interface"]
        return interface

    @property
    def observation_space(self) -> spaces.Box:
        """The agent's observations."""
        space = self.interface.observation_space
        if self.centre is None:
            return space
        low, high = self.encode(np.array([space.low, space.high]))
        low[self.centre.size :] = 0
        high[self.centre.size :] = 1
        return spaces.Box(low, high)

    @property
    def action_space(self) -> spaces.Space[Any]:
        """The agent's actions."""
        return self.interface.action_space if self.continuous else Discrete(round(self.high - self.low) + 1)

    def encode(self, observations: np.ndarray) -> np.ndarray:
        """The agent's input for rows of the environment's observations."""
        if self.centre is None or not self.centre.size + self.interface.grid.days > 1:
            return observations
        scaled = (observations[:, : self.centre.size] - self.centre) / self.spread
        days = self.interface.grid.days
        if days > 1:
            scaled = np.hstack([scaled, observations[:, -1:] == np.arange(days)])
        return scaled.astype(np.float32)

    def orders(self, actions: np.ndarray, states: Integers, days: Integers) -> Integers:
        """The order, in grid steps, of an action in each state."""
        steps = self.low + ((actions + 1.0) * ((self.high - self.low) / 2) if self.continuous else actions)
        if self.base is not None:
            steps = steps + self.base._ordering().orders(states, days)
        return np.minimum(np.maximum(np.rint(steps), 0), self.interface.largest_order).astype(np.int64)


def _has_the_same_demand(problem: Problem, other: Problem) -> bool:
    return (problem.demand, problem.lifo_demand) == (other.demand, other.lifo_demand)


@functools.lru_cache(maxsize=PROBLEMS_KEPT)
def externality_for(problem: Problem) -> Policy:
    """The policy that the residual mode corrects."""
    return externality_policy(problem)


@functools.lru_cache(maxsize=PROBLEMS_KEPT)
def _range_of_actions(problem: Problem, scale: bool, base: Policy | None) -> tuple[float, float]:
    fitted = Coding.make(problem, True, scale and base is None, base)
    return fitted.low, fitted.high


def check_own_actions(problem: Problem, largest_order: float, method: str) -> None:
    """Refuse an environment whose actions are those of another problem, which it had before."""
    interface = Interface(problem, False)
    if interface.grid.to_units(interface.largest_order) != largest_order:
        raise UnsupportedError(
            f"{method} needs the problem's own action space, and this one ends at {largest_order:g}: give every "
            "problem that max_order, or score the agent with policies.Agent"
        )


def _sample_run(problem: Problem) -> tuple[Reals, Reals, Reals]:
    """States and orders in grid steps, and costs, period by period."""
    grid = grid_of(problem)
    run = Simulator(grid, BaseStock.fit(problem)._ordering())
    states = []
    tallies = []
    for demand in run.draw(_SAMPLED_PERIODS):
        tallies.append(run.advance(demand[None]))
        states.append(run.stock[0, :-1].copy())
    return np.array(states, float), np.array(tallies, float)[:, ORDERED], np.array(tallies) @ grid.prices


def forward(layers: Layers, inputs: np.ndarray) -> Reals:
    """The outputs for rows of inputs. Double precision keeps an order from depending on its batch."""
    outputs = []
    for first in range(0, max(len(inputs), 1), _ROWS_AT_ONCE):
        values = inputs[first : first + _ROWS_AT_ONCE].astype(float)
        for name, *arguments in layers:
            values = _OPERATIONS[name](values, *arguments)
        outputs.append(values)
    return np.concatenate(outputs)


def check_layers(layers: Layers, inputs: int, outputs: int) -> None:
    """Refuse layers that do not lead from ``inputs`` numbers to ``outputs`` finite ones."""
    counts = {"clip": 2, "tanh": 0, "sigmoid": 0}  # NumPy would take a further argument as a place to write.
    if any(len(arguments) != counts.get(name, len(arguments)) for name, *arguments in layers):
        raise ValueError("a layer of the network has the wrong number of arguments")
    result = forward(layers, np.zeros((2, inputs)))
    if result.shape != (2, outputs) or not np.isfinite(result).all():
        raise ValueError(f"the network must give {outputs} finite outputs: it has diverged, or is for another problem")
