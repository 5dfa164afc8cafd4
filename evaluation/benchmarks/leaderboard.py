"""Every policy on the suites, as a Markdown page. It runs as several studies, so it resumes."""

from collections.abc import Callable
from pathlib import Path

import numpy as np

from evaluation.aggregates import summarise
from evaluation.naming import catalogue
from evaluation.output import tables
from evaluation.study.run import run_study
from evaluation.study.task import FAILED
from perish_env import suite
from perish_env.common.formats import Content
from perish_env.instances import SUITES, Instance, challenge, platelets

_SUBSETS: dict[str, tuple[str, Callable[[Instance], bool]]] = {
    "rollout": (
        "the paper's Poisson instances, Temizöz's with a published optimum, and all of De Moor's and Hendrix's",
        lambda entry: (
            "optimal_cost" in entry.published or entry.name.startswith(("paper/poisson", "de-moor", "hendrix"))
        ),
    ),
    "learned": (
        "the paper's with h = 0, r = 10 and θ = 5, Temizöz's with variance 9 and a published optimum, and De Moor's "
        "and Hendrix's with lifetime 3",
        lambda entry: (
            entry.name.endswith("h0-r10-w5")
            or ("-v9-" in entry.name and "optimal_cost" in entry.published)
            or entry.name.startswith(("de-moor/m3", "hendrix/m3"))
        ),
    ),
    "fitted-values": (
        "Temizöz's with a published optimum, and the challenge suite",
        lambda entry: (
            entry.name.startswith("challenge")
            or (entry.name.startswith("temizoz") and "optimal_cost" in entry.published)
        ),
    ),
}


def _is_listed(entry: Instance) -> bool:
    """The others have a section or a page of their own."""
    name, _, details = entry.name.partition("/")
    return (
        entry.discount is None
        and name not in ("lost-sales", "tracks", "models")
        and details not in challenge.WITH_REGIMES
    )


def _section(entry: Instance) -> str:
    name = entry.name.partition("/")[0]
    other_issuing = "LIFO and mixed" if name == "temizoz" else "LIFO"
    issuing = "FIFO" if entry.name.endswith("fifo") else other_issuing
    optimum = "published optimum" if "optimal_cost" in entry.published else "optimum computed here"
    best = "gaps to the best known cost" if "best_known_cost" in entry.computed else optimum
    details = {"temizoz": f"{issuing}, {optimum}", "de-moor": issuing, "challenge": best}
    return f"{name}: {details[name]}" if name in details else name


def _published_rows(entry: Instance, optimum: float) -> list[tables.Row]:
    rows = []
    if "deep_rl_cost" in entry.published:
        # Their own optimum has the same rounding as their cost.
        gap = 100 * (entry.published["deep_rl_cost"] / entry.published.get("optimal_cost", optimum) - 1)
        simulated = "" if "optimal_cost" in entry.published else ", simulated"
        rows.append({"policy": f"*deep RL, as published{simulated}*", "gap_percent": gap})
    if "gap_percent" in entry.published:
        rows.append({"policy": "*externality, as published, simulated*", "gap_percent": entry.published["gap_percent"]})
    return rows


def _plans(entries: list[Instance]) -> dict[str, Content]:
    """A study for each group of policies, and another where they must be simulated."""
    groups = {"quick": (list(catalogue.QUICK), entries)} | {
        policy: ([policy], list(filter(covers, entries))) for policy, (_, covers) in _SUBSETS.items()
    }
    plans: dict[str, Content] = {}
    for name, (policies, covered) in groups.items():
        unsolved = [entry.name for entry in covered if "best_known_cost" in entry.computed]
        solved = [entry.name for entry in covered if entry.name not in unsolved]
        plans[name] = {"instances": solved, "policies": policies, "method": "exact"}
        simulated = {
            "method": "simulate",
            "periods": challenge.PERIODS,
            "seeds": challenge.SEED,
            "values": "fitted-values",
        }
        plans[f"{name}-simulated"] = {"instances": unsolved, "policies": policies, **simulated}
    return {name: plan for name, plan in plans.items() if plan["instances"]}


