import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import check_env
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats

from evaluation import compare, evaluate
from perish_env import Cycle, PerishableEnv, Problem, Regimes, UnsupportedError, hide_regime, instance
from perish_env.vector import PerishableVectorEnv
from policies import Agent, BaseStock, Optimal
from tests.strategies import models, with_regimes, without_expiry

ID = "perish_env:Perishable-v0"
LAWS = ["poisson(1)", "poisson(3)", "poisson(8)"]
CHANCES = [[0.7, 0.3, 0], [0.2, 0.5, 0.3], [0.4, 0, 0.6]]
TELLING = Regimes(["constant(1)", "constant(4)"], [[0.9, 0.1], [0.2, 0.8]])  # A day's demand gives its regime away.


@pytest.mark.parametrize(
    ("transitions", "message"),
    [
        ([[0.5, 0.4], [0.5, 0.5]], "row 0 of transitions .* sum to 1, not 0.9"),
        ([[0.5, 0.5], [1.5, -0.5]], "transitions are chances, so row 1"),
        ([[0.5, 0.5], [np.nan, 1]], "transitions are chances"),
        ([[1, 0], [0, 1]], r"parts that never meet, \[0\] and \[1\]"),
        ([[1.0]], "a row of 2 chances for each of the 2"),
        ([[0.5, 0.5], [1]], "a row of 2 chances"),
        ("0.5 0.5; a b", "a row of 2 chances"),
        (None, "a row of 2 chances"),
    ],
)
def test_transitions_that_are_no_chain_are_refused_by_name(transitions, message):
    with pytest.raises(ValueError, match=message):
        Regimes(LAWS[:2], transitions)


def test_two_ends_that_never_meet_are_refused_even_from_one_start():
    with pytest.raises(ValueError, match=r"never meet, \[1\] and \[2\]"):
        Regimes(LAWS, [[0, 0.5, 0.5], [0, 1, 0], [0, 0, 1]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"demand": TELLING, "order_days": [True, False]}, "order_days does not go with Regimes"),
        ({"demand": TELLING, "lifo_demand": Cycle(LAWS[:2])}, "no Cycle"),
        ({"demand": TELLING, "lifo_demand": Regimes(LAWS[:2], [[0.5, 0.5]] * 2)}, "the same transitions"),
        ({"lifetime": None, "arrival_life": [0.5, 0.5]}, "arrival_life does not go with lifetime=None"),
    ],
)
def test_what_does_not_go_together_is_refused_by_name(make, changes, message):
    with pytest.raises(UnsupportedError, match=message):
        make(**changes)


def test_a_history_has_no_regimes():
    with pytest.raises(UnsupportedError, match="a history has no regimes"):
        gym.make(ID, demand=TELLING, history=[1, 2, 3])


def test_every_way_of_writing_them_gives_one_problem(make):
    problem = make(demand=Regimes(LAWS, np.array(CHANCES)), lifetime=None)
    text = "poisson(1); poisson(3); poisson(8) | 0.7 0.3 0; 0.2, 0.5, 0.3; 0.4 0 0.6"
    assert make(demand=text, lifetime="None") == problem == Problem.from_json(problem.to_json())
    assert problem != make(demand=Regimes(LAWS, [CHANCES[1]] * 3), lifetime=None)
    assert eval(repr(problem)) == problem
    for demand in (problem.demand, Regimes([stats.poisson(mean) for mean in (1, 3, 8)], CHANCES)):
        env = gym.make(ID, demand=demand, lifetime=None)
        again = gym.make(gym.envs.registration.EnvSpec.from_json(env.spec.to_json()))
        assert again.unwrapped.problem.mean_demand == pytest.approx(problem.mean_demand)


def test_regimes_that_come_in_turn_are_a_cycle_with_its_seeded_demand(make):
    in_turn = make(demand=Regimes(LAWS, np.roll(np.eye(3), 1, axis=1)), order_days=[True, True, False])
    cycle = in_turn.replace(demand=Cycle(LAWS))
    assert in_turn == cycle
    first, second = (evaluate(own, BaseStock(own, 9), "simulate", periods=500) for own in (in_turn, cycle))
    assert first == second


