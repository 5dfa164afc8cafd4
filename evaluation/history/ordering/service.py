"""How an order stands to a target for the fill rate."""

from collections.abc import Sequence
from dataclasses import dataclass

from evaluation.evaluate import evaluate
from evaluation.history.items.settings import DAYS_A_WEEK, Settings
from evaluation.history.ordering.outlook import Outlook
from evaluation.output.tables import percent
from perish_env import Problem
from policies import Policy
from policies.scenario_targets import TargetRule

KEYS = ("fill_rate_target", "expected_fill_rate", "target_cost_per_week", "most_profitable_order")


@dataclass(frozen=True)
class Service:
    """All but the target are estimates, for following the rule day after day. The last three need a price.

    Attributes:
        expected_fill_rate: None where the shelf is left empty because next to no demand is expected.
        most: The highest fill rate that can be reached, where that is below the target.
        target_cost_per_week: The profit that the target gives up.
    """

    fill_rate_target: float
    expected_fill_rate: float | None
    most: float | None = None
    target_cost_per_week: float | None = None
    most_profitable_fill_rate: float | None = None
    most_profitable_order: float | None = None

    def to_row(self) -> dict[str, float | None]:
        """The figures by name."""
        return {key: getattr(self, key) for key in KEYS}

    def in_words(self) -> list[str]:
        """The figures as a few lines."""
        target = percent(self.fill_rate_target)
        if self.expected_fill_rate is None:
            return [f"Next to no demand is expected for this order, so it says nothing of the target of {target}."]
        expected = percent(self.expected_fill_rate)
        lines = [f"Such orders are expected to meet {expected} of demand, for a target of {target}."]
        if self.target_cost_per_week is None or self.most_profitable_fill_rate is None:
            return lines
        today = "" if self.most_profitable_order is None else f" Today's would be {self.most_profitable_order:.12g}."
        lines.append(
            f"The target costs about {self.target_cost_per_week:,.2f} a week against the most profitable orders, which "
            f"would meet {percent(self.most_profitable_fill_rate)}.{today}"
        )
        return lines

    @property
    def warnings(self) -> list[str]:
        """One, if the target is out of reach."""
        if self.most is None:
            return []
        target = percent(self.fill_rate_target)
        return [
            f"A fill rate of {target} cannot be met: its limits and order days allow at most {percent(self.most)}. "
            f"The order is for {target} of that."
        ]


def service_by_forecast(rule: TargetRule, settings: Settings, outlook: Outlook, stock: Sequence[float]) -> Service:
    """For a rule that was tuned on the outlook's scenarios."""
    aim = rule.aim
    if not settings.prices_a_lost_sale:
        return Service(rule.fill_rate, aim.fill_rate, aim.most)
    forgone = rule.forgone(outlook.scenarios, outlook.weekday)
    order = rule.most_profitable.order(stock, outlook.scenarios, outlook.weekday)
    return Service(rule.fill_rate, aim.fill_rate, aim.most, DAYS_A_WEEK * forgone.profit, forgone.fill_rate, order)


def service_by_policy(problem: Problem, policy: Policy, target: float, most_profitable: Policy | None) -> Service:
    """For a fixed policy on its own distribution."""
    figures = evaluate(problem, policy, values=False)
    if most_profitable is None:
        return Service(target, figures.fill_rate)
    best = evaluate(problem, most_profitable, values=False)
    # The fit is not always the best of its kind, so the policy for the target may itself be the most profitable.
    best = min(best, figures, key=lambda result: result.average_cost)
    forgone = DAYS_A_WEEK * (figures.average_cost - best.average_cost)
    return Service(target, figures.fill_rate, None, forgone, best.fill_rate)
