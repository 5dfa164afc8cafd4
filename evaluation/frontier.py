"""Waste and other cost against fill rate."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

from evaluation.fill_rate import PolicySearches, point_columns
from evaluation.output import tables
from evaluation.scoring.scorer import Scorer
from evaluation.scoring.shortage_costs import Fit, FrontierPoint
from perish_env import Problem
from perish_env.errors import checked_fill_rate
from perish_env.problem import grid_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FILL_RATES = (0.8, 0.85, 0.9, 0.93, 0.95, 0.97, 0.98, 0.99, 0.995)


@dataclass(frozen=True, repr=False)
class Frontier(tables.Printable):
    """The result of ``frontier``. Print it, plot it, or take ``to_rows()``.

    Attributes:
        problem: The problem.
        fill_rates: Those that the points were sought around.
        notes: What a reader of the table should know.
    """

    problem: Problem
    fill_rates: tuple[float, ...]
    notes: list[str]
    _rows: list[tables.Row] = field(repr=False)

    def to_rows(self) -> list[tables.Row]:
        """A flat dictionary for each point, by policy and then by fill rate. ``waste`` is in units a period."""
        return [dict(row) for row in self._rows]

    def plot(self, target: float | None = None) -> "Figure":
        """Waste and other cost against fill rate, with a curve for each policy. It needs the ``plot`` extra.

        Args:
            target: A fill rate to mark.

        Returns:
            A Matplotlib figure.
        """
        from evaluation.report.plots import draw_frontier  # The reports import this module.

        return draw_frontier(self._rows, min(self.fill_rates), target)

    def _table(self) -> tuple[tables.Columns, list[str]]:
        return {"policy": [row["policy"] for row in self._rows], **point_columns(self._rows)}, self.notes


def frontier(
    problem: Problem,
    fits: Mapping[str, Fit] | None = None,
    method: str = "auto",
    *,
    fill_rates: Sequence[float] = FILL_RATES,
    periods: int | None = None,
    seed: int = 0,
) -> Frontier:
    """Each policy's waste and other cost against its fill rate, as the shortage cost varies.

    Each policy is fitted at most 15 times. Every point is one of those fits, and all meet the same demand.

    Args:
        problem: The problem. Its own shortage cost plays no part.
        fits: By name, functions from a problem to a policy. By default, the policies that ``compare`` takes.
        fill_rates: Where to look. By default they run from 80% to 99.5%.
        method, periods, seed: As for ``evaluate``.

    Returns:
        The points, as rows, a table and a plot.

    Raises:
        ValueError: If every policy refuses the problem.

    Examples:
        >>> from evaluation import frontier
        >>> from perish_env import Problem
        >>> from policies import Optimal
        >>> problem = Problem(lifetime=1, demand=[0.2, 0.3, 0.5], holding_cost=0, shortage_cost=0, waste_cost=1)
        >>> rows = frontier(problem, {"optimal": Optimal.fit}).to_rows()
        >>> [(round(row["fill_rate"], 3), round(row["waste"], 3)) for row in rows]
        [(0.615, 0.2), (1.0, 0.7)]
    """
    rates = sorted(checked_fill_rate("each of fill_rates", rate) for rate in fill_rates)
    if not rates:
        raise ValueError("fill_rates must hold at least one rate, such as 0.98")
    grid_of(problem, "frontier")
    return traced(PolicySearches.of(Scorer(problem, method, periods, seed), fits, rates[0]), rates)


def traced(searches: PolicySearches, fill_rates: Sequence[float]) -> Frontier:
    """``frontier``, given the searches. The fits that they have made already are points too."""
    names, notes = searches.each(lambda search: search.trace(fill_rates))
    rows = [
        {"policy": name, **trial.to_row()}
        for name in names
        for trial in _points(searches.by_name[name].trials, min(fill_rates), max(fill_rates))
    ]
    notes.append("Each row is the policy that was fitted at that shortage cost. Other cost is all but shortage.")
    return Frontier(searches.problem, tuple(fill_rates), notes, rows)


def _points(trials: Sequence[FrontierPoint], lowest: float, highest: float) -> list[FrontierPoint]:
    """The distinct trials between two fill rates, and the nearest one beyond each."""
    distinct: list[FrontierPoint] = []
    for trial in sorted(trials, key=lambda trial: trial.shortage_cost):
        if not any(map(trial.is_like, distinct)):
            distinct.append(trial)
    distinct.sort(key=lambda trial: trial.fill_rate)
    below = [trial for trial in distinct if trial.fill_rate < lowest]
    above = [trial for trial in distinct if trial.fill_rate > highest]
    between = [trial for trial in distinct if lowest <= trial.fill_rate <= highest]
    return [*below[-1:], *between, *above[:1]]
