"""Zipkin's 32 lost-sales instances, in which nothing expires, and 24 with longer lead times.

Demand has mean 5, and geometric demand starts at 0. Holding costs 1, and purchases nothing.
"""

from collections.abc import Iterator

from perish_env.instances.record import Instance

SOURCE = (
    "Zipkin, Old and New Methods for Lost-Sales Inventory Systems (Operations Research, 2008); the figures of deep RL, "
    "and all for lead times of 6 and more, from the run logs of Temizöz et al. in tarkantemizoz/DynaPlex"
)
_Figures = dict[tuple[str, int, int], tuple[float | None, ...]]  # By demand, shortage cost and lead time.

_SHORT_NAMES = ("optimal_cost", "myopic_cost", "base_stock_cost", "deep_rl_gap_percent")
_SHORT: _Figures = {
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
_LONG: _Figures = {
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


def instances() -> Iterator[Instance]:
    """The instances, those with an optimum first."""
    for names, table in ((_SHORT_NAMES, _SHORT), (_LONG_NAMES, _LONG)):
        for (demand, shortage, lead_time), figures in table.items():
            yield Instance(
                f"lost-sales/{demand}-r{shortage}-l{lead_time}",
                {"lifetime": None, "lead_time": lead_time, "demand": f"{demand}(5)"}
                | {"holding_cost": 1, "shortage_cost": shortage, "waste_cost": 0},
                SOURCE,
                {name: value for name, value in zip(names, figures, strict=True) if value is not None},
            )
