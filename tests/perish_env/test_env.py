import copy
import pickle
import random

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given
from hypothesis import strategies as st
from scipy import stats

from perish_env import PerishableEnv
from perish_env.problem import grid_of
from policies import BaseStock, Externality, Optimal
from tests.strategies import models

ID = "perish_env:Perishable-v0"
VARIANTS = [
    {},
    {"lifetime": 1},
    {"demand": "constant(0)"},
    {"demand": "exponential(10)", "step": 0.1},
    {"demand": "poisson(2); poisson(6)", "lifo_demand": "poisson(1)", "lead_time": 2, "max_position": 9},
]


@pytest.mark.parametrize("keywords", VARIANTS)
@pytest.mark.parametrize("continuous", [False, True])
def test_gymnasium_finds_nothing_to_warn_of(keywords, continuous):
    check_env(gym.make(ID, continuous=continuous, **keywords).unwrapped)


@given(models(size=4), st.integers(0, 1000))
def test_steps_match_the_reference_and_conserve_units(model, seed):
    env = PerishableEnv(model.problem())
    env.reset(seed=seed)
    env.action_space.seed(seed)
    state, balance = (0,) * model.size, 0
    for fifo, lifo, tomorrow in grid_of(env.problem).draw(np.random.default_rng(seed), 40):
        action = env.action_space.sample()
        observation, reward, terminated, truncated, info = env.step(action)
        state, facts = model.period(state, action, fifo, lifo)
        day = [tomorrow] if model.days > 1 else []
        assert observation.tolist() == ([*state, *day] or [0])
        assert observation in env.observation_space
        assert info == pytest.approx({key: facts.get(key, action - facts["order"]) for key in info})
        assert (type(reward), reward, terminated, truncated) == (float, -info["cost"], False, False)
        balance += info["order"] - info["sales"] - info["waste"]
        assert balance == sum(state)


def test_a_period_worked_by_hand():
    env = gym.make(ID, demand="constant(0.3)", step=0.1, purchase_cost=2, max_order=1)
    env.reset(options={"stock": [0.5, 0.2]})
    observation, reward, *_, info = env.step(7)
    assert observation == pytest.approx([0.2, 0.7])
    assert (info["order"], info["demand"], info["waste"]) == (0.7, 0.3, 0.2)
    assert reward == pytest.approx(-(2 * 0.7 + 1 * 1.1 + 5 * 0.2))


def test_demand_follows_its_distribution(make):
    drawn = grid_of(make(demand="geometric(3)")).draw(np.random.default_rng(0), 200_000)[:, 0]
    expected = 200_000 * np.append(stats.geom.pmf(np.arange(1, 21), 0.25), 0.75**20)
    assert stats.chisquare(np.bincount(np.minimum(drawn, 20)), expected).pvalue > 0.001


def test_the_episode_is_truncated_and_never_terminated():
    env = gym.make(ID)
    env.reset(seed=0)
    flags = [env.step(10)[2:4] for _ in range(1000)]
    assert flags == [(False, False)] * 999 + [(False, True)]


def demands(env, action, count=50):
    return [env.step(action)[4]["demand"] for _ in range(count)]


def test_a_seed_fixes_demand_whatever_is_ordered_and_no_global_generator_is_used():
    before = random.getstate(), np.random.get_state()[1].tolist()  # noqa: NPY002
    env, runs = gym.make(ID), []
    for seed, action in [(1, 0), (1, 15), (2, 0)]:
        env.reset(seed=seed)
        runs.append(demands(env, action))
    assert runs[0] == runs[1] != runs[2]
    assert before == (random.getstate(), np.random.get_state()[1].tolist())  # noqa: NPY002


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda env: pickle.loads(pickle.dumps(env))])
def test_a_copy_goes_on_from_the_middle_of_an_episode(duplicate):
    env = gym.make(ID, **VARIANTS[-1])
    env.reset(seed=3)
    demands(env, 3, count=5)
    twin = duplicate(env)
    futures = [[(step[0].tolist(), *step[1:]) for step in map(each.step, [2] * 20)] for each in (env, twin)]
    assert futures[0] == futures[1]


def test_observations_are_fresh():
    env = gym.make(ID, demand="constant(1)", max_order=9)
    env.reset()
    first = env.step(5)[0]
    first[:] = 99
    assert env.step(0)[0].tolist() == [3, 0]


@pytest.mark.parametrize("action", [-1, 19, 2.5, np.nan, "3", None, [1, 2], True])
def test_an_action_outside_the_space_is_refused_and_changes_nothing(action):
    env, twin = PerishableEnv(), PerishableEnv()
    env.reset(seed=0)
    twin.reset(seed=0)
    with pytest.raises(ValueError, match=r"outside the action space.*0 to 18"):
        env.step(action)
    assert env.step(5)[4] == twin.step(5)[4]


def test_continuous_actions_span_the_same_orders():
    env = PerishableEnv(continuous=True, max_order=20)
    env.reset(seed=0)
    assert [env.step(np.float32([value]))[4]["order"] for value in (-1, 0, 0.52, 1)] == [0, 10, 15, 20]
    for action in (1.01, np.nan):
        with pytest.raises(ValueError, match="from -1 to 1"):
            env.step([action])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"stock": [1]}, "must have 2 entries"),
        ({"stock": [1, -1]}, "stock must lie between 0"),
        ({"stock": [1, 0.5]}, "multiples of step"),
        ({"stock": [1, 500]}, "larger max_order"),
        ({"stok": [1, 1]}, "did you mean 'stock'"),
        ({"day": 1}, "day must be"),
    ],
)
def test_a_bad_start_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        PerishableEnv().reset(options=options)


@pytest.mark.parametrize("changes", [{}, {"holding_cost": 0}, {"lead_time": 2, "lifetime": 2}, VARIANTS[3]])
@pytest.mark.parametrize("kind", [Optimal, Externality, BaseStock])
@pytest.mark.parametrize("continuous", [False, True])
def test_the_action_space_clips_no_fitted_policy(make, changes, kind, continuous):
    problem = make(**changes)
    policy, env = kind.fit(problem), gym.make(ID, problem=problem, continuous=continuous)
    observation, _ = env.reset(seed=0)
    for _ in range(50):
        wanted = policy.order(observation)
        observation, *_, info = env.step(policy.action(observation, continuous))
        assert info["order"] == wanted


def test_rendering_shows_stock_by_age():
    text = gym.make(ID, render_mode="ansi", max_order=40)
    text.reset(options={"stock": [2, 5]})
    assert [line.split()[-2:] for line in text.render().splitlines()] == [["2", "##"], ["5", "#####"]]
    picture = gym.make(ID, render_mode="rgb_array", max_order=8)
    picture.reset(options={"stock": [2, 6]})
    frame = picture.render()
    heights = (frame[:224, [100, 300]] != 255).any(axis=2).sum(axis=0)
    assert (frame.dtype, heights[1]) == (np.uint8, 3 * heights[0])
    assert heights[0] > 0


def test_a_mask_goes_to_sample_as_it_is_and_the_space_is_stored_as_gymnasiums_own():
    env = gym.make(ID, case_pack=4, max_order=12, max_position=14)
    env.reset(seed=0, options={"stock": [1, 2]})
    env.action_space.seed(0)
    for space in (env.action_space, copy.deepcopy(env).action_space):
        assert {space.sample(mask=env.unwrapped.action_masks()) for _ in range(60)} == {0, 4, 8}
    assert b"perish" not in pickle.dumps(env.action_space)
    assert pickle.loads(pickle.dumps(env.action_space)) == env.action_space == gym.spaces.Discrete(13)
