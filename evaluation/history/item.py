"""An item: its settings, its count of stock, and the fixed distribution and problem that its history gives."""

import dataclasses
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import NamedTuple, Self

import numpy as np

from evaluation.history.demand_fit import DemandFit, choose_step, fit_demand
from evaluation.history.sales import Sales, barcodes, weekday_of, without_barcodes
from perish_env import Problem
from perish_env.common.compiled import Integers, Reals
from perish_env.engine.features import NO_EXPIRY
from perish_env.engine.keywords import KeywordValues, read_order_days
from perish_env.errors import UnsupportedError, checked_fill_rate, real_number, unknown, whole_number
from perish_env.spaces.interface import DEFAULT_PROBLEM

DAYS_A_WEEK = 7
SHOP_WORDS = {
    "price": "shortage_cost",
    "unit_cost": "purchase_cost",
    "salvage": "waste_cost",
    "delivery_days": "order_days",
}
LIMITS = ("max_order", "max_position")
_QUANTITIES = (*LIMITS, "case_pack", "min_order")
_DEMANDS = ("demand", "lifo_demand")
_ROUNDING = 1e-9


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


@dataclass(frozen=True)
class Settings:
    """What was said about an item. None stands for what was left out.

    Attributes:
        price, unit_cost, salvage: A shop's words for ``shortage_cost``, ``purchase_cost`` and minus ``waste_cost``.
        delivery_days: ``order_days``, given as the days on which the orders arrive.
        fill_rate: The share of demand to meet. A price or a shortage cost then only says what that target costs.
        defaulted: The names of the settings that ``with_defaults`` filled in.
    """

    lifetime: int | None = None
    holding_cost: float | None = None
    shortage_cost: float | None = None
    waste_cost: float | None = None
    purchase_cost: float | None = None
    fixed_order_cost: float | None = None
    step: float | None = None
    lead_time: int | None = None
    issuing: str | None = None
    max_order: float | None = None
    max_position: float | None = None
    case_pack: float | None = None
    min_order: float | None = None
    order_days: str | tuple[bool, ...] | None = None
    arrival_life: object = None
    price: float | None = None
    unit_cost: float | None = None
    salvage: float | None = None
    delivery_days: str | tuple[bool, ...] | None = None
    fill_rate: float | None = None
    defaulted: frozenset[str] = frozenset()

    @classmethod
    def from_keywords(cls, keywords: KeywordValues) -> Self:
        """The settings of a call's keywords, a command's flags or a row of an items file.

        Raises:
            TypeError: A name is no setting.
        """
        for name in keywords:
            if name in _DEMANDS:
                raise TypeError(f"demand is fitted to the sales: leave out {name}")
            if name not in NAMES:
                raise TypeError(unknown("keyword", name, NAMES))
        return cls(**keywords)

    @property
    def given(self) -> KeywordValues:
        """The settings that have a value, by name."""
        values = {name: getattr(self, name) for name in NAMES}
        return {name: value for name, value in values.items() if value is not None}

    @property
    def defaults(self) -> KeywordValues:
        """The part of ``given`` that nobody gave."""
        return {name: value for name, value in self.given.items() if name in self.defaulted}

    def over(self, general: "Settings") -> "Settings":
        """These, with ``general`` for what they leave out in both kinds of words."""
        settled = {SHOP_WORDS.get(name, name) for name in self.given}
        others = {name: value for name, value in general.given.items() if SHOP_WORDS.get(name, name) not in settled}
        return Settings(**self.given, **others)

    @property
    def prices_a_lost_sale(self) -> bool:
        """Whether there is a price or a shortage cost."""
        return self.price is not None or self.shortage_cost is not None

    @property
    def _has_only_a_target(self) -> bool:
        return self.fill_rate is not None and not self.prices_a_lost_sale

    def with_defaults(self) -> "Settings":
        """These, with what a command takes for the rest."""
        has_a_cost = self.unit_cost is not None or self.salvage is not None
        if has_a_cost and not self.prices_a_lost_sale and self.fill_rate is None:
            raise ValueError("a unit_cost or a salvage value needs a price too, or a fill_rate")
        usual = Settings(**{name: value for name, value in DEFAULT_PROBLEM.items() if name in NAMES})
        if self.price is not None:
            usual = Settings(holding_cost=0, salvage=0).over(usual)
        if self._has_only_a_target:
            # What a wasted unit counts for matters only where there is another cost to weigh it against.
            is_weighed = (self.holding_cost or self.fixed_order_cost) and not (self.unit_cost or self.purchase_cost)
            usual = Settings(lifetime=usual.lifetime, waste_cost=1 if is_weighed else None)
        whole = self.over(usual)
        return dataclasses.replace(whole, defaulted=frozenset(whole.given.keys() - self.given.keys()))

    def keywords(self) -> KeywordValues:
        """For ``Problem``. A lost sale costs the price, and with a price, salvage and holding are 0 unless given.

        With a target and no price, a lost sale costs only the purchase that it saves, and without any cost, a wasted
        unit counts as 1.
        """
        keywords = {name: value for name, value in self.given.items() if name not in (*SHOP_WORDS, "fill_rate")}
        for word, value in self._in_shop_words().items():
            if SHOP_WORDS[word] in keywords:
                raise ValueError(f"{word} sets {SHOP_WORDS[word]}: give one of the two")
            keywords[SHOP_WORDS[word]] = value
        if self.price is not None:
            if "purchase_cost" not in keywords:
                raise ValueError("a price needs a unit_cost too")
            keywords = {"holding_cost": 0, "waste_cost": 0} | keywords
        if self._has_only_a_target:
            purchase = keywords.get("purchase_cost", 0)
            keywords = {"holding_cost": 0, "waste_cost": 0 if purchase else 1, "shortage_cost": purchase} | keywords
        if self.salvage is not None and self.salvage > keywords.get("purchase_cost", 0):
            raise ValueError(f"salvage ({self.salvage:g}) must not be above unit_cost, or waste would be a profit")
        return keywords

    @property
    def ordering_days(self) -> tuple[bool, ...] | None:
        """Whether one may order on each weekday, from either setting."""
        if self.delivery_days is None:
            return None if self.order_days is None else read_order_days(self.order_days)
        try:
            arrivals = read_order_days(self.delivery_days)
        except ValueError as error:
            raise ValueError(str(error).replace("order_days", "delivery_days")) from None
        lead_time = whole_number("lead_time", self.lead_time or 0)
        return tuple(arrivals[(day + lead_time) % len(arrivals)] for day in range(len(arrivals)))

    def _in_shop_words(self) -> KeywordValues:
        """What each of the shop's words that was given comes to."""
        values: KeywordValues = {}
        if self.delivery_days is not None:
            values["delivery_days"] = self.ordering_days
        if self.price is not None:
            values["price"] = real_number("price", self.price, 0)
        if self.unit_cost is not None:
            values["unit_cost"] = real_number("unit_cost", self.unit_cost, 0)
        if self.salvage is not None:
            # Salvage is negative where disposal costs money. Taking it from 0 keeps "-0" out of every message.
            values["salvage"] = 0 - real_number("salvage", self.salvage)
        return values

    def keywords_on(self, step: float) -> KeywordValues:
        """``keywords`` with a step that was chosen for the item, unless one was given.

        The limits are lowered to whole steps. That forbids no order, since none on the grid lies between the two.
        """
        keywords = self.keywords()
        if self.step is not None:
            return keywords
        for name in LIMITS:
            if name in keywords:
                keywords[name] = math.floor(keywords[name] / step + _ROUNDING) * step
        return keywords | {"step": step}

    def check(self) -> None:
        """Refuse settings that no sales could make right."""
        keywords = self.keywords()
        if self.fill_rate is not None and checked_fill_rate("fill_rate", self.fill_rate) == 1:
            raise ValueError("fill_rate must be below 1, such as 0.99, since no forecast can promise all of demand")
        if isinstance(self.lifetime, str) and self.lifetime.strip().lower() == "none":
            raise UnsupportedError(
                f"ordering from sales does not support {NO_EXPIRY}: give a lifetime by which all is sold, such as 14"
            )
        if self.arrival_life is not None:
            raise UnsupportedError(
                "a replay of sales does not support arrival_life: compare policies on a Problem instead"
            )
        for name in _QUANTITIES:  # These must fit the item's step, which is not known yet.
            if name in keywords:
                least = _ROUNDING if name == "case_pack" else 0
                real_number(name, keywords.pop(name), least)
        order_days = Problem(demand=[1], **keywords).order_days
        if order_days is not None and len(order_days) != DAYS_A_WEEK:
            raise ValueError("for sales, order_days must be the seven days of a week, such as 'mon,wed,fri'")

    def __str__(self) -> str:
        return in_words(self.given, self.defaulted)


