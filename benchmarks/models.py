"""A `Model`: `mdpax PYTHON`, `size`, `step` or `ppo`. It needs Linux.

mdpax: both of Hendrix's instances as whole processes, beside mdpax in that interpreter, as in against_mdpax.py. mdpax
    stops when its bounds are 1e-4 apart, and we at our default, which is finer.
size: time and memory against the number of transitions, until the default limit of memory refuses one.
step: `env.step` beside CartPole's.
ppo: the gap of PPO on the markdown models, by three seeds of a million steps.
"""

import subprocess
import sys
import time

INSTANCES = {"two-products-5-5": (5.0, 5.0, 10, 10), "two-products-7-3": (7.0, 3.0, 14, 6)}
PEAK = "; print(open('/proc/self/status').read().split('VmHWM:')[1].split()[0])"
OURS = "import perish_env, policies; print(policies.Optimal.fit(perish_env.instance('models/{}')).bounds[0])"
THEIRS = """
import jax
jax.config.update("jax_enable_x64", True)
from mdpax.problems.perishable_inventory.hendrix_two_product import HendrixTwoProductPerishable
from mdpax.solvers.relative_value_iteration import RelativeValueIteration
problem = HendrixTwoProductPerishable(
    demand_poisson_mean_a={}, demand_poisson_mean_b={}, max_order_quantity_a={}, max_order_quantity_b={}
)
print(-float(RelativeValueIteration(problem, epsilon=1e-4, verbose=0).solve().info.gain))"""
SIZED = """
import time, gymnasium, policies
from perish_env.models import two_products
model = two_products.model(({0} / 2, {0} / 2), ({0}, {0}), (0, 0))
gymnasium.make("Perishable-v0", problem=model).unwrapped.step([0, 0])  # It compiles.
started = time.perf_counter()
optimal = policies.Optimal.fit(model)
print(optimal.states, optimal.transitions, time.perf_counter() - started)"""


def process(python: str, code: str) -> tuple[list[float], float, float]:
    """The figures that it prints, its seconds, and its peak GB."""
    started = time.perf_counter()
    done = subprocess.run([python, "-c", code + PEAK], capture_output=True, text=True)
    if done.returncode:
        sys.exit(done.stderr.splitlines()[-1])
    *_, figures, peak = done.stdout.splitlines()
    return [float(figure) for figure in figures.split()], time.perf_counter() - started, int(peak) * 1024 / 1e9


def against_mdpax(python: str) -> None:
    process(sys.executable, OURS.format("markdown-m2"))  # The library's own loops are compiled once for an install.
    for name, parameters in INSTANCES.items():
        (cost,), seconds, memory = process(sys.executable, OURS.format(name))
        (their_cost,), their_seconds, _ = process(python, THEIRS.format(*parameters))
        assert abs(cost - their_cost) < 1e-3
        print(
            f"{name}: {seconds:.1f} s and {memory:.2f} GB, against {their_seconds:.1f} s: "
            f"{their_seconds / seconds:.1f} times"
        )


def sizes() -> None:
    for most_order in (5, 7, 10, 12, 13, 14, 15):
        (states, transitions, seconds), _, memory = process(sys.executable, SIZED.format(most_order))
        print(f"{states:,.0f} states, {transitions:,.0f} transitions: {seconds:.2f} s, {memory:.2f} GB", flush=True)


def steps() -> None:
    import gymnasium as gym
    from timing import best_seconds

    def seconds(name: str, **keywords: str) -> float:
        env = gym.make(name, **keywords)
        env.reset(seed=0)
        actions = [env.action_space.sample() for _ in range(20_000)]
        return best_seconds(lambda: [env.reset() if any(env.step(action)[2:4]) else None for action in actions])

    cart = seconds("CartPole-v1")
    for name in ("supply-all", "two-products-5-5", "markdown-m3", "blood-priority-650"):
        print(
            f"{name}: {cart / seconds('perish_env:Perishable-v0', problem=f'models/{name}'):.2f} times CartPole's speed"
        )


def ppo() -> None:
    import gymnasium as gym
    import torch
    from stable_baselines3 import PPO
    from stable_baselines3.common.vec_env import VecNormalize

    from evaluation import compare
    from perish_env import instance
    from policies import Optimal
    from policies.learned import SB3VecEnv, sb3_agent

    torch.set_num_threads(1)
    for name in ("models/markdown-m2", "models/markdown-m3"):
        model = instance(name)
        policies = {"optimal": Optimal.fit(model)}
        for seed in range(3):
            envs = VecNormalize(SB3VecEnv(gym.make_vec("perish_env:Perishable-v0", 64, problem=model), infos=False))
            options = {"n_steps": 64, "batch_size": 1024, "n_epochs": 4, "gamma": 0.9, "gae_lambda": 0.8, "seed": seed}
            trained = PPO("MlpPolicy", envs, lambda left: 3e-3 * left, ent_coef=0.01, **options).learn(1_000_000)
            envs.training = False
            policies[f"seed {seed}"] = sb3_agent(trained)
        print(name, compare(model, policies), sep="\n", flush=True)


if __name__ == "__main__":
    {"mdpax": against_mdpax, "size": sizes, "step": steps, "ppo": ppo}[sys.argv[1]](*sys.argv[2:])
