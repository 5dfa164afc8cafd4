"""Other libraries really train on the environment, and solve its arrays. ``make test-all`` installs them."""

import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch

from evaluation import compare, evaluate
from perish_env import model_arrays
from perish_env.errors import UnsupportedError
from policies import Agent, Learned, Optimal
from policies.learned import GapCallback, SB3VecEnv, sb3_agent, with_helps

pytestmark = pytest.mark.slow
ID = "perish_env:Perishable-v0"


def library(name):
    with warnings.catch_warnings(action="ignore"):
        return pytest.importorskip(name, reason="see tests/requirements-slow.txt")


@pytest.fixture
def problem(make):
    torch.set_num_threads(1)
    return make(lifetime=2, demand="poisson(3)", max_order=10, max_position=10)


@pytest.mark.parametrize(
    ("name", "network", "method"),
    [("MaskablePPO", "MlpPolicy", "exact"), ("RecurrentPPO", "MlpLstmPolicy", "simulate")],
)
def test_sb3_contribs_agents_learn_and_are_scored(problem, name, network, method):
    env = SB3VecEnv(with_helps(gym.make_vec(ID, 16, problem=problem), scale=True))
    small = {"lstm_hidden_size": 16} if method == "simulate" else {}
    model = getattr(library("sb3_contrib"), name)(
        network, env, n_steps=32, batch_size=128, gamma=0.8, learning_rate=3e-3, policy_kwargs=small, seed=0
    )
    callback = GapCallback(every=10**6)
    model.learn(12_000, callback)
    with pytest.raises(UnsupportedError, match=r"policies\.Agent"):
        Learned.from_sb3(model)
    result = compare(problem, {"optimal": Optimal.fit(problem), "agent": sb3_agent(model)}, periods=4_000)
    row = result.to_rows()[1]
    assert row["method"] == method
    assert row["gap_percent"] < 15 < callback.history[0]["gap_percent"]
    assert callback.history[-1]["gap_percent"] == pytest.approx(row["gap_percent"], abs=3)
    assert method == "simulate" or row["cut_share"] == 0


@pytest.mark.filterwarnings("ignore")
def test_torchrls_dqn_learns_on_the_native_vector_and_is_scored(problem):
    envs, modules, objectives = (library(f"torchrl.{part}") for part in ("envs", "modules", "objectives"))
    torch.manual_seed(0)
    native = gym.make_vec(ID, 64, problem=problem, autoreset_mode="same_step")
    env = envs.GymWrapper(native, categorical_action_encoding=True)
    env.set_seed(0)
    network = modules.MLP(1, 11, num_cells=[32, 32])
    actor = modules.QValueActor(network, in_keys=["observation"], action_space="categorical")
    loss = objectives.DQNLoss(actor, action_space="categorical")
    loss.make_value_estimator(gamma=0.5)
    target, optimiser = objectives.SoftUpdate(loss, tau=0.05), torch.optim.Adam(network.parameters(), 1e-2)
    agent = Agent(lambda rows: network(torch.as_tensor(rows)).argmax(-1), native, batch=True, memoryless=True)
    before, steps = evaluate(problem, agent), env.rollout(200).reshape(-1)
    for _ in range(600):
        optimiser.zero_grad()
        loss(steps[torch.randint(len(steps), (1024,))])["loss"].backward()
        optimiser.step()
        target.step()
    after = evaluate(problem, agent)
    assert after.method == "exact"
    assert after.average_cost < 1.15 * Optimal.fit(problem).bounds[0] < before.average_cost


@pytest.mark.parametrize("changes", [{"lead_time": 1}, {"issuing": "lifo", "demand": "poisson(2); poisson(4)"}])
def test_quantecons_orders_lose_nothing_by_our_q_values(make, changes):
    problem = make(**{"lifetime": 2, "demand": "poisson(3)", "purchase_cost": 2} | changes)
    arrays, policy = model_arrays(problem), Optimal.fit(problem)
    model = library("quantecon.markov").DiscreteDP(
        arrays.rewards, arrays.transitions, 1 - 1e-7, arrays.state_indices, arrays.action_indices
    )
    for state, day, action in zip(arrays.states, arrays.days, model.solve("policy_iteration").sigma, strict=True):
        q_values = policy.q_values(state, day)
        assert q_values[action] - np.min(q_values) < 1e-5


@pytest.mark.filterwarnings("ignore")
def test_a_fresh_kernel_shows_tables_and_pictures():
    manager, client = library("jupyter_client.manager").start_new_kernel()
    shown = []
    try:
        for cell in (
            "import evaluation.report, perish_env; result = evaluation.compare(perish_env.PerishableEnv().problem)",
            "result",
            "evaluation.report.plot_costs(result.to_rows())",
        ):
            client.execute_interactive(
                cell, output_hook=lambda message: shown.extend(message["content"].get("data", ()))
            )
    finally:
        client.stop_channels()
        manager.shutdown_kernel(now=True)
    assert (shown.count("text/html"), shown.count("image/png")) == (1, 1)
