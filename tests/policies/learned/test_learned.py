import random

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from gymnasium.utils.env_checker import check_env as gymnasium_check
from stable_baselines3.common.env_checker import check_env
from stable_baselines3.common.env_util import make_vec_env
from stable_baselines3.common.logger import configure
from stable_baselines3.common.vec_env import SubprocVecEnv, VecFrameStack, VecMonitor, VecNormalize

from evaluation import evaluate, lower_bound
from perish_env.unwrapped import states_and_days
from policies import BaseStock, Externality, FittedValues, Learned, Optimal, Recipe, load
from policies.learned import GapCallback, SB3VecEnv, TrainingInterrupted, training, with_helps
from policies.learned.recipe import first_log_std
from tests.perish_env.test_env import ID, VARIANTS

QUICK = Recipe(environments=32, rollout_steps=16, batch_size=128, checkpoints=3)


@pytest.fixture(autouse=True)
def one_thread():
    torch.set_num_threads(1)


@pytest.mark.parametrize("keywords", VARIANTS)
@pytest.mark.parametrize("continuous", [False, True])
def test_both_checkers_find_nothing_to_warn_of(keywords, continuous):
    env = gym.make(ID, continuous=continuous, **keywords)
    check_env(env, skip_render_check=False)
    helped = with_helps(env, scale=True, residual=BaseStock.fit(env.unwrapped.problem))
    check_env(helped)
    with pytest.warns(UserWarning, match="different from the unwrapped"):
        gymnasium_check(helped, skip_render_check=True)


def test_ppo_learns(make):
    problem = make(demand="poisson(6)")
    policy, optimum = Learned.fit(problem, 100_000, seed=0), Optimal.fit(problem).bounds[0]
    first, last = policy.training["curve"][0][1], evaluate(problem, policy)
    assert last.method == "exact"
    assert last.average_cost == pytest.approx(policy.training["average_cost"])
    assert first / optimum > 1.3
    assert 1 <= last.average_cost / optimum < 1.02


def test_a_short_run_starts_with_less_noise_unless_the_recipe_gives_it():
    assert [first_log_std(Recipe(), steps) for steps in (1, 10**5, 10**6, 10**7)] == [-2, -2, -1, -1]
    assert first_log_std(Recipe(epochs=2), 316_228) == pytest.approx(-1.5)
    assert first_log_std(Recipe(log_std=-1.0), 1) == -1


def test_a_seed_fixes_the_policy_and_leaves_global_generators_alone(make, tmp_path):
    before = random.getstate(), torch.get_rng_state().tolist()
    weights = [Learned.fit(make(), 2000, seed, QUICK)._layers[0][1].tolist() for seed in (1, 1, 2)]
    assert weights[0] == weights[1] != weights[2]
    assert before == (random.getstate(), torch.get_rng_state().tolist())


def test_an_interrupt_hands_over_the_best_policy_so_far(make, monkeypatch):
    def stop_late(self):
        if self.num_timesteps > 8000:
            raise KeyboardInterrupt
        return True

    monkeypatch.setattr(training._Progress, "_on_step", stop_late)
    with pytest.raises(TrainingInterrupted) as stop:
        Learned.fit(make(), 9000, 0, QUICK)
    policy = stop.value.policy
    costs = [cost for _, cost in policy.training["curve"]]
    assert len(costs) == 3
    assert evaluate(make(), policy).average_cost == pytest.approx(min(costs))


def assert_acts_like(policy, model, env):
    """The policy's order is what the model's action orders, in the states that the model visits."""
    env.training = False
    env.seed(0)
    observations = env.reset()
    for _ in range(30):
        inner = env.unwrapped
        plain = inner.env.unwrapped if isinstance(inner, SB3VecEnv) else inner.envs[0].unwrapped
        wanted = policy.order(plain._stock[0, :-1] * plain.problem.step, int(states_and_days(plain)[1][0]))
        observations, _, _, infos = env.step(model.predict(observations, deterministic=True)[0])
        assert infos[0]["order"] == wanted


@pytest.mark.parametrize(
    ("algorithm", "continuous", "options"),
    [
        (sb3.PPO, False, {"n_steps": 64}),
        (sb3.PPO, True, {"n_steps": 64, "use_sde": True, "policy_kwargs": {"squash_output": True}}),
        (sb3.A2C, True, {"policy_kwargs": {"activation_fn": torch.nn.ELU}}),
        (sb3.A2C, False, {"policy_kwargs": {"activation_fn": torch.nn.GELU}}),
        (sb3.DQN, False, {"buffer_size": 999, "policy_kwargs": {"activation_fn": torch.nn.SiLU}}),
        (sb3.SAC, True, {"buffer_size": 999, "use_sde": True, "policy_kwargs": {"net_arch": [16]}}),
        (sb3.TD3, True, {"buffer_size": 999, "policy_kwargs": {"net_arch": [16, 16]}}),
    ],
)
def test_a_users_model_keeps_its_actions_and_its_normalisation(algorithm, continuous, options, tmp_path):
    env = VecNormalize(make_vec_env(ID, 2, seed=0, env_kwargs={"continuous": continuous}), clip_obs=1.5)
    model = algorithm("MlpPolicy", env, seed=0, **options).learn(200)
    Learned.from_sb3(model, env).save(tmp_path / "agent")
    assert_acts_like(load(tmp_path / "agent"), model, env)


