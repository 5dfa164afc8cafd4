"""Saved policies: a zip archive of ``policy.json`` and raw little-endian arrays. Nothing in it is ever run."""

import io
import json
import math
import zipfile
import zlib
from pathlib import Path
from typing import Any

import numpy as np

from perish_env import Problem, TooLargeError
from perish_env.common.files import PathLike, write_atomically
from perish_env.errors import unknown
from policies.balancing import ProportionalBalancing
from policies.base import Policy, check_fits
from policies.base_stock import BaseStock
from policies.estimated_waste import EWA, BSPLowEW
from policies.externality import Externality, Myopic
from policies.learned.policy import Learned
from policies.optimal import Optimal
from policies.reorder_point import ReorderPoint
from policies.rollout import Rollout

FORMAT, VERSION = "perish-policy", 1
MAX_BYTES = 2_000_000_000
_MAX_HEADER_BYTES = 300_000_000
_HEADER = "policy.json"
_TYPES = ("|u1", "<u2", "<u4", "<i8", "<f4", "<f8")
KINDS: dict[str, type[Policy]] = {
    "optimal": Optimal,
    "base-stock": BaseStock,
    "externality": Externality,
    "myopic": Myopic,
    "learned": Learned,
    "s-s": ReorderPoint,
    "ewa": EWA,
    "bsp-low-ew": BSPLowEW,
    "balancing": ProportionalBalancing,
    "rollout": Rollout,
}


def _encode(value: Any, arrays: list[bytes]) -> Any:
    if isinstance(value, Policy):
        kind = next((name for name, known in KINDS.items() if type(value) is known), None)
        if kind is None:
            raise TypeError(
                f"only built-in policies can be saved, since a file holds no code, not {type(value).__name__}"
            )
        return {"$policy": kind, "problem": value.problem.to_dict(), "stored": _encode(value._stored(), arrays)}
    if isinstance(value, np.ndarray):
        dtype = value.dtype.newbyteorder("<")
        arrays.append(value.astype(dtype).tobytes())
        return {"$array": f"{len(arrays) - 1}.bin", "type": dtype.str, "shape": value.shape}
    if isinstance(value, dict):
        return {key: _encode(entry, arrays) for key, entry in value.items()}
    return [_encode(entry, arrays) for entry in value] if isinstance(value, list | tuple) else value


def _decode(value: Any, archive: zipfile.ZipFile) -> Any:
    if isinstance(value, list):
        return [_decode(entry, archive) for entry in value]
    if not isinstance(value, dict):
        return value
    if "$policy" in value:
        if value["$policy"] not in KINDS:
            raise ValueError(f"{unknown('kind of policy', value['$policy'], KINDS)}; a later perish may know it")
        return KINDS[value["$policy"]]._restore(Problem(**value["problem"]), _decode(value["stored"], archive))
    if "$array" in value:
        if value["type"] not in _TYPES:
            raise ValueError(unknown("type of array", value["type"], _TYPES))
        array = np.frombuffer(archive.read(value["$array"]), value["type"])
        if array.size != math.prod(value["shape"]) or not np.isfinite(array).all():
            raise ValueError("an array has the wrong size, or values that are not finite")
        return array.reshape(value["shape"])
    return {key: _decode(entry, archive) for key, entry in value.items()}


def save(policy: Policy, path: PathLike) -> None:
    """Write ``policy`` to ``path``, whole or not at all. The same policy gives the same bytes."""
    arrays: list[bytes] = []
    header = json.dumps({"format": FORMAT, "version": VERSION, "policy": _encode(policy, arrays)}, allow_nan=False)
    if len(header) + sum(map(len, arrays)) > MAX_BYTES:
        raise TooLargeError(f"the policy is over {MAX_BYTES / 1e9:g} GB, the most that a file may hold")
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w") as archive:
        for name, content in [
            (_HEADER, header.encode()),
            *((f"{index}.bin", data) for index, data in enumerate(arrays)),
        ]:
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    write_atomically(path, output.getvalue())


class _RefusedError(ValueError):
    """A file that is sound, but not one that this release reads."""


def _read(content: Any) -> Policy:
    with zipfile.ZipFile(content) as archive:
        if _HEADER not in archive.namelist():
            hint = ": load a Stable-Baselines3 model with SB3, then use Learned.from_sb3"
            raise _RefusedError(f"is not a saved policy{hint if 'policy.pth' in archive.namelist() else ''}")
        unpacked = sum(entry.file_size for entry in archive.infolist())
        if unpacked > MAX_BYTES or archive.getinfo(_HEADER).file_size > _MAX_HEADER_BYTES:
            raise _RefusedError(f"unpacks to {unpacked / 1e9:.3g} GB, more than a saved policy may")
        header = json.loads(archive.read(_HEADER))
        if header.get("format") != FORMAT:
            raise _RefusedError("is not a saved policy")
        if header["version"] > VERSION:
            raise _RefusedError(f"has format version {header['version']}, newer than {VERSION}: upgrade perish")
        policy = _decode(header["policy"], archive)
    if header["version"] != VERSION or not isinstance(policy, Policy):
        raise ValueError("it holds no policy of a known version")
    return policy


def load(path: PathLike, problem: Problem | None = None) -> Policy:
    """Read what ``policy.save`` wrote. Given ``problem``, refuse a policy whose states are not that problem's."""
    with Path(path).open("rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(f"{path} is not a saved policy: policy.save writes those")
        try:
            policy = _read(file)
        except _RefusedError as error:
            raise ValueError(f"{path} {error}") from None
        except (
            *(zipfile.BadZipFile, zlib.error, EOFError, OSError, RuntimeError),
            *(ValueError, TypeError, LookupError, AttributeError, OverflowError),
        ) as error:
            raise ValueError(f"{path} is damaged ({type(error).__name__}: {error}): save the policy again") from error
    if problem is not None:
        check_fits(policy.problem, problem, str(path))
    return policy
