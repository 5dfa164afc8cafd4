"""The plots of the reports. Each returns a Matplotlib figure."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from evaluation.output.look_up import OrderMap, order_map
from evaluation.output.tables import Rows, cost_of
from evaluation.regret import Regret
from evaluation.report.figures import colour, label, line_style, new_figure, tidy
from perish_env import Problem
from perish_env.common.compiled import Reals
from perish_env.engine.grid import COST_KINDS
from perish_env.engine.process import process_of
from perish_env.problem import grid_of
from policies.rule import PolicyLike

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

WIDTH = 6.0  # Inches: narrow enough that the text can still be read on a phone.
_LONGEST_NAME = 28
_MOST_TICKS = 8
_MOST_CELLS = 40
_NEGLIGIBLE_SHARE = 1e-9

_PANELS = {"waste": "units wasted a period", "other_cost": "other cost a period"}
_MARKERS = "os^Dv"
_MARGIN = 2  # Percentage points that are shown below the lowest rate.


def short_label(name: str) -> str:
    """A policy's name, for an axis or a legend."""
    return label(name if len(name) <= _LONGEST_NAME else name[: _LONGEST_NAME - 1] + "…")


def _bar_axes(rows: Rows, extra: float = 0) -> tuple["Figure", "Axes"]:
    figure = new_figure(WIDTH, 0.9 + extra + 0.34 * len(rows))
    axes = figure.subplots()
    axes.set_yticks(range(len(rows)), [short_label(row["policy"]) for row in rows])
    axes.set_ylim(len(rows) - 0.5, -0.5)
    tidy(axes)
    return figure, axes


def plot_ranking(
    rows: Rows, value: str = "gap_percent", half_width: str = "gap_half_width", title: str = "gap, %"
) -> "Figure":
    """A point for each of ``Comparison.to_rows()``, cheapest first, with its 95% interval where it has one.

    Where the rows have a gap to a bound, a band runs from the point to that.

    Args:
        rows: A row for each policy.
        value, half_width: The keys of the figure to draw, and of half its interval.
        title: The label of the axis.

    Returns:
        A Matplotlib figure.
    """
    ranked = sorted((row for row in rows if row[value] is not None), key=cost_of)
    figure, axes = _bar_axes(ranked or [{"policy": ""}])
    widths = [row.get(half_width) or 0 for row in ranked]
    axes.axvline(0, color="0.4", linewidth=1)
    axes.errorbar([row[value] for row in ranked], range(len(ranked)), xerr=widths, fmt="o", color=colour(0), capsize=3)
    if value == "gap_percent" and ranked and ranked[0].get("gap_to_bound_percent") is not None:
        _draw_ranges(figure, axes, ranked)
    axes.set_xlabel(title)
    return figure


def _draw_ranges(figure: "Figure", axes: "Axes", ranked: Rows) -> None:
    lows = np.array([row["gap_percent"] for row in ranked])
    highs = np.maximum(lows, [row["gap_to_bound_percent"] for row in ranked])
    meaning = "up to the gap to the bound" + ("" if ranked[0]["bound_is_proved"] else ", which is an estimate")
    axes.barh(range(len(ranked)), highs - lows, 0.5, lows, color=colour(0), alpha=0.3, label=meaning)
    axes.use_sticky_edges = False
    figure.legend(loc="outside upper right", frameon=False)


def plot_gaps_by(rows: Rows, keyword: str) -> "Figure":
    """Each policy's mean gap against one keyword of a study, over the other keywords and the seeds."""
    values: list[Any] = list({repr(row.get(keyword)): row.get(keyword) for row in rows}.values())
    is_numeric = all(isinstance(value, int | float) for value in values)
    figure = new_figure(WIDTH, 3.6)
    axes = figure.subplots()
    places: list[Any] = list(range(len(values)))
    if is_numeric:
        values.sort(key=float)
        places = values
        if len(values) <= _MOST_TICKS:
            axes.set_xticks(places)
    else:
        axes.set_xticks(places, [short_label(str(value)) for value in values], rotation=20, ha="right")
    for index, name in enumerate(dict.fromkeys(row["policy"] for row in rows)):
        of_the_policy = [row for row in rows if row["policy"] == name]
        gaps = [[row["gap_percent"] for row in of_the_policy if row.get(keyword) == value] for value in values]
        means = [np.mean(at_value) if at_value else np.nan for at_value in gaps]
        style = _MARKERS[index % len(_MARKERS)] + (line_style(index) if is_numeric else "")
        axes.plot(places, means, style, color=colour(index), label=short_label(name))
    axes.set(xlabel=keyword, ylabel="mean gap, %")
    figure.legend(loc="outside upper right", ncols=3, frameon=False)
    tidy(axes)
    return figure


