"""How a policy's cost fell during training."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING

from evaluation.report.figures import colour, label, new_figure, tidy
from policies import Learned

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_learning_curve(runs: Sequence[Learned], references: Mapping[str, float]) -> "Figure":
    """The average cost of each run of ``Learned.fit`` against its steps, with a level line for each reference.

    Args:
        runs: The trained policies.
        references: Average costs by name, such as the optimum's.

    Returns:
        A Matplotlib figure.

    Raises:
        ValueError: If a policy has no curve.
    """
    if not all(run.training.get("curve") for run in runs):
        raise ValueError(
            "only Learned.fit records a learning curve, with checkpoints: for a model of your own, plot the history of "
            "a GapCallback"
        )
    figure = new_figure(7.5, 4.2)
    axes = figure.subplots()
    costs = list(references.values())
    for index, run in enumerate(runs):
        steps, curve = zip(*run.training["curve"], strict=True)
        axes.plot(steps, curve, ".-", color="0.25", alpha=0.7, linewidth=1, label=None if index else "PPO, each seed")
        costs += curve[len(curve) // 4 :]
    for index, (name, cost) in enumerate(references.items()):
        axes.axhline(cost, color=colour(index), linestyle=["-", "--", ":"][index % 3], label=label(name))
    # The first costs are far higher, and would flatten the part that matters.
    margin = (max(costs) - min(costs)) or 0.01 * abs(max(costs)) or 1
    axes.set(
        xlabel="training steps", ylabel="long-run average cost", ylim=(min(costs) - margin / 8, max(costs) + margin)
    )
    axes.ticklabel_format(style="plain", useOffset=False)
    axes.legend(frameon=False)
    tidy(axes)
    return figure
