"""Policies scored across a suite of published instances."""

import dataclasses
from collections.abc import Iterable
from typing import Any

from evaluation.compare import compare_with
from evaluation.naming.catalogue import FitOptions, fit_all, named_values
from evaluation.output import tables
from evaluation.scoring.order_map import order_map
from evaluation.scoring.scorer import Scorer
from perish_env import suite
from perish_env.common import progress


def score_suite(
    name: str, names: Iterable[str], settings: FitOptions, maps: bool = False, values: str | None = None, **options: Any
) -> list[tables.Row]:
    """``compare``'s rows for each instance, with the seconds of fitting. A policy that refuses has a ``reason``."""
    rows = []
    instances = suite(name)
    names = list(names)
    with progress.task(f"suite {name}", len(instances)) as update:
        for done, entry in enumerate(instances):
            update(done, entry.name)
            discount = entry.discount if settings.discount is None and settings.horizon is None else settings.discount
            scorer = Scorer(entry.problem, discount=discount, **options)
            with_discount = dataclasses.replace(settings, discount=discount)
            fitted = fit_all(scorer.problem, names, with_discount)
            scorer = dataclasses.replace(
                scorer, values=named_values(values, scorer.problem, with_discount, fitted.policies)
            )
            scored = compare_with(scorer, fitted.policies, []).to_rows() if fitted.policies else []
            if maps:
                scored = [
                    row | {"order_map": order_map(scorer.problem, fitted.policies[row["policy"]])} for row in scored
                ]
            rows += [{"instance": entry.name, **row, "fit_seconds": fitted.seconds[row["policy"]]} for row in scored]
            rows += [
                {"instance": entry.name, "policy": policy, "average_cost": None, "gap_percent": None, "reason": reason}
                for policy, reason in fitted.refusals.items()
            ]
    return rows


def suite_notes(rows: tables.Rows) -> list[str]:
    """What a summary leaves unsaid."""
    notes = []
    for policy in dict.fromkeys(row["policy"] for row in rows if "reason" in row):
        reasons = [row["reason"] for row in rows if row["policy"] == policy and "reason" in row]
        notes.append(f"Left out {policy} on {len(reasons)} instances. The first: {reasons[0]}.")
    if unsolved := {row["instance"] for row in rows if row.get("gap_is_to_optimum") is False}:
        notes.append(f"On {len(unsolved)} instances, gaps are to the best policy and not to the optimum.")
    if simulated := sum(row.get("method") == "simulate" for row in rows):
        notes.append(f"{simulated} of the costs are simulated; --format csv gives their intervals.")
    if corrected := sum(bool(row.get("is_corrected")) for row in rows):
        notes.append(f"{corrected} of those are corrected by the values of a policy.")
    return notes
