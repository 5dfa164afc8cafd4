"""``with_helps`` where no one demand can set the scales: for a ``Family``, and under ``hide_demand``.

A member whose parameters are in view has scales of its own, from those alone, and so has a problem that was never seen.
Where demand is hidden, all share one unit: the family's mean demand, or without a family, a part of the largest order.
"""

import math
from typing import Any

import gymnasium
import numpy as np
from gymnasium.vector import VectorEnv
from numpy.typing import ArrayLike

from perish_env import TooLargeError
from perish_env.common.compiled import Integers, Reals
from perish_env.errors import UnsupportedError
from perish_env.hidden_demand import SalesView
from perish_env.spaces.interface import Discrete, Info, Interface
from perish_env.spaces.views import View, Viewed, ViewedVector
from perish_env.unwrapped import allowed, by_copy, copies_by_problem, interface_of, states_and_days
from policies.agents.layers import Env, layers_of
from policies.learned.coding import CORRECTION_DEVIATIONS, ORDER_DEVIATIONS, PROBLEMS_KEPT, externality_for

_UNITS_IN_THE_LARGEST_ORDER = 4
_WIDEST = 1e30
_MEAN, _DEVIATION, _HAS_FIXED_COST, _COST_UNIT, _PURCHASE, _PRICE = range(6)
_PERIODS, _SALES, _SQUARES, _SOLD_OUT, _TOTALS = range(5)


def sales_view_of(env: Env) -> SalesView | None:
    """That of ``hide_demand``, if it is among the wrappers."""
    views = [layer.view for layer in layers_of(env) if isinstance(layer, Viewed | ViewedVector)]
    return next((view for view in views if isinstance(view, SalesView)), None)


def _scales(interface: Interface) -> Reals:
    """In grid steps. The unit of cost is near a newsvendor's, who pays for waste over a whole life."""
    grid = interface.grid
    deviation = max(float(grid.demand.deviations.mean()), 1.0)
    cost = deviation * math.sqrt(abs(grid.underage) * (grid.holding + grid.overage / grid.ages)) + grid.fixed / 2
    prices = grid.settings.purchase, grid.settings.shortage
    return np.array([max(grid.average_demand, 1), deviation, grid.fixed > 0, cost or 1.0, *prices])


