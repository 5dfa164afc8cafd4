"""A problem in whole grid steps, and the conversions between those and real units."""

import hashlib
import math
from fractions import Fraction
from functools import cached_property
from typing import Any, Self, cast

import numpy as np
from numpy.typing import ArrayLike

from perish_env.arrival import law_of, read_lives
from perish_env.common.compiled import Integers, Reals
from perish_env.demand import Demand, convolve, days_of, probabilities
from perish_env.engine import dynamics, features
from perish_env.engine.day_chain import DayChain, chain_of_regimes
from perish_env.engine.demand_table import DemandTable
from perish_env.engine.keywords import Keywords, later_keywords
from perish_env.errors import TooLargeError, UnsupportedError

MAX_QUANTITY = 1_000_000_000  # Grid steps in one order or one entry of a state; it fits 32 bits.
MAX_LIFETIME_DEMAND = 2_000_000
MAX_CYCLE_POINTS = 5_000_000
UNLIMITED = 2**52  # Exact as a float, and above any position.
PARTS = 10**6  # Real sales lie off the grid, so they are counted in millionths of a step.
_ROUND_OFF = 1e-9  # Of the lowest price times demand.
_GUIDE_CELLS = 1024
COST_KINDS = ("purchase", "fixed_order", "holding", "shortage", "waste")  # In the order of their tallies.


def days_between_orders(order_days: np.ndarray) -> Integers:
    """For each day of a cycle, the days until the next one on which an order may be placed."""
    days = np.arange(order_days.size)
    open_days = np.flatnonzero(np.tile(order_days, 2))
    return np.asarray(open_days[np.searchsorted(open_days, days, "right")] - days, np.int64)


def _as_ratio(step: float) -> tuple[float, float]:
    """3 × 1 / 10 is the float that a user writes as 0.3, and 3 × 0.1 is not."""
    ratio = Fraction(step).limit_denominator(10**9)
    return (float(ratio.numerator), float(ratio.denominator)) if float(ratio) == step else (step, 1.0)


