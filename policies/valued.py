"""Policies that know the value of a state, and how their values correct a simulation."""

from collections.abc import Iterable
from typing import Literal, TypeAlias

from perish_env import Problem
from perish_env.engine import budgets, dynamics
from perish_env.estimation.correction import Correction, OptimalLosses, ValueCorrection
from perish_env.problem import check_alike, grid_of
from policies.capped_optimal import CappedOptimal
from policies.fitted.cash import CashValues
from policies.fitted.policy import FittedValues
from policies.optimal import Optimal

Valued: TypeAlias = FittedValues | Optimal | CappedOptimal
ValuesOption: TypeAlias = Valued | Literal[False] | None  # False is the plain mean, and None the default.


def check_values(values: object, problem: Problem) -> Valued:
    """Return ``values`` if it has values for the states of ``problem``. Its costs and demand may differ."""
    if not isinstance(values, Valued):
        raise TypeError(f"values must be a fitted FittedValues or Optimal, not {values!r:.60}")
    check_alike(values.problem, problem, "the policy given as values", "fit it to this problem")
    return values


def is_optimum(policy: object, problem: Problem, discount: float | None) -> bool:
    """Whether ``policy`` holds the solution of this very problem, by this criterion."""
    if not isinstance(policy, Optimal):
        return False
    return policy.converged and policy.problem == problem and policy.discount == discount


def best_values(policies: Iterable[object], problem: Problem, discount: float | None) -> Valued | None:
    """Of ``policies``, the one whose values suit ``problem`` best, if any was fitted to it."""
    valued = [policy for policy in policies if isinstance(policy, Valued) and policy.problem == problem]
    for policy in valued:
        if is_optimum(policy, problem, discount):
            return policy
    fitted = [policy for policy in valued if isinstance(policy, FittedValues)]
    capped = next((policy for policy in valued if isinstance(policy, CappedOptimal)), None)
    return min(fitted, key=lambda policy: policy.check.get("average_cost", float("inf")), default=capped)


def corrections(values: Valued, problem: Problem, discount: float | None) -> list[Correction]:
    """The ways in which ``values`` can correct a cost on ``problem``, best first."""
    found: list[Correction] = []
    if isinstance(values, Optimal) and is_optimum(values, problem, discount):
        found.append(OptimalLosses(values._solution, values._values_for_scoring()))
    if dynamics.EXPECTATION_SUPPORT.covers(grid_of(problem).features):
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
    return ValueCorrection(grid, cash_values(values).of_network, budgets.NETWORK_VALUE, discount or 1.0)
