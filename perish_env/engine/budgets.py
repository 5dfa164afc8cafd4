"""How much work each default may take. These figures decide results: exact or simulated, and over how many periods.

Work is in nanoseconds of a nominal machine. It is estimated from sizes and never read from a clock, so that a
result does not depend on the speed or the load of the real one.
"""

import math

SECOND = 1e9

# What an order takes.
LOOK_UP = 20
FIXED_LEVEL = 30  # Equation 15, where its level cannot depend on the stock.
USERS_RULE = 4_000
AGENT = 60_000  # Through its wrappers.
AGENT_IN_A_BATCH = 20_000
CALL_FROM_PYTHON = 5_000
CALL_OF_A_NETWORK = 60_000
CALL_OF_A_SEARCH = 300_000
SLOW_ORDER = 50_000  # Past this, the fewest periods outlast a simulated trial.
BALANCING_FACTOR = 3  # Balancing, against equation 15.

# What the value of a state takes.
NETWORK_VALUE = 150
TABLE_VALUE = 60

# Scoring one policy.
EXACT_SCORE = 2 * SECOND
SIMULATED_SCORE = 2 * SECOND
DISCOUNTED_RUNS = 120 * SECOND  # The most for the fewest runs that give an interval.
PRECISE_SCORE = 120 * SECOND  # The most for reaching a precision, unless the periods are given.
FIRST_PRECISE_RUN = 10_000  # Periods.
REGRET = 6 * SECOND  # A simulation that also finds the best order of fitted values in every period.
MAX_STATES = 20_000_000
_FEWEST_STATES = 2_000
STATES_BEFORE_A_PROBE = 10_000  # A chain with so many is probed, to see if it is too large.
PROBED_STATES = 2_000_000  # The most that a probe looks for. It cannot be interrupted.
PROBED_ORDER = 1_000  # The most that an order of a probed rule may take.
_STATE = 2_000  # Finding one state of a chain and its share of the time, less the order.
_PERIODS = (1_000_000, 200_000, 100_000, 20_000, 10_000)
_FEWEST_PERIODS = 4_000
SHORT_RUN = 1_000  # Periods, for a compiled rule whose fewest periods would pass _LONG_SCORE.
_LONG_SCORE = 8 * SECOND
_LARGEST_STATE_IN_A_SHORT_RUN = 12  # A batch must outlast the system's memory twice, or the interval is too narrow.
DEFAULT_ROW = 16 * SECOND  # Past this, a comparison leaves out a row that nobody asked for.
FIRST_ORDERS = 3 * SECOND  # The same, for each day's order on an empty shelf, which every fit finds several times.
LONG_RUN_DISTRIBUTION = 4  # Times the budget for finding a chain's states.

# Trying one value of a rule's parameters.
ROUGH_TRIAL = 0.002 * SECOND
SCREENING_TRIAL = 0.01 * SECOND
SIMULATED_TRIAL = 0.2 * SECOND
EXACT_TRIAL = 0.5 * SECOND

# All the trials of one fit.
SEARCH = 15 * SECOND

# The cap on orders, for a solve or a search, and the lower bound, for a note.
DEMAND_SUMS = 4 * SECOND

# Rollout, and the optimum where nobody asked for it.
ROLLOUT_ORDER = 0.01 * SECOND
ROLLOUT_TABLE = 5 * SECOND
ROLLOUT_TABLE_STATES = 1_000_000
ROLLOUT_QUICK_BASE = 400
WIDER_SOLVE_PAIRS = 1_000_000_000
BACKTEST_SOLVE_PAIRS = 100_000_000

# The bound without expiry: when it is asked for, and for a note.
PROVED_BOUND = 3 * SECOND
BOUND_FOR_A_NOTE = 0.3 * SECOND
USUAL_SWEEPS = 50

# The optimum in a comparison, by the work of one sweep. A quick solve is made at once. A bearable one is made unless
# a capped solve is proved close.
QUICK_SOLVE = 0.4 * SECOND
BEARABLE_SOLVE = 10 * SECOND
# All the capped solves together. Those that may be proved close get more, since they spare a fit of FittedValues.
# Where the full solve is possible, they take no more than a share of one of its sweeps.
CAPPED_SOLVES = 15 * SECOND
PROMISING_CAPPED_SOLVES = 50 * SECOND
FIRST_CAPPED_SHARE = 0.6  # Of that, for the first solve.
SHARE_FOR_CAPS = 0.5
# Of the usual work for the other rows, where a capped optimum is proved close.
TUNING_BESIDE_CAPS = 0.1
SCORING_BESIDE_CAPS = 0.05

HINDSIGHT_SEARCH = 15 * SECOND  # The most for the widest beam.
HINDSIGHT_FIT = 40 * SECOND  # The most for a fit that is longer than the default.
EXHAUSTIVE_HINDSIGHT_PAIRS = 5_000  # Of state and order. With no more, every one is tried.

DEFAULT_FIT = 60 * SECOND  # The most for a FittedValues that nobody asked for.
FITTED_GUIDE = 100_000  # The most that an order of FittedValues' quick rule may take.
FITTED_GUIDE_SHARE = 0.05  # Of the usual work for tuning that rule, which only shows the network where to start.

