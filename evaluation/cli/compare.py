"""``perish compare`` and ``perish suites``."""

import dataclasses
import functools
from collections.abc import Callable
from pathlib import Path
from typing import Annotated

import typer

from evaluation.aggregates import summarise
from evaluation.cli.options import (
    FormatFlag,
    InstanceFlag,
    OutputFormat,
    PrecisionFlag,
    ReportFlag,
    check_outputs,
    emit,
    problem_flags,
    read_fill_rate,
)
from evaluation.compare import check_bound, compare_with
from evaluation.fill_rate import FillRateComparison, PolicySearches, ranked_at
from evaluation.frontier import FILL_RATES, Frontier, traced
from evaluation.naming import catalogue, references
from evaluation.output import tables
from evaluation.output.look_up import order_map
from evaluation.report.pages import comparison_page, service_page, study_page
from evaluation.scoring.scorer import Scorer
from perish_env import suite as suite_by_name
from perish_env.common import progress
from perish_env.common.files import write_atomically
from perish_env.engine.keywords import KeywordValues
from perish_env.exact.solve import MEMORY_LIMIT
from perish_env.instances import SUITES, Instance, entry_named
from perish_env.problem import AnyProblem, grid_of
from perish_env.spaces.interface import resolve
from policies import Agent, load

_POLICY_HELP = (
    "Add a policy: a saved file, module:function, path/to/file.py:function, all (the quick ones), "
    f"or {', '.join(catalogue.BUILT_IN)}."
)
_VALUES_HELP = (
    "What corrects simulated means: optimal, fitted-values, a saved file of either, or none. [default: one of the rows]"
)
_FILL_RATE_HELP = "Rank by other costs at this share of demand met, such as 0.98. It replaces the shortage cost."


@problem_flags()
def command(
    keywords: KeywordValues,
    instance: InstanceFlag = None,
    model: Annotated[str | None, typer.Option(help="A Model of your own, as file.py:name.")] = None,
    suite: Annotated[str | None, typer.Option(help="Score across a whole suite.")] = None,
    policy: Annotated[list[str] | None, typer.Option(help=_POLICY_HELP)] = None,
    method: Annotated[str, typer.Option(help="auto, exact or simulate.")] = "auto",
    periods: Annotated[int | None, typer.Option(help="Periods to simulate. [default: up to a million]")] = None,
    seed: Annotated[int, typer.Option(help="Fixes the simulated demand, rollout and learned.")] = 0,
    discount: Annotated[
        float | None, typer.Option(help="Rank by discounted cost. [default: 1, or the instance's]")
    ] = None,
    horizon: Annotated[int | None, typer.Option(help="Rank by the cost of the first so many periods.")] = None,
    means: Annotated[
        tuple[float, float] | None, typer.Option(help="The range of mean demand that a learner is told.")
    ] = None,
    time_limit: Annotated[float | None, typer.Option(help="Seconds that the exact solver may take.")] = None,
    memory_limit: Annotated[float, typer.Option(help="GB that the exact solver may use.")] = MEMORY_LIMIT,
    precision: PrecisionFlag = None,
    values: Annotated[str | None, typer.Option(help=_VALUES_HELP)] = None,
    bound: Annotated[bool, typer.Option("--bound", help="Without an optimum, estimate how far below it lies.")] = False,
    fill_rate: Annotated[
        float | None, typer.Option(help=_FILL_RATE_HELP, parser=read_fill_rate, metavar="SHARE")
    ] = None,
    frontier: Annotated[bool, typer.Option("--frontier", help="List waste and other cost against fill rate.")] = False,
    report: ReportFlag = None,
    output: FormatFlag = OutputFormat.TABLE,
) -> None:
    """Score policies side by side, on one problem or across a suite."""
    added = [name for given in policy or [] for name in (catalogue.QUICK if given == "all" else [given])]
    settings = catalogue.FitOptions(
        seed, time_limit=time_limit, memory_limit=memory_limit, discount=discount, horizon=horizon, means=means
    )
    files = [name for name in [*added, values] if name and catalogue.is_file(name)]
    catalogue.check_values_name(values)
    check_outputs(files, report=report)
    by_fill_rate = fill_rate is not None or frontier
    if by_fill_rate and (suite or bound or values or horizon is not None or discount not in (None, 1)):
        raise ValueError(
            "--fill-rate and --frontier are of one problem's long-run averages: leave out --suite, --bound, --values, "
            "--discount and --horizon"
        )
    if model is not None and (keywords or instance or suite):
        raise ValueError("--model is the whole problem: leave out --instance, --suite and the problem's flags")
    scorer_of = functools.partial(
        Scorer, method=method, periods=periods, seed=seed, precision=precision, horizon=horizon
    )
    if suite is not None:
        names = [*catalogue.standard_names(suite_by_name(suite)[0].problem), *added]
        if keywords or instance:
            raise ValueError("--suite fixes its problems: leave out --instance and the problem's flags")
        if bound:
            raise ValueError("--bound is for one problem: give --instance in place of --suite")
        rows = _score_suite(suite, names, settings, scorer_of, values, with_maps=report is not None)
        if report:
            write_atomically(report, study_page(rows, f"Suite {suite}"))
        summary = summarise(rows)
        notes = _suite_notes(rows)
        emit(output, tables.without("order_map", rows), tables.with_notes(summary, notes), notes, summary)
        return
    problem = _problem_of(model, instance, keywords, added)
    if by_fill_rate:
        grid_of(problem, "--fill-rate or --frontier")
        searches = PolicySearches.with_standard(scorer_of(problem), fill_rate or FILL_RATES[0], added, settings)
        _compare_by_fill_rate(searches, fill_rate, frontier, report, output)
        return
    if instance is not None:
        settings = _settings_for(entry_named(instance), settings)
    scorer = scorer_of(problem, discount=settings.discount)
    check_bound(bound, scorer)
    fitted = catalogue.fit_with_standard(problem, added, settings, periods, needs_values=bound)
    scorer = dataclasses.replace(scorer, values=catalogue.named_values(values, problem, settings, fitted.policies))
    result = compare_with(scorer, fitted.policies, fitted.notes, bound)
    emit(output, result.to_rows(), f"{problem}\n\n{result}", result.notes, result._table()[0])
    if report:
        write_atomically(report, comparison_page(result))


