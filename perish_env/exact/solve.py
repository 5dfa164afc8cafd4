"""Relative value iteration for the least long-run average cost, or the least discounted cost.

For any values V, the least and greatest of TV − V bound the optimum, and the policy that is greedy for V costs
no more than the upper one. Every state can reach the empty shelf, so the bounds meet. Where demand cycles, T
runs backwards through one whole cycle.

With a discount of Γ a cycle, the same range over 1 − Γ bounds the optimal values less V (MacQueen's bounds). So the
same iteration serves, and it takes no longer for a discount near 1.

No order bears on the regimes, so a constant for each regime can be added to V at will. That turns the bounds into the
long-run means of each regime's own least and greatest change, and a regime that lasts long slows nothing down.

Most states of a large problem are ones that no good policy reaches. A large solve so starts from the values of a
guessed core, with small orders only. The guess decides the time alone: the bounds come from sweeps over all states
and orders.

There are two more shortcuts. Neither can make an answer wrong, since the bounds hold for any values.

**Leaps**, for an iteration that creeps. Where demand nearly always clears the shelf, as under a tight
``max_position``, the states fall into groups that hardly ever lead to each other and that cost almost the same. Their
values then drift apart at a tiny and steady rate, for millions of sweeps, until leaving the dearer group pays. A leap
makes those sweeps' change at once.

**Reduced rank extrapolation**, for one that oscillates, as it does under LIFO. Once the best orders have settled, a
sweep is linear. Every few sweeps, the values are then replaced by that affine combination of the latest ones whose
change is least.
"""

import contextlib
import functools
import math
import os
import time
from concurrent.futures import ThreadPoolExecutor
from decimal import Decimal
from pathlib import Path
from typing import NamedTuple

import numpy as np

from perish_env.common import progress
from perish_env.common.compiled import Integers, Kernel, Reals
from perish_env.common.threads import default_threads, one_blas_thread
from perish_env.engine import budgets, caps
from perish_env.engine.features import (
    ARRIVAL_LIFE,
    CLASSIC,
    FIXED_COST,
    NO_EXPIRY,
    ONE_QUEUE,
    ORDER_RULES,
    REGIMES,
    Support,
)
from perish_env.engine.grid import Grid
from perish_env.errors import NotConvergedError, TooLargeError, UnsupportedError
from perish_env.exact import sweep
from perish_env.exact.bellman import Bellman
from perish_env.exact.operator import Operator
from perish_env.exact.pooled import Pooled
from perish_env.exact.random_lives import RandomLives, lanes_of
from perish_env.exact.space import PooledSpace, Space, kind_of_space

SUPPORT = Support(CLASSIC | ORDER_RULES | {ARRIVAL_LIFE, REGIMES, NO_EXPIRY})
MAX_STATE_ACTIONS = 50_000_000_000
MEMORY_LIMIT = 4.0  # GB, unless the user gives more.
MAX_SWEEPS = 100_000
_DAMPING = 0.8  # Undamped iteration never settles on a periodic chain, which LIFO often gives.
_CORE_SUPPORT = Support(CLASSIC - {FIXED_COST} | {REGIMES})  # A fixed cost makes orders large.
_HINT_SUPPORT = Support(ONE_QUEUE)  # Under LIFO the suggested limit has cost up to 0.5%.
_PAIRS_WORTH_A_CORE = 20_000_000
_LIFO_SLOWNESS = 4  # Of a whole solve, against FIFO.
_LEAST_LIFO_CORE = 1.5  # Its largest order, in days of mean demand.
_LIFO_CORE_SHRINKING = 3  # It has so many times fewer pairs of state and order, at least.
_MOST_CORE_SWEEPS = 2_000
_MOST_LAYERS_AT_ONCE = 4  # The layers of random lives shrink quickly, so more threads add little memory.

_PATIENCE = 200  # Sweeps, several times what an ordinary problem needs.
_STRETCH = 50
_STRETCHES_A_LEAP = 3  # One to settle after the last leap, and two whose changes give the rate of decay.

_COMBINED_SWEEPS = 6
_SAMPLED = 8_000  # States, which are enough to find so few weights.
_FEWEST_VALUES = 100_000  # A smaller solve is quick as it is.
_MOST_VALUES = 8_000_000  # The changes then take under 200 MB.


class Solution(NamedTuple):
    """A policy as a table by day and rank, and bounds on its cost and on the optimum, from an empty shelf."""

    space: Space
    kernel: Kernel
    table: Integers
    bounds: tuple[float, float]
    converged: bool
    sweeps: int
    last_iterate: Reals | None = None  # A lap's first values, which a saved policy does not keep.


