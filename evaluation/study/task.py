"""One problem, policy and seed, and how a worker scores it."""

import contextlib
import dataclasses
import functools
import hashlib
import importlib.metadata
import json
import threading
import time
from dataclasses import dataclass

from evaluation.evaluate import Evaluation
from evaluation.naming import catalogue, references
from evaluation.output.look_up import order_map
from evaluation.scoring.scorer import Scorer
from evaluation.study import sources
from evaluation.study.code import Code
from perish_env import Problem, TooLargeError, instance
from perish_env.common import progress
from perish_env.common.formats import Content
from perish_env.common.threads import single_threaded
from perish_env.engine.keywords import FIRST_KEYWORDS, KeywordValues
from perish_env.errors import UnsupportedError
from perish_env.problem import AnyProblem
from policies.rule import PolicyLike
from policies.valued import ValuesOption, check_values

Result = Content  # As a folder stores it: a status, and then the figures or a reason.
OK = "ok"
REFUSED = "refused"
FAILED = "failed"
_GLOBAL_STATE = threading.Lock()  # The random generators and the imported modules.


@dataclass(frozen=True)
class Task:
    """Everything that a result depends on."""

    instance: str | None
    problem: KeywordValues
    policy: str
    code: Code | None
    seed: int
    method: str
    periods: int | None
    steps: int
    discount: float | None = None
    values: str | None = None
    precision: float | None = None
    model: Code | None = None  # Of a user's own, which `problem` only names.

    @functools.cached_property
    def key(self) -> str:
        """A digest of the inputs. It names the stored result, and so is part of the folder's format."""
        given = {key: value for key, value in self.problem.items() if value or key not in FIRST_KEYWORDS}
        inputs = [
            given,
            self.problem.get("max_order"),
            self.problem.get("max_position"),
            self.policy,
            self.seed,
            self.method,
        ]
        inputs += [self.periods, self.code and self.code.digest, self.steps if self.policy == "learned" else None]
        inputs += [] if self.discount is None else [self.discount]
        later = {"values": self.values, "precision": self.precision, "model": self.model and self.model.digest}
        inputs += [[name, value] for name, value in later.items() if value is not None]
        return hashlib.sha256(json.dumps(inputs, sort_keys=True).encode()).hexdigest()[:32]

    @property
    def has_fixed_policy(self) -> bool:
        """Whether its policy is the same for every seed."""
        return self.code is None and self.policy not in catalogue.SEEDED

    def holds_for_any_seed(self, result: Result) -> bool:
        """Whether nothing random went into ``result``."""
        return self.has_fixed_policy and (result["status"] == REFUSED or result.get("method") == "exact")


def failure(error: BaseException) -> Result:
    """The result of a task that raised."""
    if isinstance(error, TooLargeError | UnsupportedError):
        return {"status": REFUSED, "reason": str(error)}
    return {"status": FAILED, "reason": f"{type(error).__name__}: {error}"[:2000]}


def run(task: Task) -> Result:
    """Fit and score on one thread. It never raises: a failure is a result."""
    started = time.perf_counter()
    try:
        with single_threaded(), progress.shown(False), contextlib.ExitStack() as stack:
            runs_users_code = task.code is not None or task.model is not None
            if runs_users_code or task.policy == "learned":
                stack.enter_context(_GLOBAL_STATE)
            files = stack.enter_context(sources.reads()) if runs_users_code else {}
            result = _score(task) | {"files": files}
    except (Exception, SystemExit) as error:
        result = failure(error)
    return result | {"seconds": time.perf_counter() - started, "perish_version": VERSION}


def _problem_of(task: Task) -> AnyProblem:
    if task.model is not None:
        return references.as_model(task.model.unpack(task.seed), task.problem["model"])
    return instance(task.problem["model"]) if "model" in task.problem else Problem(**task.problem)


def _score(task: Task) -> Result:
    problem = _problem_of(task)
    started = time.perf_counter()
    policy: PolicyLike
    if task.code is None:
        settings = catalogue.FitOptions(task.seed, task.steps, discount=task.discount)
        policy = catalogue.BUILT_IN[task.policy](problem, settings)
    else:
        policy = catalogue.made_for(problem, task.code.unpack(task.seed), catalogue.FitOptions(task.seed))
    fit_seconds = time.perf_counter() - started
    scorer = Scorer(problem, task.method, task.periods, task.seed, discount=task.discount, precision=task.precision)
    ordering = scorer.ordering(policy)
    sample = scorer.exactly(ordering)
    if sample is None:
        values: ValuesOption
        if task.values == task.policy:
            values = check_values(policy, problem)
        else:
            values = _shared_values(task.values, problem, task.discount)
        (sample,) = dataclasses.replace(scorer, values=values).with_values_from([policy]).simulated([ordering])
    figures = Evaluation._from_sample(scorer.process, sample).to_dict()
    figures |= {"fit_seconds": fit_seconds, **catalogue.fitted_figures(policy)}
    return {"status": OK, **figures, "order_map": order_map(problem, policy)}


@functools.lru_cache(maxsize=1)
def _shared_values(name: str | None, problem: Problem, discount: float | None) -> ValuesOption:
    """A problem's tasks come one after another, so a worker keeps the last fit."""
    return catalogue.named_values(name, problem, catalogue.FitOptions(discount=discount), {})


def version_of(package: str) -> str | None:
    """The installed version, if there is one."""
    try:
        return importlib.metadata.version(package)
    except importlib.metadata.PackageNotFoundError:
        return None


VERSION = version_of("perish")  # Read once: in a run, its file could count as one that the user's code read.
