"""Policies by name: a built-in one, a user's own, or a saved file."""

import contextlib
import functools
import inspect
import json
import os
import time
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field
from typing import Any

from evaluation.naming import references
from perish_env import Model, Problem, TooLargeError
from perish_env.common import progress
from perish_env.errors import NotConvergedError, UnsupportedError, unknown
from perish_env.exact.solve import MEMORY_LIMIT
from perish_env.problem import AnyProblem, grid_of
from policies import (
    EWA,
    AdaptiveExternality,
    AgeExternality,
    BaseStock,
    BSPLowEW,
    CappedBaseStock,
    CappedOptimal,
    Externality,
    FittedValues,
    GradientBaseStock,
    KaplanMeier,
    Learned,
    Myopic,
    Optimal,
    Policy,
    ProportionalBalancing,
    ReorderPoint,
    Rollout,
    Tuned,
    load,
)
from policies.agents.actor import parameters_of
from policies.base import is_built_in
from policies.engine import effective_demand
from policies.externality import is_slow_to_score
from policies.fitted.policy import can_be_fitted
from policies.heuristic import best_heuristic, needs_prices_by_age
from policies.learner import Means
from policies.rule import PolicyLike, Rule, RuleFunction
from policies.stand_ins import StandIn, is_fitted_unasked, quick_base_stock, quick_externality, stand_in_for_the_optimum
from policies.storage import KINDS
from policies.valued import ValuesOption, check_values


@dataclass(frozen=True)
class FitOptions:
    """What some policies are fitted with."""

    seed: int = 0
    steps: int = 1_000_000
    time_limit: float | None = None  # The solver's, in seconds.
    memory_limit: float = MEMORY_LIMIT  # The solver's, in GB.
    discount: float | None = None
    fills_any_keywords: bool = False  # Whether a user's ``**keywords`` get the seed and the steps.
    horizon: int | None = None
    means: Means | None = None  # What a learner is told of demand.


Maker = Callable[[Problem, FitOptions], PolicyLike]
BUILT_IN: dict[str, Callable[[Problem, FitOptions], Any]] = {
    "optimal": lambda problem, settings: Optimal.fit(
        problem,
        time_limit=settings.time_limit,
        memory_limit=settings.memory_limit,
        discount=settings.discount,
        horizon=settings.horizon,
    ),
    "externality": lambda problem, _: Externality.fit(problem),
    "base-stock": lambda problem, _: BaseStock.fit(problem),
    "myopic": lambda problem, _: Myopic.fit(problem),
    "externality-tuned": lambda problem, _: Externality.fit(problem, tune=True),
    "age-externality": lambda problem, _: AgeExternality.fit(problem),
    "s-s": lambda problem, _: ReorderPoint.fit(problem),
    "ewa": lambda problem, _: EWA.fit(problem),
    "bsp-low-ew": lambda problem, _: BSPLowEW.fit(problem),
    "balancing": lambda problem, _: ProportionalBalancing.fit(problem),
    "capped-base-stock": lambda problem, _: CappedBaseStock.fit(problem),
    "optimal-capped": lambda problem, settings: CappedOptimal.fit(
        problem, memory_limit=settings.memory_limit, discount=settings.discount
    ),
    "rollout": lambda problem, settings: Rollout.fit(problem, seed=settings.seed),
    "learned": lambda problem, settings: Learned.fit(problem, settings.steps, settings.seed),
    "fitted-values": lambda problem, settings: FittedValues.fit(problem, settings.seed),
    "adaptive-externality": lambda problem, settings: AdaptiveExternality.fit(problem, settings.means),
    "kaplan-meier": lambda problem, settings: KaplanMeier.fit(problem, settings.means),
    "gradient-base-stock": lambda problem, settings: GradientBaseStock.fit(problem, settings.means),
    "simple-rule": lambda problem, _: _simple_rule(problem),
}
LEARNERS = ("adaptive-externality", "kaplan-meier", "gradient-base-stock")
STANDARD = ("optimal", "externality", "base-stock", "myopic")
SEEDED = ("rollout", "learned", "fitted-values")  # These are also the slow ones.
VALUED = ("optimal", "fitted-values", "optimal-capped")
NO_VALUES = "none"
QUICK = tuple(name for name in BUILT_IN if name not in (*SEEDED, *LEARNERS, "optimal-capped", "simple-rule"))


