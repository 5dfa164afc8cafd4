"""A quick proof that a rule's Markov chain is too large, which spares building it.

The probe follows the rule depth first, with a few random demands in each state, and marks a bit for the hash of each
state that it meets. All those states are in the chain, and a shared bit only hides one. So the marks never outnumber
the chain's states, and the probe can save time but change no result.
"""

import numpy as np

from perish_env.engine import budgets, dynamics
from perish_env.engine.grid import Grid
from perish_env.engine.ordering import Ordering
from perish_env.engine.simulation import Start

_DRAWS_A_DAY = 1_021  # A prime, so that states do not keep meeting the same few demands together.
_STACK_ENTRIES = 250_000


def is_worthwhile(grid: Grid, ordering: Ordering, most_states: int) -> bool:
    """Whether the probe can run this rule, and in a small part of the time that its chain would take."""
    if ordering.kernel is None or ordering.states or grid.life_law is not None:
        return False
    return ordering.effort <= budgets.PROBED_ORDER and most_states <= budgets.PROBED_STATES


def states_found(grid: Grid, ordering: Ordering, start: Start, enough: int) -> int:
    """A lower bound on the states that a compiled rule reaches. The search ends once it has found ``enough``."""
    assert ordering.kernel is not None
    days = np.arange(grid.days, dtype=np.int64).repeat(_DRAWS_A_DAY)
    demands = grid.draw_for(np.random.default_rng(0), days).reshape(grid.days, _DRAWS_A_DAY, dynamics.COLUMNS)
    stack = np.empty((_STACK_ENTRIES // (grid.size + 1), grid.size + 1), np.int64)
    stack[:1] = np.column_stack(start.as_rows(grid))
    marks = np.zeros(2 ** enough.bit_length(), np.uint8)
    room = np.empty((2, grid.size + 1), np.int64)
    rules = grid.packed_settings, grid.order_days
    return dynamics.count_states(*ordering.kernel.arguments(), stack, demands, *rules, marks, room, enough)
