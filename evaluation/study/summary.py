"""A study's figures over its problems and seeds, each with an interval."""

import dataclasses
import math

from evaluation import aggregates
from evaluation.output import tables
from evaluation.study.task import FAILED
from perish_env import Problem

_OF_A_PROBLEM = ("instance", "model", "discount", *(field.name for field in dataclasses.fields(Problem)))
_MOST_RIVALS = 12
_NOTE = (
    'IQM is the interquartile mean gap. "beats" gives the probability that a run costs less than one of that policy, '
    "on a problem that both have. Brackets hold 95% bootstrap intervals over seeds. A failed run counts as the worst."
)


def robust_summary(rows: tables.Rows) -> tuple[dict[str, list[str]], list[str]]:
    """Columns with a row for each policy, and their notes. There are none for a single problem with a single seed."""
    gaps: dict[str, dict[str, list[float]]] = {row["policy"]: {} for row in rows}
    for row in rows:
        gap = math.inf if row.get("status") == FAILED else row["gap_percent"]
        if gap is not None:
            problem = repr([row.get(key) for key in _OF_A_PROBLEM if "seed" in row] or row["instance"])
            gaps[row["policy"]].setdefault(problem, []).append(gap)
    if all(sum(map(len, by_problem.values())) < 2 for by_problem in gaps.values()):
        return {}, []
    means = [aggregates.interquartile_mean(list(own.values())).text(3) if own else "-" for own in gaps.values()]
    columns = {"policy": list(gaps), "IQM gap %": means}
    for rival in list(gaps)[:_MOST_RIVALS] if len(gaps) > 1 else []:
        columns[f"beats {rival}"] = ["-" if name == rival else _chance(own, gaps[rival]) for name, own in gaps.items()]
    return columns, [_NOTE]


def _chance(own: dict[str, list[float]], rival: dict[str, list[float]]) -> str:
    shared = [problem for problem in own if problem in rival]
    if not shared:
        return "-"
    scores = [own[problem] for problem in shared]
    return aggregates.probability_of_improvement(scores, [rival[problem] for problem in shared]).text(2)
