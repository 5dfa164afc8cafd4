"""One item's backtest as rows and a table, and the total over items."""

from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evaluation.history.decision import MOST_PROFITABLE
from evaluation.history.demand_fit import DemandFit
from evaluation.history.replaying.replay import Replay
from evaluation.history.settings import DAYS_A_WEEK
from evaluation.output import tables
from perish_env import Problem
from perish_env.common.compiled import Integers, Reals
from perish_env.engine.simulation import BATCHES, half_width

_DAYS_A_BATCH = 14
BASELINE = "base-stock"


@dataclass(frozen=True, eq=False)
class ItemBacktest:
    """One item's result.

    Attributes:
        fit, problem: The fixed distribution, and the problem with it.
        days, demand: The days replayed, as indices, and their sales.
        replays: The replay of each policy that was fitted to ``problem``.
        notes: The policies that were left out, and how much the user's forecast covers.
        forecast_replays: The replays of ``forecast``, ``forecast-base-stock`` and the agents that see the forecast.
        band: Three rows, with each day's expected demand and the ends of its 80% interval, as of that morning.
        price: What a unit sells for, if that was given.
        fill_rate: The target, if there was one.
    """

    fit: DemandFit
    problem: Problem
    days: Integers
    demand: Reals
    replays: dict[str, Replay]
    notes: list[str]
    forecast_replays: dict[str, Replay]
    band: Reals
    price: float | None
    fill_rate: float | None
    _untargeted: frozenset[str]  # The rows that do not aim for it.

    @property
    def all_replays(self) -> dict[str, Replay]:
        """Both kinds, in the order of the rows."""
        return self.replays | self.forecast_replays

    def to_rows(self) -> list[tables.Row]:
        """A row for each policy."""
        baseline = self.replays[BASELINE].cost
        costs = {name: replay.cost for name, replay in self.all_replays.items()}
        return [
            {
                "policy": name,
                **_figures(
                    _Days(replay.cost, replay.waste, replay.lost_sales, self.demand),
                    baseline,
                    replay.predicted.average_cost,
                ),
                **{f"{kind}_cost": float(costs.mean()) for kind, costs in replay.costs.items()},
                **_money(replay.cost, baseline, None if self.price is None else self.price * self.demand.mean()),
                **_service(name, costs, self.fill_rate, self._untargeted),
                "days": int(self.days.size),
                "demand_model": str(self.fit) if name in self.replays else "a forecast, updated every day",
            }
            for name, replay in self.all_replays.items()
        ]


class _Days(NamedTuple):
    """One policy's daily results, for one item or for several together."""

    cost: Reals
    waste: Reals
    lost_sales: Reals
    demand: Reals


def _figures(days: _Days, baseline: Reals, predicted: float) -> tables.Row:
    savings = baseline - days.cost
    base = float(baseline.mean())
    demand = float(days.demand.sum())
    sold = demand - float(days.lost_sales.sum())
    wasted = float(days.waste.sum())
    # The percentage has the baseline's noise in it too, which the delta method carries.
    ratio_width = _half_width(savings - savings.mean() / base * baseline) if base > 0 else None
    return {
        "average_cost": float(days.cost.mean()),
        "half_width": _half_width(days.cost),
        "predicted_cost": predicted,
        "saving": float(savings.mean()),
        "saving_half_width": _half_width(savings),
        "saving_percent": 100 * float(savings.mean()) / base if base > 0 else None,
        "saving_percent_half_width": None if ratio_width is None else 100 * ratio_width / base,
        "waste": float(days.waste.mean()),
        "waste_share": wasted / (sold + wasted) if wasted else 0.0,
        "fill_rate": sold / demand if demand else 1.0,
    }


def _money(cost: Reals, baseline: Reals, takings: float | None) -> dict[str, float | None]:
    """Profit and saving a week, given what a day's demand would bring if all of it were met."""
    if takings is None:
        return {}
    saving = float((baseline - cost).mean())
    base_profit = float(takings - baseline.mean())
    return {
        "profit_per_week": DAYS_A_WEEK * float(takings - cost.mean()),
        "saving_per_week": DAYS_A_WEEK * saving,
        "saving_percent_of_profit": 100 * saving / base_profit if base_profit > 0 else None,
    }


