"""A proved lower bound on the optimal cost, for problems too large to solve."""

from perish_env import Problem
from perish_env.engine import budgets
from perish_env.exact.bounds import proved_bound


def lower_bound(problem: Problem) -> float:
    """A cash cost that no policy can average less than. It is the larger of two bounds.

    The first is that of Bu, Gong and Chao (2023), plus c × mean demand:

        min over S of  h·E(S − D)+ + (r − c)·E(D − S)+ + ((θ + c)/m)·E(S − D_1 − … − D_m)+.

    It is close where much expires and there is no lead time. The second is the optimum of the same problem where stock
    lasts, but may be thrown away at the cost of waste. It is close where little expires, and is left out where it would
    take more than a few seconds. The manual's page on bounds shows that both hold for every problem here.

    Args:
        problem: The problem.

    Returns:
        The bound, in money a period.

    Examples:
        >>> from evaluation import lower_bound
        >>> from perish_env import Problem
        >>> problem = Problem(lifetime=1, demand=[0.2, 0.3, 0.5], holding_cost=0, shortage_cost=10, waste_cost=5)
        >>> round(lower_bound(problem), 6)
        3.5
    """
    return proved_bound(problem, budgets.PROVED_BOUND)
