"""How long `perish compare` takes on random small problems: python benchmarks/small_problems.py FIRST_SEED COUNT

Each has at most 200,000 states. It prints the spread of the times, and the flags of the slowest. Two run at once, on a
thread each.
"""

import contextlib
import io
import signal
import sys
import time
from concurrent.futures import ProcessPoolExecutor

import numpy as np

from evaluation.cli import main
from perish_env import Problem
from perish_env.common.threads import single_threaded
from perish_env.exact.solve import space_for
from perish_env.problem import grid_of

MOST_STATES = 200_000
MOST_SECONDS = 30


def drawn(generator):
    def one_of(*values):
        return values[generator.integers(len(values))]

    mean = one_of(0.3, 1, 2, 4, 8, 15, 25)
    demands = [f"poisson({mean})", f"geometric({mean})", f"negative_binomial(mean={mean}, variance={2 * mean})"]
    return {
        "lifetime": one_of(1, 2, 2, 3, 3, 4, 5),
        "lead_time": one_of(0, 0, 1, 2, 3),
        "demand": one_of(*demands, demands[0], "; ".join(f"poisson({mean * day / 4})" for day in range(1, 8))),
        "issuing": one_of("fifo", "fifo", "lifo"),
        "holding_cost": one_of(0, 0.1, 1),
        "shortage_cost": one_of(3, 10, 100),
        "waste_cost": one_of(0.5, 5, 20),
        "fixed_order_cost": one_of(0, 0, 0, 10),
        "max_position": one_of(None, None, int(mean * generator.uniform(0.5, 4)) + 1),
        "max_order": one_of(None, None, None, int(mean * generator.uniform(0.5, 2)) + 1),
        "case_pack": one_of(None, None, None, None, 3),
    }


def flags_of(seed):
    generator = np.random.default_rng(seed)
    while True:
        keywords = drawn(generator)
        with contextlib.suppress(ValueError):
            grid = grid_of(Problem(**keywords))
            if space_for(grid).states * grid.days <= MOST_STATES:
                return [f"--{name.replace('_', '-')}={value}" for name, value in keywords.items() if value is not None]


def seconds_of(seed):
    flags = flags_of(seed)
    signal.signal(signal.SIGALRM, signal.default_int_handler)
    signal.alarm(MOST_SECONDS)
    started = time.perf_counter()
    with single_threaded(), contextlib.redirect_stdout(io.StringIO()), contextlib.redirect_stderr(io.StringIO()):
        assert main(["compare", *flags]) in (0, 130), flags
    signal.alarm(0)
    return time.perf_counter() - started


if __name__ == "__main__":
    first, count = map(int, sys.argv[1:])
    with ProcessPoolExecutor(2) as pool:
        seconds = np.array(list(pool.map(seconds_of, range(first, first + count))))
    print("median, 90%, 99% and most, s:", *np.quantile(seconds, [0.5, 0.9, 0.99, 1]).round(2))
    for index in np.argsort(-seconds)[:15]:
        print(f"{seconds[index]:.1f} s:", *(f"'{flag}'" for flag in flags_of(first + index)))
