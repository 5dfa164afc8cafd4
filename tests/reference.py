"""A slow and obvious model, unit by unit, that shares no code with the library.

A ``Model`` is in grid steps, with explicit probabilities, so that it does not lean on the library's parsing.
"""

import itertools
import math
from dataclasses import dataclass

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from perish_env import ArrivalLife, Cycle, Problem, Regimes


@dataclass(frozen=True)
class Model:
    lifetime: int | None
    fifo: tuple  # probabilities, for each day
    lifo: tuple
    holding: float
    shortage: float
    waste: float
    purchase: float = 0
    fixed: float = 0
    lead_time: int = 0
    max_order: int | None = None
    max_position: int | None = None
    case_pack: int | None = None
    min_order: int | None = None
    order_days: tuple | None = None
    lives: tuple | None = None  # Chances, or a pair of intercepts and slopes.
    transitions: tuple | None = None  # Between the days, which are then regimes.

    @property
    def size(self):
        return 1 + self.lead_time if self.lifetime is None else self.lifetime + self.lead_time - 1

    @property
    def days(self):
        return len(self.fifo)

    def problem(self):
        def demand(days):
            if self.transitions is not None:
                return Regimes(days, self.transitions)
            return Cycle(days) if len(days) > 1 else days[0]

        if all(len(day) == 1 for day in self.lifo):
            streams = {"demand": demand(self.fifo)}
        elif all(len(day) == 1 for day in self.fifo):
            streams = {"demand": demand(self.lifo), "issuing": "lifo"}
        else:
            streams = {"demand": demand(self.fifo), "lifo_demand": demand(self.lifo)}
        return Problem(
            lifetime=self.lifetime,
            holding_cost=self.holding,
            shortage_cost=self.shortage,
            waste_cost=self.waste,
            purchase_cost=self.purchase,
            fixed_order_cost=self.fixed,
            lead_time=self.lead_time,
            max_order=self.max_order,
            max_position=self.max_position,
            case_pack=self.case_pack,
            min_order=self.min_order,
            order_days=self.order_days,
            arrival_life=ArrivalLife(*self.lives) if self.lives and isinstance(self.lives[0], tuple) else self.lives,
            **streams,
        )

    def allowed(self, state, order, day=0):
        if self.order_days is not None and not self.order_days[day]:
            return 0
        if self.max_order is not None:
            order = min(order, self.max_order)
        if self.max_position is not None:
            order = min(order, max(self.max_position - sum(state), 0))
        while order and (order % (self.case_pack or 1) or order < (self.min_order or 0)):
            order -= 1
        return order

    def period(self, state, wanted, fifo, lifo, day=0, lives=None):
        """The next state, and what happened."""
        order = self.allowed(state, int(wanted), day)
        queue = [*state, order]
        if self.lifetime is None:
            return self._lasting_period(queue, wanted, fifo + lifo)
        for life in lives or ():  # One for each unit that arrives.
            queue[self.lifetime - 1] -= 1
            queue[life - 1] += 1
        shelf = [life + 1 for life in range(self.lifetime) for _ in range(queue[life])]
        sold = [shelf.pop(0) for _ in range(fifo) if shelf] + [shelf.pop() for _ in range(lifo) if shelf]
        facts = {
            "order": order,
            "cut": float(order < wanted),
            "demand": fifo + lifo,
            "sales": len(sold),
            "lost_sales": fifo + lifo - len(sold),
            "waste": shelf.count(1),
            "ages": sum(self.lifetime - life for life in sold),
            "purchase_cost": self.purchase * order,
            "fixed_order_cost": self.fixed * (order > 0),
            "holding_cost": self.holding * len(shelf),
            "shortage_cost": self.shortage * (fifo + lifo - len(sold)),
            "waste_cost": self.waste * shelf.count(1),
        }
        facts["cost"] = sum(value for key, value in facts.items() if key.endswith("_cost"))
        return (*(shelf.count(life) for life in range(2, self.lifetime + 1)), *queue[self.lifetime :]), facts

    def _lasting_period(self, queue, wanted, demand):
        on_hand, delivery, *under_way = queue
        order = queue[-1]
        sales = min(on_hand + delivery, demand)
        left = on_hand + delivery - sales
        facts = {
            "order": order,
            "cut": float(order < wanted),
            "demand": demand,
            "sales": sales,
            "lost_sales": demand - sales,
            "waste": 0,
            "ages": left,  # By Little's law.
            "purchase_cost": self.purchase * order,
            "fixed_order_cost": self.fixed * (order > 0),
            "holding_cost": self.holding * left,
            "shortage_cost": self.shortage * (demand - sales),
            "waste_cost": 0,
        }
        facts["cost"] = sum(value for key, value in facts.items() if key.endswith("_cost"))
        return (left, *under_way), facts

    def tomorrows(self, day):
        """Each day that can follow, and its chance."""
        if self.transitions is None:
            return [((day + 1) % self.days, 1)]
        return [(other, chance) for other, chance in enumerate(self.transitions[day]) if chance]

    def deliveries(self, units):
        """Each way for so many units to have their lives, and its chance."""
        if self.lives is None:
            return [(None, 1)]
        chances = self.lives
        if isinstance(self.lives[0], tuple):
            odds = [1, *(math.exp(a + b * units) for a, b in zip(*self.lives, strict=True))]
            chances = [own / sum(odds) for own in odds]
        ways = []
        for lives in itertools.combinations_with_replacement(range(1, self.lifetime + 1), units):
            orderings = math.factorial(units) / math.prod(math.factorial(lives.count(life)) for life in set(lives))
            ways.append((lives, orderings * math.prod(chances[life - 1] for life in lives)))
        return ways

    def discounted(self, rule, discount, start):
        """The expected discounted cost from ``start``, a pair of state and day."""
        found, moves, costs = [start], {}, []
        for row, (state, day) in enumerate(found):
            outcomes = list(self.outcomes(state, day, rule(state, day)))
            costs.append(sum(chance * facts["cost"] for chance, _, facts in outcomes))
            for chance, following, _ in outcomes:
                found += [following] * (following not in found)
                moves[row, found.index(following)] = moves.get((row, found.index(following)), 0) + chance
        matrix = np.eye(len(found))
        for pair, chance in moves.items():
            matrix[pair] -= discount * chance
        return np.linalg.solve(matrix, costs)[0]

    def discounted_optimum(self, largest, discount):
        """The least discounted cost from each (state, day), with orders up to ``largest``."""
        index, owners, _, costs, moves = self._decisions(largest)
        values, firsts = np.zeros(len(index)), np.flatnonzero(np.diff(owners, prepend=-1))
        for _ in range(round(-30 / math.log(discount))):
            values = np.minimum.reduceat(costs + discount * (moves @ values), firsts)
        return dict(zip(index, values, strict=True))

    def over_a_horizon(self, rule, horizon):
        """The mean of each of ``period``'s facts over the first periods, under ``rule(state, day, period)``."""
        shares, means = {((0,) * self.size, 0): 1}, {}
        for period in range(horizon):
            now, shares = shares, {}
            for (state, day), share in now.items():
                for chance, following, facts in self.outcomes(state, day, rule(state, day, period)):
                    shares[following] = shares.get(following, 0) + share * chance
                    for key, value in facts.items():
                        means[key] = means.get(key, 0) + share * chance * value / horizon
        return means

    def optimum_over_a_horizon(self, largest, horizon):
        """The least total cost of so many periods from each (state, day), with orders up to ``largest``."""
        index, owners, _, costs, moves = self._decisions(largest)
        values, firsts = np.zeros(len(index)), np.flatnonzero(np.diff(owners, prepend=-1))
        for _ in range(horizon):
            values = np.minimum.reduceat(costs + moves @ values, firsts)
        return dict(zip(index, values, strict=True))

    def outcomes(self, state, day, order):
        ways = self.deliveries([*state, self.allowed(state, int(order), day)][(self.lifetime or 1) - 1])
        for (fifo, p), (lifo, q) in itertools.product(enumerate(self.fifo[day]), enumerate(self.lifo[day])):
            for lives, chance in ways:
                if p * q * chance > 0:
                    following, facts = self.period(state, order, fifo, lifo, day, lives)
                    for tomorrow, its_chance in self.tomorrows(day):
                        yield p * q * chance * its_chance, (following, tomorrow), facts

    def occupancy(self, rule):
        """The long-run share of each (state, day) from an empty shelf, under ``rule(state, day)``."""
        index = {((0,) * self.size, 0): 0}
        found, edges = list(index), []
        for state, day in found:
            for chance, following, _ in self.outcomes(state, day, rule(state, day)):
                if following not in index:
                    index[following] = len(found)
                    found.append(following)
                edges.append((index[state, day], index[following], chance))
        matrix = np.eye(len(found))  # Staying put half the time removes periodicity and keeps the limit.
        for source, target, chance in edges:
            matrix[source, target] += chance
        for _ in range(80):
            matrix /= matrix.sum(axis=1, keepdims=True)
            matrix = matrix @ matrix
        return dict(zip(found, matrix[0], strict=True))

    def long_run(self, rule):
        """The long-run mean of each of ``period``'s facts."""
        means = {}
        for (state, day), share in self.occupancy(rule).items():
            for chance, _, facts in self.outcomes(state, day, rule(state, day)):
                for key, value in facts.items():
                    means[key] = means.get(key, 0) + share * chance * value
        return means

    def _decisions(self, largest):
        """Every state with entries up to ``largest``, and each order's state, cost and transitions."""
        entries = itertools.product(range(largest + 1), repeat=self.size)
        # Where one entry can hold several orders, it is the position that stays within `largest`.
        piles_up = self.lives is not None or self.lifetime is None
        if piles_up:
            entries = [state for state in entries if sum(state) <= largest]
        index = {key: n for n, key in enumerate(itertools.product(entries, range(self.days)))}
        owners, orders, costs, edges = [], [], [], []
        for state, day in index:
            for order in sorted(
                {self.allowed(state, wanted, day) for wanted in range(largest + 1 - sum(state) * piles_up)}
            ):
                outcomes = list(self.outcomes(state, day, order))
                edges += [(chance, len(costs), index[following]) for chance, following, _ in outcomes]
                costs.append(sum(chance * facts["cost"] for chance, _, facts in outcomes))
                owners.append(index[state, day])
                orders.append(order)
        chances, rows, columns = zip(*edges, strict=True)
        moves = sparse.csr_array((chances, (rows, columns)), shape=(len(costs), len(index)))
        return index, np.array(owners), orders, np.array(costs), moves

    def optimum(self, largest):
        """The least average cost with orders up to ``largest``, by linear programming."""
        _, owners, _, costs, moves = self._decisions(largest)
        leaving = sparse.csr_array((np.ones(owners.size), (np.arange(owners.size), owners)), shape=moves.shape)
        balance = sparse.vstack([(leaving - moves).T, np.ones((1, owners.size))])
        return linprog(costs, A_eq=balance, b_eq=np.eye(1, balance.shape[0], balance.shape[0] - 1)[0]).fun

    def regrets(self, largest):
        """For each (state, day, order), what it costs in all over the best order there."""
        index, owners, orders, costs, moves = self._decisions(largest)
        values, firsts = np.zeros(len(index)), np.flatnonzero(np.diff(owners, prepend=-1))
        for _ in range(3000):
            totals = costs + moves @ values
            best = np.minimum.reduceat(totals, firsts)
            values = (values + best - best[0]) / 2
        keys = list(index)
        return {
            (*keys[owner], order): total - best[owner]
            for owner, order, total in zip(owners, orders, totals, strict=True)
        }
