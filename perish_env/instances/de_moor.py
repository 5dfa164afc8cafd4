"""De Moor et al.'s instances, as Farrington et al. extend them to 32.

They charge no holding on a unit that expires, so ``waste_cost`` here is one less than theirs, which is in the
name. A published return is minus a simulated cost: from an empty shelf, the policy that is optimal at a discount of
0.99 runs for 100 unscored days, and then 365 are added up with that discount.
"""

import itertools
from collections.abc import Iterator

from perish_env.instances.record import Instance

SOURCE = (
    "De Moor, Gijsbrechts and Boute, Reward shaping to improve the performance of deep reinforcement learning in "
    "perishable inventory management (European Journal of Operational Research, 2022), as extended by Farrington, "
    "Wong, Li and Utley (Annals of Operations Research, 2025) in viso_jax and mdpax"
)
DISCOUNT = 0.99
# Farrington et al.'s Table 3, second-hand from NimaMan/invman. A row for each lifetime.
_RETURNS = (
    (-1553, -1457, -1571, -1463, -1551, -1461, -1569, -1469),
    (-1490, -1424, -1498, -1425, -1513, -1435, -1526, -1437),
    (-1459, -1422, -1465, -1422, -1480, -1432, -1489, -1432),
    (-1443, -1422, -1446, -1422, -1463, -1432, -1467, -1432),
)


def instances() -> Iterator[Instance]:
    """The instances. For each lifetime they come in the order of Farrington et al.'s experiments 1 to 8."""
    settings = itertools.product((2, 3, 4, 5), (1, 2), (7, 10), ("lifo", "fifo"))
    for (lifetime, lead_time, waste, issuing), figure in zip(settings, itertools.chain(*_RETURNS), strict=True):
        yield Instance(
            f"de-moor/m{lifetime}-l{lead_time}-w{waste}-{issuing}",
            {"lifetime": lifetime, "lead_time": lead_time, "demand": "gamma(mean=4, sd=2)", "issuing": issuing}
            | {"holding_cost": 1, "shortage_cost": 5, "waste_cost": waste - 1, "purchase_cost": 3, "max_order": 10},
            SOURCE,
            {"discounted_return": figure},
        )
