"""The challenge's best known policies, their costs and their bounds: python benchmarks/best_known.py FOLDER [NAME...]

Each policy is one long fit, unless FOLDER has it already, and is scored on demand that had no part in choosing it.
The files go in evaluation/benchmarks/best_known/, and the printed lines in perish_env/instances/record.py.
"""

import sys
from pathlib import Path

from evaluation import evaluate, hindsight_bound
from perish_env import suite
from policies import FittedValues, load

ROUNDS = 2_400
PERIODS = 100_000
SEED = 2_024  # Neither the fit's nor the challenge's.

if __name__ == "__main__":
    for entry in suite("challenge"):
        name = entry.name.removeprefix("challenge/")
        if "optimal_cost" in entry.computed or name not in (sys.argv[2:] or [name]):
            continue
        path = Path(sys.argv[1]) / f"{name}.policy"
        if not path.exists():
            FittedValues.fit(entry.problem, rounds=ROUNDS, fall_back=False).save(path)
        policy = load(path)
        result = evaluate(entry.problem, policy, "simulate", periods=PERIODS, seed=SEED)
        bound = hindsight_bound(entry.problem, policy, seed=SEED)
        figures = f"{result.average_cost:.7g}, {result.half_width:.2g}, {bound.cost:.6g}, {bound.half_width:.2g}"
        print(f'    "{entry.name}": BestKnown({figures}),  # {bound!r}', flush=True)
