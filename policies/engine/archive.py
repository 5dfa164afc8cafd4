"""Writing a policy: a zip archive of ``policy.json`` and raw little-endian arrays. ``storage`` reads it."""

import io
import json
import zipfile
from typing import Any, ClassVar

import numpy as np

from perish_env import Problem, TooLargeError
from perish_env.common.files import PathLike, write_atomically
from perish_env.common.formats import Content, StoredFormat

NAME = "perish-policy"
FORMAT = StoredFormat()
HEADER = "policy.json"
MAX_BYTES = 2_000_000_000


class Storable:
    """What a file needs of a policy. A class can be saved only if it names a ``_kind`` of its own."""

    _kind: ClassVar[str]
    problem: Problem

    def _stored(self) -> Content:
        """What a file keeps: JSON values, arrays and other policies. Its keys are part of the file format."""
        raise NotImplementedError


def _encode(value: Any, arrays: list[bytes]) -> Any:
    if isinstance(value, Storable):
        kind = vars(type(value)).get("_kind")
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


def write(policy: Storable, path: PathLike) -> None:
    """Write ``policy`` to ``path``, whole or not at all. The same policy gives the same bytes."""
    arrays: list[bytes] = []
    header = json.dumps({"format": NAME, "version": FORMAT.version, "policy": _encode(policy, arrays)}, allow_nan=False)
    if len(header) + sum(map(len, arrays)) > MAX_BYTES:
        raise TooLargeError(f"the policy is over {MAX_BYTES / 1e9:g} GB, the most that a file may hold")
    members = {HEADER: header.encode()} | {f"{index}.bin": data for index, data in enumerate(arrays)}
    output = io.BytesIO()
    with zipfile.ZipFile(output, "w") as archive:
        for name, content in members.items():
            archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED)
    write_atomically(path, output.getvalue())