def space_for(grid: Grid, largest_entry: int = 0, discount: float = 1.0) -> Space:
    """The states that an optimal policy can reach, from those whose entries are within ``largest_entry``."""
    SUPPORT.check(grid.features, "the exact solver")
    largest_order = caps.largest_order(grid, budget=budgets.DEMAND_SUMS, discount=discount)
    if grid.life_law is not None:
        if grid.lead_time:
            raise UnsupportedError("the exact solver does not support arrival_life with a lead_time: use a level rule")
        # The shelf holds at most a lifetime's orders, and they may all be of one age.
        position = min(grid.lifetime * max(largest_order, largest_entry), grid.max_position)
        return Space(grid.size, position, position, min(largest_order, position))
    largest_position = caps.largest_position(grid, budgets.DEMAND_SUMS, discount)
    return kind_of_space(grid.expires).within(grid.size, max(largest_order, largest_entry), largest_position)


def memory_needed(grid: Grid, space: Space, keep_values: bool = False, discount: float = 1.0) -> int:
    """Bytes for a solve: two arrays of values a regime and a table a day, and more for a cycle and for LIFO."""
    arrays = 2 * len(grid.chain.stages[0]) + grid.days
    if keep_values:
        arrays += grid.days
    if grid.days > 1:
        arrays += 1
    if grid.has_lifo:
        arrays += 1
    if discount < 1:
        arrays += 2
    if grid.life_law is None or isinstance(space, PooledSpace):
        return 8 * space.states * arrays
    arrays += 8 + 4 * grid.size + _MOST_LAYERS_AT_ONCE * lanes_of(grid, space)
    return 8 * (space.states * arrays + space.state_actions + (grid.days + 20 + grid.size) * space.largest_position**2)


def _machine_memory() -> float:
    """The bytes of the machine or its container, where they can be read."""
    limit = math.inf
    with contextlib.suppress(AttributeError, ValueError, OSError):
        limit = os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES")
    with contextlib.suppress(ValueError, OSError):
        limit = min(limit, int(Path("/sys/fs/cgroup/memory.max").read_text()))
    return limit


def usable_memory(memory_limit: float) -> float:
    """The bytes of a limit in GB, or most of the machine's if that is less."""
    return min(memory_limit * 1e9, 0.8 * _machine_memory())


