"""One order from start to end: by the forecast where it reaches, and otherwise by a fixed policy."""

import dataclasses
import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from evaluation.fill_rate import meet_fill_rate
from evaluation.history.items.count import StockFlags
from evaluation.history.items.item import Item
from evaluation.history.items.scenario_rules import RULES
from evaluation.history.items.settings import Settings
from evaluation.history.ordering.advice import Advice, advise
from evaluation.history.ordering.asked import day_of_count, day_of_cycle, read_count, read_stock, stock_error
from evaluation.history.ordering.decisions import FixedDecision
from evaluation.history.ordering.one_order import SharedInputs, order_item
from evaluation.history.ordering.outlook import Outlook, OutOfReachError
from evaluation.history.ordering.service import service_by_policy
from evaluation.history.shelves.ledger import Ledger
from evaluation.history.shelves.this_morning import MissingStockError
from evaluation.naming import catalogue
from perish_env import Problem
from perish_env.problem import grid_of
from policies import Policy
from policies.heuristic import best_heuristic


class Question(NamedTuple):
    """What the user asked, as it was typed. ``keeps_policy`` says that the policy is to be saved or tabulated."""

    flags: StockFlags
    date: str | None
    policy: str | None
    keeps_policy: bool

    @property
    def is_for_the_forecast(self) -> bool:
        """Whether a rule on scenarios is to answer it."""
        return not self.keeps_policy and (self.policy is None or self.policy in RULES)


@dataclass(frozen=True)
class Answer:
    """The advice, unless only the policy was wanted, and the outlook or the fixed policy that it rests on."""

    advice: Advice | None
    notes: list[str] = field(default_factory=list)
    outlook: Outlook | None = None
    policy: Policy | None = None


def answer_for_item(
    question: Question, item: Item, ordering: SharedInputs, ledger: Ledger | None, notes: list[str]
) -> Answer:
    """The answer from an item's sales. ``notes`` say how those were read, and come last."""
    sales = item.sales
    policy_name = question.policy
    if question.date is not None and sales.start is None:
        notes = ["The sales have no dates, so --date has no effect.", *notes]
    if question.is_for_the_forecast:
        try:
            return _answer_by_forecast(question, item, ordering, ledger, notes)
        except OutOfReachError as reason:
            if ledger is not None or question.flags.total is not None:
                raise ValueError(str(reason)) from None
            notes = [f"{reason}, so this order is from one fixed distribution.", *notes]
            policy_name = None
    elif policy_name is None:
        notes = ["A table or a saved policy holds one fixed distribution, so the daily forecast is not used.", *notes]
    if sales.sold_out:
        notes = ["A fixed distribution takes the sales of sold-out days as their demand.", *notes]
    fitted = item.fitted(sales.days)
    tomorrow = None if sales.start is None else sales.start + sales.days
    notes = [f"{item.name}: {fitted.fit}.", *fitted.notes, *notes]
    return answer_for_problem(question._replace(policy=policy_name), fitted.problem, item.settings, notes, tomorrow)


def _answer_by_forecast(
    question: Question, item: Item, ordering: SharedInputs, ledger: Ledger | None, notes: list[str]
) -> Answer:
    flags = question.flags
    count = read_count(flags, item.lifetime, item.lead_time, day_of_count(None, flags, item.sales, ordering.day))
    try:
        ordered = order_item(ordering, item, count, None if ledger is None else ledger.page(item.name))
    except MissingStockError:
        raise stock_error(None, item.lifetime + item.lead_time - 1) from None
    if ledger is not None and ordered.rewrite is not None:
        ledger.rewrite(item.name, ordered.rewrite)
    outlook = ordered.outlook
    return Answer(ordered.advice, [*outlook.basis, *ordered.warnings, *ordered.notes, *notes], outlook=outlook)


def answer_for_problem(
    question: Question, problem: Problem, settings: Settings, notes: list[str], tomorrow: np.datetime64 | None = None
) -> Answer:
    """``answer_by_policy`` with the policy that was asked for, fitted to the settings' target if they have one."""
    fit = functools.partial(_fit_named, question.policy)
    if settings.fill_rate is None:
        return answer_by_policy(question, fit(problem), notes, tomorrow)
    policy = meet_fill_rate(problem, fit, settings.fill_rate)
    assert isinstance(policy, Policy), "it is what fit returned"
    service = service_by_policy(
        problem, policy, settings.fill_rate, fit(problem) if settings.prices_a_lost_sale else None
    )
    answer = answer_by_policy(question, policy, notes, tomorrow)
    if answer.advice is None:
        return dataclasses.replace(answer, notes=[*service.in_words(), *answer.notes])
    return dataclasses.replace(answer, advice=dataclasses.replace(answer.advice, service=service))


def answer_by_policy(
    question: Question, policy: Policy, notes: list[str], tomorrow: np.datetime64 | None = None
) -> Answer:
    """The answer of a fixed policy, for ``tomorrow`` unless a date was asked for."""
    if question.keeps_policy and question.flags.stock is None:
        return Answer(None, notes, policy=policy)
    problem = policy.problem
    stock = read_stock(question.flags.stock, problem.state_size)
    rounded = _on_the_grid(stock, problem.step)
    if not np.allclose(rounded, stock, rtol=1e-9):
        taken = ",".join(f"{units:.12g}" for units in rounded)
        notes = [*notes, f"The stock was taken as {taken}, in steps of {problem.step:g}."]
    if grid_of(problem).chain.is_cycle:
        day, day_in_words = day_of_cycle(question.date, problem.cycle_length, tomorrow)
    else:
        day = _regime(question.date, problem.cycle_length)
        day_in_words = f"regime {day}"
    if day_in_words:
        notes = [f"For {day_in_words}.", *notes]
    return Answer(advise(FixedDecision(policy, day), rounded), notes, policy=policy)


def _regime(text: str | None, regimes: int) -> int:
    """Today's. No date can tell it."""
    if text is None or not text.strip().isdecimal() or int(text) >= regimes:
        raise ValueError(f"this policy's orders depend on today's regime: give it as --date, from 0 to {regimes - 1}")
    return int(text)


def _on_the_grid(stock: list[float], step: float) -> list[float]:
    """Rounding the running total keeps the whole stock within half a step."""
    totals = np.floor(np.cumsum(stock) / step + 0.5)
    return list(np.round(np.diff(totals, prepend=0) * step, 9).tolist())


def _fit_named(name: str | None, problem: Problem) -> Policy:
    """The built-in policy of that name, or with None the best quick one."""
    if name is None:
        return best_heuristic(problem)
    return catalogue.BUILT_IN[name](problem, catalogue.FitOptions())
