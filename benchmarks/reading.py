"""A million rows from each container. Another checkout is timed beside this one: python benchmarks/reading.py FOLDER"""

import os
import subprocess
import sys
import tempfile
from pathlib import Path

import pandas as pd
from sales import write

TIMED = """
import sys, timeit, pandas, pyarrow.parquet
from evaluation.history import read_sales
print(min(timeit.repeat(lambda: read_sales(sys.argv[1]), number=1, repeat=7)))
"""


def seconds_in(checkout, path):
    environment = os.environ | {"PYTHONPATH": str(checkout)}
    command = [sys.executable, "-c", TIMED, path]
    return float(subprocess.run(command, cwd=checkout, env=environment, capture_output=True, check=True).stdout)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder:
        text = Path(folder) / "sales.csv"
        for times in (False, True):
            write(text, 1000, 1000, times)
            pd.read_csv(text, parse_dates=["date"]).to_parquet(text.with_suffix(".parquet"))
            for path in (text, text.with_suffix(".parquet")):
                ours = seconds_in(Path(__file__).parent.parent.resolve(), path)
                line = f"{path.suffix[1:]}, {'with' if times else 'without'} times of day: {ours:.2f} s"
                for other in sys.argv[1:]:
                    line += f", {ours / seconds_in(Path(other).resolve(), path):.2f} of the time in {other}"
                print(line, flush=True)
