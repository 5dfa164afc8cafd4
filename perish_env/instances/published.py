"""Suites from the literature that are scored by average cost, each with its source's figures."""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from perish_env.demand import convolve, probabilities
from perish_env.instances.record import Instance

PAPER_SOURCE = (
    "Sasanuma, Delasay, Pitocco, Scheller-Wolf and Sexton, A Marginal Analysis Framework to Incorporate the "
    "Externality Effect of Ordering Perishables, Table 2"
)
_PAPER_COLUMNS = (("exponential", 0.1, 2), ("exponential", 0.1, 3), ("poisson", 1, 2), ("poisson", 1, 3))
# For (h, r, θ), and each of _PAPER_COLUMNS: the printed optimal cost, gap in percent and MAD, all simulated.
_PAPER_FIGURES = {
    (0, 5, 5): ((19.84, 0.04, 0.28), (12.14, 0.34, 0.62), (1.47, 0.14, 0.13), (0.13, 0.27, 0.00)),
    (0, 5, 10): ((25.40, 0.06, 0.26), (16.05, 0.07, 0.26), (2.09, 0.11, 0.20), (0.19, 0.04, 0.11)),
    (0, 5, 20): ((30.74, 0.02, 0.14), (20.24, 0.02, 0.33), (2.92, 0.08, 0.07), (0.26, 0.00, 0.00)),
    (0, 8, 7): ((30.06, 0.05, 0.29), (18.31, 0.20, 0.48), (2.16, 0.00, 0.06), (0.19, 0.00, 0.00)),
    (0, 10, 5): ((29.19, 0.09, 0.38), (17.49, 0.17, 0.46), (1.95, 0.00, 0.06), (0.17, 0.00, 0.00)),
    (1, 5, 5): ((25.39, 0.01, 0.14), (20.88, 0.00, 0.05), (5.26, 0.27, 0.43), (4.93, 0.00, 0.00)),
    (1, 5, 10): ((28.93, 0.01, 0.14), (22.69, 0.00, 0.04), (5.52, 0.00, 0.00), (4.93, 0.00, 0.00)),
    (1, 5, 20): ((32.81, 0.00, 0.05), (25.03, 0.01, 0.10), (5.88, 0.00, 0.00), (4.94, 0.00, 0.00)),
    (1, 8, 7): ((36.51, 0.02, 0.17), (28.38, 0.02, 0.16), (6.36, 0.00, 0.00), (5.68, 0.00, 0.00)),
    (1, 10, 5): ((38.25, 0.02, 0.18), (30.24, 0.04, 0.25), (6.63, 0.00, 0.20), (6.05, 0.00, 0.00)),
}


def paper() -> Iterator[Instance]:
    """The 40 instances of the paper's Table 2, down each column in turn."""
    for column, (family, step, lifetime) in enumerate(_PAPER_COLUMNS):
        for (holding, shortage, waste), printed in _PAPER_FIGURES.items():
            yield Instance(
                f"paper/{family}-m{lifetime}-h{holding}-r{shortage}-w{waste}",
                {"lifetime": lifetime, "demand": f"{family}(10)", "step": step}
                | {"holding_cost": holding, "shortage_cost": shortage, "waste_cost": waste},
                PAPER_SOURCE,
                dict(zip(("simulated_optimal_cost", "gap_percent", "mad"), printed[column], strict=True)),
            )


