"""Every method against every feature: it refuses by name, or it agrees with the reference model."""

import dataclasses
import json
import re
import warnings

import numpy as np
import pytest

from evaluation import compare, evaluate, lower_bound
from evaluation.naming.catalogue import LEARNERS
from evaluation.study.task import Task
from perish_env import PerishableEnv, Problem
from perish_env.common.formats import StoredFormat
from perish_env.engine import caps, features
from perish_env.errors import UnsupportedError
from perish_env.problem import grid_of
from perish_env.vector import PerishableVectorEnv
from policies import FittedValues, Learned, Optimal, Preprocessing, Recipe, Rule, storage
from tests.policies.test_externality import own_costs
from tests.reference import Model
from tests.strategies import NO_DEMAND, arbitrary_rule

DEMAND, LIGHT = (0.3, 0.2, 0.1, 0.4), (0.6, 0.4)
PLAIN = Model(2, (DEMAND,), (NO_DEMAND,), holding=0.3, shortage=12, waste=4, purchase=1)
CHANGES = {
    "none": {},
    features.LEAD_TIME: {"lead_time": 1},
    features.LIFO_ISSUING: {"fifo": (NO_DEMAND,), "lifo": (DEMAND,)},
    features.MIXED_ISSUING: {"lifo": (LIGHT,)},
    features.FIXED_COST: {"fixed": 6},
    features.CYCLE: {"fifo": (DEMAND, LIGHT), "lifo": (NO_DEMAND,) * 2},
    features.MAX_ORDER: {"max_order": 2},
    features.MAX_POSITION: {"max_position": 2},
    features.ARRIVAL_LIFE: {"lives": (0.3, 0.7)},
    features.CASE_PACK: {"case_pack": 2},
    features.MIN_ORDER: {"min_order": 2},
    features.ORDER_DAYS: {"fifo": (DEMAND,) * 2, "lifo": (NO_DEMAND,) * 2, "order_days": (False, True)},
    features.REGIMES: {"fifo": (DEMAND, LIGHT), "lifo": (NO_DEMAND,) * 2, "transitions": ((0.7, 0.3), (0.4, 0.6))},
    features.NO_EXPIRY: {"lifetime": None},
}
LARGEST = 9  # More than all the demand of a lifetime.
PATTERNLESS = arbitrary_rule(5, largest=2)


def some_rule(state, day=0):
    """It stops ordering at some point, since stock that never expires could pile up without end."""
    return PATTERNLESS(state, day) if sum(state) < 6 else 0


@dataclasses.dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class LaterProblem(Problem):
    """A problem with a keyword that no method has heard of."""

    theft: float | None = None


def scored_truly(kind):
    def check(model, problem):
        if kind is Learned and model.lifetime is None:  # An untrained agent may pile up stock without end.
            model = dataclasses.replace(model, max_position=6)
            problem = model.problem()
        quick = Recipe(environments=4, rollout_steps=8, batch_size=32, checkpoints=0)
        options = {Learned: {"steps": 32, "recipe": quick}, FittedValues: {"rounds": 6, "fall_back": False}}
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "FittedValues lost")
            policy = kind.fit(problem, **options.get(kind, {}))
        truth, optimum = model.long_run(policy.order), model.optimum(LARGEST)
        assert (evaluate(problem, policy).average_cost, truth["cut"]) == pytest.approx((truth["cost"], 0))
        assert truth["cost"] >= optimum - 1e-7
        assert kind is not Optimal or truth["cost"] == pytest.approx(optimum)

    return check


def marginal_costs(model, problem):
    state, prices = (1,) * model.size, [model.holding, model.shortage - model.purchase, model.waste + model.purchase]
    free = dataclasses.replace(model, max_order=None, max_position=None)
    slope = (own_costs(free, state, 0, 2) - own_costs(free, state, 0, 1)) @ prices
    assert storage.KINDS["myopic"].fit(problem).explain(state).internal[sum(state) + 1] == pytest.approx(slope)


def preprocessing(model, problem):
    waste = Preprocessing(problem).expectations(4).n_w
    free = dataclasses.replace(model, max_order=None, max_position=None)
    assert waste == pytest.approx(free.long_run(lambda state, day: 4 - sum(state))["waste"])


def order_cap(model, problem):
    assert model.optimum(caps.largest_order(grid_of(problem))) == pytest.approx(model.optimum(LARGEST))


def position_cap(model, problem):
    level = caps.newsvendor_level(grid_of(problem))
    if level is None:
        raise UnsupportedError(f"there is no cap with {set(grid_of(problem).features)}")
    capped = dataclasses.replace(model, max_position=min(level, model.max_position or level))
    assert capped.optimum(LARGEST) == pytest.approx(model.optimum(LARGEST))


def bound(model, problem):
    assert 0 < lower_bound(problem) <= model.optimum(LARGEST) + 1e-9


def exact_chain(model, problem):
    assert evaluate(problem, Rule(some_rule), "exact").average_cost == pytest.approx(model.long_run(some_rule)["cost"])


def simulation(model, problem):
    result = evaluate(problem, Rule(some_rule), "simulate", periods=20_000)
    assert result.average_cost == pytest.approx(model.long_run(some_rule)["cost"], abs=2 * result.half_width)


def expected_cost(model, problem):
    grid, state = grid_of(problem), np.ones((1, model.size), np.int64)
    tallies = grid.expect(state, grid.clip_orders(state, np.array([3]), 0), np.zeros(1, np.int64))
    expected = sum(chance * facts["cost"] for chance, _, facts in model.outcomes((1,) * model.size, 0, 3))
    assert tallies[0] @ grid.prices == pytest.approx(expected)


