"""What the forecast loses where there is nothing to follow: python benchmarks/steady_demand.py

Each seed draws 1,000 days from one law. A cell is the replayed cost of ``forecast`` over that of the fitted optimum.
"""

import numpy as np

from evaluation.history import Sales, backtest

COSTS = {"holding_cost": 0.1, "shortage_cost": 5, "waste_cost": 3}
DAYS, SEEDS = 1_000, 6
WEEK = np.resize([8, 8, 8, 10, 14, 20, 5], DAYS)
LAWS = {
    "Poisson, mean 0.5": lambda random: random.poisson(0.5, DAYS),
    "Poisson, mean 4": lambda random: random.poisson(4, DAYS),
    "Poisson, mean 20": lambda random: random.poisson(20, DAYS),
    "geometric, mean 5": lambda random: random.geometric(1 / 6, DAYS) - 1,
    "negative binomial, mean 20": lambda random: random.negative_binomial(5, 0.2, DAYS),
    "Poisson, by weekday": lambda random: random.poisson(WEEK),
}

if __name__ == "__main__":
    settings = ((1, 0), (2, 0), (2, 1))
    print("demand", *(f"lifetime {lifetime}, lead time {lead_time}" for lifetime, lead_time in settings), sep=" | ")
    for name, draw in LAWS.items():
        drawn = {str(seed): draw(np.random.default_rng(seed)).astype(float) for seed in range(SEEDS)}
        sales, cells = Sales(drawn, np.datetime64("2021-01-04")), []
        for lifetime, lead_time in settings:
            items = backtest(sales, lifetime=lifetime, lead_time=lead_time, **COSTS).items.values()
            ours, best = (sum(item.all_replays[row].cost.sum() for item in items) for row in ("forecast", "optimal"))
            cells.append(f"{ours / best:.3f}")
        print(name, *cells, sep=" | ", flush=True)