TEMIZOZ_SOURCE = (
    "Temizöz, Imdahl, Dijkman, Lamghari-Idrissi and van Jaarsveld, Deep Controlled Learning for Inventory Control "
    "(European Journal of Operational Research, 2025); figures from the authors' run log in tarkantemizoz/DynaPlex"
)
_ISSUING = ("fifo", "mixed", "lifo")
# For (lifetime, lead time, variance), and each of _ISSUING: the cost of the best base stock, of their learned
# policy, and of the optimum. Where they give no optimum, the other two are simulated.
_TEMIZOZ_FIGURES: dict[tuple[int, int, int], tuple[tuple[float | None, ...], ...]] = {
    (3, 0, 4): ((13.7918, 13.2096, 13.2096), (34.3876, 32.5869, 32.5869), (60.8586, 50.3025, 50.2483)),
    (3, 0, 9): ((51.7841, 50.9064, 50.906), (78.059, 75.3442, 75.3442), (99.2169, 87.7993, 87.7991)),
    (3, 0, 16): ((101.555, 99.4022, 99.4022), (121.968, 119.202, 119.175), (141.729, 130.541, 130.531)),
    (3, 1, 4): ((24.6034, 23.2586, 23.2582), (54.4109, 50.0686, 50.0608), (84.8992, 75.8593, 75.8469)),
    (3, 1, 9): ((71.6861, 65.5582, 65.55), (104.768, 98.2393, 98.23), (130.762, 120.451, 120.394)),
    (3, 1, 16): ((126.001, 114.341, 114.329), (149.358, 141.511, 141.442), (175.139, 164.253, 164.195)),
    (3, 2, 4): ((32.3381, 29.0217, 29.0163), (67.1348, 57.5835, None), (106.447, 91.4943, 91.4943)),
    (3, 2, 9): ((82.7007, 71.5714, 71.5617), (121.304, 105.038, None), (153.948, 136.255, 136.255)),
    (3, 2, 16): ((138.515, 119.151, 119.137), (165.592, 146.094, None), (198.123, 178.857, 178.505)),
    (4, 0, 4): ((3.70733, 3.68947, 3.68914), (17.3056, 16.5475, 16.5407), (44.1989, 35.7872, 35.7869)),
    (4, 0, 9): ((26.8546, 25.8978, 25.8972), (51.1917, 48.7133, 48.7094), (77.6926, 64.4438, 64.4149)),
    (4, 0, 16): ((64.6987, 62.7592, 62.747), (89.7711, 86.7422, 86.7311), (112.285, 98.8709, 98.8433)),
    (4, 1, 4): ((9.65198, 9.0951, 9.09159), (32.2002, 29.8278, None), (65.0312, 56.3935, 56.3499)),
    (4, 1, 9): ((41.7322, 38.6759, 38.6634), (73.141, 69.6481, None), (103.552, 92.5068, 92.4448)),
    (4, 1, 16): ((85.9322, 78.4943, 78.486), (113.597, 108.933, None), (141.356, 130.32, 130.234)),
    (4, 2, 4): ((14.5869, 13.4558, None), (42.0772, 37.7155, None), (79.3189, 69.8633, None)),
    (4, 2, 9): ((51.401, 45.5122, None), (87.2102, 78.9045, None), (120.269, 108.906, None)),
    (4, 2, 16): ((98.114, 85.3901, None), (128.61, 116.92, None), (160.314, 147.154, None)),
    (5, 0, 4): ((0.971515, 0.965426, 0.964613), (8.96292, 8.30248, None), (35.139, 27.5202, 27.5005)),
    (5, 0, 9): ((13.8348, 13.5873, 13.5754), (34.8333, 32.6344, None), (62.9096, 50.1027, 50.0702)),
    (5, 0, 16): ((42.1588, 40.7006, 40.6895), (68.344, 65.2504, None), (92.6461, 78.3263, 78.2945)),
    (5, 1, 4): ((3.40756, 3.32802, None), (19.1055, 17.9157, None), (52.529, 44.0941, None)),
    (5, 1, 9): ((24.6148, 22.8507, None), (52.6827, 50.3829, None), (84.7859, 73.7995, None)),
    (5, 1, 16): ((59.5228, 54.7842, None), (89.2404, 85.8586, None), (117.992, 106.468, None)),
    (5, 2, 4): ((6.25796, 5.88808, None), (27.2048, 24.7832, None), (64.1773, 55.5381, None)),
    (5, 2, 9): ((32.2807, 29.0916, None), (64.929, 59.8919, None), (99.5225, 89.1898, None)),
    (5, 2, 16): ((70.7177, 62.3806, None), (102.544, 95.1552, None), (135.078, 123.396, None)),
}


