"""Reading what ``Policy.save`` wrote. Nothing in a file is ever run."""

import json
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any, BinaryIO

import numpy as np

from perish_env import Problem
from perish_env.common.files import PathLike
from perish_env.common.formats import NewerFormatError
from perish_env.errors import unknown
from perish_env.problem import read_problem
from policies.adaptive import AdaptiveExternality, KaplanMeier
from policies.age_externality import AgeExternality
from policies.balancing import ProportionalBalancing
from policies.base import FORMAT, HEADER, MAX_BYTES, NAME, Policy, check_runs_on
from policies.base_stock import BaseStock
from policies.capped_base_stock import CappedBaseStock
from policies.capped_optimal import CappedOptimal
from policies.estimated_waste import EWA, BSPLowEW
from policies.externality import Externality, Myopic
from policies.fitted.policy import FittedValues
from policies.gradient_base_stock import GradientBaseStock
from policies.learned.policy import Learned
from policies.optimal import HorizonOptimal, Optimal
from policies.reorder_point import ReorderPoint
from policies.rollout import Rollout

_MAX_HEADER_BYTES = 300_000_000
_TYPES = ("|u1", "<u2", "<u4", "<i8", "<f4", "<f8")
_CLASSES = (
    Optimal,
    BaseStock,
    Externality,
    Myopic,
    Learned,
    ReorderPoint,
    EWA,
    BSPLowEW,
    ProportionalBalancing,
    Rollout,
    FittedValues,
    CappedBaseStock,
    CappedOptimal,
    AgeExternality,
    HorizonOptimal,
    AdaptiveExternality,
    KaplanMeier,
    GradientBaseStock,
)
KINDS: dict[str, type[Policy]] = {policy._kind: policy for policy in _CLASSES}


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(entry, archive) for entry in value]
    if not isinstance(value, dict):
        return value
    if "$policy" in value:
        if value["$policy"] not in KINDS:
            raise ValueError(f"{unknown('kind of policy', value['$policy'], KINDS)}; a later perish may know it")
        problem = read_problem(value["problem"], Problem)
        return KINDS[value["$policy"]]._restore(problem, _decode(value["stored"], archive))
    if "$array" in value:
        if value["type"] not in _TYPES:
            raise ValueError(unknown("type of array", value["type"], _TYPES))
        array = np.frombuffer(archive.read(value["$array"]), value["type"])
        if array.size != math.prod(value["shape"]) or not np.isfinite(array).all():
            raise ValueError("an array has the wrong size, or values that are not finite")
        return array.reshape(value["shape"])
    return {key: _decode(entry, archive) for key, entry in value.items()}


class _RefusedError(ValueError):
    """A file that is sound, but not one that this release reads."""


def _read(content: BinaryIO, path: PathLike) -> Policy:
    with zipfile.ZipFile(content) as archive:
        if HEADER not in archive.namelist():
            hint = ": load a Stable-Baselines3 model with SB3, then use Learned.from_sb3"
            raise _RefusedError(f"is not a saved policy{hint if 'policy.pth' in archive.namelist() else ''}")
        unpacked = sum(entry.file_size for entry in archive.infolist())
        if unpacked > MAX_BYTES or archive.getinfo(HEADER).file_size > _MAX_HEADER_BYTES:
            raise _RefusedError(f"unpacks to {unpacked / 1e9:.3g} GB, more than a saved policy may")
        header = json.loads(archive.read(HEADER))
        if header.get("format") != NAME:
            raise _RefusedError("is not a saved policy")
        policy = _decode(FORMAT.upgrade(header, header["version"], path)["policy"], archive)
    if not isinstance(policy, Policy):
        raise ValueError("it holds no policy")
    return policy


def load(path: PathLike, problem: Problem | None = None) -> Policy:
    """Read what ``policy.save`` wrote. Given ``problem``, refuse a policy whose states are not that problem's.

    Args:
        path: A file of this release or an earlier one.
        problem: The problem that the policy is to serve.

    Returns:
        The policy, with the problem that it was fitted to.

    Raises:
        ValueError: If the file is no saved policy, or does not fit ``problem``.

    Examples:
        >>> from policies import BaseStock, load
        >>> from perish_env import instance
        >>> problem = instance("paper/poisson-m2-h0-r10-w5")
        >>> BaseStock(problem, level=15).save("mine.policy")
        >>> load("mine.policy")
        BaseStock(level=15.0)
    """
    with Path(path).open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a saved policy: policy.save writes those")
        try:
            policy = _read(file, path)
        except NewerFormatError:
            raise
        except _RefusedError as error:
            raise ValueError(f"{path} {error}") from None
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            OSError,
            RuntimeError,
            ValueError,
            TypeError,
            LookupError,
            AttributeError,
            OverflowError,
        ) as error:
            raise ValueError(f"{path} is damaged ({type(error).__name__}: {error}): save the policy again") from error
    if problem is not None:
        check_runs_on(policy._made_for, problem, str(path))
    return policy
