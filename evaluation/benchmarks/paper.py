"""The paper's Table 2, recomputed exactly beside its printed figures, and its Figure 1."""

from typing import TYPE_CHECKING

import numpy as np

from evaluation.compare import compare
from evaluation.output import tables
from evaluation.report.figures import colour, new_figure, tidy
from perish_env import instance, suite
from perish_env.common import progress
from perish_env.exact.chain import explore
from perish_env.problem import grid_of
from policies import BaseStock, Externality, Optimal, Preprocessing
from policies.rule import ordering_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_SAME_COST = 1e-6  # The relative accuracy of an exact evaluation.
_SUMMARISED = ("gap_percent", "printed_gap_percent", "mad", "printed_mad")


def table_2() -> list[tables.Row]:
    """A row for each of the 40 instances."""
    rows = []
    shared = {}
    instances = suite("paper")
    with progress.task("Table 2", len(instances)) as update:
        for done, entry in enumerate(instances):
            update(done, entry.name)
            problem = entry.problem
            key = (problem.demand, problem.lifetime)
            if key not in shared:
                shared[key] = Preprocessing(problem)
            policy = Externality.fit(problem, preprocessing=shared[key])
            base_stock = BaseStock(problem, shared[key].best_level(problem))
            policies = {"optimal": Optimal.fit(problem), "externality": policy, "base-stock": base_stock}
            optimal, externality, base = compare(problem, policies, "exact").to_rows()
            rows.append(
                {"instance": entry.name}
                | entry.keywords
                | {
                    "optimal_cost": optimal["average_cost"],
                    "printed_cost": entry.published["simulated_optimal_cost"],
                    "gap_percent": externality["gap_percent"],
                    "printed_gap_percent": entry.published["gap_percent"],
                    "mad": externality["mad"],
                    "printed_mad": entry.published["mad"],
                    "w_ex": policy.w_ex,
                    "base_stock_level": base_stock.level,
                    "base_stock_gap_percent": base["gap_percent"],
                    "base_stock_is_optimal": base["gap_percent"] <= 100 * _SAME_COST,
                }
            )
    return rows


def _column(block: tables.Rows, key: str, decimals: int) -> list[str]:
    """A cell for each row, and then the average and the maximum where the paper has them."""
    values = [row[key] for row in block]
    cells = [f"{round(value, decimals) + 0.0:.{decimals}f}" for value in values]
    if key not in _SUMMARISED:
        return [*cells, "", ""]
    return [*cells, tables.number(float(np.mean(values)), 3), tables.number(max(values), decimals)]


def format_table_2(rows: list[tables.Row]) -> str:
    """A block for each demand and lifetime, with its average and maximum."""
    blocks = []
    for demand, lifetime in dict.fromkeys((row["demand"], row["lifetime"]) for row in rows):
        block = [row for row in rows if (row["demand"], row["lifetime"]) == (demand, lifetime)]
        costs = [f"{row['holding_cost']}, {row['shortage_cost']}, {row['waste_cost']}" for row in block]
        columns = {
            "h, r, θ": [*costs, "Average", "Maximum"],
            "optimal": _column(block, "optimal_cost", 4),
            "(printed)": _column(block, "printed_cost", 2),
            "gap %": _column(block, "gap_percent", 3),
            " (printed)": _column(block, "printed_gap_percent", 2),
            "MAD": _column(block, "mad", 2),
            "  (printed)": _column(block, "printed_mad", 2),
            "w_ex": _column(block, "w_ex", 4),
            "level": _column(block, "base_stock_level", 1),
            "": [*("*" if row["base_stock_is_optimal"] else "" for row in block), "", ""],
        }
        blocks.append(f"{demand}, lifetime {lifetime}\n{tables.as_text(columns)}\n")
    return "\n".join(
        [
            *blocks,
            "gap % and MAD are the externality policy's. level is the best base-stock level.",
            "* Base stock is optimal: its cost is within one part in a million of the optimum.",
            "The printed figures come from simulation. Those beside them are exact.",
        ]
    )


def figure_1() -> "Figure":
    """Order against newest stock, with no older stock, for r = 10, θ = 5 and exponential demand."""
    figure = new_figure(9, 6.5)
    panels = figure.subplots(2, 2, sharex=True, sharey=True).ravel()
    with progress.task("Figure 1", panels.size) as update:
        for done, (lifetime, holding) in enumerate([(2, 0), (2, 1), (3, 0), (3, 1)]):
            update(done)
            _draw_panel(panels[done], lifetime, holding)
    panels[0].legend(framealpha=1)
    figure.supxlabel("newest stock (no older stock)")
    figure.supylabel("order")
    figure.suptitle("Exponential demand with mean 10, r = 10, θ = 5")
    return figure


def _draw_panel(axes: "Axes", lifetime: int, holding: int) -> None:
    problem = instance(f"paper/exponential-m{lifetime}-h{holding}-r10-w5")
    grid = grid_of(problem)
    externality = Externality.fit(problem)
    states = np.zeros((321, grid.size))
    states[:, -1] = grid.to_units(np.arange(len(states)))
    newest = states[:, -1]
    axes.plot(newest, Optimal.fit(problem).orders(states), label="optimal", color=colour(0), linewidth=3.2, alpha=0.55)
    axes.plot(newest, externality.orders(states), label="externality", color=colour(1), linewidth=1.4)
    axes.plot(newest, BaseStock.fit(problem).orders(states), "--", label="base stock", color=colour(2), linewidth=1.4)
    # Demand can always empty the shelf, so every state that the policy reaches recurs.
    recurring = grid.to_units(explore(grid, ordering_of(externality, externality.problem)).states[:, -1].max())
    axes.axvspan(0, recurring, color="0.92", zorder=0, label="recurs under externality")
    axes.annotate(f" τ = {recurring:g}", (recurring, 10))
    axes.set(title=f"lifetime {lifetime}, h = {holding}", xlim=(0, states[-1, -1]))
    tidy(axes)
