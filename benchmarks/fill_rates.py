"""The fill rate that the forecast reaches, less its target, on the last 180 mornings of real histories.

    python benchmarks/fill_rates.py open FILE...      The forecast sees all demand
    python benchmarks/fill_rates.py closed FILE...    It sees only what its own shelf sold

Each cell is in percentage points: the mean over the items, their standard deviation, and the lowest and the highest.
"""

import sys
from concurrent.futures import ProcessPoolExecutor
from unittest import mock

import numpy as np

from evaluation.history import backtest, read_sales
from evaluation.history.replaying import one_item
from evaluation.naming.catalogue import FittedPolicies

MORNINGS = 180
TARGETS = (0.9, 0.95, 0.98)
SETTINGS = {
    "lifetime 1": {"lifetime": 1},
    "lifetime 3, lead time 1": {"lifetime": 3, "lead_time": 1},
    "the same under LIFO": {"lifetime": 3, "lead_time": 1, "issuing": "lifo"},
}


def miss(sales, target, keywords):
    """The other rows are left out, since they take most of a backtest's time."""
    with (
        mock.patch.object(one_item, "fit_policies", lambda problem, *_: (problem, FittedPolicies())),
        mock.patch.object(one_item, "RULES", ["forecast"]),
    ):
        (result,) = backtest(sales, replay_share=MORNINGS / sales.days, fill_rate=target, **keywords).items.values()
    return 100 * (1 - result.forecast_replays["forecast"].lost_sales.sum() / result.demand.sum() - target)


if __name__ == "__main__":
    items = [sales.only(item) for sales in map(read_sales, sys.argv[2:]) for item in sales.items]
    print(f"{len(items)} items", *(f"{target:.0%}" for target in TARGETS), sep=" | ")
    with ProcessPoolExecutor(2) as pool:
        for name, settings in SETTINGS.items():
            keywords = settings | {"closed_loop": sys.argv[1] == "closed"}
            cells = []
            for target in TARGETS:
                futures = [pool.submit(miss, sales, target, keywords) for sales in items]
                misses = np.array([future.result() for future in futures])
                cells.append(f"{misses.mean():+.1f} ± {misses.std():.1f} ({misses.min():+.1f} to {misses.max():+.1f})")
            print(name, *cells, sep=" | ", flush=True)
