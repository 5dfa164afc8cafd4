"""Reading and backtesting sales. Real files are timed too, if given: python benchmarks/sales.py yaz.csv"""

import sys
import tempfile
from pathlib import Path

import numpy as np
from timing import command, seconds

from evaluation.history import read_sales
from evaluation.history.reading import table
from perish_env import TooLargeError

COSTS = ["--holding-cost", 0.1, "--shortage-cost", 5, "--waste-cost", 3]


def write(path, items, days, times=False):
    """Generated rows of date, item and quantity; with ``times``, nearly every row has a time of its own."""
    generator = np.random.default_rng(0)
    dates = np.repeat(np.datetime64("2021-01-01") + np.arange(days), items)
    if times:
        dates = dates + generator.integers(0, 86_400, dates.size).astype("timedelta64[s]")
    names = np.tile([f"item {item}" for item in range(items)], days)
    rows = zip(dates.astype(str).tolist(), names.tolist(), generator.poisson(4, dates.size).tolist(), strict=True)
    path.write_text("date,item,quantity\n" + "".join(f"{date},{name},{sold}\n" for date, name, sold in rows))


def refuse(path):
    try:
        read_sales(path)
    except TooLargeError:
        return
    raise AssertionError("the file was read")


if __name__ == "__main__":
    for real in sys.argv[1:]:
        for setting in (["--lifetime", 2], ["--lifetime", 3, "--lead-time", 1]):
            print(
                real, *setting, "{:.1f} s, {:.3f} GB".format(*command("backtest", real, *setting, *COSTS)), flush=True
            )
        item = read_sales(real).items[0]
        print(f"an order: {command('order', real, '--item', item, '--stock', '1,2', *COSTS)[0]:.1f} s")
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "sales.csv"
        for items, days in ((1, 120), (100, 120), (300, 120), (1, 3_000), (1, 9_000), (1, 27_000)):
            write(path, items, days)
            figures = command("backtest", path, "--lifetime", 2)
            print("{} items, {} days: {:.1f} s, {:.3f} GB".format(items, days, *figures), flush=True)
        for items in (250, 2_500):
            write(path, items, 1_095)
            flags = [
                "--out",
                path.with_name("order.xlsx"),
                "--lead-time",
                1,
                "--stock",
                0,
                "--price",
                3,
                "--unit-cost",
                1,
            ]
            print("an order sheet of {} items: {:.1f} s, {:.3f} GB".format(items, *command("order", path, *flags)))
        with path.open("wb") as file:
            file.truncate(table.MAX_BYTES + 1)
        print(f"a file past the limit: refused in {seconds(lambda: refuse(path)) * 1e3:.1f} ms")
