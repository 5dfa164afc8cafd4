"""The reports of a comparison, a suite and a study."""

import dataclasses
import statistics
from typing import TYPE_CHECKING

from evaluation.aggregates import robust_summary, summarise
from evaluation.compare import Comparison, ranking_columns
from evaluation.fill_rate import FillRateComparison
from evaluation.frontier import Frontier
from evaluation.output import tables
from evaluation.regret import regret_by
from evaluation.report import html, plots
from evaluation.scoring.scorer import Scorer
from perish_env import Problem, TooLargeError
from perish_env.engine.grid import COST_KINDS
from perish_env.errors import NotConvergedError, UnsupportedError
from policies import CappedOptimal, FittedValues
from policies.rule import ordering_of

if TYPE_CHECKING:
    from matplotlib.figure import Figure

MOST_SECTIONS = 12  # Each adds about a second and 200 kB.
_FIELDS = [field.name for field in dataclasses.fields(Problem)]


def _ranked(rows: tables.Rows) -> list[tables.Row]:
    return sorted(map(dict, rows), key=tables.cost_of)


def comparison_page(result: Comparison) -> str:
    """The report of one ``compare``."""
    rows = _ranked(result.to_rows())
    figures = {f"Gap to {result.reference}": plots.plot_ranking(rows)}
    if isinstance(result.problem, Problem):
        figures["Cost by kind"] = plots.plot_costs(rows)
        figures["Orders, with no other stock"] = plots.plot_orders(result.problem, result.policies)
    parts = [
        tables.as_paragraphs([result.problem]),
        tables.as_html(ranking_columns(rows)),
        tables.as_paragraphs(result.notes),
    ]
    return html.page("Policies compared", [*parts, html.figures(figures), *_regrets(result)])


def _regrets(result: Comparison) -> list[str]:
    """A section on where each policy loses, if one of them has values."""
    scorer = _scorer_of_regrets(result)
    if scorer is None:
        return []
    parts = [html.heading("Where the gap comes from")]
    figures = {}
    names = [row["policy"] for row in _ranked(result.to_rows()) if row["policy"] != result.reference]
    for name in names[:MOST_SECTIONS]:
        try:
            ordering = ordering_of(result.policies[name], result.problem, declared=result[name].method == "exact")
            losses = regret_by(scorer, ordering)
        except TooLargeError:
            parts.append(tables.as_paragraphs([f"{name} is left out: its values would take long. Call regret."]))
        except (UnsupportedError, NotConvergedError) as reason:
            parts.append(tables.as_paragraphs([f"{name} is left out: {reason}."]))
        else:
            parts.append(tables.as_paragraphs([f"{name}: {' '.join(losses.summary)}"]))
            if losses.losses.any():
                parts.append(tables.as_html(losses.columns()))
                figures[f"Where {name} loses"] = plots.plot_regret(losses)
    return [*parts, html.figures(figures)]


def _scorer_of_regrets(result: Comparison) -> Scorer | None:
    """With the values of one of the policies, if they can tell what an order loses."""
    if result.horizon is not None:
        return None
    scorer = Scorer(result.problem, discount=result.discount, start=result.start)
    scorer = scorer.with_values_from(result.policies.values())
    if not scorer.values or isinstance(scorer.values, CappedOptimal):  # Those know no order beyond the caps.
        return None
    if isinstance(scorer.values, FittedValues) and result.discount is not None:
        return None
    return scorer


def service_page(curves: Frontier, ranking: FillRateComparison | None) -> str:
    """The report of a frontier, under the policies' ranking at a target if there is one."""
    parts = [tables.as_paragraphs([curves.problem])]
    if ranking is not None:
        rows = [row | {"average_cost": row["cost_at_target"]} for row in ranking.to_rows()]
        figures = {
            f"Gap to {rows[0]['policy']} at the target": plots.plot_ranking(rows),
            "Orders, with no other stock": plots.plot_orders(ranking.problem, ranking.policies),
        }
        title = f"At a fill rate of {tables.percent(ranking.target)}"
        parts += [html.heading(title), ranking._repr_html_(), html.figures(figures)]
    plot = curves.plot(None if ranking is None else ranking.target)
    parts += [html.heading("The frontier"), html.figures({"Waste and other cost against fill rate": plot})]
    return html.page("Policies compared by fill rate", [*parts, curves._repr_html_()])


def _varied(rows: tables.Rows) -> list[str]:
    """The keywords that are axes of a plan's grid."""
    of_the_grid = [row for row in rows if not row["instance"]]
    return [keyword for keyword in _FIELDS if len({repr(row.get(keyword)) for row in of_the_grid}) > 1]


def study_page(rows: tables.Rows, title: str = "Study") -> str:
    """The report of a study's or a suite's rows: a summary, then the first problems, each for its first seed."""
    problems: dict[str, list[tables.Row]] = {}
    for row in rows:
        name = row["instance"] or row.get("model") or repr(Problem(**{key: row[key] for key in _FIELDS if key in row}))
        problems.setdefault(name, []).append(dict(row))
    scored = [row for row in rows if row["gap_percent"] is not None]
    means = []
    for policy in dict.fromkeys(row["policy"] for row in scored):
        mean = statistics.mean(row["gap_percent"] for row in scored if row["policy"] == policy)
        means.append({"policy": policy, "average_cost": mean, "gap_percent": mean})
    notes = [f"{len(problems):,} problems. Gaps are to each problem's optimum, or to its best policy if it has none."]
    if missing := [row for row in rows if row["average_cost"] is None]:
        notes.append(f"{len(missing):,} rows have no result. The first: {missing[0]['policy']}: {missing[0]['reason']}")
    if len(problems) > MOST_SECTIONS:
        notes.append(f"The first {MOST_SECTIONS} problems are drawn below.")
    parts = [tables.as_paragraphs(notes), tables.as_html(summarise(rows, "rows"))]
    robust, robust_notes = robust_summary(rows)
    if robust:
        parts += [tables.as_html(robust), tables.as_paragraphs(robust_notes)]
    by_keyword = {f"Mean gap by {keyword}": plots.plot_gaps_by(scored, keyword) for keyword in _varied(scored)}
    parts.append(html.figures({"Mean gap": plots.plot_ranking(means), **by_keyword}))
    for name, described in list(problems.items())[:MOST_SECTIONS]:
        of_first_seed = [row for row in described if row.get("seed") == described[0].get("seed")]
        shown = _ranked([row for row in of_first_seed if row["average_cost"] is not None])
        if not shown:
            continue
        seed = [f"Seed {described[0]['seed']}."] if "seed" in described[0] else []
        parts += [
            html.heading(name),
            tables.as_paragraphs(seed),
            tables.as_html(ranking_columns(shown)),
            html.figures(_figures_of_a_problem(shown)),
        ]
    return html.page(title, parts)


def _figures_of_a_problem(rows: tables.Rows) -> dict[str, "Figure"]:
    """A model has neither kinds of cost nor a map of its orders."""
    if "fill_rate" not in rows[0]:
        return {}
    paid = [
        dict(row) | {f"{kind}_cost": row.get(f"average_{kind}_cost", row[f"{kind}_cost"]) for kind in COST_KINDS}
        for row in rows
    ]
    maps = {row["policy"]: row["order_map"] for row in rows}
    return {"Cost by kind": plots.plot_costs(paid), "Orders, with no other stock": plots.draw_order_maps(maps)}