@pytest.mark.parametrize("copies", [None, 100])
def test_regimes_follow_their_transitions_and_demand_follows_todays(copies):
    options = {"demand": Regimes(LAWS, CHANCES), "max_episode_steps": 10**6}
    env = gym.make(ID, **options) if copies is None else gym.make_vec(ID, copies, **options)
    regimes = [env.reset(seed=0)[0][..., -1]]
    demands = []
    for _ in range(20_000 // (copies or 1)):
        observation, *_, info = env.step(np.full(copies or (), 3))
        regimes.append(observation[..., -1])
        demands.append(info["demand"])
    today, tomorrow, demands = np.ravel(regimes[:-1]), np.ravel(regimes[1:]), np.ravel(demands)
    assert not regimes[0].any()
    for regime, mean in enumerate((1, 3, 8)):
        is_today = today == regime
        assert demands[is_today].mean() == pytest.approx(mean, abs=4 * np.sqrt(mean / is_today.sum()))
        shares = [np.mean(tomorrow[is_today] == other) for other in range(3)]
        assert shares == pytest.approx(CHANCES[regime], abs=2 / np.sqrt(is_today.sum()))


@settings(max_examples=30)
@given(with_regimes(models(rules=True)) | without_expiry(models(rules=True)), st.integers(0, 99), st.booleans())
def test_each_copy_of_a_vector_runs_as_a_single_environment_and_the_reference(model, seed, expected_reward):
    vector = PerishableVectorEnv(2, model.problem(), expected_reward=expected_reward)
    single = PerishableEnv(model.problem(), expected_reward=expected_reward)
    vector.reset(seed=[seed + 1, seed])
    before, _ = single.reset(seed=seed)
    single.action_space.seed(seed)
    for _ in range(25):
        action = single.action_space.sample()
        observations, rewards, *_ = vector.step([0, action])
        after, reward, *_ = single.step(action)
        assert (observations[1].tolist(), rewards[1]) == (after.tolist(), pytest.approx(reward))
        assert after in single.observation_space
        state, following = (tuple(map(int, own[: model.size])) for own in (before, after))
        day, tomorrow = (int(own[-1]) if model.days > 1 else 0 for own in (before, after))
        outcomes = list(model.outcomes(state, day, action))
        if expected_reward:
            assert -reward == pytest.approx(sum(chance * facts["cost"] for chance, _, facts in outcomes))
        assert (following, tomorrow) in [reached for _, reached, _ in outcomes]
        before = after


@pytest.mark.parametrize("show_sales", [False, True])
@pytest.mark.parametrize("lifetime", [1, 3, None])
def test_the_wrapper_shows_no_regime(show_sales, lifetime):
    options = {"demand": TELLING, "lifetime": lifetime, "max_order": 6}
    hidden, plain = hide_regime(gym.make(ID, **options), show_sales=show_sales), gym.make(ID, **options)
    with pytest.warns(UserWarning, match="different from the unwrapped"):
        check_env(hidden, skip_render_check=True)
    hidden.reset(seed=1)
    plain.reset(seed=1)
    for _ in range(40):
        seen = hidden.step(3)[0]
        whole, *_, info = plain.step(3)
        assert seen.tolist() == (whole[:-1].tolist() + [info["sales"]] * show_sales or [0])
        assert seen in hidden.observation_space


@pytest.mark.parametrize("mode", ["next_step", "same_step"])
def test_the_wrapper_hides_it_in_a_vector_also_at_an_episodes_end(mode):
    def make():
        return gym.make_vec(ID, 3, demand=TELLING, max_episode_steps=4, autoreset_mode=mode)

    hidden, plain = hide_regime(make(), show_sales=True), make()
    hidden.reset(seed=1)
    plain.reset(seed=1)
    for _ in range(12):
        seen, *_, info = hidden.step([3] * 3)
        whole, *_, plain_info = plain.step([3] * 3)
        assert seen.tolist() == np.column_stack([whole[:, :-1], plain_info.get("sales", [0] * 3)]).tolist()
        if "final_obs" in info:
            assert np.stack(info["final_obs"])[:, -1].tolist() == plain_info["final_info"]["sales"].tolist()


def test_the_wrapper_needs_a_regime_and_the_plain_observation():
    with pytest.raises(ValueError, match="no regime to hide"):
        hide_regime(gym.make(ID))
    with pytest.raises(ValueError, match="before any wrapper"):
        hide_regime(gym.wrappers.FrameStackObservation(gym.make(ID, demand=TELLING), 2))


@pytest.mark.parametrize("copies", [None, 2])
def test_an_agent_that_remembers_sales_beats_one_that_cannot_and_the_optimum_is_called_a_bound(copies):
    options = {"demand": TELLING, "lifetime": 1, "holding_cost": 0, "shortage_cost": 2, "waste_cost": 1}
    env = gym.make(ID, **options) if copies is None else gym.make_vec(ID, copies, **options)
    problem = env.unwrapped.problem
    policies = {
        "optimal": Optimal.fit(problem),
        "forgets": Agent(lambda _: 2, hide_regime(env), memoryless=True),
        "remembers": Agent(lambda seen: 4 if seen[0] > 1 else 2, hide_regime(env, show_sales=True)),
    }
    result = compare(problem, policies, periods=8_000)
    # Two thirds of the days are calm. Ordering 2 wastes one unit on those, and loses two sales on the others.
    assert (result["forgets"].method, result["forgets"].average_cost) == ("exact", pytest.approx(2 / 3 + 4 / 3))
    after_calm, after_busy = 0.9 * 1 + 0.1 * 4, 0.2 * 3
    remembers = result["remembers"]
    assert remembers.average_cost == pytest.approx((2 * after_calm + after_busy) / 3, abs=2 * remembers.half_width)
    assert [row["gap_is_to_optimum"] for row in result.to_rows()] == [True, False, False]
    assert sum("only a lower bound" in note for note in result.notes) == 2


def test_an_agent_with_memory_meets_the_same_regimes_as_a_rule():
    problem = instance("regimes/m2-l1")
    rule = BaseStock(problem, [6, 10, 18])
    env = gym.wrappers.FrameStackObservation(gym.make(ID, problem=problem, max_episode_steps=50), 2)
    agent = Agent(lambda frames: rule.action(frames[-1]), env)
    by_rule, by_agent = (evaluate(problem, own, "simulate", periods=1_500, values=False) for own in (rule, agent))
    assert by_agent.average_cost == pytest.approx(by_rule.average_cost)


def test_a_run_too_short_for_its_regimes_warns(make):
    problem = make(demand=Regimes(LAWS[:2], [[0.999, 0.001], [0.001, 0.999]]))
    with pytest.warns(UserWarning, match="regimes last about 500 periods.*80,000 or more"):
        evaluate(problem, BaseStock(problem, 5), "simulate", periods=10_000)


def test_a_policy_that_piles_up_stock_warns(make):
    with pytest.warns(UserWarning, match="orders 1.* a period more than it sells.*without end"):
        evaluate(make(lifetime=None, demand=[0.5, 0, 0.5]), lambda state: 2.0, periods=4_000)
