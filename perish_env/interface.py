"""What the single and vector environments share: their problem, spaces, actions and starting state."""

from typing import Any

import numpy as np
from gymnasium import spaces
from numpy.typing import ArrayLike

from perish_env import dynamics
from perish_env.caps import largest_action
from perish_env.common.compiled import Integers, Reals
from perish_env.errors import truth, unknown
from perish_env.instances import instance
from perish_env.problem import Problem, grid_of

DEFAULT_PROBLEM: dict[str, Any] = {
    "lifetime": 3,
    "demand": "poisson(10)",
    "holding_cost": 1,
    "shortage_cost": 10,
    "waste_cost": 5,
}
RENDER_MODES = ["ansi", "rgb_array"]


def resolve(problem: Problem | str | None, keywords: dict[str, Any]) -> Problem:
    """The given, named or default problem, with ``keywords`` changed."""
    if problem is None:
        return Problem(**DEFAULT_PROBLEM | keywords)
    problem = instance(problem) if isinstance(problem, str) else problem
    grid_of(problem)
    return problem.replace(**keywords) if keywords else problem


def check_render_mode(mode: str | None) -> str | None:
    """Return ``mode`` if the environments have it."""
    if mode is not None and mode not in RENDER_MODES:
        raise ValueError(unknown("render_mode", mode, RENDER_MODES))
    return mode


class Interface:
    """The spaces of one copy of the environment, and the meaning of their elements."""

    def __init__(self, problem: Problem, continuous: bool, expected_reward: bool = False) -> None:
        self.grid = grid = grid_of(problem)
        dynamics.SUPPORT.check(grid.features, "the environment")
        self.continuous = truth("continuous", continuous)
        self.expected_reward = truth("expected_reward", expected_reward)
        self.problem = problem
        self.largest_order = largest_action(grid)
        high = grid.observe(np.full((1, grid.size), self.largest_order, np.int64), grid.days - 1)[0]
        # Gymnasium warns of a Box with equal bounds, which the single zero of an empty state would give.
        self.observation_space = spaces.Box(np.zeros_like(high), high if high.any() else high + 1)
        self.action_space: spaces.Space[Any] = (
            spaces.Box(-1, 1, (1,), np.float32) if continuous else spaces.Discrete(self.largest_order + 1)
        )

    def to_orders(self, actions: ArrayLike, count: int) -> Integers:
        """The order, in grid steps, of each of ``count`` actions."""
        values = self.checked(actions, count, self.largest_order)
        return np.rint((values + 1) * (self.largest_order / 2)).astype(np.int64) if self.continuous else values

    def checked(self, actions: ArrayLike, count: int, largest: int) -> np.ndarray:
        """``count`` actions as floats from −1 to 1 if continuous, and otherwise as integers from 0 to ``largest``."""
        values = np.asarray(actions)
        if values.size == count and values.dtype.kind in "iuf":
            values = values.ravel()
            low, high = np.minimum.reduce(values), np.maximum.reduce(values)
            if self.continuous and low >= -1 and high <= 1:
                return values.astype(float)
            if not self.continuous and low >= 0 and high <= largest:
                whole = values.astype(np.int64, copy=False)
                if values.dtype.kind != "f" or (whole == values).all():
                    return whole
        each = "one number" if count == 1 else f"{count} numbers"
        wanted = (
            f"{each} from -1 to 1: clip it first"
            if self.continuous
            else f"{each}, whole and from 0 to {largest}; the problem's max_order sets the largest order"
        )
        raise ValueError(f"action {actions!r:.60} is outside the action space. It must be {wanted}")

    def to_actions(self, orders: Integers) -> np.ndarray:
        """The actions that place these orders."""
        if (orders > self.largest_order).any():
            raise ValueError(
                f"an order of {self.grid.to_units(orders.max()):g} is beyond the action space, which ends at "
                f"{self.grid.to_units(self.largest_order):g}: give the problem a larger max_order"
            )
        return (orders[:, None] * 2 / self.largest_order - 1).astype(np.float32) if self.continuous else orders

    def expected_rewards(self, stock: Integers, orders: Integers, day: int) -> Reals:
        """Minus the expected cost of the coming period, for each row of stock and its order."""
        grid, states = self.grid, np.ascontiguousarray(stock[:, :-1])
        return -grid.expect(states, grid.clip_orders(states, orders), np.full(len(states), day, np.int64)) @ grid.prices

    def read_history(self, history: ArrayLike) -> Integers:
        """Recorded demand as rows of FIFO and LIFO demand."""
        if self.expected_reward:
            raise ValueError("expected_reward is the mean under the demand model: leave it off to replay a history")
        steps, mixed = self.grid.to_steps(history, "history"), self.problem.lifo_demand is not None
        if not steps.size or steps.shape[1:] != ((2,) if mixed else ()) or not steps.ndim:
            each = "a pair (demand, lifo_demand)" if mixed else "one quantity"
            raise ValueError(f"history must have {each} for each period, not shape {steps.shape}")
        if mixed:
            return steps
        demands = np.zeros((len(steps), 2), np.int64)
        demands[:, dynamics.FIFO if self.problem.issuing == "fifo" else dynamics.LIFO] = steps
        return demands

    def start(self, options: dict[str, Any] | None) -> tuple[Integers, int]:
        """The state, with its spare slot, and the day that ``reset``'s options ask for."""
        options = options or {}
        for key in options:
            if key not in ("stock", "day"):
                raise ValueError(unknown("reset option", key, ["stock", "day"]))
        stock = np.zeros((1, self.grid.size + 1), np.int64)
        if "stock" in options:
            stock[:, :-1] = self.grid.to_states([options["stock"]], "stock")
        if stock.max() > self.largest_order:
            raise ValueError(
                f"stock {options['stock']!r} is outside the observation space, whose entries end at "
                f"{self.grid.to_units(self.largest_order):g}: give the problem a larger max_order"
            )
        return stock, int(self.grid.to_days(options.get("day", 0), 1)[0])
