"""What other libraries ask of the environments."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from scipy import stats

from perish_env import Cycle, PerishableEnv
from tests.perish_env.test_vector import ID, plain


def test_a_dictionary_is_a_problem_or_a_whole_configuration(make):
    assert PerishableEnv({}).problem == make()
    assert gym.make(ID, problem=make(lifetime=2).to_dict(), lead_time=1).unwrapped.problem == make(
        lifetime=2, lead_time=1
    )
    env = PerishableEnv({"problem": {"lifetime": 2}, "waste_cost": 1, "continuous": True})
    assert (env.problem, env.action_space.shape) == (make(lifetime=2, waste_cost=1), (1,))
    with pytest.raises(TypeError, match="did you mean 'lifetime'"):
        PerishableEnv({"life_time": 2})


@pytest.mark.parametrize("demand", ["poisson(3)", Cycle([[0.5, 0.5], stats.poisson(2)]), np.array([0.2, 0.8])])
def test_a_spec_survives_json(make, demand):
    for keywords in ({"demand": demand, "history": np.array([1, 0])}, {"problem": make(demand=demand)}):
        env = gym.make(ID, **keywords)
        assert gym.make(EnvSpec.from_json(env.spec.to_json())).unwrapped.problem == make(demand=demand)
    vector = gym.make_vec(ID, 2, demand=demand, autoreset_mode=gym.vector.AutoresetMode.SAME_STEP)
    again = gym.make_vec(EnvSpec.from_json(vector.spec.to_json()))
    assert (again.problems, again.autoreset_mode) == (vector.problems, vector.autoreset_mode)


def test_reset_has_the_keys_of_a_step():
    for env in (gym.make(ID), gym.make_vec(ID, 2)):
        assert env.reset()[1].keys() == env.step(env.action_space.sample())[4].keys()


def test_masks_allow_just_the_orders_that_are_not_cut():
    env, vector = PerishableEnv(max_position=12, max_order=15), gym.make_vec(ID, 2, max_position=12, max_order=15)
    for action in range(16):
        env.reset(options={"stock": [2, 3]})
        assert env.action_masks()[action] == (env.step(action)[4]["order_cut"] == 0) == (action <= 7)
    vector.reset(options={"stock": [2, 3], "reset_mask": np.array([False, True])})
    assert vector.action_masks().sum(axis=1).tolist() == [13, 8]


@pytest.mark.parametrize("mode", list(gym.vector.AutoresetMode))
def test_copies_with_their_own_seeds_problems_and_resets_move_as_gymnasiums_do(make, mode):
    base = make(demand="poisson(3); poisson(5); poisson(1)", max_order=9)
    problems = [base, base.replace(lifo_demand="poisson(1)"), base.replace(waste_cost=1), base]
    native = gym.make_vec(ID, 4, problem=problems, max_episode_steps=5, autoreset_mode=mode)
    makers = [lambda own=own: gym.make(ID, problem=own, max_episode_steps=5) for own in problems]
    theirs, random = gym.vector.SyncVectorEnv(makers, autoreset_mode=mode), np.random.default_rng(0)
    assert plain(native.reset(seed=[7, 3, 7, 9])) == plain(theirs.reset(seed=[7, 3, 7, 9]))
    for time in range(40):
        actions = random.integers(0, 10, 4)
        (*own, info), (*other, other_info) = native.step(actions), theirs.step(actions)
        assert plain(tuple(own)) == plain(tuple(other))
        assert plain(info.get("cost", np.zeros(4))) == plain(other_info["cost"])
        assert plain(info.get("final_obs")) == plain(other_info.get("final_obs"))
        mask = (random.random(4) < 0.1) | (own[3] & (mode == gym.vector.AutoresetMode.DISABLED))
        if mask.any():
            resets = [
                env.reset(seed=time if time % 2 else None, options={"reset_mask": mask}) for env in (native, theirs)
            ]
            assert plain(resets[0]) == plain(resets[1])


def test_without_autoreset_a_truncated_copy_must_be_reset():
    env = gym.make_vec(ID, 2, max_episode_steps=1, autoreset_mode="disabled")
    env.reset(seed=0)
    env.step([1, 1])
    env.reset(options={"reset_mask": np.array([True, False])})
    with pytest.raises(gym.error.ResetNeeded):
        env.step([1, 1])


@pytest.mark.parametrize("make_env", [gym.make, lambda *name, **keywords: gym.make_vec(*name, 1, **keywords)])
def test_another_problem_takes_effect_or_is_refused(make_env):
    env = make_env(ID, demand="constant(9)", continuous=True)
    inner, top = env.unwrapped, np.ones(env.action_space.shape, np.float32)
    env.reset(options={"problem": {"demand": "constant(2)"}})
    info = env.step(top)[4]
    assert (info["demand"], info["order"]) == (2, 9)  # An action keeps its meaning.
    inner.problem = inner.problem.replace(demand="constant(3)")
    for changes, message in [({"lifetime": 2}, "lifetime"), ({"demand": "poisson(30)"}, "max_order")]:
        with pytest.raises(ValueError, match=message):
            inner.problem = changes
    env.reset()
    assert env.step(top)[4]["demand"] == 3


def test_a_history_that_no_action_can_serve_is_warned_of():
    gym.make(ID, history=[10, 10, 35, 10])
    with pytest.warns(UserWarning, match="max_order"):
        gym.make(ID, history=[25] * 30)
