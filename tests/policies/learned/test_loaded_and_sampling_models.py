"""Models of Stable-Baselines3 that have lost their normalisation, or explore outside ``predict``."""

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from scipy.stats import norm
from stable_baselines3.common.noise import NormalActionNoise
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from evaluation import evaluate
from evaluation.report import plot_learning_curve
from perish_env import Problem
from policies import BaseStock, Learned
from policies.learned import sb3_agent

PROBLEM = Problem(lifetime=1, demand="poisson(5)", holding_cost=0, shortage_cost=10, waste_cost=5, max_order=10)


def make(problem=PROBLEM, **keywords):
    return gym.make("perish_env:Perishable-v0", problem=problem, **keywords)


def longer_lived():
    return make(PROBLEM.replace(lifetime=2))


@pytest.mark.parametrize("wrap", [sb3_agent, Learned.from_sb3])
@pytest.mark.parametrize(("kind", "options"), [(sb3.DQN, {"buffer_size": 99}), (sb3.A2C, {})])
def test_a_model_that_is_loaded_without_its_statistics_is_a_warning(wrap, kind, options, tmp_path):
    env = VecNormalize(DummyVecEnv([longer_lived]))
    kind("MlpPolicy", env, seed=0, **options).learn(20).save(tmp_path / "model")
    with pytest.warns(UserWarning, match="VecNormalize.load"):
        wrap(kind.load(tmp_path / "model", env=longer_lived()))
    with pytest.warns(UserWarning, match="no statistics yet"):
        wrap(kind.load(tmp_path / "model", env=VecNormalize(DummyVecEnv([longer_lived]), training=False)))
    wrap(kind.load(tmp_path / "model", env=env))


def cost_of_normal_actions(mean, deviation):
    """With one period's life, each order has its own cost. An action from −1 to 1 is an order from 0 to 10."""
    edges = np.concatenate([[-np.inf], (np.arange(10) + 0.5) / 5 - 1, [np.inf]])
    costs = [evaluate(PROBLEM, BaseStock(PROBLEM, order)).average_cost for order in range(11)]
    return np.diff(norm.cdf(edges, mean, deviation)) @ costs


def test_a_sampling_model_adds_its_action_noise():
    noise = NormalActionNoise(np.zeros(1), np.full(1, 0.5))
    model = sb3.TD3("MlpPolicy", make(continuous=True), buffer_size=9, action_noise=noise, seed=0)
    mean = model.predict(np.float32([0]))[0].item()
    result = evaluate(PROBLEM, sb3_agent(model, deterministic=False), periods=2_000)
    assert abs(result.average_cost - cost_of_normal_actions(mean, 0.5)) < 2 * result.half_width
    assert result.average_cost - evaluate(PROBLEM, sb3_agent(model)).average_cost > 3 * result.half_width


def test_a_model_with_nothing_to_sample_says_so():
    with pytest.warns(UserWarning, match="does not sample"):
        sb3_agent(sb3.TD3("MlpPolicy", make(continuous=True), buffer_size=9), deterministic=False)


@pytest.mark.parametrize(
    ("kind", "options"), [(sb3.PPO, {"sde_sample_freq": 4}), (sb3.A2C, {"n_steps": 4}), (sb3.SAC, {"train_freq": 4})]
)
def test_state_dependent_noise_is_drawn_as_often_as_in_training_and_leaves_trainings_alone(kind, options):
    model = kind("MlpPolicy", make(continuous=True), use_sde=True, seed=0, **options)
    seen = np.float32([[0.01]])
    of_training = model.predict(seen)[0]
    state = torch.get_rng_state()
    actor = sb3_agent(model, deterministic=False)._actor().for_a_run(0)
    actions = np.ravel([actor.plain(seen) for _ in range(12)]).reshape(3, 4)
    assert (actions == actions[:, :1]).all()
    assert len(set(actions[:, 0])) == 3
    assert model.predict(seen)[0] == of_training
    assert torch.equal(state, torch.get_rng_state())


def test_a_wrapped_model_has_no_learning_curve():
    with pytest.raises(ValueError, match="records a learning curve"):
        plot_learning_curve([Learned.from_sb3(sb3.PPO("MlpPolicy", make()))], {})
