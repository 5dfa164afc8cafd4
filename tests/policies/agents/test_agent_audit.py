"""An agent gets the cost that it would have in its own environment, or a refusal that names the cause."""

import copy
import functools
import itertools
import pickle
import sys
import threading
import types
from concurrent.futures import ThreadPoolExecutor

import gymnasium as gym
import numpy as np
import pytest
import stable_baselines3 as sb3
import torch
from gymnasium import wrappers
from stable_baselines3.common.callbacks import BaseCallback
from stable_baselines3.common.monitor import Monitor
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from evaluation import compare, evaluate
from perish_env import PerishableEnv, UnsupportedError
from policies import Agent, BaseStock, Learned, Optimal, Rule
from policies.learned import GapCallback, SB3VecEnv, sb3_agent, with_helps
from tests.evaluation.scoring.test_corrected_means import fitted

ID = "perish_env:Perishable-v0"
SMALL = {"lifetime": 2, "demand": "poisson(5)", "holding_cost": 0, "max_order": 30}
RUN = {"periods": 1_500, "burn_in": 0}


def level(units):
    return lambda seen: max(int(units - seen[0]), 0)


def assert_scores_as(agent, rule, problem=None):
    problem = problem or agent.problem
    assert evaluate(problem, agent, "simulate", **RUN) == evaluate(problem, rule, "simulate", **RUN)


class Showing(gym.Wrapper):
    """Adds ``shown`` to the stock."""

    observation_space = gym.spaces.Box(-np.inf, np.inf, (2,))
    shown = 0

    def begin(self, options):
        return options

    def advance(self, action, info):
        pass

    def reset(self, *, seed=None, options=None):
        stock, info = self.env.reset(seed=seed, options=self.begin(options))
        return np.float32([stock[0], self.shown]), info

    def step(self, action):
        stock, *rest, info = self.env.step(action)
        self.advance(action, info)
        return np.float32([stock[0], self.shown]), *rest, info


class Clock(Showing):
    def begin(self, options):
        self.shown = 0

    def advance(self, action, info):
        self.shown += 1


def with_a_clock(kind):
    def make():
        return Clock(gym.make(ID, max_episode_steps=50, **SMALL))

    if kind == "single":
        return Monitor(make())
    if kind == "sb3":
        return DummyVecEnv([make, make])
    return gym.vector.SyncVectorEnv([make, make], autoreset_mode=gym.vector.AutoresetMode(kind))


@pytest.mark.parametrize("kind", ["single", "sb3", "NextStep", "SameStep", "Disabled"])
def test_episodes_keep_their_length_on_a_shelf_that_carries_on(kind):
    agent, times = (
        Agent(lambda seen: level(7 + (seen[1] > 44) * 9)(seen), with_a_clock(kind), memoryless=True),
        itertools.count(),
    )
    assert_scores_as(agent, lambda state: level(7 + (next(times) % 50 > 44) * 9)(state))
    text = str(compare(agent.problem, {"mine": agent}, **RUN))
    assert "its wrappers (Clock) have memory" in text
    assert "in its own episodes" in text


@pytest.mark.parametrize("mode", ["next_step", "same_step", "disabled"])
def test_memory_is_cleared_at_the_native_vectors_episodes(mode):
    steps, times = [], itertools.count()

    def act(seen):
        steps.append(None)
        return level(len(steps))(seen)

    env = gym.make_vec(ID, 2, max_episode_steps=13, autoreset_mode=mode, **SMALL)
    assert_scores_as(Agent(act, env, reset=steps.clear), lambda state: level(next(times) % 13 + 1)(state))


class CountsTheStock(Showing):
    def begin(self, options):
        self.shown = 0

    def advance(self, action, info):
        self.shown += info["order"] - info["sales"] - info["waste"]


def test_wrappers_that_need_an_empty_start_get_one_episode_or_are_refused():
    counting = CountsTheStock(gym.make(ID, max_episode_steps=50, **SMALL))
    assert_scores_as(Agent(lambda seen: level(9)(seen[1:]), counting), level(9))
    weekly = gym.make(ID, max_episode_steps=50, **SMALL | {"demand": "poisson(2); poisson(9); poisson(4)"})
    own_day = wrappers.TransformObservation(Clock(weekly), lambda seen: np.float32([seen[0], seen[1] % 3]), None)
    assert_scores_as(
        Agent(lambda seen: level(4 + 3 * seen[1])(seen), own_day), lambda state, day: level(4 + 3 * day)(state)
    )
    both = Agent(lambda seen: level(9)(seen[1:]), wrappers.TimeAwareObservation(counting))
    with pytest.raises(UnsupportedError, match=r"CountsTheStock\) show the time .* never forget the stock"):
        evaluate(both.problem, both)


