"""The exact solver: whole suites, a plain sum to beat, and scaling (drawn in docs/)."""

import functools
import resource
import sys
import tracemalloc
from pathlib import Path
from unittest import mock

import numba
import numpy as np
from timing import best_seconds, seconds

from evaluation.report.figures import colour, new_figure, save, tidy
from perish_env import instance, suite
from perish_env.exact import solve
from perish_env.problem import grid_of
from policies import Optimal


@numba.njit(parallel=True)
def plain_sweep(values, states, sums, top, cap, lifetime, fifo, lifo, prices):
    """The textbook sweep with a lead time: for each state, order and demand, look the next state up."""
    size, swept = states.shape[1], np.empty(len(states))
    for chunk in numba.prange(64):
        stock, totals = np.empty(size, np.int64), np.empty(top + 1)
        for rank in range(chunk, len(states), 64):
            orders, shelf = min(top, cap - states[rank].sum()) + 1, states[rank, :lifetime].sum()
            totals[:orders] = 0
            # Demand beyond the shelf all leads to one state, so the tables end with that tail.
            for first in range(min(shelf + 1, fifo.shape[1])):
                for second in range(min(shelf - first + 1, lifo.shape[1])):
                    chance = fifo[int(first == shelf), first] * lifo[int(second == shelf - first), second]
                    left, right = first, second
                    for entry in range(size):
                        stock[entry] = states[rank, entry]
                    for entry in range(lifetime):
                        taken = min(left, stock[entry])
                        stock[entry] -= taken
                        left -= taken
                    for entry in range(lifetime - 1, -1, -1):
                        taken = min(right, stock[entry])
                        stock[entry] -= taken
                        right -= taken
                    for order in range(orders):
                        following, budget = sums[size - 1, cap] - sums[size - 1, cap - order], cap - order
                        for entry in range(size - 1, 0, -1):
                            following += sums[entry - 1, budget] - sums[entry - 1, budget - stock[entry]]
                            budget -= stock[entry]
                        totals[order] += chance * (values[following] + prices[0] * stock[0])
            swept[rank] = totals[:orders].min() + prices[1 + min(shelf, prices.size - 2)]
    return swept


def plain_sweeper(problem):
    """The plain sweep over the solver's own states, and values of zero. Holding is free on these instances."""
    grid = grid_of(problem)
    space = solve.space_for(grid)
    # For each stream, P(D = k) and P(D ≥ k).
    streams = [np.array([mass[0], np.cumsum(mass[0][::-1])[::-1]]) for mass in (grid.fifo.days, grid.lifo.days)]
    prices = np.append(grid.overage, grid.underage * grid.demand.short[0])
    fixed = (
        space.all_states(),
        space.counts.cumsum(axis=1),
        space.largest_entry,
        space.largest_position,
        grid.lifetime,
        *streams,
        prices,
    )
    return lambda values: plain_sweep(values, *fixed), np.zeros(space.states)


def check_plain_sweep():
    """It must reach the same cost, in about the same number of sweeps."""
    problem = instance("temizoz/m3-l1-v9-mixed")
    (sweep, values), policy, sweeps = plain_sweeper(problem), Optimal.fit(problem), 1
    while np.ptp(change := sweep(values) - values) > 1e-8 * change.min():
        values, sweeps = values + 0.8 * (change - change[0]), sweeps + 1
    assert abs(change.mean() / policy.bounds[0] - 1) < 1e-7
    assert abs(sweeps - policy._solution.sweeps) <= 2


def whole_suites():
    for name in ("temizoz", "de-moor"):
        entries = suite(name)
        taken = seconds(lambda entries=entries: [Optimal.fit(entry.problem).bounds for entry in entries])
        peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6
        print(f"{name}: {len(entries)} instances in {taken:.1f} s, peak {peak:.2f} GB", flush=True)


def against_plain_sum():
    """One plain sweep against a whole solve, set-up included, divided by its sweeps."""
    check_plain_sweep()
    for entry in suite("temizoz"):
        if "m5-l1" in entry.name:
            problem = entry.problem
            plain = best_seconds(functools.partial(*plain_sweeper(problem)), 1)
            ours = best_seconds(functools.partial(Optimal.fit, problem), 2) / Optimal.fit(problem)._solution.sweeps
            print(f"{entry.name}: {ours * 1e3:.1f} ms a sweep, {plain / ours:.0f} times the plain sum", flush=True)


@mock.patch.object(solve, "_likely_core", mock.Mock(return_value=None))  # Only counted sweeps then take time.
def scaling():
    figure = new_figure(8, 3.2)
    time_axes, memory_axes = figure.subplots(1, 2)
    for index, issuing in enumerate(("fifo", "lifo")):
        points = []
        for cap in (14, 19, 25, 32, 40, 48):
            problem = instance(f"temizoz/m5-l2-v9-{issuing}").replace(max_position=cap)
            tracemalloc.start()
            solution = Optimal.fit(problem, time_limit=0)._solution
            memory = tracemalloc.get_traced_memory()[1]
            tracemalloc.stop()
            runs = []
            taken = seconds(
                lambda problem=problem, runs=runs: runs.append(Optimal.fit(problem, time_limit=3, threads=1))
            )
            sweep, space = taken / runs[0]._solution.sweeps, solution.space
            points.append((space.state_actions, sweep, space.states, memory / 1e6))
            print(
                f"{issuing}, {space.states:,} states: {sweep / space.state_actions * 1e9:.1f} ns a pair, "
                f"{memory / space.states:.0f} bytes a state"
            )
        pairs, sweeps, states, megabytes = np.transpose(points)
        time_axes.loglog(pairs, sweeps, "o-", color=colour(index), label=issuing.upper())
        memory_axes.loglog(states, megabytes, "o-", color=colour(index))
    time_axes.loglog(pairs, pairs * 1e-9, ":", color="0.5", label="slope 1")
    memory_axes.loglog(states, states * 12e-6, ":", color="0.5")
    time_axes.set(xlabel="pairs of state and order", ylabel="seconds a sweep, one thread")
    memory_axes.set(xlabel="states", ylabel="peak MB")
    time_axes.legend(frameon=False)
    tidy(time_axes)
    tidy(memory_axes)
    save(figure, Path(__file__).parent.parent / "docs" / "scaling.png")


if __name__ == "__main__":
    Optimal.fit(instance("temizoz/m3-l1-v4-mixed"))
    for part in (whole_suites, against_plain_sum, scaling):
        if part.__name__ in sys.argv[1:] or not sys.argv[1:]:
            part()
