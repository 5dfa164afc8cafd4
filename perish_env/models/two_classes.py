"""Two classes of demand, and a decision on how much to hold back for the more demanding one.

Urgent customers refuse units that are on their last day. Ordinary ones take any, oldest first, but none of the units
that are held back. Stock lasts three days, and an order arrives the next morning.
"""

from perish_env.common.compiled import Integers
from perish_env.model import Model
from perish_env.modelling.compiling import Chance
from perish_env.models.parts import poisson, take

OLDEST, MIDDLE, FRESH, ORDER, HELD_BACK = range(5)
URGENT_LOST, ORDINARY_LOST, WASTE = range(3)
MOST_ORDER = 10
HOLDING_COST = 0.1
SHORTAGE_COST = 5.0
WASTE_COST = 3.0
DEMAND = poisson(2, 20)  # Of each class.


def model(urgent_cost: float, urgent_come_first: bool, most_held_back: int, level: int, held_back: int = 0) -> Model:
    """``urgent_cost`` is that of a lost urgent sale. The last two arguments are those of the simple rule."""

    def decide(state: Integers, action: Integers) -> float:
        state[ORDER] = action[0]
        state[HELD_BACK] = action[1]
        return 0.0

    def serve_ordinary(state: Integers, chance: Chance) -> float:
        demand = chance.draw(DEMAND)
        on_offer = state[OLDEST] + max(state[MIDDLE] + state[FRESH] - state[HELD_BACK], 0)
        lost = demand - take(state, OLDEST, FRESH + 1, min(demand, on_offer))
        state[HELD_BACK] = 0
        chance.tallies[ORDINARY_LOST] += lost
        return SHORTAGE_COST * lost

    def serve_urgent(state: Integers, chance: Chance) -> float:
        demand = chance.draw(DEMAND)
        lost = demand - take(state, MIDDLE, FRESH + 1, demand)
        chance.tallies[URGENT_LOST] += lost
        return urgent_cost * lost

    def close(state: Integers, chance: Chance) -> float:
        cost = HOLDING_COST * state[:ORDER].sum() + WASTE_COST * state[OLDEST]
        chance.tallies[WASTE] += state[OLDEST]
        for entry in range(ORDER):
            state[entry] = state[entry + 1]
        state[ORDER] = 0
        return float(cost)

    def rule(state: Integers) -> list[int]:
        """Base stock on the units that urgent customers would take today, and a fixed number held back."""
        return [min(max(level - state[MIDDLE] - state[FRESH], 0), MOST_ORDER), held_back]

    classes = [serve_urgent, serve_ordinary] if urgent_come_first else [serve_ordinary, serve_urgent]
    return Model(
        decide,
        [*classes, close],
        start=[0] * 5,
        high=[MOST_ORDER] * 4 + [most_held_back],
        actions=[MOST_ORDER + 1, most_held_back + 1],
        tallies=["urgent_lost", "ordinary_lost", "waste"],
        rule=rule,
        real_limits=True,
    )


INSTANCES = {
    "two-classes-urgent-first": {"urgent_cost": 5, "urgent_come_first": True, "most_held_back": 0, "level": 11},
    "two-classes": {"urgent_cost": 25, "urgent_come_first": False, "most_held_back": 6, "level": 12, "held_back": 3},
}