def _pairs(grid: Grid, space: Space) -> int:
    """Of state and order, as often as a sweep meets them."""
    pairs = space.state_actions * grid.days
    if grid.life_law is None or isinstance(space, PooledSpace):
        return pairs
    # Each pair's shelf is met once in every larger layer's descent.
    return pairs * (space.largest_position * lanes_of(grid, space) // (grid.lifetime + 1) + 1)


def work_of_a_sweep(grid: Grid, space: Space) -> int:
    """As ``budgets`` counts it."""
    work = _pairs(grid, space) + 8 * space.states * grid.days
    return 5 * work if grid.has_lifo and grid.expires else work


def check_size(
    grid: Grid,
    space: Space,
    memory_limit: float = MEMORY_LIMIT,
    most_state_actions: int = MAX_STATE_ACTIONS,
    keep_values: bool = False,
    discount: float = 1.0,
) -> None:
    """Refuse a solve that would not fit in ``memory_limit`` GB or in the machine, or would take too long."""
    needed = memory_needed(grid, space, keep_values, discount)
    work = _pairs(grid, space)
    limit = usable_memory(memory_limit)
    if needed > limit or work > most_state_actions:
        possible = needed <= usable_memory(math.inf) and work <= most_state_actions
        raise TooLargeError(
            f"the exact optimum needs {Decimal(space.states * grid.days):.3g} states, {Decimal(work):.3g} pairs "
            f"of state and order and {Decimal(needed) / 10**9:.3g} GB, and the limits are "
            f"{most_state_actions:.3g} pairs and {limit / 1e9:.3g} GB: use a larger step, a shorter lifetime or "
            f"lead_time, or set max_order or max_position{', or raise memory_limit' if possible else ''}"
        )


def solve(
    grid: Grid,
    space: Space,
    tolerance: float,
    time_limit: float | None = None,
    threads: int | None = None,
    discount: float = 1.0,
    most_sweeps: float = math.inf,
) -> Solution:
    """Iterate until the bounds are within ``tolerance`` of each other, relative to the cost, or a limit is reached."""
    deadline = time.monotonic() + (math.inf if time_limit is None else time_limit)
    threads = threads or default_threads()
    # Plain threads, not OpenMP's, which would hang any process that is forked afterwards.
    with ThreadPoolExecutor(threads) as pool, progress.task("solving", hint=_hint(grid, space)):
        operator_on = functools.partial(operator_for, grid, discount=discount, threads=threads, pool=pool)
        bellman = operator_on(space)
        values = bellman.zeros()
        mode = sweep.MINIMISE
        if isinstance(bellman, Bellman) and (core := _likely_core(grid, space)) is not None:
            core_values = np.zeros((len(values), core.states))
            with progress.task("with small orders first"):
                _iterate(operator_on(core), core_values, mode, tolerance / 4, deadline, _MOST_CORE_SWEEPS)
            _extend(bellman, values, core, core_values, deadline)
            mode = sweep.CHOOSE
        return _iterate(bellman, values, mode, tolerance, deadline, most_sweeps)


def values_by_day(grid: Grid, solution: Solution, discount: float) -> Reals:
    """By day and rank, in the solver's own prices. It takes one sweep from the solution's last iterate."""
    assert solution.last_iterate is not None
    threads = default_threads()
    with ThreadPoolExecutor(threads) as pool:
        return operator_for(grid, solution.space, discount, threads, pool).by_day(solution.last_iterate)


def operator_for(grid: Grid, space: Space, discount: float, threads: int, pool: ThreadPoolExecutor) -> Operator:
    """The kind of T that suits the problem."""
    if isinstance(space, PooledSpace):
        return Pooled(grid, space, discount, threads, pool)
    kind = Bellman if grid.life_law is None else RandomLives
    return kind(grid, space, discount, threads, pool)


def _purchases_of_demand(grid: Grid, discount: float) -> float:
    """c × demand, which the operators leave out: its average, or its discounted sum from day 0."""
    if discount == 1:
        return grid.purchase_of_demand
    return grid.settings.purchase * float(grid.chain.totals(grid.mean_demand, discount)[0])


def _iterate(
    bellman: Operator, values: Reals, mode: int, tolerance: float, deadline: float, most_sweeps: float
) -> Solution:
    """Improve ``values`` in place, starting with a sweep in ``mode``."""
    grid = bellman.grid
    drift = _Drift(bellman.scale)
    extrapolation = _Extrapolation(values, _DAMPING, is_wanted=grid.has_lifo and isinstance(bellman, Bellman))
    weights = grid.chain.weights_of_a_lap(bellman.discount).tolist()
    laps = sum(weights)
    offset = _purchases_of_demand(grid, bellman.discount)
    noise = 1e-13 * bellman.scale * laps * grid.chain.lap
    # Recording the orders slows the walk, so there only the last sweep does it.
    always_chooses = not isinstance(bellman, Bellman)
    damping = 1.0 if always_chooses else _DAMPING
    gap = math.inf
    with progress.task("sweep") as update:
        for sweeps in range(1, MAX_SWEEPS + 1):
            ranges = bellman.relax(values, bellman.apply(values, mode), damping, extrapolation.room_for_the_step())
            low = sum(weight * least for weight, (least, _) in zip(weights, ranges, strict=True))
            # The widest range stands for every regime's, so that a rare one is solved as well as any.
            high = low + laps * max(most - least for least, most in ranges)
            # Where a chain mixes well, damping is the slowest part. So it waits until the gap stops halving.
            damping = damping if high - low < gap / 2 else _DAMPING
            gap = high - low
            wanted = max(tolerance * min(abs(low), abs(low + offset)), noise)
            converged = high - low <= wanted
            late = sweeps >= most_sweeps or time.monotonic() > deadline
            update(0, f"{sweeps}: the optimum is between {low + offset:.9g} and {high + offset:.9g}")
            if converged or late:
                if mode == sweep.CHOOSE or always_chooses:
                    bounds = (low + offset - noise, high + offset + noise)
                    return Solution(bellman.space, bellman.kernel, bellman.table, bounds, converged, sweeps, values)
                mode = sweep.CHOOSE
            else:
                mode = sweep.MINIMISE
                extrapolation.follow(values, high - low)
                drift.follow(values, sweeps, high - low)
    raise NotConvergedError(
        f"after {MAX_SWEEPS:,} sweeps the optimum is only known to lie between {low + offset:.9g} and "
        f"{high + offset:.9g}: use a larger tolerance, or a time_limit to get the best policy so far"
    )


def _likely_core(grid: Grid, space: Space) -> Space | None:
    """A far smaller space that a good policy probably never leaves, if the solve is large enough to gain by it."""
    fewest_pairs = _PAIRS_WORTH_A_CORE // (_LIFO_SLOWNESS if grid.has_lifo else 1)
    if space.state_actions * grid.days < fewest_pairs or not _CORE_SUPPORT.covers(grid.features):
        return None
    likely = caps.likely_order(grid)
    core = Space.within(grid.size, likely, space.largest_position)
    if core.state_actions * 10 <= space.state_actions:
        return core
    if not grid.has_lifo:
        return None
    # Under LIFO good orders stay near the mean demand, so a core that is a little too small still gives a good start.
    least = math.ceil(_LEAST_LIFO_CORE * grid.mean_demand.max())
    for largest_entry in range(min(likely, space.largest_entry), least - 1, -1):
        core = Space.within(grid.size, largest_entry, space.largest_position)
        if core.state_actions * _LIFO_CORE_SHRINKING <= space.state_actions:
            return core
    return None


def _extend(bellman: Bellman, values: Reals, core: Space, core_values: Reals, deadline: float) -> None:
    """Give every state its value under the core's orders."""
    values[:, core.ranks_in(bellman.space)] = core_values
    with progress.task("extending it to every state") as update:
        for _ in bellman.extend(values, min(core.largest_entry, bellman.grid.largest_allowed)):
            update(0)
            if time.monotonic() > deadline:
                return


def _hint(grid: Grid, space: Space) -> str:
    """What would shorten a long solve."""
    if isinstance(space, PooledSpace):
        return ""
    if space.state_actions * grid.days < _PAIRS_WORTH_A_CORE or not _HINT_SUPPORT.covers(grid.features):
        return ""
    position = caps.likely_position(grid)
    shrinking = space.state_actions // Space.within(grid.size, space.largest_entry, position).state_actions
    if shrinking < 3:
        return ""
    return (
        f"max_position={grid.to_units(position):g} would make this solve {shrinking:,} times smaller. "
        "It is likely to raise the optimum very little, but that is not proved."
    )


class _Drift:
    """Watches the values, and now and then moves them on by up to ``reach``, which halves after a leap that harms."""

    def __init__(self, reach: float) -> None:
        self._reach = reach
        self._gap_before_leap = math.inf
        self._earlier = np.zeros(0)
        self._previous_speed = 0.0

    def follow(self, values: Reals, sweeps: int, gap: float) -> None:
        """Take note of ``values`` after a sweep that left the bounds ``gap`` apart, and leap if it is time."""
        stretches, rest = divmod(sweeps - _PATIENCE, _STRETCH)
        if stretches < 0 or rest:
            return
        if stretches:
            change = np.subtract(values, self._earlier, out=self._earlier)
            speed = max(change.max(), -change.min())
            if stretches % _STRETCHES_A_LEAP == 0 and speed > 0:
                change *= self._distance(speed, gap) / speed
                values += change
            self._previous_speed = speed
        self._earlier = values.copy()

    def _distance(self, speed: float, gap: float) -> float:
        """How far the fastest value has yet to go, if its speed keeps falling at the same rate."""
        if gap > 1.01 * self._gap_before_leap:
            self._reach /= 2
        self._gap_before_leap = gap
        if speed >= self._previous_speed:
            return self._reach
        return min(speed * speed / (self._previous_speed - speed), self._reach)


class _Extrapolation:
    """Keeps the latest steps, all of one ``damping``. It stops for good once a round of them widens the bounds."""

    def __init__(self, values: Reals, damping: float, is_wanted: bool) -> None:
        self._is_on = is_wanted and _FEWEST_VALUES <= values.size <= _MOST_VALUES
        self._changes = np.empty((_COMBINED_SWEEPS if self._is_on else 0, *values.shape), np.float32)
        self._damping = damping
        self._count = 0
        self._gap = math.inf

    def room_for_the_step(self) -> np.ndarray | None:
        """Where the next step should write its change, before damping."""
        return self._changes[self._count] if self._is_on else None

    def follow(self, values: Reals, gap: float) -> None:
        """Take note of the step to ``values``, which left the bounds ``gap`` apart, and move them on if it is time."""
        self._count = (self._count + 1) % _COMBINED_SWEEPS
        if self._is_on and self._count == 0:
            self._is_on = gap < self._gap
            self._gap = gap
            if self._is_on:
                self._extrapolate(values)

    def _extrapolate(self, values: Reals) -> None:
        changes = self._changes.reshape(_COMBINED_SWEEPS, -1)
        sample = changes[:, :: values.size // _SAMPLED | 1].astype(float)
        with one_blas_thread():
            others = np.linalg.lstsq((sample[:-1] - sample[-1]).T, -sample[-1], rcond=1e-6)[0]
            weights = np.append(others, 1 - others.sum())
            # The combination of the values after each step, less the last, in terms of the steps.
            shares = (weights - weights.cumsum()) * self._damping
            values += (shares.astype(np.float32) @ changes).reshape(values.shape)
