"""One item's backtest: its policies are fitted, and then all follow the same days."""

import dataclasses
from dataclasses import dataclass

import numpy as np

from evaluation.history.environments import agent_follower, notes_on_agents
from evaluation.history.forecasting.events import Events
from evaluation.history.forecasting.forecast import Forecast
from evaluation.history.forecasting.forecasters import Forecasting
from evaluation.history.items.item import Item
from evaluation.history.items.scenario_rules import FORECAST, MOST_PROFITABLE, RULES
from evaluation.history.items.settings import Settings
from evaluation.history.replaying.closed_loop import ClosedLoop
from evaluation.history.replaying.fixed_policies import fit_policies
from evaluation.history.replaying.followers import FixedFollower, Follower, RuleFollower
from evaluation.history.replaying.item_results import ItemBacktest
from evaluation.history.replaying.mornings import mornings_of, reach_for
from evaluation.history.replaying.replay import Course, replay
from evaluation.history.sales import day_of
from evaluation.history.shelves.this_morning import marked_by_the_file
from perish_env import Problem
from policies import Agent

_WARM_UP_LIVES = 3  # Days before the split fill the shelf, so that the replay does not start empty.


@dataclass(frozen=True)
class Plan:
    """What all the items of a backtest share.

    Attributes:
        split: The index of the first replayed day.
        extra: The names of more policies to fit.
        forecasting: Where the scenarios come from.
        agents: By item, the agents of ``sales_environments`` by the names of their rows.
        is_trading: For each day, whether any item sold.
    """

    split: int
    extra: list[str]
    forecasting: Forecasting
    agents: dict[str, dict[str, Agent]]
    is_trading: np.ndarray


def backtest_item(item: Item, plan: Plan) -> ItemBacktest:
    """Fit on the days before the split, and replay the rest."""
    item = dataclasses.replace(item, sales=marked_by_the_file(item, plan.is_trading))
    fitted = item.fitted(plan.split)
    days = item.days(fitted, plan.split)
    problem, fixed = fit_policies(fitted.problem, item.settings, plan.extra)
    warm_up = days.fitted[-_WARM_UP_LIVES * (problem.state_size + 1) :]
    followed = np.concatenate([warm_up, days.replayed])
    course = Course(followed, days.cycle_days[followed], days.quantities[followed], warm_up.size, fitted.fit.closed)

    followers: dict[str, Follower] = {name: FixedFollower(problem, policy) for name, policy in fixed.policies.items()}
    forecast = plan.forecasting.of(item.sales, item.name, reach_for(problem.state_size))
    is_closed_loop = not plan.forecasting.knowledge.sales_are_demand
    for row, (settings, rule) in _forecast_rows(item.settings).items():
        loop = ClosedLoop(item, plan.forecasting, forecast) if is_closed_loop else None
        followers[row] = RuleFollower(problem, settings, rule, loop)
    followers |= _agent_followers(item, plan, problem, course)
    replays, band = replay(problem, followers, course, forecast)

    notes = [*fitted.notes, *fixed.notes, *notes_on_agents(plan.agents.get(item.name, {}))]
    if item.settings.fill_rate is not None and not item.settings.prices_a_lost_sale:
        notes.append(
            f"With no price, a wasted unit costs {problem.waste_cost + problem.purchase_cost:.3g}, and a lost sale "
            f"{problem.shortage_cost:.3g}, which the target implies for base stock."
        )
    if is_closed_loop and item.name in plan.agents:
        notes.append("An agent sees the forecast of the recorded sales, and so is not in the closed loop.")
    if plan.forecasting.knowledge.expected is not None:
        covered = np.count_nonzero(~np.isnan(forecast.given[days.replayed]))
        notes.append(f"Your forecast covers {covered} of the {days.replayed.size} replayed days.")
    return ItemBacktest(
        fit=fitted.fit,
        problem=problem,
        days=days.replayed,
        demand=days.quantities[days.replayed],
        replays={name: replays[name] for name in fixed.policies},
        notes=notes,
        forecast_replays={name: replays[name] for name in replays if name not in fixed.policies},
        band=band,
        price=item.settings.price,
        fill_rate=item.settings.fill_rate,
        _untargeted=frozenset([MOST_PROFITABLE, *plan.agents.get(item.name, {})]),
    )


def _forecast_rows(settings: Settings) -> dict[str, tuple[Settings, str]]:
    """By each row's name, its settings and its rule."""
    rows = {name: (settings, name) for name in RULES}
    if settings.fill_rate is not None and settings.prices_a_lost_sale:
        rows[MOST_PROFITABLE] = dataclasses.replace(settings, fill_rate=None), FORECAST
    return rows


def _agent_followers(item: Item, plan: Plan, problem: Problem, course: Course) -> dict[str, Follower]:
    """Agents see the forecast of their environments, which knows neither ``events`` nor the user's ``forecaster``."""
    if item.name not in plan.agents:
        return {}
    horizon = reach_for(problem.state_size)
    knowledge = dataclasses.replace(plan.forecasting.knowledge, events=Events(), sales_are_demand=True)
    forecast = Forecast(item.sales, item.name, horizon, knowledge)
    mornings = mornings_of(problem, forecast, course.days, course.demand, course.closed)
    first_day = day_of(item.sales, plan.split)
    return {name: agent_follower(agent, problem, mornings, first_day) for name, agent in plan.agents[item.name].items()}
