"""Models in environments, agents, commands and studies, and those that come with the library."""

import copy
import json
import pickle
from pathlib import Path

import cloudpickle
import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env, data_equivalence
from stable_baselines3 import PPO

from evaluation import evaluate, regret, run_episodes
from evaluation.report import plot_regret
from evaluation.study import run, task
from evaluation.study.plan import StudyPlan
from perish_env import UnsupportedError, hide_demand, instance
from policies import Agent, Optimal, Rule
from policies.learned import GapCallback, SB3VecEnv, sb3_agent

ID = "perish_env:Perishable-v0"
MARKDOWN = instance("models/markdown-m2")
OWN = """
import math
from perish_env import Model

def decide(state, action):
    state[0] = action[0]
    return math.inf if action[0] == 3 else 1.0 * action[0]

def sell(state, chance):
    return -PRICE * min(state[0], chance.draw([0.2, 0.3, 0.5]))

def one(state):
    return 1

PRICE = {price}
model = Model(decide, [sell], start=[0], high=[4], actions=[5], compiled={compiled})
"""
# By two independent solvers. Theirs put the markdown customers' tastes on a grid, and hold to about 1e-3.
OPTIMA = {
    "markdown-m2-no-cut": (-5.912126, 1e-3),
    "markdown-m2": (-5.976134, 1e-3),
    "markdown-m3-no-cut": (-8.828424, 1e-3),
    "markdown-m3": (-9.399634, 1e-3),
    "supply-reliable": (1.303988, 5e-7),
    "supply-short": (1.380940, 5e-7),
    "supply-fails": (1.546984, 5e-7),
    "supply-spoils": (2.383375, 5e-7),
    "two-classes-urgent-first": (1.732823, 5e-7),
    "two-products-7-3": (-4.522572, 5e-7),
    "two-products-5-5": (-4.503203, 5e-7),
}
IN_EVERY_RUN = ("markdown-m2", "supply-spoils", "two-classes-urgent-first", "two-products-7-3", "blood-priority-650")
# By an independent simulation, which is good to about 1%: the cost, the fill rate and the share wasted.
BLOOD = {
    "blood-exact-3250": (7305, 0.8542, 0.2915),
    "blood-priority-3250": (5970, 0.9747, 0.1925),
    "blood-priority-650": (5117, 0.9556, 0.1423),
    "blood-oldest-compatible-3250": (6770, 0.9685, 0.1083),
    "blood-oldest-compatible-650": (4905, 0.9549, 0.0654),
}


def some_are_slow(names):
    return [pytest.param(name, marks=[pytest.mark.slow] * (name not in IN_EVERY_RUN)) for name in names]


@pytest.mark.parametrize("name", some_are_slow(OPTIMA))
def test_the_optima_of_the_librarys_models(name):
    cost, tolerance = OPTIMA[name]
    assert Optimal.fit(instance(f"models/{name}")).bounds[0] == pytest.approx(cost, abs=tolerance)


@pytest.mark.parametrize("name", some_are_slow(BLOOD))
def test_the_blood_groups(name):
    model = instance(f"models/{name}")
    result = evaluate(model, model.rule, periods=60_000)
    cost, fill_rate, waste_share = BLOOD[name]
    assert result.average_cost == pytest.approx(cost, rel=0.015)
    assert 1 - result.tallies["lost"] / result.tallies["requests"] == pytest.approx(fill_rate, abs=0.005)
    assert result.tallies["waste"] / result.tallies["ordered"] == pytest.approx(waste_share, abs=0.005)


def test_the_environment_passes_the_checker_and_runs_as_the_evaluator_does():
    env = gym.make(ID, problem="models/markdown-m2")
    check_env(env.unwrapped, skip_render_check=True)
    optimal = Optimal.fit(MARKDOWN)
    episode = run_episodes(MARKDOWN, optimal, 30, 1, seed=4)
    seen, _ = env.reset(seed=4)
    for cost, waste in zip(episode.cost[0], episode.waste[0], strict=True):
        twin = copy.deepcopy(env)
        action = optimal.action(seen, env=env)
        seen, reward, *_, info = env.step(action)
        assert (-reward, info["waste"], twin.step(action)[1]) == (cost, waste, reward)
    with pytest.raises(ValueError, match="outside the action space"):
        env.step([9, 0])
    for refused in (lambda: gym.make(ID, problem=MARKDOWN, continuous=True), lambda: hide_demand(env)):
        with pytest.raises(UnsupportedError, match="does not support a Model"):
            refused()


@pytest.mark.parametrize("mode", ["next_step", "same_step"])
def test_the_native_vector_is_gymnasiums_own(mode):
    native = gym.make_vec(ID, 3, problem=MARKDOWN, max_episode_steps=4, autoreset_mode=mode)
    singles = [lambda: gym.make(ID, problem=MARKDOWN, max_episode_steps=4)] * 3
    sync = gym.vector.SyncVectorEnv(singles, autoreset_mode=native.metadata["autoreset_mode"])
    assert (native.action_space, native.observation_space) == (sync.action_space, sync.observation_space)
    assert (native.reset(seed=[1, 2, 3])[0] == sync.reset(seed=[1, 2, 3])[0]).all()
    for actions in np.random.default_rng(0).integers(6, size=(12, 3, 2)):
        assert data_equivalence(native.step(actions)[:4], sync.step(actions)[:4], exact=True)


