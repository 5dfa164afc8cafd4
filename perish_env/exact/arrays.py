"""The model as arrays, for other solvers."""

from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from perish_env.common.compiled import Integers, Reals
from perish_env.errors import TooLargeError, checked_discount
from perish_env.exact.solve import space_for
from perish_env.exact.values import SUPPORT, most_demands, outcomes
from perish_env.problem import Problem, grid_of

MAX_TRANSITIONS = 50_000_000

if TYPE_CHECKING:
    from scipy.sparse import csr_matrix


class ModelArrays(NamedTuple):
    """A row for each pair of a state and an allowed order, as in QuantEcon's ``DiscreteDP``.

    Attributes:
        states, days: Each state, in real units, and its day. The first is the empty shelf on day 0. Where nothing
            expires, today's delivery is counted as on hand.
        rewards: For each pair, minus the period's expected cash cost.
        transitions: A SciPy sparse matrix, by pair and next state.
        state_indices, action_indices: Each pair's state, and its action k, which orders k × ``step``.
    """

    states: Reals
    days: Integers
    rewards: Reals
    transitions: "csr_matrix"
    state_indices: Integers
    action_indices: Integers


def model_arrays(problem: Problem, *, discount: float | None = None) -> ModelArrays:
    """The states and orders of the exact solver: all that an optimal policy can use, from an empty shelf.

    Pass them on as ``DiscreteDP(m.rewards, m.transitions, beta, m.state_indices, m.action_indices)``.

    Args:
        problem: The problem.
        discount: The ``beta`` that they will be solved with. Under a discount, larger orders can be worth placing.

    Returns:
        The states, and the rewards in money and the transitions of each pair of state and order.

    Raises:
        TooLargeError: Past 50 million triples of state, order and demand.

    Examples:
        >>> from perish_env import Problem, model_arrays
        >>> problem = Problem(lifetime=1, demand=[0.2, 0.3, 0.5], holding_cost=0, shortage_cost=10, waste_cost=5)
        >>> model_arrays(problem).rewards.round(6).tolist()
        [-13.0, -6.0, -3.5]
    """
    from scipy import sparse

    grid = grid_of(problem, "model_arrays")
    SUPPORT.check(grid.features, "model_arrays")
    space = space_for(grid, discount=checked_discount(discount) or 1.0)
    if space.state_actions * grid.days * most_demands(grid) > MAX_TRANSITIONS:
        raise TooLargeError(
            f"the model has over {MAX_TRANSITIONS:,} triples of state, order and demand: use a larger step, a shorter "
            "lifetime or lead_time, or set max_order or max_position"
        )
    states = np.tile(space.all_states(), (grid.days, 1))
    days = np.arange(grid.days, dtype=np.int64).repeat(space.states)
    counts = np.minimum(space.largest_entry, space.largest_position - states.sum(axis=1)) + 1
    owners = np.arange(len(states), dtype=np.int64).repeat(counts)
    orders = np.arange(owners.size, dtype=np.int64) - (counts.cumsum() - counts)[owners]
    is_allowed = grid.clip_orders(states[owners], orders, days[owners]) == orders
    owners = owners[is_allowed]
    orders = orders[is_allowed]
    blocks = []
    for part in outcomes(grid, states[owners], orders, days[owners]):
        rows = np.arange(part.rows.size).repeat(part.chances.size)
        columns = part.days * space.states + space.ranks(part.states)
        chances = np.tile(part.chances, part.rows.size)
        blocks.append(sparse.csr_matrix((chances, (rows, columns)), shape=(part.rows.size, len(states))))
    rewards = -grid.expect(states[owners], orders, days[owners]) @ grid.prices
    return ModelArrays(grid.to_units(states), days, rewards, sparse.vstack(blocks, format="csr"), owners, orders)
