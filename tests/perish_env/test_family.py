import copy
import json
import pickle

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.envs.registration import EnvSpec
from gymnasium.utils.env_checker import check_env, data_equivalence
from hypothesis import given, settings
from hypothesis import strategies as st

from perish_env import Family, PerishableEnv, Problem, UnsupportedError, hide_demand, hide_regime
from perish_env.vector import PerishableVectorEnv
from tests.strategies import models, with_regimes

ID = "perish_env:Perishable-v0"
MODES = ["next_step", "same_step"]


def problem(**changes):
    costs = {"holding_cost": 0.5, "shortage_cost": 9, "waste_cost": 4}
    return Problem(**{"lifetime": 2, "demand": "poisson(3)", "max_order": 8, **costs} | changes)


FAMILY = Family(
    [
        problem(),
        problem(lifetime=4, lead_time=1, issuing="lifo", demand="geometric(2)", shortage_cost=7.3),
        problem(lifetime=1, case_pack=2, purchase_cost=1, waste_cost=-0.5),
        problem(lifetime=None, lead_time=2, max_position=9, lifo_demand="poisson(1)", fixed_order_cost=2),
    ]
)


@settings(max_examples=25)
@given(st.sampled_from([1, 2]), st.data())
def test_each_copy_of_a_family_is_the_plain_environment_of_its_member(days, data):
    plain = models(rules=True).filter(lambda model: model.days == days)
    kinds = with_regimes(plain) if days > 1 and data.draw(st.booleans()) else plain
    members = [model.problem().replace(max_order=6) for model in data.draw(st.lists(kinds, min_size=2, max_size=3))]
    if len({"Regimes of demand" in member._grid.features for member in members}) > 1:
        members = members[:1]
    family = Family(members)
    vector = PerishableVectorEnv(5, family)
    seen, _ = vector.reset(seed=list(range(5)))
    singles = [PerishableEnv(member) for member in vector.problems]
    own = [single.reset(seed=seed)[0] for seed, single in enumerate(singles)]
    for actions in np.random.default_rng(0).integers(7, size=(12, 5)):
        for row, single in enumerate(singles):
            state = own[row][: single.problem.state_size]
            day = own[row][-1:] if days > 1 else []
            padding = [0] * (family.state_size - state.size)
            assert seen[row] == pytest.approx([*state, *padding, *day, *family.parameters(single.problem)])
            assert (vector.action_masks()[row] == single.action_masks()).all()
        assert vector.observation_space.contains(seen)
        seen, rewards, *_, info = vector.step(actions)
        own, own_rewards, *_, own_infos = zip(*map(PerishableEnv.step, singles, actions), strict=True)
        assert rewards.tolist() == list(own_rewards)
        assert info["demand"].tolist() == [each["demand"] for each in own_infos]


@pytest.mark.parametrize("mode", MODES)
@pytest.mark.parametrize("wrap", [lambda env: env, hide_demand])
def test_the_native_vector_draws_and_shows_what_gymnasiums_own_does(mode, wrap):
    native = wrap(gym.make_vec(ID, 4, problem=FAMILY, max_episode_steps=3, autoreset_mode=mode))
    singles = [lambda: wrap(gym.make(ID, problem=FAMILY, max_episode_steps=3))] * 4
    sync = gym.vector.SyncVectorEnv(singles, autoreset_mode=native.metadata["autoreset_mode"])
    assert (native.reset(seed=[1, 2, 3, 4])[0] == sync.reset(seed=[1, 2, 3, 4])[0]).all()
    drawn = set()
    for time, actions in enumerate(np.random.default_rng(0).integers(9, size=(30, 4))):
        if time == 1:  # From here on, the copies end at different times.
            mask = np.array([True, False, False, True])
            assert (native.reset(options={"reset_mask": mask})[0] == sync.reset(options={"reset_mask": mask})[0]).all()
        *ours, info = native.step(actions)
        *theirs, their_info = sync.step(actions)
        assert data_equivalence(ours, theirs, exact=True)
        assert native.observation_space.contains(ours[0])
        assert info.keys() == their_info.keys()
        for row in np.flatnonzero(info.get("_final_obs", [])):
            assert (info["final_obs"][row] == their_info["final_obs"][row]).all()
            assert info["final_info"].keys() == their_info["final_info"].keys()
        drawn.update(native.unwrapped.problems)
    assert drawn == set(FAMILY)


def test_a_family_passes_the_checker_and_survives_copies_and_json():
    env = hide_demand(gym.make(ID, problem=FAMILY, holding_cost=2))
    check_env(env.unwrapped, skip_render_check=True)
    again = gym.make(EnvSpec.from_json(env.spec.to_json()))
    assert json.loads(env.spec.to_json())["kwargs"]["holding_cost"] == 2
    assert again.unwrapped.family == Family(member.replace(holding_cost=2) for member in FAMILY)
    env.reset(seed=3)
    copies = [env, copy.deepcopy(env), pickle.loads(pickle.dumps(env)), again]
    again.reset(seed=3)
    runs = [[(each.step(4)[1], each.reset()[0].tolist()) for _ in range(6)] for each in copies]
    assert runs[1:] == runs[:1] * 3


