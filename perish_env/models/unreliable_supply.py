"""Deliveries that fail, and stock that spoils early: our own problem, with two events added."""

from typing import Any

from perish_env.common.compiled import Integers
from perish_env.model import Model
from perish_env.modelling.compiling import Chance
from perish_env.models.parts import binomials
from perish_env.problem import Problem

OLDER, NEWER, DELIVERY = range(3)  # The morning's state.
WASTE = 2
MOST_ORDER = 10
WASTE_COST = 3


def model(level: int, arrives: float = 1.0, fails: float = 0.0, spoils: tuple[float, float] = (0, 0)) -> Model:
    """A shelf with a lifetime of 3 and a lead time of 1. ``level`` is the simple rule's.

    A delivery ``fails`` as a whole with one chance, and otherwise each of its units ``arrives`` with another.
    Overnight, each older and each newer leftover ``spoils`` with its own.
    """
    costs: dict[str, Any] = {"holding_cost": 0.1, "shortage_cost": 5, "waste_cost": WASTE_COST}
    shelf = Model.of(Problem(lifetime=3, lead_time=1, demand="poisson(4)", max_order=MOST_ORDER, **costs))
    delivered = (1 - fails) * binomials(MOST_ORDER, arrives)
    delivered[:, 0] += fails
    older_spoiled, newer_spoiled = (binomials(MOST_ORDER, chance) for chance in spoils)

    def spoil(state: Integers, chance: Chance) -> float:
        older = chance.draw(older_spoiled[state[OLDER]])
        newer = chance.draw(newer_spoiled[state[NEWER]])
        state[OLDER] -= older
        state[NEWER] -= newer
        chance.tallies[WASTE] += older + newer
        return WASTE_COST * (older + newer)

    def deliver(state: Integers, chance: Chance) -> float:
        state[DELIVERY] = chance.draw(delivered[state[DELIVERY]])
        return 0.0

    def base_stock(state: Integers) -> int:
        return min(max(level - int(state.sum()), 0), MOST_ORDER)

    return shelf.replace(events=[*shelf.events, spoil, deliver], rule=base_stock)


INSTANCES = {
    "supply-reliable": {"level": 12},
    "supply-short": {"level": 13, "arrives": 0.9},
    "supply-fails": {"level": 13, "fails": 0.05},
    "supply-spoils": {"level": 11, "spoils": (0.2, 0.1)},
    "supply-all": {"level": 12, "arrives": 0.9, "fails": 0.05, "spoils": (0.2, 0.1)},
}
