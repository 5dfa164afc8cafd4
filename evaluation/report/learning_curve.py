"""How a policy improves: over the steps of its training, and over the periods in which it learns demand."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from scipy.special import stdtrit

from evaluation.episodes import Episodes
from evaluation.report.figures import colour, label, line_style, new_figure, tidy
from perish_env.common.compiled import Reals
from policies import Learned

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

History = Sequence[Mapping[str, float]]


def plot_learning_curve(
    runs: Sequence[Any] | Mapping[str, Sequence[Any]], references: Mapping[str, float] | None = None
) -> "Figure":
    """The median over seeds against the steps of training, in a band from the best seed to the worst.

    It shows the gap where every run has one. With ``references``, it shows the average cost, and a line for each.

    Args:
        runs: One for each seed, or such a list for each of several names. A run is a policy of ``Learned.fit``, a
            ``GapCallback``, or any list of dictionaries with ``steps``, and ``gap_percent`` or ``average_cost``.
        references: Average costs by name, such as the optimum's.

    Returns:
        A Matplotlib figure.

    Raises:
        ValueError: If a run has no curve.
    """
    named = runs if isinstance(runs, Mapping) else {"median and range of the seeds": runs}
    histories = {name: [_history_of(run) for run in seeds] for name, seeds in named.items() if len(seeds)}
    rows = [row for seeds in histories.values() for history in seeds for row in history]
    has_gaps = not references and all("gap_percent" in row for row in rows)
    key = "gap_percent" if has_gaps else "average_cost"
    if not all("steps" in row and key in row for row in rows):
        raise ValueError(f"each row of a run needs steps and {key}")

    figure = new_figure(7.5, 4.2)
    axes = figure.subplots()
    shown = [0.0] if has_gaps else list((references or {}).values())
    for index, (name, seeds) in enumerate(histories.items()):
        steps, curves = _on_common_steps(seeds, key)
        _draw(axes, index, name, steps, np.median(curves, axis=0), curves.min(axis=0), curves.max(axis=0))
        later = curves[:, len(steps) // 4 :]  # The first costs are far higher, and would flatten the rest.
        shown += later[np.isfinite(later)].tolist()
    for index, (name, cost) in enumerate((references or {}).items(), len(histories)):
        axes.axhline(cost, color=colour(index), linestyle=line_style(index), label=label(name))
    if not shown or not (histories or references):
        raise ValueError("there is no run to plot")
    margin = (max(shown) - min(shown)) or 0.01 * abs(max(shown)) or 1
    axes.set(xlabel="training steps", ylabel="gap, %" if has_gaps else "long-run average cost")
    axes.set_ylim(min(shown) - margin / 8, max(shown) + margin)
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.legend(frameon=False)
    tidy(axes)
    return figure


def _history_of(run: Any) -> History:
    history = getattr(run, "history", run)
    if isinstance(run, Learned):
        history = [{"steps": steps, "average_cost": cost} for steps, cost in run.training.get("curve", [])]
    if not isinstance(history, Sequence) or not history or not all(isinstance(row, Mapping) for row in history):
        raise ValueError(
            f"{run!r:.60} has no curve. Learned.fit records a learning curve, and so does a GapCallback that is passed "
            "to a model's learn"
        )
    return history


def _on_common_steps(seeds: Sequence[History], key: str) -> tuple[Reals, Reals]:
    """The steps that all seeds span, and a row of figures for each. Of two rows at one step, the later counts."""
    curves = [dict(sorted({row["steps"]: row[key] for row in history}.items())) for history in seeds]
    steps = np.unique([step for curve in curves for step in curve])
    steps = steps[(steps >= max(map(min, curves))) & (steps <= min(map(max, curves)))]
    if not steps.size:
        raise ValueError("the runs have no steps in common: give each a name of its own")
    return steps, np.array([np.interp(steps, list(curve), list(curve.values())) for curve in curves])


def _draw(axes: "Axes", index: int, name: str, places: Reals, middle: Reals, low: Reals, high: Reals) -> None:
    axes.plot(places, middle, color=colour(index), linestyle=line_style(index), label=label(name))
    axes.fill_between(places, low, high, color=colour(index), alpha=0.2, linewidth=0)


def plot_regret_over_time(runs: Mapping[str, Episodes], reference: Episodes) -> "Figure":
    """Each policy's cost so far, less the reference's, in a 95% interval of its mean over the episodes.

    Args:
        runs: Results of ``run_episodes``, by name.
        reference: That of the policy to measure from, such as the optimum, on the same problem and seed.

    Returns:
        A Matplotlib figure.

    Raises:
        ValueError: If a run met other demand than the reference.
    """
    for name, episodes in runs.items():
        is_as_long = episodes.cost.shape == reference.cost.shape
        if not is_as_long or np.any(episodes.tallies.get("demand", 0) != reference.tallies.get("demand", 0)):
            raise ValueError(f"{name} met other demand: give each run the same problem, periods, episodes and seed")
    curves = {name: (episodes.cost - reference.cost).cumsum(axis=1) for name, episodes in runs.items()}
    return regret_figure(curves, "cost so far, less the reference's")


def regret_figure(curves: Mapping[str, Reals], meaning: str) -> "Figure":
    """The mean of each name's rows by period, in its 95% Student interval."""
    figure = new_figure(7.5, 4.2)
    axes = figure.subplots()
    for index, (name, rows) in enumerate(curves.items()):
        count, periods = rows.shape
        mean = rows.mean(axis=0)
        margin = stdtrit(count - 1, 0.975) * rows.std(axis=0, ddof=1) / np.sqrt(count) if count > 1 else 0
        _draw(axes, index, name, np.arange(1.0, periods + 1), mean, mean - margin, mean + margin)
    axes.axhline(0, color="0.4", linewidth=0.8)
    axes.set(xlabel="period", ylabel=meaning)
    axes.legend(frameon=False)
    tidy(axes)
    return figure