class Draws(Showing):
    def __init__(self, env, means, shows=True):
        super().__init__(env)
        self.means, self.shows = means, shows

    def begin(self, options):
        mean = self.np_random.choice(self.means)
        self.shown = mean if self.shows else 5
        return {"problem": {"demand": f"poisson({mean})"}}


def by_the_mean(seen):
    return level(1.5 * seen[1])(seen)


@pytest.mark.parametrize("vector", [False, True])
def test_a_wrapper_that_draws_the_problem_is_scored_where_it_draws_this_one(vector):
    env = Draws(gym.make(ID, max_episode_steps=40, **SMALL), [3, 8, 12])
    agent = Agent(by_the_mean, DummyVecEnv([lambda: env]) if vector else env, memoryless=True)
    for mean in (3, 12):
        problem = agent.problem.replace(demand=f"poisson({mean})")
        assert_scores_as(Agent(by_the_mean, agent.env), level(1.5 * mean), problem)
        assert evaluate(problem, agent) == evaluate(problem, Rule(level(1.5 * mean)))
    with pytest.raises(UnsupportedError, match=r"\(Draws\) set the problem at a reset"):
        evaluate(agent.problem, agent)


def test_a_draw_that_is_not_shown_is_overruled_and_a_fixed_one_is_the_agents_problem():
    hidden = Agent(by_the_mean, Draws(gym.make(ID, **SMALL), np.linspace(3, 9, 50), shows=False))
    assert_scores_as(hidden, level(7.5))
    fixed = Agent(by_the_mean, Draws(gym.make(ID, **SMALL), [8]))
    assert fixed.problem.demand == "poisson(8)"
    assert_scores_as(fixed, level(12))
    with pytest.raises(UnsupportedError, match=r"the last was Problem\(lifetime=2, demand='poisson\(8\)'"):
        evaluate(hidden.problem, fixed)


class Curriculum(Clock):
    def advance(self, action, info):
        super().advance(action, info)
        if self.shown == 700:
            self.unwrapped.problem = {"demand": "poisson(9)"}


class Spoils(Clock):
    def advance(self, action, info):
        self.unwrapped._stock //= 2


class Repeats(gym.Wrapper):
    def step(self, action):
        self.env.step(action)
        return self.env.step(action)


class WarmsUp(gym.Wrapper):
    def reset(self, **options):
        info = self.env.reset(**options)[1]
        return [self.env.step(6)[0] for _ in range(2)][-1], info


@pytest.mark.parametrize(
    ("wrap", "cause"),
    [
        (Curriculum, r"\(Curriculum\) change the problem within an episode"),
        (Spoils, r"\(Spoils\) change the stock"),
        (Repeats, r"\(Repeats\) must take one period for each action"),
        (lambda env: WarmsUp(wrappers.FrameStackObservation(env, 3)), "give another observation in period 0"),
    ],
)
def test_a_run_that_cannot_be_the_evaluators_is_refused_by_its_cause(wrap, cause):
    agent = Agent(lambda _: 5, wrap(gym.make(ID, **SMALL)), memoryless=True)
    with pytest.raises(UnsupportedError, match=cause):
        evaluate(agent.problem, agent)


def test_steps_at_a_reset_and_a_subclass_are_honoured():
    class Doubled(PerishableEnv):
        def reset(self, **options):
            stock, info = super().reset(**options)
            return 2 * stock, info

        def step(self, action):
            stock, *rest = super().step(action - 1)
            return 2 * stock, *rest

    assert_scores_as(Agent(level(8), WarmsUp(gym.make(ID, max_episode_steps=20, **SMALL))), level(8))
    assert_scores_as(Agent(lambda seen: level(8)(seen / 2) + 1, Doubled(**SMALL)), level(8))


def test_a_history_is_the_demand_where_none_was_given_and_is_never_dropped_in_silence():
    env = gym.make(ID, history=[38, 44, 41, 36, 42] * 8, max_order=80)
    agent = Agent(lambda seen: 45 - int(seen.sum()), env, memoryless=True)
    result = compare(agent.problem, {"mine": agent})
    assert result["mine"].average_cost == pytest.approx(45 - 40.2)
    assert "replays a history" in str(result)
    with pytest.warns(UserWarning, match="history with a mean of 40.2, but it is scored on .* a mean of 10"):
        evaluate(env.unwrapped.problem, agent)
    given = Agent(level(8), gym.make(ID, history=[4, 6, 5], **SMALL))
    assert_scores_as(given, level(8))
    with pytest.warns(UserWarning, match="nothing that its wrappers show can tell"):
        evaluate(given.problem, Agent(level(8), Clock(given.env)), periods=40)