def _service(name: str, costs: dict[str, Reals], target: float | None, untargeted: frozenset[str]) -> tables.Row:
    """The rate that was asked of a row, and what it gives up a week if there is a most profitable row."""
    if target is None:
        return {}
    row: tables.Row = {"fill_rate_target": None if name in untargeted else target}
    if MOST_PROFITABLE in costs:
        row["target_cost_per_week"] = DAYS_A_WEEK * float((costs[name] - costs[MOST_PROFITABLE]).mean())
    return row


def _target_of_all(results: Collection[ItemBacktest]) -> float | None:
    """The items' targets, weighted by their demand. None unless all have one."""
    targets = [result.fill_rate for result in results if result.fill_rate is not None]
    demands = [float(result.demand.sum()) for result in results]
    if len(targets) < len(results):
        return None
    return round(float(np.average(targets, weights=demands if any(demands) else None)), 12)


def total_rows(results: Collection[ItemBacktest]) -> list[tables.Row]:
    """A row for each policy that all items have, over the days that any of them replayed.

    Items are added up day by day, so the intervals allow for their moving together.
    """
    days = np.unique(np.concatenate([result.days for result in results]))
    totals: dict[str, tuple[_Days, float]] = {}
    for name in next(iter(results)).all_replays:
        if all(name in result.all_replays for result in results):
            sums = np.zeros((len(_Days._fields), days.size))
            predicted = 0.0
            for result in results:
                replay = result.all_replays[name]
                sums[:, np.searchsorted(days, result.days)] += _Days(
                    replay.cost, replay.waste, replay.lost_sales, result.demand
                )
                predicted += replay.predicted.average_cost * result.days.size / days.size
            totals[name] = _Days(*sums), predicted
    baseline = totals[BASELINE][0].cost
    takings = None
    if all(result.price is not None for result in results):
        takings = sum((result.price or 0) * float(result.demand.sum()) for result in results) / days.size
    costs = {name: summed.cost for name, (summed, _) in totals.items()}
    target = _target_of_all(results)
    untargeted = next(iter(results))._untargeted
    return [
        {
            "policy": name,
            **_figures(summed, baseline, predicted),
            **_money(summed.cost, baseline, takings),
            **_service(name, costs, target, untargeted),
        }
        for name, (summed, predicted) in totals.items()
    ]


def backtest_columns(rows: tables.Rows) -> tables.Columns:
    """The columns of one item's table."""
    targets = [row.get("fill_rate_target") for row in rows]
    columns = {
        "policy": [row["policy"] for row in rows],
        "cost a day": [tables.interval(row["average_cost"], row["half_width"], 2) for row in rows],
        "predicted": [tables.number(row["predicted_cost"], 2) for row in rows],
        "saving %": [tables.interval(row["saving_percent"], row["saving_percent_half_width"], 1) for row in rows],
        "asked %": [tables.number(None if target is None else 100 * target, 1) for target in targets],
        "fill %": [tables.number(100 * row["fill_rate"], 1) for row in rows],
        "waste %": [tables.number(100 * row["waste_share"], 1) for row in rows],
        "waste a day": [tables.number(row["waste"], 2) for row in rows],
    }
    if not any(targets):
        del columns["asked %"]
    if all("profit_per_week" in row for row in rows):
        columns["profit a week"] = [tables.number(row["profit_per_week"], 2) for row in rows]
        columns["saving a week"] = [tables.number(row["saving_per_week"], 2) for row in rows]
        columns["profit %"] = [tables.number(row["saving_percent_of_profit"], 1) for row in rows]
    if all("target_cost_per_week" in row for row in rows):
        columns["target cost a week"] = [tables.number(row["target_cost_per_week"], 2) for row in rows]
    return columns


def _half_width(daily: Reals) -> float | None:
    """From batches of about two weeks, or four shorter ones; None with too few days for that."""
    if daily.size < 12:
        return None
    batches = np.array_split(daily, min(max(daily.size // _DAYS_A_BATCH, 4), BATCHES))
    return half_width(np.array([batch.mean() for batch in batches]))
