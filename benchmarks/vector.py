"""The speed of the vector environment, and its share of PPO's training time."""

import time

import gymnasium as gym
import torch
from timing import best_seconds, seconds

from perish_env import Family, instance
from policies import Recipe
from policies.learned.training import build_model

COPIES, STEPS = 1024, 2000


def steps_a_second(name: str) -> float:
    env = gym.make_vec(name, COPIES, vectorization_mode="vector_entry_point")
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(STEPS)]
    return COPIES * STEPS / best_seconds(lambda: [env.step(action)[1][0] for action in actions])


def seconds_of_256(problem: object) -> float:
    """In episodes of 50 steps, so that a family draws often."""
    env = gym.make_vec("perish_env:Perishable-v0", 256, problem=problem, max_episode_steps=50)
    env.reset(seed=0)
    actions = [env.action_space.sample() for _ in range(STEPS)]
    return best_seconds(lambda: [env.step(action)[1][0] for action in actions])


def share_of_training(recipe: Recipe) -> float:
    model, spent = build_model(instance("paper/exponential-m3-h0-r10-w5"), 0, recipe), []
    step = model.env.step

    def timed(actions: object) -> object:
        started = time.perf_counter()
        result = step(actions)
        spent.append(time.perf_counter() - started)
        return result

    model.env.step = timed
    model.learn(1)
    spent.clear()
    total = seconds(lambda: model.learn(200_000))
    return sum(spent) / total


if __name__ == "__main__":
    ours, cart = steps_a_second("perish_env:Perishable-v0"), steps_a_second("CartPole-v1")
    print(f"{COPIES} copies: {ours:,.0f} steps a second, {ours / cart:.2f} times CartPole-v1")
    family = Family.of_the_tracks()
    ratio = seconds_of_256(family.problems[4]) / seconds_of_256(family)
    print(f"256 copies of a family of 256: {ratio:.2f} times the speed with one problem")
    torch.set_num_threads(1)
    print(f"environment, helps and adapter: {share_of_training(Recipe()):.1%} of PPO's training time")