def ranking(rows: tables.Rows) -> str:
    """A table of the policies that cover all of these instances. The others follow, unranked."""
    columns = summarise(rows)
    lines = [dict(zip(columns, cells, strict=True)) for cells in zip(*columns.values(), strict=True)]
    most = max(int(line["instances"]) for line in lines)
    ranked = sorted(
        (line for line in lines if int(line["instances"]) == most), key=lambda line: float(line["mean gap %"])
    )
    parts = [tables.as_markdown({key: [line[key] for line in ranked] for key in columns})]
    others = [
        f"- `{line['policy']}`, on {line['instances']} of them: a mean gap of {line['mean gap %']}%, and at worst "
        f"{line['worst gap %']}%."
        for line in lines
        if line not in ranked
    ]
    return "\n\n".join([*parts, "Not ranked:", "\n".join(others)] if others else parts)


def platelets_section() -> str:
    """The published policies beside the optima that this library has computed."""
    headings = ("lifetime", "instances", "mean optimum", "mean gap %", "worst gap %", "clearly above", "clearly below")
    lines = []
    whole = 1 - platelets.DISCOUNT**platelets.SIMULATED_DAYS
    for lifetime in (3, 5, 8):
        entries = [entry for entry in suite("platelets") if entry.computed and entry.keywords["lifetime"] == lifetime]
        optima = np.array([entry.computed["optimal_discounted_cost"] for entry in entries])
        costs, widths = (
            np.array([entry.published[name] for entry in entries]) / whole
            for name in ("approximate_cost", "approximate_half_width")
        )
        gaps = 100 * (costs / optima - 1)
        noise = 100 * widths / optima
        mean = tables.interval(gaps.mean(), noise.mean(), 2)
        worst = tables.interval(gaps.max(), noise[gaps.argmax()], 2)
        counts = [np.count_nonzero(gaps > noise), np.count_nonzero(gaps < -noise)]
        lines.append(list(map(str, [lifetime, len(entries), tables.number(optima.mean(), 1), mean, worst, *counts])))
    return (
        "\n## platelets: the published approximate policies\n\n"
        "Gaps are of the discounted cost, to the optima computed here. The authors simulated 100 days, so their "
        "costs are\ndivided by 1 − 0.95^100. ± is their 95% interval, which for a mean is not narrowed, since "
        "instances may share\ntheir demand. The last columns count the instances whose gap is beyond it.\n\n"
        + tables.as_markdown(dict(zip(headings, zip(*lines, strict=True), strict=True)))
        + "\n"
    )


def leaderboard(folder: Path, scheduler: str | None = None, workers: int | None = None) -> str:
    """Run what ``folder`` lacks, and return the page."""
    entries = [entry for name in SUITES for entry in suite(name) if _is_listed(entry)]
    rows = [
        row
        for name, plan in _plans(entries).items()
        for row in run_study(plan, folder / name, scheduler=scheduler, workers=workers)
    ]
    for row in rows:
        if row["status"] == FAILED:
            raise ValueError(f"{row['policy']} failed on {row['instance']}: {row['reason']}")
    return page(entries, rows) + (platelets_section() if "platelets" in SUITES else "")


def page(entries: list[Instance], rows: tables.Rows) -> str:
    """The page, from the studies' rows."""
    sections: dict[str, list[tables.Row]] = {}
    for entry in entries:
        results = [dict(row) for row in rows if row["instance"] == entry.name and row["average_cost"] is not None]
        optimum = next((row["average_cost"] for row in results if row["policy"] == "optimal"), None) or entry.best_cost
        sections.setdefault(_section(entry), []).extend(
            [row | {"gap_percent": 100 * (row["average_cost"] / optimum - 1)} for row in results]
            + _published_rows(entry, optimum)
        )
    parts = [
        "# Leaderboard",
        "Use this page to see how each policy does on the published problems, and what a new one has to beat.\n"
        "`perish leaderboard --out docs/leaderboard.md` writes it. Every gap is exact, in percent of the optimal\n"
        "cost, except where a row or a heading says otherwise. Fitting times are on one thread of the\n"
        "[benchmark machine](speed.md). A policy is left out where it refuses the model.\n"
        "[Policies](policies.md) defines the rows, and [Suites](suites.md) gives the sources. "
        "[Lost sales](lost-sales.md) has a page of its own.",
        "\n".join(f"- `{policy}` covers {words}." for policy, (words, _) in _SUBSETS.items())
        + "\n- `learned` is PPO with the default hyperparameters, a million steps of sampled rewards and seed 0. "
        + "[The challenge](challenge.md) has it on that suite."
        + "\n- A published cost that was simulated can lie below the optimum, which gives a negative gap.",
    ]
    for title, results in sections.items():
        parts += [f"## {title}", ranking(results)]
    return "\n\n".join(parts) + "\n"