class _HelpedView(View):
    def __init__(self, env: Env, scale: bool, residual: bool, memory: bool) -> None:
        super().__init__(env, "with_helps")
        self._interface = interface = interface_of(self.inner)
        sales_view = sales_view_of(env)
        below = sales_view or interface
        self._is_hidden = sales_view is not None
        self._is_scaled = scale
        self._is_residual = residual
        self._has_memory = memory
        self._check(env, below.observation_space)

        members = [_scales(interface.with_problem(member)) for member in interface.family or ()]
        self._unit = interface.largest_order / _UNITS_IN_THE_LARGEST_ORDER
        if members:
            self._unit = float(np.mean([scales[_MEAN] for scales in members]))
        if residual and not interface.continuous:
            widest = max(scales[_DEVIATION] for scales in members)
            self._most_correction = max(math.ceil(CORRECTION_DEVIATIONS * widest), 2)
            self.action_space = Discrete(2 * self._most_correction + 1)
        self._names = np.array(below.entry_names)
        self._centre, self._spread = self._moments_of_the_parameters()
        self._totals = np.zeros((*np.shape(by_copy(self.inner, _scales))[:-1], _TOTALS))
        shape = self.first(np.zeros((*self._totals.shape[:-1], self._names.size), np.float32), True).shape[-1:]
        self.observation_space = gymnasium.spaces.Box(-_WIDEST, _WIDEST, shape)
        if not (scale or memory):
            self.observation_space = below.observation_space

    def _check(self, env: Env, space_below: gymnasium.spaces.Box) -> None:
        space = env.single_observation_space if isinstance(env, VectorEnv) else env.observation_space
        if (space, self.action_space) != (space_below, self._interface.action_space):
            raise ValueError("with_helps must come before any wrapper that changes observations or actions")
        if self._is_residual and self._is_hidden:
            raise UnsupportedError("the policy that residual corrects knows demand, so it does not go with hide_demand")
        if self._is_residual and len(self._interface.family or ()) > PROBLEMS_KEPT:
            raise TooLargeError(f"residual fits a policy to each member, and takes a family of up to {PROBLEMS_KEPT:,}")

    def _moments_of_the_parameters(self) -> tuple[Reals, Reals]:
        """For each entry, the centre and the spread over the members. Any that is no parameter has 0 and 1."""
        centre = np.zeros(self._names.size)
        spread = np.ones(self._names.size)
        if family := self._interface.family:
            is_shown = np.isin(family.parameter_names, self._names)
            parameters = np.array([family.parameters(member)[is_shown] for member in family])
            is_parameter = np.isin(self._names, family.parameter_names)
            centre[is_parameter] = parameters.mean(axis=0)
            if_constant = np.maximum(np.abs(parameters[0]), 1)
            spread[is_parameter] = np.where(np.ptp(parameters, axis=0) > 0, parameters.std(axis=0), if_constant)
        return centre, spread

    def _shown(self, observations: np.ndarray, scales: Reals) -> np.ndarray:
        grid = self._interface.grid
        unit = 1.0
        parts = [observations]
        if self._is_scaled:
            unit = grid.to_units(self._unit if self._is_hidden else scales[..., _MEAN, None])
            is_quantity = (self._names == "stock") | (self._names == "sales")
            is_day = self._names == "day"
            scaled = np.where(is_quantity, observations / unit - 0.5, (observations - self._centre) / self._spread)
            parts = [scaled[..., ~is_day]]
            if is_day.any():
                parts.append(observations[..., is_day] == np.arange(grid.days))
        if self._has_memory:
            parts.append(self._summary(unit))
        return np.concatenate(parts, axis=-1, dtype=np.float32)

    def _summary(self, unit: float) -> Reals:
        """Of the n periods that had stock: the mean and deviation of sales, the share sold out, and 1/√(n + 1)."""
        periods = self._totals[..., _PERIODS]
        means = self._totals / np.maximum(periods, 1)[..., None]
        deviation = np.sqrt(np.maximum(means[..., _SQUARES] - means[..., _SALES] ** 2, 0))
        return np.stack([means[..., _SALES] / unit, deviation / unit, means[..., _SOLD_OUT], (periods + 1) ** -0.5], -1)

    def first(self, observations: np.ndarray, restarted: ArrayLike) -> np.ndarray:
        self._totals[np.asarray(restarted)] = 0
        return self._shown(observations, by_copy(self.inner, _scales))

    def later(self, observations: np.ndarray, period: Info) -> np.ndarray:
        if self._has_memory:
            sales = np.asarray(period["sales"])
            sold_out = observations[..., -1]
            had_stock = (sales > 0) | (sold_out == 0)
            self._totals += np.stack([had_stock, sales, sales**2, had_stock * sold_out], axis=-1)
        return self._shown(observations, self._scales)

    def inner_actions(self, actions: ArrayLike) -> ArrayLike:
        interface = self._interface
        self._scales = by_copy(self.inner, _scales)  # A vector's step may end by drawing other problems.
        if not self._is_residual and (self._is_hidden or not (self._is_scaled and interface.continuous)):
            return actions
        scales = np.atleast_2d(self._scales)
        if interface.continuous:
            steps = self._continuous_orders(interface.checked(actions, len(scales), 0), scales)
        else:
            most = self._most_correction
            steps = interface.checked(actions, len(scales), 2 * most) - most + self._base_orders()
        inner_actions = interface.to_actions(self._within_the_space(steps))
        return inner_actions if isinstance(self.inner, VectorEnv) else inner_actions[0]

    def _continuous_orders(self, actions: Reals, scales: Reals) -> Reals:
        deviations = scales[:, _DEVIATION]
        if self._is_residual:
            return self._base_orders() + actions * np.maximum(np.ceil(CORRECTION_DEVIATIONS * deviations), 2)
        around_the_mean = scales[:, _MEAN] + actions * ORDER_DEVIATIONS * deviations
        # A fixed cost makes orders lumpy.
        return np.where(scales[:, _HAS_FIXED_COST], (actions + 1) / 2 * self._interface.largest_order, around_the_mean)

    def _within_the_space(self, steps: np.ndarray) -> Integers:
        return np.clip(np.rint(steps), 0, self._interface.largest_order).astype(np.int64)

    def _base_orders(self) -> Integers:
        states, days = states_and_days(self.inner)
        orders = np.empty(len(days), np.int64)
        for problem, rows in copies_by_problem(self.inner):
            own_states = np.ascontiguousarray(states[rows, : problem.state_size])
            orders[rows] = externality_for(problem)._ordering().orders(own_states, days[rows])
        return orders

    def rewards(self, rewards: Any, period: Info) -> Any:
        scales = self._scales
        if not self._is_scaled:
            return rewards
        if self._is_hidden:
            margin = scales[..., _PRICE] - scales[..., _PURCHASE]
            return (rewards / self._unit - margin) / np.where(scales[..., _PRICE] > 0, scales[..., _PRICE], 1)
        return (rewards + scales[..., _PURCHASE] * scales[..., _MEAN]) / scales[..., _COST_UNIT] + 1

    def masks(self) -> np.ndarray:
        if not self._is_residual or self._interface.continuous:
            return super().masks()
        corrections = np.arange(-self._most_correction, self._most_correction + 1)
        masks = allowed(self.inner, self._within_the_space(self._base_orders()[:, None] + corrections))
        return masks if isinstance(self.inner, VectorEnv) else masks[0]


class HelpedFamily(Viewed):
    """One environment."""

    def __init__(self, env: Env, scale: bool, residual: bool, memory: bool) -> None:
        super().__init__(env, _HelpedView(env, scale, residual, memory), scale=scale, residual=residual, memory=memory)


class HelpedFamilyVector(ViewedVector):
    """A native vector environment."""

    def __init__(self, env: Env, scale: bool, residual: bool, memory: bool) -> None:
        super().__init__(env, _HelpedView(env, scale, residual, memory))
