"""``perish order`` for one item: its flags as a stock, a day and a policy, and the answer to print."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from evaluation.fill_rate import meet_fill_rate
from evaluation.history.decision import RULES
from evaluation.history.item import Count, GivenStock, Item
from evaluation.history.ordering.advice import Advice, advise_by_policy, service_by_policy
from evaluation.history.ordering.outlook import Outlook, OutOfReachError
from evaluation.history.sales import weekday_of
from evaluation.history.settings import DAYS_A_WEEK, Settings
from evaluation.history.sheet import Morning, day_of_count, order_item, read_day
from evaluation.history.shelves.ledger import Ledger
from evaluation.history.shelves.this_morning import MissingStockError
from evaluation.naming import catalogue
from evaluation.output.tables import counted
from perish_env import Problem
from perish_env.engine.keywords import WEEKDAYS
from perish_env.errors import real_number, unknown
from perish_env.problem import grid_of
from policies import Policy
from policies.heuristic import best_heuristic
from policies.learner import Learner


class Question(NamedTuple):
    """The flags as they were typed. ``keeps_policy`` says that the policy is to be saved or tabulated."""

    stock: str | None
    date: str | None
    policy: str | None
    keeps_policy: bool

    @property
    def is_for_the_forecast(self) -> bool:
        """Whether a rule on scenarios is to answer it."""
        return not self.keeps_policy and (self.policy is None or self.policy in RULES)


class Answer(NamedTuple):
    """The advice, unless only the policy was wanted, and the outlook or the fixed policy that it rests on."""

    advice: Advice | None
    notes: Sequence[str]
    outlook: Outlook | None = None
    policy: Policy | None = None


def is_saved_policy(policy: str | None) -> bool:
    """Whether ``policy`` names a file, and not a built-in policy.

    Raises:
        ValueError: It names neither.
    """
    names = [*RULES, *catalogue.BUILT_IN]
    if policy is None or policy in names:
        return False
    if not catalogue.is_file(policy):
        raise ValueError(f"{unknown('policy', policy, names)}, or give an existing file")
    return True


def _read_stock(text: str | None, size: int) -> list[float]:
    """The ``size`` numbers of ``--stock``."""
    parts = text.replace(";", ",").split(",") if text and text.strip() else []
    if size == 0 and parts in ([], ["0"]):
        return []
    try:
        stock = [real_number("--stock", float(part), 0) for part in parts]
    except ValueError:
        stock = []
    if stock and len(stock) == size:
        return stock
    raise _stock_error(text, size)


def _stock_error(text: str | None, size: int) -> ValueError:
    """For a ``--stock`` that is missing or wrong."""
    subject = "--stock is missing: it" if text is None else "--stock"
    instead = f", not {text!r}" if text else ""
    return ValueError(
        f"{subject} takes {counted(size, 'number')} from 0 up, between commas: the units with 1 day of life left, "
        f"then 2 and so on, then any orders under way{instead}. A count with no ages is --stock-total"
    )


def answer_for_item(
    question: Question, morning: Morning, item: Item, given: GivenStock, ledger: Ledger | None, notes: list[str]
) -> Answer:
    """The answer from an item's sales. ``notes`` say how those were read, and come last."""
    sales = item.sales
    policy_name = question.policy
    if question.date is not None and sales.start is None:
        notes = ["The sales have no dates, so --date has no effect.", *notes]
    if question.is_for_the_forecast:
        try:
            return _answer_by_forecast(question, morning, item, given, ledger, notes)
        except OutOfReachError as reason:
            if ledger is not None or given.total is not None:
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
    question: Question, morning: Morning, item: Item, given: GivenStock, ledger: Ledger | None, notes: list[str]
) -> Answer:
    ages = item.lifetime - 1
    count = Count(total=given.total, on=day_of_count(None, given, item.sales, morning.day))
    if question.stock is not None:
        state = _read_stock(question.stock, ages + item.lead_time)
        count = count._replace(by_age=tuple(state[:ages]), under_way=tuple(state[ages:]))
    try:
        ordered = order_item(morning, item, count, None if ledger is None else ledger.page(item.name))
    except MissingStockError:
        raise _stock_error(None, ages + item.lead_time) from None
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
        return answer._replace(notes=[*service.in_words(), *answer.notes])
    answer.advice.service = service
    return answer


def answer_by_policy(
    question: Question, policy: Policy, notes: list[str], tomorrow: np.datetime64 | None = None
) -> Answer:
    """The answer of a fixed policy, for ``tomorrow`` unless a date was asked for."""
    if isinstance(policy, Learner):
        raise ValueError(f"{type(policy).__name__} learns as it runs, and has no fixed order: use --policy forecast")
    if question.keeps_policy and question.stock is None:
        return Answer(None, notes, policy=policy)
    problem = policy.problem
    stock = _read_stock(question.stock, problem.state_size)
    rounded = _on_the_grid(stock, problem.step)
    if not np.allclose(rounded, stock, rtol=1e-9):
        taken = ",".join(f"{units:.12g}" for units in rounded)
        notes = [*notes, f"The stock was taken as {taken}, in steps of {problem.step:g}."]
    if grid_of(problem).chain.is_cycle:
        day, day_in_words = _day_of_cycle(question.date, problem.cycle_length, tomorrow)
    else:
        day = _regime(question.date, problem.cycle_length)
        day_in_words = f"regime {day}"
    if day_in_words:
        notes = [f"For {day_in_words}.", *notes]
    return Answer(advise_by_policy(policy, day, rounded), notes, policy=policy)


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


def _day_of_cycle(text: str | None, days: int, tomorrow: np.datetime64 | None) -> tuple[int, str]:
    """The position in a cycle of so many days, and the day in words."""
    if text is None and tomorrow is None:
        if days > 1:
            raise ValueError("this policy's orders depend on the day: give --date")
        return 0, ""
    wanted = str(tomorrow) if text is None else text.strip().lower()
    if wanted.isdecimal() and int(wanted) < days:
        return int(wanted), f"day {wanted} of the cycle"
    if days not in (1, DAYS_A_WEEK):
        raise ValueError(f"--date must be a position in the policy's cycle, from 0 to {days - 1}")
    date = read_day(text or wanted)
    if isinstance(date, int):
        return date % days, f"a {WEEKDAYS[date]}"
    return weekday_of(date) % days, f"{WEEKDAYS[weekday_of(date)]} {date}"
