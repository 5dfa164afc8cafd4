"""Ordering, and marking down the units that are on their last day. The customers are those of Gioia's PerishableDCM.

They come one at a time. Each has a taste from Beta(2, 3), and buys the age in stock with the highest positive
taste × quality − price. An order arrives the next morning, and a unit costs half the price.
"""

import itertools
from collections.abc import Sequence

import numpy as np

from perish_env.common.compiled import Integers, Reals
from perish_env.model import Model
from perish_env.modelling.compiling import Chance
from perish_env.models.parts import poisson

ALL_CUTS = (0, 0.05, 0.1, 0.15, 0.25, 0.35)
MEAN_CUSTOMERS = 5
MOST_CUSTOMERS = 16
MOST_ORDER = 8
SALES, WASTE = range(2)


def choices(qualities: Reals, prices: Reals, in_stock: Sequence[bool]) -> Reals:
    """The chance that a customer buys each age, and then that of no sale. Choices change only where two lines cross."""
    slopes = np.append(qualities, 0)
    intercepts = np.append(np.where(in_stock, -prices, -np.inf), 0)
    offered = itertools.combinations(np.flatnonzero(np.isfinite(intercepts)), 2)
    crossings = [(intercepts[other] - intercepts[one]) / (slopes[one] - slopes[other]) for one, other in offered]
    tastes = np.unique(np.clip([0, 1, *crossings], 0, 1))
    chosen = np.argmax(np.outer((tastes[:-1] + tastes[1:]) / 2, slopes) + intercepts, axis=1)
    shares = np.diff(6 * tastes**2 - 8 * tastes**3 + 3 * tastes**4)
    return np.asarray(np.bincount(chosen, shares, slopes.size), float)


def model(
    qualities: Sequence[float], price: float, cuts: Sequence[float], level: float, weight: float, depth: int = 0
) -> Model:
    """``qualities`` differ, and are oldest first. The last three arguments are those of the simple rule."""
    ages = len(qualities)
    # These entries follow the stock.
    ordered = ages
    cut = ages + 1
    visits = ages + 2  # It holds −1 once all have come.
    prices = np.array([[price * (1 - share), *[price] * (ages - 1)] for share in cuts])
    shelves = [in_stock[::-1] for in_stock in itertools.product([False, True], repeat=ages)]
    buys = np.array([[choices(np.array(qualities), by_age, shelf) for shelf in shelves] for by_age in prices])
    at_least = np.cumsum(poisson(MEAN_CUSTOMERS, MOST_CUSTOMERS)[::-1])[::-1]
    another_comes = at_least[1:] / at_least[:-1]

    def decide(state: Integers, action: Integers) -> float:
        state[ordered] = action[0]
        state[cut] = action[1]
        return float(price / 2 * action[0])

    def customer(state: Integers, chance: Chance) -> float:
        if state[visits] < 0 or chance.draw((another_comes[state[visits]], 1 - another_comes[state[visits]])) == 1:
            state[visits] = -1
            return 0.0
        state[visits] += 1
        shelf = 0
        for age in range(ages):
            if state[age] > 0:
                shelf += 1 << age
        bought = chance.draw(buys[state[cut], shelf])
        if bought == ages:
            return 0.0
        state[bought] -= 1
        chance.tallies[SALES] += 1
        return -float(prices[state[cut], bought])

    def close(state: Integers, chance: Chance) -> float:
        chance.tallies[WASTE] += state[0]
        for age in range(ages):
            state[age] = state[age + 1]
        state[ordered] = state[cut] = state[visits] = 0
        return 0.0

    def rule(state: Integers) -> list[int]:
        """Order a level less a share of the stock that lasts, and always cut by as much."""
        return [min(max(round(level - weight * state[1:ages].sum()), 0), MOST_ORDER), depth]

    return Model(
        decide,
        [customer] * MOST_CUSTOMERS + [close],
        start=[0] * (ages + 3),
        low=[0] * (ages + 2) + [-1],
        high=[MOST_ORDER] * (ages + 1) + [len(cuts) - 1, MOST_CUSTOMERS],
        actions=[MOST_ORDER + 1, len(cuts)],
        tallies=["sales", "waste"],
        rule=rule,
        real_limits=True,
    )


_TWO_DAYS = {"qualities": (18, 20), "price": 4}
_THREE_DAYS = {"qualities": (23, 23.5, 24), "price": 6}
INSTANCES = {
    "markdown-m2-no-cut": {**_TWO_DAYS, "cuts": (0,), "level": 6, "weight": 0.375},
    "markdown-m2": {**_TWO_DAYS, "cuts": ALL_CUTS, "level": 6.75, "weight": 0.645, "depth": 3},
    "markdown-m3-no-cut": {**_THREE_DAYS, "cuts": (0,), "level": 7.125, "weight": 0.867},
    "markdown-m3": {**_THREE_DAYS, "cuts": ALL_CUTS, "level": 6.688, "weight": 0.617, "depth": 2},
}