@functools.cache
def _position_cap(demand: str, count: int) -> int:
    total = functools.reduce(convolve, [probabilities(demand, 1, "demand")] * count)
    return int(np.searchsorted(np.cumsum(total), 0.5, "right"))


def temizoz() -> Iterator[Instance]:
    """Temizöz et al.'s 81 instances, with lead times and FIFO, mixed and LIFO issuing, in the order of their log.

    Demand has mean 4, by the two-moment fit. Under mixed issuing each stream has half the mean and half the variance.
    The position is capped at the smallest quantity that covers demand over lifetime + lead_time + 1 periods with
    probability above one half.
    """
    for (lifetime, lead_time, variance), logged in _TEMIZOZ_FIGURES.items():
        for issuing, figures in zip(_ISSUING, logged, strict=True):
            streams = 2 if issuing == "mixed" else 1
            demand = f"two_moment(mean={4 / streams:g}, variance={variance / streams:g})"
            names = ("base_stock_cost", "deep_rl_cost", "optimal_cost")
            yield Instance(
                f"temizoz/m{lifetime}-l{lead_time}-v{variance}-{issuing}",
                {"lifetime": lifetime, "lead_time": lead_time, "demand": demand}
                | ({"lifo_demand": demand} if issuing == "mixed" else {"issuing": issuing})
                | {"holding_cost": 0, "shortage_cost": 100, "waste_cost": 100}
                | {"max_position": _position_cap(demand, streams * (lifetime + lead_time + 1))},
                TEMIZOZ_SOURCE,
                {name: value for name, value in zip(names, figures, strict=True) if value is not None},
            )


DE_MOOR_SOURCE = (
    "De Moor, Gijsbrechts and Boute, Reward shaping to improve the performance of deep reinforcement learning in "
    "perishable inventory management (European Journal of Operational Research, 2022), as extended by Farrington, "
    "Wong, Li and Utley (Annals of Operations Research, 2025) in viso_jax and mdpax"
)
# Farrington et al.'s Table 3, second-hand from NimaMan/invman. A row for each lifetime.
_DE_MOOR_RETURNS = (
    (-1553, -1457, -1571, -1463, -1551, -1461, -1569, -1469),
    (-1490, -1424, -1498, -1425, -1513, -1435, -1526, -1437),
    (-1459, -1422, -1465, -1422, -1480, -1432, -1489, -1432),
    (-1443, -1422, -1446, -1422, -1463, -1432, -1467, -1432),
)


def de_moor() -> Iterator[Instance]:
    """De Moor et al.'s instances, as Farrington et al. extend them to 32: for each lifetime, their experiments 1 to 8.

    They charge no holding on a unit that expires, so ``waste_cost`` here is one less than theirs, which is in the name.
    A published return is minus a simulated cost: from an empty shelf, the policy that is optimal at a discount of 0.99
    runs for 100 unscored days, and then 365 are added up with that discount.
    """
    settings = itertools.product((2, 3, 4, 5), (1, 2), (7, 10), ("lifo", "fifo"))
    returns = itertools.chain(*_DE_MOOR_RETURNS)
    for (lifetime, lead_time, waste, issuing), figure in zip(settings, returns, strict=True):
        yield Instance(
            f"de-moor/m{lifetime}-l{lead_time}-w{waste}-{issuing}",
            {"lifetime": lifetime, "lead_time": lead_time, "demand": "gamma(mean=4, sd=2)", "issuing": issuing}
            | {"holding_cost": 1, "shortage_cost": 5, "waste_cost": waste - 1, "purchase_cost": 3, "max_order": 10},
            DE_MOOR_SOURCE,
            {"discounted_return": figure},
        )


