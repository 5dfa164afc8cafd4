"""A cost below a proved bound is a warning. The faults here are made on purpose, since no honest rule has one."""

import re

import gymnasium as gym
import pytest
from stable_baselines3 import PPO

from evaluation import compare, evaluate, run_study
from evaluation.benchmarks import challenge
from perish_env import Problem, suite
from perish_env.estimation.sampling import BatchCosts
from policies import Optimal
from policies.learned import GapCallback

KEYWORDS = {"lifetime": 2, "demand": "poisson(2)", "holding_cost": 1, "shortage_cost": 10, "waste_cost": 5}
PROBLEM = Problem(**KEYWORDS)
WARNING = "no policy can cost less than"


def up_to_three(state):
    return max(3 - state.sum(), 0)


@pytest.fixture
def simulations_lose_most_costs(monkeypatch):
    def faulty(costs, grid):
        return costs._replace(batches=costs.batches / 100) if costs.batches.size > 1 else costs

    monkeypatch.setattr(BatchCosts, "without_round_off", faulty)


@pytest.mark.usefixtures("simulations_lose_most_costs")
class TestACostBelowTheBound:
    @pytest.mark.parametrize("discount", [None, 0.9])
    def test_in_evaluate_with_solved_values(self, discount):
        values = Optimal.fit(PROBLEM, discount=discount)
        with pytest.warns(UserWarning, match=f"{WARNING} {values.bounds[0]:.6g}"):
            evaluate(PROBLEM, up_to_three, values=values, discount=discount, periods=6_000)

    @pytest.mark.parametrize("has_the_optimum", [True, False])
    def test_in_compare(self, has_the_optimum):
        others = {"optimal": Optimal.fit(PROBLEM)} if has_the_optimum else {}
        with pytest.warns(UserWarning, match=f"mine scored .* {WARNING}"):
            compare(PROBLEM, {**others, "mine": up_to_three}, periods=2_000)

    @pytest.mark.slow
    @pytest.mark.in_ci
    def test_in_training(self):
        env = gym.make("perish_env:Perishable-v0", problem=PROBLEM)
        env = gym.wrappers.TimeAwareObservation(env)
        with pytest.warns(UserWarning, match=f"the agent scored .* {WARNING}"):
            PPO("MlpPolicy", env, n_steps=8, batch_size=8, n_epochs=1, seed=0).learn(8, GapCallback())


@pytest.mark.slow
@pytest.mark.in_ci
def test_a_study_checks_its_stored_results(tmp_path):
    plan = {"instances": ["paper/poisson-m2-h0-r10-w5"], "policies": ["optimal", "myopic"]}
    run_study(plan, tmp_path, workers=1)
    (file,) = [file for file in (tmp_path / "tasks").iterdir() if "myopic" in file.read_text()]
    file.write_text(re.sub(r'"average_cost": [\d.]+', '"average_cost": 1.0', file.read_text()))
    with pytest.warns(UserWarning, match=f"myopic, with seed 0 .* {WARNING}"):
        run_study(plan, tmp_path, workers=1)


def test_a_stored_result_of_the_challenge_is_checked_too():
    entry = next(filter(challenge.is_solved, suite("challenge")))
    run = challenge.TrainingRun(entry, "mine", 0, challenge.Protocol(challenge.KNOWN_DEMAND, 1, 1, None), None)
    result = {"status": "ok", "average_cost": 0.99 * entry.best_cost, "half_width": 0.0}
    with pytest.warns(UserWarning, match=WARNING):
        challenge._row(run, result)


@pytest.mark.parametrize("method", ["exact", "simulate"])
def test_the_optimum_itself_sets_off_no_warning(method):
    optimal = Optimal.fit(PROBLEM)
    assert evaluate(PROBLEM, optimal, method).average_cost == pytest.approx(optimal.bounds[0])