def test_masks_hold_the_choices_that_some_allowed_action_has():
    def decide(state, action):
        return 0.0 if state[0] + action.sum() <= 3 and action[1] != 1 else np.inf

    model = MARKDOWN.replace(decide=decide, events=[], actions=[4, 3], compiled=False)
    env = gym.make(ID, problem=model).unwrapped
    env.reset(seed=0, options={"state": [1, 0, 0, 0, 0]})
    assert env.action_masks().tolist() == [True, True, True, False, True, False, True]
    assert {tuple(env.action_space.sample(env.action_masks()))[1] for _ in range(40)} == {0, 2}
    assert env.step([3, 0])[4]["action_cut"] == 1
    assert gym.make_vec(ID, 2, problem=model).action_masks().sum() == 12


@pytest.mark.parametrize("make", [gym.make, lambda name, **options: gym.make_vec(name, 2, **options)])
def test_an_agent_is_scored_through_its_wrappers_exactly_or_with_its_memory(make):
    env = make(ID, problem=MARKDOWN, max_episode_steps=20)
    wrappers = gym.wrappers if isinstance(env, gym.Env) else gym.wrappers.vector
    agent = Agent(lambda seen: np.array(MARKDOWN.rule(-seen)), wrappers.TransformObservation(env, np.negative, None))
    rule = Rule(MARKDOWN.rule)
    assert agent.order([1, 2, 0, 0, 0]) == MARKDOWN.rule(np.array([1, 2, 0, 0, 0]))
    assert evaluate(MARKDOWN, agent, "exact").average_cost == pytest.approx(evaluate(MARKDOWN, rule).average_cost)
    simulated = [evaluate(MARKDOWN, each, "simulate", periods=200).average_cost for each in (agent, rule)]
    assert simulated[0] == simulated[1]


def test_regret_with_several_decisions_exact_and_simulated():
    optimal = Optimal.fit(MARKDOWN)
    exact = regret(MARKDOWN, MARKDOWN.rule)
    assert exact.total == pytest.approx(
        evaluate(MARKDOWN, MARKDOWN.rule, "exact").average_cost - optimal.bounds[0], abs=1e-6
    )
    simulated = regret(MARKDOWN, MARKDOWN.rule, values=optimal, periods=4_000)
    assert simulated.total == pytest.approx(exact.total, abs=2 * simulated.half_width)
    assert len(simulated.to_rows()[0]["order"]) == 2
    assert "It loses" in str(simulated)
    assert plot_regret(simulated).axes[0].get_ylabel() == "units: entry 0"


def test_a_model_of_stable_baselines_trains_and_is_scored():
    env = SB3VecEnv(gym.make_vec(ID, 4, problem=MARKDOWN))
    callback = GapCallback(1_000)
    model = PPO("MlpPolicy", env, n_steps=8, batch_size=32, seed=0, device="cpu")
    model.learn(32, callback)
    assert callback.history[0]["gap_percent"] > 0
    assert evaluate(MARKDOWN, sb3_agent(model)).method == "exact"


def test_the_command_takes_a_model_from_a_file(perish):
    Path("own_model.py").write_text(OWN.format(price=3, compiled=True))
    arguments = ["compare", "--model", "own_model.py:model", "--policy", "own_model.py:one", "--method", "exact"]
    status, output, message = perish(*arguments, "--policy", "base-stock", "--format", "json", "--report", "page.html")
    assert (status, [row["average_cost"] for row in json.loads(output)]) == (0, pytest.approx([-1.9, -1.4]))
    assert "BaseStock does not support a Model" in message
    assert "Where the gap comes from" in Path("page.html").read_text(encoding="utf-8")
    assert "must be a perish_env.Model" in perish("compare", "--model", "own_model.py:PRICE")[2]
    assert "simple-rule" in perish("compare", "--instance", "models/markdown-m2")[1]
    assert "models/two-classes" in perish("suites", "models")[1]


def test_a_studys_task_carries_its_model_and_changes_with_it(perish):
    def tasks(price):
        Path(f"priced_{price}.py").write_text(OWN.format(price=price, compiled=price == 3))
        plan = StudyPlan.from_values({"model": f"priced_{price}.py:model", "policies": ["optimal", "myopic"]})
        return pickle.loads(pickle.dumps(run._groups(plan)[0]))

    optimal, myopic = tasks(3)
    assert (task.run(optimal)["average_cost"], task.run(myopic)["status"]) == (pytest.approx(-1.9), "refused")
    assert optimal.model.digest != tasks(4)[0].model.digest
    ((own,),) = run._groups(StudyPlan.from_values({"instances": "models/markdown-m2", "policies": "simple-rule"}))
    assert task.run(own)["tally_sales"] > 0


def test_an_environment_goes_on_alike_after_pickling():
    env = gym.make("perish_env:Perishable-v0", problem=instance("models/two-classes-urgent-first")).unwrapped
    env.reset(seed=0)
    env.action_space.seed(0)
    twin = pickle.loads(cloudpickle.dumps(env))
    for _ in range(20):
        action = env.action_space.sample()
        assert data_equivalence(env.step(action), twin.step(action))