class Grid:
    """Everything that the kernels need to know of a problem.

    Attributes:
        features: What the problem has beyond the paper's model.
        expires: Whether stock expires at all.
        ages: The entries that are on the shelf once today's delivery has come. That is the lifetime, or where nothing
            expires, two: the stock on hand and the delivery.
        days, chain: How many days or regimes there are, and which follows which.
        average_demand: The long-run mean of ``mean_demand``, which is by day.
        fifo, lifo: The two streams of demand. One that is absent is always zero.
        demand: Both streams together.
        life_law: For ``dynamics.life_chances``, or None where every unit arrives fresh.
        case_pack, smallest_order, order_days: The order rules. Without any, the first two are 1.
        holding, underage, overage: h, r − c and θ + c for one grid step. Charging the purchase when a unit
            is sold or wasted changes every policy's long-run cost by the same c × mean demand.
        prices: The cash cost of one of each tally that ``dynamics`` keeps.
        round_off: A cost that is no larger cannot be told from zero, since the far tail of demand is cut off.
    """

    def __init__(self, problem: Keywords) -> None:
        self.expires = problem.lifetime is not None
        self.ages = problem.lifetime or 2
        self.lead_time = problem.lead_time
        self.size = self.ages + problem.lead_time - 1
        self.step = step = problem.step
        self._numerator, self._denominator = _as_ratio(step)
        self.max_order = self._limit("max_order", problem.max_order)
        self.max_position = self._limit("max_position", problem.max_position)
        lives = None if problem.arrival_life is None else read_lives(problem.arrival_life, self.lifetime)
        self.life_law = law_of(lives, step)
        self.case_pack = self._case_pack(problem.case_pack)
        fewest_packs = math.ceil(round((problem.min_order or 0) / step / self.case_pack, 9))
        self.smallest_order = max(fewest_packs, 1) * self.case_pack
        if self.smallest_order > MAX_LIFETIME_DEMAND:
            raise TooLargeError(f"case_pack or min_order is over {MAX_LIFETIME_DEMAND:,} grid steps: use a larger step")

        regimes = chain_of_regimes(problem)
        fifo, lifo = self._streams(problem)
        both = [convolve(*day) for day in zip(fifo, lifo, strict=True)]
        self.days = len(both)
        self.chain = regimes or DayChain.cycle(self.days)
        self.width = max(mass.size for mass in both)
        self.order_days = np.array(problem.order_days or [True] * self.days, bool)
        self.fifo, self.lifo, self.demand = (DemandTable(days, self.width) for days in (fifo, lifo, both))
        self.has_lifo = any(mass.size > 1 for mass in lifo)
        self.mean_demand = self.fifo.means + self.lifo.means
        self.average_demand = self.chain.mean(self.mean_demand)
        # The uniform numbers of a period: one for each stream of demand, and one for a regime that is left to chance.
        self.draws = 1 + self.has_lifo + (not self.chain.is_cycle)
        if self.mean_demand.mean() * (self.size + 1) > MAX_LIFETIME_DEMAND:
            raise TooLargeError(
                f"mean demand over lifetime + lead_time is over {MAX_LIFETIME_DEMAND:,} grid steps: use a larger step"
            )

        self.holding = problem.holding_cost * step
        self.underage = (problem.shortage_cost - problem.purchase_cost) * step
        self.overage = (problem.waste_cost + problem.purchase_cost) * step if self.expires else 0.0
        self.fixed = problem.fixed_order_cost
        self.purchase_of_demand = problem.purchase_cost * step * self.average_demand
        self.settings = settings = dynamics.PeriodSettings(
            ages=self.ages,
            expires=self.expires,
            max_order=self.max_order,
            max_position=self.max_position,
            purchase=problem.purchase_cost * step,
            fixed=self.fixed,
            holding=self.holding,
            shortage=problem.shortage_cost * step,
            waste=problem.waste_cost * step if self.expires else 0.0,
            numerator=self._numerator,
            denominator=self._denominator,
            case_pack=self.case_pack,
            smallest_order=self.smallest_order,
        )
        self.packed_settings = settings.packed()
        self.settings_by_day = settings.packed_by_day(self.order_days)
        self.prices = np.pad(settings.prices(), (0, dynamics.TALLIES - len(COST_KINDS)))
        self.features = self._features(problem)
        cheapest = min(np.abs(self.prices[self.prices != 0]), default=0.0)
        self.round_off = _ROUND_OFF * float(cheapest * max(self.mean_demand.max(), 1))

    @property
    def lifetime(self) -> int:
        """For methods that need stock to expire."""
        if not self.expires:
            raise UnsupportedError(f"this needs stock that expires, and does not support {features.NO_EXPIRY}")
        return self.ages

    @property
    def has_lumpy_orders(self) -> bool:
        """Whether a fixed cost or a minimum makes ordering nothing a dip of its own in the cost of an order."""
        return bool(self.fixed > 0 or self.smallest_order > self.case_pack)

    def _features(self, problem: Keywords) -> frozenset[str]:
        has = {
            features.LEAD_TIME: self.lead_time > 0,
            features.LIFO_ISSUING: self.has_lifo and problem.lifo_demand is None,
            features.MIXED_ISSUING: self.has_lifo and problem.lifo_demand is not None,
            features.FIXED_COST: self.fixed > 0,
            features.CYCLE: self.chain.lap > 1,
            features.REGIMES: not self.chain.is_cycle,
            features.NO_EXPIRY: not self.expires,
            features.MAX_ORDER: problem.max_order is not None,
            features.MAX_POSITION: problem.max_position is not None,
            features.ARRIVAL_LIFE: self.life_law is not None,
            features.CASE_PACK: self.case_pack > 1,
            features.MIN_ORDER: self.smallest_order > self.case_pack,
            features.ORDER_DAYS: not self.order_days.all(),
        }
        return frozenset(feature for feature in (*has, *later_keywords(problem)) if has.get(feature, True))

    def _case_pack(self, units: float | None) -> int:
        """In grid steps. Where a step is itself whole cases, every order on the grid is."""
        if units is None or abs(self.step / units - round(self.step / units)) < 1e-9 * self.step / units:
            return 1
        steps = int(self.to_steps(units, "case_pack"))
        if not steps:
            raise ValueError(f"case_pack must be in multiples of step ({self.step:g}), not {units:g}")
        return steps

    def _streams(self, problem: Keywords) -> tuple[list[Reals], list[Reals]]:
        """The probabilities of FIFO demand and of LIFO demand, for each day of their common cycle."""
        first = self._stream(problem.demand, "demand")
        second = [np.ones(1)] if problem.lifo_demand is None else self._stream(problem.lifo_demand, "lifo_demand")
        days = max(len(first), len(second))
        if min(len(first), len(second)) not in (1, days):
            raise ValueError(
                f"demand cycles over {len(first)} days and lifo_demand over {len(second)}: make them equal"
            )
        if problem.order_days is not None:
            if days not in (1, len(problem.order_days)):
                raise ValueError(
                    f"demand cycles over {days} days and order_days has {len(problem.order_days)}: make them equal"
                )
            days = len(problem.order_days)
            if max(mass.size for mass in (*first, *second)) * days > MAX_CYCLE_POINTS:
                raise TooLargeError(
                    f"demand needs over {MAX_CYCLE_POINTS:,} grid points over order_days: use a larger step"
                )
        first = first * (days // len(first))
        second = second * (days // len(second))
        return (first, second) if problem.issuing == "fifo" else (second, first)

    def _limit(self, name: str, value: float | None) -> int:
        return UNLIMITED if value is None else int(self.to_steps(value, name))

    def _stream(self, demand: Demand, field: str) -> list[Reals]:
        days = days_of(demand)
        masses = []
        for day in days:
            masses.append(probabilities(day, self.step, field))
            if masses[-1].size * len(days) > MAX_CYCLE_POINTS:
                raise TooLargeError(
                    f"{field} needs over {MAX_CYCLE_POINTS:,} grid points over its cycle: use a larger step"
                )
        return masses

    def __deepcopy__(self, memo: dict[int, object]) -> Self:
        return self

    @cached_property
    def entry_names(self) -> list[str]:
        """What each entry of a state holds."""
        if not self.expires:
            return ["on hand", *(f"arrives in {periods}" for periods in range(self.lead_time))]
        return [
            f"life left {entry + 1}" if entry < self.lifetime else f"arrives in {entry + 1 - self.lifetime}"
            for entry in range(self.size)
        ]

    @cached_property
    def fingerprint(self) -> str:
        """A digest of the probabilities of demand, and of its regimes."""
        shape = repr((self.days, self.width)).encode()
        transitions = b"" if self.chain.is_cycle else self.chain.transitions.tobytes()
        return hashlib.sha256(shape + self.fifo.mass.tobytes() + self.lifo.mass.tobytes() + transitions).hexdigest()

    def settings_in(self, parts: int) -> dynamics.PeriodSettings:
        """The settings for quantities that are counted in ``parts`` of a step."""
        in_steps = self.settings
        return in_steps._replace(
            max_order=min(in_steps.max_order * parts, UNLIMITED),
            max_position=min(in_steps.max_position * parts, UNLIMITED),
            purchase=in_steps.purchase / parts,
            holding=in_steps.holding / parts,
            shortage=in_steps.shortage / parts,
            waste=in_steps.waste / parts,
            denominator=in_steps.denominator * parts,
            case_pack=in_steps.case_pack * parts if in_steps.case_pack > 1 else 1,
            smallest_order=in_steps.smallest_order * parts if in_steps.smallest_order > 1 else 1,
        )

    def draw(self, generator: np.random.Generator, count: int, day: int = 0) -> Integers:
        """Rows of FIFO demand, LIFO demand and tomorrow's day, for ``count`` periods in a row from ``day``."""
        return self.invert(generator.random((count, self.draws)), np.array([day], np.int64))

    def draw_for(self, generator: np.random.Generator, days: Integers) -> Integers:
        """The same rows for one period of many shelves, each on its own day."""
        return self.invert(generator.random((len(days), self.draws)), days)

    def invert(self, uniforms: Reals, days: Integers) -> Integers:
        """Those rows, at rows of ``draws`` uniform numbers in [0, 1)."""
        return dynamics.invert(uniforms, *self._inversion, days)

    @cached_property
    def _inversion(self) -> tuple[Reals, Integers, Reals | None]:
        streams = [self.fifo, self.lifo] if self.has_lifo else [self.fifo]
        cdf = np.array([stream.cdf for stream in streams])
        guide = np.array([stream.guide(_GUIDE_CELLS) for stream in streams])
        return cdf, guide, None if self.chain.is_cycle else self.chain.cumulative

    @cached_property
    def _chances(self) -> dynamics.DemandLaws:
        fifo = self.fifo
        both = self.demand
        return dynamics.DemandLaws(fifo.mass, fifo.cdf, self.lifo.cdf, both.cdf, both.left_over, both.short)

    def expect(self, states: Integers, orders: Integers, days: Integers) -> Reals:
        """The expected tallies of one period, a row for each state and order."""
        dynamics.EXPECTATION_SUPPORT.check(self.features, "a period's expected cost")
        return self.expect_delivered(states, orders, days)

    def expect_delivered(self, states: Integers, orders: Integers, days: Integers) -> Reals:
        """``expect``, where what arrives today has been given its lives already."""
        return dynamics.expect(states, orders, days, self.ages, self.expires, self._chances)

    def life_chances(self, orders: Integers) -> Reals:
        """For each size of order, the chance of each life."""
        assert self.life_law is not None, "only random lives have chances"
        return np.array([dynamics.life_chances(self.life_law, order) for order in orders.tolist()])

    def draw_lives(self, generator: np.random.Generator, count: int) -> dynamics.Lives | None:
        """What decides the lives of ``count`` deliveries, whatever their sizes. None where all units are fresh."""
        if self.life_law is None:
            return None
        return dynamics.Lives(self.life_law, generator.random((count, self.lifetime - 1)))

    def largest_entries(self, largest_order: int) -> Integers:
        """The most that each entry of a state can hold. With random lives, one age has units of several orders."""
        largest = np.full(self.size, largest_order, np.int64)
        if self.life_law is not None:
            largest *= np.maximum(self.lifetime - 1 - np.arange(self.size), 1)
        if not self.expires:  # Stock on hand can pile up without end.
            largest[0] = max(min(self.max_position, MAX_QUANTITY), largest_order)
        return largest

    def clip_orders(self, states: Integers, orders: Integers, days: Integers | int) -> Integers:
        """Each order, cut to the largest that is allowed in its state and on its day."""
        return np.asarray(dynamics.allowed_orders(states, orders, self.packed_settings) * self.order_days[days])

    def allows(self, states: Integers, orders: Integers, day: int) -> np.ndarray:
        """For each state, whether each of ``orders`` may be placed as it is."""
        wanted = np.tile(orders, len(states))
        return np.reshape(
            self.clip_orders(states.repeat(orders.size, axis=0), wanted, day) == wanted, (-1, orders.size)
        )

    def round_up(self, order: int) -> int:
        """The least order from ``order`` up that is whole cases and no less than ``min_order``, or is nothing."""
        return max(-(-order // self.case_pack) * self.case_pack, self.smallest_order) if order > 0 else 0

    @property
    def limits(self) -> tuple[int, ...]:
        """All that ``clip_orders`` depends on."""
        return self.max_order, self.max_position, self.case_pack, self.smallest_order, *self.order_days.tolist()

    @cached_property
    def largest_allowed(self) -> int:
        """The largest order that is allowed in any state."""
        return int(dynamics.allowed_orders(np.zeros((1, 0), np.int64), np.array([UNLIMITED]), self.packed_settings)[0])

    def to_units(self, steps: Any) -> Any:
        """Grid steps as real units."""
        return steps * self._numerator / self._denominator

    def to_steps(self, units: ArrayLike, name: str) -> Integers:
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

    def to_states(self, states: ArrayLike, name: str = "state") -> Integers:
        """Rows of real units as rows of grid steps."""
        steps = self.to_steps(states, name)
        if self.size == 0 and steps.shape[1:] == (1,) and not steps.any():
            return np.zeros((len(steps), 0), np.int64)  # The observation that stands for the empty state.
        if steps.shape == (0,):
            return np.zeros((0, self.size), np.int64)
        if steps.shape[1:] != (self.size,):
            stock = "lifetime + lead_time - 1: stock from oldest to newest" if self.expires else "the stock on hand"
            raise ValueError(
                f"{name} must have {self.size} entries ({stock}, then orders under way), not shape {steps.shape[1:]}"
            )
        return steps

    def to_state(self, state: ArrayLike, name: str = "state") -> Integers:
        """One state in real units, as grid steps."""
        return np.asarray(self.to_states(cast(ArrayLike, [state]), name)[0])

    def observe(self, states: Integers, days: ArrayLike) -> np.ndarray:
        """The observations of rows of states: the state in real units, then any day or regime."""
        entries = self.size + 1 if self.days > 1 else self.size
        observations = np.zeros((len(states), max(entries, 1)), np.float32)
        observations[:, : self.size] = self.to_units(states[:, : self.size])
        if self.days > 1:
            observations[:, -1] = days
        return observations

    def to_days(self, days: ArrayLike, count: int) -> Integers:
        """One day, or one for each of ``count`` states, as positions in the cycle."""
        values = np.asarray(days)
        if (
            values.dtype.kind not in "iuf"
            or values.shape not in ((), (count,))
            or not ((values >= 0) & (values < self.days) & (values == np.floor(values))).all()
        ):
            raise ValueError(f"day must be a whole number from 0 to {self.days - 1}, not {days!r:.60}")
        return np.full(count, values, np.int64)
