"""The private attributes of other libraries that we rely on. A failure here names the module to mend."""

import gymnasium
import pytest
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from perish_env import PerishableEnv
from perish_env.engine import distributions


def mend(module, change):
    return f"{change}: mend {module}, which alone relies on it"


def test_gymnasium_can_record_an_argument_without_copying_it():
    argument = []

    class Recording(gymnasium.Wrapper, gymnasium.utils.RecordConstructorArgs):
        def __init__(self, env, argument):
            gymnasium.utils.RecordConstructorArgs.__init__(self, argument=argument, _disable_deepcopy=True)
            super().__init__(env)

    recorded = Recording(gymnasium.make("CartPole-v1"), argument).spec.additional_wrappers[-1].kwargs
    assert list(recorded) == ["argument"], mend("learned/helps.py", "Gymnasium's _disable_deepcopy has gone")
    assert recorded["argument"] is argument


@pytest.mark.parametrize("name", ["_seeds", "_options", "_reset_seeds", "_reset_options", "_get_indices"])
def test_a_vec_env_has_the_hooks_that_its_subclasses_use(name):
    assert hasattr(DummyVecEnv([PerishableEnv]), name), mend("learned/adapter.py", f"VecEnv.{name} has gone")


def test_a_model_remembers_its_last_observation_and_whether_it_was_scaled():
    def trained(env):
        return PPO("MlpPolicy", env, n_steps=2, batch_size=2, n_epochs=1, device="cpu").learn(2)

    plain = trained(DummyVecEnv([PerishableEnv]))
    scaled = trained(VecNormalize(DummyVecEnv([PerishableEnv])))
    remembered = [
        [getattr(model, name, None) is not None for name in ("_last_obs", "_last_original_obs")]
        for model in (plain, scaled)
    ]
    assert remembered == [[True, False], [True, True]], mend("learned/models.py", "SB3's _last_obs has changed")


def test_scipy_shows_which_laws_have_no_formula_for_their_cdf():
    class Halving(stats.rv_discrete):
        def _pmf(self, k):
            return 0.5 ** (k + 1)

    lacks = [distributions._lacks_own_cdf(law) for law in (stats.poisson(3), Halving()())]
    assert lacks == [False, True], mend("engine/distributions.py", "SciPy's rv_discrete._cdf has changed")
