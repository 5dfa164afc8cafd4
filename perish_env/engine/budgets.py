"""How much work each default may take. These figures decide results: exact or simulated, and over how many periods.

Work is in nanoseconds of a nominal machine. It is estimated from sizes and never read from a clock, so that a
result does not depend on the speed or the load of the real one. This file has what several modules share.
"""

SECOND = 1e9

# What an order takes.
LOOK_UP = 20
CALL_FROM_PYTHON = 5_000
SLOW_ORDER = 50_000  # Past this, the fewest periods outlast a simulated trial.
# What the value of a state takes.
NETWORK_VALUE = 150
TABLE_VALUE = 60

# Scoring one policy.
SIMULATED_SCORE = 2 * SECOND
MAX_STATES = 20_000_000
_FEWEST_STATES = 2_000
_STATE = 2_000  # Finding one state of a chain and its share of the time, less the order.
_PERIODS = (1_000_000, 200_000, 100_000, 20_000, 10_000)
_FEWEST_PERIODS = 4_000
SHORT_RUN = 1_000  # Periods, for a compiled rule whose fewest periods would pass _LONG_SCORE.
_LONG_SCORE = 8 * SECOND
_LARGEST_STATE_IN_A_SHORT_RUN = 12  # A batch must outlast the system's memory twice, or the interval is too narrow.
DEFAULT_ROW = 16 * SECOND  # Past this, a comparison leaves out a row that nobody asked for.

# The cap on orders, for a solve or a search, and the lower bound, for a note.
DEMAND_SUMS = 4 * SECOND
# The bound without expiry: when it is asked for, and for a note.
PROVED_BOUND = 3 * SECOND
BOUND_FOR_A_NOTE = 0.3 * SECOND
USUAL_SWEEPS = 50


def followed(branches: int) -> float:
    """Of a period's possible demands, many lead to one state: the more there are, the more of them."""
    return float(branches**0.7)


def correction(branches: int, value: float, size: int) -> float:
    """A period of a corrected mean."""
    return 300 + (3 + followed(branches)) * (value + 20 + 3 * size)


def affordable_states(effort: float, known_states: int, budget: float) -> int:
    """How many states an exact evaluation may reach before simulation is the better choice."""
    return int(min(max(budget / (_STATE + effort), known_states, _FEWEST_STATES), MAX_STATES))


def affordable_periods(effort: float, budget: float) -> int:
    """A million periods, or a round number fewer for a rule so slow that they would take too long."""
    for periods in _PERIODS:
        if periods <= budget / effort:
            return periods
    return _FEWEST_PERIODS


def needs_a_short_run(effort: float, size: int) -> bool:
    """Whether a compiled rule is scored over SHORT_RUN periods."""
    return _FEWEST_PERIODS * effort > _LONG_SCORE and size <= _LARGEST_STATE_IN_A_SHORT_RUN


def simulation(periods: int, effort: float, size: int) -> float:
    """A run with its burn-in."""
    return (periods + burn_in(periods, size)) * (effort + 25 + 2 * size)


def burn_in(periods: int, size: int) -> int:
    """The periods that a simulation runs before it counts."""
    return max(min(periods // 10, 10_000), 20 * (size + 1))
