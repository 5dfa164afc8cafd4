"""The plot of a frontier."""

from typing import TYPE_CHECKING

from evaluation.output.tables import Rows
from evaluation.report.figures import colour, line_style, new_figure, tidy
from evaluation.report.plots import WIDTH, short_label

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_PANELS = {"waste": "units wasted a period", "other_cost": "other cost a period"}
_MARKERS = "os^Dv"
_MARGIN = 2  # Percentage points that are shown below the lowest rate.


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
