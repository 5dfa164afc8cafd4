"""The probe that shows a Markov chain to be too large, and the demand that the trials of a search share."""

from unittest import mock

import pytest
from hypothesis import given
from hypothesis import strategies as st

from evaluation import evaluate
from perish_env import TooLargeError, instance
from perish_env.engine.process import Start
from perish_env.engine.simulation import DemandPath, simulate
from perish_env.exact import chain
from perish_env.problem import grid_of
from perish_env.problem_process import ProblemProcess
from policies import EWA, BaseStock
from tests.strategies import models, with_regimes, without_expiry

ANY_MODEL = models(rules=True) | with_regimes(models()) | without_expiry(models())


def reachable(model, rule):
    """By the reference model."""
    found = set()
    waiting = [((0,) * model.size, 0)]
    while waiting:
        state, day = waiting.pop()
        if (state, day) not in found:
            found.add((state, day))
            outcomes = model.outcomes(state, day, int(rule(state, day)))
            waiting += [following for chance, following, _ in outcomes if chance > 0]
    return found


@given(ANY_MODEL, st.sampled_from([BaseStock, EWA]), st.integers(0, 7))
def test_the_probe_finds_most_states_and_never_more_than_there_are(model, kind, level):
    policy = kind(model.problem(), level)
    found = chain.probed_states(grid_of(policy.problem), policy._ordering(), Start(), 100_000)
    states = len(reachable(model, policy))
    assert states // 2 <= found <= states


def test_a_chain_that_just_fits_is_still_built(make, monkeypatch):
    monkeypatch.setattr("perish_env.exact.chain._STATES_BEFORE_A_PROBE", 0)
    problem = make(lifetime=3, lead_time=1, demand=[0.2, 0.3, 0.3, 0.2])
    ordering = BaseStock(problem, 7)._ordering()
    states = len(chain.explore(grid_of(problem), ordering).states)
    assert len(chain.explore(grid_of(problem), ordering, states).states) == states
    with pytest.raises(TooLargeError):
        chain.explore(grid_of(problem), ordering, states - 1)


def test_a_chain_that_is_far_too_large_is_hardly_begun():
    problem = instance("challenge/long-life")
    with mock.patch.object(chain, "grown", wraps=chain.grown) as grown:
        assert evaluate(problem, BaseStock(problem, 24), periods=1000).method == "simulate"
    assert max(count for (_, count), _ in grown.call_args_list) < 300_000  # Without the probe, there are millions.


@pytest.mark.parametrize(
    "changes", [{}, {"demand": "poisson(3); poisson(9)", "issuing": "lifo"}, {"arrival_life": [0.2, 0.3, 0.5]}]
)
def test_a_path_of_demand_gives_what_a_simulation_of_its_seed_does(make, changes):
    problem = make(**changes)
    grid = grid_of(problem)
    path = DemandPath(ProblemProcess(grid), 40_001, seed=5)
    for level in (9, 14):
        ordering = BaseStock(problem, level)._ordering()
        simulated = simulate(ProblemProcess(grid), ordering, 40_001, seed=5)
        assert (path.batch_tallies(ordering) == simulated).all()
        assert path.mean_tallies(ordering) == pytest.approx(simulated.mean(axis=0), rel=1e-12)
