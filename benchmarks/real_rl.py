"""PPO against the forecast policy on real items: python benchmarks/real_rl.py yaz.csv:steak bakery.csv:ITEM

One recipe serves all items. It was set before any was tried, and each run's last policy is scored.
"""

import copy
import sys

import numpy as np
import torch
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from evaluation.history import backtest, read_sales, sales_environments
from policies.learned import sb3_agent

KEYWORDS = {"lifetime": 2, "holding_cost": 0.1, "shortage_cost": 5, "waste_cost": 3}
STEPS, COPIES, SEEDS = 200_000, 16, 3


def trained(sales, item, seed):
    train, _ = sales_environments(sales, item, continuous=True, **KEYWORDS)
    env = VecNormalize(DummyVecEnv([lambda: copy.deepcopy(train)] * COPIES), gamma=0.8)
    model = PPO(
        "MlpPolicy",
        env,
        learning_rate=lambda remaining: 2e-3 * max(remaining, 0),
        n_steps=64,
        batch_size=256,
        n_epochs=5,
        gamma=0.8,
        policy_kwargs={"log_std_init": -1.5},
        seed=seed,
    ).learn(STEPS)
    env.training = False
    return sb3_agent(model)


if __name__ == "__main__":
    torch.set_num_threads(1)
    print("item | base-stock | forecast | PPO, each seed | median against forecast")
    for argument in sys.argv[1:]:
        path, item = argument.rsplit(":", 1)
        sales = read_sales(path)
        agents = {f"ppo {seed}": trained(sales, item, seed) for seed in range(SEEDS)}
        rows = backtest(sales, items=[item], agents=agents, **KEYWORDS).to_rows()
        costs = {row["policy"]: row["average_cost"] for row in rows}
        ppo = [costs[name] for name in agents]
        cells = [f"{costs[name]:.2f}" for name in ("base-stock", "forecast")]
        each = ", ".join(f"{cost:.2f}" for cost in ppo)
        print(item, *cells, each, f"{np.median(ppo) / costs['forecast'] - 1:+.0%}", sep=" | ", flush=True)