def plot_costs(rows: Rows) -> "Figure":
    """Cost by kind for each of ``Comparison.to_rows()``. Salvage income extends to the left.

    Args:
        rows: A row for each policy.

    Returns:
        A Matplotlib figure.
    """
    ranked = sorted(rows, key=cost_of)
    figure, axes = _bar_axes(ranked, extra=0.3)
    reached = np.zeros(len(ranked))
    for index, kind in enumerate(COST_KINDS):
        costs = np.array([row[f"{kind}_cost"] for row in ranked])
        if costs.any():
            starts = np.where(costs < 0, 0, reached)
            axes.barh(range(len(ranked)), costs, left=starts, color=colour(index), label=kind.replace("_", " "))
            reached += np.maximum(costs, 0)
    axes.set_xlabel("cost a period")
    if axes.patches:
        figure.legend(loc="outside upper right", ncols=5, frameon=False, columnspacing=1, handlelength=1)
    return figure


def plot_regret(result: Regret) -> "Figure":
    """Where the losses of ``regret`` fall: by the state's last two entries that vary, and by how far the order is off.

    Args:
        result: What ``regret`` returned.

    Returns:
        A Matplotlib figure.
    """
    best = "optimal" if result.measured_gap is None else "best"
    result = result._ungrouped or result
    figure = new_figure(WIDTH, 5.4)
    process = process_of(result.problem)
    step = process.step
    loss = "discounted loss" if result.discount else "loss a period"
    by_state, by_error = figure.subplots(2, height_ratios=[3, 2])
    counted = result.shares > _NEGLIGIBLE_SHARE
    shown = np.sort(np.argsort(np.ptp(result.states[counted], axis=0) > 0, kind="stable")[-2:])
    names = [process.entry_names[entry] for entry in shown]
    entries = result.states[counted][:, shown].T
    losses = result.losses[counted]

    def edges(values: Reals) -> Reals:
        """Of at most _MOST_CELLS cells, each a whole number of steps wide."""
        first = round(values.min() / step)
        last = round(values.max() / step)
        width = (last - first) // _MOST_CELLS + 1
        return np.asarray(step * (np.arange(first, last + width + 1, width) - 0.5))

    if len(names) == 2:
        cells = [edges(entries[1]), edges(entries[0])]
        totals = np.histogram2d(entries[1], entries[0], cells, weights=losses)[0]
        mesh = by_state.pcolormesh(*cells, totals.T, cmap="Oranges", vmin=0, vmax=totals.max() or 1)
        figure.colorbar(mesh, ax=by_state, label=loss)
        by_state.set(xlabel=f"units: {names[1]}", ylabel=f"units: {names[0]}")
    elif names:
        by_state.hist(entries[0], edges(entries[0]), weights=losses, color=colour(1))
        by_state.set(xlabel=f"units: {names[0]}", ylabel=loss)
    else:
        by_state.bar(result.days, result.losses, color=colour(1))
        by_state.set(xlabel="day", ylabel=loss)
    errors = (result.orders - result.optimal_orders)[counted]
    by_decision = list(errors.reshape(losses.size, -1).T)
    labels = [f"decision {decision}" for decision in range(len(by_decision))]
    style: dict[str, Any] = {"color": list(map(colour, range(len(labels)))), "label": labels, "rwidth": 0.9}
    by_error.hist(by_decision, edges(np.append(errors, [-step, step])), weights=[losses] * len(labels), **style)
    if len(labels) > 1:
        by_error.legend(frameon=False)
    by_error.set(xlabel=f"order less the {best} order", ylabel=loss)
    tidy(by_error)
    return figure


