"""Agents of a family and of hidden demand, through the helps and Stable-Baselines3."""

import gymnasium as gym
import numpy as np
import pytest
from stable_baselines3 import PPO

from evaluation import evaluate, run_episodes
from evaluation.report import plot_learning_curve
from perish_env import Family, Problem, UnsupportedError, hide_demand
from policies import Agent, BaseStock, Externality
from policies.learned import GapCallback, SB3VecEnv, sb3_agent, with_helps

ID = "perish_env:Perishable-v0"
SMALL = Problem(lifetime=2, demand="poisson(2)", holding_cost=0.5, shortage_cost=9, waste_cost=4, max_order=8)
FAMILY = Family([SMALL, SMALL.replace(lifetime=3, lead_time=1, demand="poisson(3)", waste_cost=2)])
UNSEEN = SMALL.replace(lifetime=3, demand="geometric(2.5)", issuing="lifo")
MAKERS = [gym.make, lambda name, **options: gym.make_vec(name, 3, autoreset_mode="same_step", **options)]


@pytest.mark.parametrize("make", MAKERS)
@pytest.mark.parametrize("problem", [*FAMILY, UNSEEN])
def test_an_agent_of_a_family_sees_the_problem_that_it_is_scored_on(make, problem):
    mean = 3 + FAMILY.parameter_names.index("mean_demand")
    agent = Agent(lambda seen: int(max(round(2 * seen[mean]) - seen[:3].sum(), 0)), make(ID, problem=FAMILY))
    truth = evaluate(problem, BaseStock(problem, round(2 * problem.mean_demand)))
    assert evaluate(problem, agent, "exact").average_cost == pytest.approx(truth.average_cost)
    with pytest.raises(ValueError, match="up to 3 entries"):
        evaluate(SMALL.replace(lifetime=5), agent)


def test_an_agent_of_steady_demand_is_scored_under_a_cycle():
    weekly = SMALL.replace(demand="poisson(1); poisson(4)")
    agent = Agent(lambda seen: int(5 - seen[0]), gym.make(ID, problem=SMALL))
    expected = run_episodes(weekly, BaseStock(weekly, 5), 20, 2).cost
    assert (run_episodes(weekly, agent, 20, 2).cost == expected).all()


class Totals(gym.ObservationWrapper):
    """Adds the periods and the sales so far. It never forgets, and so could not run on a shelf that carries on."""

    def __init__(self, env):
        super().__init__(env)
        self.observation_space = gym.spaces.Box(0, 1e6, (2,))

    def reset(self, **options):
        self.totals = np.zeros(2, np.float32)
        return super().reset(**options)

    def observation(self, seen):
        self.totals = self.totals + np.float32([1, seen[-2]])
        return self.totals


@pytest.mark.parametrize("helped", [False, True])
def test_under_hidden_demand_an_episode_is_the_one_of_the_users_own_loop(helped):
    def wrapped(env):
        return with_helps(hide_demand(env), scale=True, memory=True) if helped else Totals(hide_demand(env))

    def act(seen):
        return int(min(2 + 3 * seen[-4] + 3 * seen[-2] if helped else 1 + seen[1] / seen[0] + seen[1] % 2, 8))

    episodes = run_episodes(UNSEEN, Agent(act, wrapped(gym.make(ID, problem=FAMILY, max_episode_steps=60))), 60, 2)
    env = wrapped(gym.make(ID, problem=FAMILY))
    env.reset(seed=0)
    seen, _ = env.reset(options={"problem": UNSEEN})
    for order in episodes.order.ravel()[:60]:
        assert act(seen) == order
        seen, *_ = env.step(act(seen))
    assert len(set(episodes.order[1])) > 1


@pytest.mark.parametrize("mode", ["next_step", "same_step"])
@pytest.mark.parametrize("hides", [False, True])
def test_the_helps_of_a_vector_are_those_of_single_environments(mode, hides):
    def helped(env):
        return with_helps(hide_demand(env) if hides else env, scale=True, memory=hides)

    options = {"problem": FAMILY, "max_episode_steps": 4, "continuous": True}
    native = helped(gym.make_vec(ID, 3, autoreset_mode=mode, **options))
    singles = [lambda: helped(gym.make(ID, **options))] * 3
    sync = gym.vector.SyncVectorEnv(singles, autoreset_mode=native.metadata["autoreset_mode"])
    assert native.reset(seed=[1, 2, 3])[0] == pytest.approx(sync.reset(seed=[1, 2, 3])[0])
    for actions in np.random.default_rng(0).uniform(-1, 1, (14, 3, 1)).astype(np.float32):
        ours, theirs = native.step(actions), sync.step(actions)
        assert np.column_stack(ours[:4]) == pytest.approx(np.column_stack(theirs[:4]), abs=1e-6)


def test_the_memory_is_of_the_periods_that_had_stock():
    env = with_helps(hide_demand(gym.make(ID, problem=SMALL, lead_time=1, history=[3, 1, 5])), memory=True)
    env.reset()
    seen = [env.step(order)[0] for order in (2, 2, 0)][-1]
    assert seen[-4:] == pytest.approx([2, 1, 0.5, 3**-0.5])


@pytest.mark.parametrize("continuous", [False, True])
def test_no_correction_is_each_members_externality_policy(continuous):
    env = with_helps(gym.make_vec(ID, 4, problem=FAMILY, continuous=continuous), residual=True)
    nothing = np.zeros(1, np.float32) if continuous else env.single_action_space.n // 2
    seen, _ = env.reset(seed=1)
    policies = [Externality.fit(member) for member in env.unwrapped.problems]
    for _ in range(5):
        expected = [policy.order(row[: policy.problem.state_size]) for policy, row in zip(policies, seen, strict=True)]
        assert continuous or env.action_masks()[:, nothing].all()
        seen, *_, info = env.step(np.array([nothing] * 4))
        assert info["order"].tolist() == expected
    with pytest.raises(UnsupportedError, match="knows demand"):
        with_helps(hide_demand(gym.make(ID, problem=FAMILY)), residual=True)


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize("hides", [False, True])
def test_a_model_trains_with_the_callback_and_is_scored_on_an_unseen_problem(hides, monkeypatch):
    monkeypatch.setattr("perish_env.engine.budgets._FEWEST_PERIODS", 200)

    def helped(env):
        return with_helps(hide_demand(env) if hides else env, scale=True)

    env = helped(gym.make_vec(ID, 4, problem=FAMILY, continuous=True, max_episode_steps=20))
    callback = GapCallback(1_000)
    model = PPO("MlpPolicy", SB3VecEnv(env), n_steps=8, batch_size=32, seed=0, device="cpu").learn(32, callback)
    assert [(row["problems"], row["gap_percent"] > 0) for row in callback.history] == [(2, True)] * 2
    assert plot_learning_curve([callback]).axes[0].get_ylabel() == "gap, %"
    agent = sb3_agent(model, gym.make(ID, problem=UNSEEN, continuous=True))
    assert agent.problem == UNSEEN
    own = helped(gym.make(ID, problem=FAMILY, continuous=True))
    seen, _ = own.reset(seed=0, options={"problem": UNSEEN})
    for order in run_episodes(UNSEEN, agent, 10, 1).order[0]:
        seen, *_, info = own.step(model.predict(seen, deterministic=True)[0])
        assert info["order"] == order
