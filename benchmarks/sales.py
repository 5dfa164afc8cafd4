"""Reading sales, and an order sheet, on generated files: python benchmarks/sales.py"""

import tempfile
from pathlib import Path

import numpy as np
from timing import best_seconds, command

from evaluation.history import read_sales

FLAGS = ["--lead-time", 1, "--stock", 0, "--price", 3, "--unit-cost", 1]


def write(path, items, days, times=False):
    """Generated rows of date, item and quantity; with ``times``, nearly every row has a time of its own."""
    generator = np.random.default_rng(0)
    dates = np.repeat(np.datetime64("2021-01-01") + np.arange(days), items)
    if times:
        dates = dates + generator.integers(0, 86_400, dates.size).astype("timedelta64[s]")
    names = np.tile([f"item {item}" for item in range(items)], days)
    rows = zip(dates.astype(str).tolist(), names.tolist(), generator.poisson(4, dates.size).tolist(), strict=True)
    path.write_text("date,item,quantity\n" + "".join(f"{date},{name},{sold}\n" for date, name, sold in rows))


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sales.csv"
        for times in (False, True):
            write(path, 1_000, 1_000, times)
            taken = best_seconds(lambda: read_sales(path))
            print(f"a million rows, {'with' if times else 'without'} times of day: {taken:.2f} s", flush=True)
        for items in (250, 2_500):
            write(path, items, 1_095)
            taken, memory = command("order", path, "--out", path.with_name("order.xlsx"), *FLAGS)
            print(f"an order sheet of {items} items: {taken:.1f} s, {memory:.3f} GB", flush=True)
