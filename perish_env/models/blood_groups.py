"""Platelets of eight blood groups, as in Farrington's bloodbank_marl. It is far too large to solve.

Units last up to three days and come at once, some with less life. Requests come one at a time, and each gets a
compatible unit or is lost. The ranks below are those of that benchmark, and are no clinical guidance.
"""

from collections.abc import Sequence

import numpy as np

from perish_env.common.compiled import Integers
from perish_env.model import Model
from perish_env.modelling.compiling import Chance
from perish_env.models.parts import poisson

GROUPS = 8  # O−, O+, A−, A+, B−, B+, AB−, AB+.
AGES = 3  # Entry AGES × group + k holds the units with k + 1 days of life.
WEEKDAY = GROUPS * AGES
REQUESTS, LOST, ORDERED, WASTE = range(4)
MOST_ORDER = 8
PATIENTS = np.array([0.07, 0.38, 0.06, 0.34, 0.02, 0.09, 0.01, 0.03])
LIVES = np.array([0.3, 0.2, 0.5])
DEMAND = np.array([poisson(mean, 25) for mean in (4.7, 4.7, 4.9, 4.7, 5.1, 3.4, 3.6)])
# For each patient, the groups that they can take, from the best.
RANKED = np.array(
    [
        [0, 4, 2, -1, -1, -1],
        [1, 0, 5, 4, 3, 2],
        [2, 6, 4, 0, 3, 7],
        [3, 2, 7, 6, 5, 4],
        [4, 6, 2, 0, 5, 7],
        [5, 4, 7, 6, 3, 2],
        [6, 2, 4, 0, 7, 3],
        [7, 6, 3, 2, 5, 4],
    ]
)


def model(issuing: str, most_substitution_cost: float, levels: Sequence[int]) -> Model:
    """``issuing`` is "exact", "priority" or "oldest-compatible". The simple rule orders each group up to its level."""
    ranks = 1 if issuing == "exact" else RANKED.shape[1]
    by_age_first = issuing == "oldest-compatible"

    def order(state: Integers, action: Integers) -> float:
        for group in range(GROUPS):
            state[AGES * group + AGES - 1] = action[group]
        fixed = 225 if action.any() else 0
        return float(650 * action.sum() + fixed)

    def deliver(state: Integers, chance: Chance) -> float:
        for group in range(GROUPS):
            fresh = AGES * group + AGES - 1
            for _ in range(state[fresh]):
                state[fresh] -= 1
                state[AGES * group + chance.draw(LIVES)] += 1
                chance.tallies[ORDERED] += 1
        return 0.0

    def issue(state: Integers, patient: int) -> int:
        """Take a unit, and return its rank, or −1 if there is none."""
        for choice in range(ranks * AGES):
            if by_age_first:
                age, rank = divmod(choice, ranks)
            else:
                rank, age = divmod(choice, AGES)
            group = RANKED[patient, rank]
            if group >= 0 and state[AGES * group + age] > 0:
                state[AGES * group + age] -= 1
                return rank
        return -1

    def serve(state: Integers, chance: Chance) -> float:
        cost = 0.0
        for _ in range(chance.draw(DEMAND[state[WEEKDAY]])):
            rank = issue(state, chance.draw(PATIENTS))
            chance.tallies[REQUESTS] += 1
            if rank < 0:
                chance.tallies[LOST] += 1
                cost += 3250
            else:
                cost += rank * most_substitution_cost / GROUPS
        return cost

    def close(state: Integers, chance: Chance) -> float:
        cost = 0.0
        for oldest in range(0, WEEKDAY, AGES):
            cost += 650 * state[oldest] + 130 * (state[oldest + 1] + state[oldest + 2])
            chance.tallies[WASTE] += state[oldest]
            state[oldest] = state[oldest + 1]
            state[oldest + 1] = state[oldest + 2]
            state[oldest + 2] = 0
        state[WEEKDAY] = (state[WEEKDAY] + 1) % 7
        return cost

    def base_stock(state: Integers) -> Integers:
        return np.asarray(np.maximum(levels - state[:WEEKDAY].reshape(GROUPS, AGES).sum(axis=1), 0))

    return Model(
        order,
        [deliver, serve, close],
        start=[0] * (WEEKDAY + 1),
        high=[AGES * MOST_ORDER] * WEEKDAY + [6],
        actions=[MOST_ORDER + 1] * GROUPS,
        tallies=["requests", "lost", "ordered", "waste"],
        rule=base_stock,
    )


# The levels are the benchmark's own.
INSTANCES = {
    f"blood-{issuing}-{cost}": {"issuing": issuing, "most_substitution_cost": cost, "levels": levels}
    for issuing, cost, levels in [
        ("exact", 3250, (1, 3, 1, 3, 0, 1, 0, 0)),
        ("priority", 3250, (1, 2, 1, 3, 1, 0, 0, 0)),
        ("priority", 650, (2, 0, 1, 3, 0, 1, 0, 0)),
        ("oldest-compatible", 3250, (1, 2, 2, 2, 0, 1, 0, 0)),
        ("oldest-compatible", 650, (2, 0, 2, 2, 0, 1, 0, 0)),
    ]
}