def _settings_for(entry: Instance, settings: catalogue.FitOptions) -> catalogue.FitOptions:
    """With the instance's own discount, unless the flags give a criterion."""
    if settings.discount is not None or settings.horizon is not None:
        return settings
    return dataclasses.replace(settings, discount=entry.discount)


def _score_suite(
    suite: str,
    names: list[str],
    given: catalogue.FitOptions,
    scorer_of: Callable[..., Scorer],
    values: str | None,
    with_maps: bool,
) -> list[tables.Row]:
    """``compare``'s rows for each instance, with the seconds of fitting. A policy that refuses has a ``reason``."""
    rows = []
    instances = suite_by_name(suite)
    with progress.task(f"suite {suite}", len(instances)) as update:
        for done, entry in enumerate(instances):
            update(done, entry.name)
            problem = entry.problem
            settings = _settings_for(entry, given)
            scorer = scorer_of(problem, discount=settings.discount)
            fitted = catalogue.fit_all(problem, names, settings)
            named = catalogue.named_values(values, problem, settings, fitted.policies)
            scorer = dataclasses.replace(scorer, values=named)
            scored = compare_with(scorer, fitted.policies, []).to_rows() if fitted.policies else []
            for row in scored:
                if with_maps:
                    row["order_map"] = order_map(problem, fitted.policies[row["policy"]])
                rows.append({"instance": entry.name, **row, "fit_seconds": fitted.seconds[row["policy"]]})
            rows += [
                {"instance": entry.name, "policy": policy, "average_cost": None, "gap_percent": None, "reason": reason}
                for policy, reason in fitted.refusals.items()
            ]
    return rows


def _suite_notes(rows: tables.Rows) -> list[str]:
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


def _compare_by_fill_rate(
    searches: PolicySearches, target: float | None, lists_frontier: bool, report: Path | None, output: OutputFormat
) -> None:
    """JSON and CSV hold one kind of row: the frontier's, if that was asked for."""
    ranking = None if target is None else ranked_at(searches, target)
    trace = functools.cache(lambda: traced(searches, FILL_RATES if target is None else sorted({*FILL_RATES, target})))
    results: list[FillRateComparison | Frontier] = [] if ranking is None else [ranking]
    if lists_frontier:
        results.append(trace())
    text = "\n\n".join([f"{searches.problem}\nIts shortage cost plays no part here.", *map(str, results)])
    emit(output, results[-1].to_rows(), text, results[-1].notes, results[-1]._table()[0])
    if report:
        write_atomically(report, service_page(trace(), ranking))


def _problem_of(model: str | None, instance: str | None, keywords: KeywordValues, names: list[str]) -> AnyProblem:
    """That of the flags, or else of the first saved policy, or else of the first agent, or else the default one."""
    if model is not None:
        return references.load_model(model)
    if keywords:
        return resolve(instance, keywords)
    if instance:
        return entry_named(instance).problem
    for name in filter(catalogue.is_file, names):
        return load(name).problem
    for name in filter(references.is_reference, names):
        if isinstance(found := references.load(name)[1], Agent):
            return found.problem
    return resolve(None, {})


def _plain(entry: Instance) -> KeywordValues:
    """An instance's keywords as JSON values, and its discount if it has one."""
    if entry.discount is None:
        return entry.keywords
    given = {name: value for name, value in entry.problem.to_dict().items() if name in entry.keywords}
    return given | {"discount": entry.discount}


def suites(
    name: Annotated[str | None, typer.Argument(help="A suite, to list its instances.")] = None,
    output: FormatFlag = OutputFormat.TABLE,
) -> None:
    """List the published suites, or the instances of one."""
    if name is None:
        rows: list[tables.Row] = [
            {"suite": key, "instances": len(suite_by_name(key)), "source": module.SOURCE}
            for key, module in SUITES.items()
        ]
        emit(output, rows, "\n".join("{suite}: {instances} instances. {source}.".format(**row) for row in rows))
        return
    entries = suite_by_name(name)
    figures = [
        entry.published | {f"computed_{key}": value for key, value in entry.computed.items()} for entry in entries
    ]
    rows = [{"instance": entry.name, **_plain(entry), **known} for entry, known in zip(entries, figures, strict=True)]
    keys = dict.fromkeys(key for known in figures for key in known)
    columns = {"instance": [entry.name for entry in entries]} | {
        key: [str(known.get(key, "-")) for known in figures] for key in keys
    }
    emit(output, rows, f"{tables.as_text(columns)}\n{entries[0].source}.")