HENDRIX_SOURCE = (
    "Hendrix, Ortega, Haijema, Buisman and Garcia, On computing optimal policies in perishable inventory control "
    "using value iteration (Computational and Mathematical Methods, 2019); profits as quoted in viso_jax's tests"
)


def hendrix() -> Iterator[Instance]:
    """Hendrix et al.'s three instances with one product. A sale earns 1, so profit is 5 less the cost here."""
    for lifetime, max_order, profit in ((2, 10, 2.22), (3, 15, 2.40), (4, 20, 2.47)):
        yield Instance(
            f"hendrix/m{lifetime}",
            {"lifetime": lifetime, "lead_time": 1, "demand": "poisson(5)", "max_order": max_order}
            | {"holding_cost": 0, "shortage_cost": 1, "waste_cost": 0, "purchase_cost": 0.5},
            HENDRIX_SOURCE,
            {"optimal_profit": profit},
        )


LOST_SALES_SOURCE = (
    "Zipkin, Old and New Methods for Lost-Sales Inventory Systems (Operations Research, 2008); the figures of deep RL, "
    "and all for lead times of 6 and more, from the run logs of Temizöz et al. in tarkantemizoz/DynaPlex"
)
_Figures = dict[tuple[str, int, int], tuple[float | None, ...]]  # By demand, shortage cost and lead time.

