"""Solve platelet instances whose names start so: python benchmarks/platelets.py m5 m8-f10-w5-"""

import resource
import sys
import time

from perish_env import suite
from policies import Optimal

if __name__ == "__main__":
    for start in sys.argv[1:]:
        total = 0.0
        for entry in suite("platelets"):
            if entry.name.startswith(f"platelets/{start}"):
                started = time.perf_counter()
                low, high = Optimal.fit(entry.problem, discount=entry.discount).bounds
                seconds = time.perf_counter() - started
                total += seconds
                print(f"{entry.name}: {low:.7f} to {high:.7f} in {seconds:.1f} s", flush=True)
        print(f"{start}: {total:.1f} s, and {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB so far")
