"""A problem in whole grid steps, and the conversions between those and real units."""

import hashlib
from fractions import Fraction
from functools import cached_property
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from perish_env import dynamics
from perish_env.common.compiled import Integers, Reals
from perish_env.demand import convolve, days_of, probabilities
from perish_env.errors import TooLargeError

if TYPE_CHECKING:
    from perish_env.problem import Problem

MAX_QUANTITY = 1_000_000_000  # Grid steps in one order or one entry of a state; it fits 32 bits.
MAX_LIFETIME_DEMAND = 2_000_000
MAX_CYCLE_POINTS = 5_000_000
UNLIMITED = 2**52  # Exact as a float, and above any position.
FIFO, LIFO = 0, 1
COST_KINDS = ("purchase", "fixed_order", "holding", "shortage", "waste")


class Grid:
    """Everything that the kernels need to know of a problem.

    Attributes:
        streams: ``streams[FIFO or LIFO][day]`` holds that demand's probabilities; ``[1]`` where it is absent.
        total: For each day, the probabilities of both streams together.
        holding, underage, overage: h, r − c and θ + c for one grid step. Charging the purchase when a unit
            is sold or wasted changes every policy's long-run cost by the same c × mean demand.
        prices: The cash cost of one of each tally that ``dynamics`` keeps.
    """

    def __init__(self, problem: "Problem") -> None:
        self.lifetime = problem.lifetime
        self.lead_time = problem.lead_time
        self.size = problem.state_size
        self.step = step = problem.step
        # 3 × 1 / 10 is the float that a user writes as 0.3, and 3 × 0.1 is not.
        ratio = Fraction(step).limit_denominator(10**9)
        self._ratio = (float(ratio.numerator), float(ratio.denominator)) if float(ratio) == step else (step, 1.0)
        self.max_order = self._limit("max_order", problem.max_order)
        self.max_position = self._limit("max_position", problem.max_position)

        first = self._stream(problem.demand, "demand")
        second = [np.ones(1)] if problem.lifo_demand is None else self._stream(problem.lifo_demand, "lifo_demand")
        self.days = max(len(first), len(second))
        if min(len(first), len(second)) not in (1, self.days):
            raise ValueError(
                f"demand cycles over {len(first)} days and lifo_demand over {len(second)}: make them equal"
            )
        pair = (first * (self.days // len(first)), second * (self.days // len(second)))
        self.streams = pair if problem.issuing == "fifo" else pair[::-1]
        self.total = [convolve(*day) for day in zip(*self.streams, strict=True)]
        self.has_lifo = any(mass.size > 1 for mass in self.streams[LIFO])
        self.stream_means = np.array([[mass @ np.arange(mass.size) for mass in days] for days in self.streams])
        self.mean_demand = self.stream_means.sum(axis=0)
        self.width = max(mass.size for mass in self.total)
        if self.mean_demand.mean() * (self.size + 1) > MAX_LIFETIME_DEMAND:
            raise TooLargeError(
                f"mean demand over lifetime + lead_time is over {MAX_LIFETIME_DEMAND:,} grid steps: use a larger step"
            )

        self.holding = problem.holding_cost * step
        self.underage = (problem.shortage_cost - problem.purchase_cost) * step
        self.overage = (problem.waste_cost + problem.purchase_cost) * step
        self.fixed = problem.fixed_order_cost
        self.purchase_of_demand = problem.purchase_cost * step * float(self.mean_demand.mean())
        self.prices = np.zeros(dynamics.TALLIES)
        self.prices[: len(COST_KINDS)] = [
            getattr(problem, f"{kind}_cost") * (1 if kind == "fixed_order" else step) for kind in COST_KINDS
        ]
        self.settings = np.array(
            [*self.prices[: len(COST_KINDS)], self.lifetime, self.max_order, self.max_position, *self._ratio]
        )

    def _limit(self, name: str, value: float | None) -> int:
        return UNLIMITED if value is None else int(self.to_steps(value, name))

    def _stream(self, demand: Any, field: str) -> list[Reals]:
        days, masses = days_of(demand), []
        for day in days:
            masses.append(probabilities(day, self.step, field))
            if masses[-1].size * len(days) > MAX_CYCLE_POINTS:
                raise TooLargeError(
                    f"{field} needs over {MAX_CYCLE_POINTS:,} grid points over its cycle: use a larger step"
                )
        return masses

    def __deepcopy__(self, memo: dict[int, Any]) -> Self:
        return self

    @cached_property
    def entry_names(self) -> list[str]:
        """What each entry of a state holds."""
        return [
            f"life left {entry + 1}" if entry < self.lifetime else f"arrives in {entry + 1 - self.lifetime}"
            for entry in range(self.size)
        ]

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the demand probabilities."""
        return hashlib.sha256(repr(self.mass.shape).encode() + self.mass.tobytes()).hexdigest()

    @cached_property
    def mass(self) -> Reals:
        """P(D = k), indexed by stream (FIFO, LIFO, then both together), day and k."""
        table = np.zeros((3, self.days, self.width))
        for stream, days in enumerate((*self.streams, self.total)):
            for day, mass in enumerate(days):
                table[stream, day, : mass.size] = mass
        return table

    @cached_property
    def above(self) -> Reals:
        """P(D > k), indexed like ``mass``. Summed from the far end, so that small tails stay accurate."""
        table = np.zeros_like(self.mass)
        table[..., :-1] = np.cumsum(self.mass[..., :0:-1], axis=-1)[..., ::-1]
        return table

    @cached_property
    def cdf(self) -> Reals:
        """P(D ≤ k), indexed like ``mass``, and exactly 1 from the largest demand on."""
        return np.where(self.above > 0, np.minimum(np.cumsum(self.mass, axis=-1), 1), 1.0)

    @cached_property
    def left_over(self) -> Reals:
        """E(k − D)+ for total demand, indexed by day and k."""
        return np.cumsum(self.cdf[2], axis=-1) - self.cdf[2]

    @cached_property
    def short(self) -> Reals:
        """E(D − k)+ for total demand, indexed by day and k."""
        return np.ascontiguousarray(np.cumsum(self.above[2, :, ::-1], axis=-1)[:, ::-1])

    @cached_property
    def _guide(self) -> Integers:
        cells = np.arange(dynamics.GUIDE_CELLS) / dynamics.GUIDE_CELLS
        return np.array([[np.searchsorted(cdf, cells, "right") for cdf in days] for days in self.cdf[:2]])

    def draw(self, generator: np.random.Generator, count: int, day: int = 0, stride: int = 1) -> Integers:
        """FIFO and LIFO demand, shape (count, 2), for ``count`` periods that lie ``stride`` days apart."""
        return self.invert(generator.random((count, 1 + self.has_lifo)), day, stride)

    def invert(self, uniforms: Reals, day: int, stride: int) -> Integers:
        """The demands at rows of uniform numbers in [0, 1), one for each stream that the problem has."""
        return dynamics.invert(uniforms, self.cdf, self._guide, day, stride)

    def expect(self, states: Integers, orders: Integers, days: Integers) -> Reals:
        """The expected tallies of one period, a row for each state and order."""
        return dynamics.expect(states, orders, days, self.settings, self.mass, self.cdf, self.left_over, self.short)

    def fit_orders(self, states: Integers, orders: Integers) -> Integers:
        """Orders cut to ``max_order`` and ``max_position``."""
        if self.max_position != UNLIMITED:
            orders = np.minimum(orders, np.maximum(self.max_position - states.sum(axis=1), 0))
        return np.minimum(orders, self.max_order)

    def to_units(self, steps: Any) -> Any:
        """Grid steps as real units."""
        return steps * self._ratio[0] / self._ratio[1]

    def to_steps(self, units: Any, name: str) -> Integers:
        """Real units as grid steps, refusing what is off the grid by more than float32's precision."""
        try:
            values = np.asarray(units)
        except ValueError:
            values = np.array(None)
        if values.dtype.kind not in "iuf":
            raise TypeError(f"{name} must hold numbers, in rows of equal length, not {units!r:.60}")
        exact = values.astype(float) / self.step
        if not ((exact >= 0) & (exact <= MAX_QUANTITY)).all():
            raise ValueError(f"{name} must lie between 0 and {MAX_QUANTITY * self.step:g}, not {units!r:.60}")
        steps = np.rint(exact)
        if (np.abs(exact - steps) > 1e-6 + 2e-7 * steps).any():
            raise ValueError(f"{name} must be in multiples of step ({self.step:g}), not {units!r:.60}")
        return np.asarray(steps, dtype=np.int64, order="C")

    def to_states(self, states: Any, name: str = "state") -> Integers:
        """Rows of real units as rows of grid steps."""
        steps = self.to_steps(states, name)
        if self.size == 0 and steps.shape[1:] == (1,) and not steps.any():
            return np.zeros((len(steps), 0), np.int64)  # The observation that stands for the empty state.
        if steps.shape == (0,):
            return np.zeros((0, self.size), np.int64)
        if steps.shape[1:] != (self.size,):
            raise ValueError(
                f"{name} must have {self.size} entries (lifetime + lead_time - 1: stock from oldest to newest, "
                f"then orders under way), not shape {steps.shape[1:]}"
            )
        return steps

    def observe(self, states: Integers, days: Any) -> np.ndarray:
        """The observations of rows of states: the state in real units, then the day where demand cycles."""
        observations = np.zeros((len(states), max(self.size + (self.days > 1), 1)), np.float32)
        observations[:, : self.size] = self.to_units(states[:, : self.size])
        if self.days > 1:
            observations[:, -1] = days
        return observations

    def read_observations(self, observations: Any) -> tuple[Integers, Integers]:
        """The states and days of rows of observations."""
        rows = np.asarray(observations)
        if self.days == 1 or rows.ndim != 2:
            return self.to_states(rows, "observation"), np.zeros(len(rows), np.int64)
        return self.to_states(rows[:, :-1], "observation, less its day,"), self.to_days(rows[:, -1], len(rows))

    def to_days(self, days: Any, count: int) -> Integers:
        """One day, or one for each of ``count`` states, as positions in the cycle."""
        values = np.asarray(days)
        if (
            values.dtype.kind not in "iuf"
            or values.shape not in ((), (count,))
            or not ((values >= 0) & (values < self.days) & (values == np.floor(values))).all()
        ):
            raise ValueError(f"day must be a whole number from 0 to {self.days - 1}, not {days!r:.60}")
        return np.full(count, values, np.int64)
