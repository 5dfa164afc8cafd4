import json
import pickle
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
from gymnasium import wrappers
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.vec_env import DummyVecEnv, VecFrameStack, VecNormalize

from evaluation import compare, evaluate, regret
from perish_env.errors import UnsupportedError
from policies import Agent, BaseStock, Learned, Rule
from policies.learned import GapCallback, SB3VecEnv, sb3_agent, with_helps
from tests.reference import Model

ID = "perish_env:Perishable-v0"
MODEL = Model(2, ((0.2, 0.3, 0.5), (0.6, 0.1, 0.1, 0.2)), ((1,), (1,)), 0.5, 6, 2, purchase=1, lead_time=1, max_order=4)
# The same in half units, at twice the prices.
HALVES = MODEL.problem().replace(step=0.5, holding_cost=1, shortage_cost=12, waste_cost=4, purchase_cost=2, max_order=2)
RUN = {"method": "simulate", "periods": 1_200}


def steps(state, day):
    return int(np.clip(3 + day - state[0] // 2 - state[1], 0, 4))


def action_of(observation):
    return steps(np.rint(2 * observation[:2]), round(float(observation[2])))


def normalised():
    env = wrappers.NormalizeObservation(gym.make(ID, problem=HALVES))
    env.reset(seed=0)
    for action in [4, 0, 1, 3] * 5:
        env.step(action)
    env.update_running_mean = False
    return lambda seen: action_of(seen * np.sqrt(env.obs_rms.var + 1e-8) + env.obs_rms.mean), env


def rescaled():
    env = wrappers.RescaleAction(gym.make(ID, problem=HALVES, continuous=True), np.float32(0), np.float32(4))
    return lambda seen: np.float32([action_of(seen)]), wrappers.TransformReward(env, lambda _: 0)


def sb3_normalised():
    env = VecNormalize(make_vec_env(ID, 2, env_kwargs={"problem": HALVES, "max_episode_steps": 7}), clip_obs=1e9)
    env.reset()
    for action in [4, 0, 1, 3] * 5:
        env.step(np.array([action, 2]))
    env.training = False
    return lambda seen: action_of(env.unnormalize_obs(seen)), env


def as_a_dictionary():
    inner = gym.make(ID, problem=HALVES)
    space = gym.spaces.Dict(all=inner.observation_space)
    return lambda seen: action_of(seen["all"]), wrappers.TransformObservation(inner, lambda seen: {"all": seen}, space)


SETUPS = [
    lambda: (action_of, gym.make(ID, problem=HALVES, expected_reward=True)),
    lambda: (action_of, gym.make_vec(ID, 3, problem=HALVES)),
    *(normalised, rescaled, sb3_normalised, as_a_dictionary),
]


@pytest.mark.parametrize("setup", SETUPS)
def test_an_agent_of_known_cost_gets_it_exactly_and_on_the_same_demand(setup):
    agent, exact = Agent(*setup()), evaluate(HALVES, Agent(*setup()), "exact")
    assert (exact.method, exact.average_cost) == ("exact", pytest.approx(MODEL.long_run(steps)["cost"]))
    assert evaluate(HALVES, agent, periods=40).method == "simulate"
    result = compare(HALVES, {"agent": agent, "rule": lambda state, day: steps(2 * state, day) / 2}, **RUN)
    assert result["agent"] == result["rule"]
    assert agent.order([1, 0.5], day=1) == 1


def test_rows_go_in_one_call_and_masks_go_to_who_asks(make):
    problem, shapes = make(lifetime=2, max_position=11), []

    def largest_allowed(rows, action_masks):
        shapes.append(rows.shape)
        return action_masks.sum(axis=1) - 1

    result = evaluate(problem, Agent(largest_allowed, gym.make(ID, problem=problem), batch=True, memoryless=True))
    assert (result.method, result.cut_share, max(shapes)) == ("exact", 0, (11, 1))
    assert result.average_cost == pytest.approx(evaluate(problem, BaseStock(problem, 11)).average_cost)


@pytest.mark.parametrize("library", ["gymnasium", "sb3"])
def test_stacked_frames_are_the_last_states_and_are_never_exact(library):
    if library == "sb3":
        env = VecFrameStack(make_vec_env(ID, 2, env_kwargs={"problem": HALVES, "max_episode_steps": -1}), 2)
    else:
        env = wrappers.FrameStackObservation(gym.make(ID, problem=HALVES, max_episode_steps=-1), 2)
    agent, seen = Agent(lambda frames: action_of(np.ravel(frames)[:3]), env), [np.zeros(3)]

    def by_yesterday(state, day):
        seen.append(np.append(state, day))
        return action_of(seen[-2]) / 2

    assert evaluate(HALVES, agent, **RUN) == evaluate(HALVES, by_yesterday, **RUN) == evaluate(HALVES, agent, **RUN)
    assert evaluate(HALVES, Rule(agent), periods=40).method == "simulate"
    for refused in (lambda: evaluate(HALVES, agent, "exact"), lambda: regret(HALVES, agent)):
        with pytest.raises(UnsupportedError, match="FrameStack"):
            refused()


class WithLastDemand(gym.Wrapper):
    def reset(self, **options):
        return 0, self.env.reset(**options)[1]

    def step(self, action):
        *outcome, info = self.env.step(action)
        return info["demand"], *outcome[1:], info


def test_a_wrapper_sees_each_demand_only_after_the_order(make):
    problem = make(lifetime=1, demand=[0.5, 0.5], holding_cost=0, max_order=1)
    result = evaluate(problem, Agent(int, WithLastDemand(gym.make(ID, problem=problem))), periods=4_000)
    assert result.average_cost == pytest.approx((10 + 5) / 4, abs=2 * result.half_width)


def test_the_users_environment_is_left_as_it_was_even_after_an_error():
    env = wrappers.RecordEpisodeStatistics(wrappers.NormalizeObservation(gym.make(ID, max_episode_steps=5)))
    env.reset(seed=3)
    env.step(7)
    problem = env.unwrapped.problem
    evaluate(problem, lambda _: 9, periods=40)  # The problem makes its tables when they are first used.
    hash(problem)
    before = pickle.dumps(env)
    evaluate(problem, Agent(lambda _: 9, env), periods=40)
    with pytest.raises(ValueError, match="outside the action space"):
        evaluate(problem, Agent(lambda _: 99, env))
    with pytest.raises(UnsupportedError, match="still updates its statistics"):
        evaluate(problem, Agent(lambda _: 9, env), "exact")
    assert pickle.dumps(env) == before


def test_memory_is_cleared_for_each_run_and_is_found_out(make):
    calls = []

    def alternating(_):
        calls.append(None)
        return 15 * (len(calls) % 3 == 0)

    agent = Agent(alternating, gym.make(ID), reset=calls.clear)
    assert evaluate(make(), agent, periods=41) == evaluate(make(), agent, periods=41)
    with pytest.raises(UnsupportedError, match="act has memory"):
        evaluate(make(), Agent(alternating, gym.make(ID)), "exact")


def test_an_agent_comes_from_the_command_line_with_its_problem(perish):
    Path("my_agent.py").write_text(
        "import gymnasium, policies\n"
        f"env = gymnasium.make({ID!r}, lifetime=1, demand='constant(3)', step=0.5)\n"
        "agent = policies.Agent(lambda observation: 4, env, memoryless=True)\n"
    )
    row = json.loads(perish("compare", "--policy", "my_agent.py:agent", "--format", "json")[1])[-1]
    assert (row["average_cost"], row["method"]) == (10, "exact")


class Halved(gym.Wrapper):
    def step(self, action):
        return self.env.step(action // 2)


def test_from_sb3_gives_the_trained_agent_or_names_agent():
    helped = SB3VecEnv(with_helps(gym.make_vec(ID, 2, continuous=True), residual=True))
    model, states = sb3.A2C("MlpPolicy", helped, seed=0), [[0, 0], [3, 8]]
    exported = Learned.from_sb3(model, gym.make(ID, continuous=True))
    assert exported.orders(states).tolist() == sb3_agent(model).orders(states).tolist()
    differing = DummyVecEnv([lambda cost=cost: gym.make(ID, waste_cost=cost, max_order=20) for cost in (1, 2)])
    for env in (differing, Halved(gym.make(ID))):
        with pytest.raises(UnsupportedError, match=r"policies\.Agent"):
            Learned.from_sb3(sb3.A2C("MlpPolicy", env))


@pytest.mark.slow
@pytest.mark.in_ci
def test_the_callback_scores_what_cannot_be_exported(make):
    model = sb3.A2C("MlpPolicy", Halved(gym.make(ID, lifetime=2)), seed=0)
    callbacks = GapCallback(), GapCallback(agent=Agent(lambda _: 20, model.get_env(), memoryless=True))
    model.learn(5, list(callbacks))
    for callback, policy in zip(callbacks, (sb3_agent(model), Rule(lambda _: 10)), strict=True):
        assert callback.history[-1]["average_cost"] == pytest.approx(evaluate(make(lifetime=2), policy).average_cost)


class EndsTheFirst(gym.vector.VectorWrapper):
    def step(self, actions):
        observations, rewards, _, truncated, info = self.env.step(actions)
        return observations, rewards, observations[:, -1] > 5, truncated, info


@pytest.mark.parametrize("mode", ["next_step", "same_step", "disabled"])
def test_the_adapter_passes_on_what_wrappers_add(mode):
    inner = gym.make_vec(ID, 2, demand="constant(1)", max_order=9, max_episode_steps=2, autoreset_mode=mode)
    env = SB3VecEnv(wrappers.vector.RecordEpisodeStatistics(EndsTheFirst(inner)))
    env.reset()
    observations, _, done, infos = env.step(np.array([9, 3]))
    assert (observations.tolist(), done.tolist()) == ([[0, 0], [0, 2]], [True, False])
    assert (infos[0]["episode"]["r"], infos[0]["TimeLimit.truncated"], "episode" in infos[1]) == (-8, False, False)
    assert infos[0]["terminal_observation"].tolist() == [0, 8]
    env.set_attr("problem", {"demand": "constant(2)"}, 1)
    infos = env.step(np.array([1, 0]))[3]
    assert ([info["demand"] for info in infos], infos[1]["episode"]["l"]) == ([1, 2], 2)
    assert np.shape(env.env_method("action_masks")) == (2, 10)


def test_a_wrapper_may_keep_its_vector_under_the_name_envs():
    class KeepsEnvs(gym.vector.VectorWrapper):
        def __init__(self, envs):
            super().__init__(envs)
            self.envs = envs

    env = KeepsEnvs(gym.make_vec(ID, 2))
    assert Agent(lambda _: 3, env).order([0, 0]) == 3
    assert with_helps(env, scale=True).reset(seed=0)[0].shape == (2, 2)
