"""The private attributes of other libraries that we rely on. A failure here names the module to mend."""

import gymnasium
import numba
import numpy as np
import pytest
from scipy import stats
from stable_baselines3 import PPO
from stable_baselines3.common.vec_env import DummyVecEnv, VecNormalize

from perish_env import PerishableEnv
from perish_env.common import numba_private
from perish_env.laws import scipy_laws


def mend(module, change):
    return f"{change}: mend {module}, which alone relies on it"


def twice(number):
    return 2 * number


def test_numba_loads_from_the_cache_that_we_attach(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    hits = []
    for _ in range(2):
        compiled = numba.njit(twice)
        numba_private.attach_cache(compiled, twice)
        assert compiled(2) == 4
        hits.append(sum(compiled.stats.cache_hits.values()))
    assert hits == [0, 1], mend("numba_private.py", "Numba's Dispatcher._cache or Cache._cache_file has changed")


def test_numba_loads_a_callback_from_that_cache(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    callbacks = [numba_private.cached_callback(twice, numba.int64(numba.int64), {}) for _ in range(2)]
    for callback in callbacks:
        callback.compile()
    assert callbacks[1].ctypes(4) == 8
    assert numba_private.cache_folder(callbacks[1]).parent == tmp_path
    assert [callback.cache_hits for callback in callbacks] == [0, 1], mend("numba_private.py", "CFunc has changed")


def test_numba_says_what_its_cache_lacks(tmp_path, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    compiled = numba.njit(twice)
    assert not numba_private.is_missing_from_cache(compiled)
    numba_private.attach_cache(compiled, twice)
    assert numba_private.is_missing_from_cache(compiled), mend("numba_private.py", "Numba's cache index has changed")
    compiled(2)
    assert not numba_private.is_missing_from_cache(compiled)


def test_numba_links_a_function_that_has_no_machine_code_of_its_own():
    def thrice(number):
        return 3 * number

    inner = numba.njit(no_cpython_wrapper=True, pipeline_class=numba_private.InlineOnly)(thrice)
    numba_private.stand_for(thrice, inner)
    assert (numba.njit(lambda number: thrice(number) + 1)(2), thrice("a")) == (7, "aaa")
    (result,) = inner.overloads.values()
    address = result.library.get_pointer_to_function(result.fndesc.llvm_func_name)
    assert not address, mend("numba_private.py", "Numba's CodeLibrary has changed")


def test_numba_compiles_one_version_for_all_constants():
    inner = numba.njit(twice)
    numba_private.ignore_literals(inner)
    assert numba.njit(lambda number: inner(1) + inner(2) + inner(number))(3) == 12
    assert len(inner.signatures) == 1, mend("numba_private.py", "Numba's get_call_template has changed")


def test_our_quick_flags_read_as_numbas_own():
    flags = numba.core.compiler.Flags()
    flags.fastmath = {"contract"}
    flags.nrt = True
    quick = numba_private.QuickFlags(flags)
    assert quick.values() == flags.values() != numba.core.compiler.Flags().values(), mend("numba_private.py", "Flags")
    assert numba.njit(pipeline_class=numba_private.Pipeline)(twice)(2) == 4


def test_numba_can_compile_without_reference_counts():
    def allocate(size):
        return np.zeros(size).sum()

    assert numba.njit(**numba_private.NO_REFERENCE_COUNTS)(twice)(2) == 4
    assert numba.njit(allocate)(3) == 0
    with pytest.raises(numba.TypingError):  # If it compiles, the option has no effect any more: mend numba_private.py.
        numba.njit(**numba_private.NO_REFERENCE_COUNTS)(allocate)(3)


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
    assert remembered == [[True, False], [True, True]], mend("learned/trained_env.py", "SB3's _last_obs has changed")


def test_scipy_shows_which_laws_have_no_formula_for_their_cdf():
    class Halving(stats.rv_discrete):
        def _pmf(self, k):
            return 0.5 ** (k + 1)

    lacks = [scipy_laws._lacks_own_cdf(law) for law in (stats.poisson(3), Halving()())]
    assert lacks == [False, True], mend("laws/scipy_laws.py", "SciPy's rv_discrete._cdf has changed")
