"""Plots, as Matplotlib figures. They need the ``plot`` extra."""

from evaluation.report.history import plot_demand_fit, plot_replay
from evaluation.report.learning_curve import plot_learning_curve, plot_regret_over_time
from evaluation.report.plots import plot_costs, plot_orders, plot_ranking, plot_regret

__all__ = [
    "plot_costs",
    "plot_demand_fit",
    "plot_learning_curve",
    "plot_orders",
    "plot_ranking",
    "plot_regret",
    "plot_regret_over_time",
    "plot_replay",
]
