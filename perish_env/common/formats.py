"""Stored formats that can grow: a reader takes every version up to its own."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

Content = dict[str, Any]


class NewerFormatError(ValueError):
    """The content is from a later release."""


@dataclass(frozen=True)
class StoredFormat:
    """One kind of JSON content. ``steps[0]`` takes version 1 to 2, ``steps[1]`` takes 2 to 3, and so on."""

    steps: tuple[Callable[[Content], Content], ...] = ()

    @property
    def version(self) -> int:
        """The version that is written."""
        return len(self.steps) + 1

    def upgrade(self, content: Content, version: object, source: object) -> Content:
        """``content`` of ``version`` as today's version has it. ``source`` names it in an error."""
        if not isinstance(version, int | float) or version < 1 or version % 1:
            raise ValueError(f"{source} has format version {version!r}, which is no version")
        if version > self.version:
            raise NewerFormatError(f"{source} has format version {version}, newer than {self.version}: upgrade perish")
        for step in self.steps[int(version) - 1 :]:
            content = step(content)
        return content
