"""Amendments: sketches of late records, stored beside their windows as sources of their own."""

import re
from typing import TYPE_CHECKING, NamedTuple

if TYPE_CHECKING:
    from .batches import Batch

_MARK = "+late:"
_NAME = re.compile(rf"(.+){re.escape(_MARK)}([0-9]+):([\w.-]+):([0-9]+):([0-9]+)-([0-9]+)", re.DOTALL)


class LateRange(NamedTuple):
    """The offsets of one partition whose late records were sketched together."""

    serial: int
    """When they were, in milliseconds since the epoch. It tells apart two runs' readings of one range."""
    topic: str
    partition: int
    first: int
    last: int

    def name(self, source: str) -> str:
        return f"{source}{_MARK}{self.serial}:{self.topic}:{self.partition}:{self.first}-{self.last}"


class Amendment(NamedTuple):
    """The late events of one window and group within a range of offsets."""

    offsets: LateRange
    batch: "Batch"


def late_range(name: str) -> LateRange | None:
    """The range of an amendment's source name; None for any other name."""
    found = _MARK in name and _NAME.fullmatch(name)
    return LateRange(int(found[2]), found[3], *map(int, found.groups()[3:])) if found else None


def amended_source(name: str) -> str:
    """The source that an amendment adds to. Any other name is itself."""
    found = _MARK in name and _NAME.fullmatch(name)
    return found[1] if found else name
