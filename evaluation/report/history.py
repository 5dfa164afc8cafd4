"""The plots and the report of a backtest, and the report of a review."""

from typing import TYPE_CHECKING

import numpy as np

from evaluation.history.backtesting import Backtest
from evaluation.history.decision import FORECAST
from evaluation.history.replaying.item_results import BASELINE, backtest_columns, total_rows
from evaluation.history.review import Review
from evaluation.output import tables
from evaluation.report import html, plots
from evaluation.report.figures import colour, label, line_style, new_figure, tidy
from evaluation.report.pages import MOST_SECTIONS
from perish_env.engine.keywords import WEEKDAYS
from perish_env.problem import grid_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_DAYS_IN_DETAIL = 42


def plot_demand_fit(result: Backtest, item: str) -> "Figure":
    """The fitted demand against the sales that it was fitted to and those replayed, and the mean by weekday.

    Args:
        result: A backtest.
        item: One of its items.

    Returns:
        A Matplotlib figure.
    """
    tested = result.items[item]
    split = result.first_replayed
    grid = grid_of(tested.problem)
    quantities = result.sales.quantities[item]
    weekdays = result.sales.weekdays
    figure = new_figure(plots.WIDTH, 2.8)
    widths = [3] if weekdays is None else [3, 2]
    panels = figure.subplots(1, len(widths), squeeze=False, width_ratios=widths)[0]
    mass = grid.demand.mass.mean(axis=0)
    known = ~np.isnan(quantities)
    top = max(int(np.searchsorted(np.cumsum(mass), 0.998)), int(np.quantile(quantities[known], 0.995) / grid.step)) + 2
    edges = grid.to_units(np.arange(min(top, 2000) + 1) - 0.5)
    earlier = np.arange(quantities.size) < split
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


def plot_forecast(result: Backtest, item: str) -> "Figure":
    """The forecast's mean and 80% band over the real sales: all replayed days, and the last weeks if they are many."""
    tested = result.items[item]
    start = result.sales.start
    spans = [slice(None), *([slice(-_DAYS_IN_DETAIL, None)] if tested.days.size > 2 * _DAYS_IN_DETAIL else [])]
    figure = new_figure(plots.WIDTH, 0.6 + 2.2 * len(spans))
    days = tested.days + 1 if start is None else start + tested.days
    mean, low, high = tested.band
    for axes, span in zip(figure.subplots(len(spans), squeeze=False)[:, 0], spans, strict=True):
        band = axes.fill_between(days[span], low[span], high[span], step="mid", color=colour(0), alpha=0.25, lw=0)
        (line,) = axes.plot(days[span], mean[span], drawstyle="steps-mid", color=colour(0), linewidth=0.6)
        (dots,) = axes.plot(days[span], tested.demand[span], ".", color=colour(1), markersize=3)
        axes.set_ylabel("a day")
        axes.tick_params(axis="x", labelrotation=30)
        tidy(axes)
    names = ["80% interval", "expected", "sales"]
    figure.legend([band, line, dots], names, loc="outside upper right", ncols=3, frameon=False)
    return figure


def plot_replay(result: Backtest, item: str) -> "Figure":
    """Stock, and waste and lost sales so far, over the replayed days.

    Args:
        result: A backtest.
        item: One of its items.

    Returns:
        A Matplotlib figure.
    """
    tested = result.items[item]
    start = result.sales.start
    figure = new_figure(plots.WIDTH, 5.2)
    panels = figure.subplots(3, 1, sharex=True)
    days = tested.days + 1 if start is None else start + tested.days
    for index, (name, replay) in enumerate(tested.all_replays.items()):
        style = {"color": colour(index), "linestyle": line_style(index)}
        panels[0].plot(days, replay.stock, linewidth=0.7, **style)
        panels[1].plot(days, np.cumsum(replay.waste), label=label(name), **style)
        panels[2].plot(days, np.cumsum(replay.lost_sales), **style)
    for axes, title in zip(panels, ("stock overnight", "waste so far", "lost sales so far"), strict=True):
        axes.set_ylabel(title)
        tidy(axes)
    panels[2].tick_params(axis="x", labelrotation=30)
    figure.legend(loc="outside upper right", ncols=3, frameon=False, columnspacing=1)
    return figure


def _verdict(totals: tables.Rows) -> str:
    """How the daily orders would have done against base stock, over all items."""
    ours = next(row for row in totals if row["policy"] == FORECAST)
    saving = ours["saving"]
    margin = ours["saving_half_width"] or 0.0
    amount = f"{abs(saving):,.2f} a day {'less' if saving >= 0 else 'more'}"
    doubt = "" if abs(saving) > margin else " That is within what chance could explain."
    return f"On your own past sales, our orders would have cost {amount} than ordering up to a fixed level.{doubt}"


def backtest_page(result: Backtest, notes: list[str]) -> str:
    """The report: a table for every item, and plots for the first few."""
    missing = [f"{item} has no result: {reason}" for item, reason in result.errors.items()]
    drawn = [f"The first {MOST_SECTIONS} items are drawn."] if len(result.items) > MOST_SECTIONS else []
    who_orders = f"Your daily orders are written by the policy named {FORECAST}. The others are here for comparison."
    total = sorted(total_rows(result.items.values()), key=lambda row: row["average_cost"])
    parts = [tables.as_paragraphs([_verdict(total), who_orders])]
    if len(result.items) > 1:
        parts += [html.heading(f"Total of all {len(result.items)} items"), tables.as_html(backtest_columns(total))]
    parts.append(tables.as_paragraphs([*result.summary, *notes, *missing, *drawn]))
    for index, (item, tested) in enumerate(result.items.items()):
        rows = sorted(tested.to_rows(), key=lambda row: row["average_cost"])
        parts += [
            html.heading(item),
            tables.as_paragraphs([f"Fitted: {tested.fit}.", *tested.notes]),
            tables.as_html(backtest_columns(rows)),
        ]
        if index < MOST_SECTIONS:
            policies = {name: replay.policy for name, replay in tested.replays.items()}
            orders = "Orders on a Monday" if tested.fit.by_weekday else "Orders"
            figures = {
                "The forecast of each morning, and that day's sales": plot_forecast(result, item),
                f"Saving over {BASELINE}": plots.plot_ranking(rows, "saving", "saving_half_width", "saving a day"),
                "Cost by kind": plots.plot_costs(rows),
                f"{orders}, with no other stock": plots.plot_orders(tested.problem, policies),
                "The fixed distribution": plot_demand_fit(result, item),
                "The replay": plot_replay(result, item),
            }
            parts.append(html.figures(figures))
    return html.page("Backtest", parts)


def review_page(result: Review) -> str:
    """The report: what stands out, the table, and how to read it."""
    parts = [
        tables.as_paragraphs(result.summary),
        tables.as_html(result.columns()),
        tables.as_paragraphs(result.method),
    ]
    return html.page("Your last weeks", parts)
