"""A search for each of several policies, on the same demand."""

import dataclasses
import functools
from collections.abc import Callable, Iterable, Mapping
from typing import Self, TypeVar

from evaluation.naming import catalogue
from evaluation.output import tables
from evaluation.scoring.scorer import Scorer
from evaluation.service.search import MOST_FITS, CostAxis, ShortageCostSearch
from evaluation.service.trials import Fit, with_shortage_cost
from perish_env import Problem, TooLargeError
from perish_env.common import progress
from perish_env.errors import NotConvergedError, UnsupportedError
from policies.rule import PolicyLike

Result = TypeVar("Result")


@dataclasses.dataclass(frozen=True)
class PolicySearches:
    """``notes`` name the policies that were left out from the start."""

    problem: Problem
    by_name: dict[str, ShortageCostSearch]
    notes: list[str]

    @classmethod
    def of(cls, scorer: Scorer, fits: Mapping[str, Fit] | None, target: float) -> Self:
        """For a user's ``fits``, or else for the standard policies."""
        if fits is None:
            return cls.with_standard(scorer, target, [], catalogue.FitOptions())
        if not isinstance(fits, Mapping) or not all(isinstance(name, str) for name in fits):
            raise TypeError('fits must be a dictionary by name, as in {"optimal": Optimal.fit}')
        return cls(scorer.problem, {name: ShortageCostSearch(scorer, fit) for name, fit in fits.items()}, [])

    @classmethod
    def with_standard(cls, scorer: Scorer, target: float, added: Iterable[str], settings: catalogue.FitOptions) -> Self:
        """For the policies that ``compare`` takes at the first shortage cost that a search for ``target`` tries."""
        first = with_shortage_cost(scorer.problem, CostAxis(scorer.problem).first_guess(target))
        fitted = catalogue.fit_with_standard(first, added, settings, scorer.periods, fits=MOST_FITS)

        def fit(name: str, problem: Problem) -> PolicyLike:
            if problem.shortage_cost == first.shortage_cost:
                return fitted.policies[name]
            return catalogue.maker(name)(problem, settings)

        # One policy's values take the noise out of every other's cost, near the shortage cost that they are for.
        valued = dataclasses.replace(scorer, problem=first).with_values_from(fitted.policies.values())
        searches = {name: ShortageCostSearch(valued, functools.partial(fit, name)) for name in fitted.policies}
        return cls(scorer.problem, searches, fitted.notes)

    def each(self, work: Callable[[ShortageCostSearch], Result]) -> tuple[dict[str, Result], list[str]]:
        """The result of ``work`` for each policy that does not refuse it, and the notes.

        Raises:
            ValueError: All refuse.
        """
        results = {}
        notes = list(self.notes)
        for name, search in self.by_name.items():
            try:
                with progress.task(tables.printable(name)):
                    results[name] = work(search)
            except (TooLargeError, UnsupportedError, NotConvergedError) as refusal:
                notes.append(f"Left out {name}: {refusal}.")
        if not results:
            raise ValueError(" ".join(["there is no policy to compare.", *notes]))
        return results, notes