NOTEBOOK = """
import gymnasium as gym
env = gym.make("perish_env:Perishable-v0", lifetime=2, demand="poisson(5)", max_order=20, max_position=9)
calls = 0

def largest():
    return int(env.unwrapped.action_masks().sum()) - 1

def act(_):
    global calls
    calls += 1
    return largest() if calls < 1_000 else 0

def forget():
    global calls
    calls = -1

class Mine:
    def __call__(self, _):
        return self.helper()

    def helper(self):
        return largest()

class Room(gym.Wrapper):
    def step(self, action):
        _, *rest = super().step(action - 1)
        return self.room, *rest

    def reset(self, **options):
        info = super(Room, self).reset(**options)[1]
        return self.room, info

    @property
    def room(self):
        return largest()

class Doubled(Room):
    def step(self, action):
        return super().step(action // 2)
"""


def test_functions_that_refer_to_the_environment_see_the_run():
    names = {}
    exec(NOTEBOOK, names)
    env = names["env"]
    holder = types.SimpleNamespace(env=env, lock=threading.Lock(), module=np)
    masks = env.unwrapped.action_masks
    acts = [
        lambda _: masks().sum() - 1,
        lambda _, inner=env.unwrapped: inner.action_masks().sum() - 1,
        functools.partial(lambda held, _: held.env.unwrapped.action_masks().sum() - 1, holder),
        names["Mine"](),
        names["Mine"]().__call__,
    ]
    for act in acts:
        assert_scores_as(Agent(act, env), level(9))
    assert_scores_as(Agent(names["act"], env, reset=names["forget"]), level(9))
    shown = wrappers.TransformObservation(env, lambda _: masks().sum() - 1, gym.spaces.Discrete(10))
    assert_scores_as(Agent(int, shown), level(9))
    assert_scores_as(Agent(lambda room: 2 * (room + 1), names["Doubled"](env)), level(9))
    in_rows = Agent(lambda rows: [masks().sum() - 1] * len(rows), env, batch=True, memoryless=True)
    assert evaluate(in_rows.problem, in_rows, **RUN) == evaluate(in_rows.problem, level(9), **RUN)


def test_state_that_the_agent_shares_with_a_wrapper_is_the_runs():
    class Logs(Showing):
        def advance(self, action, info):
            self.demands.append(info["demand"])

    env, demands = Logs(gym.make(ID, **SMALL | {"lifetime": 1, "demand": [0.5, 0.5]})), [0]
    env.demands = demands
    agent = Agent(lambda _: int(demands[-1]), env)
    result = evaluate(agent.problem, agent, periods=4_000)
    assert result.average_cost == pytest.approx((10 + 5) / 4, abs=2 * result.half_width)
    assert demands == [0]


def test_neither_a_planner_nor_a_wrappers_noise_foretells_the_demand():
    env = gym.make(ID, **SMALL | {"lifetime": 1, "demand": [0.5, 0.5]})

    class Guesses(Showing):
        def advance(self, action, info):
            self.shown = self.np_random.random() > 0.5

        begin = lambda self, _: self.advance(0, {})  # noqa: E731

    def plan(_):
        return int(copy.deepcopy(env.unwrapped).step(0)[-1]["demand"])

    for agent in (Agent(plan, env), Agent(lambda seen: int(seen[1]), Guesses(env))):
        assert evaluate(agent.problem, agent, periods=600, burn_in=0).average_cost > 2


def test_threads_can_score_on_one_environment_while_it_is_in_use(tmp_path):
    env = Monitor(Clock(gym.make(ID, max_episode_steps=30, **SMALL)), str(tmp_path))
    attributes = [id(vars(layer)) for layer in (env, env.env, env.unwrapped)]

    def cost(units):
        agent = Agent(level(units), env)
        return evaluate(agent.problem, agent, periods=300).average_cost

    def demands():
        env.reset(seed=0)
        return [env.step(5)[-1]["demand"] for _ in range(20)]

    before, in_turn, interval = demands(), list(map(cost, range(5, 9))), sys.getswitchinterval()
    sys.setswitchinterval(1e-4)
    try:
        with ThreadPoolExecutor(2) as pool:
            futures = [pool.submit(cost, units) for units in range(5, 9)]
            while not all(future.done() for future in futures):
                assert demands() == before
    finally:
        sys.setswitchinterval(interval)
    assert [future.result() for future in futures] == in_turn
    assert attributes == [id(vars(layer)) for layer in (env, env.env, env.unwrapped)]
    env.close()
    assert len((tmp_path / "monitor.csv").read_text().splitlines()) == 2


