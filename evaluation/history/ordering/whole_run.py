"""One morning's run, from the files to the orders, as the command and ``order_sheet`` both make it."""

from collections.abc import Callable
from typing import NamedTuple

from evaluation.history.forecasting.forecasters import Forecaster, Forecasting
from evaluation.history.inputs import Inputs
from evaluation.history.items.item import Item
from evaluation.history.items.scenario_rules import FORECAST
from evaluation.history.items.settings import Settings
from evaluation.history.ordering.answers import Answer, Question, answer_for_item
from evaluation.history.ordering.morning import Morning, morning_of
from evaluation.history.ordering.one_order import SharedInputs
from evaluation.history.ordering.sheet_rows import Request, Sheet, make_sheet
from evaluation.history.reading.loading import Source
from evaluation.history.sales import Sales
from perish_env.common.files import PathLike


class Extras(NamedTuple):
    """What an order by the forecast may be given beside the sales."""

    holidays: str | None = None
    forecast: PathLike | Sales | None = None
    events: "Source | None" = None
    ledger: PathLike | None = None
    forecaster: Forecaster | None = None
    dry_run: bool = False


def _ordering(inputs: Inputs, question: Question, extras: Extras, morning: Morning) -> SharedInputs:
    knowledge = inputs.knowledge(extras.holidays, extras.forecast, extras.events)
    forecasting = Forecasting(knowledge, extras.forecaster)
    return SharedInputs(morning.day, question.policy or FORECAST, forecasting, morning.sales.is_trading)


def order_all(
    inputs: Inputs,
    items: "Source | None",
    question: Question,
    settings: Settings,
    extras: Extras,
    say: Callable[[str], None],
    processes: int,
) -> Sheet:
    """The sheet for an items file, or without one for every item."""
    rows = inputs.item_rows(items)
    morning = morning_of(question.date, inputs.sales)
    request = Request(_ordering(inputs, question, extras, morning), settings, question.flags, morning.warnings)
    with inputs.ledger(extras.ledger, morning.day, extras.dry_run) as ledger:
        sheet = make_sheet(morning.sales, rows, request, ledger, processes)
    for note in morning.notes:
        say(note)
    return sheet


def order_one(
    inputs: Inputs, name: str, question: Question, settings: Settings, extras: Extras, say: Callable[[str], None]
) -> Answer:
    """The answer for one item."""
    morning = morning_of(question.date, inputs.sales)
    ordering = _ordering(inputs, question, extras, morning)
    notes = [*morning.warnings, str(inputs.sales.columns), f"With {settings}."]
    with inputs.ledger(extras.ledger, morning.day, extras.dry_run) as ledger:
        answer = answer_for_item(question, Item(name, morning.sales, settings), ordering, ledger, notes)
    for note in morning.notes:
        say(note)
    return answer