def plot_orders(problem: Problem, policies: Mapping[str, PolicyLike]) -> "Figure":
    """A map of each policy's order against the two newest entries of the state, on the first order day.

    Args:
        problem: The problem.
        policies: The policies by name.

    Returns:
        A Matplotlib figure.
    """
    grid_of(problem, "plot_orders")
    return draw_order_maps({name: order_map(problem, policy) for name, policy in policies.items()})


def draw_order_maps(maps: Mapping[str, OrderMap | None]) -> "Figure":
    """``plot_orders`` from stored maps. States of fewer than two entries give lines or bars."""
    known = {name: mapped for name, mapped in maps.items() if mapped}
    if not known:
        figure = new_figure(WIDTH, 0.6)
        figure.text(0.5, 0.5, "No policy answered for the states of the map.", ha="center")
        return figure
    first = next(iter(known.values()))
    entries = first["entries"]
    axis = first["axis"]
    if not entries:
        figure, axes = _bar_axes([{"policy": name} for name in known])
        axes.barh(range(len(known)), [mapped["orders"][0] for mapped in known.values()], color=colour(0))
        axes.set_xlabel("order")
    elif len(entries) == 1:
        figure = new_figure(WIDTH, 3.4)
        axes = figure.subplots()
        for index, (name, mapped) in enumerate(known.items()):
            axes.plot(axis, mapped["orders"], line_style(index), color=colour(index), label=short_label(name))
        axes.set(xlabel=f"units with {entries[0]}", ylabel="order")
        axes.legend(frameon=False)
        tidy(axes)
    else:
        lines = -(-len(known) // 2)
        figure = new_figure(WIDTH, 0.5 + 2.1 * lines)
        panels = figure.subplots(lines, 2, squeeze=False).ravel()
        largest = max(max(mapped["orders"]) for mapped in known.values()) or 1
        for axes, (name, mapped) in zip(panels, known.items(), strict=False):
            orders = np.reshape(mapped["orders"], (len(axis), len(axis)))
            mesh = axes.pcolormesh(axis, axis, orders, shading="nearest", vmin=0, vmax=largest)
            axes.set_title(short_label(name), fontsize=10)
        for axes in panels[len(known) :]:
            axes.set_visible(False)
        figure.colorbar(mesh, ax=list(panels), label="order", aspect=15 * lines)
        figure.supxlabel(f"units: {entries[1]}", fontsize=10)
        figure.supylabel(f"units: {entries[0]}", fontsize=10)
    return figure


def draw_frontier(rows: Rows, lowest: float, target: float | None) -> "Figure":
    """A panel for waste, unless nothing expires, and one for other cost."""
    has_waste = any(row["waste"] for row in rows)
    keys = list(_PANELS) if has_waste else ["other_cost"]
    figure = new_figure(WIDTH, 0.9 + 2.3 * len(keys))
    panels = figure.subplots(len(keys), sharex=True, squeeze=False)[:, 0]
    for axes, key in zip(panels, keys, strict=True):
        for index, name in enumerate(dict.fromkeys(row["policy"] for row in rows)):
            points = [row for row in rows if row["policy"] == name]
            is_simulated = any(row["fill_rate_half_width"] for row in points)
            axes.errorbar(
                [100 * row["fill_rate"] for row in points],
                [row[key] for row in points],
                xerr=[100 * row["fill_rate_half_width"] for row in points] if is_simulated else None,
                color=colour(index),
                linestyle=line_style(index),
                linewidth=1.2,
                marker=_MARKERS[index % len(_MARKERS)],
                markersize=3.5,
                label=short_label(name),
            )
        if target is not None:
            axes.axvline(100 * target, color="0.4", linewidth=1)
        axes.set_ylabel(_PANELS[key])
        tidy(axes)
    # A far point, such as that of ordering nothing, would squeeze the rest into a corner.
    left, right = panels[-1].get_xlim()
    in_range = {row["policy"] for row in rows if row["fill_rate"] >= lowest}
    if in_range == {row["policy"] for row in rows}:
        left = max(left, 100 * lowest - _MARGIN)
    panels[-1].set(xlabel="fill rate, %", xlim=(left, min(right, 100.3)))
    figure.legend(*panels[0].get_legend_handles_labels(), loc="outside upper right", ncols=3, frameon=False)
    return figure
