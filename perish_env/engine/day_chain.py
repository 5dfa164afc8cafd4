"""Which day follows which. A day is a place in a cycle, or a regime: either way, a state of a Markov chain.

A *lap* is what the solver and the exact evaluator take at once, as a list of stages. In a cycle it is the whole cycle,
with one day in each stage. Among regimes it is one period, whose single stage holds every regime.
"""

import functools
from bisect import bisect_right
from functools import cached_property

import numpy as np

from perish_env.common.compiled import Integers, Reals
from perish_env.demand import Cycle, Regimes, closed_parts
from perish_env.engine.keywords import Keywords
from perish_env.errors import UnsupportedError


class DayChain:
    """The days, and the chances of tomorrow's.

    Attributes:
        transitions: P, by today and tomorrow.
        is_cycle: Whether the days come in their order, for certain.
        stages, lap: The days of each stage of a lap, and its length in periods.
        cumulative: P, added up along each row.
        successors, chances: For each day, those that can follow it. Rows are padded with no chance.
    """

    def __init__(self, transitions: Reals) -> None:
        self.transitions = transitions / transitions.sum(axis=1, keepdims=True)
        self.count = count = len(transitions)
        self.is_cycle = np.array_equal(self.transitions, _in_turn(count))
        self.stages = [[day] for day in range(count)] if self.is_cycle else [list(range(count))]
        self.lap = len(self.stages)
        is_possible = self.transitions > 0
        width = int(is_possible.sum(axis=1).max())
        self.successors = np.argsort(~is_possible, axis=1, kind="stable")[:, :width].astype(np.int64)
        self.chances = np.take_along_axis(self.transitions, self.successors, axis=1)
        totals = np.cumsum(self.transitions, axis=1)
        self.cumulative = totals / totals[:, -1:]

    @staticmethod
    @functools.lru_cache(maxsize=16)
    def cycle(days: int) -> "DayChain":
        """The chain of a cycle."""
        return DayChain(_in_turn(days))

    def after(self, day: int, uniform: float) -> int:
        """Tomorrow, at a uniform number in [0, 1). A cycle ignores that."""
        if self.is_cycle:
            return (day + 1) % self.count
        return bisect_right(self.cumulative[day].data, uniform)

    def periods_into_lap(self, days: Integers, first_day: int) -> Integers:
        """When each of ``days`` comes, in a lap that starts on ``first_day``."""
        return (days - first_day) % self.lap

    @cached_property
    def later_chances(self) -> Reals:
        """For each of ``successors``, the chance of those after it."""
        later = np.zeros_like(self.chances)
        later[:, :-1] = np.cumsum(self.chances[:, :0:-1], axis=1)[:, ::-1]
        return later

    @cached_property
    def shares(self) -> Reals:
        """π, the long-run share of each day. It is zero for a regime that is left for good."""
        if self.is_cycle:
            return np.full(self.count, 1 / self.count)
        (lasting,) = closed_parts(self.transitions)
        balance = _leaving(self.transitions[np.ix_(lasting, lasting)]).T
        balance[-1] = 1  # One equation follows from the others, so the sum of the shares takes its place.
        shares = np.zeros(self.count)
        shares[lasting] = np.linalg.solve(balance, np.eye(len(lasting))[-1])
        return np.maximum(shares, 0)

    @cached_property
    def memory(self) -> float:
        """About how many periods today's regime bears on later ones. A cycle has none that a whole lap leaves."""
        if self.is_cycle:
            return 0.0
        rates = np.sort(np.abs(np.linalg.eigvals(_leaving(self.transitions))))
        return 1 / max(float(rates[1]), 1e-300)

    def mean(self, by_day: Reals) -> float:
        """The long-run mean of a figure that each day has."""
        return float(by_day.sum() / self.count if self.is_cycle else self.shares @ by_day)

    def ahead(self, by_day: Reals, periods: int) -> Reals:
        """For each day, the expectation of that figure so many periods later."""
        if self.is_cycle:
            return np.roll(by_day, -periods)
        return np.asarray(np.linalg.matrix_power(self.transitions, periods) @ by_day)

    def totals(self, by_day: Reals, discount: float = 1.0) -> Reals:
        """From each day on, the discounted sum of that figure: k = r + γ·P·k.

        Without a discount, it sums the excess over the long-run mean, and day 0's total is taken as zero.
        """
        if discount < 1:
            return np.asarray(np.linalg.solve(np.eye(self.count) - discount * self.transitions, by_day), float)
        equations = _leaving(self.transitions)
        equations[:, 0] = 1  # Day 0's total is known, so the mean takes its place among the unknowns.
        totals = np.asarray(np.linalg.solve(equations, by_day), float)
        totals[0] = 0
        return totals

    def weights_of_a_lap(self, discount: float) -> Reals:
        """What a lap's cost counts for, by the day that it starts on: in the average, or in the sum from day 0."""
        if self.is_cycle:
            return np.array([1 / self.lap if discount == 1 else 1 / (1 - discount**self.lap)])
        if discount == 1:
            return self.shares
        return np.asarray(np.linalg.inv(np.eye(self.count) - discount * self.transitions)[0], float)


def chain_of_regimes(problem: Keywords) -> DayChain | None:
    """That of the problem's regimes, unless it has none or they come in turn, as the days of a cycle do.

    A state has one place for a day or a regime, so all that varies must follow the same chain.
    """
    streams = [demand for demand in (problem.demand, problem.lifo_demand) if demand is not None]
    varying = [demand for demand in streams if isinstance(demand, Cycle | Regimes) and len(demand) > 1]
    chains = [DayChain(np.array(demand.transitions)) for demand in varying if isinstance(demand, Regimes)]
    if all(chain.is_cycle for chain in chains):
        return None
    if problem.order_days is not None and not all(problem.order_days):
        raise UnsupportedError("order_days does not go with Regimes of demand, since a regime has no weekday")
    if len(chains) < len(varying) or not np.array_equal(chains[0].transitions, chains[-1].transitions):
        raise UnsupportedError(
            "beside Regimes of demand, the other of demand and lifo_demand must be one distribution, or Regimes with "
            "the same transitions, and no Cycle"
        )
    return chains[0]


def _in_turn(days: int) -> Reals:
    return np.roll(np.eye(days), 1, axis=1)


def _leaving(transitions: Reals) -> Reals:
    """I − P. Its diagonal is added up from the chances of leaving, which stays accurate where those are tiny."""
    moves = transitions - np.diag(np.diag(transitions))
    return np.asarray(np.diag(moves.sum(axis=1)) - moves)
