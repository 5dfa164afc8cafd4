"""The two discounted suites, against an independent solver's values and the published figures."""

import numpy as np
import pytest

from evaluation import evaluate
from perish_env import instance, suite
from perish_env.exact import stationary
from perish_env.exact.chain import explore
from perish_env.instances import platelets
from perish_env.problem import grid_of
from policies import Optimal

DE_MOOR = {
    "m2-l1-w7-lifo": 1603.5974,
    "m2-l1-w7-fifo": 1510.4701,
    "m2-l1-w10-lifo": 1621.5629,
    "m2-l1-w10-fifo": 1516.6218,
    "m2-l2-w7-lifo": 1615.0696,
    "m2-l2-w7-fifo": 1528.4892,
    "m2-l2-w10-lifo": 1632.8554,
    "m2-l2-w10-fifo": 1535.7878,
    "m3-l1-w7-lifo": 1542.6981,
    "m3-l1-w7-fifo": 1479.0589,
    "m3-l1-w10-lifo": 1550.7863,
    "m3-l1-w10-fifo": 1479.7516,
    "m3-l2-w7-lifo": 1576.912,
    "m3-l2-w7-fifo": 1504.698,
    "m3-l2-w10-lifo": 1589.6943,
    "m3-l2-w10-fifo": 1505.7036,
    "m4-l1-w7-lifo": 1512.8553,
    "m4-l1-w7-fifo": 1477.2126,
    "m4-l1-w10-lifo": 1518.3457,
    "m4-l1-w10-fifo": 1477.2304,
    "m4-l2-w7-lifo": 1546.3733,
    "m4-l2-w7-fifo": 1501.9648,
    "m4-l2-w10-lifo": 1554.4615,
    "m4-l2-w10-fifo": 1502.0305,
    "m5-l1-w7-lifo": 1497.3783,
    "m5-l1-w7-fifo": 1477.1649,
    "m5-l1-w10-lifo": 1500.359,
    "m5-l1-w10-fifo": 1477.1652,
}
# In the order of the suite: all of lifetime 3, and the first six of lifetime 5.
PLATELETS = (
    *(682.49649, 462.83139, 432.51106, 410.63889, 355.50001, 350.03275),
    *(1005.13647, 646.21905, 592.07087, 557.459, 442.53294, 424.53226),
    *(1393.68122, 974.41899, 886.23133, 825.06835, 611.99046, 563.56452),
    *(2094.01835, 1571.133, 1339.26353, 1239.37044, 1117.6092, 1117.53974),
    *(2197.06969, 1794.75698, 1584.67625, 1467.20421, 1303.45685, 1301.96102),
    *(2201.40113, 2057.75213, 1909.96673, 1803.50314, 1559.63224, 1557.52167),
    *(353.514, 328.256, 317.458, 314.864, 311.596, 314.888),
)


@pytest.mark.parametrize("name", DE_MOOR)
def test_de_moors_discounted_optima(name):
    assert Optimal.fit(instance(f"de-moor/{name}"), discount=0.99).bounds == pytest.approx(
        [DE_MOOR[name]] * 2, rel=1e-6
    )


def expected_return(problem):
    """As they score it: 100 days from an empty shelf, and then 365 with the discount."""
    grid, policy = grid_of(problem), Optimal.fit(problem, discount=0.99)
    chain = explore(grid, policy._ordering())
    costs = grid.expect(chain.states.astype(np.int64), chain.orders, chain.days) @ grid.prices
    shares, flow, total = np.eye(1, chain.starts)[0], np.empty(len(chain.targets) + chain.starts), 0
    for day in range(-100, 365):
        stationary._carry(chain.targets, chain.chances, shares, flow)
        total -= (day >= 0) * 0.99**day * (flow[chain.state_nodes] @ costs)
        shares = flow[len(chain.targets) :].copy()
    return total


@pytest.mark.parametrize(
    "entry",
    [pytest.param(own, id=own.name, marks=[pytest.mark.slow] * ("m5-l2" in own.name)) for own in suite("de-moor")],
)
def test_de_moors_published_returns(entry):
    assert expected_return(entry.problem) == pytest.approx(entry.published["discounted_return"], abs=1.5)


@pytest.mark.parametrize(
    ("entry", "optimum"),
    list(zip(suite("platelets"), PLATELETS, strict=False)),
    ids=lambda own: getattr(own, "name", ""),
)
def test_the_platelet_optima(entry, optimum):
    assert Optimal.fit(entry.problem, discount=entry.discount).bounds == pytest.approx([optimum] * 2, rel=1e-5)
    assert entry.computed["optimal_discounted_cost"] == pytest.approx(optimum, rel=1e-5)


def test_no_published_platelet_policy_clearly_beats_our_optimum():
    whole = 1 - platelets.DISCOUNT**platelets.SIMULATED_DAYS
    for entry in suite("platelets"):
        highest = entry.published["approximate_cost"] + entry.published["approximate_half_width"]
        assert entry.computed["optimal_discounted_cost"] < highest / whole, entry.name


def test_the_chain_gives_a_platelet_optimum_its_own_cost():
    problem = instance("platelets/m3-f10-w5-1")
    result = evaluate(problem, Optimal.fit(problem, discount=0.95), "exact", discount=0.95)
    assert result.discounted_cost == pytest.approx(PLATELETS[0], rel=1e-7)


@pytest.mark.slow
def test_the_platelet_optima_of_lifetime_5_and_one_of_8():
    for entry in suite("platelets")[42:73]:
        optimum = entry.computed["optimal_discounted_cost"]
        assert Optimal.fit(entry.problem, discount=entry.discount).bounds == pytest.approx([optimum] * 2, rel=1e-6)
