"""What marking sold-out days saves, on real histories that are capped on purpose.

    python benchmarks/sold_out.py yaz.csv bakery.csv

Each day's sales are capped at the 55th percentile of the last eight same weekdays. The forecast sees the capped sales,
with and without their marks, and its orders meet the true demand.
"""

import sys

import numpy as np

from evaluation.history import Sales, read_sales
from evaluation.history.forecasting.forecast import Forecast, Knowledge
from evaluation.history.item import Item
from evaluation.history.replaying.replay import Course, RuleFollower, reach_for, replay
from evaluation.history.settings import Settings

COSTS = {"holding_cost": 0.1, "shortage_cost": 5, "waste_cost": 1}
WEEKS, PERCENTILE, WARM_UP = 8, 55, 9


def capped(demand):
    """The sales, and whether each day sold out."""
    caps = np.full(len(demand), np.inf)
    for day in range(7 * WEEKS, len(demand)):
        earlier = demand[day - 7 * WEEKS : day : 7]
        if (earlier > 0).any():
            caps[day] = np.ceil(np.percentile(earlier[earlier > 0], PERCENTILE))
    return np.minimum(demand, caps), demand >= caps


def cost(truth, seen, item, lifetime):
    """Of ordering by the forecast from ``seen``, over the last 30% of ``truth``."""
    settings = Settings(lifetime=lifetime, **COSTS)
    demand = truth.quantities[item]
    split = round(0.7 * truth.days)
    fit, problem, _ = Item(item, truth, settings).fitted(split)
    days = np.flatnonzero(~np.isnan(demand))
    days = days[np.searchsorted(days, split) - WARM_UP :]
    course = Course(days, truth.weekdays[days] % problem.cycle_length, demand[days], WARM_UP, fit.closed)
    forecast = Forecast(seen, item, reach_for(problem.state_size), Knowledge(sales_are_demand=True))
    replayed = replay(problem, {"forecast": RuleFollower(problem, settings, "forecast")}, course, forecast)
    return replayed.replays["forecast"].cost.mean()


if __name__ == "__main__":
    print("history | lifetime | sold out % | extra cost unmarked % | extra cost marked % | removed %")
    for path in sys.argv[1:]:
        truth = read_sales(path)
        for lifetime in (1, 2):
            extras, shares = [], []
            for item, demand in truth.quantities.items():
                sales, marks = capped(demand)
                unmarked, marked = (
                    Sales({item: sales}, truth.start),
                    Sales({item: sales}, truth.start, sold_out={item: marks}),
                )
                costs = np.array([cost(truth, seen, item, lifetime) for seen in (truth, unmarked, marked)])
                extras.append(100 * (costs[1:] / costs[0] - 1))
                shares.append(100 * marks[~np.isnan(demand)].mean())
            without, with_marks = np.mean(extras, axis=0)
            removed = 100 * (1 - with_marks / without)
            print(
                f"{path} | {lifetime} | {np.mean(shares):.0f} | {without:.1f} | {with_marks:.1f} | {removed:.0f}",
                flush=True,
            )
