"""Gymnasium environments on one item's real sales, and the agents of those as rows of a backtest."""

from collections.abc import Collection, Iterable, Mapping
from typing import Any, TypeGuard

import numpy as np

from evaluation.history.forecasting.forecast import Forecast, Knowledge
from evaluation.history.item import Item, first_replayed
from evaluation.history.reader import read_sales
from evaluation.history.replaying.replay import PlacedFollower, mornings_of, reach_for
from evaluation.history.sales import Sales, day_of, days_before
from evaluation.history.settings import Settings
from evaluation.history.shelves.this_morning import marked_by_the_file
from perish_env import Problem
from perish_env.common.compiled import Integers, Reals
from perish_env.common.files import PathLike
from perish_env.engine.caps import largest_action
from perish_env.errors import truth, whole_number
from perish_env.problem import check_alike, grid_of
from perish_env.recorded import Day, Mornings, ReplayEnv, SalesEnv
from perish_env.spaces.interface import Interface
from policies import Agent

_ROUGH_DAYS = 28  # The first forecasts are poor, and training leaves them out where it can.
_HIGH_DAY = 0.99
_HEADROOM = 2  # The largest action is at least so many times that quantile of the fitted days.


def sales_environments(
    sales: Sales | PathLike,
    item: str | None = None,
    *,
    replay_share: float = 0.3,
    window: int = 56,
    continuous: bool = False,
    holidays: str | None = None,
    forecast: Sales | None = None,
    **keywords: Any,
) -> tuple[SalesEnv, SalesEnv]:
    """A training environment on an item's fitted days, and a test environment on the days that ``backtest`` replays.

    Nothing in the first depends on a replayed day: neither its sales, nor its forecasts, nor its spaces.

    Args:
        sales: A sales file, or what ``read_sales`` made of one.
        item: The item, if there are several.
        replay_share: The share of the days, at the end, that is kept for the test.
        window: The days of a training episode.
        continuous: Whether actions are a ``Box(-1, 1)`` over the same orders.
        holidays, forecast: As for ``backtest``.
        **keywords: ``Problem``'s keywords, but for demand. ``price``, ``unit_cost`` and ``salvage`` can stand for the
            costs.

    Returns:
        The training environment, and the test environment.

    Raises:
        ValueError: The settings are wrong, or the history is too short.
    """
    settings = Settings.from_keywords(keywords)
    settings.check()
    if settings.fill_rate is not None:
        raise ValueError("an environment's reward needs a cost for a lost sale: give a price, and leave out fill_rate")
    window = whole_number("window", window, 1)
    if not isinstance(sales, Sales):
        sales = read_sales(sales)
    name = sales.choose(item)
    knowledge = Knowledge(holidays, forecast, sales_are_demand=True, is_trading=sales.is_trading)
    chosen = marked_by_the_file(Item(name, sales, settings), knowledge.is_trading)
    sales = chosen.sales
    split = first_replayed(sales, replay_share)
    fitted = chosen.fitted(split)
    problem = fitted.problem
    days = chosen.days(fitted, split)
    largest = _largest_order(problem, days.quantities[days.fitted])
    interface = Interface(problem, truth("continuous", continuous), largest_order=largest)

    def environment(known: Sales, its_days: Integers, window: int | None) -> SalesEnv:
        made = Forecast(known, name, reach_for(problem.state_size), knowledge)
        mornings = mornings_of(problem, made, its_days, days.quantities[its_days], fitted.fit.closed)
        return SalesEnv(interface, mornings, name, day_of(sales, split), window, is_test=window is None)

    skipped = min(_ROUGH_DAYS, days.fitted.size // 4)
    training = environment(days_before(sales.only(name), split), days.fitted[skipped:], window)
    return training, environment(sales, days.replayed, None)


def _largest_order(problem: Problem, quantities: Reals) -> int:
    """The largest action, in steps, with room for days that are higher than the fitted distribution expects."""
    grid = grid_of(problem)
    largest = largest_action(grid)
    if problem.max_order is not None:
        return largest
    high_day = float(np.quantile(quantities, _HIGH_DAY)) / problem.step
    return max(largest, grid.round_up(int(np.ceil(_HEADROOM * high_day))))


def is_sales_agent(policy: object) -> TypeGuard[Agent]:
    """Whether ``policy`` is an agent of one of ``sales_environments``."""
    return isinstance(policy, Agent) and isinstance(policy.innermost, SalesEnv)


def agents_by_item(
    sales: Sales, agents: Mapping[str, Agent | Iterable[Agent]], taken: Collection[str]
) -> dict[str, dict[str, Agent]]:
    """Each item's agents, by the names of their rows."""
    by_item: dict[str, dict[str, Agent]] = {}
    for name, given in agents.items():
        if name in taken:
            raise ValueError(f"{name!r} is the name of another row: give the agent one of its own")
        for agent in given if isinstance(given, Iterable) else [given]:
            if not isinstance(agent, Agent) or not isinstance(agent.innermost, SalesEnv):
                raise TypeError(f"agents takes policies.Agent(act, env), with an env from sales_environments: {name}")
            if by_item.setdefault(sales.find(agent.innermost.item), {}).setdefault(name, agent) is not agent:
                raise ValueError(f"{name} has two agents for {agent.innermost.item}: give each a name of its own")
    return by_item


def agent_follower(agent: Agent, problem: Problem, mornings: Mornings, split: Day) -> PlacedFollower:
    """An agent's orders on these mornings, from an empty shelf, through its own wrappers."""
    trained = agent.innermost
    assert isinstance(trained, SalesEnv)
    if split.number < trained.split.number:
        raise ValueError(
            f"the agent was trained on days up to {trained.first_replayed}, and the replay starts on {split.label}: "
            "use the same replay_share"
        )
    check_alike(trained.problem, problem, "the agent", "backtest it with the keywords of its environment")
    largest = round(trained.largest_order / problem.step)
    interface = Interface(problem, trained.continuous, False, largest)
    stand_in = ReplayEnv(interface, mornings, trained.item, split, None if trained.is_test else trained.window)
    return PlacedFollower(problem, agent, agent.orders_on(stand_in))


def notes_on_agents(agents: Mapping[str, Agent]) -> list[str]:
    """For those that may have learned the very days that are replayed."""
    return [
        f"{name} was given the test environment, whose days are the replayed ones. If it was trained there, its cost "
        "says nothing of new days: train it on the first of sales_environments, and pass that."
        for name, agent in agents.items()
        if isinstance(agent.innermost, SalesEnv) and agent.innermost.is_test
    ]
