"""What a ledger of three years adds to an order sheet, and how its own time grows: python benchmarks/ledger.py"""

import csv
import shutil
import tempfile
from pathlib import Path

import numpy as np
from timing import best_seconds, command

from evaluation.history import Sales
from evaluation.history.shelves.days import close_day
from evaluation.history.shelves.ledger import Hints, kept_ledger
from evaluation.history.shelves.pages import COLUMNS, Entry

DAYS = 1_095
START = np.datetime64("2021-01-01")
FLAGS = ["--lifetime", 3, "--lead-time", 1, "--stock", "1,2,3", "--price", 3, "--unit-cost", 1]


def write(folder, items):
    """The sales and the ledger of a shop that has ordered up to a level. Returns the items' names."""
    generator = np.random.default_rng(0)
    names = [f"item {item}" for item in range(items)]
    with (folder / "sales.csv").open("w", newline="") as sales, (folder / "kept.csv").open("w", newline="") as ledger:
        sales.write("date,item,quantity\n")
        writer = csv.writer(ledger)
        writer.writerow(COLUMNS)
        for name in names:
            mean = int(generator.integers(2, 40))
            entry = Entry(START, (0.0, 0.0), (float(mean),), "fifo")
            for demand in generator.poisson(mean, DAYS).tolist():
                (delivered,) = entry.under_way
                order = max(round(2.3 * mean) - sum(entry.stock) - delivered, 0)
                sold = min(demand, sum(entry.stock) + delivered)
                night = close_day(entry.stock, "fifo", delivered, sold)
                day = {"delivered": delivered, "sold": sold, "left": night.left, "wasted": night.wasted}
                day["sold_out"] = "no" if night.left else "yes"
                writer.writerow(entry._replace(advised=order, placed=order, **day).to_cells(name, ""))
                sales.write(f"{entry.date},{name},{sold:g}\n")
                entry = Entry(entry.date + 1, night.stock, (order,), "fifo")
    return names


def read_and_write(path, names):
    with kept_ledger(path, "", Hints(START + DAYS), Sales(dict.fromkeys(names, np.zeros(0))), print):
        pass


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        folder = Path(name)
        for items in (25, 250):
            names = write(folder, items)
            taken = best_seconds(lambda names=names: read_and_write(folder / "kept.csv", names))
            print(f"{items * DAYS:,} rows are read and written in {taken:.2f} s", flush=True)
        sheet = ["order", folder / "sales.csv", "--out", folder / "order.csv", *FLAGS]
        pairs = []
        for _ in range(3):
            ledger = shutil.copy(folder / "kept.csv", folder / "ledger.csv")
            pairs.append([command(*sheet)[0], command(*sheet, "--ledger", ledger)[0]])
        without, with_it = np.min(pairs, axis=0)
        print(f"a sheet of 250 items: {without:.1f} s, and {with_it / without:.2f} times that with the ledger")