@pytest.mark.parametrize("continuous", [False, True])
@pytest.mark.parametrize("residual", [False, True])
def test_helps_travel_with_the_policy(continuous, residual, tmp_path):
    native = gym.make_vec(ID, 4, continuous=continuous, demand="poisson(3); poisson(8)", lifetime=2, lead_time=1)
    env = VecMonitor(SB3VecEnv(with_helps(native, scale=True, residual=residual)))
    model = sb3.PPO("MlpPolicy", env, n_steps=16, learning_rate=0.02, seed=0).learn(200)
    Learned.from_sb3(model).save(tmp_path / "agent")
    assert_acts_like(load(tmp_path / "agent"), model, env)


def test_a_correction_of_zero_is_the_externality_policy_and_info_keeps_the_true_cost(make):
    problem = make(demand="geometric(6)")
    helped = with_helps(gym.make(ID, problem=problem, continuous=True, expected_reward=True), scale=True, residual=True)
    plain, policy = gym.make(ID, problem=problem), Externality.fit(problem)
    helped.reset(seed=0)
    observation, _ = plain.reset(seed=0)
    for _ in range(30):
        observation, *_, info = plain.step(policy.action(observation))
        assert helped.step(np.zeros(1, np.float32))[4] == info


@pytest.mark.parametrize("mode", ["next_step", "same_step"])
def test_the_adapter_ends_episodes_as_sb3s_own_vector_does(mode):
    options = {"demand": "constant(1)", "max_order": 5, "max_episode_steps": 3}
    ours = SB3VecEnv(with_helps(gym.make_vec(ID, 2, autoreset_mode=mode, **options), scale=True))
    theirs = make_vec_env(lambda: with_helps(gym.make(ID, **options), scale=True), 2)
    assert (ours.reset() == theirs.reset()).all()
    for _ in range(7):
        (*own, own_infos), (*other, other_infos) = ours.step(np.array([2, 5])), theirs.step(np.array([2, 5]))
        np.testing.assert_equal(own, other)
        for key in ("terminal_observation", "cost"):
            np.testing.assert_equal(own_infos[1].get(key), other_infos[1].get(key))
        assert own_infos[1].get("TimeLimit.truncated", False) == other_infos[1]["TimeLimit.truncated"]


@pytest.mark.slow
def test_subprocess_environments_work_after_a_threaded_solve(make):
    Optimal.fit(make(lead_time=1), threads=2)
    env = make_vec_env(ID, 2, vec_env_cls=SubprocVecEnv, env_kwargs={"lifetime": 2})
    policy = Learned.from_sb3(sb3.A2C("MlpPolicy", env, seed=0).learn(20), env)
    env.close()
    assert policy.problem == make(lifetime=2)


def test_what_cannot_be_reproduced_is_refused():
    model = sb3.A2C("MlpPolicy", gym.make(ID))
    shifted = gym.wrappers.TransformObservation(gym.make(ID), lambda observation: observation / 2, None)
    for env, message in [
        (shifted, "ObservationWrapper"),
        (VecFrameStack(make_vec_env(ID), 2), "VecFrameStack"),
        (gym.make(ID, lifetime=4), "the one that it was trained on"),
        (gym.make("CartPole-v1"), "needs the Perishable-v0"),
    ]:
        with pytest.raises((ValueError, TypeError), match=message):
            Learned.from_sb3(model, env)
    with pytest.raises(ValueError, match="cannot export a Mish"):
        Learned.from_sb3(sb3.A2C("MlpPolicy", gym.make(ID), policy_kwargs={"activation_fn": torch.nn.Mish}))


# At lifetime 20 the network and the heuristic place the same orders, so round-off chooses between them.
@pytest.mark.parametrize(
    ("lifetime", "reference"), [(2, Optimal), pytest.param(20, Externality | FittedValues, marks=pytest.mark.slow)]
)
def test_the_callback_logs_the_gap(make, tmp_path, lifetime, reference):
    problem = make(lifetime=lifetime)
    model = sb3.A2C("MlpPolicy", SB3VecEnv(gym.make_vec(ID, 4, problem=problem, continuous=True)), seed=0)
    model.set_logger(configure(str(tmp_path), ["csv"]))
    callback = GapCallback(every=150)
    model.learn(200, callback)
    model.logger.close()
    logged = np.genfromtxt(tmp_path / "progress.csv", delimiter=",", names=True)["perishgap_percent"]
    assert isinstance(callback.reference, reference)
    assert logged.tolist() == pytest.approx([row["gap_percent"] for row in callback.history])
    assert [row["steps"] for row in callback.history] == [0, 152, 200]
    if lifetime == 2:
        cost = evaluate(problem, Learned.from_sb3(model)).average_cost
        assert logged[-1] == pytest.approx(100 * (cost / callback.reference.bounds[0] - 1))
    else:
        cost = evaluate(problem, callback.reference, values=False, periods=100_000)
        assert cost.average_cost == pytest.approx(lower_bound(problem), abs=2 * cost.half_width)
