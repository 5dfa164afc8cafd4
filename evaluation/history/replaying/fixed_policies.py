"""The policies of a backtest that are fitted once, to the fixed distribution."""

import functools
from dataclasses import dataclass

from evaluation.history.items.settings import Settings
from evaluation.history.replaying.followers import BACKTEST_SHARE
from evaluation.history.replaying.item_results import BASELINE
from evaluation.naming import catalogue
from evaluation.scoring.scorer import Scorer
from evaluation.scoring.shortage_costs import FeasiblePolicy, Fit, ShortageCostSearch
from perish_env import Problem, TooLargeError
from perish_env.exact.solve import check_size, space_for
from perish_env.problem import grid_of, varied
from policies import Externality, Myopic, Optimal
from policies.engine.effective_demand import SUPPORT
from policies.externality import roughly_tuned, tuned
from policies.rule import PolicyLike
from policies.stand_ins import quick_base_stock

_BACKTEST_BASELINE_SHARE = 0.3  # Base stock's simulations keep their full length, and only its largest chains give way.
# With a fill rate, each fixed policy is fitted up to so many times, each with a smaller share.
_BACKTEST_FITS = 7
_BACKTEST_TARGET_SHARE = 0.01
_BACKTEST_SOLVE_PAIRS = 100_000_000  # Of state and order, for the optimum.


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