# A backtest has many items, and its fitted demand is rough. So tuning and predicting get a share of the usual work.
BACKTEST_SHARE = 0.1
BACKTEST_BASELINE_SHARE = 0.3  # Base stock's simulations keep their full length, and only its largest chains give way.
# With a fill rate, each fixed policy is fitted up to so many times, each with a smaller share.
BACKTEST_FITS = 7
BACKTEST_TARGET_SHARE = 0.01

# Periods of scenarios, for each trial of one order's search, and of tuning base stock.
SCENARIO_SEARCH_PERIODS = 8_192
SCENARIO_TUNING_PERIODS = 16_384
FEWEST_SCENARIOS = 32
# For tuning w_ex on scenarios. A run ends early once its states times its scenarios reach the work, and is then made
# with fewer scenarios.
SCENARIOS_FOR_W_EX = (1_024, 256)
PERIODS_FOR_W_EX = 16_384
WORK_FOR_W_EX = 384_000


def convolution(first: int, second: int) -> float:
    """Adding two demands with so many grid points: directly, or by Fourier transform where that is quicker."""
    return 20_000 + min(first * second / 4, 5e6 + 250 * (first + second))


def sweep(pairs: int, states: int, has_lifo: bool) -> int:
    """A sweep of the solver, over all days."""
    return (pairs + 8 * states) * (5 if has_lifo else 1)


def pooled_sweep(pairs: int, states: int, width: int, days: int) -> int:
    """A sweep without expiry, where demand has ``width`` grid points."""
    return days * (30_000 + pairs + states * width // 8)


def level_rule(size: int) -> float:
    """An order of base stock or (s, S), in a state of ``size`` entries."""
    return 20 + size


def estimated_waste_rule(size: int, lifetime: int, lead_time: int) -> float:
    """An order of EWA or BSP-low-EW."""
    return 25 + size + (40 + 8 * lifetime) * lead_time


def outflow_rule(lifetime: int, lead_time: int, largest_order: int, lowest: int, spread: int) -> float:
    """An order by equation 15: a convolution a period, with demand on ``spread`` grid points from ``lowest``."""
    size = lifetime + lead_time - 1
    window = (largest_order + 1) * (1 + lead_time / 2)
    effort = 200 + 100 * size + max(size - 1, 0) * window * min(window, lowest + spread) / 12
    if effort <= SLOW_ORDER:
        return effort
    # Long convolutions need a closer count. They shrink to the spread of demand, and end once all stock must be gone.
    window = min(1.4 * window, 0.6 * spread * math.sqrt(lifetime))
    periods = min(size - 1, lead_time + window / lowest if lowest else size)
    return max(500 * size + periods * window * min(window / 2, spread) / 8, SLOW_ORDER)


def network_rule(weights: int) -> float:
    """An order of a network, in a batch."""
    return weights / 4


def fitted_rule(orders: int, branches: int) -> float:
    """An order of FittedValues, in a batch. About a third of the branches are distinct."""
    return 2 * math.log2(orders + 2) * (1_000 + 100 * branches)


def _followed(branches: int) -> float:
    """Of a period's possible demands, many lead to one state: the more there are, the more of them."""
    return float(branches**0.7)


def fitted_round(states: int, orders: int, coarse_orders: int, branches: int, size: int) -> float:
    """A round of FittedValues' fit. Its search tries ``coarse_orders`` of the orders, and then halves its stride."""
    tried = coarse_orders + 2 * math.log2(orders / coarse_orders + 1)
    return 15e6 + states * tried * _followed(branches) * (NETWORK_VALUE + 8 * size)


def correction(branches: int, value: float, size: int) -> float:
    """A period of a corrected mean."""
    return 300 + (3 + _followed(branches)) * (value + 20 + 3 * size)


def optimal_loss(demands: int, size: int) -> float:
    """What a period's order loses. Most orders are optimal, or have been met before."""
    return 300 + demands * (TABLE_VALUE + 3 * size) / 4


def rollout_period(size: int, base: float | None) -> float:
    """A period of one of Rollout's futures, given its base's effort, or None if the base is a table."""
    return (25 if base is None else base) + 2 * size


def rollout_rule(futures: int, horizon: int, orders: float, period: float) -> float:
    """An order of Rollout. Futures under neighbouring orders mostly merge within half the horizon."""
    return futures * horizon / 2 * orders * period


def is_worth_a_table(effort: float) -> bool:
    """Whether a compiled rule is slower than looking its orders up."""
    return effort > 50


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


def chain(states: int, nodes: int, effort: float, size: int, days: int) -> float:
    """Building a Markov chain, which returns to Python at least once a day."""
    return states * (100 + effort) + nodes * (120 + 10 * size) + days * 400_000


def chain_pass(nodes: int) -> float:
    """Carrying probability through a chain once."""
    return 3 * nodes


def dense_limit(starts: int, nodes: int) -> float:
    """Solving a chain by elimination."""
    return starts * chain_pass(nodes) + starts**3 / 10


def sparse_limit(nodes: int) -> float:
    """Solving a chain by sparse factors."""
    return 10_000 * nodes


def burn_in(periods: int, size: int) -> int:
    """The periods that a simulation runs before it counts."""
    return max(min(periods // 10, 10_000), 20 * (size + 1))
