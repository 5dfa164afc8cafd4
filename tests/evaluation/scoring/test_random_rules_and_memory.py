"""A rule's chances are independent of demand, and no other run ages its memory."""

import functools
import gc
import multiprocessing
import queue
import sys
import sysconfig
import threading
import types

import gymnasium as gym
import numba
import numpy as np
import pytest
import torch
from stable_baselines3 import PPO

from evaluation import compare, evaluate, regret
from perish_env import Problem, UnsupportedError
from policies import Agent, BaseStock, Rule

ID = "perish_env:Perishable-v0"
# With one period's life, each order has its own newsvendor cost, whatever came before.
PROBLEM = Problem(lifetime=1, demand=[0.5, 0.5], holding_cost=0, shortage_cost=10, waste_cost=4, max_order=1)
COST_OF = {0: 5.0, 1: 2.0}
FAIR_COIN = (COST_OF[0] + COST_OF[1]) / 2


def assert_costs(result, cost):
    assert abs(result.average_cost - cost) < 2 * result.half_width < 0.5


class Coin:
    def __init__(self, seed):
        self.generator = np.random.default_rng(seed)

    def __call__(self, state):
        return int(self.generator.random() > 0.5)


class NoiseShown(gym.ObservationWrapper):
    generator = None

    def observation(self, observation):
        return np.float32([self.generator.random() > 0.5])


def by_a_closure(seed):
    draw = np.random.default_rng(seed).random
    return lambda state: int(draw() > 0.5)


def by_a_wrapper(seed):
    env = NoiseShown(gym.make(ID, problem=PROBLEM))
    env.generator = np.random.default_rng(seed)
    return Agent(lambda seen: int(seen[0]), env)


def by_the_action_space(seed):
    env = gym.make(ID, problem=PROBLEM, continuous=True)
    env.action_space.seed(seed)
    return Agent(lambda seen: env.action_space.sample(), env)


def as_an_agent(seed):
    return Agent(Coin(seed), gym.make(ID, problem=PROBLEM))


@pytest.mark.parametrize("seed", [0, 7])
@pytest.mark.parametrize("make", [Coin, by_a_closure, by_a_wrapper, by_the_action_space, as_an_agent])
def test_a_coin_with_the_evaluators_seed_is_not_the_demand(make, seed):
    assert_costs(evaluate(PROBLEM, make(seed), periods=4_000, seed=seed), FAIR_COIN)


def test_coins_that_were_drawn_in_advance_are_found_out():
    coins = iter((np.random.default_rng(0).random(10_000) > 0.5).tolist())
    with pytest.warns(UserWarning, match="foretold demand"):
        assert_costs(evaluate(PROBLEM, lambda state: int(next(coins)), periods=4_000), FAIR_COIN)


def test_a_rule_that_holds_such_a_generator_meets_the_same_demand_and_keeps_it_as_it_was():
    coin = Coin(0)
    result = evaluate(PROBLEM, lambda state: 1 if coin else 0, periods=1_000)
    assert result == evaluate(PROBLEM, BaseStock(PROBLEM, 1), "simulate", periods=1_000)
    assert coin.generator.random() == np.random.default_rng(0).random()


@pytest.mark.parametrize("make", [Coin, by_a_wrapper, by_the_action_space])
def test_discounted_runs_do_not_repeat_their_coins(make):
    result = evaluate(PROBLEM, make(0), periods=4_000, discount=0.1)
    assert abs(result.discounted_cost - FAIR_COIN / 0.9) < 2 * result.discounted_half_width < 1.2


LEARNERS = {
    "attribute": """
class Learner:
    calls = 0
    def __call__(self, state):
        self.calls += 1
        return int(self.calls > 100)
rule = Learner()
""",
    "class attribute": """
class Learner:
    calls = 0
    def act(self, state):
        Learner.calls += 1
        return int(Learner.calls > 100)
rule = Learner().act
""",
    "global": """
calls = 0
def rule(state):
    global calls
    calls += 1
    return int(calls > 100)
""",
    "list": """
seen = []
def rule(state):
    seen.append(state)
    return int(len(seen) > 100)
""",
    "default": """
def rule(state, seen=[]):
    seen.append(state)
    return int(len(seen) > 100)
""",
    "closure": """
def make(calls):
    def rule(state):
        nonlocal calls
        calls += 1
        return int(calls > 100)
    return rule
rule = make(0)
""",
    "function attribute": """
def rule(state):
    rule.calls += 1
    return int(rule.calls > 100)
rule.calls = 0
""",
    "array": """
calls = np.zeros(1)
def count(calls, state):
    calls += 1
    return int(calls[0] > 100)
rule = functools.partial(count, calls)
""",
    "weight": """
layer = torch.nn.Linear(1, 1)
layer.bias.data[:] = 0
def rule(state):
    layer.bias.data += 1
    return int(layer.bias.item() > 100)
""",
}
CONSTANT = PROBLEM.replace(demand="constant(1)")  # A learner loses 10 in each of its first 100 periods.


