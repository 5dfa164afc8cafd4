"""A backtest: fit on the earlier days, then replay the rest as they happened."""

import functools
import statistics
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

from evaluation.history.decision import FORECAST, MOST_PROFITABLE, RULES
from evaluation.history.environments import agents_by_item, is_sales_agent
from evaluation.history.forecasting.calendar import calendar_of
from evaluation.history.forecasting.events import Events
from evaluation.history.forecasting.forecast import Forecaster, Knowledge
from evaluation.history.inputs import Inputs, log_note
from evaluation.history.item import Item, first_replayed
from evaluation.history.reading.loading import Source
from evaluation.history.replaying.item_results import ItemBacktest, backtest_columns, total_rows
from evaluation.history.replaying.one_item import Plan, backtest_item
from evaluation.history.sales import Sales, find_all
from evaluation.history.settings import Settings
from evaluation.naming import catalogue, references
from evaluation.output import tables
from perish_env.common import progress
from perish_env.common.threads import MOST_PROCESSES, share
from perish_env.engine.keywords import KeywordValues
from perish_env.errors import NotConvergedError, truth, whole_number
from policies import Agent

MOST_ITEMS_PRINTED = 20
_EXTREMES = 3
_BRIEF_COLUMNS = (
    "policy",
    "saving %",
    "asked %",
    "fill %",
    "waste %",
    "saving a week",
    "profit %",
    "target cost a week",
)


@dataclass(frozen=True, eq=False)
class Backtest:
    """The result of ``backtest``. Print it, or take ``to_rows()``.

    Attributes:
        sales: The history.
        first_replayed: The index of the first replayed day.
        items: Each item's result.
        errors: The items that have none, and why.
        closed_loop: Whether each forecast saw only what its own shelf sold.
    """

    sales: Sales
    first_replayed: int
    items: dict[str, ItemBacktest]
    errors: dict[str, str]
    closed_loop: bool = False

    def to_rows(self) -> list[tables.Row]:
        """A flat dictionary for each item and policy."""
        return [{"item": item, **row} for item, result in self.items.items() for row in result.to_rows()]

    @property
    def summary(self) -> list[str]:
        """What was done, in words."""
        label = self.sales.label
        split = self.first_replayed
        lesson = "what their own shelves sold, as with a ledger" if self.closed_loop else "each day as it passes"
        has_prices = any(result.price is not None for result in self.items.values())
        shares = ["saving % is of the cost, and profit % is the same saving as a share of base stock's profit."]
        return [
            f"Fitted on {label(0)} to {label(split - 1)}, "
            f"and replayed on {label(split)} to {label(self.sales.days - 1)}.",
            f"The two forecast rows learn from {lesson}. The others keep their fit.",
            "Savings are over base stock, and ± gives 95% intervals. The externality policy is tuned.",
            *(shares if has_prices else []),
            *self._on_the_targets(),
            "The forecast takes the sales of sold-out days as a lower bound on demand. "
            "The backtest still replays sales, which favours low orders."
            if self.sales.sold_out
            else "Sales understate demand on days that sold out: mark them with --sold-out-column.",
            *([f"The last day's sales end at {self.sales.ends_at}, and may be cut off."] if self.sales.ends_at else []),
            *([] if self.sales.columns is None else [str(self.sales.columns)]),
        ]

    def _on_the_targets(self) -> list[str]:
        """How near the forecast came, and what the row without a target is."""
        aimed = [result for result in self.items.values() if result.fill_rate is not None]
        rows = [row for result in aimed for row in result.to_rows() if row["policy"] == FORECAST]
        misses = [100 * (row["fill_rate"] - row["fill_rate_target"]) for row in rows]
        notes = []
        if len(misses) > 1:
            notes.append(
                f"The fill rate of {FORECAST}, less the rate asked for, is {statistics.mean(misses):+.1f} points on "
                f"average, and runs from {min(misses):+.1f} to {max(misses):+.1f} over the items."
            )
        if any(MOST_PROFITABLE in result.forecast_replays for result in aimed):
            notes.append(
                f"{MOST_PROFITABLE} is {FORECAST} without the target. A target's cost is the profit below that."
            )
        return notes

    def _extremes(self) -> tuple[str, tables.Columns, list[str]]:
        """The items on which the forecast saves most and least."""
        rows = [{**row, "policy": row["item"]} for row in self.to_rows() if row["policy"] == FORECAST]
        rows.sort(key=lambda row: -row["saving"])
        columns = _in_brief(backtest_columns(rows[:_EXTREMES] + rows[-_EXTREMES:]))
        wins = sum(row["saving"] > 0 for row in rows)
        title = f"{FORECAST} beats base stock on {wins:,} of {len(rows):,} items. Its best and worst:"
        return title, {"item": columns.pop("policy")} | columns, ["For every item, use --format csv or --report."]

    def _sections(self) -> list[tuple[str, tables.Columns, list[str]]]:
        """A title, a table and notes for the total, and for each item unless they are many."""
        total = backtest_columns(total_rows(self.items.values())) if len(self.items) > 1 else None
        title = f"Total of all {len(self.items)} items"
        if total is not None and len(self.items) > MOST_ITEMS_PRINTED:
            return [(title, _in_brief(total), []), self._extremes()]
        sections = [
            (f"{item}: {tested.fit}", backtest_columns(tested.to_rows()), tested.notes)
            for item, tested in self.items.items()
        ]
        return sections if total is None else [(title, total, []), *sections]

    def __str__(self) -> str:
        blocks = [
            "\n".join([tables.printable(title), tables.as_narrow_text(columns), *map(tables.printable, notes)])
            for title, columns, notes in self._sections()
        ]
        return "\n\n".join([*blocks, "\n".join(self.summary)])

    __repr__ = __str__

    def _repr_html_(self) -> str:
        blocks = [
            tables.as_paragraphs([title]) + tables.as_html(columns) + tables.as_paragraphs(notes)
            for title, columns, notes in self._sections()
        ]
        return "".join(blocks) + tables.as_paragraphs(self.summary)


