"""An environment whose copies have different problems, or whose problem changes."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv

from evaluation import evaluate
from perish_env import Problem, UnsupportedError
from policies import Agent, BaseStock, Externality, Learned, Optimal
from policies.learned import GapCallback, SB3VecEnv, sb3_agent, with_helps

ID = "perish_env:Perishable-v0"
LOW = Problem(lifetime=2, demand="poisson(3)", holding_cost=1, shortage_cost=10, waste_cost=5, max_order=30)
HIGH = LOW.replace(demand="poisson(15)")


class Context(gym.ObservationWrapper):
    """Shows the mean demand that its environment was made with."""

    def __init__(self, env):
        super().__init__(env)
        self.mean = env.unwrapped.problem.mean_demand
        self.observation_space = gym.spaces.Box(0, 99, (2,))

    def observation(self, seen):
        return np.float32([seen[0], self.mean])


class Contexts(gym.vector.VectorObservationWrapper):
    def __init__(self, env):
        super().__init__(env)
        self.means = [problem.mean_demand for problem in env.unwrapped.problems]
        self.single_observation_space = gym.spaces.Box(0, 99, (2,))
        self.observation_space = gym.vector.utils.batch_space(self.single_observation_space, env.num_envs)

    def observations(self, seen):
        return np.column_stack([seen, self.means]).astype(np.float32)


class SetsItsProblem(gym.Wrapper):
    def __init__(self, problem):
        super().__init__(gym.make(ID, problem=LOW))
        self.own = problem

    def reset(self, *, seed=None, options=None):
        stock, info = self.env.reset(seed=seed, options={"problem": self.own})
        return stock, info


def copies(wrapped=lambda problem: Context(gym.make(ID, problem=problem))):
    return [lambda problem=problem: wrapped(problem) for problem in (LOW, HIGH)]


VECTORS = {
    "sync": lambda: gym.vector.SyncVectorEnv(copies()),
    "sb3": lambda: DummyVecEnv(copies()),
    "native": lambda: Contexts(gym.make_vec(ID, num_envs=2, problem=[LOW, HIGH])),
    "native for sb3": lambda: SB3VecEnv(VECTORS["native"]()),
}


def two_above_the_mean(seen):
    return max(round(seen[1]) + 2 - int(seen[0]), 0)


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize("kind", VECTORS)
@pytest.mark.parametrize(("problem", "level"), [(LOW, 5), (HIGH, 17)])
def test_an_agent_is_scored_as_the_copy_of_the_problem(kind, problem, level):
    agent = Agent(two_above_the_mean, VECTORS[kind]())
    for options in ({"method": "exact"}, {"method": "simulate", "periods": 1_200}):
        expected = evaluate(problem, BaseStock(problem, level), **options)
        assert evaluate(problem, agent, **options).average_cost == pytest.approx(expected.average_cost)


def test_also_where_each_copys_wrapper_sets_its_problem():
    agent = Agent(lambda seen: max(17 - int(seen[0]), 0), DummyVecEnv(copies(SetsItsProblem)))
    assert evaluate(HIGH, agent, "exact") == evaluate(HIGH, BaseStock(HIGH, 17))


def test_also_where_each_copy_corrects_a_policy_of_its_own():
    def helped(problem):
        return with_helps(gym.make(ID, problem=problem), residual=BaseStock(problem, problem.mean_demand))

    env = DummyVecEnv([lambda: helped(LOW), lambda: helped(LOW.replace(demand="poisson(4)"))])
    problem = env.get_attr("problem")[1]
    agent = Agent(lambda seen: env.action_space.n // 2, env)
    assert evaluate(problem, agent, "exact") == evaluate(problem, BaseStock(problem, 4))


def test_a_problem_of_no_copy_is_a_warning():
    with pytest.warns(UserWarning, match="several problems, but not this one"):
        evaluate(LOW.replace(demand="poisson(8)"), Agent(two_above_the_mean, VECTORS["sync"]()), "exact")


@pytest.mark.slow
@pytest.mark.in_ci
def test_the_gap_in_training_is_the_mean_over_the_copies_problems():
    model = PPO("MlpPolicy", VECTORS["sb3"](), n_steps=4, batch_size=8, seed=0)
    callback = GapCallback()
    model.learn(8, callback)
    costs = np.array([evaluate(problem, sb3_agent(model)).average_cost for problem in (LOW, HIGH)])
    optima = np.array([Optimal.fit(problem).bounds[0] for problem in (LOW, HIGH)])
    last = callback.history[-1]
    assert last["problems"] == 2
    assert last["average_cost"] == pytest.approx(costs.mean())
    assert last["gap_percent"] == pytest.approx(100 * (costs / optima - 1).mean(), rel=1e-5)


def orders_at_the_ends(env):
    orders = []
    for action in (-1, 1):
        env.reset(seed=0)
        orders.append(np.ravel(env.step(np.full(env.action_space.shape, action, np.float32))[4]["order"])[0])
    return orders


@pytest.mark.parametrize("helps", [{"scale": True}, {"residual": True}, {"scale": True, "residual": True}])
@pytest.mark.parametrize("make", [gym.make, lambda name, **keywords: gym.make_vec(name, 2, **keywords)])
def test_helps_follow_a_change_of_problem(make, helps):
    env = with_helps(make(ID, problem=LOW, continuous=True), **helps)
    at_first = orders_at_the_ends(env)
    env.reset(options={"problem": HIGH})
    assert orders_at_the_ends(env) == orders_at_the_ends(with_helps(make(ID, problem=HIGH, continuous=True), **helps))
    env.unwrapped.problem = LOW
    assert orders_at_the_ends(env) == at_first


def test_discrete_corrections_keep_their_space_and_are_exported_for_the_new_problem():
    env = with_helps(gym.make(ID, problem=LOW), residual=True)
    model = PPO("MlpPolicy", env, seed=0)
    env.reset(options={"problem": HIGH})
    assert env.step(env.action_space.n // 2)[4]["order"] == Externality.fit(HIGH).order([0])
    exported = Learned.from_sb3(model)
    assert exported.problem == HIGH
    assert evaluate(HIGH, exported) == evaluate(HIGH, sb3_agent(model))


def test_helps_refuse_a_change_that_they_cannot_follow():
    env = with_helps(gym.make(ID, problem=LOW), residual=BaseStock(LOW, 5))
    env.reset(options={"problem": {"waste_cost": 2}})
    with pytest.raises(UnsupportedError, match="fitted to other demand"):
        env.reset(options={"problem": HIGH})
    with pytest.raises(UnsupportedError, match="copies now have several"):
        with_helps(gym.make_vec(ID, 2, problem=LOW), residual=True).reset(options={"problem": [LOW, HIGH]})
