"""One item's backtest: its policies are fitted, and then all follow the same days."""

import dataclasses
import functools
from dataclasses import dataclass

import numpy as np

from evaluation.history.decision import FORECAST, MOST_PROFITABLE, RULES
from evaluation.history.environments import agent_follower, notes_on_agents
from evaluation.history.forecasting.events import Events
from evaluation.history.forecasting.forecast import Forecast, Knowledge
from evaluation.history.item import Item
from evaluation.history.replaying.item_results import BASELINE, ItemBacktest
from evaluation.history.replaying.replay import (
    BACKTEST_SHARE,
    ClosedLoop,
    Course,
    FixedFollower,
    Follower,
    RuleFollower,
    mornings_of,
    reach_for,
    replay,
)
from evaluation.history.sales import day_of
from evaluation.history.settings import Settings
from evaluation.history.shelves.this_morning import marked_by_the_file
from evaluation.naming import catalogue
from evaluation.scoring.scorer import Scorer
from evaluation.scoring.shortage_costs import FeasiblePolicy, Fit, ShortageCostSearch
from perish_env import Problem, TooLargeError
from perish_env.exact.solve import check_size, space_for
from perish_env.problem import grid_of, varied
from policies import Agent, Externality, Myopic, Optimal
from policies.engine.effective_demand import SUPPORT
from policies.externality import roughly_tuned, tuned
from policies.rule import PolicyLike
from policies.stand_ins import quick_base_stock

_BACKTEST_BASELINE_SHARE = 0.3  # Base stock's simulations keep their full length, and only its largest chains give way.
# With a fill rate, each fixed policy is fitted up to so many times, each with a smaller share.
_BACKTEST_FITS = 7
_BACKTEST_TARGET_SHARE = 0.01
_BACKTEST_SOLVE_PAIRS = 100_000_000  # Of state and order, for the optimum.

_WARM_UP_LIVES = 3  # Days before the split fill the shelf, so that the replay does not start empty.


def _affordable_optimum(problem: Problem, _: catalogue.FitOptions) -> Optimal:
    try:
        check_size(grid_of(problem), space_for(grid_of(problem)), most_state_actions=_BACKTEST_SOLVE_PAIRS)
    except TooLargeError:
        raise TooLargeError("it would take long; ask for it with --policy optimal, or use a larger --step") from None
    return Optimal.fit(problem)


def fit_policies(problem: Problem, settings: Settings, extra: list[str]) -> tuple[Problem, catalogue.FittedPolicies]:
    """The problem to charge a replay by, and the policies, which are fitted to the settings' target if there is one.

    Policies reach different rates in a replay. So that waste alone does not rank them, a target without a price
    charges each lost sale the shortage cost that it implies for base stock.
    """
    asked_for = {name: catalogue.maker(name) for name in extra if name != "externality"}
    if settings.fill_rate is None:
        makers: dict[str, catalogue.Maker] = {
            BASELINE: lambda problem, _: quick_base_stock(problem, _BACKTEST_BASELINE_SHARE),
            "myopic": catalogue.BUILT_IN["myopic"],
            "externality": lambda problem, _: roughly_tuned(problem, BACKTEST_SHARE),
            "optimal": _affordable_optimum,
        }
        return problem, catalogue.fit_each(problem, makers | asked_for)

    target = _Target(problem, settings.fill_rate)
    base_stock = target.met_by(lambda priced: quick_base_stock(priced, _BACKTEST_TARGET_SHARE))
    makers = {
        BASELINE: lambda *_: base_stock.policy,
        "myopic": lambda *_: target.myopic.policy,
        "externality": lambda *_: target.externality().policy,
    }
    for name, make in ({"optimal": _affordable_optimum} | asked_for).items():
        makers[name] = functools.partial(target.policy_by, make)
    charged = problem if settings.prices_a_lost_sale else varied(problem, shortage_cost=base_stock.trial.shortage_cost)
    return charged, catalogue.fit_each(problem, makers)


@dataclass(frozen=True)
class _Target:
    """Short searches for one fill rate. A backtest has many items, and its fitted demand is rough."""

    problem: Problem
    fill_rate: float

    def met_by(self, fit: Fit) -> FeasiblePolicy:
        scorer = Scorer(self.problem, share=_BACKTEST_TARGET_SHARE, values=False)
        return ShortageCostSearch(scorer, fit).meet(self.fill_rate, _BACKTEST_FITS)

    def policy_by(self, make: catalogue.Maker, _: Problem, settings: catalogue.FitOptions) -> PolicyLike:
        return self.met_by(lambda priced: make(priced, settings)).policy

    @functools.cached_property
    def myopic(self) -> FeasiblePolicy:
        return self.met_by(Myopic.fit)

    def externality(self) -> FeasiblePolicy:
        """Its constant is tuned once, at the shortage cost that the target implies for the myopic policy."""
        SUPPORT.check(grid_of(self.problem).features, "Externality")  # Or else the myopic policy would refuse for it.
        w_ex = tuned(varied(self.problem, shortage_cost=self.myopic.trial.shortage_cost), 0.0, BACKTEST_SHARE)
        return self.met_by(lambda priced: Externality(priced, w_ex))


@dataclass(frozen=True)
class Plan:
    """What all the items of a backtest share.

    Attributes:
        split: The index of the first replayed day.
        extra: The names of more policies to fit.
        knowledge: What the forecast knows beside the sales.
        agents: By item, the agents of ``sales_environments`` by the names of their rows.
    """

    split: int
    extra: list[str]
    knowledge: Knowledge
    agents: dict[str, dict[str, Agent]]


def backtest_item(item: Item, plan: Plan) -> ItemBacktest:
    """Fit on the days before the split, and replay the rest."""
    item = marked_by_the_file(item, plan.knowledge.is_trading)
    fitted = item.fitted(plan.split)
    days = item.days(fitted, plan.split)
    problem, fixed = fit_policies(fitted.problem, item.settings, plan.extra)
    warm_up = days.fitted[-_WARM_UP_LIVES * (problem.state_size + 1) :]
    followed = np.concatenate([warm_up, days.replayed])
    course = Course(followed, days.cycle_days[followed], days.quantities[followed], warm_up.size, fitted.fit.closed)

    followers: dict[str, Follower] = {name: FixedFollower(problem, policy) for name, policy in fixed.policies.items()}
    forecast = Forecast(item.sales, item.name, reach_for(problem.state_size), plan.knowledge)
    is_closed_loop = not plan.knowledge.sales_are_demand
    for row, (settings, rule) in _forecast_rows(item.settings).items():
        loop = ClosedLoop(item, plan.knowledge, forecast) if is_closed_loop else None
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
    if plan.knowledge.expected is not None:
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
    knowledge = dataclasses.replace(plan.knowledge, events=Events(), sales_are_demand=True, forecaster=None)
    forecast = Forecast(item.sales, item.name, horizon, knowledge)
    mornings = mornings_of(problem, forecast, course.days, course.demand, course.closed)
    first_day = day_of(item.sales, plan.split)
    return {name: agent_follower(agent, problem, mornings, first_day) for name, agent in plan.agents[item.name].items()}
