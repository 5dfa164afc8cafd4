"""The keywords of a problem, each with its default and its check. ``Problem`` documents them."""

import dataclasses
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from perish_env.arrival import ArrivalLife, read_lives
from perish_env.demand import MAX_CYCLE, Demand, freeze
from perish_env.errors import UnsupportedError, real_number, unknown, whole_number

KeywordValues = dict[str, Any]  # Some of the keywords of `Problem`, by name.
MAX_PERIODS = 365
MAX_COST = 1e12
# Those of the first release. Files always hold these, and a later one only where it differs from its default.
FIRST_KEYWORDS = (
    "lifetime",
    "demand",
    "holding_cost",
    "shortage_cost",
    "waste_cost",
    "purchase_cost",
    "fixed_order_cost",
    "step",
    "lead_time",
    "issuing",
    "lifo_demand",
    "max_order",
    "max_position",
)

WEEKDAYS = ("Monday", "Tuesday", "Wednesday", "Thursday", "Friday", "Saturday", "Sunday")  # As a cycle of seven runs.
_EVERY_DAY = ("daily", "all", "every day")


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Keywords:
    """What the user gave, checked and in a form that cannot change."""

    lifetime: int | None
    demand: Demand
    holding_cost: float
    shortage_cost: float
    waste_cost: float
    purchase_cost: float = 0
    fixed_order_cost: float = 0
    step: float = 1
    lead_time: int = 0
    issuing: str = "fifo"
    lifo_demand: Demand | None = None
    max_order: float | None = None
    max_position: float | None = None
    case_pack: float | None = None
    min_order: float | None = None
    order_days: Sequence[bool] | str | None = None
    arrival_life: Sequence[float] | ArrivalLife | str | None = None

    def __post_init__(self) -> None:
        checked: KeywordValues = {
            "lifetime": _read_lifetime(self.lifetime),
            "lead_time": whole_number("lead_time", self.lead_time, 0, MAX_PERIODS),
            "step": real_number("step", self.step, 1e-9, 1e12),
            "waste_cost": real_number("waste_cost", self.waste_cost, -MAX_COST, MAX_COST),
            "demand": freeze(self.demand, "demand"),
        }
        for name in ("holding_cost", "shortage_cost", "purchase_cost", "fixed_order_cost"):
            checked[name] = real_number(name, getattr(self, name), 0, MAX_COST)
        for name in ("max_order", "max_position", "min_order"):
            if getattr(self, name) is not None:
                checked[name] = real_number(name, getattr(self, name), 0)
        if self.case_pack is not None:
            checked["case_pack"] = real_number("case_pack", self.case_pack, 1e-9)
        if self.order_days is not None:
            checked["order_days"] = read_order_days(self.order_days)
        if self.arrival_life is not None:
            if checked["lifetime"] is None:
                raise UnsupportedError("arrival_life does not go with lifetime=None, where nothing expires")
            checked["arrival_life"] = read_lives(self.arrival_life, checked["lifetime"])
        if checked["waste_cost"] + checked["purchase_cost"] < 0:
            raise ValueError(
                f"waste_cost must be at least -purchase_cost ({0 - checked['purchase_cost']:g}), not "
                f"{self.waste_cost}: a salvage value above the purchase cost makes waste a profit"
            )
        if self.issuing not in ("fifo", "lifo"):
            raise ValueError(unknown("issuing", self.issuing, ["fifo", "lifo"]))
        if self.lifo_demand is not None:
            if self.issuing == "lifo":
                raise ValueError("lifo_demand is a second stream beside FIFO demand: leave issuing as 'fifo'")
            checked["lifo_demand"] = freeze(self.lifo_demand, "lifo_demand")
        for name, value in checked.items():
            object.__setattr__(self, name, value)


def _read_lifetime(lifetime: object) -> int | None:
    """A command line and a TOML file have no None, so they write the word."""
    if lifetime is None or (isinstance(lifetime, str) and lifetime.strip().lower() == "none"):
        return None
    return whole_number("lifetime", lifetime, 1, MAX_PERIODS)


def later_keywords(keywords: Keywords) -> KeywordValues:
    """Those beyond the first release's that differ from their defaults."""
    later = [field for field in dataclasses.fields(keywords) if field.name not in FIRST_KEYWORDS]
    return {field.name: value for field in later if (value := getattr(keywords, field.name)) != field.default}


def weekday_named(name: str) -> int | None:
    """From 0 for Monday, by two or more of its first letters."""
    start = name.strip(" .").lower()
    return next(
        (day for day, weekday in enumerate(WEEKDAYS) if len(start) > 1 and weekday.lower().startswith(start)), None
    )


def _from_text(text: str) -> list[bool]:
    if text.strip().lower() in _EVERY_DAY:
        return [True] * 7
    parts = re.findall(r"[^\s,;/|&+]+", re.sub(r"\s*[-–]\s*|\s+to\s+", "-", text.lower()).replace(" and ", " "))
    if len(parts) > 1 and set(parts) <= {"0", "1"}:
        return [part == "1" for part in parts]
    days = [False] * 7
    for part in parts:
        ends = [weekday_named(name) for name in part.split("-", 1)]
        if ends[0] is None or ends[-1] is None:
            raise ValueError(f"order_days: {unknown('weekday', part, [name[:3].lower() for name in WEEKDAYS])}")
        for later in range((ends[-1] - ends[0]) % 7 + 1):
            days[(ends[0] + later) % 7] = True
    return days


def read_order_days(given: str | Sequence[bool]) -> tuple[bool, ...]:
    """A bool for each day of a cycle, from those, or from text such as "mon,wed,fri", "mon-fri" or "1,0"."""
    days = np.asarray(_from_text(given) if isinstance(given, str) else given, object)
    if days.ndim != 1 or not 1 <= days.size <= MAX_CYCLE or not all(day in (0, 1) for day in days):
        raise ValueError(
            f"order_days must hold True or False for each day of a cycle of up to {MAX_CYCLE}, or be text such as "
            f"'mon,wed,fri', not {given!r:.60}"
        )
    if not days.any():
        raise ValueError("order_days must allow at least one day")
    return tuple(map(bool, days))