_SHORT_NAMES = ("optimal_cost", "myopic_cost", "base_stock_cost", "deep_rl_gap_percent")
_SHORT_LEADS: _Figures = {
    ("poisson", 4, 1): (4.04, 4.11, 4.16, None),
    ("poisson", 4, 2): (4.4, 4.56, 4.64, 0.00187585),
    ("poisson", 4, 3): (4.6, 4.84, 4.98, 0.00918799),
    ("poisson", 4, 4): (4.73, 5.06, 5.2, 0.0124047),
    ("poisson", 9, 1): (5.44, 5.45, 5.55, None),
    ("poisson", 9, 2): (6.09, 6.22, 6.32, 0.000242157),
    ("poisson", 9, 3): (6.53, 6.8, 6.86, 0.0122595),
    ("poisson", 9, 4): (6.84, 7.2, 7.27, 0.0103551),
    ("poisson", 19, 1): (6.68, 6.69, 6.73, None),
    ("poisson", 19, 2): (7.66, 7.77, 7.84, 0.00102519),
    ("poisson", 19, 3): (8.36, 8.56, 8.6, 0.00987522),
    ("poisson", 19, 4): (8.89, 9.18, 9.23, 0.0056873),
    ("poisson", 39, 1): (7.84, 7.88, 7.86, None),
    ("poisson", 39, 2): (9.11, 9.16, 9.19, 0.00270828),
    ("poisson", 39, 3): (10.04, 10.17, 10.22, 0.00911317),
    ("poisson", 39, 4): (10.79, 11.04, 11.06, 0.0172703),
    ("geometric", 4, 1): (9.82, 9.95, 10.04, None),
    ("geometric", 4, 2): (10.24, 10.57, 10.7, 0.0108174),
    ("geometric", 4, 3): (10.47, 10.99, 11.13, 0.00827157),
    ("geometric", 4, 4): (10.61, 11.31, 11.44, 0.0250729),
    ("geometric", 9, 1): (14.51, 14.64, 14.73, None),
    ("geometric", 9, 2): (15.5, 15.93, 15.99, 0.00616717),
    ("geometric", 9, 3): (16.14, 16.86, 16.87, 0.007593),
    ("geometric", 9, 4): (16.58, 17.61, 17.54, 0.0066658),
    ("geometric", 19, 1): (19.22, 19.37, 19.4, None),
    ("geometric", 19, 2): (20.89, 21.3, 21.31, 0.00458791),
    ("geometric", 19, 3): (22.06, 22.79, 22.73, 0.00571352),
    ("geometric", 19, 4): (22.95, 24.02, 23.85, 0.0146934),
    ("geometric", 39, 1): (23.87, 23.97, 24.0, None),
    ("geometric", 39, 2): (26.21, 26.55, 26.55, 0.00788245),
    ("geometric", 39, 3): (27.96, 28.61, 28.51, 0.0111842),
    ("geometric", 39, 4): (29.36, 30.31, 30.12, 0.0235579),
}
# These are simulated. The last is of GC-LSN, their one network for all instances.
_LONG_NAMES = ("base_stock_cost", "capped_base_stock_cost", "deep_rl_cost", "general_network_cost")
_LONG_LEADS: _Figures = {
    ("poisson", 4, 6): (5.5079, 5.03654, 4.87206, 5.03032),
    ("poisson", 4, 8): (5.71969, 5.19293, 4.95078, 4.94902),
    ("poisson", 4, 10): (5.87092, 5.26876, 5.02385, 4.99188),
    ("poisson", 9, 6): (7.88644, 7.26383, 7.22889, 7.25748),
    ("poisson", 9, 8): (8.31805, 7.5476, 7.49138, 7.48005),
    ("poisson", 9, 10): (8.64139, 7.77784, 7.67552, 7.6464),
    ("poisson", 19, 6): (10.1843, 9.81764, 9.64778, 9.6603),
    ("poisson", 19, 8): (10.905, 10.3697, 10.1752, 10.1683),
    ("poisson", 19, 10): (11.4746, 10.6576, 10.5743, 10.5487),
    ("poisson", 39, 6): (12.3587, 12.0421, 11.9477, 11.9651),
    ("poisson", 39, 8): (13.3863, 12.948, 12.8106, 12.8027),
    ("poisson", 39, 10): (14.2357, 13.7009, 13.4869, 13.4691),
    ("geometric", 4, 6): (11.8402, 10.9196, 10.7531, 10.7558),
    ("geometric", 4, 8): (12.1096, 10.9771, 10.8378, 10.8328),
    ("geometric", 4, 10): (12.2996, 10.9833, 10.872, 10.87),
    ("geometric", 9, 6): (18.4922, 17.3436, 17.1331, 17.1393),
    ("geometric", 9, 8): (19.1661, 17.6831, 17.4777, 17.4781),
    ("geometric", 9, 10): (19.6789, 17.8214, 17.7082, 17.705),
    ("geometric", 19, 6): (25.5221, 24.4933, 24.2003, 24.2088),
    ("geometric", 19, 8): (26.7931, 25.3886, 25.0742, 25.0732),
    ("geometric", 19, 10): (27.7977, 25.9462, 25.7126, 25.7117),
    ("geometric", 39, 6): (32.5771, 31.8473, 31.4583, 31.4725),
    ("geometric", 39, 8): (34.5528, 33.4835, 33.0493, 33.0249),
    ("geometric", 39, 10): (36.1613, 34.6629, 34.2917, 34.2633),
}


def lost_sales() -> Iterator[Instance]:
    """Zipkin's 32 instances, in which nothing expires, and then 24 with longer lead times and no known optimum.

    Demand has mean 5, and geometric demand starts at 0. Holding costs 1, and purchases nothing.
    """
    for names, table in ((_SHORT_NAMES, _SHORT_LEADS), (_LONG_NAMES, _LONG_LEADS)):
        for (demand, shortage, lead_time), figures in table.items():
            yield Instance(
                f"lost-sales/{demand}-r{shortage}-l{lead_time}",
                {"lifetime": None, "lead_time": lead_time, "demand": f"{demand}(5)"}
                | {"holding_cost": 1, "shortage_cost": shortage, "waste_cost": 0},
                LOST_SALES_SOURCE,
                {name: value for name, value in zip(names, figures, strict=True) if value is not None},
            )
