"""A history split into fitted and replayed days, and the problem that the fitted ones give."""

from typing import Any, NamedTuple

import numpy as np

from evaluation.history.demand_fit import DemandFit, fit_demand
from evaluation.history.sales import Sales
from perish_env import Problem
from perish_env.common.compiled import Integers, Reals
from perish_env.errors import real_number


def check_keywords(keywords: dict[str, Any]) -> None:
    """Refuse bad costs once, and not once for each item."""
    for name in ("demand", "lifo_demand"):
        if name in keywords:
            raise TypeError(f"demand is fitted to the sales: leave out {name}")
    limits = ("max_order", "max_position")  # Whether these lie on the grid depends on each item's step.
    for name in limits:
        real_number(name, keywords.get(name) or 0, 0)
    Problem(demand=[1], **{key: value for key, value in keywords.items() if key not in limits and value is not None})


def fit_problem(sales: Sales, item: str, days: int, keywords: dict[str, Any]) -> tuple[DemandFit, Problem]:
    """The item's demand, from its first ``days`` days alone, and its problem."""
    weekdays = sales.weekdays
    fit = fit_demand(sales.checked(item)[:days], None if weekdays is None else weekdays[:days], keywords.get("step"))
    others = {key: value for key, value in keywords.items() if key != "step"}
    return fit, Problem(demand=fit.demand, step=fit.step, **others)


def first_replayed(sales: Sales, replay_share: float) -> int:
    """The index of the first day that is not fitted."""
    if not 0 < real_number("replay_share", replay_share) < 1:
        raise ValueError(f"replay_share must be above 0 and below 1, not {replay_share}")
    return sales.days - max(round(sales.days * replay_share), 1)


class Days(NamedTuple):
    """Every day's sales and place in the problem's cycle, and the indices of the known days on either side."""

    quantities: Reals
    cycle_days: Integers
    fitted: Integers
    replayed: Integers


def split_days(sales: Sales, item: str, fit: DemandFit, split: int) -> Days:
    """The days that can be replayed. A blank on a closed weekday is a day with no sales, since stock ages then."""
    cycle_days = sales.weekdays if fit.by_weekday and sales.weekdays is not None else np.zeros(sales.days, np.int64)
    quantities = sales.checked(item).copy()
    quantities[np.isnan(quantities) & np.isin(cycle_days, fit.closed)] = 0
    known = np.flatnonzero(~np.isnan(quantities))
    if known[-1] < split:
        raise ValueError("none of its replayed days has known sales")
    return Days(quantities, cycle_days, known[known < split], known[known >= split])
