"""An item: its history, its settings and its count of stock, and the fixed distribution and problem that they give."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from evaluation.history.demand_fit import DemandFit, choose_step, fit_demand
from evaluation.history.sales import Sales, barcodes, weekday_of, without_barcodes
from evaluation.history.settings import LIMITS, ROUNDING, Settings
from perish_env import Problem
from perish_env.common.compiled import Integers, Reals
from perish_env.errors import real_number


class Count(NamedTuple):
    """None stands for what was left out.

    Attributes:
        by_age: The units from oldest to newest.
        total: All of them, where their ages are not known.
        under_way: The orders that arrive today, tomorrow and so on.
        on: The day of the count.
    """

    by_age: tuple[float, ...] | None = None
    total: float | None = None
    under_way: tuple[float, ...] | None = None
    on: np.datetime64 | None = None

    @property
    def has_stock(self) -> bool:
        """Whether it gives the stock in either way."""
        return self.by_age is not None or self.total is not None

    @property
    def units(self) -> float:
        """All of the stock."""
        return sum(self.by_age or ()) if self.total is None else self.total

    def checked(self, lifetime: int) -> "Count":
        """Itself, unless its parts disagree."""
        if self.total and lifetime == 1:
            raise ValueError(f"with a lifetime of 1 nothing lasts the night, so stock_total cannot be {self.total:g}")
        if self.by_age is not None and self.total is not None and abs(sum(self.by_age) - self.total) > 1e-6:
            raise ValueError(
                f"its stock by age adds up to {sum(self.by_age):g}, and stock_total is {self.total:g}: give one of them"
            )
        return self


class GivenStock(NamedTuple):
    """A count for every item whose row gives none.

    Attributes:
        units: From oldest to newest, and then the orders under way.
        counted_on: A date, "today" for the day of the order, or a text whose day and month are in ``date_order``.
    """

    units: list[float] | None = None
    total: float | None = None
    counted_on: str | np.datetime64 | None = None
    date_order: str | None = None


class Fitted(NamedTuple):
    """One fixed distribution, the problem with it, and notes on what it left out or lowered."""

    fit: DemandFit
    problem: Problem
    notes: list[str]


class Days(NamedTuple):
    """Every day's sales and place in the problem's cycle, and the indices of the known days on either side."""

    quantities: Reals
    cycle_days: Integers
    fitted: Integers
    replayed: Integers


@dataclass(frozen=True, eq=False)
class Item:
    """What the order, the backtest and the environments all start from.

    Attributes:
        name: As ``sales`` has it.
        sales: A history that holds the item.
        settings: Its costs and rules.

    Raises:
        ValueError: The settings are wrong, or do not suit the sales.
    """

    name: str
    sales: Sales
    settings: Settings

    def __post_init__(self) -> None:
        self.settings.check()
        if self.settings.ordering_days is not None and self.sales.start is None:
            raise ValueError("order_days need sales with dates")
        self.sales.checked(self.name)

    @property
    def quantities(self) -> Reals:
        """Its sales by day, with NaN where they are unknown."""
        return without_barcodes(self.sales.checked(self.name))

    @property
    def notes(self) -> list[str]:
        """On the days that ``quantities`` leaves out."""
        recorded = self.sales.checked(self.name)
        days = np.flatnonzero(barcodes(recorded)).tolist()
        if not days:
            return []
        others = f", as were {len(days) - 1} more such days" if len(days) > 1 else ""
        return [
            f"Its sales of {recorded[days[0]]:.0f} on {self.sales.label(days[0])} look like a barcode, and were left "
            f"out{others}."
        ]

    @property
    def issuing(self) -> str:
        """Which unit its customers pick."""
        return self.settings.issuing or "fifo"

    def may_order_on(self, date: np.datetime64) -> bool:
        """Whether that is one of its order days."""
        days = self.settings.ordering_days
        return days is None or days[weekday_of(date)]

    @property
    def lifetime(self) -> int:
        """Days for which a unit can be sold."""
        assert self.settings.lifetime is not None, "the settings were checked"
        return self.settings.lifetime

    @property
    def lead_time(self) -> int:
        """Days from an order to its arrival."""
        return self.settings.lead_time or 0

    def fitted(self, days: int) -> Fitted:
        """Its demand from the first ``days`` days alone, and its problem."""
        quantities = self.quantities[:days]
        weekdays = None if self.sales.weekdays is None else self.sales.weekdays[:days]
        known = quantities[~np.isnan(quantities)]
        step = self.settings.step
        if step is None and self.settings.case_pack and known.size:
            step = step_for_cases(choose_step(known), self.settings.case_pack)
        fit = fit_demand(quantities, weekdays, step)
        problem = Problem(demand=fit.demand, **self.settings.keywords_on(fit.step))
        return Fitted(fit, problem, [*self.notes, *self._lowered_limits(problem)])

    def _lowered_limits(self, problem: Problem) -> list[str]:
        notes = []
        for name in LIMITS:
            given = getattr(self.settings, name)
            taken = getattr(problem, name)
            if given is not None and not math.isclose(given, taken):
                notes.append(
                    f"A fixed distribution orders in steps of {problem.step:g}, so for it {name} {given:g} comes to "
                    f"{taken:g}. Give a smaller step to get closer."
                )
        return notes

    def days(self, fitted: Fitted, split: int) -> Days:
        """The days that can be replayed. A blank on a closed weekday is a day with no sales, since stock ages then."""
        cycle_days = np.zeros(self.sales.days, np.int64)
        if self.sales.weekdays is not None:
            cycle_days = self.sales.weekdays % fitted.problem.cycle_length
        quantities = self.quantities.copy()
        quantities[np.isnan(quantities) & np.isin(cycle_days, fitted.fit.closed)] = 0
        known = np.flatnonzero(~np.isnan(quantities))
        if known[-1] < split:
            raise ValueError("none of its replayed days has known sales")
        return Days(quantities, cycle_days, known[known < split], known[known >= split])


def step_for_cases(step: float, case_pack: float | None) -> float:
    """The largest step up to ``step`` that is whole cases, or a whole part of one. A whole step stays whole."""
    if not case_pack:
        return step
    if step >= case_pack:
        return case_pack * math.floor(step / case_pack + ROUNDING)
    if step >= 1 and float(case_pack).is_integer():
        return next(float(whole) for whole in range(math.floor(step), 0, -1) if case_pack % whole == 0)
    return case_pack / math.ceil(case_pack / step - ROUNDING)


def first_replayed(sales: Sales, replay_share: float) -> int:
    """The index of the first day that is not fitted."""
    if not 0 < real_number("replay_share", replay_share) < 1:
        raise ValueError(f"replay_share must be above 0 and below 1, not {replay_share}")
    return sales.days - max(round(sales.days * replay_share), 1)