def _in_brief(columns: tables.Columns) -> dict[str, Sequence[str]]:
    return {heading: cells for heading, cells in columns.items() if heading in _BRIEF_COLUMNS}


def _result_or_reason(plan: Plan, job: tuple[str, Sales, Settings]) -> ItemBacktest | str:
    name, sales, settings = job
    try:
        with progress.task(tables.printable(name)):
            return backtest_item(Item(name, sales, settings), plan)
    except (ValueError, NotConvergedError) as error:
        return str(error)


def _sorted_out(names: Iterable[str]) -> tuple[list[str], dict[str, Agent]]:
    """The names of the policies to fit, and the agents of ``sales_environments`` that the others stand for."""
    extra = []
    agents = {}
    for name in names:
        if name in RULES:
            continue
        catalogue.maker(name)
        is_reference = name not in catalogue.BUILT_IN and not catalogue.is_file(name)
        found = references.load(name)[1] if is_reference else None
        if is_sales_agent(found):
            agents[name] = found
        else:
            extra.append(name)
    return extra, agents


def backtest(
    sales: Sales,
    *,
    items: Iterable[str] | None = None,
    replay_share: float = 0.3,
    policies: Iterable[str] = (),
    holidays: str | None = None,
    forecast: Sales | None = None,
    forecaster: Forecaster | None = None,
    events: "Source | Events | None" = None,
    closed_loop: bool = False,
    agents: Mapping[str, Agent | Iterable[Agent]] | None = None,
    item_keywords: Mapping[str, KeywordValues] | None = None,
    processes: int = 1,
    **keywords: Any,
) -> Backtest:
    """Score policies on real sales.

    Base stock, the myopic and tuned externality policies and, where quick, the optimum are fitted once.
    ``forecast`` and ``forecast-base-stock`` order by a forecast that is updated every day.

    Args:
        sales: The history, from ``read_sales``.
        items: The items; all by default. One that fails goes in ``errors``, and the rest go on.
        replay_share: The share of the days, at the end, that is replayed. Nothing is fitted to those.
        policies: More policies, by name.
        holidays: A country or region whose public holidays the forecast heeds, such as ``"DE"`` or ``"DE-BW"``.
        forecast: Your own means, from ``read_forecast``. They replace ours on the days that they cover.
        forecaster: Your own function of ``(sales, item, days)``, which returns scenarios as ``forecast_demand`` does.
            It is called each morning with the item's earlier days, and replaces our forecast in the two forecast rows.
        events: A file or a ``DataFrame`` of dates that are ``closed``, ``open``, or have an event such as a promotion.
        closed_loop: Take the recorded sales as demand, and let each of the two forecast rows see only what its own
            shelf sold, with the marks that a ledger would give.
        agents: By a row's name, an ``Agent`` on one of ``sales_environments``, or a list of those for several items.
        item_keywords: By item, keywords of its own.
        processes: How many cores share the items. A policy or forecaster of your own keeps it to one.
        **keywords: ``Problem``'s keywords, but for demand. Without ``step``, each item gets one that suits it.
            ``price``, ``unit_cost`` and ``salvage`` can stand for the costs. With ``fill_rate``, such as 0.98, each
            policy aims to meet that share of demand with little waste, and no price or cost is needed.

    Returns:
        Each item's replays, with costs a day in the units of the settings.

    Raises:
        ValueError: A setting or an option that all items share is wrong.

    Examples:
        >>> import pandas as pd
        >>> from evaluation.history import backtest, read_sales
        >>> sales = read_sales(pd.DataFrame({"date": pd.date_range("2024-01-01", periods=28), "loaf": 20}))
        >>> row = backtest(sales, lifetime=1, price=4, unit_cost=1).to_rows()[0]
        >>> row["policy"], row["profit_per_week"]
        ('base-stock', 420.0)
    """
    general = Settings.from_keywords(keywords)
    if item_keywords is None:
        general.check()
    item_settings = {sales.find(name): Settings.from_keywords(given) for name, given in (item_keywords or {}).items()}
    split = first_replayed(sales, replay_share)
    calendar_of(sales.start, 1, holidays)  # Refuses a bad country once, and not for each item.
    extra, named_agents = _sorted_out(policies)
    taken = {*catalogue.BUILT_IN, *RULES, *extra}
    if any(settings.fill_rate is not None for settings in (general, *item_settings.values())):
        taken.add(MOST_PROFITABLE)
    by_item = agents_by_item(sales, {**(agents or {}), **named_agents}, taken)
    closed_loop = truth("closed_loop", closed_loop)
    if not isinstance(events, Events):
        events = Inputs(sales, {}, [], log_note).events(events)
    knowledge = Knowledge(holidays, forecast, events, not closed_loop, sales.is_trading, forecaster)
    plan = Plan(split, extra, knowledge, by_item)

    processes = whole_number("processes", processes, 1, MOST_PROCESSES)
    runs_users_code = by_item or forecaster is not None or not set(extra) <= catalogue.BUILT_IN.keys()
    if runs_users_code:
        processes = 1
    names = sales.items if items is None else find_all(sales, items)
    jobs = [(name, sales.only(name), item_settings.get(name, Settings()).over(general)) for name in names]
    answers = share("backtest", functools.partial(_result_or_reason, plan), jobs, processes)
    outcomes = dict(zip(names, answers, strict=True))
    results = {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, ItemBacktest)}
    errors = {name: outcome for name, outcome in outcomes.items() if isinstance(outcome, str)}
    return Backtest(sales, split, results, errors, closed_loop)