def environments(model, problem):
    single, vector = PerishableEnv(problem), PerishableVectorEnv(1, problem)
    single.reset(seed=0)
    vector.reset(seed=0)
    state = (0,) * model.size
    day = 0
    for fifo, lifo, tomorrow in grid_of(problem).draw(np.random.default_rng(0), 30).tolist():
        order = some_rule(state, day)
        seen, reward, *_ = single.step(order)
        ways = model.deliveries(model.allowed(state, order, day))
        possible = [model.period(state, order, fifo, lifo, day, lives) for lives, _ in ways]
        state = tuple(map(int, seen[: model.size]))
        assert (state, pytest.approx(-reward)) in [(following, facts["cost"]) for following, facts in possible]
        assert vector.step([order])[1] == pytest.approx([reward])
        assert tomorrow in dict(model.tomorrows(day))
        assert model.days == 1 or seen[-1] == tomorrow
        day = tomorrow


def horizon(model, problem):
    policy = Optimal.fit(problem, horizon=3)
    optimum = model.optimum_over_a_horizon(LARGEST + 3, 3)[(0,) * model.size, 0] / 3
    assert (policy.bounds[0], evaluate(problem, policy, "exact", horizon=3).average_cost) == pytest.approx(
        [optimum] * 2
    )


# The learners have memory, and test_learners.py tries their features.
KINDS = {name: kind for name, kind in storage.KINDS.items() if name not in ("horizon-optimal", *LEARNERS)}
METHODS = {name: scored_truly(kind) for name, kind in KINDS.items()} | {
    check.__name__: check
    for check in (
        *(marginal_costs, preprocessing, order_cap, position_cap, bound),
        *(exact_chain, simulation, expected_cost, environments, horizon),
    )
}
BEYOND_ONE_QUEUE = {
    features.LIFO_ISSUING,
    features.MIXED_ISSUING,
    features.FIXED_COST,
    *features.ORDER_RULES,
    features.ARRIVAL_LIFE,
}
REFUSED = dict.fromkeys(["externality", "myopic", "balancing", "marginal_costs", "preprocessing"], BEYOND_ONE_QUEUE)
REFUSED["position_cap"] = {*BEYOND_ONE_QUEUE, features.LEAD_TIME, features.CYCLE, features.MAX_ORDER}
REFUSED["position_cap"] |= {features.REGIMES, features.NO_EXPIRY}
REFUSED["balancing"] = {*BEYOND_ONE_QUEUE, features.NO_EXPIRY}
REFUSED["age-externality"] = {features.ARRIVAL_LIFE, features.NO_EXPIRY}
REFUSED |= {name: {features.ARRIVAL_LIFE} for name in ("rollout", "fitted-values", "expected_cost", "horizon")}


@pytest.mark.parametrize("feature", [*CHANGES, "theft"])
@pytest.mark.parametrize("method", METHODS)
def test_a_method_refuses_a_feature_or_agrees_with_the_reference(method, feature):
    model = dataclasses.replace(PLAIN, **CHANGES.get(feature, {}))
    problem = model.problem() if feature in CHANGES else LaterProblem(**model.problem().to_dict(), theft=0.1)
    assert grid_of(problem).features - ({features.CYCLE} if model.order_days else set()) == {feature} - {"none"}
    if feature == "theft" or feature in REFUSED.get(method, ()):
        with pytest.raises(UnsupportedError, match=feature):
            METHODS[method](model, problem)
    else:
        METHODS[method](model, problem)


@pytest.mark.parametrize(
    ("name", "feature"), [(name, feature) for name in KINDS for feature in sorted(REFUSED.get(name, ()))]
)
def test_a_refusal_advises_only_policies_that_support_the_problem(name, feature):
    problem = dataclasses.replace(PLAIN, **CHANGES[feature]).problem()
    with pytest.raises(UnsupportedError) as refusal:
        storage.KINDS[name].fit(problem)
    words = re.findall(r"\w+", str(refusal.value).partition(":")[2])
    advised = [kind for kind in storage.KINDS.values() if kind.__name__ in words]
    assert advised
    assert all(kind._support.covers(grid_of(problem).features) for kind in advised)


def test_every_feature_has_a_case():
    named = {value for name, value in vars(features).items() if name.isupper() and isinstance(value, str)}
    assert named - {features.MODEL} == CHANGES.keys() - {"none"}


def test_a_later_keyword_is_written_and_digested_only_where_it_is_set():
    first = PLAIN.problem()
    unset, zero = (LaterProblem(**first.to_dict(), theft=theft) for theft in (None, 0))
    assert (unset.to_json(), len(first.to_dict())) == (first.to_json(), 13)
    assert compare(unset).to_rows() == compare(first).to_rows()
    assert LaterProblem.from_json(zero.to_json()) == zero != first
    keys = [Task(None, own.to_dict(), "myopic", None, 0, "auto", None, 1).key for own in (first, unset, zero)]
    assert keys[0] == keys[1] != keys[2]
    with pytest.raises(TypeError, match=r"unknown keyword 'theft'.*upgrade perish"):
        Problem.from_json(zero.to_json())


def test_a_reader_takes_every_version_up_to_its_own():
    grown = StoredFormat((lambda content: content | {"b": content["a"] + 1}, lambda content: {"c": content["b"]}))
    assert [grown.upgrade(*stored, "it") for stored in [({"a": 1}, 1), ({"b": 2}, 2), ({"c": 2}, 3)]] == [{"c": 2}] * 3
    for version, message in [(4, "newer than 3: upgrade"), (0, "no version"), ("1", "no version"), (1.5, "no version")]:
        with pytest.raises(ValueError, match=message):
            grown.upgrade({}, version, "it")
    assert json.loads(PLAIN.problem().to_json())["version"] == 1