@pytest.fixture(params=LEARNERS)
def learner(request, monkeypatch):
    """It is of an installed package, where it is hardest to tell from a library."""
    module = types.ModuleType("a_learner")
    monkeypatch.setitem(sys.modules, "a_learner", module)
    vars(module).update(np=np, torch=torch, functools=functools)
    exec(compile(LEARNERS[request.param], f"{sysconfig.get_path('purelib')}/a_learner.py", "exec"), vars(module))
    return module.rule


@pytest.mark.parametrize("kind", ["function", "Rule", "Agent"])
def test_every_run_starts_with_the_memory_that_the_rule_came_with(learner, kind):
    policy = {"function": learner, "Rule": Rule(learner), "Agent": Agent(learner, gym.make(ID, problem=CONSTANT))}[kind]
    result = evaluate(CONSTANT, policy, periods=400, burn_in=0, discount=0.5)
    assert result.average_cost == pytest.approx(10 * 100 / 400)
    assert result.discounted_cost == pytest.approx(10 / (1 - 0.5), rel=1e-5)


def test_so_does_each_run_on_the_way_to_a_precision(learner):
    with pytest.warns(UserWarning, match="short of the precision"):
        result = evaluate(CONSTANT, learner, precision=0.01, periods=20_000, burn_in=0)
    assert result.average_cost == pytest.approx(10 * 100 / 20_000)


def test_the_users_own_objects_see_the_scored_run_alone():
    seen = []
    evaluate(
        PROBLEM, Agent(lambda state: seen.append(state) or 1, gym.make(ID, problem=PROBLEM)), periods=400, burn_in=0
    )
    assert len(seen) == 400


def test_a_memory_that_cannot_be_copied_is_a_warning_once_a_run_has_aged_it():
    orders = (time % 2 for time in range(10**6))
    evaluate(PROBLEM, lambda state: next(orders), periods=400)
    with pytest.warns(UserWarning, match="cannot be copied"):
        evaluate(PROBLEM, lambda state: next(orders), periods=400, discount=0.5)


def test_a_trained_model_or_a_compiled_function_is_no_cause_for_that_warning():
    env = gym.make(ID, problem=PROBLEM)
    model = PPO("MlpPolicy", env, n_steps=8, batch_size=8, seed=0).learn(8)
    compiled = numba.njit(lambda action: action)
    agent = Agent(lambda seen: compiled(int(model.predict(seen, deterministic=True)[0])), env)
    order = agent.order([])
    assert_costs(evaluate(PROBLEM, agent, periods=2_000), COST_OF[order])


def test_an_agent_that_asks_another_thread_still_reaches_it():
    questions = queue.Queue()
    near, far = multiprocessing.Pipe()

    def serve():
        while questions.get():
            far.send(1)

    def act(seen):
        questions.put(True)
        assert near.poll(10)
        return near.recv()

    threading.Thread(target=serve, daemon=True).start()
    assert evaluate(PROBLEM, Agent(act, gym.make(ID, problem=PROBLEM)), "exact").average_cost == COST_OF[1]
    gc.collect()
    assert act(None) == 1
    questions.put(False)


@pytest.mark.parametrize("batch", [False, True])
def test_a_rule_that_gives_two_orders_is_never_exact(batch):
    generator = np.random.default_rng(1)
    rule = Rule(lambda states: (generator.random(len(states) if batch else 1) > 0.1).astype(int), batch=batch)
    result = compare(PROBLEM, {"mine": rule}, periods=4_000)
    assert_costs(result["mine"], 0.1 * COST_OF[0] + 0.9 * COST_OF[1])
    assert "two orders for one state" in " ".join(result.notes)
    for score in (functools.partial(evaluate, method="exact"), regret):
        with pytest.raises(UnsupportedError, match="has memory or is random"):
            score(PROBLEM, rule)
