"""`perish compare` at the edges of the limits of size, each in a process of its own with 4 GB."""

import resource
import subprocess
import sys
import time

YEAR = ";".join(f"poisson({8 + day % 7})" for day in range(365))
CASES = {
    "the default problem": "",
    "lifetime 4, lead time 2": "--lifetime 4 --lead-time 2",
    "lifetime 5, lead time 2": "--lifetime 5 --lead-time 2",
    "lifetime 60": "--lifetime 60",
    "lifetime 365": "--lifetime 365",
    "lead time 365": "--lead-time 365",
    "a cycle of 365 days": f"--demand {YEAR}",
    "all three at 365": f"--lifetime 365 --lead-time 365 --demand {YEAR}",
    "mean 1,000, lifetime 7, lead time 2": "--lifetime 7 --lead-time 2 --demand gamma(mean=1000,sd=300)",
    "mean 100,000, lead time 1": "--lead-time 1 --demand gamma(mean=100000,sd=30000)",
}

if __name__ == "__main__":
    resource.setrlimit(resource.RLIMIT_AS, (4_096_000_000,) * 2)
    for name, flags in CASES.items():
        started = time.perf_counter()
        command = [sys.executable, "-m", "evaluation.cli", "compare", "--format", "csv", *flags.split()]
        table = subprocess.run(command, capture_output=True, text=True, check=True).stdout
        rows = ", ".join(line.partition(",")[0] for line in table.splitlines()[1:])
        print(f"{name}: {time.perf_counter() - started:.1f} s for {rows}", flush=True)
