"""A named problem with its figures, and a suite of those.

The optimal costs in optima.csv were computed with ``Optimal.fit``, and are discounted where the instance is. `make
test-all` computes most again.
"""

import csv
import functools
import importlib.resources
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from typing import NamedTuple

from perish_env.engine.keywords import KeywordValues
from perish_env.problem import AnyProblem, Problem


@functools.cache
def _optima() -> dict[str, float]:
    lines = importlib.resources.files(__package__).joinpath("optima.csv").read_text("utf-8").splitlines()
    return {row["instance"]: float(row["optimum"]) for row in csv.DictReader(lines)}


class BestKnown(NamedTuple):
    """The cost of the best known policy and an estimated hindsight bound, each with half its 95% interval."""

    best_known_cost: float
    best_known_half_width: float
    estimated_bound: float
    estimated_bound_half_width: float


# From benchmarks/best_known.py and benchmarks/lost_sales.py.
BEST_KNOWN = {
    "challenge/long-life": BestKnown(88.25027, 0.003, 88.0351, 0.064),
    "challenge/long-lead": BestKnown(9.768546, 0.00018, 9.76564, 0.0014),
    "challenge/long-mixed": BestKnown(8.331837, 0.00037, 8.31585, 0.0056),
    "challenge/long-weekdays": BestKnown(8.616523, 0.00039, 8.58059, 0.0089),
    "challenge/long-cases": BestKnown(18.00177, 0.001, 17.9403, 0.022),
    "challenge/large-demand": BestKnown(524.0597, 0.024, 522.602, 0.43),
    "challenge/long-regimes": BestKnown(12.77888, 0.00051, 12.7654, 0.0045),
    "challenge/long-surges": BestKnown(10.39326, 0.00064, 10.3478, 0.014),
    "lost-sales/poisson-r4-l6": BestKnown(4.872536, 0.00019, 4.87119, 0.00094),
    "lost-sales/poisson-r4-l8": BestKnown(4.948692, 0.00028, 4.9463, 0.0013),
    "lost-sales/poisson-r4-l10": BestKnown(4.991874, 0.00032, 4.98606, 0.0042),
    "lost-sales/poisson-r9-l6": BestKnown(7.229336, 0.00049, 7.22504, 0.0029),
    "lost-sales/poisson-r9-l8": BestKnown(7.480916, 0.00046, 7.47508, 0.0029),
    "lost-sales/poisson-r9-l10": BestKnown(7.648685, 0.00051, 7.64338, 0.0028),
    "lost-sales/poisson-r19-l6": BestKnown(9.648543, 0.0009, 9.63685, 0.005),
    "lost-sales/poisson-r19-l8": BestKnown(10.17439, 0.0009, 10.1632, 0.0058),
    "lost-sales/poisson-r19-l10": BestKnown(10.55952, 0.0012, 10.5462, 0.0073),
    "lost-sales/poisson-r39-l6": BestKnown(11.95058, 0.0021, 11.9248, 0.012),
    "lost-sales/poisson-r39-l8": BestKnown(12.81046, 0.0026, 12.7712, 0.017),
    "lost-sales/poisson-r39-l10": BestKnown(13.48077, 0.0035, 13.4213, 0.034),
    "lost-sales/geometric-r4-l6": BestKnown(10.76049, 0.00032, 10.7583, 0.0014),
    "lost-sales/geometric-r4-l8": BestKnown(10.83671, 0.00022, 10.8341, 0.0013),
    "lost-sales/geometric-r4-l10": BestKnown(10.8784, 0.00032, 10.8762, 0.0012),
    "lost-sales/geometric-r9-l6": BestKnown(17.14845, 0.001, 17.1437, 0.0027),
    "lost-sales/geometric-r9-l8": BestKnown(17.49527, 0.00099, 17.4896, 0.0047),
    "lost-sales/geometric-r9-l10": BestKnown(17.7222, 0.0009, 17.7132, 0.0073),
    "lost-sales/geometric-r19-l6": BestKnown(24.22581, 0.0022, 24.2062, 0.011),
    "lost-sales/geometric-r19-l8": BestKnown(25.10394, 0.003, 25.0755, 0.015),
    "lost-sales/geometric-r19-l10": BestKnown(25.74379, 0.0034, 25.7113, 0.02),
    "lost-sales/geometric-r39-l6": BestKnown(31.49253, 0.0065, 31.425, 0.055),
    "lost-sales/geometric-r39-l8": BestKnown(33.08375, 0.0072, 33.0042, 0.049),
    "lost-sales/geometric-r39-l10": BestKnown(34.31816, 0.0095, 34.2615, 0.034),
}


@dataclass(frozen=True)
class Instance:
    """A named problem.

    Attributes:
        name: ``suite/details``.
        keywords: The keywords of its ``Problem``.
        source: Where the problem and its figures come from.
        published: The source's figures, by name.
        discount: The source's criterion, where it is not average cost and commands should follow it.
        make: What makes the problem of its keywords, or a model of its own.
    """

    name: str
    keywords: KeywordValues
    source: str
    published: dict[str, float]
    discount: float | None = None
    make: Callable[..., AnyProblem] = Problem

    @property
    def computed(self) -> dict[str, float]:
        """This library's figures: the optimum, or where that is beyond the solver, the best known cost and a bound."""
        if self.name in BEST_KNOWN:
            return BEST_KNOWN[self.name]._asdict()
        name = "optimal_cost" if self.discount is None else "optimal_discounted_cost"
        return {name: _optima()[self.name]} if self.name in _optima() else {}

    @property
    def best_cost(self) -> float:
        """The optimum by the instance's criterion, or else the best known cost. Only the blood groups have none."""
        figures = self.computed
        if not figures:
            raise ValueError(f"the best cost of {self.name} is not known")
        return next(iter(figures.values()))

    @property
    def problem(self) -> AnyProblem:
        """The ``Problem``, or the ``Model``."""
        return self.make(**self.keywords)


class Suite(NamedTuple):
    """Where a suite comes from, and what lists its instances."""

    SOURCE: str
    instances: Callable[[], Iterable[Instance]]
