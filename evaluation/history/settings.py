"""An item's settings: ``Problem``'s keywords, where costs may be given in a shop's words."""

import dataclasses
import math
from collections.abc import Collection
from dataclasses import dataclass
from typing import Self

from perish_env import Problem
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
ROUNDING = 1e-9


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
                keywords[name] = math.floor(keywords[name] / step + ROUNDING) * step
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
                least = ROUNDING if name == "case_pack" else 0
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