def _simple_rule(problem: AnyProblem) -> Rule:
    rule = getattr(problem, "rule", None)
    if rule is None:
        raise UnsupportedError("simple-rule is the rule that a Model comes with, and this has none")
    return Rule(rule)


def standard_names(problem: AnyProblem) -> tuple[str, ...]:
    """The policies that a comparison starts with."""
    if not isinstance(problem, Model):
        return STANDARD
    return ("optimal",) if problem.rule is None else ("optimal", "simple-rule")


def name_for(problem: Problem, name: str) -> str:
    """``name``, unless it is the externality policy's, and the one with prices by age takes its place."""
    return "age-externality" if name == "externality" and needs_prices_by_age(problem) else name


def is_file(name: str) -> bool:
    """Whether ``name`` stands for a saved policy."""
    return name not in BUILT_IN and os.path.isfile(name)


def maker(name: str) -> Maker:
    """How to get the named policy for a problem. A bad name is refused here, before any fitting."""
    if name in BUILT_IN:
        return BUILT_IN[name]
    if is_file(name):
        return lambda problem, _: load(name, problem)
    if not references.is_reference(name):
        raise ValueError(f"{unknown('policy', name, BUILT_IN)}, or give an existing file or module:function")
    _, found = references.load(name)
    return lambda problem, settings: made_for(problem, found, settings)


def made_for(problem: Problem, found: Any, settings: FitOptions) -> PolicyLike:
    """A user's Policy class fitted to ``problem``, what their function of ``problem`` makes, or their rule as it is."""
    if isinstance(found, type) and issubclass(found, Policy):
        return found.fit(problem, **settings_for(found.fit, settings))
    if next(iter(parameters_of(found)), None) not in ("problem", "model"):
        return found
    return found(problem, **settings_for(found, settings))


def settings_for(function: RuleFunction, settings: FitOptions) -> dict[str, Any]:
    """The seed, the steps and any means, as far as ``function`` takes them."""
    parameters = parameters_of(function)
    kinds = {parameter.kind for parameter in parameters.values()}
    takes_any = settings.fills_any_keywords and inspect.Parameter.VAR_KEYWORD in kinds
    offered: dict[str, Any] = {"seed": settings.seed, "steps": settings.steps}
    if settings.means is not None and "means" in parameters:
        offered["means"] = settings.means
    return {name: value for name, value in offered.items() if takes_any or name in parameters}


def fitted_figures(policy: object) -> dict[str, object]:
    """A built-in policy's figures, or the parameters that ``tune`` found, as columns of results."""
    figures: Mapping[str, object] = {}
    if isinstance(policy, Tuned):
        figures = policy.parameters
    elif isinstance(policy, Policy) and is_built_in(policy):
        figures = policy._figures()
    columns = {f"fitted_{name}": value for name, value in figures.items()}
    return dict(json.loads(json.dumps(columns, default=repr)))


def check_values_name(name: str | None) -> None:
    """Refuse, before any fitting, a name that cannot stand for values."""
    if name is not None and name not in (*VALUED, NO_VALUES) and not is_file(name):
        raise ValueError(f"{unknown('values', name, [*VALUED, NO_VALUES])}, or give an existing file")


def named_values(
    name: str | None, problem: Problem, settings: FitOptions, known: Mapping[str, PolicyLike]
) -> ValuesOption:
    """The option ``values`` that a name stands for. A policy that is ``known`` by that name is not fitted again."""
    if name is None:
        return None
    if name == NO_VALUES:
        return False
    return check_values(known[name] if name in known else maker(name)(problem, settings), problem)


@dataclass
class FittedPolicies:
    """Policies by name, the seconds that each took, and the refusals of those that are missing."""

    policies: dict[str, PolicyLike] = field(default_factory=dict)
    seconds: dict[str, float] = field(default_factory=dict)
    refusals: dict[str, str] = field(default_factory=dict)
    advice: list[str] = field(default_factory=list)

    @property
    def notes(self) -> list[str]:
        return [f"Left out {name}: {reason}." for name, reason in self.refusals.items()] + self.advice


def fit_all(problem: Problem, names: Iterable[str], settings: FitOptions | None = None) -> FittedPolicies:
    """Fit each named policy, going on without those that refuse the problem, or with what takes their place."""
    listed = [each for name in names for each in (name, name_for(problem, name))]
    return fit_each(problem, {name: maker(name) for name in listed}, settings)