@pytest.mark.parametrize("make", [lambda: PerishableEnv(FAMILY), lambda: PerishableVectorEnv(3, FAMILY)])
def test_a_reset_may_choose_a_problem_for_one_episode(make):
    env = make()
    unseen = problem(lifetime=3, waste_cost=20)
    seen, _ = env.reset(seed=0, options={"problem": unseen, "stock": [1, 2]})
    assert np.atleast_2d(seen)[-1].tolist() == pytest.approx([1, 2, 0, 0, *FAMILY.parameters(unseen)])
    assert env.problem == unseen
    env.reset()
    assert set(getattr(env, "problems", None) or [env.problem]) <= set(FAMILY)
    with pytest.raises(ValueError, match="up to 4 entries"):
        env.reset(options={"problem": problem(lifetime=6)})
    with pytest.raises(ValueError, match="longer than the state"):
        env.reset(options={"problem": unseen, "stock": [1, 2, 3]})
    with pytest.raises(ValueError, match="give reset the option problem"):
        env.problem = unseen


@pytest.mark.parametrize(
    ("members", "error", "message"),
    [
        ([], ValueError, "at least one"),
        (problem(), TypeError, "a list of problems"),
        ([problem(), 3], TypeError, "must be a perish_env.Problem"),
        ([problem(), problem(step=0.5)], ValueError, "one step"),
        ([problem(), problem(order_days="mon")], ValueError, "one cycle_length"),
        ([problem(arrival_life=[0.5, 0.5])], UnsupportedError, "arrival_life"),
    ],
)
def test_a_bad_family_is_refused(members, error, message):
    with pytest.raises(error, match=message):
        Family(members)


@given(models(rules=True, cycle=False), st.data())
def test_two_demands_with_the_same_sales_look_the_same(model, data):
    """Wherever the shelf ran empty, the second demand is larger. Its distribution is another too."""
    first = model.problem().replace(max_order=5)
    mixed = first.lifo_demand is not None
    second = first.replace(demand="poisson(1)", lifo_demand="poisson(2)" if mixed else None)
    actions = data.draw(st.lists(st.integers(0, 5), min_size=12, max_size=12))
    demands = np.array(data.draw(st.lists(st.integers(0, 2), min_size=24, max_size=24))).reshape(12, 2)
    demands = demands if mixed else demands.sum(axis=1)

    def run(problem, history, wrap=hide_demand):
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr("perish_env.spaces.interface.Interface._can_serve", lambda *_: True)
            env = wrap(PerishableEnv(problem, history=history))
        return [env.observation_space, env.reset(), *map(env.step, actions)]

    hidden = run(first, demands)
    sold_out = np.array([step[0][-1] for step in hidden[2:]], np.int64)
    assert data_equivalence(hidden[1:], run(second, (demands.T + 3 * sold_out).T)[1:], exact=True)
    assert hidden[0] == run(second, demands)[0]
    for step, (_, reward, *_, info) in zip(hidden[2:], run(first, demands, lambda env: env)[2:], strict=True):
        assert step[1] == pytest.approx(reward + first.shortage_cost * info["demand"])
        assert step[0][-2] == info["sales"]
        assert step[0][-1] or not info["lost_sales"]
        assert not first.holding_cost or step[0][-1] == (info["holding_cost"] == 0)


def test_hidden_demand_hides_the_members_demand_and_the_regime_but_not_the_weekday():
    def first_observations(*members):
        env = hide_demand(PerishableVectorEnv(20, Family(members)))
        return np.unique(env.reset(seed=0)[0], axis=0)

    assert len(first_observations(problem(max_order=None), problem(max_order=None, demand="geometric(6)"))) == 1
    assert len(first_observations(problem(), problem(waste_cost=1))) == 2
    assert hide_demand(PerishableEnv("regimes/m3-l0")).reset(options={"day": 2})[0].tolist() == [0, 0, 0, 0]
    assert hide_demand(PerishableEnv(problem(order_days="mon"))).reset(options={"day": 2})[0].tolist() == [0, 2, 0, 0]
    regimes = Family(["regimes/m3-l0", "regimes/m2-l0"])
    shown = [hide_regime(PerishableEnv(regimes)).reset(seed=0, options={"day": day})[0] for day in (0, 2)]
    assert (shown[0] == shown[1]).all()


def test_what_would_reveal_demand_is_refused():
    with pytest.raises(ValueError, match="expected_reward"):
        hide_demand(PerishableEnv(expected_reward=True))
    with pytest.raises(ValueError, match="must come before"):
        hide_demand(gym.wrappers.FrameStackObservation(PerishableEnv(), 2))