@pytest.fixture(scope="module")
def normalised():
    torch.set_num_threads(1)
    env = VecNormalize(SB3VecEnv(gym.make_vec(ID, 8, continuous=True, **SMALL)))
    model = sb3.PPO("MlpPolicy", env, n_steps=16, learning_rate=0.02, seed=0).learn(400)
    env.training = False
    return model


@pytest.mark.slow
@pytest.mark.in_ci
def test_a_model_keeps_its_normalisation_and_its_scale_of_actions(normalised, tmp_path):
    problem = Learned.from_sb3(normalised).problem
    right = evaluate(problem, Learned.from_sb3(normalised)).average_cost
    for largest in (30, 60):
        plain = gym.make(ID, continuous=True, **SMALL | {"max_order": largest})
        agent = sb3_agent(normalised, plain)
        assert agent.problem == plain.unwrapped.problem
        assert evaluate(agent.problem, agent).average_cost == pytest.approx(right)
    with pytest.raises(ValueError, match="gives another observation in period 0 than the model's own"):
        sb3_agent(normalised, VecNormalize(DummyVecEnv([lambda: gym.make(ID, continuous=True, **SMALL)])))

    normalised.save(tmp_path / "model")
    normalised.get_env().save(tmp_path / "statistics")
    loaded, plain = sb3.PPO.load(tmp_path / "model"), gym.make(ID, continuous=True, **SMALL)
    for export in (sb3_agent, Learned.from_sb3):
        with pytest.raises(ValueError, match="trained on observations that VecNormalize scaled"):
            export(loaded, plain)
    restored = VecNormalize.load(tmp_path / "statistics", DummyVecEnv([lambda: plain]))
    assert evaluate(problem, sb3_agent(loaded, restored)).average_cost == pytest.approx(right)
    with pytest.raises(ValueError, match="the model has spaces"):
        sb3_agent(loaded, gym.make(ID, continuous=True, **SMALL | {"max_order": 60}))


@pytest.mark.slow
@pytest.mark.in_ci
@pytest.mark.parametrize("algorithm", [sb3.A2C, sb3.DQN])
@pytest.mark.parametrize("norm_obs", [None, False])
def test_a_saved_model_whose_observations_were_never_scaled_is_taken(algorithm, norm_obs, tmp_path):
    env = DummyVecEnv([lambda: gym.make(ID, **SMALL)])
    model = algorithm("MlpPolicy", env if norm_obs is None else VecNormalize(env, norm_obs=False), seed=0).learn(20)
    model.save(tmp_path / "model")
    agent = sb3_agent(algorithm.load(tmp_path / "model"), gym.make(ID, **SMALL))
    assert evaluate(agent.problem, agent) == evaluate(agent.problem, sb3_agent(model))
    roomier = sb3_agent(algorithm.load(tmp_path / "model"), gym.make(ID, **SMALL | {"max_order": 40}))
    assert roomier.order([3]) == agent.order([3])


def test_a_saved_model_is_refused_a_bare_environment_that_could_not_have_trained_it(tmp_path):
    tenths = wrappers.TransformObservation(gym.make(ID, **SMALL), lambda seen: seen / 10 + 0.01, None)
    for env, message in (
        (tenths, "other observations"),
        (wrappers.NormalizeObservation(gym.make(ID, **SMALL)), "spaces"),
    ):
        sb3.A2C("MlpPolicy", env, seed=0).learn(5).save(tmp_path / "model")
        with pytest.raises(ValueError, match=message):
            sb3_agent(sb3.A2C.load(tmp_path / "model"), gym.make(ID, **SMALL))


@pytest.mark.parametrize(
    "wrap", [lambda env: env, lambda env: wrappers.TransformObservation(env, lambda seen: seen / 7 - 1, None)]
)
def test_an_off_policy_models_own_environment_is_never_doubted(wrap):
    model = sb3.DQN("MlpPolicy", wrap(gym.make(ID, step=0.5, **SMALL)), buffer_size=99, seed=0)
    for _ in range(8):
        assert sb3_agent(model.learn(4, reset_num_timesteps=False)).env is model.get_env()


def global_generators():
    return torch.get_rng_state().tolist(), pickle.dumps(np.random.get_state())  # noqa: NPY002