def fit_with_standard(
    problem: Problem,
    added: Iterable[str] = (),
    settings: FitOptions | None = None,
    periods: int | None = None,
    needs_values: bool = False,
    fits: int = 1,
) -> FittedPolicies:
    """The standard policies and those ``added``, less any standard one that would take minutes to score.

    Where the full solve is refused or slow, a capped one takes its place. Where the externality policy does not apply,
    ``AgeExternality`` and the best simple rule follow the standard ones, and where nothing expires, capped base stock
    does. Where nothing is proved close to the optimum, ``FittedValues`` comes last if it is quick to fit, or if the
    caller ``needs_values``. One that will make many ``fits`` of each policy can bear less for one.
    """
    added = list(added)
    settings = settings or FitOptions()
    if standard_names(problem) != STANDARD:
        return fit_all(problem, [*standard_names(problem), *added], settings)
    may_be_slow = "optimal" in added or settings.time_limit is not None
    stand_in = None
    if settings.horizon is None:
        stand_in = stand_in_for_the_optimum(problem, settings.memory_limit, settings.discount, may_be_slow, fits)
    makers = _standard_makers(problem, stand_in, periods)
    if fits == 1 and needs_prices_by_age(problem):
        makers["age-externality"] = BUILT_IN["age-externality"]
    asked_for = {name: maker(name) for name in added}
    if not effective_demand.SUPPORT.covers(grid_of(problem).features) and not set(QUICK) <= set(added):
        with contextlib.suppress(TooLargeError, UnsupportedError), progress.task("fitting the best simple rule"):
            strong = best_heuristic(problem)
            if (name := next(name for name, kind in KINDS.items() if type(strong) is kind)) not in added:
                makers.setdefault(name, lambda *_: strong)
    fitted = fit_each(problem, makers | asked_for, settings)
    has_values = any(isinstance(policy, FittedValues) for policy in fitted.policies.values())
    if "optimal" not in fitted.refusals or has_values or settings.horizon or not can_be_fitted(problem):
        return fitted
    if stand_in is not None and stand_in.policy.is_close and not needs_values:
        return fitted
    if needs_values or (fits == 1 and is_fitted_unasked(problem)):
        return fit_each(problem, {"fitted-values": BUILT_IN["fitted-values"]}, settings, fitted)
    fitted.advice.append("For a policy that is near optimal, and narrower intervals, add --policy fitted-values.")
    return fitted


def _standard_makers(problem: Problem, stand_in: StandIn | None, periods: int | None) -> dict[str, Maker]:
    makers: dict[str, Maker] = {"optimal": BUILT_IN["optimal"]}
    if stand_in is not None:
        makers["optimal-capped"] = lambda *_: stand_in.policy
        if stand_in.is_only_slow:
            makers["optimal"] = _too_slow
    makers |= {name: BUILT_IN[name] for name in STANDARD if name not in makers}
    if stand_in is not None and stand_in.policy.is_close:  # The answer is known, so nobody should wait for the rules.
        makers["externality"] = lambda *_: quick_externality(problem)
        makers["base-stock"] = lambda *_: quick_base_stock(problem)
    for name in ("externality", "myopic"):
        makers[name] = functools.partial(_if_quick, name, makers[name], periods)
    if not grid_of(problem).expires:
        makers["capped-base-stock"] = BUILT_IN["capped-base-stock"]
    return makers


def _too_slow(problem: Problem, settings: FitOptions) -> PolicyLike:
    raise TooLargeError("the full solve is slow on this problem: add optimal by name and wait")


def _if_quick(name: str, make: Maker, periods: int | None, problem: Problem, settings: FitOptions) -> PolicyLike:
    if periods is None and is_slow_to_score(grid_of(problem)):
        raise TooLargeError(f"its orders are slow on this problem: use a larger step, or add {name} by name and wait")
    return make(problem, settings)


def fit_each(
    problem: Problem, makers: dict[str, Maker], settings: FitOptions | None = None, fitted: FittedPolicies | None = None
) -> FittedPolicies:
    """``fit_all``, given how to make each policy. They join those of ``fitted``."""
    fitted = fitted or FittedPolicies()
    for name, make in makers.items():
        started = time.perf_counter()
        try:
            with progress.task(f"fitting {name if name in BUILT_IN else 'your policy'}"):
                fitted.policies[name] = make(problem, settings or FitOptions())
        except (TooLargeError, UnsupportedError, NotConvergedError) as refusal:
            fitted.refusals[name] = str(refusal)
        else:
            fitted.seconds[name] = time.perf_counter() - started
    return fitted
