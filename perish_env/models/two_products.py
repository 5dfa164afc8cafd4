"""Two products with substitution (Hendrix et al., 2019).

Both last two days, arrive the morning after their order, and are sold oldest first. A unit costs 0.5 and sells for 1.
A customer who finds none of B tries A with probability one half.
"""

import numpy as np

from perish_env.common.compiled import Integers, Reals
from perish_env.model import Model
from perish_env.modelling.compiling import Chance
from perish_env.models.parts import binomials, poisson, take

OLD_A, NEW_A, OLD_B, NEW_B, ORDER_A, ORDER_B, EMPTIED_AT = range(7)
SALES, WASTE = range(2)
MOST_DEMAND = 40  # For B. Any more counts as this.


def _sales(demand: Reals, most_stock: int) -> Reals:
    """For each stock, the probabilities of the sales. They have fewer outcomes for the solver than demand has."""
    units = np.arange(demand.size)
    return np.array([np.bincount(np.minimum(units, stock), demand, most_stock + 1) for stock in range(most_stock + 1)])


def model(means: tuple[float, float], most_orders: tuple[int, int], levels: tuple[int, int]) -> Model:
    """Each argument is for A and for B. ``levels`` are those of the simple rule."""
    most_a, most_b = most_orders
    demand_b = poisson(means[1], MOST_DEMAND)
    unmet = np.array([np.pad(demand_b[stock:], (0, stock)) / demand_b[stock:].sum() for stock in range(2 * most_b + 1)])
    sales_a = _sales(poisson(means[0], 2 * most_a), 2 * most_a)
    sales_b = _sales(demand_b, 2 * most_b)
    substitutes = np.array([_sales(demand, 2 * most_a) for demand in unmet @ binomials(MOST_DEMAND, 0.5)])

    def order(state: Integers, action: Integers) -> float:
        state[ORDER_A] = action[0]
        state[ORDER_B] = action[1]
        return 0.5 * float(action[0] + action[1])

    def sell_b(state: Integers, chance: Chance) -> float:
        stock = state[OLD_B] + state[NEW_B]
        sold = take(state, OLD_B, NEW_B + 1, chance.draw(sales_b[stock]))
        chance.tallies[SALES] += sold
        chance.tallies[WASTE] += state[OLD_B]
        state[OLD_B] = 0
        state[EMPTIED_AT] = stock if sold == stock else -1
        return -1.0 * sold

    def substitute(state: Integers, chance: Chance) -> float:
        if state[EMPTIED_AT] < 0:
            return 0.0
        stock = state[OLD_A] + state[NEW_A]
        sold = take(state, OLD_A, NEW_A + 1, chance.draw(substitutes[state[EMPTIED_AT], stock]))
        chance.tallies[SALES] += sold
        state[EMPTIED_AT] = -1
        return -1.0 * sold

    def sell_a_and_close(state: Integers, chance: Chance) -> float:
        sold = take(state, OLD_A, NEW_A + 1, chance.draw(sales_a[state[OLD_A] + state[NEW_A]]))
        chance.tallies[SALES] += sold
        chance.tallies[WASTE] += state[OLD_A]
        for old, ordered in ((OLD_A, ORDER_A), (OLD_B, ORDER_B)):
            state[old] = state[old + 1]
            state[old + 1] = state[ordered]
            state[ordered] = 0
        return -1.0 * sold

    def rule(state: Integers) -> list[int]:
        """Base stock on the units that can still be there tomorrow, for each product by itself."""
        left_a = max(state[NEW_A] - max(round(means[0]) - state[OLD_A], 0), 0)
        left_b = max(state[NEW_B] - max(round(means[1]) - state[OLD_B], 0), 0)
        return [min(max(levels[0] - left_a, 0), most_a), min(max(levels[1] - left_b, 0), most_b)]

    return Model(
        order,
        [sell_b, substitute, sell_a_and_close],
        start=[0, 0, 0, 0, 0, 0, -1],
        low=[0, 0, 0, 0, 0, 0, -1],
        high=[most_a, most_a, most_b, most_b, most_a, most_b, 2 * most_b],
        actions=[most_a + 1, most_b + 1],
        tallies=["sales", "waste"],
        rule=rule,
        real_limits=True,
    )


INSTANCES = {
    "two-products-5-5": {"means": (5, 5), "most_orders": (10, 10), "levels": (8, 7)},
    "two-products-7-3": {"means": (7, 3), "most_orders": (14, 6), "levels": (11, 4)},
}
