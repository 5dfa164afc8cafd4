"""Each policy's cost on real histories, as a share of base stock's: python benchmarks/histories.py yaz.csv bakery.csv

A cell is the geometric mean over a file's items. A file with a column named hours_sold_out is run with
those marks, and without.
"""

import sys
from pathlib import Path

import numpy as np

from evaluation.history import backtest, read_sales

COSTS = {"holding_cost": 0.1, "shortage_cost": 5, "waste_cost": 3}
POLICIES = ("externality", "forecast-base-stock", "forecast")
MARKS = "hours_sold_out"

if __name__ == "__main__":
    print("history", "lifetime, lead time", *POLICIES, "loses on", "worst item", "80% range covers", sep=" | ")
    runs = [(path, None) for path in sys.argv[1:]]
    runs += [(path, MARKS) for path in sys.argv[1:] if MARKS in Path(path).read_text()[:200]]
    for path, marks in runs:
        sales = read_sales(path, sold_out_column=marks)
        for lifetime, lead_time in ((1, 0), (2, 0), (3, 1)):
            items = backtest(sales, lifetime=lifetime, lead_time=lead_time, processes=2, **COSTS).items.values()
            costs = {
                name: np.array([item.all_replays[name].cost.mean() for item in items])
                for name in ("base-stock", *POLICIES)
            }
            shares = [costs[name] / costs["base-stock"] for name in POLICIES]
            covered = np.concatenate([(item.band[1] <= item.demand) & (item.demand <= item.band[2]) for item in items])
            cells = [f"{np.exp(np.log(share).mean()):.3f}" for share in shares]
            cells += [f"{(shares[-1] > 1).sum()} of {len(items)}", f"{shares[-1].max():.2f}", f"{covered.mean():.0%}"]
            print(path + ", marked" * bool(marks), f"{lifetime}, {lead_time}", *cells, sep=" | ", flush=True)
