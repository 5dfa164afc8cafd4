"""Policies that know the value of a state, and how their values correct a simulation."""

import math
from collections.abc import Iterable
from typing import Literal, TypeAlias

from perish_env import Model, Problem, TooLargeError, UnsupportedError
from perish_env.engine import budgets, dynamics
from perish_env.engine.process import process_of
from perish_env.estimation.correction import Correction, Losses, LossesOfValues, ValueCorrection
from perish_env.exact.values import Values
from perish_env.problem import AnyProblem, check_alike, grid_of
from policies.capped_optimal import CappedOptimal
from policies.fitted.policy import CashValues, FittedValues
from policies.model_optimal import ModelOptimal
from policies.optimal import Optimal
from policies.solved import Solved

Valued: TypeAlias = FittedValues | Optimal | CappedOptimal | ModelOptimal
ValuesOption: TypeAlias = Valued | Literal[False] | None  # False is the plain mean, and None the default.


def check_values(values: object, problem: Problem) -> Valued:
    """Return ``values`` if it has values for the states of ``problem``. Its costs and demand may differ."""
    if not isinstance(values, Valued):
        raise TypeError(f"values must be a fitted FittedValues or Optimal, not {values!r:.60}")
    check_alike(values.problem, problem, "the policy given as values", "fit it to this problem")
    return values


def is_optimum(policy: object, problem: Problem, discount: float | None, horizon: int | None = None) -> bool:
    """Whether ``policy`` holds the solution of this very problem, by this criterion."""
    return isinstance(policy, Solved) and policy._is_optimal and policy._is_for(problem, discount, horizon)


def proved_bound_of(policy: object, problem: Problem, discount: float | None, horizon: int | None) -> float:
    """The lower bound on this problem's cost by this criterion that ``policy`` holds, or else minus infinity."""
    if isinstance(policy, Solved) and policy._is_for(problem, discount, horizon):
        return policy.bounds[0]
    return -math.inf


def losses_by(values: object, problem: Problem, discount: float | None) -> Losses | None:
    """What each order loses, if ``values`` is the optimum of this very problem and criterion, and can tell."""
    return values._losses() if isinstance(values, Solved) and is_optimum(values, problem, discount) else None


def best_values(policies: Iterable[object], problem: Problem, discount: float | None) -> Valued | None:
    """Of ``policies``, the one whose values suit ``problem`` best, if any was fitted to it."""
    valued = [policy for policy in policies if isinstance(policy, Valued) and policy.problem == problem]
    for policy in valued:
        if losses_by(policy, problem, discount):
            return policy
    fitted = [policy for policy in valued if isinstance(policy, FittedValues)]
    capped = next((policy for policy in valued if isinstance(policy, CappedOptimal)), None)
    return min(fitted, key=lambda policy: policy.check.get("average_cost", float("inf")), default=capped)


def corrections(values: Valued, problem: Problem, discount: float | None) -> list[Correction]:
    """The ways in which ``values`` can correct a cost on ``problem``, best first."""
    found: list[Correction] = []
    if losses := losses_by(values, problem, discount):
        found.append(losses)
    if dynamics.EXPECTATION_SUPPORT.covers(process_of(problem).features):
        found.append(value_correction(values, problem, discount))
    return found


def cash_values(policy: FittedValues) -> CashValues:
    """The policy's values in grid steps."""
    return policy._cash_values


def value_correction(values: Valued, problem: Problem, discount: float | None = None) -> ValueCorrection:
    """The correction that takes the values as they are, good or bad."""
    grid = grid_of(problem)
    if isinstance(values, Optimal | CappedOptimal):
        return ValueCorrection(grid, values._values_for_scoring().of_nearest, budgets.TABLE_VALUE, discount or 1.0)
    assert isinstance(values, FittedValues)
    return ValueCorrection(grid, cash_values(values).of_network, budgets.NETWORK_VALUE, discount or 1.0)


def optimal_losses(problem: AnyProblem, discount: float | None) -> Losses:
    """What each order loses, by a solve. One that is too large is refused at once."""
    if not isinstance(problem, Model):
        values = Values(grid_of(problem), discount or 1.0)
        try:
            values.check_size()
        except TooLargeError as error:
            raise TooLargeError(f"{error}; or give values=FittedValues.fit(problem)") from None
        return LossesOfValues(values)
    losses = Optimal.fit(problem, discount=discount)._losses()
    if losses is None:
        raise UnsupportedError("this model's optimum depends on the start, so its gap cannot be split: give a discount")
    return losses
