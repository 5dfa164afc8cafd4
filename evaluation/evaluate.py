"""The long-run average cost of one policy, from an empty shelf, and its discounted cost if that is asked for."""

import dataclasses
import math
from dataclasses import dataclass, field
from typing import Any, Self

from evaluation.output import tables
from evaluation.scoring.scorer import Scorer, StartOption
from perish_env.common.compiled import Reals
from perish_env.engine.process import Process
from perish_env.estimation.sampling import Sample
from perish_env.exact.bounds import warn_if_below
from perish_env.problem import AnyProblem
from policies.rule import PolicyLike
from policies.valued import ValuesOption

TALLY = "tally_"  # It starts the key of each in a row.
_NOT_OF_A_MODEL: dict[str, Any] = {
    "fill_rate": math.nan,
    "waste_share": math.nan,
    "mean_age": None,
    "fill_rate_half_width": 0.0,
}


@dataclass(frozen=True)
class Evaluation:
    """A policy's long-run figures, each an average a period.

    Attributes:
        average_cost: The cash cost.
        half_width: Half the 95% interval of ``average_cost``; 0 if exact.
        method: ``"exact"`` or ``"simulate"``; in a backtest also ``"scenarios"``.
        costs: The cost by kind: purchase, fixed_order, holding, shortage and waste.
        fill_rate: The share of demand that is met.
        waste_share: The share of ordered units that expire.
        mean_age: Periods from a unit's arrival to its sale; 0 for a sale on the day it arrives. None with
            ``arrival_life``, where the state does not tell.
        cut_share: The share of periods whose order was cut to a limit or an order rule.
        periods: Periods simulated after the burn-in; 0 if exact.
        discounted_cost, discounted_half_width: From the start, and half its 95% interval. None without a discount.
        is_corrected: Whether a simulated mean was corrected by values.
        fill_rate_half_width: Half the 95% interval of ``fill_rate``; 0 if exact.
        notes: What a reader of the figures should know.
        tallies: For a ``Model``, the mean of each tally that it names. It has no costs by kind, fill rate, waste or
            age.
    """

    average_cost: float
    half_width: float
    method: str
    costs: dict[str, float]
    fill_rate: float
    waste_share: float
    mean_age: float | None
    cut_share: float
    periods: int
    _batch_costs: Reals = field(repr=False, compare=False)
    discounted_cost: float | None = None
    discounted_half_width: float | None = None
    is_corrected: bool = False
    fill_rate_half_width: float = 0.0
    notes: tuple[str, ...] = field(default=(), compare=False)
    tallies: dict[str, float] | None = None

    @classmethod
    def _from_sample(cls, process: Process, sample: Sample) -> Self:
        figures: dict[str, Any] = _NOT_OF_A_MODEL | {"costs": {}} | process.figures(sample.batches, sample.periods)
        return cls(
            average_cost=sample.average.mean,
            half_width=sample.average.half_width,
            method="simulate" if sample.periods else "exact",
            cut_share=float(sample.tallies[-1]),
            periods=sample.periods,
            _batch_costs=sample.criterion.batches,
            discounted_cost=None if sample.discounted is None else sample.discounted.mean,
            discounted_half_width=None if sample.discounted is None else sample.discounted.half_width,
            is_corrected=sample.criterion.is_corrected,
            **figures,
        )

    def to_dict(self) -> tables.Row:
        """The figures as one flat row."""
        left_out = ["costs", "_batch_costs", "notes", "tallies"]
        if self.tallies is not None:
            left_out += _NOT_OF_A_MODEL
        if self.discounted_cost is None:
            left_out += ["discounted_cost", "discounted_half_width"]
        row = {key: value for key, value in dataclasses.asdict(self).items() if key not in left_out}
        row |= {f"{TALLY}{name}": mean for name, mean in (self.tallies or {}).items()}
        return row | {f"{kind}_cost": cost for kind, cost in self.costs.items()}

    def _repr_html_(self) -> str:
        row = self.to_dict()
        values = [tables.number(value, 4) if isinstance(value, float) else str(value) for value in row.values()]
        table = tables.as_html({"figure": [name.replace("_", " ") for name in row], "value": values})
        return table + tables.as_paragraphs(self.notes)


def evaluate(
    problem: AnyProblem,
    policy: PolicyLike,
    method: str = "auto",
    *,
    periods: int | None = None,
    seed: int = 0,
    burn_in: int | None = None,
    discount: float | None = None,
    start: StartOption | None = None,
    values: ValuesOption = None,
    precision: float | None = None,
    horizon: int | None = None,
) -> Evaluation:
    """Score ``policy`` on ``problem``.

    Args:
        problem: A ``Problem`` or a ``Model``. Its costs and demand may differ from those that the policy was fitted to.
        policy: A ``Policy``, a ``Rule``, or any function of the state.
        method: ``"exact"`` uses the Markov chain, and declares the policy a function of the state.
            ``"simulate"`` runs it. ``"auto"`` is exact where the policy is known to be such a function and its
            chain is affordable.
        periods: Periods to simulate: a million by default, and fewer for a slow policy. With ``precision``, the
            most that it may take.
        seed: Fixes the simulated demand.
        burn_in: Periods run before counting: by default a tenth of ``periods``, up to 10,000.
        discount: Also find ``discounted_cost``, with weights 1, γ, γ², ... A discount of 1 means average cost alone.
        start: Where that cost is from, as ``{"stock": [...], "day": 0}``, or for a model
            ``{"state": [...]}``. By default an empty shelf on day 0, or the model's start.
        values: A ``FittedValues`` or an ``Optimal``, whose values take the noise out of a simulated mean. Poor ones
            only leave more noise in. By default it is the policy itself, if it was fitted to this problem. False
            gives the plain mean.
        precision: Simulate until the half-width is this share of the cost, and warn if ``periods`` runs out first.
        horizon: Average over the first so many periods from an empty shelf, and not over the long run.

    Returns:
        The policy's long-run figures, in money and shares a period.

    Raises:
        TooLargeError: If ``method="exact"`` and the chain is too large.
        UnsupportedError: If an agent cannot be scored as it would run, or has memory under ``method="exact"``.

    Examples:
        >>> from evaluation import evaluate
        >>> from perish_env import Problem
        >>> problem = Problem(lifetime=1, demand=[0.2, 0.3, 0.5], holding_cost=0, shortage_cost=10, waste_cost=5)
        >>> result = evaluate(problem, lambda state: 1, method="exact", discount=0.9)
        >>> round(result.average_cost, 6), round(result.discounted_cost, 6)
        (6.0, 60.0)
    """
    scorer = Scorer(problem, method, periods, seed, burn_in, discount, start, values, precision, horizon)
    scorer = scorer.with_values_from([policy])
    sample = scorer.score(scorer.ordering(policy))
    warn_if_below(scorer.known_bound([policy]), sample.criterion.mean, sample.criterion.half_width)
    return dataclasses.replace(Evaluation._from_sample(scorer.process, sample), notes=tuple(scorer.notes_on([sample])))