def test_a_sampling_model_costs_its_mean_over_actions_and_its_seed_fixes_it():
    model = sb3.A2C("MlpPolicy", gym.make(ID, lifetime=1, demand="constant(2)", holding_cost=0, max_order=4), seed=0)
    agent, before = sb3_agent(model, deterministic=False), global_generators()
    chances = model.policy.get_distribution(torch.zeros(1, 1)).distribution.probs.detach().numpy()[0]
    first, again, other = (evaluate(agent.problem, agent, periods=600, seed=seed) for seed in (0, 0, 1))
    assert first == again != other
    assert first.average_cost == pytest.approx(chances @ [20, 10, 0, 5, 10], abs=2 * first.half_width)
    assert before == global_generators()
    with pytest.raises(UnsupportedError, match="it samples its actions"):
        evaluate(agent.problem, agent, "exact")


WRAPS = {
    "plain": lambda env: env,
    "rescaled": lambda env: wrappers.RescaleAction(env, np.float32(5), np.float32(9)),
    "normalised": wrappers.NormalizeObservation,
    "helped": lambda env: with_helps(env, scale=True),
    "sb3": lambda env: VecNormalize(DummyVecEnv([lambda: env, lambda: copy.deepcopy(env)])),
}


@pytest.mark.parametrize("wrap", WRAPS.values(), ids=WRAPS)
def test_a_policys_action_places_its_order_in_any_environment(wrap, make):
    env, policy = wrap(gym.make(ID, continuous=True, **SMALL)), BaseStock(make(lifetime=2, demand="poisson(3)"), 7)
    is_sb3 = isinstance(env, VecNormalize)
    observation, stock = env.reset() if is_sb3 else env.reset(seed=0)[0], 0
    for _ in range(6):
        observation, *_, info = env.step(policy.action(observation, env=env))
        info = info[-1] if is_sb3 else info
        assert info["order"] == 7 - stock
        stock += info["order"] - info["sales"] - info["waste"]


def test_an_action_is_found_for_each_copy_or_refused(make):
    problem = make(**SMALL)
    envs = with_helps(gym.make_vec(ID, 2, problem=problem), residual=BaseStock(problem, 8))
    observations, _ = envs.reset(options={"stock": [[0], [3]]})
    assert envs.step(BaseStock(problem, 7).action(observations, env=envs))[-1]["order"].tolist() == [7, 4]
    with pytest.raises(ValueError, match="no action of this environment orders 2"):
        BaseStock(problem, 20 + envs.unwrapped._stock[0, 0]).action(observations, env=envs)


def test_sb3s_options_give_each_copy_its_own_stock():
    env = SB3VecEnv(gym.make_vec(ID, 2, **SMALL))
    env.set_options([{"stock": [2]}, {"stock": [5]}])
    assert env.reset().tolist() == [[2], [5]]


def test_the_callback_follows_a_change_of_problem():
    class Harder(BaseCallback):
        def _on_step(self):
            self.training_env.set_attr("problem", {"demand": "poisson(12)"})
            return True

    model = sb3.A2C("MlpPolicy", SB3VecEnv(gym.make_vec(ID, 2, **SMALL)), seed=0)
    callbacks = GapCallback(), GapCallback(agent=Agent(level(9), model.get_env(), memoryless=True))
    model.learn(10, [Harder(), *callbacks])
    problem = Learned.from_sb3(model).problem
    assert problem.demand == "poisson(12)"
    for callback, policy in zip(callbacks, (Learned.from_sb3(model), Rule(level(9))), strict=True):
        row = compare(problem, {"optimal": Optimal.fit(problem), "mine": policy}).to_rows()[1]
        assert callback.history[-1]["gap_percent"] == pytest.approx(row["gap_percent"])


@pytest.mark.parametrize("values", [Optimal.fit, lambda problem: fitted(problem, 40)])
def test_the_callback_corrects_a_simulated_gap(values):
    env = gym.make(ID, **SMALL)
    problem, model = env.unwrapped.problem, sb3.A2C("MlpPolicy", env, seed=0)
    reference = values(problem)
    callbacks = [GapCallback(10**6, reference, Agent(level(9), env), values=given) for given in (None, False)]
    model.learn(5, callbacks)
    corrected, plain = (callback.history[-1] for callback in callbacks)
    exact = evaluate(problem, Rule(level(9))).average_cost
    assert corrected["average_cost"] == pytest.approx(exact, abs=2 * corrected["half_width"])
    assert corrected["half_width"] < plain["half_width"] / 3
    assert corrected["gap_percent"] == pytest.approx(
        100 * (corrected["average_cost"] / evaluate(problem, reference).average_cost - 1)
    )
