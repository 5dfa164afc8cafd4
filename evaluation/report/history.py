"""The plots and the report of a backtest."""

from typing import Any

import numpy as np

from evaluation.history.backtesting import BASELINE, Backtest, backtest_columns
from evaluation.history.sales import WEEKDAYS
from evaluation.report import html, plots
from evaluation.report.figures import colour, label, new_figure, tidy
from evaluation.report.pages import MOST_SECTIONS
from perish_env.problem import grid_of


def plot_demand_fit(result: Backtest, item: str) -> Any:
    """The fitted demand against the sales that it was fitted to and those replayed, and the mean by weekday."""
    own, split = result.items[item], result.first_replayed
    grid, quantities, weekdays = grid_of(own.problem), result.sales.quantities[item], result.sales.weekdays
    figure = new_figure(plots.WIDTH, 2.8)
    panels = figure.subplots(
        1, 1 + (weekdays is not None), squeeze=False, width_ratios=[3, 2][: 1 + (weekdays is not None)]
    )[0]
    mass, known = grid.demand.mass.mean(axis=0), ~np.isnan(quantities)
    top = max(int(np.searchsorted(np.cumsum(mass), 0.998)), int(np.quantile(quantities[known], 0.995) / grid.step)) + 2
    edges, earlier = grid.to_units(np.arange(min(top, 2000) + 1) - 0.5), np.arange(quantities.size) < split
    for part, name, style in (
        (earlier, "fitted days", {"color": "0.8"}),
        (~earlier, "replayed days", {"color": colour(1), "histtype": "step"}),
    ):
        values = quantities[part & known]
        panels[0].hist(values, edges, weights=np.full(values.size, 1 / max(values.size, 1)), label=name, **style)
        if weekdays is not None:
            counts = np.bincount(weekdays[part & known], minlength=7)
            means = np.bincount(weekdays[part & known], values, 7) / np.where(counts, counts, np.nan)
            if part is earlier:
                panels[1].bar(range(7), means, color="0.8")
            else:
                panels[1].plot(range(7), means, "o", color=colour(1), markersize=4)
    panels[0].plot(grid.to_units(np.arange(mass[:top].size)), mass[:top], color=colour(0), label="model")
    panels[0].set(xlabel="sales a day", ylabel="share of days")
    if weekdays is not None:
        panels[1].plot(range(7), np.resize(grid.to_units(grid.mean_demand), 7), color=colour(0))
        panels[1].set(xticks=range(7), xticklabels=[name[:2] for name in WEEKDAYS], ylabel="mean sales")
    for axes in panels:
        tidy(axes)
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    return figure


def plot_replay(result: Backtest, item: str) -> Any:
    """Stock, and waste and lost sales so far, over the replayed days."""
    own, start = result.items[item], result.sales.start
    figure = new_figure(plots.WIDTH, 5.2)
    panels, days = figure.subplots(3, 1, sharex=True), own.days + 1 if start is None else start + own.days
    for index, (name, replay) in enumerate(own.replays.items()):
        style: dict[str, Any] = {"color": colour(index), "linestyle": ["-", "--", "-.", ":"][index % 4]}
        panels[0].plot(days, replay.stock, linewidth=0.7, **style)
        panels[1].plot(days, np.cumsum(replay.waste), label=label(name), **style)
        panels[2].plot(days, np.cumsum(replay.lost_sales), **style)
    for axes, title in zip(panels, ("stock overnight", "waste so far", "lost sales so far"), strict=True):
        axes.set_ylabel(title)
        tidy(axes)
    panels[2].tick_params(axis="x", labelrotation=30)
    figure.legend(loc="outside upper right", ncols=4, frameon=False, columnspacing=1)
    return figure


def backtest_page(result: Backtest, notes: list[str]) -> str:
    """The report: a table for every item, and plots for the first few."""
    missing = [f"{item} has no result: {reason}" for item, reason in result.errors.items()]
    drawn = [f"The first {MOST_SECTIONS} items are drawn."] if len(result.items) > MOST_SECTIONS else []
    parts = [html.paragraphs([*result.summary, *notes, *missing, *drawn])]
    for index, (item, own) in enumerate(result.items.items()):
        rows = sorted(own.to_rows(), key=lambda row: row["average_cost"])
        parts += [
            html.heading(item),
            html.paragraphs([f"Fitted: {own.fit}.", *own.notes]),
            html.table(backtest_columns(rows)),
        ]
        if index < MOST_SECTIONS:
            policies = {name: replay.policy for name, replay in own.replays.items()}
            figures = {
                f"Saving over {BASELINE}": plots.plot_ranking(rows, "saving", "saving_half_width", "saving a day"),
                "Cost by kind": plots.plot_costs(rows),
                f"Orders{' on a Monday' * own.fit.by_weekday}, with no other stock": plots.plot_orders(
                    own.problem, policies
                ),
                "Demand": plot_demand_fit(result, item),
                "The replay": plot_replay(result, item),
            }
            parts.append(html.figures(figures))
    return html.page("Backtest", parts)