NAMES = tuple(field.name for field in dataclasses.fields(Settings) if field.name != "defaulted")


def in_words(values: KeywordValues, defaulted: Collection[str]) -> str:
    """Such as "lifetime 3 (the default), price 4.5"."""
    parts = []
    for name in dict.fromkeys([*DEFAULT_PROBLEM, *sorted(defaulted), *values]):
        if name not in values:
            continue
        part = f"{name.replace('_', ' ')} {str(values[name]).removesuffix('.0')}"
        parts.append(f"{part} (the default)" if name in defaulted else part)
    return ", ".join(parts)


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
        recorded = self.sales.checked(self.name)
        return without_barcodes(recorded)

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
        return case_pack * math.floor(step / case_pack + _ROUNDING)
    if step >= 1 and float(case_pack).is_integer():
        return next(float(whole) for whole in range(math.floor(step), 0, -1) if case_pack % whole == 0)
    return case_pack / math.ceil(case_pack / step - _ROUNDING)


def first_replayed(sales: Sales, replay_share: float) -> int:
    """The index of the first day that is not fitted."""
    if not 0 < real_number("replay_share", replay_share) < 1:
        raise ValueError(f"replay_share must be above 0 and below 1, not {replay_share}")
    return sales.days - max(round(sales.days * replay_share), 1)
